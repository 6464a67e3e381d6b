"""Sweeps and uncertainty for maps, delays and families, against closed forms."""

import math

import pytest

import harvest

# Stable while tau*(2 - E) < π/2. Without that limit, the best effort is 0.8.
DELAYED = """
parameters.tau = 1.2
states.x = { rate = "2*x*(1 - x(t - tau)/100) - E*x", initial = 50 }
efforts.E = { max = 2, revenue = "E*x", cost = "20*E" }
"""
# Stable while r - E < 2 with no lag, and while r - E < 1 with a lag of one period. The best is otherwise r/2.
RICKER = """
parameters = { r = 3, n = 0 }
states.x = { next = "x*exp(r*(1 - x(t - n)/100) - E)", initial = 50 }
efforts.E = { max = 6, revenue = "E*x" }
"""


def test_a_delay_is_swept_across_the_edge_of_stability(case_from):
    rows = harvest.sweep(case_from(DELAYED), {"tau": [0, 2]}, jobs=1).rows
    assert [row["E"] for row in rows] == pytest.approx([0.8, 2 - math.pi / 4], rel=1e-6)
    assert {row["status"] for row in rows} == {"verified"}


def test_a_lag_is_swept_and_its_states_stay_out_of_the_rows(case_from):
    rows = harvest.sweep(case_from(RICKER, {"n": 1}), {"n": [0, 1]}, jobs=1).rows
    assert [row["E"] for row in rows] == pytest.approx([1.5, 2], rel=1e-6)
    assert list(rows[0])[:4] == ["n", "E", "x", "profit"]


def test_a_family_is_swept_by_its_size_and_by_a_member(case_from):
    text = """
        indices.i = "1..n"
        parameters = { n = 4, "K[i]" = 100 }
        states."x[i]" = { rate = "x[i]*(1 - x[i]/K[i]) - E*x[i]", initial = 50 }
        efforts.E = { max = 1, revenue = "E*sum(x[i])" }
    """
    result = harvest.sweep(case_from(text), {"n": [2, 4], "K[2]": [300]}, jobs=1)
    assert [row["profit"] for row in result.rows] == pytest.approx([100, 150])
    assert math.isnan(result.rows[0]["x[4]"]) and result.rows[1]["x[2]"] == pytest.approx(150)
    assert "x, mean" in [axes.get_title("left") for axes in result.plot().axes]


@pytest.mark.parametrize(
    ("text", "name", "low", "high", "unstable", "robust"),
    [
        (DELAYED, "tau", 1, 2, 2 - math.pi / 2.4, 2 - math.pi / 4),
        (RICKER.replace("r = 3", "r = 3.5"), "r", 3.4, 4.4, 0.65, 2.4),
    ],
    ids=["delay", "map"],
)
def test_the_risk_is_that_of_the_kind_of_time(case_from, text, name, low, high, unstable, robust):
    law = f'parameters.{name} = {{ distribution = "uniform", min = {low}, max = {high} }}'
    result = harvest.uncertainty(case_from(f"{text}[uncertainty]\nsamples = 16\nrisk = 0.25\n{law}"), jobs=1)
    assert result.status == "verified"
    # Sobol's points leave one in each sixteenth of the range.
    assert result.nominal.unstable == pytest.approx(unstable, abs=1 / 16)
    # An unstable sample earns nothing, which costs more than the effort that steadies them all.
    assert result.robust.efforts["E"] == pytest.approx(robust, abs=1 / 16)


def test_a_deadline_that_lasts_can_be_broken_in_a_sample(case_from):
    """The optimum holds x at 60 with E = 0.4, so the floor is broken wherever r < 1."""
    text = """
        parameters.r = 1
        states.x = { rate = "r*x*(1 - x/100) - E*x", initial = 50 }
        efforts.E = { max = 1, revenue = "E*x" }
        constraints.rebuilt = { holds = "x >= 60", when = "t >= 10" }
        uncertainty = { samples = 16, parameters.r = { distribution = "uniform", min = 0.75, max = 1.75 } }
    """
    result = harvest.uncertainty(case_from(text), jobs=1)
    assert (result.status, result.nominal.constraint_broken) == ("verified", 0.25)
