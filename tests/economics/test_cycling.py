"""Reference points and curves where a constant effort leads to a cycle."""

import numpy as np
import pytest
from pytest import approx

import harvest
from harvest.report.analyses import economics as report

# The stocks go round a circle of radius² 1 − E, on which the catch averages E(5 − 4E).
CIRCLE = """
    definitions.growth = "1 - E - (x - 2)^2 - (y - 2)^2"
    states.x = { rate = "growth*(x - 2) - (y - 2)", initial = 2.5 }
    states.y = { rate = "growth*(y - 2) + (x - 2)", initial = 2 }
    [efforts.E]
    max = 1.2
    value = 0.5
    catch = "E*(1 + 8*(x - 2)^2)"
    revenue = "E*(1 + 8*(x - 2)^2)"
    cost = "2*E"
"""


def appraised(text, changes=None):
    result = harvest.appraise(harvest.load(text, changes))
    return result, {point.name: point for point in result.reference_points}


def test_points_and_curves_give_the_averages():
    results = harvest.run(harvest.load(CIRCLE), "economics")
    result, points = results.economics, {p.name: p for p in results.economics.reference_points}
    assert result.status == "verified", result.message
    efforts = {"no harvest": 0, "current effort": 0.5, "open access": 0.75}
    for name, effort in (efforts | {"MSY on a cycle": 0.625, "MEY on a cycle": 0.375}).items():
        point = points[name]
        assert (point.stability, point.state) == ("cycle", approx({"x": 2, "y": 2}))
        found = point.efforts["E"], point.period, point.catch, point.rent
        assert found == approx((effort, 2 * np.pi, effort * (5 - 4 * effort), effort * (3 - 4 * effort)))
    assert points["MSY"].catch == approx(1.2) and "a cycle does better" in points["MSY"].note
    curve = result._curves["E"].cycles
    levels = curve.effort[curve.stable]
    assert len(levels) > 10 and curve.profit[curve.stable] == approx(levels * (3 - 4 * levels), abs=1e-6)
    assert "E = 0.375" in dict(report.beside(results, "static"))["Cycling"]
    assert result.plot().axes


@pytest.mark.parametrize(
    ("changes", "effort", "words"),
    [({"efforts.E.max": 0.6}, 0.6, "entry stops at E.max"), ({"efforts.E.cost": "6*E"}, 0, "no greater")],
)
def test_open_access_on_a_cycle_may_be_at_a_limit(changes, effort, words):
    point = appraised(CIRCLE, changes)[1]["open access"]
    assert (point.stability, point.efforts["E"]) == ("cycle", effort) and words in point.note


def test_the_best_cycle_keeps_the_constraints_all_the_way_round():
    point = appraised(CIRCLE, {"constraints.floor": "x >= 1.3"})[1]["MEY on a cycle"]
    assert point.efforts["E"] == approx(0.51, abs=3e-4)


@pytest.mark.parametrize(
    ("state", "catch", "average"),
    [
        ('next = "x*exp(2.3 - E - x)"', "E*x", 0.1 * 2.2),  # log x has no trend, so x averages 2.3 − E
        ('rate = "x*(1.9 - E - x(t - 1))"', "E*x*x(t - 1)", 0.1 * 1.8**2),  # and nor has x
    ],
)
def test_maps_and_delays(state, catch, average):
    text = f"""
        states.x = {{ {state}, initial = 1 }}
        efforts.E = {{ min = 0.1, max = 0.1, value = 0.1, catch = "{catch}", revenue = "E*x" }}
    """
    result, points = appraised(text)
    assert (points["current effort"].stability, points["current effort"].catch) == ("cycle", approx(average))
    assert all(check.passed for check in result.checks)
