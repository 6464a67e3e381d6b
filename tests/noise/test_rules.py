"""Rules in closed loop, against closed forms and plain loops."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import harvest

ALONE = "rules.beside = []\n"
# The stock is drawn anew each period, and so tells nothing of the next.
LOTTERY = """
parameters = { F = 0.5, m = 100 }
states.x = { next = "Z*m", initial = 100 }
shocks.Z = { distribution = "uniform", min = 0.5, max = 1.5 }
efforts.h = { catch = "h", revenue = "h" }
economics.discount = 0.25
"""


def rows(case, **more):
    result = harvest.rules(case, **more)
    assert result.status == "verified", result.message
    return {row.name: row for row in result.rows}


def test_reeds_rule_beside_the_optimum_and_a_constant_catch(reed):
    found = rows(reed('rules.own.efforts.h = "max(x - 43.66968598, 0)"\nfeedback.paths = 16'))
    own, best, constant = found.values()
    assert own.value == approx(326.3681987, abs=4 * own.standard_error)
    assert best.value == approx(own.value, abs=1e-4) and own.behind_error < 1e-4 < own.standard_error
    assert own.mean_yield == approx((49 * 17.12210274 + 100 - 43.66968598) / 50, rel=1e-2)
    assert (own.closure, own.risk) == (0, 0) and constant.behind > 10


def test_pindycks_rule_earns_its_value(pindyck):
    (row,) = rows(pindyck(ALONE + 'rules.own.efforts.q = "0.2026431078*s"')).values()
    assert row.value == approx(-232.2251373, abs=4 * row.standard_error) and row.standard_error < 1


def test_each_statistic(case_from):
    text = LOTTERY + ALONE + 'rules.limit = "x >= 60"\nrules.window = 10\nrules.paths = 8000\n'
    (row,) = rows(case_from(text + 'rules.own.efforts.h = "if(x > 75, 10, 0)"')).values()
    assert row.value == approx(10 + 7.5 * 4, abs=4 * row.standard_error)
    assert row.standard_error == approx(10 * np.sqrt(0.1875 * 0.64 / 0.36 / 8000), rel=0.05)
    assert (row.closure, row.closure_once) == approx((0.225, 1 - 0.75**9), abs=0.01)
    assert (row.risk_average, row.risk_once, row.risk_worst) == approx((0.1, 1 - 0.9**10, 0.105), abs=0.015)
    assert (row.mean_yield, row.yield_variation) == approx((7.75, (2.5 + 8 * 3.75) / 9 / 7.75), rel=0.02)


def test_revisions_a_lag_and_a_limit_on_change(case_from):
    text = """
    states.x = { next = "1.5*(x - h)/(1 + (x - h)/200)", initial = 100, history = "100 + 5*t" }
    efforts.h = { catch = "h", revenue = "h", value = 20 }
    economics.discount = 0.1
    rules = { beside = [], horizon = 12, own = { efforts.h = "0.1*x", every = 3, lag = 2, change = 0.1 } }
    """
    x, h, value = [90, 95, 100], 20, 0
    for t in range(12):
        h = h if t % 3 else np.clip(0.1 * x[-3], h * 0.9**3, h * 1.1**3)
        value += h / 1.1**t
        x.append(1.5 * (x[-1] - h) / (1 + (x[-1] - h) / 200))
    assert rows(case_from(text))["own"].value == approx(value, rel=1e-12)


def test_an_error_is_lognormal_with_the_true_mean(case_from):
    text = LOTTERY + ALONE + "rules.horizon = 1\nrules.paths = 20000\n"
    text += 'rules.own = { efforts.h = "if(x > 120, 1, 0)", error = 0.3 }'
    row, sd = rows(case_from(text))["own"], np.sqrt(np.log(1.09))
    assert row.value == approx(
        stats.lognorm.sf(1.2, sd, scale=np.exp(-(sd**2) / 2)), abs=4 * row.standard_error
    )


def test_a_rule_does_not_know_what_was_drawn(case_from):
    case = case_from(LOTTERY + ALONE + 'rules.knows.efforts.h = "m"\nrules.sees.efforts.h = "x"')
    found = rows(case, draws={"m": np.tile([150, 150, 250, 250], 8), "x.initial": np.full(32, 40.0)})
    assert found["knows"].value == approx(500, rel=1e-5)
    assert found["sees"].value == approx(40 + 4 * 200, abs=4 * found["sees"].standard_error)


def test_tuning_within_a_risk(case_from):
    """The next stock is 100Z − h, which is under 20 with the chance (h − 30)/100."""
    text = LOTTERY.replace("Z*m", "Z*m - h") + ALONE + 'rules.limit = "x >= 20"\nrules.risk = 0.1\n'
    text += 'rules.risk_of = "average"\nrules.own = { efforts.h = "F*m", tune.F = [0, 0.5] }'
    found = rows(case_from(text))
    assert found["own"].risk == approx(0.2, abs=0.02)
    assert found["own, tuned"].parameters["F"] == approx(0.39, abs=0.015)
    assert found["own, tuned"].tuning_risk != found["own, tuned"].risk < 0.1


def test_a_threshold_is_slid_along(case_from):
    """From x = 400 the Schaefer stock stays there, with an effort of 30."""
    text = (
        'model = "schaefer"\nstates.x.initial = 400\n' + ALONE + 'rules.own.efforts.E = "if(x > 400, 90, 0)"'
    )
    assert rows(case_from(text))["own"].value == approx(20 * 30 * 20, rel=1e-3)


def test_a_quota_ends_with_the_stock_and_keeps_a_closed_season(case_from):
    text = """
    states.x = { rate = "-h", initial = 2.25 }
    efforts.h.revenue = "h"
    constraints.season = { holds = "h == 0", when = "mod(t, 1) >= 0.5" }
    economics.discount = 0.1
    rules = { beside = [], horizon = 10, own.efforts.h = 1 }
    """
    exact = sum(10 * (np.exp(-0.1 * t) - np.exp(-0.1 * min(t + 0.5, 4.25))) for t in range(5))
    assert rows(case_from(text))["own"].value == approx(exact, rel=1e-4)


def test_workers_change_nothing(case_from):
    case = case_from(LOTTERY + ALONE + 'rules.paths = 10100\nrules.own.efforts.h = "F*x"')
    assert harvest.rules(case, jobs=2).to_dict() == harvest.rules(case, jobs=1).to_dict()


def test_the_fan_of_a_geometric_motion(case_from):
    text = (
        'states.x = { rate = "0.1*x", noise = "0.3*x", initial = 2 }\nsimulate = { until = 4, paths = 4000 }'
    )
    result = harvest.simulate(case_from(text))
    assert result.status == "verified" and result.final["x"] == approx(2 * np.exp(0.4))
    law = stats.lognorm(0.6, scale=2 * np.exp(0.4 - 0.18))
    assert result.fan.quantiles["x"][:, -1] == approx(law.ppf(result.fan.levels), rel=0.06)
    assert "fan" in result.tables()


@pytest.mark.parametrize(
    ("shock", "law"),
    [
        ('distribution = "normal", mean = 1, sd = 0.5, min = 0.5', stats.truncnorm(-1, np.inf, 1, 0.5)),
        ('distribution = "lognormal", sd = 0.5', stats.lognorm(np.sqrt(np.log(1.25)), scale=1.25**-0.5)),
        ('distribution = "triangular", min = 1, mode = 2, max = 5', stats.triang(0.25, 1, 4)),
    ],
)
def test_shocks_have_their_distributions(case_from, shock, law):
    text = f'states.x = {{ next = "Z", initial = 1 }}\nshocks.Z = {{ {shock} }}\n'
    result = harvest.simulate(case_from(text + "simulate = { until = 2, paths = 20000 }"))
    assert result.final["x"] == approx(law.mean())
    assert result.fan.quantiles["x"][:, -1] == approx(law.ppf(result.fan.levels), rel=0.03)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("shocks.Y = { values = [1, 2], probabilities = [0.5, 0.6] }", "add up to 1"),
        ('constraints.c = "h <= Z"', "drawn only after"),
        ('rules.own.efforts.h = "x(t - 1)"', "cannot look back"),
        ('rules.own = { efforts.h = "x", every = 1.5 }', "whole number of periods"),
        ('rules.own = { efforts.h = "x", tune.m = [0, 1] }', "do not depend on it"),
        ('rules.own = { efort.h = "x" }', "did you mean 'efforts'"),
        ("rules.path = 100", "did you mean 'paths'"),
    ],
)
def test_faults_are_named(case_from, more, words):
    with pytest.raises(harvest.CaseError, match=words):
        case_from(LOTTERY + more)
