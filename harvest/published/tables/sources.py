"""A file as grids of cells: one for each sheet or tabular, or the one way of splitting a text that fits."""

from __future__ import annotations

import csv
import io
import re
import zipfile
from pathlib import Path

from harvest.case.text.encoding import read_noting_guess
from harvest.published.tables.aligned import read_aligned
from harvest.published.tables.grid import Cell, Grid, Unreadable, rectangle
from harvest.published.tables.headings import Headings
from harvest.published.tables.latex import is_latex, read_latex
from harvest.published.tables.layout import find_tables
from harvest.published.tables.markup import plain
from harvest.published.tables.numbers import is_number
from harvest.published.tables.workbook import read_workbook

_NOT_READ = (".xls", ".ods", ".numbers", ".xlsb", ".docx", ".doc", ".pdf", ".html", ".htm")
_RULE = re.compile(r"(?m)^(?=.*[-=_\u2500-\u257f]{2})[-=_+:| \u2500-\u257f]+$")
_UNCOMMENTED = re.compile(r"\A((?:#.*\n)*)# (?=.*\n[ \t]*[-+.\d])")  # NumPy makes its header a comment
_SAMPLE = 300  # lines, on which each way of splitting is tried


def _delimited(text: str, delimiter: str) -> Grid:
    text = re.sub(rf'(?m)^"(?={re.escape(delimiter)}[^"\n]*$)', "〃", text)  # a ditto mark opens no quotation
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [{i: Cell(plain(t), reader.line_num, i) for i, t in enumerate(row) if t} for row in reader]
    except csv.Error:  # an unclosed quote; the wrong delimiter can make one
        lines = []
    # Where every line has as many entries, tabs that were typed to line them up stand for no empty cells.
    places = {tuple(line) for line in lines if len(line) > 1}
    if (
        delimiter == "\t"
        and len(places) > 1
        and len(set(map(len, places))) == 1
        and all(0 in p for p in places)
    ):
        lines = [dict(enumerate(line.values())) for line in lines]
    return Grid(rectangle(lines), delimiter)


def _fit(grid: Grid, headings: Headings) -> int:
    """How many columns of one table have a name or a setting above them, and a number beneath."""

    def named(parts: list[str]) -> bool:
        return any(headings.meaning(part).names or headings.settings(part)[0] for part in parts)

    counts = (
        sum(named(t.heading(i)) and any(is_number(c.text) for c in t.column(i)) for i in range(t.width))
        for t in find_tables(grid, headings)
    )
    return max(counts, default=0)


def _from_text(text: str, headings: Headings) -> Grid:
    text = re.sub("[│┃┆║]", "|", _RULE.sub("", text))
    text = re.sub(r'(?<=\|) *" *(?=\|)', "〃", text)
    text = _UNCOMMENTED.sub(r"\1  ", text)
    sample = "\n".join(text.split("\n")[:_SAMPLE])
    fits = {mark: _fit(_delimited(sample, mark), headings) for mark in ",;\t|"}
    best = max(fits, key=lambda mark: (fits[mark], mark in sample))
    # Spaces are the last resort, since they also part the words of a heading.
    if fits[best] < 2:
        spaced = re.search(r"\d +\W?\d", sample)
        try:
            if _fit(grid := read_aligned(text, headings), headings) > (0 if spaced else fits[best]):
                return grid
        except Unreadable:
            if best not in sample or spaced:
                raise
    return _delimited(text, best)


def read_grids(
    path: Path, shown: str, headings: Headings, *, comments: bool = False
) -> tuple[list[Grid], list[str]]:
    """With a note where the code page had to be guessed. With `comments`, # puts a line out of use."""
    if path.suffix.lower() in _NOT_READ:
        raise Unreadable(
            f"{path.suffix} files are not read; save it as .xlsx or CSV, or paste it into a text file"
        )
    if path.is_file() and zipfile.is_zipfile(path):
        return read_workbook(path), []
    text, guess = read_noting_guess(path, shown)
    if comments:
        text = re.sub(r'(?m)^[ \t"]*#(?!N/A).*', "", _UNCOMMENTED.sub(r"\1  ", text))
    grids = read_latex(text) if is_latex(text) else [_from_text(text, headings)]
    return grids, [f"{path.name} {guess.cause}."] if guess else []
