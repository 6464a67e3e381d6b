"""Expressions typeset from their parse, as MathML for a browser and as LaTeX for Markdown.

Browsers draw MathML themselves, so a page needs no script and no network. Terms stay in the order written.
"""

from __future__ import annotations

import html
import re
from collections.abc import Callable
from dataclasses import dataclass

from harvest.case.expressions.expression import FUNCTIONS, LOGIC, Algebra, parse
from harvest.case.expressions.spelling import MEMBER
from harvest.report.formats.escape import GREEK, greek_letter
from harvest.report.shared.document import Equation

_EITHER, _BOTH, _SUM, _PRODUCT, _FRACTION, _POWER, _ATOM = range(7)


@dataclass(frozen=True)
class Notation:
    """Templates for `str.format`, and the spelling of each sign."""

    identifier: Callable[[str], str]
    signs: dict[str, str]
    number: str
    function: str
    brackets: str
    bars: str
    fraction: str
    power: str
    subscript: str
    member: str
    sum: str
    root: str
    word: str
    floor: str
    cases: str  # a value, its condition, and the other value
    integral: str


def _latex_identifier(name: str) -> str:
    letters = "".join(f"{GREEK[c]} " if c in GREEK else c.replace("_", r"\_") for c in name).strip()
    return letters if len(name) == 1 or name.isdigit() else rf"\mathrm{{{letters}}}"


MATHML = Notation(
    identifier=lambda name: f"<mn>{name}</mn>" if name.isdigit() else f"<mi>{html.escape(name)}</mi>",
    signs={
        **{sign: f'<mo form="infix">{html.escape(sign)}</mo>' for sign in "+=<>"},
        **{
            a: f'<mo form="infix">{b}</mo>'
            for a, b in zip(("-", "<=", ">=", "==", "!="), "−≤≥=≠", strict=True)
        },
        **{"negate": '<mo form="prefix">−</mo>', ",": "<mo>,</mo>", "dot": "<mo>·</mo>", "×": "<mo>×</mo>"},
        **{"*": '<mspace width="0.17em"></mspace>', "d": '<mi mathvariant="normal">d</mi>'},
    },
    number="<mn>{}</mn>",
    function="<mi>{}</mi>",
    brackets="<mrow><mo>(</mo>{}<mo>)</mo></mrow>",
    bars="<mrow><mo>|</mo>{}<mo>|</mo></mrow>",
    fraction="<mfrac><mrow>{}</mrow><mrow>{}</mrow></mfrac>",
    power="<msup><mrow>{}</mrow><mrow>{}</mrow></msup>",
    subscript="<msub>{}{}</msub>",
    member="<msub><mrow>{}</mrow><mrow>{}</mrow></msub>",
    sum="<mo>∑</mo>{}",
    root="<msqrt>{}</msqrt>",
    word="<mtext>\u2002{}\u2002</mtext>",
    floor="<mrow><mo>⌊</mo>{}<mo>⌋</mo></mrow>",
    cases="<mrow><mo>{{</mo><mtable><mtr><mtd>{}</mtd><mtd><mtext>if\u2002</mtext>{}</mtd></mtr>"
    "<mtr><mtd>{}</mtd><mtd><mtext>otherwise</mtext></mtd></mtr></mtable></mrow>",
    integral='<mo>∫</mo>{}<mspace width="0.17em"></mspace><mi mathvariant="normal">d</mi><mi>t</mi>',
)
LATEX = Notation(
    identifier=_latex_identifier,
    signs={
        **{sign: f" {sign} " for sign in "+-="},
        **{"<": r" \lt ", ">": r" \gt ", "<=": r" \le ", ">=": r" \ge ", "==": " = ", "!=": r" \ne "},
        **{"negate": "-", ",": ", ", "dot": r" \cdot ", "×": r" \times ", "*": r"\, ", "d": r"\mathrm{d}"},
    },
    number="{}",
    function="\\{}",
    brackets=r"\left({}\right)",
    bars=r"\left|{}\right|",
    fraction=r"\frac{{{}}}{{{}}}",
    power="{{{}}}^{{{}}}",
    subscript="{}_{{{}}}",
    member="{{{}}}_{{{}}}",
    sum=r"\sum {}",
    root=r"\sqrt{{{}}}",
    word=r"\text{{ {} }}",
    floor=r"\left\lfloor {}\right\rfloor ",
    cases=r"\begin{{cases}}{} & \text{{if }}{} \cr {} & \text{{otherwise}}\end{{cases}}",
    integral=r"\int {}\, \mathrm{{d}}t",
)


@dataclass(frozen=True)
class _Part:
    terms: tuple[str, ...]  # a line may break between them
    binding: int
    numeric: bool = False  # it begins with a digit, so a product needs a dot before it
    signed: bool = False  # it begins with a minus

    @property
    def text(self) -> str:
        return "".join(self.terms)


def _subscripted(name: _Part, place: str, style: Notation) -> _Part:
    return _Part((style.member.format(name.text, place),), _ATOM)


def _name(name: str, style: Notation) -> _Part:
    """x1 and x_max get subscripts, and `beta` its letter."""
    if member := MEMBER.fullmatch(name):
        place = style.signs[","].join(map(style.number.format, member[2].split(",")))
        return _subscripted(_name(member[1], style), place, style)
    parts = re.fullmatch(r"([^\W\d_]+?)(\d+)|([^\W_]+)_(\w+)", name)
    base, low = (parts[1] or parts[3], parts[2] or parts[4]) if parts else (name, "")
    letter = greek_letter(base)
    if low and len(letter) > 1:
        return _Part((style.identifier(name),), _ATOM)
    shown = style.identifier(letter)
    return _Part((style.subscript.format(shown, _name(low, style).text) if low else shown,), _ATOM)


def _algebra(style: Notation) -> Algebra:
    signs = style.signs

    def held(part: _Part, least: int, signed: bool = False) -> str:
        loose = part.binding < least or (part.signed and not signed)
        return style.brackets.format(part.text) if loose else part.text

    def number(text: str) -> _Part:
        digits, _, exponent = text.replace("_", "").lower().partition("e")
        shown = style.number.format(digits)
        if not exponent:
            return _Part((shown,), _ATOM, numeric=True)
        scale = style.power.format(style.number.format(10), style.number.format(int(exponent)))
        return _Part((shown + signs["×"] + scale,), _PRODUCT, numeric=True)

    def added(sign: str, least: int) -> Callable[[_Part, _Part], _Part]:
        return lambda a, b: _Part(
            (*(a.terms if a.binding >= _SUM else [held(a, _SUM)]), signs[sign] + held(b, least)),
            _SUM,
            a.numeric,
            a.signed,
        )

    def times(a: _Part, b: _Part) -> _Part:
        between = signs["dot" if b.numeric and b.binding > _SUM else "*"]
        text = held(a, _PRODUCT, signed=True) + between + held(b, _PRODUCT)
        return _Part((text,), _PRODUCT, a.numeric and a.binding > _SUM, a.signed and a.binding > _SUM)

    def call(name: str) -> Callable[..., _Part]:
        def apply(*arguments: _Part) -> _Part:
            inside = style.brackets.format(signs[","].join(part.text for part in arguments))
            return _Part((style.function.format(name) + inside,), _POWER)

        return apply

    def lag(name: _Part, delay: _Part) -> _Part:
        ago = "" if delay.text == style.number.format(0) else signs["-"] + held(delay, _PRODUCT)
        return _Part((name.text + style.brackets.format(style.identifier("t") + ago),), _ATOM)

    def joined(word: str) -> Callable[[_Part, _Part], _Part]:
        binding = _EITHER if word == "or" else _BOTH
        between = signs.get(word) or style.word.format(word)
        return lambda a, b: _Part((held(a, binding, True) + between + held(b, binding, True),), binding)

    return {
        **{name: call(name) for name in FUNCTIONS},
        **{word: joined(word) for word in LOGIC},
        "if": lambda test, a, b: _Part((style.cases.format(a.text, test.text, b.text),), _EITHER),
        "mod": lambda a, b: _Part(
            (style.identifier("mod") + style.brackets.format(a.text + signs[","] + b.text),), _POWER
        ),
        "lag": lag,
        "member": lambda name, place: _subscripted(name, place.text, style),
        ",": lambda a, b: _Part((a.text + signs[","] + b.text,), _SUM),
        "sum": lambda a: _Part((style.sum.format(held(a, _PRODUCT)),), _SUM),
        "floor": lambda a: _Part((style.floor.format(a.text),), _ATOM),
        "total": lambda a: _Part((style.integral.format(held(a, _PRODUCT)),), _PRODUCT),
        "number": number,
        "pi": lambda: _name("π", style),
        "+": added("+", _SUM),
        "-": added("-", _PRODUCT),
        "*": times,
        "/": lambda a, b: _Part((style.fraction.format(a.text, b.text),), _FRACTION),
        "^": lambda a, b: _Part((style.power.format(held(a, _ATOM), b.text),), _POWER, a.numeric),
        "negate": lambda a: _Part((signs["negate"] + held(a, _PRODUCT),), _PRODUCT, signed=True),
        "sqrt": lambda a: _Part((style.root.format(a.text),), _POWER),
        "abs": lambda a: _Part((style.bars.format(a.text),), _ATOM),
    }


def typeset(equation: Equation, style: Notation) -> list[str]:
    """The equation in pieces, between which a line may break."""
    own = equation.own

    def shown(text: str, condition: bool = False) -> _Part:
        expression = parse(text, condition, own)
        return expression.fold({name: _name(name, style) for name in expression.names}, _algebra(style))

    sides = [shown(equation.left), shown(equation.right)]
    when = [style.word.format("when") + shown(equation.when, True).text] if equation.when else []
    left, right = list(sides[0].terms), sides[1].terms
    if equation.rate:
        d = style.signs["d"]
        left = [style.fraction.format(d + sides[0].text, d + style.identifier("t"))]
    if equation.step:
        left = [sides[0].text + style.brackets.format(shown("t + 1").text)]
    return [*left[:-1], left[-1] + style.signs[equation.sign], *right, *when]
