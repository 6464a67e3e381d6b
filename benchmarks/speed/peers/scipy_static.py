"""Pratama's static optimum in a SciPy loop: SLSQP from nine starts, keeping the best stable equilibrium."""

from __future__ import annotations

import itertools

import numpy as np
from scipy.optimize import approx_fprime, minimize

SCALE = np.array([100.0, 400.0, 40.0, 0.038, 0.038])  # x, y, z, E1, E2


def _rates(state: np.ndarray, e1: float, e2: float) -> np.ndarray:
    x, y, z = state
    eaten = 0.16 * x * z / (8 + 0.001 * x**2)
    return np.array(
        [1.5 * x * (1 - x / 100) - eaten - e1 * x, 0.4 * eaten - 0.03 * y, 0.02 * y - (0.2 + e2) * z]
    )


def solve(price: float) -> float:
    """The best profit at one price of the predator."""

    def loss(w: np.ndarray) -> float:
        x, _, z, e1, e2 = w * SCALE
        return -(100 * x * e1 + price * z * e2 - 50 * (e1 + e2)) / 400

    def per_head(w: np.ndarray) -> np.ndarray:
        point = w * SCALE
        return _rates(point[:3], *point[3:]) / point[:3]

    best = -np.inf
    for efforts in itertools.product((0.1, 0.5, 0.9), repeat=2):
        bounds, rest = [(1e-6, None)] * 3 + [(0, 1)] * 2, {"type": "eq", "fun": per_head}
        found = minimize(
            loss, [0.6, 1, 1, *efforts], method="SLSQP", bounds=bounds, constraints=rest, tol=1e-12
        )
        point = found.x * SCALE
        if (
            found.success
            and np.linalg.eigvals(approx_fprime(point[:3], _rates, 1e-6, *point[3:])).real.max() < 0
        ):
            best = max(best, -400 * found.fun)
    return best
