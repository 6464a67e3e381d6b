"""A model with its noise, as functions of many states at once, and the efforts that each state allows.

A function takes rows x and u, the time as a row of one, and the rows p: the parameters, the shocks and, with
delays, the past. Any row may be one number for all paths.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from harvest.case.access import spec_of
from harvest.case.schema.fields import Value
from harvest.model.batch import Array, Mask
from harvest.model.coordinates import TRACE
from harvest.model.equations import SWITCHES, Equations, column, equations_of
from harvest.model.graph import uses
from harvest.model.loop.arrays import Rows, Vectorised, stacked, taken
from harvest.model.loop.chance import quadrature, quantile
from harvest.model.model import Model
from harvest.model.sampling import spread
from harvest.model.scaling import effort_size, scales_of

ROUNDING = 1e-12  # the share of its scale by which a limit may be passed
_PROBES = 24  # the scattered points at which a rate is tried where its state is zero
_USEFUL = 10  # an effort's scale is at most this many times the effort that rivals the stocks' own rates
_BISECTIONS = 44  # of an effort, to 1e-13 of what was asked for

Flow = Callable[[Equations], Any]  # gives an expression, to be summed along paths


class Numbers(NamedTuple):
    """Those of a model that may differ between paths, as rows."""

    p: Rows  # the parameters, and the shocks at their means
    start: Rows
    x_min: Rows
    x_max: Rows
    u_min: Rows
    u_max: Rows
    discount: Any
    shocks: tuple[Callable[[Array], Array], ...] = ()  # their quantiles, for all the paths

    def some(self, paths: Any) -> Numbers:
        rows: Any = (taken(rows, paths) for rows in self[:-2])
        return Numbers(*rows, *taken([self.discount], paths))


class Bounds:
    """Limits g(x, u) ≥ 0 on the efforts. Those linear in u are met exactly, one effort after another."""

    def __init__(self, world: World, limits: Iterable[Any]) -> None:
        u, linear, curved = world.equations.u, list[Any](), list[Any]()
        for g in limits:
            switches = (part for _, parts in uses(g, SWITCHES) for part in parts)
            (curved if ca.depends_on(column([ca.jacobian(g, u).T, *switches]), u) else linear).append(g)
        linear = [g for g in linear if ca.depends_on(g, u)]
        self.world, self.curved = world, world.function(curved)
        parts = ([ca.substitute(g, u, ca.SX.zeros(u.shape)), ca.jacobian(g, u).T] for g in linear)
        self.linear = world.function(part for pair in parts for part in pair)
        self._uses = [[ca.depends_on(g, effort) for effort in u.elements()] for g in linear]

    def lines(self, x: Rows | Array, t: float, numbers: Numbers) -> list[Rows]:
        """For each linear limit, g at u = 0 and its slope in each effort."""
        rows, size = self.world.call(self.linear, x, numbers.u_min, t, numbers), len(numbers.u_min) + 1
        return [rows[k : k + size] for k in range(0, len(rows), size)]

    def room(self, lines: list[Rows], earlier: Rows, least: Rows, most: Rows) -> tuple[Any, Any]:
        """The range of the effort that follows the `earlier` ones, were those after it to give way."""
        low, high = least[j := len(earlier)], most[j]
        for used, (rest, *slopes) in zip(self._uses, lines, strict=True):
            for k in np.flatnonzero(used).tolist() if used[j] else ():
                if k != j:
                    level = earlier[k] if k < j else np.where(slopes[k] > 0, most[k], least[k])
                    rest = rest + np.where(slopes[k] == 0, 0.0, slopes[k] * level)
            if used[j]:
                edge = np.fmin(np.fmax(-rest / slopes[j], least[j]), most[j])
                if (rising := np.greater(slopes[j], 0)).any():
                    low = np.maximum(low, np.where(rising, edge, low) if rising.ndim else edge)
                if (falling := np.less(slopes[j], 0)).any():
                    high = np.minimum(high, np.where(falling, edge, high) if falling.ndim else edge)
        return low, high

    def excess(self, x: Rows | Array, u: Rows | Array, t: float, numbers: Numbers) -> Any:
        """How far the other limits are passed."""
        rows = self.world.call(self.curved, x, u, t, numbers)
        return sum((np.where(row >= 0, 0.0, np.fmin(-row, 1 / TRACE)) for row in rows), np.float64(0))

    def within(self, x: Array, u: Rows | Array, t: float, numbers: Numbers) -> list[Any]:
        """The efforts u as near as the limits let them be. Where that is not plain, they all fall alike."""
        lines, kept = self.lines(x, t, numbers) if self._uses else [], list[Any]()
        for effort in u:
            low, high = self.room(lines, kept, numbers.u_min, numbers.u_max)
            kept.append(np.minimum(np.maximum(effort, low), high))
        if self.curved.size and np.any(over := self.excess(x, kept, t, numbers)):
            some = np.flatnonzero(np.broadcast_to(over, x.shape[1]))
            at, own = x[:, some], numbers.some(some)
            return eased(kept, some, x.shape[1], own, lambda v: self.excess(at, v, t, own) == 0)
        return kept


def eased(u: Rows, some: Any, count: int, own: Numbers, allowed: Callable[[Array], Mask]) -> list[Any]:
    """On `some` paths, whose numbers are `own`, the efforts cut towards zero until `allowed`."""
    efforts = stacked(u, count)
    good, bad = np.clip(0.0, stacked(own.u_min, len(some)), stacked(own.u_max, len(some))), efforts[:, some]
    for _ in range(_BISECTIONS):
        fine = allowed(middle := (good + bad) / 2)
        good, bad = np.where(fine, middle, good), np.where(fine, bad, middle)
    efforts[:, some] = good
    return list(efforts)


class World:
    """Unless it is `noisy`, the states have no noise and the shocks are at their means."""

    @np.errstate(all="ignore")
    def __init__(self, model: Model, *, noisy: bool = True, flows: tuple[Flow, ...] = ()) -> None:
        spec, self.model, self.scales = spec_of(model.case), model, scales_of(model)
        self.equations = equations = equations_of(model.case, shocked=True).lagged
        self.discrete, self.n, self.m = model.kind == "discrete", model.n, model.m
        self.low, self.high = ca.SX.sym("low", model.n), ca.SX.sym("high", model.n)  # the states' limits
        self.law = equations.next if self.discrete else equations.rate
        self.step = self.function([self.law, equations.profit, *(flow(equations) for flow in flows)])

        noises = [
            equations.symbolic(s.noise) if s.noise and noisy else ca.SX(0) for s in spec.states.values()
        ]
        self.shaken = [i for i, noise in enumerate(noises) if not noise.is_zero()]
        self.noise = self.function(noises[i] for i in self.shaken)
        self.steered = ca.depends_on(column(noises), equations.u)  # the efforts change the noise
        self.timed = equations.depends_on_time(equations.whole, *noises)
        self.shocks = list(spec.shocks.values()) * noisy
        self.numbers = self.numbers_of({})
        x, u = self._probes()
        sizes = self.call(self.noise, x, u, 0.0, self.numbers)
        varied = (len(np.unique(quadrature(shock, 3)[0])) > 1 for shock in self.shocks)
        self.random = any(np.any(size != 0) for size in sizes) or any(varied)  # at the case's own numbers

    def function(self, expressions: Iterable[Any]) -> Vectorised:
        x, u, t, *rest = self.equations.inputs
        return Vectorised([x, u, t, self.low, self.high, *rest], expressions)

    def call(
        self, function: Vectorised, x: Rows | Array, u: Rows | Array, t: Any, numbers: Numbers
    ) -> list[Any]:
        """If the numbers hold no past, that is as the present."""
        past = (
            [] if len(numbers.p) > self.equations.p.numel() else [x] * (k := len(self.model.delays)) + [u] * k
        )
        return function(x, u, [np.float64(t)], numbers.x_min, numbers.x_max, numbers.p, *past)

    def read(self, changed: Mapping[str, Array]) -> Callable[[Value], Any]:
        """What gives any number of the case when some free parameters are changed, path by path."""
        equations, given = self.model.equations, self.model.by_parameter() | dict(changed)

        def value(number: Value) -> Any:
            if not (changed and number.expression.names):
                return np.float64(number)
            return Vectorised([equations.p], [equations.symbolic(number.expression)])(list(given.values()))[0]

        return value

    def numbers_of(self, changed: Mapping[str, Array]) -> Numbers:
        spec, read, model = spec_of(self.model.case), self.read(changed), self.model
        states, efforts = spec.states.values(), spec.efforts.values()
        constants = model.case.parameters
        means = [Value(shock.expected.evaluate(constants), shock.expected) for shock in spec.shocks.values()]
        return Numbers(
            [*(model.by_parameter() | dict(changed)).values(), *map(read, means)],
            [read(state.initial) for state in states if state.initial is not None],
            [read(state.min) for state in states],
            [read(state.max) for state in states],
            [read(effort.min) for effort in efforts],
            [read(effort.max) for effort in efforts],
            read(spec.economics.discount or Value(0.0)),
            tuple(quantile(shock, read) for shock in self.shocks),
        )

    @functools.cached_property
    def rest(self) -> Array:
        """The efforts nearest to none."""
        return np.clip(0.0, self.model.u_min, self.model.u_max)

    @functools.cached_property
    def effort_scale(self) -> Array:
        """How much of each effort rivals the stocks' own rates; or its range, if that is not much more."""
        model, scales = self.model, self.scales
        natural = np.array([effort_size(model, scales.x, self.rest, scales.rate, j) for j in range(self.m)])
        return np.where(scales.u <= _USEFUL * natural, scales.u, natural)

    def _probes(self) -> tuple[Array, Array]:
        cube = spread(_PROBES, self.n + self.m).T
        return self.scales.x[:, None] * cube[: self.n], (self.rest + self.effort_scale * cube[self.n :].T).T

    def _at_zero(self, function: Vectorised, row: int, i: int) -> Array:
        x, u = self._probes()
        x[i] = TRACE * self.scales.x[i]
        return np.asarray(self.call(function, x, u, 0.0, self.numbers)[row] / self.scales.x[i])

    @functools.cached_property
    @np.errstate(all="ignore")
    def _floor_rates(self) -> list[Array]:
        unit = 1.0 if self.discrete else self.scales.rate
        return [self._at_zero(self.step, i, i) / unit for i in range(self.n)]

    @functools.cached_property
    def mortal(self) -> Mask:
        """The states that stay at zero once they are there."""
        return (self.model.x_min == 0) & [not (rates > ROUNDING).any() for rates in self._floor_rates]

    @functools.cached_property
    def positive(self) -> Mask:
        """The states that their rates cannot take below zero."""
        return (self.model.x_min == 0) & [(rates >= -ROUNDING).all() for rates in self._floor_rates]

    @functools.cached_property
    @np.errstate(all="ignore")
    def proportional(self) -> list[bool]:
        """For each state with noise: whether that vanishes in proportion to it."""
        sizes = (np.abs(self._at_zero(self.noise, row, i)) for row, i in enumerate(self.shaken))
        return [
            self.model.x_min[i] >= 0 and (size < TRACE**0.9 * math.sqrt(self.scales.rate)).all()
            for i, size in zip(self.shaken, sizes, strict=True)
        ]

    @functools.cached_property
    def constraints(self) -> dict[str, list[Any]]:
        """By name, what must not be negative: two of an equality. One that does not hold at the time is 1."""
        equations = self.equations
        plain = zip(equations.constraints, equations.slack.elements(), equations.equalities, strict=True)
        each = [*((*rule, ca.SX(1)) for rule in plain), *equations.timed]
        return {
            name: [ca.if_else(when, sign * g, 1) for sign in (1, -1)[: 1 + equal]]
            for name, g, equal, when in each
        }

    @functools.cached_property
    def limits(self) -> list[Any]:
        """On the efforts: constraints, and in continuous time no push on a state at its limit."""
        equations, rows = self.equations, [g for pair in self.constraints.values() for g in pair]
        for i in () if self.discrete else range(self.n):
            if math.isfinite(self.model.x_min[i]) and not self.positive[i]:
                rows.append(ca.if_else(equations.x[i] <= self.low[i], self.law[i], 1))
            if math.isfinite(self.model.x_max[i]):
                rows.append(ca.if_else(equations.x[i] >= self.high[i], -self.law[i], 1))
        return [g for g in rows if ca.depends_on(g, equations.u)]

    @functools.cached_property
    def bounds(self) -> Bounds:
        return Bounds(self, self.limits)

    def sized(self, g: Any) -> Any:
        """An expression over how much it changes across the scales of the states and the efforts."""
        both, scale = (
            ca.vertcat(self.equations.x, self.equations.u),
            np.append(self.scales.x, self.effort_scale),
        )
        return g / (ca.mtimes(ca.fabs(ca.jacobian(g, both)), ca.DM(scale)) + TRACE)

    @functools.cached_property
    def slack(self) -> Vectorised:
        """The least room under each constraint, without units."""
        return self.function(ca.mmin(column(map(self.sized, rows))) for rows in self.constraints.values())
