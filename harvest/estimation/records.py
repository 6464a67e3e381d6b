"""The data of a fit on the model's time, which starts at the first row. Nothing is ever filled in."""

from __future__ import annotations

import itertools
import math
import statistics
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from harvest.case.access import error_at, layout_of, path_at, require, spec_of
from harvest.case.case import Case
from harvest.case.schema.fit import Fit, Series
from harvest.case.text.source import Key, Toml
from harvest.estimation.columns import Column, Columns, Entry, folded
from harvest.published.tables.grid import Cell

SAME_TIME = 1e-7  # times closer than this differ by their rounding
FEWEST = 3  # observations from which a series' σ can be estimated
_EVEN = 0.05  # gaps within this share of one another are one interval, written to few decimals
_SLIP = 8.0  # a catch so many times all the others has more likely lost its decimal point
_ERRORS = ("standard_error", "relative_error")
_NAMED = 8  # missing times in a message


class Row(NamedTuple):
    """A value for the interval from `start` to `end`, in the model's time, or for a moment if they agree."""

    start: float
    end: float
    value: float
    time: float  # as the file has it
    cell: Cell
    standard_error: float = 0.0
    relative_error: float = 1.0  # a factor of σ


@dataclass(frozen=True)
class Track:
    """What drives an effort, or what is observed."""

    name: str  # of the effort, or of the series
    column: Column
    rows: tuple[Row, ...]


@dataclass(frozen=True)
class Records:
    origin: float  # the time of the first row
    step: float  # the usual interval
    end: float  # in the model's time
    catches: tuple[Track, ...]
    efforts: tuple[Track, ...]
    series: tuple[Track, ...]
    notes: tuple[str, ...]
    tables: tuple[Toml, ...]  # the columns that were used, as a case can hold them


def table_of(case: Case) -> Fit:
    require(case, "fit")
    table = spec_of(case).fit
    assert table is not None
    return table


def _wanted(table: Fit) -> dict[Key, str]:
    keys: dict[Key, str] = {(h, e): c for h in ("catches", "efforts") for e, c in getattr(table, h).items()}
    for name, series in table.series.items():
        keys["series", name] = name
        keys |= {("series", name, k): c for k in _ERRORS if (c := getattr(series, k))}
    return keys


def _read(case: Case, table: Fit) -> tuple[dict[Key, Column], list[str]]:
    sources: list[Any] = [
        path_at(case, ("fit", "data"), each) if isinstance(each, str) else (each, f"{case.name}: fit.data")
        for each in table.data
    ]
    wanted = _wanted(table)
    key: Key
    columns, found = Columns(sources, table.time, table.rows, wanted.values()), dict[Key, Column]()
    for key, heading in [(("rows", h), h) for h in table.rows] + [(("time",), table.time)] * bool(table.time):
        if folded(heading) not in columns.headings:
            raise error_at(case, ("fit", *key), f"no column is headed '{heading}'")
    for key, name in wanted.items():
        try:
            found[key] = columns.named(name)
        except ValueError as error:
            raise error_at(case, ("fit", *key), str(error)) from None
    return found, columns.notes


def _gap(times: Sequence[float]) -> float:
    """The interval between rows: the middle one of those that are about the shortest."""
    gaps = [b - a for a, b in itertools.pairwise(times)]
    return statistics.median_low(gap for gap in gaps if gap < 1.5 * min(gaps)) if gaps else 1.0


def _drive(column: Column, kept: list[tuple[Entry, float]], origin: float, discrete: bool) -> Iterator[Row]:
    """What drives an effort. Each row lasts until the next, unless rows are missing between."""
    gap = 1.0 if discrete else _gap([entry.start for entry, _ in column.numbers])
    for (entry, value), later in itertools.zip_longest(kept, [entry.start for entry, _ in kept[1:]]):
        end = later if later is not None and later - entry.start <= (1 + _EVEN) * gap else entry.start + gap
        end = entry.end if entry.end is not None and entry.end > entry.start else end
        if value < 0:
            fix = "a code for 'unknown' must be replaced by an estimate, or left out with fit.span"
            raise column.error(f"is {value:g} in {entry.start:g}, and cannot be negative; {fix}", entry.cell)
        if discrete and abs(end - entry.start - 1) + abs(math.remainder(end - origin, 1)) > SAME_TIME:
            cause = f"{entry.start:g} is not one whole period, which a model in discrete time needs"
            raise column.error(cause, entry.cell)
        if not math.isnan(value):
            yield Row(entry.start - origin, end - origin, value, entry.start, entry.cell)


def _require_whole(track: Track, origin: float, end: float) -> None:
    rows, reached, missing = track.rows, 0.0, list[float]()
    for row in (*rows, rows[-1]._replace(start=end, end=math.inf)):
        if row.start < reached - SAME_TIME:
            raise track.column.error(f"the interval from {row.time:g} overlaps the one before", row.cell)
        step = rows[0].end - rows[0].start
        count = math.ceil((row.start - reached) / step - _EVEN) or int(row.start > reached + SAME_TIME)
        missing += [origin + reached + k * step for k in range(min(count, 10_000))]
        reached = row.end
    if missing:
        entries = track.column.entries
        near = next((entry for entry in entries if entry.start >= missing[0] - SAME_TIME), entries[-1])
        times = ", ".join(f"{time:g}" for time in missing[:_NAMED])
        times += f" and {len(missing) - _NAMED} more" * (len(missing) > _NAMED)
        fix = "give each a value, which is 0 if there was no fishing, or shorten the fit with fit.span"
        raise track.column.error(f"has no value for {times}; {fix}", near.cell)


def _slips(track: Track) -> Iterator[str]:
    *rest, most = sorted(track.rows, key=lambda row: row.value)
    if len(rest) >= FEWEST and most.value > _SLIP * rest[-1].value > 0:
        place = f"{most.time:g} ({track.column.file}, row {most.cell.row})"
        yield f"The catch of {place} is {most.value / rest[-1].value:.0f} times any other. Check it."


def _size(errors: Column, time: float, series: Column, least: float) -> float:
    """An observation's standard error, or its factor."""
    entry, size = next((pair for pair in errors.numbers if pair[0].start == time), (None, math.nan))
    if not size >= least:
        cause = f"needs a value above zero for {time:g}, when {series.name} has one"
        raise errors.error(cause, entry.cell if entry else None)
    return size


def _observed(
    column: Column,
    series: Series,
    kept: list[tuple[Entry, float]],
    errors: Mapping[str, Column],
    origin: float,
    step: float,
) -> Iterator[Row]:
    # An index is for a year, though the catches be quarterly, or though it be made every third year.
    usual = min(_gap([entry.start for entry, _ in column.numbers]), max(step, 1.0))
    early, late = (0.0, 1.0) if isinstance(series.timing, str) else (series.timing,) * 2
    least = {"standard_error": math.ulp(0.0) * (series.sigma == 0), "relative_error": math.ulp(0.0)}
    for entry, value in kept:
        if value <= 0 and series.error == "lognormal":
            fix = f'if it means "unknown", give the series missing = {value:g}; if not, error = "normal"'
            cause = f"is {value:g} in {entry.start:g}, which a lognormal error cannot give; {fix}"
            raise column.error(cause, entry.cell)
        length = (entry.end is not None and entry.end - entry.start) or usual
        if length < 0:
            raise column.error(f"the interval from {entry.start:g} ends before it starts", entry.cell)
        start, end = (entry.start - origin + share * length for share in (early, late))
        sizes = {key: _size(each, entry.start, column, least[key]) for key, each in errors.items()}
        yield Row(start, end, value, entry.start, entry.cell, **sizes)


def _tables(table: Fit, columns: Mapping[Key, Column]) -> tuple[Toml, ...]:
    """Columns with the same times share a table."""
    tables: dict[object, Toml] = {}
    for key, name in _wanted(table).items():
        entries, values = zip(*columns[key].numbers, strict=True)
        times: Toml = {"time": [_short(entry.start) for entry in entries]}
        if any(entry.end is not None for entry in entries):
            ends = [math.nan if entry.end is None else _short(entry.end) for entry in entries]
            times = {"start": times.popitem()[1], "end": ends}
        tables.setdefault(repr(times), times)[name] = list(map(_short, values))
    return tuple(tables.values())


def _short(value: float) -> float:
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def _kept(table: Fit, key: Key, column: Column) -> list[tuple[Entry, float]]:
    """The entries within the span, but for a series' gaps. A span of whole years has all of its last one."""
    first, last = table.span or (-math.inf, math.inf)
    kept = [(e, v) for e, v in column.numbers if first <= e.start <= last or first <= e.start // 1 <= last]
    if key[0] == "series":
        kept = [(e, v) for e, v in kept if not math.isnan(v) and v not in table.series[str(key[1])].missing]
    if all(math.isnan(value) for _, value in kept):
        raise column.error("has no values" + " within fit.span" * bool(table.span))
    return kept


def records_of(case: Case) -> Records:
    """Read and check the case's data, or raise CaseError with the file and the row."""
    table, discrete = table_of(case), layout_of(case).kind == "discrete"
    columns, notes = _read(case, table)
    kept = {key: _kept(table, key, column) for key, column in columns.items() if len(key) == 2}
    origin = min(pairs[0][0].start for pairs in kept.values())
    catches, efforts = (
        tuple(
            Track(
                name,
                columns[kind, name],
                tuple(_drive(columns[kind, name], kept[kind, name], origin, discrete)),
            )
            for name in getattr(table, kind)
        )
        for kind in ("catches", "efforts")
    )
    lengths = [row.end - row.start for track in (*catches, *efforts) for row in track.rows]
    listed = sorted({entry.start for key in kept for entry, _ in columns[key].numbers})
    step = 1.0 if discrete else statistics.median_high(lengths) if lengths else _gap(listed)
    series = []
    for name, given in table.series.items():
        column, own = columns["series", name], kept["series", name]
        if len(own) < FEWEST and given.sigma is None:
            raise column.error(f"has too few values to estimate its error; give fit.series.{name}.sigma")
        errors = {key: columns["series", name, key] for key in _ERRORS if getattr(given, key)}
        series.append(Track(name, column, tuple(_observed(column, given, own, errors, origin, step))))
    end = max(row.end for track in (*catches, *efforts, *series) for row in track.rows)
    end = math.ceil(end - SAME_TIME) if discrete else end
    if end <= 0:
        raise error_at(case, ("fit", "data"), "has only one time")
    for track in (*catches, *efforts):
        _require_whole(track, origin, end)
    notes += [note for track in catches for note in _slips(track)]
    return Records(origin, step, end, catches, efforts, tuple(series), tuple(notes), _tables(table, columns))
