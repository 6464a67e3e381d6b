"""Every contender in one run, printed as the tables of docs/benchmarks.md. From the top of the checkout:

pip install -e ".[benchmark]" && python -m benchmarks.speed
"""

from __future__ import annotations

import os
import platform
import sys
from importlib.metadata import version

from benchmarks.speed import accuracy, targets
from benchmarks.speed.accuracy import ACCURACY, PEERS, Run
from benchmarks.speed.peers.problems import PROBLEMS


def _cell(name: str, run: Run | None) -> str:
    if run is None:
        return "Failed"
    known_to = PROBLEMS[name].known_to
    error = f"error {run.error:.0e}" if run.error > known_to else f"error under {known_to:.0e}"
    text = f"{run.seconds:.2f} s, {error}" + (f", {run.intervals} intervals" if run.intervals else "")
    return text if run.error <= ACCURACY[name] else f"Not reached: {text}"


def _row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> int:
    versions = ", ".join(f"{name} {version(name)}" for name in ("casadi", "gekko", "numpy", "scipy"))
    machine = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    print(f"{machine}; Python {platform.python_version()}, {versions}\n")
    _row("Problem", "Accuracy", "Harvest, verified", *PEERS)
    _row(*["---"] * (3 + len(PEERS)))
    runs = {}
    for name, wanted in ACCURACY.items():
        runs[name] = [accuracy.of_harvest(name), *(accuracy.of_peer(solve, name) for solve in PEERS.values())]
        _row(name, f"{wanted:.0e}", *(_cell(name, run) for run in runs[name]))

    print()
    _row("Work", "Measured", "Target", "Met")
    _row(*["---"] * 4)
    own, *peers = runs["halibut"]
    groups = (
        lambda: [targets.in_process(own, [run for run in peers if run])],
        targets.start_up,
        lambda: targets.sweeps(runs["fin-whale"][1].intervals),
        targets.growth,
        lambda: [targets.size()],
        targets.papers,
    )
    missed = 0
    for *cells, met in (row for group in groups for row in group()):
        _row(*cells, "Yes" if met else "**No**")
        missed += not met
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
