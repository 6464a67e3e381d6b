"""The natural sizes of a model's stocks, efforts and rates, found from the model itself.

Every solver works in these units, so that a change of the user's units changes nothing else.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from harvest.model.batch import Array
from harvest.model.model import Model

_LADDER = np.logspace(-15, 15, 121)  # the multiples tried, four to a decade, for any units in use
_LEVELS = np.array([[0.1], [0.5], [1.0]])  # of the stocks, at which rates are read: one alone may be a fold
_PASSES = 3  # without a start, a size may have to pass along a chain of stocks
_FEW = 8  # stocks; with more, sizes rounded up to the ladder would compound along a chain of them
_RARE, _DISTINCT = 1e-12, 1e-9  # the other stocks when one is sized alone; and the least size not due to them


@dataclass(frozen=True)
class Scales:
    x: Array  # the size of each stock; positive
    u: Array  # each effort's range or, without a limit, the effort that rivals the stocks' own rates
    rate: float  # the fastest natural rate, per unit of time


def scales_of(model: Model) -> Scales:
    """Orders of magnitude, not bounds: a stock may well reach a hundred times its scale."""
    calm = np.where(np.isfinite(model.u_min), model.u_min, model.held)
    given = model.p, model.initial, model.x_min, model.x_max, model.u_min, model.u_max, calm
    key, last = (
        tuple(item is None or item.tobytes() for item in given),
        model.equations.cached("scales", dict[object, Scales]),
    )
    if key not in last:  # the analyses of one model ask again and again
        last.clear()
        last[key] = _scales(model, calm)
    return Scales(last[key].x.copy(), last[key].u.copy(), last[key].rate)


def _scales(model: Model, calm: Array) -> Scales:
    with np.errstate(all="ignore"):
        x = _stock_sizes(model, calm)
        jacobians = model.jacobian(_LEVELS * x, calm) * x / x[:, None]
        rates = [np.abs(np.linalg.eigvals(j)).max() for j in jacobians if np.isfinite(j).all()]
        rate = float(max(rates, default=0.0)) or _relative_rate(model, x, calm) or 1.0
        span = model.u_max - model.u_min
        u = [s if 0 < s < np.inf else effort_size(model, x, calm, rate, j) for j, s in enumerate(span)]
    return Scales(x, np.array(u, dtype=float), rate)


def _relative_rate(model: Model, x: Array, u: Array) -> float:
    return float(np.nan_to_num(np.abs(model.rate(x, u) / x), posinf=0.0).max())


def _stock_sizes(model: Model, u: Array) -> Array:
    """The larger of a stock's start and the level at which it stops growing, the others being as they are."""
    start = np.zeros(model.n) if model.initial is None else np.abs(model.initial)
    known = start > 0
    x = np.where(known, start, start.max() or 1.0)
    for _ in range(1 if known.all() else _PASSES):
        for i in range(model.n):
            trials = np.tile(x, (len(_LADDER), 1))
            trials[:, i] = levels = x[i] * _LADDER
            rate = model.rate(trials, u)[:, i]
            turns = np.flatnonzero((rate[:-1] > 0) & (rate[1:] <= 0))
            if not len(turns) and not known[i]:
                trials[:, np.arange(model.n) != i] *= _RARE
                rate = model.rate(trials, u)[:, i]
                turns = np.flatnonzero((rate[:-1] > 0) & (rate[1:] <= 0) & (levels[1:] > _DISTINCT * x[i]))
            if len(turns):
                (low, high), (rise, fall) = levels[turns[-1] :][:2], rate[turns[-1] :][:2]
                exact = model.n > _FEW and np.isfinite(rise - fall)
                x[i] = max(start[i], low + (high - low) * rise / (rise - fall) if exact else high)
    ceiling = np.where(model.x_min >= 0, model.x_max, np.inf)
    return np.where(ceiling > 0, np.minimum(x, ceiling), x)


def effort_size(model: Model, x: Array, u: Array, rate: float, j: int) -> float:
    """How much more of effort j changes some stock at the given rate."""
    trials = np.tile(u, (len(_LADDER), 1))
    trials[:, j] += _LADDER
    effect = np.abs((model.rate(x, trials) - model.rate(x, u)) / x).max(axis=1)
    if not (effect > 0).any():
        return abs(u[j]) or 1.0
    enough = min(rate, 0.5 * np.nanmax(effect))
    return float(_LADDER[np.argmax(effect >= enough)])
