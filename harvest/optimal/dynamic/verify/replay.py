"""The policy, as the user gets it, followed by an integrator that knows nothing of the NLP.

An error grows along the path as exp ∫ max Re eig(∂ẏ/∂y) dt. Where that defeats an open-loop replay, the path
is replayed in segments, as in multiple shooting, and each must end where the next begins. A policy is its
times (k,) and its efforts (k, m).
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harvest.model.batch import Array
from harvest.model.coordinates import TRACE
from harvest.model.integrate import Trajectory, integrate
from harvest.model.stability import abscissa
from harvest.optimal.dynamic.arcs.settings import TOLERANCE
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.scaling import ScaledProblem
from harvest.optimal.dynamic.discretise.value import gross_value
from harvest.optimal.dynamic.search.starts import Rival
from harvest.optimal.dynamic.verify.settings import VERIFY
from harvest.optimal.problem import DiscountedProblem
from harvest.optimal.statement import NUDGE
from harvest.results import Check


class Breach(NamedTuple):
    size: float  # over the limit's scale
    limit: str
    time: float


@dataclass(frozen=True)
class Replay:
    value: float  # NaN if the policy cannot be followed to its end
    segments: int
    checks: list[Check]  # that of the value first
    breach: Breach  # the worst

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)


def replayed(path: Piecewise, value: float, times: Array, efforts: Array) -> Replay:
    """Open loop, unless the path is truly unstable and its segments bear it out."""
    run = _replay(path, value, times, efforts, np.empty(0))
    if run.passed or len(cuts := _restarts(path)) < 2:
        return run
    return segments if (segments := _replay(path, value, times, efforts, cuts)).passed else run


def earnings_of(rival: Rival, scaled: ScaledProblem, end: float) -> float:
    """What a policy in steps earns up to `end`, and −∞ if it breaks a limit or cannot be followed."""
    problem, kept = scaled.problem, rival.times < end
    kept[1:] &= np.diff(rival.efforts, axis=0).any(axis=1) | bool(problem.limits)
    times, efforts = (
        np.repeat(np.append(rival.times[kept], end), 2)[1:-1],
        np.repeat(rival.efforts[kept], 2, axis=0),
    )
    run = integrate(
        problem.model, scaled.start, times, efforts, scale=problem.x_scale, discount=problem.discount
    )
    within = worst_breach(problem, run.x, efforts, times).size <= TOLERANCE.limits
    return float(run.value[-1]) if run.complete and within else -np.inf


def worst_breach(problem: DiscountedProblem, x: Array, u: Array, t: Array) -> Breach:
    """Among points with any leading axes."""
    binding = problem.path_limits | problem.final & (t == problem.horizon)[..., None]
    if t.ndim == 1:  # a policy, whose efforts at a repeated time belong to either side of it
        t = t * (1 + NUDGE * (1 * (np.diff(t, prepend=t[0]) == 0) - (np.diff(t, append=t[-1]) == 0)))
    if not (excess := np.nan_to_num(np.where(binding, -problem.slack(x, u, t), 0.0))).size:
        return Breach(0.0, "", 0.0)
    *where, i = np.unravel_index(np.argmax(excess), excess.shape)
    return Breach(max(float(excess.max()), 0.0), problem.limits[i].name, float(t[tuple(where)]))


def _followed(problem: DiscountedProblem, start: Array, t: Array, u: Array) -> Trajectory:
    """A stock that is fished out in a finite time stays out, though √x is undefined just beyond zero."""
    model, scale = problem.model, problem.x_scale
    follow = functools.partial(
        integrate, scale=scale, discount=problem.discount, tolerance=VERIFY.integration
    )
    if (run := follow(model, start, t, u)).complete:
        return run
    floors = tuple(np.where(problem.positive, TRACE * scale, -np.inf).tolist())
    return follow(dataclasses.replace(model, equations=model.equations.floored(floors)), start, t, u)


def _restarts(path: Piecewise) -> Array:
    """Times that cut an unstable path into segments short enough to follow; none for a stable path."""
    model, units, point = path.problem.model, path.units, path.midpoints()
    present, slope = ~units.absent, units.chart.unit(point.x)
    jacobian = model.jacobian(point.x, point.u, point.t) * slope[:, None] / slope[:, :, None]
    own = units.logarithmic * model.rate(point.x, point.u, point.t) / slope
    jacobian = np.nan_to_num(jacobian - own[:, :, None] * np.eye(model.n))[:, present][:, :, present]
    total = np.append(0.0, np.cumsum(np.maximum(abscissa(jacobian), 0.0) * path.h))
    return np.interp(
        np.arange(VERIFY.growth, min(total[-1], VERIFY.most_growth), VERIFY.growth), total, path.t
    )


def _replay(path: Piecewise, claimed: float, times: Array, efforts: Array, cuts: Array) -> Replay:
    """From the initial state, and again from the path's own state at each of `cuts`."""
    problem, units, discount = path.problem, path.units, path.problem.discount
    extra = np.setdiff1d(np.append(cuts, path.t if problem.limits else []), times)
    order = np.argsort(np.append(times, extra), kind="stable")
    between = np.column_stack([np.interp(extra, times, effort) for effort in efforts.T])
    times, efforts = np.append(times, extra)[order], np.vstack([efforts, between])[order]
    edges = np.concatenate([[0], np.searchsorted(times, cuts), [len(times) - 1]]).astype(int)
    joints = path.sample(times[edges[1:]])
    states = np.vstack([path.scaled.start, joints.x])

    value, breaches, gaps = 0.0, [], []
    for i, (first, last) in enumerate(itertools.pairwise(edges)):
        t, u = times[first : last + 1], efforts[first : last + 1]
        run = _followed(problem, states[i], t, u)
        value += np.exp(-discount * t[0]) * run.value[-1]
        if last < len(times) - 1:  # the stocks dropped at a restart still have their worth
            value += np.exp(-discount * t[-1]) * joints.prices[i] @ (run.x[-1] - states[i + 1])
        gaps.append(np.abs(units.relative(run.x[-1]) - units.relative(states[i + 1])).max())
        breaches.append(worst_breach(problem, run.x, u, t))
    if not problem.infinite:
        salvage = path.scaled.hamiltonian.salvage(run.x[-1], u[-1], t[-1], problem.data)[0][0]
        value += np.exp(-discount * t[-1]) * salvage
    checks = [Check("replayed value", abs(value - claimed) / gross_value(path, claimed), VERIFY.value)]
    if problem.limits:
        checks.append(Check("constraints in the replay", max(breaches).size, VERIFY.breach))
    if len(cuts):
        checks.append(Check("replayed segments join", np.max(gaps), VERIFY.joint))
    return Replay(float(value), len(edges) - 1, checks, max(breaches))
