"""Whether shadow prices support a steady state, by differences of the model's own formulas.

At an optimum that no limit on the states holds, π + λ·f − δλ·x is stationary in the stocks, and in each
effort that is between its limits; δ is zero for MEY. That is Clark's golden rule, for any number of stocks.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from harvest.model import Array, Model, Scales, nudged

_STEP = 1e-6  # relative: a one-sided difference errs by about this, and rounding by far less
_EXHAUSTED = 1e-12  # a relative effort, or rate of decline, below this is a mere trace
_BINDS = 1e-4  # a limit that this relative move would break


def golden_rule_miss(
    model: Model, scales: Scales, x: Array, u: Array, prices: Mapping[str, float], discount: float
) -> float | None:
    """The largest slope, over the size of its terms. None where a limit has a price of its own."""
    u = np.where(np.abs(u) < _EXHAUSTED * scales.u, 0.0, u)
    n, z = model.n, np.append(nudged(x, scales.x), u)
    price = np.array([prices.get(name, np.nan) for name in model.equations.states])
    present = np.append((x != 0) | (model.x_min < 0), np.ones(model.m, dtype=bool))
    if not present[:n].any() or not np.isfinite(price[present[:n]]).all():
        return None
    if model.kind == "delay" and discount:  # each delayed term is then discounted by its own delay
        return None
    # What a map adds to its stocks comes a period later.
    price = np.where(present[:n], price, 0.0) / (1 + discount if model.kind == "discrete" else 1)
    unit = np.diag(np.where(z != 0, np.abs(z), np.append(scales.x, scales.u)))[present]
    near = z + _BINDS * np.vstack([unit, -unit])
    inside = (near[:, :n] >= model.x_min) & (near[:, :n] <= model.x_max)
    # An exhausted stock is on a limit too, unless it would stay at zero whatever the efforts.
    inside &= present[:n] | (model.rate(near[:, :n], near[:, n:]) >= -_EXHAUSTED * scales.rate * scales.x)
    if (
        any(model.equations.equalities)
        or not inside.all()
        or (model.slack(near[:, :n], near[:, n:]) < 0).any()
    ):
        return None

    def terms(at: Array) -> Array:
        x, u = at[..., :n], at[..., n:]
        return np.concatenate(
            [model.profit(x, u)[..., None], price * model.rate(x, u), -discount * price * x], -1
        )

    rises, falls = ((terms(z + step * unit) - terms(z)) / step for step in (_STEP, -_STEP))
    # No slope counts towards a side that an effort cannot move to. At a corner, zero lies between the two.
    up = np.where(np.append(np.ones(n, dtype=bool), u < model.u_max)[present], rises.sum(axis=1), -np.inf)
    down = np.where(np.append(np.ones(n, dtype=bool), u > model.u_min)[present], falls.sum(axis=1), np.inf)
    miss = np.maximum(np.maximum(np.minimum(up, down), -np.maximum(up, down)), 0.0)
    miss = np.where(np.isinf(up) | np.isinf(down), np.maximum(np.maximum(up, -down), 0.0), miss)
    size = np.nan_to_num(np.fmin(np.abs(rises), np.abs(falls)), posinf=0.0).max() + abs(terms(z)[0])
    return float(miss.max() / size) if size else None
