"""A static optimum's safety: each effort is moved in small steps until the stable equilibrium is lost."""

from __future__ import annotations

from typing import Any

import numpy as np

from benchmarks.robustness.brute_static import linearise, stable_equilibria
from benchmarks.robustness.fishery import Array, Fishery

TOLERANCE = 1e-4  # of an effort's limit
_WAYS = {"rise": 1, "fall": -1}


def _stable_near(fishery: Fishery, x: Array, u: Array, reach: float = 0.7) -> Array | None:
    found = stable_equilibria(fishery, u[None], x[None])
    return found[0].x if found and np.abs(np.log(found[0].x / x)).max() < reach else None


def _edge(fishery: Fishery, x: Array, u: Array, j: int, end: float) -> tuple[float, bool | None]:
    """How far effort j gets towards `end`, and whether that is an edge; None if a stock only fades away."""
    limit, u = fishery.limits[j], u.copy()
    step = longest = (end - u[j]) / 50
    while abs(step) > 1e-3 * TOLERANCE * limit and abs(end - u[j]) > 1e-9 * limit:
        if (x < 1e-7 * fishery.sizes).any():
            return u[j], True if abs(step) < 0.01 * TOLERANCE * limit else None
        ahead = u.copy()
        ahead[j] = end if abs(step) > abs(end - u[j]) else u[j] + step
        if (found := _stable_near(fishery, x, ahead)) is None:
            step = longest = step / 2
        else:
            x, u, step = found, ahead, min(2 * step, longest, key=abs)
            longest = np.copysign(min(1.2 * abs(longest), limit / 25), longest)
    return u[j], abs(end - u[j]) > TOLERANCE * limit


def _refute_direction(fishery: Fishery, x: Array, u: Array, point: dict[str, Any]) -> str | None:
    """On the edge, a stable equilibrium lies on one side: the safe one, or where a lost stock returns."""
    j, way = list(fishery.fleets).index(point["effort"]), _WAYS.get(point["direction"])
    gone = x < 1e-7 * fishery.sizes
    if way is None or gone.sum() > 1:
        return None
    rng, sides = np.random.default_rng(0), []
    starts = np.where(gone, 1e-4 * fishery.sizes, x) * np.exp(0.03 * rng.normal(size=(12, len(x))))
    for sign in (way, -way):
        moved = u + sign * 1e-5 * fishery.limits * (np.arange(len(u)) == j)
        found = stable_equilibria(fishery, moved[None], starts)
        sides.append(any(np.abs((point.x - x) / fishery.sizes).max() < 0.05 for point in found))
    if sides == ([False, True] if gone.any() and not point["lost"] else [True, False]):
        return f"the danger is not a {point['direction']} in {point['effort']}, but the opposite"
    return None


def refute_safety(fishery: Fishery, answer: dict[str, Any]) -> str | None:
    """What is wrong with the safety of a static answer, given as its JSON."""
    fishery, safety = fishery.unlimited(), answer["safety"]
    x = np.array([answer["state"][name] for name in fishery.stocks])
    u = np.array([answer["efforts"][name] for name in fishery.fleets])
    points = [point for point in safety["tipping_points"] if point["confirmed"]]
    for point in points:
        change = point["value"] - answer["efforts"][point["effort"]]
        wrong_way = point["direction"] and change * _WAYS[point["direction"]] < -1e-9 * abs(point["value"])
        if wrong_way or not np.isclose(
            point["distance"], change, rtol=1e-9, atol=1e-12 * abs(point["value"])
        ):
            return f"{point['value']:.9g} is no {point['direction']} of {point['distance']:.9g}"
    if not safety["searched"]:
        return None
    if not answer["attained"] or safety["stability"] != "stable":
        edges = [
            point for point in points if abs(point["distance"]) < 1e-6 * fishery.fleets[point["effort"]].max
        ]
        return next(filter(None, (_refute_direction(fishery, x, u, point) for point in edges)), None)

    leading = np.linalg.eigvals(linearise(fishery, x[:, None], u[:, None])[1][0]).real.max() * fishery.tempo
    if (time := safety["recovery_time"]) and abs(time * leading + 1) > TOLERANCE:
        return f"a shock fades in {-1 / leading:.6g}, not {time:.6g}"
    for j, name in enumerate(fishery.fleets):
        margin = TOLERANCE * fishery.limits[j]
        for way, end in zip(("fall", "rise"), safety["searched"][name], strict=True):
            listed = [p for p in safety["tipping_points"] if (p["effort"], p["direction"]) == (name, way)]
            if (listed and not listed[0]["confirmed"]) or (not listed and safety["message"]):
                continue
            said, (reached, edge) = listed[0]["value"] if listed else end, _edge(fishery, x, u, j, end)
            beyond = (reached - said) * _WAYS[way]
            if beyond > margin or (edge and beyond < -margin):
                return f"with a {way} in {name} the equilibrium holds to {reached:.7g}, not {said:.7g}"
    return None
