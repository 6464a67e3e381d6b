"""A grid whose nodes crowd where the paths go.

On each axis z is log x, or x itself, and the nodes are evenly spaced in ξ = asinh((z − centre)/width). The
map is smooth, so differences keep their order, and so does interpolation in ξ.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from harvest.model.batch import TINY, Array
from harvest.model.coordinates import TRACE
from harvest.model.loop.arrays import Rows
from harvest.optimal.bellman import lattice


@dataclass(frozen=True)
class Axis:
    low: float  # the ends, in x
    high: float
    logarithmic: bool
    centre: float  # in z
    width: float
    cells: int = 1
    dead: bool = (
        False  # a node at zero comes first, apart from the others: a map can lose a stock in one step
    )

    def z(self, x: Any) -> Any:
        return np.log(np.maximum(x, TINY)) if self.logarithmic else x

    def x(self, z: Any) -> Any:
        return np.exp(z) if self.logarithmic else z

    def _xi(self, x: Any) -> Any:
        return np.arcsinh((self.z(x) - self.centre) / self.width)

    @functools.cached_property
    def _first(self) -> float:
        return float(self._xi(self.low))

    @functools.cached_property
    def _step(self) -> float:
        return (float(self._xi(self.high)) - self._first) / self.cells

    def _at(self, place: Any) -> Any:
        return self.x(self.centre + self.width * np.sinh(self._first + self._step * place))

    @functools.cached_property
    def nodes(self) -> Array:
        inner = self._at(np.arange(1.0, self.cells))
        return np.concatenate([[TRACE * self.high] * self.dead, [self.low], inner, [self.high]])

    def place(self, x: Any) -> Array:
        """Counted in nodes. Beyond the ends, it is at them."""
        place = np.fmin(np.fmax((self._xi(x) - self._first) / self._step, 0.0), self.cells)
        return np.where(x > math.sqrt(TRACE) * self.low, place + 1, 0.0) if self.dead else np.asarray(place)

    def widened(self, count: int, least: float, most: float) -> Axis:
        """With up to `count` more nodes at each end, within two limits, and the same ones between."""
        steps = np.arange(1.0, count + 1)
        with np.errstate(over="ignore"):
            below, above = self._at(-steps), self._at(self.cells + steps)
        if self.logarithmic:
            least, most = max(least, math.sqrt(TRACE) * self.low), min(most, self.high / math.sqrt(TRACE))
        below, above = below[below > least], above[above < most]
        low, high = below.min(initial=self.low), above.max(initial=self.high)
        return replace(self, low=float(low), high=float(high), cells=self.cells + len(below) + len(above))


@dataclass(frozen=True)
class Grid:
    axes: tuple[Axis, ...]

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.nodes) for axis in self.axes)

    @functools.cached_property
    def x(self) -> Array:
        """(n, nodes)."""
        return points([axis.nodes for axis in self.axes])

    def with_cells(self, cells: int) -> Grid:
        return Grid(tuple(replace(axis, cells=cells) for axis in self.axes))

    def stencils(self, x: Rows | Array, *, smooth: bool = True) -> list[lattice.Stencil]:
        """Cubic, or else linear in x itself, which keeps a rule such as x − S exact."""
        found = []
        for axis, level, count in zip(self.axes, x, self.shape, strict=True):
            place = axis.place(level)
            if smooth:
                found.append(lattice.cubic(place, count, axis.dead))
            else:
                cell = np.minimum(place.astype(int), count - 2)
                start = axis.nodes.take(cell)
                share = np.clip((level - start) / (axis.nodes.take(cell + 1) - start), 0.0, 1.0)
                found.append((cell, (1 - share, share)))
        return found

    def read(self, values: Array, x: Rows | Array, *, smooth: bool = True) -> Array:
        return lattice.read(values, self.stencils(x, smooth=smooth), self.shape)


def points(lines: Rows) -> Array:
    """(n, points): every combination, with the last line running fastest."""
    return np.array([each.ravel() for each in np.meshgrid(*lines, indexing="ij")])
