"""The fitted model as an ordinary case, whose time 0 is the end of the data."""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from harvest.case.access import formulas_of, layout_of, own_states, rewritten, spec_of, toml_of
from harvest.case.case import Case
from harvest.case.expressions.expression import parse
from harvest.case.expressions.spelling import NAME, family_of
from harvest.case.schema.fit import INITIAL
from harvest.case.schema.walk import expressions_in
from harvest.case.text.source import Toml
from harvest.errors import CaseError, Failure
from harvest.estimation.problem import Problem
from harvest.model import Array
from harvest.results import added_name

_LAG = re.compile(rf"({NAME.pattern}(?:\[[\d, ]+\])?)\s*\(\s*t\s*([-−](?:[^()]|\([^()]*\))+)\)")
_TIME = re.compile(rf"(?:({NAME.pattern}|\])\s*\(\s*|(?<![\w.]))t(?!\w)")
_LAWS = ("rate", "next", "catch")


class Fitted(NamedTuple):
    case: Case
    states: dict[str, int]  # each of its own states, with its place among those of the fit
    notes: list[str]
    cautions: list[str]
    doubt: str  # about where it starts


def _edit(data: Toml, change: Callable[[str], str], keys: tuple[str, ...], definitions: set[str]) -> None:
    """Change the text of some formulas."""

    def edited(raw: Any) -> Any:
        if isinstance(raw, dict):
            return {key: edited(item) for key, item in raw.items()}
        return change(raw) if isinstance(raw, str) else raw

    for entry in (*data["states"].values(), *data.get("efforts", {}).values(), data.get("economics", {})):
        entry.update({key: edited(entry[key]) for key in keys if key in entry})
    for name in (name for name in data.get("definitions", {}) if family_of(name) in definitions):
        data["definitions"][name] = edited(data["definitions"][name])


def _move_time_on(case: Case, data: Toml, time: float) -> bool:
    """In the formulas that the fit has used; and say whether any has a t. That of x(t - 1) marks a lag."""
    spec, derived, before = spec_of(case), formulas_of(case), copy.deepcopy(data)
    used = {
        n for key, e in expressions_in({**spec.states, **spec.efforts}) if key[1] in _LAWS for n in e.names
    }
    for name in reversed([*derived]):
        used |= derived[name].names if name in used else set()
    lagged = {"]", *map(family_of, (*case.states, *case.efforts, *derived))}

    def later(found: re.Match[str]) -> str:
        return found[0] if found[1] in lagged else f"{found[0][:-1]}(t + {time:.15g})"

    _edit(data, lambda text: _TIME.sub(later, text), _LAWS, set(map(family_of, used)))
    return data != before


def _write_out_lags(case: Case, data: Toml) -> dict[str, int]:
    """Make a state of each lag, since a history cannot hold past efforts. Returns the new states' places."""
    spec, names = spec_of(case), dict[str, str]()
    for added in layout_of(case).added:
        source, _, periods = added[:-1].rpartition("(t-")
        name = re.sub(r"\W+", "_", f"{source}_lag{periods}")
        while name in (*case.states, *case.efforts, *formulas_of(case)):
            name += "_"
        names[added] = name
        data["states"][name] = {
            "label": f"{source} at t − {periods}",
            "next": names.get(added_name(source, int(periods) - 1), source),
            "min": 0 if spec.states[added].min >= 0 else -math.inf,
            "living": False,
        }

    def as_state(found: re.Match[str]) -> str:
        try:
            periods = -round(parse(found[2]).evaluate(case.parameters))
        except (KeyError, ValueError):  # it is no lag, or one that differs within a family
            return found[0]
        return names.get(added_name(found[1].replace(" ", ""), periods), found[0])

    if names:
        keys = (*_LAWS, "revenue", "cost", "profit")
        _edit(data, lambda text: _LAG.sub(as_state, text), keys, set(map(family_of, formulas_of(case))))
    return {name: case.states.index(added) for added, name in names.items()}


def fitted_case(problem: Problem, values: dict[str, float], x: Array, efforts: Array) -> Fitted:
    """From the last states and efforts."""
    case, notes, cautions = problem.case, [], []
    data = copy.deepcopy({key: table for key, table in toml_of(case).items() if key != "fit"})
    if _move_time_on(case, data, problem.records.end):
        notes.append(
            "In the fitted case t starts at the end of the data. The rates and catches carry on from there; "
            "any other formula in t starts again."
        )
    states = {name: i for i, name in enumerate(own_states(case))} | _write_out_lags(case, data)
    changes = {name: value for name, value in values.items() if not name.endswith(INITIAL)}
    changes |= {f"states.{name}{INITIAL}": float(x[i]) for name, i in states.items()}
    try:
        fitted = rewritten(case, data, changes)
    except CaseError as error:
        fault = f"{error.problems[0].key.removesuffix(' (as overridden)')}: {error.problems[0].cause}"
        raise Failure(
            f"The fitted values make the case invalid ({fault}). Give the estimates limits."
        ) from None
    held = {}
    for j in problem.driven:
        effort = spec_of(fitted).efforts[name := case.efforts[j]]
        wanted = float(efforts[j] if effort.value is None else effort.value)
        level = min(max(wanted, float(effort.min)), float(effort.max))
        if level != wanted:
            cautions.append(f"The fitted case holds {name} at its limit of {level:.4g}, not at {wanted:.4g}.")
        if level != effort.value:
            held[name] = level
    doubt = "The fitted case does not hold the past on which its lags rest." * bool(layout_of(fitted).added)
    return Fitted(fitted.with_overrides(held), states, notes, cautions, doubt)
