import numpy as np
import pytest
from pytest import approx
from scipy import stats

import harvest
from harvest.study.exposure import LOST, Futures
from harvest.study.sampling import sample
from harvest.study.solve import Solver

SCHAEFER = 'model = "schaefer"\nuncertainty.samples = 64\n'


def test_an_uncertain_growth_rate(case_from):
    """The stock is lost where r < qE. The optimum is 40r, and the nominal one 20."""
    text = SCHAEFER + 'uncertainty.parameters.r = { distribution = "uniform", min = 0.1, max = 0.9 }'
    result = harvest.uncertainty(case_from(text), jobs=1)
    assert result.status == "verified", result.message
    best = result.efforts["E"]
    assert (best.low, best.median, best.high) == approx((5.6, 20, 34.4), abs=0.6)
    assert result.profit.mean == approx(800, rel=5e-3)
    assert (result.nominal.risk, result.nominal.stock_lost, result.nominal.unstable) == (1 / 8, 1 / 8, 0)
    # Where the stock is lost, the effort is still paid for.
    assert result.nominal.profit.mean == approx(2000 * (0.7 - 0.2 * np.log(4.5)) / 0.8 - 400, rel=1e-2)
    fourth_lowest = np.sort(result._columns["r"])[3]
    assert (result.robust.efforts["E"], result.robust.risk) == (approx(100 * fourth_lowest, rel=1e-3), 3 / 64)


def test_joint_draws_keep_their_correlation(case_from):
    """The optimal effort is r(1 - c/pqK)/2q, and the price is drawn apart."""
    r = np.linspace(0.4, 0.6, 32)
    text = 'model = "schaefer"\nuncertainty.samples = 16\n'
    text += 'uncertainty.parameters.p = { distribution = "uniform", min = 8, max = 12 }'
    result = harvest.uncertainty(case_from(text), jobs=1, draws={"r": r, "K": 500 / r})
    columns = result._columns
    assert columns["r"] == approx(r[::2]) and columns["K"] == approx(500 / r[::2])
    assert columns["E"] == approx(50 * columns["r"] * (1 - 2000 / (columns["p"] * columns["K"])))
    assert "joint draws" in result._repr_html_()
    with pytest.raises(harvest.CaseError, match="same count"):
        harvest.uncertainty(case_from(text), draws={"r": r, "K": r[:3]})


def test_an_uncertain_price_is_no_risk(case_from):
    text = SCHAEFER + 'uncertainty.parameters.p = { distribution = "triangular", min = 4, max = 46 }'
    result = harvest.uncertainty(case_from(text), jobs=1)
    assert result.nominal.risk == 0
    assert result.robust.efforts["E"] == approx(25 - 50 / result._columns["p"].mean(), rel=1e-3)


def test_losing_stability_is_told_from_losing_a_stock():
    """On the Hopf point, half of the samples fall on the unstable side."""
    table = {"samples": 32, "parameters": {"m": {"distribution": "normal", "sd": 0.05}}}
    result = harvest.uncertainty(harvest.load("mehta", {"uncertainty": table}), jobs=1)
    assert (result.status, result.nominal.unstable, result.nominal.stock_lost) == ("verified", 0.5, 0)
    assert result.robust.efforts["E"] > 246.97
    assert "loses its stability in 50% of 32 samples" in result._repr_html_()


def test_a_risk_that_no_effort_meets(case_from):
    text = SCHAEFER + 'uncertainty.parameters.K = { distribution = "uniform", min = 500, max = 1500 }'
    result = harvest.uncertainty(case_from(text + '\nconstraints.floor = "x >= 750"'), jobs=1)
    assert (result.robust, result.without_optimum, result.nominal.constraint_broken) == (None, 0.25, 0.5)
    assert "No constant effort" in result.notes[0]


def test_pratamas_optimum_is_close_to_a_fold():
    result = harvest.uncertainty(harvest.load("pratama-risk", {"uncertainty.samples": 64}), jobs=1)
    assert result.status == "verified", result.message
    # The predator's equilibrium condition has a real root only up to this effort.
    folds = 0.02 * 0.4 * result._columns["β"] / (0.03 * 2 * np.sqrt(8 * 0.001)) - result._columns["δ2"]
    assert result.nominal.risk == (folds < 0.0376431158).mean() > 0.4
    assert result.robust.efforts == {"E1": 0.038, "E2": approx(np.sort(folds)[3], rel=1e-3)}
    assert set(result.tables()) >= {"policies", "intervals", "distributions", "samples"}
    assert len(result.plot().axes) == 2


@pytest.mark.parametrize(
    ("given", "law"),
    [
        ('distribution = "normal", sd = "0.1*r"', stats.norm(0.5, 0.05)),
        ('distribution = "normal", mean = 1, sd = 1, min = 0.5', stats.truncnorm(-0.5, np.inf, 1, 1)),
        ('distribution = "lognormal", sd = 0.5', stats.lognorm(np.sqrt(np.log(2)), scale=0.5 / np.sqrt(2))),
        ('distribution = "triangular", min = 0.25, max = 1.25', stats.triang(0.25, 0.25, 1)),
    ],
)
def test_samples_are_stratified_and_seeded(case_from, given, law):
    case = case_from(f"{SCHAEFER}uncertainty.parameters.r = {{ {given} }}")
    draws, again = (sample(case, case._spec.uncertainty)[:, 0] for _ in range(2))
    assert sorted(np.floor(64 * law.cdf(draws))) == list(range(64))
    other = case.with_overrides({"uncertainty.seed": 1})
    assert (draws == again).all()
    assert (draws != sample(other, other._spec.uncertainty)[:, 0]).all()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('parameters.r = { distribution = "normal" }', "needs sd"),
        ('parameters.r = { distribution = "uniform", min = 1, max = 2, sd = 1 }', "has no sd"),
        ('parameters.r = { distribution = "uniform", min = 2, max = 1 }', "must be below max"),
        ('parameters.r = { distribution = "triangular", min = 1, max = 2 }', "mode"),
        ('parameters.rr = { distribution = "normal", sd = 1 }', "did you mean 'r'"),
        ('parameters.q = { distribution = "normal", sd = 1 }', "makes the case invalid"),
        ('parameters.r = { distribution = "normal", sd = 0.1 }\nuncertainty.risk = 5', "probability"),
    ],
)
def test_bad_tables(case_from, line, cause):
    with pytest.raises(harvest.CaseError, match=cause):
        harvest.uncertainty(case_from(f"{SCHAEFER}uncertainty.{line}"))


def test_a_collapse_to_a_lower_stable_state_is_a_loss(case_from):
    """The upper branch exists while r is above the least of (E + x/(1 + x²))/(1 - x/10) along it."""
    text = """
        parameters.r = 0.55
        states.x.rate = "r*x*(1 - x/10) - x^2/(1 + x^2) - E*x"
        efforts.E = { max = 5, revenue = "E*x" }
        uncertainty.samples = 64
        uncertainty.parameters.r = { distribution = "uniform", min = 0.45, max = 0.65 }
    """
    result, x = harvest.uncertainty(case_from(text), jobs=1), np.linspace(2, 9, 7001)
    assert result.status == "verified", result.message
    for held in (result.nominal, result.robust):
        fold = ((held.efforts["E"] + x / (1 + x**2)) / (1 - x / 10)).min()
        assert held.risk == held.unstable == approx((result._columns["r"] < fold).mean(), abs=1 / 64)
    assert result.nominal.risk > 0.3
    assert result.robust.risk <= 0.05


def test_a_large_but_smooth_change_is_no_loss(case_from):
    text = SCHAEFER + 'uncertainty.parameters.K = { distribution = "uniform", min = 20, max = 5000 }'
    assert harvest.uncertainty(case_from(text, {"uncertainty.samples": 16}), jobs=1).nominal.risk == 0


GROWTH = SCHAEFER + 'uncertainty.parameters.r = { distribution = "uniform", min = 0.1, max = 0.9 }'


@pytest.mark.parametrize(("above", "lost"), [(0.0, 16), (0.7, 4)])
def test_samples_that_crash_count_against_the_verdict(case_from, monkeypatch, above, lost):
    solve = Solver._static
    monkeypatch.delenv("HARVEST_DEBUG", raising=False)
    monkeypatch.setattr(Solver, "_static", lambda self, r: 1 / 0 if r[0] > above else solve(self, r))
    result = harvest.uncertainty(case_from(GROWTH, {"uncertainty.samples": 16}), jobs=1)
    assert (result.status, result.without_optimum) == ("unverified", lost / 16)
    assert f"Failed at {lost} of 16 samples. Harvest met a fault" in result.message
    assert ("leaves out 4 samples" if above else "own optimum was verified") in result._repr_html_()


@pytest.mark.parametrize(
    ("spoil", "missed"),
    [
        (lambda fates, profit: (fates, 0.99 * profit), "profits agree"),
        (lambda fates, profit: (fates, 2 * profit), "no held effort beats"),
        (lambda fates, profit: (np.where([False, True], LOST, fates), profit), "fates agree"),
    ],
)
def test_each_figure_has_a_check_that_can_fail(case_from, monkeypatch, spoil, missed):
    judge = Futures.judge

    def spoilt(self, u, risk=1.0):
        return spoil(*judge(self, u, risk)) if len(u) == 2 else judge(self, u, risk)

    monkeypatch.setattr(Futures, "judge", spoilt)
    assert missed in harvest.uncertainty(case_from(GROWTH, {"uncertainty.samples": 16}), jobs=1).message
