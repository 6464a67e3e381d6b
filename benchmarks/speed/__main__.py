"""Every contender in one run, printed as the tables of docs/benchmarks.md. From the top of the checkout:

pip install -e ".[benchmark]" && python -m benchmarks.speed
"""

from __future__ import annotations

import argparse
import compileall
import os
import platform
import sys
from importlib.metadata import version

import harvest
from benchmarks.speed import accuracy, targets
from benchmarks.speed.accuracy import ACCURACY, PEERS, Run
from benchmarks.speed.peers.problems import PROBLEMS

_GROUPS = {group.__name__: group for group in targets.GROUPS}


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
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--without", nargs="+", default=[], choices=["GEKKO", *_GROUPS], help="to save time")
    without = parser.parse_args().without
    compileall.compile_dir(harvest.__path__[0], quiet=1)  # as pip does, unless the install is editable
    versions = ", ".join(f"{name} {version(name)}" for name in ("casadi", "gekko", "numpy", "scipy"))
    machine = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    print(f"{machine}; Python {platform.python_version()}, {versions}\n")
    peers = [peer for peer in PEERS if peer not in without]
    _row("Problem", "Accuracy", "Harvest, verified", *peers)
    _row(*["---"] * (3 + len(peers)))
    own, others = {}, {}
    for name, wanted in ACCURACY.items():
        own[name], others[name] = accuracy.of_harvest(name), {p: accuracy.of_peer(p, name) for p in peers}
        _row(name, f"{wanted:.0e}", *(_cell(name, run) for run in (own[name], *others[name].values())))

    bench = targets.Bench(own, others)
    print(f"\nA unit is {bench.unit:.2f} s.\n")
    _row("Work", "Measured", "Target", "Met")
    _row(*["---"] * 4)
    groups = [group for name, group in _GROUPS.items() if name not in without]
    missed = 0
    for *cells, met in (row for group in groups for row in group(bench)):
        _row(*cells, "Yes" if met else "**No**")
        missed += not met
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
