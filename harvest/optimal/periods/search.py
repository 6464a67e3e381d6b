"""Which local optimum is best: first guesses, and then changes that no derivative would find.

The guesses are the best constant effort, the feasible steady states, the rule of a dynamic programme, and
pulses. Where pulses pay, there is a local optimum for almost every way to time them. So the best policy is
tried with each of its early periods dropped, doubled or given another effort, and with a longer and a shorter
cycle.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from harvest.errors import Failure
from harvest.model.batch import Array
from harvest.model.coordinates import TRACE, Chart
from harvest.optimal.bellman.grid import GRID, Rule
from harvest.optimal.dynamic.deadline import check_time
from harvest.optimal.periods.horizon import NotSolved, Plan, Windows
from harvest.optimal.periods.settings import CHECK, HORIZON, SEARCH
from harvest.optimal.periods.stage import Followed, Stage
from harvest.optimal.pontryagin.steady import Candidate
from harvest.optimal.problem import DiscountedProblem
from harvest.progress import progress

_CONSTANT = "the best constant effort"


@dataclass(eq=False)
class Attempt:
    name: str
    y: Array  # the guess, over the first window
    v: Array
    merit: float = -math.inf  # what that earns, less a penalty on the limits that it breaks
    window: Array | None = None
    estimate: float = -math.inf  # the value of that
    plan: Plan | None = None
    trouble: str = ""


def _constants(stage: Stage, count: int) -> Followed:
    """All the efforts together, and each alone."""
    shares = np.linspace(0, 1, SEARCH.levels)[:, None, None] ** 2
    mixes = np.unique(np.vstack([np.ones(stage.m), np.eye(stage.m)]), axis=0)
    return stage.follow(np.repeat(stage.efforts_at(shares * mixes).reshape(-1, 1, stage.m), count, axis=1))


class Search:
    def __init__(self, problem: DiscountedProblem) -> None:
        count = Windows(rough := Stage(problem, 1.0)).count(0)
        runs = _constants(rough, count)
        sizes = runs.gross[np.argsort(runs.breach > 0, kind="stable")][np.isfinite(runs.gross)]
        usual = runs.gross[np.argmax(np.where(runs.breach > runs.breach.min(), -np.inf, runs.value))]
        flow = usual if 0 < usual < np.inf else np.median(sizes) if len(sizes) else 0.0
        self.stage = Stage(problem, float(flow / rough.fade(count).sum()) or 1.0, rough.floors)
        self.problem, self.windows, self.count = problem, Windows(self.stage), count
        self.constants = runs._replace(value=runs.value / self.stage.flow)
        self.attempts: list[Attempt] = []
        self.unsettled = False  # the changes were still gaining when their rounds ran out
        self.gain = math.nan  # of the best change to the best policy, as a share of its value

    @property
    def best(self) -> Attempt | None:
        """An exact plan is preferred to one that is no better, and an earlier one to its equal."""
        done = [(each, each.plan) for each in self.attempts if each.plan]
        doubts = {True: SEARCH.same, False: SEARCH.cut_off}
        top = max((plan.value - doubts[plan.exact] * plan.gross for _, plan in done), default=0.0)
        equals = [(each, plan) for each, plan in done if plan.value >= top]
        return max(equals, key=lambda pair: (pair[1].exact, pair[1].cycle is not None))[0] if done else None

    def run(self, steady: list[Candidate]) -> None:
        for attempt in self._guesses(steady):
            self._begin(attempt)
        ranked = sorted((a for a in self.attempts if a.window is not None), key=lambda a: -a.estimate)
        done: list[Attempt] = []
        for attempt in ranked:
            size = max(abs(ranked[0].estimate), 1.0)
            twins = [a for a in done if a.estimate - attempt.estimate < SEARCH.same * size]
            if twins:
                attempt.plan, attempt.trouble = twins[0].plan, twins[0].trouble
            elif not ((best := self.best) and best.plan and best.plan.exact) or (
                attempt.estimate > ranked[0].estimate - SEARCH.near * size and len(done) < SEARCH.finished
            ):
                done.append(self._finish(attempt))
        for _ in range(SEARCH.rounds):
            if not ((best := self.best) and best.plan):
                return
            self.gain = math.nan
            for attempt in self._changed(best.plan, best.estimate):
                if self._begin(attempt).estimate > best.estimate - SEARCH.cut_off * best.plan.gross:
                    self._finish(attempt)
            if self.best is best:
                return
        self.gain, self.unsettled = math.nan, True

    def _begin(self, attempt: Attempt) -> Attempt:
        progress(f"solving from {attempt.name}")
        self.attempts.append(attempt)
        return attempt if attempt.window is not None else self._solved(attempt)

    def _solved(self, attempt: Attempt) -> Attempt:
        attempt.y[0], attempt.v[:1] = self.stage.start, self.stage.follow(attempt.v[None, :1]).v[0]
        try:
            attempt.window, attempt.estimate = self.windows.solved(
                attempt.y, attempt.v, loose=attempt.name == _CONSTANT
            )
        except NotSolved as error:
            attempt.trouble = str(error)
        return attempt

    def _finish(self, attempt: Attempt) -> Attempt:
        try:
            attempt.plan = None if attempt.window is None else self.windows.finished(attempt.window)
        except NotSolved as error:
            attempt.trouble = str(error)
        return attempt

    def _best_of(self, name: str, runs: Followed) -> Attempt:
        best = np.argmax(runs.merit)
        return Attempt(name, runs.y[best, : self.count], runs.v[best, : self.count], runs.merit[best])

    def _guesses(self, steady: list[Candidate]) -> Iterator[Attempt]:
        stage, problem, count = self.stage, self.problem, self.count
        constant = self._best_of(_CONSTANT, self.constants)
        if problem.extension:  # whose efforts and states are not those of the other guesses
            yield constant
            return
        feasible = [each for each in steady if each.steady.feasible][: SEARCH.steady_states]
        for i, each in enumerate(feasible, 1):
            y, v = (
                np.tile(part, (count, 1)) for part in (each.x / problem.x_scale, each.u / problem.u_scale)
            )
            yield Attempt(f"steady state {i}", y, v)
        few = stage.n <= len(GRID.nodes)
        if few and problem.seasons.autonomous and not problem.equal.any():
            yield from self._grid([each.u for each in feasible])
        yield from (pulses := self._pulses())
        # Where pulses pay, IPOPT wanders long from a constant effort, and seldom to the best timing.
        beaten = any(each.merit > constant.merit and each.window is not None for each in pulses)
        if few or not beaten:
            yield constant

    def _pulses(self) -> list[Attempt]:
        """The best periods. The first pulse comes at once, half a turn in, or as the turn ends."""
        stage, t = self.stage, np.arange(self.count)
        levels, guesses = stage.efforts_at(np.array(SEARCH.pulse_levels)[:, None, None]), []
        periods = np.arange(2, min(2 * stage.n + 4, SEARCH.longest_pulse, self.count) + 1)
        due = np.array(
            [[t % period == first for first in (0, period // 2, period - 1)] for period in periods]
        )
        if len(periods):
            v = np.where(due[:, :, None, :, None], levels, stage.efforts_at(np.zeros(1)))
            runs = stage.follow(v.reshape(-1, self.count, stage.m))
            for period, *parts in zip(periods, *(np.split(part, len(periods)) for part in runs), strict=True):
                guesses.append(self._best_of(f"pulses every {period} periods", Followed(*parts)))
        return sorted(guesses, key=lambda each: -each.merit)[: min(SEARCH.pulses, stage.n)]

    def _grid(self, efforts: list[Array]) -> Iterator[Attempt]:
        stage, problem = self.stage, self.problem
        if (absent := problem.absent_from(stage.start * problem.x_scale)).all():
            return
        progress("solving on a grid")
        logarithmic = problem.positive & (stage.start > 0)
        chart = Chart.of(
            problem.x_scale, logarithmic, absent, TRACE * problem.x_scale * logarithmic, linear=True
        )
        reach = np.where(np.isfinite(problem.model.u_max), 1.0, SEARCH.grid_reach)
        levels = problem.efforts_at(reach * np.linspace(0, 1, SEARCH.grid_levels[stage.n - 1])[:, None] ** 2)
        value = stage.flow * stage.fade(self.count).sum()
        rule = Rule(problem, chart, value, np.vstack([levels, *efforts]), np.zeros(stage.m, bool), check_time)
        if len((course := rule.follow(rule.start, 0.0, self.count)).u):
            rows = np.searchsorted(course.t[:-1], np.arange(self.count), side="right") - 1
            y = chart.x(course.z[rows]) / problem.x_scale
            yield Attempt("the grid's rule", y, course.u[rows] / problem.u_scale)

    def _changed(self, plan: Plan, estimate: float) -> Iterator[Attempt]:
        progress("trying changes to the policy")
        stage, length = self.stage, min(len(plan.whole), max(SEARCH.followed, self.count))
        y, v, prices, _ = stage.parts(plan.whole[:length])
        whole, level, made = length == len(plan.whole), plan.weights[:length] @ plan.profit[:length], None
        first, worth = level, plan.weights[length - 1] * prices[-1] * (not whole)  # of what is left over
        for _ in range(SEARCH.changes):
            check_time()
            # Before a horizon, a change may be paid for by the salvage or by one last catch.
            rival = plan.profit[:length] if self.problem.infinite else None
            runs = stage.follow(self._neighbours(v), rival=rival)
            earned = np.where(runs.breach == 0, runs.value + (runs.y[:, -1] - y[-1]) @ worth, -np.inf)
            if not np.nanmax(earned) > level + SEARCH.same * plan.gross:
                break
            best = np.nanargmax(earned)
            v, level = runs.v[best], earned[best]
            made = Attempt("a change to the best policy", runs.y[best, : self.count], v[: self.count])
        self.gain = float(max(np.nanmax(earned), level) - first) / plan.gross if whole else math.nan
        if made and length >= self.count:
            yield made
        if plan.cycle is not None and plan.period > 1 and self.problem.seasons.autonomous:
            yield from self._other_cycles(plan, plan.cycle)
        yield from self._retimed(plan, estimate)

    def _retimed(self, plan: Plan, estimate: float) -> Iterator[Attempt]:
        """With a closure a period shorter or longer, alone or with all after it.

        Only solving for the catches shows what that gains, so those that lose least as they stand are solved.
        """
        stage, count = self.stage, self.count
        y, v, *_ = stage.parts(plan.rows(2 * count))
        idle = v < stage.low + CHECK.on_limit
        opens, t = np.append((idle[:-1] & ~idle[1:]).any(axis=1), False), np.arange(len(v))
        if len(ends := np.flatnonzero(opens[:count])[: SEARCH.closures]) < 2:
            return
        changed = [(end, opens & which) for end in ends for which in (t == end, t >= end)]
        picks = np.array(
            [
                np.append(np.repeat(t, 1 + step * which), 0 * t + t[-1])[t]
                for _, which in changed
                for step in (-1, 1)
            ]
        )
        merits = stage.follow(v[np.vstack([t, picks])]).merit
        order = np.argsort(
            (merits[0] - merits[1:]) / stage.fade(count)[np.repeat(ends, len(picks) // len(ends))]
        )
        most = max(SEARCH.retiming // (count * (stage.n + stage.m)), SEARCH.finished)
        trials = (
            self._solved(Attempt("a change to the timing", y[k], v[k])) for k in picks[order[:most], :count]
        )
        others = [each for each in trials if abs(each.estimate - estimate) > SEARCH.same * plan.gross]
        yield from sorted(others, key=lambda each: each.estimate)[-1:]

    def _neighbours(self, v: Array) -> Array:
        """The policy itself comes first."""
        stage, t = self.stage, np.arange(len(v))
        early = t[: math.ceil(min(SEARCH.changed_spans * stage.span, SEARCH.most_changed)), None]
        shifted = v[np.vstack([np.minimum(t + (t >= early), t[-1]), t - (t > early)])]
        levels = stage.efforts_at(np.array(SEARCH.changed_levels)[:, None])
        single = np.where((t == early)[:, None, :, None], levels[:, None], v)
        return np.concatenate([v[None], shifted, single.reshape(-1, *v.shape)])

    def _other_cycles(self, plan: Plan, cycle: Array) -> Iterator[Attempt]:
        """With the idlest period of each turn dropped or doubled, from each of the first turns on."""
        stage, period = self.stage, len(cycle)
        v = stage.parts(plan.rows(2 * self.count))[1]
        t = np.arange(len(v))
        idle = t % period == np.abs(stage.parts(cycle)[1] - stage.calm).sum(axis=1).argmin()
        for change in (-1, 1):
            name = f"a cycle of {period + change} periods" if period + change > 1 else "a steady path"
            counts = (1 + change * (idle & (t >= turn * period)) for turn in range(SEARCH.pulses))
            policies = np.array([np.resize(np.repeat(v, c, axis=0), v.shape)[: self.count] for c in counts])
            yield self._best_of(name, stage.follow(policies))

    def failure(self) -> Failure:
        """Why no start was solved. A limit is at fault when the problem can be solved without it."""
        stage, first = self.stage, self.attempts[-1]
        if any("diverging" in attempt.trouble for attempt in self.attempts):
            cause = "the value can be made as large as one likes"
            return Failure(f"The problem is unbounded: {cause}. Limit the efforts or the states.")
        limits, at_fault = stage.names[2 * stage.m :], []
        if limits and stage.follow(first.v[None]).breach[0] > HORIZON.arrives**2:
            for i, name in enumerate(limits, 2 * stage.m):
                with contextlib.suppress(NotSolved):
                    self.windows.solved(first.y, first.v, without=i)
                    at_fault.append(name)
            cause = f"no policy was found that meets {' together with '.join(at_fault or limits)}"
            return Failure(f"The problem is infeasible: {cause}. Relax it, or widen the efforts' limits.")
        return Failure(
            f"No start could be solved (IPOPT: {first.trouble}). Check that the formulas are finite and "
            "smooth wherever the stocks and efforts can go."
        )
