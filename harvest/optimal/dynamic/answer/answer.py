"""A path turned into a result: its arcs, its policy and the replay of that, and the points that are drawn."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from harvest.errors import Failure
from harvest.model.batch import Array
from harvest.optimal.dynamic.answer.policy import arcs_of, policy_of
from harvest.optimal.dynamic.answer.repeats import repeated
from harvest.optimal.dynamic.answer.settings import POLICY
from harvest.optimal.dynamic.answer.stated import limit_prices
from harvest.optimal.dynamic.arcs.impulses import Kick, collapsed, instants
from harvest.optimal.dynamic.arcs.settings import IMPULSE
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.horizon.solution import Repeats
from harvest.optimal.dynamic.result import Arc, DynamicResult, Impulse, OptimalPath, Policy
from harvest.optimal.dynamic.verify.replay import Breach, Plan, replayed, worst_breach
from harvest.optimal.dynamic.verify.settings import VERIFY
from harvest.optimal.problem import DiscountedProblem
from harvest.results import verdict

_CUT_SHORT = "The policy is listed for only so many turns of its cycle; the last one repeats for ever."


class Answer(NamedTuple):
    result: DynamicResult  # with the replay's checks alone
    earned: float  # by its policy; −∞ if that cannot be followed
    breach: Breach

    @property
    def doubts(self) -> list[str]:
        size, limit, time = self.breach
        broken = f"The policy breaks {limit} at t = {time:.6g}, by {size:.2g} of its scale."
        return [broken] if size > VERIFY.breach else []


def answer_of(whole: Piecewise, value: float, repeats: Repeats | None = None) -> Answer:
    """If the replay disputes `value`, its own is reported."""
    (path, kicks), problem, model = collapsed(whole), whole.problem, whole.problem.model
    arcs, names = arcs_of(path), model.equations.efforts
    for closeness in POLICY.closeness:
        plan = Plan(*policy_of(path, arcs, closeness), kicks, repeats.period if repeats else None)
        # A tall step that stands for an impulse shows no want of a limit.
        amounts = (
            np.trapezoid(plan.efforts * (plan.efforts > problem.u_max / 2), plan.times, axis=0)
            / problem.u_scale
        )
        require_limits(
            problem,
            plan.efforts
            * ~(problem.impulsive & (amounts * problem.rate < IMPULSE.most) & (plan.efforts > 0)),
        )
        if (run := replayed(path, value, plan)).passed or path.in_steps.any():
            break
    between = path.within(np.linspace(0, 1, POLICY.breach_points))
    breach = max(run.breach, worst_breach(problem, between.x, between.u, between.t, final=not kicks))
    arcs, notes = _with_impulses(problem, arcs, kicks), list(_notes(path, run.segments))
    if repeats:
        plan, arcs, turns = repeated(plan, arcs, repeats)
        notes += [_CUT_SHORT] * (turns < repeats.more)
    impulses = (
        Impulse(k.time, {n: a for n, a in model.by_effort(k.amounts).items() if a}) for k in plan.kicks
    )
    result = DynamicResult(
        **verdict(run.checks),
        value=value if run.checks[0].passed else run.value,
        replayed_value=run.value,
        replay="open loop" if run.segments == 1 else "segments",
        horizon=None if problem.infinite else problem.horizon,
        shadow_prices=model.by_state(np.where(path.units.absent, np.nan, whole.sample(0.0).prices)),
        limit_prices=limit_prices(whole, repeats) or None,
        arcs=dict(zip(names, map(tuple, arcs), strict=True)),
        policy=Policy(plan.times, columns(names, plan.efforts), tuple(impulses)),
        path=_drawn(path, whole),
        notes=tuple(notes),
        _case=model.case,
    )
    return Answer(result, run.value if np.isfinite(run.value) else -np.inf, breach)


def _with_impulses(problem: DiscountedProblem, arcs: list[list[Arc]], kicks: list[Kick]) -> list[list[Arc]]:
    """Each effort's arcs, cut at its impulses. Those at one instant are told as one."""
    own = (problem.extension.plain if problem.extension else problem.model).equations.states
    for time, group in itertools.groupby(kicks, key=lambda kick: kick.time):
        together = list(group)
        for j in np.flatnonzero(amounts := np.sum([kick.amounts for kick in together], axis=0)).tolist():
            taken = np.sum([kick.takes(problem, j) for kick in together], axis=0)
            takes = {name: size for name, size in problem.model.by_state(taken).items() if name in own}
            impulse = Arc("impulse", time, time, math.inf, math.inf, amount=float(amounts[j]), takes=takes)
            before = [replace(arc, end=min(arc.end, time)) for arc in arcs[j] if arc.start < time]
            arcs[j] = [
                *before,
                impulse,
                *(replace(arc, start=max(arc.start, time)) for arc in arcs[j] if arc.end > time),
            ]
    return arcs


def require_limits(problem: DiscountedProblem, efforts: Array) -> None:
    model = problem.model
    for key, limit, stand_in in (("max", model.u_max, problem.u_max), ("min", model.u_min, problem.u_min)):
        for j in np.flatnonzero(np.isinf(limit) & (np.abs(efforts) > np.abs(stand_in) / 2).any(axis=0)):
            name, cause = model.equations.efforts[j], "more of it is always better"
            raise Failure(f"The problem is unbounded in {name}: {cause}. Give efforts.{name}.{key}.")


def _notes(path: Piecewise, segments: int) -> Iterator[str]:
    if segments > 1:
        yield (
            "The optimal path is so unstable that no open-loop replay can follow it, so it was replayed in "
            f"{segments} segments. In practice the effort must answer to the state as it is observed."
        )
    for name in np.array(path.problem.model.equations.states)[path.units.absent]:
        yield f"{name} starts at zero and nothing brings it in, so it has no shadow price."


def columns(names: tuple[str, ...], values: Array) -> dict[str, Array]:
    return dict(zip(names, np.ascontiguousarray(values.reshape(-1, len(names)).T), strict=True))


def _drawn(path: Piecewise, whole: Piecewise) -> OptimalPath:
    """Both ends of every interval, so that jumps show, and points between them as the size allows.

    The states before a first impulse and after a last one are those of the `whole` path.
    """
    equations = path.problem.model.equations
    point = path.within(np.linspace(0, 1, int(np.clip(POLICY.points // len(path), 2, POLICY.per_interval))))
    rows, ends = np.arange(point.t.size), whole.sample(whole.t[[0, -1]])
    kicked = instants(whole)[[0, -1]]
    rows = np.concatenate([rows[: int(kicked[0])], rows, rows[len(rows) - kicked[1] :]])
    switching, profit = point.flow()[2], point.profit()
    x, u, prices, switching = (
        item.reshape(point.t.size, -1)[rows] for item in (point.x, point.u, point.prices, switching)
    )
    x[[0, -1]], prices[[0, -1]] = ends.x, ends.prices
    return OptimalPath(
        t=np.column_stack([path.t[:-1], point.t[:, 1:-1], path.t[1:]]).ravel()[rows],
        states=columns(equations.states, x),
        efforts=columns(equations.efforts, u),
        shadow_prices=columns(equations.states, np.where(path.units.absent, np.nan, prices)),
        switching=columns(equations.efforts, switching),
        profit=profit.ravel()[rows],
    )
