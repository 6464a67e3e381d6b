"""How many modes of an equilibrium grow, counted without finding them, so that each route checks the other.

    continuous    Routh's array of det(λI − J). Its first column changes sign once for each growing mode
    discrete      Jury's table of det(μI − J). It has one negative pivot for each multiplier with |μ| > 1
    delay         the turns of det Δ(λ) about zero, as λ goes round the half-plane (the argument principle)

The polynomial is exact, with each entry of J read as a fraction. So are the tables, up to a size beyond which
their fractions would have a million digits; they are then worked in long decimals.
"""

from __future__ import annotations

import decimal
import itertools
import math
import operator
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from harvest.model import Array, Linear
from harvest.results import Kind

_MOST_EXACT = 12  # states
_DIGITS = 1000  # a row of a table loses a few of them, and a case has at most 200 states
_ASIDE = Fraction(1, 2**100)  # a relative move of the boundary, far below rounding, that clears a zero pivot
_SMOOTH = 1.0  # the most that log det Δ may change over a step, at its slope at either end
_FEWEST_SAMPLES, _MOST_ENTRIES = 16, 8_000_000  # along the line; and of their matrices together
_MOST_HALVINGS = 50  # of a step: a root that is nearer to the line than that is on it


class Criterion(NamedTuple):
    """The equilibrium is stable exactly when all n terms are positive."""

    coefficients: list[Fraction]  # a₁ … aₙ of the monic characteristic polynomial
    terms: list[Fraction]  # Hurwitz's determinants or Jury's pivots, as far as the first that is zero


def criterion(kind: Kind, jacobian: Array, aside: Fraction = Fraction(0)) -> Criterion:
    """Of the rate's Jacobian, which for a map is that of next − x. `aside` damps every mode a little."""
    from sympy import ZZ
    from sympy.polys.matrices import DomainMatrix

    n = len(jacobian)
    entries = {(int(i), int(j)): Fraction(float(jacobian[i, j])) for i, j in np.argwhere(jacobian)}
    shift = 1 if kind == "discrete" else -aside * max(map(abs, entries.values()), default=1)
    entries |= {(i, i): entries.get((i, i), Fraction(0)) + shift for i in range(n)}
    unit = math.lcm(*(entry.denominator for entry in entries.values()))
    matrix = DomainMatrix.from_dok({at: ZZ(int(e * unit)) for at, e in entries.items() if e}, (n, n), ZZ)
    scale = unit * (1 + aside if kind == "discrete" else 1)
    a = [Fraction(int(c)) / scale**k for k, c in enumerate(matrix.charpoly())]
    with decimal.localcontext(prec=_DIGITS, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN):
        row = a if n <= _MOST_EXACT else [decimal.Decimal(c.numerator) / c.denominator for c in a]
        terms = _jury(row) if kind == "discrete" else itertools.accumulate(_routh(row), operator.mul)
        return Criterion(a[1:], list(map(Fraction, terms)))


def _routh(a: list[Any]) -> Iterator[Any]:
    """The first column of Routh's array, whose running products are Hurwitz's determinants."""
    upper, lower = a[0::2], a[1::2]
    while lower:
        yield lower[0]
        if not lower[0]:
            return
        pairs = itertools.zip_longest(upper[1:], lower[1:], fillvalue=0)
        upper, lower = lower, [above - upper[0] / lower[0] * below for above, below in pairs]


def _jury(a: list[Any]) -> Iterator[Any]:
    """Each row is the last, less the multiple of its reverse that clears its end. Its pivot is its first."""
    while len(a) > 1 and a[0]:
        share = a[-1] / a[0]
        a = [item - share * mirror for item, mirror in zip(a[:-1], a[:0:-1], strict=True)]
        yield a[0]


def count_growing(linear: Linear) -> int | None:
    """Of one equilibrium; None where it cannot be told."""
    if not (np.isfinite(linear.now).all() and np.isfinite(linear.past).all()):
        return None
    if linear.kind == "delay":
        return count_right_of(linear, 0.0)
    for aside in (Fraction(0), _ASIDE):
        if all(terms := criterion(linear.kind, linear.now, aside).terms):
            negative = [term < 0 for term in terms]
            if linear.kind == "discrete":
                return sum(negative)
            column = [a != b for a, b in itertools.pairwise([False, *negative])]  # of the terms' ratios
            return sum(a != b for a, b in itertools.pairwise([False, *column]))
    return None


@np.errstate(all="ignore")
def count_right_of(linear: Linear, growth: float) -> int | None:
    """The characteristic roots with Re λ > `growth`; None if one is on that line, or if they are too many.

    The contour comes in from the right at a height that no such root reaches, and goes down the line to the
    real axis. Its mirror image turns as far. At that height Δ is diagonally dominant, so the angle of its
    determinant is known outright. On the line it is followed in steps that shorten beside each root.
    """
    n, delays = len(linear.now), linear.delays
    own, longest = np.diag(linear.now), delays.max(initial=0.0)
    rest = np.abs(linear.now - np.diag(own)) + np.tensordot(np.exp(-growth * delays), np.abs(linear.past), 1)
    if not np.isfinite(rest).all():
        return None
    reach = np.abs(np.linalg.eigvals(rest)).max()
    top = complex(growth, 2 * reach or np.abs(own - growth).max() or 1.0)
    dominated = np.linalg.eigvals(linear.characteristic(top) / (top - own)[:, None])
    turned = np.angle(top - own).sum() + np.angle(dominated).sum()

    def sampled(heights: Array) -> Array:
        """A row for each height: itself, the angle of det Δ, and the size of the slope of its logarithm."""
        points = growth + 1j * heights[:, None, None]
        terms = np.exp(-points[..., None] * delays[:, None, None]) * linear.past
        matrix = points * np.eye(n) - linear.now - terms.sum(axis=1)
        slope = np.linalg.solve(matrix, np.eye(n) + (delays[:, None, None] * terms).sum(axis=1))
        steepness = np.abs(np.trace(slope, axis1=1, axis2=2))
        return np.column_stack([heights, np.angle(np.linalg.slogdet(matrix)[0]), steepness])

    most, wanted = _MOST_ENTRIES // linear.past.size, _FEWEST_SAMPLES + 2 * top.imag * longest
    rows, heights = np.empty((0, 3)), np.linspace(0, top.imag, int(min(wanted, most + 1)))
    for _ in range(_MOST_HALVINGS):
        if len(rows) + len(heights) > most:
            break
        try:
            rows = np.vstack([rows, sampled(heights)])
        except np.linalg.LinAlgError:
            break
        heights, angles, steepness = (rows := rows[rows[:, 0].argsort()]).T
        turns = np.angle(np.exp(1j * np.diff(angles)))
        change = np.maximum(np.diff(heights) * np.maximum(steepness[:-1], steepness[1:]), np.abs(turns))
        if not (rough := ~(change <= _SMOOTH)).any():
            return round((turned - turns.sum()) / np.pi)
        heights = (heights[:-1] + np.diff(heights) / 2)[rough]
    return None
