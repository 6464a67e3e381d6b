"""The economic appraisal: reference points, policies compared, taxes and elasticities."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from harvest.case.access import require, spec_of
from harvest.case.case import Case
from harvest.case.validation.needs import lacks
from harvest.economics import charts
from harvest.economics.accounts import total, vector
from harvest.economics.differences import dynamic_checks, static_checks
from harvest.economics.discounting import discount_curve, unsteady
from harvest.economics.elasticities import elasticities
from harvest.economics.policies import Comparison
from harvest.economics.reference import References
from harvest.economics.result import DiscountPoint, EconomicsResult
from harvest.economics.taxes import taxes
from harvest.errors import Failure
from harvest.model.model import Model, model_of
from harvest.model.spans import require_horizon
from harvest.optimal.dynamic.result import DynamicResult
from harvest.optimal.static.analysis import optimum, searched
from harvest.optimal.static.result import StaticResult
from harvest.optimal.static.search import Search
from harvest.optimal.static.sensitivity import sensitivities
from harvest.progress import progress
from harvest.results import Check, analysis, verdict


def _static_side(model: Model, given: StaticResult | None) -> tuple[Search | None, StaticResult]:
    search = None
    try:
        search = searched(model)
        if given:
            if given.status != "failed":
                search.reach(given.profit or 0.0)
            return search, given
        search.widen()
        slopes = sensitivities(search.best) if search.best else None
        return search, replace(optimum(search), sensitivities=slopes)
    except Failure as failure:
        return search, given or StaticResult(status="failed", message=str(failure), _case=model.case)


@analysis(EconomicsResult, kinds=("discrete", "delay"))
@np.errstate(all="ignore")
def appraise(
    case: Case, *, static: StaticResult | None = None, dynamic: DynamicResult | None = None
) -> EconomicsResult:
    """Appraise a case, with the results of `static` and `dynamic` where they are at hand.

    The static problem is solved if need be. The dynamic one is not; without it, its rows say so.
    """
    require(case, "economics")
    require_horizon(case, finite_only=True)
    model, notes, doubts = model_of(case), list[str](), list[str]()
    progress("Finding the reference points")
    search, static = _static_side(model, static)
    references = References(model, static, dynamic)
    efforts = references.points["MEY"].efforts
    # With no optimum there may still be cycles to draw, unless that is for a profit without bound.
    drawn = search if search and search.known and (efforts or search.best_scanned is None) else None
    curves, cycling = charts.curves(drawn, vector(efforts) if efforts else model.held) if drawn else ({}, [])
    references.consider(cycling)
    rechecks = [*static_checks(search, static), *dynamic_checks(model, dynamic)]
    checks = [*references.checks(), *(item for item in rechecks if isinstance(item, Check))]
    notes += [item for item in rechecks if isinstance(item, str)]

    for fleet, stock in total(model, "catch").taken:
        notes.append(f"The case gives {fleet} no catch, so what it takes from {stock} is counted as one.")

    if rules := [
        repr(name) for name, rule in spec_of(case).limits.items() if rule.when or rule.holds.is_budget
    ]:
        notes.append(
            f"MSY, open access and the point at current effort take no account of {', '.join(rules)}."
        )

    comparison = None
    try:
        if lacks(spec_of(case), "dynamic"):
            raise Failure("that needs initial states, and a discount rate or a horizon")
        progress("Comparing policies")
        comparison = Comparison(references, dynamic)
    except Failure as failure:
        notes.append(f"Policies are not compared: {str(failure).rstrip('.')}.")
    else:
        checks += comparison.checks()
        doubts += comparison.doubts()
        notes += comparison.notes

    progress("Varying the discount rate")
    curve = discount_curve(model)
    checks += references.price_checks(curve)
    if not curve and case.parameters.get("discount") and not unsteady(model):
        notes.append("No steady state that can be optimal was found, at any discount rate tried.")
    msy = references.optima.get("MSY")
    sources = {"static optimum": static, "dynamic optimum": dynamic, "MSY point": msy}
    unverified = [name for name, result in sources.items() if getattr(result, "status", "") == "unverified"]
    return EconomicsResult(
        **verdict(checks, [*(f"The {name} is unverified." for name in unverified), *doubts]),
        notes=tuple(notes),
        reference_points=tuple(references.points.values()),
        policies=tuple(comparison.outcomes) if comparison else (),
        taxes=tuple(taxes(references)),
        elasticities=elasticities(model, static, dynamic),
        discount_curve=tuple(DiscountPoint(rate, s.state, s.efforts, s.profit) for rate, s in curve.items()),
        _curves=curves,
        _kobe=charts.kobe(model, references.points, comparison.histories if comparison else {}),
        _case=case,
    )
