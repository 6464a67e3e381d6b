"""One period of the problem, with states, efforts, limits and profit over their scales.

The rows of g are the efforts' lower bounds, their upper bounds, and then the limits. One that is not in force
reads 1. An effort with a `max_change` is last period's, which is a state, plus a change within bounds.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from harvest.case.access import layout_of
from harvest.model.batch import Array, Batch, Mask
from harvest.model.equations import column
from harvest.model.sampling import spread
from harvest.optimal.periods.corners import Corners
from harvest.optimal.periods.settings import SEARCH
from harvest.optimal.problem import ROUNDING, DiscountedProblem
from harvest.optimal.program import Point


class _Compiled:
    """Functions of q = (t, whether it is the last period, the rows in force, numbers)."""

    def __init__(self, problem: DiscountedProblem, chosen: list[int], floors: list[int]) -> None:
        statement, equations, extension = problem.statement, problem.model.equations, problem.extension
        x, u, t, n, m = equations.x, equations.u, equations.t, problem.model.n, problem.model.m
        own, present = equations.next.numel(), ca.SX(x)
        onward = ca.vertcat(equations.next, (x + equations.rate)[own:, 0])
        for i, j in zip(extension.levels, extension.slow, strict=True) if extension else ():
            present[int(i)] += u[int(j)]
            onward[int(i)] = x[int(i)]
        onward = ca.substitute(onward, x, present)

        def later(expression: Any) -> Any:
            return ca.substitute(expression, ca.vertcat(x, t), ca.vertcat(onward, t + 1))

        rows, ahead = [], []
        for i, limit in ((i, problem.limits[i]) for i in chosen):
            written = {"constraint": equations.slack.elements(), "timed": [r.slack for r in equations.timed]}
            slack = written[limit.kind][limit.index] if limit.kind in written else statement.slack[i]
            now = ca.substitute(slack, x, present)
            ahead.append(limit.kind == "final" or not ca.depends_on(now, u))
            rows.append(later(slack) if ahead[-1] else now)
        rows += [onward[i] for i in floors]

        self.ahead = np.array(ahead, dtype=bool)
        y, v, last = ca.SX.sym("y", n), ca.SX.sym("v", m), ca.SX.sym("last")
        x_scale, u_scale, flow = ca.SX.sym("x_scale", n), ca.SX.sym("u_scale", m), ca.SX.sym("flow")
        low, high, size = ca.SX.sym("low", m), ca.SX.sym("high", m), ca.SX.sym("size", len(rows))
        on = ca.SX.sym("on", 2 * m + len(rows))
        q = ca.vertcat(t, last, on, statement.data, x_scale, u_scale, low, high, size, flow)
        salvage = ca.if_else(last, later(statement.salvage), 0) / (1 + statement.discount)
        profit, onward, slack = ca.substitute(
            [(ca.substitute(equations.profit, x, present) + salvage) / flow, onward / x_scale, column(rows)],
            [x, u],
            [x_scale * y, u_scale * v],
        )
        slack = ca.if_else(on, ca.vertcat(v - low, high - v, slack / size), 1)
        self.moves = ca.DM(ca.jacobian(slack, v).sparsity(), 1).full() != 0  # (rows, m)
        self.step = Batch([y, v, q], [onward, profit, slack])
        corners = Corners(ca.vertcat(profit, onward, slack), both := ca.vertcat(y, v))
        profit, onward, _, slack = ca.vertsplit(
            corners.lifted, np.cumsum([0, 1, n, 2 * m, len(rows)]).tolist()
        )
        unknowns, self.lifts = ca.vertcat(both, corners.lifts), corners.lifts.numel()
        self.point = Point(unknowns, q, profit - corners.penalty, ca.vertcat(onward, slack, corners.rooms))
        self.at_corners = Batch([y, v, q], [corners.levels, corners.true_gaps])

        duals = ca.SX.sym("dual", n + on.numel())
        z, level = ca.vertcat(both, duals, corners.shares), ca.dot(ca.vertcat(1, duals), corners.mixed)
        self.ridges = Batch([z, q], [corners.unnudged(ca.gradient(level, corners.nudges))])
        self.level = Batch([z, q], [level := corners.unnudged(level)])
        gradient = ca.vertcat(ca.gradient(level, ca.vertcat(both, duals)), corners.gaps)
        hessian = ca.jacobian(gradient, z)
        self.pattern = np.array(hessian.sparsity().get_triplet())
        self.gradient = Batch([z, q], [gradient])
        self.hessian = Batch([z, q], [column(hessian.nonzeros())])

    @functools.cached_property
    def eased(self) -> Batch:
        """The efforts v cut back towards `calm` by bisection, until the rows that are not `equal` hold."""
        step = self.step.function
        y, v, q = step.sx_in()
        calm, equal, share = ca.SX.sym("calm", v.shape), ca.SX.sym("equal", len(self.moves)), ca.SX(0)
        for half in 0.5 ** np.arange(1, SEARCH.bisections + 1):
            _, gain, room = step(y, calm + (share + half) * (v - calm), q)
            kept = ca.logic_and(ca.logic_all(ca.logic_or(room.T >= 0, equal)), ca.fabs(gain) < np.inf)
            share += half * kept
        return Batch([y, v, q, calm, equal], [ca.cse(calm + share * (v - calm))])


def _may_turn_negative(problem: DiscountedProblem) -> Mask:
    """The stocks that stay put at zero, and yet can be carried past it in one period."""
    model, points = problem.model, spread(SEARCH.probes, problem.model.n + problem.model.m + 1)
    x, t = problem.x_scale * (2 * points[:, : model.n]) ** 2, np.round(problem.span * points[:, -1])
    u = problem.efforts_at((2 * points[:, model.n : -1]) ** 2)
    allowed = (problem.slack(x, u, t)[:, problem.mixed] >= 0).all(axis=1)
    onward = (x + model.rate(x, u, t))[allowed | ~allowed.any()]
    return problem.positive & (model.x_min == 0) & (onward < -ROUNDING * problem.x_scale).any(axis=0)


class Followed(NamedTuple):
    """Many policies, along the first axis."""

    y: Array  # (·, periods, n)
    v: Array  # (·, periods, m), as they were cut back
    value: Array  # −∞ where a formula was undefined
    gross: Array  # the same with losses as gains
    breach: Array  # the sum over the limits and periods

    @property
    def merit(self) -> Array:
        return np.nan_to_num(self.value - SEARCH.penalty * self.breach, nan=-np.inf)


class Stage:
    def __init__(self, problem: DiscountedProblem, flow: float, floors: list[int] | None = None) -> None:
        """`flow` is a typical profit, and `floors` the stocks that need a limit at zero."""
        model, self.problem, self.flow = problem.model, problem, flow
        self.n, self.m, self.growth = model.n, model.m, 1 + problem.discount
        self.chosen: list[int] = np.flatnonzero(~problem.slope & ~problem.closes.any(axis=1)).tolist()
        self.floors = np.flatnonzero(_may_turn_negative(problem)).tolist() if floors is None else floors
        key = ("period", problem.statement, *map(tuple, (self.chosen, self.floors)))
        self.compiled = model.equations.cached(key, lambda: _Compiled(problem, self.chosen, self.floors))
        self.names = [f"efforts.{name}.{end}" for end in ("min", "max") for name in model.equations.efforts]
        self.names += [problem.limits[i].name for i in self.chosen]
        self.names += [f"states.{model.equations.states[i]}.min" for i in self.floors]
        self.low, self.high = problem.u_min / problem.u_scale, problem.u_max / problem.u_scale
        self.calm = np.clip(0.0, self.low, self.high)
        self.sizes = np.append(problem.limit_scale[self.chosen], problem.x_scale[self.floors])
        scales = [problem.x_scale, problem.u_scale, self.low, self.high, self.sizes, [flow]]
        self.numbers = np.concatenate([problem.data, *scales])
        self.start = np.asarray(model.initial) / problem.x_scale
        # A fixed cost shows in no derivative, so with a threshold an effort that is at its least stays there.
        self.sticky = layout_of(model.case).thresholds

    def parts(self, z: NDArray[Any]) -> list[NDArray[Any]]:
        """(x, u, μ, ν), or the gradient of H likewise: (∂H/∂x, ∂H/∂u, F, g)."""
        return np.split(z, np.cumsum([self.n, self.m, self.n, len(self.names)]), axis=-1)[:-1]

    def corners(self, z: NDArray[Any]) -> NDArray[Any]:
        """θ, which follows those; or in the gradient, a − b."""
        return z[..., 2 * self.n + self.m + len(self.names) :]

    def fade(self, count: int, period: int = 0) -> Array:
        """Discount factors.

        The last turn of a cycle with that `period` stands for all that come after it too.
        """
        weights = self.problem.model.fade(np.arange(count), self.problem.discount)
        weights[count - period :] /= -np.expm1(-period / self.span)
        return weights

    def efforts_at(self, share: Array) -> Array:
        return self.problem.efforts_at(share) / self.problem.u_scale

    @functools.cached_property
    def span(self) -> float:
        """The periods in which the discount factor falls by e."""
        return 1 / self.problem.model.fading(self.problem.discount) if self.problem.discount else np.inf

    def rules(self, first: int, count: int) -> tuple[Array, Mask]:
        """q for some periods, and the rows that are equalities."""
        problem, t = self.problem, np.arange(first, first + count, dtype=float)[:, None]
        now, then = (problem.statement.when(t + k, problem.data)[0] != 0 for k in (0, 1))
        last, fixed = t + 1 == problem.horizon, now @ problem.closes | (self.low == self.high)
        on = np.where(self.compiled.ahead, then[:, self.chosen], now[:, self.chosen])
        on &= ~problem.final[self.chosen] | last
        floors = np.ones((count, len(self.floors)), dtype=bool)
        q = np.hstack([t, last, fixed | True, ~fixed, on, floors])
        equal = np.hstack([fixed, fixed & False, on & problem.equal[self.chosen], ~floors])
        return np.hstack([q, np.tile(self.numbers, (count, 1))]), equal

    def follow(
        self, v: Array, first: int = 0, start: Array | None = None, rival: Array | None = None
    ) -> Followed:
        """Policies (·, periods, m). Efforts that would break a limit are cut back towards none.

        Any but the first is given up once it could not match the profits of a `rival`, even by earning
        in every later period the most that the rival or any of them has in one.
        """
        (q, equal), m, step = self.rules(first, v.shape[1]), self.m, self.compiled.step
        v = np.where(equal[:, :m], self.low, np.clip(v, self.low, self.high))
        y = np.tile(self.start if start is None else start, (len(v), v.shape[1] + 1, 1))
        profit, breach = np.zeros(v.shape[:2]), np.zeros(len(v))
        live, fade = np.arange(len(v)), self.fade(v.shape[1])
        for k in range(v.shape[1]):
            onward, earned, slack = step(now := y[live, k], v[live, k], q[k])
            if len(
                over := np.flatnonzero(~(slack[:, ~equal[k]].min(axis=1) + 0 * earned[:, 0] >= -ROUNDING))
            ):
                v[live[over], k] = self.compiled.eased(
                    now[over], v[live[over], k], q[k], self.calm, equal[k]
                )[0]
                onward[over], earned[over], slack[over] = step(now[over], v[live[over], k], q[k])
            y[live, k + 1], profit[live, k] = onward, earned[:, 0]
            breach[live] += np.maximum(np.where(equal[k], np.abs(slack), -slack) - ROUNDING, 0.0).sum(axis=1)
            if rival is not None and not k % SEARCH.looks:
                richest = max(rival.max(), np.nanmax(profit[:, : k + 1], initial=-np.inf))
                hope = profit[live, : k + 1] @ fade[: k + 1] + richest * fade[k + 1 :].sum()
                hopeless = (hope < rival @ fade) & (live > 0)
                profit[live[hopeless], -1], live = np.nan, live[~hopeless]
        value, gross = (each @ fade for each in (profit, np.abs(profit)))
        return Followed(y[:, :-1], v, np.where(np.isfinite(value), value, -np.inf), gross, breach)
