"""Pontryagin's conditions in current value, derived from the model by differentiation.

    H = π + λ·f + ν·g,    dλ/dt = δλ − ∂H/∂x,    σ = ∂H/∂u.

An effort is at its limit where the switching function σ is not zero. On a singular arc σ stays zero though H
is linear in the effort; the effort usually first appears in d²σ/dt², whose root is the singular feedback.
`kelley` has the conditions for a maximum on such an arc, of whatever order.

x, λ and f are (..., n); u and σ are (..., m); ν and g are (..., limits). A Jacobian has one more axis.
"""

from __future__ import annotations

import functools
from typing import Any

import casadi as ca

from harvest.model.batch import Batch
from harvest.model.equations import column
from harvest.optimal.statement import Statement


class Hamiltonian:
    """Each `Batch` takes (x, u, t, data, λ, ν)."""

    def __init__(self, statement: Statement) -> None:
        self.statement, equations = statement, statement.equations
        self.x, self.u, self.t, self.f = equations.x, equations.u, equations.t, equations.rate
        self.prices, self.multipliers = ca.SX.sym("λ", self.x.numel()), ca.SX.sym("ν", len(statement.limits))
        self.inputs = [*statement.inputs, self.prices, self.multipliers]
        self.plain = equations.profit + ca.dot(self.prices, self.f)
        self.value = self.plain + ca.dot(self.multipliers, statement.slack)
        self.adjoint = statement.discount * self.prices - ca.gradient(self.value, self.x)
        self.switching = ca.gradient(self.value, self.u)
        if equations.kind == "delay":
            self._discount_the_past()
        self.curvature = ca.jacobian(self.switching, self.u)
        self._directions: list[tuple[Any, Batch]] = []

    @functools.cached_property
    def written(self) -> tuple[Any, Any, Any]:
        """π, f and g with their past."""
        statement, lagged = self.statement, self.statement.equations.lagged
        rules = {"constraint": lagged.slack.elements(), "timed": [rule.slack for rule in lagged.timed]}
        slacks = (
            rules[limit.kind][limit.index] if limit.kind in rules else statement.slack[i]
            for i, limit in enumerate(statement.limits)
        )
        return lagged.profit, lagged.rate, column(slacks)

    def _discount_the_past(self) -> None:
        """The conditions at rest: what a state or an effort does τ later counts for exp(−δτ)."""
        lagged, (profit, rate, slack) = self.statement.equations.lagged, self.written
        by_x, by_u = lagged.slopes(profit + ca.dot(self.prices, rate) + ca.dot(self.multipliers, slack))
        for delay, *slopes in zip(lagged.delays.elements(), by_x[1:], by_u[1:], strict=True):
            fade = ca.exp(-self.statement.discount * delay)
            in_x, in_u = (each.T - fade * ca.substitute(each.T, self.t, self.t + delay) for each in slopes)
            self.adjoint, self.switching = self.adjoint + in_x, self.switching - in_u

    def _in_time(self, expression: Any, effort_rates: Any) -> Any:
        """The derivative along the canonical flow."""
        moving = ca.vertcat(self.x, self.prices, self.u, self.t)
        return ca.jtimes(expression, moving, ca.vertcat(self.f, self.adjoint, effort_rates, 1))

    @functools.cached_property
    def level(self) -> Batch:
        """π + λ·f, and the slack of each limit."""
        return Batch(self.inputs, [self.plain, self.statement.slack])

    @functools.cached_property
    def flow(self) -> Batch:
        """f, dλ/dt, σ, the sum of the sizes of σ's terms, and ∂²H/∂u²."""
        worth = ca.mtimes(ca.fabs(ca.jacobian(self.f, self.u)).T, ca.fabs(self.prices))
        terms = ca.fabs(ca.gradient(self.statement.equations.profit, self.u)) + worth
        outputs = [self.f, self.adjoint, self.switching, terms, self.curvature]
        return Batch(self.inputs, outputs, matrices=(4,))

    @functools.cached_property
    def singular(self) -> Batch:
        """d²σ/dt², its derivative in u, and dσ/dt. A last argument gives du/dt of the continuous efforts."""
        rates = ca.SX.sym("du", self.u.numel())
        first = self._in_time(self.switching, ca.SX.zeros(rates.numel()))
        second = self._in_time(first, rates)
        return Batch([*self.inputs, rates], [second, ca.jacobian(second, self.u), first], matrices=(1,))

    def direction(self, k: int) -> Batch:
        """ξₖ of `kelley`, as (..., 2n, m). Each is a few times larger than the last, so is built lazily."""
        flow, y = ca.vertcat(self.f, self.adjoint), ca.vertcat(self.x, self.prices)
        while len(self._directions) <= k:
            if self._directions:
                last = self._directions[-1][0]
                change = ca.reshape(self._in_time(ca.vec(last), ca.SX.zeros(self.u.numel())), last.shape)
                new = ca.jtimes(flow, y, last) - self.statement.discount / 2 * last - change
            else:
                new = ca.jacobian(flow, self.u)
            self._directions.append((new, Batch(self.inputs, [new], matrices=(0,))))
        return self._directions[k][1]

    @functools.cached_property
    def canonical(self) -> Batch:
        """(f, dλ/dt, σ, g) and its Jacobian in (x, λ, u, ν)."""
        system = ca.vertcat(self.f, self.adjoint, self.switching, self.statement.slack)
        unknowns = ca.vertcat(self.x, self.prices, self.u, self.multipliers)
        return Batch(self.inputs, [system, ca.jacobian(system, unknowns)], matrices=(1,))

    @functools.cached_property
    def salvage(self) -> Batch:
        """(x, u, t, data) to the salvage value and its gradient in x."""
        salvage = self.statement.salvage
        return Batch(self.statement.inputs, [salvage, ca.gradient(salvage, self.x)])


def hamiltonian_of(statement: Statement) -> Hamiltonian:
    return statement.equations.cached(("hamiltonian", statement), lambda: Hamiltonian(statement))
