"""Elasticities, (dy/dp)·p/|y|, from the NLPs' sensitivities. A positive one always means that y rises."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping

import numpy as np

from harvest.economics.result import Elasticity
from harvest.errors import CaseError, Failure
from harvest.model.model import Model, model_of
from harvest.model.sampling import spread
from harvest.optimal.dynamic.result import DynamicResult
from harvest.optimal.static.analysis import optimum, searched
from harvest.optimal.static.result import StaticResult
from harvest.optimal.static.search import Search
from harvest.results import Check

_STEP = 1e-6  # relative: a one-sided difference errs by about this, and rounding by far less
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
    found, parameters = {}, model.case.parameters
    if slopes := static.sensitivities:
        used = {name: size for name, size in parameters.items() if name != "discount" or slopes.profit[name]}
        found["static"] = _ranked(used, (static.profit, slopes.profit), (static.efforts, slopes.efforts))
    if dynamic and (rates := dynamic.sensitivities):
        efforts = dynamic.long_run.efforts if dynamic.long_run else {}
        found["dynamic"] = _ranked(parameters, (dynamic.value, rates.value), (efforts, rates.efforts))
    return {name: items for name, items in found.items() if items}


def difference_check(search: Search, static: StaticResult) -> Iterator[Check]:
    """Every free parameter is moved at once, each by its own share, and the static problem is solved again.

    Where a limit only just binds the two sides differ, and a derivative may be anything between them.
    """
    model, best, slopes = search.model, search.best, static.sensitivities
    if not (best and slopes and (names := model.equations.parameters)) or static.profit is None:
        return
    moves = model.p * (0.5 + spread(len(names) + 1, 1)[1:, 0])
    effects = moves * [slopes.profit[name] for name in names]
    differences = []
    for step in (-_STEP, _STEP):
        with contextlib.suppress(Failure, CaseError):
            moved = model.case.with_overrides(dict(zip(names, model.p + step * moves, strict=True)))
            differences.append(((optimum(searched(model_of(moved))).profit or 0.0) - static.profit) / step)
    if len(differences) == 2:
        size = max(float(np.abs(effects).max()), abs(static.profit), best.local.profit_unit)
        missed = max(0.0, min(differences) - effects.sum(), effects.sum() - max(differences))
        yield Check("static elasticities against finite differences", float(missed) / size, 1e-4)
