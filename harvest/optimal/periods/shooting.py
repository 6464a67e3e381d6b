"""A window solved in the efforts alone, by L-BFGS-B, with the gradient from the adjoint equations.

Where many age classes share one effort, this has a small part of the NLP's unknowns and needs no Hessian. A
broken limit costs its square, so where one binds the answer is only a guess for the NLP.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from harvest.model.batch import Array
from harvest.optimal.dynamic.deadline import check_time
from harvest.optimal.periods.settings import SHOOTING
from harvest.optimal.periods.stage import Stage


def suits(stage: Stage) -> bool:
    return stage.n >= SHOOTING.states_per_effort * stage.m and not (stage.compiled.lifts or stage.sticky)


class Shooting:
    def __init__(self, stage: Stage, count: int) -> None:
        self.stage, point, n = stage, stage.compiled.point, stage.n
        y, v, q = (ca.SX.sym("a", size) for size in (n, stage.m, point.rows.size1_in(1)))
        rows, equal = point.rows(both := ca.vertcat(y, v), q), ca.SX.sym("equal", len(stage.sizes))
        broken = ca.sumsqr(ca.fmin(rows[n:, 0], 0)) + ca.sumsqr(equal * ca.fmax(rows[n:, 0], 0))
        merit = point.profit(both, q) - SHOOTING.penalty * broken
        periods = ca.Function("period", [y, v, q, equal], [rows[:n], merit]).mapaccum(count)
        inputs = [ca.MX.sym("in", *periods.size_in(i)) for i in range(periods.n_in())]
        loss = -periods(*inputs)[1] @ stage.fade(count)
        self._loss = ca.Function("loss", inputs, [loss, ca.gradient(loss, inputs[1])])

    def climbed(self, start: Array, v: Array, first: int) -> tuple[Array, float, bool] | None:
        """The path, its value, and whether it is an optimum at which no limit binds. None if it is no use."""
        from scipy.optimize import Bounds, minimize  # slow to import

        stage, m, fade = self.stage, self.stage.m, self.stage.fade(len(v))[:, None]
        (q, equal), units = stage.rules(first, len(v)), 1 / np.sqrt(fade)
        given = ca.DM(q.T), ca.DM(1.0 * equal[:, 2 * m :].T)
        low, high = stage.low / units, np.where(equal[:, :m], stage.low, stage.high) / units

        def loss(flat: Array) -> tuple[float, Any]:
            check_time()
            value, slope = self._loss(start, (flat.reshape(v.shape) * units).T, *given)
            return float(np.nan_to_num(float(value), nan=np.inf)), (slope.full().T * units).ravel()

        options = {"maxfun": SHOOTING.trials, "maxcor": SHOOTING.memory, "ftol": 0.0, "gtol": SHOOTING.slope}
        bounds = Bounds(low.ravel(), high.ravel())
        found = minimize(
            loss, (v / units).ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        if not np.isfinite(found.fun):
            return None
        z = np.zeros((len(v) + 1, 2 * stage.n + m + len(stage.names)))
        y, efforts, prices, multipliers = stage.parts(z)
        y[0], efforts[:-1] = start, (best := found.x.reshape(v.shape)) * units
        efforts[:-1] = np.where(best <= low, stage.low, np.minimum(efforts[:-1], stage.high))
        for k in range(len(v)):
            y[k + 1] = stage.compiled.step(y[k], efforts[k], q[k])[0]
        for k in reversed(range(1, len(v))):
            prices[k - 1] = stage.parts(stage.compiled.gradient(z[k], q[k])[0])[0] / stage.growth
        _, switching, _, slack = stage.parts(stage.compiled.gradient(z[:-1], q)[0])
        multipliers[:-1, :m] = -switching * ((best <= low) & ((switching < 0) | equal[:, :m]))
        multipliers[:-1, m : 2 * m] = switching * ((best >= high) & (switching > 0) & ~equal[:, :m])
        left = np.abs(switching + multipliers[:-1, :m] - multipliers[:-1, m : 2 * m]) / units
        free = (slack[:, 2 * m :] > 0).all() and not equal[:, 2 * m :].any()
        return z[:-1], -float(found.fun), bool(free and left.max() < SHOOTING.solved)
