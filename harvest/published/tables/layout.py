"""The tables in a grid. Each is some lines of words, and the lines of numbers beneath them."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from harvest.published.tables.grid import Cell, Grid, Line, filled
from harvest.published.tables.headings import Headings
from harvest.published.tables.numbers import MISSING, is_number

CAPTION = r"(?:Tab(?:le|elle|leau|la|ela|el|\.)|TABLE|Exhibit)(?: ?[A-Z]?\.?\d| [IVX]+\b|:)"
PAGE = r"(?i:page \d|.*\bcont(?:inued|'?d|\.))"
_NOTE = r"(?i:(?:notes?|sources?|n\.?b)\.? ?[:.–—-])"
_FOOTNOTE = rf"{_NOTE}|[*†‡]+ ?[A-Za-z]|\^\w|\(?[a-h]\) \w|[a-h] [A-Z][a-z]+ .*(?:\.$| \d)"
_PROSE = re.compile(rf"{CAPTION}|{_FOOTNOTE}|{PAGE}|Panel \w")
_ONLY_PROSE = re.compile(rf"{_NOTE}|{CAPTION}\w*[:.] |Table:|#+ |> |\. [a-z]|\[\d+ rows x")


def is_prose(start: str, numbers: int) -> bool:
    """Whether a line is a caption or a note. One with several `numbers` may be a row labelled `(a) Low`."""
    return bool(_ONLY_PROSE.match(start) or (numbers < 2 and _PROSE.match(start)))


@dataclass
class Table:
    headings: list[Line]
    prose: list[str]  # its caption and footnotes
    body: list[Line] = field(default_factory=list)
    panels: list[str] = field(default_factory=list)  # for each line of the body, the words last above it
    notes: list[str] = field(default_factory=list)  # on lines with numbers that are not in the body

    @property
    def width(self) -> int:
        return len(self.body[0])

    def heading(self, index: int) -> list[str]:
        return [cell.text for cell in filled(line[index] for line in self.headings)]

    def column(self, index: int) -> Line:
        return [line[index] for line in self.body]


def _said(line: Line) -> str:
    return ", ".join(cell.text for cell in filled(line))


def _names(line: Line, headings: Headings) -> set[str]:
    """Those in its cells, or in the words that lead up to its numbers."""
    texts = [cell.text for cell in filled(line)]
    words = [text for text in texts if not is_number(text)]
    names = {name for text in words for name in headings.meaning(text).names}
    return names or set(headings.meaning(" ".join(words)).names if 1 < len(words) < len(texts) else ())


def _has_number(line: Line) -> bool:
    return any(is_number(cell.text) for cell in line)


def _is_prose(line: Line) -> bool:
    cells = filled(line)
    return is_prose(cells[0].text, sum(is_number(cell.text) for cell in cells))


def _numbers_columns(line: Line) -> bool:
    """Whether it is (1), (2), (3), or the same without brackets."""
    found = [re.fullmatch(r"([(\[]?)(\d+)[)\]]?( ?=.*)?", cell.text) for cell in filled(line)]
    counts = [int(each[2]) for each in found if each]
    least = 1 if any(each and each[1] for each in found) else 3
    return len(counts) >= max(least, len(found) - (least == 1)) and counts == list(range(1, len(counts) + 1))


def _crossed(lines: list[Line], headings: Headings) -> list[Line]:
    r"""With the values of a second input along the top spelt out: `E \ p, 10, 12` is `E, p = 10, p = 12`."""

    def input_in(text: str) -> str:
        return next((name for name in headings.meaning(text.strip()).names if name in headings.inputs), "")

    def spelt(line: Line, side: str, top: str) -> Line | None:
        first, *rest = filled(line)
        if not (top and rest and input_in(top) and all(is_number(c.text) for c in rest) and input_in(side)):
            return None
        texts = {first: side.strip()} | {cell: f"{input_in(top)} = {cell.text}" for cell in rest}
        return [replace(cell, text=texts.get(cell, "")) for cell in line]

    found: list[Line] = []
    for line in lines:
        own, over = filled(line), filled(found[-1]) if found else []
        side, _, top = own[0].text.replace("\\", "/").partition("/")
        both = None
        if len(over) == 1 and over[0].column > own[0].column:  # the second input spans its values
            both = spelt(line, own[0].text, over[0].text)
        elif len(own) == 1 and over:  # pandas names it before its values, and the first input beneath
            both = spelt(found[-1], own[0].text, over[0].text)
        if both:
            found[-1] = both
        else:
            found.append(spelt(line, side, top) or line)
    return found


def _in_words(line: Line, headings: Headings) -> Line:
    """A line that holds only an input and its value is the words `p = 12`."""
    numbers = [cell.text for cell in filled(line) if is_number(cell.text)]
    names = _names(line, headings) if len(numbers) == 1 else set()
    if len(names) != 1 or not names <= set(headings.inputs) or is_number(filled(line)[0].text):
        return line
    return [replace(cell, text="" if i else f"{min(names)} = {numbers[0]}") for i, cell in enumerate(line)]


def _without_margins(lines: list[Line], headings: Headings) -> list[Line]:
    """A list of parameters beside a table, beyond an empty column, becomes words above it."""
    columns = list(zip(*lines, strict=True))
    blocks = [list(run) for used, run in itertools.groupby(columns, lambda c: bool(filled(c))) if used]
    said, margin = list[Line](), set[Cell]()
    for block in blocks if len(blocks) > 1 else ():
        part = [list(line) for line in zip(*block, strict=True) if filled(line)]
        numeric = [line for line in part if _has_number(line)]
        listed = all(
            sum(is_number(c.text) for c in line) == 1 and not is_number(line[0].text) for line in numeric
        )
        words = [worded for line in numeric if (worded := _in_words(line, headings)) != line]
        if words and listed and not any(_names(line, headings) & set(headings.outputs) for line in part):
            said += [[line[0], *[replace(line[0], text="")] * (len(columns) - 1)] for line in words]
            margin.update(*part)
    if not said:
        return lines
    rest = ([replace(cell, text="") if cell in margin else cell for cell in line] for line in lines)
    return [*said, *filter(filled, rest)]


def _parted(words: list[Line], headings: Headings) -> tuple[list[Line], list[Line], list[Line]]:
    """The lines above the headings, the headings, and the lines between them and the numbers."""

    def heads(line: Line) -> bool:
        cells = [cell for cell in filled(line) if not MISSING.fullmatch(cell.text)]
        return not _is_prose(line) and len(cells) > 1

    def names(index: int) -> int:
        line = words[index]
        return 0 if _is_prose(line) else len(_names(line, headings)) + heads(line)

    words = [line for line in words if not _numbers_columns(line)]
    if not words or not names(best := max(reversed(range(len(words))), key=names)):
        return words, [], []
    main = words[best]
    left = next(i for i, cell in enumerate(main) if cell.text)

    def belongs(line: Line) -> bool:
        cells = filled(line)
        if len(cells) > 1 or _is_prose(line):
            # Commas in a title cut it too, but then it puts a second name over a column.
            clash = any(len(_names(list(pair), headings)) > 1 for pair in zip(line, main, strict=True))
            return not _is_prose(line) and not (clash and line[0].text and len(cells) != len(filled(main)))
        place = line.index(cells[0])
        own, below = _names(cells, headings), _names([main[place]], headings)
        return place > left or bool(own and below <= own)

    start, end = best, best + 1
    while start and belongs(words[start - 1]) and words[start][-1].row - words[start - 1][-1].row < 3:
        start -= 1
    while end < len(words) and belongs(words[end]):
        end += 1
    return words[:start], words[start:end], words[end:]


def _upright(lines: list[Line], headings: Headings) -> list[Table]:
    lines = [_in_words(line, headings) for line in lines]

    def in_body(index: int) -> bool:
        line = lines[index]
        if not _has_number(line) or _is_prose(line):
            return False
        if _numbers_columns(line) and index + 1 < len(lines):
            return index > 0 and _has_number(lines[index - 1])
        names = _names(line, headings)
        return len(names) < 2 or not names & set(headings.outputs)

    runs = [(body, [lines[i] for i in run]) for body, run in itertools.groupby(range(len(lines)), in_body)]
    tables, panel, doubt, waiting = list[Table](), "", "", list[str]()
    for place, (body, run) in enumerate(runs):
        if body and not tables and any(sum(is_number(cell.text) for cell in line) > 1 for line in run):
            tables.append(Table([[replace(cell, text="") for cell in run[0]]], []))
        if body:
            for table in tables[-1:]:
                table.body += [[replace(c, doubt=doubt) for c in line] for line in run] if doubt else run
                table.panels += [panel] * len(run)
            continue
        last = place + 1 == len(runs)
        above, heads, below = (run, [], []) if last else _parted(run, headings)
        nameless = heads and not any(_names(line, headings) for line in heads)
        if (
            nameless
            and tables
            and tables[-1].heading(0)
            and not above
            and _follows(runs[place - 1][1][-1], run[0])
        ):
            heads, doubt = [], f"The words in row {run[0][0].row} may head another table; leave a line empty."
        said = [_said(line) for line in above if not all(MISSING.fullmatch(cell.text) for cell in line)]
        said = [text for text in said if not re.match(PAGE, text)]
        if tables:
            tables[-1].prose += [text for text in said if last or re.match(_FOOTNOTE, text)]
            said = [text for text in said if not re.match(_FOOTNOTE, text)]
        repeated = tables and not said and set(map(_said, heads)) <= set(map(_said, tables[-1].headings))
        if heads and not repeated:
            tables.append(Table(heads, [*waiting, *said]))
            panel, doubt, waiting = "", "", []
        elif tables:
            panel = " ".join(said) or panel
        else:
            waiting += said
        panel = " ".join(map(_said, below)) or panel
        for line in (line for line in run if tables and _has_number(line) and line not in heads):
            why = "numbers the columns" if _numbers_columns(line) else "was taken for a caption or a note"
            tables[-1].notes.append(f"Row {line[0].row} {why}, and was left out.")
    return tables


def _follows(before: Line, line: Line) -> bool:
    """With no empty line between them."""
    return min(cell.row for cell in line) <= max(cell.row for cell in before) + 1


def _facing(lines: list[Line], headings: Headings) -> str:
    """Whether the names of printed values run along the `top` or down the `side`; or are not there."""
    for line in lines:
        if not _is_prose(line) and (names := _names(line, headings)) & set(headings.outputs):
            if len(names) == 1 and _has_number(line):
                return "side"
            if len(filled(line)) > 1:
                return "top"
    return ""


def _stretches(lines: list[Line], headings: Headings) -> Iterator[tuple[bool, list[Line]]]:
    """The lines in stretches that face one way, each with whether it is turned on its side."""
    chunks: list[list[Line]] = [[]]
    for before, line in itertools.pairwise([*lines[:1], *lines]):
        gap = not _follows(before, line)
        if gap or _is_prose(before) or _is_prose(line) or (_has_number(before) and not _has_number(line)):
            chunks.append([])
        chunks[-1].append(line)
    chunks = [chunk for chunk in chunks if chunk]
    facing = [_facing(chunk, headings) for chunk in chunks]
    for i in reversed(range(len(chunks) - 1)):  # titles, and the inputs of a turned table, lead into it
        first = chunks[i][0]
        inputs = facing[i + 1] == "side" and all(_names(n, headings) for n in chunks[i] if _has_number(n))
        title = not any(map(_has_number, chunks[i])) or _is_prose(first)
        if not facing[i] and (inputs or title) and not re.match(_FOOTNOTE, _said(first)):
            facing[i] = facing[i + 1]
    for i in range(1, len(chunks)):
        facing[i] = facing[i] or facing[i - 1]
    for turned, run in itertools.groupby(zip(facing, chunks, strict=True), lambda pair: pair[0] == "side"):
        yield turned, [line for _, chunk in run for line in chunk]


def _turned(lines: list[Line], headings: Headings) -> Iterator[Table]:
    """A new table starts at a caption, or where an input comes again."""
    parts: list[tuple[list[Line], list[str]]] = [([], [])]
    for line in lines:
        if re.match(CAPTION, _said(line)) and _is_prose(line):
            parts.append(([], []))
        if _is_prose(line) or (len(filled(line)) == 1 and not _names(line, headings)):
            parts[-1][1].append(_said(line))
            continue
        if all(cell.text[0] in "([" and is_number(cell.text) for cell in filled(line)):
            continue  # standard errors, or the numbers of the columns
        inputs = _names(line, headings) & set(headings.inputs) if _has_number(line) else set()
        if inputs and any(inputs & _names(other, headings) for other in parts[-1][0] if _has_number(other)):
            rows = parts[-1][0]  # of which those after its last result lead into the next table
            results = [
                i
                for i, row in enumerate(rows)
                if _has_number(row) and not _names(row, headings) & set(headings.inputs)
            ]
            end = max(results, default=len(rows)) + 1
            parts.append((rows[end:], []))
            del rows[end:]
        parts[-1][0].append(line)
    for rows, prose in parts:
        columns = [list(column) for column in zip(*rows, strict=True) if filled(column)]
        first = next(
            (i for i, column in enumerate(columns) if _has_number(column) and not _numbers_columns(column)), 0
        )
        if first:
            yield Table(
                [c for c in columns[:first] if not _numbers_columns(c)] or columns[:1],
                prose,
                columns[first:],
                [""] * len(columns[first:]),
            )


def _with_row_names(table: Table, delimiter: str) -> Table:
    """R writes no heading over its row names, so that every heading stands one place too far left."""
    last = max((i for line in table.headings for i, cell in enumerate(line) if cell.text), default=0)
    first = [cell.text for cell in table.column(0)]
    counting = delimiter != "," and first == [str(i + 1) for i in range(len(first))]
    short = last + 2 == table.width and table.heading(0) and all(cell.text for cell in table.column(-1))
    if not short or not (counting or not any(map(is_number, first))) or delimiter in " &":
        return table
    return replace(table, headings=[[Cell("", line[0].row, 0), *line[:-1]] for line in table.headings])


def _continues(table: Table, more: Table, headings: Headings) -> bool:
    """R and pandas wrap a wide frame: the same row names come again, under other headings."""
    same = [cell.text for cell in table.column(0)] == [cell.text for cell in more.column(0)]
    first, second = (set().union(*(_names(line, headings) for line in t.headings)) for t in (table, more))
    return same and not table.heading(0) and not more.heading(0) and not first & second


def find_tables(grid: Grid, headings: Headings) -> list[Table]:
    found: list[Table] = []
    for turned, lines in _stretches(_crossed(_without_margins(grid.rows, headings), headings), headings):
        if turned:
            found += _turned(lines, headings)
            continue
        for table in _upright(lines, headings):
            if found and _continues(found[-1], table, headings):
                first = found.pop()
                tops = [
                    [Cell(" ".join(t.heading(i)), t.headings[0][0].row, i) for i in range(t.width)]
                    for t in (first, table)
                ]
                body = [a + b[1:] for a, b in zip(first.body, table.body, strict=True)]
                table = replace(first, headings=[tops[0] + tops[1][1:]], body=body)
            found.append(_with_row_names(table, grid.delimiter))
    return found
