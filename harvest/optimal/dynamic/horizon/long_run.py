"""Where the optimal path goes in the end, and whether the analytic side agrees."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from harvest.model.batch import Array
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.radau import gauss
from harvest.optimal.dynamic.discretise.scaling import Sample, Scaled
from harvest.optimal.dynamic.horizon.solution import Solution
from harvest.optimal.dynamic.result import LongRun
from harvest.optimal.dynamic.search.coarse import NotSolved
from harvest.optimal.dynamic.search.march import Window, following, movement
from harvest.optimal.pontryagin.rest import Rest, priced, settle, unique
from harvest.optimal.pontryagin.steady import Candidate, candidates
from harvest.progress import progress
from harvest.results import Check

_AGREEMENT, _MOST_WINDOWS = 1e-3, 30


@dataclass(frozen=True)
class Destination:
    long_run: LongRun
    checks: tuple[Check, ...] = ()
    doubts: tuple[str, ...] = ()
    candidate: Candidate | None = None


def destination(scaled: Scaled, solution: Solution, known: Sequence[Candidate]) -> Destination:
    problem, path = scaled.problem, solution.path
    if solution.cycle:
        turn = path.between(solution.cycle.start, solution.cycle.end)
        if _swing(scaled, turn) < 1e-6:
            return Destination(_averaged(scaled, turn, "steady"))
        return Destination(_averaged(scaled, turn, "cycle"))
    if not problem.infinite:
        return Destination(last_point(scaled, path))
    if not problem.seasons.autonomous:
        recent = path.between(0.8 * path.t[-1], path.t[-1])
        # Steady only if the model, too, has stopped changing.
        x, u = scaled.natural(path, path.t[-1]).x, problem.efforts_at(0.3)
        later = np.hstack(
            problem.model.equations.flows(
                x, u, path.t[-1] * np.geomspace(1, 1e3, 7)[:, None], problem.model.p
            )
        )
        still = _swing(scaled, recent) < 1e-4 and np.allclose(later, later[0], rtol=1e-4, atol=0.0)
        return Destination(_averaged(scaled, recent, "steady") if still else last_point(scaled, path))

    point, window = scaled.natural(path, path.t[-1]), solution.window
    feasible = [candidate for candidate in known if candidate.steady.feasible]
    distance, nearest = _nearest(scaled, point, feasible)
    for _ in range(_MOST_WINDOWS):
        if distance > _AGREEMENT and movement(scaled, window) < 0.05:
            feasible += [item for item in _analytic_near(scaled, point) if item.steady.feasible]
            distance, nearest = _nearest(scaled, point, feasible)
        if distance <= _AGREEMENT / 2 or movement(scaled, window) < 1e-7:
            break
        progress("following the optimal path to its long run")
        try:
            window = following(scaled, window, _leap(scaled, window))
        except NotSolved:
            break
        point = scaled.natural(window.path, window.cut)
        distance, nearest = _nearest(scaled, point, feasible)
    if nearest is None or distance > 0.1:
        if movement(scaled, window) > 1e-5:
            doubt = (
                "The long run was not established: the path neither settled nor repeated as far as it was "
                "followed."
            )
            return Destination(last_point(scaled, path), doubts=(doubt,))
        recent = window.path.between(0.9 * window.cut + 0.1 * window.path.t[0], window.cut)
        return Destination(
            _averaged(scaled, recent, "steady"), (Check("long-run state", distance, _AGREEMENT),)
        )
    check, end = Check("long-run state", distance, _AGREEMENT), scaled.natural(path, path.t[-1])
    # An effort on a stock that has died out is arbitrary at the rest point; its limit along the path is not.
    effect = problem.model.equations.linearised(nearest.x, nearest.u, 0.0, problem.model.p)[2]
    adrift = ~(np.nan_to_num(effect[nearest.x != 0]) != 0).any(axis=0) & (nearest.x == 0).any()
    adrift &= np.abs(end.u - nearest.u) > 1e-3 * problem.u_scale
    steady = nearest.steady
    long_run = LongRun(
        kind="steady",
        state=steady.state,
        efforts=problem.model.by_effort(np.where(adrift, end.u, nearest.u)),
        profit=steady.profit,
        shadow_prices=steady.shadow_prices,
        extinct=_extinct(scaled, nearest.x),
        stability=steady.stability,
        eigenvalues=steady.eigenvalues,
        saddle=steady.saddle,
    )
    return Destination(long_run, (check,), candidate=None if adrift.any() else nearest)


def _nearest(scaled: Scaled, point: Sample, among: Sequence[Candidate]) -> tuple[float, Candidate | None]:
    """By relative distance; a stock that dies out is measured against its scale."""
    problem, best = scaled.problem, (np.inf, None)
    found: list[tuple[float, Candidate | None]] = [best]
    for candidate in among:
        gone = np.abs(candidate.x) < 1e-9 * problem.x_scale
        stocks = np.abs(point.x - candidate.x) / np.where(
            gone | ~scaled.logarithmic, problem.x_scale, candidate.x
        )
        efforts = np.abs(point.u - candidate.u) / (np.abs(candidate.u) + 0.1 * problem.u_scale)
        # An effort on a stock that has died out no longer shows in a coarse window.
        found.append((float(max(stocks.max(), efforts.max() * (1e-4 if gone.any() else 0.1))), candidate))
    return min(found, key=lambda item: item[0])


def _analytic_near(scaled: Scaled, point: Sample) -> list[Candidate]:
    """The root of the analytic equations beside a point, in case the blind search for them missed it."""
    problem = scaled.problem
    present = ~scaled.absent & (~scaled.logarithmic | (point.x > 1e-5 * problem.x_scale))
    low, high = (np.abs(point.u - bound) < 1e-6 * problem.u_scale for bound in (problem.u_min, problem.u_max))
    slack = problem.slack(point.x, point.u)
    u = np.select([low, high], [problem.u_min, problem.u_max], point.u)
    z = np.concatenate([point.x * present, 0 * point.x, u, 0 * slack])
    unknown = np.concatenate([present, present, ~(low | high), problem.lasting & (slack < 1e-5)])
    return candidates(
        problem, unique(problem, settle(problem, priced(problem, Rest(z[None], unknown[None]))))
    )


def _leap(scaled: Scaled, window: Window) -> Array | None:
    """Where the path is heading if its steps keep shrinking as they do; None unless it moves in a line."""
    path, problem = window.path, scaled.problem
    y = path.at(path.y, path.t[0] + (window.cut - path.t[0]) * np.array([0.5, 0.75, 1.0]))
    earlier, later = np.diff(y, axis=0) * (~scaled.logarithmic | (y[-1] > -14))
    if earlier @ later <= 0.98 * np.linalg.norm(earlier) * np.linalg.norm(later):
        return None
    ratio = (earlier @ later) / (earlier @ earlier)
    leap = later * min(ratio / (1 - ratio) if ratio < 1 else np.inf, 0.7 / np.abs(later).max())
    for _ in range(12):
        x, u = scaled.to_x(y[-1] + leap), problem.efforts_at(0.0)
        if (problem.slack(x, u)[problem.lasting & ~problem.mixed] >= 0).all():
            return leap
        leap = leap / 2
    return None


def _swing(scaled: Scaled, path: Piecewise) -> float:
    point = scaled.within(path, [0.25, 0.75])
    profit = (
        scaled.problem.model.profit(point.x, point.u, point.t)[..., None] * scaled.problem.span / scaled.worth
    )
    moving = np.concatenate([scaled.shape(point.x), scaled.to_v(point.u), profit], axis=2)
    return float(np.ptp(moving, axis=(0, 1)).max())


def _extinct(scaled: Scaled, x: Array) -> tuple[str, ...]:
    """The stocks that the policy loses; one that was never there is not among them."""
    model = scaled.problem.model
    gone = (np.abs(x) < 1e-7 * scaled.problem.x_scale) & (model.x_min == 0) & ~scaled.absent
    return tuple(name for name, lost in zip(model.equations.states, gone, strict=True) if lost)


def _averaged(scaled: Scaled, path: Piecewise, kind: Literal["steady", "cycle"]) -> LongRun:
    model, (nodes, weights) = scaled.problem.model, gauss(5)
    point, length = scaled.within(path, nodes), float(path.t[-1] - path.t[0])

    def mean(values: Array) -> Array:
        return path.h @ (weights @ values) / length

    x = mean(point.x)
    extinct = _extinct(scaled, x)
    return LongRun(
        kind=kind,
        state=model.by_state(x) | dict.fromkeys(extinct, 0.0),
        efforts=model.by_effort(mean(point.u)),
        profit=float(mean(model.profit(point.x, point.u, point.t)[..., None])[0]),
        period=length if kind == "cycle" else None,
        cycle_start=float(path.t[0]) if kind == "cycle" else None,
        shadow_prices=model.by_state(mean(point.prices)),
        extinct=extinct,
    )


def last_point(scaled: Scaled, path: Piecewise) -> LongRun:
    model, point = scaled.problem.model, scaled.natural(path, path.t[-1])
    return LongRun(
        kind="none",
        state=model.by_state(point.x),
        efforts=model.by_effort(point.u),
        profit=float(model.profit(point.x, point.u, point.t)),
        shadow_prices=model.by_state(point.prices),
        extinct=_extinct(scaled, point.x),
    )
