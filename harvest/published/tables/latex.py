"""Each tabular of a LaTeX file as a grid, beneath its caption and above its notes."""

from __future__ import annotations

import re
from collections.abc import Iterator

from harvest.published.tables.grid import Cell, Grid, rectangle
from harvest.published.tables.markup import GROUP, plain

_OPTION = r"(?:\[[^]]*\])?"
_KIND = r"(?:tabular[xy*]?|longtable|tabu|array|tblr|NiceTabular)"
_BEGIN = rf"\\begin\{{{_KIND}\}}\s*{_OPTION}(?:\{{[^{{}}]*(?:width|\d[a-z]{{2}})\}})?{_OPTION}\s*{GROUP}"
_NESTED = re.compile(r"\\begin\{tabular\}(?:\[\w\])?\{(?:@\{\})?[lcr](?:@\{\})?\}([^&]*?)\\end\{tabular\}")
_RULES = re.compile(
    rf"\\(?:(?:top|mid|bottom)rule|addlinespace){_OPTION}|\\(?:hline|end(?:first)?head|end(?:last)?foot)"
    rf"|\\(?:cmidrule{_OPTION}(?:\(\w*\))?|cline|hhline|noalign|specialrule{GROUP}{GROUP}){GROUP}"
)
_CAPTION = re.compile(rf"\\caption\*?{_OPTION}\s*({GROUP})")
_SPAN = re.compile(rf"\\multi(column|row){_OPTION}\s*\{{?(-?\d{{1,3}})\}}?\s*(?:{GROUP}|\*){_OPTION}")
_ROW_END = r"\\\\\*?(?:\[[-\d.]+ ?[a-z]{2}\])?|\\tabularnewline"


def is_latex(text: str) -> bool:
    rows = sum("&" in line and "\\\\" in line for line in text.split("\n"))
    return rows > 1 or bool(re.search(rf"\\begin\{{{_KIND}\}}", text))


def _blanked(found: re.Match[str]) -> str:
    return "\n" * found[0].count("\n")


def _split(text: str, separator: str) -> Iterator[str]:
    """At each separator outside braces."""
    depth = start = 0
    for found in re.finditer(rf"({separator})|\\.|[{{}}]", text):
        depth += (found[0] == "{") - (found[0] == "}")
        if found[1] and depth <= 0:
            yield text[start : found.start()]
            start = found.end()
    yield text[start:]


def _lines(body: str, row: int) -> list[dict[int, Cell]]:
    lines, tall = list[dict[int, Cell]](), []
    for source in _split(_RULES.sub(_blanked, _CAPTION.sub(_blanked, body)), _ROW_END):
        line: dict[int, Cell] = {}
        own = row + source.count("\n", 0, len(source) - len(source.lstrip()))
        for text in _split(source, "&"):
            spans = {kind: int(count) for kind, count in _SPAN.findall(text)}
            cell = Cell(plain(_SPAN.sub("", text), latex=True), own, len(line))
            line |= dict.fromkeys(range(len(line), len(line) + max(1, spans.get("column", 1))), cell)
            tall += [(len(lines), spans["row"], cell)] if "row" in spans else []
        lines.append(line)
        row += source.count("\n")
    for index, count, cell in tall:  # a negative count reaches upwards
        for line in lines[index : index + count] if count > 0 else lines[max(0, index + count + 1) : index]:
            if cell.column in line and not line[cell.column].text:
                line[cell.column] = cell
    return lines


def read_latex(text: str) -> list[Grid]:
    text = re.sub(r"(?<!\\)%.*", "", text)
    text = _NESTED.sub(r"{\1}", text)  # a heading broken over lines
    bodies = list(re.finditer(rf"{_BEGIN}(.*?)(?:\\end\{{{_KIND}\}}|\Z)", text, re.DOTALL))
    if not bodies:  # the rows alone were pasted
        return [Grid(rectangle(_lines(text, 1)), "&")]
    floats = [
        found.span() for found in re.finditer(r"\\begin\{(\w*table\*?)\}.*?\\end\{\1\}", text, re.DOTALL)
    ]
    grids = []
    for body in bodies:
        start, end = next((span for span in floats if span[0] <= body.start() < span[1]), body.span())
        row, after = text.count("\n", 0, body.start(1)) + 1, text[body.end() : end]
        captions = _CAPTION.findall(text, start, body.end())[-1:] or _CAPTION.findall(after)[:1]
        notes = re.sub(r"\\(?:begin|end)\{.*?\}", "", _CAPTION.sub("", after)) if "&" not in after else ""
        above, below = (
            [{0: Cell(f"{word}: {said}", row, 0)} for each in texts if (said := plain(each, latex=True))]
            for word, texts in (("Table", captions), ("Note", [notes]))
        )
        grids.append(Grid(rectangle([*above, *_lines(body[1], row), *below]), "&"))
    return grids
