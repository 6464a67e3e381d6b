"""Problems whose optimum is known in closed form, or from an independent method."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import harvest


def golden_stock(r, K, q, p, c, discount):
    """Clark (1976), section 2.5."""
    b = c / (p * q * K) + 1 - discount / r
    return K / 4 * (b + math.sqrt(b**2 + 8 * c * discount / (p * q * K * r)))


def most_rapid_approach(r, K, q, p, c, discount, start, limit, target):
    """The switch time and the value of going straight to `target` and staying there."""
    effort = limit if start > target else 0.0
    net = r - q * effort

    def stock(t):
        return 1 / (math.exp(-net * t) / start - r / K * math.expm1(-net * t) / net)

    switch = math.log((1 / start - r / K / net) / (1 / target - r / K / net)) / net
    first = quad(
        lambda t: math.exp(-discount * t) * (p * q * stock(t) - c) * effort, 0, switch, epsrel=1e-12
    )[0]
    steady = (p * q * target - c) * r / q * (1 - target / K)
    return switch, first + math.exp(-discount * switch) * steady / discount


@pytest.mark.parametrize("seed", range(20))
def test_gordon_schaefer_matches_clark(seed, kinds):
    draw = np.random.default_rng(seed).uniform
    K, discount = 10 ** draw(0, 10), 10 ** draw(-3, math.log10(0.5))
    r, q, p = 10 ** draw(-1.5, 0.3), 10 ** draw(-7, 0), 10 ** draw(-2, 4)
    c, start, limit = draw(0.03, 0.6) * p * q * K, draw(0.05, 1) * K, draw(1.1, 8) * r / q
    values = {"r": r, "K": K, "q": q, "p": p, "c": c, "discount": discount}
    case = harvest.load("fin-whale", {**values, "states.x.initial": start, "efforts.E.max": limit})
    result = harvest.dynamic(case, brief=True)
    target = golden_stock(**values)
    switch, value = most_rapid_approach(**values, start=start, limit=limit, target=target)
    assert result.status == "verified"
    assert kinds(result) == ["max" if start > target else "min", "singular"]
    assert result.value == approx(value, rel=1e-8)
    assert result.arcs["E"][0].end == approx(switch, rel=1e-6, abs=1e-6 / r)
    assert result.long_run.state["x"] == approx(target, rel=1e-9)


@pytest.mark.parametrize(
    ("stock", "money", "time"), [(1e7, 1, 1), (1, 1e-6, 1), (1, 1, 365), (1e-5, 1e9, 1 / 50)]
)
def test_units_change_nothing_else(fishery, stock, money, time):
    plain = fishery(profit="p*q*E*x - c*E - c*E^2/100", start=100)
    rescaled = {"r": 0.5 / time, "q": 0.01 / time, "discount": 0.05 / time, "c": 20 * money / time}
    rescaled |= {"K": 1000 * stock, "states.x.initial": 100 * stock, "p": 10 * money / stock}
    one, other = (
        harvest.dynamic(plain, brief=True),
        harvest.dynamic(plain.with_overrides(rescaled), brief=True),
    )
    assert one.status == other.status == "verified"
    assert other.value == approx(one.value * money, rel=1e-9)
    assert other.shadow_prices["x"] == approx(one.shadow_prices["x"] * money / stock, rel=1e-6)
    assert [arc.end / time for arc in other.arcs["E"]] == approx([arc.end for arc in one.arcs["E"]], rel=1e-5)


CLARK = {"r": 0.5, "K": 1000, "q": 0.01, "p": 10, "c": 20, "discount": 0.05}


def test_a_floor_above_the_golden_stock_holds_it(fishery, kinds):
    result = harvest.dynamic(fishery('[constraints]\nsafe = "x >= 700"'), brief=True)
    switch, value = most_rapid_approach(**CLARK, start=1000, limit=100, target=700)
    assert result.status == "verified"
    assert kinds(result) == ["max", "constrained"]
    assert result.arcs["E"][1].constraint == "safe"
    assert (result.arcs["E"][0].end, result.value) == approx((switch, value), rel=1e-8)


def test_a_floor_on_a_predator_that_only_its_prey_can_keep(case_from, kinds, replay):
    """The effort reaches the floor through the prey, so the path must arrive tangentially, at x = 40."""
    case = case_from(
        """
        [states]
        x = { rate = "x*(1 - x/100) - 0.02*x*y - 0.01*E*x", initial = 60 }
        y = { rate = "0.004*x*y - 0.1*y - 0.005*y^2", initial = 20, min = 12 }
        [efforts]
        E.max = 100
        [economics]
        discount = 0.05
        profit = "(0.1*x - 1)*E"
        """
    )
    result = harvest.dynamic(case, brief=True)
    assert result.status == "verified"
    assert kinds(result) == ["max", "singular", "constrained"]
    value, states = replay(
        result,
        lambda t, x, y, e: [x * (1 - x / 100 - 0.02 * y - 0.01 * e), y * (0.004 * x - 0.1 - 0.005 * y)],
        lambda t, x, y, e: (0.1 * x - 1) * e,
        [60, 20],
        0.05,
    )
    assert value == approx(result.value, rel=1e-7)
    on_the_floor = states[result.policy.t >= result.arcs["E"][2].start]
    assert on_the_floor / [40, 12] == approx(1, rel=1e-5)


def test_a_huge_limit_is_a_short_pulse(fishery):
    result = harvest.dynamic(fishery(limit="max = 1e6"), brief=True)
    switch, value = most_rapid_approach(**CLARK, start=1000, limit=1e6, target=golden_stock(**CLARK))
    assert result.status == "verified"
    assert (result.arcs["E"][0].end, result.value) == approx((switch, value), rel=1e-6)


def test_a_quota_slows_the_approach(fishery, kinds, replay):
    result = harvest.dynamic(fishery('[constraints]\nquota = "q*E*x <= 220"', limit="max = 30"), brief=True)
    assert result.status == "verified"
    assert kinds(result) == ["constrained", "max", "singular"]
    # The quota stops binding at x = 220/(q·30), which the stock reaches under a constant catch.
    assert result.arcs["E"][0].end == approx(
        quad(lambda x: 1 / (220 - 0.5 * x * (1 - x / 1000)), 220 / 0.3, 1000)[0], rel=1e-7
    )
    value, x = replay(
        result,
        lambda t, x, e: [0.5 * x * (1 - x / 1000) - 0.01 * e * x],
        lambda t, x, e: (0.1 * x - 20) * e,
        [1000],
        0.05,
    )
    assert value == approx(result.value, rel=1e-7)
    assert (0.01 * result.policy.efforts["E"] * x[:, 0]).max() == approx(220, rel=1e-5)


def test_a_final_state_is_reached_by_closing(fishery, kinds):
    result = harvest.dynamic(fishery("[dynamic]\nhorizon = 20\nfinal = { x = 800 }"), brief=True)
    regrowth, _ = most_rapid_approach(**CLARK, start=golden_stock(**CLARK), limit=100, target=800)
    assert result.status == "verified"
    assert kinds(result) == ["max", "singular", "min"]
    assert result.arcs["E"][2].start == approx(20 - regrowth, rel=1e-8)


def test_salvage_at_the_shadow_price_leaves_the_singular_arc_alone(fishery, kinds):
    target = golden_stock(**CLARK)
    price = 10 - 20 / (0.01 * target)
    result = harvest.dynamic(fishery(f'[dynamic]\nhorizon = 20\nsalvage = "{price!r}*x"'), brief=True)
    _, forever = most_rapid_approach(**CLARK, start=1000, limit=100, target=target)
    steady = (0.1 * target - 20) * 50 * (1 - target / 1000)
    assert result.status == "verified"
    assert kinds(result) == ["max", "singular"]
    assert result.value == approx(forever + math.exp(-1) * (price * target - steady / 0.05), rel=1e-9)


def test_the_end_of_a_horizon_discounted_to_nothing_is_still_exact(fishery, kinds):
    short, long = (harvest.dynamic(fishery(f"[dynamic]\nhorizon = {end}"), brief=True) for end in (20, 1000))
    assert long.status == "verified"
    assert kinds(long) == ["max", "singular", "max"]
    assert 1000 - long.arcs["E"][2].start == approx(20 - short.arcs["E"][2].start, rel=1e-6)


def test_log_utility_with_gompertz_growth(fishery, kinds):
    """V = A + log(x)/(r + δ), so the best fishing mortality is r + δ whatever the stock."""
    result = harvest.dynamic(fishery(rate="r*x*log(K/x) - q*E*x", profit="log(q*E*x)", start=50), brief=True)
    value = (math.log(0.55) + (0.5 * math.log(1000) - 0.55) / 0.55) / 0.05 + math.log(50) / 0.55
    assert result.status == "verified"
    assert kinds(result) == ["interior"]
    assert result.policy.efforts["E"] == approx(55, rel=1e-6)
    assert (result.value, result.shadow_prices["x"]) == approx((value, 1 / (0.55 * 50)), rel=1e-8)


def test_extinction_is_a_steady_state(fishery, kinds):
    """With no cost and δ > r, the stock is worth more landed (Clark 1973)."""
    result = harvest.dynamic(fishery(profit="p*q*E*x", discount=0.6), brief=True)
    value = quad(lambda t: math.exp(-0.6 * t) * 10_000 / (2 * math.exp(0.5 * t) - 1), 0, 80, epsrel=1e-12)[0]
    assert result.status == "verified"
    assert kinds(result) == ["max"]
    assert (result.long_run.kind, result.long_run.extinct) == ("steady", ("x",))
    assert result.value == approx(value, rel=1e-8)


def test_a_quota_fishery_is_emptied_in_finite_time(fishery, kinds):
    result = harvest.dynamic(fishery(rate="r*x*(1 - x/K) - E", profit="p*E", limit="max = 300", discount=0.6))
    emptied = quad(lambda x: 1 / (300 - 0.5 * x * (1 - x / 1000)), 0, 1000)[0]
    assert result.status == "verified"
    assert kinds(result) == ["max", "min"]
    assert result.value == approx(-5000 * math.expm1(-0.6 * emptied), rel=1e-8)
    assert result.long_run.extinct == ("x",)


TWO_STOCKS = """
[states.x]
rate = "0.5*x*(1 - x/100) - 0.01*E1*x"
initial = 90
[states.y]
rate = "0.3*y*(1 - y/50) - 0.02*E2*y"
initial = 10
[efforts]
E1.max = 100
E2.max = 50
[economics]
discount = 0.05
profit = "(0.1*x - 2)*E1 + (0.4*y - 3)*E2"
"""


def test_two_efforts_singular_at_once(case_from, kinds):
    result = harvest.dynamic(case_from(TWO_STOCKS), brief=True)
    first = {"r": 0.5, "K": 100, "q": 0.01, "p": 10, "c": 2, "discount": 0.05}
    second = {"r": 0.3, "K": 50, "q": 0.02, "p": 20, "c": 3, "discount": 0.05}
    apart = [
        most_rapid_approach(**stock, start=start, limit=limit, target=golden_stock(**stock))
        for stock, start, limit in ((first, 90, 100), (second, 10, 50))
    ]
    assert result.status == "verified"
    assert (kinds(result, "E1"), kinds(result, "E2")) == (["max", "singular"], ["min", "singular"])
    assert [result.arcs[name][0].end for name in ("E1", "E2")] == approx(
        [switch for switch, _ in apart], rel=1e-7
    )
    assert result.value == approx(sum(value for _, value in apart), rel=1e-9)


@pytest.mark.parametrize("quadratic", [0, 0.05])
def test_a_shared_fleet_earns_the_same_at_the_margin(case_from, quadratic):
    """With a rent ν on the fleet, each stock follows its own golden rule at the cost c + ν."""
    text = (
        TWO_STOCKS.replace('3)*E2"', f'3)*E2 - {quadratic}*E2^2"') + '[constraints]\nfleet = "E1 + E2 <= 22"'
    )
    result = harvest.dynamic(case_from(text), brief=True)

    def efforts(rent):
        def second(e):
            return 15 * (1 - golden_stock(0.3, 50, 0.02, 20, 3 + rent + 2 * quadratic * e, 0.05) / 50) - e

        return 50 * (1 - golden_stock(0.5, 100, 0.01, 10, 2 + rent, 0.05) / 100), brentq(second, 0, 15)

    assert result.status == "verified"
    expected = efforts(brentq(lambda rent: sum(efforts(rent)) - 22, 0, 6))
    assert [effort[-1] for effort in result.policy.efforts.values()] == approx(expected, rel=1e-4)
    assert sum(result.policy.efforts.values()).max() == approx(22, rel=1e-6)
    assert result.arcs["E1"][-1].kind == "constrained"


def test_hotelling_exhausts_the_stock_in_finite_time(fishery, kinds):
    """The marginal profit 1 − E rises at the rate of interest until E = 0."""
    mine = fishery(rate="-E", profit="E - E^2/2", limit="max = 1", start=1, discount=0.1)
    result = harvest.dynamic(mine, brief=True)
    end = brentq(lambda end: end + 10 * math.expm1(-0.1 * end) - 1, 1, 10)
    assert result.status == "verified"
    assert kinds(result) == ["interior", "min"]
    assert result.arcs["E"][0].end == approx(end, rel=1e-3)
    assert result.shadow_prices["x"] == approx(math.exp(-0.1 * end), rel=1e-5)


def test_log_utility_runs_a_slow_stock_down_at_the_discount_rate(fishery):
    """As the stock vanishes V tends to log(x)/δ, so fishing mortality tends to δ: no hoarding at the end."""
    result = harvest.dynamic(fishery(profit="log(q*E*x)", limit="max = 500", discount=1))
    assert result.status == "verified"
    assert result.long_run.extinct == ("x",)
    assert (result.long_run.efforts["E"], result.policy.efforts["E"][-1]) == approx((100, 100), rel=1e-3)


@pytest.mark.parametrize("floor", [36, 37, 38, 38.84, 40])
def test_a_cobb_douglas_fleet_fishes_down_to_a_floor_and_keeps_fishing(fishery, floor):
    r, K, q, c, a, b, discount, start, limit = 7.927, 61.61, 17.9, 54.04, 0.83, 0.93, 1.226, 64.61, 1

    def growth(x):
        return r * x * (math.exp(1 - x / K) - 1)

    def effort(x, price):
        return min(limit, (a * (1 - price) * q * x**b / c) ** (1 / (1 - a)))

    def backwards(_, z):
        x, price = z
        catch = q * effort(x, price) ** a * x**b
        slope = r * (math.exp(1 - x / K) * (1 - x / K) - 1)
        return [catch - growth(x), (1 - price) * b * catch / x + price * (slope - discount)]

    def at_start(_, z):
        return z[0] - start

    # Pontryagin's equations, back in time from the floor, which effort reaches without a jump. Then V = H/δ.
    at_start.terminal = True
    holding = (growth(floor) / (q * floor**b)) ** (1 / a)
    price = 1 - c * holding ** (1 - a) / (a * q * floor**b)
    price = solve_ivp(backwards, (0, 5), [floor, price], events=at_start, rtol=1e-12, atol=1e-12).y[1, -1]
    first = effort(start, price)
    value = ((1 - price) * q * first**a * start**b - c * first + price * growth(start)) / discount

    catch = f"{q}*E^{a}*x^{b}"
    case = fishery(
        rate=f"{r}*x*(exp(1 - x/{K}) - 1) - {catch}",
        profit=f"{catch} - {c}*E",
        limit=f"max = {limit}",
        start=start,
        discount=discount,
        extra=f'[constraints]\nfloor = "x >= {floor}"',
    )
    result = harvest.dynamic(case, brief=True)
    assert result.status == "verified"
    assert result.value == approx(value, rel=1e-7)
    assert result.long_run.efforts["E"] == approx(holding, rel=1e-6)


def test_a_price_ramp_is_anticipated(fishery, kinds):
    """Where the price starts to rise the singular stock jumps, so the fishery closes beforehand."""
    result = harvest.dynamic(fishery(profit="p*(1 + 0.02*min(10, max(0, t - 10)))*q*E*x - c*E"), brief=True)
    assert result.status == "verified"
    assert kinds(result) == ["max", "singular", "min", "singular", "max", "singular"]
    closed, flat_out = result.arcs["E"][2], result.arcs["E"][4]
    assert closed.start < 10 < closed.end < flat_out.start < 20 < flat_out.end
    assert result.long_run.state["x"] == approx(golden_stock(**CLARK | {"p": 12}), rel=1e-6)
