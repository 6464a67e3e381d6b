"""What the other layers may ask of a case. It is the only way in to a `Case`'s private fields.

These are functions and not methods, because every member of `Case` is public API.
"""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import replace

from harvest.case.case import Case
from harvest.case.expressions.expression import Expression
from harvest.case.layout import Layout
from harvest.case.schema.document import Document
from harvest.case.text.source import Key, Toml
from harvest.case.validation.needs import lacks
from harvest.errors import CaseError


def spec_of(case: Case) -> Document:
    """The validated tables."""
    return case._spec


def formulas_of(case: Case) -> Mapping[str, Expression]:
    """Every derived name, each after its inputs."""
    return case._formulas


def layout_of(case: Case) -> Layout:
    """Its kind of time, and the states that it did not write itself."""
    return case._layout


def own_states(case: Case) -> tuple[str, ...]:
    """The states that users see: the first of `case.states`, without those that stand for lags."""
    return case.states[: len(case.states) - len(case._layout.added)]


def written_key(case: Case, key: Key) -> Key:
    """As the file has it: states.N[a].next for states.N[3].next."""
    return case._origin.written(key)


def toml_of(case: Case) -> Toml:
    """The merged files as they were written, overrides included."""
    return case._data


def with_only(case: Case, tables: Container[str]) -> Case:
    """The case with none but these tables."""
    return replace(case, _data={k: v for k, v in case._data.items() if k in tables}).with_overrides({})


def with_tables(case: Case, tables: Toml) -> Case:
    """A case of the same origin with these tables, in place of all its own."""
    return replace(case, _data={"published": [], **tables}).with_overrides({"published": []})


def with_replaced(case: Case, table: str, key: str, value: object) -> Case:
    """The case with `value` in place of all that `table.key` holds, where an override would merge the two."""
    rest = {k: v for k, v in case._data.get(table, {}).items() if k != key}
    return replace(case, _data={**case._data, table: rest}).with_overrides({f"{table}.{key}": value})


def require(case: Case, analysis: str) -> None:
    """Raise CaseError unless the case has the data for `analysis`."""
    if faults := lacks(case._spec, analysis):
        raise case._origin.error(faults)


def error_at(case: Case, key: Key, cause: str) -> CaseError:
    """An error located at `key`, for an analysis that finds the case unfit for it."""
    return CaseError(case._origin.problem(key, cause))
