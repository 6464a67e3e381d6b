"""The data behind the yield curves and the Kobe plot."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from harvest.case.access import layout_of
from harvest.economics.accounts import Entry, amounts, total, vector
from harvest.economics.course import Course
from harvest.economics.cycling import CycleCurve
from harvest.economics.result import Curves, Kobe, PointName, ReferencePoint
from harvest.economics.roles import roles_of
from harvest.model.batch import Array, Batch
from harvest.model.model import Model
from harvest.optimal.static.problem import FLOOR
from harvest.optimal.static.search import Search
from harvest.optimal.static.surface import section

_MOST_CURVES, _LEVELS = 3, 241  # the efforts that fit side by side, and enough levels for a smooth line


def _averages(curve: CycleCurve) -> Curves:
    found = curve.found.values()

    def column(entry: Entry) -> Array | None:
        given = total(curve.model, entry)
        return np.array([each.mean(given) if each else np.nan for each in found]) if given else None

    profit = np.array([each.cycle.profit if each else np.nan for each in found], dtype=float)
    flows = column("catch"), column("revenue"), column("cost")
    return Curves(np.array(list(curve.found)), *flows, profit, np.isfinite(profit))


def curves(search: Search, u: Array) -> tuple[dict[str, Curves], list[CycleCurve]]:
    """By effort, and the cycles along them. With no feasible equilibrium, only cycles make a curve."""
    model, found, roles = search.model, {}, [*roles_of(search.model.case).controls.values()]
    cycling = []
    # With the efforts held, an investment only adds to the cost.
    telling = np.array([role != "investment" or "effort" not in roles for role in roles])
    for j in np.flatnonzero((model.u_min < model.u_max) & telling)[:_MOST_CURVES]:
        cut = section(search, u, [int(j)], _LEVELS)
        catch, revenue, cost = amounts(model, cut.x, cut.u)
        name = model.equations.efforts[j]
        cycling += [cycles] if (cycles := CycleCurve(model, cut, int(j))) else []
        if cycles or search.best_scanned is not None:
            averages = _averages(cycles) if cycles else None
            found[name] = Curves(cut.levels[0], catch, revenue, cost, cut.profit, cut.stable, averages)
    return found, cycling


def kobe(
    model: Model, points: Mapping[PointName, ReferencePoint], histories: Mapping[str, Course]
) -> Kobe | None:
    equations, msy, catch = model.equations, points["MSY"], total(model, "catch")
    if not msy.catch:
        return None
    steered = roles_of(model.case).fleets
    fleets = [
        equations.symbols[name] for name in (*equations.efforts, *steered) if total(model, "catch", name)
    ]
    fleets = fleets or equations.u.elements()
    fished = np.array([ca.depends_on(rate, ca.vertcat(*fleets)) for rate in equations.rate.elements()])
    fished &= ~np.isin(equations.states, [*steered])
    # Effort also moves a price or a fleet's capital, which are no part of the stock.
    caught = fished & np.array([ca.depends_on(catch(equations), x) for x in equations.x.elements()])
    fished = caught if caught.any() else fished

    def states(point: ReferencePoint) -> Array:
        return np.array([point.state.get(name, np.nan) for name in equations.states])

    # A family's members, such as ages, count as much as they do in the catch.
    members = [name for family in layout_of(model.case).families for name in family.members]
    weights, weighted = np.ones(fished.sum()), bool(np.isin(equations.states, members)[fished].any())
    if weighted := weighted and len(msy.efforts) == model.m:
        slopes = Batch(equations.inputs, [ca.gradient(catch(equations), equations.x)])
        weights = np.abs(slopes(np.nan_to_num(states(msy)), vector(msy.efforts), 0.0, model.p)[0][fished])
    if not (biomass := states(msy)[fished] @ weights) > 0:
        return None

    def relative(x: Array, landed: Array | float) -> tuple[Array, Array]:
        stock = x[..., fished] @ weights / biomass
        return stock, np.where(stock > FLOOR, landed / (msy.catch or 1.0) / stock, np.nan)

    places = {p.name: relative(states(p), p.catch) for p in points.values() if p.catch is not None}
    return Kobe(
        stocks=tuple(np.array(equations.states)[fished].tolist()),
        weighted=weighted,
        points={name: (float(a), float(b)) for name, (a, b) in places.items() if np.isfinite(b)},
        paths={name: relative(h.x, catch.at(model, h.x, h.u, h.t)) for name, h in histories.items()},
    )
