"""Policies that repeat: seasonal ones, and those whose best long run is a cycle of its own.

The NLP holds the approach and a few turns of the cycle. Once a turn ends in the states and shadow prices with
which it began, it is repeated for ever.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from harvest.model.batch import Array
from harvest.optimal.dynamic.arcs.fine import arc_labels
from harvest.optimal.dynamic.arcs.polish import Polished, polish
from harvest.optimal.dynamic.discretise.path import Piecewise, joined, runs
from harvest.optimal.dynamic.discretise.scaling import Scaled
from harvest.optimal.dynamic.discretise.transcription import prices_at
from harvest.progress import progress

CLOSURE = 1e-6  # the tolerance on a turn's return to its start


@dataclass(frozen=True)
class Cycle:
    start: float
    end: float
    gap: float  # between the end of the turn and its start


def marks_of(scaled: Scaled, path: Piecewise, until: float) -> Array:
    """The times up to `until` at which the path is in one and the same phase, away from any switch."""
    edges = np.append(path.t[[first for first, _ in runs(arc_labels(scaled, path))]], np.inf)
    season = scaled.problem.seasons.period
    times: Array = np.linspace(until - (season or 0.3 * until), until, 200)
    room = np.abs(times[:, None] - edges).min(axis=1)
    reference, reach = (
        times[np.argmax(room)],
        min(room.max() / 2, 2 * path.h[path.interval_at(times[np.argmax(room)])]),
    )
    if season:
        return np.arange(reference % season, until + 1e-9 * season, season)

    def shape(times: Array) -> Array:
        return scaled.shape(scaled.to_x(path.at(path.y, times)))

    origin, normal = (
        shape(np.array(reference)),
        np.diff(shape(reference + np.array([-reach, reach])), axis=0)[0],
    )
    times = path.times([0.0, 0.5]).ravel()
    times = np.append(times[times < until], until + reach)
    offsets = shape(times) - origin
    side, amplitude = offsets @ normal, np.abs(offsets[times > until / 3]).max()
    k = np.flatnonzero((side[:-1] < 0) & (side[1:] >= 0))
    early, late = times[k], times[k + 1]
    for _ in range(45 if len(k) else 0):
        middle = (early + late) / 2
        behind = (shape(middle) - origin) @ normal < 0
        early, late = np.where(behind, middle, early), np.where(behind, late, middle)
    if amplitude < 1e-2 or not len(k):
        return np.empty(0)
    return late[np.abs(shape(late) - origin).max(axis=1) < 0.2 * amplitude]


def gaps(scaled: Scaled, path: Piecewise, marks: Array) -> Array:
    """For each turn, how far its end is from its start, in stocks and in what they are worth."""
    states = np.abs(np.diff(scaled.shape(scaled.natural(path, marks).x), axis=0)).max(axis=1)
    costates = path.at(path.costate, marks)
    size = np.abs(path.costate[:, 0]).max() + 1e-6
    return np.maximum(states, np.abs(np.diff(costates, axis=0)).max(axis=1) / size)


def keeps_swinging(scaled: Scaled, path: Piecewise, marks: Array) -> bool:
    """Whether the last turn is about as wide as the earlier ones, which tells a cycle from a spiral."""
    if len(marks) < 3:
        return False
    turns = np.linspace(marks[:-1], marks[1:], 60)
    widths = np.ptp(scaled.shape(scaled.natural(path, turns).x), axis=0).max(axis=1)
    return bool(scaled.problem.seasons.period or widths[-1] > 0.9 * widths[(len(widths) - 1) // 2])


def close_cycle(
    scaled: Scaled, path: Piecewise, marks: Array, longest: float
) -> tuple[Polished, Cycle] | None:
    """The polished path as far as its first turn that closes, or None if no turn does before `longest`."""
    copies, least, found = 2, np.inf, None
    gap = gaps(scaled, path, marks)
    turn = int(np.argmax(gap <= max(2 * gap.min(), 0.3 if scaled.problem.seasons.autonomous else 1e-3)))
    for _ in range(9):
        progress("closing the cycle")
        start, end = marks[turn : turn + 2]
        if end + copies * (end - start) > longest:
            break
        guess = joined([path.between(0.0, end), *[path.between(start, end)] * copies])
        result = polish(scaled, guess, prices_at(scaled, path, end), margin=(end - start) / 2)
        path = result.path
        marks = marks_of(scaled, path, path.t[-1] - (end - start) / 2)
        if len(marks) < 2:
            break
        # A late turn may close less tightly, as what follows it counts for less.
        gap = gaps(scaled, path, marks) * np.exp(-np.minimum(scaled.problem.discount * marks[:-1] / 2, 6.0))
        turn = int(np.argmax(gap <= max(CLOSURE / 2, gap.min())))
        if result.settled and gap[turn] < min(least, 1e-3):
            found = result, Cycle(float(marks[turn]), float(marks[turn + 1]), float(gap[turn]))
        if gap[turn] <= CLOSURE / 2 or not (result.settled or gap[turn] < least / 2):
            break
        if gap[turn] > least / 20:
            copies = max(2 * copies, turn)
        least = min(least, gap[turn])
    return found
