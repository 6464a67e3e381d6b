"""Functions on a rectangular grid, and Howard's policy iteration for them (Howard 1960).

A point is given by its place on each axis, counted in nodes. Its stencil is the 2 or 4 nodes around it on
each, with the weights of Lagrange's polynomial through them. Values are flat, with the last axis running
fastest.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from harvest.model.batch import Array, Indices

Stencil = tuple[Indices, Sequence[Array]]  # on one axis: the first node, and the weights from there on


def linear(place: Array, count: int) -> Stencil:
    cell = np.minimum(place.astype(int), count - 2)
    return cell, (cell + 1 - place, place - cell)


def cubic(place: Array, count: int, apart: int = 0) -> Stencil:
    """The first nodes may stand `apart`, and then count only for a point that is on one."""
    first = np.clip(place.astype(int) - 1, apart, count - 4)
    first = np.where(place < apart, 0, first) if apart else first
    a = place - first
    b, c, d = a - 1, a - 2, a - 3
    ab, cd = a * b, c * d
    return first, (b * cd / -6, a * cd / 2, ab * d / -2, ab * c / 6)


def corners(stencils: Sequence[Stencil], counts: Sequence[int]) -> tuple[Indices, Array]:
    """All the nodes of each point's stencil and their weights, both (..., nodes)."""
    nodes: Any = np.zeros(1, dtype=int)
    weights: Any = np.ones(1)
    for (first, own), count in zip(stencils, counts, strict=True):
        nodes = nodes * count + first[..., None]
        nodes = np.concatenate([nodes + k for k in range(len(own))], axis=-1)
        weights = np.concatenate([weights * weight[..., None] for weight in own], axis=-1)
    return nodes, weights


def read(values: Array, stencils: Sequence[Stencil], counts: Sequence[int]) -> Array:
    """The function at the points, without holding all their corners at once."""
    strides = [math.prod(counts[i + 1 :]) for i in range(len(counts))]
    first = sum(nodes * stride for (nodes, _), stride in zip(stencils, strides, strict=True))

    def along(axis: int, offset: int) -> Any:
        if axis == len(counts):
            return values[offset:].take(first)
        parts = (w * along(axis + 1, offset + k * strides[axis]) for k, w in enumerate(stencils[axis][1]))
        return sum(parts, next(parts))

    return along(0, 0)


def transitions(nodes: Indices, weights: Array, size: int) -> Any:
    """A sparse matrix with a row for each point, which reads a function of `size` nodes there."""
    starts = np.arange(0, nodes.size + 1, nodes.shape[-1])
    return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(starts) - 1, size))


def howard(
    improve: Callable[[Array], Array], values: Array, scale: Array | float, converged: float, most: int
) -> tuple[Array, float]:
    """`improve` gives the value of the policy that is best by some values. With the last change."""
    for _ in range(most):
        better = improve(values)
        change, values = float((np.abs(better - values) / (scale + np.abs(better))).max()), better
        if change <= converged:
            break
    return values, change
