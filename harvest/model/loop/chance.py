"""Random numbers for paths, and the distributions of shocks.

Every rule must meet the same random numbers, whatever its steps. So a Wiener process is drawn at fixed marks,
and between them by Lévy's construction: each halving of the step splits every increment ΔW over a time h into
ΔW/2 ± √h·N/2. Each stretch between marks has its own stream, so a finer step follows the same path more
closely.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from harvest.case.schema.fields import Value
from harvest.case.schema.shocks import Shock
from harvest.model.batch import TINY, Array

Reader = Callable[[Value], Any]  # gives a number of the case, for each path if parameters differ between them

_FURTHEST = 6.0  # standard deviations: 2e-9 of a distribution lies beyond
_EXACT = 2001  # nodes that give a distribution's moments to 1e-9
_INSIDE = 2.0**-53  # keeps a share from being 0 or 1


class Chance:
    """`count` paths, each repeated for `copies` of a rule. If `paired`, the second half mirrors the first."""

    def __init__(self, seed: tuple[int, ...], count: int, copies: int = 1, *, paired: bool = False) -> None:
        self.seed, self.count, self.copies, self.paired = seed, count, copies, paired
        self._shocks = self._stream(0)

    def _stream(self, number: int) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64([*self.seed, number]))

    def _drawn(self, draw: Callable[..., Any], shape: tuple[int, ...], mirror: float = 0.0) -> Array:
        found = draw((*shape, self.count // 2 if self.paired else self.count))
        found = np.concatenate([found, mirror - found], axis=-1) if self.paired else found
        return np.tile(found, self.copies) if self.copies > 1 else found

    def shares(self, rows: int) -> Array:
        """(rows, paths), uniform between 0 and 1."""
        return self._drawn(self._shocks.random, (rows,), 1.0)

    def errors(self, rows: int, mark: int) -> Array:
        """(rows, paths), standard normal: the same at a mark, however often a rule has looked before."""
        return self._drawn(self._stream(2 * mark + 1).standard_normal, (rows,))

    def increments(self, rows: int, mark: int, length: float, halvings: int) -> Array:
        """(2^halvings, rows, paths): of Wiener processes, from one mark to the next."""
        normal = self._stream(2 * mark + 2).standard_normal
        found = math.sqrt(length) * self._drawn(normal, (1, rows))
        for level in range(halvings):
            swing = math.sqrt(length / 2**level) * self._drawn(normal, found.shape[:2])
            found = np.stack([found + swing, found - swing], axis=1).reshape(2 * len(found), rows, -1) / 2
        return found


def quantile(shock: Shock, read: Reader = np.float64) -> Callable[[Array], Array]:
    """The value below which the shock falls with a given probability."""
    if shock.values:
        values = list(map(read, shock.values))
        sums = np.cumsum(
            np.broadcast_arrays(*map(read, shock.probabilities or [Value(1)] * len(values))), axis=0
        )
        edges, table = sums[:-1] / sums[-1], np.array(np.broadcast_arrays(*values))

        def listed(share: Array) -> Array:
            index = sum((share >= edge for edge in edges), np.zeros(share.shape, dtype=np.int16))
            return table.take(index) if table.ndim == 1 else np.take_along_axis(table, index[None], 0)[0]

        return listed
    low, high = (
        end if given is None else read(given)
        for end, given in zip(shock.ends, (shock.min, shock.max), strict=True)
    )
    if shock.distribution == "uniform":
        return lambda share: low + (high - low) * share
    if shock.sd is None:
        peak = 0.5 if shock.mode is None else (read(shock.mode) - low) / np.maximum(high - low, TINY)
        return lambda s: (
            low + (high - low) * np.where(s < peak, np.sqrt(s * peak), 1 - np.sqrt((1 - s) * (1 - peak)))
        )
    mean, sd, logarithmic = read(shock.centre), read(shock.sd), shock.distribution == "lognormal"
    if logarithmic:
        sd = np.sqrt(np.log1p((sd / mean) ** 2))
        mean, low, high = np.log(mean) - sd**2 / 2, *(np.log(np.maximum(end, TINY)) for end in (low, high))
    with np.errstate(over="ignore"):
        first, last = (ndtr((end - mean) / np.maximum(sd, TINY)) for end in (low, high))

    def bell(share: Array) -> Array:
        level = np.clip(
            mean + sd * ndtri(np.clip(first + (last - first) * share, _INSIDE, 1 - _INSIDE)), low, high
        )
        return np.exp(level) if logarithmic else level

    return bell


def quadrature(shock: Shock, count: int) -> tuple[Array, Array]:
    """Values and their weights: those listed, or `count` that have the distribution's mean and variance.

    The rule is the trapezoid in the normal score. It converges almost as fast as Gauss's on a smooth
    function, and faster on one with a corner, as a value function has.
    """
    if shock.values:
        weights = np.array(shock.probabilities or np.ones(len(shock.values)), dtype=float)
        return np.array(shock.values, dtype=float)[weights > 0], weights[weights > 0] / weights.sum()

    def rule(count: int) -> tuple[Array, Array, Any, Any]:
        scores = min(math.sqrt(math.pi * (count - 1)), _FURTHEST) * np.linspace(-1, 1, count)
        values, weights = quantile(shock)(ndtr(scores)), np.exp(-(scores**2) / 2)
        mean = np.average(values, weights=weights)
        return (
            values,
            weights / weights.sum(),
            mean,
            np.sqrt(np.average((values - mean) ** 2, weights=weights)),
        )

    (values, weights, mean, sd), (support, _, exact_mean, exact_sd) = rule(count), rule(_EXACT)
    if support[0] == support[-1]:
        return support[:1], np.ones(1)
    return np.clip(exact_mean + (values - mean) * exact_sd / sd, support[0], support[-1]), weights
