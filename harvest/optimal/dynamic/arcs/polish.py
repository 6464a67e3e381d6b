"""From a coarse path to an exact one: solve for the switch times, mend the arcs, refine, and repeat."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from harvest.model.batch import Array
from harvest.optimal.dynamic.arcs.chatter import BY_REFINEMENT, ON_A_CORNER, chatter_of, rests_on_a_corner
from harvest.optimal.dynamic.arcs.fine import ArcProblem, arc_labels
from harvest.optimal.dynamic.arcs.naming import as_steps, name_arcs, smooth_modes, with_room, without_arcs
from harvest.optimal.dynamic.arcs.refine import arc_faults, mesh_errors, refined, switch_times
from harvest.optimal.dynamic.discretise import rounding
from harvest.optimal.dynamic.discretise.mesh import divided, shortest, state_error, through
from harvest.optimal.dynamic.discretise.path import STEP, Piecewise, runs
from harvest.optimal.dynamic.discretise.radau import DEGREE
from harvest.optimal.dynamic.discretise.scaling import Scaled
from harvest.optimal.dynamic.discretise.transcription import Ending
from harvest.optimal.dynamic.nlp.interior import Outcome, solve_fine
from harvest.optimal.dynamic.search import coarse
from harvest.optimal.dynamic.verify import evidence as tolerances
from harvest.optimal.dynamic.verify.evidence import evidence_of

_MARGIN = 0.9  # the share of each tolerance that is aimed for
_ROUGH = 1e-3  # a mesh error at which the solution is only a sketch
_ROUNDS, _REOPENINGS, _STALLS, _ROUGHINGS = 60, 7, 3, 4


@dataclass(frozen=True)
class Polished:
    path: Piecewise  # still in steps, if no solve with named arcs converged
    settled: bool = False  # the solver converged, and nothing was left to mend or refine
    convexified: float = np.inf
    obstacle: str = ""  # why there are no exact arcs, where that is known

    @property
    def converged(self) -> bool:
        """The arcs are named and the NLP is solved, whether or not the tolerances are met."""
        return math.isfinite(self.convexified)


def polish(scaled: Scaled, path: Piecewise, ending: Ending, margin: float = 0.0) -> Polished:
    """The last `margin` of time only shields the rest from the cut-off, and is not held to the tolerances."""
    in_steps = (path.modes == STEP).all()
    if in_steps and (chatter := chatter_of(scaled, path)):
        return Polished(_finer_steps(scaled, path, ending), obstacle=chatter)
    cornered = in_steps and rests_on_a_corner(scaled, path)
    polished = _Polisher(scaled, path, ending, path.t[-1] - margin).run(12 if cornered else _ROUNDS)
    if cornered and not polished.settled:
        return Polished(_finer_steps(scaled, path, ending), obstacle=ON_A_CORNER)
    return polished


def _finer_steps(scaled: Scaled, path: Piecewise, ending: Ending) -> Piecewise:
    """The best policy in steps, on a mesh cut where the efforts jump; `path` itself if that fails."""
    for width in rounding.COARSE / np.array([3, 10, 30]):
        jumps = np.abs(np.diff(path.v[:, 0], axis=0)).max(axis=1) * np.exp(
            -scaled.problem.discount * path.t[1:-1] / 2
        )
        where = np.convolve(jumps > 0.02, np.ones(2)) > 0
        where |= state_error(scaled, path, DEGREE) > 1e-5
        steps = smooth_modes(scaled, as_steps(scaled, path, where, pieces=2))
        outcome = solve_fine(ArcProblem(scaled, steps, ending, "none", width=width), 1e-5, target=1e-11)
        if outcome.status != "converged":
            break
        path = outcome.path
    return path


class _Polisher:
    def __init__(self, scaled: Scaled, path: Piecewise, ending: Ending, until: float) -> None:
        self.scaled, self.ending, self.until = scaled, ending, until
        self.best, self.least = Polished(path), np.inf
        self.path = name_arcs(scaled, path)
        self.room = 300 + 8 * len(path)
        self.counts = [self._arc_count()]  # each time that the arcs are named
        self.terms = DEGREE - 1  # of a singular effort on each interval
        self.doubtful: Array = np.empty(0)  # the switch times that are only roughly known
        self.width = rounding.COARSE  # of corners; it narrows as the mesh closes in on them
        self.refinements = 0  # of the mesh, since the arcs last changed
        self.stalls = self.roughings = 0
        self.cautious = False  # true from the first stall on
        errors = state_error(scaled, self.path, coarse.SCHEME.degree) / (5 * _ROUGH)
        if (path.modes == STEP).all() and errors.max() > 1:
            self._rough_out(self.path, errors)

    def run(self, rounds: int) -> Polished:
        for _ in range(rounds):
            if (
                self.best.settled
                or len(self.path) > self.room
                or self.stalls > _STALLS
                or len(self.counts) > _REOPENINGS
            ):
                break
            outcome = self._solve()
            if outcome.status == "stalled" and not self.cautious and self.scaled.switching.any():
                self.cautious = True
                continue
            errors = state_error(self.scaled, outcome.path, DEGREE) / _ROUGH
            if outcome.status == "vanished":
                self.path = with_room(self.scaled, without_arcs(outcome.path, outcome.vanished))
                self.refinements = 0
            elif outcome.status == "stretched":
                self.path = refined(self.scaled, outcome.path, errors)
            elif outcome.status == "stalled":
                self._recover(outcome.path)
            elif self.roughings < _ROUGHINGS and errors.max() > 1:
                self._rough_out(outcome.path, 30 * errors)
            else:
                self._improve(outcome)
        growing = len(self.counts) > 3 and all(a < b for a, b in itertools.pairwise(self.counts[-4:]))
        return dataclasses.replace(
            self.best, obstacle=BY_REFINEMENT if growing and not self.best.settled else ""
        )

    def _arc_count(self) -> int:
        return len(switch_times(self.scaled, self.path))

    def _solve(self) -> Outcome:
        problem = functools.partial(
            ArcProblem, self.scaled, ending=self.ending, terms=self.terms, width=self.width
        )
        if self.refinements:
            outcome = solve_fine(problem(self.path, moving="ends"), 1e-9, iterations=30)
            whole_arcs = set(outcome.vanished) <= set(runs(arc_labels(self.scaled, self.path)))
            if outcome.status == "converged" or (outcome.status == "vanished" and whole_arcs):
                return outcome
        if not len(self.doubtful):
            return solve_fine(problem(self.path), 1e-6, cautious=self.cautious)
        # A flexible singular effort can bend to meet the bang arc beside it, and then the switch time has no
        # slope to follow. Steps cannot bend, so they find the switch times first.
        near = np.zeros(len(self.path), dtype=bool)
        near[self.path.interval_at(self.doubtful)] = True
        stiff = np.where(np.convolve(near, np.ones(5))[2:-2] > 0, 1, self.terms)
        outcome = solve_fine(problem(self.path, terms=stiff), 1e-7, target=1e-10, cautious=self.cautious)
        if outcome.status != "converged":
            return outcome
        return solve_fine(problem(outcome.path), 1e-8 if self.cautious else 1e-10, cautious=self.cautious)

    def _rough_out(self, path: Piecewise, errors: Array) -> None:
        """On a mesh this coarse the NLP profits from its own errors, and its arcs cannot be judged."""
        self.roughings += 1
        self.path, self.refinements = refined(self.scaled, path, errors), 0
        self.doubtful = switch_times(self.scaled, self.path)

    def _recover(self, reached: Piecewise) -> None:
        """After a stall, blame the switches, then the mesh, and at last all the arcs."""
        self.stalls += 1
        errors = np.nan_to_num(state_error(self.scaled, reached, DEGREE) / 1e-4, nan=np.inf)
        if errors.max() < 1e4:
            self.path = reached
        switches = self.path.interval_at(switch_times(self.scaled, self.path))
        if not self.scaled.switching.any() or (self.stalls == 2 and errors.max() > 1):
            self.path, self.refinements = refined(self.scaled, self.path, errors), 0
        elif self.stalls < _STALLS:
            self._reopen(np.isin(np.arange(len(self.path)), [switches - 1, switches]))
        else:
            self._reopen(np.ones(len(self.path), dtype=bool))

    def _improve(self, outcome: Outcome) -> None:
        self.doubtful = np.empty(0)
        scaled, path, self.width = self.scaled, outcome.path, max(self.width / 4, rounding.FINE)
        self.path, found, trusted = path, evidence_of(scaled, path), path.t[:-1] < self.until
        errors, faults = (
            mesh_errors(scaled, path, found, trusted),
            arc_faults(found, self.refinements) * trusted,
        )
        singular = np.maximum(found.feedback, found.jump) / tolerances.FEEDBACK * trusted
        if (worst := max(errors.max(), faults.max(), singular.max())) < self.least:
            self.best, self.least = Polished(path, bool(worst <= _MARGIN), outcome.convexified), worst
        if worst <= _MARGIN:
            return
        # A fault in the arcs is believed only where it stands out from the error of the mesh, or where the
        # mesh can be made no finer.
        near = np.max([np.roll(errors, shift) for shift in (-1, 0, 1)], axis=0)
        finest = (path.h < 2 * shortest(scaled)) & (singular > _MARGIN) & (self.refinements > 2)
        wrong = ((faults > _MARGIN) & ((faults > 3 * near) | (near <= 1)) | finest) & scaled.switching.any()
        if wrong.any():
            elsewhere = np.where(np.convolve(wrong, np.ones(7))[3:-3] > 0, 0.0, errors)
            if self.refinements or elsewhere.max() <= 30:
                if len(self.counts) > 1 and (found.saturated * trusted).any():
                    self.terms = max(2, self.terms - 1)  # a weak singular arc rings unless it is held stiffer
                self._reopen(wrong)
                return
            self.path, self.refinements = refined(scaled, path, elsewhere), 1
            return
        if not self.refinements:
            # Much of the feedback's residual may still be the pull of distant intervals; see `Moving`.
            found = dataclasses.replace(found, feedback=found.feedback / 30, jump=found.jump / 30)
            errors = mesh_errors(scaled, path, found, trusted)
        self.path = refined(scaled, path, errors)
        self.refinements += 1

    def _reopen(self, faults: NDArray[np.bool_]) -> None:
        """Solve again with steps in place of the arcs around each fault, and name the arcs afresh."""
        where = np.convolve(faults, np.ones(5))[2:-2] > 0
        for first, past in runs(arc_labels(self.scaled, self.path)):
            # The stump of an arc would only pin down the steps beside it.
            if where[first:past].any() and (~where[first:past]).sum() < 3:
                where[first:past] = True
        # Each time that nothing new is found, look more closely.
        fruitless = len(list(itertools.takewhile(self.counts[-1].__eq__, reversed(self.counts)))) - 1
        closely = int(np.clip(400 // faults.sum(), 2, 4 * 3 ** min(fruitless, 3)))
        steps = as_steps(self.scaled, self.path, where, np.where(faults, closely, min(closely, 4)))
        outcome = solve_fine(
            ArcProblem(self.scaled, steps, self.ending, "none", width=self.width),
            1e-4,
            target=1e-11,
            iterations=80,
        )
        named = name_arcs(self.scaled, outcome.path)
        # Back to nearly the mesh as it was: short intervals at the start of a singular arc leave its switch
        # time loose.
        before, now = (switch_times(self.scaled, path) for path in (self.path, named))
        mesh = divided(self.path.t, np.where(faults & (self.path.h > 4 * shortest(self.scaled)), 2, 1))
        mesh = through(np.setdiff1d(mesh, before[1:]), now[1:], np.empty(0))
        self.path, self.refinements = with_room(self.scaled, named.on(mesh)), 0
        self.doubtful = now[(steps.modes[steps.interval_at(now)] == STEP).any(axis=1)]
        self.counts.append(self._arc_count())
