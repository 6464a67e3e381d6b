"""Expressions on many boxes at once, each as a polynomial with a bounded remainder.

These are Taylor models (Makino and Berz 2003) in the Chebyshev basis, where dropping a term costs no more
than its coefficient. Each box is mapped to [−1, 1] along every axis. A polynomial of low degree is kept
exactly, but for rounding, which the remainder also covers.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from harvest.model.batch import Array, Mask
from harvest.model.graph import folded
from harvest.model.interval import Enclosure, Interval

# The most that a polynomial keeps: along one axis, and in all. Logistic growth with Holling's third response
# needs the fourth degree.
_DEGREE, _TERMS = 4, 64
_ORDER = 7  # of Taylor's series for a function of one argument
_ROUNDING = (
    1e-13  # of one operation, over its terms' total size: 900 roundings, where no sum has so many terms
)


@dataclass(frozen=True)
class Form:
    """On each box, the expression is within `radius` of the polynomial, and also within `span`."""

    terms: Array  # (boxes, then degree + 1 for each axis)
    radius: Array  # (boxes,); infinite where nothing is known
    span: Interval

    @property
    def size(self) -> Array:
        return _total(self.terms)

    def constant(self, values: Interval) -> Form:
        lo, hi = (np.broadcast_to(end, self.radius.shape) for end in (values.lo, values.hi))
        middle = np.nan_to_num((lo + hi) / 2, posinf=0.0, neginf=0.0)
        radius = np.maximum(hi - middle, middle - lo) * (1 + _ROUNDING)
        return Form(middle.reshape(-1, *[1] * (self.terms.ndim - 1)), radius, Interval(lo, hi))

    def where(self, chosen: Mask, other: Form) -> Form:
        if chosen.all() or not chosen.any():
            return self if chosen.all() else other
        ours, theirs = _aligned(self.terms, other.terms)
        terms = np.where(chosen.reshape(-1, *[1] * (self.terms.ndim - 1)), ours, theirs)
        lo, hi = np.where(chosen, [self.span.lo, self.span.hi], [other.span.lo, other.span.hi])
        return Form(terms, np.where(chosen, self.radius, other.radius), Interval(lo, hi))

    def __getitem__(self, key: Any) -> Form:
        return Form(self.terms[key], self.radius[key], self.span[key])

    def from_above(self, rough: Mask) -> Form:
        """With its greatest value on the `rough` boxes: so log x will do where x reaches zero."""
        return self.where(~rough, self.constant(Interval.of(self.span.hi)))

    def __neg__(self) -> Form:
        return Form(-self.terms, self.radius, -self.span)

    def __add__(self, other: Form) -> Form:
        a, b = _aligned(self.terms, other.terms)
        return _tidied(a + b, self.radius + other.radius, self.span + other.span)

    def __mul__(self, other: Form) -> Form:
        (count, *left), (_, *right) = self.terms.shape, other.terms.shape
        a = self.terms.reshape(count, *[k for size in left for k in (size, 1)])
        b = other.terms.reshape(count, *[k for size in right for k in (1, size)])
        terms = (a * b).reshape(count, -1) @ _products(tuple(left), tuple(right))
        radius = self.radius * (other.size + other.radius) + self.size * (
            other.radius + _ROUNDING * other.size
        )
        return _tidied(terms.reshape(count, *np.add(left, right) - 1), radius, self.span * other.span)


def _total(terms: Array) -> Array:
    return np.abs(terms).reshape(len(terms), -1).sum(axis=1)


def _aligned(a: Array, b: Array) -> Array:
    both = np.zeros((2, *np.maximum(a.shape, b.shape)))
    both[0][tuple(map(slice, a.shape))], both[1][tuple(map(slice, b.shape))] = a, b
    return both


@functools.cache
def _products(left: tuple[int, ...], right: tuple[int, ...]) -> Any:
    """From the products of terms to the terms of the product: 2 TᵢTⱼ = Tᵢ₊ⱼ + T|ᵢ₋ⱼ| along each axis."""
    table = sparse.csr_array([[1.0]])
    for a, b in zip(left, right, strict=True):
        (i, j), unit = np.indices((a, b)).reshape(2, -1), np.eye(a + b - 1)
        table = sparse.kron(table, (unit[i + j] + unit[abs(i - j)]) / 2, format="csr")
    return table


def _tidied(terms: Array, radius: Array, span: Interval) -> Form:
    """Without its high terms, and with each of the two enclosures improved by the other."""
    shape = np.minimum(terms.shape[1:], _DEGREE + 1)
    while shape.prod() > _TERMS:
        shape[np.argmax(shape)] -= 1
    size, terms = _total(terms), terms[(slice(None), *map(slice, shape))]
    radius = (radius + (size - _total(terms)) + 2 * _ROUNDING * size) * (1 + _ROUNDING)
    known = np.isfinite(radius)
    middle = np.where(known, terms.reshape(len(terms), -1)[:, 0], 0.0)
    reach = np.where(known, _total(terms) - np.abs(middle) + radius + _ROUNDING * size, np.inf)
    form = Form(terms, radius, span & Interval(-reach, reach) + middle)
    # A constant is no use to the bound unless it is much the closer, or the polynomial has failed.
    flat = form.constant(form.span)
    return form.where(known & (radius <= 2 * flat.radius + 16 * _ROUNDING * size), flat)


@functools.cache
def _plain(op: int, arguments: int) -> Enclosure:
    z = [ca.SX.sym("z") for _ in range(arguments)]
    return Enclosure(z, [ca.SX.binary(op, *z) if arguments == 2 else ca.SX.unary(op, *z)])


@functools.lru_cache(maxsize=64)
def _series(op: int, power: float, order: int) -> Enclosure:
    """A function's Taylor coefficients, up to that order."""
    z = ca.SX.sym("z")
    terms = [z**power if op == ca.OP_CONSTPOW else ca.SX.unary(op, z)]
    for k in range(1, order + 1):
        if op == ca.OP_CONSTPOW:  # its exponents are rounded by far less than the series' own allowance
            terms.append(terms[0] / z**k * math.prod((power - j) / (j + 1) for j in range(k)))
        else:
            terms.append(ca.jacobian(terms[-1], z) / k)
    return Enclosure([z], [ca.vertcat(*terms)])


def _smooth(op: int, a: Form, power: float = 0.0) -> Form:
    """By Taylor's series about the middle of a's span.

    Where the next derivative keeps its sign, the remainder is monotone on each side of the middle, so its
    values at the ends bound it. That is far less than Lagrange's form gives near a pole or a root.
    """
    middle = a.constant(Interval.of(a.constant(a.span).terms.ravel()))
    series, step = _series(op, power, _ORDER + 1), a + -middle
    at = series(Interval(*np.array([[a.span.lo, a.span.hi, middle.span.lo]] * 2)[..., None]))[0]
    over = series(a.span[:, None])[0]
    ends = Interval.of([a.span.lo, a.span.hi]) - middle.span
    total, at_ends, rest = a.constant(at[2, :, _ORDER]), at[2, :, _ORDER], over[:, -1] * step.span
    for k in reversed(range(_ORDER)):
        total = total * step + a.constant(at[2, :, k])
        at_ends, rest = at_ends * ends + at[2, :, k], rest * step.span
    missed = at[:2, :, 0] - at_ends
    monotone = ((over.lo[:, -1] >= 0) | (over.hi[:, -1] <= 0)) & np.isfinite(over.hi - over.lo)[:, 0]
    lo, hi = np.where(
        monotone, [missed.lo.min(0, initial=0), missed.hi.max(0, initial=0)], [[-np.inf], [np.inf]]
    )
    total += a.constant(rest & Interval(lo, hi))
    return _tidied(total.terms, total.radius, total.span & over[:, 0])


def _ramp(a: Form) -> Form:
    """max(a, 0). Where a changes sign it lies below a chord, by no more than the chord's height at zero."""
    lo, hi = np.minimum(a.span.lo, 0.0), np.maximum(a.span.hi, 0.0)
    slope = np.clip(np.nan_to_num(hi / (hi - lo)), 0.0, 1.0)
    height = np.maximum((Interval.of(-lo) * slope).hi, ((1 - Interval.of(slope)) * hi).hi)
    total = a * a.constant(Interval.of(slope)) + a.constant(Interval(0 * slope, height))
    return _tidied(total.terms, total.radius, total.span & Interval(np.maximum(a.span.lo, 0.0), hi))


def _operation(op: int, parts: list[Form]) -> Form:
    a, b = parts[0], parts[-1]
    match op:
        case ca.OP_ADD | ca.OP_TWICE:
            return a + b
        case ca.OP_SUB:
            return a + -b
        case ca.OP_NEG:
            return -a
        case ca.OP_MUL:
            return a * b
    span = _plain(op, len(parts))(*(part.span[:, None] for part in parts))[0][:, 0]
    fixed = b.terms[0].size == 1 and b.span.lo.min() == b.span.hi.max()
    match op:
        case ca.OP_SQ:
            form = a * a
        case ca.OP_DIV if fixed:
            form = a * a.constant(1 / b.span)
        case ca.OP_DIV:
            form = a * _smooth(ca.OP_CONSTPOW, b, -1.0)
        case ca.OP_INV | ca.OP_SQRT:
            form = _smooth(ca.OP_CONSTPOW, a, -1.0 if op == ca.OP_INV else 0.5)
        case ca.OP_POW | ca.OP_CONSTPOW if fixed:
            form = _smooth(ca.OP_CONSTPOW, a, float(b.span.lo[0]))
        case ca.OP_POW:
            form = _smooth(ca.OP_EXP, b * _smooth(ca.OP_LOG, a)).where(a.span.lo > 0, a.constant(span))
        case ca.OP_EXP | ca.OP_EXPM1 | ca.OP_LOG | ca.OP_LOG1P | ca.OP_SIN | ca.OP_COS | ca.OP_TANH:
            form = _smooth(op, a)
        case ca.OP_FABS:
            form = _ramp(a + a) + -a
        case ca.OP_FMAX:
            form = b + _ramp(a + -b)
        case ca.OP_FMIN:
            form = a + -_ramp(a + -b)
        case _:
            form = a.constant(span)
    return _tidied(form.terms, form.radius, form.span & span)


@np.errstate(all="ignore")
def forms_of(expressions: Any, z: Any, boxes: Interval) -> list[Form]:
    """A column of expressions in the symbols z, on boxes of the shape (boxes, len(z))."""
    count, axes = boxes.lo.shape
    blank = Form(np.zeros((count, *[1] * axes)), np.zeros(count), Interval.of(np.zeros(count)))
    places = {symbol.element_hash(): i for i, symbol in enumerate(z.elements())}

    def leaf(node: Any) -> Form:
        if node.is_constant():
            value = float(node)
            return blank.constant(Interval.of(value) if math.isfinite(value) else Interval.of(1.0) / 0.0)
        side = boxes[:, i := places[node.element_hash()]]
        terms = np.column_stack([side.hi + side.lo, side.hi - side.lo]) / 2
        return _tidied(terms.reshape(count, *np.where(np.arange(axes) == i, 2, 1)), blank.radius, side)

    return folded(expressions, leaf, _operation)
