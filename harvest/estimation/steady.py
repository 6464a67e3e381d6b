"""MSY and the optimal effort as more variables of the fit's programme, so that they can be profiled.

Each is a rest point that meets the conditions of an optimum. With H = goal + λ·rate + μ·(limits that bind),

    rate = 0,     ∂H/∂x = δλ,     ∂H/∂(each effort that is free) = 0,

in either kind of time. MSY has the catch as its goal and δ = 0; fleets that share a stock keep the last
period's proportions, and the efforts' limits do not apply. The static optimum has the profit as its goal, and
the golden rule has the discount rate as well.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from harvest.case.access import spec_of
from harvest.errors import Failure
from harvest.estimation.problem import Coordinate
from harvest.estimation.solver import LeastSquares, Point, Programme
from harvest.estimation.transcription import Transcription
from harvest.model import Array, Batch, column
from harvest.model.seasons import seasons_of
from harvest.model.solvers import ipopt_options, solver_call

Key = tuple[str, str]  # a quantity, and the stock or effort that it is of

_STEPS, _SETTLED = 60, 1e-14  # of Levenberg's method, and the sum of squares that solves the conditions
_STRIDE, _STALLED = 1.0, 1e-6  # between fits, in the unknowns' coordinates; and a step's least gain
_IPOPT_STEPS = 200
_FACTORS = (1.0, 0.2, 5.0)  # of the last stocks and efforts, from which MSY is sought
_GONE = 1e-5  # of its greatest in the data: a stock or an effort that the greatest catch does without
_UNSTABLE = 1e-6  # an exponent, over the largest rate; under a fixed catch, MSY's is zero
_BINDS = 1e-7  # a relative slack
_LINEAR = 0.1  # an optimal effort's coordinate is linear within this share of its value, and so reaches zero


class Rest:
    """Some quantities at a rest point, with the programme that has them as variables."""

    def __init__(
        self,
        base: Programme,
        best: Point,
        y: Any,
        equations: Any,
        guess: Array,
        outputs: Mapping[Key, tuple[Any, Coordinate]],
    ) -> None:
        nlp, levels = base.nlp, ca.SX.sym("q", len(outputs))
        defined = column(coordinate.of(value) for value, coordinate in outputs.values())
        self.coordinates = {key: coordinate for key, (_, coordinate) in outputs.items()}
        self.places = {key: base.size + y.numel() + k for k, key in enumerate(outputs)}
        self._settle, self._defined = LeastSquares(y, nlp.w, equations), Batch([nlp.w, y], [defined])
        self._guess, self._own, self._origin = guess, base.size, best.w
        self.programme = Programme(nlp, base, ca.vertcat(y, levels), ca.vertcat(equations, levels - defined))
        start = self.joined(best)
        if not (found := start and self.programme.solve(start)):
            raise Failure("its conditions do not fix it")
        self.best, self._guess = found, found.w[base.size : base.size + y.numel()]

    def joined(self, point: Point) -> Point | None:
        """Any fit with its own rest point, which is followed from that of the best fit."""
        w = point.w[: self._own]
        y, count = self._guess, int(np.abs(w - self._origin)[: self.programme.nlp.free].max() / _STRIDE) + 1
        change: Any = 0.0
        for between in np.linspace(self._origin, w, count + 1)[1:]:
            before, (y, cost) = y, self._settle.solve(y + change, between, _STEPS, _STALLED, damping=_STALLED)
            if not cost <= _SETTLED:
                return None
            change = y - before
        whole = np.concatenate([w, y, self._defined(w, y)[0]])
        if not np.isfinite(whole).all():
            return None
        return self.programme.start(
            whole, point.multipliers[: self.programme.nlp.constraints.numel()], point.value
        )

    def level(self, key: Key, w: Array) -> Any:
        return self.coordinates[key].level(w[..., self.places[key]])


class _Symbols:
    """A rest point's states, and the model's formulas there, as they are at the end of the data."""

    def __init__(self, nlp: Transcription) -> None:
        self.nlp, self.problem = nlp, nlp.problem
        problem, equations = self.problem, self.problem.equations
        self.z, self.prices = (ca.SX.sym(name, problem.model.n) for name in ("z", "λ"))
        self.x = column(state.level(self.z[i]) for i, state in enumerate(problem.states))
        self.units = ca.diag(ca.jacobian(self.x, self.z))
        self.held = ca.substitute(problem.held, equations.p, nlp.p)

    def at(self, expression: Any, u: Any) -> Any:
        function = ca.Function("at", self.problem.equations.inputs, [expression])
        return function(self.x, u, self.problem.records.end, self.nlp.p)

    def coordinates(self, x: Array) -> Array:
        return np.array([state.of(level) for state, level in zip(self.problem.states, x, strict=True)])

    def conditions(
        self, goal: Any, size: Any, u: Any, v: Any, scale: Array, binding: Any, discount: Any = 0
    ) -> tuple[Any, Any]:
        """The variables and equations. `scale` turns a rate into goal, and `size` that into a share."""
        forces, rate = ca.SX.sym("μ", binding.numel()), self.at(self.problem.equations.rate, u) * scale
        hamiltonian = goal + ca.dot(self.prices, rate) + ca.dot(forces, binding) * size
        by_state = ca.gradient(hamiltonian, self.z) - discount * self.prices * scale * self.units
        equations = ca.vertcat(ca.vertcat(rate, by_state, ca.gradient(hamiltonian, v)) / size, binding)
        return ca.vertcat(self.z, v, self.prices, forces), equations


def _whole(nlp: Transcription, expression: Any) -> Any:
    """With every catch taken."""
    return ca.substitute(expression, nlp.data.fished, ca.SX.ones(nlp.data.fished.numel()))


class Yield(Rest):
    """MSY, and each stock's status against it. Raises Failure with the reason, where there is none."""

    def __init__(self, base: Programme, best: Point, groups: Sequence[Sequence[int]]) -> None:
        nlp, problem = base.nlp, base.nlp.problem
        model, rest, path = problem.model, _Symbols(nlp), nlp.path(best.w)
        if not model.autonomous and not problem.discrete and seasons_of(model, path.x[-1], path.u[-1]).period:
            raise Failure("the model has seasons, and so no equilibrium")
        v, u, recent, usual = (
            ca.SX.sym("v", len(groups)),
            ca.SX(rest.held),
            nlp.lately(path.u.T),
            path.u.mean(0),
        )
        u[problem.driven] = 0.0
        for g, group in enumerate(groups):
            pattern = nlp.lately(nlp.u) if recent[group].any() else ca.sum2(nlp.u)
            u[group] = ca.exp(v[g]) * (
                _whole(nlp, pattern[group] / ca.sum1(pattern[group])) if len(group) > 1 else 1
            )
        _, catches, biomass, taken = problem.parts(rest.at(problem.watched, u))
        goal, efforts = ca.sum1(catches), np.log([usual[group].sum() for group in groups])
        z, level, prices, catch = self._greatest(rest, u, v, goal, best.w, path.x, efforts)
        self.efforts = Batch([nlp.w, v], [u])
        self._v = slice(base.size + model.n, base.size + model.n + len(groups))

        stock, mean, caught = (_whole(nlp, part) for part in nlp.stocks(nlp.watched))
        pressure, positive = nlp.lately(caught) / nlp.lately(mean), Coordinate()
        outputs = {("msy", ""): (goal, positive)}
        fished = nlp.lately(nlp.stocks(path.watched)[2])
        for s, (name, *_) in enumerate(problem.stocks):
            outputs["biomass", name] = biomass[s], positive
            outputs["status", name] = stock[s, -1] / biomass[s], positive
            if len(problem.stocks) > 1 and not taken[s].is_zero():
                outputs["msy", name] = taken[s], positive
            if fished[s] > 0:
                outputs["pressure", name] = pressure[s] * biomass[s] / taken[s], positive
        self.others = Batch([nlp.w, ca.vertcat(rest.z, v)], [biomass, taken])
        self._zv = slice(base.size, self._v.stop)
        units = Batch([rest.z], [rest.units])(z)[0]
        scale = catch / units * problem.records.step
        y, equations = rest.conditions(goal, goal, u, v, scale, ca.SX(0, 1))
        super().__init__(
            base, best, y, equations, np.concatenate([z, level, prices / problem.records.step]), outputs
        )

    def references(self, w: Array) -> tuple[Array, Array, Array]:
        """Of some solutions, (..., size): the efforts, and each stock's biomass and catch, at MSY."""
        own = w[..., : self._own]
        return self.efforts(own, w[..., self._v])[0], *self.others(own, w[..., self._zv])  # type: ignore[return-value]

    def rest_point(self, w: Array) -> Array:
        """The coordinates of its states."""
        return w[self._zv.start : self._v.start]

    def _greatest(
        self, rest: _Symbols, u: Any, v: Any, goal: Any, w: Array, x: Array, efforts: Array
    ) -> tuple[Array, Array, Array, float]:
        """The coordinates of the states and the efforts, the prices of growth per head, and the catch."""
        nlp, equations, n = rest.nlp, rest.problem.equations, len(x[0])
        programme = {
            "x": ca.vertcat(rest.z, v),
            "p": nlp.w,
            "f": -ca.log(goal),
            "g": rest.at(equations.rate, u) / rest.units,
        }
        solver, found = (
            ca.nlpsol("msy", "ipopt", programme, ipopt_options(tol=1e-10, max_iter=_IPOPT_STEPS)),
            [],
        )
        for factor in _FACTORS:
            with solver_call():
                start = np.append(rest.coordinates(x.mean(0) * factor), efforts - np.log(factor))
                answer = solver(x0=start, p=w, lbg=0, ubg=0)
            if solver.stats()["return_status"] == "Solve_Succeeded":
                found.append(answer)
        if not found:
            raise Failure("no equilibrium was found at which the catch is greatest")
        answer = min(found, key=lambda each: float(each["f"]))
        z, level = np.split(answer["x"].full().ravel(), [n])
        growth = ca.jacobian(rest.at(equations.rate, u), rest.z) / ca.repmat(rest.units, 1, n)
        state, slopes = Batch([nlp.w, rest.z, v], [rest.x, growth], matrices=(1,))(w, z, level)
        positive = [not each.unit for each in rest.problem.states]
        if (state < _GONE * x.min(0))[positive].any() or (level < efforts + np.log(_GONE)).any():
            raise Failure("the greatest total catch would do away with a stock or a fishery")
        exponents = np.linalg.eigvals(slopes)
        rising = np.abs(1 + exponents).max() - 1 if rest.problem.discrete else exponents.real.max()
        if rising > _UNSTABLE * max(np.abs(slopes).max(), 1 / rest.problem.records.step):
            raise Failure("the equilibrium with the greatest catch is unstable")
        return z, level, -answer["lam_g"].full().ravel(), float(np.exp(-float(answer["f"])))


def optimum(
    base: Programme, best: Point, state: Array, efforts: Array, free: Sequence[int], discounted: bool
) -> Rest:
    """The `free` efforts of an optimum that is known at the best fit. The same limits are taken to bind."""
    nlp, problem = base.nlp, base.nlp.problem
    equations, rest, spec = problem.equations, _Symbols(nlp), spec_of(problem.model.case)
    p = problem.p(best.w[: nlp.theta.numel()])

    def limits(table: Any) -> list[Any]:
        return [equations.symbolic(end.expression) for end in (table.min, table.max) if np.isfinite(end)]

    def number(expression: Any) -> Array:
        return Batch(equations.inputs, [expression])(state, efforts, 0.0, p)[0]

    def size(expression: Any) -> float:
        both = ca.vertcat(equations.x, equations.u)
        return float(np.abs(number(ca.gradient(expression, both) * both)).sum()) or 1.0

    v, u = ca.SX.sym("v", len(free)), ca.SX(len(efforts), 1)
    for j, table in enumerate(spec.efforts.values()):
        nearest = min(limits(table), key=lambda end: abs(number(end)[0] - efforts[j]), default=ca.SX(0))
        u[j] = ca.substitute(nearest, equations.p, nlp.p)
    coordinates = [Coordinate(_LINEAR * abs(efforts[j]) or problem.scales.u[j]) for j in free]
    u[free] = column(coordinate.level(v[k]) for k, coordinate in enumerate(coordinates))
    slacks = [equations.symbols[name] - end for name, table in spec.states.items() for end in limits(table)]
    slacks = [slack / size(slack) for slack in (*slacks, *equations.slack.elements())]
    binding = rest.at(column(slack for slack in slacks if abs(number(slack)[0]) <= _BINDS), u)
    z, money = rest.coordinates(state), size(equations.profit)
    units = Batch([rest.z], [rest.units])(z)[0]
    scale = money / units * problem.records.step
    # The equations are shares of this, so that stocks which dwindle to nothing do not solve them.
    worth = money * ca.sqrt(ca.sumsqr(rest.units / units) / len(z))
    discount = ca.substitute(equations.symbols["discount"], equations.p, nlp.p) if discounted else 0
    y, conditions = rest.conditions(rest.at(equations.profit, u), worth, u, v, scale, binding, discount)
    guess = np.concatenate([z, [c.of(efforts[j]) for c, j in zip(coordinates, free, strict=True)]])
    # The conditions are linear in the prices, which are found first so that the point itself stays put.
    known, prices = y[: len(guess)], y[len(guess) :]
    at_zero, slopes = Batch([nlp.w, known, prices], [conditions, ca.jacobian(conditions, prices)], (1,))(
        best.w, guess, np.zeros(prices.numel())
    )
    if not np.isfinite(slopes).all() or not np.isfinite(at_zero).all():
        raise Failure("a stock is absent from it")
    guess = np.append(guess, np.linalg.lstsq(slopes, -at_zero)[0])
    outputs = {("effort", problem.case.efforts[j]): (u[j], c) for c, j in zip(coordinates, free, strict=True)}
    return Rest(base, best, y, conditions, guess, outputs)
