"""The linear programme: minimise cost·c subject to A c ≤ b and low ≤ c ≤ high.

Each cell gives a small dense block of A, so the normal equations are banded and cheap to form. Mehrotra's
predictor–corrector method (1992, SIAM J. Optim. 2) on those blocks is many times quicker here than a general
solver. Its iterates are all feasible, so it may stop at any of them, and its dual is spread over all the rows
that bind, which is what placing the knots needs.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded

from harvest.model.batch import Array, Indices
from harvest.optimal.bellman.bound.settings import BOUND

_TO_BOUNDARY = 0.95  # the share of the longest step that is taken
_SHIFT = 1e-14  # of the diagonal, against rounding in the normal equations
_CHUNK = 64  # cells whose blocks are weighted at once, so that they stay in the cache


@dataclass(frozen=True)
class Blocks:
    """A matrix in blocks of rows."""

    entries: Array  # (cells, rows, columns)
    columns: Indices  # (cells, columns), rising along each row
    width: int

    def times(self, c: Array) -> Array:
        return (self.entries @ c[self.columns][..., None])[..., 0]

    def transposed_times(self, y: Array) -> Array:
        return np.bincount(self.columns.ravel(), (y[:, None] @ self.entries).ravel(), self.width).astype(
            float
        )

    def normal(self, weights: Array) -> Array:
        """Aᵀ diag(weights) A, as LAPACK stores a lower band."""
        j, i = np.triu_indices(self.columns.shape[1])
        products = np.empty((len(weights), len(i)))
        for k in range(0, len(weights), _CHUNK):
            part = self.entries[k : k + _CHUNK]
            products[k : k + _CHUNK] = (part.transpose(0, 2, 1) @ (part * weights[k : k + _CHUNK, :, None]))[
                :, i, j
            ]
        below = self.columns[0, i] - self.columns[0, j]
        depth = int(below.max()) + 1
        places = self.columns[:, j] * depth + below
        band: Any = np.bincount(places.ravel(), products.ravel(), depth * self.width)
        return band.reshape(-1, depth).T


def _step(values: Array, change: Array) -> float:
    return _TO_BOUNDARY / max(_TO_BOUNDARY, -float((change / values).min()))


def minimise(
    cost: Array, a: Blocks, b: Array, low: Array, high: Array, start: Array, accuracy: float
) -> tuple[Array, Array]:
    """From a strictly feasible start: c, and the rows' dual. `accuracy` is a share of the least cost."""

    def times(c: Array) -> Array:
        return np.concatenate([a.times(c).ravel(), c, -c])

    def split(y: Array) -> tuple[Array, Array, Array]:
        return y[: b.size].reshape(b.shape), y[b.size : -a.width], y[-a.width :]

    def direction(factor: Array, ratio: Array, aim: Array) -> tuple[Array, Array, Array]:
        """Newton's step in c and the slacks, and the new dual, towards slack·dual = slack·aim."""
        rows, above, below = split(aim)
        dc = cho_solve_banded(
            (factor, True), below - above - cost - a.transposed_times(rows), check_finite=False
        )
        ds = -times(dc)
        return dc, ds, aim - ratio * ds

    c, slack = start, np.concatenate([b.ravel(), high, -low]) - times(start)
    dual = np.abs(cost * c).sum() / len(slack) / slack
    unmet = 1.0  # the share that is left of the dual's first infeasibility
    for _ in range(BOUND.iterations):
        gap = (slack * dual).sum()
        if max(gap, unmet * (cost * start).sum()) <= accuracy * abs((cost * c).sum()) + _SHIFT * high.max():
            break
        rows, above, below = split(ratio := dual / slack)
        band = a.normal(rows)
        band[0] = (band[0] + above + below) * (1 + _SHIFT)
        try:
            factor = cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
        except LinAlgError:
            break
        _, ds, new = direction(factor, ratio, np.zeros_like(dual))
        dy = new - dual
        along, across = _step(slack, ds), _step(dual, dy)
        hoped = ((slack + along * ds) * (dual + across * dy)).sum()
        aim = ((hoped / gap) ** 2 * gap / len(slack) - ds * dy) / slack
        dc, ds, new = direction(factor, ratio, aim)
        if not np.isfinite(dc).all():
            break
        along, across = _step(slack, ds), _step(dual, new - dual)
        c, slack, dual = c + along * dc, slack + along * ds, dual + across * (new - dual)
        unmet *= 1 - across
    return c, split(dual)[0]
