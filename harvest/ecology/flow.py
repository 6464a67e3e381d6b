"""The flow dz/dt = g(z) in a chart, with the efforts held: long runs in which no stock can turn negative."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from harvest.model.batch import Array
from harvest.model.coordinates import Chart, charted
from harvest.model.equations import Equations
from harvest.model.model import Model
from harvest.model.solvers import solver_call

SAMPLES = 512
HUGE = 30.0  # a stock at e³⁰ times its scale is growing without bound
_BRAKE = 1e-3  # the flow comes to rest within this distance beyond a bound, and so never blows up


def _integrator(equations: Equations, samples: int, tolerance: float) -> Any:
    z, data, g = charted(equations, equations.rate)
    n = z.numel()
    low, high, length, fastest = ca.SX.sym("low", n), ca.SX.sym("high", n), ca.SX.sym("T"), ca.SX.sym("cap")
    room = ca.mmin(ca.fmin(z - low, high - z))
    # A quota drives a stock through zero, where a logarithm or a power of it is undefined.
    g = ca.substitute(g, z, ca.fmax(z, low + 1e-12))
    # The cap lets a stock that dies out in finite time do so, though its logarithm then has a pole.
    capped = ca.if_else(g < -fastest, -fastest, g)
    ode = length * capped * ca.fmin(1, ca.fmax(0, 1 + room / _BRAKE))
    p = ca.vertcat(length, fastest, low, high, data, equations.u, equations.p)
    options = {
        "reltol": tolerance,
        "abstol": tolerance,
        "max_num_steps": 20_000,
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
    }
    times = np.linspace(0, 1, samples + 1)[1:]
    return ca.integrator("flow", "cvodes", {"x": z, "p": p, "ode": ode}, 0.0, times, options)


class Flow:
    """`rate` is the model's natural rate. `steps` counts the integrator's work."""

    def __init__(self, model: Model, chart: Chart, rate: float) -> None:
        self.model, self.chart, self.rate, self.steps = model, chart, rate, 0
        low = np.where(
            chart.logarithmic & (model.x_min == 0), -1e100, np.maximum(chart.z(model.x_min), -HUGE)
        )
        high = np.minimum(chart.z(model.x_max), HUGE)
        self._low, self._high = np.where(chart.absent, -1.0, low), np.where(chart.absent, 1.0, high)
        self._fixed = np.concatenate([[1e9 * rate], self._low, self._high, chart.data, model.held, model.p])

    def run(self, z: Array, length: float, samples: int = SAMPLES, tolerance: float = 1e-8) -> Array | None:
        """z at evenly spaced times from 0 to `length`, both included; None if the integrator gives up."""
        equations, key = self.model.equations, ("flow", samples, tolerance)
        integrator = equations.cached(key, lambda: _integrator(equations, samples, tolerance))
        try:
            with solver_call():
                path = integrator(x0=z, p=np.append(length, self._fixed))["xf"].full().T
        except RuntimeError:
            self.steps += 2000
            return None
        self.steps += int(integrator.stats()["nsteps"])
        return np.vstack([z, path]) if np.isfinite(path).all() else None

    def escaped(self, z: Array) -> bool:
        """Whether z has passed a bound of the states, or is HUGE."""
        return bool(((z < self._low - 0.5 * _BRAKE) | (z > self._high + 0.5 * _BRAKE)).any())

    def resolved(self, z: Array, length: float) -> tuple[Array, Array] | None:
        """Times and z along a stretch, sampled again wherever it moves too fast for the first grid."""
        if (path := self.run(z, length)) is None:
            return None
        grid = np.linspace(0, 1, SAMPLES + 1)
        times = length * grid
        for _ in range(40):
            jumps = np.abs(np.diff(path, axis=0) / np.maximum(1, np.ptp(path, axis=0))).max(axis=1)
            i = int(jumps.argmax())
            gap = times[i + 1] - times[i]
            if jumps[i] < 0.03 or (finer := self.run(path[i], gap)) is None:
                break
            times = np.insert(times, i + 1, times[i] + gap * grid[1:-1])
            path = np.insert(path, i + 1, finer[1:-1], axis=0)
        return times, path
