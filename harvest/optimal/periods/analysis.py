"""The discounted optimum of a map: the search, the checks, and the result in the user's terms."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from harvest.case.access import own_states, spec_of
from harvest.case.schema.dynamic import Dynamic
from harvest.ecology.safety import safety
from harvest.errors import Failure
from harvest.model.batch import Batch
from harvest.model.jumps import switches_in
from harvest.optimal.dynamic.answer.answer import columns, require_limits
from harvest.optimal.dynamic.answer.sensitivity import differenced
from harvest.optimal.dynamic.deadline import TimeLimit, time_limit
from harvest.optimal.dynamic.result import Arc, DynamicResult, LongRun, OptimalPath, Policy, Start
from harvest.optimal.extension import Extension
from harvest.optimal.periods.checks import Course, course_of, golden_rule, plain_model, principle, replayed
from harvest.optimal.periods.horizon import Plan
from harvest.optimal.periods.search import Attempt, Search
from harvest.optimal.periods.settings import CHECK, HORIZON, SEARCH
from harvest.optimal.periods.stage import Stage
from harvest.optimal.pontryagin.result import ArcKind
from harvest.optimal.pontryagin.steady import candidates
from harvest.optimal.problem import DiscountedProblem, problem_of
from harvest.progress import progress
from harvest.results import Check, verdict

_FREE = 'A free horizon is not supported in discrete time; give a number of periods, or "infinite".'
_INEXACT = "The maximum principle could not be solved exactly."
_UNSETTLED = "Changes to the timing of the efforts were still raising the value when the search ended."
_SEGMENTS = (
    "The optimal path magnifies any error, so it was replayed in segments. In practice the effort must "
    "answer to the state as it is observed."
)


def in_periods(plain: DiscountedProblem, brief: bool) -> DynamicResult:
    case = plain.model.case
    options, doubts = spec_of(case).dynamic or Dynamic(), []
    if options.free:
        raise Failure(_FREE)
    problem = problem_of(plain.model, extended=True) if Extension(plain.model, plain.infinite) else plain
    lasting = problem.seasons.autonomous and problem.discount and not plain.model.equations.budgets
    known = candidates(plain) if lasting and problem.infinite else []
    with time_limit(options.time_limit):
        search = Search(problem)
        try:
            search.run(known)
            if not search.best:
                raise search.failure()
        except TimeLimit:
            late = f"The time limit of {options.time_limit:g} s was reached"
            if not search.best:
                raise Failure(f"{late} before any policy was found.") from None
            doubts.append(f"{late}; this is the best policy found by then.")
    best = search.best
    assert best and best.plan
    plan = best.plan

    progress("checking the policy")
    course, model = course_of(plan), plain.model
    require_limits(plain, course.u)
    replay, run, steady = replayed(plan, course), _long_run(plan, course), None
    checks = [*replay.checks, *principle(plan)]
    if not math.isnan(search.gain):
        checks.append(Check("no change to one period earns more", search.gain, CHECK.beaten))
    if plan.period:
        checks.append(
            Check("long-run state" if plan.period == 1 else "the cycle closes", plan.gap, HORIZON.arrives)
        )
    if plan.period == 1 and lasting and not plan.cornered:  # where the golden rule is an inequality
        steady, golden = golden_rule(
            plain, *(np.array([*each.values()]) for each in (run.state, run.efforts))
        )
        checks += golden
    if steady:
        found = steady.steady
        run = dataclasses.replace(
            run, stability=found.stability, eigenvalues=found.eigenvalues, saddle=found.saddle
        )
        if not any(np.allclose(steady.rest.z, each.rest.z) for each in known):
            known.insert(0, steady)
    doubts += (
        [_INEXACT] * (not plan.exact) + [_UNSETTLED] * search.unsettled + list(_unconfirmed(search, best))
    )
    value = (
        plan.value * plan.stage.flow if replay.checks[0].passed or math.isnan(replay.value) else replay.value
    )
    latest = {attempt.name: attempt for attempt in (*search.attempts, best)}
    return DynamicResult(
        **verdict(checks, doubts),
        value=value,
        replayed_value=replay.value,
        replay="open loop" if replay.segments == 1 else "segments",
        horizon=None if problem.infinite else problem.horizon,
        shadow_prices=model.by_state(course.prices[0, : model.n]),
        limit_prices=_limit_prices(plan, course),
        arcs={name: tuple(_arcs(plan, course, j)) for j, name in enumerate(model.equations.efforts)},
        long_run=run,
        policy=Policy(np.arange(len(course.u), dtype=float), columns(model.equations.efforts, course.u)),
        path=_drawn(plan, course),
        steady_states=tuple(each.steady for each in known),
        starts=tuple(_start(attempt, best, value) for attempt in latest.values()),
        sensitivities=None
        if brief
        else differenced(
            problem, functools.partial(_lagrangian, plan), None if problem.extension else steady
        ),
        safety=safety(model, steady.x, steady.u) if steady and not brief else None,
        notes=(_SEGMENTS,) * (replay.segments > 1),
        _case=case,
    )


def _unconfirmed(search: Search, best: Attempt) -> Iterator[str]:
    level = best.estimate + SEARCH.near * max(abs(best.estimate), 1.0)
    for attempt in [each for each in search.attempts if not each.plan and each.estimate > level][:1]:
        yield f"The start from {attempt.name} promised more but could not be confirmed."


def _start(attempt: Attempt, best: Attempt, value: float) -> Start:
    assert best.plan
    flow = best.plan.stage.flow
    if attempt.window is None:
        return Start(
            attempt.name, None, f"not solved: {attempt.trouble}" if attempt.trouble else "not confirmed"
        )
    # A window's value differs from the whole horizon's by about as much for every start.
    estimate = value + (attempt.estimate - best.estimate) * flow
    if not attempt.plan:
        outcome = "lower local optimum" if estimate < value else "not confirmed"
        return Start(attempt.name, min(estimate, value), outcome, estimate)
    same = attempt.plan.value > best.plan.value - SEARCH.same * best.plan.gross
    outcome = "best" if attempt is best else "same optimum" if same else "lower local optimum"
    return Start(attempt.name, value if same else min(attempt.plan.value * flow, value), outcome, estimate)


def _arcs(plan: Plan, course: Course, j: int) -> Iterator[Arc]:
    """An arc holds the periods from its start up to, and not with, its end."""
    stage, problem, m = plan.stage, plan.stage.problem, plan.stage.m
    model, u, met = plain_model(problem), course.u[:, j], course.met
    t = np.arange(len(u), dtype=float)
    slow = bool(np.isfinite(model.max_change[j]))
    rules: list[tuple[ArcKind, str | None]] = [("interior", None), ("min", None), ("max", None)]
    which = np.select([u == model.u_min[j], u == model.u_max[j]], [1, 2], 0)
    held = list(zip(stage.names, (met & stage.compiled.moves[:, j]).T, strict=True))[2 * m :]
    if slow:
        held.insert(0, (f"efforts.{model.equations.efforts[j]}.max_change", met[:, j] | met[:, m + j]))
    for i in np.flatnonzero(problem.closes[:, j]):
        closed = problem.statement.when(t[:, None], problem.data)[0][:, i] != 0
        held.insert(0, (problem.limits[i].name, closed))
        which[closed] = 0
    for name, periods in held:
        which[periods & (which == 0)] = len(rules)
        rules.append(("constrained", name))
    for start, end in itertools.pairwise([0, *np.flatnonzero(np.diff(which)) + 1, len(u)]):
        kind, name = rules[which[start]]
        yield Arc(kind, float(start), float(end), float(u[start]), float(u[end - 1]), name)


def _long_run(plan: Plan, course: Course) -> LongRun:
    stage, problem, period = plan.stage, plan.stage.problem, plan.period
    model, start = plain_model(problem), None
    if plan.cycle is None:
        x, u, prices, t = course.x[-1:], course.u[-1:], course.prices[-1:], np.array([len(course.u) - 1.0])
        profit = model.profit(course.x[-2:-1, : model.n], u, t)
    else:
        first = -(-len(plan.z) // period) * period  # a time at which a turn begins
        turn = course_of(Plan(stage, plan.cycle), first)
        x, u, prices, t = turn.x[:-1], turn.u, turn.prices[:-1], first + np.arange(period, dtype=float)
        profit = model.profit(x[:, : model.n], u, t)
        apart = (
            np.abs(course.u - u[np.arange(len(course.u)) % period])
            > CHECK.repeating * np.abs(u).max(axis=0) + CHECK.on_limit * problem.u_scale
        )
        start = float(np.flatnonzero(apart.any(axis=1)).max(initial=-1) + 1)
    x = x[:, : model.n]
    gone = (np.abs(x).max(axis=0) < CHECK.extinct * problem.x_scale[: model.n]) & (model.x_min == 0)
    for _ in range(gone.sum()):  # an age class may be all but empty, and fill again from the one before
        gone &= ~(model.rate(np.where(gone, 0.0, x[0]), problem.efforts_at(0.0), t[0]) > 0)
    gone &= np.abs(course.x[:, : model.n]).max(axis=0) > 0
    names = [
        name for name in np.array(model.equations.states)[gone].tolist() if name in own_states(model.case)
    ]
    return LongRun(
        "none" if not period else "steady" if period == 1 else "cycle",
        model.by_state(np.where(gone, 0.0, x.mean(axis=0))),
        model.by_effort(u.mean(axis=0)),
        float(profit.mean()),
        float(period) if period > 1 else None,
        start if period > 1 else None,
        model.by_state(prices[:, : model.n].mean(axis=0)),
        tuple(names),
    )


def _drawn(plan: Plan, course: Course) -> OptimalPath:
    """A finite horizon's last row is the state that is left, with no efforts and no profit."""
    problem = plan.stage.problem
    model, count = plain_model(problem), len(course.x)
    count = min(max(len(plan.z) + 2 * plan.period, CHECK.drawn), count - 1) if problem.infinite else count
    t, x, prices = (
        np.arange(count, dtype=float),
        course.x[:count, : model.n],
        course.prices[:count, : model.n],
    )
    u, switching = (
        np.vstack([each, np.full(model.m, np.nan)])[:count] for each in (course.u, course.switching)
    )
    states, efforts = model.equations.states, model.equations.efforts
    profit = np.where(t < problem.horizon, model.profit(x, u, t), np.nan)
    return OptimalPath(
        t,
        columns(states, x),
        columns(efforts, u),
        columns(states, prices),
        columns(efforts, switching),
        profit,
    )


def _limit_prices(plan: Plan, course: Course) -> dict[str, float] | None:
    if not (extension := plan.stage.problem.extension):
        return None
    efforts, worth = extension.plain.equations.efforts, plan.weights @ np.abs(course.switching)
    prices = {name: 0.0 - float(course.prices[0, i]) for i, name in extension.totals.items()}
    return prices | {f"efforts.{efforts[j]}.max_change": float(worth[j]) for j in extension.slow}


def _lagrangian(plan: Plan, other: DiscountedProblem) -> float:
    """Σ βᵗ(H − μ·xₜ₊₁) + λ₀·x₀ with other numbers; NaN where they move a jump in time to another period."""
    own, z = plan.stage, plan.whole
    stage, equations = Stage(other, own.flow, own.floors), other.model.equations
    (q, _), (y, v, prices, _) = stage.rules(0, len(z)), stage.parts(z)
    if equations.has_switches:
        watch = equations.cached(
            "switches", lambda: Batch([equations.t, equations.p], [switches_in(equations, equations.whole)])
        )
        t = np.arange(len(z) + 1.0)[:, None]
        if (watch(t, other.model.p)[0] != watch(t, own.problem.model.p)[0]).any():
            return math.nan
    original = own.rules(0, len(z))[0]
    flow = stage.compiled.level(z, q)[0][:, 0] - (prices * own.compiled.step(y, v, original)[0]).sum(axis=1)
    first = own.parts(own.compiled.gradient(z[0], original[0])[0])[0]
    return float(stage.fade(len(z), plan.period) @ flow + first @ stage.start) * own.flow
