"""A sweep's CSV file: each row is appended as it finishes, and the rows are put in order at the end.

A small hidden file beside it says which sweep it holds, so that a changed case is never resumed.
"""

from __future__ import annotations

import array
import contextlib
import csv
import io
import itertools
import json
import math
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, get_args

from harvest.errors import CaseError, refusal
from harvest.results import Status
from harvest.study.lock import sole_writer
from harvest.study.solve import Row

_STATUSES: dict[str, Status] = {name: name for name in get_args(Status)}


def _line(cells: Sequence[object]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode()


def record_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.resume")


def spare_name(path: Path) -> Path:
    """Where to keep a file that would otherwise be lost."""
    names = (path.with_name(f"{path.name}{f'.{k}' if k else ''}.bak") for k in itertools.count())
    return next(name for name in names if not os.path.lexists(name))


class Journal:
    def __init__(self, path: Path, columns: Sequence[str], fingerprint: str, count: int) -> None:
        self.path, self.fingerprint = path, fingerprint
        self.header = _line(columns)
        self.width, self.offsets = len(columns), array.array("q", bytes(8 * count))
        self.notes: list[str] = []

    def _error(self, cause: str) -> CaseError:
        return refusal(str(self.path), "", cause)

    def _record(self) -> dict[str, object]:
        try:
            return dict(json.loads(record_of(self.path).read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}

    def _mark(self, size: int | None) -> None:
        """`size` is that of the finished file."""
        record_of(self.path).write_bytes(json.dumps({"sweep": self.fingerprint, "size": size}).encode())

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Keep other sweeps off the file, by whatever path they name it."""
        with contextlib.ExitStack() as stack:
            with self._writing():
                self.path.parent.mkdir(parents=True, exist_ok=True)
                real = Path(os.path.realpath(self.path))
                busy = "another sweep is writing to it; wait for that to end, or choose another --out"
                stack.enter_context(sole_writer(self.path, real.with_name(f".{real.name}.lock"), busy))
            yield

    def saved(self, locate: Callable[[Sequence[float]], int]) -> Iterator[tuple[int, Row]]:
        """The rows of an earlier run of this sweep, but for lost ones and a line cut short by a kill."""
        if not self.path.is_file() or not self.path.stat().st_size:
            return
        if (recorded := self._record().get("sweep")) != self.fingerprint:
            changed = "the case, the grid or Harvest has changed since"
            why = changed if recorded else "no record of its sweep is beside it"
            raise self._error(f"cannot be resumed: {why}; leave out --resume, or choose another --out")
        with self.path.open("rb") as file:
            if file.readline() != self.header:
                raise self._error("cannot be resumed: its header has been changed")
            for number in itertools.count(2):
                start, line = file.tell(), file.readline()
                if not line.endswith(b"\n"):
                    break
                try:
                    row = self._read(line)
                    index = locate(row.numbers)
                except (ValueError, KeyError, csv.Error):
                    cause = f"cannot be resumed: line {number} is not a row of this sweep"
                    raise self._error(cause) from None
                if not row.lost:
                    self.offsets[index] = start
                    yield index, row
        os.truncate(self.path, start)

    def _read(self, line: bytes) -> Row:
        *numbers, status, regime, message = next(csv.reader([line.decode()]))
        if len(numbers) + 3 != self.width:
            raise ValueError
        return Row(tuple(float(cell or "nan") for cell in numbers), _STATUSES[status], regime, message)

    @contextlib.contextmanager
    def appending(self, resume: bool) -> Iterator[Callable[[int, Row], None]]:
        """What saves a row. If the block ends normally the sweep is whole, and its rows are put in order."""
        with self._writing():
            file = self._open(resume)

        def save(index: int, row: Row) -> None:
            numbers = ("" if math.isnan(number) else repr(float(number)) for number in row.numbers)
            # A spreadsheet would take a leading sign for a formula.
            texts = (f"'{text}" if text.startswith(("=", "+", "-", "@")) else text for text in row[1:])
            with self._writing():
                self.offsets[index] = file.tell()
                file.write(_line([*numbers, *texts]))

        with file:
            yield save
        with self._writing():
            self._sort()

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._error(f"cannot be written ({error.strerror}); any rows saved are kept") from None

    def _open(self, resume: bool) -> BinaryIO:
        size = self.path.stat().st_size if self.path.is_file() else 0
        if not (resume and size):
            if size and self._record().get("size") != size:
                kept = self.path.rename(spare_name(self.path))
                self.notes.append(f"{self.path} was not a finished sweep, so it is kept as {kept}.")
            self.path.write_bytes(b"")
            self._mark(None)
            self.path.write_bytes(self.header)
        return self.path.open("ab", buffering=0)

    def _sort(self) -> None:
        spare = self.path.with_name(f".{self.path.name}.sorted")
        with self.path.open("rb") as old, spare.open("wb") as new:
            new.write(self.header)
            for offset in self.offsets:
                old.seek(offset)
                new.write(old.readline())
        os.replace(spare, self.path)
        self._mark(self.path.stat().st_size)
