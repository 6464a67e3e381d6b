"""An upper bound on the profit of every stable, feasible equilibrium, by interval branch and bound.

The first boxes are the whole range of the states and efforts, infinite ends included, on each face of the
orthant. Each round halves those with the highest bounds, and `relaxation` cuts away what cannot beat the best
known. The bound closes when nothing is left. The work is a count of boxes, so every run is the same.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from harvest.model.batch import TINY, Array, Mask
from harvest.model.coordinates import TRACE
from harvest.optimal.static.conditions import conditions_of
from harvest.optimal.static.problem import StaticProblem
from harvest.optimal.static.relaxation import Boxes, narrowed
from harvest.optimal.static.result import StaticBound

_MOST_UNKNOWNS = 8  # states and efforts; with more, the boxes allowed would not halve each side twice
_BATCH = 512  # boxes in a round: with fewer, NumPy's overhead would be most of the cost
# Boxes times operations, for about a second. The linear algebra of a box costs as much as so many operations.
_WORK, _ALGEBRA = 3e7, 300
# Boxes this many decades from the model's sizes are given up after so many rounds, and the region says so.
_DECADES, _PATIENCE = 6, 8
_FIRST_CUT = 1.5  # in arcsinh(z/size), of a side without end; each later cut is more than twice as far out
_NEAR = 3.0  # in the same: further out a side counts as ever shorter, so that an endless one has a length
_WIDE = 8  # the ratio of a stock's ends beyond which it is halved in logarithms
_BY_LENGTH = 0.1  # the weight of a side's length, beside its share of the error, in the choice of a cut

# Takes the centres of some boxes and the stocks absent there, as starts. Gives the profit to be ruled out.
Offer = Callable[[Array, Mask], float]


def _middle(lo: Array, hi: Array, size: Array, stock: Mask) -> Array:
    a, b = np.arcsinh(lo / size), np.arcsinh(hi / size)
    outward = np.where(np.isinf(b), np.maximum(2 * a, 0) + _FIRST_CUT, np.minimum(2 * b, 0) - _FIRST_CUT)
    middle = size * np.sinh(np.where(np.isinf(a) == np.isinf(b), np.nan_to_num((a + b) / 2), outward))
    deep = np.maximum(np.sqrt(lo * hi), hi * np.sqrt(hi / size))
    middle = np.where(stock & (hi > _WIDE * lo), np.fmin(middle, deep), middle)
    return np.clip(middle, np.maximum(lo, -1 / TINY), np.minimum(hi, 1 / TINY))


def _halved(boxes: Boxes, size: Array, stock: Mask) -> Boxes:
    lo, hi, rows = boxes.lo, boxes.hi, np.arange(len(boxes.lo))
    length = np.arctan(np.arcsinh(hi / size) / _NEAR) - np.arctan(np.arcsinh(lo / size) / _NEAR)
    blame, length = (part / (part.max(axis=1, keepdims=True) + TINY) for part in (boxes.blame, length))
    side = (blame + _BY_LENGTH * length).argmax(axis=1)
    middle = _middle(lo[rows, side], hi[rows, side], size[side], stock[side])
    both = boxes.joined(boxes)
    both.hi[rows, side] = both.lo[rows + len(rows), side] = middle
    both.blame[np.arange(2 * len(rows)), np.tile(side, 2)] /= 2
    return both


def _faces(low: Array, high: Array, size: Array, optional: Mask) -> Boxes:
    present = np.array(list(itertools.product(*([True, False][: 1 + int(may)] for may in optional))))
    hi, n = np.tile(high, (len(present), 1)), len(optional)
    hi[:, :n] = np.where(present, high[:n], TRACE * size[:n])  # a trace, so that 0/0 takes its limit
    return Boxes(np.tile(low, (len(hi), 1)), hi, present, np.full(len(hi), np.inf), np.zeros_like(hi))


def branch_and_bound(problem: StaticProblem, coexist: bool, sharp: bool, offer: Offer) -> StaticBound | None:
    """`sharp` pays for the slopes of the conditions of stability. None if the model is too large to try."""
    model, equations, n = problem.model, problem.model.equations, problem.model.n
    if n + model.m > _MOST_UNKNOWNS:
        return None
    conditions = conditions_of(problem, sharp)
    low, high = np.append(problem.x_range[0], model.u_min), np.append(problem.x_range[1], model.u_max)
    size, stock = np.append(problem.size, problem.u_scale), np.append(problem.stocks, np.zeros(model.m, bool))
    decade = np.round(np.log10(np.maximum(size, np.abs(np.clip(0.0, low, high)))))
    far, rare = 10 ** (decade + _DECADES), 10 ** (decade - _DECADES)
    floor = np.where(stock & (low == 0) & coexist, rare, np.where(np.isinf(low), -far, low))
    ceiling = np.where(np.isinf(high), far, high)

    optional = (low[:n] == 0) & (not coexist)
    boxes = _faces(low, high, size, optional & conditions.factored)
    least = offer(boxes.lo[:0], boxes.present[:0])
    outlying, below, above = 0, False, False
    cost = len(conditions.over_box) + len(conditions.at_centre) + _ALGEBRA
    for _ in range(int(_WORK / cost / _BATCH)):
        order = np.argsort(-boxes.upper, kind="stable")
        batch, waiting = boxes.take(order[: _BATCH // 2]), boxes.take(order[_BATCH // 2 :])
        while 2 * len(batch.lo) <= _BATCH:
            batch = _halved(batch, size, stock)
        batch = narrowed(conditions, model.p, batch, least, coexist)
        absent = np.where(conditions.factored, ~batch.present, optional & (batch.lo[:, :n] == 0))
        least = max(least, offer(_middle(batch.lo, batch.hi, size, stock), absent))
        under, over = (batch.hi < floor).any(axis=1), (batch.lo > ceiling).any(axis=1)
        outside = np.logical_or(under, over)
        if (outlying := outlying + bool(outside.any())) > _PATIENCE:
            below, above = below or bool(under.any()), above or bool(over.any())
            batch = batch.take(np.flatnonzero(~outside))
        boxes = waiting.joined(batch)
        boxes = boxes.take(boxes.upper > least)
        if not len(boxes.lo):
            break
    ends = zip((floor if below else low).tolist(), (ceiling if above else high).tolist(), strict=True)
    return StaticBound(
        upper=float(boxes.upper.max(initial=least)),
        closed=not len(boxes.lo),
        region=dict(zip((*equations.states, *equations.efforts), ends, strict=True)),
        everywhere=not (below or above),
    )
