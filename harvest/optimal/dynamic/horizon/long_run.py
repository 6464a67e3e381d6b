"""Where the optimal path goes in the end, and whether the analytic side agrees.

Coarse windows are added until the path is beside a feasible rest point of the canonical system. A slow
approach along a line is cut short by Aitken's extrapolation: steps that shrink by the ratio ρ have ρ/(1 − ρ)
of the last one still to go.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from harvest.model.batch import Array
from harvest.optimal.dynamic.discretise.path import Piecewise, Sample
from harvest.optimal.dynamic.discretise.radau import DEGREE, gauss
from harvest.optimal.dynamic.discretise.scaling import ScaledProblem, Units
from harvest.optimal.dynamic.discretise.settings import PROBE
from harvest.optimal.dynamic.horizon.drift import balanced, drift_of, gone, rests_beside, start_at
from harvest.optimal.dynamic.horizon.settings import LONG_RUN
from harvest.optimal.dynamic.horizon.solution import Solution
from harvest.optimal.dynamic.nlp.coarse import NotSolved
from harvest.optimal.dynamic.result import LongRun
from harvest.optimal.dynamic.search.windows import Window, following
from harvest.optimal.pontryagin.rest import priced, settle, unique
from harvest.optimal.pontryagin.steady import Candidate, candidates
from harvest.progress import progress
from harvest.results import Check

_UNSETTLED = (
    "The long run was not established: the path neither settled nor repeated as far as it was followed."
)
_SWINGING = (
    "The policy is given until the rest is worth next to nothing. By then the path has neither settled nor "
    "come to repeat exactly, and on a coarse mesh it goes on swinging, so no long run is given."
)


@dataclass(frozen=True)
class Destination:
    long_run: LongRun
    checks: tuple[Check, ...] = ()
    doubts: tuple[str, ...] = ()
    candidate: Candidate | None = None
    notes: tuple[str, ...] = ()


def destination(solution: Solution, known: Sequence[Candidate]) -> Destination:
    problem, path, end = solution.path.problem, solution.path, solution.path.t[-1]
    if solution.cycle:
        turn = path.between(solution.cycle.start, solution.cycle.end)
        return Destination(_averaged(turn, "steady" if _swing(turn) < LONG_RUN.flat_cycle else "cycle"))
    if not problem.infinite:
        return Destination(last_point(path))
    if problem.seasons.autonomous:
        return _steady(solution, [candidate for candidate in known if candidate.steady.feasible])
    # Steady only if the model, too, has stopped changing.
    recent, times = (
        path.between((1 - LONG_RUN.trend_share) * end, end),
        end * np.array(LONG_RUN.later)[:, None],
    )
    x, u = path.sample(end).x, problem.efforts_at(PROBE.effort)
    later = np.hstack(problem.model.equations.flows(x, u, times, problem.model.p))
    still = _swing(recent) < LONG_RUN.trend and np.allclose(later, later[0], rtol=LONG_RUN.trend, atol=0.0)
    return Destination(_averaged(recent, "steady") if still else last_point(path))


def _steady(solution: Solution, feasible: list[Candidate]) -> Destination:
    problem, path, units, window = solution.path.problem, solution.path, solution.path.units, solution.window
    point = end = path.sample(path.t[-1])
    distance, nearest = _nearest(units, point, feasible)
    drift = drift_of(path) * (distance > LONG_RUN.agreement)
    accumulates = (drift > 0).any() or drift[~units.logarithmic].any()
    if distance > LONG_RUN.agreement and (parked := _parked(path)):
        point = end = parked[0]
        distance, nearest = _nearest(units, point, feasible := [parked[1]])
    for _ in range(LONG_RUN.most_windows):
        if accumulates and (rest := _rest_beside(point, drift)):
            return rest
        if drift.any() and balanced(path, drift):
            return Destination(last_point(path), notes=tuple(_drift_notes(path, drift)))
        if distance > LONG_RUN.agreement and window.movement < LONG_RUN.slow:
            found = (item for item in _analytic_near(point) if item.steady.feasible)
            feasible += [item for item in found if _nearest(units, item, feasible)[0] > LONG_RUN.at_rest]
            distance, nearest = _nearest(units, point, feasible)
        if distance <= LONG_RUN.agreement / 2 or window.movement < LONG_RUN.at_rest:
            break
        progress("following the optimal path to its long run")
        try:
            window = following(window, _extrapolated(window))
        except NotSolved:
            break
        distance, nearest = _nearest(units, point := window.path.sample(window.cut), feasible)
    checks = (Check("long-run state", distance, LONG_RUN.agreement),)
    if nearest is None or distance > LONG_RUN.another_state:
        # Stocks that die out together may do so though each could invade alone, as when a ratio feeds them.
        if drift.any() and (rest := _rest_beside(point, drift)):
            return rest
        if min(window.movement, window.swing()) > LONG_RUN.swinging:
            return Destination(last_point(path), notes=(_SWINGING,))
        if window.movement > LONG_RUN.settled:
            return Destination(last_point(path), doubts=(_UNSETTLED,))
        since = window.cut - LONG_RUN.last_share * (window.cut - window.path.t[0])
        return Destination(_averaged(window.path.between(since, window.cut), "steady"), checks)
    # An effort on a stock that has died out is arbitrary at the rest point; its limit along the path is not.
    effect = problem.model.equations.linearised(nearest.x, nearest.u, 0.0, problem.model.p)[2]
    arbitrary = ~(np.nan_to_num(effect[nearest.x != 0]) != 0).any(axis=0) & (nearest.x == 0).any()
    arbitrary &= np.abs(end.u - nearest.u) > LONG_RUN.agreement * problem.u_scale
    steady = nearest.steady
    long_run = LongRun(
        kind="steady",
        state=steady.state,
        efforts=problem.model.by_effort(np.where(arbitrary, end.u, nearest.u)),
        profit=steady.profit,
        shadow_prices=steady.shadow_prices,
        extinct=_extinct(path.scaled, nearest.x),
        stability=steady.stability,
        eigenvalues=steady.eigenvalues,
        saddle=steady.saddle,
    )
    return Destination(long_run, checks, candidate=None if arbitrary.any() else nearest)


def _nearest(
    units: Units, point: Sample | Candidate, among: Sequence[Candidate]
) -> tuple[float, Candidate | None]:
    found = [(_distance(units, point, candidate.x, candidate.u), candidate) for candidate in among]
    return min([(np.inf, None), *found], key=lambda item: item[0])


def _distance(units: Units, point: Sample | Candidate, x: Array, u: Array) -> float:
    """It is relative; a stock that dies out is measured against its scale."""
    lost = np.abs(x) < LONG_RUN.absent * units.x_scale
    stocks = np.abs(point.x - x) / np.where(lost | ~units.logarithmic, units.x_scale, x)
    efforts = np.abs(point.u - u) / (np.abs(u) + LONG_RUN.effort_weight * units.u_scale)
    weight = LONG_RUN.extinct_effort_weight if lost.any() else LONG_RUN.effort_weight
    return float(np.max([stocks.max(), weight * efforts.max()]))


def _drift_notes(path: Piecewise, drift: Array) -> Iterator[str]:
    for name, sign in path.problem.model.by_state(drift).items():
        if sign:
            yield f"{name} is still {'rising' if sign > 0 else 'falling'} steadily where the policy ends."


def _analytic_near(point: Sample) -> list[Candidate]:
    """The root of the analytic equations beside a point, in case the blind search for them missed it."""
    problem = point.scaled.problem
    return candidates(problem, unique(problem, settle(problem, priced(problem, start_at(point)))))


def _parked(path: Piecewise) -> tuple[Sample, Candidate] | None:
    """An early rest on a continuum of steady states. Nothing pulls the path back to it, so the cut-off may
    have carried the path off by the policy's end."""
    times = path.t[-1] * np.array(LONG_RUN.early_times)
    if np.ptp(path.relative(times), axis=0).max() > LONG_RUN.agreement / 2:
        return None
    point, level = path.sample(times[-1]), LONG_RUN.at_rest * path.problem.discount
    for item in _analytic_near(point):
        if item.steady.feasible and (np.abs(item.steady.canonical_eigenvalues) < level).any():
            return point, item
    return None


def _rest_beside(point: Sample, drift: Array) -> Destination | None:
    """If all else is at rest at the point, and would be however far the states that drift were to go."""
    scaled, model = point.scaled, point.scaled.problem.model
    drifting = (drift > 0) | (drift < 0) & ~scaled.units.logarithmic
    roots = rests_beside(point, drifting)
    distance = np.max(
        [_distance(scaled.units, point, np.where(drifting, point.x, x), u) for x, _, u, _ in roots]
    )
    (x, prices, u, _), (far, _, *_) = roots
    if not (
        distance <= LONG_RUN.agreement / 2 and (model.rate(far, u) * drift > 0)[drifting & ~gone(point)].all()
    ):
        return None
    profit, later = model.profit(np.array([x, far]), u)
    level = np.isclose(profit, later, rtol=LONG_RUN.trend, atol=0.0)
    x = np.where(drifting, drift * np.inf, x)
    long_run = LongRun(
        kind="steady",
        state=model.by_state(x),
        efforts=model.by_effort(u),
        profit=float(profit if level else np.sign(later - profit) * np.inf),
        shadow_prices=model.by_state(np.where(x == 0, np.nan, prices)),
        extinct=_extinct(scaled, x),
    )
    return Destination(long_run, (Check("long-run state", float(distance), LONG_RUN.agreement),))


def _extrapolated(window: Window) -> Array | None:
    """The change in y to where the path is heading; None unless it moves in a line."""
    path, problem, units = window.path, window.path.problem, window.path.units
    half = (path.t[0] + window.cut) / 2
    y = path.at(path.y, [half, (half + window.cut) / 2, window.cut])
    earlier, later = np.diff(y, axis=0) * (~units.logarithmic | (y[-1] > LONG_RUN.visible_log))
    if earlier @ later <= LONG_RUN.collinear * np.linalg.norm(earlier) * np.linalg.norm(later):
        return None
    ratio = (earlier @ later) / (earlier @ earlier)
    jump = later * min(
        ratio / (1 - ratio) if ratio < 1 else np.inf, LONG_RUN.longest_jump / np.abs(later).max()
    )
    for _ in range(LONG_RUN.halvings):
        if (
            problem.slack(units.to_x(y[-1] + jump), units.u_base)[problem.path_limits & ~problem.mixed] >= 0
        ).all():
            return jump
        jump = jump / 2
    return None


def _swing(path: Piecewise) -> float:
    """How far the stocks, efforts and profit range."""
    point, units = path.within(gauss(2)[0]), path.units
    profit = point.profit()[..., None] * units.time / units.value
    moving = np.concatenate([units.relative(point.x), units.to_v(point.u), profit], axis=2)
    return float(np.ptp(moving, axis=(0, 1)).max())


def _extinct(scaled: ScaledProblem, x: Array) -> tuple[str, ...]:
    """The stocks that the policy loses; one that was never there is not among them."""
    model, units = scaled.problem.model, scaled.units
    none = (np.abs(x) < LONG_RUN.extinct * units.x_scale) & (model.x_min == 0) & ~units.absent
    return tuple(name for name, lost in zip(model.equations.states, none, strict=True) if lost)


def _averaged(path: Piecewise, kind: Literal["steady", "cycle"]) -> LongRun:
    model, (nodes, weights) = path.problem.model, gauss(DEGREE)
    point, length = path.within(nodes), float(path.t[-1] - path.t[0])
    values = point.x, point.u, point.profit()[..., None], point.prices
    x, u, profit, prices = (path.h @ (weights @ item) / length for item in values)
    extinct = _extinct(path.scaled, x)
    state = model.by_state(x) | dict.fromkeys(extinct, 0.0)
    period, start = (length, float(path.t[0])) if kind == "cycle" else (None, None)
    return LongRun(
        kind, state, model.by_effort(u), float(profit[0]), period, start, model.by_state(prices), extinct
    )


def last_point(path: Piecewise) -> LongRun:
    model, point = path.problem.model, path.sample(path.t[-1])
    state, efforts, prices = model.by_state(point.x), model.by_effort(point.u), model.by_state(point.prices)
    extinct = _extinct(path.scaled, point.x)
    return LongRun("none", state, efforts, float(point.profit()), shadow_prices=prices, extinct=extinct)
