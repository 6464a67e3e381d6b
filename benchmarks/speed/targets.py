"""The speed targets. Each gives rows of (work, what was measured, target, whether it is met)."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.speed import measure
from benchmarks.speed.accuracy import ACCURACY, Run
from benchmarks.speed.peers import opti, scipy_static
from benchmarks.speed.peers.problems import PROBLEMS

Row = tuple[str, str, str, bool]


def in_process(own: Run, peers: list[Run]) -> Row:
    best = min(run.seconds for run in peers if run.error <= ACCURACY["halibut"])
    figures = f"{best / own.seconds:.1f} times faster ({own.seconds:.2f} s against {best:.2f} s)"
    return "Halibut to 1e-8, in process", figures, "5 times faster", best >= 5 * own.seconds


def start_up() -> Iterator[Row]:
    own = measure.harvest("run", "halibut", "--only", "dynamic", "--no-report")
    peer = measure.python("-m", "benchmarks.speed.peers.opti", "halibut", "500")
    figures = f"{own / peer:.2f} of its time ({own:.2f} s against {peer:.2f} s)"
    yield (
        "`harvest run halibut --only dynamic --no-report`",
        figures,
        "No slower than Opti at 500 intervals",
        own <= peer,
    )
    casadi = measure.python("-c", "import casadi", repeats=7)
    for arguments in (["--help"], ["check", "fin-whale"]):
        ratio = measure.harvest(*arguments, repeats=7) / casadi
        yield (
            f"`harvest {' '.join(arguments)}`",
            f"{ratio:.1f} times `import casadi`",
            "At most 4",
            ratio <= 4,
        )


def sweeps(intervals: int) -> Iterator[Row]:
    """`intervals` is the mesh that Opti needs for the fin whale. A peer's time is scaled up from a sample."""
    own = measure.harvest(
        "sweep", "fin-whale", "--vary", "discount=0.01:0.2:100", "--only", "dynamic", "--no-report", repeats=2
    )
    problems = [PROBLEMS["fin-whale"].with_discount(rate) for rate in np.linspace(0.01, 0.2, 10).tolist()]
    for mesh in sorted({500, intervals}):
        peer = 10 * measure.timed(lambda: [opti.solve(problem, mesh) for problem in problems], 1)[0]  # noqa: B023
        figures = f"{peer / own:.0f} times faster ({own:.1f} s against {peer:.0f} s)"
        yield (
            f"100 fin-whale dynamic optima; Opti at {mesh} intervals",
            figures,
            "10 times faster",
            peer >= 10 * own,
        )
    own = measure.harvest("sweep", "pratama", "--vary", "p2=50:150:1000", "--no-report", repeats=2)
    peer = 20 * measure.timed(lambda: [scipy_static.solve(price) for price in np.linspace(50, 150, 50)], 1)[0]
    yield (
        "1,000 Pratama static optima",
        f"{own:.1f} s; the SciPy loop takes {peer:.0f} s",
        "Under 10 s",
        own < 10,
    )


def growth() -> Iterator[Row]:
    (few, small), (many, large) = (
        measure.harvest_with_memory("sweep", "pratama", "--vary", f"p2=50:150:{count}", "--no-report")
        for count in (500, 5000)
    )
    figures = f"{many / few:.1f} times the time; {small:.0f} MB, then {large:.0f} MB"
    yield (
        "5,000 sweep points against 500",
        figures,
        "At most 12 times; flat memory",
        many <= 12 * few and large < 1.05 * small,
    )
    seasonal = "economics.profit=(1 + 0.3*sin(2*pi*t) - c/x)*H*u"
    for label, extra in (("Halibut", ()), ("Halibut with a seasonal price", ("--set", seasonal))):
        short, long = (
            measure.harvest(
                "run",
                "halibut",
                "--only",
                "dynamic",
                "--no-report",
                "--set",
                f"dynamic.horizon={years}",
                *extra,
            )
            for years in (10, 100)
        )
        yield (
            f"{label}, over 100 years against 10",
            f"{long / short:.1f} times the time",
            "At most 12 times",
            long <= 12 * short,
        )


def chain_of_patches(count: int = 30, zones: int = 3) -> str:
    """Logistic patches in a row, with migration between neighbours and a fleet for each zone."""
    lines = []
    for i in range(count):
        moving = "".join(f" + 0.1*(x{j} - x{i})" for j in (i - 1, i + 1) if 0 <= j < count)
        rate = f"{0.3 + 0.02 * i:.2f}*x{i}*(1 - x{i}/{100 + 5 * i}){moving} - 0.01*E{i * zones // count}*x{i}"
        lines += [f"[states.x{i}]", f"rate = {json.dumps(rate)}", "initial = 80"]
    for zone in range(zones):
        stock = " + ".join(f"x{i}" for i in range(count) if i * zones // count == zone)
        lines += [
            f"[efforts.E{zone}]",
            "max = 150",
            f'revenue = "0.1*E{zone}*({stock})"',
            f'cost = "20*E{zone}"',
        ]
    return "\n".join([*lines, "[economics]", "discount = 0.05", "[static]", "[dynamic]", ""])


def size() -> Row:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "chain.toml")
        path.write_text(chain_of_patches(), encoding="utf-8")
        seconds, memory = measure.harvest_with_memory(
            "run", str(path), "--only", "static,dynamic", "--no-report"
        )
    figures = f"Verified in {seconds:.1f} s and {memory:.0f} MB"
    return (
        "30 patches and 3 efforts, static and dynamic",
        figures,
        "60 s and 2 GB",
        seconds <= 60 and memory <= 2048,
    )


def papers() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        seconds = measure.harvest("run", "mehta", "--out", folder)
    yield "`harvest run mehta`, with its report", f"Verified in {seconds:.0f} s", "60 s", seconds <= 60
    times = {}
    for name in ("mukherjee", "roy", "pratama", "mehta", "pp2"):
        script = f"import harvest; assert harvest.bifurcation(harvest.load({name!r})).status == 'verified'"
        times[name] = measure.python("-c", script, repeats=2)
    figures = ", ".join(f"{name} {seconds:.1f} s" for name, seconds in times.items())
    yield "Each bifurcation diagram, whole process", figures, "Under 5 s", max(times.values()) < 5
