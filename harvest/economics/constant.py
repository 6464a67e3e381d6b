"""Projections: efforts followed from the initial state, and valued as the discounted problem has it.

    V(u) = ∫ exp(−δt) π(x, u, t) dt + exp(−δT) salvage(x(T)),  with dx/dt = f(x, u, t).

A stock below zero is read as zero. So one that a harvest such as E√x brings to zero stays there, and one that
a quota drives through zero breaks its limit by an amount that a search can use.

u is (m,), and a path's states are (times, n).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from harvest.case.access import spec_of
from harvest.economics.course import Between, Course, resolved
from harvest.economics.limits import Limits
from harvest.model import Array, Model, scales_of, spread
from harvest.model.events import stops_between
from harvest.model.integrate import Stop, Trajectory, integrate
from harvest.model.seasons import seasons_of

SLACK = 1e-7  # the share by which a limit may be missed
TIGHT = 1e-10  # the integrator's tolerance for what is reported
_FORGOTTEN = 1e9  # an infinite horizon is valued until discounting has divided by this
_AFTERWARDS = 1e4  # the multiple of that time up to which its limits are still looked at
_LATER, _FEW_LATER = 33, 5  # the times at which they are: for a report, and in a search
_MOST_STRETCHES = 40  # of that time, over which swings that still grow are followed
_MOST_STEPS = 2000  # of the integrator between two times
_TIMES = 400  # from which a path is resolved
_FINER, _MOST_TIMES, _FURTHER = (1, 12, 144), 1000, 1.1  # closer times are tried while they help
_AROUND = 129  # times across the two intervals in which a limit is first broken
_NOTHING = 1e-100  # stands for zero, so that a ratio or a logarithm of stocks stays finite
_PER_SEASON, _MOST_MARKS = 8, 200_000  # the times at which a seasonal constraint is probed


@dataclass(frozen=True)
class Projection:
    """The arrays have an entry for each of the horizon's limits."""

    course: Course  # as far as it could be followed
    value: float  # NaN if that is not to the end
    margins: Array  # the least along the way; negative where a limit is broken
    when: Array  # the time of that least margin
    residuals: Array  # of the equalities, with their signs: at the end, or on average
    why_stopped: Callable[[], Stop | None]
    resolved: bool = False  # whether the margins hold between the course's times too

    @property
    def u(self) -> Array:
        return self.course.u[0]

    @property
    def size(self) -> float:
        """Of the value, which may be a small difference of gains and losses."""
        return float(
            np.abs(np.append(self.value, [] if self.course.value is None else self.course.value)).max()
        )

    @property
    def shortfall(self) -> float:
        return float(-np.nan_to_num(self.margins, nan=-np.inf).min(initial=0.0))

    @property
    def feasible(self) -> bool:
        return math.isfinite(self.value) and self.shortfall <= SLACK


def _reached(path: Trajectory, t: Array, u: Array) -> Course:
    """Of a path under the efforts u at the times t, to which it has added its events."""
    if len(path.t) > len(t):
        t, u = Course(t, path.x, u).with_times(path.t)
    kept = np.isfinite(path.value + path.x.sum(axis=1))
    return Course(t[kept], path.x[kept], u[kept], path.value[kept])


class Horizon:
    """The discounted problem's terms, for efforts that are given."""

    def __init__(self, model: Model) -> None:
        table, self.scales, equations = spec_of(model.case).dynamic, scales_of(model), model.equations
        floors = tuple(np.where(model.x_min >= 0, _NOTHING, -np.inf).tolist())
        self.model = replace(model, equations=equations.floored(floors))
        self.discount = model.case.parameters.get("discount", 0.0)
        finite = table if table and math.isfinite(table.horizon) else None
        self.end = float(finite.horizon) if finite else math.log(_FORGOTTEN) / self.discount
        self.infinite, self.salvage = not finite, finite.salvage if finite else None
        self.limits = Limits(model, self.scales, finite.final if finite else {})
        # Whether something can be broken along the way, and mended later.
        self.watched = bool((self.limits.minded & ~self.limits.final).any())
        self.timeless = not equations.depends_on_time(equations.rate, equations.slack)
        self.open_ended = self.infinite and self.watched and self.timeless  # limits outlast the value
        self._marks = stops_between(model, np.array([0.0, self.end]), with_limits=True)
        if equations.depends_on_time(equations.slack):
            season = seasons_of(model, self.scales.x, model.held + self.scales.u).shortest
            stride = min(max(season / _PER_SEASON, self.end / _MOST_MARKS), self.end)
            self._marks = np.union1d(self._marks, np.arange(0.0, self.end, stride))

    def times(self, count: int) -> Array:
        """Dense at first, when the stocks move most; and uneven, so as not to keep step with a season."""
        share = (np.arange(count + 1) + np.pad(spread(count - 1, 1)[:, 0] - 0.5, 1)) / count
        stretch = max(1.0, math.log1p(self.end * self.scales.rate))
        return self.end * (np.expm1(stretch * share) / np.expm1(stretch))

    def between(self, course: Course) -> Between:
        return Between(self.model, course, self.limits.watched, self._marks)

    def _path(self, t: Array, u: Array, tolerance: float) -> Trajectory:
        assert self.model.initial is not None
        follow = functools.partial(integrate, scale=self.scales.x, discount=self.discount, show_events=True)
        return follow(self.model, self.model.initial, t, u, tolerance=tolerance, max_steps=_MOST_STEPS)

    def sketch(self, u: Array, count: int, tolerance: float, also: Array | None = None) -> Projection:
        """Constant efforts, with the limits looked at only at `count` times and those in `also`.

        A stock that runs off to infinity uses up every step allowed, so few are allowed between two times.
        A path that is merely long gets further when the times are closer.
        """
        stalled = 0.0
        for finer in _FINER:
            t = np.union1d(self.times(count * finer), [] if also is None else also)
            path = self._path(t, efforts := np.tile(u, (len(t), 1)), tolerance)
            lost = path.t[~np.isfinite(path.value + path.x.sum(axis=1))]
            if path.complete or not lost[0] > _FURTHER * stalled or count * finer > _MOST_TIMES:
                break
            stalled = lost[0]
        return self._projection(_reached(path, t, efforts), path, constant=True)

    def follow(self, u: Array) -> Projection:
        """Constant efforts, with the limits looked at throughout."""
        return self._resolved(self.sketch(u, _TIMES, TIGHT), constant=True)

    def replay(self, t: Array, u: Array) -> Projection:
        """The same for efforts that vary, as far as their last time."""
        path = self._path(t, u, TIGHT)
        return self._resolved(self._projection(_reached(path, t, u), path, constant=False), constant=False)

    def _resolved(self, rough: Projection, *, constant: bool) -> Projection:
        if len(rough.course.t) < 2:
            return rough

        def follow(t: Array, u: Array) -> Course:
            return _reached(self._path(t, u, TIGHT), t, u)

        course, enough = resolved(rough.course, follow, self.between, self.scales.x)
        complete = math.isfinite(rough.value)
        return self.judged(course, rough.why_stopped, complete=complete, constant=constant, resolved=enough)

    def _projection(self, course: Course, path: Trajectory, *, constant: bool) -> Projection:
        return self.judged(course, path.why_stopped, complete=path.complete, constant=constant)

    def judged(
        self,
        course: Course,
        why_stopped: Callable[[], Stop | None] = lambda: None,
        *,
        complete: bool = True,
        constant: bool = False,
        resolved: bool = False,
    ) -> Projection:
        """From the course's own times. Constant efforts must keep their limits long after the value is in."""
        limits, (t, x, u), value = self.limits, (course.t, course.x, course.u), math.nan
        if complete and course.value is not None:
            value = float(course.value[-1] + self.salvaged(x[-1], u[-1]))
        room = limits.room(x, u, t)
        residuals = np.where(limits.final, room[-1], room.mean(axis=0))
        along = limits.margins(x, u, t)
        if complete and constant and self.open_ended and along.min(initial=0.0) >= -SLACK:
            for times, margins in self._afterwards(x[-1], u[-1], closely=len(t) > _TIMES):
                t, along = np.append(t, times), np.vstack([along, margins])
        margins = np.where(limits.final & complete, -np.abs(residuals), along.min(axis=0))
        when = np.where(limits.final, self.end, t[along.argmin(axis=0)])
        return Projection(course, value, margins, when, residuals, why_stopped, resolved)

    def _afterwards(self, x: Array, u: Array, *, closely: bool) -> Iterator[tuple[Array, Array]]:
        """Later times, and the margins then."""

        def seen(times: Array) -> tuple[Array, Array, Array]:
            states = integrate(self.model, x, times, u, scale=self.scales.x, max_steps=_MOST_STEPS).x
            times, states = (rows[np.isfinite(states).all(axis=1)] for rows in (times, states))
            return times, self.limits.margins(states, np.tile(u, (len(times), 1)), times), states[-1]

        # Swings that still grow have not shown their range, so they are followed closely until they have.
        start, lowest = self.end, np.full(len(self.limits.names), np.inf)
        for _ in range(_MOST_STRETCHES if closely else 0):
            times, margins, x = seen(start + self.end * np.sort(np.append(spread(_TIMES, 1), [0, 1])))
            yield times, margins
            start, falling = times[-1], margins.min(axis=0) < lowest - SLACK
            swinging = (np.diff(np.sign(np.diff(margins, axis=0)), axis=0) > 0).any(axis=0)
            if (
                not (falling & swinging).any()
                or (lowest := np.minimum(lowest, margins.min(axis=0))).min() < -SLACK
            ):
                break
        # A cycle soon uses up the steps between these times, and a slow drift does not.
        yield seen(np.geomspace(start, _AFTERWARDS * self.end, _LATER if closely else _FEW_LATER))[:2]

    def salvaged(self, x: Array, u: Array) -> float:
        if not self.salvage:
            return 0.0
        at = np.where(self.model.x_min >= 0, np.maximum(x, _NOTHING), x)
        return math.exp(-self.discount * self.end) * float(self.model.evaluate(self.salvage, at, u, self.end))

    def breaches(self, run: Projection, slack: float = SLACK) -> dict[str, float]:
        """Each limit that is broken, with the time at which it first is; infinity if that is past the end."""
        course, found = run.course, {}
        for k in np.flatnonzero(~(run.margins >= -slack)):
            if self.limits.final[k] or len(course.t) < 2:
                time = run.when[k]
            elif (along := self.limits.margins(course.x, course.u, course.t)[:, k]).min() >= -slack:
                time = math.inf
            else:
                time = self._crossing(course, int(k), -slack, course.t[(~(along >= -slack)).argmax()])
            found[self.limits.names[k]] = float(time)
        return dict(sorted(found.items(), key=lambda item: item[1]))

    def _crossing(self, course: Course, column: int, level: float, known: float) -> float:
        """The cubics give the interval, which is then followed again at closer times."""
        time = self.between(course).crossing(column, level, known)
        k = max(int(np.searchsorted(course.t, time)) - 1, 0)
        if course.value is None or time <= course.t[0]:  # it was not integrated here, and may be unstable
            return time
        t = np.linspace(course.t[k], course.t[min(k + 2, len(course.t) - 1)], _AROUND)
        u = course.efforts_at(t := np.union1d(t, time))
        path = integrate(self.model, course.x[k], t, u, scale=self.scales.x, discount=0.0, show_events=True)
        if len((closer := _reached(path, t, u)).t) < len(t):
            return time
        broken = ~(self.limits.margins(closer.x, closer.u, closer.t)[:, column] >= level)
        return (
            self.between(closer).crossing(column, level, closer.t[broken.argmax()]) if broken.any() else time
        )
