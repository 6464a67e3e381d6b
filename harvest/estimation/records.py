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
_NAMED = 8  # missing times in a message


class Row(NamedTuple):
    """A value for the interval from `start` to `end`, in the model's time, or for a moment if they agree."""

    start: float
    end: float
    value: float
    time: float  # as the file has it
    cell: Cell
    standard_error: float = 0.0
    factor: float = 1.0  # of σ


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
        keys |= {
            ("series", name, k): c for k in ("standard_error", "relative_error") if (c := getattr(series, k))
        }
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
    """The interval between rows: the commonest, where none is shorter by half."""
    gaps = [b - a for a, b in itertools.pairwise(times)]
    return statistics.median_low(gap for gap in gaps if gap < 1.5 * min(gaps)) if gaps else 1.0


def _intervals(column: Column, kept: list[tuple[Entry, float]]) -> Iterator[tuple[float, float, float, Cell]]:
    """Of what drives an effort. Each lasts until the next row, unless rows are missing between."""
    gap = _gap([entry.start for entry, _ in column.numbers])
    for (entry, value), later in itertools.zip_longest(kept, [entry.start for entry, _ in kept[1:]]):
        follows = later is not None and abs(later - entry.start - gap) <= _EVEN * gap
        end = entry.end if entry.end is not None and entry.end > entry.start else None
        if value < 0:
            fix = "a code for 'unknown' must be replaced by an estimate, or left out with fit.span"
            raise column.error(f"is {value:g} in {entry.start:g}, and cannot be negative; {fix}", entry.cell)
        yield entry.start, end or (later if follows else entry.start + gap), value, entry.cell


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


def _observed(
    column: Column, series: Series, kept: list[tuple[Entry, float]], errors: Mapping[str, Column]
) -> Iterator[tuple[Entry, float, dict[str, float]]]:
    given = {key: {entry.start: value for entry, value in each.numbers} for key, each in errors.items()}
    for entry, value in kept:
        if value <= 0 and series.error == "lognormal":
            fix = f'if it means "unknown", give the series missing = {value:g}; if not, error = "normal"'
            cause = f"is {value:g} in {entry.start:g}, which a lognormal error cannot give; {fix}"
            raise column.error(cause, entry.cell)
        own = {key: values.get(entry.start, math.nan) for key, values in given.items()}
        for key, size in own.items():
            if not size > 0 and not (size == 0 and key == "standard_error" and series.sigma != 0):
                cause = f"needs a value above zero for {entry.start:g}, when {column.name} has one"
                raise errors[key].error(
                    cause, next((e.cell for e in errors[key].entries if e.start == entry.start), None)
                )
        yield entry, value, own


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


def records_of(case: Case) -> Records:
    """Read and check the case's data, or raise CaseError with the file and the row."""
    table = table_of(case)
    columns, notes = _read(case, table)
    first, last = table.span or (-math.inf, math.inf)
    key: Key
    kept: dict[Key, list[tuple[Entry, float]]] = {}
    for key, column in ((key, column) for key, column in columns.items() if len(key) == 2):
        codes = table.series[str(key[1])].missing if key[0] == "series" else ()
        within = (
            pair
            for pair in column.numbers
            if first <= math.floor(pair[0].start) <= last or first <= pair[0].start <= last
        )
        kept[key] = [pair for pair in within if not math.isnan(pair[1]) and pair[1] not in codes]
        if not kept[key]:
            raise column.error("has no values" + " within fit.span" * bool(table.span))
    drives = {key: list(_intervals(columns[key], kept[key])) for key in kept if key[0] != "series"}
    listed = [entry.start for key in kept for entry, _ in columns[key].numbers]
    origin = min(pairs[0][0].start for pairs in kept.values())
    origin = min([origin, *(e.start for key in drives for e, _ in columns[key].numbers if first <= e.start)])
    discrete = layout_of(case).kind == "discrete"
    lengths = [end - start for rows in drives.values() for start, end, *_ in rows]
    step = 1.0 if discrete else statistics.median_high(lengths) if drives else _gap(sorted(set(listed)))

    tracks: dict[Key, Track] = {}
    for key, intervals in drives.items():
        rows = [
            Row(start - origin, end - origin, value, start, cell) for start, end, value, cell in intervals
        ]
        for row in rows if discrete else ():
            if abs(row.end - row.start - 1) + abs(math.remainder(row.start, 1)) > SAME_TIME:
                cause = f"{row.time:g} is not one whole period, which a model in discrete time needs"
                raise columns[key].error(cause, row.cell)
        tracks[key] = Track(str(key[1]), columns[key], tuple(rows))
    for name, series in table.series.items():
        column, rows = columns["series", name], []
        errors = {
            str(key[2]): each for key, each in columns.items() if key[:2] == ("series", name) and key[2:]
        }
        # An index is for a year, though the catches be quarterly, or though it be made every third year.
        own = min(_gap([entry.start for entry, _ in column.numbers]), max(step, 1.0))
        for entry, value, sizes in _observed(column, series, kept["series", name], errors):
            start, length = entry.start - origin, own if entry.end is None else entry.end - entry.start
            length = length or (own if "timing" in series.model_fields_set else 0.0)
            if length < 0:
                raise column.error(f"the interval from {entry.start:g} ends before it starts", entry.cell)
            early, late = (0.0, 1.0) if isinstance(series.timing, str) else (series.timing,) * 2
            sizing = sizes.get("standard_error", 0.0), sizes.get("relative_error", 1.0)
            rows.append(
                Row(start + early * length, start + late * length, value, entry.start, entry.cell, *sizing)
            )
        if len(rows) < FEWEST and series.sigma is None:
            raise column.error(f"has too few values to estimate its error; give fit.series.{name}.sigma")
        tracks["series", name] = Track(name, column, tuple(rows))

    end = max(row.end for track in tracks.values() for row in track.rows)
    end = math.ceil(end - SAME_TIME) if discrete else end
    for key in drives:
        _require_whole(tracks[key], origin, end)
    catches, efforts, series_ = (
        tuple(track for key, track in tracks.items() if key[0] == kind)
        for kind in ("catches", "efforts", "series")
    )
    notes += [note for track in catches for note in _slips(track)]
    if end <= 0:
        raise error_at(case, ("fit", "data"), "has only one time")
    return Records(origin, step, end, catches, efforts, series_, tuple(notes), _tables(table, columns))
