"""Where a constant effort leads to a cycle: the averages over a turn, and how they vary with that effort.

Cycles are sought round the unstable equilibria of a yield curve. Each is solved for from its neighbour, or
failing that is found by following a path. Efforts are (m,).
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from harvest.ecology.attractors import BUDGET, beside, settle
from harvest.ecology.cycles import delayed, iterated
from harvest.ecology.cycles.cycle import CLOSES, Cycle, closure_error, describe, held_field
from harvest.ecology.cycles.orbit import refined, solve_orbit
from harvest.ecology.equilibria.roots import holding, within_bounds
from harvest.ecology.stepwise import lagged_value
from harvest.economics.accounts import Entry, Total, total
from harvest.model import Array, Model, nudged, scales_of
from harvest.optimal.static.surface import Section

_LEVELS, _FEW_STATES = 13, 10  # of a curve of averages; each cycle of a larger model takes too long
_PATIENCE = BUDGET // 3  # integrator steps for a path: one that needs more is on the edge of stability
_FRUITLESS = 3  # paths that lead to no cycle, after which no more are followed
_DIGITS = 4  # of the best effort, whose peak is flat
_FINER = (2.0, 4.0)  # meshes for a cycle that a second integrator does not follow
_ROOT = 1e-10  # the relative error of an effort at which an average is zero


@dataclass(frozen=True)
class Cycling:
    """A model with its efforts held, on a stable cycle."""

    model: Model
    cycle: Cycle

    @functools.cached_property
    def _x(self) -> Array:
        return nudged(self.cycle._chart.x(self.cycle._orbit.z), self.cycle._chart.size)

    def mean(self, flow: Total) -> float:
        model, orbit, chart = self.model, self.cycle._orbit, self.cycle._chart
        if model.kind != "delay":
            return float(orbit.mean(flow.at(model, self._x, model.held)))
        harmonics = np.fft.rfft(orbit.z, axis=0)
        turns = np.multiply.outer(np.append(0.0, model.delays), np.arange(len(harmonics))) / orbit.period
        past = np.fft.irfft(harmonics * np.exp(-2j * np.pi * turns)[..., None], len(orbit.z), axis=1)
        states = nudged(chart.x(past.swapaxes(0, 1)), chart.size)
        taken = Total((), flow.taken).at(model, self._x, model.held)
        return float(orbit.mean(sum((lagged_value(model, term, states) for term in flow.terms), taken)))

    def amount(self, entry: Entry) -> float | None:
        return self.mean(flow) if (flow := total(self.model, entry)) else None

    @property
    def allowed(self) -> bool:
        """Whether the constraints hold all the way round."""
        model, slack = self.model, self.model.slack(self.cycle._path(), self.model.held)
        return not any(model.equations.equalities) and bool((slack >= 0).all())

    @functools.cached_property
    def miss(self) -> float:
        """How far another route strays from the cycle, as a share of its amplitude."""
        if self.model.kind == "continuous":
            return closure_error(self.model, self.cycle, scales_of(self.model).rate)
        return (iterated if self.model.kind == "discrete" else delayed).closure_error(self.model, self.cycle)

    def sharpened(self) -> Cycling:
        """On a finer mesh, if that route asks for one."""
        found, model, chart = self, self.model, self.cycle._chart
        for fineness in _FINER if model.kind == "continuous" else ():
            if found.miss > CLOSES and (
                orbit := refined(held_field(model, chart), self.cycle._orbit, fineness)
            ):
                found = Cycling(model, describe(model, chart, orbit))
        return found


def cycle_from(model: Model, start: Array, budget: int = BUDGET) -> Cycling | None:
    cycle = settle(model, start, scales_of(model), budget=budget)[0].cycle
    return Cycling(model, cycle) if cycle else None


def cycle_round(model: Model, x: Array, budget: int = BUDGET) -> Cycling | None:
    """That to which paths spiral away from an equilibrium."""
    return next((cycle_from(model, start, budget) for start in beside(model, x, scales_of(model).x)), None)


def _continued(model: Model, near: Cycle) -> Cycling | None:
    """From the cycle at other efforts."""
    if model.kind == "continuous":
        field = held_field(model, near._chart)
        orbit = solve_orbit(field, near._orbit)[0]
        if orbit and orbit.roughness().max() > 1:
            orbit = solve_orbit(field, orbit.on(orbit.better_mesh()))[0]
        cycle = orbit and describe(model, near._chart, orbit)
        if cycle and cycle.stability == "stable" and within_bounds(model, cycle._path()).all():
            return Cycling(model, cycle)
    return cycle_from(model, near._path()[0], _PATIENCE)


class CycleCurve:
    """The cycles along a section in the effort j. `found` is by its level, in order, with None for none."""

    def __init__(self, model: Model, cut: Section, j: int) -> None:
        self.model, self._u, self._j = model, cut.u[0], j
        self.found: dict[float, Cycling | None] = {}
        rows, fruitless = np.flatnonzero(np.isfinite(cut.profit) & ~cut.stable), 0
        for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1) if model.n <= _FEW_STATES else ():
            count, last = min(len(run), math.ceil(_LEVELS * len(run) / max(len(rows), 1)) + 1), None
            for k in run[np.linspace(0, len(run) - 1, count).round().astype(int)]:
                here = holding(model, cut.u[k])
                if fruitless < _FRUITLESS:
                    last = _continued(here, last.cycle) if last else cycle_round(here, cut.x[k], _PATIENCE)
                    fruitless += last is None
                self.found[float(cut.levels[0][k])] = last
            if len(run) and run[-1] + 1 < len(cut.stable):
                self.found[float(cut.levels[0][run[-1] + 1])] = None
        self._known = {level: each for level, each in self.found.items() if each}

    def __bool__(self) -> bool:
        return bool(self._known)

    def at(self, level: float) -> Cycling | None:
        if level not in self._known:
            nearest = self._known[min(self._known, key=lambda known: abs(known - level))]
            u = np.where(np.arange(self.model.m) == self._j, level, self._u)
            if not (found := _continued(holding(self.model, u), nearest.cycle)):
                return None
            self._known[level] = found
        return self._known[level]

    def best(self, worth: Callable[[Cycling], float], least: float) -> Cycling | None:
        """The cycle that is worth most, if one on the curve is worth more than `least`."""
        from scipy.optimize import minimize_scalar

        levels, values = list(self.found), [worth(c) if c else -math.inf for c in self.found.values()]
        if not values[k := int(np.argmax(values))] > least:
            return None
        ends = levels[max(k - 1, 0)], levels[min(k + 1, len(levels) - 1)]
        worst = min(value for value in values if value > -math.inf) - abs(values[k])

        def loss(level: float) -> float:
            return -max(worth(found) if (found := self.at(float(level))) else worst, worst)

        digits = _DIGITS - 1 - math.floor(math.log10(max(map(abs, ends)) or 1.0))
        peak = minimize_scalar(loss, bounds=ends, method="bounded", options={"xatol": 10.0**-digits / 2}).x
        rounded = (way(peak * 10.0**digits) / 10.0**digits for way in (math.floor, math.ceil))
        return self.at(min((levels[k], *(float(np.clip(level, *ends)) for level in rounded)), key=loss))

    def first_zero(self, gain: Callable[[Cycling], float]) -> Cycling | None:
        """At the least effort at which a gain turns into a loss."""
        from scipy.optimize import brentq

        def at(level: float) -> float:
            return gain(found) if (found := self.at(level)) else math.nan

        for (low, one), (high, other) in itertools.pairwise(self.found.items()):
            if one and other and gain(one) > 0 >= gain(other):
                try:
                    found = self.at(brentq(at, low, high, xtol=_ROOT * (high - low), rtol=_ROOT))
                except (ValueError, RuntimeError):  # the cycle was lost on the way
                    return None
                # A gain that jumps to a loss has no zero.
                return found if found and abs(gain(found)) < CLOSES * (gain(one) - gain(other)) else None
        return None
