"""Cells in rows: what every kind of file is turned into."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

MAX_ROWS = 5000  # of numbers
MAX_LINES = 4 * MAX_ROWS  # with anything in them: headings, notes and standard errors too
MAX_CELLS = 2_000_000  # in the rectangle that holds a sheet's entries
TOO_LONG = f"has more than the limit of {MAX_ROWS:,} rows"


@dataclass(frozen=True)
class Cell:
    text: str
    row: int  # from 1, as an editor or a spreadsheet counts
    column: int  # from 0
    stored: str = ""  # a spreadsheet's own number, in full; the decimal mark of `text` is then a point
    doubt: str = ""  # why it may not say what it seems to

    @property
    def name(self) -> str:
        letters, rest = "", self.column + 1
        while rest:
            rest, letter = divmod(rest - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"cell {letters}{self.row}"


Line = list[Cell]  # a merged cell stands in each of the places that it covers


class Unreadable(Exception):
    """Why a table is refused, with the fix."""

    def __init__(self, cause: str, cell: Cell | None = None) -> None:
        super().__init__(cause)
        self.cause, self.cell = cause, cell


@dataclass(frozen=True)
class Grid:
    rows: list[Line]  # of one length, and none of them empty
    delimiter: str = ""
    sheet: str = ""


def filled(line: Iterable[Cell]) -> Line:
    """The cells that hold something, a merged one once."""
    return list(dict.fromkeys(cell for cell in line if cell.text))


def rectangle(lines: Iterable[Mapping[int, Cell]]) -> list[Line]:
    """Rows of one length, from each line's cells by column."""
    kept = [found for line in lines if (found := {i: cell for i, cell in line.items() if cell.text})]
    width = max((max(line) + 1 for line in kept), default=0)
    if len(kept) > MAX_LINES:
        raise Unreadable(TOO_LONG)
    if len(kept) * width > MAX_CELLS:
        raise Unreadable(f"spreads over more than the limit of {MAX_CELLS:,} cells; save the table alone")
    numbers = [max(cell.row for cell in line.values()) for line in kept]
    return [
        [line.get(i) or Cell("", row, i) for i in range(width)]
        for row, line in zip(numbers, kept, strict=True)
    ]
