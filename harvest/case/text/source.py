"""One file read as TOML, able to say on which line a key stands."""

from __future__ import annotations

import functools
import json
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harvest.case import limits
from harvest.case.expressions.spelling import declared_as
from harvest.case.text.encoding import read_noting_guess
from harvest.case.text.statements import Statement, TooMuch, statements
from harvest.errors import CaseError, Diagnostic, refusal

Toml = dict[str, Any]  # a table as it was read or merged: nothing in it is validated
Key = tuple[str | int, ...]
Fault = tuple[Key, str]


@dataclass(frozen=True)
class Source:
    name: str  # as messages show it
    text: str
    data: Toml
    unread: tuple[Fault, ...] = ()  # values that are not TOML; `data` holds nan in their place
    warnings: tuple[Diagnostic, ...] = ()
    bundled: bool = False
    folder: str = ""  # to which the paths in it are relative

    def held(self, key: Key) -> Key:
        """The leading parts of `key` that this file holds, as it spells them."""
        node: Any = self.data
        found: list[str | int] = []
        for part in key:
            if isinstance(node, dict) and isinstance(part, str):
                part = declared_as(part, node) or part
            if not holds(node, part):
                break
            node = node[part]
            found.append(part)
        return tuple(found)

    def line(self, key: Key) -> int | None:
        """The line of `key`, or of the nearest table that holds it."""
        key = self.held(key)
        return next((self._lines[key[:n]] for n in range(len(key), 0, -1) if key[:n] in self._lines), None)

    def root_cause(self, problem: Diagnostic) -> Diagnostic:
        """A fault on a line whose code page was guessed may be the guess's, so that is put right first."""
        if not self.warnings or problem.file != self.name or not problem.line:
            return problem
        if self.text.split("\n")[problem.line - 1].isascii():
            return problem
        cause = "is not UTF-8, and its letters could not be made out; save it as plain text in UTF-8"
        return Diagnostic(self.name, "", cause, self.warnings[0].line)

    @functools.cached_property
    def _lines(self) -> dict[Key, int]:
        lines: dict[Key, int] = {}
        for key, statement in _keyed(list(statements(self.text))):
            for count in range(1, len(key) + 1):
                lines.setdefault(key[:count], statement.line)
        return lines


def holds(node: Any, part: str | int) -> bool:
    if isinstance(node, list | tuple):
        return isinstance(part, int) and part < len(node)
    return isinstance(node, dict) and part in node


def dotted(key: Key) -> str:
    """A key as messages show it. Rows count from 1."""
    text = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part[:80]}" for part in key)
    return text.removeprefix(".")


def _keyed(found: list[Statement]) -> Iterator[tuple[Key, Statement]]:
    """Each statement with its whole key, which is empty where it cannot be read."""
    heading: Key = ()
    rows: dict[Key, int] = {}
    for statement in found:
        parts = statement.key()
        if parts is None or not statement.heading:
            yield (*heading, *parts) if parts else (), statement
            continue
        heading = ()
        for count, part in enumerate(parts, 1):
            heading += (part,)
            if count == len(parts) and statement.text.startswith("[["):
                rows[heading] = rows.get(heading, -1) + 1
            if heading in rows:
                heading += (rows[heading],)
        yield heading, statement


def read_source(path: Path | bytes, name: str) -> Source:
    """Raises CaseError only where the file's structure is lost; a bad value leaves the rest readable."""
    text, guess = read_noting_guess(path, name)
    warnings = (guess,) if guess else ()
    try:
        found = list(statements(text))
    except TooMuch as error:
        raise refusal(name, "", *error.args) from None
    if not found:
        raise refusal(name, "", "is empty; `harvest new` writes a case to start from")
    if not any(statement.doubt() for statement in found):
        try:
            return Source(name, text, tomllib.loads("\n".join(s.text for s in found)), (), warnings)
        except ValueError:
            pass
    try:
        return Source(name, text, *_read_what_can_be(found, name), warnings)
    except CaseError as error:
        causes = map(Source(name, text, {}, (), warnings).root_cause, error.problems)
        raise CaseError(*dict.fromkeys(causes)) from None


def source_of(tables: Mapping[str, Any], name: str) -> Source:
    """A copy with only what TOML could hold: arrays and tuples become lists, and None leaves a key out."""

    def plain(value: Any) -> Any:
        if isinstance(value, os.PathLike | range | Mapping):
            return (
                dict(value)
                if isinstance(value, Mapping)
                else list(value)
                if isinstance(value, range)
                else str(value)
            )
        if not hasattr(value, "tolist"):
            raise TypeError(
                f"a case cannot hold {type(value).__name__} values; give a number or a formula in quotes"
            )
        return value.tolist()

    try:
        text = json.dumps(tables, default=plain)
        data = json.loads(text, object_hook=lambda table: {k: v for k, v in table.items() if v is not None})
    except (TypeError, ValueError, RecursionError) as error:
        raise refusal(name, "", f"cannot be read: {error}") from None
    return Source(name, "", data)


def _read_what_can_be(found: list[Statement], name: str) -> tuple[Toml, tuple[Fault, ...]]:
    kept: list[tuple[str, int]] = []
    faults: list[tuple[Key, str, int]] = []
    seen: dict[Key, int] = {}
    whole, lost = True, False
    for key, statement in _keyed(found):
        if cause := statement.fault():
            whole = whole and bool(key) and not statement.open and '"""' not in statement.text
            kept.append((statement.with_value("nan"), statement.line))
        elif key in seen and (statement.heading or not lost):
            cause, whole = f"is given twice, here and on line {seen[key]}; keep one", False
        else:
            kept.append((statement.text, statement.line))
        seen.setdefault(key, statement.line)
        if cause:
            faults.append((key, cause, statement.line))
        # Beneath a heading that is unreadable or repeated, no key is known for certain.
        lost = bool(cause) if statement.heading else lost
        if len(faults) >= limits.MESSAGES:
            whole = False
            break
    if whole:
        try:
            return tomllib.loads("\n".join(text for text, _ in kept)), tuple(f[:2] for f in faults)
        except ValueError as error:
            lines = [line for text, line in kept for _ in text.split("\n")]
            at = re.search(r"at line (\d+)", str(error))
            cause = "clashes with an earlier line: a key holds one value or one table, given in one place"
            faults.append(((), cause, lines[int(at[1]) - 1 if at else -1]))
    raise CaseError(*(Diagnostic(name, dotted(key), cause, line) for key, cause, line in faults))
