"""Rivals to a discounted optimum: constant efforts, a bang and then a constant, and the answer perturbed.

Hundreds are screened together by fixed steps. The best of each kind is then integrated accurately, and only
that value can beat the answer.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.robustness.fishery import Array, Fishery

TOLERANCE = 1e-5


class Policy(NamedTuple):
    """Linear between its times, and held after the last; a repeated time is a jump."""

    label: str
    t: Array
    u: Array  # (times, efforts)

    def at(self, times: Array) -> Array:
        return np.array([np.interp(times, self.t, effort) for effort in self.u.T])


def _end(fishery: Fishery, discounts: float = 18) -> float:
    return fishery.horizon if math.isfinite(fishery.horizon) else discounts / fishery.discount


def constant(fishery: Fishery, u: Array) -> Policy:
    return Policy(f"the constant efforts {u}", np.array([0.0, _end(fishery)]), np.array([u, u]))


def _slope(fishery: Fishery, t: float, y: Array, u: Array) -> Array:
    """y holds the log of each stock, which follows a collapse and the recovery, and then the value."""
    x = np.exp(np.maximum(y[:-1], -300))
    *rates, profit = fishery.flows(x, np.maximum(u, 0))
    return np.array([*(rates / x), profit * math.exp(-fishery.discount * t) * fishery.tempo / fishery.income])


def trajectory(fishery: Fishery, policy: Policy) -> tuple[float, float, Array]:
    """The policy's value (NaN if it cannot be followed), its least slack, and each stock's lowest level."""
    end = _end(fishery)
    times, efforts = np.append(policy.t, end), np.vstack([policy.u, policy.u[-1]])
    y, slack, lowest = np.append(np.log(fishery.initial), 0.0), math.inf, fishery.initial
    for (t0, u0), (t1, u1) in itertools.pairwise(zip(times, efforts, strict=True)):
        if min(t1, end) <= t0:
            continue
        piece = Policy("", np.array([t0, t1]), np.array([u0, u1]))
        solution = solve_ivp(
            lambda t, y, piece=piece: _slope(fishery, t, y, piece.at(t)),
            (t0, min(t1, end)),
            y,
            method="DOP853",
            rtol=1e-10,
            atol=1e-11,
            dense_output=bool(fishery.constraints),
        )
        if not solution.success:
            return math.nan, math.nan, 0 * lowest
        y, lowest = solution.y[:, -1], np.minimum(lowest, np.exp(solution.y[:-1].min(1)))
        if fishery.constraints:
            fine = np.linspace(solution.t[:-1], solution.t[1:], 12).ravel()
            slack = min(slack, fishery.slack(np.exp(solution.sol(fine)[:-1]), piece.at(fine)).min())
    return y[-1] * fishery.income / fishery.tempo, slack, lowest


def _screen(fishery: Fishery, policies: list[Policy]) -> Array:
    """Rough values by the classical Runge–Kutta rule; minus infinity where a constraint is broken."""
    end = _end(fishery, discounts=8)
    times, h = np.linspace(0, end, max(200, round(5 * end * fishery.tempo)), endpoint=False, retstep=True)
    efforts = np.array([policy.at(times + h / 2) for policy in policies]).T
    y = np.tile(np.append(np.log(fishery.initial), 0.0)[:, None], len(policies))
    feasible = np.ones(len(policies), dtype=bool)
    for t, u in zip(times, efforts, strict=True):
        k1 = _slope(fishery, t, y, u)
        k2 = _slope(fishery, t + h / 2, y + h / 2 * k1, u)
        k3 = _slope(fishery, t + h / 2, y + h / 2 * k2, u)
        y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + _slope(fishery, t + h, y + h * k3, u))
        feasible &= fishery.slack(np.exp(y[:-1]), u) >= 0
    return np.where(feasible & np.isfinite(y[-1]), y[-1], -np.inf)


def _constants(fishery: Fishery, count: int) -> list[Array]:
    shares = np.linspace(0, 1, round(count ** (1 / len(fishery.fleets)))) ** 1.5
    return [
        np.array(share) * fishery.limits for share in itertools.product(shares, repeat=len(fishery.fleets))
    ]


def _bangs(fishery: Fishery) -> Iterator[Policy]:
    corners = _constants(fishery, 2 ** len(fishery.fleets))
    for first, then, span in itertools.product(corners, _constants(fishery, 25), (0.4, 1, 2, 4, 10)):
        switch = span / fishery.tempo
        label = f"efforts {first} until {switch:.4g} and then {then}"
        yield Policy(label, np.array([0, switch, switch]), np.array([first, first, then]))


def _perturbed(fishery: Fishery, policy: Policy) -> Iterator[Policy]:
    """The policy with a tent added to one effort, at times from the first moments to the long run."""
    centres = np.geomspace(0.3 / fishery.tempo, min(fishery.horizon, 3 / fishery.discount), 10)
    for centre, j, share in itertools.product(centres, range(len(fishery.fleets)), (-0.3, -0.03, 0.03, 0.3)):
        knots = centre * np.array([0.4, 1.0, 1.6])
        places = np.searchsorted(policy.t, knots)
        t, u = np.insert(policy.t, places, knots), np.insert(policy.u, places, policy.at(knots).T, axis=0)
        u[:, j] += share * fishery.limits[j] * np.interp(t, knots, [0, 1, 0])
        label = f"the answer with effort {j + 1} changed by {share:.0%} of its limit near t = {centre:.4g}"
        yield Policy(label, t, np.clip(u, 0, fishery.limits))


def _rivals(fishery: Fishery, policy: Policy) -> Iterator[Policy]:
    kinds = [
        [constant(fishery, u) for u in _constants(fishery, 144)],
        list(_bangs(fishery)),
        list(_perturbed(fishery, policy)),
    ]
    values = iter(_screen(fishery, [rival for kind in kinds for rival in kind]))
    for kind in kinds:
        yield kind[int(np.argmax(list(itertools.islice(values, len(kind)))))]
    # A misplaced switch is too fine for the fixed steps to show.
    for factor in (0.99, 1.01):
        yield Policy(f"the answer with its times scaled by {factor}", policy.t * factor, policy.u)


def allowance(fishery: Fishery, value: float) -> float:
    """How far two values may differ and still agree."""
    return TOLERANCE * max(abs(value), 1e-3 * fishery.income / fishery.tempo)


def refute_dynamic(fishery: Fishery, answer: dict[str, Any]) -> str | None:
    """What is wrong with an answer, given as its JSON; None if brute force finds nothing."""
    efforts = np.array([answer["policy"]["efforts"][name] for name in fishery.fleets]).T
    policy, claimed = Policy("the answer", np.array(answer["policy"]["t"]), efforts), answer["value"]
    margin = allowance(fishery, claimed)
    if (efforts < 0).any() or (efforts > fishery.limits * (1 + 1e-12)).any():
        return "its policy leaves the limits of effort"
    with np.errstate(all="ignore"):
        # The answer says so where its path is too unstable for any replay to follow.
        if answer.get("replay") != "segments":
            value, slack, _ = trajectory(fishery, policy)
            if not abs(value - claimed) <= margin:
                return f"its policy earns {value:.9g}, not {claimed:.9g}"
            if slack < -10 * TOLERANCE:
                return f"its policy breaks a constraint by {-slack:.2g} of the limit"
        for rival in _rivals(fishery, policy):
            value, slack, _ = trajectory(fishery, rival)
            if slack >= 0 and value > claimed + margin:
                return f"{claimed:.9g} is beaten by {value:.9g}, from {rival.label}"
    return None
