"""Multistart: which guesses are tried, and what each promises after a coarse solve."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harvest.model.batch import Array
from harvest.optimal.bellman.grid import GRID, Rule
from harvest.optimal.dynamic.deadline import check_time
from harvest.optimal.dynamic.discretise.mesh import state_error
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.radau import COARSE
from harvest.optimal.dynamic.discretise.scaling import ScaledProblem
from harvest.optimal.dynamic.discretise.value import gross_value, value_of
from harvest.optimal.dynamic.nlp.coarse import NotSolved
from harvest.optimal.dynamic.nlp.interval import TerminalValue, eked
from harvest.optimal.dynamic.search.guesses import (
    OpenLoop,
    approaching,
    guided,
    held,
    midpoints,
    natural_periods,
    pulses,
    simulated,
    survey,
)
from harvest.optimal.dynamic.search.settings import GUESS, SEARCH, WINDOW
from harvest.optimal.dynamic.search.windows import (
    Guide,
    Guided,
    Window,
    refined,
    solved,
    window_end,
    window_mesh,
)
from harvest.optimal.pontryagin.steady import Candidate, candidates
from harvest.optimal.problem import DiscountedProblem
from harvest.progress import progress

_GRID = "the grid's rule"


@dataclass(eq=False)
class Attempt:
    """One start, as far as it has been taken."""

    name: str
    guess: Piecewise
    terminal: TerminalValue
    window: Window | None = None
    estimate: float = -math.inf
    trouble: str = ""
    guide: Guide | None = None
    floor: float = -math.inf  # what its guess is known to earn

    def __post_init__(self) -> None:
        # A first guess at a share of a stock is the rate at which the future fades.
        point = self.guess.sample(0.0)
        for share in self.guess.problem.form.shares:
            point.u[share.effort] = share.unit / self.guess.problem.span
        self.terminal = eked(self.terminal, point)

    def solve(self, rounds: int = WINDOW.refinements) -> None:
        """Solve its first window, or refine it further."""
        try:
            self.window = (
                refined(self.window, rounds)
                if self.window
                else solved(self.guess, self.terminal, self.guide, rounds)
            )
            self.estimate = max(_estimate(self.window.kept), self.floor)
        except NotSolved as stop:
            self.trouble = str(stop)

    @property
    def gross(self) -> float:
        assert self.window is not None
        return gross_value(self.window.kept, self.estimate)


class Rival(NamedTuple):
    """A policy in steps that was found by other means. The optimum must earn no less."""

    name: str
    times: Array  # (k,)
    efforts: Array  # (k, m), each held from its time on

    def at(self, mesh: Array) -> Array:
        return self.efforts[np.searchsorted(self.times[1:], midpoints(mesh), side="right")]


def _estimate(path: Piecewise) -> float:
    """On a mesh far too coarse the NLP can earn from its errors, so a simulation must bear out its claim."""
    claimed = value_of(path)
    if state_error(path, COARSE).max() < SEARCH.unresolved:
        return claimed
    earned = value_of(followed := simulated(path.scaled, path.t, lambda mesh: path.sample(midpoints(mesh)).u))
    return claimed if claimed < earned + SEARCH.benefit_of_doubt * gross_value(followed, earned) else earned


def _priced(scaled: ScaledProblem, candidate: Candidate | None) -> TerminalValue:
    return TerminalValue((candidate.prices if candidate else 0) * (scaled.units.x_scale / scaled.units.value))


def towards(scaled: ScaledProblem, candidate: Candidate) -> Attempt:
    stocks = itertools.islice(candidate.steady.state.items(), SEARCH.named_states)
    place = ", ".join(f"{name} = {float(f'{x:.4g}'):,g}" for name, x in stocks)
    guess = approaching(scaled, window_mesh(scaled.problem), candidate.x, candidate.u)
    return Attempt(f"the steady state {place}", guess, _priced(scaled, candidate))


class Search:
    """It keeps what it has found, so that a time limit can still be answered."""

    def __init__(self, problem: DiscountedProblem, rivals: Sequence[Rival] = ()) -> None:
        start = np.asarray(problem.model.initial)
        self.problem, (self.usual, value) = problem, survey(problem, start)
        self.scaled, self.attempts = ScaledProblem(problem, start, value), list[Attempt]()
        # One stock's steady states are all reached from the extreme efforts.
        turnpike = problem.model.n > 1 and problem.horizon * problem.rate > SEARCH.turnpike
        self.candidates = candidates(problem) if problem.infinite or turnpike else []
        self.rule: Rule | None = None
        self.rivals = list(rivals)

    def run(self) -> None:
        for attempt in itertools.chain(self._plain_starts(), self._cyclic_starts()):
            progress(f"starting from {attempt.name}")
            self.attempts.append(attempt)
            attempt.solve(rounds=1)
        for attempt in (ranked := self.ranked()):
            # Only the starts that are still in the race earn a finer mesh.
            if attempt.estimate > ranked[0].estimate - SEARCH.in_the_race * ranked[0].gross:
                attempt.solve(rounds=2)

    def ranked(self) -> list[Attempt]:
        found = [attempt for attempt in self.attempts if attempt.window and math.isfinite(attempt.estimate)]
        return sorted(found, key=lambda attempt: -attempt.estimate)

    def _simulated(self, policy: OpenLoop) -> Piecewise:
        return simulated(self.scaled, window_mesh(self.problem), policy)

    def _plain_starts(self) -> Iterator[Attempt]:
        problem, names = self.problem, self.problem.model.equations.efforts
        feasible = [candidate for candidate in self.candidates if candidate.steady.feasible]
        feasible.sort(key=lambda candidate: -candidate.steady.profit)
        terminal = _priced(self.scaled, feasible[0] if len(feasible) == 1 else None)
        yield Attempt("the best constant effort", self._simulated(held(problem, self.usual)), terminal)
        yield from (Attempt(rival.name, self._simulated(rival.at), terminal) for rival in self.rivals)
        yield from self._global_start(feasible[: SEARCH.most_candidates])
        yield from (towards(self.scaled, candidate) for candidate in feasible[: SEARCH.most_candidates])
        # With one long run, reached from two sides, there is no other basin to look in.
        if problem.infinite and (self._grid_suffices() or (len(feasible) == 1 and len(self.ranked()) == 2)):
            return
        corners = {"the least effort": np.zeros(len(names)), "the greatest effort": np.ones(len(names))}
        if 1 < len(names) <= SEARCH.most_candidates:
            corners |= {f"{name} alone": row for name, row in zip(names, np.eye(len(names)), strict=True)}
        for name, corner in corners.items():
            efforts = problem.efforts_at(np.interp(corner, (0, 1), GUESS.extremes))
            if (np.abs(efforts - self.usual) > GUESS.same_effort * problem.u_scale).any():
                yield Attempt(name, self._simulated(held(problem, efforts)), terminal)

    def _global_start(self, feasible: list[Candidate]) -> Iterator[Attempt]:
        """Over a finite horizon, the basins of one stock are all reached from the extreme efforts."""
        problem, units = self.problem, self.scaled.units
        states = range(1 if problem.infinite else 2, len(GRID.nodes) + 1)
        if problem.seasons.autonomous and (~units.absent).sum() in states and not problem.equal.any():
            progress("solving on a grid")
            efforts = np.array([self.usual, *(candidate.u for candidate in feasible)])
            self.rule = Rule(problem, units.chart, units.value, efforts, self.scaled.bang_bang, check_time)
            guide = functools.partial(guided, self.scaled, self.rule)
            guess, terminal, value = guide(self.rule.start, 0.0)
            # The grid only penalises a broken limit, and its rule may gain by breaking one.
            kept = (guess.midpoints().slack()[:, problem.path_limits] > -SEARCH.grid_breach).all()
            yield Attempt(
                _GRID, guess, terminal, guide=guide, floor=value if problem.infinite and kept else -math.inf
            )

    def _grid_suffices(self) -> bool:
        """A grid whose rule earns far less than some start does is too coarse to rule out other optima."""
        floor, ranked = max(attempt.floor for attempt in self.attempts), self.ranked()
        return bool(ranked and floor > ranked[0].estimate - SEARCH.sharp_grid * ranked[0].gross)

    def challengers(self, value: float, end: float) -> list[Rival]:
        """The rivals, and the grid's rule up to `end` if by its own reckoning it earns more than `value`."""
        if self.rule and any(attempt.floor > value for attempt in self.attempts):
            path = self.rule.follow(self.rule.start, 0.0, end)
            return [*self.rivals, Rival(_GRID, path.t[:-1], path.u)]
        return self.rivals

    def _cyclic_starts(self) -> Iterator[Attempt]:
        """One stock in a constant world moves one way only (Hartl 1987), and seasons set their own period."""
        problem, units, ranked = self.problem, self.scaled.units, self.ranked()
        seasonal = math.isfinite(problem.seasons.shortest)
        if self._grid_suffices() or (~units.absent).sum() < 2 or seasonal:
            return
        leader = ranked[0] if ranked else self.attempts[0]
        path = leader.window.kept if leader.window else leader.guess
        # A steady state is no end to the search if a small swing about it gains: the π-test.
        swings = any(candidate.steady.second_order is False for candidate in self.candidates)
        many, window = problem.model.n > SEARCH.many_stocks, leader.window
        # Among many stocks, some are always still drifting.
        unrest = math.inf if not window else window.swing(window.cut / 2) if many else window.movement
        calm = window and (window.last or (unrest < SEARCH.calm and not swings))
        count = (1 if calm else SEARCH.periods) - many
        usual, tried = units.to_u(np.average(path.v[:, 0], 0, path.h)), dict[Attempt, float]()

        def pulsed(period: float) -> Attempt:
            def guide(y0: Array, start: float) -> Guided:
                mesh = window_mesh(problem, start, period / GUESS.pulse_intervals)
                return Guided(
                    simulated(self.scaled, mesh, pulses(problem, usual, period), y0), leader.terminal
                )

            guess = guide(units.to_y(self.scaled.start), 0.0).path
            tried[attempt := Attempt(f"pulses every {period:.4g}", guess, leader.terminal, guide=guide)] = (
                period
            )
            return attempt

        yield from map(pulsed, natural_periods(path)[:count])
        # Climb over the period while that pays.
        best, least = (
            max([leader, *tried], key=lambda attempt: attempt.estimate),
            window_end(problem, 0.0) / GUESS.pulse_counts[1],
        )
        for factor in (1 / SEARCH.period_step, SEARCH.period_step):
            while (
                best in tried
                and best.estimate > leader.estimate + SEARCH.gain * best.gross
                and tried[best] * factor > least
                and not np.isclose(list(tried.values()), tried[best] * factor).any()
            ):
                yield (attempt := pulsed(tried[best] * factor))
                if attempt.estimate <= best.estimate + SEARCH.gain * best.gross:
                    break
                best = attempt
