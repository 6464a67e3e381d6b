"""What the data cannot tell, and what would help."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from harvest.case.schema.fit import INITIAL
from harvest.estimation.intervals import OPTIMA, Intervals
from harvest.estimation.problem import Problem
from harvest.estimation.steady import Key

_CALLED = {"msy": "MSY", "biomass": "B_MSY", "status": "B/B_MSY", "pressure": "F/F_MSY"}
_CALLED |= {"static": "the optimal", "golden": "the golden rule's"}
_MOVES = 2.0  # in the coordinate: an estimate that changes so much along an open profile is on its ridge
_NAMED = 8


class Verdicts(NamedTuple):
    identified: bool
    unknown: tuple[str, ...]
    remedies: tuple[str, ...]
    doubts: list[str]
    inherited: str
    notes: list[str]


def called(problem: Problem, key: Key) -> str:
    kind, name = key
    if kind == "estimate":
        return name
    if kind in OPTIMA:
        return f"{_CALLED[kind]} {name}"
    return _CALLED[kind] + f" of {name}" * (len(problem.stocks) > 1 and bool(name))


def _listed(names: list[str], word: str = "and") -> str:
    names = names if len(names) <= _NAMED else [*names[: _NAMED - 1], f"{len(names) - _NAMED + 1} more"]
    return f"{', '.join(names[:-1])} {word} {names[-1]}" if len(names) > 1 else names[0]


def _remedies(intervals: Intervals, loose: dict[Key, list[int]]) -> Iterator[str]:
    problem, best, count = intervals.problem, intervals.best, len(intervals.problem.unknowns)
    ridges = []
    for key, signs in loose.items():
        for side in (intervals.profiles[key].sides[sign] for sign in signs):
            moved = np.abs(side.last.w[:count] - best.w[:count]) > _MOVES
            names = [u.name for u, far in zip(problem.unknowns, moved, strict=True) if far]
            ridges += [names or [key[1]]] * bool(names or key[0] == "estimate")
    # To hold any estimate on a ridge is to hold every longer ridge that has them all.
    least = [ridge for ridge in ridges if not any({*other} < {*ridge} for other in ridges)]
    if said := list(dict.fromkeys(_listed(ridge, "or") for ridge in least)):
        yield f"A prior or a known value for {'; and for '.join(said[:3])}."
    for unknown in (each for each in problem.unknowns if [each.name] in ridges):  # it runs off alone
        profile = intervals.profiles["estimate", unknown.name]
        if profile.runs_off < 0 and not unknown.coordinate.unit and not unknown.name.endswith(INITIAL):
            yield f"If {unknown.name} can be negative, limits that allow it."
    if any(key[0] in ("msy", "biomass", "status") for key in loose) or (problem.stocks and not intervals.msy):
        yield "An absolute estimate of the stock, or an index that covers both a decline and a recovery."
    elif not problem.stocks:
        yield "Longer series, or a series of another state."


def judge(intervals: Intervals) -> Verdicts:
    problem, profiles = intervals.problem, intervals.profiles

    def ending(*ends: str) -> dict[Key, list[int]]:
        sides = {
            key: [s for s, side in each.sides.items() if side.end in ends] for key, each in profiles.items()
        }
        return {key: signs for key, signs in sides.items() if signs}

    loose, lost, doubts = ending("open", "limit"), ending("lost"), []
    names = [called(problem, key) for key in loose]
    if loose:
        ways = {"no lower limit": [-1], "no upper limit": [1], "no limit either way": [-1, 1]}
        groups = {
            way: [called(problem, key) for key in loose if loose[key] == signs] for way, signs in ways.items()
        }
        said = "; ".join(f"{way} on {_listed(group, 'or')}" for way, group in groups.items() if group)
        within = ", within the case's own limits" * bool(ending("limit") and problem.table.limits)
        doubts.append(f"The data set {said}{within}.")
    if lost:
        which = _listed([called(problem, key) for key in lost])
        doubts.append(f"The profile of {which} could not be followed to its end.")
    inherited = f"It rests on a fit that does not identify {_listed(names, 'or')}." if loose else ""
    notes = []
    for j, unknown in enumerate(problem.unknowns):
        if intervals.programme.on_limits(intervals.best.w)[j]:
            notes.append(f"The estimate of {unknown.name} is on its limit.")
    if problem.priors.numel():
        notes.append("The estimates and their intervals rest on the priors as well as the data.")
    remedies = tuple(_remedies(intervals, loose)) if loose else ()
    return Verdicts(not loose and not lost, tuple(names), remedies, doubts, inherited, notes)


def idle_settings(problem: Problem) -> Iterator[str]:
    """An override of an estimate looks as if it fixed that."""
    for target in problem.case.overrides:
        if (name := target.removeprefix("parameters.").removeprefix("states.")) in problem.table.estimate:
            yield f"{name} is estimated, so setting it only changed its first value."
