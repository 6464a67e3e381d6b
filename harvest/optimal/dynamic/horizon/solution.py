"""From a first window to a solution over the whole horizon."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from harvest.errors import Failure
from harvest.optimal.dynamic.arcs.chatter import chatter_of
from harvest.optimal.dynamic.arcs.naming import name_arcs
from harvest.optimal.dynamic.arcs.polish import Polished, polish
from harvest.optimal.dynamic.discretise.mesh import divided
from harvest.optimal.dynamic.discretise.path import Piecewise, joined
from harvest.optimal.dynamic.discretise.scaling import Scaled
from harvest.optimal.dynamic.discretise.transcription import Ending, prices_at
from harvest.optimal.dynamic.horizon.cycles import Cycle, close_cycle, keeps_swinging, marks_of
from harvest.optimal.dynamic.search.march import Window, movement, windows
from harvest.optimal.dynamic.search.window import earnings, present_value
from harvest.optimal.pontryagin.hamiltonian import hamiltonian_of
from harvest.progress import progress

LEFT_OVER = 2e-8  # the share of the value that an infinite policy may leave beyond its end
_MARGIN, _LONGEST = 3, 200  # in units of 1/δ
UNBOUNDED = (
    "The problem is unbounded: profit grows about as fast as it is discounted, or faster, so waiting "
    "always pays. "
    "Raise the discount rate, limit the growth, or give a finite horizon."
)


@dataclass(frozen=True)
class Solution:
    polished: Polished  # its path runs as far as the policy or, with a cycle, to the end of the first turn
    value: float
    end: float  # of the policy
    window: Window  # the last one solved, from which the long run can be pursued
    cycle: Cycle | None = None

    @property
    def path(self) -> Piecewise:
        return self.polished.path

    def whole(self) -> Piecewise:
        """The path to the end of the policy, with the cycle repeated."""
        if self.cycle is None:
            return self.path
        turns = math.ceil((self.end - self.cycle.end) / (self.cycle.end - self.cycle.start))
        return joined([self.path, *[self.path.between(self.cycle.start, self.cycle.end)] * turns])


def value_of(scaled: Scaled, path: Piecewise) -> float:
    """The value of a path that reaches a finite horizon, or else with its last profits kept up."""
    problem, end = scaled.problem, path.t[-1]
    if end == problem.horizon:
        point = scaled.natural(path, end)
        rest = float(hamiltonian_of(problem.statement).salvage(point.x, point.u, end, problem.data)[0][0])
    else:
        left, (flow, decay) = problem.horizon - end, _outlook(scaled, path)
        rest = flow * (-math.expm1(-decay * left) / decay if decay else left)
    return present_value(scaled, path) + math.exp(-problem.discount * end) * rest


def _outlook(scaled: Scaled, path: Piecewise, gross: bool = False) -> tuple[float, float]:
    """The flow of profit after a path ends, and the rate at which its present value decays.

    It is the mean over the last third or, where profit rises with a trend in t, the last flow and its growth.
    """
    problem, first = scaled.problem, int(path.interval_at(path.t[-1] - (path.t[-1] - path.t[0]) / 3))
    recent = path.select(slice(first, None), path.t[first:])
    z = problem.discount * recent.h
    durations = recent.h * np.where(z > 0, -np.expm1(-z) / np.maximum(z, 1e-300), 1.0)
    earned = earnings(scaled, recent)[gross]
    flows = earned / durations
    trend = not problem.seasons.autonomous and math.isinf(problem.seasons.shortest)
    if trend and len(flows) > 1 and flows[0] > 0 and (np.diff(flows) > 0).all():
        middle = recent.times(0.5)[:, 0]
        growth = min(math.log(flows[-1] / flows[0]) / (middle[-1] - middle[0]), 0.95 * problem.discount)
        return float(flows[-1] * math.exp(growth * recent.h[-1] / 2)), problem.discount - growth
    return float(earned.sum() / durations.sum()), problem.discount


def policy_end(scaled: Scaled, path: Piecewise) -> float:
    """When the rest of an infinite horizon stops mattering, if profits go on as at the path's end."""
    discount, (flow, decay) = scaled.problem.discount, _outlook(scaled, path, gross=True)
    ratio = flow / decay / max(abs(value_of(scaled, path)), 1e-9 * scaled.worth)
    late = (math.log(max(ratio, 1e-300) / LEFT_OVER) - (discount - decay) * path.t[-1]) / decay
    return max(float(late), -math.log(LEFT_OVER) / discount)


def held_on(scaled: Scaled, path: Piecewise) -> Piecewise:
    """A coarse path with its last efforts kept up to the end of the policy."""
    end = policy_end(scaled, path) if scaled.problem.infinite else scaled.problem.horizon
    return path.on(np.append(path.t[path.t < end], end))


def complete(scaled: Scaled, first: Window) -> Solution:
    problem, kept, tried = scaled.problem, list[Piecewise](), 0.0
    for window in windows(scaled, first):
        kept.append(window.kept)
        path = joined(kept)
        if window.last:
            polished = polish(scaled, path.replace(t=np.append(path.t[:-1], problem.horizon)), Ending())
            return Solution(polished, value_of(scaled, polished.path), problem.horizon, window)
        progress(f"following the optimal path past t = {path.t[-1]:.4g}")
        if not problem.infinite:
            continue
        _require_bounded(scaled, kept)
        end = policy_end(scaled, path)
        still = problem.seasons.autonomous and movement(scaled, window) < 2e-3
        if not still and (problem.seasons.autonomous or problem.seasons.period) and path.t[-1] > 1.9 * tried:
            tried = path.t[-1]
            if solution := _as_cycle(scaled, path, window, end):
                return solution
        if still or path.t[-1] >= end + _MARGIN * problem.span:
            break
    return _to_the_end(scaled, path, window, end)


def _require_bounded(scaled: Scaled, kept: list[Piecewise]) -> None:
    values = [present_value(scaled, path) for path in kept[-3:]]
    length = kept[-1].t[-1] - kept[-1].t[0]
    growing = len(values) == 3 and 0 < values[0] < values[1] < values[2] and length > scaled.problem.span
    if growing or kept[-1].t[-1] > _LONGEST * scaled.problem.span:
        raise Failure(UNBOUNDED)


def _as_cycle(scaled: Scaled, path: Piecewise, window: Window, end: float) -> Solution | None:
    if chatter_of(scaled, path):
        return None
    marks = marks_of(scaled, name_arcs(scaled, path), 0.97 * path.t[-1])
    if not keeps_swinging(scaled, path, marks):
        return None
    if not (closed := close_cycle(scaled, path, marks, 1.5 * end)):
        return None
    polished, cycle = closed
    path, discount = polished.path.between(0.0, cycle.end), scaled.problem.discount
    # What the turn gains or loses in stocks by not quite closing is counted at their shadow prices.
    ends = scaled.natural(path, [cycle.start, cycle.end])
    drift = math.exp(-discount * cycle.end) * ends.prices[1] @ (ends.x[1] - ends.x[0])
    turn = present_value(scaled, path.between(cycle.start, cycle.end))
    fade = math.exp(-discount * (cycle.end - cycle.start))
    value = present_value(scaled, path) + (fade * turn + drift) / (1 - fade)
    trimmed = dataclasses.replace(polished, path=path)
    return Solution(trimmed, float(value), max(end, cycle.end), window, cycle)


def _to_the_end(scaled: Scaled, path: Piecewise, window: Window, end: float) -> Solution:
    """Polish with a margin beyond the policy's end, so that the cut-off never shows in the policy."""
    problem = scaled.problem
    margin = min(_MARGIN * problem.span, 2 * problem.seasons.shortest)
    far = end + margin
    ending = prices_at(scaled, *((path, far) if far < path.t[-1] else (window.path, window.cut)))
    mesh = path.t[path.t < far - 1e-3 * margin]
    mesh = np.append(
        mesh[:-1], divided(np.array([mesh[-1], far]), np.ceil([(far - mesh[-1]) / problem.span]).astype(int))
    )
    # Whatever the cut-off disturbs dies away within a few intervals, so the margin gets many.
    late = mesh[1:] > end + margin / 4
    mesh = divided(mesh, np.where(late, math.ceil(8 / late.sum()), 1))
    polished = polish(scaled, path.on(mesh), ending, margin)
    trimmed = dataclasses.replace(polished, path=polished.path.between(0.0, end))
    return Solution(trimmed, value_of(scaled, polished.path), end, window)
