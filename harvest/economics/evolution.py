"""A climb along edges that have no slope to follow, by the (1+1) evolution strategy with active constraints.

Trials are x + σAz, with z normal. A success stretches A along the path so far, and a broken limit shrinks it
across that limit's edge, which is learnt from the steps that broke it. So it needs only to be told which
limits are broken, and follows a cliff or a thin wedge to its tip (Arnold and Hansen, A (1+1)-CMA-ES for
constrained optimisation, 2012). The rates are theirs. Points are (m,).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from harvest.model import Array, Mask

_FIRST_STEP = 0.03  # in the caller's units
_TARGET, _MEMORY = 2 / 11, 1 / 12  # the share of trials that should succeed, and the weight of the latest
_SHRINK = 0.2  # across an edge; twice the authors' rate, since each trial is an integration
_TRIALS = 600  # for each dimension: it takes a third of that to reach a corner
_STILL = 12  # feasible trials in a row that change nothing, after which it has arrived


def evolve(trial: Callable[[Array], tuple[float, Mask]], m: int, tolerance: float) -> Array:
    """The best point found from the origin. `trial` gives a point's value and the limits that it breaks."""
    x, (best, broken), rng = np.zeros(m), trial(np.zeros(m)), np.random.default_rng(0)
    shape, path, normals = np.eye(m), np.zeros(m), np.zeros((len(broken), m))
    sigma, success, still = _FIRST_STEP, _TARGET, 0
    fading, stretch = 1 / (m + 2), 2 / (m**2 + 6)
    for _ in range(_TRIALS * m):
        step = shape @ rng.normal(size=m)
        value, broken = trial(x + sigma * step)
        if broken.any():
            normals[broken] += fading * (step - normals[broken])
            w = np.linalg.solve(shape, normals[broken].T).T
            shape -= _SHRINK * fading / broken.sum() * normals[broken].T @ (w / (w**2).sum(axis=1)[:, None])
            continue
        if (still := still + 1 if abs(value - best) <= tolerance else 0) > _STILL:
            break
        if better := value > best:
            x, best = x + sigma * step, value
            path = (1 - 2 * fading) * path + 2 * math.sqrt(fading * (1 - fading)) * step
            along = np.linalg.solve(shape, path)
            gain = math.sqrt(1 + stretch * (along @ along) / (1 - stretch)) - 1
            shape = math.sqrt(1 - stretch) * (shape + gain / (along @ along) * np.outer(path, along))
        success += _MEMORY * (better - success)
        sigma *= math.exp((success - _TARGET) / (1 - _TARGET) / (1 + m / 2))
    return x
