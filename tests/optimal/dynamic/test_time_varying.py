"""Problems whose prices, rates or limits change with time."""

import math

import numpy as np
from pytest import approx
from scipy.optimize import brentq

import harvest


def test_a_seasonal_price_moves_the_singular_stock(fishery, kinds):
    """The golden rule gains the price's own rate of change (Clark and Munro 1975)."""
    result = harvest.dynamic(fishery(profit="p*(1 + 0.02*sin(2*pi*t/12))*q*E*x - c*E"), brief=True)

    def stock(t):
        price, drift = 10 + 0.2 * math.sin(math.pi * t / 6), 0.2 * math.pi / 6 * math.cos(math.pi * t / 6)
        return brentq(
            lambda x: (0.5 - x / 1000 - 0.05) * (price - 2000 / x) + 2000 / x * 0.5 * (1 - x / 1000) + drift,
            300,
            900,
        )

    assert result.status == "verified"
    assert kinds(result) == ["max", "singular"]
    assert (result.long_run.kind, result.long_run.period) == ("cycle", approx(12))
    late = result.path.t > 1
    assert result.path.states["x"][late][::25] == approx(
        [stock(t) for t in result.path.t[late][::25]], rel=1e-6
    )


def test_a_strong_season_is_fished_in_pulses(fishery, replay):
    result = harvest.dynamic(fishery(profit="p*(1 + 0.3*sin(2*pi*t))*q*E*x - c*E", discount=0.3), brief=True)
    assert (result.status, result.long_run.kind) == ("verified", "cycle")
    assert {arc.kind for arc in result.arcs["E"]} == {"min", "max"}
    value, _ = replay(
        result,
        lambda t, x, e: [0.5 * x * (1 - x / 1000) - 0.01 * e * x],
        lambda t, x, e: (0.1 * (1 + 0.3 * math.sin(2 * math.pi * t)) * x - 20) * e,
        [1000],
        0.3,
    )
    assert value == approx(result.value, rel=1e-7)


def test_a_rising_price_lowers_the_effective_discount(fishery):
    result = harvest.dynamic(fishery(profit="p*exp(0.04*t)*q*E*x - c*E"), brief=True)
    assert (result.status, result.long_run.kind) == ("verified", "none")
    assert result.long_run.state["x"] == approx(500 * (1 - 0.01 / 0.5), rel=1e-5)


def test_a_brief_closure_is_kept(fishery, kinds):
    """Two months in a hundred years would fall between the nodes of a first mesh."""
    closure = '[constraints]\nclosed = "E <= 100*(1 - exp(-(t - 30.3)^2/0.01))"\n[dynamic]\nhorizon = 100'
    result = harvest.dynamic(fishery(closure), brief=True)
    assert result.status == "verified"
    assert "constrained" in kinds(result)
    assert np.interp(30.3, result.policy.t, result.policy.efforts["E"]) == approx(0, abs=1e-2)


def test_a_brief_die_off_is_fished_ahead_of(fishery, kinds):
    result = harvest.dynamic(
        fishery(rate="r*x*(1 - x/K) - q*E*x - 20*x*exp(-(t - 61.3)^2/0.001)"), brief=True
    )
    assert result.status == "verified"
    assert kinds(result) == ["max", "singular", "max", "min", "singular"]
    # It takes the share 1 − exp(−20·√(0.001π)) of the stock, beside growth and fishing for 0.2 years.
    before, after = np.interp([61.2, 61.4], result.path.t, result.path.states["x"])
    assert math.log(before / after) == approx(20 * math.sqrt(0.001 * math.pi), abs=0.1)
