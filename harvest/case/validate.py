"""A merged file checked as a whole: every fault is found before any is reported."""

from __future__ import annotations

import math
import typing
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel, ValidationError

from harvest.case.names import Fault, Names
from harvest.case.schema.document import Document
from harvest.case.source import Key
from harvest.errors import suggestion

_CAUSES = {
    "missing": "is missing",
    "string_type": "must be text in quotes",
    "bool_type": "must be true or false",
    "int_type": "must be a whole number",
    "dict_type": "must be a table",
    "model_type": "must be a table",
    "tuple_type": "must be a list",
}


def validate(data: dict[str, Any], names: Names) -> tuple[Document | None, list[Fault]]:
    try:
        document = Document.model_validate(data, context=names.scope)
    except ValidationError as error:
        return None, names.faults + [_fault(item) for item in error.errors()]
    return document, names.faults or list(_faults_at_start(document, names))


def _fault(error: Any) -> Fault:
    key = tuple(part for part in error["loc"] if part not in ("<value>", "<table>", "[key]"))
    if error["type"] == "extra_forbidden":
        return key, f"unknown key{suggestion(str(key[-1]), _keys_of(key[:-1]))}"
    if error["type"] == "value_error":
        return key, str(error["ctx"]["error"])
    return key, _CAUSES.get(error["type"], error["msg"].replace("Input should", "must"))


def _keys_of(table: Key) -> list[str]:
    """The keys that the schema allows in `table`."""
    schema: Any = Document
    for part in table:
        if part in schema.model_fields:
            schema = next(_tables_in(schema.model_fields[part].annotation), schema)
    return list(schema.model_fields)


def _tables_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _tables_in(argument)


def _faults_at_start(document: Document, names: Names) -> Iterator[Fault]:
    starts = {name: state.initial for name, state in document.states.items() if state.initial is not None}
    for name, state in document.states.items():
        if starts and name not in starts:
            yield ("states", name, "initial"), "is missing, though the other states have one"
        elif starts and not state.min <= starts[name] <= state.max:
            yield ("states", name, "initial"), f"{starts[name]:g} is outside [{state.min:g}, {state.max:g}]"
    if len(starts) < len(document.states):
        return
    values: dict[str, float] = {"t": 0.0, **starts, **{name: e.held for name, e in document.efforts.items()}}
    for name, formula in names.formulas.items():
        values[name] = formula.evaluate(values)
    for name, state in document.states.items():
        if not math.isfinite(state.rate.evaluate(values)):
            yield ("states", name, "rate"), "is not finite at the initial state"
