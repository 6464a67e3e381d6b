"""The chart of a face of the orthant: logarithms for the stocks that can die out, and sinh for the rest."""

from __future__ import annotations

import casadi as ca
import numpy as np

from harvest.ecology.equilibria.faces import closure
from harvest.model.batch import Array, Batch, Mask
from harvest.model.coordinates import TRACE, Chart, charted
from harvest.model.equations import Equations
from harvest.model.model import Model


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


def field(equations: Equations) -> Batch:
    """(z, chart data, u, p) to dz/dt and its Jacobian."""

    def build() -> Batch:
        z, data, g = charted(equations, equations.rate)
        return Batch([z, data, equations.u, equations.p], [g, ca.jacobian(g, z)], matrices=(1,))

    return equations.cached("charted field", build)
