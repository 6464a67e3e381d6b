"""What a path earns: ∫ exp(−δt) π dt by the Radau rule, and what is left after it ends.

Beyond a path that stops short of the horizon, profit is taken to go on at the flow π̄ and to grow at the rate
γ, which is worth π̄/(δ − γ) then.
"""

from __future__ import annotations

import math

import numpy as np

from harvest.model.batch import TINY, Array
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.radau import FINE
from harvest.optimal.dynamic.discretise.settings import SCALING, TAIL


def _earnings(path: Piecewise, gross: bool = False) -> Array:
    """(N,): the profit on each interval, or its absolute value, in value at the interval's start."""
    # At the NLP's own nodes, so that an error in the catch cancels between the profit and the stock.
    point = path.within(FINE.nodes)
    flow = point.profit() * np.exp(-path.problem.discount * (point.t - path.t[:-1, None]))
    # Where a stock is fished out, its polynomial may dip to where the profit is undefined.
    return (np.fmax(np.abs(flow), 0.0) if gross else flow) @ FINE.weights * path.h


def present_value(path: Piecewise, gross: bool = False) -> float:
    """What the path earns while it lasts, in value at t = 0."""
    return float(_earnings(path, gross) @ np.exp(-path.problem.discount * path.t[:-1]))


def gross_value(path: Piecewise, value: float) -> float:
    """What an error in the value is measured against: gains and losses alike, so that they cannot cancel."""
    return max(present_value(path, gross=True), abs(value), SCALING.negligible * path.units.value)


def value_of(path: Piecewise) -> float:
    """The value of a path that reaches a finite horizon, or else with its last profits kept up."""
    problem, end = path.problem, path.t[-1]
    if end == problem.horizon:
        point = path.sample(end)
        rest = float(path.scaled.hamiltonian.salvage(point.x, point.u, end, problem.data)[0][0])
    else:
        left, (flow, decay) = problem.horizon - end, _tail(path)
        rest = flow * (-math.expm1(-decay * left) / decay if decay else left)
    return present_value(path) + math.exp(-problem.discount * end) * rest


def _tail(path: Piecewise, gross: bool = False) -> tuple[float, float]:
    """π̄ and δ − γ: the recent mean or, where profit rises with a trend in t, the last flow and its growth."""
    problem, first = path.problem, int(path.interval_at(path.t[-1] - TAIL.recent * (path.t[-1] - path.t[0])))
    recent = path.select(slice(first, None), path.t[first:])
    z = problem.discount * recent.h
    durations = recent.h * np.where(z > 0, -np.expm1(-z) / np.maximum(z, TINY), 1.0)
    earned = _earnings(recent, gross)
    flows = earned / durations
    if problem.form.haste > problem.discount:  # a stock that is eked out earns ever less
        return float(flows[-1]), problem.form.haste
    trend = not problem.seasons.autonomous and math.isinf(problem.seasons.shortest)
    if trend and len(flows) > 1 and flows[0] > 0 and (np.diff(flows) > 0).all():
        growth = math.log(flows[-1] / flows[0]) / float(np.ptp(recent.times(0.5)))
        growth = min(growth, TAIL.most_growth * problem.discount)
        return float(flows[-1] * math.exp(growth * recent.h[-1] / 2)), problem.discount - growth
    return float(earned.sum() / durations.sum()), problem.discount


def policy_end(path: Piecewise) -> float:
    """When the rest of an infinite horizon stops mattering, if profits go on as at the path's end."""
    discount, (flow, decay) = path.problem.discount, _tail(path, gross=True)
    ratio = flow / decay / max(abs(value_of(path)), TAIL.least_value * path.units.value)
    late = (math.log(max(ratio, TINY) / TAIL.left_over) - (discount - decay) * path.t[-1]) / decay
    return max(float(late), -math.log(TAIL.left_over) * path.problem.span)
