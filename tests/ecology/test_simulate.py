import functools

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import cumulative_trapezoid
from scipy.special import erf

import harvest
from harvest.ecology import simulate as simulation


def test_a_logistic_path_with_and_without_harvest():
    result = harvest.simulate(harvest.load("fin-whale", {"E": 2000, "states.x.initial": 1000}))
    for path, r, K in ((result, 0.06, 3e5), (result.unharvested, 0.08, 4e5)):
        assert path.states["x"] == approx(K / (1 + (K / 1000 - 1) * np.exp(-r * path.t)), rel=1e-6)
        assert path.long_run.state["x"] == approx(K)
    assert result.status == "verified" and result.final["x"] == approx(3e5, rel=0.01)


def test_a_stiff_seasonal_path(system):
    result = harvest.simulate(
        system({"x": ("1e7*(2 + sin(t) - x) + cos(t)", 2)}, overrides={"simulate.until": 9})
    )
    assert (result.status, result.long_run, result.t[-1]) == ("verified", None, 9)
    assert result.states["x"] == approx(2 + np.sin(result.t), abs=1e-7)


def test_a_path_stops_where_a_quota_exhausts_the_stock(system):
    result = harvest.simulate(system({"x": ("-x - 1", 1)}))
    assert (result.status, result.long_run.kind) == ("verified", "outside")
    assert result.t[-1] == approx(np.log(2), rel=1e-6) and "passes its min" in result.notes[0]


def test_a_blow_up_is_not_verified(system):
    result = harvest.simulate(system({"x": ("x^2", 1)}, overrides={"simulate.until": 2}))
    assert result.status == "unverified" and result.t[-1] == approx(1, rel=1e-3)


def test_a_stock_that_reaches_zero_in_finite_time_does_not_blow_up(system):
    result = harvest.simulate(system({"x": ("-x - sqrt(x)", 1)}, overrides={"simulate.until": 5}))
    # √x = 2 exp(−t/2) − 1.
    assert (result.status, result.t[-1]) == ("verified", approx(2 * np.log(2), rel=1e-5))
    assert "x reaches 0" in result.notes[0]


def test_a_long_cycle_runs_out_of_steps(system, monkeypatch):
    monkeypatch.setattr(simulation, "integrate", functools.partial(simulation.integrate, max_steps=300))
    rates = {"x": ("x*(1 - x/5) - x*y/(1 + x)", 1), "y": ("x*y/(1 + x) - 0.4*y", 1)}
    result = harvest.simulate(system(rates, overrides={"simulate.until": 1e7}))
    assert result.status == "unverified" and "ran out of steps" in result.message


def test_a_wrong_path_is_caught(monkeypatch):
    path = simulation._path
    monkeypatch.setattr(
        simulation, "_path", lambda *given: (lambda t, *rest: (1.001 * t, *rest))(*path(*given))
    )
    assert "second integrator" in harvest.simulate(harvest.load("daga")).message


DIE_OFF = """
[states.x]
rate = "0.1*x*(1 - x/1000) - 20*exp(-((t - 611)/0.1)^2)*x"
initial = 1000
[simulate]
until = 1000
"""


def test_a_brief_die_off_is_on_the_path(case_from):
    result = harvest.simulate(case_from(DIE_OFF))
    # 1/x obeys a linear equation, which is solved by quadrature.
    t = np.linspace(610, 612, 20_001)
    growth = np.exp(0.1 * (t - 610) - np.sqrt(np.pi) * (1 + erf((t - 611) / 0.1)))
    x = 1000 * growth / (1 + 0.1 * cumulative_trapezoid(growth, t, initial=0))
    assert result.status == "verified"
    assert result.states["x"].min() == approx(x.min(), rel=2e-3)


@pytest.mark.parametrize(
    ("shape", "area"),
    [
        ("exp(-((t - 230.3)/0.001)^2)", 0.001 * np.sqrt(np.pi)),
        ("exp(-(t^2 - 460.6*t + 230.3^2)/0.0001)", 0.01 * np.sqrt(np.pi)),
        ("max(0, 1 - abs(t - 230.3)/0.01)", 0.01),
        ("1/(1 + exp(5000*(230.3 - t)))/(1 + exp(5000*(t - 230.31)))", 0.01),
    ],
)
def test_one_brief_event_after_many_seasons_is_met(system, shape, area):
    rate = f"x*(0.01*sin(2*pi*t) - 100*{shape})"
    result = harvest.simulate(system({"x": (rate, 1)}, overrides={"simulate.until": 240}))
    assert (result.status, result.final["x"]) == ("verified", approx(np.exp(-100 * area), rel=1e-5))


def test_a_path_that_steps_over_an_event_is_caught(case_from, monkeypatch):
    monkeypatch.setattr("harvest.model.integrate.stops_between", lambda *_, **__: ())
    assert "second integrator" in harvest.simulate(case_from(DIE_OFF)).message
