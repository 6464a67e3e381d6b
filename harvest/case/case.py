"""A validated case."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from harvest.case.expressions.expression import Expression
from harvest.case.layout import Layout, laid_out, unfit_layout, with_starts
from harvest.case.overrides import override, setting
from harvest.case.schema.document import Document
from harvest.case.text.origin import Origin
from harvest.case.text.source import Toml
from harvest.case.validation.consistency import inconsistencies
from harvest.case.validation.review import review
from harvest.case.validation.validate import validate
from harvest.errors import Diagnostic, suggestion
from harvest.registry import function_of
from harvest.results import Kind


@dataclass(frozen=True, eq=False)
class Case:
    """A model and the questions asked of it. `harvest.load` makes one, and it never changes."""

    name: str
    overrides: Mapping[str, Any]
    warnings: tuple[str, ...]
    _spec: Document = field(repr=False)
    _data: Toml = field(repr=False)  # the merged TOML, overrides included
    _formulas: Mapping[str, Expression] = field(repr=False)  # every derived name, each after its inputs
    _origin: Origin = field(repr=False)
    _layout: Layout = field(default=Layout(), repr=False)
    _fit: Any = field(default=None, repr=False)  # the result of the fit that gave it its values

    def __setstate__(self, state: Mapping[str, object]) -> None:
        """Validate an unpickled case's TOML again, since the schema may have gained keys in the meantime."""
        vars(self).update(state)
        found = validate(self._data)
        if found.document is not None and not found.faults:
            spec, formulas, layout = laid_out(
                with_starts(found.document, found.names), found.names, found.expansion
            )
            vars(self).update(_spec=spec, _formulas=formulas, _layout=layout)

    @property
    def _traits(self) -> tuple[Kind, bool]:
        """Its kind of time, and whether it has thresholds: for `results.analysis`, a layer below."""
        return self._layout.kind, self._layout.thresholds

    def _fitted(self) -> Case:
        """What every analysis but the fit itself runs on: for `results.analysis` too."""
        return function_of("fit")(self).case if self._spec.fit else self  # type: ignore[attr-defined]

    @property
    def _doubt(self) -> str:
        """Why nothing that rests on its values is verified, if there is a reason."""
        return self._fit._inherited if self._fit else ""

    @property
    def _noisy(self) -> bool:
        return self._spec.noisy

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
        return build(self.name, self._data, self._origin, overrides, base=self)

    def scenario(self, name: str) -> Case:
        """The case as one of its named scenarios changes it."""
        if name not in self._spec.scenarios:
            cause = f"none is named '{name}'{suggestion(name, self.scenarios)}"
            raise self._origin.error([(("scenarios",), cause)])
        return self.with_overrides(self._spec.scenarios[name].set)


def build(
    name: str, data: Toml, origin: Origin, overrides: Mapping[str, Any], base: Case | None = None
) -> Case:
    """Apply overrides to merged data and validate it, or raise CaseError with every fault.

    A variant of a `base` case keeps its warnings and is not reviewed again, since sweeps make thousands.
    """
    merged, keys, problems = dict(data), [], []
    applied = dict(base.overrides) if base else {}
    for target, raw in overrides.items():
        try:
            key, value = setting(target, raw, merged)
        except ValueError as error:
            problems.append(Diagnostic(origin.sources[0].name, f"--set {target}", str(error)))
            continue
        merged = override(merged, key, value)
        keys.append(key)
        # Last, so that applying `Case.overrides` in order gives this case again.
        applied.pop(target, None)
        applied[target] = value
    # Published rows use names and no values, so new numbers leave them as they were read, unless they
    # move a range over which a row sums.
    numbers = all(isinstance(applied.get(target), int | float) for target in overrides)
    same_rows = numbers and ("published",) not in keys and "indices" not in merged
    found = validate({**merged, "published": base._spec.published} if base and same_rows else merged)
    origin = Origin(origin.sources, (*origin.overridden, *keys), found.renamed, found.expansion.written)
    faults, warnings = found.faults, base.warnings if base else ()
    if found.document is not None:
        found.document = with_starts(found.document, found.names)
        bad = {key for key, _ in faults} | found.renamed.keys()
        faults = faults + inconsistencies(found.document, found.names, bad)
        if base is None:
            more, notes = review(found.document, found.names, origin, bad)
            faults += more
            warnings = tuple(str(origin.problem(key, cause)) for key, cause in notes)
    if found.document is None or faults or problems or any(source.unread for source in origin.sources):
        raise origin.error(faults, problems)
    spec, formulas, layout = laid_out(found.document, found.names, found.expansion)
    if faults := list(unfit_layout(spec, layout)):
        raise origin.error(faults)
    return Case(name, applied, warnings, spec, merged, formulas, origin, layout, base and base._fit)
