"""A rival that looks at every state: a dynamic programme on a grid, for up to three stocks.

The programme only chooses the efforts. Its rule is followed from the start by an accurate integrator, so the
value reported is one that a feasible policy earns, however coarse the grid.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import ode
from scipy.ndimage import gaussian_filter1d, map_coordinates

from benchmarks.robustness.brute_dynamic import allowance
from benchmarks.robustness.brute_static import grid
from benchmarks.robustness.fishery import Array, Fishery

# By the number of stocks: the nodes along each axis, and the efforts tried at each node.
NODES = {1: 1500, 2: 110, 3: 26}
EFFORTS = {1: 121, 2: 25, 3: 16}
CHOICES = 289  # the efforts tried at each step of the path
HOLDS = (0.5, 0.25, 0.125)  # how long an effort is held in each pass, in natural times
DISCOUNTS = 14  # an endless path is cut where the discount factor is below a tenth of the tolerance
SCARCE = 1e-7  # the least stock on the grid, as a share of the greatest
CLEARANCE = 5e-4  # the slack that the programme keeps, since it sees a constraint only at the end of a step
PENALTY = 10  # for a unit of missing slack, in incomes
SAMPLES = 8  # checks of the constraints in each step of the path

Rule = Callable[[int, Array], Array]  # the efforts, from the number of the step and the stocks


class Path(NamedTuple):
    value: float  # minus infinity if it breaks a constraint or cannot be integrated
    t: Array
    x: Array  # (stocks, times)


def follow(fishery: Fishery, rule: Rule, hold: float, steps: int) -> Path:
    """Hold the rule's efforts for a step at a time, integrating the log of each stock and the value."""
    flows, unit = fishery.scalar_flows(), fishery.income / fishery.tempo

    def slope(t: float, y: Array, u: list[float]) -> list[float]:
        x = [math.exp(min(max(level, -200), 200)) for level in y.tolist()[:-1]]
        *rates, profit = flows(*x, *u, t)
        growth = [rate / stock for rate, stock in zip(rates, x, strict=True)]
        return [*growth, profit * math.exp(-fishery.discount * t) / unit]

    solver = ode(slope).set_integrator("lsoda", rtol=1e-10, atol=1e-11, nsteps=10_000)
    samples = SAMPLES if fishery.constraints else 1
    times = np.arange(steps * samples + 1) * hold / samples
    points, efforts = [np.append(np.log(fishery.initial), 0.0)], []
    for k in range(steps):
        u = rule(k, np.exp(np.maximum(points[-1][:-1], -200))).tolist()
        if not efforts or u != efforts[-1]:
            solver.set_initial_value(points[-1], times[k * samples]).set_f_params(u)
        points += [solver.integrate(t).copy() for t in times[k * samples + 1 : (k + 1) * samples + 1]]
        efforts += [u] * samples
        if not solver.successful():
            break
    x, times = np.exp(np.array(points)[:, :-1].T), times[: len(points)]
    feasible = solver.successful() and (fishery.slack(x[:, 1:], np.array(efforts).T, times[1:]) >= 0).all()
    return Path(points[-1][-1] * unit if feasible else -math.inf, times, x)


def _axes(fishery: Fishery, top: Array, path: Path | None) -> list[Array]:
    """The logs of the nodes. Half of them go where the last path spent its discounted time."""
    axes = []
    for i, most in enumerate(top):
        edges = np.log(most) + np.linspace(math.log(SCARCE), 0, 4001)
        density = np.exp((edges[1:] - edges[-1]) / 2) + 0.01
        density /= density.sum()
        if path is not None:
            times = np.linspace(0, path.t[-1], 20 * len(path.t))
            visits = np.interp(times, path.t, np.log(path.x[i])).clip(edges[0], edges[-1])
            spent = np.histogram(visits, edges, weights=np.exp(-fishery.discount * times))[0]
            density += gaussian_filter1d(spent / spent.sum(), 25)
        shares = np.append(0, density.cumsum() / density.sum())
        axes.append(np.interp(np.linspace(0, 1, NODES[len(top)]), shares, edges))
    return axes


class Programme:
    """Bellman's equation for efforts held a step at a time, with values linear between the nodes."""

    def __init__(self, fishery: Fishery, axes: list[Array], hold: float, steps: int) -> None:
        self.fishery, self.axes, self.hold = fishery, axes, hold
        self.factor, self.shape = math.exp(-fishery.discount * hold), [len(axis) for axis in axes]
        self.levels, self.top = [np.exp(axis) for axis in axes], np.exp([[axis[-1]] for axis in axes])
        coarse, self.efforts = (
            grid(0 * fishery.limits, fishery.limits, n).T for n in (EFFORTS[len(axes)], CHOICES)
        )
        nodes = np.array(np.meshgrid(*self.levels, indexing="ij")).reshape(len(axes), -1)
        ends, gains = zip(*(self.advance(nodes, u[:, None]) for u in coarse.T), strict=True)
        moves, gain = self.factor * self.weights(np.hstack(ends)), np.array(gains)
        if math.isfinite(fishery.horizon):
            self.values = [np.zeros(nodes.shape[1])]
            for _ in range(steps - 1):
                self.values.insert(0, (gain + (moves @ self.values[0]).reshape(gain.shape)).max(0))
        else:
            self.values = [self.settle(moves, gain)] * steps

    def advance(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The stocks after a step of the classical Runge–Kutta rule, and what it earns less any penalty."""
        fishery, h, least = self.fishery, self.hold, 1e-100 * self.top

        def slope(by: Array | float) -> Array:
            return np.array(fishery.flows(np.maximum(x + by, least), u))

        k1 = slope(0.0)
        k2 = slope(h / 2 * k1[:-1])
        k3 = slope(h / 2 * k2[:-1])
        k4 = slope(h * k3[:-1])
        end = np.fmax(x + h / 6 * (k1 + 2 * (k2 + k3) + k4)[:-1], least)
        gain = h / 6 * (k1[-1] + 2 * self.factor**0.5 * (k2[-1] + k3[-1]) + self.factor * k4[-1])
        if fishery.constraints:
            gain += h * PENALTY * fishery.income * np.clip(fishery.slack(end, u) - CLEARANCE, -1, 0)
        return end, gain

    def places(self, x: Array) -> list[Array]:
        return [
            np.interp(log, axis, np.arange(len(axis))) for log, axis in zip(np.log(x), self.axes, strict=True)
        ]

    def weights(self, x: Array) -> sparse.csr_array:
        """The matrix that takes values at the nodes to values at x."""
        columns, weights = np.zeros((1, x.shape[1]), dtype=np.int32), np.ones((1, x.shape[1]))
        for place, count in zip(self.places(x), self.shape, strict=True):
            cell = np.minimum(place.astype(np.int32), count - 2)
            columns = np.vstack([columns * count + cell, columns * count + cell + 1])
            weights = np.vstack([weights * (cell + 1 - place), weights * (place - cell)])
        rows = np.arange(x.shape[1] + 1, dtype=np.int32) * len(columns)
        return sparse.csr_array(
            (weights.T.ravel(), columns.T.ravel(), rows), (x.shape[1], math.prod(self.shape))
        )

    def settle(self, moves: sparse.csr_array, gain: Array) -> Array:
        """Modified policy iteration, until the values change alike everywhere and so leave the rule alone."""
        nodes, values = np.arange(gain.shape[1]), np.zeros(gain.shape[1])
        sweeps = math.ceil(0.25 / (self.fishery.discount * self.hold))
        for _ in range(4 * DISCOUNTS):
            options = gain + (moves @ values).reshape(gain.shape)
            best = options.argmax(0)
            if np.ptp(options[best, nodes] - values) < 1e-5 * self.fishery.income * self.hold:
                break
            chosen, earned = moves[best * len(nodes) + nodes], gain[best, nodes]
            for _ in range(sweeps):
                values = earned + chosen @ values
        return values

    def rule(self, step: int, x: Array) -> Array:
        end, gain = self.advance(np.repeat(x[:, None], self.efforts.shape[1], axis=1), self.efforts)
        later = map_coordinates(
            self.values[step].reshape(self.shape), self.places(end), order=1, mode="nearest"
        )
        return self.efforts[:, np.argmax(gain + self.factor * later)]


def _steps(fishery: Fishery, hold: float) -> tuple[float, int]:
    end = fishery.horizon if math.isfinite(fishery.horizon) else DISCOUNTS / fishery.discount
    count = math.ceil(end * fishery.tempo / hold)
    return end / count, count


def programmed_value(fishery: Fishery) -> float:
    """The most that the rule of any pass earns; minus infinity if none is feasible."""
    with np.errstate(all="ignore"):
        paths = [
            follow(fishery, lambda *_, u=u: u, 0.5 / fishery.tempo, 200)
            for u in grid(0 * fishery.limits, fishery.limits, 4)
        ]
        path, best = None, -math.inf
        for hold in HOLDS:
            top, steps = 1.3 * np.hstack([seen.x for seen in paths]).max(1), _steps(fishery, hold)
            path = follow(fishery, Programme(fishery, _axes(fishery, top, path), *steps).rule, *steps)
            paths, best = [*paths, path], max(best, path.value)
    return best


def refute_global(fishery: Fishery, answer: dict[str, Any]) -> str | None:
    """What is wrong with an answer, given as its JSON; None if the programme earns no more."""
    claimed, value = answer["value"], programmed_value(fishery)
    if value > claimed + allowance(fishery, claimed):
        return f"{claimed:.9g} is beaten by {value:.9g}, from the rule of a dynamic programme"
    return None
