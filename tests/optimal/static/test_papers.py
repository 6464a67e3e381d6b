"""The bundled cases against values worked out apart from the product, by exact algebra."""

import numpy as np
import pytest
from pytest import approx

import harvest


@pytest.fixture(scope="module")
def pratama():
    return harvest.static(harvest.load("pratama"))


def test_pratama_optimum(pratama):
    assert (pratama.status, pratama.stability, pratama.attained) == ("verified", "stable", True)
    assert pratama.efforts == {"E1": 0.038, "E2": approx(0.0376431158, abs=1e-10)}
    assert pratama.profit == approx(388.1311996, abs=1e-7)
    assert list(pratama.state.values()) == approx([82.106484, 252.234121, 21.227976], abs=1e-6)
    assert pratama.binding == ("E1.max",)
    assert pratama.marginal_values["E1.max"] == approx(7813.826, abs=1e-3)


def test_pratama_critical_points(pratama):
    stable = {tuple(np.round(list(p.efforts.values()), 4)): p for p in pratama.critical_points if p.feasible}
    assert stable[0.038, 0.038].profit == approx(387.81362, abs=1e-5)
    assert stable[0.038, 0.0].profit == approx(182.58245, abs=1e-5)
    assert {key: (p.place, p.kind) for key, p in stable.items()} == {
        (0.038, 0.0376): ("edge", "maximum"),
        (0.038, 0.038): ("corner", "neither"),
        (0.038, 0.0): ("corner", "neither"),
        (0.0, 0.0321): ("edge", "neither"),
        (0.0, 0.038): ("corner", "minimum"),
        (0.0, 0.0): ("corner", "minimum"),
    }
    assert [p.optimal for p in pratama.critical_points].count(True) == 1
    assert max(p.kkt_residual for p in pratama.critical_points) < 1e-10


def test_pratama_lies_close_to_a_fold(pratama):
    nearest = pratama.safety.tipping_points[0]
    assert (nearest.effort, nearest.kind, nearest.value) == ("E2", "fold", approx(0.0385139, abs=1e-7))


def test_the_surface_covers_the_domain(pratama):
    surface = pratama._surface
    assert [(levels[0], levels[-1]) for levels in surface.efforts.values()] == [(0, 0.038)] * 2
    assert surface.feasible.all()
    assert [surface.profit[-1, 0], surface.profit[-1, -1]] == approx([182.58245, 387.81362], abs=1e-5)


def test_a_domain_that_reaches_past_the_fold():
    result = harvest.static(harvest.load("pratama", {"efforts.E2.max": 0.1}))
    assert result.status == "verified"
    assert result.efforts == {"E1": 0.038, "E2": approx(0.0376431158, abs=1e-10)}
    levels, stable = result._surface.efforts["E2"], result._surface.stable[-1]
    assert (stable == (levels < 0.0385139)).all()


def test_stability_binds_at_mehtas_hopf_point():
    result = harvest.static(harvest.load("mehta"))
    assert (result.status, result.binding, result.stability) == ("verified", ("stability",), "marginal")
    assert result.efforts["E"] == approx(246.963946, abs=1e-6)
    assert result.profit == approx(-164.2688, abs=1e-4)
    assert result.attained is False


def test_fin_whale():
    result = harvest.static(harvest.load("fin-whale"))
    assert (result.state["x"], result.efforts["E"], result.profit) == approx((220_000, 3600, 6480), rel=1e-12)


@pytest.mark.parametrize(
    ("name", "changes"), [("pratama", {"efforts.E1.max": "0.38*ρ1/15", "c2": "c1"}), ("mehta", {})]
)
def test_sensitivities_equal_finite_differences(name, changes):
    from harvest.model.model import model_of
    from harvest.optimal.static.analysis import optimum, searched

    case = harvest.load(name, changes)
    slopes = harvest.static(case).sensitivities
    for parameter, value in case.parameters.items():
        moved = (case.with_overrides({parameter: value * (1 + step)}) for step in (-1e-6, 1e-6))
        down, up = (optimum(searched(model_of(other))) for other in moved)
        assert slopes.profit[parameter] * value == approx(
            (up.profit - down.profit) / 2e-6, rel=1e-5, abs=1e-5
        )
        for effort, level in up.efforts.items():
            expected = (level - down.efforts[effort]) / 2e-6
            assert slopes.efforts[effort][parameter] * value == approx(expected, rel=1e-5, abs=1e-7 * level)
