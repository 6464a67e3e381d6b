"""Points that fill the unit cube evenly, and are the same in every run.

They are the Kronecker sequence ½ + k·(φ⁻¹, …, φ⁻ⁿ) mod 1, where φⁿ⁺¹ = φ + 1 generalises the golden ratio.
"""

from __future__ import annotations

import numpy as np

from harvest.model.batch import Array

_MOST_DIMENSIONS = 6  # in more, the sequence's first points lie along a line, and random ones do better
_ITERATIONS = 30  # of φ ← (1 + φ)^(1/(n + 1)), which gains half a digit or more each time


def spread(count: int, n: int) -> Array:
    """(count, n), from the cube's centre on."""
    if n > _MOST_DIMENSIONS:
        return np.vstack([np.full(n, 0.5), np.random.default_rng(0).random((count, n))])[:count]
    root = 2.0
    for _ in range(_ITERATIONS):
        root = (1 + root) ** (1 / (n + 1))
    return (0.5 + np.arange(count)[:, None] * root ** -np.arange(1.0, n + 1)) % 1
