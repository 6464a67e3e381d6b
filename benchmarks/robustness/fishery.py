"""A generated model, as a case file for Harvest and as plain NumPy for the brute force.

Nothing here comes from Harvest: the formulas, which the generator alone writes, are compiled by Python.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from types import CodeType
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_FUNCTIONS = {"exp": np.exp, "log": np.log, "sin": np.sin}


@dataclass
class Stock:
    size: float  # its order of magnitude
    initial: float
    rate: str
    min: float = 0.0
    max: float = math.inf


@dataclass
class Fleet:
    max: float
    catch: dict[str, str]
    revenue: str
    cost: str
    value: float = 0.0  # the current effort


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
    moments: list[tuple[float, float]] = field(default_factory=list)  # each brief event's time and width
    seasonal: bool = False  # whether a rate depends on t

    @property
    def sizes(self) -> Array:
        return np.array([stock.size for stock in self.stocks.values()])

    @property
    def initial(self) -> Array:
        return np.array([stock.initial for stock in self.stocks.values()])

    @property
    def limits(self) -> Array:
        return np.array([fleet.max for fleet in self.fleets.values()])

    @property
    def timed(self) -> bool:
        return self.seasonal or bool(self.moments)

    def flows(self, x: Array, u: Array, t: Array | float = 0.0) -> list[Array]:
        """Each stock's rate and then the profit, from x as (stocks, ...) and u as (efforts, ...)."""
        return self.evaluate(self._formulas(), x, u, t)

    def scalar_flows(self) -> Callable[..., list[float]]:
        """The same from each stock, each effort and the time as floats, which is far quicker at one point."""
        source = f"lambda {', '.join([*self.stocks, *self.fleets])}, t: [{', '.join(self._formulas())}]"
        return eval(source.replace("^", "**"), {**_FUNCTIONS, **self.parameters})

    def _formulas(self) -> list[str]:
        profit = " + ".join(f"{fleet.revenue} - ({fleet.cost})" for fleet in self.fleets.values())
        return [*(stock.rate for stock in self.stocks.values()), profit]

    def slack(self, x: Array, u: Array, t: Array | float = 0.0) -> Array:
        """The least relative slack of any constraint or limit on a stock: negative where one is broken."""
        pairs = [*self.constraints.values()]
        pairs += [(name, repr(stock.min)) for name, stock in self.stocks.items() if stock.min]
        pairs += [(repr(stock.max), name) for name, stock in self.stocks.items() if stock.max < math.inf]
        ratios = [f"({high})/({low} + 1e-300) - 1" for high, low in pairs]
        return functools.reduce(np.minimum, self.evaluate(ratios, x, u, t), np.ones(np.shape(x)[1:]))

    def evaluate(self, formulas: list[str], x: Array, u: Array, t: Array | float = 0.0) -> list[Array]:
        values = dict(zip([*self.stocks, *self.fleets], [*x, *u], strict=True))
        return eval(_compiled(tuple(formulas)), {**_FUNCTIONS, **self.parameters, **values, "t": t})

    def unlimited(self) -> Fishery:
        """Without its constraints and its limits on the stocks."""
        stocks = {name: replace(stock, min=0.0, max=math.inf) for name, stock in self.stocks.items()}
        return replace(self, stocks=stocks, constraints={})

    def toml(self) -> str:
        lines = [f'title = "Seed {self.seed}: {", ".join(self.features)}"', "", "[parameters]"]
        lines += [f"{name} = {value!r}" for name, value in self.parameters.items()]
        for name, stock in self.stocks.items():
            lines += ["", f"[states.{name}]", f'rate = "{stock.rate}"', f"initial = {stock.initial!r}"]
            lines += [
                f"{end} = {level!r}"
                for end in ("min", "max")
                if 0 < (level := getattr(stock, end)) < math.inf
            ]
        for name, fleet in self.fleets.items():
            lines += ["", f"[efforts.{name}]", f"max = {fleet.max!r}"]
            lines += [f"value = {fleet.value!r}"] if fleet.value else []
            lines += [f'catch.{stock} = "{catch}"' for stock, catch in fleet.catch.items()]
            lines += [f'revenue = "{fleet.revenue}"', f'cost = "{fleet.cost}"']
        lines += ["", "[economics]", f"discount = {self.discount!r}", "", "[constraints]"]
        lines += [f'{name} = "{high} >= {low}"' for name, (high, low) in self.constraints.items()]
        lines += ["", "[static]", "", "[dynamic]", f"horizon = {self.horizon!r}", "time_limit = 120", ""]
        return "\n".join(lines)


@functools.lru_cache(maxsize=64)
def _compiled(formulas: tuple[str, ...]) -> CodeType:
    return compile(f"[{', '.join(formulas)}]".replace("^", "**"), "<generated>", "eval")
