"""From a first window to a polished solution over the whole horizon.

Windows are added until the horizon is reached, the path stands still, or it repeats. A cycle of period P that
earns V₁ in a turn is worth V₁/(1 − exp(−δP)) from its start.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harvest.errors import Failure
from harvest.optimal.dynamic.arcs.chatter import chatter_of
from harvest.optimal.dynamic.arcs.naming import name_arcs
from harvest.optimal.dynamic.arcs.polish import Polished, polish_at_last
from harvest.optimal.dynamic.discretise.mesh import divided
from harvest.optimal.dynamic.discretise.path import Piecewise, joined
from harvest.optimal.dynamic.discretise.value import policy_end, present_value, value_of
from harvest.optimal.dynamic.horizon.cycles import Cycle, close_cycle, keeps_swinging, section_times
from harvest.optimal.dynamic.horizon.settings import CYCLE, HORIZON
from harvest.optimal.dynamic.nlp.interval import SALVAGE, prices_at
from harvest.optimal.dynamic.search.ending import freely_ended
from harvest.optimal.dynamic.search.failure import UNBOUNDED
from harvest.optimal.dynamic.search.windows import Window, windows
from harvest.progress import progress


class Repeats(NamedTuple):
    """A path's last turn comes again for ever, and `more` times before the policy ends."""

    period: float
    more: int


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
        """The path with its cycle repeated: to the end of the policy, or until `repeats` takes over."""
        if self.cycle is None:
            return self.path
        turns = min(self._turns, HORIZON.most_turns)
        return joined([self.path, *[self.path.between(self.cycle.start, self.cycle.end)] * turns])

    @property
    def _turns(self) -> int:
        return (
            math.ceil((self.end - self.cycle.end) / (self.cycle.end - self.cycle.start)) if self.cycle else 0
        )

    @property
    def repeats(self) -> Repeats | None:
        if not self.cycle or self._turns <= HORIZON.most_turns:
            return None
        return Repeats(self.cycle.end - self.cycle.start, self._turns - HORIZON.most_turns)


def complete(first: Window) -> Solution:
    problem, kept, tried = first.path.problem, list[Piecewise](), 0.0
    for window in windows(first):
        kept.append(window.kept)
        path = joined(kept)
        if window.last:
            path = path.replace(t=np.append(path.t[:-1], path.problem.horizon))
            polished = polish_at_last(
                freely_ended(path) if problem.free and path.in_steps.all() else path, SALVAGE
            )
            return Solution(polished, value_of(polished.path), polished.path.problem.horizon, window)
        progress(f"following the optimal path past t = {path.t[-1]:.4g}")
        if not problem.infinite:
            continue
        _require_bounded(kept)
        end, still = policy_end(path), problem.seasons.autonomous and window.movement < HORIZON.still
        still &= not problem.form.shares  # a stock that is eked out counts however rare it is
        may_cycle = not still and (problem.seasons.autonomous or problem.period)
        if may_cycle and path.t[-1] > HORIZON.cycle_retry * tried:
            tried = math.inf if problem.period and path.t[-1] > 2 * problem.seasons.since else path.t[-1]
            if solution := _as_cycle(path, window, end):
                return solution
        if still or path.t[-1] >= end + HORIZON.margin_spans * problem.span:
            break
    solution = _to_the_end(path, window, end)
    if solution.polished.settled and may_cycle and not problem.period:
        # A coarse mesh damps small swings, which the polished path then shows.
        return _as_cycle(solution.path, window, end) or solution
    return solution


def _require_bounded(kept: list[Piecewise]) -> None:
    values, span = [present_value(path) for path in kept[-HORIZON.growing_windows :]], kept[-1].problem.span
    growing = len(values) == HORIZON.growing_windows and all(
        a < b for a, b in itertools.pairwise([0, *values])
    )
    if (growing and np.ptp(kept[-1].t) > span) or kept[-1].t[-1] > HORIZON.longest_spans * span:
        raise Failure(UNBOUNDED)


def _as_cycle(path: Piecewise, window: Window, end: float) -> Solution | None:
    if path.in_steps.any() and chatter_of(path):
        return None
    sections = section_times(name_arcs(path), CYCLE.trusted * path.t[-1])
    # Seasons whose stocks are still drifting when the policy is half over are better solved to its end.
    latest = max(end / 2, 2 * path.t[-1]) if path.problem.period else math.inf
    if not (keeps_swinging(path, sections) and (closed := close_cycle(path, sections, latest))):
        return None
    polished, cycle = closed
    if cycle.gap > CYCLE.closure and path.problem.period and end < HORIZON.most_seasons * path.problem.period:
        return None
    path, discount = polished.path.between(0.0, cycle.end), path.problem.discount
    # What the turn gains or loses in stocks by not quite closing is counted at their shadow prices.
    ends = path.sample([cycle.start, cycle.end])
    drift = math.exp(-discount * cycle.end) * ends.prices[1] @ (ends.x[1] - ends.x[0])
    turn, fade = (
        present_value(path.between(cycle.start, cycle.end)),
        math.exp(-discount * (cycle.end - cycle.start)),
    )
    value = present_value(path) + (fade * turn + drift) / (1 - fade)
    return Solution(
        dataclasses.replace(polished, path=path), float(value), max(end, cycle.end), window, cycle
    )


def _to_the_end(path: Piecewise, window: Window, end: float) -> Solution:
    """Polish with a margin beyond the policy's end, so that the cut-off never shows in the policy."""
    problem = path.problem
    margin = min(HORIZON.margin_spans * problem.span, 2 * problem.seasons.shortest)
    far = end + margin
    terminal = prices_at(path, far) if far < path.t[-1] else prices_at(window.path, window.cut)
    *mesh, last = path.t[path.t < far - HORIZON.sliver * margin]
    points = np.append(mesh, divided(np.array([last, far]), math.ceil((far - last) / problem.span)))
    late = points[1:] > end + HORIZON.margin_start * margin
    points = divided(points, np.where(late, math.ceil(HORIZON.margin_intervals / late.sum()), 1))
    polished = polish_at_last(path.on(points), terminal, margin)
    trimmed = dataclasses.replace(polished, path=polished.path.between(0.0, end))
    return Solution(trimmed, value_of(polished.path), end, window)
