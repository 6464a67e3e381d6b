"""How the value and the long-run efforts move with each parameter p, without solving again.

By the envelope theorem (LaFrance and Barney, Journal of Economic Dynamics and Control 15, 1991),

    dV/dp = ∂/∂p [ ∫ exp(−δt) (π + λ·(f − dx/dt) + ν·g) dt + λ(0)·x(0) + exp(−δT) salvage ],

with the path and its multipliers held fixed. A jump that moves adds the drop in H across it.
 The long-run efforts follow from the implicit function theorem.
Both are differenced over the case itself, so tied parameters, limits, the start and the horizon all follow.
"""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from harvest.errors import CaseError
from harvest.model.batch import Array, Batch
from harvest.model.equations import SWITCHES, column
from harvest.model.graph import applied, uses
from harvest.model.jumps import switches_in
from harvest.model.model import Model, model_of
from harvest.optimal.dynamic.answer.settings import POLICY, SENSITIVITY
from harvest.optimal.dynamic.arcs.impulses import collapsed
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.radau import DEGREE, gauss
from harvest.optimal.dynamic.horizon.solution import Repeats
from harvest.optimal.dynamic.result import Sensitivities
from harvest.optimal.pontryagin.hamiltonian import hamiltonian_of
from harvest.optimal.pontryagin.rest import Rest, parts, settle
from harvest.optimal.pontryagin.steady import Candidate
from harvest.optimal.problem import DiscountedProblem, restated
from harvest.optimal.statement import NUDGE


class _Lagrangian:
    def __init__(self, path: Piecewise, repeats: Repeats | None) -> None:
        self.path, self.repeats, problem, (nodes, weights) = path, repeats, path.problem, gauss(DEGREE + 1)
        self.point, self.weights, self.ends = (
            path.within(nodes),
            path.h[:, None] * weights,
            path.within([1.0]),
        )
        self.first_prices = np.where(path.units.absent, 0.0, path.sample(0.0).prices)
        self.rate, _, switching, *_ = self.point.flow()
        near = POLICY.on_bound * problem.u_scale
        self.on_min, self.on_max = (
            np.where(
                (np.abs(self.point.u - bound) < near) & (side * switching > 0) & np.isfinite(own),
                switching,
                0.0,
            )
            for side, bound, own in (
                (-1, problem.u_min, problem.model.u_min),
                (1, problem.u_max, problem.model.u_max),
            )
        )
        # A closed season is no row of the NLP, so its multiplier is read from σ.
        self.multipliers, slopes = self.point.multipliers.copy(), self.point.effort_gradient()
        for i, j in np.argwhere(problem.closes):
            pressure = np.where(
                problem.applies(self.point.t)[..., i], -switching[..., j] / slopes[..., i, j], 0.0
            )
            self.multipliers[..., i] = (
                pressure if problem.equal[i] else np.maximum(self.multipliers[..., i], pressure)
            )
        equations = problem.model.equations
        used = {symbol.name() for symbol in ca.symvar(switches_in(equations, equations.whole))}
        self.timing = np.isin(equations.parameters, list(used))  # the parameters that move a jump
        # H on either side of each jump and of the end, beyond any impulse there.
        steady, self.jumps = collapsed(path)[0], path.t[1:-1][path.jumps]
        k = np.flatnonzero(steady.jumps)
        sides = [steady.sample(steady.t[k + 1], side) for side in (k, k + 1)]
        before, after, last = (
            path.scaled.hamiltonian.level(*side.arguments)[0][..., 0]
            for side in (*sides, steady.sample(steady.t[-1]))
        )
        self.drops, self.last_level = before - after, float(last)

    def at(self, other: DiscountedProblem) -> float:
        """Up to a constant, for a problem whose numbers differ a little; NaN if it has other jumps."""
        path, problem, point, ends = self.path, self.path.problem, self.point, self.ends
        hamiltonian, duals = hamiltonian_of(other.statement), (point.prices, self.multipliers)
        moved = len(self.jumps) and (other.model.p != problem.model.p)[self.timing].any()
        jumps = other.events.jumps_in(0.0, path.t[-1] - path.h[-1] / 2) if moved else self.jumps
        if len(jumps) != len(self.jumps):
            return np.nan
        # No node may fall on the far side of a jump that has moved.
        edges = np.concatenate([[0.0], jumps, [other.horizon]])
        regimes = np.cumsum(np.append(0, path.jumps))[:, None]
        early, late = edges[regimes] * (1 + NUDGE), edges[regimes + 1] * (1 - NUDGE * bool(len(jumps)))
        level, slack = hamiltonian.level(
            point.x, point.u, np.clip(point.t, early, late)[..., None], other.data, *duals
        )
        flow = (
            level[..., 0] - (point.prices * self.rate).sum(axis=-1) + (self.multipliers * slack).sum(axis=-1)
        )
        flow += self.on_min @ (other.u_min - problem.u_min) + self.on_max @ (other.u_max - problem.u_max)
        gains = (self.weights * np.exp(-other.discount * point.t) * flow).sum(axis=1)
        times = np.where(np.append(path.jumps, path.t[-1] == problem.horizon)[:, None], late, ends.t)
        slack = other.statement.limit_terms(ends.x, ends.u, times[..., None], other.data)[0][:, 0]
        atoms = path.atoms * path.units.value / problem.limit_scale
        gains += np.exp(-other.discount * path.t[1:]) * (atoms * slack).sum(axis=1)
        gains[:-1][path.jumps] += np.exp(-other.discount * self.jumps) * self.drops * (jumps - self.jumps)
        total = gains.sum() + self.first_prices @ other.model.initial
        if self.repeats:
            # In current value each turn adds the same again, and more of it if the seasons have drifted.
            turn = np.floor((path.t[-1] - path.times(0.5)[:, 0]) / self.repeats.period)
            fade = np.exp(-other.discount * self.repeats.period)
            last, drift = gains[turn == 0].sum(), gains[turn == 0].sum() - fade * gains[turn == 1].sum()
            total += (last + drift / (1 - fade)) * fade / (1 - fade)
        if not problem.infinite:
            # A longer horizon earns the last profit for longer, and carries the stocks further.
            salvage = hamiltonian.salvage(ends.x[-1, 0], ends.u[-1, 0], other.horizon, other.data)[0][0]
            longer = (other.horizon - problem.horizon) * self.last_level
            total += np.exp(-other.discount * other.horizon) * (salvage + longer)
        return float(total)


def _efforts(problem: DiscountedProblem, other: DiscountedProblem, candidate: Candidate) -> Array:
    z = candidate.rest.z.copy()
    u, free = parts(problem, z)[2], parts(problem, candidate.rest.unknown)[2]
    u[:] = np.where(free, u, np.where(u == problem.u_max, other.u_max, other.u_min))
    x, _, u, _ = parts(problem, settle(other, Rest(z[None], candidate.rest.unknown[None])).z[0])
    if problem.extension:
        u[problem.extension.slow] = x[problem.extension.levels]
    return u


def sensitivities(path: Piecewise, candidate: Candidate | None, repeats: Repeats | None) -> Sensitivities:
    return differenced(path.problem, _Lagrangian(path, repeats).at, candidate)


def _decides(one: Model, other: Model) -> bool:
    """Whether an if or a floor of the parameters alone, such as of an age at maturity, differs in the two."""
    equations = one.equations

    def build() -> Batch:
        moving = column(equations.inputs[:3])
        switches = (applied(*use) for use in uses(equations.whole, SWITCHES))
        return Batch([equations.p], [column(each for each in switches if not ca.depends_on(each, moving))])

    read = equations.cached("decided", build)
    return one.p.shape == other.p.shape and bool((read(one.p)[0] != read(other.p)[0]).any())


def differenced(
    problem: DiscountedProblem, lagrangian: Callable[[DiscountedProblem], float], candidate: Candidate | None
) -> Sensitivities:
    case, value = problem.model.case, {}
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
        if up == down or _decides(above.model, below.model):
            continue
        if np.isnan(slope := (lagrangian(above) - lagrangian(below)) / (up - down)):
            continue
        value[name] = slope
        changes = (
            _efforts(problem, above, candidate) - _efforts(problem, below, candidate) if candidate else ()
        )
        for effort, change in zip(efforts, changes[: len(efforts)], strict=True):
            efforts[effort][name] = float(change / (up - down))
    return Sensitivities(value, efforts)
