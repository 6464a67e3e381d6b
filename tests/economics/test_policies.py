"""Feasibility between times, the best constant effort on an edge, and checks that can fail."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import harvest
from harvest.economics import best_constant, constant
from harvest.model import model_of
from harvest.report.analyses import economics as report

MINE = """
    states.x = { rate = "-u", initial = 100 }
    efforts.u = {}
    economics = { profit = "10*u - 0.5*u^2", discount = 0.05 }
    dynamic.horizon = 40
"""
TWO_MINERS = """
    states.x = { rate = "-u - v", initial = 100 }
    efforts = { u = {}, v = {} }
    economics = { profit = "10*u - 0.5*u^2 + 9*v - 0.5*v^2", discount = 0.05 }
    dynamic.horizon = 40
"""
LOGISTIC = """
    states.x = { rate = "0.5*x*(1 - x/100) - 0.01*E*x", initial = 100 }
    efforts.E = { max = 80, value = 25, catch = "0.01*E*x", revenue = "0.1*E*x", cost = "2*E" }
    economics.discount = 0.05
"""
ANNUITY = -math.expm1(-2) / 0.05


def stock(effort, t):
    rate = 0.5 - 0.01 * effort
    return 100 / (math.exp(-rate * t) - 0.5 * math.expm1(-rate * t) / rate)


def compared(case, **optima):
    result = harvest.appraise(case, **optima)
    assert result.status == "verified", result.message
    return {policy.name: policy for policy in result.policies}


def searched(case):
    return best_constant.ConstantSearch(constant.Horizon(model := model_of(case)), [model.held], []).best


def missed(result):
    return {check.name for check in result.checks if not check.passed}


def test_the_best_constant_just_exhausts_a_mine(case_from):
    case = case_from(MINE)
    result = harvest.appraise(case, dynamic=harvest.dynamic(case))
    best = result.policies[4]
    assert (result.status, best.efforts["u"], best.value) == (
        "verified",
        approx(2.5),
        approx(21.875 * ANNUITY),
    )
    assert "109.3 (29%) more than the best constant effort found" in report.gain(result)


@pytest.mark.parametrize(
    ("more", "efforts"),
    [
        ("", (1.75, 0.75)),  # equal marginal profits, and 2.5 in all
        ("dynamic.final.x = 20", (1.5, 0.5)),
        ('constraints.shares = "u == 4*v"', (2, 0.5)),
        ('constraints = { a = "v >= 2*u", b = "v <= 2.001*u", c = "u >= 0.83" }', (2.5 / 3, 5 / 3)),
        ('dynamic.final.x = 20\nconstraints.shares = "u == 3*v"', (1.5, 0.5)),
    ],
)
def test_two_efforts_on_an_edge_or_in_a_thin_set(case_from, more, efforts):
    best = compared(case_from(TWO_MINERS + more))["best constant effort"]
    u, v = efforts
    assert tuple(best.efforts.values()) == approx(efforts, rel=1e-3)
    assert best.value == approx((10 * u - u**2 / 2 + 9 * v - v**2 / 2) * ANNUITY, rel=1e-6)


@pytest.mark.parametrize("width", [0.003, 1e-4])
def test_a_brief_floor_binds_and_is_named_with_its_time(case_from, width):
    floor = f'constraints.floor = "x >= 30 + 50*exp(-((t - 7.3)/{width})^2)"\ndynamic.horizon = 20'
    policies = compared(case_from(LOGISTIC + floor))
    most = brentq(lambda effort: stock(effort, 7.3) - 80, 1, 40)
    assert policies["best constant effort"].efforts["E"] == approx(most, rel=1e-5)
    first = 7.3 - width * math.sqrt(math.log(50 / (stock(25, 7.3) - 30)))
    assert policies["current effort"].breaks == {"constraints.floor": approx(first, abs=1e-3 * width)}
    assert not policies["current effort"].feasible


def test_a_constraint_in_time_leaves_the_maximum_sustainable_yield(case_from):
    case = case_from(LOGISTIC + 'constraints.floor = "x >= 30 + t"\ndynamic.horizon = 5')
    assert harvest.appraise(case).reference_points[2].catch == approx(12.5)


def test_a_final_state_leaves_one_constant_effort(case_from):
    policies = compared(case_from(LOGISTIC + "dynamic = { horizon = 10, final.x = 61.7 }"))
    only = brentq(lambda effort: stock(effort, 10) - 61.7, 1, 40)
    assert policies["best constant effort"].efforts["E"] == approx(only, rel=1e-6)
    assert policies["closure"].reason == "it breaks dynamic.final.x at t = 10"


def test_a_floor_holds_after_the_value_is_in(case_from):
    """At this discount rate the value is in by t = 4.1, long before the stock comes down."""
    policies = compared(case_from(LOGISTIC + 'constraints.floor = "x >= 52"', {"discount": 5}))
    assert policies["best constant effort"].efforts["E"] == approx(24, rel=1e-5)
    assert policies["current effort"].reason == "it breaks constraints.floor after t = 4.145"


def test_a_floor_binds_at_the_trough_of_a_fast_cycle(case_from):
    """x = 2 − E·sin(40t)."""
    text = """
        states.x = { rate = "-40*E*y", initial = 2, min = 1.25 }
        states.y = { rate = "-40*z", initial = 1, min = -inf }
        states.z = { rate = "40*y", initial = 0, min = -inf }
        efforts.E = { max = 1, value = 0.5 }
        economics = { profit = "E", discount = 0.1 }
        dynamic.horizon = 0.8
    """
    policies = compared(case_from(text))
    assert policies["best constant effort"].efforts["E"] == approx(0.75, rel=1e-6)
    assert policies["current effort"].lowest["x"] == approx(1.5, rel=1e-6)


def test_two_quotas_share_the_maximum_sustainable_yield(case_from):
    """Any more than 0.25 in all takes the stock through zero in the end."""
    text = """
        states.x = { rate = "x*(1 - x) - g - h", initial = 1 }
        efforts = { g.max = 1, h.max = 1 }
        economics = { profit = "g - g^2 + 0.9*h - h^2", discount = 0.1 }
    """
    assert searched(case_from(text)).value == approx(10 * (0.15 - 0.15**2 + 0.09 - 0.1**2), rel=1e-5)


def test_a_stock_that_reaches_zero_has_a_value(case_from):
    text = """
        states.x = { rate = "0.1*x*(1 - x) - E*sqrt(x)", initial = 1 }
        efforts.E = { max = 0.5, value = 0.5 }
        economics = { profit = "E*sqrt(x)", discount = 0.2 }
    """

    def root(t, s):  # of the stock, which passes through zero at a finite speed
        return 0.05 * s * (1 - s**2) - 0.25

    path = solve_ivp(root, (0, 5), [1], rtol=1e-11, atol=1e-12, dense_output=True, events=lambda t, s: s[0])
    earned = quad(lambda t: math.exp(-0.2 * t) * 0.5 * path.sol(t)[0], 0, path.t_events[0][0])[0]
    current = compared(case_from(text))["current effort"]
    assert (current.value, current.feasible, current.lowest) == (approx(earned), True, {"x": 0})


@pytest.mark.parametrize(
    ("rate", "cause"), [("x^2", "a state grows without bound"), ("sqrt(x - 0.5) - 1", "no longer defined")]
)
def test_a_path_that_ends_says_why(case_from, monkeypatch, rate, cause):
    case = case_from(MINE, {"states.x.rate": rate, "states.x.initial": 1, "efforts.u.max": 0})
    monkeypatch.setattr(best_constant.ConstantSearch, "_scan", lambda self, known: [])
    monkeypatch.setattr(best_constant, "_MOST_ROUNDS", 0)
    closure = harvest.appraise(case).policies[1]
    assert (closure.value, closure.breaks) == (None, {})
    assert cause in closure.reason


def test_a_dynamic_policy_that_breaks_a_floor_is_not_feasible(case_from):
    free = harvest.dynamic(case_from(LOGISTIC))
    result = harvest.appraise(case_from(LOGISTIC + 'constraints.floor = "x >= 70"'), dynamic=free)
    reached = brentq(lambda t: stock(80, t) - 70, 0.01, 5)
    assert result.policies[-1].breaks == {"constraints.floor": approx(reached, rel=1e-3)}
    assert result.status == "unverified"


def test_a_search_that_stops_short_fails_its_check(case_from, monkeypatch):
    monkeypatch.setattr(best_constant.ConstantSearch, "_settle", lambda self, starts, **more: None)
    monkeypatch.setattr(best_constant, "_MOST_ROUNDS", 0)
    assert missed(harvest.appraise(case_from(MINE))) == {
        "no constant effort in a fresh sample beats the best"
    }


def test_a_faulty_integration_fails_its_checks(case_from, monkeypatch):
    integrate = constant.integrate

    def spoilt(*arguments, **options):
        path = integrate(*arguments, **options)
        return replace(path, x=path.x * 1.001, value=path.value * 1.001)

    monkeypatch.setattr(constant, "integrate", spoilt)
    result = harvest.appraise(case_from(LOGISTIC + 'constraints.floor = "x >= 70"\ndynamic.horizon = 5'))
    assert missed(result) == {"present values by another integrator", "feasibility by another integrator"}


def test_swings_that_grow_break_a_floor_long_after_the_value_is_in(case_from):
    """x = 0.5·exp(0.005t)·cos(5t) first passes −1 at t = 139, when discounting has divided by 1e60."""
    text = """
        states.x = { rate = "E*x - 5*y", initial = 0.5, min = -1 }
        states.y = { rate = "E*y + 5*x", initial = 0, min = -inf }
        efforts.E = { min = 0.005, max = 0.005, value = 0.005 }
        economics = { profit = "E", discount = 1 }
    """
    assert not compared(case_from(text))["current effort"].feasible


def test_a_cliff_that_faces_the_least_efforts_is_searched_along(case_from):
    """The pest explodes unless g + h ≥ 1, and the cheapest such efforts are 2/3 and 1/3."""
    text = """
        states.x = { rate = "x*(x - g - h)", initial = 1, max = 2 }
        efforts = { g.max = 1, h.max = 1 }
        economics = { profit = "-g^2 - 2*h^2", discount = 0.1 }
    """
    assert searched(case_from(text)).value == approx(-20 / 3, rel=1e-4)


# The stock must neither fall from 0.2 nor rise past 0.22, which leaves a thin wedge of efforts. At its tip
# both are equilibria: h = 0.2·0.22 and E = 1 − 0.42.
WEDGE = """
    states.x = { rate = "x*(1 - x) - h - E*x", initial = 0.2, max = 0.22 }
    efforts = { h.max = 0.3, E.max = 1 }
    economics = { profit = "h + 0.1*E", discount = 0.5 }
"""


def test_the_tip_of_a_wedge_between_a_cliff_and_a_ceiling(case_from):
    assert searched(case_from(WEDGE)).value == approx((0.044 + 0.058) / 0.5, rel=2e-5)


def test_a_point_partway_along_an_edge_fails_its_check(case_from, monkeypatch):
    """It is 0.2% short of the tip, where the wedge is far too thin for a scattered sample."""
    partway = np.array([0.0436, 0.582 - 1e-7])
    monkeypatch.setattr(best_constant.ConstantSearch, "_scan", lambda self, known: [self._follow(partway)])
    monkeypatch.setattr(best_constant.ConstantSearch, "_settle", lambda self, starts, **more: None)
    monkeypatch.setattr(best_constant, "_MOST_ROUNDS", 0)
    search = best_constant.ConstantSearch(constant.Horizon(model_of(case_from(WEDGE))), [partway], [])
    assert search.best.u == approx(partway) and search.test() > best_constant.BEATEN


def test_the_time_of_a_collapse_after_a_slow_passage(case_from):
    """Under the quota 1/4, 1/(1/2 − x) falls at the rate one."""
    text = """
        states.x = { rate = "x*(1 - x) - h", initial = 0.49 }
        efforts.h = { max = 1, value = 0.25 }
        economics = { profit = "h", discount = 0.1 }
    """
    assert compared(case_from(text))["current effort"].breaks == {"states.x.min": approx(98, rel=1e-6)}


def test_a_flat_peak_is_printed_to_the_digits_that_are_known(case_from):
    peak = 1.2345678
    case = case_from(MINE, {"economics.profit": f"1 - 0.001*(u - {peak})^2"})
    result = harvest.appraise(case)
    best = result.policies[4]
    assert abs(best.efforts["u"] - peak) <= best.errors["efforts.u"] < 0.01
    (table,) = (b for _, b in report.section(result).walk() if getattr(b, "name", "") == "policies")
    assert table.rows[4][1].text in ("1.23", "1.235")


def test_a_value_that_soars_at_the_brink_of_a_collapse_is_doubted(case_from):
    """Only a collapse keeps x under its max, and the longer x first lingers at 0.5 the more is caught."""
    text = """
        states.x = { rate = "x*(x - 0.2 - E)*(1 - x)", initial = 0.5, max = 0.9 }
        efforts.E = { max = 1, revenue = "x" }
        economics.discount = 0.05
    """
    result = harvest.appraise(case_from(text))
    (best,) = (row for row in result.policies if row.name == "best constant effort")
    assert best.efforts["E"] == approx(0.3, rel=1e-6)
    assert result.status == "unverified" and "brink of a tipping point" in result.message
