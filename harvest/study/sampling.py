"""A sample of the uncertain parameters: scrambled Sobol points through each inverse CDF, or given draws."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from harvest.case.access import error_at, spec_of
from harvest.case.case import Case
from harvest.case.schema.study import Distribution, Uncertainty
from harvest.errors import refusal
from harvest.model.batch import Array

Draws = Mapping[str, ArrayLike]  # a column for each name, as for --set; a row is one joint draw


def _law(given: Distribution, own: float | None) -> Any:
    """The distribution before truncation, or ValueError. `own` is the parameter's value in the case."""
    low, high = given.min or 0.0, given.max or 0.0
    if given.distribution == "uniform":
        return stats.uniform(low, high - low)
    key = "mode" if given.distribution == "triangular" else "mean"
    if (centre := own if getattr(given, key) is None else getattr(given, key)) is None:
        raise ValueError(f"needs a {key}, since it is no parameter")
    if given.distribution == "triangular":
        if not low <= centre <= high:
            raise ValueError(f"its mode ({centre:g}) is not between its min and max")
        return stats.triang((centre - low) / (high - low), low, high - low)
    if given.distribution == "normal":
        return stats.norm(centre, given.sd)
    if centre <= 0:
        raise ValueError(f"a lognormal distribution needs a mean above zero, not {centre:g}")
    variance = math.log1p(((given.sd or 0.0) / centre) ** 2)
    return stats.lognorm(math.sqrt(variance), scale=centre * math.exp(-variance / 2))


def _quantiles(given: Distribution, own: float | None, shares: Array) -> Array:
    law = _law(given, own)
    limits = [-np.inf if given.min is None else given.min, np.inf if given.max is None else given.max]
    first, last = law.cdf(limits)
    if not last - first > 1e-6:
        raise ValueError("its min and max leave almost none of the distribution")
    return law.ppf(first + (last - first) * np.clip(shares, 1e-9, 1 - 1e-9))


def sample(case: Case, table: Uncertainty, stream: int = 0) -> Array:
    """A row for each sample. Each `stream` is scrambled independently."""
    sobol = stats.qmc.Sobol(len(table.parameters), seed=np.random.default_rng([table.seed, stream]))
    cube, columns = sobol.random_base2((table.samples - 1).bit_length())[: table.samples], []
    for (name, given), shares in zip(table.parameters.items(), cube.T, strict=True):
        try:
            columns.append(_quantiles(given, case.parameters.get(name), shares))
        except ValueError as error:
            raise error_at(case, ("uncertainty", "parameters", name), str(error)) from None
    return np.column_stack(columns)


def _rows(case: Case, draws: Draws) -> Array:
    try:
        rows = np.array([draws[name] for name in draws], dtype=float).T
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or len(rows) < 2 or not np.isfinite(rows).all():
        raise refusal(case.name, "draws", "must give each name the same count of finite numbers, two or more")
    return rows


def drawn(case: Case, draws: Draws | None, count: int, stream: int = 0) -> dict[str, Array]:
    """`count` values of each name in `draws`, and of each other one that [uncertainty] has.

    Stream 0 takes the even rows of `draws` and any other the odd ones, so that a fresh sample shares none.
    They are used again if there are too few.
    """
    columns, table = dict[str, Array](), spec_of(case).uncertainty
    if draws is not None:
        rows = _rows(case, draws)[bool(stream) :: 2]
        columns = dict(zip(draws, rows[np.arange(count) % len(rows)].T, strict=True))
    if table and (own := {name: law for name, law in table.parameters.items() if name not in columns}):
        rest = sample(case, table.model_copy(update={"parameters": own, "samples": count}), stream)
        columns |= dict(zip(own, rest.T, strict=True))
    return columns
