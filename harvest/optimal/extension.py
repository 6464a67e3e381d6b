"""Inertia and budgets, restated as states so that the solver needs to know of neither.

An effort with a `max_change` becomes a state, and its rate of change takes its place among the efforts. Each
`total(…)` becomes a state that accumulates, which must end within the budget. The states are then the case's
own, the slow efforts, and the totals, in that order.
"""

from __future__ import annotations

import copy
import dataclasses
import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from harvest.errors import Failure
from harvest.model.batch import Array, Batch, Indices
from harvest.model.equations import Equations, column
from harvest.model.model import Model
from harvest.model.sampling import spread
from harvest.optimal.statement import Target

_PROBES = 24  # the scattered points at which a total's flow is tried


def blank(plain: Equations) -> Equations:
    """A copy to be changed, with nothing that was compiled from the original."""
    equations = copy.copy(plain)
    equations._cache = {}
    for name, member in vars(Equations).items():
        if isinstance(member, functools.cached_property):
            vars(equations).pop(name, None)
    return equations


def _extended(plain: Equations, slow: tuple[int, ...]) -> Equations:
    equations = blank(plain)
    changes = {j: ca.SX.sym(f"d{plain.efforts[j]}") for j in slow}
    totals = [f"total of {budget.name}" for budget in plain.budgets]
    equations.states = (*plain.states, *(plain.efforts[j] for j in slow), *totals)
    equations.x = column([plain.x, *(plain.u[j] for j in slow), *map(ca.SX.sym, totals)])
    equations.u = column(changes.get(j, plain.u[j]) for j in range(len(plain.efforts)))
    equations.rate = column([plain.rate, *changes.values(), *(budget.integrand for budget in plain.budgets)])
    equations.inputs, equations.budgets = [equations.x, equations.u, plain.t, plain.p], ()
    return equations


@dataclass(frozen=True, eq=False)
class Extension:
    """What is added to a `plain` model."""

    plain: Model
    endless: bool  # the horizon is infinite

    @functools.cached_property
    def slow(self) -> Indices:
        """The efforts with a `max_change`."""
        return np.flatnonzero(np.isfinite(self.plain.max_change))

    @property
    def levels(self) -> Indices:
        """The states that hold them."""
        return self.plain.n + np.arange(len(self.slow))

    @property
    def totals(self) -> dict[int, str]:
        """The key of each budget, by its state."""
        first = self.plain.n + len(self.slow)
        return {
            i: f"constraints.{budget.name}" for i, budget in enumerate(self.plain.equations.budgets, first)
        }

    def __bool__(self) -> bool:
        return bool(len(self.slow) or self.totals)

    def _budgets(self, x: Array, u: Array, t: Array | float = 0.0) -> list[Array]:
        """The flow into each, and its limit."""
        equations = self.plain.equations
        parts = [
            column(getattr(budget, part) for budget in equations.budgets) for part in ("integrand", "limit")
        ]
        batch = equations.cached("budgets", lambda: Batch(equations.inputs, parts))
        return batch(x, u, np.asarray(t)[..., None], self.plain.p)

    @functools.cached_property
    def limits(self) -> Array:
        return self._budgets(np.ones(self.plain.n), self.plain.held)[1]

    @property
    def targets(self) -> dict[int, Target]:
        """A total has no end to reach on an infinite horizon. It has a ceiling instead."""
        each = zip(self.totals.items(), self.plain.equations.budgets, self.limits.tolist(), strict=True)
        return {i: Target(name, budget.sign, level) for (i, name), budget, level in each if not self.endless}

    @property
    def names(self) -> dict[int, str]:
        efforts = self.plain.equations.efforts
        return {
            int(i): f"efforts.{efforts[j]}.{{}}" for i, j in zip(self.levels, self.slow, strict=True)
        } | self.totals

    @functools.cached_property
    def model(self) -> Model:
        plain, slow, count = self.plain, self.slow, len(self.totals)
        if not self:
            return plain
        key, changes, free = tuple(slow.tolist()), np.isfinite(plain.max_change), np.full(count, np.inf)
        assert plain.initial is not None
        return dataclasses.replace(
            plain,
            equations=plain.equations.cached(("extended", key), lambda: _extended(plain.equations, key)),
            initial=np.concatenate([plain.initial, plain.held[slow], np.zeros(count)]),
            x_min=np.concatenate([plain.x_min, plain.u_min[slow], -free]),
            x_max=np.concatenate([plain.x_max, plain.u_max[slow], self.limits if self.endless else free]),
            held=np.where(changes, 0.0, plain.held),
            u_min=np.where(changes, -plain.max_change, plain.u_min),
            u_max=np.where(changes, plain.max_change, plain.u_max),
        )

    def total_sizes(self, x: Array, low: Array, high: Array, span: float) -> Array:
        """From the plain model's typical states and range of efforts, over the time that matters."""
        n, points = self.plain.n, spread(_PROBES, self.plain.n + self.plain.m + 1)
        flows = self._budgets(x * points[:, :n], low + (high - low) * points[:, n:-1], span * points[:, -1])[
            0
        ]
        for budget, flow in zip(self.plain.equations.budgets, flows.T, strict=True):
            if self.endless and (budget.sign != "<=" or (flow < 0).any()):
                raise Failure(
                    f"On an infinite horizon, constraints.{budget.name} can only be a ceiling on a total "
                    "that never falls. Give a finite horizon."
                )
        usual = np.nanmedian(np.abs(flows), axis=0) * span
        return np.where(self.limits != 0, np.abs(self.limits), np.where(usual > 0, usual, 1.0))

    def as_rates(self, times: Array, efforts: Array) -> tuple[Array, Array]:
        """A policy, (k,) and (k, m), with each slow effort given by its slope on each piece."""
        if not len(self.slow):
            return times, efforts
        pieces = np.flatnonzero(np.diff(times) > 0)[:, None] + np.arange(2)
        t, u = times[pieces], efforts[pieces]
        u[..., self.slow] = np.diff(u[..., self.slow], axis=1) / np.diff(t)[..., None]
        return t.ravel(), u.reshape(t.size, -1)

    def ramps(self, mesh: Array, start: Array, targets: Array) -> Array:
        """(N, slow): the rates that take the slow efforts from `start` towards each row of `targets`."""
        rates, level, most = np.empty_like(targets), start, self.plain.max_change[self.slow]
        for k, h in enumerate(np.diff(mesh)):
            rates[k] = np.clip((targets[k] - level) / h, -most, most)
            level = level + h * rates[k]
        return rates
