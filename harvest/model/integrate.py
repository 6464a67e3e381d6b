"""Follow dx/dt = f(x, u(t), t) and the present value of profit with CVODES, a stiff (BDF) integrator."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from harvest.model.batch import Array
from harvest.model.equations import Equations
from harvest.model.model import Model
from harvest.model.solvers import solver_call

# Stocks are followed to relative accuracy down to this share of their scale, since a stock may crash and
# recover. Where rounding in the rates makes that impossible, the second floor serves.
_FLOOR, _COARSE_FLOOR = 1e-12, 1e-3
_CHUNK = 32


@dataclass(frozen=True)
class Trajectory:
    """Rows are NaN from the first time that the integrator could not reach."""

    t: Array
    x: Array
    value: Array  # the profit earned since t[0], discounted to t[0]

    @property
    def complete(self) -> bool:
        return bool(np.isfinite(self.x[-1]).all() and np.isfinite(self.value[-1]))


def cvodes(dae: dict[str, Any], tolerance: float, max_steps: int = 100_000) -> Any:
    """An integrator over [0, 1]. The tolerance is relative for states above one, and absolute below."""
    options = {
        "reltol": tolerance,
        "abstol": tolerance,
        "max_num_steps": max_steps,
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
        "linear_solver": "qr",
    }
    return ca.integrator("flow", "cvodes", dae, 0.0, 1.0, options)


def _stepper(equations: Equations, tolerance: float, with_value: bool, max_steps: int) -> tuple[Any, Any]:
    n, m = equations.x.numel(), equations.u.numel()
    z, s, scale = ca.SX.sym("z", n + 1), ca.SX.sym("s"), ca.SX.sym("scale", n + 1)
    start, length, elapsed, discount = (
        ca.SX.sym(name) for name in ("start", "length", "elapsed", "discount")
    )
    u0, u1 = ca.SX.sym("u0", m), ca.SX.sym("u1", m)
    flows = ca.Function("flows", equations.inputs, [equations.rate, equations.profit if with_value else 0])
    rate, profit = flows(z[:n] * scale[:n], u0 + s * (u1 - u0), start + s * length, equations.p)
    ode = length * ca.vertcat(rate, ca.exp(-discount * (elapsed + s * length)) * profit) / scale
    p = ca.vertcat(scale, start, length, elapsed, u0, u1, discount, equations.p)
    flow = cvodes({"x": z, "t": s, "p": p, "ode": ode}, tolerance, max_steps)
    state, inputs = ca.MX.sym("z", n + 1), ca.MX.sym("p", p.numel())
    units = inputs[: n + 1]
    step = ca.Function("step", [state, inputs], [units * flow(x0=state / units, p=inputs)["xf"]])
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
) -> Trajectory:
    """The states at `times`, from `start` at the first of them.

    `efforts` is one vector, held throughout, or a row for each time, read by linear interpolation with a time
    repeated at each jump. The value is accumulated only when a `discount` is given. `scale` is the typical
    size of each state; the default is the start.
    """
    t, x0 = np.asarray(times, dtype=float), np.asarray(start, dtype=float)
    u = np.broadcast_to(np.asarray(efforts, dtype=float), (len(t), model.m))
    size = np.abs(x0 if scale is None else np.asarray(scale, dtype=float))
    size = np.where(size > 0, size, size.max() or 1.0)
    flow = np.abs(model.profit(np.where(x0 != 0, x0, size), u, t))
    span = min(t[-1] - t[0], 1 / discount) if discount else t[-1] - t[0]
    fade = np.exp(-(discount or 0.0) * (t - t[0]))
    typical = np.trapezoid(np.nan_to_num(flow * fade, posinf=0.0), t) / (np.trapezoid(fade, t) or 1.0)
    units = np.append(_FLOOR * size, 1e-2 * typical * span or 1.0)

    key = ("integrator", tolerance, discount is not None, max_steps)
    step, chunk = model.equations.cached(key, lambda: _stepper(model.equations, *key[1:]))
    k = np.flatnonzero(np.diff(t) > 0)
    fixed = np.tile(np.append(discount or 0.0, model.p), (len(k), 1))
    pieces = np.column_stack(
        [np.tile(units, (len(k), 1)), t[k], t[k + 1] - t[k], t[k] - t[0], u[k], u[k + 1], fixed]
    )
    z = np.full((len(k) + 1, model.n + 1), np.nan)
    z[0] = np.append(x0, 0.0)
    done, stride, coarse = 0, _CHUNK, False
    while done < len(k):
        count = stride if done + stride <= len(k) else 1
        try:
            with solver_call():
                reached = (chunk if count > 1 else step)(z[done], pieces[done : done + count].T)
        except RuntimeError:
            if count > 1:
                stride = 1
            elif not coarse:
                pieces[:, : model.n], coarse = _COARSE_FLOOR * size, True
            else:
                break
        else:
            z[done + 1 : done + count + 1] = reached.full().T
            done += count
    z = z[np.concatenate([[0], np.cumsum(np.diff(t) > 0)])]
    return Trajectory(t, z[:, :-1], z[:, -1])
