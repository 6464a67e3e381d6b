"""A constant policy followed again, by LSODA (Petzold 1983) from SciPy.

It shares the model's formulas with the first integration, and nothing else: not the method, the scaling, the
times or the way that troughs are found, which here is by plain dense sampling.

A map or a delay can be chaotic, and then no two integrations agree. So its path is put back into the
equations, and is followed again only to see how many digits it has.
"""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
from numpy.polynomial.legendre import leggauss

from harvest.case.access import formulas_of, spec_of
from harvest.economics.constant import NOTHING, TIGHT, Horizon, Projection
from harvest.economics.course import Course
from harvest.model import Array, Model, column
from harvest.model.events import stops_between
from harvest.model.integrate import integrate

_PARTS = 7  # of each interval of the first integration
# Of a stock's scale, the errors allowed: one that lets it crash and recover, and one above all rounding.
_FLOORS = (1e-22, 1e-13)
_MOST_STEPS = 20_000  # between two times
_ROUNDING, _PERIODS = 1e-15, 40  # a few units in the last place; and the periods of a map that are redone
_NODES, _ECHOES = 6, 4  # of Gauss's rule; and the delays after a jump at which a path is not yet smooth


def _field(horizon: Horizon) -> Callable[..., Array]:
    """The rates, the budgets' flows and the discounted profit. Called so often, it keeps buffers."""
    model, equations = horizon.model, horizon.model.equations

    def compiled() -> ca.Function:
        flows = column(
            [equations.rate, *(budget.integrand for budget in equations.budgets), equations.profit]
        )
        inside = ca.SX.sym("inside")
        return ca.Function("field", [*equations.inputs, inside], [ca.densify(equations.sided(flows, inside))])

    buffer, evaluate = equations.cached("field", compiled).buffer()
    inputs = [np.empty(model.n), np.empty(model.m), np.empty(1), model.p.copy(), np.empty(1)]
    slope = np.empty(model.n + len(equations.budgets) + 1)
    for i, array in enumerate(inputs):
        if array.size:
            buffer.set_arg(i, array.data)
    buffer.set_res(0, slope.data)

    def field(
        y: Array, t: float, middle: float, u: Array, change: Array | None, _alive: object = buffer
    ) -> Array:
        inputs[0][:], inputs[2][0], inputs[4][0] = y[: model.n], t, middle
        inputs[1][:] = u if change is None else u + (t - middle) * change
        evaluate()
        slope[-1] *= math.exp(-horizon.discount * t)
        return slope

    return field


def _by_lsoda(horizon: Horizon, run: Projection, t: Array, u: Array, corners: Array, floor: float) -> Array:
    """At the times t, started afresh at each corner."""
    from scipy.integrate import odeint

    model, known, field = horizon.model, run.course, _field(horizon)
    assert model.initial is not None and known.value is not None
    sums = np.column_stack([known.value] if known.totals is None else [known.totals, known.value])
    sizes = np.abs(sums).max(axis=0)
    errors = np.append(floor * horizon.scales.x, TIGHT * np.where(sizes > 0, sizes, 1.0))
    y = np.tile(np.append(model.initial, 0 * sizes), (len(t), 1))
    for a, b in itertools.pairwise(np.union1d([0, len(t) - 1], np.flatnonzero(np.isin(t, corners)))):
        # LSODA refuses a step of mere rounding.
        moved = a + np.flatnonzero(t[a : b + 1] - t[a] > TIGHT * t[a])
        y[a : b + 1] = y[a]
        if len(moved):
            change = (u[b] - u[a]) / (t[b] - t[a])
            piece = ((t[a] + t[b]) / 2, (u[a] + u[b]) / 2, change if change.any() else None)
            options = {"rtol": TIGHT, "atol": errors, "tcrit": t[b : b + 1], "mxstep": _MOST_STEPS}
            y[moved] = odeint(field, y[a], t[[a, *moved]], piece, **options)[1:]
    return y


def followed_again(horizon: Horizon, run: Projection) -> Projection | None:
    """None if the integrator gives up."""
    from scipy.integrate import ODEintWarning

    model, known = horizon.model, run.course
    if model.kind != "continuous":
        return _disturbed(horizon, run)
    ends = known.t[[0, -1]]
    corners = np.append(
        stops_between(model, ends, with_profit=True, with_limits=bool(model.equations.budgets)),
        horizon.schedule.at(run.u, ends)[0],
    )
    corners = np.append(corners, [max(ends[1] - horizon.period, 0.0)] if horizon.period else [])
    inner = np.linspace(known.t[:-1], known.t[1:], _PARTS + 1)[1:-1].ravel()
    lows = np.append(known.t[known.x.argmin(axis=0)], run.when[run.when < ends[1]])
    t, u = horizon.schedule.at(run.u, np.unique(np.concatenate([inner, lows, corners])))
    for floor in _FLOORS:
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                y = _by_lsoda(horizon, run, t, u, corners, floor)
            except ODEintWarning:
                continue
        if np.isfinite(y).all():
            totals = None if known.totals is None else y[:, model.n : -1]
            return horizon.judged(Course(t, y[:, : model.n], u, y[:, -1], totals), level=run.u, closely=True)
    return None


def _disturbed(horizon: Horizon, run: Projection) -> Projection | None:
    """A map from a start that differs by rounding, or a model with delays at a tighter tolerance."""
    model, known = horizon.model, run.course
    assert model.initial is not None
    start = model.initial * (1 + _ROUNDING * horizon.discrete)
    options: dict[str, Any] = {
        "scale": horizon.scales.x,
        "discount": horizon.discount,
        "tolerance": TIGHT / 100,
    }
    path = integrate(model, start, known.t, known.u, **options)
    course = replace(known, x=path.x, value=path.value, past=path.past)
    return horizon.judged(course, level=run.u, closely=True) if path.complete else None


def defect(horizon: Horizon, run: Projection) -> float:
    """How far a map's or a delay's path, and its value, are from what the case's own formulas give."""
    model, course = horizon.model, run.course
    assert course.value is not None
    if horizon.discrete:
        rows = np.unique(np.geomspace(1, len(course.t) - 1, _PERIODS).astype(int)) - 1
        steps = np.array([_period(model, course.x[k], course.u[k], course.t[k]) for k in rows])
        earned = steps[:, -1] / (1 + horizon.discount) ** course.t[rows]
        moves = np.column_stack([steps[:, :-1] - course.x[rows + 1], earned - np.diff(course.value)[rows]])
    else:
        moves = _integrals(horizon, course)
    sizes = np.append(np.maximum(np.abs(course.x).max(axis=0), horizon.scales.x), run.size or 1.0)
    return float(np.abs(moves / sizes).max())


def _period(model: Model, x: Array, u: Array, t: float) -> list[float]:
    """The next states and the profit, in plain floats."""
    values = {
        "t": float(t),
        **model.by_state(np.where(model.x_min >= 0, np.maximum(x, NOTHING), x)),
        **model.by_effort(u),
    }
    for name, formula in formulas_of(model.case).items():
        values[name] = formula.evaluate(values)
    return [
        *(state.next.evaluate(values) for state in spec_of(model.case).states.values() if state.next),
        values["profit"],
    ]


def _integrals(horizon: Horizon, course: Course) -> Array:
    """By Gauss's rule, less the path's own: the states' gain on each interval, and the whole value."""
    model, lagged, past = horizon.model, horizon.model.equations.lagged, course.past
    assert past and course.value is not None
    bends = np.append(course.t[:1], course.t[1:][(course.u[1:] != course.u[:-1]).any(axis=1)])
    bends = np.append(bends, stops_between(model, course.t[[0, -1]], with_profit=True))
    echoes = np.add.outer(
        bends, np.append(np.outer(np.arange(_ECHOES), model.delays), np.add.outer(model.delays, model.delays))
    )
    edges, (nodes, weights) = np.union1d(course.t, echoes[echoes < course.t[-1]]), leggauss(_NODES)
    half = np.diff(edges)[:, None] / 2
    t = (edges[:-1, None] + half * (1 + nodes)).ravel()
    earlier = (part.reshape(len(t), -1) for part in past((t[:, None] - model.delays).ravel()))
    rate, profit, _ = lagged.flows(*past(t), t[:, None], model.p, *earlier)
    flows = np.column_stack([rate, profit[:, 0] * np.exp(-horizon.discount * t)]).reshape(
        len(half), _NODES, -1
    )
    gains = half * (weights @ flows)
    missed = np.full(len(half), gains[:, -1].sum() - course.value[-1])
    return np.column_stack([gains[:, :-1] - np.diff(past(edges)[0], axis=0), missed])
