import csv
import json
import multiprocessing
import os
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import harvest
from harvest.cli import execute
from harvest.progress import listening
from harvest.report.analyses import summary
from harvest.study import workers
from harvest.study.solve import Solver
from harvest.study.workers import using, workers_for

ENVIRONMENT = {**os.environ, "PYTHONPATH": str(Path(harvest.__file__).parents[1])}
# The stock has a high and a low stable branch. As the damage that it does grows, the optimum jumps down.
BUDWORM = """
    parameters.damage = 0
    states.x.rate = "0.55*x*(1 - x/12) - x^2/(1 + x^2) - E*x"
    efforts.E = { max = 0.3, revenue = "10*E*x", cost = "E + damage*x" }
"""


@pytest.fixture
def schaefer():
    return harvest.load("schaefer")


def table(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_a_grid_matches_the_closed_form(schaefer):
    result = harvest.sweep(schaefer, {"p": "5:20:4", "c": np.array([10, 30])})
    assert result.status == "verified"
    assert [(row["p"], row["c"]) for row in result.rows] == [
        (p, c) for p in (5, 10, 15, 20) for c in (10, 30)
    ]
    assert [row["x"] for row in result.rows] == approx(
        [500 + 50 * row["c"] / row["p"] for row in result.rows]
    )


def test_it_equals_separate_runs_across_a_jump(case_from):
    case = case_from(BUDWORM)
    rows = harvest.sweep(case, {"damage": "0:3:7"}).rows
    assert rows[0]["x"] > 5 > 1 > rows[-1]["x"]
    for row in rows:
        alone = harvest.static(case.with_overrides({"damage": row["damage"]}))
        assert (row["E"], row["x"], row["profit"]) == (alone.efforts["E"], alone.state["x"], alone.profit)


def test_the_dynamic_optimum_over_the_discount_rate():
    result = harvest.sweep(harvest.load("fin-whale"), {"discount": [0.05, 0.08]}, jobs=1)
    assert (result.status, result.optimum) == ("verified", "dynamic")
    assert result.rows[0]["value"] == approx(299_107.62196, rel=1e-8)
    assert [row["x"] for row in result.rows] == approx([132_683.6252, 100_000])


def test_one_failed_point_does_not_stop_the_rest(schaefer):
    result = harvest.sweep(schaefer, {"efforts.E.min": [0, 60, 200, 30]})
    assert [row["status"] for row in result.rows] == ["verified", "failed", "failed", "verified"]
    assert "no stable coexistence" in result.rows[1]["message"]
    assert "above max" in result.rows[2]["message"]
    assert (result.status, result.to_dict()["rows"][1]["profit"]) == ("unverified", None)


def test_only_verified_rows_are_summarised(schaefer, monkeypatch):
    solve = Solver.__call__

    def doubted(self, values):
        return solve(self, values)._replace(status="unverified" if values[0] > 10 else "verified")

    monkeypatch.setattr(Solver, "__call__", doubted)
    first, efforts = summary("sweep", harvest.sweep(schaefer, {"p": [5, 10, 20]}))
    assert "the 2 verified of 3 points in p, the optimal profit runs from 225 to 800" in first
    assert "highest at p = 10." in first and "from 15 to 20" in efforts
    assert "none is verified" in summary("sweep", harvest.sweep(schaefer, {"p": [20]}))[0]


def test_the_table_of_a_case_and_its_report(case_from):
    case = case_from("""
        model = "schaefer"
        [sweep.vary]
        K = "K/10:10*K:3:log"
        efforts.E.max = [5, 50]
    """)
    results = harvest.run(case)
    assert results.sweep.varied == {"K": (100, 1000, 10_000), "efforts.E.max": (5, 50)}
    assert results.sweep.tables()["rows"]["E"].tolist() == approx([0, 0, 5, 20, 5, 24.5])
    assert [axes.get_xscale() for axes in results.sweep.plot().axes] == ["log"] * 3


def test_results_do_not_depend_on_the_workers(tmp_path):
    case, vary = harvest.load("pratama"), {"p2": "50:150:4", "β": "0.14:0.2:6"}
    for jobs in (1, 3):
        assert harvest.sweep(case, vary, jobs=jobs, out=tmp_path / f"{jobs}.csv").status == "verified"
    assert (tmp_path / "1.csv").read_bytes() == (tmp_path / "3.csv").read_bytes()


def test_workers_can_be_chosen_for_a_whole_run():
    with using(3, None):
        assert (workers_for(None, None).jobs, workers_for(1, None).jobs) == (3, 1)
    assert workers_for(None, None).jobs is None


def test_a_local_worker_may_die(schaefer):
    def kill_one(text, done, total):
        if done == 5:
            multiprocessing.active_children()[0].kill()

    with listening(kill_one):
        result = harvest.sweep(schaefer, {"c": "1:40:40"}, jobs=2)
    assert [row["x"] for row in result.rows] == approx(500 + 5 * np.arange(1, 41))
    assert not multiprocessing.active_children()


def test_a_script_without_a_main_guard_runs_once(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import harvest\nprint('started', flush=True)\n"
        "print(harvest.sweep(harvest.load('schaefer'), {'p': [5, 6, 7]}, jobs=2).status)\n"
    )
    ended = subprocess.run(
        [sys.executable, script], env=ENVIRONMENT, capture_output=True, text=True, timeout=120
    )
    assert (ended.stdout.split(), ended.stderr) == (["started", "verified"], "")


def test_resuming_after_a_kill_loses_and_repeats_nothing(schaefer, tmp_path, monkeypatch):
    out = tmp_path / "rows.csv"
    command = [
        sys.executable,
        "-m",
        "harvest",
        "sweep",
        "schaefer",
        "--vary=c=1:90:120",
        "--jobs=2",
        f"--out={out}",
    ]
    with subprocess.Popen(
        command, env=ENVIRONMENT, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        while process.poll() is None and not (out.exists() and out.read_bytes().count(b"\n") > 20):
            time.sleep(0.005)
        process.kill()
        process.communicate(timeout=30)  # this returns only once the workers have gone too
    saved = out.read_bytes().splitlines()[1:]
    assert 20 <= len(saved) < 120
    with out.open("ab") as file:
        file.write(b"89.9,2.5")

    solved, solve = [], Solver.__call__
    monkeypatch.setattr(Solver, "__call__", lambda self, values: solved.append(values) or solve(self, values))
    assert harvest.sweep(schaefer, {"c": "1:90:120"}, out=out, resume=True, jobs=1).status == "verified"
    assert len(solved) == 120 - len(saved)
    assert set(saved) < set(out.read_bytes().splitlines())
    assert [float(row["x"]) for row in table(out)] == approx(500 + 5 * np.linspace(1, 90, 120))


@pytest.mark.parametrize(
    ("changes", "vary", "edit", "cause"),
    [
        ({"r": 0.6}, [1, 2], None, "has changed"),
        ({}, [1, 3], None, "has changed"),
        ({}, [1, 2], (b"\n2.0,", b"\n7.0,"), "line 3 is not a row"),
        ({}, [1, 2], (b"profit", b"gain"), "header"),
    ],
)
def test_resuming_is_refused_when_something_has_changed(schaefer, tmp_path, changes, vary, edit, cause):
    out = tmp_path / "rows.csv"
    harvest.sweep(schaefer, {"c": [1, 2]}, out=out)
    out.write_bytes(before := out.read_bytes().replace(*edit or (b"", b"")))
    with pytest.raises(harvest.CaseError, match=cause):
        harvest.sweep(schaefer.with_overrides(changes), {"c": vary}, out=out, resume=True)
    assert out.read_bytes() == before


def test_a_second_sweep_to_the_same_file_is_refused(schaefer, tmp_path):
    out, refused = tmp_path / "rows.csv", []

    def intrude(text, done, total):
        if done == 2:
            command = [sys.executable, "-m", "harvest", "sweep", "schaefer", "--vary=p=5,6", "--out=rows.csv"]
            refused.append(subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True))
            with pytest.raises(harvest.CaseError, match="another sweep"):
                harvest.sweep(schaefer, {"c": [1, 2, 3]}, out=out, resume=True)

    with listening(intrude):
        harvest.sweep(schaefer, {"c": [1, 2, 3]}, out=out)
    assert refused[0].returncode == 2
    assert b"rows.csv: another sweep is writing to it" in refused[0].stderr
    assert [float(row["x"]) for row in table(out)] == approx([505, 510, 515])
    assert sorted(path.name for path in tmp_path.iterdir()) == [".rows.csv.resume", "rows.csv"]


class Fatal(Solver):
    def __call__(self, values):
        return os._exit(1) if values == (2,) else super().__call__(values)


def test_resuming_tries_again_where_workers_died(schaefer, tmp_path, monkeypatch):
    out, vary = tmp_path / "rows.csv", {"c": [1, 2, 3]}
    with monkeypatch.context() as patch:
        patch.setattr("harvest.study.solve.Solver", Fatal)
        first = harvest.sweep(schaefer, vary, out=out, jobs=2)
    assert [row["status"] for row in first.rows] == ["verified", "failed", "verified"]
    assert harvest.sweep(schaefer, vary, out=out, resume=True).status == "verified"
    assert [float(row["x"]) for row in table(out)] == approx([505, 510, 515])


def test_more_pipes_than_windows_can_wait_on(monkeypatch):
    def as_on_windows(handles, timeout=None):
        assert len(handles) <= 63
        if timeout:
            pipes[-1][1].send("late")
        return multiprocessing.connection.wait(handles, timeout)

    monkeypatch.setattr(workers, "wait", as_on_windows)
    pipes = [multiprocessing.Pipe() for _ in range(70)]
    assert [pipe.recv() for pipe in workers._ready([ours for ours, _ in pipes])] == ["late"]


def test_a_row_costs_little_memory(schaefer, tmp_path, monkeypatch):
    monkeypatch.setattr(Solver, "__call__", lambda self, values: self.failed(values, "skipped"))
    peaks = []
    for count in (10, 10, 100):
        tracemalloc.start()
        harvest.sweep(schaefer, {"c": f"1:9:{count}", "p": "1:9:50"}, out=tmp_path / "rows.csv", jobs=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[2] - peaks[1]) / 4500 < 120


def test_the_command(tmp_path, capsys):
    out, figure = tmp_path / "rows.csv", tmp_path / "rows.svg"
    out.write_text("mine")
    figure.write_text("mine too")
    command = [
        "sweep",
        "schaefer",
        "--vary",
        "p=5:10:6",
        "--vary",
        "c=0:25:6",
        "--set",
        "K=2000",
        "--out",
        str(out),
    ]
    assert execute([*command, "--json"]) == execute([*command, "--resume", "--no-report"]) == 0
    printed = json.loads(capsys.readouterr().out.splitlines()[0])["sweep"]["rows"]
    assert list(table(out)[0]) == ["p", "c", "E", "x", "profit", "status", "binding", "message"]
    assert [float(row["x"]) for row in table(out)] == [row["x"] for row in printed]
    assert printed[0]["x"] == approx(1000)
    assert "<svg" in figure.read_text(encoding="utf-8")
    assert sorted(path.read_text() for path in tmp_path.glob("*.bak")) == ["mine", "mine too"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "nothing is varied"),
        ("--vary p", "must be NAME=LO:HI:N"),
        ("--vary p=1:2", "LO:HI:N"),
        ("--vary p=1:2:0", "whole number above zero"),
        ("--vary p=1:1:5", "must differ"),
        ("--vary p=0:1:5:log", "above zero"),
        ("--vary p=1,1", "same value twice"),
        ("--vary p=1,2 --vary p=3", "given twice"),
        ("--vary k=1,2", "--vary k: no parameter is named 'k'; did you mean 'K'?"),
        ("--vary E=1,2", "efforts.E.max"),
        ("--vary states.y.initial=1,2", "no state is named 'y'"),
        ("--vary p=1:2:2000 --vary c=1:2:2000", "limit of 1,000,000"),
        ("--vary p=1:2:999999999999999", "limit of 1,000,000"),
        ("--vary p=1,2 --only equilibria", "'static' or of 'dynamic'"),
        ("--vary p=1,2 --jobs 0", "--jobs"),
        ("--vary p=1,2 --out case.toml", ".csv file"),
    ],
)
def test_bad_input(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert execute(["sweep", "schaefer", *arguments.split()]) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
