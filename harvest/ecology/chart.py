"""Coordinates in which a model has no units: x = a·eᶻ − b·e⁻ᶻ, so that dz/dt = f(x) / (a·eᶻ + b·e⁻ᶻ).

A stock that can die out has b = 0: z is its logarithm, and dz/dt its growth per head, which has no root at
extinction to confuse a solver. One that can cross zero has a = b. An absent one has a = b = 0.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from harvest.ecology.equilibria.faces import TRACE, Mask, closure
from harvest.model.batch import Array, Batch
from harvest.model.equations import Equations
from harvest.model.model import Model

# Rarer than this, a stock's growth per head no longer changes, and eᶻ would in the end underflow.
_RAREST = -90.0


@dataclass(frozen=True, eq=False)
class Chart:
    """The arrays may have leading axes, for many charts at once."""

    a: Array
    b: Array
    size: Array
    trace: Array  # what stands for an absent stock: zero, unless the rates are undefined there

    @property
    def absent(self) -> Mask:
        return self.a == 0

    @property
    def logarithmic(self) -> Mask:
        return (self.a > 0) & (self.b == 0)

    @functools.cached_property
    def data(self) -> Array:
        """The argument that stands for this chart in a compiled function."""
        return np.concatenate([self.a, self.b, self.trace], axis=-1)

    def x(self, z: Array) -> Array:
        z = np.clip(z, -600, 600)
        return np.where(self.b > 0, 2 * self.a * np.sinh(z), self.a * np.exp(z))

    def slope(self, z: Array) -> Array:
        """dx/dz."""
        z = np.clip(z, -600, 600)
        return self.a * np.exp(z) + self.b * np.exp(-z)

    def z(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            z = np.where(self.b > 0, np.arcsinh(x / (2 * self.a)), np.log(np.maximum(x, 0) / self.a))
        return np.where(self.absent, 0.0, z)


def chart_on(model: Model, absent: Mask, mortal: Mask, size: Array) -> Chart:
    """The chart of a face. `mortal` marks the stocks that are absent on some face."""
    half = np.where(model.x_min < 0, 0.5, 5e-4) * size
    generic = np.where(absent, 0.0, 0.37 * size)
    rate, jacobian, _ = model.equations.linearised(generic, model.held, 0.0, model.p)
    undefined = ~(np.isfinite(rate) & np.isfinite(jacobian).all(axis=-1)).all(axis=-1, keepdims=True)
    a, b = np.where(absent, 0.0, np.where(mortal, size, half)), ~(absent | mortal) * half
    return Chart(a, b, size, TRACE * size * (absent & undefined))


def chart_at(model: Model, x: Array, size: Array) -> Chart:
    """The chart of the smallest face that holds x, with the efforts held."""
    absent, mortal = closure(model, np.array([x == 0, np.ones(model.n, dtype=bool)]), model.held, size)
    return chart_on(model, absent, mortal & (x > 0), size)


def charted(equations: Equations, rate: Any) -> tuple[Any, Any, Any]:
    """Symbols for z and for a chart's data, and dz/dt in terms of them."""
    n = equations.x.numel()
    z, data = ca.SX.sym("z", n), ca.SX.sym("chart", 3 * n)
    a, b, trace = data[:n], data[n : 2 * n], data[2 * n :]
    level = ca.fmax(z, _RAREST)
    up, down = a * ca.exp(level), b * ca.exp(-level)
    rate = ca.substitute(rate, equations.t, ca.SX(0))
    f = ca.substitute(rate, equations.x, up - down + trace)
    return z, data, ca.if_else(a > 0, f / (up + down + trace), 0)


def field(equations: Equations) -> Batch:
    """(z, chart data, u, p) to dz/dt and its Jacobian."""

    def build() -> Batch:
        z, data, g = charted(equations, equations.rate)
        return Batch([z, data, equations.u, equations.p], [g, ca.jacobian(g, z)], matrices=(1,))

    return equations.cached("charted field", build)
