"""The speed targets. Each group gives rows of (work, what was measured, target, whether it is met)."""

from __future__ import annotations

import functools
import json
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.speed import measure
from benchmarks.speed.accuracy import ACCURACY, Run
from benchmarks.speed.peers import expert, scipy_static
from benchmarks.speed.peers.problems import PROBLEMS

Row = tuple[str, str, str, bool]


@dataclass(frozen=True)
class Bench:
    """The times to a given accuracy, by problem and then by peer."""

    own: dict[str, Run]
    peers: dict[str, dict[str, Run | None]]

    @functools.cached_property
    def unit(self) -> float:
        """The whole-process time of the Opti script on the halibut problem, at 500 intervals."""
        return measure.python("-m", "benchmarks.speed.peers.opti", "halibut", "500")

    def fastest(self, name: str) -> Run:
        reached = (run for run in self.peers[name].values() if run and run.error <= ACCURACY[name])
        return min(reached, key=lambda run: run.seconds)

    def within(self, work: str, seconds: float, units: float, memory: float = 0, most: float = 0) -> Row:
        figures, target = f"{seconds / self.unit:.1f} units", f"{units:g}"
        if most:
            figures, target = f"{figures}, {memory:,.0f} MB", f"{target}, in {most:,.0f} MB"
        return work, figures, target, seconds <= units * self.unit and memory <= most


def in_process(bench: Bench) -> Iterator[Row]:
    for name, own in bench.own.items():
        ratio, target = own.seconds / bench.fastest(name).seconds, 0.5 if name == "halibut" else 1
        yield f"{name}, against the fastest peer", f"{ratio:.1f} of its time", f"{target:g}", ratio <= target


def start_up(bench: Bench) -> Iterator[Row]:
    command = ("run", "halibut", "--only", "dynamic", "--no-report")
    yield bench.within(f"`harvest {' '.join(command)}`", measure.harvest(*command), 1)
    casadi = measure.python("-c", "import casadi", repeats=7)
    for arguments in (["--help"], ["check", "fin-whale"]):
        ratio = measure.harvest(*arguments, repeats=7) / casadi
        yield (
            f"`harvest {' '.join(arguments)}`",
            f"{ratio:.1f} times `import casadi`",
            "At most 4",
            ratio <= 4,
        )


def sweeps(bench: Bench) -> Iterator[Row]:
    own = measure.harvest(
        "sweep", "fin-whale", "--vary", "discount=0.01:0.2:100", "--only", "dynamic", "--no-report", repeats=2
    )
    problems = [PROBLEMS["fin-whale"].with_discount(rate) for rate in np.linspace(0.01, 0.2, 100).tolist()]
    work = functools.partial(expert.sweep, problems, bench.fastest("fin-whale").intervals)
    peer = min(measure.timed(functools.partial(work, tuning), 1)[0] for tuning in ("IPOPT", "Fatrop"))
    yield (
        "100 fin-whale dynamic optima, against the expert",
        f"{own / peer:.1f} of its time",
        "1",
        own <= peer,
    )
    own = measure.harvest("sweep", "pratama", "--vary", "p2=50:150:1000", "--no-report", repeats=2)
    peer = 50 * measure.timed(lambda: [scipy_static.solve(price) for price in np.linspace(50, 150, 20)], 1)[0]
    label, figures, target, met = bench.within("1,000 Pratama static optima", own, 2)
    yield label, f"{figures}; a SciPy loop takes {peer / bench.unit:.0f}", target, met


def growth(_: Bench) -> Iterator[Row]:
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


def chain_of_patches(count: int, zones: int) -> str:
    """Logistic patches in a row, with migration between neighbours and a fleet for each zone."""
    lines = []
    for i in range(count):
        moving = "".join(f" + 0.1*(x{j} - x{i})" for j in (i - 1, i + 1) if 0 <= j < count)
        growth = f"{0.3 + 0.6 * i / count:.3f}*x{i}*(1 - x{i}/{100 + 150 * i / count:g})"
        rate = f"{growth}{moving} - 0.01*E{i * zones // count}*x{i}"
        lines += [f"[states.x{i}]", f"rate = {json.dumps(rate)}", "initial = 80"]
    for zone in range(zones):
        stock = " + ".join(f"x{i}" for i in range(count) if i * zones // count == zone)
        lines += [
            f"[efforts.E{zone}]",
            "max = 150",
            f'revenue = "0.1*E{zone}*({stock})"',
            f'cost = "20*E{zone}"',
        ]
    return "\n".join([*lines, "[economics]", "discount = 0.05", ""])


def size(bench: Bench) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "chain.toml")).write_text(chain_of_patches(100, 1), encoding="utf-8")
        seconds, memory = measure.harvest_with_memory(
            "run", str(path), "--only", "static,dynamic", "--no-report"
        )
        yield bench.within("100 patches and one effort, static and dynamic", seconds, 10, memory, 600)
        seconds, memory = measure.harvest_with_memory("run", str(path), "--out", folder)
        yield bench.within("The same, with every default analysis and the report", seconds, 30, memory, 1024)


def first_steps(bench: Bench) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        measure.harvest("new", path := str(Path(folder, "mine.toml")), repeats=1)
        answered, ended = min(measure.harvest_until_answer("run", path, "--out", folder) for _ in range(2))
        yield bench.within("The case from `harvest new`: its answer on the screen", answered, 1)
        yield bench.within("The same, with its report", ended, 2)
        seconds = measure.harvest("run", "pratama", "mehta", "--out", folder)
        yield bench.within("`harvest run pratama mehta`", seconds, 10)


def table(bench: Bench) -> Iterator[Row]:
    """The fin whale's sustained profit, from its closed form."""
    effort = np.linspace(1, 7000, 5000).round(2)
    profit = (4 * (1 - effort / 8000) - 0.4) * effort
    with tempfile.TemporaryDirectory() as folder:
        rows = (f"{one:.2f},{other:.3f}" for one, other in zip(effort, profit, strict=True))
        (path := Path(folder, "table.csv")).write_text("\n".join(["E,profit", *rows]), encoding="utf-8")
        seconds = measure.harvest("compare", "fin-whale", str(path), "--strict", "--out", folder)
    yield bench.within("`compare` on 5,000 rows", seconds, 5)


def diagrams(bench: Bench) -> Iterator[Row]:
    script = "import harvest; assert harvest.bifurcation({!r}).status == 'verified'"
    names = ("mukherjee", "roy", "pratama", "mehta", "pp2")
    slowest = max(measure.python("-c", script.format(name), repeats=1) for name in names)
    yield bench.within("The slowest of five bifurcation diagrams, whole process", slowest, 3)


GROUPS = (in_process, start_up, sweeps, first_steps, table, size, growth, diagrams)
