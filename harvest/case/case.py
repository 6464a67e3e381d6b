"""A validated case."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from harvest.case.expression import Expression
from harvest.case.names import Fault, read_names
from harvest.case.needs import lacks, unmet_requests
from harvest.case.overrides import key_of, override, plain
from harvest.case.schema.document import Document
from harvest.case.source import Key, Source
from harvest.case.validate import validate
from harvest.errors import CaseError, Problem, suggestion


@dataclass(frozen=True)
class Origin:
    """Where each key of a case came from, so that a message can point there."""

    sources: tuple[Source, ...]  # the case's own file first, then the models beneath it
    overridden: tuple[Key, ...] = ()

    def problem(self, key: Key, cause: str) -> Problem:
        if len(key) == 3 and key[0] == "parameters" and key[2] == "value":
            key = key[:2]
        dotted = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")
        if key and any(key == other[: len(key)] for other in self.overridden):
            return Problem(self.sources[0].name, f"{dotted} (as overridden)", cause)
        source = max(self.sources, key=lambda source: source.depth(key))
        return Problem(source.name, dotted, cause, source.line(key))


@dataclass(frozen=True, eq=False)
class Case:
    """A model and the questions asked of it. `harvest.load` makes one, and it never changes."""

    name: str
    overrides: Mapping[str, Any]
    warnings: tuple[str, ...]
    _spec: Document = field(repr=False)
    _data: Mapping[str, Any] = field(repr=False)  # the merged TOML, overrides included
    _formulas: Mapping[str, Expression] = field(repr=False)  # every derived name, each after its inputs
    _origin: Origin = field(repr=False)

    @property
    def title(self) -> str:
        return self._spec.title or self.name

    @property
    def parameters(self) -> dict[str, float]:
        """Each parameter's value, with `discount` where the case has one."""
        values = {name: float(parameter.value) for name, parameter in self._spec.parameters.items()}
        if self._spec.economics.discount is not None:
            values["discount"] = float(self._spec.economics.discount)
        return values

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self._spec.states)

    @property
    def efforts(self) -> tuple[str, ...]:
        return tuple(self._spec.efforts)

    @property
    def scenarios(self) -> tuple[str, ...]:
        return tuple(self._spec.scenarios)

    def with_overrides(self, overrides: Mapping[str, Any]) -> Case:
        """A copy with other values, named as for `--set`. Tied parameters follow."""
        return build(self.name, self._data, self._origin, overrides, self.overrides)

    def scenario(self, name: str) -> Case:
        """The case as one of its named scenarios changes it."""
        if name not in self._spec.scenarios:
            raise self._error(("scenarios",), f"none is named '{name}'{suggestion(name, self.scenarios)}")
        return self.with_overrides(self._spec.scenarios[name].set)

    def _require(self, analysis: str) -> None:
        """Raise CaseError unless the case has the data for `analysis`."""
        if faults := lacks(self._spec, analysis):
            raise CaseError(*_located(faults, self._origin))

    def _error(self, key: Key, cause: str) -> CaseError:
        """An error located at `key`, for an analysis that finds the case unfit for it."""
        return CaseError(self._origin.problem(key, cause))


def build(
    name: str,
    data: Mapping[str, Any],
    origin: Origin,
    overrides: Mapping[str, Any],
    earlier: Mapping[str, Any] | None = None,
) -> Case:
    """Apply overrides to merged data and validate it, or raise CaseError with every fault."""
    merged, keys, problems = dict(data), [], []
    values = {target: plain(value) for target, value in overrides.items()}
    for target, value in values.items():
        try:
            keys.append(key_of(target, merged))
            merged = override(merged, keys[-1], value)
        except ValueError as error:
            problems.append(Problem(origin.sources[0].name, f"--set {target}", str(error)))
    origin = Origin(origin.sources, (*origin.overridden, *keys))
    names = read_names(merged)
    document, faults = validate(merged, names)
    if document is not None and not faults:
        faults = unmet_requests(document)
    if document is None or faults or problems:
        raise CaseError(*problems, *_located(faults, origin))
    return Case(name, {**(earlier or {}), **values}, (), document, merged, names.formulas, origin)


def _located(faults: Iterable[Fault], origin: Origin) -> list[Problem]:
    return sorted((origin.problem(*fault) for fault in faults), key=lambda p: (p.file, p.line or 0))
