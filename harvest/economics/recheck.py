"""A constant policy followed again, by LSODA (Petzold 1983) from SciPy.

It shares the model's formulas with the first integration, and nothing else: not the method, the scaling, the
times or the way that troughs are found, which here is by plain dense sampling.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable

import casadi as ca
import numpy as np

from harvest.economics.constant import TIGHT, Horizon, Projection
from harvest.economics.course import Course
from harvest.model import Array
from harvest.model.events import stops_between

_PARTS = 7  # of each interval of the first integration
# Of a stock's scale, the errors allowed: one that lets it crash and recover, and one above all rounding.
_FLOORS = (1e-22, 1e-13)
_MOST_STEPS = 20_000  # between two times


def _field(horizon: Horizon, u: Array) -> Callable[[Array, float], Array]:
    """The rates and the discounted profit. It is called so often that it keeps its buffers."""
    model, equations = horizon.model, horizon.model.equations
    flows = ca.densify(ca.vertcat(equations.rate, equations.profit))
    buffer, evaluate = equations.cached(
        "field", lambda: ca.Function("field", equations.inputs, [flows])
    ).buffer()
    inputs, slope = [np.empty(model.n), u.copy(), np.empty(1), model.p.copy()], np.empty(model.n + 1)
    for i, array in enumerate(inputs):
        if array.size:
            buffer.set_arg(i, array.data)
    buffer.set_res(0, slope.data)

    def field(y: Array, t: float, _alive: object = buffer) -> Array:
        inputs[0][:], inputs[2][0] = y[:-1], t
        evaluate()
        slope[-1] *= math.exp(-horizon.discount * t)
        return slope

    return field


def followed_again(horizon: Horizon, run: Projection) -> Projection | None:
    """None if LSODA gives up."""
    from scipy.integrate import ODEintWarning, odeint

    model, u, known = horizon.model, run.u, run.course
    assert model.initial is not None and known.value is not None
    events = stops_between(model, known.t[[0, -1]], with_profit=True)
    inner = np.linspace(known.t[:-1], known.t[1:], _PARTS + 1)[1:-1]
    t = np.union1d(
        inner,
        np.concatenate([known.t[[0, -1, *known.x.argmin(axis=0)]], events, run.when[run.when < horizon.end]]),
    )
    t = t[np.diff(t, append=np.inf) > TIGHT * t]  # LSODA refuses a step of mere rounding
    field = _field(horizon, u)
    stops = t[np.searchsorted(t, np.append(events, t[-1]))]
    for floor in _FLOORS:
        errors = np.append(floor * horizon.scales.x, TIGHT * (np.abs(known.value).max() or 1.0))
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                y = odeint(
                    field,
                    [*model.initial, 0.0],
                    t,
                    rtol=TIGHT,
                    atol=errors,
                    tcrit=np.unique(stops),
                    mxstep=_MOST_STEPS,
                )
            except ODEintWarning:
                continue
        if np.isfinite(y).all():
            return horizon.judged(Course(t, y[:, :-1], np.tile(u, (len(t), 1)), y[:, -1]), constant=True)
    return None
