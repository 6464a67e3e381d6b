"""The feedback rule that W implies: at each step, the effort that earns most now and by W afterwards."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from harvest.model.batch import Array
from harvest.model.integrate import integrate
from harvest.model.scaling import scales_of
from harvest.optimal.bellman.bound.region import Polytope
from harvest.optimal.bellman.bound.residual import Certificate, spline
from harvest.optimal.bellman.bound.statement import Statement

_SPANS = 16.0  # of 1/δ, beyond which lies 1e-7 of the value
_STEP, _FEWEST, _MOST = 0.2, 400, 2000  # a step, in the model's fastest time scale; and the number of them
_LEVELS = 25  # of the efforts together, though each has at least its two limits


class Followed(NamedTuple):
    times: Array  # (k,)
    efforts: Array  # (k, m), each held from its time on
    earned: float


def better_than(value: float, problem: Statement, region: Polytope, found: Certificate) -> Followed | None:
    """The rule's policy from the start, if it is feasible and earns more than `value` in the integrator."""
    model, discount, scales = problem.model, problem.discount, scales_of(problem.model)
    states, limits, splines = region.box[: model.n], region.box[model.n :], spline(found.grid, found.c)
    levels = np.linspace(limits.lo, limits.hi, max(round(_LEVELS ** (1 / model.m)), 2))
    trials = np.array(list(itertools.product(*levels.T)))
    count = int(np.clip(_SPANS / discount * scales.rate / _STEP, _FEWEST, _MOST))
    times, h = np.linspace(0, _SPANS / discount, count + 1, retstep=True)

    x, efforts, estimate = problem.start, np.empty((count, model.m)), 0.0
    for k in range(count):
        rate: Array = np.zeros(model.n)
        change, gain = np.zeros((len(trials), model.n)), np.zeros((len(trials), 1))
        feasible = np.ones(len(trials), dtype=bool)
        for node, weight in ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)):  # Runge and Kutta's
            rate, profit, slack = problem.flows(x + node * h * rate, trials)
            change, gain = (
                change + weight * h * rate,
                gain + weight * h * np.exp(-discount * node * h) * profit,
            )
            feasible = feasible & (slack >= 0).all(axis=1)
        ahead = x + change
        merit = np.ravel(gain) + np.exp(-discount * h) * splines(ahead)[:, 0]
        if not (feasible := feasible & states.holds(ahead).all(axis=1) & np.isfinite(merit)).any():
            return None
        best = np.argmax(np.where(feasible, merit, -np.inf))
        x, efforts[k] = ahead[best], trials[best]
        estimate += np.exp(-discount * times[k]) * np.ravel(gain)[best]
    if estimate <= value:
        return None
    t, u = np.repeat(times, 2)[1:-1], np.repeat(efforts, 2, axis=0)
    run = integrate(model, problem.start, t, u, scale=scales.x, discount=discount)
    kept = run.complete and states.holds(run.x).all() and (problem.flows(run.x, u)[2] >= 0).all()
    return Followed(times[:-1], efforts, float(run.value[-1])) if kept and run.value[-1] > value else None
