"""The evidence for a plan: a replay in the user's terms, the maximum principle, and the golden rule."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from harvest.case.access import spec_of
from harvest.model.batch import Array, Batch, Mask
from harvest.model.integrate import integrate
from harvest.model.model import Model
from harvest.optimal.periods.conditions import Conditions
from harvest.optimal.periods.horizon import Plan
from harvest.optimal.periods.settings import CHECK
from harvest.optimal.pontryagin.hamiltonian import hamiltonian_of
from harvest.optimal.pontryagin.rest import Rest, priced, settle
from harvest.optimal.pontryagin.steady import Candidate, candidates
from harvest.optimal.problem import DiscountedProblem
from harvest.results import Check


class Course(NamedTuple):
    """A plan in the user's units, with a row for each period; x has one more. Added states are included."""

    x: Array
    u: Array  # as the case means them, so a slow effort is its level
    prices: Array  # λ, like x
    switching: Array  # ∂H/∂u, leaving out the efforts' own bounds
    met: Mask  # the rows of g that leave no room


def plain_model(problem: DiscountedProblem) -> Model:
    return problem.extension.plain if problem.extension else problem.model


def course_of(plan: Plan, first: int = 0) -> Course:
    """From the time `first`. What is on a bound but for rounding is put on it."""
    stage, problem, z, m = plan.stage, plan.stage.problem, plan.whole, plan.stage.m
    q, equal = stage.rules(first, len(z))
    (y, v, later, multipliers), model = stage.parts(z), plain_model(problem)
    prices, _, onward, slack = stage.parts(stage.compiled.gradient(z, q)[0])
    y, near = np.vstack([y, onward[-1]]), CHECK.on_limit if plan.exact else CHECK.breach
    x = np.where(np.abs(y) < CHECK.rounding, 0.0, y) * problem.x_scale
    u, size = v * problem.u_scale, problem.u_scale.copy()
    if extension := problem.extension:
        u[:, extension.slow], size[extension.slow] = (
            x[1:, extension.levels],
            problem.x_scale[extension.levels],
        )
    for bound in (model.u_min, model.u_max):
        u = np.where(np.abs(u - bound) < CHECK.rounding * size, bound, u)
    last = later[-1] * stage.growth * stage.flow / problem.x_scale
    if not problem.infinite:  # the salvage, and the limits that the last state meets
        ahead = np.array(stage.chosen, dtype=int)[stage.compiled.ahead]
        pressing = multipliers[-1, 2 * m : 2 * m + len(stage.chosen)][stage.compiled.ahead] * stage.flow
        at_end = x[-1], u[-1], problem.horizon, problem.data
        last = (pressing / problem.limit_scale[ahead]) @ problem.statement.limit_terms(*at_end)[1][ahead]
        last = last * stage.growth + hamiltonian_of(problem.statement).salvage(*at_end)[1]
    return Course(
        x,
        np.clip(u, model.u_min, model.u_max),
        np.vstack([prices * stage.flow / problem.x_scale, last]),
        (multipliers[:, m : 2 * m] - multipliers[:, :m]) * stage.flow / problem.u_scale,
        equal | (slack < near),
    )


class Replay(NamedTuple):
    value: float
    segments: int
    checks: list[Check]  # that of the value first

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)


def replayed(plan: Plan, course: Course) -> Replay:
    """Open loop.

    A path that magnifies its own rounding is taken up again wherever the replay drifts from it.
    """
    problem, count = plan.stage.problem, len(course.u)
    model = plain_model(problem)
    planned, size, times = course.x[:, : model.n], problem.x_scale[: model.n], np.arange(count + 1.0)
    x, u, first, reach, joints = planned.copy(), np.vstack([course.u, course.u[-1]]), 0, count, []
    x[0] = model.initial
    while first < count:
        part = slice(first, min(first + reach, count) + 1)
        run = integrate(model, x[first], times[part], u[part], scale=size).x
        if not first and (whole := _judged(plan, run, u)).passed:
            return whole
        drift = (np.abs(run - planned[part]) / (size + np.abs(planned[part]))).max(axis=1)
        kept = max(int(np.logical_and.accumulate(drift <= CHECK.drift).sum()) - 1, 1)
        x[first : first + kept] = run[:kept]
        joints.append(drift[kept])
        first, reach = first + kept, 2 * kept
    value, _, checks = _judged(plan, x, u)
    checks.append(Check("replayed segments join", np.max(joints), CHECK.drift))
    return parts if (parts := Replay(value, len(joints), checks)).passed else whole


def _judged(plan: Plan, x: Array, u: Array) -> Replay:
    problem, t = plan.stage.problem, np.arange(len(x), dtype=float)
    model, table = plain_model(problem), spec_of(problem.model.case).dynamic
    value = float(plan.weights @ model.profit(x[:-1], u[:-1], t[:-1]))
    if table and table.salvage and not problem.infinite:
        value += float(
            model.fade(t[-1], problem.discount) * model.evaluate(table.salvage, x[-1], u[-1], t[-1])
        )
    breach = abs(float(np.max([np.max(-slack, initial=0.0) for slack in _slacks(problem, x, u, t)])))
    error = abs(value / plan.stage.flow - plan.value) / plan.gross
    checks = [
        Check("replayed value", error, CHECK.value),
        Check("constraints in the replay", breach, CHECK.breach),
    ]
    return Replay(value, 1, checks)


def _slacks(problem: DiscountedProblem, x: Array, u: Array, t: Array) -> Iterator[Array]:
    """Of every limit over its scale, from the case's own words and with none of the solver's restatements."""
    model, spec = plain_model(problem), spec_of(problem.model.case)
    equations, size = model.equations, problem.x_scale[: model.n]
    sizes = dict(zip((limit.name for limit in problem.limits), problem.limit_scale, strict=True))

    def values(formula: Any) -> Array:
        return Batch(equations.inputs, [ca.SX(formula)])(x, u, t[:, None], model.p)[0][:, 0]

    def room(gap: Array | float, sign: str) -> Array:
        return np.asarray(-np.abs(gap) if sign == "==" else gap if sign == ">=" else -gap)

    yield np.minimum(x - model.x_min, model.x_max - x) / size
    yield 1 - np.abs(np.diff(u, axis=0, prepend=model.held[None])) / model.max_change
    plain = zip(equations.constraints, equations.slack.elements(), equations.equalities, strict=True)
    for name, slack, equal, when in (*((*rule, 1) for rule in plain), *equations.timed):
        applies = (values(when) != 0) & ((t < t[-1]) | (not ca.depends_on(slack, equations.u)))
        yield room(values(slack)[applies], "==" if equal else ">=") / sizes[f"constraints.{name}"]
    for i, (_, flow, sign, limit) in zip(
        problem.extension.totals if problem.extension else (), equations.budgets, strict=True
    ):
        yield room(values(flow)[:-1].sum() - values(limit)[0], sign) / problem.x_scale[i]
    for name, level in spec.dynamic.final.items() if spec.dynamic else ():
        i = equations.states.index(name)
        yield room(x[-1, i] - level, level.sign) / size[i]


def principle(plan: Plan) -> list[Check]:
    """Along the whole path, across the joint with its cycle too."""
    stage, z = plan.stage, plan.whole[: max(len(plan.z) + 2 * plan.period, CHECK.drawn)]
    conditions = Conditions(stage, len(z))
    residual, size, _ = conditions.residuals(z)
    adjoint, switching, _, limits = (float(part.max()) for part in stage.parts(np.abs(residual / size)))
    limits = max(limits, float(np.abs(stage.corners(residual)).max(initial=0.0)))
    return [
        Check("adjoint equations", adjoint, CHECK.conditions),
        Check("switching function", switching, CHECK.conditions),
        Check("constraints, and the sign of their multipliers", limits, CHECK.conditions),
        Check("second-order condition", conditions.second_variation(z), CHECK.second_order),
    ]


def golden_rule(plain: DiscountedProblem, x: Array, u: Array) -> tuple[Candidate | None, list[Check]]:
    """The analytic side's steady state beside the path's. One with more limits than efforts has no root."""
    model, present = plain.model, np.abs(x) > CHECK.extinct * plain.x_scale
    present |= ~plain.positive
    free, active = (
        (model.u_min < u) & (u < model.u_max),
        plain.path_limits & (plain.slack(x, u) < CHECK.on_limit),
    )
    if active.sum() > free.sum() or not plain.seasons.autonomous:
        return None, []
    z = np.concatenate([x * present, 0 * x, u, 0.0 * active])
    rest = settle(plain, priced(plain, Rest(z[None], np.concatenate([present, present, free, active])[None])))
    found = candidates(plain, rest) if np.isfinite(rest.z).all() else []
    if not found:
        return None, [Check("golden rule", np.nan, CHECK.golden_rule)] * bool(present.all())
    gap = np.abs(np.append((found[0].x - x) / plain.x_scale, (found[0].u - u) / plain.u_scale)).max()
    return found[0], [Check("golden rule", gap, CHECK.golden_rule)]
