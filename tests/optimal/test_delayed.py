"""The discounted optimum with delays, against a published problem and closed forms."""

import math

import numpy as np
import pytest

import harvest
from harvest.study.run import plan

GOLLMANN = """
[parameters]
h = 0.5
[states.x]
rate = "3*x*(1 - x(t - h)/5) - u"
initial = 2
min = 2
[efforts.u]
[economics]
discount = 0.05
profit = "2*u - 0.2*u^3/x"
[dynamic]
horizon = 20
"""

# What is planted grows for tau, and then yields a unit for as long as it lasts.
ORCHARD = """
[parameters]
tau = 1.3
[states.x]
rate = "u(t - tau) - 0.2*x"
initial = 1
[efforts.u]
max = 5
[economics]
discount = 0.1
profit = "x - {cost}"
[dynamic]
horizon = 8
"""


def solved(case, **options):
    result = harvest.dynamic(case, **options)
    assert result.status == "verified", result.message
    return result


def test_the_harvest_of_gollmann_kern_and_maurer(case_from):
    """The values are from Chebyshev collocation of the maximum principle."""
    result = solved(case := case_from(GOLLMANN))
    assert result.value == pytest.approx(56.87648801, rel=1e-7)
    assert result.shadow_prices["x"] == pytest.approx(0.8156063391, rel=1e-5)
    assert result.long_run.state["x"] == pytest.approx(3.441132518, rel=1e-6)
    assert solved(case.with_overrides({"h": 0}), brief=True).value == pytest.approx(56.28971653, rel=1e-7)


def worth(t):
    """Of a unit planted at t."""
    return math.exp(-0.13) * -np.expm1(-0.3 * np.maximum(6.7 - t, 0)) / 0.3


def test_a_delayed_effort_answers_to_the_advanced_price(case_from):
    result = solved(case_from(ORCHARD.format(cost="u^2/2")), brief=True)
    assert result.policy.efforts["u"] == pytest.approx(worth(result.policy.t), abs=1e-3)


def test_a_switch_and_the_cost_of_a_longer_delay(case_from):
    result = solved(case_from(ORCHARD.format(cost="u")))

    def optimum(tau):
        end = 8 - tau + math.log(1 - 0.3 * math.exp(0.1 * tau)) / 0.3
        price, fade = math.exp(-0.1 * tau) / 0.3, math.exp(-0.3 * (8 - tau))
        planted = (price - 1) * -math.expm1(-0.1 * end) / 0.1 - price * fade * math.expm1(0.2 * end) / 0.2
        return end, 5 * planted - math.expm1(-2.4) / 0.3

    assert [arc.kind for arc in result.arcs["u"]] == ["max", "min"]
    assert result.arcs["u"][0].end == pytest.approx(optimum(1.3)[0], abs=1e-3)
    assert result.value == pytest.approx(optimum(1.3)[1], rel=1e-7)
    slope = (optimum(1.3001)[1] - optimum(1.2999)[1]) / 2e-4
    assert result.sensitivities.value["tau"] == pytest.approx(slope, rel=1e-4)


def test_a_long_licence_rests_at_the_delayed_golden_rule():
    result = solved(harvest.load("late-recruits"), brief=True)
    x, effort = (
        np.interp(20, result.path.t, each)
        for each in (*result.path.states.values(), *result.path.efforts.values())
    )
    # With λ = p − c/(qx): (δ + m + qE − exp(−δτ)·b·(1 − x/N)·exp(−x/N))·λ = pqE.
    slope = math.exp(-0.15) * 0.9 * (1 - x / 100) * math.exp(-x / 100)
    assert [arc.kind for arc in result.arcs["E"]] == ["max", "singular", "max"]
    assert (0.25 + effort / 100 - slope) * (10 - 200 / x) == pytest.approx(effort / 10, rel=1e-2)


def test_with_no_horizon_the_optimum_is_not_run_unasked():
    assert "dynamic" not in plan(harvest.load("delayed-recruitment"))[None][1]
    assert "dynamic" in plan(harvest.load("late-recruits"))[None][1]


@pytest.mark.parametrize("change", [{"dynamic.horizon": "infinite"}, {"u.max_change": 1}])
def test_what_is_not_supported_is_said_in_a_sentence(case_from, change):
    result = harvest.dynamic(case_from(GOLLMANN, change))
    assert (result.status, result.message.count(". ")) == ("failed", 0)
    assert result.message.startswith("With delays")
