"""A case written back as one TOML file, with a comment on each table."""

from __future__ import annotations

import json
import re
import typing
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from harvest.case.access import toml_of
from harvest.case.case import Case
from harvest.case.schema.document import STATEMENT, Document
from harvest.report.shared.words import one_line


def _inline(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pair(key, item) for key, item in value.items())} }}" if value else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inline, value))}]"
    # JSON's strings and booleans are TOML's, but for the delete character; so are Python's numbers.
    text = json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)
    return text.replace("\x7f", "\\u007f")


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _inline(key)


def _pair(key: str, value: Any) -> str:
    return f"{_key(key)} = {_inline(value)}"


def _purpose(name: str) -> str:
    field = Document.model_fields[name]
    described = (kind.__doc__ for kind in typing.get_args(field.annotation) if hasattr(kind, "model_fields"))
    return (field.description or next(described, "") or "").strip().partition("\n")[0]


def _tables(name: str, value: Any) -> Iterator[tuple[str, Mapping[str, Any]]]:
    if not isinstance(value, Mapping):
        yield from ((f"[[{name}]]", row) for row in value)
    elif name == "parameters":
        yield "[parameters]", {k: v["value"] if len(v) == 1 else v for k, v in value.items()}
    elif name in ("states", "efforts", "scenarios"):
        yield from ((f"[{name}.{_key(key)}]", entry) for key, entry in value.items())
    else:
        yield f"[{name}]", value


def case_text(case: Case, heading: Iterable[str]) -> str:
    """The file needs no other: the model is merged in, and the overrides are applied."""
    tables = {k: v for k, v in toml_of(case).items() if isinstance(v, Mapping) or k == "published"}
    lines = [f"# {one_line(line)}" for line in heading]
    lines += [_pair(key, value) for key, value in toml_of(case).items() if key not in tables]
    first = STATEMENT
    for name in sorted(tables, key=lambda name: first.index(name) if name in first else len(first)):
        for index, (header, entries) in enumerate(_tables(name, tables[name])):
            lines += ["", *([f"# {_purpose(name)}"] if not index and _purpose(name) else []), header]
            lines += [_pair(key, value) for key, value in entries.items()]
    return "\n".join(lines) + "\n"
