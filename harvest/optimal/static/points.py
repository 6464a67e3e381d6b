"""Equilibria by the hundred: Newton's method on f(x, u) = 0, and a verdict on each root.

With the efforts held the step is Newton's. With them free it is the shortest that solves the linearised
equations, Δ = −Jᵀ(JJᵀ)⁻¹f: the normal flow method (Allgower and Georg, Numerical Continuation Methods, 1990).
Nothing here uses the NLP or its coordinates, so what it finds is independent evidence.

For k points, x is (k, n), u is (k, m), Jacobians are (k, n, n), and each verdict is (k,).
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from harvest.model.batch import TINY, Array, Batch, Indices, Mask
from harvest.model.equations import column
from harvest.model.linear import Linear
from harvest.model.stability import margin
from harvest.optimal.static.problem import RARE, StaticProblem

_FALL, _RISE = 0.9, 9  # a step changes a stock by at most a factor of ten, so none turns negative
_RIDGE = 1e-14  # keeps JJᵀ invertible where equations repeat
_CONVERGED = 1e-7  # the last step's length; the error left after it is its square
_STRIDE, _FEW_STATES = 4, 6  # steps in one call where there are few states, and the call is most of the cost
_MANY_STATES = 24  # beyond which a step must keep to the Jacobian's sparsity
_MET = 1e-11  # the share by which a scanned point may miss a limit: rounding, and so nothing to gain by


def _relative(expression: ca.SX, variables: ca.SX, units: ca.SX) -> ca.SX:
    return ca.mtimes(ca.jacobian(expression, variables), ca.diag(units))


def _sparse_step(jacobian: ca.SX, residual: ca.SX, gone: ca.SX, n: int) -> ca.SX:
    """Jᵀ(JJᵀ)⁻¹f. An effort's column would fill JJᵀ, so those enter by Woodbury's identity."""
    states, efforts = jacobian[:, :n], jacobian[:, n:]
    factors = ca.ldl(states @ states.T + ca.diag(gone + _RIDGE))
    solved = ca.ldl_solve(ca.densify(ca.horzcat(residual, efforts)), *factors)
    plain, across = solved[:, 0], solved[:, 1:]
    if not efforts.numel():
        return states.T @ plain
    moves = ca.solve(ca.SX.eye(efforts.size2()) + efforts.T @ across, efforts.T @ plain)
    return ca.vertcat(states.T @ (plain - across @ moves), moves)


def _newton_step(problem: StaticProblem, rows: tuple[int, ...] | None) -> ca.Function:
    """((x, u, room), data) to the same after one step, and the error before it.

    `rows` are the equality constraints to meet as well; None holds the efforts.
    """
    equations = problem.model.equations
    x, u, n, m = equations.x, equations.u, equations.x.numel(), equations.u.numel()
    size, absent = ca.SX.sym("size", n), ca.SX.sym("absent", n)
    room, low, high = (ca.SX.sym(name, m) for name in ("room", "low", "high"))
    unit = column(x[i] if problem.stocks[i] else ca.hypot(x[i], size[i]) for i in range(n))
    per_head = [equations.rate[i] / (x[i] if problem.stocks[i] else 1) for i in range(n)]
    residual = column([*per_head, *(equations.slack[row] for row in rows or ())])
    jacobian = _relative(residual, x, unit * (1 - absent))
    if rows is not None:
        jacobian = ca.horzcat(jacobian, _relative(residual, u, room))
    # Rows are scaled to length one. That of an absent stock only says that it does not move.
    gone = ca.vertcat(absent, ca.SX(len(rows or ()), 1))
    weight = ca.if_else(gone, 0, 1 / ca.fmax(ca.sqrt(ca.sum2(jacobian**2)), TINY**0.5))
    residual, jacobian = weight * residual, ca.mtimes(ca.diag(weight), jacobian)
    if n > _MANY_STATES and not rows:
        step = ca.vertcat(-_sparse_step(jacobian, residual, gone, n), ca.SX(m * (rows is None), 1))
    elif rows is None:
        step = ca.vertcat(-ca.solve(jacobian + ca.diag(gone), residual), ca.SX(m, 1))
    else:
        normal = ca.mtimes(jacobian, jacobian.T) + ca.diag(gone + _RIDGE)
        step = -ca.mtimes(jacobian.T, ca.ldl_solve(residual, *ca.ldl(normal)))
    moved = x + unit * (1 - absent) * ca.fmin(ca.fmax(step[:n], -_FALL), _RISE)
    wanted = u + room * step[n:]
    allowed = ca.fmin(ca.fmax(wanted, low), high)
    after = ca.vertcat(moved, allowed, room * (allowed == wanted))
    inputs = [ca.vertcat(x, u, room), ca.vertcat(size, absent, low, high, equations.p)]
    return ca.Function("step", inputs, [after, ca.sqrt(ca.sumsqr(step) + ca.sumsqr(residual))])


def _newton(problem: StaticProblem, free: bool, stride: int) -> Batch:
    rows = tuple(map(int, np.flatnonzero(problem.equalities))) if free else None

    def build() -> Batch:
        step = _newton_step(problem, rows)
        state, data = inputs = step.sx_in()
        for _ in range(stride):
            state, error = step(state, data)
        return Batch(inputs, [state, error])

    return problem.model.equations.cached(("static scan", rows, problem.stocks.tobytes()), build)


def settle(
    problem: StaticProblem, x: Array, u: Array, room: Array | None = None, iterations: int = 16
) -> Points:
    """The equilibrium that each row of x leads to; rows that lead to none are dropped.

    The efforts are held unless they have `room`, the size of a large step in each. Then every step is the
    shortest that solves the linearised equations, which passes folds and meets the equality constraints too.
    """
    model, n = problem.model, problem.model.n
    stride = _STRIDE if n <= _FEW_STATES else 1
    advance = _newton(problem, room is not None, stride)
    data = np.concatenate([problem.size, problem.absent, model.u_min, model.u_max, model.p])
    state = np.hstack([np.where(problem.absent, problem.chart.trace, x), u, 0 * u if room is None else room])
    lowest = np.where(problem.stocks & ~problem.absent, RARE * problem.floor * problem.size, -np.inf)
    rows, found = np.arange(len(x)), np.full_like(state, np.nan)
    for _ in range(iterations // stride):
        state, error = advance(state, data)
        alive = (state[:, :n] > lowest).all(axis=1)
        done, going = alive & (error[:, 0] < _CONVERGED), alive & (error[:, 0] >= _CONVERGED)
        found[rows[done]] = state[done]
        state, rows = state[going], rows[going]
        if not len(rows):
            break
    kept = np.flatnonzero(np.isfinite(found).all(axis=1))
    return Points(problem, found[kept, :n], found[kept, n : n + model.m], kept)


def _evaluator(problem: StaticProblem) -> Batch:
    """(x, u, t, p, units of x, units of u) to profit, relative slack, and ∂f/∂x and ∂f/∂u in those units."""
    equations, goal = problem.model.equations, problem.goal
    x, u = equations.x, equations.u
    dx, du = ca.SX.sym("dx", x.numel()), ca.SX.sym("du", u.numel())
    terms = ca.fabs(_relative(equations.slack, ca.vertcat(x, u), ca.vertcat(dx, du)))
    terms = ca.sum2(ca.if_else(terms < np.inf, terms, 0))
    slack = equations.slack / ca.fmax(ca.fmax(terms, ca.fabs(equations.slack)), TINY)
    slopes = [ca.mtimes(ca.diag(1 / dx), _relative(equations.rate, *pair)) for pair in ((x, dx), (u, du))]
    return Batch([*equations.inputs, dx, du], [goal(equations), slack, *slopes], matrices=(2, 3))


@dataclass(frozen=True, eq=False)
class Points:
    """Equilibria of one problem, one a row."""

    problem: StaticProblem
    x: Array
    u: Array
    source: Indices  # the row of the start that each came from

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Indices | Mask | list[int]) -> Points:
        part = Points(self.problem, self.x[rows], self.u[rows], self.source[rows])
        if "growth" in vars(self):  # eigenvalues are most of a scan's cost, so they are handed on
            vars(part).update(growth=self.growth[rows])
        return part

    @classmethod
    def one(cls, problem: StaticProblem, x: Array, u: Array) -> Points:
        return cls(problem, x[None], u[None], np.zeros(1, dtype=np.intp))

    def within(self, problem: StaticProblem) -> Points:
        """The same points, for the same equations with other units or limits."""
        twin = Points(problem, self.x, self.u, self.source)
        vars(twin).update(growth=self.growth)
        return twin

    def __add__(self, other: Points) -> Points:
        source = np.append(self.source, other.source)
        both = Points(self.problem, np.vstack([self.x, other.x]), np.vstack([self.u, other.u]), source)
        vars(both).update(growth=np.append(self.growth, other.growth))
        return both

    @functools.cached_property
    def _values(self) -> list[Array]:
        problem, equations = self.problem, self.problem.model.equations
        evaluate = equations.cached(("static points", problem.goal), lambda: _evaluator(problem))
        units = problem.chart.unit(self.x), np.hypot(self.u, problem.u_scale)
        return evaluate(self.x, self.u, 0.0, problem.model.p, *units)

    @property
    def profit(self) -> Array:
        return self._values[0][:, 0]

    @property
    def jacobian(self) -> Array:
        """Similar to ∂f/∂x, and balanced."""
        return self._values[2]

    @property
    def linear(self) -> Linear:
        """What decides their stability, in the same units."""
        model = self.problem.model
        if model.kind == "delay":
            return model.linear(self.x, self.u).scaled(self.problem.chart.unit(self.x))
        return Linear(model.kind, self.jacobian, np.zeros((len(self), 0, model.n, model.n)), model.delays)

    @property
    def effort_slopes(self) -> Array:
        """How the relative rates respond to a relative change in each effort."""
        return np.where(np.isfinite(self._values[3]), self._values[3], 0.0)

    @property
    def imbalance(self) -> Array:
        """The largest rate as a share of the terms that cancel in it, from the model's own equations."""
        problem = self.problem
        rates = np.abs(problem.model.rate(self.x, self.u)) / problem.chart.unit(self.x)
        terms = np.abs(self.jacobian).sum(axis=2) + np.abs(self.effort_slopes).sum(axis=2)
        return (rates / np.maximum(terms, RARE * problem.rate)).max(axis=1)

    @functools.cached_property
    def growth(self) -> Array:
        """The leading real part over the fastest natural rate, raised by what rounding could hide."""
        if not len(self):
            return np.empty(0)
        growth = -margin(self.linear.exponents(), self.problem.rate) / self.problem.rate
        return np.where(np.isnan(growth), np.inf, growth)

    @property
    def stable(self) -> Mask:
        return self.growth < 0

    @functools.cached_property
    def breaches(self) -> Array:
        """By what share each lower limit, upper limit and constraint is missed; negative if it is met."""
        problem, slack = self.problem, self._values[1]
        low, high = problem.x_range
        unit = np.hypot(self.x, RARE * problem.size)
        missed = np.where(problem.enforced, np.where(problem.equalities, np.abs(slack), -slack), -1.0)
        return np.hstack([(low - self.x) / unit, (self.x - high) / unit, missed])

    @functools.cached_property
    def breach(self) -> Array:
        worst = self.breaches.max(axis=1)
        return np.where(np.isfinite(self.profit) & ~np.isnan(worst), np.maximum(worst, 0.0), np.inf)

    @functools.cached_property
    def feasible(self) -> Mask:
        return self.stable & (self.breach <= _MET)
