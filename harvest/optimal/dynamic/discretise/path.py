"""A candidate solution: states, efforts and multipliers as polynomials on a mesh, in the NLP's units."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from harvest.model.batch import Array
from harvest.optimal.dynamic.discretise.radau import DEGREE, basis, fitting, gauss, radau

# How the NLP treats an effort on an interval.
MIN, MAX = 0, 1  # fixed at a limit
STEP = 2  # one free value, while its arcs are not known
FREE = 3  # a polynomial of two degrees less than the states; with any more, a singular arc rings
BOUND = 4  # a value at every node, for a limit to determine
TERMS = np.array([0, 0, 1, DEGREE - 1, DEGREE])  # the number of coefficients that each leaves free

Index = NDArray[np.intp]
_INNER = gauss(DEGREE + 1)[0]
_FROM_INNER = fitting(_INNER)


@dataclass(frozen=True)
class Piecewise:
    """Each polynomial has the shape (intervals, DEGREE + 1, components). Multipliers are in current value."""

    t: Array  # the mesh
    y: Array
    v: Array
    costate: Array  # conjugate to y
    density: Array  # the limits' multipliers, per unit of time
    atoms: Array  # (intervals, limits): their point masses at the end of each interval
    modes: NDArray[np.int_]  # (intervals, efforts)
    held: NDArray[np.bool_]  # (intervals, limits): the limits that are active

    def __len__(self) -> int:
        return len(self.t) - 1

    @functools.cached_property
    def h(self) -> Array:
        return np.diff(self.t)

    def replace(self, **changes: Any) -> Piecewise:
        return dataclasses.replace(self, **changes)

    def times(self, s: ArrayLike) -> Array:
        """The times at the shares `s` of every interval."""
        return self.t[:-1, None] + self.h[:, None] * np.asarray(s)

    def interval_at(self, times: ArrayLike) -> Index:
        return np.searchsorted(self.t[1:-1], np.asarray(times), side="right")

    def at(self, polynomial: Array, times: ArrayLike, intervals: Index | None = None) -> Array:
        """One of the polynomials at any times; at a mesh point, from the right unless `intervals` says."""
        k = self.interval_at(times) if intervals is None else intervals
        s = np.minimum(np.maximum((np.asarray(times) - self.t[k]) / self.h[k], 0.0), 1.0)
        return np.einsum("...j,...jc->...c", basis(s).reshape(*np.shape(s), -1), polynomial[k])

    def on(self, mesh: Array) -> Piecewise:
        """The same path on another mesh. Beyond its ends it stands still."""
        start, h = mesh[:-1, None], np.diff(mesh)[:, None]
        k, n, m = self.interval_at(mesh[:-1] + h[:, 0] / 2), self.y.shape[2], self.v.shape[2]
        # The states are fitted through the ends of each interval, to stay continuous. The rest may jump
        # there.
        y = radau(DEGREE).from_points @ self.at(self.y, start + h * radau(DEGREE).points)
        rest = _FROM_INNER @ self.at(
            np.concatenate([self.v, self.costate, self.density], axis=2), start + h * _INNER
        )
        atoms = self.atoms[k] * (mesh[1:] == self.t[k + 1])[:, None]
        return Piecewise(
            mesh,
            y,
            rest[..., :m],
            rest[..., m : m + n],
            rest[..., m + n :],
            atoms,
            self.modes[k],
            self.held[k],
        )

    def select(self, intervals: slice | NDArray[np.bool_], mesh: Array) -> Piecewise:
        """Some of the intervals, laid on a mesh with as many."""
        return Piecewise(
            mesh, *(getattr(self, item.name)[intervals] for item in dataclasses.fields(self)[1:])
        )

    def between(self, start: float, end: float) -> Piecewise:
        """The part between two times, with no sliver of an interval at either end."""
        margin = 1e-6 * np.minimum(np.append(self.h, np.inf), np.append(np.inf, self.h))
        inside = self.t[(self.t - margin > start) & (self.t + margin < end)]
        return self.on(np.concatenate([[start], inside, [end]]))


def joined(paths: Sequence[Piecewise]) -> Piecewise:
    """The paths one after another, each moved in time to begin where the one before ends."""
    meshes = [paths[0].t]
    for path in paths[1:]:
        meshes.append(path.t[1:] - path.t[0] + meshes[-1][-1])
    rest = (
        np.concatenate([getattr(path, item.name) for path in paths])
        for item in dataclasses.fields(Piecewise)[1:]
    )
    return Piecewise(np.concatenate(meshes), *rest)


def constant(values: Array) -> Array:
    """Polynomials that hold one value on each interval."""
    return np.pad(values[:, None, :], ((0, 0), (0, DEGREE), (0, 0)))


def runs(labels: NDArray[Any]) -> list[tuple[int, int]]:
    """The first index, and the one past the last, of each run of equal rows."""
    flat = labels.reshape(len(labels), -1)
    edges = [0, *(np.flatnonzero((flat[1:] != flat[:-1]).any(axis=1)) + 1).tolist(), len(labels)]
    return list(itertools.pairwise(edges))
