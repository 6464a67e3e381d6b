"""The problem in the NLP's units, where stocks, efforts, time and value are all about one.

A stock that cannot be driven through zero is held as a logarithm, so that it can crash and recover. An effort
is v = (u − its least) / its range, time is counted in `span`, and value in `worth`.
"""

from __future__ import annotations

import dataclasses
import functools
import time
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from harvest.model.batch import Array, Batch
from harvest.model.equations import column
from harvest.model.sampling import spread
from harvest.optimal.dynamic.discretise.path import Index, Piecewise
from harvest.optimal.dynamic.discretise.rounding import rounded
from harvest.optimal.pontryagin.hamiltonian import hamiltonian_of
from harvest.optimal.problem import DiscountedProblem, Statement

# Added to a vanishing stock, so that its rate per head stays defined.
_TRACE = 1e-40


class TimeLimit(Exception):
    """The time limit has passed."""


class Form:
    """The symbols: `flows` takes (y, v, time, θ) to (dy/dtime, profit, slacks, salvage)."""

    def __init__(self, statement: Statement, logarithmic: tuple[bool, ...], absent: tuple[bool, ...]) -> None:
        equations = statement.equations
        self.n, self.m, self.c = equations.x.numel(), equations.u.numel(), len(statement.limits)
        self.logarithmic = logarithmic
        self.mixed = ca.DM([float(limit.mixed) for limit in statement.limits]).reshape((self.c, 1))
        y, v, t = ca.SX.sym("y", self.n), ca.SX.sym("v", self.m), ca.SX.sym("t")
        x_scale, limit_scale = ca.SX.sym("x_scale", self.n), ca.SX.sym("limit_scale", self.c)
        u_base, u_scale = ca.SX.sym("u_base", self.m), ca.SX.sym("u_scale", self.m)
        span, worth = ca.SX.sym("span"), ca.SX.sym("worth")
        self.discount = statement.discount * span

        share = column(
            0 if absent[i] else ca.exp(y[i]) + _TRACE if logarithmic[i] else y[i] for i in range(self.n)
        )
        flows, gaps, widths = rounded(
            ca.vertcat(equations.rate, equations.profit, statement.slack),
            ca.vertcat(equations.x, equations.u, equations.t),
            ca.vertcat(x_scale / 2, u_base + u_scale / 4, span / 3),
            ca.vertcat(x_scale / 2, u_scale / 4, 0),
        )
        numbers = ca.vertcat(statement.data, x_scale, u_base, u_scale, limit_scale, span, worth)
        self.theta = ca.vertcat(numbers, widths)
        flows, salvage, gaps = ca.substitute(
            [flows, statement.salvage, gaps],
            [equations.x, equations.u, equations.t],
            [x_scale * share, u_base + u_scale * v, span * t],
        )
        rate, profit, slack = ca.vertsplit(flows, [0, self.n, self.n + 1, flows.numel()])
        speed = column(
            0 if absent[i] else span * rate[i] / (x_scale[i] * (share[i] if logarithmic[i] else 1))
            for i in range(self.n)
        )
        outputs = [speed, profit * span / worth, slack / limit_scale, salvage / worth]
        self.flows = ca.Function("flows", [y, v, t, self.theta], outputs)
        self.corners = Batch([y, v, t, numbers], [gaps])


@dataclass(frozen=True)
class Sample:
    """Points of a path in the user's units."""

    x: Array
    u: Array
    t: Array
    prices: Array
    multipliers: Array


@dataclass(frozen=True, eq=False)
class Scaled:
    problem: DiscountedProblem
    start: Array  # x(0)
    worth: float  # a typical present value
    deadline: float  # by time.monotonic

    def check_time(self) -> None:
        if time.monotonic() > self.deadline:
            raise TimeLimit

    @functools.cached_property
    def logarithmic(self) -> NDArray[np.bool_]:
        return self.problem.positive & (self.start > 0)

    @functools.cached_property
    def absent(self) -> NDArray[np.bool_]:
        return self.problem.absent_from(self.start)

    @functools.cached_property
    def form(self) -> Form:
        key = (self.problem.statement, tuple(self.logarithmic.tolist()), tuple(self.absent.tolist()))
        return self.problem.model.equations.cached(key, lambda: Form(*key))

    @functools.cached_property
    def u_base(self) -> Array:
        return self.problem.efforts_at(0.0)

    @functools.cached_property
    def numbers(self) -> Array:
        problem = self.problem
        scales = [problem.x_scale, self.u_base, problem.u_scale, problem.limit_scale]
        return np.concatenate([problem.data, *scales, [problem.span, self.worth]])

    @functools.cached_property
    def reachable_corners(self) -> NDArray[np.bool_]:
        """The corners that a path could pass. A mere guard, such as max(E, 0), is none."""
        n, model = self.form.n, self.problem.model
        points = spread(64, n + self.form.m + 1)
        x = self.problem.x_scale * np.where(
            model.x_min < 0, 4 * points[:, :n] - 2, 10 ** (4 * points[:, :n] - 3)
        )
        (gaps,) = self.form.corners(
            self.to_y(x), points[:, n:-1] ** 2, 20 * points[:, -1:] ** 3, self.numbers
        )
        return np.asarray((gaps > 0).any(axis=0) & (gaps < 0).any(axis=0))

    def theta(self, width: float) -> Array:
        """The NLP's parameters, with corners rounded to some width."""
        return np.append(self.numbers, np.where(self.reachable_corners, width, 1e-14))

    @functools.cached_property
    def v_limits(self) -> tuple[Array, Array]:
        return self.to_v(self.problem.u_min), self.to_v(self.problem.u_max)

    @functools.cached_property
    def switching(self) -> NDArray[np.bool_]:
        """The efforts in which H is nowhere strictly concave. They jump; the others move continuously."""
        problem, n, m = self.problem, self.problem.model.n, self.problem.model.m
        points = spread(16, 2 * n + m + 1)
        x, u = (
            problem.x_scale * (0.05 + points[:, :n]),
            problem.efforts_at(0.02 + 0.96 * points[:, 2 * n : -1]),
        )
        prices = points[:, n : 2 * n] ** 4 * self.worth / problem.x_scale
        flow = hamiltonian_of(problem.statement).flow
        *_, terms, curvature = flow(
            x, u, points[:, -1:] * problem.span, problem.data, prices, np.zeros(self.form.c)
        )
        concave = (np.einsum("kjj->kj", curvature) * problem.u_scale < -1e-12 * terms).any(axis=0)
        # One that shares a limit with a continuous effort moves as that one does, and is treated like it.
        grip = (problem.grip(x, u) != 0).any(axis=0) & problem.mixed[:, None]
        return ~(concave | grip[(grip & concave).any(axis=1)].any(axis=0))

    @functools.cached_property
    def steep(self) -> NDArray[np.bool_]:
        """The efforts whose first unit has an unbounded effect, as in a Cobb–Douglas catch or log utility."""
        problem, n, m = self.problem, self.problem.model.n, self.problem.model.m
        u = np.where(np.eye(m, dtype=bool), problem.u_min, problem.efforts_at(0.3))
        flow = hamiltonian_of(problem.statement).flow
        *_, curvature = flow(0.7 * problem.x_scale, u, 0.0, problem.data, np.ones(n), np.zeros(self.form.c))
        return ~np.isfinite(np.einsum("jjj->j", curvature))

    def inside(self, point: Sample) -> Sample:
        """The point with its efforts just off their lower bounds, where a derivative may not exist."""
        least = self.problem.u_min + np.where(self.steep, 1e-7, 1e-14) * self.problem.u_scale
        return dataclasses.replace(point, u=np.maximum(point.u, least))

    def pressure(self, point: Sample) -> list[Array]:
        """σ, the size of its terms, and ∂²H/∂u²."""
        return hamiltonian_of(self.problem.statement).flow(*self.arguments(self.inside(point)))[2:]

    def to_y(self, x: Array) -> Array:
        share = x / self.problem.x_scale
        return np.where(self.logarithmic, np.log(np.maximum(share, _TRACE)), share)

    def to_x(self, y: Array) -> Array:
        share = np.where(self.logarithmic, np.exp(np.minimum(y, 300.0)) + _TRACE, y)
        return np.where(self.absent, 0.0, share * self.problem.x_scale)

    def shape(self, x: Array) -> Array:
        """Coordinates in which a difference between stocks is relative, until a stock is all but gone."""
        return np.arcsinh(x / (np.where(self.logarithmic, 1e-3, 0.1) * self.problem.x_scale))

    def stretch(self, x: Array) -> Array:
        """dx/dy."""
        return np.where(self.logarithmic, x, self.problem.x_scale)

    def to_v(self, u: Array) -> Array:
        return (u - self.u_base) / self.problem.u_scale

    def to_u(self, v: Array) -> Array:
        return self.u_base + self.problem.u_scale * v

    def natural(self, path: Piecewise, times: ArrayLike, intervals: Index | None = None) -> Sample:
        """The path at some times, with each effort kept within its limits."""
        problem, t = self.problem, np.asarray(times, dtype=float)
        together = np.concatenate([path.y, path.v, path.costate, path.density], axis=2)
        edges = np.cumsum([self.form.n, self.form.m, self.form.n])
        y, v, costate, density = np.split(path.at(together, t, intervals), edges, axis=-1)
        x, u = self.to_x(y), np.clip(self.to_u(v), problem.u_min, problem.u_max)
        multipliers = density * self.worth / problem.span / problem.limit_scale
        return Sample(x, u, t, costate * self.worth / self.stretch(x), multipliers)

    def within(self, path: Piecewise, shares: ArrayLike) -> Sample:
        """The path at the same shares of every interval, with the shape (intervals, shares, ...)."""
        times = path.times(shares)
        return self.natural(path, times, np.broadcast_to(np.arange(len(path))[:, None], times.shape))

    def arguments(self, point: Sample) -> tuple[Any, ...]:
        """A point as the Hamiltonian's functions take it."""
        return point.x, point.u, point.t[..., None], self.problem.data, point.prices, point.multipliers
