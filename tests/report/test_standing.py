"""What "verified" covers, and that it is never read as a verdict on a publication."""

import json
from dataclasses import replace

import pytest

import harvest
from harvest.cli import execute
from harvest.commands.output import exit_status
from harvest.report.opening import opening

# The optimum is E = 25 − c/4 = 19.875, which earns 4 E² = 1580.0625 at p = 20.
PAPER = """
model = "schaefer"
parameters = {{ p = 20, c = 41 }}
[static]
[[published]]
quantity = "profit"
set = {{ E = "{effort}" }}
printed = "{profit}"
optimum = true
note = "From their table."
"""
# A stock that wastes away has no static optimum, but is worth using while it lasts.
WASTING = """
states.x = { rate = "-0.1*x - u*x", initial = 1 }
efforts.u.max = 1
economics = { profit = "u*x - 0.5*u^2", discount = 0.33 }
"""
COUNTER = """
states.x = { rate = "x*(1 - y) - 0.1*u*x", initial = 10 }
states.y = { rate = "y*(x - 1) - 0.1*u*y", initial = 1 }
states.z = { rate = "u", initial = 0 }
efforts.u.max = 1
economics.profit = "-0.5*u^2"
dynamic = { horizon = 10, final = { z = 5 }, salvage = "-x" }
"""


def test_a_correct_paper_is_not_contradicted(case_from):
    results = harvest.run(case_from(PAPER.format(effort="19.9", profit="1580.06")), "published")
    told = dict(opening(results)[1])
    assert not {"In fact", "Why"} & told.keys()
    assert "To the digits printed, it is the optimum" in told["Checked"]
    assert "really" not in told["Checked"]
    assert "[verified]" in repr(results)


@pytest.mark.parametrize(
    ("effort", "profit", "dispute"),
    [("19.9", "1700", "1 of 1 printed value disagrees"), ("25", "1475", "the printed optimum disagrees")],
)
def test_no_badge_calls_a_wrong_paper_verified(case_from, tmp_path, effort, profit, dispute):
    results = harvest.run(case_from(PAPER.format(effort=effort, profit=profit)), "published")
    page = results.write_report(tmp_path / "report")
    assert "In fact" in dict(opening(results)[1])
    assert results.to_dict()["status"] == results.published.status == "verified"
    for text in (repr(results), page.with_suffix(".md").read_text(encoding="utf-8")):
        assert f"recomputation verified; {dispute}" in text
    for text in (page.read_text(encoding="utf-8"), results._repr_html_(), results.published._repr_html_()):
        assert ">verified<" not in text
        assert f'"badge failed">{dispute}<' in text


def test_an_unasked_analysis_in_doubt_is_left_out_and_said_to_be(case_from):
    results = harvest.run(case_from(COUNTER))
    assert results.dynamic.value == pytest.approx(-1.4973, abs=1e-4)
    doubted = replace(results, economics=replace(results.economics, status="unverified", message="A doubt."))
    told = dict(opening(doubted)[1])
    assert (doubted.status, doubted.to_dict()["status"], exit_status(doubted, False)) == (
        "verified",
        "verified",
        0,
    )
    assert "Gain" not in told
    assert told["Left out"] == "[economics] was not asked for, and is unverified. A doubt."
    assert "[dynamic]" in told["Scope"] and "[economics]" not in told["Scope"]
    assert "e−" not in repr(results) and "The stocks" not in repr(results)


@pytest.mark.parametrize(
    ("text", "flags", "code"),
    [
        (WASTING, [], 0),
        (WASTING, ["--only=static"], 1),
        (WASTING + "[static]", [], 1),
        (WASTING.replace(", discount = 0.33", ""), [], 1),  # the static optimum is then the only one
    ],
    ids=["unasked", "named", "by its table", "the only optimum"],
)
def test_only_what_was_asked_sets_the_exit_status(tmp_path, capsys, text, flags, code):
    (path := tmp_path / "wasting.toml").write_text(text)
    assert execute(["run", str(path), "--json", "--no-report", *flags]) == code
    data = json.loads(capsys.readouterr().out)
    assert (data["static"]["status"], data["status"]) == ("failed", "failed" if code else "verified")
    assert ("static" in data.get("unasked", ())) == (not code)


def test_a_doubt_is_told_once_and_an_effort_with_no_value_is_not_current(case_from):
    results = harvest.run(case_from(WASTING, {"efforts.u.min": 0.01}), "dynamic,economics")
    doubted = replace(results, economics=replace(results.economics, status="unverified", message="A doubt."))
    gain = dict(opening(doubted)[1])["Gain"]
    assert gain.lower().count("unverified") == 1 and "current" not in gain


def test_a_bound_that_does_not_apply_is_not_called_verified(case_from):
    case = case_from(WASTING + "dynamic.horizon = 3\n[bound]")
    alone, both = harvest.run(case, "bound"), harvest.run(case, "dynamic,bound")
    for text in (repr(alone), alone._repr_html_(), both.bound._repr_html_()):
        assert "verified" not in text.lower() and "does not apply" in text
    assert "[bound]" not in dict(opening(both)[1])["Scope"]
