"""The benchmark problems, in plain arithmetic that serves CasADi and GEKKO alike.

Each is scaled and given a first guess as a careful user would. An infinite horizon is cut where the discount
factor is 1e-9, on a mesh whose intervals widen with time.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Problem:
    rates: Callable[..., Sequence[Any]]  # of the states and the effort
    profit: Callable[..., Any]
    start: tuple[float, ...]
    scale: tuple[float, ...]  # of the states
    limit: float  # on the effort
    discount: float
    horizon: float
    worth: float  # the size of the value
    exact: float  # the reference value
    known_to: float  # its own relative accuracy

    def mesh(self, intervals: int) -> list[float]:
        if math.isfinite(self.horizon):
            return [self.horizon * k / intervals for k in range(intervals + 1)]
        end = math.log(1e9) / self.discount
        return [end * math.expm1(6 * k / intervals) / math.expm1(6) for k in range(intervals + 1)]

    def with_discount(self, discount: float) -> Problem:
        return dataclasses.replace(self, discount=discount)


def _reserve(x: Any, y: Any, z: Any, effort: Any) -> list[Any]:
    eaten = 2.5 * x**2 * z / (1500 + x**2)
    return [
        3 * x * (1 - x / 110) - 0.5 * x + 0.5 * y - eaten - 0.01 * effort * x,
        0.4 * y * (1 - y / 200) + 0.5 * x - 0.5 * y,
        0.006 * eaten - 0.01 * z,
    ]


PROBLEMS = {
    "halibut": Problem(
        lambda x, u: [0.71 * x * (1 - x / 80.5) - 20 * u],
        lambda x, u: (1 - 17.5 / x) * 20 * u,
        start=(70,),
        scale=(50,),
        limit=1,
        discount=0,
        horizon=10,
        worth=100,
        exact=106.9059979115,
        known_to=1e-12,
    ),
    "fin-whale": Problem(
        lambda x, effort: [0.08 * x * (1 - x / 4e5) - 1e-5 * effort * x],
        lambda x, effort: (1e-5 * x - 0.4) * effort,
        start=(4e5,),
        scale=(2e5,),
        limit=2e4,
        discount=0.05,
        horizon=math.inf,
        worth=3e5,
        exact=299107.62196,
        known_to=2e-11,
    ),
    "lotka-volterra": Problem(
        lambda x, y, w: [x - x * y - 0.4 * x * w, -y + x * y - 0.2 * y * w],
        lambda x, y, w: -((x - 1) ** 2) - (y - 1) ** 2,
        start=(0.5, 0.7),
        scale=(1, 1),
        limit=1,
        discount=0,
        horizon=12,
        worth=1,
        exact=-1.34408,
        known_to=4e-6,
    ),
    "mehta-singular": Problem(
        _reserve,
        lambda x, y, z, effort: (0.15 * x - 1.4) * effort,
        start=(30, 60, 3),
        scale=(50, 100, 5),
        limit=400,
        discount=0.005,
        horizon=math.inf,
        worth=2e5,
        exact=242407.87,
        known_to=2e-8,
    ),
}
