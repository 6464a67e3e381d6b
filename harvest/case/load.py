"""From a path or a bundled name to a Case, through the models that it names."""

from __future__ import annotations

import dataclasses
import itertools
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from harvest.case import limits
from harvest.case.bundled import bundled
from harvest.case.case import Case, build
from harvest.case.overrides import merge, with_parameter_tables
from harvest.case.schema.document import FORMAT
from harvest.case.schema.walk import keys_of
from harvest.case.text.origin import Origin
from harvest.case.text.source import Source, Toml, dotted, read_source, source_of
from harvest.case.variants import misnamed, unsound
from harvest.errors import CaseError, Diagnostic, nearest, refusal, suggestion

Given = str | os.PathLike[str] | Mapping[str, Any]
_UNNAMED = Path("case")  # where a case that has no file would be


def load(path_or_name: Given, overrides: Mapping[str, Any] | None = None) -> Case:
    """Read a case from a file, a bundled case by its name, or one given as TOML text or as a dictionary.

    `overrides` are named as for `--set`. Bad input raises `CaseError`.
    """
    path = _UNNAMED
    if isinstance(path_or_name, Mapping):
        sources, notes = _read_chain(path, source_of(path_or_name, "<dictionary>"))
    elif isinstance(path_or_name, str) and _is_text(path_or_name):
        sources, notes = _read_chain(path, read_source(path_or_name.encode(errors="replace"), "<text>"))
    else:
        path, shown = find_case(path_or_name)
        sources, notes = _read_chain(path, read_source(path, shown))
        if _hides(path, local := Path(f"{os.fspath(path_or_name)}.toml")) and sources[0].bundled:
            notes.append(Diagnostic(shown, "", f"this is the bundled case; for your own file, write {local}"))
    data: Toml = {}
    for source in reversed(sources):
        data = merge(data, with_parameter_tables(source.data))
    data.pop("model", None)
    origin = Origin(tuple(sources))
    faults = list(itertools.islice(misnamed(data), limits.MESSAGES + 1))
    try:
        case = build(path.stem, data, origin, overrides or {})
    except CaseError as error:
        # A name may be unknown only because its table's heading is misspelt.
        lost = any(data.keys() & {p.key} and p.cause.startswith("unknown key") for p in error.problems)
        told = {problem.key for problem in error.problems}
        more = [] if lost else [origin.problem(*fault) for fault in faults if dotted(fault[0]) not in told]
        raise origin.report([*error.problems, *more]) from None
    if faults := faults + unsound(case):
        raise origin.error(faults)
    notes += [note for source in sources for note in source.warnings]
    return dataclasses.replace(case, warnings=(*map(str, notes), *case.warnings))


def as_case(given: Case | Given) -> Case:
    return given if isinstance(given, Case) else load(given)


def _is_text(given: str) -> bool:
    return bool(re.search(r"""\S\s*\n\s*\S|=\s*["'{\[]""", given)) and not os.path.isfile(given)


def find_case(path_or_name: str | os.PathLike[str]) -> tuple[Path, str]:
    """The file of a case, and what messages call it. A model will serve as a case."""
    text, cases, models = os.fspath(path_or_name), bundled("cases"), bundled("models")
    path = os.path.expanduser(text)
    if os.path.isfile(path):
        return Path(path), text
    if text in cases:
        return cases[text], f"cases/{text}.toml"
    if os.path.isfile(f"{path}.toml"):
        return Path(f"{path}.toml"), f"{text}.toml"
    if text in models:
        return models[text], f"models/{text}.toml"
    if os.path.isdir(path):
        raise refusal(text, "", "is a folder; name a case file in it")
    advice = suggestion(Path(text).name, [*cases, *_neighbours(Path(path))]) or "; `harvest list` shows those"
    raise refusal(text, "", f"no such file or bundled case{advice}")


def _neighbours(path: Path) -> list[str]:
    try:
        return [name for name in os.listdir(path.parent) if ".toml" in name.casefold()]
    except (OSError, ValueError):
        return []


def _hides(chosen: Path, local: Path) -> bool:
    return os.path.isfile(local) and not os.path.samefile(chosen, local)


def _read_chain(path: Path, source: Source) -> tuple[list[Source], list[Diagnostic]]:
    """The case and each model beneath it, and warnings about which files these are."""
    sources: list[Source] = []
    seen: list[Path] = []
    notes: list[Diagnostic] = []
    shipped = {file.resolve() for kind in ("cases", "models") for file in bundled(kind).values()}
    while True:
        seen.append(path.resolve())
        source = dataclasses.replace(source, bundled=seen[-1] in shipped, folder=str(seen[-1].parent))
        sources.append(source)
        _check_format(source)
        if (key := _model_key(source)) is None:
            return sources, notes
        if len(sources) > limits.MODELS:
            raise _error(source, key, f"models include more models than the limit of {limits.MODELS}")
        path, shown = _find_model(source, key, seen[-1])
        if path.resolve() in seen:
            raise _error(source, key, "the models include one another in a circle")
        local = seen[-1].parent / f"{source.data[key]}.toml"
        if not source.bundled and _hides(path, local) and _is_model(local, source.data[key]):
            cause = f'this is the bundled model; for the file beside this one, write "{local.name}"'
            notes.append(Origin((source,)).problem((key,), cause))
        source = read_source(path, shown)


def _is_model(path: Path, name: str) -> bool:
    """A file that itself builds on the bundled model of its name is a case, and hides nothing."""
    try:
        return bool(read_source(path, name).data.get("model") != name)
    except CaseError:
        return True


def _check_format(source: Source) -> None:
    """Nothing else in a file of another format can be judged."""
    version = source.data.get("format", FORMAT)
    if type(version) is int and version < 1:
        raise _error(source, "format", f"there is no such format; write format = {FORMAT}")
    if type(version) in (int, float) and version > FORMAT:
        cause = f"{min(version, 10**9)} is newer than this Harvest reads ({FORMAT}); upgrade it"
        raise _error(source, "format", cause)


def _model_key(source: Source) -> str | None:
    """A misspelt `model` is followed too, so that the fault is told once and not as a missing model."""
    if "model" in source.data:
        return "model"
    texts = [key for key, value in source.data.items() if isinstance(value, str)]
    return next((key for key in texts[: limits.MESSAGES] if nearest(key, keys_of(())) == "model"), None)


def _find_model(source: Source, key: str, beside: Path) -> tuple[Path, str]:
    name, models = source.data[key], bundled("models")
    if not isinstance(name, str) or not name.strip():
        raise _error(source, key, "must be a bundled model's name or a path, in quotes")
    if name in models:
        return models[name], f"models/{name}.toml"
    # A path written on Windows serves everywhere.
    relative = os.path.expanduser(name.replace("\\", "/"))
    for file in (relative, f"{relative}.toml"):
        if os.path.isfile(beside.parent / file):
            return beside.parent / file, os.path.normpath(Path(source.name).parent / file)
    advice = suggestion(
        name, [*models, *(n for n in _neighbours(beside.parent / relative) if n != beside.name)]
    )
    if name in bundled("cases"):
        advice = f"; that is a case, which `harvest new NAME --from {name}` copies"
    elif re.search(r"[\b\t\n\f\r]", name):
        advice = "; a backslash is special between double quotes, so write / in a path"
    raise _error(source, key, f"no such file or bundled model: {name[:200]!r}{advice}")


def _error(source: Source, key: str, cause: str) -> CaseError:
    return Origin((source,)).error([((key,), cause)])
