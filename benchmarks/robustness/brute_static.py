"""The best stable equilibrium on a grid of efforts, by Newton's method from many starts.

What it finds is feasible, so its profit is a lower bound on the static optimum's.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from benchmarks.robustness.fishery import Array, Fishery

TOLERANCE = 1e-6


class Equilibrium(NamedTuple):
    profit: float
    x: Array
    u: Array


def linearise(fishery: Fishery, x: Array, u: Array) -> tuple[Array, Array]:
    """Growth per head as (points, stocks), and its Jacobian in log x by the complex step.

    At an equilibrium this Jacobian has the eigenvalues of the ordinary one.
    """
    n = len(x)
    nudged = x[:, None, :] * (1 + 1e-30j * np.eye(n)[:, :, None])
    growth = np.array(fishery.flows(nudged, u[:, None, :])[:-1]) / nudged / fishery.tempo
    return growth.real[:, 0].T, np.moveaxis(growth.imag, 2, 0) * 1e30


def stable_equilibria(fishery: Fishery, efforts: Array, starts: Array) -> list[Equilibrium]:
    u, x = np.repeat(efforts, len(starts), axis=0).T, np.tile(starts, (len(efforts), 1)).T
    found = []
    for _ in range(40):
        growth, jacobian = linearise(fishery, x, u)
        alive = (np.abs(np.linalg.det(jacobian)) > 1e-200) & np.isfinite(growth + jacobian.sum(2)).all(1)
        alive &= (np.abs(np.log(x.T / fishery.sizes)) < 18).all(1)
        x, u, growth, jacobian = x[:, alive], u[:, alive], growth[alive], jacobian[alive]
        step = np.linalg.solve(jacobian, -growth[..., None])[..., 0]
        length = np.abs(step).max(1)
        done = length < 1e-11
        good = np.linalg.eigvals(jacobian[done]).real.max(1) < -1e-9
        good &= fishery.slack(x[:, done], u[:, done]) >= 0
        xs, us = x[:, done][:, good], u[:, done][:, good]
        found += map(Equilibrium, fishery.flows(xs, us)[-1], xs.T, us.T)
        x, u = (x * np.exp(step.T / np.maximum(length, 1)))[:, ~done], u[:, ~done]
        if done.all():
            break
    return found


def grid(low: Array, high: Array, points: int) -> Array:
    levels = np.linspace(low, high, round(points ** (1 / len(low))))
    return np.array(list(itertools.product(*levels.T)))


def best_equilibrium(fishery: Fishery, points: int = 1600, zooms: int = 8) -> Equilibrium | None:
    """A grid over all efforts, then finer and finer grids round the best point."""
    limits, n = fishery.limits, len(fishery.stocks)
    shares = np.vstack([np.ones(n), 10 ** np.random.default_rng(0).uniform(-1.5, 0.3, (2 * n + 1, n))])
    with np.errstate(all="ignore"):
        found = stable_equilibria(fishery, grid(0 * limits, limits, points), shares * fishery.sizes)
        best = max(found, key=lambda point: point.profit, default=None)
        reach = 2 * limits / points ** (1 / len(limits))
        for _ in range(zooms if best else 0):
            efforts = grid(np.maximum(best.u - reach, 0), np.minimum(best.u + reach, limits), 289)
            found = stable_equilibria(fishery, efforts, best.x[None])
            best, reach = max([best, *found], key=lambda point: point.profit), reach / 3
    return best


def refute_static(fishery: Fishery, answer: dict[str, Any]) -> str | None:
    """What is wrong with an answer, given as its JSON; None if brute force finds nothing."""
    x = np.array([[answer["state"][name]] for name in fishery.stocks])
    u = np.array([[answer["efforts"][name]] for name in fishery.fleets])
    margin = TOLERANCE * max(abs(answer["profit"]), 1e-3 * fishery.income)
    with np.errstate(all="ignore"):
        # A stock that the answer lets vanish is taken as all but gone.
        x = np.maximum(x, 1e-40 * fishery.sizes[:, None])
        *rates, profit = np.ravel(fishery.flows(x, u))
        leading = np.linalg.eigvals(linearise(fishery, x, u)[1][0]).real.max()
        slack = fishery.slack(x, u)[0]
    if not np.abs(rates / fishery.sizes).max() <= TOLERANCE * fishery.tempo:
        return f"it is no equilibrium: the rates are {np.array(rates)}"
    if not abs(profit - answer["profit"]) <= margin:
        return f"it earns {profit:.9g}, not {answer['profit']:.9g}"
    if slack < -TOLERANCE or (u < 0).any() or (u[:, 0] > fishery.limits * (1 + 1e-12)).any():
        return "it breaks a limit or a constraint"
    # At a fold, an error of ε in the state moves an eigenvalue by about √ε.
    if leading > TOLERANCE**0.5 and (x[:, 0] > 1e-9 * fishery.sizes).all():
        return f"it is unstable: an eigenvalue has the real part {leading * fishery.tempo:.3g}"
    best = best_equilibrium(fishery)
    if best is not None and best.profit > answer["profit"] + margin:
        return (
            f"{answer['profit']:.9g} is beaten by {best.profit:.9g}, at efforts {best.u} and stocks {best.x}"
        )
    return None
