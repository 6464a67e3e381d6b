r"""A cell's text without its markup: `**$E_{1}^{*}$**` is `E_1^*`, and `1.2\times10^{3}` is `1.2×10^3`."""

from __future__ import annotations

import contextlib
import html
import re
import unicodedata

LONGEST = 1000  # characters that are kept of a cell or a line of prose
GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"  # braces, nested up to three deep

_SIGNS = {"times": "×", "cdot": "×", "pm": "±", "ast": "*", "star": "*", "dag": "†", "dagger": "†"}
_SIGNS |= {"ddag": "‡", "ddagger": "‡", "infty": "∞", "pounds": "£", "euro": "€", "percent": "%", "per": "/"}
_SIGNS |= {"textendash": "–", "textemdash": "—", "textminus": "-", "approx": "≈", "backslash": "\0"}
_SIGNS |= dict.fromkeys(("dots", "ldots", "cdots", "vdots"), "…") | {
    "dot": "d/dt ",
    "log": "log ",
    "ln": "ln ",
}
_SIGNS |= dict.fromkeys(("quad", "qquad", "newline"), " ") | {"kilo": "k", "mega": "M", "tonne": "t"}
_SIGNS |= {"gram": "g", "kilogram": "kg", "textbackslash": "\0"}
_UNSEEN = re.compile(  # commands whose first argument is not printed
    rf"\\(?:[hv]?phantom|(?:cell|row|text)?color|label|[hv]space|footnote|tnote|cite[pt]?|rotatebox|raisebox)"
    rf"\*?(?:\[[^]]*\])?{GROUP}|\\rule(?:\[[^]]*\])?{GROUP}{GROUP}|\\footnotemark(?:\[\d+\])?"
)
_RAISED = re.compile("[⁺⁻⁽⁾⁰¹²³⁴-⁹ᵃ-ᵛᶜᶠʰⁱ]+")


def _command(found: re.Match[str]) -> str:
    word = found[1]
    letter = re.sub("^(var|up(?!silon)|text)", "", word)
    with contextlib.suppress(KeyError):
        size = "CAPITAL" if letter.istitle() else "SMALL"
        return unicodedata.lookup(f"GREEK {size} LETTER {letter.upper().replace('LAMBDA', 'LAMDA')}")
    return _SIGNS.get(word, "")


def _without_latex(text: str) -> str:
    text = _UNSEEN.sub("", text).replace(r"\textsuperscript", "^").replace(r"\sym{", "^{")
    text = re.sub(r"\\(?:diagbox|backslashbox)(?:\[[^]]*\])?\{(.*?)\}\{(.*)\}", "\\1\0\\2", text)
    text = re.sub(r"\\[dt]?frac\{(.*?)\}\{", r"\1/{", text)
    text = re.sub(r"(\\(?:SI|qty)(?:\[[^]]*\])?\{[^}]*\})", r"\1 ", text)
    text = re.sub(r"\\[,;:]", "\u2009", re.sub(r"\\\\|\\ |~", " ", text))
    text = re.sub(r"\\([A-Za-z]+)(?:\[[^]]*\](?=\{))?", _command, text)
    text = re.sub(r"(?<!\\)[${}]|\\[()!]", "", text)
    return re.sub(r"\\([%$&_#{}*|])", r"\1", text).replace("\0", "\\")


def plain(text: str, latex: bool = False) -> str:
    """Also without invisible characters, and the quotes that keep a spreadsheet from changing a number."""
    text = re.sub("[\u200b-\u200f\u2060\ufeff\u00ad]", "", text.strip()[:LONGEST])
    if re.fullmatch(r"[-\w.,]*", text, re.ASCII) and text[:1] != "_":
        return text
    text = re.sub(r"<sup>|\[(?=\^\w+\])", "^", re.sub(r"<br */?>", " ", text))
    text = re.sub(r"\^\^(\w+)\]", r"^\1", text)
    text = html.unescape(re.sub(r"</?(?:b|i|em|strong|su[bp]|u)>|`", "", text))
    if latex:
        text = _without_latex(text)
    else:  # a dollar sign is money, unless two enclose mathematics
        maths = r"(?<![\\(])\$(?![\s)\]/])[^$]*[^$\s(\[]\$|\\\(.*?\\\)|\\[A-Za-z]{2,}(?:\{.*\})?|[_^]\{.*?\}"
        text = re.sub(maths, lambda found: _without_latex(found[0]), text)
        text = re.sub(r"\\([%$*_|])", r"\1", text)
        for _ in range(2):  # bold within italics
            text = re.sub(r"(?<![\w*^)])(\*\*|__|\*|_)(?=[^\s*_])(.+?)(?<=\S)\1(?![\w*])", r"\2", text)
    text = unicodedata.normalize("NFKC", _RAISED.sub(r"^\g<0>", text))
    text = " ".join(text.translate(str.maketrans("∗⋆✱−’", "***-'")).split())
    quoted = re.fullmatch(r"""=?"(.*)"|“(.*)”|'(?!000)([^']+)'?""", text)
    return (quoted[quoted.lastindex or 0] if quoted else text).strip()
