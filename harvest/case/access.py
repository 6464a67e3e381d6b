"""What the other layers may ask of a case. It is the only way in to a `Case`'s private fields.

These are functions and not methods, because every member of `Case` is public API.
"""

from __future__ import annotations

import os
from collections.abc import Container, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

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


def rewritten(case: Case, tables: Toml, changes: Mapping[str, Any]) -> Case:
    """The case with these tables in place of its own, published rows and all, and then these overrides."""
    return replace(case, _data=tables).with_overrides(changes)


def with_replaced(case: Case, table: str, key: str, value: object) -> Case:
    """The case with `value` in place of all that `table.key` holds, where an override would merge the two."""
    rest = {k: v for k, v in case._data.get(table, {}).items() if k != key}
    return replace(case, _data={**case._data, table: rest}).with_overrides({f"{table}.{key}": value})


def path_at(case: Case, key: Key, written: str) -> tuple[Path, str]:
    """The file that `key` names, and what messages call it. With --set, the working folder is tried."""
    origin, relative = case._origin, Path(os.path.expanduser(written.replace("\\", "/")))
    if any(other[: len(key)] == key[: len(other)] for other in origin.overridden) and os.path.exists(
        relative
    ):
        return relative, written
    source = next((s for s in origin.sources if len(s.held(key)) == len(key)), origin.sources[0])
    return Path(source.folder, relative), os.path.normpath(Path(source.name).parent / relative)


def fitted(case: Case) -> Case:
    """The case with the values that its [fit] finds, or Failure. Without that table, the case itself."""
    return case._fitted()


def fit_of(case: Case) -> Any:
    """The result of the fit that gave a case its values, if one did."""
    return case._fit


def with_fit(case: Case, fit: Any) -> Case:
    """The case as the outcome of that fit, whose overrides and warnings it keeps."""
    return replace(case, overrides=fit._case.overrides, warnings=fit._case.warnings, _fit=fit)


def draws_of(case: Case) -> Mapping[str, Any] | None:
    """Joint draws of a fitted case's estimates, named as for --set."""
    return (case._fit and case._fit._draws) or None


def require(case: Case, analysis: str) -> None:
    """Raise CaseError unless the case has the data for `analysis`."""
    if faults := lacks(case._spec, analysis):
        raise case._origin.error(faults)


def error_at(case: Case, key: Key, cause: str) -> CaseError:
    """An error located at `key`, for an analysis that finds the case unfit for it."""
    return CaseError(case._origin.problem(key, cause))
