"""The numbers of a model that differ from path to path, from joint draws of some of a case's values."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from harvest.case.access import error_at, layout_of, toml_of
from harvest.case.case import Case
from harvest.case.expressions.spelling import family_of
from harvest.case.overrides import setting
from harvest.errors import CaseError, Failure
from harvest.model import Array, model_of
from harvest.model.loop.world import Numbers, World

_ROWS = {
    ("states", "initial"): "start",
    ("states", "min"): "x_min",
    ("states", "max"): "x_max",
    ("efforts", "min"): "u_min",
    ("efforts", "max"): "u_max",
}


def freed(case: Case, columns: Mapping[str, Array]) -> Case:
    """The case with no drawn parameter tied to another. The draws that are least and most must be valid."""
    try:
        for row in {int(pick(column)) for column in columns.values() for pick in (np.argmin, np.argmax)}:
            variant = case.with_overrides({name: float(column[row]) for name, column in columns.items()})
            if variant.states != case.states or not np.array_equal(
                model_of(variant).delays, model_of(case).delays
            ):
                raise Failure("The rules analysis does not support an uncertain delay.")
    except CaseError as error:
        problem = error.problems[0]
        cause = f"a sample makes the case invalid ({problem.key}: {problem.cause}); narrow a distribution"
        raise error_at(case, ("uncertainty", "parameters"), cause) from None
    drawn = {member for name in columns for member in _members(case, name)[1]}
    tied = drawn.intersection(case.parameters) - model_of(case).by_parameter().keys()
    for name in sorted(tied & layout_of(case).fixed):
        raise Failure(f"The rules analysis does not support draws of {name}, which shapes the model.")
    return case.with_overrides({name: case.parameters[name] for name in sorted(tied)}) if tied else case


def _members(case: Case, name: str) -> tuple[tuple[str, str], list[str]]:
    """The table and the key that a name sets, as for --set, and in which entries."""
    key = setting(name, 0.0, toml_of(case))[0]
    if key == ("economics", "discount"):
        return ("parameters", "value"), ["discount"]
    entries = {"parameters": case.parameters, "states": case.states, "efforts": case.efforts}.get(key[0], ())
    members = [key[1]] if key[1] in entries else [e for e in entries if family_of(e) == family_of(key[1])]
    kind = (key[0], "value" if key[0] == "parameters" else key[-1])
    if not members or kind not in (*_ROWS, ("parameters", "value")):
        raise Failure(
            f"The rules analysis does not support draws of {name}; tie it to a parameter, and draw that."
        )
    return kind, members


def numbers_for(world: World, columns: Mapping[str, Array]) -> Numbers:
    case = world.model.case
    found = [(*_members(case, name), column) for name, column in columns.items()]
    numbers = world.numbers_of(
        {m: column for kind, members, column in found if kind not in _ROWS for m in members}
    )
    for kind, members, column in found:
        if part := _ROWS.get(kind):
            rows = zip(getattr(case, kind[0]), getattr(numbers, part), strict=True)
            numbers = numbers._replace(**{part: [column if name in members else row for name, row in rows]})  # type: ignore[arg-type]
    return numbers
