"""python -m benchmarks.fit speed [FILE], or python -m benchmarks.fit coverage [SERIES]."""

from __future__ import annotations

import argparse
import collections
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import harvest
from benchmarks.fit import schaefer
from harvest.model.equations import forget_compiled

_LEVEL, _TARGET, _AGREE = 1.920729, 5.0, 2e-3
_SPEED = 'estimate = ["r", "K", "q"]'
_CASE = """
parameters = {{ r = 0.5, K = 1000, q = 0.01 }}
states.x = {{ rate = "r*x*(1 - x/K) - {catch}", initial = "K" }}
efforts.E.catch = "{catch}"
[fit]
data = {{ year = {years}, catch = {catches}, index = {index} }}
catches.E = "catch"
series.index.equals = "q*x"
{more}
"""


def _fit(catches: np.ndarray, index: np.ndarray, catch: str, more: str) -> harvest.Result:
    columns = {"years": [*range(len(index))], "catches": catches.tolist(), "index": index.tolist()}
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "case.toml")).write_text(_CASE.format(**columns, catch=catch, more=more))
        return harvest.fit(harvest.load(path))


def speed(file: str | None) -> bool:
    from benchmarks.fit import peer

    series = np.loadtxt(file, delimiter=",", skiprows=1)[:, 1:].T if file else schaefer.simulated(0)
    _fit(*series, "E", _SPEED + "\ndraws = 16")  # so that neither is charged for its imports
    forget_compiled()
    clock = [time.process_time()]
    result = _fit(*series, "E", _SPEED)
    clock.append(time.process_time())
    limits = peer.fit(*series)
    ours, theirs = np.diff([*clock, time.process_time()])
    found = {**result.estimates, "MSY": result.msy}
    # A refit that stalls makes an interval too narrow, and never too wide.
    shares = np.array(
        [np.divide([found[n].low, found[n].value, found[n].high], limits[n]) - 1 for n in limits]
    )
    gap = max(shares[:, 0].max(), np.abs(shares[:, 1]).max(), -shares[:, 2].min())
    for name, own in limits.items():
        print(f"{name}: {found[name].low:.6g} to {found[name].high:.6g}; lmfit {own[0]:.6g} to {own[2]:.6g}")
    print(f"Harvest, {result.status}: {ours:.2f} s. lmfit: {theirs:.2f} s.")
    print(f"Ratio {theirs / ours:.1f}.")
    return result.status == "verified" and gap <= _AGREE and theirs >= _TARGET * ours


def coverage(count: int) -> bool:
    truth, tally = schaefer.R * schaefer.K / 4, collections.Counter[str]()
    more = 'estimate = ["r", "K", "q", "x.initial"]\nseries.index.timing = "mean"\ndraws = 16'
    for seed in range(count):
        result = _fit(*(series := schaefer.simulated(seed)), "q*E*x", more)
        low, high, least = result.msy.low or 0.0, result.msy.high or np.inf, schaefer.least_nll(*series)
        rises = [schaefer.least_nll(*series, end) - least for end in (low, high) if 0 < end < np.inf]
        tally[result.status] += 1
        tally["covered" if low <= truth <= high else "too low" if high < truth else "too high"] += 1
        tally["disputed"] += abs(result.nll - least) > 1e-6 or any(abs(r - _LEVEL) > 1e-3 for r in rises)
        print(f"{seed + 1}: {dict(tally)}", file=sys.stderr)
    share = tally["covered"] / count
    print(f"Coverage {share:.1%} ± {np.sqrt(share * (1 - share) / count):.1%}: {dict(tally)}")
    return not tally["disputed"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    studies = parser.add_subparsers(dest="study", required=True)
    studies.add_parser("speed").add_argument("file", nargs="?", help="year,catch,index; default: simulated")
    studies.add_parser("coverage").add_argument("series", nargs="?", type=int, default=200)
    asked = parser.parse_args()
    return int(not (speed(asked.file) if asked.study == "speed" else coverage(asked.series)))


if __name__ == "__main__":
    sys.exit(main())
