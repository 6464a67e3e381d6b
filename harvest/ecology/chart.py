"""The chart of a face of the orthant: logarithms for the stocks that can die out, and sinh for the rest."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from harvest.ecology.equilibria.faces import GENERIC, closure
from harvest.model import TRACE, Array, Batch, Chart, Equations, Mask, Model, column, nudged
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
    """(z, chart data, u, p) to dz/dt and its Jacobian. For a map it is zero where the change in z is."""
    return model.equations.cached("field", lambda: charted_field(model.equations))


def charted_field(equations: Equations, *inputs: Any, tied: Sequence[tuple[Any, Any]] = ()) -> Batch:
    """The same, and then the derivative in each of `inputs`. Each `tied` symbol follows its expression."""
    symbols, values = (column(pair[k] for pair in tied) for k in range(2))
    stepped = equations.next.numel() == equations.x.numel()  # a map, with no effort among its unknowns
    formulas, chart = (equations.next, _charted_map) if stepped else (equations.rate, charted)
    z, data, g = chart(equations, ca.substitute(formulas, symbols, values))
    slopes = [ca.jacobian(g, item) for item in (z, *inputs)]
    return Batch([z, data, equations.u, equations.p], [g, *slopes], matrices=(1,))


def _charted_map(equations: Equations, following: Any) -> tuple[Any, Any, Any]:
    """log(next/x) for a logarithmic stock, in which a chain of age classes is linear, however steep."""
    n = equations.x.numel()
    z, data = ca.SX.sym("z", n), ca.SX.sym("chart", 3 * n)
    a, b, trace = ca.vertsplit(data, n)
    up, down = a * ca.exp(z), b * ca.exp(-z)
    x, unit = up - down + trace, up + down + trace
    later = ca.substitute(ca.substitute(following, equations.t, ca.SX(0)), equations.x, x)
    change = ca.if_else(ca.logic_and(b == 0, later > 0), ca.log(later / unit), (later - x) / unit)
    return z, data, ca.if_else(a > 0, change, 0)


def mode_of(model: Model, x: Array, exponent: complex, size: Array) -> Any:
    """The vector of that exponent at the equilibrium x, in units of `size`, with its largest entry 1."""
    if model.kind == "delay":
        vector = model.linear(nudged(x, size)).scaled(size).mode(exponent)
    else:
        values, vectors = np.linalg.eig(np.nan_to_num(model.balanced(x, size)))
        own = np.expm1(exponent) if model.kind == "discrete" else exponent
        vector = vectors[:, np.abs(values - own).argmin()]
    return vector / vector[np.abs(vector).argmax()]
