"""Time to a given accuracy. A peer is charged only for one solve, on the coarsest mesh that will do."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from dataclasses import dataclass

import harvest
from benchmarks.speed.measure import timed
from benchmarks.speed.peers import expert, gekko_local, opti
from benchmarks.speed.peers.problems import PROBLEMS, Problem
from harvest.model.equations import forget_compiled

ACCURACY = {"halibut": 1e-8, "fin-whale": 1e-8, "lotka-volterra": 1e-5, "mehta-singular": 1e-6}
PEERS: dict[str, Callable[[Problem, int], float]] = {
    "Expert, IPOPT": functools.partial(expert.solve, tuning="IPOPT"),
    "Expert, Fatrop": functools.partial(expert.solve, tuning="Fatrop"),
    "Expert, untuned": functools.partial(expert.solve, tuning="untuned"),
    "CasADi Opti": opti.solve,
    "GEKKO": gekko_local.solve,
}
_MESHES = (25, 50, 100, 150, 200, 300, 400, 500, 700, 1000, 1500, 2000)
_PATIENCE = 12.0  # seconds for one solve, after which no finer mesh is tried


@dataclass(frozen=True)
class Run:
    seconds: float
    error: float
    intervals: int | None = None


def of_harvest(name: str) -> Run:
    """Reading the case, building every function and solver, all starts, and all checks."""

    def solve() -> float:
        forget_compiled()
        result = harvest.dynamic(harvest.load(name))
        assert result.status == "verified", result.message
        return result.value

    seconds, value = timed(solve, repeats=5)
    return Run(seconds, abs(value / PROBLEMS[name].exact - 1))


def of_peer(peer: str, name: str) -> Run | None:
    """The first mesh that reaches the accuracy, or else the most accurate one; None if no mesh was solved."""
    problem, runs = PROBLEMS[name], []
    for intervals in _MESHES:
        print(f"{name}: {peer} on {intervals} intervals", file=sys.stderr)
        work = functools.partial(PEERS[peer], problem, intervals)
        try:
            seconds, value = timed(work, repeats=1)
        except Exception:  # GEKKO raises no narrower type
            continue
        runs.append(Run(seconds, abs(value / problem.exact - 1), intervals))
        if runs[-1].error <= ACCURACY[name]:
            return Run(min(seconds, timed(work, repeats=2)[0]), runs[-1].error, intervals)
        if seconds > _PATIENCE:
            break
    return min(runs, key=lambda run: run.error, default=None)
