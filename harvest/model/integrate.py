"""Advancing the state: dx/dt = f(x, u, t), by `extrapolate`, or else by CVODES (Hindmarsh et al., 2005).

`integrate` follows any model under any open-loop policy, with the present value of its profit. It cuts time
into pieces at the times asked for and at the model's own events, so that none is stepped over, and maps each
piece to 0 ≤ s ≤ 1, so that one compiled integrator serves them all. The efforts enter a piece as one
expression in s; a feedback rule would be another expression, in x, in the same place. A map is handed on to
`iterate`, and a model with delays to `delayed`.

`Flow` is the special case that long runs need: an autonomous model, which has no events, with the efforts
held. It works in a chart, where no stock can turn negative and one at e⁻³⁰⁰⁰ of its scale can come back.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from harvest.case.access import layout_of
from harvest.model.batch import TINY, Array
from harvest.model.coordinates import Chart, charted
from harvest.model.delayed import follow_delayed
from harvest.model.equations import Equations
from harvest.model.events import stops_between
from harvest.model.extrapolate import extrapolation
from harvest.model.iterate import iterate
from harvest.model.model import Model
from harvest.model.solvers import solver_call
from harvest.model.trajectory import HUGE as HUGE, Past, Stop as Stop, Trajectory as Trajectory

# Stocks are followed to relative accuracy down to this share of their scale, since a stock may crash and
# recover. Where rounding in the rates makes that impossible, the second floor serves.
_FLOOR, _COARSE_FLOOR = 1e-12, 1e-3
_VALUE_FLOOR = 1e-2  # the same for the value, which starts from zero
_CHUNK = 32  # pieces to a call of CasADi, whose overhead is about that of a short piece
_HALVINGS = 36  # place the end of a path to 1e-11 of its piece, which is the integrator's own accuracy
_LOOK_AHEAD = 1e-6  # of a piece: well past an end so placed, and too short for a regular path to move

SAMPLES = 512  # of a run in a chart: some thirty to a turn, over as many turns as a run is meant to hold
ROUGH, TIGHT = 1e-7, 1e-12  # tolerances of a run that only shows the way, and of one that checks
_BRAKE = 1e-3  # a flow comes to rest within this distance in z beyond a bound, and so never blows up
_STEEPEST = 1e9  # the fastest fall in z, over the natural rate: z has a pole where a stock dies out
_THRESHOLD_STEPS = 2000  # between two times, which is enough for a dozen crossings of a threshold
_FLOW_STEPS = 20_000  # between two samples; a failed run is charged a tenth of that


def _cvodes(dae: dict[str, Any], times: ArrayLike, tolerance: float, max_steps: int, **more: str) -> Any:
    """From time 0. The tolerance is relative for states above one, and absolute below."""
    # With no least step, one that underflows to zero is taken for arrival at the end.
    options = {"reltol": tolerance, "abstol": tolerance, "max_num_steps": max_steps, "min_step_size": TINY}
    quiet = {"disable_internal_warnings": True, "show_eval_warnings": False}
    return ca.integrator("flow", "cvodes", dae, 0.0, times, {**options, **quiet, **more})


def _steps(model: Model, usual: int) -> int:
    """A path that slides along a threshold uses every step that it is allowed, and gets nowhere."""
    return min(usual, _THRESHOLD_STEPS) if layout_of(model.case).thresholds else usual


def _attempt(integrator: Any, **arguments: Array) -> Array | None:
    """A row for each time reached, or None if the integrator gives up."""
    try:
        with solver_call():
            return integrator(**arguments)["xf"].full().T
    except RuntimeError:
        return None


def _stepper(equations: Equations, tolerance: float, with_value: bool, max_steps: int) -> tuple[Any, Any]:
    """The state and value across one piece, and across a chunk of them."""
    n, m = equations.x.numel(), equations.u.numel()
    z, scale = ca.SX.sym("z", n + 1), ca.SX.sym("scale", n + 1)
    s, start, length, elapsed, discount = ca.SX.sym("time", 5).elements()
    u0, u1 = ca.SX.sym("u0", m), ca.SX.sym("u1", m)
    whole = equations.sided(
        ca.vertcat(equations.rate, equations.profit if with_value else 0), start + length / 2
    )
    now = [z[:n] * scale[:n], u0 + s * (u1 - u0), start + s * length]
    rate, profit = ca.vertsplit(ca.substitute([whole], equations.inputs[:3], now)[0], [0, n, n + 1])
    ode = length * ca.vertcat(rate, ca.exp(-discount * (elapsed + s * length)) * profit) / scale
    p = ca.vertcat(scale, start, length, elapsed, u0, u1, discount, equations.p)
    dae, timed = {"x": z, "t": s, "p": p, "ode": ode}, equations.depends_on_time(whole)
    flow = _cvodes(dae, 1.0, tolerance, max_steps, linear_solver="qr")
    quick = equations.cached(("extrapolation", with_value), lambda: extrapolation(dae, timed))
    state, found, inputs = ca.MX.sym("z", n + 1), ca.MX.sym("found", n + 1), ca.MX.sym("p", p.numel())
    ways = (ca.Function("way", [found, state, inputs], [x]) for x in (found, flow(x0=state, p=inputs)["xf"]))
    first = state / inputs[: n + 1]
    last, arrived = quick(first, inputs, tolerance)
    end = inputs[: n + 1] * ca.Function.if_else("piece", *ways)(arrived, last, first, inputs)
    step = ca.Function("step", [state, inputs], [end], ["x0", "p"], ["xf"])
    return step, step.mapaccum(_CHUNK)


def integrate(
    model: Model,
    start: ArrayLike,
    times: ArrayLike,
    efforts: ArrayLike,
    *,
    scale: ArrayLike | None = None,
    discount: float | None = None,
    tolerance: float = 1e-10,
    max_steps: int = 100_000,
    show_events: bool = False,
    past: Past | None = None,
) -> Trajectory:
    """The states at `times`, from `start` at the first of them. `show_events` adds rows for the events.

    `efforts` is one vector, held throughout, or a row for each time, read by linear interpolation with a time
    repeated at each jump. The value is accumulated only when a `discount` is given. `scale` is the typical
    size of each state; the default is the start. `max_steps` is for each piece.

    For a map the times are whole numbers, and a row of efforts is held until the next. With delays, `past` is
    what came before. By default the efforts were held, and the states followed their history if the path
    begins at the case's initial state, and otherwise stood at `start`.
    """
    t, x0 = np.asarray(times, dtype=float), np.asarray(start, dtype=float)
    u = np.broadcast_to(np.asarray(efforts, dtype=float), (len(t), model.m))
    size = np.abs(x0 if scale is None else np.asarray(scale, dtype=float))
    size = np.where(size > 0, size, size.max() or 1.0)
    if model.kind == "discrete":
        return iterate(model, x0, t, u, size, discount)
    if model.kind == "delay":
        return follow_delayed(model, x0, t, u, size, discount, tolerance, max_steps, past)
    flow = np.abs(model.profit(np.where(x0 != 0, x0, size), u, t))
    span = min(t[-1] - t[0], 1 / discount) if discount else t[-1] - t[0]
    fade = np.exp(-(discount or 0.0) * (t - t[0]))
    typical = np.trapezoid(np.nan_to_num(flow * fade, posinf=0.0), t) / (np.trapezoid(fade, t) or 1.0)
    units = np.append(_FLOOR * size, _VALUE_FLOOR * typical * span or 1.0)

    shown = np.ones(len(t), dtype=bool)
    if len(stops := stops_between(model, t, with_profit=discount is not None)):
        k = np.searchsorted(t, stops)
        between = u[k - 1] + ((stops - t[k - 1]) / (t[k] - t[k - 1]))[:, None] * (u[k] - u[k - 1])
        t, u, shown = np.insert(t, k, stops), np.insert(u, k, between, 0), np.insert(shown, k, show_events)

    key = (tolerance, discount is not None, _steps(model, max_steps))
    step, chunk = model.equations.cached(("integrator", *key), lambda: _stepper(model.equations, *key))
    k = np.flatnonzero(np.diff(t) > 0)
    units, fixed = (np.tile(row, (len(k), 1)) for row in (units, np.append(discount or 0.0, model.p)))
    pieces = np.column_stack([units, t[k], t[k + 1] - t[k], t[k] - t[0], u[k], u[k + 1], fixed])
    z = np.full((len(k) + 1, model.n + 1), np.nan)
    z[0] = np.append(x0, 0.0)
    done, stride, coarse = 0, _CHUNK, False
    while done < len(k):
        count = stride if done + stride <= len(k) else 1
        reached = _attempt(chunk if count > 1 else step, x0=z[done], p=pieces[done : done + count].T)
        if reached is not None:
            z[done + 1 : done + count + 1], done = reached, done + count
        elif count > 1:
            stride = 1
        elif not coarse:
            pieces[:, : model.n], coarse = _COARSE_FLOOR * size, True
        else:
            break

    def why_stopped() -> Stop | None:
        if done == len(k):
            return None
        (early, late), (first, last) = t[k[done] : k[done] + 2], u[k[done] : k[done] + 2]
        follow = functools.partial(integrate, model, scale=size, discount=discount, max_steps=max_steps)

        def effort(at: ArrayLike) -> Array:
            return first + np.multiply.outer((np.asarray(at) - early) / (late - early), last - first)

        end, x = farthest(lambda x, ends: follow(x, ends, effort(ends)).x[-1], z[done, :-1], early, late)
        return _obstacle(model, x, effort(end), end, _LOOK_AHEAD * (late - early), size)

    rows = z[np.append(0, np.cumsum(np.diff(t) > 0))[shown]]
    return Trajectory(t[shown], rows[:, :-1], rows[:, -1], why_stopped)


def farthest(
    advance: Callable[[Array, list[float]], Array], x: Array, early: float, late: float
) -> tuple[float, Array]:
    """By bisection, the last time and state before `advance(x, [from, to])` turns NaN."""
    for _ in range(_HALVINGS):
        middle = (early + late) / 2
        if np.isfinite(reached := advance(x, [early, middle])).all():
            early, x = middle, reached
        else:
            late = middle
    return early, x


def _obstacle(model: Model, x: Array, u: Array, t: float, ahead: float, size: Array) -> Stop:
    """What a short step of Euler's method meets, from the last state that could be reached."""
    with np.errstate(all="ignore"):
        beyond = x + ahead * model.rate(x, u, t)
        if ((np.abs(beyond) > 2 * np.abs(x)) & (np.abs(x) > size) | (np.abs(x) > np.exp(HUGE) * size)).any():
            return "unbounded"
        flows = np.append(model.rate(beyond, u, t + ahead), model.profit(beyond, u, t + ahead))
        return "steps" if np.isfinite(flows).all() and (beyond * x >= 0).all() else "domain"


def _in_chart(equations: Equations, samples: int, tolerance: float, max_steps: int) -> Any:
    z, data, g = charted(equations, equations.rate)
    low, high = ca.SX.sym("low", z.numel()), ca.SX.sym("high", z.numel())
    length, steepest = ca.SX.sym("length"), ca.SX.sym("steepest")
    room = ca.mmin(ca.fmin(z - low, high - z))
    # A quota drives a stock through zero, where a logarithm or a power of it is undefined.
    g = ca.substitute(g, z, ca.fmax(z, low + _FLOOR))
    ode = length * ca.if_else(g < -steepest, -steepest, g) * ca.fmin(1, ca.fmax(0, 1 + room / _BRAKE))
    p = ca.vertcat(length, steepest, low, high, data, equations.u, equations.p)
    return _cvodes({"x": z, "p": p, "ode": ode}, np.linspace(0, 1, samples + 1)[1:], tolerance, max_steps)


class Flow:
    """dz/dt = g(z) in a chart. `rate` is the model's natural rate, and `steps` counts the work so far."""

    def __init__(self, model: Model, chart: Chart, rate: float) -> None:
        assert model.kind == "continuous", "a flow is that of an ODE"
        assert model.autonomous, "a flow would step over the model's events"
        self.model, self.chart, self.rate, self.steps = model, chart, rate, 0
        # Zero is no bound on a logarithm. The number stays finite for the sake of the derivatives.
        low = np.where(chart.logarithmic & (model.x_min == 0), -1e100, np.fmax(chart.z(model.x_min), -HUGE))
        high = np.minimum(chart.z(model.x_max), HUGE)
        self._low, self._high = np.where(chart.absent, -1.0, low), np.where(chart.absent, 1.0, high)
        self._fixed = np.hstack([_STEEPEST * rate, self._low, self._high, chart.data, model.held, model.p])

    def run(self, z: Array, length: float, samples: int = SAMPLES, tolerance: float = 1e-8) -> Array | None:
        """z at even times from 0 to `length`, as (samples + 1, n); None if the integrator gives up."""
        equations, key = self.model.equations, (samples, tolerance, _steps(self.model, _FLOW_STEPS))
        integrator = equations.cached(("flow", *key), lambda: _in_chart(equations, *key))
        path = _attempt(integrator, x0=z, p=np.append(length, self._fixed))
        self.steps += _FLOW_STEPS // 10 if path is None else int(integrator.stats()["nsteps"])
        return np.vstack([z, path]) if path is not None and np.isfinite(path).all() else None

    def why_stopped(self, z: Array) -> Stop | None:
        """None unless the flow was braked at z."""
        if not ((z < self._low - _BRAKE / 2) | (z > self._high + _BRAKE / 2)).any():
            return None
        return "unbounded" if (np.abs(z) > HUGE)[~self.chart.logarithmic | (z > 0)].any() else "domain"
