"""A publication's best point against the true optimum."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from harvest.case.access import spec_of
from harvest.case.schema.published import Published
from harvest.case.validation.needs import lacks
from harvest.errors import Failure
from harvest.optimal.static.lasting import lasting
from harvest.published.judge import inputs_of
from harvest.published.places import Places
from harvest.published.points import PlacedPoint
from harvest.published.result import Claim, Outcome


def _prints_profit(row: Published) -> bool:
    return row.quantity is not None and row.quantity.text.strip() == "profit"


def _printed_state(row: Published, rows: Sequence[Published], states: Sequence[str]) -> dict[str, str]:
    """The stocks that are printed for the same inputs as `row`."""
    alike = [
        r for r in rows if (r.set, r.scenario) == (row.set, row.scenario) and r.at in (row.at, "equilibrium")
    ]
    printed = {
        r.quantity.text.strip(): r.printed.text
        for r in alike
        if r.quantity and r.absent == row.absent and not r.timed
    }
    return {name: printed[name] for name in states if name in printed}


def _feasible(point: PlacedPoint) -> bool:
    model, x, u = point.model, point.x, point.u
    with contextlib.suppress(Failure):
        model = lasting(model)
    slack, equal = model.slack(x, u), np.array(model.equations.equalities, dtype=bool)
    inside = (model.u_min <= u).all() and (u <= model.u_max).all() and (x >= model.x_min).all()
    return bool(inside and (x <= model.x_max).all() and (point.constrained or (slack[~equal] >= 0).all()))


def _claim(basis: Any, index: int, rows: Sequence[Published], point: PlacedPoint, places: Places) -> Claim:
    row = rows[index]
    inputs = {name: value for name, value in inputs_of(row).items() if name not in places.case.efforts}
    parameters = places.case.parameters
    inputs = {name: value for name, value in inputs.items() if parameters.get(name) != value}
    case, outcome = places.variant(row.scenario, inputs), point.outcome()
    claim = Claim(
        basis=basis,
        row=index,
        problem="dynamic" if row.at in ("dynamic", "singular") else "static",
        outcome=outcome,
        printed_profit=row.printed.text if _prints_profit(row) else None,
        printed_state=_printed_state(row, rows, places.case.states),
        feasible=_feasible(point) or (row.at in ("static", "dynamic") and not row.implies),
        at=None if row.implies else row.at,
        objection=point.remark if row.at == "singular" and point.remark and not row.implies else None,
        own_inputs=case is not places.case,
    )
    if outcome.profit is None or lacks(spec_of(case), "static"):
        return claim
    if claim.problem == "dynamic":
        discount = case.parameters.get("discount", 0.0)
        return replace(
            claim, held_value=outcome.profit * point.model.perpetuity(discount) if discount > 0 else None
        )
    with contextlib.suppress(Failure):
        best = places.result("static", case)
        gain = best.profit - outcome.profit
        optimum = Outcome(best.efforts, best.state, best.profit, best.stability)
        share = gain / outcome.profit if outcome.profit > 0 else None
        return replace(claim, optimum=optimum, gain=gain, relative_gain=share)
    return claim


def marked(rows: Sequence[Published], points: Sequence[PlacedPoint | None], places: Places) -> list[Claim]:
    """The points of the rows that say `optimum = true`, once each. A printed profit speaks for its point."""
    found: list[tuple[int, PlacedPoint]] = []
    for index in sorted(range(len(rows)), key=lambda i: not _prints_profit(rows[i])):
        point = points[index]
        if rows[index].optimum and point and all(point.distance(other) > 0 for _, other in found):
            found.append((index, point))
    return [_claim("claimed", index, rows, point, places) for index, point in found]


def best_rows(rows: Sequence[Published], points: Sequence[PlacedPoint | None], places: Places) -> list[Claim]:
    """A table's best row by its printed profit and, where that is another, by its true profit."""
    priced = {i: p for i, p in enumerate(points) if p and np.isfinite(p.values.get("profit", np.nan))}
    printed = [i for i in priced if _prints_profit(rows[i])]
    sound = [i for i in printed or priced if _feasible(priced[i]) and priced[i].stability != "unstable"]
    chosen = {}
    best = max((row.printed.value for row in rows if _prints_profit(row)), default=0.0)
    if tops := [i for i in printed if rows[i].printed.value == best]:  # none, if that row has no verdict
        chosen[tops[0]] = "best printed"
    if sound and all(points):  # a row that was not computed might be the best
        chosen.setdefault(max(sound, key=lambda i: priced[i].values["profit"]), "best computed")
    return [_claim(basis, index, rows, priced[index], places) for index, basis in chosen.items()]
