"""The constant efforts with the greatest present value from the initial state.

A scan of the efforts is refined by SLSQP (Kraft 1988), with the limits' margins as its constraints and
derivatives by finite differences. Efforts are (m,).
"""

from __future__ import annotations

import math
import warnings

import numpy as np

from harvest.economics.accounts import no_effort
from harvest.economics.constant import SLACK, Horizon, Projection
from harvest.model.batch import Array
from harvest.model.sampling import spread

_ROOM = 4  # the scan goes to this multiple of the largest effort of interest, which is SLSQP's unit
_LEVELS, _SCATTERED = 17, 20  # the scan's points, for one effort and for several
_TIMES, _WATCHED_TIMES = 24, 160  # along a path; more where a limit could be broken between them
_ROUGH, _FINE = 1e-6, 1e-9  # the integrator's tolerance for the scan, and for SLSQP
_SLSQP = {"eps": 2e-5, "ftol": 1e-8}  # the difference is about the square root of the integrator's error
_COLLAPSE = 10.0  # the scaled loss that stands for a path with no value
_ITERATIONS = 12  # of SLSQP, and two more for each effort: it starts within a cell of the scan


def _range(horizon: Horizon, known: list[Array]) -> tuple[Array, Array]:
    """To scan: the efforts' limits, unless these dwarf every effort of interest."""
    model, origin = horizon.model, no_effort(horizon.model)
    furthest = np.max([np.abs(u - origin) for u in known], axis=0)
    room = np.where(furthest > 0, _ROOM * furthest, horizon.scales.u)
    return np.maximum(model.u_min, origin - room), np.minimum(model.u_max, origin + room)


def _refine(horizon: Horizon, start: Array, unit: Array, size: float, count: int) -> list[Projection]:
    """All that SLSQP tries, since a collapse makes a cliff on which it may not end at its best."""
    from scipy.optimize import minimize

    model, tried = horizon.model, dict[bytes, Projection]()

    def project(move: Array) -> Projection:
        u = np.clip(start + move * unit, model.u_min, model.u_max)
        if u.tobytes() not in tried:
            tried[u.tobytes()] = horizon.follow(u, count, _FINE)
        return tried[u.tobytes()]

    first = project(np.zeros(model.m))
    limits = [name for name in first.margins if not name.startswith("efforts.")]
    kept = {"type": "ineq", "fun": lambda move: [project(move).margins[key] + SLACK / 10 for key in limits]}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        minimize(
            lambda move: np.nan_to_num((first.value - project(move).value) / size, nan=_COLLAPSE),
            np.zeros(model.m),
            method="SLSQP",
            bounds=list(zip((model.u_min - start) / unit, (model.u_max - start) / unit, strict=True)),
            constraints=[kept] if limits and (horizon.watched or horizon.final) else [],
            options={**_SLSQP, "maxiter": _ITERATIONS + 2 * model.m},
        )
    return list(tried.values())


def best_constant(horizon: Horizon, known: list[Array]) -> Projection | None:
    """The best feasible projection found. `known` are efforts worth trying."""
    model, (low, high) = horizon.model, _range(horizon, known)
    count = _WATCHED_TIMES if horizon.watched else _TIMES
    cube = np.linspace(0, 1, _LEVELS)[:, None] if model.m == 1 else spread(_SCATTERED, model.m)
    efforts = np.unique(np.clip([*(low + cube * (high - low)), *known], model.u_min, model.u_max), axis=0)
    scanned = [c for u in efforts if math.isfinite((c := horizon.follow(u, count, _ROUGH)).value)]
    if not scanned:
        return None
    start = max(scanned, key=lambda c: (0.0 if c.feasible else min(c.margins.values()), c.value))
    size = float(np.median([abs(c.value - start.value) for c in scanned])) or 1.0
    tried = _refine(horizon, start.u, np.where(high > low, (high - low) / _ROOM, 1.0), size, count)
    ranked = [c for part in (tried, scanned) for c in sorted(part, key=lambda c: -c.value) if c.feasible]
    # A limit that the search saw kept may be broken between the times that it looked at.
    followed = (horizon.follow(c.u) for c in [*ranked[:2], *ranked[2::4]][:8])
    return next((c for c in followed if c.feasible), None)
