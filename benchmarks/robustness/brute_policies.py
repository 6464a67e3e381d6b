"""The compared policies: each one's value, lowest stocks and feasibility, and rivals to the best constant.

A grid of efforts is screened together by fixed steps, and only an accurate integration can refute. The stocks
are followed as they are, not as logarithms, since a quota drives one through zero.
"""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import odeint

from benchmarks.robustness.brute_static import grid
from benchmarks.robustness.fishery import Array, Fishery

TOLERANCE = 1e-5  # of a value, and of a limit
BEATEN = 1e-4  # the share by which a rival must earn more


class Path(NamedTuple):
    value: float  # NaN if it cannot be followed
    slack: float  # the least, of any limit
    lowest: Array
    broken_at: float  # the first time sampled at which a limit is clearly broken


def _slope(y: Array, t: float, fishery: Fishery, u: Array) -> Array:
    """y holds each stock over its size, and then the value over its own."""
    sizes = fishery.sizes.reshape(-1, *[1] * (y.ndim - 1))
    *rates, profit = fishery.flows(np.maximum(y[:-1], 1e-100) * sizes, u, t)
    earned = profit * math.exp(-fishery.discount * t) * fishery.tempo / fishery.income
    return np.array([*(np.broadcast_arrays(*rates, earned)[:-1] / sizes), earned])


def _slack(fishery: Fishery, y: Array, u: Array, t: Array | float) -> Array:
    """From y as (stocks, points)."""
    limits = fishery.slack(np.maximum(y, 1e-100) * fishery.sizes[:, None], u, t)
    return np.minimum(limits, np.where(y.min(axis=0) < -1e-12, y.min(axis=0), 1.0))


def _times(fishery: Fishery, end: float, per_unit: int, across: int) -> Array:
    brief = [when + width * np.linspace(-3, 3, across) for when, width in fishery.moments]
    times = np.linspace(0, end, max(200, round(per_unit * end * fishery.tempo)))
    return np.union1d(times, np.clip(np.ravel(brief), 0, end))


def _end(fishery: Fishery, discounts: float = math.log(1e9)) -> float:
    return fishery.horizon if math.isfinite(fishery.horizon) else discounts / fishery.discount


def integrated(fishery: Fishery, u: Array, t: Array, start: Array | None = None) -> Array:
    """As (stocks and value, times), as far as it gets."""
    start = np.append(fishery.initial / fishery.sizes, 0.0) if start is None else start
    errors = np.append(np.full(len(fishery.stocks), 1e-20), 1e-12)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        y, info = odeint(
            _slope, start, t, (fishery, u), rtol=1e-10, atol=errors, mxstep=3000, full_output=True
        )
    reached = np.append(True, np.logical_and.accumulate(info["tcur"] >= t[1:] * (1 - 1e-12)))
    return y[reached].T


def path(fishery: Fishery, u: Array) -> Path:
    t = _times(fishery, _end(fishery), 200, 601)
    y = integrated(fishery, u, t)
    value = y[-1, -1] * fishery.income / fishery.tempo if y.shape[1] == len(t) else math.nan
    lowest, t = y[:-1].min(axis=1) * fishery.sizes, t[: y.shape[1]]
    if math.isinf(fishery.horizon) and not fishery.timed and math.isfinite(value):
        later = t[-1] * np.geomspace(1, 1e4, 30)
        after = integrated(fishery, u, later, y[:, -1])
        t, y = np.append(t, later[: after.shape[1]]), np.hstack([y, after])
    slack = _slack(fishery, y[:-1], u[:, None], t)
    return Path(value, slack.min(), lowest, t[slack < -TOLERANCE].min(initial=math.inf))


def _screen(fishery: Fishery, efforts: Array) -> Array:
    """Rough values by the classical Runge–Kutta rule; minus infinity where a limit is broken."""
    times, u = _times(fishery, _end(fishery, discounts=8), 4, 7), efforts.T
    y = np.tile(np.append(fishery.initial / fishery.sizes, 0.0)[:, None], len(efforts))
    feasible = np.ones(len(efforts), dtype=bool)
    for t, h in zip(times, np.diff(times), strict=False):
        k1 = _slope(y, t, fishery, u)
        k2 = _slope(y + h / 2 * k1, t + h / 2, fishery, u)
        k3 = _slope(y + h / 2 * k2, t + h / 2, fishery, u)
        y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + _slope(y + h * k3, t + h, fishery, u))
        feasible &= _slack(fishery, y[:-1], u, t + h) >= 0
    return np.where(feasible & np.isfinite(y[-1]), y[-1], -np.inf)


def best_constant(fishery: Fishery) -> tuple[Array, float] | None:
    """Feasible efforts and their value, from a grid that is refined twice."""
    limits = fishery.limits
    efforts = grid(0 * limits, limits**0, 900) ** 2 * limits
    if not np.isfinite(values := _screen(fishery, efforts)).any():
        return None
    middling, reach = (
        efforts[np.isfinite(values)][[0, np.isfinite(values).sum() // 2]],
        3 * limits / 900 ** (1 / len(limits)),
    )
    for _ in range(2):
        best = efforts[values.argmax()]
        efforts = np.vstack([best, grid(np.maximum(best - reach, 0), np.minimum(best + reach, limits), 400)])
        values, reach = _screen(fishery, efforts), reach / 6
    outside = efforts[values.argmax()]
    if (found := path(fishery, outside)).slack >= 0:
        return outside, found.value
    # The screen is too rough for an edge, which is found by bisection.
    inside = next((u for u in middling if path(fishery, u).slack >= 0), None)
    if inside is None:
        return None
    for _ in range(15):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if path(fishery, middle).slack >= 0 else (inside, middle)
    return inside, path(fishery, inside).value


def _refute_policy(fishery: Fishery, policy: dict[str, Any], size: float) -> str | None:
    found = path(fishery, np.array([policy["efforts"][name] for name in fishery.fleets]))
    if policy["feasible"] and found.slack < -TOLERANCE:
        return f"is called feasible, but breaks a limit at t = {found.broken_at:.6g}"
    if math.isnan(found.value):
        return None
    if not policy["feasible"] and found.slack > TOLERANCE:
        return f"is called infeasible ({policy['reason']}), but keeps every limit by {found.slack:.2g}"
    first = min((time for time in (policy["breaks"] or {}).values() if time is not None), default=None)
    if first is not None and first > found.broken_at * (1 + TOLERANCE):
        return f"first breaks a limit by t = {found.broken_at:.6g}, not at {first:.6g}"
    if policy["value"] is None:
        return None
    if abs(found.value - policy["value"]) > TOLERANCE * max(size, abs(found.value)):
        return f"earns {found.value:.9g}, not {policy['value']:.9g}"
    lowest = np.array([policy["lowest"].get(name, math.nan) for name in fishery.stocks])  # NaN if unsaid
    if (np.abs(lowest - found.lowest) > 10 * TOLERANCE * fishery.sizes).any():
        return f"takes the stocks down to {found.lowest}, not {lowest}"
    return None


def refute_policies(fishery: Fishery, answer: dict[str, Any]) -> str | None:
    """What is wrong with an appraisal's policies, given as its JSON; None if brute force finds nothing."""
    policies = {policy["name"]: policy for policy in answer["policies"]}
    size = max(1e-3 * fishery.income / fishery.tempo, *(abs(p["value"] or 0.0) for p in policies.values()))
    base = policies["current effort"]["value"]
    for name, policy in policies.items():
        if policy["efforts"] and (fault := _refute_policy(fishery, policy, size)):
            return f"the {name} {fault}"
        if policy["gain"] is not None and abs(policy["value"] - base - policy["gain"]) > TOLERANCE * size:
            return f"the {name} does not gain {policy['gain']:.9g}"
    claimed = policies["best constant effort"]["value"]
    if (rival := best_constant(fishery)) is None:
        return None
    efforts, value = rival
    if claimed is None:
        return f"no constant effort is found feasible, but {efforts} is"
    if value > claimed + BEATEN * max(abs(claimed), 1e-3 * fishery.income / fishery.tempo):
        return f"the best constant effort's {claimed:.9g} is beaten by {value:.9g}, at efforts {efforts}"
    return None
