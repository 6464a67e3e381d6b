"""A CSV, TSV or xlsx file as grids of cells. A file gives several where it can be read in several ways."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import re
import warnings
import zipfile
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from harvest.case.text.encoding import read_noting_guess
from harvest.errors import CaseError, Diagnostic

MAX_ROWS, MAX_COLUMNS = 5000, 256
_MAX_UNPACKED = 100_000_000


@dataclass(frozen=True)
class Cell:
    text: str
    row: int  # from 1, as an editor or a spreadsheet counts
    column: int  # from 0
    stored: bool = False  # a spreadsheet's own number, whose decimal mark is not in doubt

    @property
    def name(self) -> str:
        first, second = divmod(self.column, 26)
        return f"cell {chr(64 + first) if first else ''}{chr(65 + second)}{self.row}"


@dataclass(frozen=True)
class Grid:
    rows: list[list[Cell]]  # without the empty ones
    delimiter: str = ""
    sheet: str = ""
    note: str = ""


def read_grids(path: Path, shown: str) -> list[Grid]:
    if path.suffix.lower() in (".xls", ".ods", ".numbers", ".xlsb"):
        raise CaseError(Diagnostic(shown, "", f"{path.suffix} files are not read; save it as .xlsx or CSV"))
    if path.is_file() and zipfile.is_zipfile(path):
        return _workbook(path, shown)
    text, guess = read_noting_guess(path, shown)
    note = f"{path.name} {guess.cause}." if guess else ""
    grids = [Grid(_split(text, mark), mark, note=note) for mark in ",;\t| "]
    if min(len(grid.rows) for grid in grids if grid.rows or grid is grids[-1]) > MAX_ROWS:
        raise _too_long(shown)
    return grids


def _too_long(shown: str) -> CaseError:
    return CaseError(Diagnostic(shown, "", f"has more than the limit of {MAX_ROWS:,} rows"))


def _split(text: str, delimiter: str) -> list[list[Cell]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    with contextlib.suppress(csv.Error):  # an unclosed quote; the wrong delimiter can make one
        for texts in reader:
            cells = [Cell(_tidy(item), reader.line_num, column) for column, item in enumerate(texts)]
            rows += [cells] if any(cell.text for cell in cells) else []
        return rows
    return []


def _tidy(text: str) -> str:
    """Without invisible characters, and without the quoting that keeps a spreadsheet from changing it."""
    text = " ".join(re.sub("[\u200b-\u200f\u2060\ufeff\u00ad]", "", text).split())
    quoted = re.fullmatch(r"""=?"(.*)"|“(.*)”|'([^']*)'?""", text)
    return (quoted[quoted.lastindex or 0] if quoted else text).strip()


def _workbook(path: Path, shown: str) -> list[Grid]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > _MAX_UNPACKED:
                raise _too_long(shown)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=cached)
                for cached in (True, False)
            )
            sheets = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
            return [Grid(_cells(s, formulas[s.title], shown), sheet=s.title) for s in sheets]
    except CaseError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise
        raise CaseError(Diagnostic(shown, "", f"cannot be read as an xlsx workbook: {error}")) from None


def _cells(sheet: Any, formulas: Any, shown: str) -> list[list[Cell]]:
    for each in (sheet, formulas):
        each.reset_dimensions()  # some programs record them wrongly
    lines = zip(sheet.iter_rows(max_col=MAX_COLUMNS), formulas.iter_rows(max_col=MAX_COLUMNS), strict=True)
    rows = []
    for number, (line, sources) in enumerate(itertools.islice(lines, 4 * MAX_ROWS), 1):
        cells = [_cell(*pair, number, i) for i, pair in enumerate(zip(line, sources, strict=True))]
        rows += [cells] if any(cell.text for cell in cells) else []
        if len(rows) > MAX_ROWS:
            raise _too_long(shown)
    return rows


def _cell(cell: Any, source: Any, row: int, column: int) -> Cell:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Cell(_as_shown(value, cell.number_format or ""), row, column, stored=True)
    # A formula that was never calculated is shown, and so refused, rather than taken for an empty cell.
    return Cell(_tidy(str(value if value is not None else source.value or "")), row, column)


def _as_shown(value: float, number_format: str) -> str:
    """A stored number with its printed digits: those typed, and the zeros that its format adds to them."""
    typed = Decimal(f"{value:.15g}")
    pattern = re.sub(r'"[^"]*"|\[[^\]]*\]|[\\_*].', "", number_format).partition(";")[0]
    if not (shown := re.search(r"0+(?:\.(0*)[#?]*)?([Ee][-+])?", pattern)):
        return str(typed)
    places = len(shown[1] or "")
    last = typed.adjusted() - places if shown[2] else -places - 2 * ("%" in pattern)
    # Fourteen digits come from a calculation, not from typing, and then the format says what was printed.
    if len(typed.as_tuple().digits) < 14:
        last = min(last, int(typed.normalize().as_tuple().exponent))
    with contextlib.suppress(ArithmeticError):
        typed = typed.quantize(Decimal(1).scaleb(last))
    return str(typed)
