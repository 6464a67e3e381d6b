"""The equilibria of many rows at once, since Newton's method takes a thousand starts as fast as ten."""

from __future__ import annotations

import collections
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from harvest.ecology.chart import chart_at
from harvest.ecology.equilibria.roots import (
    AT_REST,
    converge,
    imbalance,
    require_autonomous,
    search,
    stacked,
    with_equalities,
)
from harvest.model import Array, Chart, Model
from harvest.model.algebraic import Algebraic
from harvest.published.points import PlacedPoint

_ENTRIES = 1000  # models in one search, times the entries of a Jacobian: its arrays then stay small


def _groups(models: Sequence[Model], sizes: Sequence[Array]) -> Iterator[list[int]]:
    """The places of models that differ only in their numbers, and have the same scales."""
    groups = collections.defaultdict[object, list[int]](list)
    for i, (model, size) in enumerate(zip(models, sizes, strict=True)):
        groups[id(model.equations), size.tobytes(), model.x_min.tobytes()].append(i)
    for group in groups.values():
        count = max(1, _ENTRIES // models[group[0]].n ** 2)
        yield from (group[k : k + count] for k in range(0, len(group), count))


def equilibria(asked: Sequence[tuple[Model, Mapping[str, Any]]]) -> list[list[PlacedPoint]]:
    """Of each model, given the inputs that its row sets."""
    for model, _ in asked:
        require_autonomous(model)
    systems, scales = zip(*(with_equalities(*each) for each in asked), strict=True)
    found: list[list[PlacedPoint]] = [[] for _ in asked]
    for group in _groups(systems, [each.x for each in scales]):
        for i, roots in zip(group, search([systems[i] for i in group], scales[group[0]].x), strict=True):
            model, system = asked[i][0], systems[i]
            if isinstance(system, Algebraic):
                found[i] = [PlacedPoint(model, *system.split(z), system=system) for z in roots]
            else:
                found[i] = [PlacedPoint(model, x, model.held) for x in roots]
    return found


@np.errstate(all="ignore")
def followed(asked: Sequence[tuple[PlacedPoint, Model]]) -> list[list[PlacedPoint]]:
    """Each point, settled in another model; none where Newton's method loses it."""
    chart_of = functools.cache(lambda point: chart_at(point.model, point.x, point.size))
    found: list[list[PlacedPoint]] = [[] for _ in asked]
    for group in _groups([model for _, model in asked], [point.size for point, _ in asked]):
        points, models = zip(*(asked[i] for i in group), strict=True)
        a, b, trace = np.hsplit(np.array([chart_of(point).data for point in points]), 3)
        chart = Chart(a, b, size := points[0].size, trace)
        z, both = chart.z(np.array([point.x for point in points])), stacked(models)
        roots = converge(models[0], chart, z, both.held[:, 0], both.p[:, 0])
        for i, model, x, error in zip(group, models, roots, imbalance(both, roots, size), strict=True):
            if error <= AT_REST:
                found[i] = [PlacedPoint(model, x, model.held)]
    return found
