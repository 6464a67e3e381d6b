"""The fitted model as an ordinary case, whose time 0 is the end of the data."""

from __future__ import annotations

import copy
import re
from typing import Any

import numpy as np

from harvest.case.access import formulas_of, layout_of, own_states, rewritten, spec_of, toml_of
from harvest.case.case import Case
from harvest.case.expressions.expression import Expression
from harvest.case.expressions.spelling import NAME, family_of
from harvest.case.schema.fit import INITIAL
from harvest.case.schema.walk import expressions_in
from harvest.case.text.source import Toml
from harvest.estimation.problem import Problem
from harvest.model import Array, model_of

_SAME = 1e-9


def _behind(case: Case, formulas: list[Expression]) -> set[str]:
    names, derived = {name for formula in formulas for name in formula.names}, formulas_of(case)
    for name in reversed([*derived]):
        names |= derived[name].names if name in names else set()
    return names


def _later(text: Any, time: float, lagged: set[str]) -> Any:
    """A formula with t counted from `time`. The t of x(t - 1) only marks a lag."""

    def shifted(found: re.Match[str]) -> str:
        return (
            found[0]
            if found[1] and (found[1] == "]" or found[1] in lagged)
            else f"{found[0][:-1]}(t + {time:.15g})"
        )

    if isinstance(text, dict):
        return {key: _later(item, time, lagged) for key, item in text.items()}
    pattern = rf"(?:({NAME.pattern}|\])\s*\(\s*|(?<![\w.]))t(?!\w)"
    return re.sub(pattern, shifted, text) if isinstance(text, str) else text


def _from_the_end(case: Case, data: Toml, time: float) -> bool:
    """Move time on in the formulas that the fit has used, and say whether any has a t."""
    spec = spec_of(case)
    laws = [
        e for key, e in expressions_in({**spec.states, **spec.efforts}) if key[1] in ("rate", "next", "catch")
    ]
    used, before = set(map(family_of, _behind(case, laws))), copy.deepcopy(data)
    lagged = {family_of(name) for name in (*case.states, *case.efforts, *formulas_of(case))}
    for entry in (*data["states"].values(), *data.get("efforts", {}).values()):
        entry.update(
            {key: _later(entry[key], time, lagged) for key in ("rate", "next", "catch") if key in entry}
        )
    for name in (name for name in data.get("definitions", {}) if family_of(name) in used):
        data["definitions"][name] = _later(data["definitions"][name], time, lagged)
    return data != before


def fitted_case(
    problem: Problem, values: dict[str, float], x: Array, efforts: Array
) -> tuple[Case, list[str], str]:
    """From the states at every knot and the last efforts. With notes, and any doubt about its start."""
    case, notes = problem.case, []
    data = copy.deepcopy({key: table for key, table in toml_of(case).items() if key != "fit"})
    if _from_the_end(case, data, problem.records.end):
        notes.append(
            "In the fitted case t starts at the end of the data. The rates and catches carry on from there; "
            "any other formula in t starts again."
        )
    changes: dict[str, Any] = {name: value for name, value in values.items() if not name.endswith(INITIAL)}
    depth = min(
        max((int(name.rpartition("-")[2][:-1]) for name in layout_of(case).added), default=0), len(x) - 1
    )
    for i, name in enumerate(own_states(case)):
        changes[f"states.{name}.initial"] = float(x[-1, i])
        if depth:
            steps = "".join(f"if(t > {-k - 0.5}, {float(x[-1 - k, i])!r}, " for k in range(depth))
            changes[f"states.{name}.history"] = f"{steps}{float(x[-1 - depth, i])!r}{')' * depth}"
    fitted = rewritten(case, data, changes)
    held = {}
    for j in problem.driven:
        name = case.efforts[j]
        effort = spec_of(fitted).efforts[name]
        wanted = float(efforts[j] if effort.value is None else effort.value)
        held[name] = min(max(wanted, float(effort.min)), float(effort.max))
        if held[name] != wanted:
            notes.append(
                f"The fitted case holds {name} at its limit of {held[name]:.4g}, not at {wanted:.4g}."
            )
        elif effort.value is not None:
            del held[name]
    fitted = fitted.with_overrides(held)
    start = model_of(fitted).initial
    assert start is not None
    same = np.allclose(start, x[-1], rtol=_SAME, atol=0.0)
    return (
        fitted,
        notes,
        "" if same else "The fitted case cannot hold the past efforts on which its lags rest.",
    )
