"""Each script has a process of its own, since a fault here is a crash or a deadlock."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import harvest

PRELUDE = """
import sys, threading
from concurrent.futures import ThreadPoolExecutor
import harvest
sys.setswitchinterval(1e-4)
"""


@pytest.fixture
def output(tmp_path):
    def run(script):
        done = subprocess.run(
            [sys.executable, "-c", PRELUDE + textwrap.dedent(script)],
            cwd=tmp_path,
            env={**os.environ, "PYTHONPATH": str(Path(harvest.__file__).parents[1])},
            capture_output=True,
            text=True,
            timeout=300,
            check=False,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def test_threads_get_what_each_would_alone(output):
    script = """
    def case(k):
        return harvest.load("fin-whale", {"K": 4e5 + 1e4 * (k % 2)})

    def report(k):
        page = harvest.run(case(k), "equilibria").write_report(f"report{k}")
        return [path.read_text() for path in sorted(page.parent.glob("figures/*.svg"))]

    def plot(k):
        return harvest.static(case(k)).plot()._repr_png_()

    def solver(name):
        return lambda k: getattr(harvest, name)(case(k)).to_dict()

    def sweep(k):
        return harvest.sweep(case(k), {"r": [0.07, 0.08, 0.09]}, jobs=1).rows

    jobs = [*map(solver, ["static", "dynamic", "equilibria"]), plot, report, sweep]
    with ThreadPoolExecutor(6) as pool:
        together = [[pool.submit(job, k) for k in range(3)] for job in jobs]
    for job, futures in zip(jobs, together):
        alone = [job(0), job(1)]
        print(all(alone) and [future.result() for future in futures] == [*alone, alone[0]])
    """
    assert output(script).split() == ["True"] * 6


def test_a_sweep_lets_dask_workers_in_its_own_process_solve(output):
    pytest.importorskip("distributed")
    script = """
    from distributed import LocalCluster

    case, vary = harvest.load("schaefer"), {"r": [0.3, 0.4, 0.5]}
    with LocalCluster(processes=False, threads_per_worker=2, host="127.0.0.1", protocol="tcp://",
                      dashboard_address="127.0.0.1:0") as cluster:
        result = harvest.sweep(case, vary, scheduler=cluster.scheduler_address)
    print(result.status, result.rows == harvest.sweep(case, vary, jobs=1).rows)
    """
    assert output(script).split() == ["verified", "True"]


def test_ctrl_c_reaches_a_thread_that_waits_its_turn(output):
    script = """
    import _thread, signal
    from harvest.threads import exclusive

    signal.signal(signal.SIGINT, signal.default_int_handler)
    case, static = harvest.load("schaefer"), harvest.static
    holding, done = threading.Event(), threading.Event()
    threading.Thread(target=exclusive()(lambda: holding.set() or done.wait())).start()
    holding.wait()
    try:
        threading.Timer(0.2, _thread.interrupt_main).start()
        static(case)
    except KeyboardInterrupt:
        print("interrupted")
    done.set()
    print(static(case).status)
    """
    assert output(script).split() == ["interrupted", "verified"]


def test_a_solver_is_muted_and_other_threads_are_not(output):
    script = """
    from harvest.model.solvers import solver_call

    with solver_call(), ThreadPoolExecutor() as pool:
        print("dropped")
        pool.submit(print, "kept")
    """
    assert output(script).split() == ["kept"]
