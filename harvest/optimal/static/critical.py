"""The critical points of equilibrium profit: inside D, along each of its edges, and at its corners.

On a face of the box D some efforts are at their limits. There a critical point solves f = 0 and
∂(π + λ·f)/∂(x, other efforts) = 0. Newton's method is run on this from every scanned equilibrium at once.
Its unknowns are (w, v, λ), of shape (starts, 2n + m).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

import numpy as np

from harvest.model.batch import Array, Indices
from harvest.model.newton import distinct, newton, solve_each
from harvest.optimal.static.kkt import NEGLIGIBLE, ZERO, Candidate, candidate_at, polish
from harvest.optimal.static.local import Local
from harvest.optimal.static.points import Points
from harvest.optimal.static.program import program_of
from harvest.optimal.static.search import Search

# The points listed, and the faces of the orthant searched: a table that can be read.
_MOST, _MOST_FACES = 40, 16
_MOST_STARTS = 3000  # on one face; fewer for each four states, since each start then costs more
_SAME = 1e-6  # points nearer than this, in z, are one
_PRECISION, _STEPS = 1e-10, 20  # of Newton's method: some start is near each root, so slow ones are dropped


def _stationary(points: Points) -> Array:
    """The distinct (w, v) that the points lead to, each keeping to its own face of D."""
    problem, model = points.problem, points.problem.model
    n, count, middle = model.n, model.n + model.m, np.argsort(points.profit)[len(points) // 2]
    as_written = np.zeros(program_of(problem, 0).kinks)
    local = Local(problem, points.x[middle], points.u[middle], signs=as_written)
    z = problem.to_z(points.x, points.u)
    held = np.hstack([np.zeros_like(points.x, dtype=bool), problem.on_limit(points.u)])
    _, gradient, _, jacobian, _ = local.derivatives(z, np.zeros(local.rows))
    prices = -solve_each(jacobian[:, :n, :n].swapaxes(1, 2), gradient[:, :n])
    unit = 1 + np.abs(prices).max(axis=1, keepdims=True)

    def conditions(y: Array, rows: Indices) -> tuple[Array, Array]:
        multipliers = np.pad(y[:, count:] * unit[rows], ((0, 0), (0, local.rows - n)))
        _, gradient, values, jacobian, hessian = local.derivatives(y[:, :count], multipliers)
        slopes = jacobian[:, :n]
        stationarity = gradient + (multipliers[:, None, :n] @ slopes)[:, 0]
        top = np.concatenate([hessian, slopes.swapaxes(1, 2) * unit[rows, :, None]], axis=2)
        top = np.where(held[rows, :, None], np.eye(count, count + n), top)
        residual = np.hstack([np.where(held[rows], 0.0, stationarity), values[:, :n]])
        return residual, np.concatenate([top, np.pad(slopes, ((0, 0), (0, 0), (0, n)))], axis=1)

    starts = np.hstack([z, prices / unit])
    roots = newton(conditions, starts, tolerance=_PRECISION, iterations=_STEPS)[:, :count]
    low, high = local.lower[local.rows :], local.upper[local.rows :]
    within = ((roots >= low - ZERO) & (roots <= high + ZERO)).all(axis=1)
    return distinct(np.clip(roots[within], low, high), _SAME)


def _on_faces(search: Search) -> Iterator[Candidate]:
    for points in list(search.known.values())[:_MOST_FACES]:
        # Points off an equality constraint are no candidates at all.
        if points.problem.equalities.any():
            continue
        stride = 1 + len(points) * max(1, search.model.n // 4) // _MOST_STARTS
        on_edge = points.problem.on_limit(points.u).all(axis=1)
        starts = points[(on_edge | (np.arange(len(points)) % stride == 0)) & np.isfinite(points.profit)]
        for z in _stationary(starts)[: 2 * _MOST] if len(starts) else ():
            local = Local(points.problem, *points.problem.from_z(z))
            found = polish(_efforts_only(candidate_at(local, z)), exchange=False)
            if found and np.abs(found.z - z).max() < _SAME:
                yield found


def _efforts_only(candidate: Candidate) -> Candidate:
    """With only the efforts' limits binding: a missed constraint makes a point infeasible, no more."""
    local, sides = candidate.local, candidate.sides.copy()
    sides[local.n : local.rows + local.n] = 0
    return Candidate(local, candidate.z, candidate.multipliers, sides)


def place_of(candidate: Candidate) -> Literal["interior", "edge", "corner"]:
    if candidate.local.problem.on_limit(candidate.point.u).all():
        return "corner"
    return "edge" if candidate.names else "interior"


@np.errstate(all="ignore")
def critical_points(search: Search) -> list[Candidate]:
    """With the local maxima on constraints and on the edge of stability; the most profitable first."""
    best = search.answer()
    kept: list[Candidate] = [best] if best else []
    for candidate in [*search.maxima, *_on_faces(search)]:
        if not any(_same(candidate, other) for other in kept):
            kept.append(candidate)
    kept.sort(key=lambda c: (c is not best, not (c in search.maxima or c.point.feasible[0]), -c.profit))
    return sorted(kept[:_MOST], key=lambda c: (-c.profit, c is not best))


def _same(a: Candidate, b: Candidate) -> bool:
    """Whether they are one point, or lie on one level ridge."""
    problem = a.local.problem
    apart = np.abs((a.point.x - b.point.x) / np.hypot(a.point.x, problem.size)).max()
    moved = np.abs(problem.to_v(a.point.u) - problem.to_v(b.point.u)).max()
    level = a.flat and abs(a.profit - b.profit) < NEGLIGIBLE * a.local.profit_unit and a.names == b.names
    return bool(max(apart, moved) < _SAME or level)
