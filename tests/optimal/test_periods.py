"""The discounted optimum of maps, against closed forms and dynamic programming."""

import dataclasses
import math
import re

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import harvest
from harvest.model.model import model_of
from harvest.optimal.periods.checks import course_of, principle, replayed
from harvest.optimal.periods.search import Search
from harvest.optimal.problem import problem_of

ESCAPEMENT = """
[parameters]
{parameters}
[definitions]
s = "{left}"
[states.x]
next = "{growth}"
initial = {start}
{state}
[efforts.h]
[constraints]
{limit}
[economics]
discount = "{discount}"
profit = "{profit}"
"""


@pytest.fixture
def stock(case_from):
    def build(growth, profit, start, discount=0.05, overrides=None, **parts):
        given = {"parameters": "", "state": "", "left": "x - h", "limit": 'there = "h <= x"', **parts}
        text = ESCAPEMENT.format(growth=growth, profit=profit, start=start, discount=discount, **given)
        return case_from(text, overrides)

    return build


def solved(case, **options):
    result = harvest.dynamic(case, **options)
    assert result.status == "verified", result.message
    return result


def approach(growth, start, level, discount):
    """The value of leaving `level`, or all that there is, when the catch is the profit."""
    value = 0.0
    for t in range(round(30 / math.log1p(discount))):
        value += max(start - level, 0) / (1 + discount) ** t
        start = growth(min(start, level))
    return value


def test_a_public_resource_and_its_bound(stock):
    """Miranda and Fackler's, whose value was found by Chebyshev collocation of Bellman's equation."""
    result = solved(case := stock("4*s - s^2/2", "2*sqrt(h) - 0.2*h", 6, "1/0.9 - 1"))
    assert result.value == pytest.approx(32.98561344, rel=1e-9)
    assert result.policy.efforts["h"][0] == pytest.approx(3.34925458, rel=1e-8)
    assert result.long_run.state["x"] == pytest.approx((16 - 1 / 0.81) / 2, rel=1e-10)
    bound = harvest.bound(case, dynamic=result)
    assert bound.status == "verified"
    assert 32.98561343 < bound.upper < 32.98561344 * (1 + 1e-4)


def test_clarks_delayed_recruitment(stock):
    case = stock("0.96*s + 0.12*s(t - 8)*(1 - s(t - 8)/600000)", "h", 306000, 0.01, state="history = 300000")
    result = solved(case, brief=True)
    assert result.value == pytest.approx(944392.7205, rel=1e-9)
    assert result.long_run.efforts["h"] == pytest.approx(7749.975263, rel=1e-9)
    assert "Leave 164,643 each period" in result._repr_html_()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("law", ["Ricker", "Beverton and Holt"])
def test_constant_escapement(stock, law, seed):
    random = np.random.default_rng(seed)
    r, discount, size = random.uniform(0.4, 2.8), random.uniform(0.04, 0.2), 10 ** random.uniform(-2, 7)
    start = size * random.uniform(0.02, 1.5)
    if law == "Ricker":
        formula, growth = "s*exp(r*(1 - s/K))", lambda s: s * math.exp(r * (1 - s / size))
        level = size * brentq(lambda y: (1 - r * y) * math.exp(r * (1 - y)) - 1 - discount, 0, 1, xtol=1e-15)
    else:
        formula, growth = "(1 + r)*s/(1 + r*s/K)", lambda s: (1 + r) * s / (1 + r * s / size)
        level = size * (math.sqrt((1 + r) / (1 + discount)) - 1) / r
    result = solved(stock(formula, "h", start, discount, parameters=f"r = {r}\nK = {size}"), brief=True)
    assert result.value == pytest.approx(approach(growth, start, level, discount), rel=1e-9)
    assert result.long_run.state["x"] == pytest.approx(growth(level), rel=1e-9)


def test_a_hockey_stick_is_fished_down_to_its_corner(stock):
    result = solved(stock("min(1.5*s, R)", "h", 20, 0.2, parameters="R = 100"))

    def value(top):
        return approach(lambda s: min(1.5 * s, top), 20, top / 1.5, 0.2)

    assert result.value == pytest.approx(value(100), rel=1e-9)
    assert result.sensitivities.value["R"] == pytest.approx(value(100.5) - value(99.5), rel=1e-6)


def test_a_catch_that_is_cut_to_the_stock(stock):
    cut = stock("2*s/(1 + s/100)", "sqrt(x - s)", 90, 0.2, {"h.max": 200}, left="x - min(h, x)", limit="")
    plain = stock("2*s/(1 + s/100)", "sqrt(h)", 90, 0.2)
    assert solved(cut, brief=True).value == pytest.approx(solved(plain, brief=True).value, rel=1e-9)


@pytest.mark.parametrize(
    ("formula", "profit", "status"),
    [
        ("h^1.5", lambda h: h**1.5, "verified"),
        ("h - if(h > 0, 12, 0)", lambda h: h - 12 * (h > 0), "unverified"),
    ],
)
def test_pulses_are_timed_as_dynamic_programming_times_them(stock, formula, profit, status):
    result, x = (
        harvest.dynamic(stock("2*s/(1 + s/100)", formula, 50, 0.2), brief=True),
        np.linspace(0, 100, 501),
    )
    earned, value = np.where(x <= x[:, None], profit(np.maximum(x[:, None] - x, 0)), -np.inf), 0 * x
    for _ in range(80):
        value = (earned + np.interp(2 * x / (1 + x / 100), x, value) / 1.2).max(axis=1)
    assert (result.status, result.long_run.kind) == (status, "cycle")
    assert result.value == pytest.approx(value[250], rel=1e-4)


def test_a_finite_horizon_eats_a_cake(stock):
    result = solved(stock("s", "log(h)", 10, 0.25, {"dynamic.horizon": 6}))
    weights = 0.8 ** np.arange(6)
    assert result.policy.efforts["h"] == pytest.approx(10 * weights / weights.sum(), rel=1e-9)
    assert result.shadow_prices["x"] == pytest.approx(weights.sum() / 10, rel=1e-9)


def test_the_checks_catch_a_plan_that_is_off(stock):
    with np.errstate(all="ignore"):
        (search := Search(problem_of(model_of(stock("2*s/(1 + s/100)", "sqrt(h)", 90, 0.2))))).run([])
        plan = search.best.plan
        (z := plan.z.copy())[2, 1] *= 1 + 1e-5
        off = dataclasses.replace(plan, z=z)
        assert [all(check.passed for check in principle(each)) for each in (plan, off)] == [True, False]
        assert [replayed(each, course_of(each)).passed for each in (plan, off)] == [True, False]


def aged(efforts):
    """The present value in the bundled case of fifteen ages."""
    age, value = np.arange(1, 16), 0.0
    weight, numbers = 10 * (1 - np.exp(-0.2 * age)) ** 3, 1000 * np.exp(-0.2 * (age - 1))
    for t, f in enumerate(efforts):
        spawners, left = (weight * numbers)[3:].sum(), numbers * math.exp(-0.2 - f)
        value += (10 * f / (0.2 + f) * weight @ (numbers - left) - 200 * f) / 1.08**t
        numbers = np.hstack([1.5 * spawners / (1 + spawners / 1000), left[:-2], left[-2:].sum()])
    return value


def test_pulses_beat_every_constant_effort_on_fifteen_ages():
    result = solved(harvest.load("pulse-fishing"))
    constant = minimize_scalar(lambda f: -aged([f] * 300), bounds=(0, 2))
    assert result.value == pytest.approx(aged(result.policy.efforts["F"]), rel=1e-9)
    assert result.value > -1.05 * constant.fun
    assert result.value > max(
        aged(np.resize([f] + [0] * k, 300)) for k in range(4, 11) for f in (1.4, 1.7, 2)
    )
    assert result.long_run.period == 8
    assert re.search(r">Fish now, .* at t = 8, 16, .* fish every 8th year", result._repr_html_())
    assert "mature" not in result.sensitivities.value  # an if decides by it, so the value jumps


def test_what_is_not_supported_is_said_in_a_sentence(stock):
    result = harvest.dynamic(stock("s", "h", 1, overrides={"dynamic.horizon": "free"}))
    assert (result.status, result.message.count(".")) == ("failed", 1)
    infeasible = stock("s", "h", 1, overrides={"dynamic.horizon": 3, "dynamic.final.x": 2})
    assert "dynamic.final.x" in harvest.dynamic(infeasible).message
