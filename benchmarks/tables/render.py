"""Drawn tables as the bytes of a file, in each format."""

from __future__ import annotations

import csv
import io
import random
import re
from collections.abc import Callable

import openpyxl

from benchmarks.tables.draw import Drawn


def _lines(table: Drawn) -> list[list[str]]:
    return [line for line in ([table.caption], *table.heads, *table.body, [table.note], []) if line != [""]]


def delimited(mark: str) -> Callable[[list[Drawn], random.Random], bytes]:
    def render(tables: list[Drawn], rng: random.Random) -> bytes:
        out = io.StringIO()
        for line in (line for table in tables for line in _lines(table)):
            if len(line) == 1:  # a caption is typed, without quotes
                out.write(f"{line[0]}\r\n")
            else:
                csv.writer(out, delimiter=mark).writerow(line)
        return out.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))

    return render


def markdown(tables: list[Drawn], rng: random.Random) -> bytes:
    out, bold = [], rng.choice(["", "**", "__"])
    for table in tables:
        out += [f"{bold}{table.caption}{bold}" if table.caption else "", ""]
        for index, line in enumerate([*table.heads, *table.body]):
            strong = bold if index == 0 or rng.random() < 0.2 else ""
            cells = [strong + text.replace("*", r"\*") + strong if text else "" for text in line]
            out += [f"| {' | '.join(cells)} |", *["|" + ":---:|" * len(line)] * (index == 0)]
        out += ["", table.note, ""]
    return "\n".join(out).encode()


_LATEX = {"$": r"\$", "π": r"$\pi$", "×10^3": r"$\times 10^{3}$", "10³": "$10^3$", "−": "$-$", "–": "--"}
_LATEX |= {
    "ᵇ": r"\textsuperscript{b}",
    "†": r"$^\dagger$",
    "\u2009": r"\,",
    "x*": "$x^*$",
    "E*": r"$E^{\ast}$",
}


def latex(tables: list[Drawn], rng: random.Random) -> bytes:
    def escaped(text: str) -> str:
        return re.sub("|".join(map(re.escape, _LATEX)), lambda found: _LATEX[found[0]], text)

    out, booktabs = [], rng.random() < 0.5
    for table in tables:
        width, caption = max(map(len, table.body)), rf"\caption{{{escaped(table.caption)}}}\label{{t:1}}"
        below, style = rng.random() < 0.3, rng.choice(["%s", r"\textbf{%s}", r"\multicolumn{1}{c}{%s}"])
        out += [r"\begin{table}[ht] % results", caption * (not below)]
        out += [
            rf"\begin{{tabular}}{{{'@{}' + 'S[table-format=3.1]' * width if booktabs else '|c' * width}}}"
        ]
        out += [r"\toprule" if booktabs else r"\hline"]
        out += [" & ".join(style % escaped(text) for text in line) + r" \\" for line in table.heads]
        out += [r"\midrule" if booktabs else r"\hline"]
        for line in table.body:
            across = rf"\multicolumn{{{width}}}{{l}}{{\emph{{{escaped(line[0])}}}}}"
            out += [
                (" & ".join(map(escaped, line)) if len(line) > 1 else across)
                + rng.choice([r"\\", r" \\[2pt]"])
            ]
        out += [r"\end{tabular}", caption * below, escaped(table.note), r"\end{table}"]
    return "\n".join(out).encode()


def aligned(tables: list[Drawn], rng: random.Random) -> bytes:
    """As `pdftotext -layout` gives it."""
    out, gap, align = [], " " * rng.randint(2, 5), rng.choice("<>^")
    for table in tables:
        widths = [max(map(len, c)) for c in zip(*(n for n in _lines(table) if len(n) > 1), strict=True)]
        for line in _lines(table):
            out += [
                gap.join(f"{t:{align}{w}}" for t, w in zip(line, widths, strict=False))
                if line[1:]
                else "".join(line)
            ]
    return "\n".join(out).encode()


def pasted(tables: list[Drawn], rng: random.Random) -> bytes:
    """As a PDF viewer copies it, with one space between entries and none for an empty cell."""
    return "\n".join(" ".join(filter(None, line)) for table in tables for line in _lines(table)).encode()


def frame(tables: list[Drawn], rng: random.Random) -> bytes:
    """As R and pandas print it: flush right, after row names."""
    out, gap, start = [], " " * rng.randint(1, 2), rng.randint(0, 1)
    for table in tables:
        lines = [["", *line] for line in table.heads] + [
            [str(i), *line] for i, line in enumerate(table.body, start)
        ]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        out += ["> print(results)", *(gap.join(map(str.rjust, line, widths)) for line in lines)]
    return "\n".join(out).encode()


def workbook(tables: list[Drawn], rng: random.Random) -> bytes:
    book, out = openpyxl.Workbook(), io.BytesIO()
    sheet, row, left = book.active, rng.choice([1, 1, 3]), rng.randint(1, 3)
    for index, table in enumerate(tables):
        if index and rng.random() < 0.5:
            sheet, row = book.create_sheet(), 1
        for line in _lines(table):
            for column, text in enumerate(line, left):
                cell = sheet.cell(row, column, text or None)
                if found := re.fullmatch(r"-?\d+(\.\d+)?", text):
                    zeros = len(found[1] or ".") - 1
                    cell.value, cell.number_format = float(text), f"#,##0.{'0' * zeros}".rstrip(".")
                    if zeros > 1 and text[-1] != "0" and column > left + 2:  # as a formula would leave it
                        cell.value, cell.number_format = float(text) * (1 + 3.3e-13), f"0.{'#' * zeros}"
            if len(line) == 1:
                sheet.merge_cells(start_row=row, end_row=row, start_column=left, end_column=left + 2)
            row += 1
    book.save(out)
    return out.getvalue()


# Each format's suffix, its writer, and the decimal and thousands marks that are met in it.
_ANY = [".", ".", ".,", ".\u2009", ",", ",."]
FORMATS = {
    "csv": (".csv", delimited(","), [".", ".", ".,"]),
    "semicolons": (".csv", delimited(";"), _ANY),
    "tsv": (".tsv", delimited("\t"), _ANY),
    "markdown": (".md", markdown, _ANY),
    "latex": (".tex", latex, _ANY),
    "aligned": (".txt", aligned, _ANY),
    "pasted": (".txt", pasted, _ANY),
    "frame": (".txt", frame, ["."]),
    "xlsx": (".xlsx", workbook, ["."]),
}
