"""The constant efforts with the greatest present value from the initial state: a scan, and then SLSQP."""

from __future__ import annotations

import math
import warnings

import numpy as np

from harvest.economics.accounts import no_effort
from harvest.economics.constant import SLACK, Course, Horizon
from harvest.model.batch import Array
from harvest.model.sampling import spread


def _range(horizon: Horizon, known: list[Array]) -> tuple[Array, Array]:
    """To scan: the efforts' limits, unless these dwarf every effort of interest."""
    model, origin = horizon.model, no_effort(horizon.model)
    furthest = np.max([np.abs(u - origin) for u in known], axis=0)
    reach = np.where(furthest > 0, 4 * furthest, horizon.scales.u)
    return np.maximum(model.u_min, origin - reach), np.minimum(model.u_max, origin + reach)


def _refine(horizon: Horizon, start: Array, unit: Array, money: float, count: int) -> list[Course]:
    """Every course that SLSQP tries, since a collapse makes a cliff on which it may not end at its best."""
    from scipy.optimize import minimize

    model, tried = horizon.model, dict[bytes, Course]()

    def course(move: Array) -> Course:
        u = np.clip(start + move * unit, model.u_min, model.u_max)
        if u.tobytes() not in tried:
            tried[u.tobytes()] = horizon.follow(u, count, 1e-9)
        return tried[u.tobytes()]

    first = course(np.zeros(model.m))
    limits = [name for name in first.margins if not name.startswith("efforts.")]
    kept = {"type": "ineq", "fun": lambda move: [course(move).margins[name] + SLACK / 10 for name in limits]}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        minimize(
            lambda move: np.nan_to_num((first.value - course(move).value) / money, nan=10.0),
            np.zeros(model.m),
            method="SLSQP",
            bounds=list(zip((model.u_min - start) / unit, (model.u_max - start) / unit, strict=True)),
            constraints=[kept] if limits and (horizon.watched or horizon.final) else [],
            options={"eps": 2e-5, "ftol": 1e-8, "maxiter": 12 + 2 * model.m},
        )
    return list(tried.values())


def best_constant(horizon: Horizon, known: list[Array]) -> Course | None:
    """The best feasible course found. `known` are efforts worth trying."""
    model, (low, high) = horizon.model, _range(horizon, known)
    count = 160 if horizon.watched else 24
    cube = np.linspace(0, 1, 17)[:, None] if model.m == 1 else spread(20, model.m)
    efforts = np.unique(np.clip([*(low + cube * (high - low)), *known], model.u_min, model.u_max), axis=0)
    scanned = [course for u in efforts if math.isfinite((course := horizon.follow(u, count, 1e-6)).value)]
    if not scanned:
        return None
    start = max(scanned, key=lambda c: (0.0 if c.feasible else min(c.margins.values()), c.value))
    money = float(np.median([abs(c.value - start.value) for c in scanned])) or 1.0
    tried = _refine(horizon, start.u, np.where(high > low, 0.25 * (high - low), 1.0), money, count)
    ranked = [c for part in (tried, scanned) for c in sorted(part, key=lambda c: -c.value) if c.feasible]
    # A limit that the search saw kept may be broken between the times that it looked at.
    followed = (horizon.follow(c.u) for c in [*ranked[:2], *ranked[2::4]][:8])
    return next((c for c in followed if c.feasible), None)
