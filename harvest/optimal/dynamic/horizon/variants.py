"""Guesses that are made from the best path itself, by repeating a part of it or leaving one out."""

from __future__ import annotations

import math

import numpy as np

from harvest.optimal.dynamic.arcs.fuller import stepwise
from harvest.optimal.dynamic.discretise.path import Piecewise, joined
from harvest.optimal.dynamic.horizon.settings import SELECTION


def recounted(path: Piecewise, more: bool) -> tuple[int, Piecewise] | None:
    """A path of pulses with its middle one doubled or left out, and how many it then has."""
    if stepwise(path):
        return None
    busy = (path.v[:, 0] > np.average(path.v[:, 0], axis=0, weights=path.h) + SELECTION.pulse).T
    starts = max((path.t[1:-1][row[1:] & ~row[:-1]] for row in busy), key=len)
    if len(starts) < SELECTION.least_pulses:
        return None
    one, other = starts[len(starts) // 2 - 1 :][:2]
    until, resume = (other, one) if more else (one, other)
    guess = joined([path.between(0.0, until), path.between(resume, path.t[-1])])
    mesh = np.append(guess.t[:-1] * path.t[-1] / guess.t[-1], path.t[-1])
    return len(starts) + (1 if more else -1), guess.replace(t=mesh)


def looped(path: Piecewise, until: float) -> tuple[float, Piecewise] | None:
    """A path that all but meets itself, with that loop repeated up to `until`; and the loop's period.

    By Bellman's principle, a detour that was worth making from some state is worth making from it again.
    """
    mesh = path.t[path.t < until]
    times = np.interp(np.linspace(0, len(mesh) - 1, SELECTION.loop_points), np.arange(len(mesh)), mesh)
    states = path.relative(times)
    apart = np.zeros((len(times), len(times)))
    for state in states.T:
        apart = np.maximum(apart, np.triu(np.abs(state - state[:, None])))
    furthest = np.maximum.accumulate(apart, axis=1)
    gaps = np.where(furthest > SELECTION.least_loop, apart / furthest, np.inf)
    if not (closing := gaps.min(axis=0) < SELECTION.loop_gap).any():
        return None
    gaps = gaps[:, times <= SELECTION.loop_grace * times[closing.argmax()]]
    start, end = times[list(np.unravel_index(gaps.argmin(), gaps.shape))]
    loop, turns = path.between(start, end), math.ceil((until - end) / (end - start))
    if turns * len(loop) > SELECTION.loop_intervals:
        return None
    return end - start, joined([path.between(0.0, end), *[loop] * turns]).between(0.0, until)
