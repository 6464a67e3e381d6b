"""The two ways in which work stops short.

Bad input raises `CaseError`, which reaches the caller. An analysis that cannot find an answer raises
`Failure`, which never does: `harvest.results.analysis` turns it into a result with the status `failed`.
"""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Problem:
    """One fault in the input, and where it is."""

    file: str
    key: str
    cause: str
    line: int | None = None

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}" if self.line else self.file
        return ": ".join(part for part in (place, self.key, self.cause) if part)


class CaseError(ValueError):
    """Bad input. `problems` holds every fault found, each with its file, key and cause."""

    def __init__(self, *problems: Problem) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(str(problem) for problem in self.problems)


class Failure(Exception):
    """An analysis has no answer. The message gives the cause and, where there is one, the remedy."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return "; did you mean 'x'?" for the nearest known word, or nothing when none is near."""
    names = list(known)
    near = [name for name in names if name.casefold() == word.casefold()]
    near = near or difflib.get_close_matches(word, names, n=1)
    return f"; did you mean '{near[0]}'?" if near else ""
