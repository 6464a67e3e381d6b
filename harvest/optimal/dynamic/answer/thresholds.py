"""The threshold between two optimal steady states of one stock (Skiba, Econometrica 46, 1978).

From the threshold, the best path to the lower steady state and the best path to the upper one earn the same.
The difference between their values has the difference between their shadow prices as its slope, so Newton's
method finds it. Where only one of the two paths exists, the bracket is halved.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from harvest.errors import Failure
from harvest.model.batch import Array
from harvest.model.sampling import spread
from harvest.optimal.dynamic.answer.settings import THRESHOLD
from harvest.optimal.dynamic.arcs.polish import polish
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.scaling import ScaledProblem
from harvest.optimal.dynamic.discretise.value import value_of
from harvest.optimal.dynamic.horizon.selection import finished
from harvest.optimal.dynamic.horizon.settings import HORIZON
from harvest.optimal.dynamic.nlp.interval import prices_at
from harvest.optimal.dynamic.result import Threshold
from harvest.optimal.dynamic.search.starts import towards
from harvest.optimal.pontryagin.steady import Candidate
from harvest.optimal.problem import DiscountedProblem
from harvest.progress import progress


def thresholds(scaled: ScaledProblem, known: Sequence[Candidate]) -> tuple[Threshold, ...]:
    problem = scaled.problem
    if (
        problem.model.n > 1
        or not problem.infinite
        or not problem.seasons.autonomous
        or scaled.units.absent.any()
    ):
        return ()
    by_level = {float(item.x[0]): item for item in reversed(known) if item.steady.feasible}
    pairs = itertools.pairwise(by_level[level] for level in sorted(by_level))
    return tuple(found for lower, upper in pairs if (found := _between(scaled, lower, upper, known)))


class _Branches:
    """The best path that falls (0) and the best that rises (1), each continued from its last sighting."""

    def __init__(self, scaled: ScaledProblem, ends: tuple[Candidate, Candidate]) -> None:
        self.scaled, self.ends, self.last = scaled, ends, dict[int, Piecewise]()

    def at(self, x: float) -> dict[int, tuple[float, float]]:
        """The value and the shadow price from x, of those that exist."""
        moved = ScaledProblem(self.scaled.problem, np.array([x]), self.scaled.units.value)
        rates, found = _rates(moved.problem, moved.start), dict[int, tuple[float, float]]()
        for side, possible in enumerate((np.nanmin(rates) < 0, np.nanmax(rates) > 0)):
            for solve in (self._continued, self._afresh):
                if possible and side not in found and (path := solve(moved, side)):
                    point = path.sample(path.t[[0, -1]])
                    self.last[went := int(point.x[1, 0] > x)] = path
                    found.setdefault(went, (value_of(path), float(point.prices[0, 0])))
        return found

    def _continued(self, moved: ScaledProblem, side: int) -> Piecewise | None:
        path, y0 = self.last.get(side), moved.units.to_y(moved.start)
        if path is None or np.abs(y0 - path.at(path.y, 0.0)).max() > THRESHOLD.continued:
            return None
        guess = path.replace(scaled=moved).started_at(y0)
        polished = polish(guess, prices_at(path, path.t[-1]), HORIZON.margin_spans * moved.problem.span)
        return polished.path if polished.converged else None

    def _afresh(self, moved: ScaledProblem, side: int) -> Piecewise | None:
        (attempt := towards(moved, self.ends[side])).solve()
        return solution.path if (solution := finished(attempt)) and solution.polished.converged else None


def _between(
    scaled: ScaledProblem, lower: Candidate, upper: Candidate, known: Sequence[Candidate]
) -> Threshold | None:
    width = float(upper.x[0] - lower.x[0])
    low, high = float(lower.x[0]) + THRESHOLD.beside * width, float(upper.x[0]) - THRESHOLD.beside * width
    branches = _Branches(scaled, (lower, upper))

    def look(x: float) -> tuple[int | None, dict[int, tuple[float, float]]]:
        progress(f"looking for the threshold near {x:.6g}")
        found = branches.at(x)
        return max(found, key=lambda side: found[side][0]) if found else None, found

    def threshold(x: float, value: float) -> Threshold:
        return Threshold(scaled.problem.model.by_state([x]), value, lower.steady.state, upper.steady.state)

    sides = look(low)[0], look(high)[0]
    if None in sides:
        raise Failure("There may be a threshold between two long runs, but it could not be looked for.")
    if sides != (0, 1):
        return None  # one of the two is not optimal even from beside itself
    # Where the paths do not overlap, the threshold is the rest point that parts them.
    divides, near = _divides(scaled.problem, known, low, high), THRESHOLD.near * width
    probes = [x + sign * near for x in divides for sign in (1, -1)]
    x = (low + high) / 2
    for _ in range(THRESHOLD.tries):
        probes = [probe for probe in probes if low < probe < high]
        side, found = look(x := probes.pop(0) if probes else x)
        if side is None:
            break
        low, high = (x, high) if side == 0 else (low, x)
        value, price = found[side]
        if len(found) == 2 and found[1][1] != found[0][1]:
            step = (found[0][0] - found[1][0]) / (found[1][1] - found[0][1])
            if abs(step) < THRESHOLD.accuracy * width:
                return threshold(x + step, value + price * step)
            if low < x + step < high:
                x, probes = x + step, []
                continue
        if high - low < THRESHOLD.bracket[1] * near:
            for divide in (divide for divide in divides if low < divide < high):
                return threshold(divide, value + price * (divide - x))
            if high - low < THRESHOLD.bracket[0] * near:
                break
        x = (low + high) / 2
    raise Failure(f"A threshold between two long runs lies near {x:.4g}, but could not be located exactly.")


def _divides(problem: DiscountedProblem, known: Sequence[Candidate], low: float, high: float) -> list[float]:
    """The unstable steady states, and the levels below which no effort lets the stock grow."""
    levels = [float(item.x[0]) for item in known if low < item.x[0] < high and not item.steady.saddle]
    for _ in range(THRESHOLD.rounds):
        grid = np.linspace(low, high, THRESHOLD.points)
        growing = np.nanmax(_rates(problem, grid[:, None, None]), axis=(1, 2)) > 0
        if not len(turns := np.flatnonzero(~growing[:-1] & growing[1:])):
            return levels
        low, high = grid[turns[-1] : turns[-1] + 2]
    return [float(high), *levels]


def _rates(problem: DiscountedProblem, x: Array) -> Array:
    """The stock's rate under a spread of efforts, their limits included."""
    shares = np.round(THRESHOLD.lattice * spread(THRESHOLD.efforts, problem.model.m)) / THRESHOLD.lattice
    return problem.model.rate(x, np.where(shares == 1, problem.u_max, problem.efforts_at(shares)))
