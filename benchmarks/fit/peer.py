"""The same fit and profiles as a user of lmfit would write them, over SciPy's solve_ivp."""

from __future__ import annotations

import math

import lmfit
import numpy as np
from scipy.integrate import solve_ivp


def fit(catches: np.ndarray, index: np.ndarray) -> dict[str, tuple[float, float, float]]:
    """Each estimate between its 95% limits. MSY takes K's place, so that it has a profile."""

    def residuals(p: lmfit.Parameters) -> np.ndarray:
        r, capacity = p["r"].value, 4 * p["MSY"].value / p["r"].value
        stocks = [capacity]
        for catch in catches[:-1]:
            path = solve_ivp(
                lambda _, x, c=catch: r * x * (1 - np.maximum(x, 0) / capacity) - c,
                (0, 1),
                stocks[-1:],
                rtol=1e-8,
            )
            stocks.append(max(path.y[0, -1], 1e-3 * capacity))
        return np.log(index / (p["q"].value * np.array(stocks)))

    def chance(best: lmfit.minimizer.MinimizerResult, other: lmfit.minimizer.MinimizerResult) -> float:
        """The likelihood ratio's, in place of lmfit's F test, so that the limits are the same."""
        return math.erf(math.sqrt(max(best.ndata * math.log(other.chisqr / best.chisqr), 0.0) / 2))

    first = lmfit.Parameters()
    for name, value in {"r": 0.4, "MSY": 1.2 * catches.mean(), "q": index[0] / (12 * catches.mean())}.items():
        first.add(name, value, min=0)
    minimizer = lmfit.Minimizer(residuals, first)
    limits = lmfit.conf_interval(minimizer, minimizer.leastsq(), sigmas=[0.95], prob_func=chance)
    return {name: (low[1], best[1], high[1]) for name, (low, best, high) in limits.items()}
