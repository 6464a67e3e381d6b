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
from harvest.model.batch import Array
from harvest.model.equations import Equations
from harvest.model.model import Model

FIRST_UNIT = 1e-12  # the share of its scale at which an idle effort is judged

Entry = Literal["catch", "revenue", "cost"]


@dataclass(frozen=True)
class Total:
    """A sum of the case's expressions. Given the equations it is symbolic, so it can be a static goal."""

    terms: tuple[Expression, ...]

    def __call__(self, equations: Equations) -> Any:
        return sum(map(equations.symbolic, self.terms), ca.SX(0))

    def at(self, model: Model, x: ArrayLike, u: ArrayLike, t: ArrayLike = 0.0) -> Array:
        return model.equations.batch(self.terms)(x, u, np.asarray(t)[..., None], model.p)[0].sum(axis=-1)


def total(model: Model, entry: Entry, effort: str | None = None) -> Total:
    """Of one effort, or of all. It has no terms where the case gives none."""
    terms: list[Expression] = []
    for name, table in spec_of(model.case).efforts.items():
        if effort in (None, name) and (given := getattr(table, entry)) is not None:
            terms += given.values() if isinstance(given, dict) else [given]
    return Total(tuple(terms))


def amounts(model: Model, x: ArrayLike, u: ArrayLike, t: ArrayLike = 0.0) -> list[Array | None]:
    """Catch, revenue and cost; None for what the case does not give."""
    totals = (total(model, entry) for entry in get_args(Entry))
    return [sums.at(model, x, u, t) if sums.terms else None for sums in totals]


def rents(model: Model) -> tuple[tuple[Total, Total], ...] | None:
    """Each effort's revenue and cost; None where the case does not say who earns what."""
    pairs = tuple(
        (total(model, "revenue", name), total(model, "cost", name)) for name in model.equations.efforts
    )
    if any(revenue.terms for revenue, _ in pairs):
        return pairs
    # A lone effort earns all of the profit, provided that there is none without it.
    profit, equations = formulas_of(model.case)["profit"], model.equations
    if model.m == 1 and ca.substitute(equations.profit, equations.u, ca.SX(0)).is_zero():
        return ((Total((profit,)), Total(())),)
    return None


def working(u: Array, j: int, size: Array) -> Array:
    """The efforts, with the first unit of effort j if it is idle."""
    return np.where((np.arange(len(u)) == j) & (u == 0), FIRST_UNIT * size, u)


def vector(values: Mapping[str, float]) -> Array:
    return np.array(list(values.values()), dtype=float)


def no_effort(model: Model) -> Array:
    """Or the least that the limits allow."""
    return np.clip(0.0, model.u_min, model.u_max)
