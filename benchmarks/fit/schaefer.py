"""Schaefer's model in closed form, with none of Harvest's code: simulated series, and their likelihood.

Under a constant fishing mortality F, with a = r − F, a year's mean stock is K/r·log(1 + rB(eᵃ − 1)/(aK)), and
the stock at its end is B·exp(a − r·mean/K).
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from scipy.optimize import least_squares

R, K, Q, SIGMA = 0.4, 1000.0, 0.002, 0.12
FIRST_YEAR = 1995
# A fishery that grows until it has halved the stock twice over, is cut back, and grows again.
MORTALITY = np.interp(np.arange(30), [0, 11, 15, 19, 23, 29], [0.04, 0.42, 0.42, 0.12, 0.12, 0.29])


def year(stock: float, mortality: float, r: float, capacity: float) -> tuple[float, float]:
    """The mean stock, and that at the end."""
    a = r - mortality
    mean = capacity / r * math.log1p(r * stock / capacity * (math.expm1(a) / a if a else 1.0))
    return mean, stock * math.exp(a - r * mean / capacity)


def simulated(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Exact catches, and an index of each year's mean stock with lognormal errors."""
    stock, means = K, []
    for mortality in MORTALITY:
        mean, stock = year(stock, mortality, R, K)
        means.append(mean)
    errors = np.random.default_rng(seed).normal(0.0, SIGMA, len(means))
    return MORTALITY * means, Q * np.array(means) * np.exp(errors)


def means_under(catches: Iterable[float], r: float, capacity: float, stock: float) -> np.ndarray:
    """Each year's mean stock. The mortality that takes its catch is the fixed point of F = catch/mean."""
    means = []
    for catch in catches:
        mean = stock
        for _ in range(200):
            before, (mean, end) = mean, year(stock, min(catch / mean, 20.0), r, capacity)
            if abs(mean - before) <= 1e-13 * mean:
                break
        means.append(mean)
        stock = end
    return np.array(means)


def least_nll(catches: np.ndarray, index: np.ndarray, msy: float | None = None) -> float:
    """Over r, the first stock, q, σ and, unless it is given, MSY."""

    def residuals(logs: np.ndarray) -> np.ndarray:
        r, stock, *free = np.exp(np.clip(logs, -20, [3, 20, 20][: len(logs)]))
        errors = np.log(index / means_under(catches, r, 4 * (msy or free[0]) / r, stock))
        return errors - errors.mean()

    starts = ([r, 4 * catches.max() / r, *([] if msy else [catches.max()])] for r in (0.2, 0.5))
    cost = min(least_squares(residuals, np.log(start), method="lm", xtol=1e-12).cost for start in starts)
    return len(index) / 2 * (math.log(2 * math.pi * 2 * cost / len(index)) + 1)
