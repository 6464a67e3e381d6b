"""Textbook problems with no ordinary steady state, or no derivative at the optimum, against closed forms."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import brentq

import harvest

LOGISTIC = "0.5*x*(1 - x/100) - 0.01*u*x"


@pytest.fixture
def optimum(case_from):
    """The verified optimum for one effort u. Each state is given as (rate, initial)."""

    def solve(profit, discount=0.05, limit="", horizon="inf", brief=True, **states):
        rows = "\n".join(f'{name} = {{ rate = "{r}", initial = {x} }}' for name, (r, x) in states.items())
        text = (
            f"[states]\n{rows}\n[efforts.u]\n{limit}\n"
            f'[economics]\nprofit = "{profit}"\ndiscount = {discount}\n[dynamic]\nhorizon = {horizon}'
        )
        result = harvest.dynamic(case_from(text), brief=brief)
        assert result.status == "verified", result.message
        return result

    return solve


def fished_down(flow, level):
    """The value of full effort, 60, from x = 80 down to `level`, and of staying there."""

    def stock(t):
        return 1 / ((1 / 80 + 0.05) * math.exp(0.1 * t) - 0.05)

    switch = brentq(lambda t: stock(t) - level, 0, 50)
    early = quad(lambda t: math.exp(-0.05 * t) * flow(stock(t), 60), 0, switch, epsabs=1e-12)[0]
    return early + math.exp(-0.05 * switch) * flow(level, 50 * (1 - level / 100)) / 0.05


def golden_rule(cost):
    """Clark's, for the logistic stock with a price of 10 and this cost of a unit of effort."""
    lean = cost / 10 + 0.9
    return 25 * (lean + math.sqrt(lean**2 + 0.08 * cost))


@pytest.mark.parametrize("decay", [0, 0.1])
def test_a_mine_is_emptied_as_hotelling_says(optimum, kinds, decay):
    """The rent grows at δ + decay until it reaches the choke price, just as the stock runs out."""
    result = optimum("10*u - 0.5*u^2", x=(f"-{decay}*x - u", 100))

    def rate(t, end):
        return 10 * (1 - math.exp((0.05 + decay) * (t - end)))

    end = brentq(lambda end: quad(lambda t: math.exp(decay * t) * rate(t, end), 0, end)[0] - 100, 1, 50)
    value = quad(lambda t: math.exp(-0.05 * t) * (10 - rate(t, end) / 2) * rate(t, end), 0, end)[0]
    assert kinds(result, "u") == ["interior", "min"]
    assert (result.value, result.arcs["u"][0].end) == (approx(value, rel=1e-7), approx(end, rel=1e-5))


@pytest.mark.parametrize(
    ("utility", "growth", "discount", "share", "value"),
    [
        ("log(u)", 0.5, 0.33, 0.33, math.log(3.3) / 0.33 + 0.17 / 0.33**2),
        ("log(u)", 0, 0.05, 0.05, math.log(0.5) / 0.05 - 1 / 0.05),
        ("2*sqrt(u)", 0, 0.05, 0.1, 20),
    ],
)
def test_a_constant_share_is_consumed(optimum, utility, growth, discount, share, value):
    result = optimum(utility, discount, x=(f"{growth}*x - u", 10))
    assert result.value == approx(value, rel=1e-7)
    early = result.policy.t < 5 / share
    stocks = 10 * np.exp((growth - share) * result.policy.t[early])
    assert result.policy.efforts["u"][early] == approx(share * stocks, rel=1e-3)
    assert result.shadow_prices["x"] == approx(1.0 if "sqrt" in utility else 1 / (10 * share), rel=1e-5)


def test_a_cake_is_eaten_at_its_limit_until_the_share_is_less(optimum, kinds):
    result = optimum("log(u)", limit="max = 3", x=("-u", 100))
    assert kinds(result, "u") == ["max", "interior"]
    assert result.arcs["u"][0].end == approx(100 / 3 - 20, rel=1e-4)
    assert result.value == approx(20 * (math.log(3) - math.exp(-2 / 3)), rel=1e-7)


def test_a_total_grows_beside_the_golden_rule(optimum):
    result = optimum("0.1*u*x - 2*u", limit="max = 60", x=(LOGISTIC, 80), landed=("0.01*u*x", 0))
    assert result.value == approx(fished_down(lambda x, u: 0.1 * u * x - 2 * u, golden_rule(2)), rel=1e-7)
    assert result.long_run.state == approx({"x": golden_rule(2), "landed": math.inf})
    assert "landed grows without limit" in result._repr_html_()


def test_a_pollutant_that_never_decays_has_a_steady_price(optimum):
    result = optimum("5*u - 0.5*u^2 - 0.02*x", limit="max = 10", x=("u", 10))
    assert result.value == approx(207.6, rel=1e-7)
    assert (result.long_run.efforts["u"], result.long_run.shadow_prices["x"]) == approx((4.6, -0.4))


def test_capital_that_cannot_be_sold_stays_where_it_is(optimum):
    result = optimum("10*x - x^2 - 20*u", 0.1, "max = 2", x=("u", 9))
    assert (result.value, result.long_run.kind, result.long_run.state) == (
        approx(90),
        "steady",
        approx({"x": 9}),
    )


def test_a_fund_that_earns_the_discount_rate_is_kept_whole(optimum):
    result = optimum("-(u - 100)^2", 0.01, "max = 99", x=("0.01*x - u", 100))
    assert (result.value, result.long_run.state) == (approx(-980100, rel=1e-7), approx({"x": 100}, rel=1e-3))


def test_a_stock_is_held_on_the_corner_of_a_penalty(optimum):
    result = optimum("0.1*u*x - 2*u - 5*max(0, 70 - x)", limit="max = 60", x=(LOGISTIC, 80))
    assert result.value == approx(fished_down(lambda x, u: 0.1 * u * x - 2 * u, 70), rel=1e-7)
    assert result.long_run.state == approx({"x": 70})


@pytest.mark.parametrize("horizon", ["inf", 40])
def test_no_more_is_caught_than_can_be_sold(optimum, horizon):
    """A catch of 8 keeps the stock at 80, and earns 60."""
    result = optimum("10*min(0.01*u*x, 8) - 2*u", 0.05, "max = 60", horizon, brief=False, x=(LOGISTIC, 80))
    assert result.value == approx(-1200 * math.expm1(-0.05 * float(horizon)), rel=1e-7)
    assert (list(result.policy.efforts), result.policy.efforts["u"]) == (["u"], approx(10, rel=1e-5))
    if horizon == "inf":
        assert result.sensitivities.value["discount"] == approx(-60 / 0.05**2, rel=1e-5)


def test_a_concave_cost_is_met_by_pulses_of_full_effort(optimum, kinds):
    """Then a unit of effort costs what it does at the limit, and Clark's rule holds for the mean."""
    result, cost = optimum("0.1*u*x - 10*sqrt(u)", limit="max = 60", x=(LOGISTIC, 80)), 10 / math.sqrt(60)
    supremum = fished_down(lambda x, u: 0.1 * u * x - cost * u, golden_rule(cost))
    assert (result.attained, kinds(result, "u")) == (False, ["max", "chatter"])
    assert result.value == approx(supremum, rel=1e-7)
    assert set(result.policy.efforts["u"]) == {0, 60}
    assert supremum * (1 - 1e-6) < result.replayed_value < supremum


def test_a_stock_is_fished_out_in_a_finite_time(optimum):
    """z = √x obeys 2z′ = 0.1z(1 − z²) − u, so the time and the value are integrals over z."""
    result = optimum("u*sqrt(x)", 0.2, "max = 0.5", x=("0.1*x*(1 - x) - u*sqrt(x)", 1))

    def pace(z):
        return 2 / (0.5 - 0.1 * z * (1 - z**2))

    value = quad(lambda z: math.exp(-0.2 * quad(pace, z, 1)[0]) * 0.5 * z * pace(z), 0, 1)[0]
    assert (result.value, result.long_run.extinct) == (approx(value, rel=1e-7), ("x",))


def test_a_stock_worth_a_millionth_of_another_still_follows_its_golden_rule(case_from):
    text = f"""
        [states]
        x = {{ rate = "{LOGISTIC}", initial = 80 }}
        y = {{ rate = "0.5*y*(1 - y/100) - 0.01*v*y", initial = 10 }}
        [efforts]
        u.max = 60
        v.max = 60
        [economics]
        profit = "1e6*(0.1*u*x - 2*u) + 0.1*v*y - v"
        discount = 0.05
        """
    result, level = harvest.dynamic(case_from(text), brief=True), golden_rule(1)
    assert result.status == "verified"
    assert result.long_run.state == approx({"x": golden_rule(2), "y": level})
    assert result.arcs["v"][0].end == approx(2 * math.log(9 * level / (100 - level)), rel=1e-3)
