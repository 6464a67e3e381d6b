"""Equilibria by the hundred: Newton's method on f(x, u) = 0, and a verdict on each root.

Nothing here uses the NLP or its coordinates, so what it finds is independent evidence.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from harvest.ecology.faces import Mask
from harvest.ecology.stability import noise
from harvest.model.batch import Array, Batch
from harvest.model.equations import Equations, column
from harvest.model.newton import solve_each
from harvest.optimal.static.problem import FAR, Problem

Rows = NDArray[np.intp] | Mask


def _relative(expression: ca.SX, variables: ca.SX, units: ca.SX) -> ca.SX:
    return ca.mtimes(ca.jacobian(expression, variables), ca.diag(units))


def _newton_system(problem: Problem, free: bool) -> Batch:
    """(x, u, units of x, units of u, absent, p) to residuals and their Jacobian, with rows of length one."""
    equations, rows = problem.model.equations, np.flatnonzero(problem.equalities) if free else ()

    def build() -> Batch:
        x, u, n = equations.x, equations.u, equations.x.numel()
        dx, du, absent = ca.SX.sym("dx", n), ca.SX.sym("du", u.numel()), ca.SX.sym("absent", n)
        per_head = column(equations.rate[i] / (x[i] if problem.stocks[i] else 1) for i in range(n))
        held = [ca.if_else(absent[i], x[i] / dx[i], per_head[i]) for i in range(n)]
        residual = column([*held, *(equations.slack[int(row)] for row in rows)])
        jacobian = _relative(residual, x, dx)
        if free:
            jacobian = ca.horzcat(jacobian, _relative(residual, u, du))
        weight = 1 / ca.fmax(ca.sqrt(ca.sum2(jacobian**2)), 1e-150)
        outputs = [weight * residual, ca.mtimes(ca.diag(weight), jacobian)]
        return Batch([x, u, dx, du, absent, equations.p], outputs, matrices=(1,))

    return equations.cached(("static scan", free, tuple(rows), problem.stocks.tobytes()), build)


def settle(problem: Problem, x: Array, u: Array, room: Array | None = None, iterations: int = 14) -> Points:
    """The equilibrium that each row of x leads to; rows that lead to none are dropped.

    The efforts are held unless they have `room`, the size of a large step in each. Then every step is the
    shortest that solves the linearised equations, which passes folds and meets the equality constraints too.
    """
    model, n, free = problem.model, problem.model.n, room is not None
    system, absent = _newton_system(problem, free), problem.absent.astype(float)
    x, u = np.where(problem.absent, problem.trace, x), np.array(u, dtype=float)
    du = np.zeros_like(u) if room is None else room
    moves = ~problem.absent
    lowest = np.where(problem.stocks & moves, 1e-3 * problem.floor * problem.size, -1e3 * FAR * problem.size)
    rows, found_x, found_u = np.arange(len(x)), np.full_like(x, np.nan), u.copy()
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            if not len(rows):
                break
            dx = problem.unit(x)
            residual, jacobian = system(x, u, dx, du, absent, model.p)
            step = _shortest(jacobian, residual) if free else -solve_each(jacobian, residual)
            # No stock falls below a tenth of itself in one step, so none turns negative.
            x = x + dx * moves * np.minimum(np.maximum(step[:, :n], -0.9), 9.0)
            if free:
                wanted = u + du * step[:, n:]
                u = np.minimum(np.maximum(wanted, model.u_min), model.u_max)
                du = du * (u == wanted)
            error = np.maximum(np.abs(step).max(axis=1), np.abs(residual).max(axis=1))
            done = error < 1e-7
            found_x[rows[done]], found_u[rows[done]] = x[done], u[done]
            going = (error >= 1e-7) & (x > lowest).all(axis=1)
            x, u, du, rows = x[going], u[going], du[going], rows[going]
    kept = np.flatnonzero(np.isfinite(found_x).all(axis=1))
    return Points(problem, found_x[kept], found_u[kept], kept)


def _shortest(jacobian: Array, residual: Array) -> Array:
    normal = jacobian @ jacobian.swapaxes(1, 2) + 1e-14 * np.eye(jacobian.shape[1])
    return -(solve_each(normal, residual)[:, None, :] @ jacobian)[:, 0]


def _review(equations: Equations) -> Batch:
    """(x, u, units of x, units of u, p) to profit, relative slack, and ∂f/∂x and ∂f/∂u in those units."""
    x, u = equations.x, equations.u
    dx, du = ca.SX.sym("dx", x.numel()), ca.SX.sym("du", u.numel())
    terms = ca.sum2(ca.fabs(_relative(equations.slack, ca.vertcat(x, u), ca.vertcat(dx, du))))
    slack = equations.slack / ca.fmax(ca.fmax(terms, ca.fabs(equations.slack)), 1e-300)
    slopes = [ca.mtimes(ca.diag(1 / dx), _relative(equations.rate, *pair)) for pair in ((x, dx), (u, du))]
    return Batch([x, u, dx, du, equations.p], [equations.profit, slack, *slopes], matrices=(2, 3))


@dataclass(frozen=True, eq=False)
class Points:
    """Equilibria of one problem, one a row."""

    problem: Problem
    x: Array
    u: Array
    source: NDArray[np.intp]  # the row of the start that each came from

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Rows) -> Points:
        return Points(self.problem, self.x[rows], self.u[rows], self.source[rows])

    def __add__(self, other: Points) -> Points:
        source = np.append(self.source, other.source)
        return Points(self.problem, np.vstack([self.x, other.x]), np.vstack([self.u, other.u]), source)

    @functools.cached_property
    def _reviewed(self) -> list[Array]:
        problem, equations = self.problem, self.problem.model.equations
        review = equations.cached("static review", lambda: _review(equations))
        return review(self.x, self.u, problem.unit(self.x), np.hypot(self.u, problem.reach), problem.model.p)

    @property
    def profit(self) -> Array:
        return self._reviewed[0][:, 0]

    @property
    def jacobian(self) -> Array:
        """Similar to ∂f/∂x, and balanced."""
        return self._reviewed[2]

    @property
    def effort_slopes(self) -> Array:
        """How the relative rates respond to a relative change in each effort."""
        return self._reviewed[3]

    @functools.cached_property
    def growth(self) -> Array:
        """The leading real part over the fastest natural rate, raised by what rounding could hide."""
        finite = np.isfinite(self.jacobian.sum(axis=(1, 2)))
        eigenvalues = np.linalg.eigvals(np.where(finite[:, None, None], self.jacobian, 0.0))
        radius = np.maximum(np.abs(eigenvalues).max(axis=1, keepdims=True), 1e-300)
        leading = (eigenvalues.real + radius * noise(eigenvalues / radius)).max(axis=1)
        return np.where(finite, leading / self.problem.rate, np.inf)

    @property
    def stable(self) -> Mask:
        return self.growth < 0

    @functools.cached_property
    def breaches(self) -> Array:
        """By what share each lower limit, upper limit and constraint is missed; negative if it is met."""
        problem, slack = self.problem, self._reviewed[1]
        low, high = problem.x_range
        unit = np.hypot(self.x, 1e-3 * problem.size)
        missed = np.where(problem.enforced, np.where(problem.equalities, np.abs(slack), -slack), -1.0)
        return np.hstack([(low - self.x) / unit, (self.x - high) / unit, missed])

    @functools.cached_property
    def breach(self) -> Array:
        worst = self.breaches.max(axis=1)
        return np.where(np.isfinite(self.profit) & ~np.isnan(worst), np.maximum(worst, 0.0), np.inf)

    @functools.cached_property
    def feasible(self) -> Mask:
        return self.stable & (self.breach <= 1e-11)
