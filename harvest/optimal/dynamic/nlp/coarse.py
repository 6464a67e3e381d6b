"""The coarse NLP: IPOPT on a fixed mesh, with one value of each effort per interval.

    minimise  −Σₖ exp(−δtₖ) rewardₖ(wₖ)  subject to  defects = 0,  slacks ≥ 0,  y₀ of k + 1 = last Y of k,

with wₖ = (y₀, v, Y), so that w has the shape (N, n + m + 3n). It needs no knowledge of the arcs and converges
from far away (Wächter and Biegler, Mathematical Programming 106, 2006).

With a free end, the mesh after the last event stretches by a factor that follows v in every wₖ.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import casadi as ca
import numpy as np

from harvest.model.batch import Array
from harvest.model.solvers import ipopt_options, solver_call
from harvest.optimal.dynamic.deadline import check_time, out_of_time
from harvest.optimal.dynamic.discretise.path import STEP, Piecewise, constant
from harvest.optimal.dynamic.discretise.radau import COARSE, basis
from harvest.optimal.dynamic.discretise.scaling import ScaledEquations, ScaledProblem
from harvest.optimal.dynamic.discretise.settings import CORNER
from harvest.optimal.dynamic.nlp.interval import Interval, TerminalValue, with_multipliers
from harvest.optimal.dynamic.nlp.settings import COARSE_NLP, IPOPT

_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")
# For the barrier parameter. The first keeps to the basin of its guess. The second roams, and seldom fails.
_STRATEGIES = ("monotone", "adaptive")


class NotSolved(Exception):
    """IPOPT stopped short. The argument is its return status, in words."""


class _Clock(ca.Callback):
    """Stops IPOPT between iterations once the time limit has passed."""

    def __init__(self) -> None:
        super().__init__()
        self.construct("clock", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, index: int) -> Any:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: Any) -> list[int]:
        return [int(out_of_time())]


class _Solvers:
    """The NLP's derivatives are block diagonal, so they are written once for an interval and mapped."""

    def __init__(self, equations: ScaledEquations, free: bool) -> None:
        interval = Interval(equations, COARSE, terms=1)
        self.n, self.built, self.clock = equations.n, dict[tuple[int, str], Any](), _Clock()
        (weight, objective, since, stretching), stretch = (
            ca.SX.sym("p", 4).elements(),
            ca.SX.sym("stretch", int(free)),
        )
        w, self.shared = (
            ca.vertcat(interval.y0, interval.a, stretch, interval.states),
            [equations.n + equations.m] * free,
        )
        more = stretching * (stretch - 1) if free else 0
        cost, g = ca.substitute(
            [-weight * interval.reward, ca.vertcat(interval.defects, interval.step_slacks)],
            [interval.share, interval.reference, interval.t0],
            [ca.SX(1 + more), interval.t0, interval.t0 + more * since],
        )
        inputs = [
            w,
            ca.vertcat(weight, interval.t0, interval.length, since, stretching, interval.terminal),
            equations.theta,
        ]
        multipliers = ca.SX.sym("lam", g.numel())
        hessian = ca.triu(ca.hessian(objective * cost + ca.dot(multipliers, g), w)[0])
        self.values = ca.Function("values", inputs, [ca.densify(cost), ca.densify(g)])
        self.gradient = ca.Function("gradient", inputs, [ca.densify(cost), ca.densify(ca.gradient(cost, w))])
        self.jacobian = ca.Function("jacobian", inputs, [ca.densify(g), ca.jacobian(g, w)])
        self.hessian = ca.Function("hessian", [*inputs, objective, multipliers], [hessian])

    def get(self, count: int, strategy: str) -> Any:
        if (count, strategy) not in self.built:
            if len(self.built) > COARSE_NLP.kept_solvers:
                self.built.clear()
            self.built[count, strategy] = self._build(count, strategy)
        return self.built[count, strategy]

    def _build(self, count: int, strategy: str) -> Any:
        width, local, rows = self.values.size1_in(0), self.values.size1_in(1), self.values.size1_out(1)
        x, p = ca.MX.sym("x", width * count), ca.MX.sym("p", local * count + self.values.size1_in(2))
        inputs = [
            ca.reshape(x, width, count),
            ca.reshape(p[: local * count], local, count),
            p[local * count :],
        ]
        # Each interval starts where the one before ends.
        starts = (np.arange(1, count)[:, None] * width + [*range(self.n), *self.shared]).ravel()
        ends = starts - np.tile([self.n] * self.n + [width] * len(self.shared), count - 1)
        index, ones = list(range(len(starts))), ca.DM.ones(len(starts))
        links = ca.DM.triplet(index, starts.tolist(), ones, len(starts), width * count)
        links -= ca.DM.triplet(index, ends.tolist(), ones, len(starts), width * count)

        def diagonal(blocks: Any, one: Any) -> Any:
            return ca.sparsity_cast(blocks, ca.diagcat(*[one] * count))

        def constraints(g: Any) -> Any:
            return ca.vertcat(ca.vec(g), ca.mtimes(links, x))

        cost, g = self.values.map(count)(*inputs)
        nlp = {"x": x, "p": p, "f": ca.sum2(cost), "g": constraints(g)}
        cost, gradient = self.gradient.map(count)(*inputs)
        g, jacobian = self.jacobian.map(count)(*inputs)
        jacobian = ca.vertcat(diagonal(jacobian, self.jacobian.sparsity_out(1)), links)
        objective, multipliers = ca.MX.sym("objective"), ca.MX.sym("lam", rows * count + len(starts))
        by_interval = ca.reshape(multipliers[: rows * count], rows, count)
        hessian = diagonal(
            self.hessian.map(count)(*inputs, objective, by_interval), self.hessian.sparsity_out(0)
        )
        options = ipopt_options(mu_strategy=strategy, **dataclasses.asdict(IPOPT)) | {
            "grad_f": ca.Function("nlp_grad_f", [x, p], [ca.sum2(cost), ca.vec(gradient)]),
            "jac_g": ca.Function("nlp_jac_g", [x, p], [constraints(g), jacobian]),
            "hess_lag": ca.Function("nlp_hess_l", [x, p, objective, multipliers], [hessian]),
            "no_nlp_grad": True,
            "iteration_callback": self.clock,
            "iteration_callback_step": COARSE_NLP.clock_every,
        }
        return ca.nlpsol("coarse", "ipopt", nlp, options)


def solve_coarse(
    guess: Piecewise,
    terminal: TerminalValue,
    without: int | None = None,
    ends: tuple[float, float] | None = None,
) -> Piecewise:
    """The optimum on the mesh of `guess`, from its first state. `without` drops one limit.

    With `ends`, it ends at the best time between them.
    """
    scaled, problem, count, n = guess.scaled, guess.problem, len(guess), guess.problem.model.n
    check_time()
    key = scaled.equations, ends is not None
    solvers = problem.model.equations.cached(("coarse", *key), lambda: _Solvers(*key))
    y = basis(COARSE.points) @ guess.y
    start = np.hstack([y[:, 0], guess.v[:, 0], y[:, 1:].reshape(count, -1)])
    lower, upper, low, high = _bounds(guess, terminal, without)
    lower[0, :n] = upper[0, :n] = y[0, 0]
    # After centuries of a trend, values are far from the units that suited the start.
    level = max(1.0, np.abs(guess.costate[0, 0]).max() / COARSE_NLP.usual_costate) if guess.t[0] > 0 else 1.0
    if problem.form.shares and guess.t[0] > 0:  # what is eked out is worth ever less, and still counts
        level = np.abs(guess.costate[0, 0]).max()
    weight = count / level * np.exp(-problem.discount * (guess.t[:-1] - guess.t[0]))
    anchor = problem.events.marks_in(0.0, guess.t[-1]).max(initial=0.0) if ends else guess.t[-1]
    since = np.maximum(guess.t - anchor, 0.0)
    times = np.column_stack([guess.t[:-1], guess.h, since[:-1]]) / problem.span
    local = np.column_stack([weight, times, np.diff(since) / guess.h, terminal.rows(count, n)])
    p, links = np.append(local, scaled.theta(CORNER.coarse)), np.zeros((n + bool(ends)) * (count - 1))
    if ends:
        least, most = np.maximum((np.array(ends) - anchor) / since[-1], COARSE_NLP.least_stretch)
        start, lower, upper = (
            np.insert(rows, solvers.shared, stretch, axis=1)
            for rows, stretch in ((start, 1.0), (lower, -np.inf), (upper, np.inf))
        )
        lower[0, solvers.shared], upper[0, solvers.shared] = least, most
    bounds = {
        "lbx": lower.ravel(),
        "ubx": upper.ravel(),
        "lbg": np.append(low, links),
        "ubg": np.append(high, links),
    }
    statuses = []
    for strategy in _STRATEGIES:
        solver = solvers.get(count, strategy)
        with solver_call():
            answer = solver(x0=start.ravel(), p=p, **bounds)
        check_time()
        if (status := solver.stats()["return_status"]) in _SOLVED:
            w, on_w = (answer[name].full().reshape(start.shape) for name in ("x", "lam_x"))
            g, on_g = (answer[name].full()[: low.size].reshape(low.shape) for name in ("g", "lam_g"))
            if ends:
                mesh = guess.t + (w[0, solvers.shared] - 1) * since
                guess, weight = (
                    guess.replace(t=mesh, scaled=scaled.changed(horizon=mesh[-1])),
                    weight * np.exp(problem.discount * (guess.t - mesh)[:-1]),
                )
                w, on_w = (np.delete(rows, solvers.shared, axis=1) for rows in (w, on_w))
            return _read(guess, w, g, on_w / weight[:, None], on_g / weight[:, None])
        statuses.append(status.replace("_", " ").lower())
    raise NotSolved(max(statuses, key=lambda status: "infeasible" in status or "diverging" in status))


def _read(guess: Piecewise, w: Array, g: Array, on_w: Array, on_g: Array) -> Piecewise:
    """IPOPT's variables, constraints and their multipliers, each with a row per interval, as a path."""
    scaled, problem, count, d = guess.scaled, guess.problem, len(guess), COARSE.degree
    n, m, duration = problem.model.n, problem.model.m, guess.h[:, None] / problem.span
    v, on_v, (v_low, v_high) = w[:, n : n + m], on_w[:, n : n + m] / duration, _effort_bounds(scaled)
    at_min = v - v_low <= np.minimum(-on_v, COARSE_NLP.bound_slack)
    at_max = v_high - v <= np.minimum(on_v, COARSE_NLP.bound_slack)
    # Logarithmic utility has no value on the bound itself.
    at_min &= np.isfinite(problem.model.profit(problem.x_scale, scaled.one_at_least))
    v = np.select([at_min | guess.closed, at_max], list(scaled.v_limits), v)

    slack, on_limits = g[:, d * n :], -on_g[:, d * n :]
    on_states = on_w[:, n + m :].reshape(count, d, n).sum(axis=1)
    for i, limit in enumerate(problem.limits):
        if limit.kind in ("min", "max"):
            on_limits[:, i] = on_states[:, limit.index] * (-1 if limit.kind == "min" else 1)
    binding = (on_limits / duration > slack) & (slack < COARSE_NLP.limit_slack)
    active = guess.imposed[1] & (problem.equal | binding)
    y = COARSE.from_points @ np.concatenate([w[:, None, :n], w[:, n + m :].reshape(count, d, n)], axis=1)
    path = guess.replace(y=y, v=constant(v), modes=np.full((count, m), STEP), active=active)
    on_defects = on_g[:, : d * n].reshape(count, d, n)
    return with_multipliers(path, COARSE, on_defects, on_limits[:, None] * COARSE.weights[:, None])


def _effort_bounds(scaled: ScaledProblem) -> tuple[Array, Array]:
    low, high = scaled.v_limits
    return np.minimum(low + COARSE_NLP.off_inada_bound * scaled.inada, high), high


def _bounds(guess: Piecewise, terminal: TerminalValue, without: int | None) -> list[Array]:
    """The lower and upper bounds on each interval's variables, and then on its constraints."""
    scaled, problem, count, n, d = (
        guess.scaled,
        guess.problem,
        len(guess),
        guess.problem.model.n,
        COARSE.degree,
    )
    y_low, y_high = np.full((count, n), -np.inf), np.full((count, n), np.inf)
    low, high = np.full((count, len(problem.limits)), -np.inf), np.full((count, len(problem.limits)), np.inf)
    for i, limit in enumerate(problem.limits):
        if i == without:
            continue
        if limit.kind == "min":
            y_low[guess.imposed[1][:, i], limit.index] = scaled.units.to_y(problem.model.x_min)[limit.index]
        elif limit.kind == "max":
            y_high[guess.imposed[1][:, i], limit.index] = scaled.units.to_y(problem.model.x_max)[limit.index]
        elif limit.kind != "final" or terminal.prices is None:
            rows = -1 if limit.kind == "final" else guess.imposed[1][:, i]
            low[rows, i], high[rows, i] = 0.0, 0.0 if limit.equality else np.inf
    if (extension := problem.extension) and scaled.inada.any():
        # An effort that is kept off its bound draws even on a budget that is spent.
        totals, spans = list(extension.totals), (guess.t[1:, None] - guess.t[0]) / problem.span
        drawn = guess.at(guess.y, guess.t[0])[totals] + COARSE_NLP.overdraft * spans
        y_high[:, totals] = np.maximum(y_high[:, totals], drawn)
    v_low, v_high = _effort_bounds(scaled)
    first, least = np.full((count, n), np.inf), np.tile(v_low, (count, 1))
    lower = np.hstack([-first, least, np.tile(y_low, d)])
    upper = np.hstack([first, np.where(guess.closed, v_low, v_high), np.tile(y_high, d)])
    defects = np.zeros((count, d * n))
    return [lower, upper, np.hstack([defects, low]), np.hstack([defects, high])]
