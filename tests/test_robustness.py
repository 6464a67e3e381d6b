"""A slice of benchmarks/robustness, and proof that its brute force can find fault."""

import math

import pytest
from scipy.integrate import quad

from benchmarks.robustness.brute_dynamic import refute_dynamic
from benchmarks.robustness.brute_static import best_equilibrium, refute_static
from benchmarks.robustness.fishery import Fishery, Fleet, Stock
from benchmarks.robustness.generate import generate
from benchmarks.robustness.trial import trial
from harvest.model.model import model_of

# Gordon–Schaefer with r = K = q = p = 1, c = 0.2 and discount 0.2, from an unfished stock.
SCHAEFER = Fishery(
    seed=0,
    tempo=1,
    discount=0.2,
    income=1,
    stocks={"x": Stock(1, 1, "x*(1 - x) - E*x")},
    fleets={"E": Fleet(2, {"x": "E*x"}, "E*x", "0.2*E")},
)


def held(effort, **changes):
    return {
        "efforts": {"E": effort},
        "state": {"x": 1 - effort},
        "profit": effort * (0.8 - effort),
        **changes,
    }


def fished_down_to(stock):
    """Full effort, under which x = 1/(2 exp(t) - 1), and then the effort that holds the stock."""
    switch, effort = math.log((1 / stock + 1) / 2), 1 - stock
    first = quad(lambda t: math.exp(-0.2 * t) * 2 * (1 / (2 * math.exp(t) - 1) - 0.2), 0, switch)[0]
    value = first + math.exp(-0.2 * switch) * effort * (stock - 0.2) / 0.2
    return {
        "value": value,
        "policy": {"t": [0, switch, switch, 90], "efforts": {"E": [2, 2, effort, effort]}},
    }


def test_static_brute_force_passes_the_closed_form_and_nothing_else():
    assert best_equilibrium(SCHAEFER).profit == pytest.approx(0.16, rel=1e-9)
    assert refute_static(SCHAEFER, held(0.4)) is None
    assert "beaten" in refute_static(SCHAEFER, held(0.401))
    assert "earns" in refute_static(SCHAEFER, held(0.4, profit=0.17))
    assert "no equilibrium" in refute_static(SCHAEFER, held(0.4, state={"x": 0.7}))


def test_dynamic_brute_force_passes_the_closed_form_and_nothing_else():
    golden = (1 + math.sqrt(1 + 8 * 0.2 * 0.2)) / 4  # Clark's golden rule
    assert refute_dynamic(SCHAEFER, fished_down_to(golden)) is None
    assert "beaten" in refute_dynamic(SCHAEFER, fished_down_to(1.03 * golden))
    assert "earns" in refute_dynamic(SCHAEFER, {**fished_down_to(golden), "value": 1.0})


@pytest.mark.parametrize("seed", range(10, 20))
def test_the_case_file_and_the_numpy_model_are_the_same(case_from, seed):
    fishery = generate(seed)
    assert fishery.toml() == generate(seed).toml()
    case = case_from(fishery.toml())
    assert (len(case.states), case.warnings) == (seed % 5 + 1, ())
    model, x, u = model_of(case), fishery.initial, 0.3 * fishery.limits
    assert [*model.rate(x, u), model.profit(x, u)] == pytest.approx(fishery.flows(x, u), rel=1e-9, abs=0)


@pytest.mark.parametrize("analysis", ["static", "dynamic"])
@pytest.mark.parametrize("seed", range(5))
def test_generated_models_end_verified_and_unbeaten(tmp_path, seed, analysis):
    result = trial(seed, analysis, tmp_path)
    assert result.outcome == "verified", result.message
