"""The taxes that leave open access no rent at an optimum: rent over catch, or rent over effort.

See Clark, Mathematical Bioeconomics (1976).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Literal

from harvest.economics.accounts import rents, total, vector
from harvest.economics.reference import Optimum, References
from harvest.economics.result import Taxes
from harvest.model.model import Model


def taxes(references: References) -> Iterator[Taxes]:
    for name in ("discounted optimum", "MEY"):
        if name in references.optima and references.points[name].stability != "cycle":
            yield _at(references.model, name, references.optima[name])


def _at(model: Model, name: Literal["MEY", "discounted optimum"], optimum: Optimum) -> Taxes:
    x, u = vector(optimum.state), vector(optimum.efforts)
    prices = {state: price for state, price in optimum.shadow_prices.items() if math.isfinite(price)}
    if (pairs := rents(model)) is None:
        return Taxes(name, prices, {}, {}, "The case gives no revenue by effort, so no tax is worked out")
    landing, effort = {}, {}
    for (key, level), (revenue, cost) in zip(optimum.efforts.items(), pairs, strict=True):
        rent = float(revenue.at(model, x, u) - cost.at(model, x, u))
        if level > 0 and math.isfinite(rent):
            effort[key] = rent / level
            if (catch := float(total(model, "catch", key).at(model, x, u))) > 0:
                landing[key] = rent / catch
    note = None
    if not effort:
        note = f"No effort is in use at the {name}, so there is nothing to tax"
    elif min(effort.values()) < 0:
        note = "A negative tax is a subsidy: that effort loses money at the optimum"
    elif (u == model.u_max).any():
        note = "For an effort at its limit, any lower tax serves as well"
    return Taxes(name, prices, landing, effort, note)
