"""The NLP with its numbers, scaled for one neighbourhood.

Rows and unknowns are treated alike as limits: lower ≤ (rows(z), z) ≤ upper. A multiplier is negative on a
lower limit and positive on an upper one. Each row is divided by its largest slope at the start, and the
profit by its largest first or second derivative, so that one tolerance serves every model and unit.

z is (..., unknowns), as in `program`. Bounds and multipliers are (rows + unknowns,), the rows first.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from harvest.model.batch import TINY, Array, Mask
from harvest.model.model import Model
from harvest.model.solvers import solver_call
from harvest.optimal.static.points import Points
from harvest.optimal.static.problem import FAR, RARE, StaticProblem
from harvest.optimal.static.program import program_of
from harvest.optimal.static.scan import efforts_at

KINK = "kink"
_INSIDE = 1e-14  # how far inside u = 0, in v, the derivatives of a power such as √u are taken
_NEARLY_FEASIBLE = 1e-7  # ten times IPOPT's tolerance

Modes = Sequence[complex]


class Local:
    """Around (x, u), keeping the eigenvalues nearest to `modes` stable, on the smooth piece `signs`."""

    def __init__(
        self, problem: StaticProblem, x: Array, u: Array, modes: Modes = (), signs: Array | None = None
    ) -> None:
        self.problem, self.modes, self.program = problem, len(modes), program_of(problem, len(modes))
        self.n, self.m = problem.model.n, problem.model.m
        self.mode_unit, guesses = self._eigenpairs(x, u, modes)
        self.start = np.concatenate([problem.to_z(x, u), *guesses])
        self.rows = self.program.rows.numel()
        self._anchors = [guess[2:] for guess in guesses]
        self.signs = np.zeros(self.program.kinks) if signs is None else signs
        self.weights, self.profit_unit = np.ones(self.rows), 1.0
        _, gradient, rows, jacobian, hessian = self.derivatives(self.start, np.zeros(self.rows))
        if signs is None:
            self.signs = np.where(rows[self.rows - self.program.kinks :] >= 0, 1.0, -1.0)
        sizes = np.abs(jacobian).max(axis=1)
        self.weights = 1 / np.where(sizes > 0, sizes, np.where(rows != 0, np.abs(rows), 1.0))
        self.profit_unit = float(max(np.abs(gradient).max(), np.abs(hessian).max())) or 1.0
        del self.data
        self.lower, self.upper, self.artificial = self._limits()
        self.equal = self.lower == self.upper

    def _eigenpairs(self, x: Array, u: Array, modes: Modes) -> tuple[float, list[Array]]:
        if not self.modes:
            return 1.0, []
        linear = Points.one(self.problem, x, u).linear[0]
        if linear.kind == "delay":
            values = np.nan_to_num(linear.exponents())
            vectors = np.array([linear.mode(value) for value in values]).T
        else:  # which gives a repeated eigenvalue a vector for each time
            values, vectors = np.linalg.eig(linear.now)
        if linear.kind == "discrete":
            values = np.log(np.abs(1 + values) + TINY) + 1j * np.arctan2(values.imag + 0.0, 1 + values.real)
        order: list[int] = []
        for mode in modes:
            order.append(next((int(i) for i in np.argsort(np.abs(values - mode)) if i not in order), 0))
        mode_unit = (
            1.0 if linear.kind == "discrete" else max(np.abs(values[order]).max(), RARE * self.problem.rate)
        )
        parts = [(values[i] / mode_unit, vectors[:, i]) for i in order]
        return mode_unit, [np.concatenate([[z.real, z.imag], e.real, e.imag]) for z, e in parts]

    @functools.cached_property
    def data(self) -> Array:
        problem = self.problem
        frame = [problem.size, problem.chart.trace, problem.absent, problem.origin, problem.u_scale]
        scaling = [self.mode_unit, *self._anchors, self.signs, self.weights, self.profit_unit]
        return np.hstack([problem.model.p, *frame, *scaling])

    def restated(self, model: Model) -> Local:
        """The same NLP, for the same equations with other parameters left free."""
        twin = copy.copy(self)
        twin.problem = replace(self.problem, model=model)
        twin.program = program_of(twin.problem, self.modes)
        del twin.data
        return twin

    def units(self, z: Array) -> Array:
        """Of each row and unknown: how much of the user's own quantity makes one, at z."""
        problem, (x, u) = self.problem, self.place(z)
        modes = np.full(len(z) - self.n - self.m, self.mode_unit)
        return np.concatenate([1 / self.weights, problem.chart.unit(x), problem.du_dv(u), modes])

    def derivatives(self, z: Array, multipliers: Array) -> list[Array]:
        """Of one point or many: the objective, its gradient, the rows, their Jacobian and the Hessian."""
        found = self.program.derivatives(z, multipliers[..., : self.rows], self.data)
        if z.ndim == 1 and not math.isfinite(found[1].sum() + found[3].sum() + found[4].sum()):
            # A power such as √u has no derivative on the limit u = 0. Those from just inside serve: they keep
            # the sign of the limit's multiplier, and the effort does not move while the limit binds.
            steep, idle = self.steep(z), np.zeros(len(z), dtype=bool)
            idle[self.n : self.n + self.m] = self.place(z)[1] == 0
            inside = self.program.derivatives(z + _INSIDE * idle, multipliers[: self.rows], self.data)
            found[1], found[3] = (inside[k] * np.where(steep, _INSIDE**0.5, 1.0) for k in (1, 3))
            found[4] = inside[4] * np.outer(~idle, ~idle)
        return found

    def steep(self, z: Array) -> Mask:
        """The unknowns in which a first derivative is not finite."""
        _, gradient, _, jacobian, _ = self.program.derivatives(z, np.zeros(self.rows), self.data)
        efforts = (np.arange(len(z)) >= self.n) & (np.arange(len(z)) < self.n + self.m)
        return efforts & ~(np.isfinite(gradient) & np.isfinite(jacobian).all(axis=0))

    @property
    def alphas(self) -> list[int]:
        """Where each mode's real part is in z."""
        return [self.n + self.m + k * (2 * self.n + 2) for k in range(self.modes)]

    def _limits(self) -> tuple[Array, Array, Array]:
        problem, model, eigen = self.problem, self.problem.model, self.modes * (2 * self.n + 2)
        low, high = map(problem.to_z, problem.x_range, (model.u_min, model.u_max))
        absent = np.concatenate([problem.absent, np.zeros(self.m, dtype=bool)])
        low[absent], high[absent] = -np.inf, np.inf
        far = np.full(self.n + self.m, np.log(FAR))
        bottom = np.where(np.append(problem.stocks, [False] * self.m), np.log(problem.floor), -far)
        none, free = np.zeros(self.n + eigen), np.full(eigen, np.inf)
        invaders = np.where(problem.absent, 0.0, np.inf)[: self.n * problem.absent.any()]
        lower = [none, np.full_like(invaders, -np.inf), np.where(problem.enforced, 0.0, -np.inf)]
        upper = [none, invaders, np.where(problem.equalities, 0.0, np.inf)]
        lower.append(np.where(self.signs > 0, 0.0, -np.inf))
        upper.append(np.where(self.signs < 0, 0.0, np.inf))
        lower += [np.where(np.isinf(low), np.minimum(bottom, high - 1), low), -free]
        upper += [np.where(np.isinf(high), np.maximum(far, low + 1), high), free]
        lowest, highest = np.concatenate(lower), np.concatenate(upper)
        highest[self.rows :][self.alphas] = 0.0
        artificial = np.zeros((2, len(lowest)), dtype=bool)
        artificial[:, self.rows : self.rows + self.n + self.m] = np.isinf(low), np.isinf(high)
        return lowest, highest, artificial

    def missed(self, values: Array) -> Array:
        """By how much each limit is broken at `values` = (rows(z), z); negative where there is room."""
        return np.maximum(self.lower - values, values - self.upper)

    def limit_name(self, index: int, side: int) -> str | None:
        """What users call one side of a limit; None for an equation of the model or of a mode."""
        equations = self.problem.model.equations
        if index >= self.rows:
            names, end = (*equations.states, *equations.efforts), "max" if side > 0 else "min"
            return f"{names[index - self.rows]}.{end}" if index - self.rows < len(names) else "stability"
        invasions = ["stability"] * (self.n if self.problem.absent.any() else 0)
        named = (*invasions, *equations.constraints, *[KINK] * self.program.kinks)
        return named[index - self.rows] if self.rows - index <= len(named) else None

    def place(self, z: Array) -> tuple[Array, Array]:
        """The states and efforts at z."""
        return self.problem.from_z(z)[0], efforts_at(self.problem, z[self.n : self.n + self.m])

    def solve(self, box: Sequence[Array]) -> tuple[Array, Array] | None:
        """IPOPT's z and multipliers with w and v kept in a box, or None when it fails."""
        count = self.n + self.m
        lower, upper = self.lower[self.rows :].copy(), self.upper[self.rows :].copy()
        lower[:count], upper[:count] = (np.clip(side, lower[:count], upper[:count]) for side in box)
        limits = {"lbx": lower, "ubx": upper, "lbg": self.lower[: self.rows], "ubg": self.upper[: self.rows]}
        try:
            with solver_call():
                answer = self.program.solver(x0=np.clip(self.start, lower, upper), p=self.data, **limits)
        except RuntimeError:
            return None
        z, rows = np.array(answer["x"].elements()), np.array(answer["g"].elements())
        # Newton's method takes over from here, so a nearly feasible point serves whatever the status.
        missed = np.concatenate([limits["lbg"] - rows, rows - limits["ubg"], lower - z, z - upper])
        if not missed.max() < _NEARLY_FEASIBLE:
            return None
        return z, np.array(answer["lam_g"].elements() + answer["lam_x"].elements())
