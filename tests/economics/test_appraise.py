"""The appraisal against closed forms for the Gordon–Schaefer model, and on models that lack its parts."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad, solve_ivp
from scipy.optimize import minimize_scalar

import harvest
from harvest.economics import discounting
from harvest.model import model_of
from harvest.report.analyses.economics import summary

R, K, Q, COST, DISCOUNT = 0.08, 400_000, 1e-5, 0.4, 0.05
SCHAEFER = """
    model = "schaefer"
    states.x.initial = 900
"""


def golden_rule(discount):
    """Clark's optimal stock."""
    a, b = COST / (Q * K), discount / R
    return K / 4 * (a + 1 - b + math.sqrt((a + 1 - b) ** 2 + 8 * a * b))


def stock(effort, t):
    """The logistic path from K under a constant effort."""
    rate = R - Q * effort
    return K / (math.exp(-rate * t) - R * math.expm1(-rate * t) / rate)


def worth(effort):
    return quad(
        lambda t: math.exp(-DISCOUNT * t) * effort * (Q * stock(effort, t) - COST), 0, 900, epsrel=1e-11
    )[0]


def by_name(items):
    return {item.name: item for item in items}


def appraised(case, **optima):
    result = harvest.appraise(case, **optima)
    assert result.status == "verified", result.message
    return result


@pytest.fixture(scope="module")
def whale():
    case = harvest.load("fin-whale")
    return case, {"static": harvest.static(case), "dynamic": harvest.dynamic(case)}


@pytest.fixture(scope="module")
def result(whale):
    return appraised(whale[0], **whale[1])


def test_reference_points(result):
    points = by_name(result.reference_points)
    stocks = {"no harvest": K, "current effort": K, "MSY": 200_000, "MEY": 220_000}
    stocks |= {"discounted optimum": 132_683.6252, "open access": 40_000}
    assert {name: point.state["x"] for name, point in points.items()} == approx(stocks, abs=1e-4)
    mey = points["MEY"]
    assert (mey.catch, mey.revenue, mey.cost, mey.rent) == approx((7920, 7920, 1440, 6480))
    assert (points["open access"].rent, points["open access"].stability) == (0, "stable")


def test_the_landing_tax_is_the_shadow_price(result):
    discounted, mey = result.taxes
    assert (discounted.landing["E"], discounted.shadow_prices["x"]) == approx((0.698531,) * 2, abs=1e-6)
    assert (mey.landing["E"], mey.shadow_prices["x"], mey.effort["E"]) == approx((9 / 11, 9 / 11, 1.8))


@pytest.mark.parametrize("kind", ["landing", "effort"])
def test_either_tax_brings_open_access_to_the_optimum(whale, result, kind):
    tax = getattr(result.taxes[0], kind)["E"]
    base = "q*E*x" if kind == "landing" else "E"
    taxed = appraised(whale[0].with_overrides({"efforts.E.cost": f"c*E + {tax!r}*{base}"}))
    assert by_name(taxed.reference_points)["open access"].state["x"] == approx(132_683.6252, abs=1e-4)


def test_policies(result):
    policies = by_name(result.policies)
    assert policies["closure"].value == 0
    for name, effort in (("MSY effort", 4000), ("static optimum", 3600)):
        policy, end = policies[name], K * (1 - Q * effort / R)
        assert (policy.value, policy.gain, policy.lowest["x"]) == approx(
            (worth(effort),) * 2 + (end,), rel=1e-6
        )
        assert stock(effort, policy.settling_time) == approx(1.05 * end, rel=1e-4)
    best = minimize_scalar(lambda effort: -worth(effort), bounds=(8100, 20_000))
    assert policies["best constant effort"].efforts["E"] == approx(best.x, rel=1e-3)
    assert policies["best constant effort"].value == approx(-best.fun, rel=1e-7)
    assert policies["dynamic optimum"].value == approx(299_107.62196, rel=1e-8)


def test_a_dynamic_optimum_that_is_beaten_fails_its_check(whale):
    case, optima = whale
    spoilt = harvest.appraise(
        case, static=optima["static"], dynamic=replace(optima["dynamic"], value=262_000)
    )
    assert [check.name for check in spoilt.checks if not check.passed] == [
        "dynamic optimum beats every feasible policy"
    ]


def test_wrong_sensitivities_and_states_fail_their_checks(whale):
    case, static = whale[0], whale[1]["static"]
    slopes = replace(static.sensitivities, profit={**static.sensitivities.profit, "r": 80_000})
    spoilt = harvest.appraise(case, static=replace(static, sensitivities=slopes, state={"x": 230_000}))
    assert {check.name for check in spoilt.checks if not check.passed} == {
        "static elasticities against finite differences",
        "reference points are equilibria",
        "no point yields more than MSY",
        "shadow prices meet the golden rule",
    }


def test_elasticities(result):
    """Profit is r·p·K·(1 − a)²/4 and effort r·(1 − a)/2q, where a = c/pqK is tied at 0.1."""
    found = {e.parameter: (e.value, e.efforts["E"]) for e in result.elasticities["static"]}
    expected = {"r": (1, 1), "K": (1, 0), "p": (1, 0), "q": (0, -1), "c": (-2 / 9, -1 / 9)}
    assert found == {name: approx(pair, abs=1e-9) for name, pair in expected.items()}
    dynamic = {e.parameter: e for e in result.elasticities["dynamic"]}
    efforts = [K - golden_rule(DISCOUNT * (1 + step)) for step in (-1e-5, 0, 1e-5)]
    assert dynamic["discount"].efforts["E"] == approx((efforts[2] - efforts[0]) / 2e-5 / efforts[1], rel=1e-5)
    assert dynamic["p"].value == approx(1, rel=1e-6)


def test_the_optimum_against_the_discount_rate(result):
    assert len(result.discount_curve) > 8
    assert [p.state["x"] for p in result.discount_curve] == approx(
        [golden_rule(p.discount) for p in result.discount_curve]
    )


def test_the_data_for_figures(result):
    curve = result._curves["E"]
    alive = curve.effort < 7990
    assert curve.catch[alive] == approx(Q * curve.effort[alive] * K * (1 - curve.effort[alive] / 8000))
    assert result._kobe.points["open access"] == approx((0.2, 1.8))
    assert result._kobe.points["MSY"] == approx((1, 1))


def test_a_floor_makes_some_policies_infeasible(case_from):
    policies = by_name(appraised(case_from(SCHAEFER + 'constraints.floor = "x >= 550"')).policies)
    # Under the MSY effort the stock is logistic, with the rate 1/4 and the capacity 500.
    reached = 4 * math.log((1 - 500 / 900) / (1 - 500 / 550))
    assert (policies["MSY effort"].feasible, policies["MSY effort"].reason) == (
        False,
        f"it breaks constraints.floor at t = {reached:.4g}",
    )
    assert policies["best constant effort"].efforts["E"] == approx(22.5, rel=1e-5)


def test_a_season_and_a_finite_horizon(case_from):
    rate = "r*(1 + 0.8*sin(2*pi*t))*x*(1 - x/K) - q*E*x"
    changes = {"states.x.rate": rate, "E": 30, "dynamic.horizon": 6, "dynamic.salvage": "2*x"}
    result = appraised(case_from(SCHAEFER, changes))
    assert all("time t" in point.reason for point in result.reference_points)

    def flow(t, z):
        growth = 0.5 * (1 + 0.8 * math.sin(2 * math.pi * t)) * z[0] * (1 - z[0] / 1000)
        return growth - 0.3 * z[0], math.exp(-0.05 * t) * (3 * z[0] - 600)

    x, earned = solve_ivp(flow, (0, 6), (900, 0), rtol=1e-11, atol=1e-9, t_eval=np.linspace(0, 6, 6001)).y
    current = result.policies[0]
    assert current.value == approx(earned[-1] + math.exp(-0.3) * 2 * x[-1], rel=1e-7)
    assert current.lowest["x"] == approx(x.min(), rel=1e-6)


def test_a_seasonal_price_leaves_the_biological_points(case_from):
    changes = {"efforts.E.revenue": "p*(1 + 0.5*sin(2*pi*t))*q*E*x", "dynamic.horizon": 5}
    points = by_name(appraised(case_from(SCHAEFER, changes)).reference_points)
    assert (points["MSY"].catch, points["MSY"].rent) == (approx(125), None)
    assert all("time t" in points[name].reason for name in ("MEY", "discounted optimum", "open access"))


def test_a_bare_profit_says_why_points_are_missing():
    result = appraised(harvest.load("lotka-volterra"))
    reasons = {point.name: point.reason for point in result.reference_points if not point.state}
    assert "no stable coexistence was found" in reasons["MEY"]
    assert "no revenue" in reasons["open access"]
    assert "no discount rate" in reasons["discounted optimum"]


def test_open_access_with_two_fleets(case_from):
    """The cheap fleet is at its limit, and the dear one fishes the stock down to its own break-even."""
    fleets = """
    states.x.rate = "growth - q*(E + F)*x"
    efforts.E.max = 12
    efforts.F = { catch = "q*F*x", revenue = "p*q*F*x", cost = "25*F" }
    """
    point = by_name(appraised(case_from(SCHAEFER + fleets)).reference_points)["open access"]
    assert (point.state, point.efforts) == (approx({"x": 250}), approx({"E": 12, "F": 25.5}))


def test_free_fishing_has_no_open_access_equilibrium(case_from):
    point = by_name(appraised(case_from(SCHAEFER, {"c": 0})).reference_points)["open access"]
    assert "collapse" in point.reason


def test_a_quota_that_exhausts_the_stock():
    result = appraised(harvest.load("halibut", {"u": 1, "dynamic.horizon": 30}))
    assert (result.policies[0].feasible, result.policies[0].value) == (False, None)
    assert by_name(result.policies)["best constant effort"].lowest["x"] > 0


@pytest.mark.parametrize(
    ("growth", "cost", "stock_left", "effort"),
    [
        ("x*(1 - x)*(x - 0.1)", "0.3*E", 0.3, 0.14),  # not the Allee threshold, at which no effort pays
        ("x*(1 - x)", "0.12 + 0.2*E", 0.4, 0.6),  # not 0 or 0.2, below which the fixed cost is not covered
        ("x*(1 - x)", "0.288*sqrt(E)", 0.36, 0.64),
        ("x*(1 - x)", "2*E", 1, 0),
    ],
)
def test_open_access_is_idle_only_if_no_effort_pays(case_from, growth, cost, stock_left, effort):
    text = f"""
        states.x.rate = "{growth} - E*x"
        efforts.E = {{ max = 5, revenue = "E*x", cost = "{cost}" }}
    """
    point = by_name(harvest.appraise(case_from(text)).reference_points)["open access"]
    assert (point.state["x"], point.efforts["E"]) == approx((stock_left, effort))


def test_idleness_is_not_the_discounted_optimum_under_increasing_returns(case_from):
    """The first unit of effort loses money, but a large effort gains."""
    text = """
        economics.discount = 0.05
        states.x.rate = "x*(1 - x) - E^2*x"
        efforts.E = { max = 5, revenue = "E^2*x", cost = "0.2*E" }
    """
    point = by_name(harvest.appraise(case_from(text)).reference_points)["discounted optimum"]
    assert "no steady state" in point.reason


def test_wrong_elasticities_of_efforts_and_of_the_present_value_fail_their_checks(whale):
    case, optima = whale

    def spoilt(result, **slopes):
        efforts = {"E": {name: 1.1 * slope for name, slope in result.sensitivities.efforts["E"].items()}}
        return replace(result, sensitivities=replace(result.sensitivities, efforts=efforts, **slopes))

    value = {**optima["dynamic"].sensitivities.value, "r": 0.0}
    result = harvest.appraise(
        case, static=spoilt(optima["static"]), dynamic=spoilt(optima["dynamic"], value=value)
    )
    assert {check.name for check in result.checks if not check.passed} == {
        "static efforts' elasticities against finite differences",
        "dynamic elasticities against a replay",
        "long-run elasticities against finite differences",
    }


def test_an_idle_fleet_that_would_enter_is_taxed(case_from):
    """At MEY the stock is 600, where the dear fleet would still earn 10 − 25/6 on each unit caught."""
    fleets = """
    states.x.rate = "growth - q*(E + F)*x"
    efforts.F = { max = 50, catch = "q*F*x", revenue = "p*q*F*x", cost = "25*F" }
    """
    assert appraised(case_from(SCHAEFER + fleets)).taxes[1].landing == approx({"E": 20 / 3, "F": 35 / 6})


def test_effort_may_pay_on_a_cycle_though_not_at_the_state_within_it(case_from):
    """The predator holds the prey at 0.25, below the break-even 0.3, but the cycle goes far above it."""
    text = """
        states.x.rate = "x*(1 - x) - x*y/(0.25 + x) - E*x"
        states.y.rate = "y*(x/(0.25 + x) - 0.5)"
        efforts.E = { max = 0.2, revenue = "E*x", cost = "0.3*E" }
    """
    point = by_name(harvest.appraise(case_from(text)).reference_points)["open access"]
    assert (point.state["x"], point.stability) == (approx(0.3), "cycle") and point.efforts["E"] > 0
    assert (point._at_rest.state["x"], point._at_rest.efforts["E"]) == (approx(0.25), 0)


def test_a_stable_state_that_the_start_misses_says_so(case_from):
    text = """
        states.x = { rate = "x*(1 - x) - h", initial = 0.1 }
        efforts.h = { max = 1, value = 0.16, revenue = "h" }
    """
    point = by_name(harvest.appraise(case_from(text)).reference_points)["current effort"]
    assert (point.state["x"], point.note) == (approx(0.8), "the initial state was not found to lead to it")


def test_a_running_total_has_no_reference_level(case_from):
    text = SCHAEFER + 'states.C = { rate = "q*E*x", initial = 0 }\ndynamic.horizon = 5'
    assert "no rate depends on C" in harvest.appraise(case_from(text)).reference_points[0].reason


def test_ties_and_negative_parameters_are_worded_as_such(case_from):
    """The profit is (a·b)²/4."""
    text = """
        parameters = { a = -1, b = 2 }
        states.x.rate = "x*(1 - x) - E*x"
        efforts.E = { max = 1, revenue = "(a*b)^2*E*x" }
    """
    words = " ".join(summary(appraised(case_from(text))))
    assert "to a: 1% further below zero raises it by about 2%. It is as sensitive to b." in words


def test_a_narrow_peak_is_rechecked_where_it_is(case_from):
    case = case_from("""
        parameters = { w = 0.005, p = 5 }
        states.x.rate = "x*(1 - x) - E1*x - 0.2*x*y"
        states.y.rate = "0.6*y*(1 - y) + 0.1*x*y - E2*y"
        efforts = { E1.max = 1, E2.max = 1 }
        economics.profit = "p*E1*x + 4*E2*y - 0.5*(E1 + E2) + 0.7*exp(-((x - 0.72)^2 + (y - 0.8)^2)/w^2)"
    """)
    result = appraised(case, static=harvest.static(case))
    assert by_name(result.reference_points)["MEY"].rent == approx(1.59046374)  # from a dense scan
    assert "static efforts' elasticities against finite differences" in by_name(result.checks)


def test_a_steady_state_that_is_not_shown_to_be_a_maximum_is_no_optimum(case_from, monkeypatch):
    model = model_of(case_from(SCHAEFER))
    best = discounting.best_steady_state(model)
    undecided = replace(best, profit=2 * best.profit, second_order=None)
    monkeypatch.setattr(discounting, "steady_states", lambda _: [undecided, best])
    assert discounting.best_steady_state(model) is best


def test_an_unstable_point_says_that_the_stocks_do_not_go_there(case_from):
    """With a > r + d, a ratio-dependent predator takes its prey and itself to zero."""
    text = """
        states.x = { rate = "x*(1 - x) - 3*x*y/(x + y) - E*x", initial = 0.5 }
        states.y = { rate = "1.5*x*y/(x + y) - 0.5*y", initial = 0.5 }
        efforts.E = { max = 1, revenue = "E*x" }
    """
    point = harvest.appraise(case_from(text)).reference_points[0]
    assert max(point.state.values()) < 1e-6 or "not found to lead" in point.note
