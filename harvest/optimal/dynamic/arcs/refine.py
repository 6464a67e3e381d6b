"""Reading the evidence: what a finer mesh would mend, what only other arcs would, and that mesh."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from harvest.model.batch import Array
from harvest.optimal.dynamic.arcs.fine import arc_labels
from harvest.optimal.dynamic.arcs.kinks import kinks_of
from harvest.optimal.dynamic.arcs.naming import smooth_modes
from harvest.optimal.dynamic.discretise.mesh import (
    divided,
    pieces_for,
    shortest,
    state_error,
    through,
    unmarked,
)
from harvest.optimal.dynamic.discretise.path import FREE, Piecewise, runs
from harvest.optimal.dynamic.discretise.radau import DEGREE
from harvest.optimal.dynamic.discretise.scaling import Scaled
from harvest.optimal.dynamic.verify import evidence as tolerances
from harvest.optimal.dynamic.verify.evidence import Evidence

MESH = 2e-6  # the tolerance on the states' highest coefficient; the error itself is of a higher order


def mesh_errors(scaled: Scaled, path: Piecewise, found: Evidence, trusted: NDArray[np.bool_]) -> Array:
    """What a finer mesh would mend, over what is allowed."""
    states = state_error(scaled, path, DEGREE)
    parts = [
        states / MESH,
        found.adjoint / tolerances.ADJOINT,
        found.stationary / tolerances.SWITCHING * (found.saturated == 0),
        found.feasible / tolerances.LIMITS,
    ]
    # A singular effort's own error is mended by cutting its interval, down to a point, and by cutting its
    # neighbours: at the end of the arc, it magnifies theirs.
    own = np.maximum(found.feedback, found.jump) / tolerances.FEEDBACK
    beside = np.maximum(np.append(own[1:], 0.0), np.append(0.0, own[:-1])) * (own == 0)
    parts += [np.where(path.h < 2 * shortest(scaled), np.minimum(own, 0.5), own), beside]
    errors = np.nan_to_num(np.max(parts, axis=0), nan=1e9)
    blind = np.isin(np.arange(len(path)), path.interval_at(unmarked(scaled, path.t)))
    return np.where(trusted, np.maximum(errors, 1.0 * blind), states / 1e-3)


def arc_faults(found: Evidence, refinements: int) -> Array:
    """What only other arcs would mend, over what is allowed."""
    lasting = refinements >= 2  # the mesh has had its chance
    certain = (found.saturated > 0) | (found.feasible >= 1e-2)
    certain |= lasting & ((found.feedback > 0.05) | (found.legendre > 0) | (found.feasible > 1e-4))
    parts = [found.sign / tolerances.SWITCHING, found.multiplier / tolerances.FEEDBACK, 1e12 * certain]
    return np.max(parts, axis=0)


def switch_times(scaled: Scaled, path: Piecewise) -> Array:
    """When each arc begins."""
    return path.t[[first for first, _ in runs(arc_labels(scaled, path))]]


def _aprons(scaled: Scaled, path: Piecewise, mesh: Array) -> Array:
    """Points that keep the interval beside a singular arc about as short as the arc's own; see `Moving`."""
    singular = ((path.modes == FREE) & scaled.switching).any(axis=1)
    k = np.array([first for first, _ in runs(arc_labels(scaled, path))[1:]], dtype=int)
    times = path.t[k[singular[k] | singular[k - 1]]]
    at = np.searchsorted(mesh, times)
    before, after = times - mesh[at - 1], mesh[at + 1] - times
    least = np.maximum(np.minimum(before, after), shortest(scaled))
    return np.append((times - least)[before > 4 * least], (times + least)[after > 4 * least])


def refined(scaled: Scaled, path: Piecewise, errors: Array) -> Piecewise:
    problem = scaled.problem
    widest = min(1.2 * problem.span, problem.seasons.shortest / 3)
    pieces = np.maximum(pieces_for(errors, order=4), np.ceil(path.h / widest).astype(int))
    mesh = divided(path.t, pieces)
    switches = switch_times(scaled, path)
    mesh = np.union1d(mesh, _aprons(scaled, path, mesh))
    kinks = np.union1d(kinks_of(scaled, path), problem.events.corners_in(path.t[0], path.t[-1]))
    apart = (
        np.abs(kinks[:, None] - np.append(switches, path.t[-1])).min(axis=1)
        > 1e-3 * path.h[path.interval_at(kinks)]
    )
    kinks = kinks[apart & (np.diff(kinks, prepend=-np.inf) > 1e-3 * path.h[path.interval_at(kinks)])]
    mesh = through(mesh, kinks, switches)
    return smooth_modes(scaled, path.on(np.union1d(mesh, unmarked(scaled, mesh))))
