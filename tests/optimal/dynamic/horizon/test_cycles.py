"""Cycles that only a global start finds, or that are hard to close. Each file opens with a known value."""

import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import harvest
from harvest.optimal.dynamic.analysis import _optimum, challenged
from harvest.optimal.dynamic.search.starts import Rival, Search

FOLDER = Path(__file__).parent / "cycles"


@pytest.mark.parametrize("file", sorted(FOLDER.glob("*.toml")), ids=lambda file: file.stem)
def test_it_is_verified_at_no_less_than_the_known_value(file):
    known = float(re.search(r"-?\d+\.\d{5,}", file.read_text(encoding="utf-8"))[0])
    result = harvest.dynamic(harvest.load(file), brief=True)
    assert (result.status, result.long_run.kind) == ("verified", "cycle")
    assert result.value >= known - 1e-7 * abs(known)


def test_a_slow_spiral_is_no_cycle():
    """With k = 0.54 the prey's rest level, mk/(ea − m), is past the hump (1 − k)/2, so it is stable."""
    result = harvest.dynamic(harvest.load(FOLDER / "cycle-not-closed.toml", {"k": 0.54}), brief=True)
    assert (result.status, result.long_run.kind) == ("verified", "steady")
    assert result.long_run.state["x"] == approx(0.16 * 0.54 / (0.57 * 0.9 - 0.16))


def test_a_policy_that_earns_more_becomes_a_start_or_a_doubt(monkeypatch):
    case = harvest.load(FOLDER / "missed-cycle.toml")
    best = harvest.dynamic(case, brief=True)
    monkeypatch.setattr(Search, "_global_start", lambda *_: iter(()))
    monkeypatch.setattr(Search, "_cyclic_starts", lambda *_: iter(()))
    local = harvest.dynamic(case, brief=True)
    assert local.value < best.value * (1 - 1e-4)
    t, effort = best.policy.t, best.policy.efforts["E"]
    steps = np.diff(t) > 0
    again = challenged(case, local, t[:-1][steps], ((effort[1:] + effort[:-1]) / 2)[steps, None], best.value)
    assert again.value == approx(best.value, rel=1e-6) or "the bound's rule" in again.message


def test_a_cycle_far_shorter_than_the_discount_time_closes():
    """The cut-off disturbs the timing of every turn within a few 1/δ of it."""
    result = harvest.dynamic(harvest.load(FOLDER / "short-pulses.toml", {"discount": 0.02}), brief=True)
    assert (result.status, result.long_run.kind) == ("verified", "cycle")


def test_with_four_states_the_pulses_take_the_period_of_the_stocks(case_from):
    """Two states that only watch the others change nothing, but leave no room for a grid."""
    watchers = '[states.v]\nrate = "x - v"\ninitial = 1\n[states.w]\nrate = "y - 2*w"\ninitial = 1\n'
    case = case_from((FOLDER / "missed-cycle.toml").read_text(encoding="utf-8") + watchers)
    result = harvest.dynamic(case, brief=True)
    assert (result.status, result.long_run.kind) == ("verified", "cycle")
    assert result.value > 42.161538


def test_a_round_trip_that_pays_once_is_repeated(monkeypatch):
    """With no grid and no pulses to start from, the best start makes a few trips and then comes to rest."""
    monkeypatch.setattr(Search, "_global_start", lambda *_: iter(()))
    monkeypatch.setattr(Search, "_cyclic_starts", lambda *_: iter(()))
    rival = Rival("a constant", np.zeros(1), np.full((1, 1), 0.3))
    result = _optimum(harvest.load(FOLDER / "missed-cycle.toml"), True, [rival])
    assert (result.status, result.long_run.kind) == ("verified", "cycle") and result.value > 42.161538
    assert [start.guess[:6] for start in result.starts if start.outcome == "best"] == ["a loop"]
