"""From the outcome of one solve to one named action.

A residual is put down to the mesh where a finer one would mend it, and to the arcs where only other arcs
would. Both are measured over their tolerances, with the shape (N,), so that one is the most allowed.
"""

from __future__ import annotations

import enum
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from harvest.model.batch import Array, Mask
from harvest.optimal.dynamic.arcs.contacts import touching
from harvest.optimal.dynamic.arcs.residuals import Residuals, residuals_of
from harvest.optimal.dynamic.arcs.settings import POLISH, TOLERANCE
from harvest.optimal.dynamic.discretise.mesh import missing_events, shortest, state_error
from harvest.optimal.dynamic.discretise.path import Piecewise, widened
from harvest.optimal.dynamic.discretise.settings import MESH
from harvest.optimal.dynamic.nlp.interior import Outcome


class Action(enum.Enum):
    """Each value is the finding that calls for the action."""

    ACCEPT = "every tolerance is met"
    REFINE = "the arcs hold, but the mesh is too coarse"
    REOPEN = "some arcs are wrong, so they are solved for again in steps"
    USE_FEEDBACK = "a singular effort imitates the bang arc beside it, so it is held to its feedback there"
    LOWER_DEGREE = "a singular effort rings against its bound, even after a reopening"
    DROP_ARCS = "some arcs shrink to nothing"
    RAISE_BARRIER = "the solver stalled, perhaps with a singular effort jammed on its bound"
    REOPEN_SWITCHES = "the solver stalled, perhaps at a wrong switch"
    REFINE_STALLED = "the solver stalled, and there are no switches to blame"


@dataclass(frozen=True)
class Diagnosis:
    """One round of the polisher, and a line of its trace."""

    action: Action
    excess: Array  # where to act: the mesh's error, or one at each fault in the arcs
    arcs: int
    worst: float = np.inf  # the largest residual of a converged solve

    def __str__(self) -> str:
        size = f"{self.arcs:3} arcs, {len(self.excess):4} intervals, worst {self.worst:7.2g}"
        return f"{size}: {self.action.name} ({self.action.value})"


def diagnose(outcome: Outcome, until: float, trace: Sequence[Diagnosis], known: bool = False) -> Diagnosis:
    """Intervals after `until` are not held to the tolerances. `trace` has the earlier rounds.

    The arcs are `known` if they come from a path that was polished before.
    """
    path, taken, arcs = outcome.path, {entry.action for entry in trace}, len(outcome.path.arc_starts)
    if outcome.status == "vanished":
        return Diagnosis(Action.DROP_ARCS, np.zeros(len(path)), arcs)
    if outcome.status == "stalled":
        if not path.scaled.bang_bang.any():
            return Diagnosis(Action.REFINE_STALLED, state_error(path) / POLISH.stalled_error, arcs)
        action = Action.REOPEN_SWITCHES if Action.RAISE_BARRIER in taken else Action.RAISE_BARRIER
        return Diagnosis(action, 1.0 * np.pad(path.switches, (1, 0)) + np.pad(path.switches, (0, 1)), arcs)

    found, trusted = residuals_of(path), path.t[:-1] < until
    errors, faults = _mesh_errors(path, found, trusted), _arc_faults(found) * trusted
    singular = found.singular / TOLERANCE.feedback * trusted
    worst = float(max(errors.max(), faults.max(), singular.max()))
    if worst <= POLISH.aim:
        return Diagnosis(Action.ACCEPT, errors, arcs, worst)
    # A fault in the arcs is believed only where it stands out from the error of the mesh.
    near = np.max([np.roll(errors, shift) for shift in (-1, 0, 1)], axis=0)
    wrong = (faults > POLISH.aim) & ((faults > POLISH.stands_out * near) | (near <= 1))
    # So is a singular effort's error, once the mesh has had its chance and can be made no finer.
    if refinements(trace) > POLISH.patience:
        wrong |= (path.h < 2 * shortest(path.problem)) & (singular > POLISH.aim)
    # If a reopening has just found the same arcs again, the mesh is at fault after all, somewhere.
    confirmed = trace and trace[-1].action is Action.REOPEN and trace[-1].arcs == arcs and errors.max() > 1
    # A touch between mesh points puts the costates' jump in the wrong place, which shows in σ far from it.
    touches = widened(np.asarray(touching(path).any(axis=1)), 1)
    misplaced = (errors[touches] > POLISH.aim).any() or (touches.any() and not refinements(trace))
    reopened = known or bool(taken & set(REOPENINGS))
    pressing = reopened and (found.saturated * trusted).any()
    loose = pressing or (reopened and wrong.any() and not confirmed and singular.max() > 1)
    if loose and Action.USE_FEEDBACK not in taken and not path.scaled.steering.any():
        return Diagnosis(Action.USE_FEEDBACK, errors, arcs, worst)
    if wrong.any() and path.scaled.bang_bang.any() and not (confirmed or misplaced):
        return Diagnosis(Action.LOWER_DEGREE if pressing else Action.REOPEN, 1.0 * wrong, arcs, worst)
    if not refinements(trace):
        errors = _mesh_errors(path, found, trusted, POLISH.first_leniency)
    return Diagnosis(Action.REFINE, errors, arcs, worst)


REOPENINGS = (Action.REOPEN, Action.LOWER_DEGREE, Action.REOPEN_SWITCHES)
STALLS = (Action.REOPEN_SWITCHES, Action.REFINE_STALLED)


def refinements(trace: Sequence[Diagnosis]) -> int:
    """How often the mesh has been refined since the arcs last changed."""
    actions = (entry.action for entry in reversed(trace) if entry.action is not Action.RAISE_BARRIER)
    return len(list(itertools.takewhile(lambda action: action is Action.REFINE, actions)))


def _mesh_errors(path: Piecewise, found: Residuals, trusted: Mask, leniency: float = 1.0) -> Array:
    """`leniency` divides the singular efforts' errors."""
    states, singular = state_error(path), found.singular / TOLERANCE.feedback / leniency
    lost = found.forgone * trusted
    parts = [
        states / TOLERANCE.mesh,
        found.adjoint / TOLERANCE.adjoint,
        found.stationary / TOLERANCE.switching * (found.saturated == 0),
        found.feasible / TOLERANCE.limits,
        found.clipped / TOLERANCE.clipped,
        path.holding(missing_events(path.problem, path.t)),
        # The whole of what is forgone counts where most of it is, and less in proportion elsewhere.
        lost / (lost.max() or 1.0) * lost.sum() / TOLERANCE.forgone,
        # A singular effort's own error is mended by cutting its interval, down to a point, and by cutting
        # the interval beyond the arc's end, whose error it magnifies.
        np.where(path.h < 2 * shortest(path.problem), np.minimum(singular, MESH.aim), singular),
        np.maximum(np.append(singular[1:], 0.0), np.append(0.0, singular[:-1])) * (singular == 0),
    ]
    return np.where(trusted, np.nan_to_num(np.max(parts, axis=0), nan=np.inf), states / POLISH.margin_error)


def _arc_faults(found: Residuals) -> Array:
    certain = (found.saturated > 0) | (found.feasible >= POLISH.infeasible)
    signs = np.maximum(found.sign / TOLERANCE.switching, found.multiplier / TOLERANCE.multiplier)
    return np.maximum(signs, POLISH.certain * certain)
