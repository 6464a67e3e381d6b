"""For a map: the most that a·(π, F) + b·x can be at the feasible points of a box, by branch and bound.

The coefficients may differ from one small box to the next. On each, the mean value theorem bounds the sum
with an error of the second order. Where a constraint g ≥ 0 crosses a box, adding μ·g with the best μ ≥ 0
keeps that order. Where a derivative has no bound, plain interval arithmetic serves.

With k boxes, (π, F, g) is (k, 1 + n + constraints), and z = (x, u) is (k, n + m).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from harvest.model.batch import TINY, Array, Batch
from harvest.model.interval import Enclosure, Interval
from harvest.optimal.bellman.bound.statement import Statement

_DEPTH = 24  # halvings along each axis, which take a second-order error far below any gap that is sought
_AT_ONCE = 200, 1500  # boxes: what NumPy's overhead costs as much as, and the most that are cut together
_HIGH = 0.2  # of the highest bound, which theirs must reach
_CLOSE = 0.3  # a box is cut no more once its bound is within this share of the greatest value met
_INSIDE = 1e-12  # of a constraint's slope: how far within it a point is put


class Line(NamedTuple):
    """On each box, what is bounded is at most a·(π, F) + b·x + c at every feasible point."""

    a: Array  # (k, 1 + n)
    b: Array  # (k, n)
    c: Array  # (k,)


class Branching:
    def __init__(self, problem: Statement) -> None:
        parts = ca.vertcat(problem.profit, problem.onward, problem.slack)
        slopes, self.n = ca.jacobian(parts, problem.z), problem.model.n
        self.values, self.slopes = Enclosure([problem.z], [parts]), Enclosure([problem.z], [slopes], (0,))
        self.at = Batch([problem.z], [parts, slopes], matrices=(1,))

    def most(
        self,
        box: Interval,
        line: Callable[[Interval, Interval], Line],
        exact: Callable[[Array], Array],
        enough: float,
        limit: int,
    ) -> tuple[float, Array, Array]:
        """The bound, and feasible points with their `exact` values. A box is left once it is below `enough`.

        `line` takes the boxes and their images. The highest boxes are cut first, until `limit` have been
        tried.
        """
        axes, n = np.flatnonzero(box.hi > box.lo), self.n
        ends, bounds, depths = np.array([[box.lo, box.hi]]), np.array([np.inf]), np.zeros(1, dtype=int)
        upper = best = -np.inf
        found: list[tuple[Array, Array]] = [(np.empty((0, len(box.lo))), np.empty(0))]
        while len(bounds) and limit > 0:
            cut, rest = np.split(
                np.argsort(-bounds), [min(np.sum(bounds >= _HIGH * bounds.max()), _AT_ONCE[1])]
            )
            halves, rows, axis = (
                np.repeat(ends[cut], 2, axis=0),
                2 * np.arange(len(cut)),
                axes[depths[cut] % len(axes)],
            )
            halves[rows, 1, axis] = halves[rows + 1, 0, axis] = ends[cut, :, axis].mean(axis=1)
            (values,) = self.values(boxes := Interval(halves[:, 0], halves[:, 1]))
            kept = ~(values.hi[:, 1 + n :] < 0).any(axis=1)
            own: Array = np.empty(0)
            limit -= max(len(halves), _AT_ONCE[0])
            if kept.any():
                boxes, values = boxes[kept], values[kept]
                own, points = self._bounds(boxes, values, line(boxes, values[:, 1 : 1 + n]))
                found.append((points, reached := exact(points)))
                best = float(np.nanmax(reached, initial=best))
            ends = np.concatenate([ends[rest], halves[kept]])
            bounds = np.append(bounds[rest], np.minimum(own, np.repeat(bounds[cut], 2)[kept]))
            depths = np.append(depths[rest], np.repeat(depths[cut], 2)[kept] + 1)
            done = (bounds <= max(enough, (1 + _CLOSE) * best)) | (depths >= _DEPTH * len(axes))
            upper, ends, bounds, depths = (
                bounds[done].max(initial=upper),
                ends[~done],
                bounds[~done],
                depths[~done],
            )
        points, reached = map(np.concatenate, zip(*found, strict=True))
        return float(bounds.max(initial=upper)), points, reached

    def _bounds(self, boxes: Interval, values: Interval, line: Line) -> tuple[Array, Array]:
        """With a point of each box that comes near to its bound."""
        n, middle, rows = self.n, (boxes.lo + boxes.hi) / 2, np.arange(len(boxes.lo))
        (central,), (slopes,), reach = self.values(middle), self.slopes(boxes), boxes - middle

        def total(parts: Interval, x: Interval) -> Interval:
            return (parts[:, : 1 + n] * line.a).sum() + (x[:, :n] * line.b).sum() + line.c

        level = total(central, Interval.of(middle))
        slope = (slopes[:, : 1 + n] * line.a[..., None]).sum(axis=1) + np.pad(
            line.b, ((0, 0), (0, middle.shape[1] - n))
        )
        bounds = np.fmin(total(values, boxes).hi, (level + (slope * reach).sum()).hi)
        bounds, leaning, binding = (
            np.nan_to_num(bounds, nan=np.inf, posinf=np.inf),
            slope.lo + slope.hi,
            0 * rows,
        )
        for i, j in itertools.product(range(1 + n, values.lo.shape[1]), range(middle.shape[1])):
            multiplier = -(slope.lo + slope.hi)[:, j] / (slopes.lo + slopes.hi)[:, i, j]
            k = np.flatnonzero((values.lo[:, i] < 0) & (multiplier > 0) & (multiplier < np.inf))
            tilted = slope[k] + slopes[k, i] * multiplier[k, None]
            trial = (level[k] + central[k, i] * multiplier[k] + (tilted * reach[k]).sum()).hi
            better = trial < bounds[k]
            k = k[better]
            bounds[k], leaning[k], binding[k] = trial[better], (tilted.lo + tilted.hi)[better], i
        steep = np.abs(leaning) > slope.hi - slope.lo
        points = np.where(steep, np.where(leaning > 0, boxes.hi, boxes.lo), middle)
        # A point beside a constraint that binds is moved onto it, by a Newton step in the efforts.
        slack, moves = (each[rows, binding] for each in self.at(points))
        moves = moves[:, n:] * (binding > 0)[:, None]
        size = np.abs(moves * points[:, n:]).sum(axis=1)
        points[:, n:] += np.nan_to_num(
            moves * ((_INSIDE * size - slack) / ((moves**2).sum(axis=1) + TINY))[:, None]
        )
        return bounds, points
