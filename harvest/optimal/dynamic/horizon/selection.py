"""The best of the starts.

The leader of the search is polished, and so is any other optimum that comes near enough for a coarse mesh not
to tell them apart. A start that promised more, and could be neither confirmed nor ruled out, is a rival.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from harvest.optimal.dynamic.horizon.settings import SELECTION
from harvest.optimal.dynamic.horizon.solution import Solution, complete
from harvest.optimal.dynamic.horizon.variants import looped, recounted
from harvest.optimal.dynamic.nlp.coarse import NotSolved
from harvest.optimal.dynamic.nlp.interval import SALVAGE, prices_at
from harvest.optimal.dynamic.result import Start
from harvest.optimal.dynamic.search.starts import Attempt, Search
from harvest.optimal.dynamic.search.windows import Window
from harvest.progress import progress


def finished(attempt: Attempt) -> Solution | None:
    try:
        return complete(attempt.window) if attempt.window else None
    except NotSolved as stop:
        attempt.trouble = f"{stop} in a later window"
        return None


class Selection:
    """It keeps what it has found, so that a time limit can still be answered."""

    def __init__(self, search: Search) -> None:
        self.search, self.solutions = search, dict[Attempt, Solution]()

    def run(self) -> None:
        tried: list[Attempt] = []
        for attempt in self._plainest_first():
            done = [a for a, s in self.solutions.items() if s.polished.settled or s.polished.obstacle]
            if (done and self._clearly_lower(attempt, done[0])) or any(
                self._same(attempt, other) for other in done
            ):
                continue
            if (
                len(tried) < SELECTION.most_polished
                and sum(self._same(attempt, other) for other in tried) < 2
            ):
                progress(f"finding the arcs of the optimum from {attempt.name}")
                self._finish(attempt)
                tried.append(attempt)
        for more in (True, False):
            self._recount(more)
        self._loop()

    def _finish(self, attempt: Attempt) -> None:
        if (solution := finished(attempt)) and math.isfinite(solution.value):
            self.solutions[attempt] = solution

    def _settled(self, attempt: Attempt) -> bool:
        return attempt in self.solutions and self.solutions[attempt].polished.settled

    def _plainest_first(self) -> list[Attempt]:
        """By value; but of the starts that agree with the best, the one on the coarsest mesh leads."""
        best, *others = ranked = self.search.ranked()
        agreeing = [
            best,
            *(other for other in others if self._agree(other, best) and self._same(other, best)),
        ]
        first = min(agreeing, key=lambda attempt: len(attempt.window.path) if attempt.window else 0)
        return [first, *(attempt for attempt in ranked if attempt is not first)]

    def _try(self, attempt: Attempt) -> None:
        progress(f"trying {attempt.name}")
        self.search.attempts.append(attempt)
        self._finish(attempt)
        attempt.estimate = self.solutions[attempt].value if attempt in self.solutions else -math.inf

    def _recount(self, more: bool) -> None:
        """Each number of pulses in a finite horizon has its own optimum; climb while that pays."""
        while (best := self.best()) and self._settled(best) and best.window and best.window.last:
            if (
                self.search.problem.period
                or self.solutions[best].path.jumps.any()
                or not (found := recounted(self.solutions[best].path, more))
            ):
                return
            name, guess = f"{found[0]} pulses", found[1]
            if any(attempt.name == name for attempt in self.search.attempts):
                return
            self._try(attempt := Attempt(name, guess, SALVAGE, Window(guess, SALVAGE)))
            if self.best() is not attempt:
                return

    def _loop(self) -> None:
        """A path that comes to rest after a round trip may do better by going round for ever."""
        problem, best = self.search.problem, self.best()
        if not (best and best.window and problem.infinite and problem.seasons.autonomous):
            return
        solution, until = self.solutions[best], best.window.path.t[-1]
        # The switches that lead on to a steering effort's singular arc make loops too, which are no detours.
        if solution.cycle or not self._settled(best) or self.search.scaled.steering.any():
            return
        if not (found := looped(solution.path, until)):
            return
        (period, guess), terminal = found, prices_at(found[1], until)
        attempt = Attempt(f"a loop repeated every {period:.4g}", guess, terminal)
        # A coarse solve would lose slight pulses, but it soon tells a smooth cycle from a spiral.
        if guess.arc_starts[-1] > until - period:
            attempt.window = Window(guess, terminal)
        else:
            attempt.solve()
        if attempt.window and attempt.window.movement > SELECTION.least_loop:
            self._try(attempt)
            if attempt.estimate < solution.value + SELECTION.same_value * best.gross:
                self.solutions.pop(attempt, None)

    def best(self) -> Attempt | None:
        """The best polished attempt, a settled one before any that is not."""
        done = (attempt for attempt in self.search.attempts if attempt in self.solutions)
        return max(done, key=lambda a: (self._settled(a), self.solutions[a].value), default=None)

    def rivals(self, best: Attempt) -> list[Attempt]:
        value, margin = self.solutions[best].value, SELECTION.unconfirmed * best.gross

        def promises_more(attempt: Attempt) -> bool:
            if (solution := self.solutions.get(attempt)) and solution.polished.converged:
                return solution.value > value + margin
            return attempt.estimate > max(best.estimate, value) + margin

        known = [best, *filter(self._settled, self.solutions)]
        others = (attempt for attempt in self.search.ranked() if attempt not in known)
        return [a for a in others if promises_more(a) and not any(self._same(a, b) for b in known)]

    def starts(self, best: Attempt, value: float, earned: Mapping[Attempt, float]) -> tuple[Start, ...]:
        """How each fared, beside the one whose policy is given. `earned` has the replayed values."""
        rivals = self.rivals(best) if best in self.solutions else self.search.ranked()

        def fared(attempt: Attempt) -> Start:
            estimate = attempt.estimate if math.isfinite(attempt.estimate) else None
            own = self.solutions[attempt].value if self._settled(attempt) else attempt.estimate
            if attempt is best:
                return Start(attempt.name, value, "best", estimate)
            if attempt.trouble or not attempt.window:
                outcome = f"failed ({attempt.trouble or 'not finished'})"
            elif (
                self._settled(best)
                and self._same(attempt, best)
                and (self._settled(attempt) or self._agree(attempt, best))
            ):
                return Start(attempt.name, value, "same optimum", estimate)
            else:
                lower = self._clearly_lower(attempt, best) or (self._settled(best) and attempt not in rivals)
                # A like path may be on its way to the same optimum, since it was not polished.
                like = not self._settled(attempt) and self._same(attempt, best)
                outcome = (
                    ("lower on the coarse mesh" if like else "lower local optimum")
                    if lower
                    else "not confirmed"
                )
            own = earned.get(attempt, own)
            return Start(attempt.name, own if -math.inf < own <= value else None, outcome, estimate)

        return tuple(map(fared, self.search.attempts))

    def _agree(self, attempt: Attempt, best: Attempt) -> bool:
        return abs(attempt.estimate - best.estimate) <= SELECTION.agreeing * best.gross

    def _clearly_lower(self, attempt: Attempt, best: Attempt) -> bool:
        return bool(best.window and attempt.estimate < best.estimate - SELECTION.close_call * best.gross)

    def _same(self, one: Attempt, other: Attempt) -> bool:
        if one.window is None or other.window is None:
            return False
        if self._settled(one) and self._settled(other):
            return (
                abs(self.solutions[one].value - self.solutions[other].value)
                <= SELECTION.same_value * one.gross
            )
        times = np.linspace(
            0.0, one.window.cut * (1.0 if one.window.last else SELECTION.compared), SELECTION.points
        )
        shifts = 1 + np.linspace(-SELECTION.time_shift, SELECTION.time_shift, SELECTION.shifts)
        here, there = one.window.path.relative(times), other.window.path.relative(np.outer(times, shifts))
        beyond = np.maximum(here - there.max(axis=1), there.min(axis=1) - here).max(axis=1)
        cycling = any(a in self.solutions and self.solutions[a].cycle for a in (one, other))
        return bool(np.quantile(beyond, SELECTION.cycle_share if cycling else 1.0) < SELECTION.same_path)
