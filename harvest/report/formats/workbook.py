"""A report's tables as one Excel workbook, in which numbers are numbers and text is never a formula."""

from __future__ import annotations

import io
import math
import numbers
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from harvest.report.formats.tables import exact
from harvest.report.shared.document import Cell, Table
from harvest.report.shared.words import one_line

_MOST_CELLS = 20_000  # of a sheet; a longer series would take longer to write than the rest of the report
_MOST_COLUMNS, _NAME = 16_384, 31  # Excel's limits, on a sheet and on the length of its name
_WIDTHS, _SIZED = (12, 60), 50  # the least and most characters across a column, and the rows that decide


def _value(cell: Cell) -> Any:
    if isinstance(cell, complex) and not cell.imag:
        cell = cell.real
    if isinstance(cell, numbers.Real) and math.isfinite(cell):
        return cell if isinstance(cell, int) else float(cell)
    return one_line(cell) if isinstance(cell, str) else exact(cell).removeprefix("'") or None


def _sheet_names(names: Iterable[str]) -> Iterator[str]:
    """Excel takes no account of case. The end of a long name tells most."""
    taken = {"contents"}
    for place, name in enumerate(names, 1):
        short = re.sub(r"[^\w-]", "_", name)[-_NAME:].lstrip("-")
        short = f"{place} {short[len(str(place)) + 1 - _NAME :]}" if short.casefold() in taken else short
        taken.add(short.casefold())
        yield short


def _write(sheet: Any, table: Table) -> None:
    """The headings are the first row, as programs that read a sheet expect."""
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    def text(value: str, heading: bool) -> Any:
        cell = WriteOnlyCell(sheet, value)
        cell.data_type = "s"
        if heading:
            cell.font = Font(bold=True)
        return cell

    rows = [list(map(_value, row)) for row in (table.columns, *table.rows)]
    for i, column in enumerate(zip(*rows[:_SIZED], strict=True), 1):
        longest = max((len(value) + 2 for value in column if isinstance(value, str)), default=0)
        sheet.column_dimensions[get_column_letter(i)].width = min(max(longest, _WIDTHS[0]), _WIDTHS[1])
    sheet.freeze_panes = "B2"
    for k, row in enumerate(rows):
        sheet.append([text(value, not k) if isinstance(value, str) else value for value in row])


def _undated(content: bytes) -> bytes:
    """So that the same tables give the same bytes."""
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        for name in old.namelist():
            part = (
                re.sub(rb"<dcterms:.*</dcterms:\w+>", b"", old.read(name))
                if "core" in name
                else old.read(name)
            )
            new.writestr(zipfile.ZipInfo(name), part, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def as_workbook(title: str, tables: Mapping[str, Table]) -> bytes:
    """`tables` are by the names of their CSV files."""
    from openpyxl import Workbook  # slow to import

    book = Workbook(write_only=True)
    book.properties.title, book.properties.creator = one_line(title), "Harvest"
    fitting = [
        name
        for name, table in tables.items()
        if len(table.rows) * len(table.columns) <= _MOST_CELLS and len(table.columns) <= _MOST_COLUMNS
    ]
    sheets = dict(zip(fitting, _sheet_names(fitting), strict=True))
    rows = [
        (sheets.get(name, "(too long)"), f"tables/{name}.csv", table.caption)
        for name, table in tables.items()
    ]
    _write(book.create_sheet("Contents"), Table("contents", "", ("Sheet", "File", "Holds"), rows))
    for name, short in sheets.items():
        _write(book.create_sheet(short), tables[name])
    book.save(file := io.BytesIO())
    return _undated(file.getvalue())
