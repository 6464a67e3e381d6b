"""A user's table as published rows. Columns of efforts and parameters are inputs; the rest are printed."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from harvest.case.access import spec_of
from harvest.case.case import Case
from harvest.case.expressions.expression import parse
from harvest.case.schema.published import Published
from harvest.case.text.printed import Printed, read_printed
from harvest.errors import CaseError, Diagnostic
from harvest.published.headers import Headings
from harvest.published.sheets import Cell, Grid, read_grids

_BLANK = {"", "-", "–", "—", "--", "n/a", "na", "n.a.", "#n/a", "nan", "null", "none", "…", "..."}
_SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum|mean|average):?", re.IGNORECASE)
_HEADER_WITHIN = 50  # rows


def _number(cell: Cell, decimal: str) -> Printed | None:
    """Currency signs and footnote marks are dropped, brackets mean a negative, and 5% is 0.05."""
    text = re.sub(r"[$€£¥₹]|[*†‡]+$", "", cell.text).strip()
    text = re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", text)
    printed = read_printed(text.removesuffix("%"), "." if cell.stored else decimal)
    return read_printed(str(Decimal(printed.text).scaleb(-2))) if printed and text[-1] == "%" else printed


def _is_number(cell: Cell) -> bool:
    return bool(_number(cell, ".") or _number(cell, ","))


@dataclass
class _Table:
    shown: str
    headings: Headings
    grid: Grid
    header: list[Cell]
    body: list[list[Cell]]
    notes: list[str]
    problems: list[Diagnostic]

    def fault(self, cell: Cell, cause: str) -> None:
        place = f"sheet '{self.grid.sheet}', {cell.name}" if self.grid.sheet else cell.name
        self.problems.append(Diagnostic(self.shown, place, cause, None if self.grid.sheet else cell.row))

    def stop_on_faults(self) -> None:
        if self.problems:
            raise CaseError(*self.problems[:10])

    def columns(self) -> dict[str, int]:
        """The column of each name."""
        columns: dict[str, int] = {}
        for cell in self.header:
            names = self.headings.meanings(cell.text)
            numeric = any(_is_number(row[cell.column]) for row in self.body)
            if len(names) > 1:
                self.fault(cell, f"'{cell.text}' could be {' or '.join(names)}; spell it as the case does")
            elif names and names[0] in columns:
                self.fault(cell, f"'{cell.text}' is a second column for {names[0]}")
            elif names:
                columns[names[0]] = cell.column
            elif numeric and (near := self.headings.misspelling(cell.text)):
                self.fault(cell, f"the case has no '{cell.text}'; did you mean '{near}'?")
            elif numeric and cell.text:
                self.notes.append(f"The column '{cell.text}' names nothing in the case, and was left out.")
        if not self.problems and not columns.keys() & set(self.headings.outputs):
            wanted = ", ".join(self.headings.outputs[-8:])
            self.fault(self.header[0], f"no column holds printed values; head one with any of {wanted}")
        self.stop_on_faults()
        return columns

    def data(self, columns: dict[str, int]) -> list[list[Cell]]:
        """The body without footnotes, units, totals and repeated headers."""
        width, rows = max(cell.column for cell in self.header if cell.text) + 1, []
        for row in self.body:
            texts, used = [cell.text for cell in row], [row[column] for column in columns.values()]
            worded = all(re.search(r"[^\W\d]{2}|^#|^\W*$", cell.text) for cell in used)
            if texts[:width] == [cell.text for cell in self.header[:width]] or texts[0].startswith("# "):
                continue
            if worded and not any(map(_is_number, used)):
                self.notes.append(f"Row {row[0].row} has no numbers, and was left out.")
            elif any(_SUMMARY.fullmatch(text) for text in texts):
                self.notes.append(f"Row {row[0].row} sums up the others, and was left out.")
            elif extra := next((cell for cell in row[width:] if _is_number(cell)), None):
                hint = "; a number with a comma needs quotes" if self.grid.delimiter == "," else ""
                self.fault(extra, f"'{extra.text}' lies beyond the last heading{hint}")
            else:
                rows.append(row)
        if not rows and not self.problems:
            self.fault(self.header[0], "there are no numbers beneath the header")
        self.stop_on_faults()
        return rows

    def decimal_mark(self, cells: list[Cell]) -> str:
        """The mark that the table's unambiguous numbers use."""
        readings = [(cell, _number(cell, "."), _number(cell, ",")) for cell in cells if not cell.stored]
        points = [cell for cell, point, comma in readings if point and not comma]
        commas = [cell for cell, point, comma in readings if comma and not point]
        if points and commas:
            odd, usual = sorted((points, commas), key=len)
            other = f"'{usual[0].text}' in {usual[0].name}"
            self.fault(odd[0], f"'{odd[0].text}' has another decimal mark than {other}; use one throughout")
        elif not points and not commas and self.grid.delimiter != ",":
            for cell, point, comma in readings:
                if point and comma and point != comma and ("," in cell.text or self.grid.delimiter == ";"):
                    fix = "drop the thousands mark, or save with commas between columns and decimal points"
                    self.fault(cell, f"'{cell.text}' could be {point.text} or {comma.text}; {fix}")
                    break
        self.stop_on_faults()
        return "," if commas else "."

    def published(self, row: list[Cell], columns: dict[str, int], decimal: str) -> list[Published]:
        values = {}
        for name, column in columns.items():
            cell = row[column]
            if printed := _number(cell, decimal):
                values[name] = printed
            elif cell.text.casefold() not in _BLANK:
                self.fault(cell, f"'{cell.text}' is not a number")
            elif name in self.headings.inputs:
                self.fault(cell, f"has no number, and the row needs its {name}")
        inputs = {name: values[name].text for name in self.headings.inputs if name in values}
        words = [c.text for c in row if c.column not in columns.values() and c.text and not _is_number(c)]
        return [
            Published.model_construct(
                quantity=parse(name), printed=values[name], set=inputs, note=" ".join(words)
            )
            for name in self.headings.outputs
            if name in values
        ]


def _find_table(grids: list[Grid], headings: Headings, shown: str) -> _Table:
    """The header is the row that names most of the case, under whichever delimiter or sheet gives most."""

    def score(row: list[Cell]) -> int:
        return sum(bool(headings.meanings(cell.text)) for cell in row if cell.text and not _is_number(cell))

    # Splitting at spaces finds names in any sentence, so it is the last resort.
    for kept, least in (([g for g in grids if g.delimiter != " "], 2), (grids, 1)):
        options = [(score(row), g, i) for g in kept for i, row in enumerate(g.rows[:_HEADER_WITHIN])]
        best, grid, index = max(options, key=lambda option: option[0], default=(0, Grid([]), 0))
        if best >= least:
            break
    else:
        names = ", ".join((*headings.inputs[:3], *headings.outputs[-4:]))
        raise CaseError(
            Diagnostic(shown, "", f"no row is a header; head the columns with names such as {names}")
        )
    notes = [grid.note] if grid.note else []
    if len({g.sheet for points, g, _ in options if points >= least}) > 1:
        notes.append(f"Several sheets hold a table; only '{grid.sheet}' was read.")
    header = grid.rows[index]
    body = [
        row + [Cell("", row[0].row, column) for column in range(len(row), len(header))]
        for row in grid.rows[index + 1 :]
    ]
    return _Table(shown, headings, grid, header, body, notes, [])


def read_table(path: str | os.PathLike[str], case: Case) -> tuple[list[Published], list[str]]:
    """A row for each printed value, and notes on how the file was read. Bad input raises CaseError."""
    shown = os.fspath(path)
    table = _find_table(read_grids(Path(path), shown), Headings(case), shown)
    columns = table.columns()
    data = table.data(columns)
    decimal = table.decimal_mark([row[column] for row in data for column in columns.values()])
    rows = [item for row in data for item in table.published(row, columns, decimal)]
    if not rows and not table.problems:
        table.fault(table.header[0], "the columns of printed values are empty")
    table.stop_on_faults()
    for name, effort in spec_of(case).efforts.items():
        if name not in columns:
            table.notes.append(f"The table has no column for {name}, which was held at {effort.held:g}.")
    return rows, table.notes
