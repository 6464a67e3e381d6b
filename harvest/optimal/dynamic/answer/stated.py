"""From a result in the solver's terms to one in the case's own; see `optimal/extension.py`."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from harvest.optimal.dynamic.discretise.path import MAX, Piecewise
from harvest.optimal.dynamic.discretise.radau import DEGREE, gauss
from harvest.optimal.dynamic.discretise.settings import SCALING
from harvest.optimal.dynamic.horizon.solution import Repeats
from harvest.optimal.dynamic.result import DynamicResult
from harvest.optimal.extension import Extension

_V = TypeVar("_V")


def limit_prices(path: Piecewise, repeats: Repeats | None) -> dict[str, float]:
    """What one more unit of each budget and each `max_change` adds to the present value."""
    problem, prices = path.problem, {}
    if not (extension := problem.extension):
        return {}
    # A total's price in present value never changes while the budget lasts.
    first = path.sample(0.0).prices
    for i, name in extension.totals.items():
        spare = abs(first[i]) * problem.x_scale[i] < SCALING.negligible * path.units.value
        prices[name] = 0.0 if spare else -float(first[i])
    nodes, weights = gauss(DEGREE)
    point = path.within(nodes)
    pressing = np.abs(point.flow()[2]) * ((path.modes <= MAX) | (path.step_modes <= MAX))[:, None]
    lengths = path.h.copy()
    if repeats:
        lengths[path.times(0.5)[:, 0] > path.t[-1] - repeats.period] /= -np.expm1(
            -problem.discount * repeats.period
        )
    worth = lengths @ (weights @ (pressing * np.exp(-problem.discount * point.t)[..., None]))
    return prices | {
        f"efforts.{problem.model.equations.efforts[j]}.max_change": float(worth[j]) for j in extension.slow
    }


def as_stated(result: DynamicResult, extension: Extension) -> DynamicResult:
    """A slow effort is a level again, and the added states are left out."""
    own = extension.plain.equations.states

    def states(values: Mapping[str, _V]) -> dict[str, _V]:
        return {name: value for name, value in values.items() if name in own}

    def efforts(rates: Mapping[str, _V], levels: Mapping[str, _V]) -> dict[str, _V]:
        return {name: levels.get(name, rate) for name, rate in rates.items()}

    path, run = result.path, result.long_run
    assert path and run
    return dataclasses.replace(
        result,
        shadow_prices=states(result.shadow_prices),
        path=dataclasses.replace(
            path,
            states=states(path.states),
            efforts=efforts(path.efforts, path.states),
            shadow_prices=states(path.shadow_prices),
        ),
        long_run=dataclasses.replace(
            run,
            state=states(run.state),
            efforts=efforts(run.efforts, run.state),
            shadow_prices=states(run.shadow_prices),
            extinct=tuple(name for name in run.extinct if name in own),
        ),
    )
