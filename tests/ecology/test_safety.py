import pytest
from pytest import approx

import harvest
from harvest.ecology.safety import safety
from harvest.model.model import model_of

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
