"""Clocks, for work in this process and for whole processes."""

from __future__ import annotations

import subprocess
import sys
import time
from collections.abc import Callable
from typing import TypeVar

_T = TypeVar("_T")

# Run in a fresh interpreter, it prints the peak memory in MB of the command that it is given.
_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
"""


def timed(work: Callable[[], _T], repeats: int = 3) -> tuple[float, _T]:
    """The shortest wall time of some runs, and the last result. Slow work is not repeated."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
        if times[-1] > 5:
            break
    return min(times), result


def python(*arguments: str, repeats: int = 3) -> float:
    """The wall time of a whole process, which must exit with status 0."""
    command = [sys.executable, *arguments]
    return timed(lambda: subprocess.run(command, check=True, capture_output=True), repeats)[0]


def harvest(*arguments: str, repeats: int = 3) -> float:
    return python("-m", "harvest", *arguments, repeats=repeats)


def harvest_with_memory(*arguments: str) -> tuple[float, float]:
    """The wall time, and the peak memory in MB of the largest process. It needs Linux or macOS."""
    command = [sys.executable, "-c", _PEAK, sys.executable, "-m", "harvest", *arguments]
    seconds, done = timed(lambda: subprocess.run(command, check=True, capture_output=True, text=True), 1)
    return seconds, float(done.stdout)


def harvest_until_answer(*arguments: str) -> tuple[float, float]:
    """The wall times until the first line of output, and until the process ends."""
    started, command = time.perf_counter(), [sys.executable, "-m", "harvest", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        assert process.stdout and "verified" in process.stdout.readline()
        answered = time.perf_counter() - started
        process.stdout.read()
    assert process.returncode == 0
    return answered, time.perf_counter() - started
