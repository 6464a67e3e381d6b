"""The verdicts on a table, such that nothing that was assumed in reading it can condemn a right number.

A value that differs keeps its verdict only where other values bear out each assumption behind it.
"""

from __future__ import annotations

import collections
import contextlib
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from harvest.case.schema.published import Published
from harvest.economics.accounts import amounts
from harvest.errors import CaseError
from harvest.published.judge import FITS_ANOTHER, Judged
from harvest.published.tables.grid import Unreadable
from harvest.published.tables.read import Reading, TableFile, lost_input
from harvest.published.tables.rows import Value

_TRIAL = 24  # values on which another reading of the table is tried
_CHOICES = 12  # that are tried, since each reads the file again
_A_RESULT = re.compile(
    r"catch|yield|landings|revenue|total cost|change|error|\bs\.?[ed]\b|eigen|cpue|n?pv\b", re.IGNORECASE
)
_UNLISTED = (
    "Other rows print another value for the same inputs, so an input may be missing; give it a column."
)

Judge = Callable[[Sequence[Published]], list[Judged]]


def _agreeing(values: Sequence[Value], judge: Judge) -> list[bool]:
    """Inputs that the case refuses count as a miss."""
    hits = [False] * len(values)
    for index, value in enumerate(values):
        with contextlib.suppress(CaseError):
            hits[index] = judge([value.row])[0].row.verdict == "agrees"
    return hits


def best_reading(file: TableFile, judge: Judge) -> tuple[Reading, list[Reading]]:
    """Where the file leaves a choice open, the reading under which more values agree; and the others."""
    reading, made, rivals = file.read(), frozenset[str](), []
    step = math.ceil(len(reading.values) / _TRIAL)
    for choice in reading.choices[:_CHOICES]:
        hits = _agreeing(reading.values[::step], judge)
        with contextlib.suppress(CaseError):
            other = file.read(made | {choice})
            if not all(hits) and sum(_agreeing(other.values[::step], judge)) > sum(hits):
                reading, other, made = other, reading, made | {choice}
            rivals += [other] if len(other.values) == len(reading.values) else []
    return reading, rivals


def _borne_out(own: object, agreeing: set[object]) -> bool:
    """A value agrees in the same case of an assumption; or in two cases, so that it makes no difference."""
    return own in agreeing or len(agreeing) > 1


def _is_result(index: int, values: Sequence[Value], judged: Sequence[Judged]) -> bool:
    """Whether a column that was left out is a catch, a revenue or a cost, and so no input."""
    if _A_RESULT.search(values[0].unread[index][0].heading):
        return True
    fits = [True] * 3
    for value, (_, point, _) in zip(values, judged, strict=True):
        if (printed := value.unread[index][1]) and point:
            flows = amounts(point.model, point.x, point.u)
            fits = [
                fit and flow is not None and abs(float(flow) - printed.value) <= printed.unit
                for fit, flow in zip(fits, flows, strict=True)
            ]
    return any(fits) and any(each.point for each in judged)


def _lost_inputs(values: Sequence[Value], judged: Sequence[Judged], file: TableFile) -> Iterator[Unreadable]:
    for index, (column, _) in enumerate(values[0].unread):
        cases = collections.defaultdict[str | None, set[object]](set)
        for value, each in zip(values, judged, strict=True):
            cases[each.row.verdict].add(value.unread[index][1])
        if not all(_borne_out(own, cases["agrees"]) for own in cases["differs"]) and not _is_result(
            index, values, judged
        ):
            yield lost_input(
                column,
                file.headings,
                f"and may be an input without which {values[0].column.name} does not agree",
            )


def _other_unit(values: Sequence[Value], judged: Sequence[Judged]) -> str:
    """Where most of a column is out by one power of ten, and hardly any of it agrees."""
    column, powers = values[0].column, collections.Counter[int]()
    for value, (row, _, _) in zip(values, judged, strict=True):
        printed = value.row.printed
        if (
            row.computed
            and row.tolerance
            and 0 < (ratio := row.computed / (printed.value or math.inf)) < math.inf
        ):
            power = round(math.log10(ratio))
            allowed = printed.unit * 10.0**power + row.tolerance - printed.unit
            powers[power] += abs(printed.value * 10.0**power - row.computed) <= allowed
    power, count = max(powers.items(), key=lambda item: item[1], default=(0, 0))
    if (
        not power
        or 2 * count <= len(values) - sum(not value.row.printed.value for value in values)
        or (count < 2 and not column.power)
    ):
        return ""
    target = replace(column, power=power + column.power).holds
    return f"The column seems to be in another unit; if it is, say so with {column.flag(target)}."


def _point_of(value: Value) -> tuple[object, ...]:
    return (
        value.column.name,
        value.row.scenario,
        value.row.time,
        *((name, float(text)) for name, text in value.row.set.items()),
    )


def _with_labels(values: Sequence[Value]) -> list[Value]:
    """Where only its label or its table tells a row from another with other values, that is a doubt too."""
    alike, labels = (
        collections.defaultdict[object, set[tuple[float, str]]](set),
        [f"{v.table} {v.row.note}" for v in values],
    )
    for value, label in zip(values, labels, strict=True):
        alike[_point_of(value)].add((value.row.printed.value, label))
    if not any(all(len(set(side)) > 1 for side in zip(*pairs, strict=True)) for pairs in alike.values()):
        return list(values)
    return [
        replace(v, doubts={**v.doubts, _UNLISTED: label}) for v, label in zip(values, labels, strict=True)
    ]


def verdicts(file: TableFile, judge: Judge) -> tuple[Reading, list[Judged]]:
    reading, rivals = best_reading(file, judge)
    values = _with_labels(reading.values)
    judged = judge([value.row for value in values])
    by_column = collections.defaultdict[int, list[int]](list)
    for index, value in enumerate(values):
        by_column[id(value.column)].append(index)
    for indices in by_column.values():
        own, found = [values[i] for i in indices], [judged[i] for i in indices]
        if not any(each.row.verdict == "differs" for each in found):
            continue
        unit = _other_unit(own, found)
        for fault in _lost_inputs(own, found, file) if not unit else ():
            raise file.error(fault)
        agreeing = collections.defaultdict[str, set[object]](set)
        for value in (value for value, each in zip(own, found, strict=True) if each.row.verdict == "agrees"):
            for doubt, case in value.doubts.items():
                agreeing[doubt].add(case)
        for index in (i for i in indices if judged[i].row.verdict == "differs"):
            doubts = [doubt for doubt, case in values[index].doubts.items() if case not in agreeing[doubt]]
            if any(_agreeing([rival.values[index] for rival in rivals], judge)):
                doubts.append(
                    "It agrees if the table's headings, caption or decimal mark are read another way."
                )
            if FITS_ANOTHER in judged[index].row.remark:
                doubts.append(
                    "It fits another equilibrium; a [[published]] row can select that with `where`."
                )
            if remark := unit or " ".join(doubts):
                row = replace(judged[index].row, verdict=None, difference=None, tolerance=None, remark=remark)
                judged[index] = Judged(row, None, None)
    return reading, judged
