"""What `run` chooses to run, and what it returns."""

import dataclasses
import json
import pickle
import re
from pathlib import Path

import pytest

import harvest
from harvest.study import workers
from harvest.study.run import plan

BASE = 'model = "schaefer"\n'
SCENARIOS = BASE + '[static]\n[scenarios.dear]\nset = { p = 20 }\n[scenarios.eco]\nonly = ["equilibria"]\n'


@pytest.mark.parametrize(
    ("text", "only", "expected"),
    [
        (BASE + "[equilibria]", None, {None: "equilibria"}),
        (BASE + "[static]", None, {None: "static economics"}),
        (BASE + "[dynamic]", None, {None: "singular_path dynamic bound economics"}),
        (BASE + "[static]", "dynamic", {None: "dynamic"}),
        (BASE, None, {None: "equilibria simulate persistence static singular_path dynamic bound economics"}),
        ('[states.x]\nrate = "1 - x"', None, {None: "equilibria persistence"}),
        (
            BASE + '[states.x]\nrate = "growth*(2 + sin(t)) - q*E*x"',
            None,
            {None: "simulate dynamic bound economics"},
        ),
        (SCENARIOS, None, {None: "static economics", "dear": "static economics", "eco": "equilibria"}),
        (SCENARIOS, "static", {None: "static", "dear": "static", "eco": ""}),
    ],
)
def test_what_is_run(case_from, text, only, expected):
    assert {key: " ".join(names) for key, (_, names) in plan(case_from(text), only).items()} == expected


def test_results_are_immutable_and_hold_the_scenarios(case_from):
    results = harvest.run(case_from(SCENARIOS), only="static")
    assert (list(results), results.dynamic, results.status) == (["static"], None, "verified")
    data = json.loads(json.dumps(pickle.loads(pickle.dumps(results)).to_dict(), allow_nan=False))
    assert list(data["scenarios"]) == ["dear"]
    assert data["scenarios"]["dear"]["static"]["profit"] == pytest.approx(2025)
    with pytest.raises(dataclasses.FrozenInstanceError):
        results.static = None
    with pytest.raises(TypeError):
        results.static.efforts["E"] = 0


def test_a_failed_scenario_is_the_status_of_the_run(case_from):
    case = case_from(BASE + '[static]\n[scenarios.bad]\nset = { "constraints.floor" = "x >= 2*K" }')
    results = harvest.run(case, "static")
    assert (results.static.status, results.status) == ("verified", "failed")
    with pytest.raises(ValueError, match="nothing to plot"):
        results.scenarios["bad"].static.plot()


def test_every_analysis_has_tables_a_plot_and_a_notebook_display():
    results = harvest.run("schaefer")
    assert results.static.tables()["optimum"].set_index("Name")["Value"]["profit"] == pytest.approx(800)
    for key in results:
        assert len(results[key].tables()["checks"]) == len(results[key].checks), key
        assert "<table>" in results[key]._repr_html_(), key
        assert results[key].plot().axes, key
    assert results.plot()._repr_png_().startswith(b"\x89PNG")


def test_the_example_in_the_manual(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    assert Path("whales/figures/dynamic-policy.pdf").read_bytes().startswith(b"%PDF")
    assert Path("policy.png").read_bytes().startswith(b"\x89PNG")


def test_analyses_made_on_a_spare_core_are_the_same(case_from):
    """Three stocks that share no more than the effort, whose catch is greatest at half their growth rate."""
    case = case_from("""
        indices.i = "1..3"
        states."x[i]" = { rate = "x[i]*(1 - x[i]) - E*x[i]", initial = 0.9 }
        efforts.E = { max = 1, revenue = "E*sum(x[i])" }
        economics.discount = 0.1
    """)
    found = []
    for jobs in (1, 2):
        with workers.using(jobs, None):
            found.append(harvest.run(case, "equilibria,static,dynamic"))
    assert found[0].to_dict() == found[1].to_dict() and str(found[0]) == str(found[1])
    assert (found[1].static.efforts["E"], found[1].status) == (pytest.approx(0.5), "verified")
