"""Newton's method on many starting points at once.

The step −J⁻¹F is shortened to `max_step` in its largest entry, and there is no line search: with many starts
it is cheaper to lose a few.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from harvest.model.batch import TINY, Array, Indices

# Given the points (k, n) still in play and their rows among the starts: residuals (k, n) and Jacobians.
System = Callable[[Array, Indices], tuple[Array, Array]]


def solve_each(matrices: Array, vectors: Array) -> Array:
    """Solve a stack of linear systems; a singular one gives NaN and does not stop the rest."""
    try:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    except np.linalg.LinAlgError:
        singular = np.linalg.slogdet(matrices)[0] == 0
        safe = np.where(singular[..., None, None], np.eye(matrices.shape[-1]), matrices)
        return np.where(singular[..., None], np.nan, np.linalg.solve(safe, vectors[..., None])[..., 0])


def newton(
    system: System, starts: Array, *, max_step: float = 1.0, tolerance: float = 1e-11, iterations: int = 50
) -> Array:
    """The root that each start leads to, or a row of NaN. The unknowns must be scaled, or logarithms."""
    points = np.array(starts, dtype=float)
    roots = np.full_like(points, np.nan)
    rows = np.arange(len(points))
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            if not len(rows):
                break
            residual, jacobian = system(points, rows)
            step = -solve_each(jacobian, residual)
            size = np.abs(step).max(axis=1, initial=0.0)
            points = points + step * np.minimum(1.0, max_step / np.maximum(size, TINY))[:, None]
            done = size <= tolerance * (1 + np.abs(points).max(axis=1, initial=0.0))
            roots[rows[done]] = points[done]
            going = ~done & np.isfinite(size)
            points, rows = points[going], rows[going]
    return roots


def distinct(points: Array, tolerance: float = 1e-7) -> Array:
    """The finite rows, with each that lies within `tolerance` of an earlier one left out."""
    points, kept = points[np.isfinite(points).all(axis=1)], []
    while len(points):
        kept.append(points[0])
        points = points[np.abs(points - points[0]).max(axis=1, initial=0.0) > tolerance]
    return np.array(kept).reshape(len(kept), points.shape[1])
