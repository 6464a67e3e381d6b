import pytest
from pytest import approx

import harvest
from harvest.ecology.continuation.arclength import Curve
from harvest.ecology.safety import safety
from harvest.model.model import model_of
from harvest.report.shared.safety import sentences

ALLEE = '[efforts.E]\nmax = 1\nrevenue = "E*x"'


@pytest.mark.parametrize(("start", "reached"), [(9e8, True), (1e8, False)])
def test_safety_with_an_allee_effect(system, start, reached):
    model = model_of(system({"x": ("x*(x/2e8 - 1)*(1 - x/1e9) - E*x", start)}, tables=ALLEE))
    found = safety(model, [8e8], [0.6])
    (point,) = found.tipping_points
    assert (point.kind, point.value, point.relative) == ("fold", approx(0.8), approx(1 / 3))
    assert (found.recovery_time, found.reached) == (approx(1 / 1.6), reached)
    assert [other.absent for other in found.other_attractors] == [("x",)]


def test_safety_names_the_stock_that_is_lost():
    (point,) = safety(model_of(harvest.load("fin-whale")), [220_000], [3600]).tipping_points
    assert (point.lost, point.value) == (("x",), approx(8000, rel=1e-9))


def test_safety_says_when_it_cannot_judge():
    assert "not an equilibrium" in safety(model_of(harvest.load("fin-whale")), [1000], [3600]).message


def test_a_limit_on_the_stock_hides_no_tipping_point(case_from):
    text = 'states.x = { rate = "x*(1 - x) - h", min = 0.7 }\nefforts.h = { max = 1, revenue = "h" }'
    (point,) = safety(model_of(case_from(text)), [0.7], [0.21]).tipping_points
    assert (point.kind, point.value, point.direction, point.confirmed) == ("fold", approx(0.25), "rise", True)


def test_a_stock_that_a_quota_takes_to_zero_is_lost(case_from):
    text = 'states.x.rate = "1 - x - h"\nefforts.h = { max = 2, revenue = "h" }'
    (point,) = safety(model_of(case_from(text)), [0.6], [0.4]).tipping_points
    assert (point.lost, point.value, point.confirmed) == (("x",), approx(1, rel=1e-4), True)


def test_an_effort_that_cannot_tip_the_stock_is_not_blamed(case_from):
    case = case_from("""
        states = { y.rate = "y*(1 - y) - E*y", x.rate = "x*(1 - x) - h" }
        efforts = { E = { max = 1, revenue = "E*y" }, h = { max = 1, revenue = "h" } }
    """)
    found = safety(model_of(case), [0.5, 0.5], [0.5, 0.25])
    assert "with any rise in h" in sentences(case, found, from_start=False)


def test_a_stock_that_is_absent_already_does_not_go_extinct(case_from):
    case = case_from("""
        states = { x.rate = "x*(x - 0.2)*(1 - x) - E*x", y.rate = "-y" }
        efforts.E = { max = 1, revenue = "E*x" }
    """)
    found = safety(model_of(case), [0.8, 0], [0.12])
    assert "the extinction of x." in sentences(case, found, from_start=False)


def test_a_misplaced_tipping_point_is_said_with_its_doubt(monkeypatch):
    case = harvest.load("fin-whale")
    monkeypatch.setattr(Curve, "limit", lambda self, node: (node.x + 5000, 7000.0))
    found = safety(model_of(case), [220_000], [3600])
    assert "could not be confirmed" in sentences(case, found, from_start=False)


def test_an_optimum_at_which_the_predator_just_vanishes_is_on_the_edge(case_from):
    """The predator needs x above 0.5, so it returns if the effort falls below 0.5."""
    case = case_from("""
        states.x = { rate = "x*(1 - x) - x*y - E*x", initial = 1 }
        states.y = { rate = "y*(x - 0.5)", initial = 0.2 }
        efforts.E = { max = 1, revenue = "E*x" }
    """)
    found = safety(model_of(case), [0.5, 0], [0.5 - 5e-10])
    assert (found.stability, found.reached_instead) == ("marginal", None)
    assert "with any fall in effort, y could return" in sentences(case, found, from_start=True)


def test_an_idle_effort_with_no_slope_at_zero_is_followed(case_from):
    text = 'states.x.rate = "x*(1 - x) - sqrt(E)*x"\nefforts.E = { max = 2, revenue = "E*x" }'
    (point,) = safety(model_of(case_from(text)), [1], [0]).tipping_points
    assert (point.lost, point.value) == (("x",), approx(1))
