"""An expression as people type or paste it, cut into tokens; and what to tell them when one is misplaced."""

from __future__ import annotations

import itertools
import math
import re
import unicodedata
from typing import NamedTuple

from harvest.case.expressions.spelling import NAME, SUPERSCRIPTS

FUNCTIONS = {
    **dict.fromkeys(("exp", "log", "sqrt", "abs", "sin", "cos", "tanh"), 1),
    **{"min": 2, "max": 2, "if": 3, "mod": 2, "floor": 1, "total": 1, "sum": 1},
}
SHADOWED = frozenset({"total", "sum"})  # total(t - 1) is the past of a case's own `total`, if it has one
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
BRACKETS = {"(": ")", "[": "]", "{": "}"}

MINUS_SIGNS = "−–—‒‐‑﹣－"
INVISIBLE = "\u00ad\u200b\u200c\u200d\u200e\u200f\u202a\u202b\u202c\u2060\u2061\ufeff"
_DOTS = "·∙⋅•·"
_SIGNS = {
    "-": MINUS_SIGNS,
    "*": "×✕⨯∗\u2062",
    "/": "÷⁄∕",
    "^": "ˆ",
    "<=": "≤⩽≦",
    ">=": "≥⩾≧",
    "!=": "≠",
    "": INVISIBLE,
}
_PLAIN = {
    **{code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)},  # full-width forms
    **{ord(char): sign for sign, chars in _SIGNS.items() for char in chars},
}

_DIGITS = "[0-9]+(?:_[0-9]+)*"
_TOKEN = re.compile(
    rf"(?P<number>(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<superscript>[⁺⁻]?[{SUPERSCRIPTS}]+)|(?P<sign>\*\*|[<>=!]=|\S)"
)

_ADVICE = {
    "==": "write the right-hand side alone",
    "<=>=!=": "an inequality belongs in [constraints], or in if(condition, a, b)",
    "&": "write 'and' between conditions",
    "√": "write sqrt(…)",
    "|": "write abs(…)",
    ";": "part arguments with a comma",
    "\\": "write a Greek letter itself or by its name, and no LaTeX",
    "$€£¥": "write the number alone, and the money as `currency` in [economics]",
    "'\"‘’“”′": "remove the quote mark",
    ")]}": "nothing opens it, or a value is missing before it",
    "#": "a comment goes after the closing quote",
    "%": "write a share as a decimal, such as 0.05",
    "∞": "only a limit or a horizon can be inf",
}


class Token(NamedTuple):
    kind: str  # number, name, superscript, sign or end
    text: str
    start: int

    @property
    def end(self) -> int:
        return self.start + len(self.text)

    @property
    def exponent(self) -> str:
        return plain_signs(unicodedata.normalize("NFKC", self.text))


class Juxtaposed(ValueError):
    """Two values stand side by side. The likely fix depends on the case's names."""


def plain_signs(text: str) -> str:
    """`text` with typeset signs as their ASCII equivalents."""
    return text.translate(_PLAIN).strip()


def tokenize(text: str) -> list[Token]:
    """The tokens of `text`, or ValueError for a number that could be misread."""
    text = plain_signs(text)
    # Older journals print 0.05 as 0·05.
    if raised := re.search(
        rf"(?<![\w.^])([0-9]+)[{_DOTS}](?!10[\^⁺⁻{SUPERSCRIPTS}])([0-9]+)(?![0-9.])", text
    ):
        raise ValueError(
            f"'{raised[0]}' is ambiguous; write {raised[1]}.{raised[2]} or {raised[1]}*{raised[2]}"
        )
    matches = _TOKEN.finditer(re.sub(f"[{_DOTS}]", "*", text))
    tokens = [Token(match.lastgroup or "", match[0], match.start()) for match in matches]
    for at, (kind, digits, _) in enumerate(tokens):
        if kind != "number":
            continue
        # Most likely the tail of 0,05 or 1,000, after a comma that was taken to part a list.
        if re.match("0[0-9]", digits):
            cause = (
                f"'{digits[:20]}' has a leading zero; write a number as 0.05 or 1000, with no comma or space"
            )
            raise ValueError(comma_in_number(tokens, at - 1) or cause)
        vanishes = float(digits) == 0 and re.search(r"^[0._]*[1-9]|[eE][-+]?0*[1-9][0-9]{3}", digits)
        if vanishes or math.isinf(float(digits)) or len(digits) > 400:
            raise ValueError("a number in it is beyond what can be computed with, about 1e-308 to 1e308")
    return tokens


def comma_in_number(tokens: list[Token], at: int) -> str:
    """The cause and the fix if the token at `at` may be a decimal comma or part thousands; else nothing."""
    if not 0 < at < len(tokens) - 1 or tokens[at].text != ",":
        return ""
    left, right = tokens[at - 1], tokens[at + 1]
    if left.kind != "number" or right.kind != "number" or right.start != left.end + 1:
        return ""
    written = f"{left.text},{right.text}"
    fixes = []
    if re.fullmatch(r"[0-9]+,[0-9]+([eE].*)?", written):
        fixes.append(f"{left.text}.{right.text}")
    if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}(\.[0-9]*)?", written):
        fixes.append(left.text + right.text)
    if re.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3},[0-9]+", written):
        fixes.append(f"{left.text.replace('.', '')}.{right.text}")
    groups = itertools.takewhile(
        lambda token: re.fullmatch(",|[0-9]{3}(\\.[0-9]*)?", token.text), tokens[at:]
    )
    if len(rest := "".join(token.text for token in groups).rstrip(",")) > len(right.text) + 1 and fixes:
        written, fixes = left.text + rest, [left.text + rest.replace(",", "")]
    return f"'{written}' has a comma in a number; write {' or '.join(fixes)}" if fixes else ""


def opens_lag(tokens: list[Token], at: int) -> bool:
    """Whether "(t - …", "(t + …" or "(t)" begins at `at`."""
    return "".join(token.text for token in tokens[at : at + 3]) in ("(t-", "(t+", "(t)")


def ends_value(token: Token) -> bool:
    return token.kind in ("number", "name", "superscript") or token.text in BRACKETS.values()


def starts_value(token: Token) -> bool:
    return token.kind in ("number", "name") or token.text in BRACKETS


def misplaced(tokens: list[Token], at: int) -> ValueError:
    """Why the token at `at` cannot stand there, with the likely fix."""
    token, before = tokens[at], tokens[at - 1] if at else Token("end", "", 0)
    if token.kind == "end":
        return ValueError(f"a value is missing after '{before.text}'" if at else "it is empty")
    if cause := comma_in_number(tokens, at):
        return ValueError(cause)
    if before.kind == "number" and token.text == "%":
        return ValueError(f"'{before.text}%' is a percentage; write {float(before.text) / 100:.12g}")
    if before.kind == token.kind == "number":
        return ValueError(f"'{before.text}' and '{token.text}' are not one number; write 1000000.5 or 1e6")
    if token.text in ("%", "mod") and ends_value(before) and starts_value(tokens[at + 1]):
        return ValueError("a remainder is written mod(a, b)")
    if before.text == "if" and starts_value(token):
        return ValueError("a choice is written if(condition, a, b)")
    if before.text == "not" or (token.text == "|" and tokens[at + 1].text == "|"):
        return ValueError("conditions are joined by 'and' and 'or'; to negate one, turn its comparison round")
    if before.text in FUNCTIONS and starts_value(token):
        return ValueError(f"a function needs parentheses, as in {before.text}({token.text})")
    if ends_value(before) and starts_value(token):
        return Juxtaposed(f"an operator is missing between '{before.text}' and '{token.text}'")
    advice = next((f"; {advice}" for signs, advice in _ADVICE.items() if token.text in signs), "")
    if unicodedata.category(token.text[0]) == "Lm" or token.kind == "superscript":
        advice = "; write the power with ^"
    shown = f"'{token.text}'" if token.text.isprintable() else f"the character U+{ord(token.text[0]):04X}"
    return ValueError(f"{shown} is not expected {f'after {before.text!r}' if at else 'at the start'}{advice}")
