"""The points at which a printed number can be recomputed, and the choice among them.

Nothing here sees a printed value, so no choice of point can be bent towards one.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from harvest.case.access import formulas_of, toml_of
from harvest.case.case import Case
from harvest.case.schema.published import PRICES, Published
from harvest.ecology.equilibria.local import judge, shown
from harvest.ecology.equilibria.roots import holding, imbalance
from harvest.ecology.stepwise import times_over
from harvest.model.algebraic import Algebraic
from harvest.model.batch import Array
from harvest.model.integrate import integrate
from harvest.model.model import Model
from harvest.model.scaling import scales_of
from harvest.model.stability import classify
from harvest.published.result import Outcome
from harvest.results import is_added


@dataclass(frozen=True, eq=False)
class PlacedPoint:
    model: Model
    x: Array
    u: Array
    remark: str = ""
    at_rest: bool = True  # False for the averages of a cycle, and for the end of a finite horizon
    profit: float | None = None  # given where it is not the profit at (x, u)
    system: Algebraic | None = None  # where equality constraints set some of u
    best: tuple[float, float] | None = None  # at the bound: the optimum's value lies between these
    extra: Mapping[str, float] = dataclasses.field(default_factory=dict)  # the time, the value and prices
    errors: Mapping[str, float] = dataclasses.field(default_factory=dict)  # by name, where they are known
    constrained: bool = False  # a singular steady state that a constraint holds

    @functools.cached_property
    def values(self) -> dict[str, float]:
        """Every name of the case, at this point."""
        values = {"upper": self.best[1]} if self.best else {}  # unless the case has the name for its own
        values |= {"t": 0.0, **self.extra, **self.model.by_state(self.x), **self.model.by_effort(self.u)}
        for name, formula in formulas_of(self.model.case).items():
            values[name] = formula.evaluate(values)
        return values if self.profit is None else values | {"profit": self.profit}

    def moved(self, name: str, change: float) -> PlacedPoint:
        """With one of its own numbers changed."""
        x, u = (np.array(names) == name for names in (self.model.case.states, self.model.case.efforts))
        extra = {key: value + change * (key == name) for key, value in self.extra.items()}
        return dataclasses.replace(self, x=self.x + change * x, u=self.u + change * u, extra=extra)

    @functools.cached_property
    def exponents(self) -> tuple[complex, ...]:
        known = self.model.linear(self.x, self.u).spectrum() if self.at_rest else ()
        if system := self.system:
            scales = system.extended(scales_of(self.model))
            known = judge(system, system.joined(self.x, self.u), scales).eigenvalues
        return known or (complex(math.nan, math.nan),) * self.model.n

    @property
    def eigenvalues(self) -> tuple[complex, ...]:
        return shown(self.model.kind, self.exponents)

    @functools.cached_property
    def size(self) -> Array:
        return scales_of(self.model).x

    @property
    def stability(self) -> str:
        return classify(self.exponents)

    @property
    def absent(self) -> frozenset[str]:
        return frozenset(
            name for name, value in self.model.by_state(self.x).items() if value == 0 and not is_added(name)
        )

    def outcome(self) -> Outcome:
        efforts, state = self.model.by_effort(self.u), self.model.by_state(self.x)
        return Outcome(efforts, state, self.values.get("profit"), self.stability)

    def residual(self) -> float:
        """How far the rates are from zero, as a share of the terms that make them up."""
        return float(imbalance(holding(self.model, self.u), self.x, self.size))

    def distance(self, other: PlacedPoint) -> float:
        a, b = np.append(self.x, self.u), np.append(other.x, other.u)
        return float(np.max(np.abs(a - b) / np.maximum(np.abs(a) + np.abs(b), 1e-300)))


def priced(model: Model, prices: Mapping[str, Any]) -> dict[str, Any]:
    """By the names that a row may use, where the case has not taken them."""
    taken = {*model.case.states, *model.case.efforts, *formulas_of(model.case)}
    return {
        name: price
        for state, price in prices.items()
        for prefix in PRICES
        if (name := prefix + state) not in taken
    }


def point_from(
    model: Model,
    state: Mapping[str, float],
    efforts: Mapping[str, float],
    prices: Mapping[str, float] | None = None,
    **more: Any,
) -> PlacedPoint:
    more["extra"] = priced(model, dict.fromkeys(model.case.states, math.nan) | dict(prices or {}))
    x = np.array([state.get(name, math.nan) for name in model.case.states], dtype=float)
    return PlacedPoint(
        model, x, np.array([efforts.get(name, math.nan) for name in model.case.efforts], dtype=float), **more
    )


def meant(points: list[PlacedPoint], row: Published) -> list[PlacedPoint]:
    """The points that the row's `absent` and `where` allow, narrowed by the default preferences."""
    if row.absent is not None:
        points = [point for point in points if point.absent == frozenset(row.absent)]
    for relation in row.where:
        sides = [(relation.left.evaluate(p.values), relation.right.evaluate(p.values)) for p in points]
        least = 0.0 if "=" in relation.sign else math.ulp(0.0)
        points = [point for point, both in zip(points, sides, strict=True) if relation.slack(*both) >= least]
    preferences: list[Callable[[PlacedPoint], bool]] = [lambda point: not point.absent]
    if row.at == "singular":
        preferences += [
            lambda point: bool((point.x[point.model.x_min >= 0] >= 0).all()),
            lambda point: not point.constrained,
        ]
    if row.at in ("equilibrium", "singular"):
        preferences.append(lambda point: not point.remark)
    if row.at == "equilibrium":
        preferences.append(lambda point: point.stability == "stable")
    for preferred in preferences:
        points = [point for point in points if preferred(point)] or points
    return (_reached(points) or points) if row.at == "equilibrium" and len(points) > 1 else points


def _reached(points: list[PlacedPoint]) -> list[PlacedPoint]:
    """Of several stable equilibria, the one that the initial state leads to."""
    model, u = points[0].model, points[0].u
    if model.initial is None or points[0].stability != "stable" or points[0].system:
        return []
    scale = points[0].size
    slowest = min(-point.exponents[0].real for point in points)
    times = (
        np.linspace(0, 100 / slowest, 33)
        if model.kind == "continuous"
        else times_over(model, 100 / min(slowest, 1))
    )
    end = integrate(model, model.initial, times, u, scale=scale).x[-1]
    remark = f"Of {len(points)} stable equilibria, this is the one that the initial state leads to."
    near = [point for point in points if np.max(np.abs(end - point.x) / (scale + np.abs(point.x))) < 1e-6]
    return [dataclasses.replace(point, remark=remark) for point in near]


def counterpart(
    point: PlacedPoint, siblings: list[PlacedPoint], moved: list[PlacedPoint]
) -> PlacedPoint | None:
    """Where `point` went after a small change of inputs; None if its branch ended on the way."""
    nearest = min((p for p in moved if p.absent == point.absent), key=point.distance, default=None)
    if nearest is None or min(siblings, key=nearest.distance).distance(point) > 0:
        return None
    return nearest


def same_problem(first: Case, second: Case) -> bool:
    """Whether a result for one case is a result for the other. A time limit does not change the problem."""
    datas = [
        {**toml_of(case), "dynamic": {**toml_of(case).get("dynamic", {}), "time_limit": 0}}
        for case in (first, second)
    ]
    return datas[0] == datas[1]
