"""How a policy fares in a random world: what it earns, what it catches, and how often a stock is low.

An endless horizon is followed for some spans of 1/δ. What the last span earned is then taken to recur, with
its discount, and the paths end when that total no longer moves from one span to the next. Catches and risks
are counted at the end of each period within a window. Arrays are by path, with the copies of a rule one after
another.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from harvest.case.access import own_states, spec_of
from harvest.case.case import Case
from harvest.case.expressions.spelling import family_of
from harvest.case.schema.rules import Simulated
from harvest.economics.accounts import total
from harvest.economics.roles import roles_of
from harvest.errors import Failure
from harvest.model import TINY, Array, model_of
from harvest.model.loop.chance import Chance
from harvest.model.loop.follow import Policy, follow, marks_of, pace_of, require_steps
from harvest.model.loop.world import ROUNDING, Numbers, World
from harvest.optimal.problem import NO_LIMIT

_WINDOW = 2.5  # spans, within which lie nine tenths of the value
_FEWEST_PERIODS, _MOST_PERIODS, _USUAL_PERIODS = (
    3,
    2000,
    20,
)  # in a window; outside these, a period is no unit
_FEWEST_SPANS, _SEASONAL_SPANS, _MOST_SPANS = 6, 12, 30  # later than that, an event in t is worth 6e-6
_ENDED, _NOISY = 1e-6, 0.05  # a total has stopped moving at this share of the gross, or of its standard error
_PAIRED = 0.1  # about what mirrored paths leave of the standard error
_RECOVERY = 60  # natural times, by which unfished stocks have recovered
_NEGLIGIBLE, _BOUNDLESS = 1e-6, 1e3  # of its scale: an unfished level that is no measure of a stock
_BREACH = 1e-3  # of its size: how far a step may carry a state past a constraint
_LATE_MARKS = 48  # at which the long run is sampled
_SMOOTH, _JUMPY, _MOST_HALVINGS = 1e-6, 2e-4, 5  # the step's error that is aimed at, over the gross


@dataclass(frozen=True)
class Outcome:
    value: Array
    size: Array  # the present value of the profit's size
    catch: Array  # the mean per unit of time
    swing: Array  # and of its change from one period to the next
    closed: Array  # the share of periods without a catch
    low: Array  # and with a stock beyond the limit
    broken: Array  # whether it ever broke a constraint
    yearly: Array  # (copies, periods): how many paths are beyond the limit
    cut: float  # how much the mean value moved in the last span
    late: tuple[Array, Array] | None = None  # times, and the states (times, n, paths) in the later half

    @property
    def gross(self) -> float:
        return float(self.size.mean()) + TINY

    @classmethod
    def joined(cls, parts: list[Outcome]) -> Outcome:
        names = [item.name for item in fields(cls)[:-3]]
        by_path: dict[str, Any] = {key: np.concatenate([vars(part)[key] for part in parts]) for key in names}
        yearly = np.sum([part.yearly for part in parts], axis=0)
        return cls(**by_path, yearly=yearly, cut=max(part.cut for part in parts))


class Settled(NamedTuple):
    outcome: Outcome
    halvings: int
    moved: float  # the mean value, at the last halving of the step
    noise: float  # the standard error of that


def standard_error(values: Array, *, paired: bool = False) -> float:
    values = values.reshape(2, -1).mean(axis=0) if paired and len(values) > 1 else values
    return float(values.std(ddof=1) / math.sqrt(len(values))) if len(values) > 1 else 0.0


def _round(length: float) -> float:
    power = 10.0 ** math.floor(math.log10(length))
    return power * min((1, 2, 2.5, 5, 10), key=lambda step: abs(math.log(step * power / length)))


def catch_of(case: Case) -> Any:
    return total(model_of(case), "catch")


class Trial:
    """Without a limit in the table, each stock is set against a `share` of its unfished level."""

    def __init__(
        self,
        case: Case,
        table: Simulated,
        share: float,
        horizon: float = math.inf,
        every: tuple[float, ...] = (),
        *,
        noisy: bool = True,
    ) -> None:
        self.table, self.share, self.horizon, catch = table, share, horizon, catch_of(case)
        self.world = world = World(model_of(case), noisy=noisy, flows=(catch,) if catch else ())
        self.catches, fading = bool(catch), world.model.fading(float(world.numbers.discount))
        usual = horizon if math.isfinite(horizon) else _round(_WINDOW / fading)
        window = min(float(table.window or usual), horizon)
        fits = world.discrete or _FEWEST_PERIODS <= window <= _MOST_PERIODS
        self.period = 1.0 if fits else 10.0 ** math.floor(math.log10(window / _USUAL_PERIODS))
        self.periods = max(math.floor(window / self.period + ROUNDING**0.5), 1)
        self.window, self.span = (
            self.periods * self.period,
            self.period * math.ceil(1 / (fading * self.period or 1 / horizon)),
        )
        end = horizon if math.isfinite(horizon) else max(_MOST_SPANS * self.span, self.window)
        require_steps(world, min(end, max(_FEWEST_SPANS * self.span, self.window)), min(every, default=end))
        ticks = [
            np.arange(0.0, last, step)
            for last, step in (
                (self.window + self.period / 2, self.period),
                (end, self.span),
                *((end, step) for step in every),
            )
        ]
        self.marks = marks_of(world, end, *ticks)

    @functools.cached_property
    def stocks(self) -> dict[str, list[int]]:
        """The states that the efforts bear on and that may be populations, with each family as one."""
        world, case = self.world, self.world.model.case
        equations, roles, states = world.model.equations, roles_of(case), spec_of(case).states
        reached = np.array([ca.depends_on(rate, equations.u) for rate in equations.rate.elements()])
        links = np.array(ca.DM(ca.jacobian(equations.rate, equations.x).sparsity(), 1)) != 0
        for _ in range(world.n):
            reached |= links @ reached
        found: dict[str, list[int]] = {}
        for i, name in enumerate(own_states(case)):
            guess = reached[i] and states[name].min >= 0 and name not in (*roles.fleets, *roles.capital)
            if guess if states[name].living is None else states[name].living:
                found.setdefault(family_of(name), []).append(i)
        return found

    def floors(self, numbers: Numbers) -> dict[str, Array]:
        """The share of each stock's mean level without harvest or noise, where it has one."""
        if self.table.limit or not self.stocks:
            return {}
        world, length = self.world, max(self.window, _RECOVERY / self.world.scales.rate)
        calm, count = (
            World(world.model, noisy=False),
            max(np.size(row) for rows in numbers[:-2] for row in rows),
        )
        length = min(length, _MOST_PERIODS / pace_of(calm) if not world.discrete else _MOST_PERIODS)
        start = [np.maximum(numbers.start[0], world.scales.x[0])] if world.n == 1 else numbers.start
        numbers, marks = (
            numbers._replace(start=start, shocks=()),
            marks_of(calm, length, np.linspace(0, length, _LATE_MARKS)),
        )
        # What a map's control sets may be the stock that is left, so that no harvest is as much as there can
        # be.
        for u in (world.rest, world.rest + NO_LIMIT * world.effort_scale)[: 1 + world.discrete]:
            late = [
                now.x
                for now in follow(calm, Policy(list(u)), numbers, marks, Chance((0,), count))
                if now.t > length / 2
            ]
            levels = {name: np.mean(late, axis=0)[rows].sum(axis=0) for name, rows in self.stocks.items()}
            sizes = {
                name: np.median(levels[name]) / world.scales.x[rows].sum()
                for name, rows in self.stocks.items()
            }
            if found := {
                name: self.share * levels[name] for name in levels if _NEGLIGIBLE < sizes[name] < _BOUNDLESS
            }:
                break
        return found

    def limit_text(self, floors: dict[str, Array]) -> str | None:
        """What the stocks are to keep to."""
        parts = [rule.text for rule in self.table.limit]
        for name, floor in floors.items():
            called = (
                name
                if len(self.stocks[name]) == 1 and name in self.world.equations.states
                else f"the total of {name}"
            )
            level = f" ({floor[0]:.4g})" * bool(np.ptp(floor) == 0)
            parts.append(f"{called} >= {100 * self.share:g}% of its unfished level{level}")
        return " and ".join(parts) or None

    def notes(self) -> Iterator[str]:
        world, model = self.world, self.world.model
        limited = [
            name
            for i, name in enumerate(own_states(model.case))
            if (math.isfinite(model.x_max[i]) or model.x_min[i] not in (0, -math.inf))
            and (world.discrete or i in world.shaken)
        ]
        if world.random and limited:
            yield f"Where noise would take {' or '.join(limited[:3])} past its min or max, it is held there."

    @functools.cached_property
    def _limit(self) -> Any:
        symbolic = self.world.equations.symbolic
        return self.world.function(
            rule.slack(symbolic(rule.left), symbolic(rule.right)) for rule in self.table.limit
        )

    def beyond(self, x: Array, t: float, numbers: Numbers, floors: dict[str, Array]) -> Any:
        rooms = self.world.call(self._limit, x, self.world.rest, t, numbers)
        strict = ("=" not in rule.sign for rule in self.table.limit)
        passed = [room <= 0 if open_ else room < 0 for room, open_ in zip(rooms, strict, strict=True)]
        passed += [
            functools.reduce(np.add, (x[i] for i in self.stocks[name])) < floor
            for name, floor in floors.items()
        ]
        return functools.reduce(np.logical_or, passed) if passed else np.False_

    def run(
        self,
        policy: Policy,
        numbers: Numbers,
        floors: dict[str, Array],
        chance: Chance,
        halvings: int,
        *,
        late: bool = False,
    ) -> Outcome:
        world, count = self.world, chance.count * chance.copies
        value, size, catch, swing, taken = np.zeros((5, count))
        closed, low, broken = (
            np.zeros(count, np.int32),
            np.zeros(count, np.int32),
            np.zeros(count, dtype=bool),
        )
        yearly, kept, before, whole, cut, last = list[Any](), list[Any](), value.copy(), value, 0.0, None
        nothing = (
            ROUNDING
            * self.period
            * (world.scales.x.max() * pace_of(world) if self.catches else world.effort_scale.min())
        )
        fade = (
            (1 + numbers.discount) ** -self.span if world.discrete else np.exp(-numbers.discount * self.span)
        )
        fewest = max(
            self.window, self.span * (_SEASONAL_SPANS if world.timed or not world.random else _FEWEST_SPANS)
        )
        for now in follow(world, policy, numbers, self.marks, chance, halvings):
            value += now.earned
            size += np.abs(now.earned)
            for slack in now.slack:
                broken |= slack < -_BREACH
            if len(yearly) < self.periods:
                taken += now.flows[0] if self.catches else sum(np.abs(flow) for flow in now.flows)
                if now.t >= (len(yearly) + 1 - ROUNDING**0.5) * self.period:
                    under = np.broadcast_to(self.beyond(now.x, now.t, numbers, floors), count)
                    yearly.append([np.count_nonzero(copy) for copy in under.reshape(chance.copies, -1)])
                    low += under
                    closed += taken <= nothing
                    catch += taken
                    swing += 0.0 if last is None else np.abs(taken - last)
                    last, taken = taken, np.zeros(count)
            if late:
                kept.append((now.t, now.x))
            if math.isinf(self.horizon) and abs(math.remainder(now.t / self.span, 1)) < ROUNDING**0.5:
                earlier, whole, before = whole, value + (value - before) * fade / (1 - fade), value.copy()
                moves = np.abs((whole - earlier).reshape(chance.copies, -1).mean(axis=1))
                errors = whole.reshape(chance.copies, -1).std(axis=1) / math.sqrt(chance.count)
                aims = _ENDED * size.reshape(chance.copies, -1).mean(axis=1) + _NOISY * errors * (
                    _PAIRED if chance.paired else 1
                )
                cut = float(moves[0])
                if now.t >= fewest * (1 - ROUNDING**0.5) and not (moves > aims).any():
                    break
        if math.isfinite(self.horizon):
            whole = value + self._salvage(now.x, numbers)
        later = [item for item in kept if item[0] >= now.t / 2]
        later = later[:: math.ceil(len(later) / _LATE_MARKS) or 1]
        return Outcome(
            whole,
            size,
            catch / self.window,
            swing / self.period / max(self.periods - 1, 1),
            closed / self.periods,
            low / self.periods,
            broken,
            np.transpose(yearly),
            cut,
            (np.array([t for t, _ in later]), np.array([x for _, x in later])) if late else None,
        )

    def _salvage(self, x: Array, numbers: Numbers) -> Any:
        world, table = self.world, spec_of(self.world.model.case).dynamic
        if not (table and table.salvage and table.horizon == self.horizon):
            return 0.0
        (worth,) = world.call(
            world.function([world.equations.symbolic(table.salvage)]), x, world.rest, self.horizon, numbers
        )
        return worth * (
            (1 + numbers.discount) ** -self.horizon
            if world.discrete
            else np.exp(-numbers.discount * self.horizon)
        )

    def settled(
        self, run: Callable[[int], Outcome], jumps: bool, share: float, *, paired: bool = False
    ) -> Settled:
        """With the step halved until that moves the value by less than a `share` of its standard error."""
        found = Settled(run(0), 0, 0.0, 0.0)
        for halvings in () if self.world.discrete else range(1, _MOST_HALVINGS + 1):
            coarse, fine = found.outcome, run(halvings)
            gaps = fine.value - coarse.value
            found = Settled(fine, halvings, abs(float(gaps.mean())), standard_error(gaps, paired=paired))
            aim = max(
                share * standard_error(fine.value, paired=paired), (_JUMPY if jumps else _SMOOTH) * fine.gross
            )
            if found.moved <= aim + found.noise or (halvings > 1 and not np.isfinite(fine.value).all()):
                break
        return found


def require_plain(case: Case, name: str) -> None:
    """Refuse what no rule that looks at the state can keep to."""
    table = spec_of(case).dynamic
    for budget in model_of(case).equations.budgets:
        raise Failure(f"The {name} analysis does not support budgets, such as constraints.{budget.name}.")
    if table and (table.free or table.final):
        raise Failure(
            f"The {name} analysis does not support {'a free horizon' if table.free else 'final states'}."
        )
