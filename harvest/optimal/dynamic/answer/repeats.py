"""The last turn of a cycle, copied on to the end of the policy. Nothing in it is solved or followed again."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from harvest.optimal.dynamic.answer.settings import POLICY
from harvest.optimal.dynamic.horizon.solution import Repeats
from harvest.optimal.dynamic.result import Arc
from harvest.optimal.dynamic.verify.replay import Plan


def repeated(plan: Plan, arcs: list[list[Arc]], repeats: Repeats) -> tuple[Plan, list[list[Arc]], int]:
    """With the number of turns added. A turn is cut away from any switch, so an arc runs across each seam."""
    times, efforts, kicks, _ = plan
    turn = times > (start := times[-1] - repeats.period)
    shifts = repeats.period * np.arange(1, 1 + min(repeats.more, POLICY.most_points // turn.sum()))
    end = float(times[-1] + shifts[-1:].sum())
    own = [kick for kick in kicks if kick.time > start]
    plan = Plan(
        np.append(times, times[turn] + shifts[:, None]),
        np.vstack([efforts, np.tile(efforts[turn], (len(shifts), 1))]),
        [*kicks, *(kick._replace(time=kick.time + by) for by in shifts.tolist() for kick in own)],
    )
    longer = []
    for *earlier, last in arcs:
        # The last arc is cut short by the path's end, so its forerunner a turn before stands for it.
        one = [arc for arc in earlier if arc.end > start]
        moved = (
            replace(arc, start=arc.start + by, end=arc.end + by) for by in shifts.tolist() for arc in one
        )
        start_of_last = last.start + (end - times[-1]) * bool(one)
        longer.append([*earlier, *moved, replace(last, start=float(start_of_last), end=end)])
    return plan, longer, len(shifts)
