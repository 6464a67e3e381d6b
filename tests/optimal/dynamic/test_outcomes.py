"""Problems with no exact answer say why."""

import subprocess
import sys

import pytest
from pytest import approx

import harvest


@pytest.mark.parametrize(
    ("extra", "start", "culprit"),
    [
        ('[constraints]\nfleet = "E <= 90"\nsupply = "q*E*x >= 200"', 500, "constraints.supply"),
        ("[dynamic]\nhorizon = 2\nfinal = { x = 900 }", 100, "dynamic.final.x"),
        ('[constraints]\nfloor = "x >= 600"', 500, "constraints.floor"),
    ],
)
def test_an_infeasible_case_names_the_constraint(fishery, extra, start, culprit):
    result = harvest.dynamic(fishery(extra, start=start))
    assert result.status == "failed"
    assert "infeasible" in result.message
    assert culprit in result.message
    assert "fleet" not in result.message


@pytest.mark.parametrize(
    "parts",
    [
        {"rate": "r*x - q*E*x", "limit": "max = 10"},
        {"profit": "p*exp(0.06*t)*q*E*x - c*E"},
        {"rate": "r*x*(1 - x/K)", "profit": "E*x", "limit": ""},
    ],
)
def test_an_unbounded_case_says_so(fishery, parts):
    result = harvest.dynamic(fishery(**parts))
    assert result.status == "failed"
    assert "unbounded" in result.message


def test_no_limit_is_needed_where_none_would_bind(fishery, kinds):
    result = harvest.dynamic(fishery(limit="", start=100), brief=True)
    assert (result.status, kinds(result)) == ("verified", ["min", "singular"])


def test_zero_discount_for_ever_points_to_static(fishery):
    with pytest.raises(harvest.CaseError, match=r"economics\.discount.*\[static\]"):
        harvest.dynamic(fishery(discount=0))


@pytest.mark.parametrize("table", ["horizon = 0", "final = { x = 5 }", 'salvage = "x"'])
def test_a_horizon_that_makes_no_sense(fishery, table):
    with pytest.raises(harvest.CaseError, match="horizon"):
        fishery(f"[dynamic]\n{table}")


def test_increasing_returns_chatter(fishery):
    result = harvest.dynamic(fishery(profit="p*q*E*x - c*E + 0.05*E^2", discount=0.2), brief=True)
    assert (result.status, result.attained, result.arcs["E"][-1].kind) == ("verified", False, "chatter")


def test_an_unstable_path_is_replayed_in_segments(fishery):
    result = harvest.dynamic(
        fishery(rate="r*x*(1 - x/K) - E", profit="log(E)", limit="", start=100), brief=True
    )
    assert (result.status, result.replay) == ("verified", "segments")
    assert any("open-loop" in note for note in result.notes)
    assert result.long_run.state["x"] == approx(450)  # where growth's slope equals δ


def test_a_stock_that_is_absent_stays_absent(fishery):
    result = harvest.dynamic(fishery(start=0))
    assert (result.status, result.value, result.long_run.extinct) == ("verified", 0, ())
    assert result.to_dict()["shadow_prices"] == {"x": None}


@pytest.mark.parametrize("seconds", [1e-6, 1.5])
def test_a_time_limit_returns_the_best_policy_so_far(seconds):
    result = harvest.dynamic(harvest.load("mehta", {"dynamic.time_limit": seconds}))
    assert result.status == "unverified"
    assert "time limit" in result.message
    assert result.value == approx(result.replayed_value, rel=1e-7)
    assert result.value > 0


def test_ctrl_c_stops_a_multistart():
    script = """
import harvest, signal, threading, _thread
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
from harvest.progress import listening
def interrupt(text, *_):
    if "best constant" in text:
        threading.Timer(0.03, _thread.interrupt_main).start()
    assert "finding the arcs" not in text
try:
    with listening(interrupt):
        harvest.dynamic(harvest.load("mehta"))
except KeyboardInterrupt:
    print("stopped")
"""
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "stopped\n"
    )


def test_a_target_is_held_on_the_corner_of_abs(fishery):
    result = harvest.dynamic(fishery(profit="-abs(x - 333)", discount=0.5), brief=True)
    assert result.status == "verified"
    assert result.long_run.state["x"] == approx(333)


def test_a_corner_that_is_only_crossed_is_verified(fishery):
    case = fishery(rate="min(r*x, 450 - 0.4*x) - q*E*x", profit="p*q*E*x - 60*E", start=50)
    result = harvest.dynamic(case, brief=True)
    assert result.status == "verified"
    # The golden rule on the falling side: 0.45(p − c/qx) = c(450 − 0.4x)/qx².
    assert result.long_run.state["x"] == approx((300 + (300**2 + 18 * 2.7e6) ** 0.5) / 9)


def test_twin_fleets_share_one_golden_rule(case_from):
    text = """
        [states]
        x = { rate = "0.5*x*(1 - x/1000) - 0.01*(E + F)*x", initial = 450 }
        [efforts]
        E.max = 40
        F.max = 40
        [economics]
        discount = 0.05
        profit = "(0.1*x - 20)*(E + F)"
        """
    result = harvest.dynamic(case_from(text), brief=True)
    assert result.status == "verified"
    assert result.long_run.state["x"] == approx(250 * (1.1 + (1.1**2 + 0.16) ** 0.5))


def test_a_fishery_that_never_pays_is_verified_at_zero(fishery):
    result = harvest.dynamic(fishery(profit="p*q*E*x - 200*E - E^2", start=300), brief=True)
    assert (result.status, result.value) == ("verified", 0)
