"""Controls that act through another state, and budgets and inertia, which are restated as such."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import harvest
from harvest.optimal.dynamic.arcs.fuller import forgone
from harvest.optimal.dynamic.discretise.path import FREE
from harvest.optimal.dynamic.discretise.scaling import ScaledProblem


def golden_rule(r, capacity, open_access, discount):
    """Clark (1976), equation 2.24."""
    b = open_access / capacity + 1 - discount / r
    return capacity / 4 * (b + np.sqrt(b**2 + 8 * open_access / capacity * discount / r))


def test_a_tax_reaches_the_golden_rule_with_a_few_switches(kinds, replay):
    result = harvest.dynamic(harvest.load("landing-tax"), brief=True)
    assert (result.status, result.attained) == ("verified", False)
    assert {"Kelley's condition", "gain from further switches"} <= {check.name for check in result.checks}
    assert result.value == approx(2936.548, abs=5e-4)  # by shooting
    x = golden_rule(1, 100, 20, 0.05)
    assert result.long_run.state["x"] == approx(x, rel=1e-8)
    *bangs, last = result.arcs["tau"]
    assert kinds(result, "tau")[:3] == ["max", "min", "max"]
    assert len(bangs) <= 5
    assert (last.kind, last.first) == ("singular", approx(10 - 4 / (0.02 * x), rel=1e-2))
    earned, _ = replay(
        result,
        lambda t, x, e, tau: [x * (1 - x / 100) - 0.02 * e * x, 0.1 * e * ((10 - tau) * 0.02 * x - 4)],
        lambda t, x, e, tau: (0.2 * x - 4) * e,
        [30, 30],
        0.05,
    )
    assert earned == approx(result.value, rel=1e-7)


def test_what_is_forgone_bounds_the_loss_from_a_missing_switch(solve):
    path = solve(harvest.load("landing-tax")).path
    assert forgone(path).sum() < 1e-6
    # Were the first arc taken for singular, σ would show the tax to be far from a free choice there.
    v = path.v.copy()
    v[0, 0] /= 2
    assert forgone(path.replace(modes=np.full_like(path.modes, FREE), v=v)).sum() > 1e-4


def test_irreversible_investment_has_its_second_burst():
    result = harvest.dynamic(harvest.load("investment"), brief=True)
    assert (result.status, result.attained) == ("verified", False)
    assert result.value == approx(1_189_308_881, rel=1e-7)  # switch times optimised over exact arcs
    bursts = [time for arc in result.arcs["I"] if arc.kind == "max" for time in (arc.start, arc.end)]
    assert bursts[:4] == approx([0, 0.267164, 30.497053, 30.521338], abs=2e-3)
    assert result.long_run.state["x"] == approx(golden_rule(0.05, 4e5, 7500 / 0.091, 0.1), rel=1e-8)


def test_unlimited_investment_jumps_on_to_the_golden_rule(kinds):
    # Clark, Clarke and Munro (1979): build at once, let the fleet wear, and build once more at x*.
    result = harvest.dynamic(harvest.load("investment", {"efforts.I.max": "inf"}), brief=True)
    assert (result.status, result.attained) == ("verified", True)
    assert kinds(result, "I") == ["impulse", "min", "impulse", "singular"]
    x = np.interp(result.arcs["I"][2].start, result.path.t, result.path.states["x"])
    assert x == approx(golden_rule(0.05, 4e5, 7500 / 0.091, 0.1), rel=1e-4)


def test_a_slow_fleet_keeps_to_its_max_change(fishery):
    def solved(most):
        limit = f"max = 80\nvalue = 0\nmax_change = {most}"
        parts = {"rate": "0.5*x*(1 - x/100) - 0.01*E*x", "profit": "(0.1*x - 2)*E"}
        return harvest.dynamic(fishery(**parts, start=100, limit=limit), brief=True)

    result = solved(10)
    assert (result.status, result.value) == ("verified", approx(1732.968, abs=5e-4))  # by shooting
    t, effort = result.policy.t, result.policy.efforts["E"]
    assert (np.abs(np.diff(effort, prepend=0)) <= 10 * (1 + 1e-7) * np.diff(t, prepend=0) + 1e-10).all()
    assert list(result.path.states) == list(result.long_run.state) == ["x"]
    assert result.long_run.efforts["E"] == approx(50 - golden_rule(0.5, 100, 20, 0.05) / 2, rel=1e-7)
    assert result.arcs["E"][0].constraint == "efforts.E.max_change"
    assert result.limit_prices["efforts.E.max_change"] == approx(
        (solved(10.02).value - result.value) / 0.02, rel=3e-3
    )


@pytest.mark.parametrize("horizon", ["40", '"infinite"'])
def test_a_budget_is_spent_by_hotellings_rule(fishery, horizon):
    extra = f'[constraints]\nbudget = "total(E) <= 100"\n[dynamic]\nhorizon = {horizon}'
    result = harvest.dynamic(fishery(extra, profit="10*E - 0.5*E^2"), brief=True)
    # E = 10 − μ exp(δt) until T, where it is zero.
    end = brentq(lambda end: 10 * end - 200 * (1 - np.exp(-0.05 * end)) - 100, 1, 100, xtol=1e-13)
    price = 10 * np.exp(-0.05 * end)
    assert result.status == "verified"
    assert result.value == approx(1000 * (1 - np.exp(-0.05 * end)) ** 2, rel=1e-7)
    assert result.limit_prices == {"constraints.budget": approx(price, rel=1e-5)}


def test_a_budget_that_does_not_bind_is_worth_nothing(fishery):
    extra = '[constraints]\nbudget = "total(E) <= 1000"\n[dynamic]\nhorizon = 10'
    result = harvest.dynamic(fishery(extra, profit="10*E - 0.5*E^2"), brief=True)
    assert (result.status, result.limit_prices) == ("verified", {"constraints.budget": 0})
    assert result.value == approx(1000 * (1 - np.exp(-0.5)), rel=1e-7)


def test_a_budget_that_outlasts_the_policy_leaves_no_long_run(fishery):
    result = harvest.dynamic(fishery('[constraints]\nbudget = "total(q*E*x) <= 1e6"'), brief=True)
    assert (result.status, result.long_run.kind) == ("verified", "none")


def test_a_slow_fleet_winds_down_for_a_closed_season():
    def solved(most):
        return harvest.dynamic(harvest.load("closed-season", {"efforts.E.max_change": most}), brief=True)

    result = solved(200)
    assert result.status == "verified"
    assert np.interp([0.25, 0.5, 0.75, 100.25], result.policy.t, result.policy.efforts["E"]) == approx(
        [50, 0, 0, 50], abs=1e-5
    )
    assert result.limit_prices["efforts.E.max_change"] == approx(
        (solved(200.1).value - result.value) / 0.1, rel=1e-3
    )


@pytest.mark.parametrize("name", ["fin-whale", "halibut"])
def test_a_policy_left_in_steps_loses_no_more_than_it_says(monkeypatch, name):
    case = harvest.load(name)
    exact = harvest.dynamic(case, brief=True)
    monkeypatch.setattr(ScaledProblem, "steering", property(lambda scaled: scaled.bang_bang))
    monkeypatch.setattr("harvest.optimal.dynamic.arcs.polish._with_few_switches", lambda steps, *_: steps)
    steps = harvest.dynamic(case, brief=True)
    assert steps.status == "verified"
    assert any("fine steps" in note for note in steps.notes)
    assert steps.value == approx(exact.value, rel=1e-6)
