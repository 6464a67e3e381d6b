"""An unverified answer claims no more than its policy earns, and says what it breaks."""

import re

import pytest
from pytest import approx

import harvest


def test_the_value_is_what_the_policy_earns(fishery, replay):
    """Spending the interest, 1 a year, earns −980,100, and by Jensen's inequality nothing earns more."""
    case = fishery(rate="0.01*x - E", profit="-(E - 100)^2", start=100, limit="max = 99", discount=0.01)
    result = harvest.dynamic(case, brief=True)
    earned, _ = replay(result, lambda t, x, c: [0.01 * x - c], lambda t, x, c: -((c - 100) ** 2), [100], 0.01)
    assert result.value == approx(earned, rel=1e-6)
    assert result.value <= -980_100 * (1 - 1e-7)


@pytest.mark.parametrize("solves", [1, 3, 8])
def test_a_time_limit_returns_no_less_than_a_listed_start(monkeypatch, solves):
    clock = iter(range(10**6))
    monkeypatch.setattr("harvest.optimal.dynamic.deadline.out_of_time", lambda: next(clock) >= 2 * solves)
    result = harvest.dynamic(harvest.load("mehta"), brief=True)
    assert "time limit" in result.message
    assert result.value == approx(result.replayed_value, rel=1e-7)
    assert max(start.value or 0 for start in result.starts) == result.value


def test_the_same_optimum_has_the_same_value():
    result = harvest.dynamic(harvest.load("fin-whale"), brief=True)
    assert {start.value for start in result.starts if start.outcome == "same optimum"} == {result.value}


def test_a_missed_constraint_is_named_with_its_time(fishery, monkeypatch):
    """In steps, a policy meets a floor only at its nodes."""
    monkeypatch.setattr("harvest.optimal.dynamic.arcs.polish.chatter_of", lambda _: "In steps.")
    monkeypatch.setattr("harvest.optimal.dynamic.arcs.polish._finer_steps", lambda path, _: path)
    case = fishery('[constraints]\nfloor = "x >= 800 - 20*(t - 7.3)^2"\n[dynamic]\nhorizon = 20')
    found = re.search(r"breaks constraints\.floor at t = ([\d.]+)", harvest.dynamic(case, brief=True).message)
    assert 800 - 20 * (float(found[1]) - 7.3) ** 2 > 583  # where it stands above the golden stock
