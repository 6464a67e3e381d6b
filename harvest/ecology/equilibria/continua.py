"""Equilibria that are not isolated: along a continuum the Jacobian is singular, and a root can be moved."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from harvest.ecology.attractors import absent_stocks
from harvest.ecology.chart import chart_at, field
from harvest.ecology.equilibria.roots import AT_REST, converge, imbalance, in_order, turnover, within_bounds
from harvest.model.batch import Array
from harvest.model.model import Model
from harvest.model.scaling import Scales
from harvest.results import Record


@dataclass(frozen=True)
class Continuum(Record):
    absent: tuple[str, ...]
    dimension: int
    samples: tuple[dict[str, float], ...]


def flat_directions(model: Model, x: Array, size: Array, flatness: float) -> Array:
    """The directions in x's chart along which the rates barely change, against the terms within them."""
    chart = chart_at(model, x, size)
    z = chart.z(x)
    jacobian = np.nan_to_num(field(model.equations)(z, chart.data, model.held, model.p)[1]) + np.diag(
        chart.absent
    )
    terms = np.maximum(
        np.abs(jacobian).max(axis=1), turnover(model, x, size) / np.where(chart.absent, 1.0, chart.unit(x))
    )
    _, values, directions = np.linalg.svd(jacobian / (terms[:, None] + 1e-300))
    return directions[values < flatness]


def freedom(model: Model, x: Array, size: Array) -> int:
    """The dimension of the set of equilibria through x within its face: zero if x is isolated there."""
    flat = flat_directions(model, x, size, 1e-9)
    if not len(flat):
        return 0
    # A multiple root is flat too, but Newton's method returns to it.
    chart = chart_at(model, x, size)
    z = chart.z(x)
    moved = converge(model, chart, z + 0.05 * np.vstack([flat, -flat]), model.held, model.p)
    stays = (np.abs(chart.z(moved) - z).max(axis=1) > 0.01) & (imbalance(model, moved, size) <= AT_REST)
    return int((stays & within_bounds(model, moved)).reshape(2, -1).any(axis=0).sum())


def split_continua(model: Model, found: Array, scales: Scales) -> tuple[Array, list[Continuum]]:
    """The isolated points with one more for each continuum, and the continua."""
    groups: dict[tuple[tuple[str, ...], int], list[Array]] = {}
    for x in found:
        groups.setdefault((absent_stocks(model, x), freedom(model, x, scales.x)), []).append(x)
    points, continua = [], []
    for (absent, dimension), rows in groups.items():
        if dimension:
            picks = np.unique(np.linspace(0, len(rows) - 1, 9).astype(int))
            continua.append(Continuum(absent, dimension, tuple(model.by_state(rows[i]) for i in picks)))
        points += [rows[len(rows) // 2]] if dimension else rows
    return in_order(np.reshape(points, (-1, model.n))), continua
