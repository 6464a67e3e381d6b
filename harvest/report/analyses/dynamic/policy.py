"""A policy as an economist states it: "close the fishery for 10.63 years, then hold effort at 5,346"."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from harvest.case.access import spec_of
from harvest.model.equations import equations_of
from harvest.report.analyses.dynamic import periods
from harvest.report.shared.meaning import efforts_harvest
from harvest.report.shared.phrases import effort_called
from harvest.report.shared.units import amount, duration
from harvest.report.shared.words import capital, count, listing, number

if TYPE_CHECKING:
    from harvest.model.batch import Array
    from harvest.optimal.dynamic.result import Arc, DynamicResult

_STAGES = 4  # the most that one sentence tells
_LEVEL = 1e-3  # an effort that varies by less than this share of its size is held


def _course_of(result: DynamicResult, name: str, arc: Arc) -> Array:
    """The policy's points within an arc."""
    policy = result.policy
    assert policy is not None
    return policy.efforts[name][
        slice(np.searchsorted(policy.t, arc.start, "right"), np.searchsorted(policy.t, arc.end))
    ]


def _course(result: DynamicResult, name: str, effort: str, arc: Arc, for_ever: bool) -> tuple[str, str]:
    """What to do on an arc between the limits, and the word that goes before its length."""
    case, run = result._case, result.long_run
    if left := periods.escapement(result, arc):
        return left, "for"
    if for_ever and (step := periods.jump(result, name, effort, arc)):
        return step, ""
    settles = for_ever and run is not None and run.kind == "steady"
    last = run.efforts[name] if settles and run else arc.last
    values = np.concatenate([[arc.first], _course_of(result, name, arc), [last]])
    values[np.abs(values) < 1e-5 * np.abs(values).max()] = 0.0
    first, last, low, high = values[0], values[-1], values.min(), values.max()
    if high - low <= _LEVEL * np.abs(values).max():
        return f"hold {effort} at {amount(case, name, last)}", "for"
    if abs(last - first) < 0.8 * (high - low):
        settling = f" until it settles at {number(last)}" if settles else ""
        effort += f", from {number(first)} now," * (arc.start == 0)
        return f"vary {effort} between {number(low)} and {amount(case, name, high)}{settling}", "for"
    verb = "raise" if last > first else "lower"
    return f"{verb} {effort} gradually from {number(first)} to {amount(case, name, last)}", "over"


def _closes(result: DynamicResult, name: str, arc: Arc) -> bool:
    case = result._case
    sole = len(case.efforts) == 1 and spec_of(case).efforts[name].catch is not None
    idle = arc.kind == "min" or (arc.kind == "constrained" and not _course_of(result, name, arc).any())
    return sole and idle and arc.first == arc.last == 0 and efforts_harvest(case)


def _impulse(result: DynamicResult, effort: str, arc: Arc) -> str:
    changes = [
        ("take {} from {}" if size > 0 else "add {} to {}").format(
            amount(result._case, state, abs(size)), state
        )
        for state, size in (arc.takes or {}).items()
        if size
    ]
    return f"{listing(changes, most=3) or f'use {effort}'} at once"


def _stage(result: DynamicResult, name: str, effort: str, arc: Arc, for_ever: bool) -> str:
    """`effort` is what the sentence calls it."""
    case, link = result._case, "for"
    if arc.kind == "impulse":
        return _impulse(result, effort, arc)
    if _closes(result, name, arc):
        action = "close the fishery" + f" (set by '{arc.constraint}')" * bool(arc.constraint)
    elif arc.constraint == f"efforts.{name}.max_change":
        verb, link = "raise" if arc.last > arc.first else "lower", "over"
        action = f"{verb} {effort} as fast as allowed, to {amount(case, name, arc.last)}"
    elif arc.kind == "min" and arc.first == 0:
        action = f"keep {effort} at zero"
    elif arc.kind == "max" and effort == "effort":
        action = f"use full effort ({amount(case, name, arc.first)})"
    elif arc.kind in ("min", "max"):
        bound = "limit" if arc.kind == "max" else "minimum"
        action = f"keep {effort} at its {bound} of {amount(case, name, arc.first)}"
    else:
        action, link = _course(result, name, effort, arc, for_ever)
        action += f" (set by '{arc.constraint}')" if arc.constraint else ""
        action += " on average, in rapid pulses between its limits," * (arc.kind == "chatter")
        action = action.rstrip(",") if for_ever else action
    if for_ever:
        return action + " throughout" * (
            arc.start == 0 and link == "for" and not action.startswith(("vary", "leave"))
        )
    return f"{action} {link} {duration(case, arc.end - arc.start)}"


def _stages(result: DynamicResult, name: str, arcs: Sequence[Arc], for_ever: bool) -> list[str]:
    """A label is given once, and the bare name serves from then on."""
    effort, stages = effort_called(result._case, name), []
    for arc in arcs:
        stages.append(_stage(result, name, effort, arc, for_ever and arc is arcs[-1]))
        unnamed = arc.kind == "impulse" or _closes(result, name, arc)
        effort = effort if effort == "effort" or unnamed else name
    return stages


def _sequence(result: DynamicResult, name: str, arcs: Sequence[Arc], for_ever: bool) -> str:
    """Of many stages, the first two, and then the last or the time for which the fishery is closed."""
    if len(arcs) <= _STAGES:
        return ", then ".join(_stages(result, name, arcs, for_ever))
    first, second, last = _stages(result, name, [*arcs[:2], arcs[-1]], for_ever)
    if for_ever and result.long_run and result.long_run.kind == "steady":
        rest = f"after {count(len(arcs) - 3, 'more stage')}, from t = {number(arcs[-1].start)}"
        return f"{first}, then {second}; {rest}, {last}"
    closed = 0.0 if for_ever else sum(arc.end - arc.start for arc in arcs[2:] if _closes(result, name, arc))
    closures = f" that close the fishery for {duration(result._case, closed)} in all" if closed else ""
    return f"{first}, then {second}, then go through {len(arcs) - 2:,} more stages{closures}"


def _one_period(arcs: Sequence[Arc], start: float, period: float) -> list[Arc]:
    """The arcs of one turn of a cycle, the longest first."""
    slack = 1e-6 * period
    later = [arc for arc in arcs[1:] if arc.start >= start - slack]
    if not later or later[0].start > start + period:
        held = next(arc for arc in reversed(arcs) if arc.start <= start + slack)
        return [replace(held, start=start, end=start + period, first=held.last)]
    turn = list(itertools.takewhile(lambda arc: arc.start < later[0].start + period - slack, later))
    longest = max(range(len(turn)), key=lambda i: turn[i].end - turn[i].start)
    return turn[longest:] + turn[:longest]


def _sentence(clauses: Sequence[str]) -> str:
    if not any(", then " in clause for clause in clauses):
        return f"{listing(clauses, most=4)}."
    rest = f"; the table of arcs has {count(len(clauses) - 3, 'more effort')}" if clauses[3:] else ""
    return f"{'; meanwhile '.join(clauses[:3])}{rest}."


def statement(result: DynamicResult) -> str:
    """The whole policy; for a cycle, what to do now and then one turn of it."""
    case, run = result._case, result.long_run
    if pulses := periods.pulses(result):
        return pulses
    if not (run and run.kind == "cycle" and run.period):
        endless = result.horizon is None
        clauses = [_sequence(result, name, arcs, endless) for name, arcs in result.arcs.items()]
        return capital(_sentence(clauses))
    turns = {
        name: _one_period(arcs, run.cycle_start or 0.0, run.period) for name, arcs in result.arcs.items()
    }
    # Where there is a season or another effort to keep in step with, it matters when the turn begins.
    equations = equations_of(case)
    timed = len(turns) > 1 or equations.depends_on_time(equations.whole)
    clauses = [
        f"starting {duration(case, arcs[0].start % run.period)} in, " * (timed and len(arcs) > 1)
        + _sequence(result, name, arcs, len(arcs) == 1)
        for name, arcs in turns.items()
    ]
    every = duration(case, run.period).removeprefix("1 ")
    now = lead_in(result)
    since = f"From t = {number(run.cycle_start)} the" if run.cycle_start else "The"
    return f"{now} {since} best policy is a cycle that repeats every {every}: {_sentence(clauses)}"


def lead_in(result: DynamicResult) -> str:
    """The first stages of a policy that ends in a cycle, up to the time when that sets in."""
    since, clauses = (result.long_run and result.long_run.cycle_start) or 0.0, []
    for name, (first, *rest) in result.arcs.items():
        # An effort's last arc, if it begins so early, runs on through every turn: it is the cycle itself.
        arcs = [first, *(arc for arc in rest[:-1][:2] if arc.start < since * (1 - 1e-9))]
        level = f"set {effort_called(result._case, name)} to {amount(result._case, name, first.first)}"
        clauses.append(", then ".join(_stages(result, name, arcs, False)) if rest else level)
    return f"First {_sentence(clauses)}"
