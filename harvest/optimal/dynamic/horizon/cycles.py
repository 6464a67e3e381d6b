"""Policies that repeat: seasonal ones, and those whose best long run is a cycle of its own.

The NLP holds the approach and a few turns. Turns are cut at a Poincaré section: a fixed phase of the season,
or a plane across the path. Once one ends in the states and costates with which it began, it is a periodic
orbit of the canonical system, and is repeated for ever (Grass and others, Optimal Control of Nonlinear
Processes, 2008, chapter 7).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from harvest.model.batch import Array, Mask
from harvest.optimal.dynamic.arcs.polish import Polished, polish
from harvest.optimal.dynamic.discretise.mesh import change_times
from harvest.optimal.dynamic.discretise.path import Piecewise, joined
from harvest.optimal.dynamic.discretise.settings import MESH, SCALING
from harvest.optimal.dynamic.horizon.settings import CYCLE
from harvest.optimal.dynamic.nlp.interval import prices_at
from harvest.progress import progress


@dataclass(frozen=True)
class Cycle:
    start: float
    end: float
    gap: float  # between the end of the turn and its start


def section_times(path: Piecewise, until: float) -> Array:
    """The times up to `until` at which the path is in one and the same phase, away from any switch."""
    season = path.problem.period
    times: Array = np.linspace(until - (season or CYCLE.recent * until), until, CYCLE.points)
    room = np.abs(times[:, None] - path.arc_starts).min(axis=1)
    reference = times[np.argmax(room)]
    if season:
        times = np.arange(reference % season, until + MESH.coincident * season, season)
        return times[times >= path.problem.seasons.since]
    reach = min(room.max() / 2, 2 * path.h[path.interval_at(reference)])
    before, origin, after = path.relative(reference + np.array([-reach, 0.0, reach]))

    def crossed(times: Array) -> Mask:
        return (path.relative(times) - origin) @ (after - before) >= 0

    times = path.times([0.0, 0.5]).ravel()
    times = np.append(times[times < until], until + reach)
    amplitude = np.abs(path.relative(times[times > CYCLE.transient * until]) - origin).max()
    k = np.flatnonzero(np.diff(1 * crossed(times)) > 0)
    if amplitude < CYCLE.least_amplitude or not len(k):
        return np.empty(0)
    times = change_times(crossed, times[k], times[k + 1], CYCLE.rounds)
    return times[np.abs(path.relative(times) - origin).max(axis=1) < CYCLE.near * amplitude]


def _widths(path: Piecewise, sections: Array) -> Array:
    """How far the stocks range in each turn."""
    turns = np.linspace(sections[:-1], sections[1:], CYCLE.turn_points)
    return np.asarray(np.ptp(path.relative(turns), axis=0).max(axis=1))


def _gaps(path: Piecewise, sections: Array) -> Array:
    """For each turn, how far its end is from its start, in stocks and in what they are worth.

    Without seasons it is a share of the turn's width, or a spiral would close merely by shrinking.
    """
    costates = path.at(path.costate, sections) / (np.abs(path.costate[:, 0]).max() + SCALING.negligible)
    gaps = np.abs(np.diff(np.hstack([path.relative(sections), costates]), axis=0)).max(axis=1)
    return gaps if path.problem.period else gaps / np.minimum(_widths(path, sections), 1.0)


def keeps_swinging(path: Piecewise, sections: Array) -> bool:
    """Whether there are two turns or more, and the last is about as wide as the earlier ones."""
    if len(sections) <= 2:
        return False
    widths = _widths(path, sections)
    return bool(path.problem.period or widths[-1] > CYCLE.undamped * widths[(len(widths) - 1) // 2])


def close_cycle(path: Piecewise, sections: Array, latest: float = np.inf) -> tuple[Polished, Cycle] | None:
    """The polished path as far as its first turn that closes, or None if none does by `latest`."""
    problem, least, found, gap = path.problem, np.inf, None, _gaps(path, sections)
    enough = CYCLE.first_gap if problem.seasons.autonomous else CYCLE.first_seasonal_gap
    turn = int(np.argmax(gap <= max(2 * gap.min(), enough)))
    # The coarse path's own turns obey the equations, which a copy of one that does not close would not.
    turn, copies = (last := min(turn + 2, len(gap) - 1)), turn + 2 - last
    for _ in range(CYCLE.tries):
        progress("closing the cycle")
        start, end = sections[turn : turn + 2]
        guess = joined([path.between(0.0, end), *[path.between(start, end)] * copies])
        if len(guess) > CYCLE.most_intervals or guess.t[-1] > latest:
            break
        result = polish(guess, prices_at(path, end), margin=(end - start) / 2)
        path = result.path
        if len(sections := section_times(path, path.t[-1] - (end - start) / 2)) < 2:
            break
        # A late turn may close less tightly, as what follows it counts for less.
        fade = np.exp(-np.minimum(problem.discount * sections[:-1] / 2, CYCLE.most_discount))
        gap = _gaps(path, sections) * fade
        turn = int(np.argmax(gap <= max(CYCLE.closure / 2, gap.min())))
        if result.settled and gap[turn] < min(least, CYCLE.useful_gap):
            found = result, Cycle(float(sections[turn]), float(sections[turn + 1]), float(gap[turn]))
        if gap[turn] <= CYCLE.closure / 2 or not (result.settled or gap[turn] < least / 2):
            break
        # The best turn is spoilt by the start before it, or by the cut-off after it; both are moved away.
        copies = max(2 * (len(gap) - turn), turn if gap[turn] > least / CYCLE.progress else 0)
        least = min(least, gap[turn])
    return found
