"""The problem as the bound sees it: functions of z = (x, u) alone, with the case's numbers put in."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from harvest.case.access import layout_of, spec_of
from harvest.model.batch import Array, Batch
from harvest.model.equations import column
from harvest.model.model import Model
from harvest.model.sampling import spread
from harvest.model.scaling import scales_of
from harvest.optimal.bellman.bound.settings import BOUND

_PROBES = 16


class NoBound(Exception):
    """The method does not apply. The message is the reason, as a clause."""


@dataclass(frozen=True, eq=False)
class Statement:
    model: Model
    start: Array
    discount: float
    z: Any
    rate: Any
    onward: Any  # a map's next state
    profit: Any
    slack: Any  # each is ≥ 0; an equality gives two

    @functools.cached_property
    def curved(self) -> list[bool]:
        """For each effort, whether its best value may lie between its limits."""
        parts = ca.vertcat(self.rate, self.profit, self.slack)
        read = self.model.kind == "discrete"  # W is read at the next state, so it bends along every effort
        return [read or ca.depends_on(ca.jacobian(parts, u), u) for u in self.z.elements()[self.model.n :]]

    @functools.cached_property
    def typical(self) -> float:
        """A size of the profit that a pole does not sway: the most that it is near the start."""
        model, scales = self.model, scales_of(self.model)
        shares = spread(_PROBES, model.n + model.m)
        x = self.start + shares[:, : model.n] * (scales.x - self.start)
        u = np.clip(0.0, model.u_min, model.u_max) + shares[:, model.n :] * scales.u
        sizes = np.abs(model.profit(x, np.minimum(u, model.u_max)))
        return float(sizes[np.isfinite(sizes)].max(initial=0.0)) or 1.0

    @functools.cached_property
    def flows(self) -> Batch:
        """(x, u) to rate, profit and slack."""
        n = self.model.n
        return Batch([self.z[:n], self.z[n:]], [self.rate, self.profit, self.slack])


def statement_of(model: Model) -> Statement:
    spec, equations = spec_of(model.case), model.equations
    if spec.dynamic and spec.dynamic.ends:
        raise NoBound("the horizon is finite")
    if equations.budgets or np.isfinite(model.max_change).any():
        raise NoBound("a total or an effort's rate of change is limited")
    if equations.depends_on_time(equations.whole):
        raise NoBound("the problem depends on t")
    if model.kind == "discrete" and equations.has_switches:
        raise NoBound("a formula jumps")
    if model.n > BOUND.most_states:
        raise NoBound(
            f"the model has more than {BOUND.most_states} states"
            + ", with its lags" * bool(layout_of(model.case).added)
        )
    assert model.initial is not None and spec.economics.discount
    opposite = (-equations.slack[i] for i, equal in enumerate(equations.equalities) if equal)
    parts = [equations.rate, equations.next, equations.profit, column([equations.slack, *opposite])]
    rate, onward, profit, slack = ca.substitute(parts, [equations.p], [ca.SX(ca.DM(model.p))])
    z = ca.vertcat(equations.x, equations.u)
    return Statement(model, model.initial, float(spec.economics.discount), z, rate, onward, profit, slack)
