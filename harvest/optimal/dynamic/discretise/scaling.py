"""The problem in the NLP's units, where stocks, efforts, time and value are all about one.

    y = log(x / x_scale) for a stock that cannot be driven through zero, so that it can crash and recover;
    y = x / x_scale for any other state;
    v = (u − u_base) / u_scale,  and time and value are divided by their scales.

Scaling by the solution's own sizes follows Betts, Practical Methods for Optimal Control (2010), section 4.8.
States have the shape (..., n), and efforts (..., m).
"""

from __future__ import annotations

import copy
import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from harvest.model.batch import TINY, Array, Batch, Mask
from harvest.model.coordinates import TRACE, Chart, Kind, symbolic
from harvest.model.equations import column
from harvest.model.sampling import spread
from harvest.optimal.dynamic.discretise.rounding import rounded
from harvest.optimal.dynamic.discretise.settings import CORNER, PROBE, SCALING
from harvest.optimal.pontryagin.hamiltonian import Hamiltonian, hamiltonian_of
from harvest.optimal.pontryagin.order import higher_order
from harvest.optimal.problem import DiscountedProblem
from harvest.optimal.statement import NUDGE, Statement


@dataclass(frozen=True, eq=False)
class Units:
    x_scale: Array
    logarithmic: Mask
    absent: Mask  # the stocks that start at zero and never arrive
    u_base: Array
    u_scale: Array
    time: float
    value: float  # a typical present value

    @functools.cached_property
    def chart(self) -> Chart:
        trace = TRACE * self.x_scale * self.logarithmic
        return Chart.of(self.x_scale, self.logarithmic, self.absent, trace, linear=True)

    def to_y(self, x: Array) -> Array:
        return self.chart.z(x)

    def to_x(self, y: Array) -> Array:
        return self.chart.x(y) + self.chart.trace

    def relative(self, x: Array) -> Array:
        """Coordinates in which a difference between stocks is relative, until a stock is all but gone."""
        return np.arcsinh(x / (np.where(self.logarithmic, SCALING.rare, SCALING.small) * self.x_scale))

    def to_v(self, u: Array) -> Array:
        return (u - self.u_base) / self.u_scale

    def to_u(self, v: Array) -> Array:
        return self.u_base + self.u_scale * v


class ScaledEquations:
    """`flows` takes (y, v, time, θ) to (dy/dtime, profit, slacks, salvage). θ holds every number."""

    def __init__(self, statement: Statement, kinds: tuple[Kind, ...]) -> None:
        equations = statement.equations
        self.n, self.m, self.c = equations.x.numel(), equations.u.numel(), len(statement.limits)
        self.kinds, self.inside = kinds, 1 - NUDGE * equations.has_switches
        self.mixed = ca.DM([float(limit.mixed) for limit in statement.limits]).reshape((self.c, 1))
        y, v, t = ca.SX.sym("y", self.n), ca.SX.sym("v", self.m), ca.SX.sym("t")
        x_scale, limit_scale = ca.SX.sym("x_scale", self.n), ca.SX.sym("limit_scale", self.c)
        u_base, u_scale = ca.SX.sym("u_base", self.m), ca.SX.sym("u_scale", self.m)
        span, value = ca.SX.sym("span"), ca.SX.sym("value")
        self.discount = statement.discount * span

        x, dx_dy = symbolic(y, x_scale, kinds, TRACE)
        variables = [equations.x, equations.u, equations.t]
        x_typical, u_typical, t_typical = CORNER.typical
        flows, gaps, widths = rounded(
            ca.vertcat(equations.rate, equations.profit, statement.slack),
            ca.vertcat(*variables),
            ca.vertcat(x_typical * x_scale, u_base + u_typical * u_scale, t_typical * span),
            ca.vertcat(x_typical * x_scale, u_typical * u_scale, 0),
        )
        numbers = ca.vertcat(statement.data, x_scale, u_base, u_scale, limit_scale, span, value)
        self.theta = ca.vertcat(numbers, widths)
        flows, salvage, gaps = ca.substitute(
            [flows, statement.salvage, gaps], variables, [x, u_base + u_scale * v, span * t]
        )
        rate, profit, slack = ca.vertsplit(flows, [0, self.n, self.n + 1, flows.numel()])
        speed = column(0 if kinds[i] == "absent" else span * rate[i] / dx_dy[i] for i in range(self.n))
        outputs = [speed, profit * span / value, slack / limit_scale, salvage / value]
        self.flows = ca.Function("flows", [y, v, t, self.theta], outputs)
        # One corner may lie inside another's argument.
        gaps = ca.substitute(gaps, widths, CORNER.fine + 0 * widths)
        self.corners = Batch([y, v, t, numbers], [gaps])


def _topped_up(problem: DiscountedProblem) -> Mask:
    """The states that an effort adds to however small they are, which would make their logarithms leap.

    One that the model has no derivative for at zero is not among them.
    """
    model, rare = problem.model, np.eye(problem.model.n, dtype=bool)
    x, u = problem.x_scale * np.where(rare, 0.0, PROBE.stock), problem.efforts_at(PROBE.effort)
    _, f_x, f_u = model.equations.linearised(x, u, 0.0, model.p)
    return np.asarray((f_u[rare] > 0).any(axis=1) & np.isfinite(f_x).all(axis=(1, 2)))


class ScaledProblem:
    """A problem from one initial state, with its units and the kind of each effort."""

    def __init__(self, problem: DiscountedProblem, start: Array, value: float) -> None:
        self.problem, self.start = problem, start
        logarithmic, absent, u_base = (
            problem.positive & (start > 0) & ~_topped_up(problem),
            problem.absent_from(start),
            problem.efforts_at(0.0),
        )
        self.units = Units(problem.x_scale, logarithmic, absent, u_base, problem.u_scale, problem.span, value)
        key = (
            problem.statement,
            tuple(np.select([absent, logarithmic], ["absent", "log"], "linear").tolist()),
        )
        self.equations: ScaledEquations = problem.model.equations.cached(key, lambda: ScaledEquations(*key))
        self.hamiltonian: Hamiltonian = hamiltonian_of(problem.statement)
        self.v_limits = self.units.to_v(problem.u_min), self.units.to_v(problem.u_max)
        scales = [problem.x_scale, u_base, problem.u_scale, problem.limit_scale]
        self.numbers = np.concatenate([problem.data, *scales, [problem.span, value]])

    def changed(self, **changes: Any) -> ScaledProblem:
        """With another horizon or other bounds on the efforts, in the same units."""
        other = copy.copy(self)
        other.problem = problem = dataclasses.replace(self.problem, **changes)
        vars(problem)["events"] = self.problem.events
        other.v_limits = self.units.to_v(problem.u_min), self.units.to_v(problem.u_max)
        return other

    def theta(self, width: float) -> Array:
        """The NLP's parameters, with corners rounded to some width."""
        return np.append(self.numbers, np.where(self.reachable_corners, width, CORNER.unreached))

    @functools.cached_property
    def reachable_corners(self) -> Mask:
        """The corners that a path could pass. A mere guard, such as max(E, 0), is none."""
        n, problem = self.equations.n, self.problem
        shares, v, t = np.split(spread(PROBE.for_corners, n + self.equations.m + 1), [n, -1], axis=1)
        signed, stocks = 2 * (2 * shares - 1), np.power(10, np.interp(shares, (0, 1), PROBE.decades))
        y = self.units.to_y(problem.x_scale * np.where(problem.model.x_min < 0, signed, stocks))
        (gaps,) = self.equations.corners(y, v**2, PROBE.spans * t**PROBE.early_times, self.numbers)
        return np.asarray((gaps > 0).any(axis=0) & (gaps < 0).any(axis=0))

    @functools.cached_property
    def _probes(self) -> tuple[Array, Array, Array, Array]:
        """Scattered states, efforts, times and prices."""
        problem, n = self.problem, self.equations.n
        points = spread(PROBE.for_concavity, 2 * n + self.equations.m + 1)
        x, prices, u, t = np.split(points, [n, 2 * n, -1], axis=1)
        x = problem.x_scale * (PROBE.least_stock + x)
        u = problem.efforts_at(PROBE.margin + (1 - 2 * PROBE.margin) * u)
        return x, u, t * problem.span, prices**PROBE.low_prices * self.units.value / problem.x_scale

    @functools.cached_property
    def probed_curvature(self) -> Array:
        """(points, m): ∂²H/∂u² over the size of σ's terms."""
        problem, (x, u, t, prices) = self.problem, self._probes
        *_, terms, curvature = self.hamiltonian.flow(
            x, u, t, problem.data, prices, np.zeros(self.equations.c)
        )
        return np.einsum("kjj->kj", curvature) * problem.u_scale / np.maximum(terms, TINY)

    @functools.cached_property
    def riding(self) -> Mask:
        """The efforts that a form adds for corners in the states alone. They only follow the states."""
        moves = (self.problem.effort_gradient(*self._probes[:2]) != 0).any(axis=0) & self.problem.mixed[
            :, None
        ]
        added = np.arange(self.equations.m) >= self.equations.m - len(self.problem.form.corners)
        return added & ~moves[moves.sum(axis=1) > 1].any(axis=0)

    @functools.cached_property
    def bang_bang(self) -> Mask:
        """The efforts in which H is nowhere strictly concave. They jump; the others move continuously."""
        problem, (x, u, *_) = self.problem, self._probes
        concave = (self.probed_curvature < -PROBE.concave).any(axis=0) | self.riding
        # One that shares a limit with a continuous effort moves as that one does, and is treated like it.
        moves = (problem.effort_gradient(x, u) != 0).any(axis=0) & problem.mixed[:, None]
        return ~(concave | moves[(moves & concave).any(axis=1)].any(axis=0))

    @functools.cached_property
    def steering(self) -> Mask:
        """The bang–bang efforts that act only through another state; or all of them, if `relaxed`.

        Their singular arcs are solved for in steps, and judged by what they forgo.
        """
        return higher_order(self.problem) & self.bang_bang

    def relaxed(self) -> ScaledProblem:
        other = copy.copy(self)
        vars(other)["steering"] = self.bang_bang
        return other

    @functools.cached_property
    def chattering(self) -> Mask:
        """The efforts whose singular arcs are of the second order or higher."""
        problem, found = self.problem, higher_order(self.problem) & self.bang_bang
        if found.any() and problem.mixed.any():
            # A state that caps an effort in which H is concave makes H concave in that state too.
            x, u = PROBE.stock * problem.x_scale, problem.efforts_at(PROBE.effort)
            _, g_x, g_u, _ = problem.statement.limit_terms(x, u, 0.0, problem.data)
            caps = g_x[(g_u[:, ~self.bang_bang] != 0).any(axis=1)].any(axis=0)
            found &= ~problem.model.equations.linearised(x, u, 0.0, problem.model.p)[2][caps].any(axis=0)
        return found

    @functools.cached_property
    def one_at_least(self) -> Array:
        """(m, m): row j has effort j on its lower bound, and the others at an ordinary level."""
        on_bound = np.eye(self.equations.m, dtype=bool)
        return np.where(on_bound, self.problem.u_min, self.problem.efforts_at(PROBE.effort))

    @functools.cached_property
    def inada(self) -> Mask:
        """The efforts whose first unit has an unbounded effect, as in a Cobb–Douglas catch or log utility."""
        x, duals = PROBE.stock * self.problem.x_scale, (np.ones(self.equations.n), np.zeros(self.equations.c))
        *_, curvature = self.hamiltonian.flow(x, self.one_at_least, 0.0, self.problem.data, *duals)
        return ~np.isfinite(np.einsum("jjj->j", curvature))
