"""Reed's problem as a user of QuantEcon, and one of NumPy, would write it."""

from __future__ import annotations

import numpy as np
from quantecon.markov import DiscreteDP
from scipy import sparse

SHOCKS, ODDS, BETA = np.array([0.8, 1.0, 1.2]), np.array([0.25, 0.5, 0.25]), 1 / 1.05
_LOW, _HIGH = 30.0, 100.0  # given to the peer: the stocks that matter lie between these


def recruits(left: np.ndarray) -> np.ndarray:
    return 2 * left / (1 + 0.01 * left)


def discrete_dp(count: int) -> tuple[float, float]:
    """The escapement, and the value from x = 100, on a grid of so many stocks.

    The action is the node that is left. A recruitment is shared between the two nodes around it.
    """
    x = np.linspace(_LOW, _HIGH, count)
    place = np.interp(recruits(x)[:, None] * SHOCKS, x, np.arange(count))
    cell = np.minimum(place.astype(int), count - 2)
    weights = np.hstack([ODDS * (cell + 1 - place), ODDS * (place - cell)])
    starts = np.arange(0, weights.size + 1, weights.shape[1])
    onward = sparse.csr_matrix((weights.ravel(), np.hstack([cell, cell + 1]).ravel(), starts), (count, count))
    seen, left = np.tril_indices(count)
    worth = x - 10 * np.log(x)
    solved = DiscreteDP(worth[seen] - worth[left], onward[left], BETA, seen, left).solve("policy_iteration")
    return float(x[solved.sigma[-1]]), float(solved.v[-1])


def loop(paths: int, years: int, share: float, limit: float) -> dict[str, float]:
    """What a rule that takes a share of the stock earns and risks: the figures that Harvest gives for it."""
    draw, x = np.random.default_rng(0), np.full(paths, 100.0)
    value, total, swing, closed, low = np.zeros((5, paths))
    worst, last = 0.0, None
    for year in range(years):
        catch = np.clip(share * x, 0, x)
        value += BETA**year * (catch - 10 * np.log(x / (x - catch)))
        x = draw.choice(SHOCKS, paths, p=ODDS) * recruits(x - catch)
        total += catch
        swing += 0 if last is None else np.abs(catch - last)
        closed += catch <= 0
        low += (under := x < limit)
        worst, last = max(worst, under.mean()), catch
    return {
        "value": value.mean(),
        "standard_error": value.std(ddof=1) / np.sqrt(paths),
        "mean_yield": total.mean() / years,
        "yield_variation": swing.mean() / (years - 1) / (total.mean() / years),
        "closure": closed.mean() / years,
        "risk_once": (low > 0).mean(),
        "risk_average": low.mean() / years,
        "risk_worst": worst,
    }
