"""Several starts, and the best of what they lead to.

Every start is solved coarsely over the first window. The best is polished, and so is any other optimum that
comes near enough for the coarse mesh not to tell them apart.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from harvest.errors import Failure
from harvest.model.batch import Array
from harvest.optimal.dynamic.discretise.mesh import state_error
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.scaling import Scaled
from harvest.optimal.dynamic.discretise.transcription import Ending
from harvest.optimal.dynamic.horizon.solution import UNBOUNDED, Solution, complete, value_of
from harvest.optimal.dynamic.result import Start
from harvest.optimal.dynamic.search.coarse import SCHEME, NotSolved, solve_coarse
from harvest.optimal.dynamic.search.guesses import (
    approaching,
    feasible_at_rest,
    outgrows_discount,
    pulses,
    recounted,
    simulated,
)
from harvest.optimal.dynamic.search.march import Window, movement, refined, solved, window_mesh
from harvest.optimal.dynamic.search.window import gross_value
from harvest.optimal.pontryagin.steady import Candidate
from harvest.progress import progress

_CLOSE_CALL = 3e-3  # of the gross value: what a coarse mesh may be wrong by
_IN_THE_RACE = 1e-2  # the same, for a mesh refined only once
_UNCONFIRMED = 1e-5  # the same: a gain that casts doubt on the answer, though it could not be confirmed
_UNRESOLVED = 0.3  # a mesh error at which a coarse solution may be no solution at all
_MANY_STOCKS = 10  # with more, pulses cost so much that they are tried only if the path does not settle
_MOST_POLISHED, _MOST_CANDIDATES = 3, 6


@dataclass(eq=False)
class Attempt:
    """One start, as far as it has been taken."""

    name: str
    guess: Piecewise
    ending: Ending
    window: Window | None = None
    estimate: float = -math.inf
    solution: Solution | None = None
    trouble: str = ""

    @property
    def settled(self) -> bool:
        return self.solution is not None and self.solution.polished.settled


@dataclass
class Search:
    """It keeps what it has found, so that a time limit can still be answered."""

    scaled: Scaled
    usual: Array  # the best constant efforts
    candidates: Sequence[Candidate]
    attempts: list[Attempt] = field(default_factory=list)

    def run(self) -> None:
        for name, guess, ending in itertools.chain(self._plain_guesses(), self._cyclic_guesses()):
            progress(f"starting from {name}")
            self.attempts.append(attempt := Attempt(name, guess, ending))
            self.first_window(attempt, rounds=1)
        if not (ranked := self.ranked()):
            raise Failure(explain_failure(self.scaled, self.attempts))
        for attempt in ranked:
            # Only the starts that are still in the race earn a finer mesh.
            if attempt.window and attempt.estimate > ranked[0].estimate - _IN_THE_RACE * self._gross(
                ranked[0]
            ):
                attempt.window = refined(self.scaled, attempt.window, rounds=2)
                attempt.estimate = self._estimate(attempt.window)
        polished: list[Attempt] = []
        for attempt in self._plainest_first():
            settled = [
                other
                for other in polished
                if other.settled or (other.solution and other.solution.polished.obstacle)
            ]
            if settled and (
                self._clearly_lower(attempt, settled[0]) or any(self.same(attempt, a) for a in settled)
            ):
                continue
            if len(polished) < _MOST_POLISHED and sum(self.same(attempt, other) for other in polished) < 2:
                progress(f"finding the arcs of the optimum from {attempt.name}")
                self.finish(attempt)
                polished.append(attempt)
        for more in (True, False):
            self._recount(more)

    def _recount(self, more: bool) -> None:
        """Each number of pulses in a finite horizon has its own optimum; climb while that pays."""
        while (best := self.best()) and best.settled and best.solution and best.window and best.window.last:
            if self.scaled.problem.seasons.period or not (found := recounted(best.solution.path, more)):
                return
            count, guess = found
            if any(attempt.name == f"{count} pulses" for attempt in self.attempts):
                return
            progress(f"trying {count} pulses")
            self.attempts.append(
                attempt := Attempt(f"{count} pulses", guess, Ending(), Window(guess, True, Ending()))
            )
            self.finish(attempt)
            attempt.estimate = attempt.solution.value if attempt.solution else -math.inf
            if self.best() is not attempt:
                return

    def _plainest_first(self) -> list[Attempt]:
        """By value; but of the starts that agree with the best, the one on the coarsest mesh leads."""
        best, *others = ranked = self.ranked()
        floor = best.estimate - 1e-4 * self._gross(best)
        agreeing = [best, *(other for other in others if other.estimate > floor and self.same(other, best))]
        first = min(agreeing, key=lambda attempt: len(attempt.window.path) if attempt.window else 0)
        return [first, *(attempt for attempt in ranked if attempt is not first)]

    def first_window(self, attempt: Attempt, rounds: int = 4) -> None:
        try:
            attempt.window = solved(self.scaled, attempt.guess, attempt.ending, rounds)
            attempt.estimate = self._estimate(attempt.window)
        except NotSolved as stop:
            attempt.trouble = str(stop)

    def _estimate(self, window: Window) -> float:
        """On a mesh far too coarse the NLP can earn from its errors, so a simulation caps its claim."""
        path, scaled = window.kept, self.scaled
        claimed = value_of(scaled, path)
        if state_error(scaled, path, SCHEME.degree).max() < _UNRESOLVED:
            return claimed
        followed = simulated(scaled, scaled.start, path.t, lambda times: scaled.natural(path, times).u)
        earned = value_of(scaled, followed)
        return min(claimed, earned + 0.1 * gross_value(scaled, followed, earned))

    def finish(self, attempt: Attempt) -> None:
        assert attempt.window is not None
        try:
            attempt.solution = complete(self.scaled, attempt.window)
        except NotSolved as stop:
            attempt.trouble = f"{stop} in a later window"

    def ranked(self) -> list[Attempt]:
        found = [attempt for attempt in self.attempts if attempt.window and math.isfinite(attempt.estimate)]
        return sorted(found, key=lambda attempt: -attempt.estimate)

    def best(self) -> Attempt | None:
        """The best polished attempt, a settled one before any that is not."""
        done = [
            (a.settled, a.solution.value, -i)
            for i, a in enumerate(self.attempts)
            if a.solution and math.isfinite(a.solution.value)
        ]
        return self.attempts[-max(done)[2]] if done else None

    def rivals(self, best: Attempt) -> list[Attempt]:
        """The starts that promised more than `best` earns, and could not be confirmed or ruled out."""
        assert best.solution is not None
        margin = _UNCONFIRMED * self._gross(best)

        def promises_more(attempt: Attempt) -> bool:
            if attempt.solution and attempt.solution.polished.converged:
                return attempt.solution.value > value + margin
            return attempt.estimate > max(best.estimate, value) + margin

        value, settled = best.solution.value, [attempt for attempt in self.attempts if attempt.settled]
        unsettled = (attempt for attempt in self.ranked() if not attempt.settled and attempt is not best)
        return [
            a for a in unsettled if promises_more(a) and not any(self.same(a, b) for b in (best, *settled))
        ]

    def starts(self, best: Attempt | None) -> tuple[Start, ...]:
        def outcome(attempt: Attempt) -> str:
            if attempt is best:
                return "best"
            if attempt.trouble or not attempt.window or not best:
                return f"failed ({attempt.trouble.replace('_', ' ').lower() or 'not finished'})"
            if self.same(attempt, best):
                return "same optimum"
            return "not confirmed" if attempt in self.rivals(best) else "lower local optimum"

        return tuple(
            Start(
                a.name,
                a.solution.value if a.solution and a.settled else a.estimate if a.window else None,
                outcome(a),
            )
            for a in self.attempts
        )

    def same(self, one: Attempt, other: Attempt) -> bool:
        if one.window is None or other.window is None:
            return False
        if one.solution and other.solution and one.settled and other.settled:
            return abs(one.solution.value - other.solution.value) <= 1e-7 * self._gross(one)
        # Coarse meshes put the same events at slightly different times, so each point may find its match
        # nearby.
        times = np.linspace(0.0, one.window.cut * (1.0 if one.window.last else 0.7), 60)[:, None]
        nearby = np.minimum(times * np.linspace(0.94, 1.06, 25), other.window.path.t[-1])
        here, there = (
            self.scaled.shape(self.scaled.to_x(path.at(path.y, t)))
            for path, t in ((one.window.path, times), (other.window.path, nearby))
        )
        beyond = np.maximum(here[:, 0] - there.max(axis=1), there.min(axis=1) - here[:, 0])
        # Turns of a cycle drift further apart, and differ most in their sharpest moments.
        cycling = any(attempt.solution and attempt.solution.cycle for attempt in (one, other))
        return bool(np.quantile(beyond.max(axis=1), 0.75 if cycling else 1.0) < 0.1)

    def _gross(self, attempt: Attempt) -> float:
        assert attempt.window is not None
        return gross_value(self.scaled, attempt.window.kept, attempt.estimate)

    def _clearly_lower(self, attempt: Attempt, best: Attempt) -> bool:
        return attempt.estimate < best.estimate - _CLOSE_CALL * self._gross(best)

    def _simulated(self, policy: Callable[[Array], Array], widest: float = np.inf) -> Piecewise:
        return simulated(self.scaled, self.scaled.start, window_mesh(self.scaled, 0.0, widest), policy)

    def _ending(self, candidate: Candidate | None) -> Ending:
        scale = self.scaled.problem.x_scale / self.scaled.worth
        return Ending(0 * scale if candidate is None else candidate.prices * scale)

    def towards(self, candidate: Candidate) -> tuple[str, Piecewise, Ending]:
        place = ", ".join(
            f"{name} = {float(f'{x:.4g}'):,g}"
            for name, x in itertools.islice(candidate.steady.state.items(), 4)
        )
        guess = approaching(
            self.scaled, self.scaled.start, window_mesh(self.scaled, 0.0), candidate.x, candidate.u
        )
        return f"the steady state {place}", guess, self._ending(candidate)

    def _plain_guesses(self) -> Iterator[tuple[str, Piecewise, Ending]]:
        problem = self.scaled.problem
        feasible = [candidate for candidate in self.candidates if candidate.steady.feasible]
        feasible.sort(key=lambda candidate: -candidate.steady.profit)
        ending = self._ending(feasible[0] if len(feasible) == 1 else None)
        yield "the best constant effort", self._simulated(functools.partial(_constant, self.usual)), ending
        yield from map(self.towards, feasible[:_MOST_CANDIDATES])
        # With one long run, reached from two sides, there is no other basin to look in.
        if len(feasible) == 1 and problem.infinite and len(self.ranked()) == 2:
            return
        names = problem.model.equations.efforts
        corners = {"the least effort": np.zeros(len(names)), "the greatest effort": np.ones(len(names))}
        if 1 < len(names) <= _MOST_CANDIDATES:
            corners |= {f"{name} alone": row for name, row in zip(names, np.eye(len(names)), strict=True)}
        for name, corner in corners.items():
            efforts = problem.efforts_at(0.002 + 0.97 * corner)
            if not np.allclose(efforts, self.usual, rtol=0, atol=0.02 * problem.u_scale):
                yield name, self._simulated(functools.partial(_constant, efforts)), ending

    def _cyclic_guesses(self) -> Iterator[tuple[str, Piecewise, Ending]]:
        """One stock in a constant world moves one way only (Hartl 1987), and seasons set their own period."""
        problem, ranked = self.scaled.problem, self.ranked()
        if problem.model.n - self.scaled.absent.sum() < 2 or math.isfinite(problem.seasons.shortest):
            return
        window = ranked[0].window if ranked else None
        calm = window is not None and (window.last or movement(self.scaled, window) < 0.3)
        length = window_mesh(self.scaled, 0.0)[-1]
        periods = [length / 6] if calm else [length / 6, length / 4.5, length / 9]
        if problem.model.n > _MANY_STOCKS:
            periods = [] if calm else periods[:1]
        usual = (
            self.usual
            if window is None
            else self.scaled.to_u(np.average(window.kept.v[:, 0], 0, window.kept.h))
        )
        for period in periods:
            guess = self._simulated(pulses(problem, usual, period), widest=period / (8 if calm else 16))
            yield f"pulses every {period:.4g}", guess, ranked[0].ending if ranked else self._ending(None)


def _constant(efforts: Array, _: Array) -> Array:
    return efforts


def explain_failure(scaled: Scaled, attempts: Sequence[Attempt]) -> str:
    """Why no start was solved. A limit is at fault when the problem can be solved without it."""
    limits, first = [limit for limit in scaled.problem.limits if limit.kind != "slope"], attempts[0]
    if outgrows_discount(scaled.problem, scaled.start):
        return UNBOUNDED
    if any("Diverging" in attempt.trouble for attempt in attempts):
        return (
            "The problem is unbounded: the value can be made as large as one likes. Limit the efforts or "
            "the states."
        )
    if feasible_at_rest(scaled.problem, scaled.start, first.guess.t[-1]):
        limits = []
    at_fault = []
    for i, limit in enumerate(limits):
        ending = Ending() if first.guess.t[-1] == scaled.problem.horizon else first.ending
        try:
            solve_coarse(scaled, first.guess, ending, without=i)
            at_fault.append(limit.name)
        except NotSolved:
            pass
    if limits and (at_fault or any("Infeasible" in attempt.trouble for attempt in attempts)):
        names = " together with ".join(at_fault or [limit.name for limit in limits])
        return (
            f"The problem is infeasible: no policy was found that meets {names}. Relax it, or widen the "
            "efforts' limits."
        )
    return (
        f"No start could be solved (IPOPT: {first.trouble.replace('_', ' ').lower()}). Check that the "
        "rates and the "
        "profit are finite and smooth wherever the stocks and efforts can go."
    )
