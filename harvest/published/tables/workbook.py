"""The visible sheets of an xlsx workbook as grids, each number with the digits that it is shown with."""

from __future__ import annotations

import contextlib
import io
import re
import warnings
import zipfile
from decimal import Decimal
from pathlib import Path
from typing import Any

from harvest.published.tables.grid import MAX_CELLS, MAX_LINES, TOO_LONG, Cell, Grid, Unreadable, rectangle
from harvest.published.tables.markup import plain

MAX_BYTES, MAX_UNPACKED = 20_000_000, 100_000_000
_HIDDEN = "Its row is hidden in the workbook, and may be out of date."
_LAST_ROW = 1_048_576  # of any sheet
_CALCULATED = 14  # so many digits come from a calculation, not from typing


def read_workbook(path: Path) -> list[Grid]:
    import openpyxl

    fix = "save the table alone, or as CSV"
    try:
        if path.stat().st_size > MAX_BYTES:
            raise Unreadable(f"is larger than the limit of {MAX_BYTES // 10**6} MB for a workbook; {fix}")
        raw = path.read_bytes()
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:  # which unpacks no more than the sizes declared
            if sum(item.file_size for item in archive.infolist()) > MAX_UNPACKED:
                raise Unreadable(f"unpacks to more than the limit of {MAX_UNPACKED // 10**6} MB; {fix}")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=cached)
                for cached in (True, False)
            )
            return [_grid(s, formulas[s.title]) for s in values.worksheets if s.sheet_state == "visible"]
    except Unreadable:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise
        raise Unreadable(f"cannot be read as an xlsx workbook: {error}") from None


def _grid(sheet: Any, formulas: Any) -> Grid:
    from openpyxl.utils import range_boundaries

    # When it reads row by row, openpyxl tells of neither merged cells nor hidden rows.
    with sheet._get_source() as source:
        xml = source.read().decode(errors="replace")
    hiding = re.findall(r'<(?:\w+:)?row\b(?=[^<>]*\bhidden="(?:1|true)")[^<>]*\br="(\d+)"', xml)
    hidden, lines, seen = set(map(int, hiding)), dict[int, dict[int, Cell]](), 0
    for each in (sheet, formulas):
        each.reset_dimensions()  # some programs record them wrongly
    for row, (line, sources) in enumerate(zip(sheet.iter_rows(), formulas.iter_rows(), strict=True), 1):
        pairs = enumerate(zip(line, sources, strict=True))
        if cells := {
            i: _cell(a, b, row, i, _HIDDEN * (row in hidden)) for i, (a, b) in pairs if b.value is not None
        }:
            lines[row] = cells
        seen += len(line)
        if len(lines) > MAX_LINES or row > _LAST_ROW:
            raise Unreadable(TOO_LONG)
        if seen > MAX_CELLS:
            raise Unreadable(f"spreads over more than the limit of {MAX_CELLS:,} cells; save the table alone")
    width = max(map(max, lines.values()), default=0) + 1
    for area in re.findall(r'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', xml):
        left, top, right, bottom = range_boundaries(area)
        if first := lines.get(top, {}).get(left - 1):
            for row in lines.keys() & range(top, min(bottom, top + MAX_LINES) + 1):
                lines[row].update(dict.fromkeys(range(left - 1, min(right, width)), first))
    return Grid(rectangle(lines.values()), sheet=sheet.title)


def _cell(cell: Any, source: Any, row: int, column: int, doubt: str) -> Cell:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Cell(_as_shown(value, cell.number_format or ""), row, column, f"{value:.15g}", doubt)
    # A formula that was never calculated is shown, and so refused, rather than taken for an empty cell.
    uncalculated = value is None and cell.data_type != "str"
    return Cell(plain(str(source.value if uncalculated else value or "")), row, column, doubt=doubt)


def _as_shown(value: float, number_format: str) -> str:
    """A stored number with its printed digits: those typed, and the zeros that its format adds to them."""
    pattern = re.sub(r'"[^"]*"|\[[^\]]*\]|[\\_*].', "", number_format).partition(";")[0]
    percent = "%" * ("%" in pattern)
    typed = Decimal(f"{value:.15g}").scaleb(2 * len(percent))
    shown = re.search(r"[#0,]*[#0](?:\.(0*)([#?]*))?(,*)([Ee][-+])?", pattern)
    if shown and "/" not in pattern:
        places = len(shown[1] or "") - 3 * len(shown[3])  # each trailing comma hides three digits
        last = (typed.adjusted() if shown[4] else 0) - places
        if len(typed.as_tuple().digits) < _CALCULATED:
            last = min(last, int(typed.normalize().as_tuple().exponent))
        else:  # the format says what was printed, and `0.##` prints up to two places
            last -= len(shown[2] or "")
        with contextlib.suppress(ArithmeticError):
            typed = typed.quantize(Decimal(1).scaleb(last))
    return f"{typed}{percent}"
