"""Equilibria on a fine, regular grid through the optimum: for figures, and as one more challenge to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from harvest.model.batch import Array, Mask
from harvest.optimal.static import scan
from harvest.optimal.static.points import Points, settle
from harvest.optimal.static.search import Search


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
    model, ends = search.model, [u]
    for points in search.known.values():
        problem = points.problem
        room = 4 * np.maximum(np.abs(u - problem.origin), problem.reach)
        ends += [
            np.clip(problem.to_u(v), problem.origin - room, problem.origin + room)
            for v in scan.window(points)
        ]
    origin = search.problems[0].origin
    low, high = np.min([origin, *ends], axis=0), np.max([origin, *ends], axis=0)
    whole = model.u_max - model.u_min <= 3 * (high - low)
    return np.where(whole, model.u_min, np.maximum(low, model.u_min)), np.where(
        whole, model.u_max, np.minimum(high, model.u_max)
    )


def _ranks(points: Points) -> NDArray[np.int_]:
    return points.stable.astype(int) + points.feasible


def best_of_each(points: Points) -> Points:
    """For each `source`, the best feasible equilibrium, or else the best stable one, or else the best."""
    order = np.lexsort([-points.profit, -_ranks(points)])
    return points[order[np.unique(points.source[order], return_index=True)[1]]]


def _carried_on(points: Points, efforts: Array, shape: tuple[int, ...]) -> Points:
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
        apart = ~(np.abs(x[here] - x[there]) <= 0.1 * points.problem.unit(x[here])).all(axis=1)
        found = settle(points.problem, x[here[apart]], efforts[there[apart]])
        if not len(found):
            break
        points = best_of_each(points + replace(found, source=there[apart][found.source]))
        kept = (np.abs(points.x - x[points.source]) <= 1e-5 * points.problem.unit(points.x)).all(axis=1)
        fresh = points.source[~kept]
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
        points = scan.extend(known, efforts, tries=3 if search.model.n * len(search.known) <= 24 else 1)
        points = _carried_on(best_of_each(points), efforts, shape) if len(points) else points
        search.confront(points)
        ranks, cells = _ranks(points), points.source
        better = (ranks > rank[cells]) | ((ranks == rank[cells]) & (points.profit > profit[cells]))
        x[cells[better]] = np.where(known.problem.absent, 0.0, points.x[better])
        rank[cells[better]], profit[cells[better]] = ranks[better], points.profit[better]
    rank = rank.reshape(shape)
    return Section(
        levels, x.reshape(*shape, -1), efforts.reshape(*shape, -1), profit.reshape(shape), rank > 0, rank > 1
    )
