"""Every equilibrium of a rational model, by exact algebra.

With each decimal read as a fraction, fᵢ = Nᵢ/Dᵢ. For each choice of absent stocks, a Gröbner basis of the Nᵢ
gives one polynomial q(s), and each stock as a polynomial in s. The real roots of q are isolated in rational
intervals, which are narrowed until each stock is known to lie inside or outside its bounds.

The basis is found in graded order and converted by FGLM (Faugère, Gianni, Lazard and Mora, 1993).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
from sympy import QQ, Poly, Symbol
from sympy.polys.fglmtools import matrix_fglm
from sympy.polys.fields import FracField
from sympy.polys.groebnertools import groebner
from sympy.polys.matrices import DomainMatrix
from sympy.polys.orderings import grevlex, lex
from sympy.polys.rings import PolyRing

from harvest.case.access import formulas_of, spec_of
from harvest.case.case import Case
from harvest.case.expressions.expression import ARITHMETIC, AT_REST, FUNCTIONS, ORDER, Algebra
from harvest.ecology.equilibria.deadline import OutOfTime, deadline
from harvest.model import Array
from harvest.model.equations import rates_of

Terms = dict[tuple[int, ...], Any]  # a polynomial: each monomial's powers, and its coefficient
Bounds = tuple[Any, Any]  # rationals, or None for no bound

_MOST_ROOTS = 10_000  # beyond this Bézout number no basis would be found in any reasonable time
_HIGHEST_POWER = 64  # nor would one be with a higher power
_FORMS = 6  # linear forms tried for s; all but finitely many tell the roots apart
_DIGITS = 20  # to which a root is isolated, so that it rounds to the right float
_NOT_RATIONAL = "the rates are not ratios of polynomials with rational coefficients"


class Unproved(Exception):
    """The message completes "The list is not proved complete, because …"."""


def solve_exactly(case: Case, seconds: float, solved: tuple[str, ...] = ()) -> Array:
    """Every state within the bounds at which all the numerators vanish, one a row; or raise Unproved.

    These are the equilibria, together with any points of the boundary at which a rate is 0/0. The efforts
    `solved` for by the equalities follow the states.
    """
    try:
        with deadline(seconds, ("sympy.polys", __name__)):
            rates, bounds = _rational_form(case, solved)
            numerators, denominators = [dict(f.numer) for f in rates], [dict(f.denom) for f in rates]
            faces = _supports(numerators, bounds, ())
            rows = [row for absent in faces for row in _solve_face(numerators, denominators, bounds, absent)]
    except OutOfTime:
        raise Unproved(f"the algebra took over {seconds:g} s; [equilibria] time_limit allows more") from None
    except (ZeroDivisionError, OverflowError, RecursionError):
        raise Unproved("the algebra divides by zero or is too large") from None
    return np.array(rows, dtype=float).reshape(-1, len(rates))


def _constant(value: Any) -> Any:
    if not (value.numer.is_ground and value.denom.is_ground):
        raise Unproved(_NOT_RATIONAL)
    return value.numer.LC / value.denom.LC


def _algebra(field: Any) -> Algebra:
    def number(text: str) -> Any:
        exact = Fraction(text) if 0 < abs(float(text)) < math.inf else Fraction(float(text))
        return field(QQ(exact.numerator, exact.denominator))

    def power(base: Any, exponent: Any) -> Any:
        k = _constant(exponent)
        if k.denominator != 1 or abs(k) > _HIGHEST_POWER:
            raise Unproved(_NOT_RATIONAL)
        return base ** int(k) if k else field.one

    def compare(test: Any, a: Any, b: Any) -> bool:
        return bool(test(_constant(a), _constant(b)))

    def refuse(*_: Any) -> Any:
        raise Unproved(_NOT_RATIONAL)

    return {
        **ARITHMETIC,
        **AT_REST,
        **dict.fromkeys((*FUNCTIONS, "pi"), refuse),
        **{sign: functools.partial(compare, test) for sign, test in ORDER.items()},
        "and": lambda a, b: a and b,
        "or": lambda a, b: a or b,
        "if": lambda condition, a, b: a if condition else b,
        "number": number,
        "^": power,
        "abs": lambda a: field(abs(_constant(a))),
        "min": lambda a, b: min(a, b, key=_constant),
        "max": lambda a, b: max(a, b, key=_constant),
    }


def _rational_form(case: Case, solved: tuple[str, ...]) -> tuple[list[Any], list[Bounds]]:
    efforts = spec_of(case).efforts
    states = {name: spec_of(case).states.get(name) or efforts[name] for name in case.states + solved}
    field = FracField([Symbol(f"x{i}") for i in range(len(states))], QQ)
    algebra, values = _algebra(field), dict(zip(states, field.gens, strict=True))
    formulas = {**formulas_of(case), **{name: effort.held.expression for name, effort in efforts.items()}}

    def fold(expression: Any) -> Any:
        for name in sorted(expression.names & formulas.keys() - values.keys()):
            values[name] = fold(formulas[name])
        return expression.fold(values, algebra)

    def bound(value: Any) -> Any:
        return _constant(fold(value.expression)) if math.isfinite(value) else None

    rates = rates_of(case, solved)
    return [fold(rate) for rate in rates], [(bound(s.min), bound(s.max)) for s in states.values()]


def _without(terms: Terms, absent: tuple[bool, ...]) -> Terms:
    return {m: c for m, c in terms.items() if not any(k and gone for k, gone in zip(m, absent, strict=False))}


def _never_zero(terms: Terms, signed: list[int], undecided: list[int]) -> bool:
    """Whether the terms all have one sign, and one of them cannot vanish."""
    if len({c > 0 for c in terms.values()}) != 1 or any(m[i] for m in terms for i in signed):
        return False
    return any(not any(m[i] for i in undecided) for m in terms)


def _signed(bounds: list[Bounds]) -> list[int]:
    return [i for i, (low, _) in enumerate(bounds) if low is None or low < 0]


def _supports(numerators: list[Terms], bounds: list[Bounds], absent: tuple[bool, ...]) -> Iterator[Any]:
    """Each choice of absent stocks that the signs of the terms do not rule out, the interior first."""
    n, k = len(bounds), len(absent)
    if any(_never_zero(terms, _signed(bounds), list(range(k, n))) for terms in numerators):
        return
    if k == n:
        yield absent
        return
    yield from _supports(numerators, bounds, (*absent, False))
    if bounds[k][0] == 0:
        yield from _supports([_without(t, (*absent, True)) for t in numerators], bounds, (*absent, True))


@functools.cache
def _ring(count: int) -> Any:
    return PolyRing([Symbol(f"v{i}") for i in range(count)], QQ, grevlex)


def _solve_face(
    numerators: list[Terms], denominators: list[Terms], bounds: list[Bounds], absent: tuple[bool, ...]
) -> Iterator[list[float]]:
    present, signed = [i for i, gone in enumerate(absent) if not gone], _signed(bounds)
    # The unknowns are w, which keeps the denominators from vanishing, the stocks present, and s.
    ring = _ring(len(present) + 2)

    def restricted(terms: Terms) -> Any:
        """On the face, and divided by any positive stock that is a factor."""
        terms = _without(terms, absent)
        common = {i: 0 if i in signed else min((m[i] for m in terms), default=0) for i in present}
        return ring.from_dict({(0, *(m[i] - common[i] for i in present), 0): c for m, c in terms.items()})

    equations = [p for p in map(restricted, numerators) if p]
    if math.prod(max(map(sum, p)) for p in equations) > _MOST_ROOTS:
        raise Unproved("the equations are too large for exact algebra")
    below = [terms for terms in (_without(d, absent) for d in denominators) if terms]
    needed = [restricted(terms) for terms in below if not _never_zero(terms, signed, [])]
    positive = [ring.gens[k] for k, i in enumerate(present, 1) if i not in signed]
    if not needed and (point := _linear_root(equations, len(present))) is not None:
        allowed = [_allowed(value, *bounds[i]) for value, i in zip(point, present, strict=False)]
        if sum(allowed) == len(present):
            yield [0.0 if gone else float(point.pop(0)) for gone in absent]
        return
    # Where that leaves a curve of roots, it may lie wholly where a stock or a denominator is zero.
    for nonzero in (needed, [*map(restricted, below), *positive]):
        saturation = ring.gens[0] * math.prod(set(nonzero), start=ring.one) - 1
        if (shape := _shape([*equations, saturation], ring)) is not None:
            for values in _real_roots(shape, [bounds[i] for i in present]) if shape else ():
                yield [0.0 if gone else values.pop(0) for gone in absent]
            return
    raise Unproved("the equations have infinitely many complex roots")


def _linear_root(equations: list[Any], count: int) -> list[Any] | None:
    """The one root of linear equations, [] if they have none, or None. Competitors give many such faces."""
    if not count or not equations or any(sum(m) > 1 for p in equations for m in p):
        return None
    rows = [[QQ(0)] * (count + 1) for _ in equations]
    for row, p in zip(rows, equations, strict=True):
        for m, c in p.items():
            row[m.index(1) - 1 if any(m) else count] = c
    reduced, pivots = DomainMatrix(rows, (len(rows), count + 1), QQ).rref()
    if count in pivots:
        return []
    return [-row[-1] for row in reduced.to_list()[:count]] if len(pivots) == count else None


def _shape(equations: list[Any], ring: Any) -> list[Any] | None:
    """Each stock's polynomial in s, then q. Empty if there is no root, and None if there is a continuum."""
    *unknowns, s = ring.gens
    ordered, symbol = ring.clone(order=lex), ring.symbols[-1]

    def lexical(generators: list[Any], form: Any) -> list[Any] | None:
        basis = groebner([*generators, s - form], ring)
        if basis == [ring.one]:
            return []
        pure = {p.LM.index(sum(p.LM)) for p in basis if sum(p.LM) in p.LM}
        return matrix_fglm(basis, ring, lex) if len(pure) == ring.ngens else None

    def univariate(p: Any) -> Any:
        return Poly.from_dict({m[-1:]: c for m, c in p.items()}, symbol, domain=QQ)

    for attempt in range(_FORMS):
        # s must take a different value at each root. One stock alone keeps the numbers small, and often does.
        form = sum((attempt + 1) ** k * v for k, v in enumerate(unknowns)) if attempt else unknowns[:2][-1]
        if not (basis := lexical(equations, form)):
            return basis
        if [p.LM for p in basis[:-1]] == [v.LM for v in unknowns]:
            stocks = zip(ordered.gens[1:-1], basis[1:-1], strict=True)
            return [*(univariate(v - p) for v, p in stocks), univariate(basis[-1])]
        for v in unknowns if attempt == 1 else ():
            # A multiple root has no such shape until each unknown's own polynomial is made square-free.
            own = univariate((lexical(equations, v) or [])[-1]).sqf_part()
            equations = [*equations, sum(QQ.convert(c) * v**k for (k,), c in own.terms())]
    raise Unproved("the roots could not be told apart")


def _enclose(polynomial: Any, low: Any, high: Any) -> tuple[Any, Any]:
    least = most = QQ(0)
    for coefficient in polynomial.rep.to_list():
        products = (least * low, least * high, most * low, most * high)
        least, most = min(products) + coefficient, max(products) + coefficient
    return least, most


def _real_roots(shape: list[Any], bounds: list[Bounds]) -> Iterator[list[float]]:
    for factor, _ in shape[-1].factor_list()[1]:
        # Modulo an irreducible factor, a stock that is not constant is irrational, and so on no bound.
        stocks = [polynomial.rem(factor) for polynomial in shape[:-1]]
        for (a, b), _ in factor.intervals(fast=True):
            while True:
                boxes = [_enclose(stock, QQ.convert(a), QQ.convert(b)) for stock in stocks]
                limits = [[v for v in pair if v is not None] for pair in bounds]
                if all(_decided(box, edges) for box, edges in zip(boxes, limits, strict=True)):
                    break
                a, b = factor.refine_root(a, b, eps=(b - a) / 2**64, fast=True)
            if all(_allowed(box[0], *pair) for box, pair in zip(boxes, bounds, strict=True)):
                yield [float(box[0]) for box in boxes]


def _decided(box: tuple[Any, Any], edges: list[Any]) -> bool:
    least, most = box
    narrow = (most - least) * 10**_DIGITS < abs(least)
    return bool(least == most or (narrow and not any(least <= edge <= most for edge in edges)))


def _allowed(value: Any, low: Any, high: Any) -> bool:
    """A stock at a lower bound of zero is absent, and belongs to another face."""
    return bool((low is None or value > low or value == low != 0) and (high is None or value <= high))
