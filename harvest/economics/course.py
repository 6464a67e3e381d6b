"""A policy's path, sampled closely enough that nothing happens between its times.

Between two times the states are read from the cubic that matches x and dx/dt at both (Hermite's). An
interval is split until the trapezoidal rule holds across it, and the cubics then show where each watched
quantity has a trough. Those times are added, so that every number reported is the integrator's own.

Over k times, x is (k, n) and u is (k, m). What is watched is a function of (x, u, t), as (..., columns).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from harvest.model.batch import Array
from harvest.model.model import Model
from harvest.model.trajectory import Past

Watch = Callable[[Array, Array, Array], Array]

# The trapezoidal rule may miss by this share of an interval's motion, which takes ten times to a turn of a
# cycle; or by this share of the scale, which is the integrator's noise.
_BENT, _NOISE = 0.02, 1e-7
_PARTS = 4  # into which an interval is split, and at which it is probed
_MOST_TIMES, _MOST_PASSES = 20_000, 10  # some two thousand turns of a cycle
_MOST_TROUGHS = 64  # of each quantity, that are located
_ZOOMS, _ACROSS = 3, 17  # each narrows a trough eightfold
_DEEPER = 1e-9  # by which a trough must undercut every sample, in the watched quantity's own units
_HALVINGS = 40  # place a crossing to rounding


@dataclass(frozen=True)
class Course:
    """A time is repeated where the efforts jump, and they are linear between times."""

    t: Array
    x: Array
    u: Array
    value: Array | None = None  # the present value earned so far
    totals: Array | None = None  # (k, budgets): what each has summed so far
    past: Past | None = None  # with delays, the integrator's own path at any time

    def efforts_at(self, times: Array) -> Array:
        """After any jump."""
        return np.stack([np.interp(times, self.t, effort) for effort in self.u.T], axis=-1)

    def with_times(self, times: Array) -> tuple[Array, Array]:
        """Its times and efforts, with some more."""
        more = np.setdiff1d(times, self.t)
        places = np.searchsorted(self.t, more)
        return np.insert(self.t, places, more), np.insert(self.u, places, self.efforts_at(more), axis=0)


class Between:
    """A course at all times. `marks` are times at which a watched quantity may change without the states."""

    def __init__(self, model: Model, course: Course, watch: Watch, marks: Array) -> None:
        self.course, self.watch = course, watch
        self.slope = np.nan_to_num(model.rate(course.x, course.u, course.t), posinf=0.0, neginf=0.0)
        probes = np.linspace(course.t[:-1], course.t[1:], _PARTS + 1)
        self.probes = np.union1d(probes, marks[marks < course.t[-1]])

    def watched(self, times: Array) -> Array:
        t, x = self.course.t, self.course.x
        if past := self.course.past:
            states, efforts = (part.reshape(*times.shape, -1) for part in past(times.ravel()))
            return self.watch(states, efforts, times)
        k = np.clip(np.searchsorted(t, times, side="right") - 1, 0, len(t) - 2)
        h = (t[k + 1] - t[k])[..., None]
        s, rise = (times - t[k])[..., None] / np.where(h > 0, h, 1.0), x[k + 1] - x[k]
        bend = (1 - s) * (h * self.slope[k] - rise) + s * (rise - h * self.slope[k + 1])
        return self.watch(x[k] + s * rise + s * (1 - s) * bend, self.course.efforts_at(times), times)

    def splits(self, size: Array) -> Array:
        """More times, in the intervals that a cubic cannot follow."""
        if self.course.past:
            return np.empty(0)
        t, rise, slope = self.course.t, np.diff(self.course.x, axis=0), self.slope
        half = np.diff(t)[:, None] / 2
        motion = np.abs(rise) + half * (np.abs(slope[:-1]) + np.abs(slope[1:]))
        miss = np.abs(rise - half * (slope[:-1] + slope[1:]))
        k = np.flatnonzero((miss > _BENT * motion + _NOISE * size).any(axis=1))
        return np.linspace(t[k], t[k + 1], _PARTS + 1)[1:-1].T.ravel()

    def troughs(self) -> Array:
        """For each quantity, the time of a trough that is below all its samples, if there is one."""
        course, probes, found = self.course, self.probes, []
        sampled = self.watch(course.x, course.u, course.t).min(axis=0)
        for column, values in enumerate(self.watched(probes).T):
            before, after = np.append(values[1], values[:-1]), np.append(values[1:], values[-2])
            # A trough goes below its lowest probe by less than the probes beside that one are above it.
            reach = 2 * values - np.maximum(before, after)
            dips = np.flatnonzero(
                (values <= before) & (values <= after) & (reach < sampled[column] - _DEEPER)
            )
            if not len(dips := dips[np.argsort(reach[dips])][:_MOST_TROUGHS]):
                continue
            early, late = probes[np.maximum(dips - 1, 0)], probes[np.minimum(dips + 1, len(probes) - 1)]
            for _ in range(_ZOOMS):
                times = np.linspace(early, late, _ACROSS)
                depths, each = self.watched(times)[..., column], np.arange(len(dips))
                k = depths.argmin(axis=0)
                early, late = times[np.maximum(k - 1, 0), each], times[np.minimum(k + 1, _ACROSS - 1), each]
            found += [*times[k, each][depths[k, each] < sampled[column] - _DEEPER]]
            found += [*probes[dips][values[dips] < depths[k, each] - _DEEPER]]
        return np.array(found)

    def crossing(self, column: int, level: float, known: float) -> float:
        """When a quantity first falls below the level, as it has by the time `known`."""
        probes = np.append(self.probes[self.probes < known], known)
        k = int(np.append(self.watched(probes[:-1])[:, column] < level, True).argmax())
        early, late = probes[max(k - 1, 0)], probes[k]
        for _ in range(_HALVINGS):
            middle = (early + late) / 2
            below = self.watched(np.array([middle]))[0, column] < level
            early, late = (early, middle) if below else (middle, late)
        return float(late)


def resolved(
    course: Course,
    follow: Callable[[Array, Array], Course],
    between: Callable[[Course], Between],
    size: Array,
) -> tuple[Course, bool]:
    """The course followed again at more times, and whether those were enough."""
    for _ in range(_MOST_PASSES):
        curve = between(course)
        splits, troughs = curve.splits(size), curve.troughs()
        more = np.append(troughs, splits[: max(0, _MOST_TIMES - len(course.t))])
        full = len(course.t) >= _MOST_TIMES
        if not len(np.setdiff1d(more, course.t)):
            break
        if (closer := follow(*course.with_times(more))).t[-1] < course.t[-1]:
            return course, False
        course = closer
        if full:
            break
    # Splits may go on for ever around a corner, but only in a few intervals, which are by then very short.
    return course, not full or not len(splits)
