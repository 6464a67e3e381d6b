"""The first solve: IPOPT on a fixed mesh, with one value of each effort per interval.

It needs no knowledge of the arcs and converges from far away. Its answer only has to show the policy's shape.
"""

from __future__ import annotations

import math
import time
from typing import Any

import casadi as ca
import numpy as np

from harvest.model.batch import Array
from harvest.model.solvers import ipopt_options, solver_call
from harvest.optimal.dynamic.discretise import rounding
from harvest.optimal.dynamic.discretise.path import STEP, Piecewise, constant
from harvest.optimal.dynamic.discretise.radau import basis, radau
from harvest.optimal.dynamic.discretise.scaling import Form, Scaled
from harvest.optimal.dynamic.discretise.transcription import Ending, Interval, with_multipliers

SCHEME = radau(3)
_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")
_ITERATIONS = 250
# The first keeps to the basin of its guess. The second roams further, and seldom fails.
_STRATEGIES = ("monotone", "adaptive")


class NotSolved(Exception):
    """IPOPT stopped short. The argument is its return status."""


class _Clock(ca.Callback):
    """Stops IPOPT between iterations once the deadline has passed."""

    def __init__(self) -> None:
        super().__init__()
        self.deadline = math.inf
        self.construct("clock", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, index: int) -> Any:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: Any) -> list[int]:
        return [int(time.monotonic() > self.deadline)]


class _Transcription:
    """The NLP's derivatives are block diagonal, so they are written once for an interval and mapped."""

    def __init__(self, form: Form) -> None:
        interval = Interval(form, SCHEME, terms=1)
        self.n, self.solvers, self.clock = form.n, dict[tuple[int, str], Any](), _Clock()
        w = ca.vertcat(interval.y0, interval.a, interval.states)
        local = ca.vertcat(interval.t0, interval.length, interval.ending)
        weight, objective = ca.SX.sym("weight"), ca.SX.sym("objective")
        cost, g = ca.substitute(
            [-weight * interval.reward, ca.vertcat(interval.defects, interval.step_slacks)],
            [interval.share, interval.reference],
            [ca.SX(1), interval.t0],
        )
        inputs, multipliers = [w, ca.vertcat(weight, local), form.theta], ca.SX.sym("lam", g.numel())
        hessian = ca.triu(ca.hessian(objective * cost + ca.dot(multipliers, g), w)[0])
        self.values = ca.Function("values", inputs, [ca.densify(cost), ca.densify(g)])
        self.gradient = ca.Function("gradient", inputs, [ca.densify(cost), ca.densify(ca.gradient(cost, w))])
        self.jacobian = ca.Function("jacobian", inputs, [ca.densify(g), ca.jacobian(g, w)])
        self.hessian = ca.Function("hessian", [*inputs, objective, multipliers], [hessian])

    def solver(self, count: int, strategy: str) -> Any:
        if (count, strategy) not in self.solvers:
            if len(self.solvers) > 24:
                self.solvers.clear()
            self.solvers[count, strategy] = self._build(count, strategy)
        return self.solvers[count, strategy]

    def _build(self, count: int, strategy: str) -> Any:
        width, local, rows = self.values.size1_in(0), self.values.size1_in(1), self.values.size1_out(1)
        x, p = ca.MX.sym("x", width * count), ca.MX.sym("p", local * count + self.values.size1_in(2))
        inputs = [
            ca.reshape(x, width, count),
            ca.reshape(p[: local * count], local, count),
            p[local * count :],
        ]
        # Each interval starts where the one before ends.
        starts = (np.arange(1, count)[:, None] * width + np.arange(self.n)).ravel()
        index, ones = list(range(len(starts))), ca.DM.ones(len(starts))
        links = ca.DM.triplet(index, starts.tolist(), ones, len(starts), width * count)
        links -= ca.DM.triplet(index, (starts - self.n).tolist(), ones, len(starts), width * count)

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
        hessian = self.hessian.map(count)(
            *inputs, objective, ca.reshape(multipliers[: rows * count], rows, count)
        )
        hessian = diagonal(hessian, self.hessian.sparsity_out(0))
        options = ipopt_options(
            tol=1e-7,
            acceptable_tol=1e-4,
            acceptable_iter=8,
            max_iter=_ITERATIONS,
            mu_strategy=strategy,
            mu_init=1e-2,
            bound_push=1e-3,
            bound_frac=1e-3,
            nlp_scaling_method="none",
            diverging_iterates_tol=1e12,
            mumps_permuting_scaling=0,
            mumps_scaling=0,
            mumps_pivot_order=0,
            mumps_mem_percent=100,
            min_refinement_steps=0,
        )
        options |= {
            "grad_f": ca.Function("nlp_grad_f", [x, p], [ca.sum2(cost), ca.vec(gradient)]),
            "jac_g": ca.Function("nlp_jac_g", [x, p], [constraints(g), jacobian]),
            "hess_lag": ca.Function("nlp_hess_l", [x, p, objective, multipliers], [hessian]),
            "no_nlp_grad": True,
            "iteration_callback": self.clock,
            "iteration_callback_step": 4,
        }
        return ca.nlpsol("coarse", "ipopt", nlp, options)


def solve_coarse(scaled: Scaled, guess: Piecewise, ending: Ending, without: int | None = None) -> Piecewise:
    """The optimum on the mesh of `guess`, from its first state. `without` drops one limit."""
    problem, form, count = scaled.problem, scaled.form, len(guess)
    n, m, d = form.n, form.m, SCHEME.degree
    scaled.check_time()
    transcription = problem.model.equations.cached(("coarse", form), lambda: _Transcription(form))
    transcription.clock.deadline = scaled.deadline
    y = basis(SCHEME.points) @ guess.y
    start = np.hstack([y[:, 0], guess.v[:, 0], y[:, 1:].reshape(count, -1)])
    lower, upper, low, high = _bounds(scaled, count, ending, without)
    lower[0, :n] = upper[0, :n] = y[0, 0]
    # After centuries of a trend, values are far from the units that suited the start.
    level = max(1.0, np.abs(guess.costate[0, 0]).max() / 10) if guess.t[0] > 0 else 1.0
    weight = count / level * np.exp(-problem.discount * (guess.t[:-1] - guess.t[0]))
    local = np.column_stack(
        [weight, guess.t[:-1] / problem.span, guess.h / problem.span, ending.rows(count, n)]
    )
    links = np.zeros(n * (count - 1))
    arguments = {
        "x0": start.ravel(),
        "p": np.append(local, scaled.theta(rounding.COARSE)),
        "lbx": lower.ravel(),
        "ubx": upper.ravel(),
        "lbg": np.append(low, links),
        "ubg": np.append(high, links),
    }
    statuses = []
    for strategy in _STRATEGIES:
        solver = transcription.solver(count, strategy)
        with solver_call():
            answer = solver(**arguments)
        scaled.check_time()
        statuses.append(solver.stats()["return_status"])
        if statuses[-1] in _SOLVED:
            break
    else:
        raise NotSolved(max(statuses, key=lambda status: "Infeasible" in status or "Diverging" in status))

    def by_interval(name: str, width: int) -> Array:
        return answer[name].full()[: count * width].reshape(count, width)

    w, slack = by_interval("x", start.shape[1]), by_interval("g", low.shape[1])[:, d * n :]
    multipliers = by_interval("lam_g", low.shape[1]) / weight[:, None]
    pressure = -multipliers[:, d * n :]
    on_variables = by_interval("lam_x", start.shape[1]) / weight[:, None]
    on_bounds = on_variables[:, n + m :].reshape(count, d, n).sum(axis=1)
    v, push = w[:, n : n + m], on_variables[:, n : n + m] * problem.span / guess.h[:, None]
    v_low, v_high = _effort_bounds(scaled)
    resting = [v - v_low <= np.minimum(-push, 0.05), v_high - v <= np.minimum(push, 0.05)]
    # Logarithmic utility has no value on the bound itself.
    on_bound = np.where(np.eye(m, dtype=bool), problem.u_min, problem.efforts_at(0.3))
    resting[0] &= np.isfinite(problem.model.profit(problem.x_scale, on_bound))
    v = np.select(resting, list(scaled.v_limits), v)
    for i, limit in enumerate(problem.limits):
        if limit.kind in ("min", "max"):
            pressure[:, i] = on_bounds[:, limit.index] * (-1 if limit.kind == "min" else 1)
    held = problem.lasting & (
        problem.equal | (pressure * problem.span / guess.h[:, None] > slack) & (slack < 1e-2)
    )
    # Along an indirect limit the steps' multipliers ring, and can touch zero.
    held[1:-1] |= problem.indirect & problem.lasting & (slack[1:-1] < 1e-4) & (held[:-2] | held[2:])
    y = np.concatenate([w[:, None, :n], w[:, n + m :].reshape(count, d, n)], axis=1)
    path = guess.replace(y=SCHEME.from_points @ y, v=constant(v), modes=np.full((count, m), STEP), held=held)
    spread = pressure[:, None] * SCHEME.weights[:, None]
    return with_multipliers(scaled, path, SCHEME, multipliers[:, : d * n].reshape(count, d, n), spread)


def _effort_bounds(scaled: Scaled) -> tuple[Array, Array]:
    """A steep effort is kept just off its bound, where its derivatives are infinite."""
    low, high = scaled.v_limits
    return np.minimum(low + 1e-6 * scaled.steep, high), high


def _bounds(
    scaled: Scaled, count: int, ending: Ending, without: int | None
) -> tuple[Array, Array, Array, Array]:
    """Bounds on each interval's variables, and on its constraints."""
    problem, n, d = scaled.problem, scaled.form.n, SCHEME.degree
    y_low, y_high = np.full(n, -np.inf), np.full(n, np.inf)
    low, high = np.full((count, len(problem.limits)), -np.inf), np.full((count, len(problem.limits)), np.inf)
    for i, limit in enumerate(problem.limits):
        if i == without:
            continue
        if limit.kind == "min":
            y_low[limit.index] = scaled.to_y(problem.model.x_min)[limit.index]
        elif limit.kind == "max":
            y_high[limit.index] = scaled.to_y(problem.model.x_max)[limit.index]
        elif limit.kind == "constraint":
            low[:, i], high[:, i] = 0.0, 0.0 if limit.equality else np.inf
        elif limit.kind == "final" and ending.prices is None:
            low[-1, i] = high[-1, i] = 0.0
    v_low, v_high = _effort_bounds(scaled)
    lower = np.tile(np.concatenate([np.full(n, -np.inf), v_low, np.tile(y_low, d)]), (count, 1))
    upper = np.tile(np.concatenate([np.full(n, np.inf), v_high, np.tile(y_high, d)]), (count, 1))
    defects = np.zeros((count, d * n))
    return lower, upper, np.hstack([defects, low]), np.hstack([defects, high])
