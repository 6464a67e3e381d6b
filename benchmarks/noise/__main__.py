"""python -m benchmarks.noise: Reed's problem (1979), whose rule and value have a closed form."""

from __future__ import annotations

import functools
import math
import sys

import numpy as np

import harvest
from benchmarks.noise import peers
from benchmarks.speed.measure import timed
from harvest.model import model_of
from harvest.model.equations import forget_compiled
from harvest.model.loop.world import World
from harvest.optimal.bellman.feedback.solve import Solver

_ESCAPEMENT, _VALUE = 43.66968598, 326.3681987
_NODES = (125, 250, 500, 1000, 2000, 4000, 8000)
_PATHS, _YEARS, _SHARE, _LIMIT = 10_000, 100, 0.25, 45
_FASTER, _SLOWER = 5.0, 2.0  # the targets
_CASE = """
states.x = { next = "Z*2*(x - h)/(1 + 0.01*(x - h))", initial = 100 }
shocks.Z = { values = [0.8, 1, 1.2], probabilities = [0.25, 0.5, 0.25] }
efforts.h.catch = "h"
constraints.there = "h <= x"
economics = { discount = 0.05, profit = "h - 10*log(x/(x - h))" }
"""
_RULE = f"""
[rules]
paths = {_PATHS}
horizon = {_YEARS}
limit = "x >= {_LIMIT}"
beside = []
share.efforts.h = "{_SHARE}*x"
"""


def _afresh(analysis: str, text: str) -> harvest.Result:
    forget_compiled()
    result = getattr(harvest, analysis)(harvest.load(text))
    assert result.status == "verified", result.message
    return result


def _rule_alone() -> tuple[float, float]:
    """What the peer gives too: no simulation, no rule without noise, and no optimal policy to agree with."""
    forget_compiled()
    with np.errstate(all="ignore"):
        solved = Solver(World(model_of(harvest.load(_CASE))), {}).answer().fine
    stock = np.array([[100.0]])
    return 100 - float(solved.grid.read(solved.efforts[0], stock)[0]), float(solved.at(stock)[0])


def _accurate(name: str, seconds: float, escapement: float, value: float) -> bool:
    errors = abs(escapement / _ESCAPEMENT - 1), abs(value / _VALUE - 1)
    print(f"{name}: {seconds:.3f} s, the escapement to {errors[0]:.0e} and the value to {errors[1]:.0e}")
    return errors[0] <= 1e-4 and errors[1] <= 1e-5


def feedback() -> bool:
    whole, result = timed(functools.partial(_afresh, "feedback", _CASE), 5)
    ours, found = timed(_rule_alone, 5)
    accurate = _accurate("Harvest, verified", whole, result.escapement, result.value)
    accurate &= _accurate("Harvest, the rule alone", ours, *found)
    peers.discrete_dp(_NODES[0])  # so that Numba's compiling is not charged
    for count in _NODES:
        theirs, found = timed(functools.partial(peers.discrete_dp, count))
        if _accurate(f"DiscreteDP on {count} stocks", theirs, *found):
            break
    print(f"DiscreteDP takes {theirs / ours:.1f} times as long as the rule, {theirs / whole:.1f} as all.")
    return accurate and theirs >= _FASTER * ours


def trial() -> bool:
    ours, result = timed(functools.partial(_afresh, "rules", _CASE + _RULE), 9)
    theirs, found = timed(functools.partial(peers.loop, _PATHS, _YEARS, _SHARE, _LIMIT), 9)
    (row,) = result.rows
    print(f"Harvest: {ours:.3f} s, {row.value:.2f}. NumPy: {theirs:.3f} s, {found['value']:.2f}.")
    print(f"Harvest takes {ours / theirs:.1f} times as long.")
    agree = abs(row.value - found["value"]) < 4 * math.hypot(row.standard_error, found["standard_error"])
    return agree and ours <= _SLOWER * theirs


if __name__ == "__main__":
    sys.exit(int(not all([feedback(), trial()])))
