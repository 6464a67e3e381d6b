"""The policy, as the user gets it, followed by an integrator that knows nothing of the NLP.

An error grows along the path as exp ∫ max Re eig(∂ẏ/∂y) dt. Where that defeats an open-loop replay, the path
is replayed in segments, as in multiple shooting, and each must end where the next begins. A policy is its
times (k,) and its efforts (k, m).
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harvest.model.batch import Array
from harvest.model.coordinates import TRACE
from harvest.model.integrate import Trajectory, integrate
from harvest.model.stability import abscissa
from harvest.optimal.dynamic.arcs.impulses import Kick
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


class Plan(NamedTuple):
    """A policy, with each slow effort as a level."""

    times: Array
    efforts: Array
    kicks: Sequence[Kick] = ()
    period: float | None = None  # of a last turn that comes again for ever


def replayed(path: Piecewise, value: float, plan: Plan, tolerance: float = VERIFY.value) -> Replay:
    """Open loop, unless the path is truly unstable and its segments bear it out."""
    run = _replay(path, value, plan, np.empty(0), tolerance)
    if run.passed or len(cuts := _restarts(path)) < 2:
        return run
    return segments if (segments := _replay(path, value, plan, cuts, tolerance)).passed else run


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


def worst_breach(problem: DiscountedProblem, x: Array, u: Array, t: Array, *, final: bool = True) -> Breach:
    """Among points with any leading axes."""
    binding = problem.path_limits | final & problem.final & (t == problem.horizon)[..., None]
    if t.ndim == 1:  # a policy, whose efforts at a repeated time belong to either side of it
        t = t * (
            1 + NUDGE * (1 * (np.diff(t, prepend=t[0]) == 0) * (len(t) > 1) - (np.diff(t, append=t[-1]) == 0))
        )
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
    floors = tuple(np.where(problem.positive | (model.x_min == 0), TRACE * scale, -np.inf).tolist())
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


def _kicked(problem: DiscountedProblem, x: Array, u: Array, kick: Kick) -> tuple[Array, float]:
    """The states after an impulse, and what it earns."""
    from scipy.integrate import solve_ivp  # slow to import, and seldom needed

    model, size = problem.model, np.append(problem.x_scale, 1.0)

    def slope(share: float, z: Array) -> Array:
        rate, profit, _ = model.equations.flows(
            z[:-1] * problem.x_scale, [u, u + kick.amounts / step], kick.inside, model.p
        )
        return np.diff(np.hstack([rate, profit]), axis=0)[0] * step / size

    step = (
        float((kick.amounts / problem.u_scale).max()) or 1.0
    )  # the effects are linear, so any effort shows them
    size[-1] = abs(slope(0.0, start := np.append(x / problem.x_scale, 0.0))[-1]) or 1.0
    if not np.isfinite(x).all():
        return x, np.nan
    end = (
        solve_ivp(slope, (0, 1), start, "DOP853", rtol=VERIFY.integration, atol=VERIFY.integration**2).y[
            :, -1
        ]
        * size
    )
    return end[:-1], float(end[-1])


def _replay(path: Piecewise, claimed: float, plan: Plan, cuts: Array, tolerance: float) -> Replay:
    """From the initial state, and again from the path's own state at each of `cuts`."""
    problem, units, discount, (times, efforts, kicks, period) = (
        path.problem,
        path.units,
        path.problem.discount,
        plan,
    )
    last_turn = [times[-1] - period] if period else []
    stops = np.unique([*cuts, *last_turn, *(kick.time for kick in kicks), *times[[0, -1]]])
    extra = np.setdiff1d(np.append(stops, path.t if problem.limits else []), times)
    order = np.argsort(np.append(times, extra), kind="stable")
    between = np.column_stack([np.interp(extra, times, effort) for effort in efforts.T])
    times, efforts = np.append(times, extra)[order], np.vstack([efforts, between])[order]
    if problem.extension:
        times, efforts = problem.extension.as_rates(times, efforts)

    x, value, breaches, gaps, marked = path.scaled.start, 0.0, [], [], None
    for now, until in itertools.pairwise([*stops, np.inf]):
        first, fade = np.searchsorted(times, now, side="right") - 1, np.exp(-discount * now)
        if now in last_turn:
            marked = x, value
        for kick in (kick for kick in kicks if kick.time == now):
            x, earned = _kicked(problem, x, efforts[first], kick)
            value += fade * earned
        if now in cuts:  # the stocks dropped at a restart still have their worth
            joint = path.sample(now)
            gaps.append(np.abs(units.relative(x) - units.relative(joint.x)).max())
            x, value = joint.x, value + fade * joint.prices @ (x - joint.x)
        if until < np.inf:
            t, u = (rows[first : np.searchsorted(times, until) + 1] for rows in (times, efforts))
            run = _followed(problem, x, t, u)
            x, value = run.x[-1], value + fade * run.value[-1]
            # A final state is judged after any last impulse.
            breaches.append(worst_breach(problem, run.x, u, t, final=False))
    breaches.append(worst_breach(problem, x[None], efforts[-1:], times[-1:]))
    if not problem.infinite:
        value += fade * path.scaled.hamiltonian.salvage(x, efforts[-1], now, problem.data)[0][0]
    if marked and period:
        # What the turn gains or loses in stocks by not quite closing is counted at their shadow prices.
        drift, again = fade * path.sample(now).prices @ (x - marked[0]), np.exp(-discount * period)
        value += (again * (value - marked[1]) + drift) / (1 - again)
    checks = [Check("replayed value", abs(value - claimed) / gross_value(path, claimed), tolerance)]
    if problem.limits:
        checks.append(Check("constraints in the replay", max(breaches).size, VERIFY.breach))
    if problem.extension and len(slow := problem.extension.slow):
        speed = (np.abs(efforts) / problem.u_max)[:, slow].max()
        checks.append(Check("changes of effort in the replay", max(speed - 1, 0.0), VERIFY.breach))
    if len(cuts):
        checks.append(Check("replayed segments join", np.max(gaps), VERIFY.joint))
    if marked:
        # The sum errs by the square of this gap, and counts for no more than the discount factor.
        apart = np.abs(units.relative(x) - units.relative(marked[0])).max() * np.sqrt(fade)
        checks.append(Check("the replay's last turn closes", apart, VERIFY.joint))
    return Replay(float(value), len(cuts) + 1, checks, max(breaches))
