"""The static problem as a CasADi NLP, compiled once for a model's equations.

    minimise −π(x, u)  over z = (w, v, modes), where w and v are the coordinates of x and u, subject to
    f(x, u)/x = 0                        per head, so that the branch on which a stock is absent drops out
    J(x, u)·e = (α + iω)·e, α ≤ 0        for each mode: an eigenvalue that would otherwise cross the axis
    ∂f_i/∂x_i ≤ 0                        for each absent stock, which must not be able to invade
    slack(x, u) ≥ 0 or = 0               the case's constraints
    σ·gap(x, u) ≥ 0                      for each min, max and abs: the smooth piece that is being searched

A mode adds only 2n + 2 unknowns, and stays well conditioned where the Hurwitz determinants do not. Its
equations extend those of Griewank and Reddien (1983) for a Hopf point, with the real part α left free. For
a map or a delay, α + iω is an exponent and J·e − λ·e is the Δ(λ)·e of `model.linear`. So one kind of mode
serves for a fold, a flip, a torus and a Hopf point.

z is (n + m + modes·(2n + 2),), and each mode is (α, ω, Re e, Im e). The rows are in the order above.
"""

from __future__ import annotations

import functools
from typing import Any

import casadi as ca

from harvest.model.batch import Batch
from harvest.model.coordinates import symbolic
from harvest.model.equations import Equations, column
from harvest.model.graph import rewritten
from harvest.model.linear import mode_equations
from harvest.model.solvers import ipopt_options
from harvest.optimal.static.problem import Goal, StaticProblem
from harvest.results import Kind

# Every start is close and well scaled, and Newton's method takes the answer on to full precision.
_OPTIONS = ipopt_options(
    tol=1e-8, max_iter=80, mu_init=1e-5, bound_push=1e-5, bound_frac=1e-5, nlp_scaling_method="none"
)


def _smooth_pieces(equations: Equations, goal: Goal) -> tuple[Any, Any, Any]:
    """Rate, profit and slack in one column with each kink decided by a sign σ; those signs; and the gaps.

    A sign of zero leaves its kink as it was written.
    """
    whole = ca.vertcat(equations.rate, goal(equations), equations.slack)
    signs, gaps = [], []

    def decided(op: int, parts: list[Any]) -> Any:
        kink = op in (ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS)
        if not (kink and ca.depends_on(column(parts), ca.vertcat(equations.x, equations.u))):
            return None
        first, second = parts if len(parts) == 2 else (parts[0], -parts[0])
        signs.append(ca.SX.sym("sign"))
        gaps.append(second - first if op == ca.OP_FMIN else first - second)
        return ca.if_else(ca.if_else(signs[-1], signs[-1], gaps[-1]) >= 0, first, second)

    return rewritten(whole, decided), column(signs), column(gaps)


def _mode_equations(kind: Kind, slopes: list[Any], delays: Any, mode: Any, anchor: Any) -> Any:
    """Δ(λ)·e = 0, and anchorᴴ·e = 1 to fix the length and phase of e."""
    n = slopes[0].shape[0]
    real, imaginary = mode[2 : n + 2], mode[n + 2 :]
    return ca.vertcat(
        mode_equations(kind, slopes, delays, (mode[0], mode[1]), (real, imaginary)),
        ca.dot(anchor[:n], real) + ca.dot(anchor[n:], imaginary) - 1,
        ca.dot(anchor[:n], imaginary) - ca.dot(anchor[n:], real),
    )


class Program:
    """Its data are p, the coordinates' frame, the modes' anchors, σ, and the rows' and profit's scales."""

    def __init__(
        self, equations: Equations, goal: Goal, stocks: tuple[bool, ...], face: bool, modes: int
    ) -> None:
        n, m = equations.x.numel(), equations.u.numel()
        whole, signs, gaps = _smooth_pieces(equations, goal)
        w, size, trace, absent = (ca.SX.sym(name, n) for name in ("w", "size", "trace", "absent"))
        v, origin, u_scale = (ca.SX.sym(name, m) for name in ("v", "origin", "u_scale"))
        mode_unit, profit_unit = ca.SX.sym("mode_unit"), ca.SX.sym("profit_unit")
        eigen, anchors = ca.SX.sym("mode", 2 * n + 2, modes), ca.SX.sym("anchor", 2 * n, modes)

        level, unit = symbolic(w, size, ["log" if stock else "sinh" for stock in stocks])
        x = column(ca.if_else(absent[i], trace[i], level[i]) for i in range(n))
        slopes = ca.jacobian(whole[:n], equations.x) if modes or face else ca.SX(n, n)
        by_delay, delays = [slopes], column([])
        if modes and equations.kind == "delay":
            lagged = equations.lagged
            by_delay, delays = lagged.slopes(lagged.rate)[0], mode_unit * lagged.delays
        whole, gaps, slopes, *by_delay = ca.substitute(
            [whole, gaps, slopes, *by_delay], [equations.x, equations.u], [x, origin + u_scale * ca.sinh(v)]
        )
        balanced = [ca.mtimes([ca.diag(1 / (unit * mode_unit)), each, ca.diag(unit)]) for each in by_delay]
        rows = ca.vertcat(
            column(ca.if_else(absent[i], w[i], whole[i] / unit[i]) for i in range(n)),
            *(
                _mode_equations(equations.kind, balanced, delays, eigen[:, k], anchors[:, k])
                for k in range(modes)
            ),
            ca.diag(slopes) if face else column([]),
            whole[n + 1 :, 0],
            gaps,
        )
        weights = ca.SX.sym("weights", rows.numel())
        self.kinks: int = signs.numel()
        self.p, self.z = equations.p, ca.vertcat(w, v, ca.vec(eigen))
        frame = ca.vertcat(size, trace, absent, origin, u_scale, mode_unit)
        self.data = ca.vertcat(self.p, frame, ca.vec(anchors), signs, weights, profit_unit)
        self.objective, self.rows = -whole[n] / profit_unit, weights * rows
        self.multipliers = ca.SX.sym("multipliers", rows.numel())
        self.lagrangian = self.objective + ca.dot(self.multipliers, self.rows)

    @functools.cached_property
    def derivatives(self) -> Batch:
        """(z, multipliers, data) to the objective, its gradient, the rows, their Jacobian and the Hessian."""
        outputs = [self.objective, ca.gradient(self.objective, self.z), self.rows]
        outputs += [ca.jacobian(self.rows, self.z), ca.hessian(self.lagrangian, self.z)[0]]
        return Batch([self.z, self.multipliers, self.data], outputs, matrices=(3, 4))

    @functools.cached_property
    def parameter_slopes(self) -> Batch:
        """(z, multipliers, data) to the derivatives in p of the Lagrangian, its gradient and the rows."""
        parts = (self.lagrangian, ca.gradient(self.lagrangian, self.z), self.rows)
        outputs = [ca.jacobian(part, self.p) for part in parts]
        return Batch([self.z, self.multipliers, self.data], outputs, matrices=(0, 1, 2))

    @functools.cached_property
    def solver(self) -> Any:
        nlp = {"x": self.z, "p": self.data, "f": self.objective, "g": ca.densify(self.rows)}
        return ca.nlpsol("static", "ipopt", nlp, _OPTIONS)


def program_of(problem: StaticProblem, modes: int) -> Program:
    equations, stocks = problem.model.equations, tuple(map(bool, problem.stocks))
    key = (problem.goal, stocks, bool(problem.absent.any()), modes)
    return equations.cached(("static program", *key), lambda: Program(equations, *key))
