"""The effort that a printed number implies: solve f(x, u) = 0 and g(x, u) = printed for x and one effort."""

from __future__ import annotations

import casadi as ca
import numpy as np

from harvest.case.schema.published import Published
from harvest.ecology.equilibria.roots import find_equilibria
from harvest.model.batch import Array, Batch
from harvest.model.model import Model
from harvest.model.newton import distinct, newton
from harvest.model.scaling import scales_of
from harvest.published.points import PlacedPoint

_SHARES = (0.0, 0.1, 0.3, 0.6, 1.0)  # of the effort's range, at which equilibria serve as starts


def implied_point(model: Model, row: Published) -> PlacedPoint | None:
    """The solution whose effort is nearest to the held one, among those with the row's stocks present."""
    assert row.quantity is not None and row.implies is not None
    equations, scales, j = model.equations, scales_of(model), model.case.efforts.index(row.implies)
    stacked = ca.vertcat(equations.rate, equations.symbolic(row.quantity) - row.printed.value)
    jacobian = ca.jacobian(stacked, ca.vertcat(equations.x, equations.u[j]))
    evaluate = Batch(equations.inputs, [stacked, jacobian], matrices=(1,))
    units = np.append(scales.x, scales.u[j])

    def efforts(level: Array | float) -> Array:
        return np.where(np.arange(model.m) == j, np.asarray(level)[..., None], model.held)

    def system(z: Array, _: object) -> tuple[Array, Array]:
        residual, slope = evaluate((z * units)[:, :-1], efforts(z[:, -1] * units[-1]), 0.0, model.p)
        return residual, slope * units

    lowest = model.u_min[j] if np.isfinite(model.u_min[j]) else model.held[j]
    levels = [model.held[j], *(lowest + share * scales.u[j] for share in _SHARES)]
    starts = [np.append(x, level) for level in levels for x in find_equilibria(model, efforts(level), scales)]
    roots = distinct(newton(system, np.reshape(starts, (-1, model.n + 1)) / units, iterations=100))
    roots = np.where(np.abs(roots) < 1e-12, 0.0, roots) * units
    points = [PlacedPoint(model, z[:-1], efforts(z[-1])) for z in roots if (z[:-1] >= model.x_min).all()]
    points = [point for point in points if point.absent == frozenset(row.absent or ())]
    return min(points, key=lambda point: abs(point.u[j] - model.held[j]), default=None)
