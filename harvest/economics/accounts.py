"""What the efforts catch, earn and cost."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from harvest.case.access import formulas_of, spec_of
from harvest.case.expressions.expression import Expression
from harvest.economics.roles import roles_of
from harvest.model.batch import Array, Batch
from harvest.model.equations import Equations
from harvest.model.model import Model

FIRST_UNIT = 1e-12  # the share of its scale at which an idle effort is judged

Entry = Literal["catch", "revenue", "cost"]


@dataclass(frozen=True)
class Total:
    """A sum of the case's expressions. Given the equations it is symbolic, so it can be a static goal."""

    terms: tuple[Expression, ...] = ()
    taken: tuple[tuple[str, str], ...] = ()  # and of what a fleet takes from a stock's rate, by their names

    def __bool__(self) -> bool:
        return bool(self.terms or self.taken)

    def __call__(self, equations: Equations) -> Any:
        rates = dict(zip(equations.states, equations.rate.elements(), strict=True))
        taken = (
            ca.substitute(rates[stock], equations.symbols[fleet], ca.SX(0)) - rates[stock]
            for fleet, stock in self.taken
        )
        return sum([*map(equations.symbolic, self.terms), *taken], ca.SX(0))

    def at(self, model: Model, x: ArrayLike, u: ArrayLike, t: ArrayLike = 0.0) -> Array:
        equations = model.equations
        evaluate = equations.cached(self, lambda: Batch(equations.inputs, [ca.densify(self(equations))]))
        return evaluate(x, u, np.asarray(t)[..., None], model.p)[0][..., 0]


def total(model: Model, entry: Entry, effort: str | None = None) -> Total:
    """Of one effort or fleet, or of all. A fleet with no catch in the case catches what it takes."""
    terms: list[Expression] = []
    accounts, roles = spec_of(model.case).accounts, roles_of(model.case)
    for name, table in accounts.items():
        if effort in (None, name) and (given := getattr(table, entry)) is not None:
            terms += given.values() if isinstance(given, dict) else [given]
    booked = {name for name, table in accounts.items() if table.catch is not None}
    # A catch that is booked to a tax, or to a stock, is that of the fleets.
    if entry != "catch" or booked - {
        *roles.fleets,
        *(n for n, role in roles.controls.items() if role == "effort"),
    }:
        lone = entry == "catch" and [*roles.fleets] == [effort] and "effort" not in roles.controls.values()
        return total(model, entry) if lone else Total(tuple(terms))
    # What a map's next stock lacks is not the catch, but that and all that it would have become.
    unnamed = [
        n for n in roles.fleets if n not in booked and effort in (None, n) and model.kind != "discrete"
    ]
    return Total(tuple(terms), tuple((name, stock) for name in unnamed for stock in roles.fleets[name]))


def amounts(model: Model, x: ArrayLike, u: ArrayLike, t: ArrayLike = 0.0) -> list[Array | None]:
    """Catch, revenue and cost; None for what the case does not give."""
    totals = (total(model, entry) for entry in get_args(Entry))
    return [sums.at(model, x, u, t) if sums else None for sums in totals]


def rents(model: Model) -> tuple[tuple[Total, Total], ...] | None:
    """Each effort's revenue and cost; None where the case does not say who earns what."""
    pairs = tuple(
        (total(model, "revenue", name), total(model, "cost", name)) for name in model.equations.efforts
    )
    if any(revenue for revenue, _ in pairs):
        return pairs
    # A lone effort earns all of the profit, provided that there is none without it.
    profit, equations = formulas_of(model.case)["profit"], model.equations
    if model.m == 1 and _numbered(model, ca.substitute(equations.profit, equations.u, ca.SX(0))).is_zero():
        return ((Total((profit,)), Total(())),)
    return None


def _numbered(model: Model, expression: Any) -> Any:
    return ca.substitute(expression, model.equations.p, ca.SX(ca.DM(model.p)))


def working(u: Array, j: int, size: Array) -> Array:
    """The efforts, with the first unit of effort j if it is idle."""
    return np.where((np.arange(len(u)) == j) & (u == 0), FIRST_UNIT * size, u)


def vector(values: Mapping[str, float]) -> Array:
    return np.array(list(values.values()), dtype=float)


def no_effort(model: Model) -> Array:
    """Or the least that the limits allow."""
    return np.clip(0.0, model.u_min, model.u_max)
