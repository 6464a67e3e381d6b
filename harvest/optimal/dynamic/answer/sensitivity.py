"""How the value and the long-run efforts move with each parameter p, without solving again.

By the envelope theorem (LaFrance and Barney, Journal of Economic Dynamics and Control 15, 1991),

    dV/dp = ∂/∂p [ ∫ exp(−δt) (π + λ·(f − dx/dt) + ν·g) dt + λ(0)·x(0) + exp(−δT) salvage ],

with the path and its multipliers held fixed. The long-run efforts follow from the implicit function theorem.
Both are differenced over the case itself, so tied parameters, limits, the start and the horizon all follow.
"""

from __future__ import annotations

import numpy as np

from harvest.errors import CaseError
from harvest.model.batch import Array
from harvest.model.model import model_of
from harvest.optimal.dynamic.answer.settings import POLICY, SENSITIVITY
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.radau import DEGREE, gauss
from harvest.optimal.dynamic.result import Sensitivities
from harvest.optimal.pontryagin.hamiltonian import hamiltonian_of
from harvest.optimal.pontryagin.rest import Rest, parts, settle
from harvest.optimal.pontryagin.steady import Candidate
from harvest.optimal.problem import DiscountedProblem, restated


class _Lagrangian:
    def __init__(self, path: Piecewise) -> None:
        self.path, problem, (nodes, weights) = path, path.problem, gauss(DEGREE + 1)
        self.point, self.weights, self.ends = (
            path.within(nodes),
            path.h[:, None] * weights,
            path.within([1.0]),
        )
        self.first_prices = np.where(path.units.absent, 0.0, path.sample(0.0).prices)
        self.rate, _, switching, *_ = self.point.flow()
        near = POLICY.on_bound * problem.u_scale
        self.on_min, self.on_max = (
            np.where((np.abs(self.point.u - bound) < near) & (side * switching > 0), switching, 0.0)
            for side, bound in ((-1, problem.u_min), (1, problem.u_max))
        )

    def at(self, other: DiscountedProblem) -> float:
        """Up to a constant, for a problem whose numbers differ a little."""
        path, problem, point, ends = self.path, self.path.problem, self.point, self.ends
        hamiltonian, duals = hamiltonian_of(other.statement), (point.prices, point.multipliers)
        level, slack = hamiltonian.level(point.x, point.u, point.t[..., None], other.data, *duals)
        flow = (
            level[..., 0] - (point.prices * self.rate).sum(axis=-1) + (point.multipliers * slack).sum(axis=-1)
        )
        flow += self.on_min @ (other.u_min - problem.u_min) + self.on_max @ (other.u_max - problem.u_max)
        total = (self.weights * np.exp(-other.discount * point.t) * flow).sum()
        last = np.isclose(ends.t, problem.horizon, rtol=SENSITIVITY.same_time, atol=0)
        times = np.where(last, other.horizon, ends.t)[..., None]
        slack = other.statement.limit_terms(ends.x, ends.u, times, other.data)[0][:, 0]
        atoms = path.atoms * path.units.value / problem.limit_scale
        total += np.exp(-other.discount * path.t[1:]) @ (atoms * slack).sum(axis=1)
        total += self.first_prices @ other.model.initial
        if not problem.infinite:
            # A longer horizon earns the last profit for longer, and carries the stocks further.
            x, u, prices, multipliers = (
                item[-1, 0] for item in (ends.x, ends.u, ends.prices, ends.multipliers)
            )
            salvage = hamiltonian.salvage(x, u, other.horizon, other.data)[0][0]
            flow = hamiltonian.level(x, u, problem.horizon, other.data, prices, multipliers)[0][0]
            total += np.exp(-other.discount * other.horizon) * (
                salvage + (other.horizon - problem.horizon) * flow
            )
        return float(total)


def _efforts(problem: DiscountedProblem, other: DiscountedProblem, candidate: Candidate) -> Array:
    z = candidate.rest.z.copy()
    u, free = parts(problem, z)[2], parts(problem, candidate.rest.unknown)[2]
    u[:] = np.where(free, u, np.where(u == problem.u_max, other.u_max, other.u_min))
    return parts(problem, settle(other, Rest(z[None], candidate.rest.unknown[None])).z[0])[2]


def sensitivities(path: Piecewise, candidate: Candidate | None) -> Sensitivities:
    problem, lagrangian, case, value = path.problem, _Lagrangian(path), path.problem.model.case, {}
    efforts: dict[str, dict[str, float]] = {effort: {} for effort in case.efforts if candidate}

    def moved(name: str, shift: float) -> tuple[float, DiscountedProblem]:
        try:
            return shift, restated(
                problem, model_of(case.with_overrides({name: case.parameters[name] + shift}))
            )
        except CaseError:  # the parameter is at the edge of what the case allows
            return 0.0, problem

    for name, level in case.parameters.items():
        step = SENSITIVITY.step * (
            abs(level) or (1 / problem.span if name == "discount" else SENSITIVITY.zero)
        )
        (up, above), (down, below) = moved(name, step), moved(name, -step)
        if up == down:
            continue
        value[name] = (lagrangian.at(above) - lagrangian.at(below)) / (up - down)
        changes = (
            _efforts(problem, above, candidate) - _efforts(problem, below, candidate) if candidate else ()
        )
        for effort, change in zip(efforts, changes, strict=True):
            efforts[effort][name] = float(change / (up - down))
    return Sensitivities(value, efforts)
