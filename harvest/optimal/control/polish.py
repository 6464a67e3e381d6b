"""From a coarse path to an exact one: solve for the switch times, mend the arcs, refine, and repeat."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from harvest.model.batch import Array
from harvest.optimal.control import evidence as tolerances
from harvest.optimal.control.arcs import as_steps, name_arcs, smooth_modes, without_arcs
from harvest.optimal.control.evidence import Evidence, evidence_of
from harvest.optimal.control.fine import ArcProblem, arc_labels
from harvest.optimal.control.interior import Outcome, solve_fine
from harvest.optimal.control.kinks import kinks_of
from harvest.optimal.control.mesh import divided, pieces_for, state_error, through
from harvest.optimal.control.path import Path, runs
from harvest.optimal.control.radau import DEGREE
from harvest.optimal.control.scaled import Scaled
from harvest.optimal.control.transcription import Ending

MESH = 2e-6  # the tolerance on the states' highest coefficient; the error itself is of a higher order
_ROUNDS, _REOPENINGS, _MOST_INTERVALS = 60, 7, 6000


@dataclass(frozen=True)
class Polished:
    path: Path
    settled: bool  # the solver converged, and nothing was left to mend or refine
    convexified: float
    arc_counts: tuple[int, ...] = ()  # each time that the arcs were named


def polish(scaled: Scaled, path: Path, ending: Ending, margin: float = 0.0) -> Polished:
    """The last `margin` of time only shields the rest from the cut-off, and is not held to the tolerances."""
    until = path.t[-1] - margin
    path, barrier, stalls = name_arcs(scaled, path), 1e-6, 0
    counts, best, least = [len(runs(arc_labels(scaled, path)))], Polished(path, False, np.inf), np.inf
    refinements = 0
    for _ in range(_ROUNDS):
        outcome = solve_fine(ArcProblem(scaled, path, ending, "ends" if refinements else "arcs"), barrier)
        if refinements and outcome.status != "converged":
            outcome = solve_fine(ArcProblem(scaled, path, ending), 1e-6)
        if outcome.status == "vanished":
            path = without_arcs(outcome.path, outcome.vanished)
            continue
        if outcome.status == "stretched":
            path = _refined(scaled, outcome.path, state_error(scaled, outcome.path, DEGREE) / 1e-3)
            continue
        trusted = outcome.path.t[:-1] < until
        if outcome.status == "stalled":
            stalls += 1
            errors, faults = _after_stall(scaled, outcome, stalls)
            path = outcome.path if np.isfinite(errors).all() and errors.max() < 1e4 else path
        else:
            path, found = outcome.path, evidence_of(scaled, outcome.path)
            errors, faults = _errors(scaled, path, found, trusted), _faults(found, refinements) * trusted
            if (worst := max(errors.max(), faults.max())) < least:
                best, least = Polished(path, bool(worst <= 1), outcome.convexified), worst
            if worst <= 1:
                break
            # A fault in the arcs is believed only where it stands out from the error of the mesh.
            near = np.max([np.roll(errors, shift) for shift in (-1, 0, 1)], axis=0)
            faults = np.where((faults > 3 * near) | (near <= 1), faults, 0.0)
        if len(path) > _MOST_INTERVALS or stalls > 4:
            break
        if (faults > 1).any():
            if len(counts) > _REOPENINGS:
                break
            path, barrier, refinements = _reopened(scaled, path, ending, faults > 1, errors), 1e-6, 0
            counts.append(len(runs(arc_labels(scaled, path))))
        else:
            if not refinements and outcome.status == "converged":
                # What is left of the feedback's residual may be the pull of distant intervals; see `Moving`.
                errors = _errors(
                    scaled,
                    path,
                    dataclasses.replace(found, feedback=found.feedback / 30, jump=found.jump / 30),
                    trusted,
                )
            path, refinements = _refined(scaled, path, errors), refinements + 1
            barrier = 1e-6 if outcome.status == "stalled" else 1e-9
    return Polished(best.path, best.settled, best.convexified, tuple(counts))


def _after_stall(scaled: Scaled, outcome: Outcome, stalls: int) -> tuple[Array, Array]:
    """First blame the mesh, and then all the arcs."""
    errors = state_error(scaled, outcome.path, DEGREE) / 1e-4
    blame_arcs = scaled.switching.any() and (stalls % 2 == 0 or not errors.max() > 1)
    return errors, np.full(len(errors), np.inf if blame_arcs else 0.0)


def _errors(scaled: Scaled, path: Path, found: Evidence, trusted: NDArray[np.bool_]) -> Array:
    """What a finer mesh would mend, over what is allowed."""
    states = state_error(scaled, path, DEGREE)
    parts = [
        states / MESH,
        2 * found.adjoint / tolerances.ADJOINT,
        2 * found.stationary / tolerances.SWITCHING * (found.saturated == 0),
        3 * found.feedback / tolerances.FEEDBACK,
        found.jump / tolerances.FEEDBACK,
        2 * found.feasible / tolerances.LIMITS * (found.feasible < 1e-2),
    ]
    errors = np.nan_to_num(np.max(parts, axis=0), nan=1e9)
    return np.where(trusted, errors, states / 1e-3)


def _faults(found: Evidence, refinements: int) -> Array:
    """What only other arcs would mend, over what is allowed."""
    lasting = refinements >= 2  # the mesh has had its chance
    certain = (found.saturated > 0) | (found.feasible >= 1e-2)
    certain |= lasting & ((found.feedback > 0.05) | (found.legendre > 0) | (found.feasible > 1e-4))
    parts = [2 * found.sign / tolerances.SWITCHING, found.multiplier / tolerances.FEEDBACK, 1e12 * certain]
    return np.max(parts, axis=0)


def _refined(scaled: Scaled, path: Path, errors: Array) -> Path:
    problem = scaled.problem
    widest = min(1.2 * problem.span, problem.seasons.shortest / 3)
    pieces = np.maximum(pieces_for(errors, order=4), np.ceil(path.h / widest).astype(int))
    mesh = divided(path.t, pieces)
    switches = path.t[[first for first, _ in runs(arc_labels(scaled, path))]]
    kinks = kinks_of(scaled, path)
    apart = (
        np.abs(kinks[:, None] - np.append(switches, path.t[-1])).min(axis=1)
        > 1e-3 * path.h[path.interval_at(kinks)]
    )
    kinks = kinks[apart & (np.diff(kinks, prepend=-np.inf) > 1e-3 * path.h[path.interval_at(kinks)])]
    return smooth_modes(scaled, path.on(through(mesh, kinks, switches)))


def _reopened(scaled: Scaled, path: Path, ending: Ending, faults: NDArray[np.bool_], errors: Array) -> Path:
    """Solve again with steps in place of the arcs around each fault, and name the arcs afresh."""
    where = np.convolve(faults, np.ones(5))[2:-2] > 0
    for first, past in runs(arc_labels(scaled, path)):
        # The stump of an arc would only pin down the steps beside it.
        if where[first:past].any() and (~where[first:past]).sum() < 3:
            where[first:past] = True
    steps = as_steps(scaled, path, where, pieces=2 if where.sum() > 100 else 4)
    outcome = solve_fine(ArcProblem(scaled, steps, ending, "none"), 1e-4, target=1e-11, iterations=120)
    return name_arcs(scaled, outcome.path)
