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


def greek_letter(word: str) -> str:
    """β for "beta"; any other word as it is."""
    return _LETTERS.get(word, word)


def latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in one_line(text))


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
