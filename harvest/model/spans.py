"""Limits on the length of time that an analysis follows, in the model's own time scales.

A plain number would be no limit, since the unit of time is the user's. These are far beyond real use: past
them, the work or the memory grows out of hand, or rounding decides the answer.
"""

from __future__ import annotations

import math

import numpy as np

from harvest.case.access import error_at, spec_of
from harvest.case.case import Case
from harvest.case.text.source import Key
from harvest.model.model import model_of
from harvest.model.scaling import scales_of
from harvest.model.seasons import seasons_of

NATURAL_TIMES = 1e12  # and its reciprocal at least; a float can then still tell the times apart
SEASONS = 100_000  # each is integrated or meshed on its own
PERIODS = 1_000_000  # of a map, each of which is stored
DISCOUNT_TIMES = 10_000  # each is solved for, though the discount factor underflows to zero after 745


def require_until(case: Case) -> None:
    """Raise CaseError if a simulation cannot be that long, or that short."""
    if (table := spec_of(case).simulate) and table.until:
        _require(case, ("simulate", "until"), table.until, priced=False)


def require_horizon(case: Case, *, finite_only: bool = False) -> None:
    """The same for the discounted problem. With an infinite horizon, the discount rate sets the length."""
    table, discount = spec_of(case).dynamic, case.parameters.get("discount", 0.0)
    if table and math.isfinite(table.horizon):
        if table.horizon * discount > DISCOUNT_TIMES:
            limit = f"{DISCOUNT_TIMES / discount:.3g}, which is {DISCOUNT_TIMES:,}/discount"
            cause = f'{table.horizon:g} is above the limit of {limit}; so long a horizon is "infinite"'
            raise error_at(case, ("dynamic", "horizon"), cause)
        _require(case, ("dynamic", "horizon"), table.horizon, priced=True)
    elif discount > 0 and not finite_only:
        _require(case, ("economics", "discount"), 1 / discount, priced=True, called="1/discount = ")


@np.errstate(all="ignore")
def _require(case: Case, key: Key, length: float, *, priced: bool, called: str = "") -> None:
    model = model_of(case)
    if model.kind == "discrete":
        if length > PERIODS:
            raise error_at(case, key, f"{called}{length:g} is above the limit of {PERIODS:,} periods")
        return
    scales = scales_of(model)
    seasonal = priced or not model.autonomous
    season = seasons_of(model, scales.x, model.held + scales.u).shortest if seasonal else math.inf
    natural = min(1 / scales.rate, season)
    scale = f"times the model's shortest time scale ({natural:.3g})"
    if length > SEASONS * season:
        side, limit, basis = "above", SEASONS * season, f"{SEASONS:,} of the model's seasons"
    elif length > NATURAL_TIMES * natural:
        side, limit, basis = "above", NATURAL_TIMES * natural, f"{NATURAL_TIMES:g} {scale}"
    elif length < natural / NATURAL_TIMES:
        side, limit, basis = "below", natural / NATURAL_TIMES, f"{1 / NATURAL_TIMES:g} {scale}"
    else:
        return
    raise error_at(case, key, f"{called}{length:g} is {side} the limit of {limit:.3g}, which is {basis}")
