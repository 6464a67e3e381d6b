"""A fit as a point: its parameters, its last state, and the names that only a fit has."""

from __future__ import annotations

import math
from typing import Any

from harvest.case.access import formulas_of
from harvest.case.schema.fit import INITIAL
from harvest.case.schema.published import Published
from harvest.errors import Failure
from harvest.model.model import model_of
from harvest.published.points import PlacedPoint, point_from

_ACCURACY = 1e-6  # of an estimate, as a share


def _own(fit: Any) -> dict[str, Any]:
    """By name: a number, or an estimate. With one series or stock, its name may be left off."""
    groups: dict[str, dict[str, Any]] = {"sigma": dict(fit.sigma), "initial": dict(fit._initial)}
    groups["initial"] |= {
        name.removesuffix(INITIAL): e for name, e in fit.estimates.items() if INITIAL in name
    }
    stocks = {name: stock for name, stock in fit.stocks.items() if stock.b_msy}
    groups["B_MSY"] = {name: stock.b_msy for name, stock in stocks.items()}
    groups["MSY"] = {
        n: msy for n, stock in stocks.items() if (msy := stock.msy if len(stocks) > 1 else fit.msy)
    }
    groups["F_MSY"] = {name: msy.value / stocks[name].b_msy.value for name, msy in groups["MSY"].items()}
    found = {f"{word}_{name}": value for word, group in groups.items() for name, value in group.items()}
    found |= {word: next(iter(group.values())) for word, group in groups.items() if len(group) == 1}
    return found | {"nll": fit.nll} | ({"MSY": fit.msy} if fit.msy else {})


def point(row: Published, fit: Any) -> PlacedPoint:
    assert row.quantity
    case = fit.case
    taken = {*case.states, *case.efforts, *formulas_of(case), "t"}
    own = {name: value for name, value in _own(fit).items() if name not in taken}
    for name in sorted(row.quantity.names - taken - own.keys()):
        raise Failure(f"The fit has no '{name}'; it has {', '.join(own)}.")
    estimate, remark = {**own, **fit.estimates}.get(row.quantity.text.strip()), ""
    if estimate and getattr(estimate, "profiled", False):
        inside = (estimate.low or -math.inf) <= row.printed.value <= (estimate.high or math.inf)
        remark = f"It lies {'within' if inside else 'outside'} the fit's 95% interval."
    values = {name: getattr(value, "value", value) for name, value in own.items()}
    place = point_from(model_of(case), fit.state, fit.efforts, at_rest=False)
    return PlacedPoint(place.model, place.x, place.u, remark, False, extra=values)


def require_same_convention(row: Published, fit: Any, computed: float) -> None:
    """Raise Failure where a number that differs may be right under another convention, or as good as ours."""
    assert row.quantity
    if abs(row.printed.value - computed) <= row.printed.unit + _ACCURACY * abs(computed):
        raise Failure("It differs only in digits that a fit does not settle.")
    if "nll" in row.quantity.names - formulas_of(fit.case).keys():
        raise Failure("Sources differ in the constants that they keep in a likelihood; ours keeps them all.")
    if row.quantity.names & {*fit.state, *fit.efforts}:
        raise Failure(f"Ours is for the end of the data, {fit.end:g}, and the source may mean another time.")
