"""The chart of a face of the orthant: logarithms for the stocks that can die out, and sinh for the rest."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from harvest.ecology.equilibria.faces import GENERIC, closure
from harvest.model import TRACE, Array, Batch, Chart, Equations, Mask, Model
from harvest.model.coordinates import charted

LINEAR_BELOW = 1e-3  # of its scale, for a stock that is positive and yet is absent on no face


def chart_on(model: Model, absent: Mask, can_vanish: Mask, size: Array) -> Chart:
    """The chart of a face. `can_vanish` marks the stocks that are absent on some face."""
    half = np.where(model.x_min < 0, 1.0, LINEAR_BELOW) / 2 * size
    generic = np.where(absent, 0.0, GENERIC * size)
    rate, jacobian, _ = model.equations.linearised(generic, model.held, 0.0, model.p)
    undefined = ~(np.isfinite(rate) & np.isfinite(jacobian).all(axis=-1)).all(axis=-1, keepdims=True)
    a, b = np.where(absent, 0.0, np.where(can_vanish, size, half)), ~(absent | can_vanish) * half
    return Chart(a, b, size, TRACE * size * (absent & undefined))


def chart_at(model: Model, x: Array, size: Array) -> Chart:
    """The chart of the smallest face that holds x, with the efforts held."""
    absent, can_vanish = closure(model, np.array([x == 0, np.ones(model.n, dtype=bool)]), model.held, size)
    return chart_on(model, absent, can_vanish & (x > 0), size)


def field(model: Model) -> Batch:
    """(z, chart data, u, p) to dz/dt and its Jacobian."""
    return model.equations.cached("field", lambda: charted_field(model.equations, model.equations.rate))


def charted_field(equations: Equations, rate: Any, *inputs: Any) -> Batch:
    """The same for any rates, and then the derivative in each of `inputs`."""
    z, data, g = charted(equations, rate)
    slopes = [ca.jacobian(g, item) for item in (z, *inputs)]
    return Batch([z, data, equations.u, equations.p], [g, *slopes], matrices=(1,))
