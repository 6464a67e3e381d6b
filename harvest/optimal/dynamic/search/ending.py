"""A free horizon: the trial end from which the final NLP can find the best one.

The best value V(T) by a fixed end T is estimated coarsely on a ladder of ends, which shows every hill wider
than a rung and the least T that is feasible. The best rung is then closed in on. Seasons put a hill in each
period, and a jump puts a corner in V, so those ends are tried too.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np

from harvest.errors import Failure
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.scaling import ScaledProblem
from harvest.optimal.dynamic.discretise.value import present_value
from harvest.optimal.dynamic.nlp.coarse import NotSolved, solve_coarse
from harvest.optimal.dynamic.nlp.interval import SALVAGE
from harvest.optimal.dynamic.search.failure import explain_failure
from harvest.optimal.dynamic.search.guesses import held, simulated, survey
from harvest.optimal.dynamic.search.settings import ENDING
from harvest.optimal.dynamic.search.starts import Attempt
from harvest.optimal.dynamic.search.windows import window_mesh
from harvest.optimal.problem import DiscountedProblem
from harvest.progress import progress


def urge_to_go_on(path: Piecewise) -> float:
    """exp(δT)·dV/dT = H − δ·salvage + ∂salvage/∂t at the end, over the size of its terms."""
    problem, end = path.problem, path.sample(path.t[-1])
    step = ENDING.nudge * end.t
    earlier, now, later = path.scaled.hamiltonian.salvage(
        end.x, end.u, end.t + step * np.c_[[-1, 0, 1]], problem.data
    )[0][:, 0]
    moving = problem.slack(end.x, end.u, end.t) - problem.slack(end.x, end.u, end.t - step)
    others = [
        end.profit(),
        -problem.discount * now,
        (later - earlier) / (2 * step),
        path.units.value * path.atoms[-1] @ moving / step,
    ]
    terms = np.append(np.where(path.units.absent, 0.0, end.prices * end.flow()[0]), others)
    return float(terms.sum() / (np.abs(terms).sum() + ENDING.least_flow * path.units.value / path.units.time))


def idle_since(path: Piecewise) -> float:
    """The time from which nothing moves and nothing is earned, so that any later end is as good."""
    point, units = path.within([0.0, 0.5, 1.0]), path.units
    flows = np.dstack([point.flow()[0] / units.x_scale, point.profit() / units.value]) * units.time
    flows = np.abs(flows).max(axis=(1, 2))
    to_come = np.cumsum((flows * path.h / units.time)[::-1])[::-1]  # a short interval magnifies rounding
    busy = np.flatnonzero(np.minimum(flows, to_come) > ENDING.idle)
    return float(path.t[busy[-1] + 1 if len(busy) else 0])


def freely_ended(steps: Piecewise) -> Piecewise:
    """With its best end, short of any jump. With time to spare, many policies may be equally good."""
    problem, end = steps.problem, steps.t[-1]
    jumps = problem.events.jumps_in(end * (1 - ENDING.same), ENDING.rung * end)
    latest = float(jumps.min(initial=ENDING.rung * end))
    with contextlib.suppress(NotSolved):
        steps = solve_coarse(steps, SALVAGE, ends=(end / ENDING.rung, latest))
    if len(jumps) and steps.t[-1] > latest * (1 - ENDING.same):
        return steps.replace(
            t=np.append(steps.t[:-1], latest), scaled=steps.scaled.changed(horizon=latest, free=False)
        )
    return steps


class _Ladder:
    def __init__(self, problem: DiscountedProblem) -> None:
        self.problem, self.tried = problem, dict[float, Attempt]()

    def value(self, end: float) -> float:
        if end not in self.tried:
            progress(f"trying to end at t = {end:.4g}")
            problem, start = self.problem.until(end, free=False), np.asarray(self.problem.model.initial)
            usual, size = survey(problem, start)
            guess = simulated(ScaledProblem(problem, start, size), window_mesh(problem), held(problem, usual))
            self.tried[end] = attempt = Attempt(f"ending at t = {end:.4g}", guess, SALVAGE)
            attempt.solve(rounds=1)
        return self.tried[end].estimate

    @property
    def best(self) -> float:
        return max(sorted(self.tried), key=self.value)

    def top_hills(self) -> None:
        """If V has several hills, try the very top of each of the highest."""
        ends = sorted(self.tried)
        values = np.array([-np.inf, *map(self.value, ends), -np.inf])
        hills = [
            end
            for end, top in zip(ends, (values[1:-1] > values[:-2]) & (values[1:-1] > values[2:]), strict=True)
            if top
        ]
        for end in sorted(hills, key=self.value)[-ENDING.hills :] if hills[1:] else ():
            if window := self.tried[end].window:
                self.value(float(freely_ended(window.path).t[-1]))

    def walk(self, end: float, factor: float, last: float) -> None:
        """Until the value has fallen for some rungs, or the way ahead is infeasible."""
        while (last - end) * (factor - 1) > 0:
            end = min(end * factor, last) if factor > 1 else end * factor
            feasible = math.isfinite(self.value(self.best))
            if feasible and (
                not math.isfinite(self.value(end))
                or abs(math.log(end / self.best, factor)) >= ENDING.patience
            ):
                return
            self.value(end)


def ended(problem: DiscountedProblem) -> tuple[DiscountedProblem, list[Attempt]]:
    """The problem with its trial end, which stays free unless it is on a corner of V; and the ends tried."""
    ladder, first = _Ladder(problem), problem.horizon
    latest = ENDING.spans / problem.discount if problem.discount else first * ENDING.reach
    ladder.value(first := min(first, latest / ENDING.rung**ENDING.patience))
    ladder.walk(first, ENDING.rung, latest)
    ladder.walk(first, 1 / ENDING.rung, earliest := first / ENDING.reach)
    if not (window := ladder.tried[ladder.best].window):
        raise Failure(explain_failure([ladder.tried[max(ladder.tried)]]))
    if ladder.best <= earliest:
        raise Failure("No horizon is best: the sooner it ends the better, since going on never pays.")
    if idle_since(window.path) < ladder.best:
        return problem.until(ladder.best, free=False), []
    if last := ladder.tried[latest].window if latest in ladder.tried else None:
        # With seasons, what the last instant earns says nothing of the next.
        urge = (
            present_value(last.path.between(latest / 2, latest))
            if problem.period
            else urge_to_go_on(last.path)
        )
        if (
            urge > 0
            and ladder.value(ladder.best) - ladder.value(latest) < ENDING.gain * ladder.tried[latest].gross
        ):
            if not problem.discount or problem.final.any():
                raise Failure("No horizon is best: the later it ends the better, since going on always pays.")
            return problem.until(math.inf, free=False), []
    ends = problem.until(latest, free=False).events.jumps_in(0.0, latest)
    for power in 0.5 ** np.arange(1, 1 + ENDING.halvings):
        for end in ladder.best * ENDING.rung ** np.array([-power, power]):
            ladder.value(min(float(end), latest))
    season, centre = problem.seasons.shortest, 0.0
    while centre != ladder.best:
        centre = ladder.best
        near = centre + season * np.linspace(-1, 1, ENDING.in_two_seasons * math.isfinite(season))
        for end in np.append(near, ends[np.argsort(np.abs(ends - centre))[: ENDING.jumps]]).tolist():
            if (
                earliest < end <= latest
                and not np.isclose(end, list(ladder.tried), rtol=ENDING.same, atol=0).any()
            ):
                ladder.value(end)
    ladder.top_hills()
    best = ladder.tried[ladder.best]
    cornered = (
        np.isclose(ladder.best, ends, rtol=ENDING.same, atol=0).any()
        and best.window
        and urge_to_go_on(best.window.path) > 0
    )
    return problem.until(ladder.best, free=not cornered), list(ladder.tried.values())
