"""Constant policies and the static optimum under seasons, deadlines, budgets, inertia and free horizons."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import brentq

import harvest
from harvest.economics.constant import Horizon
from harvest.model import model_of

LOGISTIC = """
    states.x = { rate = "0.5*x*(1 - x/100) - 0.01*E*x", initial = 100 }
    efforts.E = { max = 80, value = 25, catch = "0.01*E*x", revenue = "0.1*E*x", cost = "2*E" }
    economics.discount = 0.05
"""
SEASON = 'constraints.season = { holds = "E == 0", when = "mod(t, 1) >= 0.5" }\n'


def stock(effort, t, start=100.0):
    rate = 0.5 - 0.01 * effort
    return 100 / (100 / start * math.exp(-rate * t) - 0.5 * math.expm1(-rate * t) / rate)


def seasonal_value(effort, years, discount):
    x, value = 100.0, 0.0
    for year in range(years):
        flow = lambda t, x=x: (0.1 * stock(effort, t, x) - 2) * effort * math.exp(-discount * t)  # noqa: E731
        value += math.exp(-discount * year) * quad(flow, 0, 0.5)[0]
        x = stock(0, 0.5, stock(effort, 0.5, x))
    return value


def compared(case):
    result = harvest.appraise(case)
    assert result.status == "verified", result.message
    return {policy.name: policy for policy in result.policies}


@pytest.mark.parametrize("season", [SEASON, 'constraints.season = "E <= if(mod(t, 1) < 0.5, 80, 0)"\n'])
def test_a_constant_effort_keeps_a_closed_season(case_from, season):
    current = compared(case_from(LOGISTIC + season + "dynamic.horizon = 2"))["current effort"]
    assert (current.feasible, current.value) == (True, approx(seasonal_value(25, 2, 0.05)))


def test_seasons_for_ever_are_summed_once_they_repeat(case_from):
    run = Horizon(model_of(case_from(LOGISTIC + SEASON, {"discount": 0.01}))).follow(np.array([25.0]))
    assert run.value == approx(seasonal_value(25, 2000, 0.01), rel=1e-7)
    assert run.course.t[-1] < 200


def test_a_slow_effort_ramps_down_in_time_for_each_closure(case_from):
    case = case_from(LOGISTIC + SEASON + "dynamic.horizon = 2", {"efforts.E.max_change": 100})
    t, u = Horizon(model_of(case)).schedule.at(np.array([30.0]), np.array([0.0, 2.0]))
    assert np.interp([0, 0.05, 0.2, 0.5, 1, 1.25, 1.5], t, u[:, 0]) == approx([25, 30, 30, 0, 0, 25, 0])


def test_a_budget_sets_the_best_constant_effort(case_from):
    policies = compared(case_from(LOGISTIC + 'constraints.b = "total(0.01*E*x) <= 50"\ndynamic.horizon = 5'))
    most = brentq(lambda effort: quad(lambda t: 0.01 * effort * stock(effort, t), 0, 5)[0] - 50, 1, 40)
    assert policies["best constant effort"].efforts["E"] == approx(most, rel=1e-6)
    assert policies["current effort"].breaks == {"constraints.b": 5}


def test_no_lasting_catch_keeps_a_budget_for_ever(case_from):
    horizon = Horizon(model_of(case_from(LOGISTIC + 'constraints.b = "total(0.01*E*x) <= 1e4"')))
    assert [horizon.follow(np.array([effort])).feasible for effort in (1.0, 80.0)] == [False, True]


@pytest.mark.parametrize(
    "rule",
    [
        'constraints.r = { holds = "x >= 70", when = "t <= 3" }\ndynamic.horizon = 4',
        'dynamic = { horizon = 3, final.x = ">= 70" }',
    ],
)
def test_a_limit_at_some_times_or_at_the_end(case_from, rule):
    policies = compared(case_from(LOGISTIC + rule))
    assert policies["best constant effort"].efforts["E"] == approx(
        brentq(lambda e: stock(e, 3) - 70, 1, 40), rel=1e-6
    )
    assert policies["closure"].feasible and not policies["current effort"].feasible


def test_each_policy_ends_at_its_own_best_time(case_from):
    text = """
        states.x = { rate = "-u", initial = 30 }
        efforts.u.value = 5
        economics = { profit = "10*u - u^2 - 4", discount = 0.1 }
        dynamic = { horizon = "free", final.x = 0 }
    """
    horizon = Horizon(model_of(case_from(text)))
    run = horizon.follow(np.array([5.0]))
    assert (run.feasible, run.course.t[-1], run.value) == (True, approx(6), approx(-210 * math.expm1(-0.6)))
    assert horizon.breaches(horizon.follow(np.array([0.0]))) == {"dynamic.final.x": math.inf}
    # With nothing to reach, it ends when the profit does.
    falling = Horizon(model_of(case_from(text.replace(", final.x = 0", ""), {"economics.profit": "x - 10"})))
    assert falling.follow(np.array([5.0])).course.t[-1] == approx(4, rel=1e-4)


@pytest.mark.parametrize(("when", "effort"), [("t >= 10", 15), ("mod(t, 1) < 0.1", 15), ("t < 10", 20)])
def test_the_static_optimum_keeps_the_constraints_that_last(case_from, when, effort):
    result = harvest.static(case_from(LOGISTIC + f'constraints.r = {{ holds = "x >= 70", when = "{when}" }}'))
    assert (result.status, result.efforts["E"]) == ("verified", approx(effort))
    assert any("'r' lapses" in note for note in result.notes) == (effort == 20)


def test_a_closed_season_has_no_static_optimum(case_from):
    assert "'season' holds only at some times" in harvest.static(case_from(LOGISTIC + SEASON)).message
