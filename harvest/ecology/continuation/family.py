"""A model as a function of some of its inputs. Whatever is tied to a varied parameter follows it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from harvest.case.access import error_at, formulas_of, spec_of
from harvest.case.case import Case
from harvest.case.text.source import Key
from harvest.ecology.chart import charted_field
from harvest.ecology.equilibria.roots import in_parts
from harvest.model import Array, Batch, Chart, Model, model_of, scales_of

# The length of the range in a chart's units, in which a step of one multiplies a stock by e.
SPAN = 12.0


def natural_range(case: Case, name: str) -> tuple[float, float]:
    """An effort's limits, or from half a parameter's value to twice it."""
    if name not in case.efforts:
        value = case.parameters[name]
        return (min(value / 2, 2 * value), max(value / 2, 2 * value)) if value else (0.0, 1.0)
    model, j = model_of(case), case.efforts.index(name)
    reach = 2 * max(scales_of(model).u[j], abs(model.held[j]))
    low = model.u_min[j] if np.isfinite(model.u_min[j]) else model.held[j] - reach
    return float(low), float(model.u_max[j] if low < model.u_max[j] < np.inf else model.held[j] + reach)


def untied(case: Case, *names: str) -> Model:
    """The case's model with each of `names` free to vary alone."""
    tied = {n: case.parameters[n] for n in names if n in case.parameters and formulas_of(case)[n].names}
    return model_of(case.with_overrides(tied) if tied else case)


class Family:
    def __init__(self, model: Model, *names: str) -> None:
        self.model, self.names = model, names
        equations, spec = model.equations, spec_of(model.case)
        self._places = [(*equations.efforts, *equations.parameters).index(name) for name in names]
        self._inputs = np.concatenate([model.held, model.p])
        self._follows = not set(names) <= set(equations.efforts)
        self._tied = {
            j: effort.held.expression
            for j, (name, effort) in enumerate(spec.efforts.items())
            if self._follows and name not in names and effort.held.expression.names
        }
        bounds = [bound.expression for state in spec.states.values() for bound in (state.min, state.max)]
        self._followers = equations.batch((*bounds, *self._tied.values()))

    def _split(self, *values: float) -> tuple[Array, Array]:
        inputs = self._inputs.copy()
        inputs[self._places] = values
        return inputs[: self.model.m], inputs[self.model.m :]

    def at(self, *values: float) -> Model:
        u, p = self._split(*values)
        if not self._follows:
            return replace(self.model, held=u)
        n = self.model.n
        followers = self._followers(np.ones(n), u, 0.0, p)[0]
        u[list(self._tied)] = followers[2 * n :]
        return replace(self.model, held=u, p=p, x_min=followers[: 2 * n : 2], x_max=followers[1 : 2 * n : 2])

    def require_delays(self, key: Key, *ranges: Sequence[float]) -> None:
        """Raise CaseError if a delay would be negative at some end of these ranges."""
        for ends in itertools.product(*ranges):
            if not (self.at(*ends).delays >= 0).all():
                where = " and ".join(
                    f"{name} = {value:g}" for name, value in zip(self.names, ends, strict=True)
                )
                raise error_at(self.model.case, key, f"at {where} a delay would be negative, or undefined")


class Line(Family):
    """One input over a range. Its position s runs from 0 to SPAN."""

    def __init__(self, model: Model, name: str, low: float, high: float) -> None:
        super().__init__(model, name)
        self.low, self.high = low, high
        self._field = model.equations.cached(("line", name, *self._tied.items()), self._compile)

    def _compile(self) -> Batch:
        equations = self.model.equations
        tied = [(equations.u[j], equations.symbolic(held)) for j, held in self._tied.items()]
        return charted_field(equations, equations.symbols[self.names[0]], tied=tied)

    @property
    def matters(self) -> bool:
        """Whether the rates depend on the input at all."""
        equations = self.model.equations
        lagged = equations.lagged if self.model.kind == "delay" else None
        rates = ca.vertcat(lagged.rate, lagged.delays) if lagged else equations.rate
        return bool(self._tied or ca.depends_on(rates, equations.symbols[self.names[0]]))

    @property
    def current(self) -> float:
        return float(self._inputs[self._places[0]])

    def value(self, s: float) -> float:
        return float(self.high if s == SPAN else self.low + (self.high - self.low) * s / SPAN)

    def model_at(self, s: float) -> Model:
        return self.at(self.value(s))

    def position(self, value: float) -> float:
        return SPAN * ((value - self.low) / (self.high - self.low))

    def fields(self, chart: Chart, y: Array) -> tuple[Array, Array]:
        """dz/dt for each row y = (z, s), and its n × (n + 1) Jacobian."""
        inputs, reach = np.tile(self._inputs, (len(y), 1)), (self.high - self.low) / SPAN
        inputs[:, self._places[0]] = self.low + reach * y[:, -1]
        g, jacobian, slope = in_parts(self._field, y[:, :-1], chart.data, *np.hsplit(inputs, [self.model.m]))
        return g, np.concatenate([jacobian, reach * slope[..., None]], axis=2)

    def field(self, chart: Chart, z: Array, s: float) -> tuple[Array, Array, Array]:
        """dz/dt, and its derivatives in z and in s."""
        g, jacobian, slope = self._field(z, chart.data, *self._split(self.value(s)))
        return g, jacobian, slope * (self.high - self.low) / SPAN
