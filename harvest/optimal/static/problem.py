"""The static problem on one face of the orthant, with the coordinates in which it is solved.

    maximise  π(x, u)  over u in D,  subject to  f(x, u) = 0,  x stable,  the limits on x,  the constraints.

A state's coordinate w is that of `model.coordinates`: a logarithm for a stock, and otherwise an arcsinh. An
effort's is v = arcsinh((u − origin)/u_scale), linear within its scale and logarithmic beyond.
x and w are (..., n), u and v are (..., m), and z = (w, v) is (..., n + m).
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from harvest.model.batch import Array, Mask
from harvest.model.coordinates import TRACE, Chart
from harvest.model.equations import Equations
from harvest.model.model import Model

# A stock that must stay present is kept above FLOOR times its size, and anything without a limit is kept
# below FAR times its size. An optimum on either is a limit that is only approached, or no optimum at all.
FLOOR, FAR = 1e-9, 1e9
RARE = 1e-3  # a share of a size or rate, below which a quantity is measured against that share and not itself


# What is maximised, as a symbolic expression. Compiled functions are kept by goal, so it must be hashable.
Goal = Callable[[Equations], Any]


def profit(equations: Equations) -> Any:
    return equations.profit


@dataclass(frozen=True, eq=False)
class StaticProblem:
    model: Model
    goal: Goal
    absent: Mask  # the stocks held at zero
    size: Array  # of each state
    u_scale: Array  # the change in each effort that makes a difference to the stocks
    rate: float  # the fastest natural rate
    ignored: frozenset[str] = frozenset()  # the constraints and limits on states that are waived
    floor: float = FLOOR

    @functools.cached_property
    def stocks(self) -> Mask:
        """The states that cannot be negative. They are worked with per head, and in logarithms."""
        return self.model.x_min >= 0

    @functools.cached_property
    def origin(self) -> Array:
        """The efforts nearest to none."""
        return np.clip(0.0, self.model.u_min, self.model.u_max)

    @functools.cached_property
    def chart(self) -> Chart:
        """Only an absent stock has a trace, so a lower limit of zero is at w = −∞."""
        return Chart.of(self.size, self.stocks, self.absent, TRACE * self.size * self.absent)

    @functools.cached_property
    def x_range(self) -> tuple[Array, Array]:
        names, model = self.model.equations.states, self.model
        no_min, no_max = ([f"{name}.{end}" in self.ignored for name in names] for end in ("min", "max"))
        lowest = np.where(self.stocks, 0.0, -np.inf)
        return np.where(no_min, lowest, model.x_min), np.where(no_max, np.inf, model.x_max)

    @functools.cached_property
    def enforced(self) -> Mask:
        """Which of the case's constraints count."""
        return np.array([name not in self.ignored for name in self.model.equations.constraints], dtype=bool)

    @functools.cached_property
    def equalities(self) -> Mask:
        return self.enforced & np.array(self.model.equations.equalities, dtype=bool)

    def on_limit(self, u: Array) -> Mask:
        return (u == self.model.u_min) | (u == self.model.u_max)

    def to_v(self, u: Array) -> Array:
        return np.arcsinh((u - self.origin) / self.u_scale)

    def to_u(self, v: Array) -> Array:
        return self.origin + self.u_scale * np.sinh(v)

    def du_dv(self, u: Array) -> Array:
        return np.hypot(u - self.origin, self.u_scale)

    def to_z(self, x: Array, u: Array) -> Array:
        return np.concatenate([self.chart.z(x), self.to_v(u)], axis=-1)

    def from_z(self, z: Array) -> tuple[Array, Array]:
        """The states, with a trace of each absent one, and the efforts. Any more of z is passed over."""
        n, m = self.model.n, self.model.m
        return self.chart.x(z[..., :n]) + self.chart.trace, self.to_u(z[..., n : n + m])
