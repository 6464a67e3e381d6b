"""Files of series as named columns. The cells come from the reader of published tables.

A table may be wide, with a column for each series; long, with a row for each observation and a column that
says whose it is; or on its side, with the times along the top. Quarters across the columns make one series.
"""

from __future__ import annotations

import collections
import functools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from harvest.errors import CaseError, Diagnostic, suggestion
from harvest.published.tables.grid import Cell, Grid, Line, Unreadable, filled, rectangle
from harvest.published.tables.headings import Headings, Meaning
from harvest.published.tables.numbers import MISSING, decimal_mark, is_number, number
from harvest.published.tables.sources import read_grids

_TIME = re.compile(r"(fishing|calendar)?(years?|yrs?|season)|time|t|date|period|años?|année|jahr|år|ano|anno")
_START = re.compile(r"(time|year|t)?(start|begin|from)(time|year|date)?|t0")
_END = re.compile(r"(time|year|t)?(end|stop|to)(time|year|date)?|t1")
_KEY = re.compile(r"(fleet|series|survey|gear|stock|species|area)(id|name|code)?|type|variable|name|id")
_GENERIC = re.compile(r"obs|observations?|observed|values?|data")
_PART = re.compile(r"(.*?)(?:q|qtr|quarter)([1-4])")
_TOTAL = re.compile(r"(.*?)(total|sum|annual|all)(.*)")
_FOOT = re.compile(r"total|sum|mean|average|source|notes?")
ERRORS = re.compile(r"(?<![a-z])(se|cv|sd|stderr|errors?)(?![a-z])", re.IGNORECASE)
_ROWS_PER_KEY = 3  # a column with more distinct entries than one in so many rows holds remarks, not names
_TOTAL_AGREES = 0.02  # a total within this share of its quarters' sum differs only by their rounding


def folded(heading: str) -> str:
    """Without case, punctuation and a unit in brackets: `Catch (t)` is catch."""
    return re.sub(r"[\W_]", "", re.sub(r"\(.*?\)|\[.*?\]", "", heading) or heading).casefold()


@dataclass(frozen=True)
class Entry:
    start: float
    end: float | None  # where the table gives it
    cell: Cell


@dataclass(frozen=True)
class Column:
    name: str
    file: str
    entries: tuple[Entry, ...]  # in order of time, and empty cells too
    others: tuple[Line, ...] = ()  # the table's columns, which may show its decimal mark
    delimiter: str = ""
    whose: tuple[str, str] | None = None  # in a long table: the heading and the entry that pick its rows

    def error(self, cause: str, cell: Cell | None = None) -> CaseError:
        return CaseError(Diagnostic(self.file, self.name, cause, cell.row if cell else None))

    @functools.cached_property
    def numbers(self) -> list[tuple[Entry, float]]:
        """Each entry with its value, which is NaN where it is missing."""
        cells = [entry.cell for entry in self.entries]
        try:
            mark = decimal_mark([cells], self.others, self.delimiter)[0]
        except Unreadable as fault:
            raise self.error(fault.cause, fault.cell) from None
        found: list[tuple[Entry, float]] = []
        for entry in self.entries:
            printed = number(cell := entry.cell, mark)
            if not printed and not _is_missing(cell.text):
                raise self.error(f"'{cell.text}' is not a number; correct it, or leave the cell empty", cell)
            value = float(cell.stored or printed.value) if printed else math.nan
            if not found or found[-1][0].start != entry.start:
                found.append((entry, value))
            elif math.isnan(found[-1][1]):
                found[-1] = entry, value
            elif printed:
                first = found[-1][0].cell
                cause = f"{entry.start:g} comes twice, here and in row {first.row}; keep one"
                raise self.error(cause, cell)
        return found


def _is_missing(text: str) -> bool:
    return bool(MISSING.fullmatch(text)) and not re.search(r"\d|inf|∞", text, re.IGNORECASE)


class _Names(Headings):
    """For choosing how to split a text: the headings that a table of series is expected to have."""

    def __init__(self, wanted: Iterable[str]) -> None:
        self.inputs = self.outputs = ()
        known = {*map(folded, wanted), "catch", "index", "effort", "cpue", "obs"} - {""}
        self.meaning = functools.cache(
            lambda text: Meaning((text,) if folded(text) in known or _tells_time(text) else ())
        )

    def settings(self, text: str) -> tuple[dict[str, str], str]:
        return {}, text


def _tells_time(heading: str) -> bool:
    return any(words.fullmatch(folded(heading)) for words in (_TIME, _START))


def _time_of(cell: Cell) -> float | None:
    """A number; a season such as 1990/91, by its first year; or a date, with months of equal length."""
    text = cell.text.removesuffix(" 00:00:00").rstrip("*†")
    season = re.fullmatch(r"(\d{4}) ?[/–-] ?(\d\d|\d{4})", text)
    if season and int(season[2]) % 100 == (int(season[1]) + 1) % 100:
        return float(season[1])
    if date := re.fullmatch(r"(\d{4})[-/](0?[1-9]|1[0-2])(?:[-/](\d\d?))?", text):
        return int(date[1]) + (int(date[2]) - 1 + (int(date[3] or 1) - 1) / 31) / 12
    if quarter := re.fullmatch(r"(\d{4})[ -]?Q([1-4])", text):
        return int(quarter[1]) + (int(quarter[2]) - 1) / 4
    if year := re.fullmatch(
        r"X(\d{4})|(1[,. ][89]\d\d|2[,. ]0\d\d)(?:[.,]0+)?", text
    ):  # R's names, and 1,990
        return float(re.sub(r"\D", "", year[1] or year[2]))
    printed = number(cell, ".") or number(cell, ",")
    return float(cell.stored or printed.value) if printed else None


def _header(rows: list[Line], time: str) -> tuple[int, int] | None:
    """The row of headings, and the column of times."""
    tests: list[Any] = [lambda text: folded(text) == folded(time)] if time else []
    for test in (*tests, _tells_time):
        for at, line in enumerate(rows[:-1]):
            for i in (i for i, cell in enumerate(line) if test(cell.text) and len(filled(line)) > 1):
                if any(_time_of(below[i]) is not None for below in rows[at + 1 : at + 4]):
                    return at, i
    return None


def _upright(grid: Grid, time: str) -> tuple[list[str], list[Line], int] | None:
    """The headings, the lines beneath them, and the column of times."""
    rows = grid.rows
    for at, line in enumerate(rows):  # on its side, the times follow their own heading
        first, *rest = filled(line)
        named = _tells_time(first.text) or (time and folded(first.text) == folded(time))
        if named and len(rest) > 2 and all(_time_of(cell) is not None for cell in rest):
            rows = [list(column) for column in zip(*rows[at:], strict=True) if filled(column)]
            break
    if not (found := _header(rows, time)):
        return None
    top, body = rows[found[0]], rows[found[0] + 1 :]
    names = [cell.text for cell in top]
    counted = [line[0].text for line in body] == [str(k + 1) for k in range(len(body))]
    if counted and len(filled(top)) + 1 == len(top) and not names[-1]:  # R's row names have no heading
        return ["", *names[:-1]], body, found[1] + 1
    last = max(i for i, name in enumerate(names) if name)
    for cell in (cell for line in body for cell in line[last + 1 :] if is_number(cell.text)):
        raise Unreadable(
            f"'{cell.text}' lies beyond the last heading; a number with a comma needs quotes", cell
        )
    return names, body, found[1]


def _timed(names: list[str], body: list[Line], when: int) -> Iterator[tuple[float, Line]]:
    """The lines that have a time. Units, totals, notes and headings that come again have none."""
    for line in body:
        if (time := _time_of(line[when])) is not None:
            yield time, line
        elif any(is_number(c.text) for c in line) and not _FOOT.match(folded(filled(line)[0].text)):
            text = line[when].text
            cause = f"'{text}' is not a time" if text else f"the row has numbers, but no {names[when]}"
            raise Unreadable(f"{cause}; write it as 1990, 1990.5 or 1990-07-01", line[when])


def _picked(names: list[str], lines: list[tuple[float, Line]], rows: Mapping[str, Any]) -> list[Any]:
    for heading, wanted in rows.items():
        for i in (i for i, name in enumerate(names) if folded(name) == folded(heading)):
            there = list(dict.fromkeys(line[i].text for _, line in lines))
            if not (
                lines := [item for item in lines if item[1][i].text.casefold() == f"{wanted}".casefold()]
            ):
                hint = suggestion(str(wanted), there) or f"; there are {', '.join(there[:12])}"
                raise Unreadable(f"no row has '{wanted}' under {names[i]}{hint}")
    return lines


def _keys(names: list[str], lines: list[tuple[float, Line]]) -> list[int]:
    """The columns that tell apart the rows of one time."""

    def repeats(keys: list[int]) -> int:
        return len(lines) - len({(time, *(line[i].text for i in keys)) for time, line in lines})

    def names_rows(i: int) -> bool:
        texts = {line[i].text for _, line in lines}
        worded = _KEY.fullmatch(folded(names[i])) or not any(map(is_number, texts))
        return bool(worded) and "" not in texts and len(texts) * _ROWS_PER_KEY <= len(lines)

    keys: list[int] = []
    candidates = [i for i in range(len(names)) if names_rows(i)]
    while candidates and repeats(
        [*keys, best := min(candidates, key=lambda i: repeats([*keys, i]))]
    ) < repeats(keys):
        keys.append(best)
    return keys


def _columns(grid: Grid, file: str, time: str, rows: Mapping[str, Any]) -> Iterator[Column]:
    if not (table := _upright(grid, time)):
        return
    names, body, when = table
    lines = sorted(_picked(names, list(_timed(names, body, when)), rows), key=lambda item: item[0])
    starts = _START.fullmatch(folded(names[when]))
    until = next((i for i, name in enumerate(names) if starts and _END.fullmatch(folded(name))), None)
    keys, groups = _keys(names, lines), collections.defaultdict(list)
    for start, line in lines:
        groups[tuple(line[i].text for i in keys)].append((start, line))
    picking = {i for i, name in enumerate(names) if folded(name) in map(folded, rows)}
    held = [i for i, name in enumerate(names) if name and i not in (when, until, *keys, *picking)]
    others = tuple([line[i] for _, line in lines] for i in held)
    for key, own in groups.items():
        whose = [f"{names[i]} {text}" if is_number(text) else text for i, text in zip(keys, key, strict=True)]
        for i in held:
            name = " ".join([names[i]] * (not (key and _GENERIC.fullmatch(folded(names[i])))) + whose)
            entries = (Entry(t, None if until is None else _time_of(line[until]), line[i]) for t, line in own)
            picks = (names[keys[0]], key[0]) if key else None
            yield Column(name, file, tuple(entries), others, grid.delimiter, picks)


def _quarters(columns: list[Column]) -> Iterator[Column]:
    """Four columns of quarters as one series. A total beside them is checked, and never added."""
    groups: dict[str, dict[int, Column]] = collections.defaultdict(dict)
    for column in columns:
        if part := _PART.fullmatch(folded(column.name)):
            groups[part[1]][int(part[2])] = column
    for stem, parts in ((stem, parts) for stem, parts in groups.items() if len(parts) == 4):
        years: dict[float, float] = collections.defaultdict(float)
        for entry, value in (pair for part in parts.values() for pair in part.numbers):
            years[entry.start] += value
        for total in (c for c in columns if _TOTAL.fullmatch(folded(c.name)) and len(groups) == 1):
            for entry, value in total.numbers:
                if abs(value - years[entry.start]) > max(
                    _TOTAL_AGREES * value, 2 * ("." not in entry.cell.text)
                ):
                    cause = (
                        f"is {value:g} in {entry.start:g}, but the quarters add up to {years[entry.start]:g}"
                    )
                    raise total.error(cause, entry.cell)
        entries = [
            Entry(entry.start + (k - 1) / 4, entry.start + k / 4, entry.cell)
            for k, part in parts.items()
            for entry in part.entries
        ]
        name = stem or ("quarters" if any(folded(c.name) == "catch" for c in columns) else "catch")
        yield replace(parts[1], name=name, entries=tuple(sorted(entries, key=lambda entry: entry.start)))


def is_part(column: Column, columns: Sequence[Column]) -> bool:
    """Whether it is a quarter or a total, which a series of quarters already holds."""
    quartered = sum(bool(_PART.fullmatch(folded(c.name))) for c in columns if c.file == column.file) >= 4
    return quartered and any(words.fullmatch(folded(column.name)) for words in (_PART, _TOTAL))


def _written(table: Mapping[str, list[Any]]) -> Grid:
    """Columns that the case holds itself. Their rows count from 1."""

    def cell(value: Any, row: int, i: int) -> Cell:
        exact = isinstance(value, int | float) and math.isfinite(value)
        return Cell(str(value), row, i, repr(value) * exact)

    lines = [list(table), *zip(*table.values(), strict=True)]
    return Grid(rectangle({i: cell(v, row, i) for i, v in enumerate(line)} for row, line in enumerate(lines)))


class Columns:
    """Every column of some files, each given with the name that messages show. Bad input raises CaseError."""

    def __init__(
        self,
        sources: Sequence[tuple[Path | Mapping[str, list[Any]], str]],
        time: str = "",
        rows: Mapping[str, Any] | None = None,
        wanted: Iterable[str] = (),
    ) -> None:
        self.notes: list[str] = []
        self.headings: set[str] = set()  # folded
        names, found = _Names([time, *wanted]), list[tuple[str, Column]]()
        for source, shown in sources:
            try:
                grids, notes = (
                    read_grids(source, shown, names, comments=True)
                    if isinstance(source, Path)
                    else ([_written(source)], [])
                )
                own = [(g.sheet, c) for g in grids for c in _columns(g, shown, time, rows or {})]
            except Unreadable as fault:
                raise CaseError(
                    Diagnostic(shown, "", fault.cause, fault.cell.row if fault.cell else None)
                ) from None
            if not own:
                fix = f"head one '{time}'" if time else "head one 'year' or 'time', or name it in fit.time"
                raise CaseError(Diagnostic(shown, "", f"has no column of times with series beside it; {fix}"))
            own += [("", column) for column in _quarters([column for _, column in own])]
            several = len({sheet for sheet, _ in own} - {""}) > 1
            found += [(sheet if several else Path(shown).stem, column) for sheet, column in own]
            self.notes += notes
            self.headings |= {folded(cell.text) for grid in grids for line in grid.rows for cell in line}
        # A heading that two files share takes its file's name too, as a file of standard errors repeats them.
        homes = collections.Counter(name for _, name in {(home, folded(c.name)) for home, c in found})
        self._bare = [column.name for _, column in found]
        self._homes = [home for home, _ in found]
        self.all = [
            replace(c, name=f"{home} {c.name}") if homes[folded(c.name)] > 1 else c for home, c in found
        ]

    def holds_errors(self, column: Column) -> bool:
        return bool(ERRORS.search(f"{column.name} {self._homes[self.all.index(column)]}".replace("_", " ")))

    def bare(self, column: Column) -> str:
        """Its name without its file's."""
        return self._bare[self.all.index(column)]

    def named(self, name: str) -> Column:
        """Or ValueError."""
        tests = (
            lambda c: c.name == name,
            lambda c: folded(c.name) == folded(name),
            lambda c: folded(self.bare(c)) == folded(name) and not self.holds_errors(c),
        )
        for found in (list(filter(test, self.all)) for test in tests):
            if len(found) == 1:
                return found[0]
            if found:
                both = " and ".join(f"'{c.name}' in {c.file}" for c in found[:2])
                raise ValueError(f"'{name}' could be {both}; give one its own heading")
        for c in (c for c in self.all if c.whose and folded(c.name) == folded(f"{name} {c.whose[1]}")):
            assert c.whose
            pick = f'rows = {{ "{c.whose[0]}" = "{c.whose[1]}" }}'
            raise ValueError(f"{c.file} has '{name}' for each {c.whose[0]}; write '{c.name}', or add {pick}")
        there = [column.name for column in self.all]
        hint = suggestion(name, there) or f"; there are {', '.join(map(repr, there[:12]))}"
        raise ValueError(f"no column is headed '{name}'{hint}")
