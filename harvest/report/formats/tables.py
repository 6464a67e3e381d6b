"""A table as it appears on a page, and as CSV and LaTeX files."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from harvest.case.expressions.spelling import MEMBER
from harvest.report.formats import escape
from harvest.report.shared.document import Cell, Shown, Table
from harvest.report.shared.words import cell_text, one_line

_COLUMNS, _MOST_COLUMNS = 14, 42  # that a page shows side by side, and in all the parts of a table
_ROOMS = (0.6, 0.7, 0.8, 0.9, 1.0)  # of the page: the least that needs no more parts makes them even
_MEASURED = (6, 7)  # digits; a table with fewer holds residuals, and one with more holds unlike inputs
_PROSE = 36  # characters, from which a column is set as running text


@dataclass(frozen=True)
class Layout:
    columns: list[str]
    rows: list[list[str]]
    kinds: list[str]  # of each column: number, text or prose
    omitted: str  # what the page leaves out

    def parts(self, shares: Sequence[float]) -> list[Layout]:
        """As few tables as fit the page, given each column's share of it. All have the first column."""

        def filled(room: float) -> list[list[int]]:
            found: list[list[int]] = [[]]
            for i in range(1, len(shares)):
                found += [[]] if found[-1] and sum(shares[j] for j in (0, *found[-1], i)) > room else []
                found[-1].append(i)
            return found

        groups = min((filled(room) for room in _ROOMS), key=len)
        return [
            Layout(
                [self.columns[i] for i in kept],
                [[row[i] for i in kept] for row in self.rows],
                [self.kinds[i] for i in kept],
                "",
            )
            for kept in ([0, *group] for group in groups)
        ]


def _is_number(cell: Cell) -> bool:
    if isinstance(cell, str):
        return bool(re.fullmatch(r"[-−]?[\d.,]+(e[-−+]?\d+)?", cell))
    return not isinstance(cell, bool)


def _column(cells: list[Cell], kind: str, digits: int) -> list[str]:
    """Numbers of like size get the same decimal places, so that their points line up."""
    texts = [cell_text(cell, digits) for cell in cells]
    if kind != "number":
        return texts
    sizes = [abs(cell) for cell in cells if isinstance(cell, float) and cell and not isinstance(cell, Shown)]
    if digits in _MEASURED and sizes and all(max(1e-3, max(sizes) / 300) <= size < 1e12 for size in sizes):
        needed = max(len(text.partition(".")[2]) for text in texts)
        places = max(0, min(needed, digits - 1 - math.floor(math.log10(max(sizes)))))
        texts = [
            f"{c:,.{places}f}" if isinstance(c, float) and t != "0" else t
            for c, t in zip(cells, texts, strict=True)
        ]
    return [text.replace("-", "−") for text in texts]


def _fitting(filled: list[int], headings: Sequence[str]) -> list[int]:
    """The columns that a page shows. Where they are too many, a family keeps its first and last member."""
    alike: dict[str, list[int]] = {}
    for i in filled if len(filled) > _COLUMNS else ():
        alike.setdefault(MEMBER.sub(r"\1[]", headings[i]), []).append(i)
    inner = {i for heading, places in alike.items() if "[]" in heading for i in places[1:-1]}
    kept = [i for i in filled if i not in inner]
    del kept[_MOST_COLUMNS - _COLUMNS : -_COLUMNS]  # what a row is comes first, and what it earns last
    return kept


def layout(table: Table) -> Layout:
    """The part of a table that fits a page, as text. A column with nothing in it is dropped."""
    first = table.rows[: table.most]
    filled = [i for i in range(len(table.columns)) if any(row[i] not in (None, "") for row in first)]
    kept, kinds = _fitting(filled, table.columns), []
    for i in kept:
        cells = [row[i] for row in first if row[i] not in (None, "")]
        long = any(isinstance(cell, str) and len(cell) > _PROSE for cell in cells)
        kinds.append("number" if all(map(_is_number, cells)) else "prose" if long else "text")
    texts = [
        _column([row[i] for row in first], kind, table.digits) for i, kind in zip(kept, kinds, strict=True)
    ]
    rows = [list(row) for row in zip(*texts, strict=True)]
    whole = len(table.rows) <= table.most and len(filled) == len(kept)
    omitted = "" if whole else f"The CSV file holds all {len(table.rows):,} rows and {len(filled)} columns."
    return Layout([one_line(table.columns[i]) for i in kept], rows, kinds, omitted)


def exact(cell: Cell) -> str:
    if isinstance(cell, str):
        return escape.spreadsheet(cell)
    if isinstance(cell, complex):
        return escape.spreadsheet(f"{float(cell.real)!r}{cell.imag:+}j") if cell.imag else exact(cell.real)
    return "" if cell is None or (isinstance(cell, float) and math.isnan(cell)) else str(cell)


def as_csv(table: Table) -> bytes:
    file = io.StringIO()
    csv.writer(file, lineterminator="\n").writerows(map(exact, row) for row in (table.columns, *table.rows))
    # Excel takes a file for UTF-8 only when it has a byte-order mark.
    return file.getvalue().encode("ascii" if file.getvalue().isascii() else "utf-8-sig")


def _tabular(page: Layout) -> list[str]:
    share = 0.5 / max(1, page.kinds.count("prose"))
    alignments = {"number": "r", "text": "l", "prose": rf"p{{{share:.2f}\linewidth}}"}
    header, *body = (" & ".join(map(escape.latex, row)) + r" \\" for row in (page.columns, *page.rows))
    return [
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{''.join(alignments[kind] for kind in page.kinds)}}}",
        r"\toprule",
        header,
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}}",
    ]


def as_latex(table: Table) -> str:
    page = layout(table)
    parts = page.parts([1 / (_COLUMNS + 0.5)] * len(page.columns)) if page.columns else []
    lines = [
        r"\begin{table}",
        r"\centering\small",
        rf"\caption{{{escape.latex(f'{table.caption} {page.omitted}'.strip())}}}",
        r"\providecommand{\resizebox}[3]{#3}",
        "\n\\par\\medskip\n".join("\n".join(_tabular(part)) for part in parts),
        r"\end{table}",
    ]
    needs = [r"Needs \usepackage{booktabs}. With \usepackage{graphicx}, a wide table shrinks to fit."]
    needs += escape.latex_engine("".join(lines))
    return "\n".join([*(f"% {need}" for need in needs), *lines]) + "\n"
