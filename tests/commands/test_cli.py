"""The command line: its output streams, exit statuses and files."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import harvest
from harvest.cli import execute
from harvest.study import run

ROOT = Path(__file__).parents[2]
WRONG = 'model = "schaefer"\n[[published]]\nquantity = "x"\nprinted = "900"\n'


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HARVEST_DEBUG", raising=False)
    return lambda line: (execute(line.split()), *capsys.readouterr())


def process(*arguments, **environment):
    variables = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, *arguments], env=variables, **pipes)


def test_the_summary_leads_with_the_answer(cli):
    status, out, _ = cli("run fin-whale --only dynamic --no-report --set states.x.initial=70000")
    assert status == 0
    assert (
        out.splitlines()[1]
        .strip()
        .startswith("Close the fishery for 10.63 years, then hold effort at 5,346.")
    )
    assert "local optimum" in out
    assert os.listdir() == []


def test_json_is_alone_on_standard_output_and_equals_the_file(cli):
    status, out, err = cli("run schaefer --only static --json --out here --set p=20")
    data = json.loads(out)
    assert (status, data["format"], data["static"]["profit"]) == (0, 1, pytest.approx(2025))
    assert data == json.loads(Path("here/schaefer/results.json").read_text())
    assert "report.html" in err


def test_several_cases_give_one_object(cli):
    _, out, _ = cli("run schaefer fin-whale --only static --json --no-report")
    profits = {name: data["static"]["profit"] for name, data in json.loads(out)["cases"].items()}
    assert profits == pytest.approx({"schaefer": 800, "fin-whale": 6480})


@pytest.mark.parametrize("command", ["run", "compare"])
def test_a_wrong_paper_changes_the_status_only_under_strict(cli, command):
    Path("paper.toml").write_text(WRONG)
    assert cli(f"{command} paper.toml --no-report")[0] == 0
    assert cli(f"{command} paper.toml --no-report --strict")[0] == 1
    assert cli(f"{command} paper.toml --no-report --strict --set K=900")[0] == 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run nowhere", "no such file"),
        ("run schaefer --set r", "NAME=VALUE"),
        ("run schaefer --set rr=1", "did you mean 'r'"),
        ("run schaefer --only statik", "did you mean 'static'"),
        ("run schaefer --only stability_map", "name two parameters or efforts"),
        ("run schaefer --figures gif", "'gif'"),
        ("run schaefer --time-limit 0", "above zero"),
        ("run schaefer --out taken/below", "is a file"),
        ("run schaefer --frobnicate", "No such option"),
        ("compare schaefer", "no [[published]] rows"),
        ("compare schaefer nowhere.csv", "nowhere.csv"),
        ("check schaefer nowhere", "nowhere"),
        ("new taken/below", "cannot be written"),
    ],
)
def test_bad_input_gets_status_2_and_a_cause(cli, line, cause):
    Path("taken").write_text("")
    status, _, err = cli(line)
    assert status == 2
    assert cause in err
    assert os.listdir() == ["taken"]


def test_a_failed_run_gives_1_and_keeps_the_earlier_report(cli):
    cli("run schaefer --only static")
    before = Path("reports/schaefer/report.html").read_bytes()
    status, _, err = cli("run schaefer --only static --set constraints.floor=x>=2*K")
    assert (status, "left as it was" in err) == (1, True)
    assert Path("reports/schaefer/report.html").read_bytes() == before


def test_a_fault_of_our_own_costs_neither_the_other_analyses_nor_a_traceback(cli, monkeypatch):
    real = run.function_of
    monkeypatch.setattr(
        run, "function_of", lambda name: real(name) if name == "static" else lambda case: 1 / 0
    )
    status, out, err = cli("run schaefer --only equilibria,static")
    assert status == 1
    assert "Hold effort at 20." in out
    assert "ZeroDivisionError" in Path("reports/schaefer/report.md").read_text(encoding="utf-8")
    assert "Traceback" not in out + err


def test_a_time_limit_gives_unverified(cli):
    status, out, _ = cli("run mehta --only dynamic --time-limit 0.5 --json --no-report")
    assert (status, json.loads(out)["dynamic"]["status"]) == (1, "unverified")


def test_a_row_that_could_never_be_recomputed_is_found_before_any_solve(cli):
    Path("paper.toml").write_text(
        'model = "daga"\n[[published]]\nquantity = "x"\nprinted = "1"\nat = "hopf"\n'
    )
    for command in ("check", "run"):
        status, out, err = cli(f"{command} paper.toml")
        assert (status, out, "'hopf' needs bifurcation" in err) == (2, "", True)


def test_a_diagram_needs_no_table(cli):
    Path("paper.toml").write_text(
        'model = "schaefer"\n[[published]]\nquantity = "E"\nprinted = "50.000"\nat = "branch"\n'
    )
    status, out, _ = cli("run paper.toml --only bifurcation,published --no-report --strict")
    assert (status, "a branch point at 50." in out) == (0, True)  # r/q


def test_warnings_are_shown(cli):
    Path("spare.toml").write_text('model = "schaefer"\n[parameters]\nspare = 1\n')
    for line in ("check spare.toml", "run spare.toml --only equilibria --no-report"):
        status, _, err = cli(line)
        assert (status, "warning:" in err, "spare" in err) == (0, True, True)


def test_new_writes_a_sound_case_and_never_overwrites(cli):
    assert cli("new mine")[0] == 0
    case = harvest.load("mine.toml")
    assert (case.title, case.warnings, harvest.static(case).profit) == ("mine", (), pytest.approx(800))
    Path("mine.toml").write_text("precious")
    assert cli("new mine")[0] == 2
    assert Path("mine.toml").read_text() == "precious"


def test_every_listed_case_can_be_copied(cli):
    names = json.loads(cli("list --json")[1])["cases"]
    assert {"pratama", "mehta", "fin-whale"} <= names.keys()
    for name in names:
        assert cli(f"new copies/{name} --from {name}")[0] == 0
        copy, original = (harvest.load(each)._data for each in (f"copies/{name}.toml", name))
        if "fit" in original:  # a copy carries its data
            rows = (ROOT / "cases" / original["fit"]["data"]).read_text(encoding="utf-8").splitlines()[2:]
            assert copy["fit"]["data"][0]["catch"] == [float(row.split(",")[1]) for row in rows]
            copy["fit"]["data"] = original["fit"]["data"]
        assert copy == original


def test_a_console_that_is_not_utf8():
    out, err = process("-m", "harvest", "compare", "pratama", PYTHONIOENCODING="ascii").communicate()
    assert b"lacks a factor rho1" in out
    assert b"Traceback" not in err


@pytest.mark.parametrize(
    ("line", "unwanted"),
    [
        ("--help", {"casadi", "numpy", "pydantic", "rich"}),
        ("check pratama", {"casadi", "numpy"}),
        ("run halibut --only dynamic --no-report", {"pandas", "matplotlib", "sympy"}),
    ],
)
def test_commands_import_only_what_they_use(line, unwanted):
    code = f"import sys, harvest.cli as c; print(c.execute({line.split()}), *sys.modules)"
    status, *loaded = process("-c", code).communicate()[0].decode(errors="replace").splitlines()[-1].split()
    assert status == "0"
    assert unwanted.isdisjoint(loaded)


# The second stands for compiled code that takes no notice of Ctrl-C.
@pytest.mark.skipif(os.name == "nt", reason="a test cannot press Ctrl-C for another process on Windows")
@pytest.mark.parametrize("work", ["solve(case)", "signal.signal(2, lambda *_: None), time.sleep(60)"])
def test_ctrl_c_gives_130_within_two_seconds(work, tmp_path):
    code = f"""
import signal, sys, time, harvest.cli, harvest.study.run as run
signal.signal(signal.SIGINT, signal.default_int_handler)
solve = run.function_of("dynamic")
run.function_of = lambda name: lambda case: (print("solving", flush=True), {work})
harvest.cli.main()
"""
    with process("-c", code, "run", "mehta", "--only", "dynamic", "--out", str(tmp_path)) as running:
        running.stdout.readline()
        time.sleep(0.5)
        running.send_signal(signal.SIGINT)
        try:
            _, err = running.communicate(timeout=2)
        finally:
            running.kill()
    assert (running.returncode, b"Traceback" in err, os.listdir(tmp_path)) == (130, False, [])


@pytest.mark.parametrize(
    "command",
    ["run schaefer", "compare paper.toml", "sweep schaefer --vary r=1,2", "check schaefer", "list"],
)
def test_every_command_takes_the_common_flags(cli, command):
    Path("paper.toml").write_text(WRONG)
    status, out, _ = cli(f"{command} --set p=20 --only static --out here --no-report --json")
    assert (status, json.loads(out)["format"]) == (0, 1)


def test_a_new_case_keeps_what_was_set(cli):
    _, out, _ = cli("new mine --from schaefer --set p=20 --out here --json")
    assert harvest.load(json.loads(out)["path"]).parameters["p"] == 20


def test_check_asks_for_the_data_of_the_analyses_named(cli):
    Path("bare.toml").write_text('states.x.rate = "x*(1 - x)"')
    assert [cli(f"check bare.toml --only {name}")[0] for name in ("equilibria", "static")] == [0, 2]


def test_several_ranges_may_follow_one_vary(cli):
    _, out, _ = cli("sweep schaefer --vary r=0.5:1:2 p=10:20:2 --no-report --json")
    profits = [row["profit"] for row in json.loads(out)["sweep"]["rows"]]
    assert profits == pytest.approx([800, 2025, 1600, 4050])
