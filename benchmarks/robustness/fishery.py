"""A generated model, as a case file for Harvest and as plain NumPy for the brute force.

Nothing here comes from Harvest: the formulas, which the generator alone writes, are compiled by Python.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field
from types import CodeType
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass
class Stock:
    size: float  # its order of magnitude
    initial: float
    rate: str


@dataclass
class Fleet:
    max: float
    catch: dict[str, str]
    revenue: str
    cost: str


@dataclass
class Fishery:
    seed: int
    tempo: float  # the order of the growth rates
    discount: float
    horizon: float = math.inf
    income: float = 0.0  # the order of the revenue per unit time
    features: list[str] = field(default_factory=list)
    parameters: dict[str, float] = field(default_factory=dict)
    stocks: dict[str, Stock] = field(default_factory=dict)
    fleets: dict[str, Fleet] = field(default_factory=dict)
    constraints: dict[str, tuple[str, str]] = field(default_factory=dict)  # the first is at least the second

    @property
    def sizes(self) -> Array:
        return np.array([stock.size for stock in self.stocks.values()])

    @property
    def initial(self) -> Array:
        return np.array([stock.initial for stock in self.stocks.values()])

    @property
    def limits(self) -> Array:
        return np.array([fleet.max for fleet in self.fleets.values()])

    def flows(self, x: Array, u: Array) -> list[Array]:
        """Each stock's rate and then the profit, from x as (stocks, ...) and u as (efforts, ...)."""
        profit = " + ".join(f"{fleet.revenue} - ({fleet.cost})" for fleet in self.fleets.values())
        return self._evaluate([*(stock.rate for stock in self.stocks.values()), profit], x, u)

    def slack(self, x: Array, u: Array) -> Array:
        """The least relative slack of any constraint: negative where one is broken."""
        ratios = [f"({high})/({low} + 1e-300) - 1" for high, low in self.constraints.values()]
        return functools.reduce(np.minimum, self._evaluate(ratios, x, u), np.ones(np.shape(x)[1:]))

    def _evaluate(self, formulas: list[str], x: Array, u: Array) -> list[Array]:
        values = dict(zip([*self.stocks, *self.fleets], [*x, *u], strict=True))
        return eval(_compiled(tuple(formulas)), {"exp": np.exp, "log": np.log, **self.parameters, **values})

    def toml(self) -> str:
        lines = [f'title = "Seed {self.seed}: {", ".join(self.features)}"', "", "[parameters]"]
        lines += [f"{name} = {value!r}" for name, value in self.parameters.items()]
        for name, stock in self.stocks.items():
            lines += ["", f"[states.{name}]", f'rate = "{stock.rate}"', f"initial = {stock.initial!r}"]
        for name, fleet in self.fleets.items():
            lines += ["", f"[efforts.{name}]", f"max = {fleet.max!r}"]
            lines += [f'catch.{stock} = "{catch}"' for stock, catch in fleet.catch.items()]
            lines += [f'revenue = "{fleet.revenue}"', f'cost = "{fleet.cost}"']
        lines += ["", "[economics]", f"discount = {self.discount!r}", "", "[constraints]"]
        lines += [f'{name} = "{high} >= {low}"' for name, (high, low) in self.constraints.items()]
        lines += ["", "[static]", "", "[dynamic]", f"horizon = {self.horizon!r}", "time_limit = 120", ""]
        return "\n".join(lines)


@functools.lru_cache(maxsize=64)
def _compiled(formulas: tuple[str, ...]) -> CodeType:
    return compile(f"[{', '.join(formulas)}]".replace("^", "**"), "<generated>", "eval")
