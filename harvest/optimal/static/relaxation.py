"""A box cut down to the part that could hold a stable equilibrium richer than a given profit.

With z = centre + radius·d and |d| ≤ 1, the mean value theorem puts each row within an error of a linear
function, and the error falls with the square of the box. So what is sought satisfies |A·d − middle| ≤ play,
and so it does any combination of those rows. Two kinds of combination are taken:

    the Lagrangian, with multipliers that nearly solve the dual of that linear programme: it bounds the profit
    for each unknown, the one that best isolates it: a step of the interval Newton method

Any multipliers give a true bound, so they need no rigour (Neumaier and Shcherbina 2004; Hansen and Walster,
Global Optimization Using Interval Analysis, 2004). For k boxes, A is (k, rows, unknowns), the profit first.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from harvest.model.batch import TINY, Array, Indices, Mask
from harvest.model.interval import Interval
from harvest.optimal.static.conditions import Conditions

_ROUNDING = 1e-13  # of the terms of a sum: some hundred times what a dozen of them can lose
_RIDGE = 1e-12  # keeps the normal equations invertible; their rows have length one
_REWEIGHTINGS, _LEAST_WEIGHED = 5, 1e-4  # least squares that tend to the least sum of sizes, and their floor


class Boxes(NamedTuple):
    lo: Array  # (k, unknowns)
    hi: Array
    present: Mask  # (k, states)
    upper: Array  # (k,): no stable equilibrium in the box earns more
    blame: Array  # (k, unknowns): how much of the error is due to each side; 0 where that is not known

    def take(self, rows: Indices | Mask) -> Boxes:
        return Boxes._make(part[rows] for part in self)

    def joined(self, other: Boxes) -> Boxes:
        return Boxes._make(map(np.concatenate, zip(self, other, strict=True)))


def _halves(a: Interval) -> tuple[Array, Array]:
    middle = a.lo / 2 + a.hi / 2
    return middle, np.maximum(a.hi - middle, middle - a.lo) * (1 + _ROUNDING)


def _times(matrix: Array, vector: Array) -> Array:
    return np.einsum("kij,kj->ki", matrix, vector)


def _solve(a: Array, weights: Array, diagonal: Array, right: Array) -> Array:
    normal = (a * weights[:, None]) @ a.mT
    own = np.einsum("kii->ki", normal)
    own += diagonal + _RIDGE * (1 + own)
    return np.linalg.solve(normal, right)


def _multipliers(gain: Array, a: Array, middle: Array, play: Array) -> Array:
    """Nearly the λ with the least |gain − λA|₁ + λ·middle + |λ|·play, which is above every gain·d."""
    left, found = np.ones_like(gain), np.ones_like(play)
    for _ in range(_REWEIGHTINGS):
        weights, cost = 1 / (np.abs(left) + _LEAST_WEIGHED), play / (np.abs(found) + _LEAST_WEIGHED)
        found = _solve(a, weights, cost, (_times(a, weights * gain) - middle)[..., None])[..., 0]
        left = gain - _times(a.mT, found)
    return found


def _allowed(conditions: Conditions, boxes: Boxes, least: float, coexist: bool) -> Interval:
    """The values that each row may take."""
    n, others = boxes.present.shape[1], conditions.others
    hi = np.tile(np.where(conditions.equal, 0.0, np.inf), (len(boxes.lo), 1))
    lo = np.zeros_like(hi)
    lo[:, 0], lo[:, 1 : n + 1] = least, np.where(boxes.present, 0.0, -np.inf)
    free = np.where(coexist | (boxes.lo[:, others] > 0), 0.0, np.inf)
    return Interval(np.hstack([lo, -free]), np.hstack([hi, free]))


def _linear(level: Array, a: Array, error: Array, values: Interval) -> tuple[Array, Array, Interval]:
    """From |row − level − a·d| ≤ error: the rows' lengths, and a·d with its range in those units."""
    length = np.abs(a).sum(axis=2) + TINY
    error = error + _ROUNDING * (np.abs(level) + length + error)
    known = np.isfinite(error)
    lo, hi = (values.lo - level - error) / length, (values.hi - level + error) / length
    reach = Interval(np.where(known, np.clip(lo, -1, 2), -1.0), np.where(known, np.clip(hi, -2, 1), 1.0))
    return length, np.where(known[..., None], a / length[..., None], 0.0), reach


def _steps(a: Array, middle: Array, play: Array, lagrangian: Array) -> Interval:
    """The d that each row, the Lagrangian and the isolating combinations leave possible."""
    isolating = _solve(a, np.ones_like(a[:, 0]), play**2, a).mT
    own = np.broadcast_to(np.eye(a.shape[1]), (*a.shape[:2], a.shape[1]))
    mix = np.concatenate([lagrangian[:, None], isolating, own], axis=1)
    rows = mix @ a
    sizes, target = np.abs(rows), _times(mix, middle)[..., None] * np.sign(rows)
    rest = (_times(np.abs(mix), play) + sizes.sum(axis=2))[..., None] - sizes
    # TINY above as well as below: a row of zeros leaves all of [−1, 1].
    down, up = ((target + side * (rest + TINY)) / (sizes + TINY) for side in (-1, 1))
    return Interval(np.fmax.reduce(down, axis=1, initial=-1.0), np.fmin.reduce(up, axis=1, initial=1.0))


def narrowed(conditions: Conditions, p: Array, boxes: Boxes, least: float, coexist: bool) -> Boxes:
    """What is left of the boxes once all that surely earns less than `least` is cut away."""
    values, slopes = conditions.over_box(Interval(boxes.lo, boxes.hi), boxes.present, p, 0.0)
    values &= _allowed(conditions, boxes, least, coexist)
    alive = np.flatnonzero((values.lo <= values.hi).all(axis=1))
    boxes, values, slopes = boxes.take(alive), values[alive, : conditions.smooth], slopes[alive]

    # A side without end, or along which a slope has none, stays an interval in the centre.
    (centre, radius), (slope, doubt) = _halves(Interval(boxes.lo, boxes.hi)), _halves(slopes)
    whole = ~np.isfinite(radius) | ~np.isfinite(doubt[:, : conditions.stated]).all(axis=1)
    at = Interval(np.where(whole, boxes.lo, centre), np.where(whole, boxes.hi, centre))
    level, spread = _halves(conditions.at_centre(at, boxes.present, p, 0.0)[0])
    a, errors = (np.where(whole[:, None], 0.0, part * radius[:, None]) for part in (slope, doubt))
    error = spread + errors.sum(axis=2)
    length, unit_rows, reach = _linear(level, a, error, values)
    middle, play = _halves(reach)
    play = np.abs(play) + _ROUNDING

    found = _multipliers(unit_rows[:, 0], unit_rows[:, 1:], middle[:, 1:], play[:, 1:])
    lagrangian = np.hstack([np.ones((len(a), 1)), -found])
    most = np.abs(_times(unit_rows.mT, lagrangian)).sum(axis=1) + _ROUNDING
    most += (found * middle[:, 1:] + np.abs(found) * play[:, 1:]).sum(axis=1)
    upper = (
        level[:, 0] + _ROUNDING * np.abs(level[:, 0]) + (1 + _ROUNDING) * error[:, 0] + length[:, 0] * most
    )
    upper = np.fmin(np.minimum(boxes.upper, values.hi[:, 0]), upper)

    steps = _steps(unit_rows, middle, play, lagrangian)
    left = (reach.lo <= reach.hi).all(axis=1) & (steps.lo <= steps.hi).all(axis=1) & (upper >= least)
    cut = Interval(boxes.lo, boxes.hi) & steps * radius + centre
    lo, hi = np.where(whole, boxes.lo, cut.lo), np.where(whole, boxes.hi, cut.hi)
    errors = np.where(whole[:, None], spread[..., None], errors * ((hi - lo) / radius / 2)[:, None])
    blame = np.nan_to_num(errors / (length + error)[..., None], posinf=0.0).sum(axis=1)
    blame[~np.isfinite(error[:, : conditions.stated] + radius.sum(axis=1, keepdims=True)).all(axis=1)] = 0.0
    return Boxes(lo, hi, boxes.present, upper, blame).take(left & (lo <= hi).all(axis=1))
