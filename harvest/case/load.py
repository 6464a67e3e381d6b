"""From a path or a bundled name to a Case, through the models that it names."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from harvest.case.bundled import bundled
from harvest.case.case import Case, Origin, build
from harvest.case.overrides import merge, with_parameter_tables
from harvest.case.schema.document import FORMAT
from harvest.case.source import Source, read_source
from harvest.errors import CaseError, Problem, suggestion


def load(path_or_name: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Case:
    """Read a case from a file, or a bundled case by its name.

    `overrides` are named as for `--set`. Bad input raises `CaseError`.
    """
    path, shown = find_case(path_or_name)
    sources, seen = [read_source(path, shown)], [path.resolve()]
    while "model" in sources[-1].data:
        model, shown = _find_model(sources[-1], seen[-1].parent)
        if model.resolve() in seen:
            raise _error(sources[-1], "model", "the models include one another in a circle")
        seen.append(model.resolve())
        sources.append(read_source(model, shown))
    data: dict[str, Any] = {}
    for source in reversed(sources):
        version = source.data.get("format", FORMAT)
        if isinstance(version, int) and version > FORMAT:
            raise _error(
                source, "format", f"{version} is newer than this Harvest reads ({FORMAT}); upgrade it"
            )
        data = merge(data, with_parameter_tables(source.data))
    data.pop("model", None)
    return build(path.stem, data, Origin(tuple(sources)), overrides or {})


def find_case(path_or_name: str | os.PathLike[str]) -> tuple[Path, str]:
    """The file of a case, and what messages call it."""
    text, cases = os.fspath(path_or_name), bundled("cases")
    if os.path.isfile(text):
        return Path(text), text
    if text in cases:
        return cases[text], f"cases/{text}.toml"
    if os.path.isfile(f"{text}.toml"):
        return Path(f"{text}.toml"), f"{text}.toml"
    raise CaseError(Problem(text, "", f"no such file or bundled case{suggestion(text, cases)}"))


def _find_model(source: Source, folder: Path) -> tuple[Path, str]:
    name, models = source.data["model"], bundled("models")
    if not isinstance(name, str):
        raise _error(source, "model", "must be a bundled model's name or a path, in quotes")
    if name in models:
        return models[name], f"models/{name}.toml"
    if os.path.isfile(folder / name):
        return folder / name, str(Path(source.name).parent / name)
    raise _error(source, "model", f"no such file or bundled model: '{name}'{suggestion(name, models)}")


def _error(source: Source, key: str, cause: str) -> CaseError:
    return CaseError(Origin((source,)).problem((key,), cause))
