"""The policy, as the user gets it, followed by an integrator that knows nothing of the NLP."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from harvest.model.batch import Array
from harvest.model.integrate import integrate
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.scaling import Scaled
from harvest.optimal.pontryagin.hamiltonian import hamiltonian_of

_GROWTH = 2.0  # the logarithm of what an error may grow by within a segment


@dataclass(frozen=True)
class Replay:
    value: float
    breach: float  # the worst violation of a limit, relative to its scale
    gap: float  # the largest relative distance from the path at the end of a segment
    segments: int


def restarts(scaled: Scaled, path: Piecewise) -> Array:
    """Times that cut an unstable path into segments short enough to follow; none for a stable path."""
    point = scaled.natural(path, path.times(0.5)[:, 0])
    present, stretch = ~scaled.absent, scaled.stretch(point.x)
    jacobian = (
        scaled.problem.model.jacobian(point.x, point.u, point.t) * stretch[:, None] / stretch[:, :, None]
    )
    own = scaled.logarithmic * scaled.problem.model.rate(point.x, point.u, point.t) / stretch
    jacobian = np.nan_to_num(jacobian - own[:, :, None] * np.eye(len(present)))[:, present][:, :, present]
    growth = np.linalg.eigvals(jacobian).real.max(axis=1, initial=0.0)
    total = np.append(0.0, np.cumsum(growth * path.h))
    return np.interp(np.arange(_GROWTH, min(total[-1], 1e4), _GROWTH), total, path.t)


def replay(scaled: Scaled, path: Piecewise, times: Array, efforts: Array, cuts: Array) -> Replay:
    """From the initial state, and again from the path's own state at each of `cuts`."""
    problem, model = scaled.problem, scaled.problem.model
    extra = np.setdiff1d(
        np.concatenate([cuts, path.t if problem.limits else [], problem.events.marks_in(0.0, times[-1])]),
        times,
    )
    order = np.argsort(np.append(times, extra), kind="stable")
    between = np.column_stack([np.interp(extra, times, effort) for effort in efforts.T])
    times, efforts = np.append(times, extra)[order], np.vstack([efforts, between])[order]
    edges = np.concatenate([[0], np.searchsorted(times, cuts), [len(times) - 1]]).astype(int)
    joints = scaled.natural(path, times[edges[1:]])
    states = np.vstack([scaled.start, joints.x])

    value, breach, gap = 0.0, np.zeros(1), np.zeros(1)
    for i, (first, last) in enumerate(itertools.pairwise(edges)):
        t, u = times[first : last + 1], efforts[first : last + 1]
        run = integrate(
            model, states[i], t, u, scale=problem.x_scale, discount=problem.discount, tolerance=1e-11
        )
        value += np.exp(-problem.discount * t[0]) * run.value[-1]
        if last < len(times) - 1:  # the stocks dropped at a restart still have their worth
            value += np.exp(-problem.discount * t[-1]) * joints.prices[i] @ (run.x[-1] - states[i + 1])
        gap = np.maximum(gap, np.abs(scaled.shape(run.x[-1]) - scaled.shape(states[i + 1])).max())
        binding = problem.lasting | problem.final & (t == problem.horizon)[:, None]
        breach = np.maximum(breach, np.where(binding, -problem.slack(run.x, u, t), 0.0).max(initial=0.0))
    if not problem.infinite:
        salvage = hamiltonian_of(problem.statement).salvage(run.x[-1], u[-1], t[-1], problem.data)[0][0]
        value += np.exp(-problem.discount * t[-1]) * salvage
    return Replay(float(value), float(breach[0]), float(gap[0]), len(edges) - 1)
