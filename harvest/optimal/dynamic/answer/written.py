"""From a verified optimum in another of the `forms` to one of the model as it is written.

The policy is replayed again, in that model, and must earn what the form's did.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np

from harvest.model.batch import Array
from harvest.optimal.dynamic.answer.policy import policy_of
from harvest.optimal.dynamic.answer.pulses import mixture_check, pulsed
from harvest.optimal.dynamic.answer.settings import POLICY
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.radau import FINE
from harvest.optimal.dynamic.discretise.scaling import ScaledProblem
from harvest.optimal.dynamic.horizon.solution import Solution
from harvest.optimal.dynamic.result import Arc, DynamicResult, LongRun, OptimalPath, Policy
from harvest.optimal.dynamic.verify.replay import Plan, replayed
from harvest.optimal.forms import Form
from harvest.optimal.problem import DiscountedProblem
from harvest.results import verdict

_CORNER = (
    "For a time the optimum rests on a corner of a min, max or abs. The conditions hold there with a slope "
    "between those on its two sides."
)
_SEGMENTS = (
    "No open-loop replay can follow the path to its end, so it was replayed in segments. In practice the "
    "catch must answer to the stock as it is observed."
)


def as_written(result: DynamicResult, solution: Solution, problem: DiscountedProblem) -> DynamicResult:
    """`problem` is the one as written, and the rest are in a form of it."""
    whole, names = solution.whole(), problem.model.equations.efforts
    form, path = whole.problem.form, _path(whole, problem)
    assert result.policy and result.path and result.long_run
    arcs = [list(_arcs(result.arcs[name], j, whole, path)) for j, name in enumerate(names)]
    plan = Plan(result.policy.t, _stacked(result.policy.efforts)[:, : len(names)])
    for closeness in POLICY.closeness:
        if form.shares:
            plan = Plan(*policy_of(path, arcs, closeness, [share.effort for share in form.shares]))
        if chatters := any(arc.kind == "chatter" for each in arcs for arc in each):
            plan, run = pulsed(path, solution.value, plan, arcs)
        else:
            run = replayed(path, solution.value, plan)
        if run.passed or not form.shares:
            break
    again = {check.name for check in run.checks}
    checks = [*run.checks, *(check for check in result.checks if check.name not in again)]
    checks += [mixture_check(whole, path)] if form.mixed else []
    notes = [
        *[_CORNER] * bool(form.corners),
        *[_SEGMENTS] * (run.segments > 1 and result.replay != "segments"),
    ]
    drawn = _drawn(result.path, form, problem)
    return dataclasses.replace(
        result,
        **verdict(checks),
        attained=result.attained and not chatters,
        replayed_value=run.value,
        replay="open loop" if run.segments == 1 else "segments",
        shadow_prices={name: float(prices[0]) for name, prices in drawn.shadow_prices.items()},
        arcs=dict(zip(names, map(tuple, arcs), strict=True)),
        policy=Policy(plan.times, dict(zip(names, np.ascontiguousarray(plan.efforts.T), strict=True))),
        path=drawn,
        long_run=_long_run(result.long_run, form, problem),
        notes=(*notes, *result.notes),
    )


def _stacked(columns: Mapping[str, Array] | Mapping[str, float]) -> Array:
    return np.array(list(columns.values()), dtype=float).T


def _path(path: Piecewise, problem: DiscountedProblem) -> Piecewise:
    """The path in the case's own variables, without the multipliers of its limits."""
    form, m, positive = path.problem.form, problem.model.m, problem.positive.copy()
    positive[[share.stock for share in form.shares]], positive[[root.stock for root in form.roots]] = (
        True,
        False,
    )
    # A catch that grows with its stock has no use for a stand-in limit.
    u_max = np.where([j in form.converted for j in range(m)], problem.model.u_max, problem.u_max)
    problem = dataclasses.replace(problem, positive=positive, u_max=u_max)
    scaled = ScaledProblem(problem, np.asarray(problem.model.initial), path.units.value)
    units, point = scaled.units, path.within(FINE.points)
    x, prices = form.states(point.x), np.nan_to_num(form.prices(point.x, point.prices))
    y, v, costate = (
        FINE.from_points @ values
        for values in (
            units.to_y(x),
            units.to_v(point.u[..., :m] * form.factors(point.x, m)),
            prices * units.chart.unit(x) / units.value,
        )
    )
    own = [limit.name for limit in path.problem.limits]
    active = np.zeros((len(path), len(problem.limits)), dtype=bool)
    for i, limit in enumerate(problem.limits):
        active[:, i] = limit.name in own and limit.kind != "slope" and path.active[:, own.index(limit.name)]
    density = np.zeros((*y.shape[:2], len(problem.limits)))
    return Piecewise(scaled, path.t, y, v, costate, density, 0.0 * active, path.modes[:, :m], active)


def _arcs(arcs: tuple[Arc, ...], j: int, path: Piecewise, written: Piecewise) -> Iterator[Arc]:
    form, model = path.problem.form, written.problem.model
    for arc in arcs:
        if j in form.converted:
            first, last = (
                np.array([arc.first, arc.last])
                * form.factors(path.sample([arc.start, arc.end]).x, model.m)[:, j]
            )
            arc = dataclasses.replace(arc, first=float(first), last=float(last))
        if arc.constraint == f"max of {model.equations.efforts[j]}":
            most = float(model.u_max[j])
            arc = Arc("max", arc.start, arc.end, most, most)
        elif arc.constraint and arc.constraint.startswith("corner "):
            arc = dataclasses.replace(arc, constraint="a corner")
        if j in form.mixed and arc.kind not in ("min", "max"):
            arc = dataclasses.replace(arc, kind="chatter")
        yield arc


def _drawn(path: OptimalPath, form: Form, problem: DiscountedProblem) -> OptimalPath:
    equations, m, z = problem.model.equations, problem.model.m, _stacked(path.states)
    factors = form.factors(z, m)
    x, prices = form.states(z), form.prices(z, _stacked(path.shadow_prices))
    u, switching = _stacked(path.efforts)[:, :m] * factors, _stacked(path.switching)[:, :m] / factors
    states, efforts, priced, slopes = [
        dict(zip(names, np.ascontiguousarray(values.T), strict=True))
        for names, values in zip(
            [equations.states, equations.efforts] * 2, (x, u, prices, switching), strict=True
        )
    ]
    return OptimalPath(path.t, states, efforts, priced, slopes, path.profit)


def _long_run(run: LongRun, form: Form, problem: DiscountedProblem) -> LongRun:
    """Its stability is left out: the efforts that were held for that are not the case's own."""
    model, z = problem.model, _stacked(run.state)
    x, u = form.states(z), _stacked(run.efforts)[: model.m] * form.factors(z, model.m)
    gone = [model.equations.states[root.stock] for root in form.roots if x[root.stock] == 0]
    return dataclasses.replace(
        run,
        state=model.by_state(x),
        efforts=model.by_effort(u),
        shadow_prices=model.by_state(form.prices(z, _stacked(run.shadow_prices))),
        extinct=tuple(name for name in model.equations.states if name in (*run.extinct, *gone)),
        stability=None,
        eigenvalues=(),
    )
