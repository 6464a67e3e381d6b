"""Elasticities, (dy/dp)·p/|y|, from the NLPs' sensitivities. A positive one means that y rises with |p|."""

from __future__ import annotations

import math
from collections.abc import Mapping

from harvest.case.access import layout_of
from harvest.economics.result import Elasticity
from harvest.model import Model
from harvest.optimal.dynamic.result import DynamicResult
from harvest.optimal.static.result import StaticResult

_ZERO = 1e-9  # an elasticity below this is rounding

Ranking = tuple[Elasticity, ...]


def _elasticity(slope: float | None, parameter: float, level: float | None) -> float | None:
    if slope is None or not level or not math.isfinite(value := slope * parameter / abs(level)):
        return None
    return value if abs(value) > _ZERO else 0.0


def _ranked(
    parameters: Mapping[str, float],
    value: tuple[float | None, Mapping[str, float]],
    efforts: tuple[Mapping[str, float], Mapping[str, Mapping[str, float]]],
) -> Ranking:
    """`value` and `efforts` each pair the levels with their slopes."""
    found = [
        Elasticity(
            name,
            _elasticity(value[1].get(name), size, value[0]),
            {key: _elasticity(row.get(name), size, efforts[0].get(key)) for key, row in efforts[1].items()},
        )
        for name, size in parameters.items()
    ]
    return tuple(sorted(found, key=lambda item: -round(abs(item.value or 0.0), 8)))


def elasticities(model: Model, static: StaticResult, dynamic: DynamicResult | None) -> dict[str, Ranking]:
    found, fixed = {}, layout_of(model.case).fixed
    parameters = {name: size for name, size in model.case.parameters.items() if name not in fixed}
    if slopes := static.sensitivities:
        used = {name: size for name, size in parameters.items() if name != "discount" or slopes.profit[name]}
        found["static"] = _ranked(used, (static.profit, slopes.profit), (static.efforts, slopes.efforts))
    if dynamic and (rates := dynamic.sensitivities):
        efforts = dynamic.long_run.efforts if dynamic.long_run else {}
        found["dynamic"] = _ranked(parameters, (dynamic.value, rates.value), (efforts, rates.efforts))
    return {name: items for name, items in found.items() if items}
