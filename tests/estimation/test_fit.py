"""Fits to simulated series, against closed forms and plain recursions."""

import json
import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import harvest
from benchmarks.fit import schaefer
from harvest.case.bundled import bundled
from harvest.estimation.diagnostics import residual_tests

LEVEL = 1.920729
_, CATCH, INDEX = np.loadtxt(
    bundled("cases")["assessment"].with_name("simulated-catch.csv"), delimiter=",", skiprows=2
).T
MAP = """
parameters = { r = 2, K = 1e5, q = 1, p = 1 }
states.x = { next = "x + r*x*(1 - x/K) - h", initial = "K" }
efforts.h = { catch = "h", revenue = "p*h" }
[fit]
data = "a.csv"
estimate = ["r", "K", "q"]
catches.h = "catch"
series.index.equals = "q*x"
draws = 16
"""


def nll(errors):
    errors = errors[np.isfinite(errors)]
    return len(errors) / 2 * (np.log(2 * np.pi * np.mean(errors**2)) + 1)


def least(function, start):
    return optimize.minimize(
        lambda logs: function(*np.exp(logs)), np.log(start), method="Nelder-Mead", tol=1e-9
    )


def stocks(r, capacity, catches=CATCH):
    path = [capacity]
    for catch in catches:
        path.append(max(path[-1] + r * path[-1] * (1 - path[-1] / capacity) - catch, 1e-9))
    return np.array(path)


def map_nll(r, capacity, years=30):
    errors = np.log(INDEX / stocks(r, capacity)[:-1])[:years]
    return nll(errors - errors.mean())


@pytest.fixture(scope="module")
def results():
    rows = [{"at": "fit", "quantity": q, "printed": p} for q, p in (("r*K/4", "99.7"), ("MSY", "98.0"))]
    case = harvest.load("assessment", {"published": rows, "fit.draws": 128})
    return harvest.run(case, ["static", "published"])


def test_the_estimates_and_intervals_agree_with_the_closed_form(results):
    fit = results.fit

    def profile(r, msy):
        errors = np.log(INDEX / schaefer.means_under(CATCH, r, 4 * msy / r, 4 * msy / r))
        return nll(errors - errors.mean())

    best = least(profile, [0.4, 100])
    assert (results.status, fit.identified, fit.nll) == ("verified", True, pytest.approx(best.fun, abs=1e-7))
    assert [fit.estimates["r"].value, fit.msy.value] == pytest.approx(np.exp(best.x), rel=1e-5)
    for limit in (fit.msy.low, fit.msy.high):
        assert least(lambda r, m=limit: profile(r, m), [0.3]).fun - best.fun == pytest.approx(LEVEL, abs=1e-3)


def test_the_advice_starts_from_the_last_state(results):
    fit = results.fit
    r, capacity, q = (each.value for each in fit.estimates.values())
    mean = schaefer.means_under(CATCH, r, capacity, capacity)[-1]
    status, (at_msy,) = fit.stocks["x"], (each for each in fit.catch_options if "F_MSY" in each.basis)
    assert status.f_over_f_msy.value == pytest.approx(CATCH[-1] / mean / (r / 2))
    assert status.b_over_b_msy.value == pytest.approx(fit.state["x"] / (capacity / 2))
    assert fit.efforts["E"] == pytest.approx(CATCH[-1] / mean / q)
    mean, end = schaefer.year(fit.state["x"], r / 2, r, capacity)
    assert (at_msy.catch, at_msy.biomass) == pytest.approx((r / 2 * mean, end), rel=1e-4)
    assert at_msy.overfishing == pytest.approx(0.5, abs=0.15)
    effort = r / (2 * q) * (1 - 3 / (10 * q * capacity))
    assert [results.static.efforts["E"], fit.optimal_effort["E"].value] == pytest.approx([effort] * 2)
    assert fit.optimal_effort["E"].low < fit.golden_rule_effort["E"].low < fit.golden_rule_effort["E"].high


def test_the_draws_keep_the_correlations_and_reach_the_risks(results):
    fit, draws = results.fit, results.fit._draws
    limits = np.quantile(draws["r"] * draws["K"] / 4, [0.025, 0.975])
    assert limits == pytest.approx([fit.msy.low, fit.msy.high], rel=0.01)
    risk = harvest.uncertainty(fit.case.with_overrides({"uncertainty.samples": 16}), jobs=1)
    assert risk.status == "verified" and risk._columns["K"] == pytest.approx(draws["K"][:32:2])


def test_published_rows_are_judged_by_the_fit(results):
    rows = results.published.rows
    assert [row.verdict for row in rows[:2]] == ["agrees", "differs"] and "within" in rows[1].remark


def test_the_report_leads_with_the_status_and_saves_the_model_and_the_data(results, tmp_path):
    lines = repr(results).splitlines()
    assert "B/B_MSY = 0.81" in lines[1] and [line.split(":")[0] for line in lines[2:4]] == ["Catch", "Effort"]
    results.write_report(tmp_path)
    assert {"status", "series", "production", "profiles", "refits"} == {
        path.stem[4:] for path in tmp_path.glob("figures/fit-*")
    }
    saved = harvest.load(tmp_path / "fitted.toml")
    assert (
        saved.parameters == results.case.parameters
        and saved._spec.states["x"].initial == results.fit.state["x"]
    )
    assert harvest.load(tmp_path / "rerun.toml")._spec.fit.data[0]["catch"] == CATCH.tolist()
    assert json.loads((tmp_path / "results.json").read_text())["fit"]["sigma"].keys() == {"index"}
    assert pickle.loads(pickle.dumps(results)).fit.msy == results.fit.msy


def test_refits_and_hindcasts_agree_with_a_recursion(case_from, write):
    write("a.csv", catch=CATCH, index=INDEX)
    found = {line.test: line.value for line in harvest.fit(case_from(MAP)).diagnostics}
    fits = {n: np.exp(least(lambda r, k, n=n: map_nll(r, k, n), [0.4, 1000]).x) for n in range(25, 31)}
    paths = {n: stocks(*values) for n, values in fits.items()}
    rho = np.mean([paths[n][n] / paths[30][n] - 1 for n in range(25, 30)])
    errors = {n: np.log(INDEX / paths[n][:-1]) for n in range(25, 30)}
    mase = (
        sum(abs(e[n] - e[:n].mean()) for n, e in errors.items()) / np.abs(np.diff(np.log(INDEX[24:]))).sum()
    )
    assert (found["Mohn's ρ"], found["hindcast MASE"], found["B_MSY/K"]) == pytest.approx(
        (rho, mase, 0.5), abs=1e-4
    )


def test_the_residual_tests_can_fail():
    normal = np.random.default_rng(0).normal(size=60)

    def failed(errors):
        return {line.test for line in residual_tests("", errors) if not line.passed}

    assert not failed(normal) and failed(normal + 1) >= {"bias"}
    assert failed(np.sort(normal)) == {"autocorrelation", "runs"} and "normality" in failed(np.exp(normal))
    assert next(residual_tests("", normal)).value == pytest.approx(stats.ttest_1samp(normal, 0).pvalue)


def test_advice_is_unverified_until_a_prior_identifies_the_fit(case_from, write):
    write("a.csv", catch=CATCH[:10], index=INDEX[:10])
    results = harvest.run(case_from(MAP), "static")
    assert (results.fit.identified, results.fit.estimates["r"].low) == (False, None)
    assert "r" in results.fit.unknown and "A prior" in results.fit.remedies[0]
    assert results.static.status == "unverified" and "does not identify r" in results.static.message
    fit = harvest.fit(case_from(MAP + 'priors.r = { distribution = "lognormal", mean = 0.4, sd = 0.05 }'))
    law = stats.lognorm(s := np.sqrt(np.log1p(1 / 64)), scale=0.4 * np.exp(-(s**2) / 2))
    best = least(lambda r, k: map_nll(r, k, 10) + np.log(r / law.median()) ** 2 / (2 * s**2), [0.4, 1000])
    assert fit.identified and fit.nll + fit.penalty == pytest.approx(best.fun, abs=1e-7)


def test_fleets_and_series_each_have_their_own_data(case_from, write, profiled):
    """The survey errs by less than its standard error, so its σ is zero only near the best fit."""
    share, years = np.linspace(-0.2, 0.7, 30).clip(0), np.arange(30)
    survey = np.where(years % 4, np.nan, stocks(0.4, 1000)[1:] + 19 * (-1) ** (years // 4))
    write(
        "a.csv", catch=CATCH * (1 - share), other=CATCH * share, index=INDEX, survey=survey, se=20 + 0 * years
    )
    changes = {
        "efforts.g": {"catch": "g"},
        "fit.catches.g": "other",
        "states.x.next": "x + r*x*(1 - x/K) - h - g",
    }
    changes["fit.series.survey"] = {"equals": "x", "timing": "end", "error": "normal", "standard_error": "se"}
    intervals = profiled(case_from(MAP, changes)).intervals

    def objective(r, msy):
        errors = (survey - stocks(r, 4 * msy / r)[1:])[::4]
        variance = max(np.mean(errors**2), 400)
        return map_nll(r, 4 * msy / r) + np.sum(np.log(2 * np.pi * variance) + errors**2 / variance) / 2

    best, msy = least(objective, [0.4, 100]).fun, intervals.estimate(("msy", ""))
    assert intervals.best.value == pytest.approx(best, abs=1e-6)
    for limit in (msy.low, msy.high):
        assert least(lambda r, m=limit: objective(r, m), [0.39]).fun - best == pytest.approx(LEVEL, abs=1e-3)


def test_the_fitted_case_carries_on_with_lags_and_time(case_from, write):
    efforts, path, left = schaefer.MORTALITY / 2, [1000.0], [1000.0]
    for t, u in enumerate([*efforts, *[efforts[-1]] * 3]):
        left.append(path[-1] * (1 - u))
        path.append(0.7 * left[-1] + (1 + 0.1 * np.cos(t)) * 400 * left[-2] / (333 + left[-2]))
    write("a.csv", effort=efforts, index=path[:30])
    case = case_from("""
        parameters = { a = 40, b = 3000 }
        definitions.S = "x*(1 - u)"
        states.x = { next = "0.7*S + (1 + 0.1*cos(t))*a*S(t - 1)/(b + S(t - 1))", initial = 1000 }
        efforts.u.max = 1
        simulate.until = 3
        [fit]
        data = "a.csv"
        estimate = ["a", "b"]
        efforts.u = "effort"
        series.index = { equals = "x", sigma = 0.1 }
        draws = 16
    """)
    result = harvest.simulate(case)
    assert result.status == "verified" and result.final["x"] == pytest.approx(path[-1], rel=1e-7)


def test_a_catch_that_the_stock_cannot_give_is_named(case_from, write):
    write("a.csv", catch=np.where(np.arange(12) == 5, 2000, CATCH[:12]), index=INDEX[:12])
    with pytest.raises(harvest.CaseError, match=r"a\.csv:7: catch: the stock cannot give 2000 in 1995"):
        harvest.fit(case_from(MAP, {"fit.estimate": ["q"], "r": 0.4, "K": 1000}))


def test_delays_are_refused_and_so_is_what_rests_on_the_fit(case_from):
    case = harvest.load("assessment", {"growth": "r*x*(1 - x(t - 1)/K)"})
    assert harvest.fit(case).message == "The fit analysis does not support models with delays."
    assert harvest.static(case).status == harvest.run(case).status == "failed"
