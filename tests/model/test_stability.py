import numpy as np
import pytest

from harvest.model.stability import abscissa, classify, exponents, margin


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_the_margin_and_the_verdict_agree_in_any_unit_of_time(unit):
    growth = np.array([-0.1, -1e-12, 1e-12, 0.1])
    jacobians = unit * (growth[:, None, None] * np.eye(2) + [[0, 1], [-1, 0]])
    values = exponents(jacobians)
    assert abscissa(jacobians) / unit == pytest.approx(growth, abs=1e-14)
    assert list(margin(values) > 0) == [True, False, False, False]
    assert [classify(row) for row in values] == ["stable", "marginal", "marginal", "unstable"]


def test_a_lone_exponent_is_measured_against_the_models_rate():
    assert margin([-1e-15]) > 0 > margin([-1e-15], rate=1.0)


def test_a_jacobian_that_is_not_finite_has_no_margin():
    assert np.isnan(margin(exponents(np.array([[[np.inf]], [[-1.0]]])))).tolist() == [True, False]
