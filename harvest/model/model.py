"""A case's equations together with its numbers."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from harvest.case.access import spec_of
from harvest.case.case import Case
from harvest.case.expressions.expression import Expression
from harvest.model.batch import Array, Batch
from harvest.model.coordinates import nudged
from harvest.model.equations import Equations, equations_of
from harvest.model.linear import Linear
from harvest.results import Kind


@dataclass(frozen=True, eq=False)
class Model:
    """The methods take x as (..., states) and u as (..., efforts); t is a number or has the shape (...)."""

    case: Case
    equations: Equations
    p: Array
    initial: Array | None
    x_min: Array
    x_max: Array
    held: Array  # the efforts where they are not being optimised
    u_min: Array
    u_max: Array

    @property
    def n(self) -> int:
        return len(self.x_min)

    @property
    def m(self) -> int:
        return len(self.u_min)

    @property
    def kind(self) -> Kind:
        return self.equations.kind

    @functools.cached_property
    def delays(self) -> Array:
        """In the order of `equations.lagged`. Some may be zero, or the same. A map has none."""
        if self.kind != "delay":
            return np.empty(0)
        lagged = self.equations.lagged
        return lagged.cached("delays", lambda: Batch([lagged.p], [lagged.delays]))(self.p)[0]

    @functools.cached_property
    def autonomous(self) -> bool:
        """Whether the rates are free of t. The profit need not be."""
        equations = self.equations
        return equations.cached("autonomous", lambda: not equations.depends_on_time(equations.rate))

    @functools.cached_property
    def max_change(self) -> Array:
        """Of each effort, per unit of time and starting from `held`; inf where it has no such limit."""
        efforts = spec_of(self.case).efforts
        return np.array(
            [(name in efforts and efforts[name].max_change) or np.inf for name in self.equations.efforts],
            dtype=float,
        )

    def rate(self, x: ArrayLike, u: ArrayLike, t: ArrayLike = 0.0) -> Array:
        return self.equations.flows(x, u, _time(t), self.p)[0]

    def next(self, x: ArrayLike, u: ArrayLike, t: ArrayLike = 0.0) -> Array:
        """A map's states a period later."""
        equations = self.equations
        return equations.cached("next", lambda: Batch(equations.inputs, [equations.next]))(
            x, u, _time(t), self.p
        )[0]

    def history(self, t: ArrayLike) -> Array:
        """The states before t = 0, as (..., states)."""
        states = spec_of(self.case).states.values()
        assert self.initial is not None
        given = self.equations.batch(tuple(state.history or Expression.of(0) for state in states))
        return np.where(
            [bool(s.history) for s in states],
            given(self.initial, self.held, _time(t), self.p)[0],
            self.initial,
        )

    def fade(self, t: ArrayLike, discount: float) -> Array:
        """What a unit of profit at time t is worth at time 0: exp(−δt), or for a map (1 + δ)⁻ᵗ."""
        return np.exp(-self.fading(discount) * np.asarray(t, dtype=float))

    def fading(self, discount: float) -> float:
        """The continuous rate that discounts as much."""
        return math.log1p(discount) if self.kind == "discrete" else discount

    def perpetuity(self, discount: float) -> float:
        """The present value of a unit of profit per unit of time, from t = 0 for ever."""
        return (1 + discount if self.kind == "discrete" else 1) / discount

    def profit(self, x: ArrayLike, u: ArrayLike, t: ArrayLike = 0.0) -> Array:
        return self.equations.flows(x, u, _time(t), self.p)[1][..., 0]

    def slack(self, x: ArrayLike, u: ArrayLike, t: ArrayLike = 0.0) -> Array:
        return self.equations.flows(x, u, _time(t), self.p)[2]

    def jacobian(self, x: ArrayLike, u: ArrayLike, t: ArrayLike = 0.0) -> Array:
        return self.equations.linearised(x, u, _time(t), self.p)[1]

    def residual(self, x: ArrayLike) -> Array:
        """Zero where x is at rest under the held efforts."""
        return self.rate(x, self.held)

    def linearisation(self, x: ArrayLike) -> Array:
        """The residual's Jacobian: (..., states, states). Only for an ODE does it decide stability."""
        return self.jacobian(x, self.held)

    def spectrum(self, x: ArrayLike) -> tuple[complex, ...]:
        """The exponents of small disturbances of the equilibrium x, the leading one first."""
        return self.linear(x).spectrum()

    def linear(self, x: ArrayLike, u: ArrayLike | None = None) -> Linear:
        """What decides the stability of x under constant efforts, by default the held ones."""
        u = self.held if u is None else u
        if self.kind != "delay":
            now = self.jacobian(x, u)
            return Linear(self.kind, now, np.zeros((*now.shape[:-2], 0, self.n, self.n)), self.delays)
        lagged, inputs = self.equations.lagged, self.equations.inputs
        slopes = lagged.cached(
            "slopes", lambda: Batch(inputs, [ca.vertcat(*lagged.slopes(lagged.rate)[0])], (0,))
        )
        (stacked,) = slopes(x, u, 0.0, self.p)
        stacked = stacked.reshape(*stacked.shape[:-2], 1 + len(self.delays), self.n, self.n)
        return Linear(self.kind, stacked[..., 0, :, :], stacked[..., 1:, :, :], self.delays)

    def balanced(self, x: Array, size: Array) -> Array:
        """The linearisation in units of `size`, with a trace of each absent stock."""
        return self.linearisation(nudged(x, size)) * size / size[:, None]

    def evaluate(self, expression: Expression, x: ArrayLike, u: ArrayLike, t: ArrayLike = 0.0) -> Array:
        """Any expression of the case."""
        return self.equations.batch((expression,))(x, u, _time(t), self.p)[0][..., 0]

    def by_parameter(self) -> dict[str, Any]:
        """The free ones."""
        return dict(zip(self.equations.parameters, self.p, strict=True))

    def by_state(self, values: Iterable[float]) -> dict[str, float]:
        return {name: float(value) for name, value in zip(self.equations.states, values, strict=True)}

    def by_effort(self, values: Iterable[float]) -> dict[str, float]:
        return {name: float(value) for name, value in zip(self.equations.efforts, values, strict=True)}


def _time(t: ArrayLike) -> Array:
    return np.asarray(t, dtype=float)[..., None]


def model_of(case: Case) -> Model:
    equations, values = equations_of(case), case.parameters
    states, efforts = spec_of(case).states.values(), spec_of(case).efforts.values()
    starts = [state.initial for state in states]
    return Model(
        case=case,
        equations=equations,
        p=np.array([values[name] for name in equations.parameters], dtype=float),
        initial=None if None in starts else np.array(starts, dtype=float),
        x_min=np.array([state.min for state in states], dtype=float),
        x_max=np.array([state.max for state in states], dtype=float),
        held=np.array([effort.held for effort in efforts], dtype=float),
        u_min=np.array([effort.min for effort in efforts], dtype=float),
        u_max=np.array([effort.max for effort in efforts], dtype=float),
    )
