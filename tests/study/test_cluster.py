"""Against a real Dask scheduler and worker processes, all on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

import harvest
from harvest.progress import listening

distributed = pytest.importorskip("distributed")
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address, and its process followed by those of two workers."""
    environment = {**os.environ, "PYTHONPATH": str(Path(harvest.__file__).parents[1])}
    contact, processes = tmp_path / "scheduler.json", []

    def start(role, *arguments):
        command = [
            sys.executable,
            "-m",
            f"distributed.cli.dask_{role}",
            *LOOPBACK,
            "--scheduler-file",
            contact,
        ]
        processes.append(
            subprocess.Popen([*command, *arguments], env=environment, cwd=tmp_path, stderr=subprocess.DEVNULL)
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


def test_no_scheduler_at_the_address(monkeypatch):
    monkeypatch.setattr("harvest.study.cluster._CONNECT", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(harvest.CaseError, match="no Dask scheduler answers"):
            harvest.sweep(
                harvest.load("schaefer"), {"c": [1]}, scheduler=f"127.0.0.1:{silent.getsockname()[1]}"
            )
