"""Radau collocation of degree 3, in which each node reads its past from the polynomials before it.

The efforts are linear on each interval of a mesh. The states have a finer one, which also holds the echoes of
that mesh a delay later, so no delay need be a multiple of another or of a step. The unknowns are the states
at t = 0 and at the nodes, and then the efforts at both ends of each interval, all over their scales. The
arguments of the formulas are (x, u) now and at each delay, and have the shape (times, 1 + delays, n + m).
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from harvest.model.batch import Array, Batch, Indices, Mask
from harvest.model.equations import column
from harvest.optimal.dynamic.discretise.radau import COARSE, basis, fitting
from harvest.optimal.pontryagin.hamiltonian import hamiltonian_of
from harvest.optimal.problem import DiscountedProblem
from harvest.optimal.program import ITERATIONS, Point, Program, Solved

SAME = 1e-11  # of the horizon: times that are one. A limit from one side is read a few times further off
INSIDE = 4 * SAME
ENDS = np.array([0.0, 1.0])
WORTH = 100.0  # the objective's size. IPOPT's last barrier leaves about 1e-10 of it unearned at each bound
_TOLERANCE = 1e-9
_BELOW, _LOOSENED = 1e-6, 1e-9  # room beyond a state's bound, so that it never binds, and beyond a limit


def merged(horizon: float, *times: Array) -> Array:
    """A mesh from 0 to the horizon, with those of the times that lie between."""
    inner = np.sort(np.concatenate([np.ravel(each) for each in times]))
    inner = inner[(inner > SAME * horizon) & (inner < (1 - SAME) * horizon)]
    return np.concatenate([[0.0], inner[np.diff(inner, prepend=0.0) > SAME * horizon], [horizon]])


def within(mesh: Array, shares: Array) -> Array:
    """(intervals, shares): times."""
    return mesh[:-1, None] + np.diff(mesh)[:, None] * shares


def interval_of(mesh: Array, t: Array) -> Indices:
    return np.clip(np.searchsorted(mesh, t) - 1, 0, len(mesh) - 2)


def reading(mesh: Array, t: Array, side: Array | float, points: Array, stride: int) -> sparse.csr_array:
    """From values at the `points` of each interval to those at the times, on the `side` of any jump.

    An interval's values begin `stride` after the last one's. Before t = 0 the result is zero.
    """
    k = interval_of(mesh, near := t + side * INSIDE * mesh[-1])
    weights = basis((t - mesh[k]) / np.diff(mesh)[k]) @ fitting(points) * (near > 0)[:, None]
    weights[np.abs(weights) < SAME] = 0.0
    columns, starts = k[:, None] * stride + np.arange(len(points)), np.arange(len(t) + 1) * len(points)
    shape = len(t), (len(mesh) - 2) * stride + len(points)
    matrix = sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape)
    matrix.eliminate_zeros()
    return matrix


def slopes(count: int, stride: int) -> sparse.coo_array:
    """From values laid out likewise to their slopes at the nodes, times the intervals' lengths."""
    k, node, point = np.indices((count, *COARSE.slopes.shape)).reshape(3, -1)
    return sparse.coo_array((COARSE.slopes[node, point], (k * COARSE.degree + node, k * stride + point)))


class Formulas:
    """Of the arguments, and of q = (t, the step, whether it is the end, the limits in force, numbers)."""

    def __init__(self, problem: DiscountedProblem) -> None:
        statement, n, m = problem.statement, problem.model.n, problem.model.m
        lagged, count = statement.equations.lagged, len(statement.limits)
        w = ca.horzcat(ca.vertcat(lagged.x, lagged.u), ca.vertcat(lagged.past_x, lagged.past_u))
        a, size, sizes = ca.SX.sym("a", w.numel()), ca.SX.sym("size", n + m), ca.SX.sym("sizes", count)
        (step, last, value), on = ca.SX.sym("step", 3).elements(), ca.SX.sym("on", count)
        q = ca.vertcat(lagged.t, step, last, on, statement.data, size, sizes, value)
        profit, rate, slack, salvage = ca.substitute(
            [*hamiltonian_of(statement).written, statement.salvage],
            [ca.vec(w)],
            [a * ca.repmat(size, w.shape[1])],
        )
        flows = ca.vertcat(profit / value, rate / size[:n])
        slack = column(ca.if_else(on[i], slack[i] / sizes[i], 1) for i in range(count))
        # The salvage is earned at the last node, whose weight holds that of Radau's rule.
        salvage = ca.if_else(last, salvage / value, 0)
        earned = step * flows[0] + salvage / COARSE.weights[-1]
        self.point = Point(a, q, earned, ca.vertcat(step * flows[1:], slack))
        self.values = Batch([a, q], [flows, slack, earned])
        self.slopes = Batch([a, q], [ca.jacobian(flows, a), ca.jacobian(slack, a)], matrices=(0, 1))
        self.salvage = Batch([a, q], [ca.gradient(salvage, a)[:n]])
        self.acting = [k for k in range(w.shape[1]) if ca.depends_on(flows, a.reshape(w.shape)[n:, k])]
        # The NLP would make such an effort ring to gain from its own errors, unless it sees the second echo.
        efforts = a.reshape(w.shape)[n:, :]
        self.linear = any(
            not ca.depends_on(ca.jacobian(flows, efforts[j, :]), efforts[j, :]) for j in range(m)
        )
        prices = ca.SX.sym("λ", n)
        curvature, slope = ca.hessian(flows[0] + ca.dot(prices, flows[1:]), a)
        self.hamiltonian = Batch([a, q, prices], [slope, ca.diag(curvature)])


@dataclass(frozen=True, eq=False)
class Collocation:
    problem: DiscountedProblem
    value: float  # a typical present value
    delays: Array  # with 0 first
    mesh: Array  # of the efforts
    extra: Array  # times that only the states' mesh has
    # Times in the efforts' mesh round which the last round had every effort on a bound, and on one bound. The
    # first need no second echo, and the others none at all.
    bang: Array = field(default_factory=lambda: np.empty(0))
    quiet: Array = field(default_factory=lambda: np.empty(0))

    @functools.cached_property
    def formulas(self) -> Formulas:
        problem = self.problem
        return problem.model.equations.cached(("delayed", problem.statement), lambda: Formulas(problem))

    @functools.cached_property
    def size(self) -> Array:
        return np.append(self.problem.x_scale, self.problem.u_scale)

    @functools.cached_property
    def fine(self) -> Array:
        first, second = (np.setdiff1d(self.mesh, spared)[:, None] for spared in (self.quiet, self.bang))
        twice = np.unique(self.delays + self.delays[:, None]) * self.formulas.linear
        return merged(self.mesh[-1], self.mesh, first + self.delays, second + twice, self.extra)

    @functools.cached_property
    def nodes(self) -> Array:
        return within(self.fine, COARSE.nodes).ravel()

    @functools.cached_property
    def weights(self) -> Array:
        fade = np.exp(-self.problem.discount * self.nodes)
        return WORTH * np.tile(COARSE.weights, len(self.fine) - 1) * fade

    def split(self, z: Array) -> tuple[Array, Array]:
        """The states, (1 + nodes, n), and the efforts, (intervals, 2, m)."""
        model = self.problem.model
        y, v = np.split(z, [(1 + len(self.nodes)) * model.n])
        return y.reshape(-1, model.n), v.reshape(-1, 2, model.m)

    def _readings(self, t: Array, side: Array | float, delays: Array) -> tuple[Any, Any, Array]:
        """For the states and the efforts at each time and delay, and what the history adds."""
        model, sides = self.problem.model, np.repeat(side + 0 * t, len(self.delays))
        then = (t[:, None] - delays).ravel()
        near = then + sides * INSIDE * self.mesh[-1]
        before = np.zeros((len(then), len(self.size)))
        before[near <= 0, : model.n], before[near <= 0, model.n :] = (
            model.history(near[near <= 0]),
            model.held,
        )
        states = reading(self.fine, then, sides, COARSE.points, COARSE.degree)
        return states, reading(self.mesh, then, sides, ENDS, 2), before / self.size

    def arguments(self, z: Array, t: Array, side: Array | float, delays: Array | None = None) -> Array:
        """Flattened, as (times, ·)."""
        states, efforts, before = self._readings(t, side, self.delays if delays is None else delays)
        y, v = self.split(z)
        return (np.hstack([states @ y, efforts @ v.reshape(-1, v.shape[-1])]) + before).reshape(len(t), -1)

    def q(self, t: Array, side: Array | float, step: Array | float = 0.0) -> Array:
        problem, end = self.problem, self.mesh[-1]
        near, last = t + side * INSIDE * end, np.abs(t - end) < SAME * end
        on = problem.applies(near) | problem.applies(t) & ~problem.mixed
        on &= (problem.path_limits & ~problem.closes.any(axis=1)) | problem.final & last[:, None]
        numbers = np.concatenate([problem.data, self.size, problem.limit_scale, [self.value]])
        when = near if problem.model.equations.has_switches else t
        return np.column_stack([when, step + 0 * t, last, on, np.tile(numbers, (len(t), 1))])

    @functools.cached_property
    def at_nodes(self) -> Array:
        return self.q(self.nodes, -1.0, np.repeat(np.diff(self.fine), COARSE.degree))

    @functools.cached_property
    def bounds(self) -> tuple[Array, Array]:
        problem, model, count = self.problem, self.problem.model, len(self.nodes)
        closed = problem.closed(within(self.mesh, np.array([0.5, 0.5])))
        efforts = problem.u_min + 0 * closed, np.where(closed, problem.u_min, problem.u_max)
        states = model.x_min / problem.x_scale - _BELOW, model.x_max / problem.x_scale + _BELOW
        low, high = (
            np.concatenate(
                [
                    np.asarray(model.initial) / problem.x_scale,
                    np.tile(y, count),
                    (u / problem.u_scale).ravel(),
                ]
            )
            for y, u in zip(states, efforts, strict=True)
        )
        return low, high

    def breaches(self, a: Array, t: Array, side: Array | float) -> Array:
        """At each time, the most by which a limit is broken."""
        q = self.q(t, side)
        slack = self.formulas.values(a, q)[1]
        return np.asarray(np.where(self._equal(q), np.abs(slack), -slack).max(axis=1, initial=0.0))

    def _equal(self, q: Array) -> Mask:
        return self.problem.equal & (q[:, 3 : 3 + len(self.problem.limits)] > 0)

    def solved(
        self, guess: Array, barrier: float, *, held: bool = False, iterations: int = ITERATIONS
    ) -> Solved:
        """The efforts may be `held` as they are in the guess."""
        problem, n, m, count = self.problem, self.problem.model.n, self.problem.model.m, len(self.nodes)
        (states, efforts, before), places = self._readings(self.nodes, -1.0, self.delays), np.eye(n + m)
        matrix = sparse.hstack(
            [sparse.kron(states, places[:, :n], "csr"), sparse.kron(efforts, places[:, n:], "csr")]
        )
        own = sparse.kron(
            -slopes(len(self.fine) - 1, COARSE.degree), np.eye(n + len(problem.limits), n), "csr"
        )
        linear = sparse.hstack([own, sparse.csr_array((own.shape[0], efforts.shape[1] * m))])
        equal = np.hstack([np.ones((count, n), bool), self._equal(self.at_nodes)])
        program = Program(self.formulas.point, matrix, linear, barrier, _TOLERANCE, iterations)
        rows = np.where(equal, 0.0, -_LOOSENED), np.where(equal, 0.0, np.inf)
        low, high = np.where(held & (np.arange(len(guess)) >= (1 + count) * n), guess, self.bounds)
        return program.solve(guess, before, self.at_nodes, self.weights, (low, high), rows)
