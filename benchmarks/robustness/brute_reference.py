"""The reference points and the taxes, each against its definition; and a static problem with no answer."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.robustness.brute_policies import integrated
from benchmarks.robustness.brute_static import (
    best_equilibrium,
    grid,
    linearise,
    refute_static,
    stable_equilibria,
)
from benchmarks.robustness.fishery import Array, Fishery

TOLERANCE = 1e-6
_TURN = 1e-3  # that of a cycle, which a path may approach slowly
Json = dict[str, Any]


def refute_failure(fishery: Fishery, answer: Json) -> str | None:
    """A model that depends on time has no static optimum. For any other, a grid is searched."""
    if fishery.timed or (best := best_equilibrium(fishery)) is None:
        return None
    return f"it finds no optimum ({answer['message']}), but efforts {best.u} hold the stocks at {best.x}"


def _place(fishery: Fishery, point: Json) -> tuple[Array, Array]:
    x = np.array([point["state"][name] for name in fishery.stocks])
    return np.maximum(x, 1e-40 * fishery.sizes), np.array([point["efforts"][name] for name in fishery.fleets])


def _by_catch(fishery: Fishery) -> Fishery:
    """The fishery whose profit is the catch."""
    fleets = {
        key: replace(f, revenue=" + ".join(f.catch.values()), cost="0") for key, f in fishery.fleets.items()
    }
    return replace(
        fishery.unlimited(), fleets=fleets, income=1e-3 * fishery.tempo * fishery.sizes.min(), moments=[]
    )


def _refute_rest(fishery: Fishery, point: Json) -> str | None:
    x, u = _place(fishery, point)
    *rates, profit = fishery.flows(x, u)
    catch = _by_catch(fishery).flows(x, u)[-1]
    if not np.abs(rates / fishery.sizes).max() <= TOLERANCE * fishery.tempo:
        return f"is no equilibrium: the rates are {np.array(rates)}"
    if abs(point["rent"] - profit) > TOLERANCE * fishery.income:
        return f"earns {profit:.9g}, not {point['rent']:.9g}"
    if abs(point["catch"] - catch) > TOLERANCE * max(catch, fishery.tempo * fishery.sizes.min()):
        return f"catches {catch:.9g}, not {point['catch']:.9g}"
    if (x > 1e-9 * fishery.sizes).all():
        leading = np.linalg.eigvals(linearise(fishery, x[:, None], u[:, None])[1][0]).real.max()
        if abs(leading) > TOLERANCE**0.5 and point["stability"] != ("stable" if leading < 0 else "unstable"):
            return (
                f"is not {point['stability']}: an eigenvalue has the real part {leading * fishery.tempo:.3g}"
            )
    return None


def _refute_cycle(fishery: Fishery, point: Json, start: Array) -> str | None:
    """Its averages are those of one late turn."""
    x, u = _place(fishery, point)
    lead = np.linspace(0, 2000 / fishery.tempo, 400, endpoint=False)
    turn = 2000 / fishery.tempo + point["period"] * np.linspace(0, 1, 4001)
    y = integrated(fishery, u, np.append(lead, turn), np.append(start / fishery.sizes, 0.0))
    y = y[:-1, len(lead) :] * fishery.sizes[:, None]
    if (
        y.shape[1] < len(turn)
        or (np.abs(y[:, -1] - y[:, 0]) > _TURN * np.ptp(y, axis=1) + TOLERANCE * x).any()
    ):
        return f"is no cycle of period {point['period']:.6g}"
    if (np.abs((means := y[:, 1:].mean(axis=1)) - x) > _TURN * fishery.sizes).any():
        return f"averages {means}, not {x}"
    profit = np.mean(fishery.flows(y[:, 1:], u[:, None])[-1])
    return f"earns {profit:.6g} on average" if abs(point["rent"] - profit) > _TURN * fishery.income else None


def _refute_held(fishery: Fishery, point: Json, u: Array) -> str | None:
    """It must be where the initial state comes to rest, if that does, with no stock below zero."""
    y = integrated(fishery, u, np.linspace(0, 2000 / fishery.tempo, 9))[:-1]
    if y.shape[1] < 9 or np.ptp(y[:, -3:], axis=1).max() > TOLERANCE or y.min() < -TOLERANCE:
        return None
    end = y[:, -1] * fishery.sizes
    if (
        fishery.slack(end, u)
        < 0
        <= replace(fishery.unlimited(), constraints=fishery.constraints).slack(end, u)
    ):
        return None  # beyond a stock's own limits, no equilibrium is listed
    if not point["state"] or np.abs((_place(fishery, point)[0] - end) / fishery.sizes).max() > 1e-4:
        return (
            None if "not found to lead" in (point["note"] or "") else f"is not where the stocks go, to {end}"
        )
    return None


def _refute_entry(
    fishery: Fishery, point: Json, kind: str = "effort", taxes: Json | None = None
) -> str | None:
    """No fleet would grow or shrink. An idle one is judged by its first unit."""
    x, u = _place(fishery, point)
    for j, (name, fleet) in enumerate(fishery.fleets.items()):
        at = np.where(np.arange(len(u)) == j, max(u[j], 1e-12 * fleet.max), u)
        revenue, cost, catch = fishery.evaluate(
            [fleet.revenue, fleet.cost, " + ".join(fleet.catch.values())], x, at
        )
        rent = revenue - cost - (taxes or {}).get(name, 0.0) * (at[j] if kind == "effort" else catch)
        margin = TOLERANCE * max(abs(revenue), abs(cost), 1e-6 * fishery.income * at[j] / fleet.max)
        if (rent > margin and u[j] < fleet.max) or (rent < -margin and u[j] > 0):
            return f"leaves {name} a rent of {rent / at[j]:.3g} a unit"
    return None


def _refute_no_entry(fishery: Fishery) -> str | None:
    """With one fleet, a rent that turns to a loss along a stable branch is an open-access equilibrium."""
    if len(fishery.fleets) > 1:
        return None
    efforts = grid(0 * fishery.limits, fishery.limits, 400)[1:]
    found = stable_equilibria(replace(fishery, constraints={}), efforts, fishery.sizes[None])
    for one, other in itertools.pairwise(sorted(found, key=lambda point: point.u[0])):
        if one.profit > 0 > other.profit and np.abs(np.log(one.x / other.x)).max() < 0.1:
            return f"is missing, though the rent vanishes near the effort {one.u}"
    return None


def _refute_prices(fishery: Fishery, point: Json, taxes: Json) -> str | None:
    """The golden rule, where no limit has a price of its own. Derivatives are by the complex step."""
    x, u = _place(fishery, point)
    if (x < 1e-7 * fishery.sizes).any() or fishery.slack(x, u) < 1e-4 or point["stability"] == "marginal":
        return None
    prices = np.array([taxes["shadow_prices"][name] for name in fishery.stocks])
    n, z = len(x), np.append(x, np.maximum(u, 1e-30 * fishery.limits))
    nudged = z[:, None] * (1 + 1e-30j * np.eye(len(z)))
    slopes = np.append(prices, 1) @ np.array(fishery.flows(nudged[:n], nudged[n:])).imag * 1e30 / z
    slopes[:n] -= prices * fishery.discount * (taxes["optimum"] != "MEY")
    gain = slopes * np.append(x, fishery.limits) / fishery.income
    rises = np.append(x > 0, u < fishery.limits * (1 - 1e-9))
    falls = np.append(x > 0, u > 1e-9 * fishery.limits)
    return (
        f"break the golden rule by {gain}"
        if np.append(gain[rises], -gain[falls]).max() > 10 * TOLERANCE
        else None
    )


def _refute_point(fishery: Fishery, name: str, point: Json) -> str | None:
    if point["stability"] == "cycle" and name != "discounted optimum":
        # Only a held effort's cycle must be the one that the initial state leads to.
        shares = () if name in ("no harvest", "current effort") else (1.01, 1.2, 0.8)
        starts = [fishery.initial, *(share * _place(fishery, point)[0] for share in shares)]
        faults = [_refute_cycle(fishery, point, start) for start in starts]
        return faults[0] if all(faults) else None
    if point["state"] and (fault := _refute_rest(fishery, point)):
        return fault
    if name in ("no harvest", "current effort"):
        current = np.array([fleet.value for fleet in fishery.fleets.values()])
        return _refute_held(fishery, point, current * (name == "current effort"))
    if name == "open access":
        return _refute_entry(fishery, point) if point["state"] else _refute_no_entry(fishery)
    if name == "discounted optimum":
        return None  # it is judged with its prices
    problem, goal = (_by_catch(fishery), "catch") if name == "MSY" else (fishery, "rent")
    if point["state"]:
        return refute_static(problem, {**point, "profit": point[goal]})
    return refute_failure(problem, {"message": point["reason"]})


def refute_points(fishery: Fishery, answer: Json) -> str | None:
    """What is wrong with an appraisal's reference points and taxes, given as its JSON."""
    points = {point["name"]: point for point in answer["reference_points"]}
    for name, point in points.items():
        if fishery.seasonal:
            fault = "is given, though the stocks never rest" if point["state"] else None
        else:
            fault = _refute_point(fishery, name, point)
        if fault:
            return f"the {name} point: {fault}"
    for taxes in answer["taxes"]:
        point = points[name := taxes["optimum"]]
        if fault := _refute_prices(fishery, point, taxes):
            return f"the shadow prices at the {name} {fault}"
        for kind in ("effort", "landing")[: 1 + (taxes["landing"].keys() == taxes["effort"].keys())]:
            if fault := _refute_entry(fishery, point, kind, taxes[kind]):
                return f"the {kind} tax for the {name} {fault}"
    return None
