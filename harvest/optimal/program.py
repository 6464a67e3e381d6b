"""A sparse NLP whose nonlinear parts are one small function, read at many points:

    maximise  Σₖ wₖ·π(aₖ, qₖ)   subject to   low ≤ c(aₖ, qₖ) + (L z)ₖ ≤ high,   where aₖ = (M z + b)ₖ.

A point is a period of a map, or a collocation node that reads its past through M. The derivatives are those
of the small function, multiplied out with M, so a solver costs little to build however far the points reach
back. With N points, a and b are (N, arguments), q is (N, parameters) and the rows are (N, rows).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from harvest.model.batch import Array
from harvest.model.solvers import ipopt_options, solver_call
from harvest.optimal.dynamic.deadline import check_time, time_left

ITERATIONS = 400  # several times what a start needs that is solved at all
_WALL_TIME = 1e-3, 1e20  # what IPOPT accepts as a time limit
# The NLP is scaled already, so these steps of the linear solver would only cost time.
_BANDED = {
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
}
_NEARLY = 1e3  # times the tolerance: what is accepted where rounding stops IPOPT short of it


class Point:
    """π and c of the symbols a and q, with their derivatives."""

    def __init__(self, a: Any, q: Any, profit: Any, rows: Any) -> None:
        weight, duals = ca.SX.sym("weight"), ca.SX.sym("duals", rows.numel())
        curvature = ca.hessian(weight * profit + ca.dot(duals, rows), a)[0]
        self.profit = ca.Function("profit", [a, q], [ca.densify(profit)])
        self.gradient = ca.Function("gradient", [a, q], [ca.densify(ca.gradient(profit, a))])
        self.rows = ca.Function("rows", [a, q], [ca.densify(rows)])
        self.jacobian = ca.Function("jacobian", [a, q], [ca.jacobian(rows, a)])
        self.hessian = ca.Function("hessian", [a, q, weight, duals], [curvature])


class Solved(NamedTuple):
    """The multipliers are what a unit more of each row, or of room above each lower bound, would add."""

    z: Array
    rows: Array  # (N, rows)
    bounds: Array  # negative on an upper bound
    value: float
    trouble: str  # IPOPT's status, or nothing if it converged
    shift: float  # what its last Hessian needed to be definite


def _blocks(function: Any, count: int, *arguments: Any) -> Any:
    diagonal = ca.diagcat(*[function.sparsity_out(0)] * count)
    return ca.sparsity_cast(function.map(count)(*arguments), diagonal)


class Program:
    def __init__(
        self,
        point: Point,
        reading: Any,
        linear: Any,
        barrier: float,
        tolerance: float,
        iterations: int = ITERATIONS,
    ) -> None:
        """`reading` is M and `linear` is L. With a small first `barrier`, IPOPT stays near its guess."""
        count = reading.shape[0] // point.rows.size1_in(0)
        m, linear = (ca.DM(sparse.csc_matrix(matrix).sorted_indices()) for matrix in (reading, linear))
        z, b = ca.MX.sym("z", m.size2()), ca.MX.sym("b", m.size1())
        q, w = ca.MX.sym("q", point.rows.size1_in(1), count), ca.MX.sym("w", 1, count)
        p, at = ca.vertcat(b, ca.vec(q), w.T), (ca.reshape(m @ z + b, -1, count), q)
        cost = -ca.dot(w, point.profit.map(count)(*at))
        slope = -m.T @ ca.vec(point.gradient.map(count)(*at) @ ca.diag(w))
        rows = ca.vec(point.rows.map(count)(*at)) + linear @ z
        factor, duals = ca.MX.sym("factor"), ca.MX.sym("duals", rows.numel())
        curvature = _blocks(point.hessian, count, *at, -factor * w, ca.reshape(duals, -1, count))
        derivatives = {
            "grad_f": ca.Function("grad_f", [z, p], [cost, ca.densify(slope)]),
            "jac_g": ca.Function("jac_g", [z, p], [rows, _blocks(point.jacobian, count, *at) @ m + linear]),
            "hess_lag": ca.Function("hess_lag", [z, p, factor, duals], [ca.triu(m.T @ (curvature @ m))]),
        }
        options = ipopt_options(
            **dict.fromkeys(("mu_init", "bound_push", "bound_frac"), barrier),
            bound_mult_init_method="mu-based",
            **_BANDED,
            tol=tolerance,
            acceptable_tol=_NEARLY * tolerance,
            max_iter=iterations,
            max_wall_time=float(np.clip(time_left(), *_WALL_TIME)),
        )
        with solver_call():
            nlp = {"x": z, "p": p, "f": cost, "g": rows}
            self._solver = ca.nlpsol("points", "ipopt", nlp, {**options, **derivatives, "no_nlp_grad": True})

    def solve(
        self,
        guess: Array,
        b: Array,
        q: Array,
        w: Array,
        bounds: tuple[Array, Array],
        rows: tuple[Array, Array],
    ) -> Solved:
        limits = dict(zip(("lbx", "ubx", "lbg", "ubg"), map(np.ravel, (*bounds, *rows)), strict=True))
        with solver_call():
            found = self._solver(x0=guess, p=np.concatenate([b.ravel(), q.ravel(), w]), **limits)
        check_time()
        z, on_rows, on_bounds = (found[key].full().ravel() for key in ("x", "lam_g", "lam_x"))
        stats = self._solver.stats()
        status, shifts = stats["return_status"], stats.get("iterations", {}).get("regularization_size", [0.0])
        trouble = "" if status.startswith("Solve") else status.replace("_", " ").lower()
        return Solved(z, -on_rows.reshape(len(w), -1), -on_bounds, -float(found["f"]), trouble, shifts[-1])
