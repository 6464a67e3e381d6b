"""What each control and state is for: an effort, a tax, an investment, a fleet or its capital.

Where a tax or an investment is the control, the effort is a state. Such a fleet takes from other states, and
either has a catch or a revenue in the case, or earns the profit from what it takes. The signs of the model's
slopes are read at scattered points, and anything in doubt is left as a plain effort or a plain state.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import casadi as ca
import numpy as np

from harvest.case.access import own_states, spec_of
from harvest.case.case import Case
from harvest.model import Array, Batch, Mask, model_of, scales_of, spread
from harvest.results import is_added

Role = Literal["effort", "tax", "investment", "control"]  # the last acts on a fleet in some other way

_PROBES, _LEAST = 16, 1e-2  # the points, with each state and control from this share of its scale upwards


@dataclass(frozen=True)
class Roles:
    controls: Mapping[str, Role]
    fleets: Mapping[str, tuple[str, ...]]  # the states that are efforts, with the stocks that each takes from
    capital: tuple[str, ...]  # the other states that an investment builds

    @property
    def instruments(self) -> tuple[str, ...]:
        """The controls that are not efforts."""
        return tuple(name for name, role in self.controls.items() if role != "effort")

    @property
    def noun(self) -> str:
        """For all the controls together: "effort", "tax", "investment"; of a mixture, "policy"."""
        kinds = set(self.controls.values()) or {"effort"}
        return kinds.pop() if len(kinds) == 1 else "policy"

    def worded(self, name: str) -> str:
        """The name of a reference point or a policy, as it fits these controls."""
        return name.replace("effort", self.noun)


class _Signs:
    """Of the slopes of the rates and then the profit, in the states and then the controls."""

    def __init__(self, case: Case) -> None:
        self.model = model = model_of(case)
        equations, scales, cube = model.equations, scales_of(model), spread(_PROBES, model.n + model.m + 1)
        self.z = ca.vertcat(equations.x, equations.u)
        self.slopes = ca.jacobian(ca.vertcat(equations.rate, equations.profit), self.z)
        self.x, self.t = scales.x * _LEAST ** cube[:, : model.n], cube[:, -1:] / scales.rate
        self.u = np.clip(scales.u * _LEAST ** cube[:, model.n : -1], model.u_min, model.u_max)
        values = self.at(self.slopes, matrices=(0,))
        self.raises: Any = (values > 0).any(axis=0) & ~(values < 0).any(axis=0)
        self.lowers: Any = (values < 0).any(axis=0) & ~(values > 0).any(axis=0)
        self.gains: Any = (values[:, -1] > 0).any(axis=0)
        self.enters: Any = (values != 0).any(axis=0)

    def at(self, expression: Any, **options: Any) -> Array:
        evaluate = Batch(self.model.equations.inputs, [expression], **options)
        return evaluate(self.x, self.u, self.t, self.model.p)[0]

    def catches(self, name: str, entry: str = "catch") -> bool:
        """Whether the case gives it a catch, and there is none without it."""
        equations, given = (
            self.model.equations,
            getattr(spec_of(self.model.case).accounts.get(name), entry, None),
        )
        terms = [] if given is None else given.values() if isinstance(given, dict) else [given]
        none = [ca.substitute(equations.symbolic(term), equations.symbols[name], ca.SX(0)) for term in terms]
        return bool(none) and not np.nan_to_num(self.at(ca.vertcat(*none))).any()

    def turns_on(self, row: int, column: int, states: Mask) -> bool:
        """Whether a slope depends on any of these states."""
        return bool(states.any()) and ca.depends_on(self.slopes[row, column], self.z[np.flatnonzero(states)])


@functools.lru_cache(maxsize=32)
@np.errstate(all="ignore")
def roles_of(case: Case) -> Roles:
    controls: dict[str, Role] = dict.fromkeys(case.efforts, "effort")
    n, states = len(case.states), np.array(case.states)
    if len(own_states(case)) == 1:
        return Roles(controls, {}, ())
    signs, others = _Signs(case), ~np.eye(n, dtype=bool)
    columns = dict(enumerate(case.efforts, n))
    catching = [j for j, name in columns.items() if signs.catches(name)]

    def is_fleet(i: int) -> bool:
        taken = signs.lowers[:n, i] & others[i]
        if not taken.any() or is_added(case.states[i]) or signs.enters[i, catching].any():
            return False
        if signs.catches(states[i]) or signs.catches(states[i], "revenue"):
            return True
        # A landing tax lowers a fleet's growth as a harvest would, but by an amount that turns on the stock.
        harvested = any(
            signs.lowers[i, j] and signs.gains[j] and not signs.turns_on(i, j, taken) for j in columns
        )
        return (
            bool(signs.enters[i, n:].any() and signs.gains[i] and signs.turns_on(n, i, taken))
            and not harvested
        )

    fleets = np.array([is_fleet(i) for i in range(n)])
    built = np.zeros(n, dtype=bool)
    for j, name in columns.items():
        if j in catching or not (moved := np.flatnonzero(signs.enters[:n, j]).tolist()):
            continue
        # Capital only decays, whatever the stocks do.
        inert = all(
            not signs.enters[i, :n][others[i]].any()
            and not signs.enters[i, catching].any()
            and not signs.turns_on(i, i, np.ones(n, dtype=bool))
            and not signs.raises[i, i]
            for i in moved
        )
        if (
            inert
            and signs.raises[moved, j].all()
            and signs.lowers[n, j]
            and (fleets[moved].all() or catching)
        ):
            controls[name], built[moved] = "investment", True
        elif fleets[moved].all():
            follows_rent = all(signs.enters[i, :n][others[i]].any() for i in moved)
            controls[name] = "tax" if follows_rent and signs.lowers[moved, j].all() else "control"
    takes = {
        case.states[i]: tuple(states[signs.lowers[:n, i] & ~fleets].tolist()) for i in np.flatnonzero(fleets)
    }
    return Roles(controls, takes, tuple(states[built & ~fleets].tolist()))
