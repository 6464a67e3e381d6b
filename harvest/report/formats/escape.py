"""Keeping a user's text as text in Markdown, LaTeX and spreadsheets."""

from __future__ import annotations

import re
import unicodedata

from harvest.errors import greek_by_name
from harvest.report.shared.words import one_line

_LETTERS = {greek_by_name(letter): letter for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"}
GREEK = {letter: f"\\{name}" for name, letter in _LETTERS.items()}
GREEK |= dict(zip("οΑΒΕΖΗΙΚΜΝΟΡΤΧ", "oABEZHIKMNOPTX", strict=True)) | {"ς": r"\varsigma", "ϕ": r"\phi"}

_SYMBOLS = {
    "−": "-",
    "∞": r"\infty",
    "≤": r"\le",
    "≥": r"\ge",
    "∂": r"\partial",
    "→": r"\to",
    "≈": r"\approx",
    "≠": r"\ne",
    "√": r"\surd",
    "∫": r"\int",
    "′": "'",
}
_SYMBOLS |= {"<": "<", ">": ">", "|": "|", "±": r"\pm", "×": r"\times", "·": r"\cdot", **GREEK}
_SYMBOLS |= {low: f"_{unicodedata.normalize('NFKC', low)}" for low in "₀₁₂₃₄₅₆₇₈₉ₖₙ"}
_SYMBOLS |= {high: f"^{unicodedata.normalize('NFKC', high)}" for high in "⁰¹²³⁴⁵⁶⁷⁸⁹ⁿ⁺"} | {"⁻": "^-"}
_LATEX = {
    **{character: f"${command}$" for character, command in _SYMBOLS.items()},
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # each means something just after \\
    **{
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "–": "--",
        "—": "---",
    },
}
# What LaTeX's default font encodings hold beyond ASCII: these, and Latin letters with one of these accents.
_IN_PDFLATEX = "ßæÆœŒøØłŁı€£¥¢°µ§¶©®‘’“”…‰¡¿¼½¾÷•\xa0"
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_FONTSPEC = r"\usepackage{fontspec} and a font that has them, such as \setmainfont{DejaVu Serif}"
_XECJK = r"\usepackage{xeCJK} and a font such as \setCJKmainfont{Noto Serif CJK SC}"
_NAMED = 12  # characters in a comment


def greek_letter(word: str) -> str:
    """β for "beta"; any other word as it is."""
    return _LETTERS.get(word, word)


def latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in one_line(text))


def latex_engine(text: str) -> list[str]:
    """What it takes to compile escaped text, where pdfLaTeX with no packages will not do."""

    def plain(character: str) -> bool:
        base, *accents = list(unicodedata.normalize("NFD", character))
        accented = base.isascii() and len(accents) == 1 and accents[0] in _ACCENTS and character < "\u0180"
        return character.isascii() or character in _IN_PDFLATEX or accented

    if not (others := sorted(c for c in set(text) if not plain(c))):
        return []
    wide = [c for c in others if unicodedata.east_asian_width(c) in "WF"]
    needs = ["Compile it with XeLaTeX: pdfLaTeX lacks some of its characters."]
    for some, package in (([c for c in others if c not in wide], _FONTSPEC), (wide, _XECJK)):
        needs += [f"For {' '.join(some[:_NAMED])}: {package}."] * bool(some)
    return needs


def markdown(text: str) -> str:
    text = re.sub(r"[\\`*\[\]|$~#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", one_line(text).strip())
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    # What would begin a list, a rule or an underlined heading.
    return re.sub(r"^(\d+(?=[.)](?: |$))|(?=[-+=](?![\d.])))", r"\1\\", text)


def spreadsheet(text: str) -> str:
    """An apostrophe before whatever a spreadsheet would run as a formula. A signed number is left alone."""
    text = one_line(text)
    number = re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) and not number else text
