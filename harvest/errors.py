"""The two ways in which work stops short.

Bad input raises `CaseError`, which reaches the caller. An analysis that cannot find an answer raises
`Failure`, which never does: `harvest.results.analysis` turns it into a result with the status `failed`.
"""

from __future__ import annotations

import difflib
import functools
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from harvest.released import answer_for

answer_for(__name__)


@dataclass(frozen=True)
class Diagnostic:
    """One fault in the input, and where it is."""

    file: str
    key: str
    cause: str
    line: int | None = None

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}" if self.line else self.file
        text = ": ".join(part for part in (place, self.key, self.cause) if part)
        # A user's text must not break the line, or steer the terminal.
        return "".join(char if char.isprintable() else " " for char in text)


class CaseError(ValueError):
    """Bad input. `problems` holds every fault found, each with its file, key and cause."""

    def __init__(self, *problems: Diagnostic) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(str(problem) for problem in self.problems)


def refusal(file: str, key: str, cause: str, line: int | None = None) -> CaseError:
    """An error with one fault. That of a flag has no file, and that of a whole file has no key."""
    return CaseError(Diagnostic(file, key, cause, line))


class Failure(Exception):
    """An analysis has no answer. The message gives the cause and, where there is one, the remedy."""


def greek_by_name(text: str) -> str:
    """With each Greek letter spelt out in its own case: σ1 is sigma1, and Λ is Lambda."""

    def name(char: str) -> str:
        if not (greek := re.fullmatch(r"GREEK \w+ LETTER (?:FINAL )?(\w+)", unicodedata.name(char, ""))):
            return char
        word = greek[1].replace("LAMDA", "LAMBDA")
        return word.lower() if char.islower() else word.title()

    return text if text.isascii() else "".join(map(name, text))


@functools.lru_cache(maxsize=16384)
def spelt_out(word: str) -> str:
    """`word` without case, spaces and underscores, and with Greek letters by name: σ_1 is sigma1."""
    letters = greek_by_name(unicodedata.normalize("NFKC", word).replace("ß", "β").casefold())
    return re.sub(r"[\s_-]", "", letters)


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word that `word` is most likely a slip for, if any is near."""
    names = list(known)
    # Where two differ only in case, as δ and Δ do, the one in the case of `word` is offered.
    names.sort(key=lambda name: name[:1].isupper() == word[:1].isupper())
    spellings = {spelt_out(name): name for name in names}
    near = difflib.get_close_matches(spelt_out(word[:100]), spellings, n=1, cutoff=0.65)
    return spellings[near[0]] if near else None


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return "; did you mean 'x'?" for the nearest known word, or nothing when none is near."""
    return f"; did you mean '{near}'?" if (near := nearest(word, known)) else ""
