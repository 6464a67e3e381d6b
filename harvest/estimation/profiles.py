"""Profile likelihoods. The 95% interval of a quantity holds the values at which, with all else refitted, the
objective is within χ²₁(0.95)/2 of its least.

Each quantity is a variable of a programme, so a point of its profile is one solve with that variable pinned.
The root √(2·rise) is nearly linear in it, and Newton's method finds where that reaches 1.96.

Following a profile finds only nearby optima, which can make an interval too narrow. So every fit that any
profile or start has found within the level must lie in every interval, and one that does not is followed too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Literal

from harvest.estimation.solver import Point, Programme

Z = 1.959963984540054  # the normal distribution's 97.5% point
LEVEL = Z**2 / 2
REACH = 1e4  # a profile that stays within the level over such a factor sets no limit
FLAT = 1e-6  # a rise below this is none
_NEARLY_FLAT = 0.01  # the reach is counted from where the rise was last below this
_FARTHEST = 30.0  # in the coordinate: from where the pull stops a runaway estimate, back to where data speak
_STRAINED = 0.01  # a rise that is mostly the wall against a vast first stock, and this much, is no limit
_BETTER = 1e-6
_CLOSED = 1e-5  # in the root
_STEP, _LONGEST, _GROWTH, _SHORTEST = 0.5, 3.0, 2.5, 1e-6
_MOST_SOLVES, _MOST_FAILURES = 60, 5

# "limit": the estimate's limit, or that wall, came first. "bound": an optimal effort met its min or max.
End = Literal["closed", "open", "limit", "bound", "lost"]


class BetterFit(Exception):
    """A profile has gone below the best fit."""

    def __init__(self, point: Point) -> None:
        self.point = point


def require_no_better(point: Point, best: Point) -> None:
    if point.value < best.value - _BETTER:
        raise BetterFit(point)


@dataclass
class Side:
    end: End
    last: Point  # the farthest within the level
    points: list[Point] = field(default_factory=list)  # all that were solved


def follow(programme: Programme, best: Point, j: int, sign: int, start: Point | None = None) -> Side:
    """Outwards from `start`, or from the best fit."""
    inner, outer, failures = start or best, math.inf, 0
    origin = anchor = sign * inner.w[j]
    wall = sign * (programme.high if sign > 0 else programme.low)[j]
    step = Z * programme.deviation(best, j)
    step, points = step if _SHORTEST < step < _STEP else _STEP, list[Point]()
    for _ in range(_MOST_SOLVES):
        here = sign * inner.w[j]
        if here >= wall - _SHORTEST:
            return Side("limit", inner, points)
        if here - anchor > math.log(REACH) or here - origin > _FARTHEST:
            return Side("open", inner, points)
        target = min(here + step, wall)
        near = points[-1] if points and abs(sign * points[-1].w[j] - target) < step / _GROWTH else inner
        # A shorter step is cheaper than IPOPT, but only that can cross a kink or leave a limit.
        point = programme.solve(near, {j: sign * target}, hard=False)
        if not point and (half := programme.solve(inner, {j: sign * (here + target) / 2}, hard=False)):
            point, target = half, (here + target) / 2
        if not (point := point or programme.solve(inner, {j: sign * target})):
            if (failures := failures + 1) > _MOST_FAILURES:
                break
            step /= _GROWTH**2
            continue
        require_no_better(point, best)
        rise = point.value - best.value
        points.append(point)
        root, slope = math.sqrt(2 * max(rise, 0.0)), sign * point.slopes[j]
        if programme.nlp.strain(point.w) > max(_STRAINED, (point.value - inner.value) / 2):
            return Side("limit", inner, points[:-1])
        if abs(root - Z) <= _CLOSED:
            return Side("closed", point, points)
        step = min(_GROWTH * (target - here), _LONGEST)
        if root < Z:
            inner, here, anchor = point, target, target if rise < _NEARLY_FLAT else anchor
        else:
            outer = target
        if outer - here < _SHORTEST:  # the outer point was on a worse branch
            outer, step = math.inf, _STEP / _GROWTH**2
            continue
        newton = target + (Z - root) * root / slope - here if slope > 0 and rise > FLAT else math.inf
        step = newton if 0 < newton < min(outer - here, step) else min((outer - here) / 2, step)
    return Side("lost", inner, points)


class Profile:
    def __init__(self, programme: Programme, best: Point, j: int) -> None:
        self.programme, self.best, self.j = programme, best, j
        self.sides = {sign: follow(programme, best, j, sign) for sign in (-1, 1)}

    def widen(self, point: Point) -> bool:
        """Make room for a fit that is within the level, and say whether there was none."""
        for sign, side in self.sides.items():
            if side.end == "closed" and sign * (point.w[self.j] - side.last.w[self.j]) > 1e-4:
                start = self.programme.solve(point, {self.j: point.w[self.j]})
                if not start or start.value > self.best.value + LEVEL:
                    start = point
                self.sides[sign] = further = follow(self.programme, self.best, self.j, sign, start)
                further.points += [
                    start,
                    *(p for p in side.points if p.value < self.best.value + LEVEL - _NEARLY_FLAT),
                ]
                return True
        return False

    @property
    def runs_off(self) -> int:
        """The way in which the fit is no worse without end, or 0 if it has a best value."""
        walled = self.programme.nlp.strain(self.best.w) > 0
        flat = [
            s
            for s, side in self.sides.items()
            if (side.end == "open" and side.last.value < self.best.value + FLAT)
            or (side.end == "limit" and walled)
        ]
        return flat[0] if len(flat) == 1 else 0
