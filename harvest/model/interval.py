"""Interval arithmetic on CasADi expressions, for many boxes at once.

An enclosure holds the exact value of an expression at every point of a box where that value is a real number.
Ends may be infinite, and are never NaN. Points outside the domain of a log, a root, a power or a division are
left out, and an operation with no point in its domain gives the whole line, which claims nothing.

Every end is rounded outwards, but never across zero: what cannot be negative keeps a lower end of zero.
The enclosure of a first derivative holds every slope, at a kink of abs, min or max too. That of a second
derivative knows nothing of the kink, so it serves Taylor's theorem only in a box that has none. No
derivative knows of the jump of an if or a floor.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from harvest.model.batch import TINY, Array, Mask

_ROUNDING = 8 * np.finfo(float).eps  # NumPy's elementary functions are within four units in the last place
_LARGEST = np.finfo(float).max
_quiet = np.errstate(all="ignore")


@dataclass(frozen=True, slots=True, eq=False)
class Interval:
    """Arrays of lower and upper ends. They broadcast and are indexed as NumPy's are, and mix with numbers."""

    lo: Array
    hi: Array
    __array_ufunc__ = None  # so that array * interval is an interval

    @staticmethod
    def of(value: Interval | ArrayLike) -> Interval:
        if isinstance(value, Interval):
            return value
        point = np.asarray(value, dtype=float)
        return Interval(point, point)

    def __getitem__(self, key: Any) -> Interval:
        return Interval(self.lo[key], self.hi[key])

    def holds(self, value: Array | float) -> Mask:
        return (self.lo <= value) & (self.hi >= value)

    def __and__(self, other: Interval) -> Interval:
        """The common part, which has lo > hi where there is none."""
        return Interval(np.maximum(self.lo, other.lo), np.minimum(self.hi, other.hi))

    def __neg__(self) -> Interval:
        return Interval(-self.hi, -self.lo)

    def __abs__(self) -> Interval:
        return Interval(np.maximum(np.maximum(self.lo, -self.hi), 0.0), np.maximum(-self.lo, self.hi))

    @_quiet
    def __add__(self, other: Interval | ArrayLike) -> Interval:
        b = Interval.of(other)
        return _outward(self.lo + b.lo, self.hi + b.hi)

    def __sub__(self, other: Interval | ArrayLike) -> Interval:
        return self + -Interval.of(other)

    def __rsub__(self, other: ArrayLike) -> Interval:
        return -self + other

    @_quiet
    def __mul__(self, other: Interval | ArrayLike) -> Interval:
        a, b = self, Interval.of(other)
        lo, hi = _extremes(a.lo * b.lo, a.lo * b.hi, a.hi * b.lo, a.hi * b.hi)  # these pass over 0·∞
        a_below, a_above, b_below, b_above = a.lo < 0, a.hi > 0, b.lo < 0, b.hi > 0
        below, above = a_below & b_above | a_above & b_below, a_above & b_above | a_below & b_below
        # A sign that the product can have is kept through underflow, and 0 times the whole line is 0.
        lo = np.where(below, np.fmin(lo, -TINY), np.fmax(lo, 0.0))
        hi = np.where(above, np.fmax(hi, TINY), np.fmin(hi, 0.0))
        return _outward(*_clear_of_underflow(lo, hi))

    def __truediv__(self, other: Interval | ArrayLike) -> Interval:
        return self * _inverse(Interval.of(other))

    def __rtruediv__(self, other: ArrayLike) -> Interval:
        return _inverse(self) * other

    __radd__ = __add__
    __rmul__ = __mul__

    def sum(self, axis: int = -1) -> Interval:
        terms = map(Interval, np.moveaxis(self.lo, axis, 0), np.moveaxis(self.hi, axis, 0))
        return functools.reduce(operator.add, terms, Interval.of(self.lo.sum(axis, where=False)))


def _outward(lo: Array, hi: Array) -> Interval:
    lo, hi = np.minimum(lo, _LARGEST), np.maximum(hi, -_LARGEST)  # an overflow is not yet infinite
    return Interval(lo - _ROUNDING * np.abs(lo), hi + _ROUNDING * np.abs(hi))


def _clear_of_underflow(lo: Array, hi: Array) -> tuple[Array, Array]:
    """Ends so near zero that their rounding is no longer relative are moved to it."""
    return lo * (np.abs(lo) >= TINY), hi * (np.abs(hi) >= TINY)


def _extremes(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array]:
    return np.fmin(np.fmin(a, b), np.fmin(c, d)), np.fmax(np.fmax(a, b), np.fmax(c, d))


def _positive(lo: Array, hi: Array) -> Interval:
    """From the computed ends of something that is not negative, and may have underflowed."""
    return _outward(*_clear_of_underflow(lo, np.maximum(hi, TINY)))


def _or_anything(known: Mask, a: Interval) -> Interval:
    return Interval(np.where(known, a.lo, -np.inf), np.where(known, a.hi, np.inf))


@_quiet
def _inverse(a: Interval) -> Interval:
    size = abs(a)
    b = _positive(1 / size.hi, 1 / np.abs(size.lo))
    above, below = (a.lo >= 0) & (a.hi > 0), (a.hi <= 0) & (a.lo < 0)
    return _or_anything(above | below, Interval(np.where(above, b.lo, -b.hi), np.where(above, b.hi, -b.lo)))


def _rising(function: Callable[[Array], Array], start: float = -np.inf) -> Callable[[Interval], Interval]:
    """An increasing function whose domain begins at `start`, and which does not underflow."""

    def enclose(a: Interval) -> Interval:
        lo, hi = function(np.maximum(a.lo, start)), function(a.hi)
        return _or_anything(hi > -np.inf, _outward(lo, hi))

    return enclose


def _square(a: Interval) -> Interval:
    size = abs(a)
    return _positive(size.lo**2, size.hi**2)


def _real_power(size: Interval, b: Interval) -> Interval:
    low, high = np.abs(size.lo), np.abs(size.hi)  # −0 to a negative power would be −∞
    return _positive(*_extremes(low**b.lo, low**b.hi, high**b.lo, high**b.hi))


def _power(a: Interval, b: Interval) -> Interval:
    """A negative base counts only with the whole numbers among the exponents."""
    right = _real_power(Interval(np.maximum(a.lo, 0.0), a.hi), b)
    first, last = np.ceil(b.lo), np.floor(b.hi)
    left = _real_power(Interval(np.minimum(a.hi, 0.0), a.lo), Interval(first, last))
    even, odd = (first == last) & (first % 2 == 0), (first == last) & (first % 2 == 1)
    on_right, on_left = a.hi >= 0, (a.lo < 0) & (first <= last)
    lo = np.where(on_left, np.where(even, left.lo, -left.hi), np.inf)
    hi = np.where(on_left, np.where(odd, -left.lo, left.hi), -np.inf)
    both = Interval(
        np.minimum(lo, np.where(on_right, right.lo, np.inf)),
        np.maximum(hi, np.where(on_right, right.hi, -np.inf)),
    )
    return _or_anything(on_right | on_left, both)


def _wave(function: Callable[[Array], Array], crest: float) -> Callable[[Interval], Interval]:
    """Sine or cosine, which is 1 at `crest` turns and −1 half a turn later."""

    def enclose(a: Interval) -> Interval:
        ends = function(a.lo), function(a.hi)
        b, turns = _outward(np.minimum(*ends), np.maximum(*ends)), a * (1 / (2 * np.pi)) - crest
        top, bottom = (np.ceil(t.lo) <= t.hi for t in (turns, turns - 0.5))
        return Interval(np.where(bottom, -1.0, b.lo), np.where(top, 1.0, b.hi))

    return enclose


def _constant(value: float) -> Interval:
    if math.isfinite(value):
        return Interval.of(value)
    return _or_anything(~np.isnan(value), _outward(np.array(value), np.array(value)))


def _truth(surely: Mask, maybe: Mask) -> Interval:
    return Interval(surely * 1.0, maybe * 1.0)


def _not(a: Interval) -> Interval:
    return _truth((a.lo == 0) & (a.hi == 0), a.holds(0.0))


def _share(a: Interval, b: Interval) -> Interval:
    """a/(a + b) of two truths, which is how min and max are differentiated."""
    return Interval(a.lo / np.maximum(a.lo + b.hi, 1.0), a.hi / np.maximum(a.hi + b.lo, 1.0))


_SHARE = -1  # an operation of our own
_OPERATIONS: dict[int, Callable[..., Interval]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_FABS: abs,
    ca.OP_TWICE: lambda a: a + a,
    ca.OP_INV: _inverse,
    ca.OP_SQ: _square,
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_EXP: lambda a: _positive(np.exp(a.lo), np.exp(a.hi)),
    ca.OP_EXPM1: _rising(np.expm1),
    ca.OP_TANH: _rising(np.tanh),
    ca.OP_SQRT: _rising(np.sqrt, 0.0),
    ca.OP_LOG: _rising(np.log, 0.0),
    ca.OP_LOG1P: _rising(np.log1p, -1.0),
    ca.OP_SIN: _wave(np.sin, 0.25),
    ca.OP_COS: _wave(np.cos, 0.0),
    ca.OP_FMIN: lambda a, b: Interval(np.minimum(a.lo, b.lo), np.minimum(a.hi, b.hi)),
    ca.OP_FMAX: lambda a, b: Interval(np.maximum(a.lo, b.lo), np.maximum(a.hi, b.hi)),
    ca.OP_SIGN: lambda a: Interval(np.sign(a.lo), np.sign(a.hi)),
    ca.OP_FLOOR: lambda a: Interval(np.floor(a.lo), np.floor(a.hi)),
    ca.OP_LT: lambda a, b: _truth(a.hi < b.lo, a.lo < b.hi),
    ca.OP_LE: lambda a, b: _truth(a.hi <= b.lo, a.lo <= b.hi),
    ca.OP_EQ: lambda a, b: _not(a - b),
    ca.OP_NE: lambda a, b: _not(_not(a - b)),
    ca.OP_NOT: _not,
    ca.OP_IF_ELSE_ZERO: lambda a, b: _not(_not(a)) * b,
    _SHARE: _share,
}


class Enclosure:
    """`Batch` for boxes: each argument is an `Interval` or exact numbers, and each output an `Interval`.

    An argument has the shape (..., size); the leading axes broadcast. An output has those leading axes, then
    (rows,) for a column vector or (rows, columns) for one named in `matrices`.
    """

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any], matrices: Sequence[int] = ()) -> None:
        dense = [ca.densify(ca.SX(out).T) for out in outputs]
        function = ca.Function("enclosure", list(inputs), dense, {"cse": True, "live_variables": False})
        self._shapes = [out.shape if i in matrices else (out.numel(),) for i, out in enumerate(outputs)]
        self._steps: list[tuple[int, Any, list[int]]] = []  # the operation, its arguments, and its place
        made: dict[int, tuple[int, Any]] = {}
        for k in range(function.n_instructions()):
            op, place = function.instruction_id(k), function.instruction_output(k)
            parts = function.instruction_constant(k) if op == ca.OP_CONST else function.instruction_input(k)
            if op == ca.OP_DIV and made[parts[0]][0] == ca.OP_LE and made[parts[1]][0] == ca.OP_ADD:
                terms = made[parts[1]][1]
                if parts[0] in terms and all(made[term][0] == ca.OP_LE for term in terms):
                    op, parts = _SHARE, [parts[0], sum(terms) - parts[0]]
            if op != ca.OP_OUTPUT:
                made[place[0]] = op, parts
            self._steps.append((op, parts, place))
        # The step after which each value is no longer needed.
        self._last = {
            part: k
            for k, (op, parts, _) in enumerate(self._steps)
            if op not in (ca.OP_CONST, ca.OP_INPUT)
            for part in parts
        }

    def __len__(self) -> int:
        """The number of operations, as a measure of the cost."""
        return len(self._steps)

    @_quiet
    def __call__(self, *arguments: Interval | ArrayLike) -> list[Interval]:
        boxes = [Interval(np.atleast_1d(a.lo), np.atleast_1d(a.hi)) for a in map(Interval.of, arguments)]
        lead = np.broadcast_shapes(*(end.shape[:-1] for box in boxes for end in (box.lo, box.hi)))
        ends = [np.empty((2, math.prod(shape), *lead)) for shape in self._shapes]
        work: dict[int, Interval] = {}
        for k, (op, parts, place) in enumerate(self._steps):
            if op == ca.OP_CONST:
                work[place[0]] = _constant(parts)
            elif op == ca.OP_INPUT:
                work[place[0]] = boxes[parts[0]][..., parts[1]]
            else:
                values = [work[part] for part in parts]
                if op == ca.OP_OUTPUT:
                    ends[place[0]][0, place[1]], ends[place[0]][1, place[1]] = values[0].lo, values[0].hi
                else:
                    work[place[0]] = _OPERATIONS[op](*values)
                for part in parts:
                    if self._last[part] == k:
                        work.pop(part, None)
        return [
            Interval(*np.moveaxis(end, 1, -1).reshape(2, *lead, *shape))
            for end, shape in zip(ends, self._shapes, strict=True)
        ]
