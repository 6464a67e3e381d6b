"""The taxes that leave open access no rent at an optimum: rent over catch, or rent over effort.

See Clark, Mathematical Bioeconomics (1976).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np

from harvest.economics.accounts import rents, total, working
from harvest.economics.reference import Optimum, References
from harvest.economics.result import Taxes
from harvest.model import nudged, scales_of

_NOTHING = 1e-15  # a state that is worth this share of the dearest has no price
_CANCELLED = 1e-9  # the share of the turnover below which a rent is only rounding


def taxes(references: References) -> Iterator[Taxes]:
    for name in ("discounted optimum", "MEY"):
        point = references.points[name]  # which has no rent where the profit depends on the time
        if name in references.optima and point.stability != "cycle" and point.rent is not None:
            yield _at(references, name, references.optima[name])


def _at(references: References, name: Literal["MEY", "discounted optimum"], optimum: Optimum) -> Taxes:
    """In the untaxed fishery, so that a tax which is the control comes out as itself."""
    model, (x, u) = references.fishery, references.beneath(optimum)
    prices = {state: price for state, price in optimum.shadow_prices.items() if math.isfinite(price)}
    worth = {state: abs(price * optimum.state[state]) for state, price in prices.items()}
    prices |= {state: 0.0 for state, own in worth.items() if 0 < own < _NOTHING * max(worth.values())}
    if "investment" in references.roles.controls.values():
        return Taxes(name, prices, {}, {}, "No tax is worked out, since the rent must also pay for capital")
    if (pairs := rents(model)) is None:
        return Taxes(name, prices, {}, {}, "The case gives no revenue by effort, so no tax is worked out")
    landing, effort, scales, notes = {}, {}, scales_of(model), []
    for j, (key, (revenue, cost)) in enumerate(zip(model.equations.efforts, pairs, strict=True)):
        # An idle effort is taxed too if its first unit would earn a rent, or open access would bring it in.
        at = working(u, j, scales.u)
        stocks = x if np.isfinite(model.profit(x, at)) else nudged(x, scales.x)
        earned, spent = float(revenue.at(model, stocks, at)), float(cost.at(model, stocks, at))
        rent = earned - spent if abs(earned - spent) > _CANCELLED * (abs(earned) + abs(spent)) else 0.0
        if (
            model.u_min[j] == model.u_max[j] == 0
            or not math.isfinite(earned - spent)
            or (u[j] == 0 and rent <= 0)
        ):
            continue
        effort[key] = rent / at[j]
        if (catch := float(total(references.model, "catch", key).at(model, x, at))) > 0:
            landing[key] = rent / catch
        if u[j] == 0:
            notes.append("The tax on an idle effort is what keeps it out")
        elif rent < 0:
            notes.append("A negative tax is a subsidy: that effort loses money at the optimum")
        elif u[j] == model.u_max[j]:
            notes.append("For an effort at its upper limit, any lower tax serves as well")
    if not effort:
        notes.append(f"No effort is in use at the {name}, so there is nothing to tax")
    return Taxes(name, prices, landing, effort, ". ".join(dict.fromkeys(notes)) or None)
