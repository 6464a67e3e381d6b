"""A candidate solution: states, efforts and multipliers as polynomials on a mesh, in the NLP's units.

A polynomial has the shape (N, DEGREE + 1, components): its Legendre coefficients on each interval.
Multipliers are in current value. That of a limit is a measure, with a density and with point masses at which
the costates jump (Hartl, Sethi and Vickson, SIAM Review 37, 1995: the direct adjoining approach).
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from harvest.model.batch import TINY, Array, Indices, Mask
from harvest.optimal.dynamic.discretise.radau import DEGREE, FINE, basis, fitting, gauss
from harvest.optimal.dynamic.discretise.scaling import ScaledProblem, Units
from harvest.optimal.dynamic.discretise.settings import MESH, SCALING
from harvest.optimal.problem import DiscountedProblem
from harvest.optimal.statement import NUDGE

# The modes: how the NLP treats an effort on an interval.
MIN, MAX = 0, 1  # fixed at a bound
STEP = 2  # one free value, while its arcs are not known
FREE = 3  # a polynomial of two degrees less than the states; with any more, a singular arc rings
CONSTRAINED = 4  # a value at every node, for a limit to determine
TERMS = np.array([0, 0, 1, DEGREE - 1, DEGREE])  # the number of coefficients that each leaves free

_INNER = gauss(DEGREE + 1)[0]
_FROM_INNER = fitting(_INNER)
_BY_INTERVAL = ("y", "v", "costate", "density", "atoms", "modes", "active")


@dataclass(frozen=True)
class Sample:
    """Points of a path in the user's units. `t` has any shape, and the others one more axis."""

    scaled: ScaledProblem
    x: Array
    u: Array
    t: Array
    prices: Array
    multipliers: Array

    @property
    def arguments(self) -> tuple[Array, ...]:
        """As the Hamiltonian's functions take them."""
        return self.x, self.u, self.t[..., None], self.scaled.problem.data, self.prices, self.multipliers

    def profit(self) -> Array:
        return self.scaled.problem.model.profit(self.x, self.u, self.t)

    def slack(self) -> Array:
        return self.scaled.problem.slack(self.x, self.u, self.t)

    def effort_gradient(self) -> Array:
        return self.scaled.problem.effort_gradient(self.x, self.u, self.t)

    def flow(self) -> list[Array]:
        """f, dλ/dt, σ, the size of σ's terms, and ∂²H/∂u²."""
        return self.scaled.hamiltonian.flow(*self.arguments)

    def off_bounds(self) -> Sample:
        """With the efforts just off their lower bounds, where a derivative may not exist."""
        problem, off = (
            self.scaled.problem,
            np.where(self.scaled.inada, SCALING.off_inada_bound, SCALING.off_bound),
        )
        return dataclasses.replace(self, u=np.maximum(self.u, problem.u_min + off * problem.u_scale))

    def switching(self) -> list[Array]:
        """σ, the size of its terms, and ∂²H/∂u², all finite."""
        return self.off_bounds().flow()[2:]


@dataclass(frozen=True)
class Piecewise:
    """It knows the problem that it belongs to, so a stage needs only the path from the stage before."""

    scaled: ScaledProblem
    t: Array  # (N + 1,): the mesh, in the user's time
    y: Array
    v: Array
    costate: Array  # conjugate to y
    density: Array  # the limits' multipliers, per unit of time
    atoms: Array  # (N, c): their point masses at the end of each interval
    modes: Indices  # (N, m)
    active: Mask  # (N, c): the limits that bind

    def __len__(self) -> int:
        return len(self.t) - 1

    @property
    def problem(self) -> DiscountedProblem:
        return self.scaled.problem

    @property
    def units(self) -> Units:
        return self.scaled.units

    @functools.cached_property
    def h(self) -> Array:
        return np.diff(self.t)

    @property
    def in_steps(self) -> Mask:
        """(N,): the intervals whose arcs are not named."""
        return np.asarray((self.modes == STEP).any(axis=1))

    @property
    def singular(self) -> Mask:
        """(N, m): where a bang–bang effort is free."""
        return (self.modes == FREE) & self.scaled.bang_bang

    @property
    def followed(self) -> Mask:
        """(N, c): the active limits that determine a bang–bang effort, and so are part of an arc's name."""
        return self.active & (self.modes[:, self.scaled.bang_bang] == CONSTRAINED).any(axis=1, keepdims=True)

    @property
    def labels(self) -> Indices:
        """Rows that change exactly where one arc gives way to the next."""
        regimes = np.cumsum(np.append(0, self.jumps))
        return np.column_stack([np.where(self.scaled.bang_bang, self.modes, 0), self.followed, regimes])

    @functools.cached_property
    def jumps(self) -> Mask:
        """(N − 1,): the inner mesh points at which the model jumps. They end arcs, and do not move."""
        jumps = self.problem.events.jumps_in(self.t[0], self.t[-1])
        return np.diff(np.searchsorted(jumps, self.t[:-1] + self.h / 2)) > 0

    @functools.cached_property
    def closed(self) -> Mask:
        """(N, m): where a constraint keeps an effort on its lower bound."""
        return self.problem.closed(self.t[:-1] + self.h / 2)

    @functools.cached_property
    def imposed(self) -> tuple[Mask, Mask]:
        """(N, c) twice: the limits that the NLP must keep within each interval, and at its end."""
        problem = self.problem
        kept = problem.path_limits & ~problem.closes.any(axis=1)
        within = problem.applies(self.t[:-1] + self.h / 2) & kept
        at_end = within | problem.applies(self.t[1:]) & kept & ~problem.mixed
        return within & ~(within @ problem.supersedes), at_end & ~(at_end @ problem.supersedes)

    @property
    def switches(self) -> Mask:
        """(N − 1,): the inner mesh points at which an arc ends."""
        return np.asarray(np.diff(self.labels, axis=0).any(axis=1))

    @property
    def arc_starts(self) -> Array:
        return self.t[:-1][np.append(True, self.switches)]

    @property
    def step_modes(self) -> Indices:
        """(N, m): MIN, MAX or FREE, by the level of each effort alone."""
        level, (low, high) = self.v[:, 0], self.scaled.v_limits
        return np.select(
            [level <= low + SCALING.on_bound, level >= high - SCALING.on_bound], [MIN, MAX], FREE
        )

    def replace(self, **changes: Any) -> Piecewise:
        return dataclasses.replace(self, **changes)

    def times(self, s: ArrayLike) -> Array:
        """(N, shares): the times at the shares `s` of every interval."""
        return self.t[:-1, None] + self.h[:, None] * np.asarray(s)

    def interval_at(self, times: ArrayLike) -> Indices:
        return np.searchsorted(self.t[1:-1], np.asarray(times), side="right")

    def holding(self, times: ArrayLike) -> Mask:
        """(N,): the intervals that hold any of `times`."""
        return np.isin(np.arange(len(self)), self.interval_at(times))

    def at(self, polynomial: Array, times: ArrayLike, intervals: Indices | None = None) -> Array:
        """One of the polynomials at any times; at a mesh point, from the right unless `intervals` says."""
        k = self.interval_at(times) if intervals is None else intervals
        s = np.minimum(np.maximum((np.asarray(times) - self.t[k]) / self.h[k], 0.0), 1.0)
        return np.einsum("...j,...jc->...c", basis(s).reshape(*np.shape(s), DEGREE + 1), polynomial[k])

    def relative(self, times: ArrayLike) -> Array:
        """The states at some times, in `Units.relative` coordinates."""
        x = self.units.to_x(self.at(self.y, times))
        for i, _, scale in self.problem.form.roots:  # such a stock is gone, however far below zero
            x[..., i] = self.problem.form.states(x)[..., i] * self.units.x_scale[i] / scale
        return self.units.relative(x)

    def sample(self, times: ArrayLike, intervals: Indices | None = None) -> Sample:
        """The path at some times, with each effort kept within its bounds."""
        problem, units, t = self.problem, self.units, np.asarray(times, dtype=float)
        together = np.concatenate([self.y, self.v, self.costate, self.density], axis=2)
        edges = np.cumsum([problem.model.n, problem.model.m, problem.model.n])
        y, v, costate, density = np.split(self.at(together, t, intervals), edges, axis=-1)
        x, u = units.to_x(y), np.clip(units.to_u(v), problem.u_min, problem.u_max)
        u = np.where(
            (u - problem.u_min < SCALING.barrier * units.u_scale) & ~self.scaled.inada, problem.u_min, u
        )
        if problem.model.equations.has_switches:
            k = self.interval_at(t) if intervals is None else intervals
            t = np.clip(t, self.t[k] * (1 + NUDGE) + TINY, self.t[k + 1] * (1 - NUDGE))
        multipliers = density * units.value / units.time / problem.limit_scale
        return Sample(self.scaled, x, u, t, costate * units.value / units.chart.unit(x), multipliers)

    def within(self, shares: ArrayLike) -> Sample:
        """The path at the same shares of every interval: (N, shares, ...)."""
        times = self.times(shares)
        return self.sample(times, np.broadcast_to(np.arange(len(self))[:, None], times.shape))

    def midpoints(self) -> Sample:
        return self.sample(self.times(0.5)[:, 0])

    def on(self, mesh: Array) -> Piecewise:
        """The same path on another mesh. Beyond its ends it stands still."""
        start, h = mesh[:-1, None], np.diff(mesh)[:, None]
        k, n, m = self.interval_at(mesh[:-1] + h[:, 0] / 2), self.y.shape[2], self.v.shape[2]
        # The states are fitted through the ends of each interval, to stay continuous. The rest may jump.
        y = FINE.from_points @ self.at(self.y, start + h * FINE.points)
        together = np.concatenate([self.v, self.costate, self.density], axis=2)
        v, costate, density = np.split(
            _FROM_INNER @ self.at(together, start + h * _INNER), [m, m + n], axis=2
        )
        atoms = self.atoms[k] * (mesh[1:] == self.t[k + 1])[:, None]
        return Piecewise(self.scaled, mesh, y, v, costate, density, atoms, self.modes[k], self.active[k])

    def select(self, intervals: slice | Mask, mesh: Array) -> Piecewise:
        """Some of the intervals, laid on a mesh with as many."""
        return Piecewise(self.scaled, mesh, *(getattr(self, name)[intervals] for name in _BY_INTERVAL))

    def between(self, start: float, end: float) -> Piecewise:
        """The part between two times, with no sliver of an interval at either end."""
        margin = MESH.sliver * np.minimum(np.append(self.h, np.inf), np.append(np.inf, self.h))
        inside = self.t[(self.t - margin > start) & (self.t + margin < end)]
        return self.on(np.concatenate([[start], inside, [end]]))

    def started_at(self, y0: Array) -> Piecewise:
        """With the first interval's states moved to begin at `y0`, which is where an NLP then holds them."""
        y = self.y.copy()
        y[0, 0] += y0 - self.at(self.y, self.t[0])
        return self.replace(y=y)


def joined(paths: Sequence[Piecewise]) -> Piecewise:
    """The paths one after another, each moved in time to begin where the one before ends."""
    meshes = [paths[0].t]
    for path in paths[1:]:
        meshes.append(path.t[1:] - path.t[0] + meshes[-1][-1])
    rest = (np.concatenate([getattr(path, name) for path in paths]) for name in _BY_INTERVAL)
    return Piecewise(paths[0].scaled, np.concatenate(meshes), *rest)


def constant(values: Array) -> Array:
    """Polynomials that hold one value on each interval."""
    return np.pad(values[:, None, :], ((0, 0), (0, DEGREE), (0, 0)))


def runs(labels: NDArray[Any]) -> list[tuple[int, int]]:
    """The first index, and the one past the last, of each run of equal rows."""
    flat = labels.reshape(len(labels), -1)
    edges = [0, *(np.flatnonzero((flat[1:] != flat[:-1]).any(axis=1)) + 1).tolist(), len(labels)]
    return list(itertools.pairwise(edges))


def widened(intervals: Mask, by: int) -> Mask:
    """Some intervals, and `by` more on each side."""
    return np.convolve(intervals, np.ones(2 * by + 1))[by:-by] > 0
