"""The threshold between two optimal steady states of one stock (Skiba 1978).

From the threshold, the best path to the lower steady state and the best path to the upper one earn the same.
The difference between their values has the difference between their shadow prices as its slope, so Newton's
method finds it. Where only one of the two paths exists, the bracket is halved.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from harvest.optimal.control.scaled import Scaled
from harvest.optimal.control.search import Attempt, Search
from harvest.optimal.dynamic_result import Threshold
from harvest.optimal.steady import Candidate
from harvest.progress import progress


def thresholds(scaled: Scaled, known: Sequence[Candidate]) -> tuple[Threshold, ...]:
    problem = scaled.problem
    if problem.model.n > 1 or not problem.infinite or not problem.seasons.autonomous or scaled.absent.any():
        return ()
    by_level = {float(item.x[0]): item for item in reversed(known) if item.steady.feasible}
    pairs = itertools.pairwise(by_level[level] for level in sorted(by_level))
    return tuple(found for lower, upper in pairs if (found := _between(scaled, lower, upper, known)))


def _branches(scaled: Scaled, x: float, ends: tuple[Candidate, Candidate]) -> dict[int, tuple[float, float]]:
    """Value and shadow price from x, of the path that falls (0) and the one that rises (1), if any."""
    moved = dataclasses.replace(scaled, start=np.array([x]))
    search, found = Search(moved, ends[0].u, ends), dict[int, tuple[float, float]]()
    for end in ends:
        search.first_window(attempt := Attempt(*search.towards(end)))
        if attempt.window:
            search.finish(attempt)
        if attempt.solution and attempt.settled:
            point = moved.natural(attempt.solution.path, [0.0, attempt.solution.end])
            side = int(point.x[1, 0] > x)
            found[side] = max(
                found.get(side, (-np.inf, 0.0)), (attempt.solution.value, float(point.prices[0, 0]))
            )
    return found


def _between(
    scaled: Scaled, lower: Candidate, upper: Candidate, known: Sequence[Candidate]
) -> Threshold | None:
    model, width = scaled.problem.model, float(upper.x[0] - lower.x[0])
    low, high = float(lower.x[0]) + 1e-3 * width, float(upper.x[0]) - 1e-3 * width

    def look(x: float) -> tuple[int | None, dict[int, tuple[float, float]]]:
        progress(f"looking for the threshold near {x:.6g}")
        found = _branches(scaled, x, (lower, upper))
        return max(found, key=lambda side: found[side][0]) if found else None, found

    if look(low)[0] != 0 or look(high)[0] != 1:
        return None  # one of the two is not optimal even from beside itself
    # Where the paths do not overlap, the threshold is the unstable steady state between them.
    repellers = [item for item in known if low < item.x[0] < high and not item.steady.saddle]
    probes = [float(item.x[0]) + sign * 1e-3 * width for item in repellers for sign in (-1, 1)]
    x, value = (low + high) / 2, np.nan
    for _ in range(30):
        probes = [probe for probe in probes if low < probe < high]
        side, found = look(x := probes.pop(0) if probes else x)
        if side is None:
            return None
        low, high, value = (x, high, found[0][0]) if side == 0 else (low, x, found[1][0])
        guess = (low + high) / 2
        if len(found) == 2 and found[1][1] != found[0][1]:
            step = (found[0][0] - found[1][0]) / (found[1][1] - found[0][1])
            if abs(step) < 1e-7 * width:
                x, value = x + step, value + found[side][1] * step
                break
            guess, probes = (x + step, []) if low < x + step < high else (guess, probes)
        elif high - low < 2.5e-3 * width and (
            inside := [item for item in repellers if low < item.x[0] < high]
        ):
            x, value = float(inside[0].x[0]), inside[0].steady.profit / scaled.problem.discount
            break
        if high - low < 1e-5 * width:
            break
        x = guess
    return Threshold(model.by_state([x]), float(value), lower.steady.state, upper.steady.state)
