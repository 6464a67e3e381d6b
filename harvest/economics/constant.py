"""Projections: efforts followed from the initial state, and valued as the discounted problem has it.

    V(u) = ∫ exp(−δt) π(x, u, t) dt + exp(−δT) salvage(x(T)),  with dx/dt = f(x, u, t).

A stock below zero is read as zero. So one that a harvest such as E√x brings to zero stays there, and one that
a quota drives through zero breaks its limit by an amount that a search can use.

For a map it is a sum over the periods. Constant efforts follow the case's `Schedule`, and under a free
horizon each policy ends at its own best time.

u is (m,), and a path's states are (times, n).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from harvest.case.access import spec_of
from harvest.economics.course import Between, Course, resolved
from harvest.economics.ending import best_end
from harvest.economics.limits import Limits
from harvest.economics.schedule import Schedule
from harvest.errors import Failure
from harvest.model import Array, Model, column, scales_of, spread
from harvest.model.equations import Budget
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
NOTHING = 1e-100  # stands for zero, so that a ratio or a logarithm of stocks stays finite
_BESIDE = 1e-9  # of its time: how near to a jump a limit is looked at
_MORE_PERIODS = (4096, 32_768)  # for which a map is followed once its value is in: in a search, and to report
_MOST_PERIODS = 200_000  # that a value may need
_PER_DELAY = 8  # times to a delay, or to the fastest natural time if that is shorter
_ENDS, _LONGEST = 96, 1e4  # the ends first tried; and without discounting, the last in natural times
# A seasonal path is followed for so many turns, and then for at most so many times more, until one turn
# changes the states by this multiple of the tolerance.
_FIRST_TURNS, _WARY, _REPEATS = 10, 8, 30
_SOONEST = 1e-9  # the share of a natural time that stands for ending at once
_FADING = 0.9  # a sum, or a fall, has a limit if its pace drops below this share of what it was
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
    u: Array  # the level of constant efforts; of others, the first
    resolved: bool = False  # whether the margins hold between the course's times too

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
    return Course(t[kept], path.x[kept], u[kept], path.value[kept], past=path.past)


def _extended(times: Array, margins: Array) -> tuple[Array, Array]:
    """A margin that is still falling, and no more slowly, runs out in the end: as any mine does."""
    half = len(times) // 2
    if len(slopes := np.diff(margins[half:], axis=0) / np.diff(times[half:])[:, None]) < 2:
        return times, margins
    falling = (
        (slopes < 0).all(axis=0) & (slopes[-1] < _FADING * slopes[0]) & (margins[half] - margins[-1] > SLACK)
    )
    return np.append(times, times[-1]), np.vstack(
        [margins, np.where(falling, np.minimum(margins[-1], -2 * SLACK), margins[-1])]
    )


def _require_method(model: Model, free: bool) -> None:
    lagged = model.equations.lagged
    if free and model.kind != "continuous":
        raise Failure("that is not done for a free horizon in this kind of model")
    if model.kind == "delay" and (lagged.budgets or ca.depends_on(lagged.limits, column(lagged.inputs[-2:]))):
        raise Failure("with delays, that is not done for a budget or for a constraint that looks back")


class Horizon:
    """The discounted problem's terms, for efforts that are given."""

    def __init__(self, model: Model) -> None:
        table, self.scales, equations = spec_of(model.case).dynamic, scales_of(model), model.equations
        floors = tuple(np.where(model.x_min >= 0, NOTHING, -np.inf).tolist())
        self.model, self.discrete = (
            replace(model, equations=equations.floored(floors)),
            model.kind == "discrete",
        )
        self.discount = model.case.parameters.get("discount", 0.0)
        finite = table if table and table.ends else None
        self.infinite, self.free = not finite, bool(finite and finite.free)
        _require_method(model, self.free)
        self.end = float(finite.horizon) if finite and not self.free else self._far_end()
        self.salvage = finite.salvage if finite else None
        self.limits = limits = Limits(model, self.scales, finite.final if finite else {})
        self.schedule = Schedule(model, self.end)
        limits.minded &= ~np.isin(limits.names, [f"constraints.{name}" for name in self.schedule.caps])
        # The equalities that the efforts must meet. A free end meets one by itself.
        self.pinning = limits.equal & limits.minded
        self.pinning[np.flatnonzero(limits.equal & limits.final)[: self.free]] = False
        # Whether something can be broken along the way, and mended later.
        self.watched = bool((limits.minded & ~limits.final).any())
        self.timeless = not (
            equations.depends_on_time(equations.rate, equations.slack) or self.schedule.seasonal
        )
        # Limits outlast the value. With delays, following them further would cost too much.
        self.open_ended = self.infinite and self.watched and self.timeless and model.kind != "delay"
        self.wary = False  # whether even a sketch looks as far ahead as a report does
        self._marks = np.empty(0) if self.discrete else self._watch_marks()
        repeats = self.infinite and model.kind == "continuous"
        self.period = seasons_of(model, self.scales.x, model.held + self.scales.u).period if repeats else None

    def _far_end(self) -> float:
        if self.discount <= 0:
            return _LONGEST / self.scales.rate
        end = math.log(_FORGOTTEN) / self.model.fading(self.discount)
        if self.discrete and end > _MOST_PERIODS:
            raise Failure(f"at so low a discount rate a value takes more than {_MOST_PERIODS:,} periods")
        return math.ceil(end) if self.discrete else end

    def _watch_marks(self) -> Array:
        model, equations = self.model, self.model.equations
        marks = stops_between(model, np.array([0.0, self.end]), with_limits=True)
        if equations.has_switches and self.watched:
            marks = np.union1d(marks, np.outer(marks, [1 - _BESIDE, 1 + _BESIDE]))
        if equations.depends_on_time(equations.limits):
            season = seasons_of(model, self.scales.x, model.held + self.scales.u).shortest
            stride = min(max(season / _PER_SEASON, self.end / _MOST_MARKS), self.end)
            marks = np.union1d(marks, np.arange(0.0, self.end, stride))
        return marks

    def times(self, count: int, end: float | None = None) -> Array:
        """Dense at first, when the stocks move most; and uneven, so as not to keep step with a season."""
        end = end or self.end
        if self.discrete:
            return np.arange(end + 1.0)
        share = (np.arange(count + 1) + np.pad(spread(count - 1, 1)[:, 0] - 0.5, 1)) / count
        stretch = max(1.0, math.log1p(end * self.scales.rate))
        times = end * (np.expm1(stretch * share) / np.expm1(stretch))
        if self.model.kind == "delay":  # whose integrator reads any times from its own steps, at no cost
            fastest = max(self.scales.rate, 1 / (self.model.delays.max() or np.inf))
            times = np.union1d(
                times, np.linspace(0, end, min(int(_PER_DELAY * fastest * end), _MOST_MARKS) + 2)
            )
        return times

    def between(self, course: Course) -> Between:
        return Between(self.model, course, self.limits.watched, self._marks)

    def _path(self, t: Array, u: Array, tolerance: float, budget: Budget | None = None) -> Trajectory:
        """With a budget, its sum takes the place of the value."""
        model, discount = self.model, self.discount
        if budget:
            model, discount = replace(model, equations=model.equations.earning(budget)), 0.0
        assert model.initial is not None
        steps = _MOST_STEPS * (_PER_DELAY if model.kind == "delay" else 1)  # which is then for the whole path
        follow = functools.partial(integrate, scale=self.scales.x, discount=discount, show_events=True)
        return follow(model, model.initial, t, u, tolerance=tolerance, max_steps=steps)

    def _course(self, t: Array, u: Array, tolerance: float) -> tuple[Course, Trajectory]:
        course = _reached(path := self._path(t, u, tolerance), t, u)
        sums = [self._path(course.t, course.u, tolerance, budget) for budget in self.model.equations.budgets]
        totals = np.column_stack([np.interp(course.t, each.t, each.value) for each in sums]) if sums else None
        return replace(course, totals=totals), path

    def _best_end(self, level: Array, tolerance: float, also: Array) -> float:
        def ends(times: Array) -> tuple[Array, Array, Array]:
            c = self._course(*self.schedule.at(level, np.union1d(0.0, times)), tolerance)[0]
            assert c.value is not None
            room = np.where(
                self.limits.final,
                self.limits.room(c.x, c.u, c.t, c.totals),
                self.limits.margins(c.x, c.u, c.t),
            )
            kept = (c.t >= times[0]) & (np.diff(c.t, append=np.inf) > 0)
            return c.t[kept], (c.value + self.salvaged(c.x, c.u, c.t))[kept], room[kept]

        grid = np.union1d(self.times(_ENDS), also)
        end = best_end(ends, grid, self.limits.final, self.limits.equal & self.limits.final)
        return max(end, _SOONEST / self.scales.rate)

    def sketch(self, u: Array, count: int, tolerance: float, also: Array | None = None) -> Projection:
        """Constant efforts, with the limits looked at only at `count` times and those in `also`.

        A stock that runs off to infinity uses up every step allowed, so few are allowed between two times.
        A path that is merely long gets further when the times are closer.
        """
        stalled, also = 0.0, np.empty(0) if also is None else also
        end = self._best_end(u, tolerance, also) if self.free else self.end
        turns = _FIRST_TURNS
        while self.period and 2 * turns * self.period < end:
            marks = self.period * np.array([turns // 2 - 1, turns // 2, turns - 1, turns])
            times = np.union1d(self.times(count, marks[-1])[:-1], np.append(marks, also[also < marks[-1]]))
            course, path = self._course(*self.schedule.at(u, times), tolerance)
            if not path.complete:
                break
            x = course.x[np.searchsorted(course.t, marks)] / self.scales.x
            # A rare stock may yet come back, so a rise is measured against the stock itself.
            moves = np.abs(x[1::2] - x[::2]) / np.where(x[1::2] > x[::2], np.abs(x[1::2]) + NOTHING, 1.0)
            before, last = moves.max(axis=1) + NOTHING
            if last <= _REPEATS * tolerance:
                return self.judged(course, level=u)
            pace = math.log(before / last) / (turns / 2)
            needed = math.log(last / tolerance) / pace if pace > 0 else turns
            turns += _FIRST_TURNS * math.ceil(np.clip(needed, turns / 2, _WARY * turns) / _FIRST_TURNS)
        for finer in _FINER if self.model.kind == "continuous" else _FINER[:1]:
            times = np.union1d(self.times(count * finer, end), also[also < end])
            course, path = self._course(*self.schedule.at(u, times), tolerance)
            lost = path.t[~np.isfinite(path.value + path.x.sum(axis=1))]
            if path.complete or not lost[0] > _FURTHER * stalled or count * finer > _MOST_TIMES:
                break
            stalled = lost[0]
        return self.judged(course, path.why_stopped, complete=path.complete, level=u, closely=count >= _TIMES)

    def follow(self, u: Array) -> Projection:
        """Constant efforts, with the limits looked at throughout."""
        return self._resolved(self.sketch(u, _TIMES, TIGHT), u)

    def replay(self, t: Array, u: Array) -> Projection:
        """The same for efforts that vary, as far as their last time."""
        course, path = self._course(t, u, TIGHT)
        return self._resolved(self.judged(course, path.why_stopped, complete=path.complete), None)

    def _resolved(self, rough: Projection, level: Array | None) -> Projection:
        if self.discrete or len(rough.course.t) < 2:
            return replace(rough, resolved=self.discrete)
        course, enough = resolved(
            rough.course, lambda t, u: self._course(t, u, TIGHT)[0], self.between, self.scales.x
        )
        run = self.judged(
            course, rough.why_stopped, complete=math.isfinite(rough.value), level=level, closely=True
        )
        return replace(run, resolved=enough)

    def judged(
        self,
        course: Course,
        why_stopped: Callable[[], Stop | None] = lambda: None,
        *,
        complete: bool = True,
        level: Array | None = None,
        closely: bool = False,
    ) -> Projection:
        """From the course's own times. Efforts at a `level` must keep their limits after the value is in."""
        limits, (t, x, u), value = self.limits, (course.t, course.x, course.u), math.nan
        if complete and course.value is not None:
            value = float(course.value[-1] + self.salvaged(x[-1], u[-1], t[-1]))
            if self.period and level is not None and t[-1] < self.end:  # the last turn repeats for ever
                turn = course.value[-1] - np.interp(t[-1] - self.period, t, course.value)
                value += float(turn / math.expm1(self.discount * self.period))
        last = limits.room(x[-1], u[-1], t[-1], self._sums(course, for_ever=level is not None))
        residuals = np.where(limits.final, last, limits.room(x, u, t).mean(axis=0))
        along = self._along(course)
        if complete and level is not None and self.open_ended and along.min(initial=0.0) >= -SLACK:
            for times, margins in self._afterwards(x[-1], u[-1], closely=closely):
                t, along = np.append(t, times), np.vstack([along, margins])
        margins = np.where(limits.final & complete, limits.signed(last), along.min(axis=0))
        when = np.where(limits.final, course.t[-1], t[along.argmin(axis=0)])
        if self.free:  # a limit that sets the end leaves the efforts free
            met = (np.abs(margins) <= SLACK) & (when == course.t[-1]) & ~self.pinning
            margins = np.where(met, 1.0, margins)
        return Projection(
            course, value, margins, when, residuals, why_stopped, u[0] if level is None else level
        )

    def _along(self, course: Course) -> Array:
        margins = self.limits.margins(course.x, course.u, course.t)
        if self.discrete and course.t[-1] == self.end:  # no effort is made at the horizon itself
            margins[-1, self.limits.mixed] = margins[max(len(margins) - 2, 0), self.limits.mixed]
        return margins

    def _sums(self, course: Course, *, for_ever: bool) -> Array | None:
        """Of the budgets. Without an end, what is still to come is taken to fall geometrically."""
        if course.totals is None or not (for_ever and self.infinite):
            return None if course.totals is None else course.totals[-1]
        tenths = course.t[-1] * np.array([0.8, 0.9, 1.0])
        before, last = np.diff([np.interp(tenths, course.t, total) for total in course.totals.T]).T
        ratio = np.clip(last / np.where(before != 0, before, np.inf), 0.0, _FADING)
        endless = (ratio == _FADING) & (np.abs(last) > SLACK * np.abs(course.totals[-1]))
        return course.totals[-1] + last * np.where(endless, 1 / TIGHT**2, ratio / (1 - ratio))

    def _afterwards(self, x: Array, u: Array, *, closely: bool) -> Iterator[tuple[Array, Array]]:
        """Later times, and the margins then."""

        def seen(times: Array) -> tuple[Array, Array, Array]:
            states = integrate(self.model, x, times, u, scale=self.scales.x, max_steps=_MOST_STEPS).x
            times, states = (rows[np.isfinite(states).all(axis=1)] for rows in (times, states))
            return times, self.limits.margins(states, np.tile(u, (len(times), 1)), times), states[-1]

        if self.discrete:
            yield _extended(*seen(self.end + np.arange(_MORE_PERIODS[closely or self.wary]))[:2])
            return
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
        yield _extended(
            *seen(
                np.geomspace(start, _AFTERWARDS * self.end, _LATER if closely or self.wary else _FEW_LATER)
            )[:2]
        )

    def salvaged(self, x: Array, u: Array, t: Array) -> Array | float:
        if not self.salvage:
            return 0.0
        at = np.where(self.model.x_min >= 0, np.maximum(x, NOTHING), x)
        return self.model.fade(t, self.discount) * self.model.evaluate(self.salvage, at, u, t)

    def breaches(self, run: Projection, slack: float = SLACK) -> dict[str, float]:
        """Each limit that is broken, with the time at which it first is; infinity if that is past the end."""
        course, found = run.course, {}
        for k in np.flatnonzero(~(run.margins >= -slack)):
            if self.limits.final[k] or len(course.t) < 2:
                never = self.infinite or (self.free and not self.limits.budget[k])
                time = math.inf if self.limits.final[k] and never else run.when[k]
            elif (along := self._along(course)[:, k]).min() >= -slack:
                time = math.inf
            elif self.discrete:
                time = course.t[(~(along >= -slack)).argmax()]
            else:
                time = self._crossing(course, int(k), -slack, course.t[(~(along >= -slack)).argmax()])
            found[self.limits.names[k]] = float(time)
        return dict(sorted(found.items(), key=lambda item: item[1]))

    def _crossing(self, course: Course, column: int, level: float, known: float) -> float:
        """The cubics give the interval, which is then followed again at closer times."""
        time = self.between(course).crossing(column, level, known)
        k = max(int(np.searchsorted(course.t, time)) - 1, 0)
        # A path that was not integrated here may be unstable, and one with delays was read exactly.
        if course.value is None or course.past or time <= course.t[0]:
            return time
        near = Course(course.t[k : k + 3], course.x[k : k + 3], course.u[k : k + 3])
        t, u = near.with_times(np.append(np.linspace(near.t[0], near.t[-1], _AROUND), time))
        path = integrate(self.model, course.x[k], t, u, scale=self.scales.x, discount=0.0, show_events=True)
        if len((closer := _reached(path, t, u)).t) < len(t):
            return time
        broken = ~(self.limits.margins(closer.x, closer.u, closer.t)[:, column] >= level)
        return (
            self.between(closer).crossing(column, level, closer.t[broken.argmax()]) if broken.any() else time
        )
