"""Printed values against recomputed ones."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from harvest.case.access import error_at, spec_of
from harvest.case.case import Case
from harvest.case.schema.published import Published
from harvest.errors import CaseError, Diagnostic
from harvest.progress import progress
from harvest.published.claims import best_rows, marked
from harvest.published.doubts import verdicts
from harvest.published.judge import Judged, judge, prepare
from harvest.published.places import Places
from harvest.published.points import PlacedPoint
from harvest.published.result import PublishedResult
from harvest.published.tables.read import Reading, TableFile
from harvest.results import Check, Result, analysis, verdict

if TYPE_CHECKING:
    from harvest.optimal.dynamic.result import DynamicResult
    from harvest.optimal.static.result import StaticResult

_TOGETHER = 250  # rows whose equilibria are sought at once


def compare(
    case: Case,
    table: str | os.PathLike[str] | None = None,
    *,
    static: StaticResult | None = None,
    dynamic: DynamicResult | None = None,
    columns: Mapping[str, str] | None = None,
) -> PublishedResult:
    """Recompute the case's `[[published]]` rows, or the numbers in the file `table`.

    `columns` says what a column holds, by its heading: `{"Net revenue": "profit/1000", "Year": "ignore"}`.
    Results already found for this case may be passed in, to save solving again.
    """
    return compare_given(case, table, known={"static": static, "dynamic": dynamic}, columns=columns)


def _claimed(row: Published, judged: Judged) -> PlacedPoint | None:
    """The equilibrium that a row stands for. A wrong value at our own optimum does not stand for that."""
    if row.implies:
        return judged.implied
    right = judged.row.verdict == "agrees" and row.optimum and judged.point and judged.point.at_rest
    return judged.point if row.at == "equilibrium" or (right and not row.timed) else None


@analysis(PublishedResult, kinds=("discrete", "delay"), noise=True)
def compare_given(
    case: Case,
    table: str | os.PathLike[str] | None = None,
    *,
    known: Mapping[str, Result | None],
    columns: Mapping[str, str] | None = None,
) -> PublishedResult:
    """As `compare`, with any results that are at hand, by analysis."""
    if table is None and not spec_of(case).published:
        raise error_at(case, ("published",), "the case has no [[published]] rows; add some, or give a table")
    if table is None and columns:
        raise CaseError(Diagnostic(case.name, "--column", "says how to read a table, and none was given"))
    places = Places(case, known)

    def judge_all(rows: Sequence[Published]) -> list[Judged]:
        judged = []
        for index, row in enumerate(rows):
            progress("Recomputing the printed values", index, len(rows))
            if not index % _TOGETHER:
                prepare(rows[index : index + _TOGETHER], places)
            try:
                judged.append(judge(row, places))
            except CaseError as error:
                cause = "; ".join(f"{problem.key}: {problem.cause}" for problem in error.problems)
                if table is None:
                    raise error_at(case, ("published", index), cause) from None
                raise CaseError(Diagnostic(os.fspath(table), f"the row for {row.set}", cause)) from None
        return judged

    if table is None:
        rows, reading = list(spec_of(case).published), Reading()
        judged = judge_all(rows)
    else:
        reading, judged = verdicts(TableFile(table, case, columns), judge_all)
        rows = [value.row for value in reading.values]
    notes = reading.notes
    found = [row for row, _, _ in judged]
    points = [_claimed(row, each) for row, each in zip(rows, judged, strict=True)]
    claims = (marked if table is None else best_rows)(rows, points, places)
    unjudged = [row for row in found if row.verdict is None]
    causes = {row.remark: f"'{row.label}' has no verdict. {row.remark}" for row in reversed(unjudged)}
    shaky = [f"The {name} analysis is unverified: {r.message}" for name, r in places.used if r.message]
    checks = [Check("Rows left without a verdict", len(unjudged), 0)]
    if used := {id(point): point for _, *both in judged for point in both if point and point.at_rest}:
        residual = max(point.residual() for point in used.values())
        checks.append(Check("The rates vanish at each point used", residual, 1e-7))
    if spec_of(case).noisy and any(row.at not in ("feedback", "rules") for row in rows):
        notes.append('Rows are recomputed without noise, unless they are at = "feedback" or "rules".')
    if case.overrides:
        notes.append("The case was changed with --set, so it may no longer be the one that was published.")
    return PublishedResult(
        **verdict(checks, list(causes.values())[:3] + shaky[:3]),
        rows=tuple(found),
        claims=tuple(claims),
        table=None if table is None else Path(table).name,
        columns=tuple(reading.columns),
        notes=tuple(notes),
        _given=tuple((columns or {}).items()),
        _case=case,
    )
