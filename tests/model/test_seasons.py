"""A period is claimed only where the whole model repeats."""

import numpy as np
import pytest
from pytest import approx

from harvest.model import model_of
from harvest.model.seasons import seasons_of


@pytest.mark.parametrize(
    ("term", "period"),
    [
        ("sin(2*pi*t)", 1),
        ("sin(2*pi*(t - 0.3)/5)^2", 2.5),
        ("abs(cos(pi*t))^3", 1),
        ("sin(pi*t)^3", 2),
        ("sin(pi*t)^4", 1),
        ("sin(pi*t)*cos(pi*t)", 1),
        ("max(0, sin(pi*t)) + cos(2*pi*t/3)", 6),
        ("sin(2*pi*t + x)", 1),
        ("sin(2*pi*t)*(1 + none*t) + none*exp(-(t - 5)^2)", 1),
        ("exp(-1e4*(1 - cos(2*pi*t)))", 1),
        ("sin(2*pi*t) + exp(-((t - 61)/0.1)^2)", None),
        ("sin(2*pi*t) + max(0, t - 2000)", None),
        ("sin(2*pi*t) + exp(-1e8*(1 - cos(t/200)))", None),
        ("sin(t) + sin(sqrt(2)*t)", None),
        ("sin(t + 0.01*t^2)", None),
        ("sin(x*t)", None),
    ],
)
def test_the_period(case_from, term, period):
    case = case_from(f'[parameters]\nnone = 0\n[states.x]\nrate = "x*(1 - x) - x*({term})"')
    assert seasons_of(model_of(case), np.ones(1), np.ones(0)).period == approx(period)
