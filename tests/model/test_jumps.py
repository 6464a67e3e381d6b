"""Jumps in time, their period, and constraints that hold at some times or in total."""

import math

import casadi as ca
import numpy as np
import pytest

from harvest.model import model_of
from harvest.model.events import events_of
from harvest.model.integrate import integrate
from harvest.model.seasons import seasons_of


@pytest.fixture
def model_with(case_from):
    def build(rate, more=""):
        text = f'[parameters]\nb = 2\n[states.x]\nrate = "{rate}"\ninitial = 1\n[efforts.E]\ncost = "b*E"\n'
        return model_of(case_from(text + more))

    return build


@pytest.mark.parametrize(
    ("rate", "jumps"),
    [
        ("if(t < 0.3, 1, 2)", [0.3]),
        ("if(t <= b, 1, 2)", [2]),
        ("if(mod(t, 1) >= 0.999999, 1, 2)", [0.999999, 1, 1.999999, 2, 2.999999]),
        ("if(1.234 < t < 1.234001 or t > 2.5, 1, 2)", [1.234, 1.234001, 2.5]),
        ("if(abs(t - 1.7) < 1e-5, 1, 2)", [1.69999, 1.70001]),
        ("if(exp(-((t - 1.7)/1e-4)^2) > exp(-1), 1, 2)", [1.6999, 1.7001]),
        ("if(sin(t) > 0.99999999, 1, 2)", [math.asin(0.99999999), math.pi - math.asin(0.99999999)]),
        ("floor(100*t)", np.arange(1, 300) / 100),
    ],
)
def test_every_jump_is_found_and_nothing_else_is_marked(model_with, rate, jumps):
    events = events_of(model_with(rate), 3.0, 0.5, None)
    assert events.jumps_in(0, 3) == pytest.approx(jumps, abs=1e-11)
    assert set(events.jumps) <= set(events.corners) <= set(events.marks)
    assert "exp" in rate or len(events.marks_in(0, 3)) <= len(jumps) + 1


@pytest.mark.parametrize(
    ("rate", "period", "since", "later"),
    [
        ("if(mod(t, 0.1) < 0.03, 1, 2)", 0.1, 0, None),
        ("mod(t, b) + sin(2*pi*t/3)", 6, 0, None),
        ("if(mod(floor(t), 3) == 0, 1, 2)", 3, 0, None),
        ("sin(5*mod(t, 1))", 1, 0, None),
        ("floor(t)", None, 0, None),
        ("if(t < 8, 1, 2)", None, 8, "autonomous"),
        ("min(t, 10)", None, 10, "autonomous"),
        ("if(t < 8, 1, t)", None, 0, None),
        ("if(t >= 7.5 and mod(t, 1) < 0.5, 1, 2)", None, 7.5, 1),
        ("if(t < 3, sin(t), 1)", None, 3, "autonomous"),
    ],
)
def test_the_period_and_when_it_begins(model_with, rate, period, since, later):
    found = seasons_of(model_with(rate), np.ones(1), np.ones(1))
    after = found.later and (found.later.period or "autonomous")
    assert (found.period, found.since, after) == pytest.approx((period, since, later))


def test_a_brief_season_is_integrated_exactly(model_with):
    run = integrate(model_with("if(mod(t, 1) < 0.001, -100, 0)*x"), [1.0], [0, 10], [0.0])
    assert run.x[-1, 0] == pytest.approx(math.exp(-1), rel=1e-7)


def test_each_kind_of_constraint_is_kept_apart(model_with):
    rules = """[constraints]
        floor = { holds = "x >= 0.1" }
        season = { holds = "E == 0", when = "mod(t, 1) >= 0.5" }
        budget = "150 >= b*total(E*x) - total(x)/4 + 10"
    """
    model = model_with("-E*x", rules)
    equations = model.equations
    (timed,), (budget,) = equations.timed, equations.budgets
    assert (equations.constraints, timed.name, timed.equality, budget.sign) == (
        ("floor",),
        "season",
        True,
        "<=",
    )
    closed = equations.sided(timed.when, 0.75)
    values = ca.Function(
        "f", equations.inputs, [ca.vertcat(timed.when, closed, budget.integrand, budget.limit)]
    )
    assert values(4, 3, 1.0, model.p).elements() == [0, 1, 23, 140]
    assert seasons_of(model, np.ones(1), np.ones(1)).period == 1
