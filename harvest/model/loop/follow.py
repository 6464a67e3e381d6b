"""Many paths under a policy: x' = next(x, u, Z), or dx = f(x, u) dt + g(x, u) dW, with u = policy(x).

In continuous time a step is half of the noise, all of the drift, and the other half: Strang's splitting, of
weak order two where the noise is additive or in proportion to its state. Proportional noise is applied as a
lognormal factor, so that a stock stays positive. The drift takes the classical Runge–Kutta step, which a path
divides for itself where it moves fast. Under a policy that jumps, the step holds the effort that the policy
gives at its end, which slides along a threshold and does not chatter across it.

A state that noise takes to a limit is turned back there, unless that is the zero of a stock, where it stays.
No effort takes more than there is. States are (n, paths) and efforts (m, paths).
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from harvest.case.access import spec_of
from harvest.errors import Failure
from harvest.model.batch import TINY, Array
from harvest.model.events import stops_between
from harvest.model.loop.arrays import Rows, stacked, taken
from harvest.model.loop.chance import Chance
from harvest.model.loop.world import ROUNDING, Numbers, World, eased

_MOST_STEPS = 50_000  # of a path, before any halving: some minutes in all
_LONGEST = 8  # natural times between marks, which bounds the random numbers that are held at once
_MOVE = (
    0.5  # the share of itself by which a state may move in a step; halved with the step, from the third time
)
_FREE_HALVINGS = 2
_NEAR = 0.02  # of its scale: within this, a state that can reach zero is no longer followed in proportion
_MOST_PIECES = 400  # of one step, after which the path is given up
_JUMP, _RESOLVED = (
    0.05,
    1e-3,
)  # of an effort's scale: a change in a step that is a jump; and how well it is solved
_MISSED = 0.5826  # standard deviations by which steps miss a boundary (Broadie, Glasserman and Kou 1997)
_GONE = 1e-9  # of its scale: what bisection leaves of a stock that was all taken
_SAME = 1e-9  # marks closer than this share of the least step are one


class Past:
    """The states and efforts of the last `length` of time, and their history before the start."""

    def __init__(self, world: World, start: Array, length: float) -> None:
        self.model, self.start, self.length = world.model, start, length
        self.times, self.states, self.efforts = [0.0], [start], list[Array]()

    def add(self, t: float, x: Array, u: Array) -> None:
        self.times.append(t), self.states.append(x), self.efforts.append(u)  # type: ignore[func-returns-value]
        while self.efforts and self.times[1] < t - self.length:
            del self.times[0], self.states[0], self.efforts[0]

    def __call__(self, t: float) -> tuple[Array, Rows | Array]:
        if t < 0 or not self.efforts:
            given = [t < 0 and bool(state.history) for state in spec_of(self.model.case).states.values()]
            return np.where(np.c_[given], self.model.history(t)[:, None], self.start), self.model.held
        k = min(max(bisect.bisect_right(self.times, t), 1), len(self.efforts))
        share = min((t - self.times[k - 1]) / (self.times[k] - self.times[k - 1]), 1.0)
        return (1 - share) * self.states[k - 1] + share * self.states[k], self.efforts[k - 1]


class Step(NamedTuple):
    """What a policy may know as a step begins."""

    t: float
    length: float
    mark: int | None  # its number, if the step begins at one
    x: Array
    past: Past
    chance: Chance


class Policy:
    """This one holds its efforts. Others look at the state at every step, or within it."""

    jumps, memory = False, 0.0  # whether the efforts jump with the state; and how far it looks back

    def __init__(self, held: Rows | Array) -> None:
        self.held = held

    def decide(self, step: Step, last: Rows | Array) -> Rows | Array:
        """What `efforts` is to be given during the step. `last` are the efforts of the one before."""
        return self.held

    def efforts(self, x: Array, t: Any, decided: Rows | Array, numbers: Numbers) -> Rows | Array:
        return decided


class Moment(NamedTuple):
    """The paths at a mark, and what has happened since the last."""

    t: float
    x: Array
    earned: Any  # in present value
    flows: Rows | Array  # the sums of the world's `flows`, and then of the efforts
    slack: Rows  # of each constraint, at the last mark


def require_steps(world: World, end: float, longest: float = math.inf) -> None:
    if end * (1 if world.discrete else max(pace_of(world), 1 / longest)) > _MOST_STEPS:
        raise Failure(f"Following random paths to t = {end:.3g} would take more than {_MOST_STEPS:,} steps.")


def marks_of(world: World, end: float, *wanted: Array) -> Array:
    """The times at which steps end, from 0: those `wanted`, and any at which the model changes."""
    if world.discrete:
        return np.arange(round(end) + 1.0)
    marks = np.unique(np.concatenate([[0.0, end], *wanted]))
    marks = marks[marks <= end]
    marks = np.union1d(marks, stops_between(world.model, marks, with_profit=True, with_limits=True))
    marks = marks[np.diff(marks, prepend=-np.inf) > _SAME * np.diff(marks).max()]
    pieces = np.cumsum(np.append(0, np.ceil(np.diff(marks) * pace_of(world) / _LONGEST)))
    return np.interp(np.arange(pieces[-1] + 1), pieces, marks)


def pace_of(world: World) -> float:
    """The fewest steps to a unit of time: one to the fastest time scale, a delay, or a fifth of 1/δ."""
    delays = world.model.delays
    return max(world.scales.rate, 5 * world.numbers.discount, 1 / delays[delays > 0].min(initial=math.inf))


def follow(
    world: World, policy: Policy, numbers: Numbers, marks: Array, chance: Chance, halvings: int = 0
) -> Iterator[Moment]:
    """The paths at each mark after the first. The caller must have silenced NumPy's warnings."""
    model, x = world.model, stacked(numbers.start, chance.count * chance.copies)
    past, slow = (
        Past(world, x, max(policy.memory, model.delays.max(initial=0.0))),
        np.isfinite(model.max_change),
    )
    last: Rows | Array = list(model.held)
    stepper = (_Map if world.discrete else _Flow)(world, policy, chance, halvings)
    for mark, (start, end) in enumerate(zip(marks[:-1].tolist(), marks[1:].tolist(), strict=True)):
        count, sums, slack = stepper.divide(mark, end - start), None, list[Any]()
        h = (end - start) / count
        for k in range(count):
            t, own = start + k * h, numbers
            decided = policy.decide(Step(t, h, None if k else mark, x, past, chance), last)
            if len(model.delays):
                states, efforts = zip(*(past(t + h / 2 - delay) for delay in model.delays), strict=True)
                own = own._replace(p=[*own.p, *(row for rows in (*states, *efforts) for row in rows)])
            if slow.any():  # over a step, a ramp is on average half way
                level, reach = (
                    stacked(last, x.shape[1]),
                    model.max_change[:, None] * (1 if world.discrete else h / 2),
                )
                low, high = (stacked(rows, x.shape[1]) for rows in (own.u_min, own.u_max))
                own = own._replace(
                    u_min=list(np.clip(level - reach, low, high)),
                    u_max=list(np.clip(level + reach, low, high)),
                )
            onward, gains, u = stepper(x, t, h, k, own, decided)
            if not k and world.constraints:
                now = u if world.discrete else stepper.efforts(x, t + h * ROUNDING**0.5, own, decided)
                slack = world.call(world.slack, x, now, t + h * ROUNDING**0.5 * (not world.discrete), own)
            x, last, sums = onward, u, gains if sums is None else sums + gains
            if slow.any() and not world.discrete:
                ramping = np.abs(u - level) >= reach * (1 - ROUNDING**0.5)
                last = np.clip(np.where(ramping, 2 * u - level, u), low, high)
            if past.length or len(model.delays):
                past.add(t + h, x, stacked(u, x.shape[1]))
        assert sums is not None
        yield Moment(end, x, sums[0], sums[1:], slack)


class _Stepper:
    def __init__(self, world: World, policy: Policy, chance: Chance, halvings: int) -> None:
        self.world, self.policy, self.chance, self.halvings = world, policy, chance, halvings
        self.floors, self.ceilings = (
            np.flatnonzero(np.isfinite(end)).tolist() for end in (world.model.x_min, world.model.x_max)
        )

    def divide(self, mark: int, length: float) -> int:
        """The number of steps to the next mark."""
        return 1

    def efforts(self, x: Array, t: Any, numbers: Numbers, decided: Rows | Array) -> list[Any]:
        return self.world.bounds.within(x, self.policy.efforts(x, t, decided, numbers), t, numbers)

    def inside(self, x: Array, numbers: Numbers) -> Array:
        """Changed in place."""
        for i in self.floors:
            np.maximum(x[i], numbers.x_min[i], out=x[i])
        for i in self.ceilings:
            np.minimum(x[i], numbers.x_max[i], out=x[i])
        return x


class _Map(_Stepper):
    def __call__(
        self, x: Array, t: float, h: float, k: int, numbers: Numbers, decided: Rows | Array
    ) -> tuple[Array, Any, Any]:
        """The next states; the profit in present value, the flows and the efforts; and the efforts."""
        world, (n, count), u = self.world, x.shape, self.efforts(x, t, numbers, decided)
        shares = self.chance.shares(len(numbers.shocks))
        shocks = [draw(share) for draw, share in zip(numbers.shocks, shares, strict=True)]
        drawn = numbers._replace(p=[*numbers.p[: len(numbers.p) - len(shocks)], *shocks])
        rows = world.call(world.step, x, u, t, drawn)
        if not (kept := self._kept(rows, numbers, count)).all():
            # The efforts were chosen before the shock, so they answer only for the model without it.
            some = np.flatnonzero(~kept)

            def allowed(efforts: Rows | Array) -> Any:
                return self._kept(world.call(world.step, x[:, some], efforts, t, own), own, len(some))

            own = numbers.some(some)
            if len(some := some[~allowed(taken(u, some))]):
                own = numbers.some(some)
                u = eased(u, some, count, own, allowed)
                rows = list(stacked(world.call(world.step, x, u, t, drawn), count))
                for i in self.floors:
                    rows[i][some] -= (
                        rows[i][some] < own.x_min[i] + _GONE * world.scales.x[i]
                    ) * world.scales.x[i]
        earned = rows[n] * (1 + numbers.discount) ** -t
        return self.inside(stacked(rows[:n], count), numbers), [earned, *rows[n + 1 :], *u], u

    def _kept(self, rows: Rows, numbers: Numbers, count: int) -> Any:
        kept = np.ones(count, dtype=bool)
        for i in self.floors:
            kept &= rows[i] >= numbers.x_min[i] - ROUNDING * self.world.scales.x[i]
        return kept


class _Flow(_Stepper):
    def __init__(self, world: World, policy: Policy, chance: Chance, halvings: int) -> None:
        super().__init__(world, policy, chance, halvings)
        self.pace, self.move = pace_of(world), _MOVE / 2 ** max(halvings - _FREE_HALVINGS, 0)
        self.near = (
            np.where(world.positive, ROUNDING, np.where(world.model.x_min >= 0, _NEAR, 1)) * world.scales.x
        )[:, None]
        self.reached = [i for i in self.floors if not world.positive[i]]

    def divide(self, mark: int, length: float) -> int:
        halvings = max(math.ceil(math.log2(length * self.pace) - _SAME), 0) + self.halvings
        if rows := len(self.world.shaken):
            self.kicks = self.chance.increments(rows, mark, length, halvings + 1)
        return int(2**halvings)

    def __call__(
        self, x: Array, t: float, h: float, k: int, numbers: Numbers, decided: Rows | Array
    ) -> tuple[Array, Any, Any]:
        x = self._shaken(x.copy(), t, h / 2, 2 * k, numbers, decided)
        paths, own, held = np.arange(x.shape[1]), numbers, decided
        change, length = self._piece(x, t, h, numbers, decided)
        x, sums, left = self.inside(x + change[: len(x)], numbers), change[len(x) :], h - length
        for _ in range(_MOST_PIECES):
            if not len(some := np.flatnonzero(left > ROUNDING * h)):
                break
            paths, left, own, held = paths[some], left[some], own.some(some), taken(held, some)
            change, length = self._piece(x[:, paths], t + h - left, left, own, held)
            x[:, paths] = self.inside(x[:, paths] + change[: len(x)], own)
            sums[:, paths], left = sums[:, paths] + change[len(x) :], left - length
        else:
            x[:, paths] = sums[:, paths] = np.nan
        x = self._shaken(x, t + h, h / 2, 2 * k + 1, numbers, decided)
        return x, sums, sums[len(sums) - self.world.m :] / h

    def _shaken(
        self, x: Array, t: float, h: float, kick: int, numbers: Numbers, decided: Rows | Array
    ) -> Array:
        """x, changed in place by the noise of a time h."""
        world = self.world
        if not world.shaken:
            return x
        u = self.efforts(x, t, numbers, decided) if world.steered else world.rest
        sizes = stacked(world.call(world.noise, x, u, t, numbers), x.shape[1])
        for i, size, dw, relative in zip(
            world.shaken, sizes, self.kicks[kick], world.proportional, strict=True
        ):
            low, high = numbers.x_min[i], numbers.x_max[i]
            if relative:
                size /= x[i] + TINY
                level = x[i] * np.exp(size * (dw - size * (h / 2)))
            else:
                level = x[i] + size * dw
            if world.mortal[i] and not relative:
                level = np.where((x[i] <= 0) | (level <= _MISSED * math.sqrt(h) * np.abs(size)), 0.0, level)
            elif i in self.floors and not (relative and world.model.x_min[i] == 0):
                level = np.maximum(level, 2 * low - level)
            x[i] = np.minimum(level, 2 * high - level) if i in self.ceilings else level
        return self.inside(x, numbers)

    def _slope(self, x: Array, u: Rows, t: Any, numbers: Numbers) -> Array:
        """Of the states, the present value, the flows and the efforts' sums."""
        slope = stacked([*self.world.call(self.world.step, x, u, t, numbers), *u], x.shape[1])
        slope[len(x)] *= np.exp(-numbers.discount * t)
        for i in self.reached:
            slope[i] *= (x[i] > numbers.x_min[i]) | (slope[i] > 0)
        return slope

    def _piece(
        self, x: Array, t: Any, left: Any, numbers: Numbers, decided: Rows | Array
    ) -> tuple[Array, Array]:
        """The change over as much of the time `left` as each path can take at once, and that time."""
        n, first = len(x), t + left * ROUNDING**0.5  # so that a jump in time is read from within the step
        u = self.efforts(x, first, numbers, decided)
        if self.policy.jumps:
            u = self._held(x, u, first, left * (1 - 2 * ROUNDING**0.5), numbers, decided)
        slopes = [self._slope(x, u, first, numbers)]
        speed = (np.abs(slopes[0][:n]) / (np.abs(x) + self.near)).max(axis=0)
        h = free = np.fmin(left, self.move / speed)
        for i in self.reached:
            h = np.fmin(
                h, np.where(slopes[0][i] < 0, (numbers.x_min[i] - x[i]) / slopes[0][i] * (1 + ROUNDING), h)
            )
        for node in (0.5, 0.5, 1 - ROUNDING**0.5):
            at, then = self.inside(x + node * h * slopes[-1][:n], numbers), t + node * h
            slopes.append(
                self._slope(
                    at, u if self.policy.jumps else self.efforts(at, then, numbers, decided), then, numbers
                )
            )
        mean = (slopes[0] + slopes[3] + 2 * (slopes[1] + slopes[2])) / 6
        return h * (
            np.where(h < free, slopes[0], mean) if self.reached else mean
        ), h  # Euler's step lands on a limit

    def _held(self, x: Array, u: Rows, t: Any, h: Any, numbers: Numbers, decided: Rows | Array) -> list[Any]:
        """The mean of the efforts at a step's two ends or, across a jump, those that its end gives."""
        world, scale = self.world, self.world.effort_scale[:, None]

        def after(
            x: Array, u: Rows | Array, t: Any, h: Any, numbers: Numbers, decided: Rows | Array
        ) -> Array:
            rates = stacked(world.call(world.step, x, u, t, numbers)[: len(x)], x.shape[1])
            return stacked(
                self.efforts(self.inside(x + h * rates, numbers), t + h, numbers, decided), x.shape[1]
            )

        now, then = stacked(u, x.shape[1]), after(x, u, t, h, numbers, decided)
        held, gap = (now + then) / 2, (np.abs(then - now) / scale).max(axis=0)
        if len(some := np.flatnonzero(gap > _JUMP)):
            low, high = np.minimum(now, then)[:, some], np.maximum(now, then)[:, some]
            times, own = taken([t, h], some), (numbers.some(some), taken(decided, some))
            for _ in range(math.ceil(math.log2(min(gap[some].max(), 1 / ROUNDING) / _RESOLVED))):
                more = after(x[:, some], middle := (low + high) / 2, times[0], times[1], *own) > middle
                low, high = np.where(more, middle, low), np.where(more, high, middle)
            # An effort that is to be off, or at its limit, is exactly so.
            held[:, some] = np.where(low == np.minimum(now, then)[:, some], low, high)
        return world.bounds.within(x, held, t, numbers)
