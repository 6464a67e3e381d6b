"""Equilibria on a fine, regular grid through the optimum: for figures, and as one more test of it.

Each cell is solved from the equilibria known, and then by natural continuation from its neighbours. A
section's arrays have an axis for each effort that varies; x and u have one more, of length n and m.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from harvest.model.batch import Array, Mask
from harvest.optimal.static import scan
from harvest.optimal.static.points import Points, settle
from harvest.optimal.static.search import Search

_ROOM, _NEARLY_ALL = 4, 3  # shown: this multiple of the optimal effort, or all of D if within that of it
_JUMP, _UNMOVED = 0.1, 1e-5  # relative: neighbours on different branches; and one equilibrium found twice
_TRIES, _CHEAP = 3, 24  # the starts in each cell where states × faces are this few; otherwise there is one


@dataclass(frozen=True)
class Section:
    """At each point the best feasible equilibrium, or else the best stable one, or else the best."""

    levels: tuple[Array, ...]  # of each effort that varies
    x: Array  # NaN where there is no equilibrium
    u: Array
    profit: Array
    stable: Mask
    feasible: Mask


def extent(search: Search, u: Array) -> tuple[Array, Array]:
    """All of D, unless that would leave the efforts of any interest, u among them, in a corner."""
    model, origin = search.model, search.problems[0].origin
    ends = [origin, u]
    for points in search.known.values():
        room = _ROOM * np.maximum(np.abs(u - origin), points.problem.u_scale)
        ends += [np.clip(points.problem.to_u(v), origin - room, origin + room) for v in scan.window(points)]
    whole = model.u_max - model.u_min <= _NEARLY_ALL * np.ptp(ends, axis=0)
    low, high = np.maximum(np.min(ends, axis=0), model.u_min), np.minimum(np.max(ends, axis=0), model.u_max)
    return np.where(whole, model.u_min, low), np.where(whole, model.u_max, high)


def cheap(search: Search) -> bool:
    return search.model.n * len(search.known) <= _CHEAP


def _ranks(points: Points) -> NDArray[np.int_]:
    return points.stable.astype(int) + points.feasible


def best_of_each(points: Points) -> Points:
    """For each `source`, the best feasible equilibrium, or else the best stable one, or else the best."""
    order = np.lexsort([-points.profit, -_ranks(points)])
    return points[order[np.unique(points.source[order], return_index=True)[1]]]


def _continued(points: Points, efforts: Array, shape: tuple[int, ...]) -> Points:
    """Where neighbouring cells lie on different branches, each branch is tried in the other's cell."""
    grid = np.arange(len(efforts)).reshape(shape)
    sides = [[np.delete(grid, end, axis).ravel() for end in (0, -1)] for axis in range(len(shape))]
    pairs = np.hstack([pair[::way] for pair in sides for way in (1, -1)])
    fresh = points.source
    for _ in range(sum(shape)):
        x = np.full((len(efforts), points.x.shape[1]), np.nan)
        x[points.source] = points.x
        stable = np.isin(grid.ravel(), np.intersect1d(fresh, points.source[points.stable]))
        here, there = pairs[:, stable[pairs[0]]]
        apart = ~(np.abs(x[here] - x[there]) <= _JUMP * points.problem.chart.unit(x[here])).all(axis=1)
        found = settle(points.problem, x[here[apart]], efforts[there[apart]])
        if not len(found):
            break
        points = best_of_each(points + replace(found, source=there[apart][found.source]))
        kept = np.abs(points.x - x[points.source]) <= _UNMOVED * points.problem.chart.unit(points.x)
        fresh = points.source[~kept.all(axis=1)]
    return points


def section(search: Search, u: Array, varied: Sequence[int], count: int) -> Section:
    """Over `count` levels of each effort in `varied`, the others as in u. The search learns of each point."""
    low, high = extent(search, u)
    levels = tuple(np.linspace(low[j], high[j], count) for j in varied)
    shape = (count,) * len(varied)
    efforts = np.tile(u, (count ** len(varied), 1))
    efforts[:, varied] = np.stack(np.meshgrid(*levels, indexing="ij"), axis=-1).reshape(-1, len(varied))
    x = np.full((len(efforts), search.model.n), np.nan)
    rank, profit = np.full(len(efforts), -1), np.full(len(efforts), np.nan)
    for known in search.known.values():
        points = scan.extend(known, efforts, tries=_TRIES if cheap(search) else 1)
        points = _continued(best_of_each(points), efforts, shape) if len(points) else points
        search.consider(points)
        ranks, cells = _ranks(points), points.source
        better = (ranks > rank[cells]) | ((ranks == rank[cells]) & (points.profit > profit[cells]))
        x[cells[better]] = np.where(known.problem.absent, 0.0, points.x[better])
        rank[cells[better]], profit[cells[better]] = ranks[better], points.profit[better]
    x, efforts, rank = x.reshape(*shape, -1), efforts.reshape(*shape, -1), rank.reshape(shape)
    return Section(levels, x, efforts, profit.reshape(shape), rank > 0, rank > 1)
