"""Scenarios and published rows change a case. They are tried when it is loaded, not hours into a run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from harvest.case import limits
from harvest.case.case import Case
from harvest.case.overrides import setting
from harvest.case.text.printed import read_printed
from harvest.case.text.source import Fault, Key, Toml, dotted
from harvest.case.validation.consistency import outside
from harvest.case.validation.names import table
from harvest.case.validation.needs import lacks
from harvest.errors import CaseError, suggestion
from harvest.registry import ANALYSES


def misnamed(data: Toml) -> Iterator[Fault]:
    """The faults that show in the variants' names alone, so that they are told even if the case is bad."""
    rows = data.get("published")
    variants: list[tuple[Key, Any]] = [(("scenarios", n), s) for n, s in table(data, "scenarios").items()]
    variants += [(("published", at), row) for at, row in enumerate(rows if isinstance(rows, list) else ())]
    for key, variant in variants:
        for target, raw in table(variant, "set").items() if table(data, "states") else ():
            try:
                setting(target, raw, data)
            except ValueError as error:
                yield (*key, "set", target), str(error)
        only = variant.get("only") if key[0] == "scenarios" and isinstance(variant, dict) else None
        for name in only if isinstance(only, list) else ():
            if isinstance(name, str) and name not in ANALYSES:
                advice = suggestion(name, ANALYSES) or f"; there are {', '.join(ANALYSES)}"
                yield (*key, "only"), f"no analysis is named '{name}'{advice}"


def unsound(case: Case) -> list[Fault]:
    """The faults that show when each variant of a valid case is made."""
    faults: list[Fault] = []
    bases: dict[str | None, Case | None] = {None: case}
    for name, scenario in case._spec.scenarios.items():
        variant = bases[name] = _try(case, scenario.set, ("scenarios", name, "set"), faults)
        for effort, entry in variant._spec.efforts.items() if variant else ():
            if effort in scenario.set and entry.held < entry.min:
                faults.append((("scenarios", name, "set", effort), outside(entry.held, entry)))
        for analysis in scenario.only or ():
            for key, cause in lacks(variant._spec, analysis) if variant and analysis in ANALYSES else ():
                faults.append((("scenarios", name, "only"), f"{dotted(key)}: {cause}"))
    tried = set()
    for at, row in enumerate(case._spec.published):
        for word in ("eigenvalue", "multiplier", "coefficient"):
            # A delay has modes without number, and a row's own inputs may lengthen a lag or a family.
            if (
                (getattr(row, word) or 0) > len(case.states)
                and case._traits[0] != "delay"
                and not (row.set or row.scenario)
            ):
                faults.append(
                    (("published", at, word), f"must be from 1 to {len(case.states)}, the number of states")
                )
        inputs = (row.scenario, repr(row.set))
        base = bases[row.scenario] if row.set and inputs not in tried else None
        if base and len(faults) <= limits.MESSAGES:
            tried.add(inputs)
            changes = {name: _as_read(raw) for name, raw in row.set.items()}
            _try(base, changes, ("published", at, "set"), faults)
    return faults


def _as_read(raw: Any) -> Any:
    return printed.value if isinstance(raw, str) and (printed := read_printed(raw)) else raw


def _try(case: Case, changes: Mapping[str, Any], key: Key, faults: list[Fault]) -> Case | None:
    try:
        return case.with_overrides(changes)
    except CaseError as error:
        for problem in error.problems:
            if not problem.key.startswith("--set"):  # `misnamed` tells those
                faults.append((key, f"{problem.key.removesuffix(' (as overridden)')}: {problem.cause}"))
        return None
