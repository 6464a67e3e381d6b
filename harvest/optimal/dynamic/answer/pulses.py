"""A real policy for an optimum that chatters between an effort's bounds.

The effort's mean is given as pulses of its upper bound, each in the middle of its own stretch of time. The
stocks then stray as much one way as the other, and what is lost falls as the square of the period. Later
pulses count for less, and their period grows as exp(δt/3), which makes their number least for a given loss.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from harvest.model.batch import Array
from harvest.optimal.dynamic.answer.settings import POLICY, PULSES
from harvest.optimal.dynamic.arcs.settings import RESIDUAL, TOLERANCE
from harvest.optimal.dynamic.discretise.mesh import fastest
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.radau import FINE
from harvest.optimal.dynamic.result import Arc
from harvest.optimal.dynamic.verify.replay import Plan, Replay, replayed
from harvest.results import Check

SHORTFALL = "shortfall of the pulses"


def mixture_check(relaxed: Piecewise, written: Piecewise) -> Check:
    """That no level between an effort's bounds gives H more than their mixture does."""
    problem, point, gain = written.problem, written.within(FINE.nodes), 0.0
    x, u, *rest = (item[..., None, :] if item.ndim > 1 else item for item in point.arguments)
    shares = np.linspace(0, 1, RESIDUAL.efforts)
    for j in relaxed.problem.form.mixed:
        trials = np.repeat(u, len(shares), axis=-2)
        trials[..., j] = problem.u_min[j] + shares * (problem.u_max[j] - problem.u_min[j])
        levels = written.scaled.hamiltonian.level(x, trials, *rest)[0][..., 0]
        size = np.abs(levels).max(axis=-1) + written.units.value / written.units.time
        gain = np.maximum(gain, ((levels.max(axis=-1) - levels[..., [0, -1]].max(axis=-1)) / size).max())
    return Check("no effort beats a mixture of its bounds", float(gain), TOLERANCE.maximum)


def pulsed(path: Piecewise, value: float, mean: Plan, arcs: list[list[Arc]]) -> tuple[Plan, Replay]:
    """With pulses on each `chatter` arc, fast enough to earn all but `PULSES.shortfall` of the value."""
    period = PULSES.first_period / fastest(path.problem)
    for _ in range(PULSES.tries):
        run = replayed(path, value, plan := _with_pulses(path, mean, arcs, period), PULSES.shortfall)
        loss = run.checks[0].residual
        shorter = math.sqrt(PULSES.aim * PULSES.shortfall / loss) if loss > 0 else 1.0
        shorter = min(shorter, 1 / 2)
        if (run.passed and loss < PULSES.shortfall / 2) or len(plan.times) / shorter > PULSES.most_points:
            break
        period *= shorter
    return plan, dataclasses.replace(run, checks=[Check(SHORTFALL, loss, PULSES.shortfall), *run.checks[1:]])


def _cells(path: Piecewise, arc: Arc, period: float) -> Array:
    """The edges of the stretches that hold one pulse each."""
    problem, times = path.problem, np.linspace(arc.start, arc.end, PULSES.points)
    periods = np.minimum(
        period * np.exp(POLICY.fade * problem.discount * times), PULSES.longest / fastest(problem)
    )
    count = np.append(0.0, np.cumsum(np.diff(times) / periods[:-1]))
    return np.interp(np.linspace(0, count[-1], math.ceil(count[-1]) + 1), count, times)


def _with_pulses(path: Piecewise, mean: Plan, arcs: list[list[Arc]], period: float) -> Plan:
    times, efforts, problem = mean.times, mean.efforts, path.problem
    trains = []
    for j, arc in ((j, arc) for j, each in enumerate(arcs) for arc in each if arc.kind == "chatter"):
        edges, low, high = _cells(path, arc, period), problem.u_min[j], problem.u_max[j]
        middles, h = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        level = path.sample(edges[:-1, None] + h[:, None] * FINE.nodes).u[..., j] @ FINE.weights
        trains.append((j, arc, (middles + np.outer([-1, 1], h * (level - low) / (high - low) / 2)).T.ravel()))
    mesh = np.unique(np.concatenate([times, *([arc.start, *turns, arc.end] for _, arc, turns in trains)]))
    # Each piece of the mesh has a point at either end.
    ends, middles = np.column_stack([mesh[:-1], mesh[1:]]), (mesh[:-1] + mesh[1:]) / 2
    k = np.searchsorted(times, mesh[:-1], side="right")[:, None]
    share = (ends - times[k - 1]) / (times[k] - times[k - 1])
    levels = efforts[k - 1] + share[..., None] * (efforts[k] - efforts[k - 1])
    for j, arc, turns in trains:
        inside, on = (middles > arc.start) & (middles < arc.end), np.searchsorted(turns, middles) % 2 == 1
        levels[inside, :, j] = np.where(on, problem.u_max[j], problem.u_min[j])[inside, None]
    t, u = ends.ravel(), levels.reshape(ends.size, -1)
    kept = np.append(True, (np.diff(t) > 0) | np.diff(u, axis=0).any(axis=1))
    return Plan(t[kept], u[kept])
