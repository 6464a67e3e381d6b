"""One file read as TOML, able to say on which line a key stands."""

from __future__ import annotations

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harvest.errors import CaseError, Problem

Key = tuple[str | int, ...]


@dataclass(frozen=True)
class Source:
    name: str  # as messages show it
    text: str
    data: dict[str, Any]

    def depth(self, key: Key) -> int:
        """How many leading parts of `key` this file holds."""
        node: Any = self.data
        for count, part in enumerate(key):
            try:
                node = node[part]
            except (LookupError, TypeError):
                return count
        return len(key)

    def line(self, key: Key) -> int | None:
        """The line of `key`, or of the nearest table that holds it."""
        best, best_depth = None, 0
        table: Key = ()
        rows: dict[Key, int] = {}
        for number, line in enumerate(self.text.splitlines(), 1):
            if header := re.match(r"\s*(\[\[?)([^\]]+)\]", line):
                path = table = _parts(header[2])
                if header[1] == "[[":
                    rows[table] = rows.get(table, -1) + 1
                    path = table = (*table, rows[table])
            elif "=" in line and not line.lstrip().startswith("#"):
                path = table + _parts(line.partition("=")[0])
            else:
                continue
            if best_depth < len(path) and path == key[: len(path)]:
                best, best_depth = number, len(path)
        return best


def _parts(dotted: str) -> Key:
    return tuple(part.strip().strip("\"'") for part in dotted.split("."))


def read_source(path: Path, name: str) -> Source:
    try:
        text = path.read_text(encoding="utf-8-sig")
        return Source(name, text, tomllib.loads(text))
    except (OSError, UnicodeError, tomllib.TOMLDecodeError) as error:
        raise CaseError(Problem(name, "", f"cannot be read: {error}")) from None
