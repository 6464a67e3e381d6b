"""Meshes: the first one, its error, and its refinement."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from harvest.model.batch import Array
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.scaling import Scaled

_GROWTH = 0.35  # of one interval over the one before, away from an end


def graded(scaled: Scaled, start: float, end: float, *, both_ends: bool, widest: float = np.inf) -> Array:
    """Short intervals at the start, where the stocks adjust, that widen to a size the discount allows."""
    problem, length = scaled.problem, end - start
    widest = min(widest, length / 20, problem.widest)
    narrowest = min(0.1 / problem.rate, widest / 4)
    count = int(np.ceil(np.log(widest / narrowest) / np.log1p(_GROWTH)))
    ramp = np.append(0.0, np.cumsum(np.geomspace(narrowest, widest, count + 1)[:-1]))
    tail = ramp if both_ends else ramp[:1]
    gap = length - ramp[-1] - tail[-1]
    middle = np.linspace(ramp[-1], length - tail[-1], int(np.ceil(gap / widest - 1e-9)) + 1)
    mesh = start + np.concatenate([ramp[:-1], middle, length - tail[-2::-1]])
    mesh[-1] = end
    return mesh


def state_error(scaled: Scaled, path: Piecewise, degree: int) -> Array:
    """The highest coefficient of the states on each interval; a stock that no longer matters counts less."""
    share = np.where(scaled.logarithmic, np.exp(np.minimum(path.y[:, 0] + np.abs(path.y[:, 1]), 0.0)), 1.0)
    matters = np.clip(1e4 * np.maximum(share, np.abs(path.costate[:, 0])), 1e-3, 1.0)
    size = np.where(scaled.logarithmic, 1.0, np.maximum(1.0, np.abs(path.y[:, 0])))
    return (np.abs(path.y[:, degree]) * matters / size).max(axis=1)


def pieces_for(excess: Array, order: int, most: int = 4) -> NDArray[np.int_]:
    """Into how many pieces to cut each interval, from its error over the error allowed."""
    wanted = np.ceil((2 * np.nan_to_num(excess, nan=1e9, posinf=1e9)) ** (1 / order))
    return np.where(excess <= 0.5, 1, np.clip(wanted, 1, most)).astype(int)


def divided(mesh: Array, pieces: NDArray[np.int_]) -> Array:
    owner = np.repeat(np.arange(len(pieces)), pieces)
    share = (np.arange(len(owner)) - np.repeat(np.cumsum(pieces) - pieces, pieces)) / pieces[owner]
    return np.append(mesh[owner] + share * np.diff(mesh)[owner], mesh[-1])


def shortest(scaled: Scaled) -> float:
    """The least interval worth giving a singular effort: on a shorter one, rounding error would decide it."""
    return 1e-2 / max(scaled.problem.rate, 1 / scaled.problem.span, 1 / scaled.problem.seasons.shortest)


def spaced(mesh: Array, gap: float) -> Array:
    """The mesh without the inner points that lie within `gap` of the one before, or of the end."""
    kept = [mesh[0]]
    for point in mesh[1:-1].tolist():
        if min(point - kept[-1], mesh[-1] - point) >= gap:
            kept.append(point)
    return np.array([*kept, mesh[-1]])


def with_events(scaled: Scaled, mesh: Array) -> Array:
    return through(mesh, scaled.problem.events.marks_in(mesh[0], mesh[-1]), np.empty(0))


def unmarked(scaled: Scaled, mesh: Array) -> Array:
    """The marks of events that the mesh lacks: corners off its points, and marks that share an interval."""
    events, h = scaled.problem.events, np.diff(mesh)
    marks, corners = events.marks_in(mesh[0], mesh[-1]), events.corners_in(mesh[0], mesh[-1])
    k = np.searchsorted(mesh[1:-1], marks)
    inside = np.minimum(marks - mesh[k], mesh[k + 1] - marks) > 1e-7 * h[k]
    crowded = np.bincount(k[inside], minlength=len(h))[k] > 1
    return marks[inside & (crowded | np.isin(marks, corners))]


def through(mesh: Array, times: Array, fixed: Array) -> Array:
    """The mesh with points at `times`. A point too near one gives way, unless it is among `fixed`."""
    if not len(times):
        return mesh
    h = np.diff(mesh)
    k = np.clip(np.searchsorted(mesh, times) - 1, 0, len(h) - 1)
    share = (times - mesh[k]) / h[k]
    crowded = np.zeros(len(mesh), dtype=bool)
    crowded[k[share < 0.3]] = crowded[k[share > 0.7] + 1] = True
    return np.unique(np.concatenate([mesh[~crowded], times, fixed, mesh[[0, -1]]]))
