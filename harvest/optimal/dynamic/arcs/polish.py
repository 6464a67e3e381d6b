"""From a coarse path to an exact one: solve for the switch times, diagnose, act, and repeat.

The arcs are read from the steps and then corrected by the switching function, as in the structure detection
of Schlegel and Marquardt (Journal of Process Control 16, 2006). `diagnosis.Action` lists all that can be
done, and `Polished.trace` what was.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from harvest.model.batch import Array, Mask
from harvest.optimal.dynamic.arcs.chatter import BY_REFINEMENT, ON_A_CORNER, chatter_of, rests_on_a_corner
from harvest.optimal.dynamic.arcs.contacts import junction_times, touching
from harvest.optimal.dynamic.arcs.diagnosis import (
    REOPENINGS,
    STALLS,
    Action,
    Diagnosis,
    diagnose,
    refinements,
)
from harvest.optimal.dynamic.arcs.exhaustion import exhaustions, running_out, with_exhaustions
from harvest.optimal.dynamic.arcs.feedback import on_feedback
from harvest.optimal.dynamic.arcs.fuller import (
    guarded,
    loosened,
    ringing,
    tightened,
    with_more_switches,
)
from harvest.optimal.dynamic.arcs.impulses import extrapolated, instants, raised, with_stand_ins
from harvest.optimal.dynamic.arcs.naming import as_steps, continuous_modes, name_arcs, with_room, without_arcs
from harvest.optimal.dynamic.arcs.settings import CHATTER, CONTACT, FULLER, IMPULSE, POLISH
from harvest.optimal.dynamic.discretise.mesh import (
    divided,
    fastest,
    missing_events,
    pieces_for,
    shortest,
    state_error,
    through,
)
from harvest.optimal.dynamic.discretise.path import STEP, Piecewise, runs, widened
from harvest.optimal.dynamic.discretise.radau import COARSE, DEGREE
from harvest.optimal.dynamic.discretise.settings import CORNER
from harvest.optimal.dynamic.nlp.fine import ArcNLP
from harvest.optimal.dynamic.nlp.interior import Outcome, solve_fine
from harvest.optimal.dynamic.nlp.interval import TerminalValue


@dataclass(frozen=True)
class Polished:
    path: Piecewise  # still in steps, if no solve with named arcs converged
    settled: bool = False  # the solver converged, and nothing was left to mend or refine
    convexified: float = np.inf
    obstacle: str = ""  # why there are no exact arcs, where that is known
    trace: tuple[str, ...] = ()  # a line for each round
    guards: tuple[float, ...] = ()  # the reaches with which its second-order junctions are guarded

    @property
    def converged(self) -> bool:
        """The arcs are named and the NLP is solved, whether or not the tolerances are met."""
        return math.isfinite(self.convexified)


def polish(path: Piecewise, terminal: TerminalValue, margin: float = 0.0) -> Polished:
    """The last `margin` of time only shields the rest from the cut-off, and is not held to the tolerances."""
    if instants(path).any():
        path = with_stand_ins(path, path.problem.stand_ins)
    in_steps = (path.modes == STEP).all()
    until = path.t[-1] - margin if margin else math.inf
    if in_steps and (chatter := chatter_of(path)):
        return Polished(_finer_steps(path, terminal), obstacle=chatter)
    polished = _Polisher(path, terminal).run(until)
    if in_steps and not polished.settled and rests_on_a_corner(path):
        return Polished(_finer_steps(path, terminal), obstacle=ON_A_CORNER, trace=polished.trace)
    if polished.settled and (polished.path.singular & path.scaled.steering).any():
        polished = _with_few_switches(polished, path.t, terminal, until)
    return (
        _with_impulses(polished, terminal) if polished.settled and instants(polished.path).any() else polished
    )


def polish_at_last(path: Piecewise, terminal: TerminalValue, margin: float = 0.0) -> Polished:
    """If the arcs cannot be solved for exactly, in steps that forgo next to nothing; see `fuller`."""
    polished, scaled = polish(path, terminal, margin), path.scaled
    if (
        polished.settled
        or polished.obstacle not in ("", BY_REFINEMENT)
        or (scaled.steering == scaled.bang_bang).all()
    ):
        return polished
    steps = polish(path.replace(scaled=scaled.relaxed()), terminal, margin)
    return dataclasses.replace(steps, trace=polished.trace + steps.trace) if steps.settled else polished


def _with_impulses(polished: Polished, terminal: TerminalValue) -> Polished:
    """With arcs so short that they are as good as instants; see `impulses`."""
    # The stand-in needs a moment's rest beside some impulses, which a true one does not.
    path, beside = polished.path, widened(brief := instants(polished.path), 1)
    moments = [run for run in runs(path.labels) if (beside & ~brief)[slice(*run)].any()]
    longest = max(path.h[first:past].sum() for first, past in runs(brief) if brief[first])
    moment = IMPULSE.moment * max(longest, IMPULSE.usual_arc / path.problem.rate)
    moments = [run for run in moments if path.h[slice(*run)].sum() < moment]
    # A slight impulse may lead on to that rest, and goes with it.
    leading = (run for run in runs(brief) if brief[run[0]] and run[0] and run[1] in dict(moments))
    slight = [run for run in leading if path.h[slice(*run)].sum() < IMPULSE.slight * longest]
    path = without_arcs(path, (*moments, *slight))
    path, held = guarded(path, polished.guards) if polished.guards else (path, None)
    solved = []
    for start in (path, with_stand_ins(path, raised(path, 2.0))):
        outcome = solve_fine(
            ArcNLP(start, terminal, "ends" if held is None else "arcs", held=held), POLISH.refined_barrier
        )
        if outcome.status != "converged":
            return polished
        solved.append(outcome.path)
    return dataclasses.replace(polished, path=extrapolated(*solved))


def _with_few_switches(steps: Polished, mesh: Array, terminal: TerminalValue, until: float) -> Polished:
    """In place of the steps of a steering effort, if the tolerances can be met so; see `fuller`."""
    best, least = steps, math.inf
    counts = FULLER.more_switches if steps.path.scaled.chattering.any() else (0,)
    for count, reaches in itertools.product(counts, FULLER.fitted):
        path = name_arcs(tightened(steps.path))
        for _ in range(count):
            path = with_more_switches(path)
        points = through(np.append(mesh[mesh < path.t[-2]], path.t[-1]), path.arc_starts[1:])
        smooth = _landed(with_room(guarded(path, reaches)[0].on(points)), reaches, terminal, until)
        if smooth and (rings := ringing(smooth.path, until)) < least:
            best, least = dataclasses.replace(smooth, trace=steps.trace + smooth.trace), rings
        if least < FULLER.smooth:
            break
    return best


def _landed(
    path: Piecewise, reaches: tuple[float, ...], terminal: TerminalValue, until: float
) -> Polished | None:
    """Solved and refined with its junctions guarded; None if its arcs will not do."""
    trace = list[Diagnosis]()
    for _ in range(FULLER.rounds):
        path, held = guarded(path, reaches)
        nlp = ArcNLP(path, terminal, held=held)
        outcome = solve_fine(nlp, POLISH.refined_barrier, iterations=POLISH.refined_iterations)
        trace.append(diagnose(outcome, until, trace))
        if trace[-1].action is Action.REOPEN:  # the last arcs are so slight that the mesh is blamed first
            trace.append(diagnose(outcome, until, trace))
        if trace[-1].action is Action.ACCEPT:
            return Polished(
                outcome.path, True, outcome.convexified, trace=tuple(map(str, trace)), guards=reaches
            )
        if trace[-1].action is not Action.REFINE:
            break
        path = _refined(outcome.path, trace[-1].excess)
    return None


def _finer_steps(path: Piecewise, terminal: TerminalValue) -> Piecewise:
    """The best policy in steps, on a mesh cut where the efforts jump; `path` itself if that fails."""
    for width in CHATTER.widths:
        jumps = np.abs(np.diff(path.v[:, 0], axis=0)).max(axis=1) * np.exp(
            -path.problem.discount * path.t[1:-1] / 2
        )
        where = (np.convolve(jumps > CHATTER.jump, np.ones(2)) > 0) | (state_error(path) > CHATTER.error)
        steps = continuous_modes(as_steps(path, where, pieces=2))
        outcome = solve_fine(ArcNLP(steps, terminal, "none", width=width), *CHATTER.barriers)
        if outcome.status != "converged":
            break
        path = outcome.path
    return path


def _refined(path: Piecewise, errors: Array) -> Piecewise:
    """On a mesh cut where the errors are, with a point at each junction and at each corner in t."""
    problem = path.problem
    widest = min(POLISH.widest_spans * problem.span, problem.seasons.shortest / POLISH.season_intervals)
    mesh = divided(path.t, np.maximum(pieces_for(errors, POLISH.order), np.ceil(path.h / widest).astype(int)))
    kinks = np.union1d(junction_times(path), problem.events.corners_in(path.t[0], path.t[-1]))
    room = np.abs(kinks[:, None] - np.append(path.arc_starts, path.t[-1])).min(axis=1)
    room = np.minimum(room, np.diff(kinks, prepend=-np.inf))
    mesh = np.union1d(
        through(mesh, kinks[room > CONTACT.apart * path.h[path.interval_at(kinks)]]), path.arc_starts
    )
    path = with_exhaustions(path.on(mesh), exhaustions(path))
    return continuous_modes(path.on(np.union1d(path.t, missing_events(problem, path.t))))


class _Polisher:
    def __init__(self, path: Piecewise, terminal: TerminalValue) -> None:
        self.terminal, self.first, self.path, self.trace = (
            terminal,
            path,
            loosened(name_arcs(path)),
            list[Diagnosis](),
        )
        if path.in_steps.any():
            self.path = with_exhaustions(self.path, exhaustions(path))
        self.known = not path.in_steps.any()
        self.counts = [len(self.path.arc_starts)]  # each time that the arcs are named
        self.terms = DEGREE - 1  # of a singular effort on each interval
        self.width = CORNER.coarse  # it narrows as the mesh closes in on the corners
        self.doubtful: Array = np.empty(0)  # the switch times that are only roughly known
        # On a mesh this coarse the NLP would profit from its own errors, and its arcs could not be judged.
        errors = state_error(self.path, COARSE) / POLISH.rough_error
        if (path.modes == STEP).all() and errors.max() > 1:
            self.path = _refined(self.path, errors)
            self.doubtful = self.path.arc_starts

    def run(self, until: float) -> Polished:
        best, least = Polished(self.first), np.inf
        while not (best.settled or self._hopeless()):
            diagnosis = diagnose(outcome := self._solve(), until, self.trace, self.known)
            if diagnosis.worst < least:
                settled = diagnosis.action is Action.ACCEPT
                best, least = Polished(outcome.path, settled, outcome.convexified), diagnosis.worst
            self._act(diagnosis, outcome)
            self.trace.append(diagnosis)
        recent = self.counts[-CHATTER.growing :]
        growing = len(recent) == CHATTER.growing and all(a < b for a, b in itertools.pairwise(recent))
        obstacle = BY_REFINEMENT if growing and not best.settled else ""
        return dataclasses.replace(best, obstacle=obstacle, trace=tuple(map(str, self.trace)))

    def _times(self, *actions: Action) -> int:
        return sum(entry.action in actions for entry in self.trace)

    def _hopeless(self) -> bool:
        crowded = len(self.path) > POLISH.room[0] + POLISH.room[1] * len(self.first)
        repeating = self._times(*STALLS) > POLISH.stalls or self._times(*REOPENINGS) >= POLISH.reopenings
        return crowded or repeating or len(self.trace) >= POLISH.rounds

    def _solve(self) -> Outcome:
        nlp = functools.partial(ArcNLP, terminal=self.terminal, terms=self.terms, width=self.width)
        solve = functools.partial(solve_fine, cautious=bool(self._times(Action.RAISE_BARRIER)))
        if (self.path.singular & self.path.scaled.steering).any():
            # Steps move far with each new mesh, so they need room. Until they have found their places, the
            # barrier on them would crowd an impulse out.
            path, barrier = self.path, POLISH.reopened_barriers[0]
            if not (self.trace or self.known) and instants(path).any():
                path = solve(nlp(path, moving="none"), barrier).path
            return solve(nlp(path), barrier)
        located = (self.trace or self.known) and not len(self.doubtful)
        nlp = functools.partial(nlp, touching=touching(self.path) if located else running_out(self.path))
        if self._times(Action.USE_FEEDBACK) and not len(self.doubtful):
            return self._on_feedback(nlp)
        if refinements(self.trace):
            outcome = solve_fine(
                nlp(self.path, moving="ends"),
                POLISH.refined_barrier,
                iterations=POLISH.refined_iterations,
                widest=POLISH.named_barrier,
            )
            whole_arcs = set(outcome.vanished) <= set(runs(self.path.labels))
            if outcome.status == "converged" or (outcome.status == "vanished" and whole_arcs):
                return outcome
        if not len(self.doubtful):
            return solve(nlp(self.path), POLISH.named_barrier)
        # A flexible singular effort can bend to meet the bang arc beside it, and then the switch time has no
        # slope to follow. Steps cannot bend, so they find the switch times first.
        terms = np.where(widened(self.path.holding(self.doubtful), POLISH.reach), 1, self.terms)
        if (outcome := solve(nlp(self.path, terms=terms), *POLISH.stiff_barriers)).status != "converged":
            return outcome
        return solve(
            nlp(outcome.path),
            POLISH.cautious_barrier if solve.keywords["cautious"] else POLISH.stiff_barriers[1],
        )

    def _on_feedback(self, nlp: Callable[..., ArcNLP]) -> Outcome:
        """Solved in turns with the feedback, which the path determines."""
        path, outcome = self.path, None
        for turn in range(POLISH.feedback_turns):
            path, held = on_feedback(path)
            trial = solve_fine(nlp(path, held=held), POLISH.cautious_barrier)
            if trial.status != "converged":
                return outcome or trial
            moved = np.abs(trial.path.t - path.t).max() * fastest(path.problem)
            outcome, path = trial, trial.path
            if turn and moved < POLISH.feedback_rest:
                break
        assert outcome
        return outcome

    def _act(self, diagnosis: Diagnosis, outcome: Outcome) -> None:
        """RAISE_BARRIER needs only its place in the trace."""
        action = diagnosis.action
        if outcome.status == "converged":
            self.path, self.doubtful = outcome.path, np.empty(0)
            self.width = max(self.width / POLISH.narrowing, CORNER.fine)
        elif action in STALLS and state_error(outcome.path).max() < 1:
            self.path = outcome.path  # it got somewhere, though not all the way
        if action is Action.LOWER_DEGREE:
            self.terms = max(2, self.terms - 1)
        if action is Action.DROP_ARCS:
            self.path = with_room(without_arcs(outcome.path, self._needless(outcome)))
        elif action in (Action.REFINE, Action.REFINE_STALLED):
            self.path = _refined(self.path, diagnosis.excess)
        elif action in REOPENINGS:
            self._reopen(diagnosis.excess > 0)

    def _needless(self, outcome: Outcome) -> tuple[tuple[int, int], ...]:
        """A solve stops at the first arc to vanish. If they keep doing so, as in each turn of a cycle, all
        those of the same kind that are on their way go together."""
        recent, labels = self.trace[-POLISH.patience :], outcome.path.labels[:, :-1]
        if [entry.action for entry in recent] != [Action.DROP_ARCS] * POLISH.patience:
            return outcome.vanished
        kinds = {labels[first].tobytes() for first, _ in outcome.vanished}
        alike = (run for run in outcome.fading if labels[run[0]].tobytes() in kinds)
        return (*outcome.vanished, *set(alike) & set(runs(outcome.path.labels)))

    def _reopen(self, faults: Mask) -> None:
        """Solve again with steps in place of the arcs around each fault, and name the arcs afresh."""
        # Each time that no new arc is found, look more closely.
        fruitless = len(list(itertools.takewhile(self.counts[-1].__eq__, reversed(self.counts)))) - 1
        wanted = POLISH.steps[min(fruitless, len(POLISH.steps) - 1)]
        pieces = int(np.clip(POLISH.most_steps // max(1, faults.sum()), 2, wanted))
        steps = as_steps(
            self.path, widened(faults, POLISH.reach), np.where(faults, pieces, min(pieces, POLISH.steps[0]))
        )
        # With the other switches held still, a missing arc may have too little room to show.
        nlp = functools.partial(ArcNLP, steps, self.terminal, width=self.width)
        outcome = solve_fine(
            nlp("arcs", touching=touching(steps)) if fruitless else nlp("none"), *POLISH.reopened_barriers
        )
        starts = (named := loosened(name_arcs(outcome.path))).arc_starts
        # Back to nearly the mesh as it was: short intervals at the start of a singular arc leave its switch
        # time loose.
        mesh = divided(self.path.t, np.where(faults & (self.path.h / 2 > 2 * shortest(steps.problem)), 2, 1))
        self.path = with_room(named.on(through(np.setdiff1d(mesh, self.path.arc_starts[1:]), starts[1:])))
        self.doubtful = starts[steps.in_steps[steps.interval_at(starts)]]
        self.counts.append(len(self.path.arc_starts))
