"""The static optimum of maps and of models with delays, against closed forms."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import harvest
from harvest.report.analyses import static as report

# A share u of the run is caught, and the rest spawn.
RICKER = """
    parameters = { r = 1, K = 1 }
    states.x = { next = "(1 - u)*x*exp(r*(1 - (1 - u)*x/K))", initial = "K" }
    efforts.u = { max = 1, catch = "u*x", revenue = "u*x" }
"""
BEVERTON_HOLT = """
    parameters = { a = 2, K = 1 }
    states.x = { next = "a*(x - h)/(1 + (a - 1)*(x - h)/K)", initial = "K" }
    efforts.h = { catch = "h", revenue = "h" }
    constraints.stock = "h <= x"
"""


def draws(seed, low, high):
    rng = np.random.default_rng(seed)
    return rng.uniform(low, high), 10 ** rng.uniform(-3, 9)


def optimum(case):
    result = harvest.static(case)
    assert result.status == "verified", result.message
    return result


@pytest.mark.parametrize("seed", range(3))
def test_ricker_has_its_greatest_yield_where_the_slope_is_one(case_from, seed):
    r, K = draws(seed, 0.3, 3)
    s = brentq(lambda s: (1 - r * s) * math.exp(r * (1 - s)) - 1, 0, 1 / r)
    result = optimum(case_from(RICKER, {"r": r, "K": K}))
    assert result.profit == approx(K * s * math.expm1(r * (1 - s)), rel=1e-9)
    assert result.multipliers == approx([1 - r * s]) and result.bound.closed
    edges = {p.kind: p.value for p in result.safety.tipping_points}
    assert edges == approx({"branch": -math.expm1(-r)} | ({"flip": -math.expm1(2 - r)} if r > 2 else {}))


@pytest.mark.parametrize("seed", range(2))
def test_a_flip_holds_back_a_ricker_stock_that_is_worth_more_alive(case_from, seed):
    """The multiplier 1 − r − log(1 − u) reaches −1 where s = 2K/r."""
    r, K = draws(seed, 2.2, 3.5)
    result = optimum(case_from(RICKER, {"r": r, "K": K, "economics.profit": "(1 - u)*x"}))
    assert (result.efforts["u"], result.profit) == approx((-math.expm1(2 - r), 2 * K / r), rel=1e-8)
    assert (result.attained, result.multipliers, result.bound.closed) == (False, approx([-1]), True)
    assert [(p.kind, p.direction) for p in result.safety.tipping_points] == [("flip", "fall")]


@pytest.mark.parametrize("seed", range(3))
def test_a_quota_on_beverton_and_holt_is_best_at_the_fold(case_from, seed):
    a, K = draws(seed, 1.2, 9)
    result, root = optimum(case_from(BEVERTON_HOLT, {"a": a, "K": K})), math.sqrt(a)
    assert result.profit == approx(K * (root - 1) / (root + 1), rel=1e-9)
    assert result.state["x"] - result.efforts["h"] == approx(K / (root + 1), rel=1e-7)
    assert [(p.kind, p.direction) for p in result.safety.tipping_points] == [("fold", "rise")]


def test_a_map_is_worded_by_what_it_leaves(case_from):
    result = optimum(case_from(BEVERTON_HOLT, {"a": 4, "K": 300, "time_unit": "year"}))
    assert report.decision(result).startswith("Hold the catch (h) at 100, which leaves 100 each year.")


def test_a_torus_holds_back_a_map_with_a_lag(case_from):
    """μ² − μ + x = 0 at the equilibrium x = 1.5 − E, so the modulus is one where x = 1."""
    text = 'states.x = { next = "x*exp(1.5 - x(t - 1) - E)", initial = 1 }\nefforts.E.max = 2'
    result = optimum(case_from(text, {"economics.profit": "x"}))
    assert (result.efforts["E"], result.attained, result.bound.closed) == (approx(0.5, rel=1e-8), False, True)
    assert result.multipliers[0] == approx(np.exp(1j * math.pi / 3))
    assert result.safety.tipping_points[0].kind == "torus"


def test_a_hopf_point_holds_back_a_delayed_stock(case_from):
    """Hutchinson's equation is stable while tau·(2 − E) < π/2."""
    text = """
        parameters.tau = 2
        states.x.rate = "2*x*(1 - x(t - tau)/100) - E*x"
        efforts.E = { revenue = "E*x", cost = "20*E" }
    """
    result, effort = optimum(case_from(text)), 2 - math.pi / 4
    assert (result.efforts["E"], result.profit) == approx((effort, effort * (80 - 50 * effort)), rel=1e-9)
    assert (result.attained, result.eigenvalues[0]) == (False, approx(1j * math.pi / 4))
    assert result.sensitivities.efforts["E"]["tau"] == approx(math.pi / 8)
    assert [(p.kind, p.direction) for p in result.safety.tipping_points] == [("hopf", "fall")]
