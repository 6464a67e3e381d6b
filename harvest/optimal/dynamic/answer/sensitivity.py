"""How the value and the long-run efforts move with each parameter, without solving again.

By the envelope theorem, the value's derivative is that of the Lagrangian with the path and its multipliers
held fixed. The long-run efforts follow from the implicit function theorem. Both are differenced over the case
itself, so tied parameters, limits, the start and the horizon all follow.
"""

from __future__ import annotations

import numpy as np

from harvest.errors import CaseError
from harvest.model.batch import Array
from harvest.model.model import model_of
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.radau import gauss
from harvest.optimal.dynamic.discretise.scaling import Scaled
from harvest.optimal.dynamic.result import Sensitivities
from harvest.optimal.pontryagin.hamiltonian import hamiltonian_of
from harvest.optimal.pontryagin.rest import Rest, parts, settle
from harvest.optimal.pontryagin.steady import Candidate
from harvest.optimal.problem import DiscountedProblem, restated

_STEP = 1e-5


class _Lagrangian:
    def __init__(self, scaled: Scaled, path: Piecewise) -> None:
        self.scaled, self.path, (nodes, weights) = scaled, path, gauss(6)
        self.point, self.weights = scaled.within(path, nodes), path.h[:, None] * weights
        self.ends, self.first = scaled.within(path, [1.0]), scaled.natural(path, 0.0)
        problem = scaled.problem
        self.rate, _, switching, *_ = hamiltonian_of(problem.statement).flow(*scaled.arguments(self.point))
        near = 1e-7 * problem.u_scale
        self.on_bounds = [
            np.where((np.abs(self.point.u - bound) < near) & (side * switching > 0), switching, 0.0)
            for side, bound in ((-1, problem.u_min), (1, problem.u_max))
        ]

    def at(self, other: DiscountedProblem) -> float:
        """Up to a constant, for a problem whose numbers differ a little."""
        problem, point, ends = self.scaled.problem, self.point, self.ends
        hamiltonian = hamiltonian_of(other.statement)
        level, slack = hamiltonian.level(
            point.x, point.u, point.t[..., None], other.data, point.prices, point.multipliers
        )
        flow = (
            level[..., 0] - (point.prices * self.rate).sum(axis=-1) + (point.multipliers * slack).sum(axis=-1)
        )
        flow += self.on_bounds[0] @ (other.u_min - problem.u_min) + self.on_bounds[1] @ (
            other.u_max - problem.u_max
        )
        total = (self.weights * np.exp(-other.discount * point.t) * flow).sum()
        times = np.where(np.isclose(ends.t, problem.horizon, rtol=1e-12, atol=0), other.horizon, ends.t)
        slack = other.statement.limit_terms(ends.x, ends.u, times[..., None], other.data)[0][:, 0]
        atoms = self.path.atoms * self.scaled.worth / problem.limit_scale
        total += np.exp(-other.discount * self.path.t[1:]) @ (atoms * slack).sum(axis=1)
        total += np.where(self.scaled.absent, 0.0, self.first.prices) @ other.model.initial
        if not problem.infinite:
            # A longer horizon earns the last profit for longer, and carries the stocks further.
            x, u, more = ends.x[-1, 0], ends.u[-1, 0], other.horizon - problem.horizon
            salvage = hamiltonian.salvage(x, u, other.horizon, other.data)[0][0]
            last = hamiltonian.level(
                x, u, problem.horizon, other.data, ends.prices[-1, 0], ends.multipliers[-1, 0]
            )[0][0]
            total += np.exp(-other.discount * other.horizon) * (salvage + more * last)
        return float(total)


def _efforts(problem: DiscountedProblem, other: DiscountedProblem, candidate: Candidate) -> Array:
    z = candidate.rest.z.copy()
    u, free = parts(problem, z)[2], parts(problem, candidate.rest.unknown)[2]
    u[:] = np.where(free, u, np.where(u == problem.u_max, other.u_max, other.u_min))
    return parts(problem, settle(other, Rest(z[None], candidate.rest.unknown[None])).z[0])[2]


def sensitivities(scaled: Scaled, path: Piecewise, candidate: Candidate | None) -> Sensitivities:
    problem, lagrangian = scaled.problem, _Lagrangian(scaled, path)
    case, value, efforts = problem.model.case, {}, {}
    for name, level in case.parameters.items():
        step = _STEP * (abs(level) or (1 / problem.span if name == "discount" else 1e-2))
        sides = []
        for shift in (step, -step):
            try:
                sides.append((shift, restated(problem, model_of(case.with_overrides({name: level + shift})))))
            except CaseError:  # the parameter is at the edge of what the case allows
                sides.append((0.0, problem))
        if (width := sides[0][0] - sides[1][0]) == 0:
            continue
        value[name] = (lagrangian.at(sides[0][1]) - lagrangian.at(sides[1][1])) / width
        if candidate:
            efforts[name] = (
                _efforts(problem, sides[0][1], candidate) - _efforts(problem, sides[1][1], candidate)
            ) / width
    names = case.efforts if candidate else ()
    return Sensitivities(
        value, {effort: {name: float(d[j]) for name, d in efforts.items()} for j, effort in enumerate(names)}
    )
