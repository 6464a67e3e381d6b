"""Samples of the set of equilibria over D, on every branch. They are the same in every run.

A survey drops scattered points onto that set, and so learns where in D it lies and how large the stocks are.
A grid then covers that window, its edges and corners included.
"""

from __future__ import annotations

import functools
import itertools
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from harvest.model.batch import Array
from harvest.optimal.static.points import Points, settle
from harvest.optimal.static.problem import FAR, StaticProblem

_LEVELS = {1: 61, 2: 11, 3: 7, 4: 5}  # of the grid along each effort, by the number of efforts


@functools.lru_cache(maxsize=64)
def _cube(count: int, columns: int, seed: int) -> Array:
    """A Latin hypercube."""
    levels = np.tile((np.arange(count) + 0.5) / count, (columns, 1))
    return np.random.default_rng(seed).permuted(levels, axis=1).T


def _cold_states(problem: StaticProblem, count: int, seed: int) -> Array:
    """Most lie near the stocks' sizes; every fourth ranges widely, in case those mislead."""
    n = problem.model.n
    cube, kind = _cube(count, 2 * n + 1, seed), np.arange(count)[:, None] % 4
    own, shared = cube[:, :n], cube[:, -1:]
    alike = 1.6 * shared + 0.4 * own - 1.4
    decades = np.where(kind == 0, alike, np.where(kind == 3, 9 * own - 6, 2.4 * own - 2))
    signs = np.where(~problem.stocks & (cube[:, n:-1] < 0.5), -1.0, 1.0)
    return problem.size * signs * 10**decades


def survey(problem: StaticProblem, count: int, seed: int = 0) -> Points:
    """Equilibria from starts at every scale of effort, since D may dwarf the part where stocks survive."""
    model, m = problem.model, problem.model.m
    cube = _cube(count, 2 * m + 1, seed + 1)
    unlimited = ~np.isfinite(model.u_max - model.u_min)
    low = np.where(np.isfinite(model.u_min), model.u_min, problem.origin - 1e3 * problem.reach)
    high = np.where(np.isfinite(model.u_max), model.u_max, problem.origin + 1e3 * problem.reach)
    depth = 0.8 * cube[:, -1:] + 0.2 * cube[:, m:-1]
    shrink = 10 ** -np.where(unlimited, 6 * depth, np.maximum(0.0, 16 * depth - 10))
    place = np.clip(1.2 * cube[:, :m] - 0.1, 0.0, 1.0)
    u = np.clip(problem.origin + shrink * (low + place * (high - low) - problem.origin), low, high)
    starts = _cold_states(problem, count, seed)
    found = settle(problem, starts, u, 0.3 * shrink * (high - low), iterations=16 if count < 200 else 60)
    return found[(np.abs(found.u - low) <= 10 * (high - low)).all(axis=1)]


def rescaled(points: Points) -> Points:
    """The same points, with the problem's sizes and reach taken from them."""
    problem = points.problem
    levels = np.sort(np.abs(points.x), axis=0)
    # The largest level found, unless it is far out on a branch that runs away.
    size = np.minimum(levels[-1], 10 * np.maximum(levels[len(points) * 3 // 4], problem.size))
    size = np.where(problem.stocks & ~problem.absent, size, np.maximum(size, problem.size))
    # An effort's reach is judged where efforts are low, and the stocks keep their own pace.
    calm = np.argsort(np.abs(problem.to_v(points.u)).sum(axis=1), kind="stable")[: len(points) // 2 + 1]
    with np.errstate(all="ignore"):
        pace = np.sort(np.abs(points.jacobian[calm]).max(axis=2), axis=0)[len(calm) * 9 // 10, :, None]
        effect = np.nan_to_num(np.abs(points.effort_slopes[calm]) / pace, posinf=0.0)
        effect = (effect * ~problem.absent[:, None]).max(axis=1)
        reach = np.sort(np.hypot(points.u[calm], problem.reach) / effect, axis=0)[len(calm) // 2]
    span = problem.model.u_max - problem.model.u_min
    reach = np.minimum(
        np.where(reach < 1e4 * problem.reach, reach, problem.reach), np.where(span > 0, span, np.inf)
    )
    return points.within(replace(problem, size=size, reach=reach))


@functools.lru_cache(maxsize=4)
def window(points: Points) -> tuple[Array, Array]:
    """The part of D that holds the points, with a margin, in the efforts' coordinates."""
    problem = points.problem
    v = problem.to_v(points.u)
    margin = np.maximum(0.15 * np.ptp(v, axis=0), 0.1 if len(points) < 8 else 1e-3)
    least, most = problem.to_v(problem.model.u_min), problem.to_v(problem.model.u_max)
    low, high = np.maximum(v.min(axis=0) - margin, least), np.minimum(v.max(axis=0) + margin, most)
    far = 0.6 * np.log(FAR)  # the last stretch to infinity is the NLP's
    return np.where(np.isinf(least), np.clip(low, -far, high), low), np.where(
        np.isinf(most), np.clip(far, low, high), high
    )


def efforts_at(problem: StaticProblem, v: Array) -> Array:
    """Efforts within D, and exactly on a limit where v is."""
    low, high = problem.model.u_min, problem.model.u_max
    u = np.where(v <= problem.to_v(low), low, np.where(v >= problem.to_v(high), high, problem.to_u(v)))
    return np.clip(u, low, high)


@functools.cache
def _unit_grid(m: int) -> Array:
    if m in _LEVELS:
        return np.array(list(itertools.product(np.linspace(0, 1, _LEVELS[m]), repeat=m)))
    return np.vstack([np.zeros(m), np.ones(m), np.clip(1.5 * _cube(800, m, 0) - 0.25, 0.0, 1.0)])


def spacing(points: Points) -> Array:
    """Of the grid, in the efforts' coordinates."""
    low, high = window(points)
    return np.maximum((high - low) / (_LEVELS.get(len(low), 4) - 1), 1e-9)


def _squared_distances(a: Array, b: Array) -> Array:
    return (a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T


def extend(known: Points, u: Array, tries: int = 1) -> Points:
    """Equilibria at the efforts u; `source` is the row of u.

    The first try starts from the nearest stable equilibrium known. Later ones start from others all over the
    set, and so reach the other branches.
    """
    problem, cell = known.problem, spacing(known)
    seeds = known[known.stable] if known.stable.any() else known
    nearest = _squared_distances(problem.to_v(u) / cell, problem.to_v(seeds.u) / cell).argmin(axis=1)
    others = known.x[np.arange(len(u) * (tries - 1)) * 7919 % len(known)]
    found = settle(problem, np.vstack([seeds.x[nearest], others]), np.tile(u, (tries, 1)))
    return replace(found, source=found.source % len(u))


def onto_equalities(points: Points) -> Points:
    problem = points.problem
    if not problem.equalities.any():
        return points
    return settle(problem, points.x, points.u, np.hypot(points.u - problem.origin, problem.reach), 30)


def with_grid(known: Points) -> Points:
    low, high = window(known)
    problem, cube = known.problem, _unit_grid(len(low))
    u = efforts_at(problem, np.where(cube == 1, high, low + cube * (high - low)))
    found = onto_equalities(extend(known, u, 2 if len(low) == 1 else 1))
    # A survey that began far too low may have seen a stock only where it all but vanishes.
    usual = np.sort(np.abs(found.x), axis=0)[len(found) * 9 // 10] if len(found) else problem.size
    if (usual > 10 * problem.size).any():
        return (known + found).within(replace(problem, size=np.maximum(usual, problem.size)))
    return known + found


def challengers(known: Points, best: Points | None, count: int) -> Points:
    """Equilibria at efforts not yet tried: all over the window and, if there is one, around the best."""
    problem, (low, high) = known.problem, window(known)
    cube = _cube(count, len(low), 7)
    v, starts = low + cube * (high - low), known.x[np.arange(count) * 7919 % len(known)]
    if best is not None:
        radii = np.logspace(0, -4, count // 2)[:, None] * spacing(known)
        v = np.vstack([v, problem.to_v(best.u) + radii * (2 * _cube(count // 2, len(low), 8) - 1)])
        starts = np.vstack([starts, np.tile(best.x, (count // 2, 1))])
    u = efforts_at(problem, np.clip(v, np.minimum(low, -np.log(FAR)), np.maximum(high, np.log(FAR))))
    return onto_equalities(settle(problem, starts, u, iterations=12))


def peaks(points: Points, height: Array, cell: Array) -> NDArray[np.intp]:
    """The rows with no higher neighbour on their branch, the highest first."""
    order = np.argsort(-height, kind="stable")[:1200]
    problem, x = points.problem, points.x[order]
    shares = x / (np.abs(x) + problem.size) / (0.15 * np.sqrt(problem.model.n))
    place = np.hstack([problem.to_v(points.u[order]) / (1.3 * np.sqrt(len(cell)) * cell), shares])
    return order[~np.tril(_squared_distances(place, place) < 1, -1).any(axis=1)]
