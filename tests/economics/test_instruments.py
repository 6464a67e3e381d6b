"""Reference points where a tax or an investment is the control."""

import pytest
from pytest import approx

import harvest
from harvest.economics.roles import roles_of
from harvest.report.analyses import economics as report

TAXED = """
    states.x = { rate = "x*(1 - x/100) - 0.02*E*x", initial = 30 }
    states.E.rate = "0.1*E*((10 - tau)*0.02*x - 4)"
    states.E.initial = 30
    efforts.tau = { max = 9, value = 5 }
"""
PROFIT = 'economics.profit = "(0.2*x - 4)*E"\n'
NAMED = 'states.E.catch = "0.02*E*x"\nstates.E.revenue = "0.2*E*x"\nstates.E.cost = "4*E"\n'
INVESTED = """
    states.x.rate = "x*(1 - x/100) - 0.02*E*x"
    states.K.rate = "I - 0.1*K"
    efforts.E = { max = 100, catch = "0.02*E*x", revenue = "0.2*E*x", cost = "4*E" }
    efforts.I = { max = 50, cost = "10*I" }
    constraints.capacity = "E <= K"
"""


def points(case):
    result = harvest.appraise(case)
    assert result.status == "verified", result.message
    return result, {p.name: {**p.state, **p.efforts, "catch": p.catch} for p in result.reference_points}


@pytest.mark.parametrize("accounts", [PROFIT, NAMED])
def test_a_taxed_fleet_has_the_points_of_gordon_and_schaefer(case_from, accounts):
    """At rest E = 50 − x/2 and tau = 10 − 200/x."""
    result, found = points(case_from(TAXED + accounts))
    assert found["no harvest"] == approx({"x": 100, "E": 0, "catch": 0})
    for name, x in {"MSY": 50, "MEY": 60, "open access": 20}.items():
        assert found[name] == approx({"x": x, "E": 50 - x / 2, "tau": 10 - 200 / x, "catch": x - x * x / 100})
    assert result.taxes[0].landing == approx({"E": 20 / 3})


def test_a_tax_too_low_for_the_maximum_yield_does_not_move_it(case_from):
    result, found = points(case_from(TAXED + PROFIT, {"efforts.tau.max": 5}))
    assert (found["MSY"]["x"], result.reference_points[2].note) == (
        approx(50),
        "that tau is outside its limits",
    )


def test_the_untaxed_fishery_is_no_closure(case_from):
    result = harvest.appraise(case_from(TAXED + PROFIT + "dynamic.horizon = 0.5"))
    assert [*result.tables()["policies"]["Policy"][:3]] == ["Current tax", "No tax", "MSY tax"]
    assert "best constant tax found" in report.gain(result)


def test_capital_is_the_least_that_the_effort_needs(case_from):
    result, found = points(case_from(INVESTED))
    assert found["open access"] == approx({"x": 20, "E": 40, "K": 40, "I": 4, "catch": 16})
    assert found["MSY"] == approx({"x": 50, "E": 25, "K": 25, "I": 2.5, "catch": 25})
    assert found["MEY"]["x"] == approx(62.5)  # with a full cost of 5 for each unit of effort
    assert not result.taxes[0].landing


def test_no_trace_of_effort_lives_off_the_slack_of_a_constraint(case_from):
    start = {"states.x.initial": 100, "states.K.initial": 0, "efforts.I.max": 0, "dynamic.horizon": 0.1}
    assert harvest.appraise(case_from(INVESTED, start)).policies[4].efforts == {"E": 0, "I": 0}


@pytest.mark.parametrize(
    ("rate", "profit", "role", "fleets"),
    [
        ("0.1*E*(0.2*x - 4 - tau)", "(0.2*x - 4)*E", "tax", {"E": ("x",)}),
        ("tau - 0.1*E", "(0.2*x - 4)*E - 10*tau", "investment", {"E": ("x",)}),
        ("0.1*E*(0.2*x - 4) - tau*E", "tau*E*(1 + x) - tau", "effort", {}),  # a harvested predator
        ("0.1*E*(0.2*x - 4) + tau", "-x^2 - tau^2", "effort", {}),  # one that is released against a pest
    ],
)
def test_roles_are_read_from_the_model(case_from, rate, profit, role, fleets):
    roles = roles_of(case_from(TAXED + PROFIT, {"states.E.rate": rate, "economics.profit": profit}))
    assert (roles.controls["tau"], roles.fleets) == (role, fleets)
