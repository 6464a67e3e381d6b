"""The appraisal and the published rows of maps and of models with delays."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import harvest
from harvest.economics import constant
from harvest.economics.recheck import defect
from harvest.model import model_of

# Beverton and Holt's growth, of which a share u is caught. The reciprocal of the stock is linear in the last.
MAP = """
    states.x = { next = "4*(1 - u)*x/(1 + 0.01*(1 - u)*x)", initial = 100 }
    efforts.u = { max = 0.9, value = 0.2, catch = "u*x", revenue = "u*x", cost = "100*u" }
    economics.discount = 0.25
"""
DELAYED = """
    states.x = { rate = "-E*x(t - 1)", initial = 1 }
    efforts.E = { max = 1, value = 0.5 }
    economics = { profit = "x", discount = 0 }
    dynamic.horizon = 2
"""


def stock(u, t):
    ratio = 1 / (4 * (1 - u))
    return 1 / (ratio**t / 100 + 0.0025 * (1 - ratio**t) / (1 - ratio))


def value(u, periods=200):
    return sum(u * (stock(u, t) - 100) / 1.25**t for t in range(periods))


def test_a_map_is_appraised_by_whole_periods(case_from):
    result = harvest.appraise(case_from(MAP))
    assert result.status == "verified", result.message
    points = {p.name: p.state["x"] for p in result.reference_points if p.state}
    assert (points["no harvest"], points["MSY"], points["open access"]) == approx((300, 200, 100))
    current, best = result.policies[0], result.policies[4]
    assert current.value == approx(value(0.2))
    assert current.settling_time == next(t for t in range(99) if stock(0.2, t) > 0.95 * 275)
    assert best.value == approx(max(map(value, np.linspace(0.3, 0.5, 201))), rel=1e-5)
    assert {"shadow prices meet the golden rule"} < {check.name for check in result.checks}


def test_a_map_keeps_its_seasons_and_budgets(case_from):
    rules = 'constraints = { s = { holds = "u == 0", when = "t < 1" }, b = "total(u) <= 0.5" }'
    horizon = constant.Horizon(model_of(case_from(MAP + rules, {"dynamic.horizon": 3})))
    runs = [horizon.follow(np.array([u])) for u in (0.24, 0.26)]
    assert runs[0].course.x[1] == approx(200)
    assert [horizon.breaches(run) for run in runs] == [{}, {"constraints.b": 3}]


def test_a_delayed_stock_is_valued_by_the_method_of_steps(case_from):
    """x is 1 − Et, and after t = 1 gains E²(t − 1)²/2."""
    run = constant.Horizon(model_of(case_from(DELAYED))).follow(np.array([0.5]))
    assert (run.value, run.course.x.min()) == approx((2 - 2 * 0.5 + 0.25 / 6, 0.125))


@pytest.mark.parametrize("text", [MAP, DELAYED])
def test_a_spoilt_path_does_not_meet_its_formulas(case_from, text):
    horizon = constant.Horizon(model_of(case_from(text)))
    run = horizon.follow(horizon.model.held)
    spoilt = replace(run, course=replace(run.course, value=1.001 * run.course.value))
    assert defect(horizon, run) < 1e-7 < defect(horizon, spoilt)


def rows(case_from, text, *keys):
    listed = ", ".join(f'{{ {key}, printed = "{number:#.6g}" }}' for key, number in keys)
    return [row.verdict for row in harvest.compare(case_from(f"{text}\npublished = [{listed}]")).rows]


def test_rows_of_a_map(case_from):
    assert rows(
        case_from,
        MAP,
        ("multiplier = 1", 1 / 3.2),
        ("eigenvalue = 1, set.u = 0", 0.25),
        ("coefficient = 1", -1 / 3.2),
        ("multiplier = 1", 1 / 3.2 - 1),
        ('at = "simulation", quantity = "x", time = 2', stock(0.2, 2)),
        ('at = "simulation", quantity = "x", time = 2', stock(0.2, 1)),  # as if counted from one
        ('at = "simulation", quantity = "x", time = 2.5', stock(0.2, 2.5)),
        ('at = "simulation", quantity = "present_value"', value(0.2)),
    ) == ["agrees"] * 3 + ["differs", "agrees", None, None, "agrees"]


def test_rows_of_a_delay(case_from):
    """At the Hopf effort the roots are ±iπ/4, and there is no polynomial."""
    text = f'states.x.rate = "2*x*(1 - x(t - 2)/100) - E*x"\nefforts.E.value = {2 - math.pi / 4}'
    keys = ('eigenvalue = 2, part = "imaginary"', -math.pi / 4), ("coefficient = 1", 1), ("multiplier = 1", 1)
    assert rows(case_from, text, *keys) == ["agrees", None, None]
