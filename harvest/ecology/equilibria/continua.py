"""Equilibria that are not isolated: along a continuum the Jacobian is singular, and a root can be moved.

Its dimension is the number of null directions in which Newton's method does not bring a displaced root back.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from harvest.ecology.chart import chart_at, field
from harvest.ecology.equilibria.faces import absent_stocks
from harvest.ecology.equilibria.roots import AT_REST, converge, imbalance, in_order, turnover, within_bounds
from harvest.model import TINY, Array, Model, Scales
from harvest.results import Record

# Singular values, against the terms in the rates: of a continuum, and of a multiple root known only to √ε.
_SINGULAR, _NEARLY_SINGULAR = 1e-9, 1e-6
_DISPLACED, _STAYED = 0.05, 0.01  # in z: how far a root is moved, and how far it must remain
_SAMPLES = 9  # reported of a continuum


@dataclass(frozen=True)
class Continuum(Record):
    absent: tuple[str, ...]
    dimension: int
    samples: tuple[dict[str, float], ...]


def null_directions(model: Model, x: Array, size: Array, flatness: float = _NEARLY_SINGULAR) -> Array:
    """The directions in x's chart along which the rates barely change, against the terms within them."""
    chart = chart_at(model, x, size)
    jacobian = np.nan_to_num(field(model)(chart.z(x), chart.data, model.held, model.p)[1])
    jacobian += np.diag(chart.absent)
    terms = np.maximum(np.abs(jacobian).max(axis=1), turnover(model, x, size) / chart.unit(x) * ~chart.absent)
    _, values, directions = np.linalg.svd(jacobian / (terms[:, None] + TINY))
    return directions[values < flatness]


def dimension_at(model: Model, x: Array, size: Array) -> int:
    """The dimension of the set of equilibria through x within its face: zero if x is isolated there."""
    flat = null_directions(model, x, size, _SINGULAR)
    if not len(flat):
        return 0
    # A multiple root is flat too, but Newton's method returns to it.
    chart = chart_at(model, x, size)
    z = chart.z(x)
    moved = converge(model, chart, z + _DISPLACED * np.vstack([flat, -flat]), model.held, model.p)
    stays = (np.abs(chart.z(moved) - z).max(axis=1) > _STAYED) & (imbalance(model, moved, size) <= AT_REST)
    return int((stays & within_bounds(model, moved)).reshape(2, -1).any(axis=0).sum())


def split_continua(model: Model, found: Array, scales: Scales) -> tuple[Array, list[Continuum]]:
    """The isolated points with one more for each continuum, and the continua."""
    groups: dict[tuple[tuple[str, ...], int], list[Array]] = {}
    for x in found:
        groups.setdefault((absent_stocks(model, x), dimension_at(model, x, scales.x)), []).append(x)
    points, continua = [], []
    for (absent, dimension), rows in groups.items():
        if dimension:
            picks = np.unique(np.linspace(0, len(rows) - 1, _SAMPLES).astype(int))
            continua.append(Continuum(absent, dimension, tuple(model.by_state(rows[i]) for i in picks)))
        points += [rows[len(rows) // 2]] if dimension else rows
    return in_order(np.reshape(points, (-1, model.n))), continua
