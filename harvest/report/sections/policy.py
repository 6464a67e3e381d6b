"""A policy as an economist states it: "close the fishery for 10.63 years, then hold effort at 5,346"."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from harvest.report.sections.shared import effort_called
from harvest.report.words import amount, count, duration, listing, number

if TYPE_CHECKING:
    from harvest.optimal.dynamic_result import Arc, DynamicResult

_STAGES = 4  # the most that one sentence tells
_LEVEL = 1e-3  # an effort that varies by less than this share of its size is held


def _course(result: DynamicResult, name: str, arc: Arc, for_ever: bool) -> str:
    """What to do with an effort on an arc where it is between its limits."""
    case, policy, run = result._case, result.policy, result.long_run
    assert policy is not None
    last = run.efforts[name] if for_ever and run and run.kind == "steady" else arc.last
    inside = policy.efforts[name][(policy.t > arc.start) & (policy.t < arc.end)]
    values = np.concatenate([[arc.first], inside, [last]])
    low, high, effort = values.min(), values.max(), effort_called(case, name)
    if high - low <= _LEVEL * np.abs(values).max():
        return f"hold {effort} at {amount(case, name, last)}"
    if abs(last - arc.first) < 0.8 * (high - low):
        settling = f", settling at {number(last)}" if for_ever and run and run.kind == "steady" else ""
        return f"vary {effort} between {number(low)} and {amount(case, name, high)}{settling}"
    verb = "raise" if last > arc.first else "lower"
    return f"{verb} {effort} gradually from {number(arc.first)} to {amount(case, name, last)}"


def _stage(result: DynamicResult, name: str, arc: Arc, for_ever: bool = False) -> str:
    case = result._case
    effort = effort_called(case, name)
    if arc.kind == "min" and arc.first == 0:
        fished = len(case.efforts) == 1 and case._spec.efforts[name].catch is not None
        action = "close the fishery" if fished else f"keep {effort} at zero"
    elif arc.kind == "max" and effort == "effort":
        action = f"use full effort ({amount(case, name, arc.first)})"
    elif arc.kind in ("min", "max"):
        bound = "limit" if arc.kind == "max" else "minimum"
        action = f"keep {effort} at its {bound} of {amount(case, name, arc.first)}"
    else:
        action = _course(result, name, arc, for_ever)
        action += f" (set by '{arc.constraint}')" if arc.constraint else ""
    return action if for_ever else f"{action} for {duration(case, arc.end - arc.start)}"


def _sequence(result: DynamicResult, name: str, arcs: Sequence[Arc], for_ever: bool) -> str:
    """Of many stages, the first few and the last."""
    if len(arcs) <= _STAGES:
        stages = [_stage(result, name, arc, for_ever and arc is arcs[-1]) for arc in arcs]
        return ", then ".join(stages) + (
            " throughout" if len(arcs) == 1 and for_ever and "gradually" not in stages[0] else ""
        )
    told = ", then ".join(_stage(result, name, arc) for arc in arcs[:2])
    steady = for_ever and result.long_run is not None and result.long_run.kind == "steady"
    if steady:
        rest = f"after {count(len(arcs) - 3, 'more stage')}, from t = {number(arcs[-1].start)}"
        return f"{told}; {rest}, {_stage(result, name, arcs[-1], for_ever=True)}"
    return f"{told}, and so on through {count(len(arcs) - 2, 'more stage')}"


def _one_period(arcs: Sequence[Arc], start: float, period: float) -> list[Arc]:
    """The arcs of one turn of a cycle, beginning at a switch so that none is cut in two."""
    slack = 1e-6 * period
    later = [arc for arc in arcs if arc.start >= start - slack]
    if not later or later[0].start > start + period:
        return [replace(arcs[-1], start=start, end=start + period)]
    return list(itertools.takewhile(lambda arc: arc.start < later[0].start + period - slack, later))


def _sentence(clauses: Sequence[str]) -> str:
    simple = not any("," in clause.replace(", settling", "") and " then " in clause for clause in clauses)
    text = listing(clauses, most=4) if simple else "; meanwhile ".join(clauses[:3])
    more = (
        f"; the table of arcs has {count(len(clauses) - 3, 'more effort')}"
        if not simple and clauses[3:]
        else ""
    )
    return f"{text}{more}."


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]


def statement(result: DynamicResult) -> str:
    """The whole policy; for a cycle, one turn of it."""
    case, run = result._case, result.long_run
    if not (run and run.kind == "cycle" and run.period):
        endless = result.horizon is None
        clauses = [_sequence(result, name, arcs, endless) for name, arcs in result.arcs.items()]
        return _capital(_sentence(clauses))
    turns = {
        name: _one_period(arcs, run.cycle_start or 0.0, run.period) for name, arcs in result.arcs.items()
    }
    clauses = [_sequence(result, name, arcs, len(arcs) == 1) for name, arcs in turns.items()]
    every = duration(case, run.period).removeprefix("1 ")
    return f"The best policy is a cycle that repeats every {every}: {_sentence(clauses)}"


def lead_in(result: DynamicResult) -> str:
    """What comes before a cycle has set in; empty for any other policy."""
    run = result.long_run
    if not (run and run.kind == "cycle" and run.period and run.cycle_start):
        return ""
    before = {
        n: [a for a in arcs if a.start < run.cycle_start * (1 - 1e-9)] for n, arcs in result.arcs.items()
    }
    clauses = [
        _sequence(result, name, arcs, False) for name, arcs in before.items() if len(result.arcs[name]) > 1
    ]
    return f"Until the cycle sets in, {_sentence(clauses)}" if clauses else ""
