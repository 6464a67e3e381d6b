"""Meshes: the first one, its error, and its refinement.

The error on an interval is the states' highest Legendre coefficient. It falls as hᵖ, so an interval whose
error is e times what is allowed is cut into about e^(1/p) pieces (h-refinement; Betts 2010, section 4.7).
A mesh has the shape (N + 1,), and errors (N,).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from harvest.model.batch import Array, Indices, Mask
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.radau import FINE, Radau
from harvest.optimal.dynamic.discretise.settings import MESH
from harvest.optimal.problem import DiscountedProblem


def graded(problem: DiscountedProblem, start: float, end: float, widest: float) -> Array:
    """Short intervals at the start and at a horizon, where stocks adjust; between, as wide as δ allows."""
    length = end - start
    widest = min(widest, length / MESH.fewest, problem.widest)
    narrowest = min(MESH.first / problem.rate, widest / MESH.least_grading)
    count = int(np.ceil(np.log(widest / narrowest) / np.log1p(MESH.growth)))
    ramp = np.append(0.0, np.cumsum(np.geomspace(narrowest, widest, count + 1)[:-1]))
    tail = ramp if end == problem.horizon else ramp[:1]
    gap = length - ramp[-1] - tail[-1]
    middle = np.linspace(ramp[-1], length - tail[-1], int(np.ceil(gap / widest - MESH.coincident)) + 1)
    mesh = start + np.concatenate([ramp[:-1], middle, length - tail[-2::-1]])
    mesh[-1] = end
    if (
        math.isinf(problem.seasons.shortest)
        and len(jumps := problem.events.jumps_in(start, end)) <= MESH.fewest
    ):
        # They adjust on both sides of a jump too.
        for jump in jumps:
            near = jump + np.outer([-1, 1], ramp[1:]).ravel()
            widths = np.diff(mesh)[np.searchsorted(mesh[1:-1], near)]
            wanted = (
                (near > start + narrowest)
                & (near < end - narrowest)
                & (np.tile(np.diff(ramp), 2) < widths / 2)
            )
            mesh = through(mesh, np.sort(near[wanted]))
    return with_events(problem, mesh)


def state_error(path: Piecewise, scheme: Radau = FINE) -> Array:
    """The highest coefficient of the states on each interval; a stock that no longer matters counts less."""
    logarithmic = path.units.logarithmic
    share = np.where(logarithmic, np.exp(np.minimum(path.y[:, 0] + np.abs(path.y[:, 1]), 0.0)), 1.0)
    weight = np.clip(np.maximum(share, np.abs(path.costate[:, 0])) / MESH.matters, MESH.least_weight, 1.0)
    size = np.where(logarithmic, 1.0, np.maximum(1.0, np.abs(path.y[:, 0])))
    return (np.abs(path.y[:, scheme.degree]) * weight / size).max(axis=1)


def pieces_for(excess: Array, order: int) -> Indices:
    """Into how many pieces to cut each interval, from its error over the error allowed."""
    wanted = np.ceil((excess / MESH.aim) ** (1 / order))
    return np.maximum(np.fmin(wanted, MESH.most_pieces), 1).astype(int)


def divided(mesh: Array, pieces: Indices | int) -> Array:
    pieces = np.broadcast_to(pieces, len(mesh) - 1)
    owner = np.repeat(np.arange(len(pieces)), pieces)
    share = (np.arange(len(owner)) - np.repeat(np.cumsum(pieces) - pieces, pieces)) / pieces[owner]
    return np.append(mesh[owner] + share * np.diff(mesh)[owner], mesh[-1])


def fastest(problem: DiscountedProblem) -> float:
    """The greater of the stocks' fastest rate and the rate at which time stops mattering."""
    return max(problem.rate, 1 / problem.span)


def shortest(problem: DiscountedProblem) -> float:
    """The least interval worth giving a singular effort."""
    return MESH.shortest / max(fastest(problem), 1 / problem.seasons.shortest)


def with_events(problem: DiscountedProblem, mesh: Array) -> Array:
    return through(mesh, problem.events.marks_in(mesh[0], mesh[-1]))


def on_jumps(problem: DiscountedProblem, mesh: Array) -> Array:
    """The mesh with a point exactly at each jump. One that is off it only by rounding is moved there."""
    if not len(jumps := problem.events.jumps_in(mesh[0], mesh[-1])):
        return mesh
    k = np.searchsorted(mesh, jumps) - 1
    share, inner = (jumps - mesh[k]) / np.diff(mesh)[k], np.arange(1, len(mesh) - 1)
    near = np.intersect1d(np.append(k[share < MESH.sliver], k[share > 1 - MESH.sliver] + 1), inner)
    return np.union1d(np.delete(mesh, near), jumps)


def missing_events(problem: DiscountedProblem, mesh: Array) -> Array:
    """The marks of events that the mesh lacks: corners off its points, and marks that share an interval."""
    events, h = problem.events, np.diff(mesh)
    marks, corners = events.marks_in(mesh[0], mesh[-1]), events.corners_in(mesh[0], mesh[-1])
    k = np.searchsorted(mesh[1:-1], marks)
    inside = np.minimum(marks - mesh[k], mesh[k + 1] - marks) > MESH.coincident * h[k]
    crowded = np.bincount(k[inside], minlength=len(h))[k] > 1
    return marks[inside & (crowded | np.isin(marks, corners))]


def through(mesh: Array, times: Array) -> Array:
    """The mesh with points at `times`. An inner point too near one gives way."""
    if not len(times):
        return mesh
    h = np.diff(mesh)
    k = np.clip(np.searchsorted(mesh, times) - 1, 0, len(h) - 1)
    share = (times - mesh[k]) / h[k]
    crowded = np.zeros(len(mesh), dtype=bool)
    crowded[k[share < MESH.crowding]] = crowded[k[share > 1 - MESH.crowding] + 1] = True
    return np.unique(np.concatenate([mesh[~crowded], times, mesh[[0, -1]]]))


def change_times(changed: Callable[[Array], Mask], early: Array, late: Array, rounds: int) -> Array:
    """When `changed` first holds in each bracket, by multisection. It is given (points, brackets) times."""
    each = np.arange(len(early))
    for _ in range(rounds if len(early) else 0):
        grid = np.linspace(early, late, MESH.sections + 1)
        first = np.maximum(np.argmax(changed(grid), axis=0), 1)
        early, late = grid[first - 1, each], grid[first, each]
    return (early + late) / 2
