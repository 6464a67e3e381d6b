"""The static problem on one face of the orthant, with the units in which it is solved."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harvest.model.batch import Array, Mask
from harvest.model.coordinates import TRACE
from harvest.model.equations import Equations
from harvest.model.model import Model
from harvest.model.stability import noise

# A stock that must stay present is kept above FLOOR times its size, and anything without a limit is kept
# below FAR times its size. An optimum on either is a limit that is only approached, or no optimum at all.
FLOOR, FAR = 1e-9, 1e9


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
    reach: Array  # the change in each effort that makes a difference to the stocks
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
    def trace(self) -> Array:
        """What stands for zero in an absent stock, so that a rate such as xy/(x + y) takes its limit."""
        return TRACE * self.size

    @functools.cached_property
    def x_range(self) -> tuple[Array, Array]:
        low, high = self.model.x_min, self.model.x_max
        if self.ignored:
            low = np.where(self._waived("min"), np.where(self.stocks, 0.0, -np.inf), low)
            high = np.where(self._waived("max"), np.inf, high)
        return low, high

    @functools.cached_property
    def enforced(self) -> Mask:
        """Which of the case's constraints count."""
        return np.array([name not in self.ignored for name in self.model.equations.constraints], dtype=bool)

    @functools.cached_property
    def equalities(self) -> Mask:
        return self.enforced & np.array(self.model.equations.equalities, dtype=bool)

    def _waived(self, side: str) -> list[bool]:
        return [f"{name}.{side}" in self.ignored for name in self.model.equations.states]

    def blur(self, eigenvalues: NDArray[Any]) -> Array:
        """The real part that cannot be told from zero, for spectra along the last axis."""
        radius = np.maximum(np.abs(eigenvalues).max(axis=-1, keepdims=True), 1e-300)
        # At a fold of a single stock, the spectrum itself has no size to go by.
        return radius * noise(eigenvalues / radius) + 1e-13 * self.rate

    def unit(self, x: Array) -> Array:
        """What a relative change in each state is a share of."""
        return np.where(self.absent, self.size, np.where(self.stocks, x, np.hypot(x, self.size)))

    def to_v(self, u: Array) -> Array:
        """An effort's coordinate: linear within its reach, and logarithmic beyond."""
        return np.arcsinh((u - self.origin) / self.reach)

    def to_u(self, v: Array) -> Array:
        return self.origin + self.reach * np.sinh(v)

    def to_w(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            w = np.where(self.stocks, np.log(x / self.size), np.arcsinh(x / self.size))
        return np.where(self.absent, 0.0, w)

    def to_x(self, w: Array) -> Array:
        return np.where(self.absent, self.trace, self.size * np.where(self.stocks, np.exp(w), np.sinh(w)))
