"""Samples of the set of equilibria over D, on every branch. They are the same in every run.

A survey drops scattered points onto that set, and so learns where in D it lies and how large the stocks are.
A grid then covers that window, its edges and corners included. Scattered points are Latin hypercubes (McKay,
Beckman and Conover 1979), spread over decades. Their spreads decide only how soon a branch is found.

A cube is (points, columns) in [0, 1]. A window is two arrays of shape (m,), in the efforts' coordinates v.
"""

from __future__ import annotations

import functools
import itertools
from dataclasses import replace

import numpy as np

from harvest.ecology.equilibria.roots import holding, search
from harvest.model.batch import Array, Indices
from harvest.model.coordinates import TRACE
from harvest.optimal.static.points import Points, settle
from harvest.optimal.static.problem import FAR, StaticProblem

_LEVELS = {1: 61, 2: 11, 3: 7, 4: 5}  # of the grid along each effort, by the number of efforts
# With more efforts: the points in its place, and the levels they stand for.
_SCATTERED, _NOMINAL_LEVELS = 800, 4
_UNLIMITED = 1e3  # the multiple of its scale up to which an effort without a limit is surveyed
_STEPS, _MANY_STARTS, _PATIENT_STEPS = 16, 200, 60  # of Newton's method; a large survey is the last resort
_USUAL = 0.9  # the quantile that stands for a usual size: high, but clear of a branch that runs away
_DECADE = 10  # a level or an effort that is this many times the usual one is an outlier
_INERT = 1e4  # an effort that seems to need this many times its scale to matter has no effect to measure
_MARGIN = 0.15  # the share of the window's width that is added on each side, where the survey may stop short
_FEW, _LEAST_MARGINS = 8, (1e-3, 0.1)  # the least margin is the wider one where few points show the width
_PRIME = 7919  # a stride that visits known points in no order of theirs
_NEAR_CELLS, _NEAR_SHARE = 1.3, 0.15  # neighbours on a branch: just over a cell's diagonal, and like stocks
_MOST_COMPARED = 1200  # the highest points, among which peaks are sought; the cost is its square
# Starting states, in decades from their sizes: all stocks together, each by itself, and each ranging widely.
_TOGETHER, _APART, _WIDE = (-1.4, 0.6), (-2.0, 0.4), (-6.0, 3.0)
_OWN = 0.2  # where coordinates move together, the weight of each one's own draw
_DEPTH, _SHRUNK = 6, 3 / 8  # the decades by which a box of efforts may shrink; with limits, how often it does
_OVERHANG, _GRID_OVERHANG = 0.1, 0.25  # a cube's overhang on each side, whose points fall on the limits
_STRIDE = 0.3  # a large step in effort, as a share of its box
_REACHED = 0.6  # the share of the decades to FAR that is scanned; the last stretch is the NLP's
_HELD = np.array(
    [0.0, 0.01, 0.1, 0.3, 1.0]
)  # shares of the efforts' scales, mostly low, where stocks survive
_CLOSEST, _WARM_STEPS = -4, 12  # decades of a cell down to which the best is tested; Newton's steps then


@functools.lru_cache(maxsize=64)
def _cube(count: int, columns: int, seed: int) -> Array:
    """A Latin hypercube."""
    levels = np.tile((np.arange(count) + 0.5) / count, (columns, 1))
    return np.random.default_rng(seed).permuted(levels, axis=1).T


def _across(ends: tuple[float, float], shares: Array) -> Array:
    return ends[0] + (ends[1] - ends[0]) * shares


def _overhung(cube: Array, overhang: float) -> Array:
    return np.clip(_across((-overhang, 1 + overhang), cube), 0.0, 1.0)


def _random_states(problem: StaticProblem, count: int, seed: int) -> Array:
    """Most lie near the stocks' sizes; every fourth ranges widely, in case those mislead."""
    n = problem.model.n
    cube, kind = _cube(count, 2 * n + 1, seed), np.arange(count)[:, None] % 4
    own, shared = cube[:, :n], cube[:, -1:]
    alike = _across(_TOGETHER, (1 - _OWN) * shared + _OWN * own)
    decades = np.where(kind == 0, alike, np.where(kind == 3, _across(_WIDE, own), _across(_APART, own)))
    signs = np.where(~problem.stocks & (cube[:, n:-1] < 0.5), -1.0, 1.0)
    return problem.size * signs * 10**decades


def survey(problem: StaticProblem, count: int, seed: int = 0) -> Points:
    """Equilibria from starts at every scale of effort, since D may dwarf the part where stocks survive."""
    model, m = problem.model, problem.model.m
    cube = _cube(count, 2 * m + 1, seed + 1)
    unlimited = ~np.isfinite(model.u_max - model.u_min)
    low = np.where(np.isfinite(model.u_min), model.u_min, problem.origin - _UNLIMITED * problem.u_scale)
    high = np.where(np.isfinite(model.u_max), model.u_max, problem.origin + _UNLIMITED * problem.u_scale)
    depth = (1 - _OWN) * cube[:, -1:] + _OWN * cube[:, m:-1]
    shrink = 10 ** (-_DEPTH * np.where(unlimited, depth, np.maximum(0.0, 1 - (1 - depth) / _SHRUNK)))
    place = _overhung(cube[:, :m], _OVERHANG)
    u = np.clip(problem.origin + shrink * (low + place * (high - low) - problem.origin), low, high)
    steps = _STEPS if count < _MANY_STARTS else _PATIENT_STEPS
    found = settle(problem, _random_states(problem, count, seed), u, _STRIDE * shrink * (high - low), steps)
    return found[(np.abs(found.u - low) <= _DECADE * (high - low)).all(axis=1)]


def held_survey(problem: StaticProblem) -> Points:
    """What the search of `[equilibria]` finds at a few efforts, for where `survey` finds nothing stable.

    Along a chain each stock is a fixed share of the last. Per head those equations are far from linear, and
    no scattered start is near enough; that search takes them as they are written.
    """
    model = problem.model
    levels = np.clip(problem.origin + _HELD[:, None] * problem.u_scale, model.u_min, model.u_max)
    found = search([holding(model, row) for row in levels], problem.size)
    x, u = np.vstack(found), np.repeat(levels, [len(rows) for rows in found], axis=0)
    here = (((x == 0) & problem.stocks) == problem.absent).all(axis=1)
    # A stock's size may be out by many decades, so none is too rare here.
    return settle(replace(problem, floor=TRACE), x[here], u[here]).within(problem)


def _quantile(values: Array, share: float) -> Array:
    """Of each column, without interpolation, so that infinite values do no harm."""
    return np.sort(values, axis=0)[int(share * len(values))]


@np.errstate(all="ignore")
def rescaled(points: Points) -> Points:
    """The same points, with the problem's scales taken from them."""
    problem = points.problem
    levels = np.abs(points.x)
    # The largest level found, unless it is far out on a branch that runs away.
    size = np.minimum(levels.max(axis=0), _DECADE * np.maximum(_quantile(levels, 0.75), problem.size))
    size = np.where(problem.stocks & ~problem.absent, size, np.maximum(size, problem.size))
    # An effort's scale is judged where efforts are low, and the stocks keep their own rates.
    low = np.argsort(np.abs(problem.to_v(points.u)).sum(axis=1), kind="stable")[: len(points) // 2 + 1]
    rates = _quantile(np.abs(points.jacobian[low]).max(axis=2), _USUAL)[:, None]
    effect = np.nan_to_num(np.abs(points.effort_slopes[low]) / rates, posinf=0.0)
    effect = (effect * ~problem.absent[:, None]).max(axis=1)
    scale = _quantile(np.hypot(points.u[low], problem.u_scale) / effect, 0.5)
    scale = np.where(scale < _INERT * problem.u_scale, scale, problem.u_scale)
    span = problem.model.u_max - problem.model.u_min
    scale = np.where(span > 0, np.minimum(scale, span), scale)
    return points.within(replace(problem, size=size, u_scale=scale))


@functools.lru_cache(maxsize=4)
def window(points: Points) -> tuple[Array, Array]:
    """The part of D that holds the points, with a margin, in the efforts' coordinates."""
    problem = points.problem
    v = problem.to_v(points.u)
    margin = np.maximum(_MARGIN * np.ptp(v, axis=0), _LEAST_MARGINS[len(points) < _FEW])
    least, most = problem.to_v(problem.model.u_min), problem.to_v(problem.model.u_max)
    low, high = np.maximum(v.min(axis=0) - margin, least), np.minimum(v.max(axis=0) + margin, most)
    far = _REACHED * np.log(FAR)
    bottom = np.where(np.isinf(least), np.clip(low, -far, high), low)
    return bottom, np.where(np.isinf(most), np.clip(far, low, high), high)


def efforts_at(problem: StaticProblem, v: Array) -> Array:
    """Efforts within D, and exactly on a limit where v is."""
    low, high = problem.model.u_min, problem.model.u_max
    u = np.where(v <= problem.to_v(low), low, np.where(v >= problem.to_v(high), high, problem.to_u(v)))
    return np.clip(u, low, high)


@functools.cache
def _unit_grid(m: int) -> Array:
    if m in _LEVELS:
        return np.array(list(itertools.product(np.linspace(0, 1, _LEVELS[m]), repeat=m)))
    return np.vstack([np.zeros(m), np.ones(m), _overhung(_cube(_SCATTERED, m, 0), _GRID_OVERHANG)])


def spacing(points: Points) -> Array:
    """Of the grid, in the efforts' coordinates."""
    low, high = window(points)
    return np.maximum((high - low) / (_LEVELS.get(len(low), _NOMINAL_LEVELS) - 1), 1 / FAR)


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
    others = known.x[np.arange(len(u) * (tries - 1)) * _PRIME % len(known)]
    found = settle(problem, np.vstack([seeds.x[nearest], others]), np.tile(u, (tries, 1)))
    return replace(found, source=found.source % len(u))


def onto_equalities(points: Points) -> Points:
    problem = points.problem
    if not problem.equalities.any():
        return points
    return settle(problem, points.x, points.u, problem.du_dv(points.u), _PATIENT_STEPS // 2)


def with_grid(known: Points) -> Points:
    low, high = window(known)
    problem, cube = known.problem, _unit_grid(len(low))
    u = efforts_at(problem, np.where(cube == 1, high, low + cube * (high - low)))
    found = onto_equalities(extend(known, u, 2 if len(low) == 1 else 1))
    # A survey that began far too low may have seen a stock only where it all but vanishes.
    usual = _quantile(np.abs(found.x), _USUAL) if len(found) else problem.size
    if (usual > _DECADE * problem.size).any():
        return (known + found).within(replace(problem, size=np.maximum(usual, problem.size)))
    return known + found


def fresh_sample(known: Points, best: Points | None, count: int) -> Points:
    """Equilibria at efforts not yet tried: all over the window and, if there is one, around the best."""
    problem, (low, high) = known.problem, window(known)
    cube = _cube(count, len(low), seed=7)
    v, starts = low + cube * (high - low), known.x[np.arange(count) * _PRIME % len(known)]
    if best is not None:
        radii = np.logspace(0, _CLOSEST, count // 2)[:, None] * spacing(known)
        v = np.vstack([v, problem.to_v(best.u) + radii * (2 * _cube(count // 2, len(low), seed=8) - 1)])
        starts = np.vstack([starts, np.tile(best.x, (count // 2, 1))])
    u = efforts_at(problem, np.clip(v, np.minimum(low, -np.log(FAR)), np.maximum(high, np.log(FAR))))
    return onto_equalities(settle(problem, starts, u, iterations=_WARM_STEPS))


def peaks(points: Points, height: Array, cell: Array) -> Indices:
    """The rows with no higher neighbour on their branch, the highest first."""
    order = np.argsort(-height, kind="stable")[:_MOST_COMPARED]
    problem, x = points.problem, points.x[order]
    shares = x / (np.abs(x) + problem.size) / (_NEAR_SHARE * np.sqrt(problem.model.n))
    place = np.hstack([problem.to_v(points.u[order]) / (_NEAR_CELLS * np.sqrt(len(cell)) * cell), shares])
    return order[~np.tril(_squared_distances(place, place) < 1, -1).any(axis=1)]
