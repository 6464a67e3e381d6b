import math

import numpy as np
import pytest
from pytest import approx

import harvest
from harvest.model.equations import equations_of
from harvest.model.model import model_of
from harvest.model.newton import distinct, newton
from harvest.model.scaling import scales_of
from harvest.model.seasons import seasons_of


def test_cases_that_differ_in_free_parameters_share_their_equations():
    case = harvest.load("fin-whale")
    assert equations_of(case) is equations_of(case.with_overrides({"K": 1, "states.x.initial": 1}))
    assert equations_of(case) is not equations_of(case.with_overrides({"c": 1}))


def test_arguments_broadcast():
    model = model_of(harvest.load("fin-whale"))
    x, u = np.array([1e5, 2e5])[:, None, None], np.array([0.0, 1e3, 2e3])[:, None]
    assert model.rate(x, u) == approx(0.08 * x * (1 - x / 4e5) - 1e-5 * u * x)


@pytest.mark.parametrize("size", [1e-3, 1.0, 1e9])
@pytest.mark.parametrize("growth", ["x*(1 - x/K)", "x*(x/K - 0.2)*(1 - x/K)", "x*(0.5 - (1 - exp(-x/K)))"])
def test_a_stock_is_sized_without_a_start(case_from, size, growth):
    model = model_of(case_from(f'[parameters]\nK = {size}\n[states.x]\nrate = "{growth}"'))
    assert 0.5 * size < scales_of(model).x[0] < 2 * size


@pytest.mark.parametrize(
    ("term", "period"),
    [
        ("sin(2*pi*t)", 1),
        ("sin(pi*t/6)^2", 6),
        ("cos(2*pi*t/2) + sin(2*pi*t/3)", 6),
        ("sin(t) + t/100", None),
        ("exp(-t)", None),
    ],
)
def test_seasons(case_from, term, period):
    model = model_of(case_from(f'[states.x]\nrate = "x*(1 - x + {term})"'))
    assert seasons_of(model, np.ones(1), np.empty(0)).period == (period and approx(period))


def test_newton_survives_a_singular_start():
    roots = newton(lambda z, _: (z**2 - 2, 2 * z[..., None]), np.array([[1.0], [0.0], [-3.0], [2.0]]))
    assert distinct(roots)[:, 0] == approx([math.sqrt(2), -math.sqrt(2)])
