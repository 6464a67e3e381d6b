"""Against a real Dask scheduler and worker processes, all on loopback."""

import json
import logging
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

import harvest
from harvest.progress import listening
from harvest.study.cluster import on_cluster
from harvest.study.solve import Solver, solver_for

distributed = pytest.importorskip("distributed")
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address, and its process followed by those of two workers. Only they have Harvest."""
    environment = {**os.environ, "PYTHONPATH": str(Path(harvest.__file__).parents[1])}
    contact, processes = tmp_path / "scheduler.json", []
    (bare := tmp_path / "bare").mkdir()
    (bare / "harvest.py").write_text("raise ImportError('Harvest is not installed here')")

    def start(role, *arguments):
        own = environment | ({"PYTHONPATH": str(bare)} if role == "scheduler" else {})
        command = [
            sys.executable,
            "-m",
            f"distributed.cli.dask_{role}",
            *LOOPBACK,
            "--scheduler-file",
            contact,
        ]
        processes.append(
            subprocess.Popen([*command, *arguments], env=own, cwd=tmp_path, stderr=subprocess.DEVNULL)
        )

    try:
        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--no-nanny", "--nthreads", "2", "--local-directory", tmp_path)
        deadline = time.monotonic() + 120
        while not (contact.exists() and contact.read_text().rstrip().endswith("}")):
            assert time.monotonic() < deadline
            time.sleep(0.05)
        address = json.loads(contact.read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_worker_killed_midway_changes_nothing(cluster, tmp_path):
    (address, processes), case, vary = cluster, harvest.load("schaefer"), {"c": "1:90:120"}

    def kill_one(text, done, total):
        if done == 30:
            processes[1].kill()

    with listening(kill_one):
        result = harvest.sweep(case, vary, scheduler=address, out=tmp_path / "cluster.csv")
    assert processes[1].wait(timeout=10) != 0
    assert result.status == harvest.sweep(case, vary, jobs=1, out=tmp_path / "alone.csv").status == "verified"
    assert (tmp_path / "cluster.csv").read_bytes() == (tmp_path / "alone.csv").read_bytes()


def test_overlapping_studies_leave_the_log_as_it_was(cluster):
    logger, job = logging.getLogger("distributed"), solver_for(harvest.load("schaefer"), ("c",), "static")
    level, studies = logger.level, [on_cluster(cluster[0], job, iter([(0, (1.0,))])) for _ in range(2)]
    assert [next(study)[1].status for study in studies] == ["verified"] * 2
    studies[0].close()
    assert logger.level == logging.CRITICAL != level
    studies[1].close()
    assert logger.level == level


class Fatal(Solver):
    def __call__(self, values):
        return os._exit(1) if values == (3,) else super().__call__(values)


def test_a_fatal_point_fails_alone_and_is_tried_again_on_resuming(tmp_path, monkeypatch):
    case, vary, out = harvest.load("schaefer"), {"c": "1:10:10"}, tmp_path / "rows.csv"
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=1, scheduler_kwargs={"allowed_failures": 0}, **where) as local,
        monkeypatch.context() as patch,
    ):
        patch.setattr("harvest.study.solve.Solver", Fatal)
        rows = harvest.sweep(case, vary, out=out, scheduler=local.scheduler_address).rows
    assert [row["c"] for row in rows if row["status"] != "verified"] == [3]
    assert harvest.sweep(case, vary, out=out, resume=True, jobs=1).rows[2]["x"] == pytest.approx(515)


def test_no_scheduler_at_the_address(monkeypatch):
    monkeypatch.setattr("harvest.study.cluster._CONNECT", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(harvest.CaseError, match="no Dask scheduler answers"):
            harvest.sweep(
                harvest.load("schaefer"), {"c": [1]}, scheduler=f"127.0.0.1:{silent.getsockname()[1]}"
            )
