"""The static or dynamic optimum at every point of a grid."""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from harvest import __version__
from harvest.case.access import error_at, require, spec_of, toml_of, with_replaced
from harvest.case.case import Case
from harvest.case.validation.needs import lacks
from harvest.errors import CaseError, refusal
from harvest.progress import progress
from harvest.results import Check, Json, Result, analysis, to_json, verdict
from harvest.study.journal import Journal
from harvest.study.rows import Columns, Rows
from harvest.study.solve import Optimum, Solver, solver_for
from harvest.study.workers import Workers, workers_for
from harvest.threads import giving_way


@dataclass(frozen=True, kw_only=True)
class SweepResult(Result):
    optimum: Optimum | None = None
    varied: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    bounded: bool = False  # whether every static row had the branch and bound, as a single run has
    _columns: Columns = field(default_factory=dict, repr=False, compare=False)

    @property
    def rows(self) -> list[Json]:
        """As in the CSV file; the last name varied changes fastest. A failed row's numbers are NaN."""
        cells = zip(*(column.tolist() for column in self._columns.values()), strict=True)
        return [dict(zip(self._columns, row, strict=True)) for row in cells]

    def to_dict(self) -> Json:
        return super().to_dict() | {"rows": to_json(self.rows)}


class Grid:
    def __init__(self, axes: Mapping[str, Sequence[float]]) -> None:
        self.axes, self.count = axes, math.prod(map(len, axes.values()))
        self._places: list[dict[float, int]] = []

    def values(self, index: int) -> tuple[float, ...]:
        found = []
        for axis in reversed(list(self.axes.values())):
            index, place = divmod(index, len(axis))
            found.append(axis[place])
        return tuple(found[::-1])

    def index(self, values: Sequence[float]) -> int:
        """Of the point that a row begins with, or KeyError."""
        self._places = self._places or [{v: k for k, v in enumerate(axis)} for axis in self.axes.values()]
        index = 0
        for places, value in zip(self._places, values, strict=False):
            index = index * len(places) + places[value]
        return index


def _with_grid(case: Case, vary: Mapping[str, Any]) -> Case:
    """`vary` takes the place of the case's own grid, and is validated as that is."""
    axes = {
        name: v if isinstance(v, str) or not isinstance(v, Iterable) else to_json(list(v))
        for name, v in vary.items()
    }
    try:
        return with_replaced(case, "sweep", "vary", axes)
    except CaseError as error:
        raise CaseError(*(replace(p, key=_as_flag(p.key)) for p in error.problems)) from None


def _as_flag(key: str) -> str:
    return (
        key.replace("sweep.vary.", "--vary ").replace("sweep.vary", "--vary").removesuffix(" (as overridden)")
    )


def _default_optimum(case: Case, names: Iterable[str]) -> Optimum:
    """Static, unless the case asks only for the dynamic optimum, or a name matters only to that."""
    spec = spec_of(case)
    timed = any(
        name.endswith(("discount", ".initial", ".max_change")) or name.startswith("dynamic.")
        for name in names
    )
    dynamic = (timed and not lacks(spec, "dynamic")) or (spec.dynamic and not spec.static)
    return "dynamic" if dynamic else "static"


def _require_some_point(solver: Solver, grid: Grid) -> None:
    """A fault at one point is that row's; a fault at every point tried is the input's."""
    errors = []
    for index in dict.fromkeys(k * (grid.count - 1) // 8 for k in range(9)):
        try:
            return require(solver.variant(grid.values(index)), solver.optimum)
        except CaseError as error:
            errors.append(error)
    raise errors[0]


def _fingerprint(solver: Solver, grid: Grid) -> str:
    stated = [__version__, solver.optimum, toml_of(solver.case), grid.axes]
    return hashlib.sha256(json.dumps(stated, default=repr).encode()).hexdigest()


def _fill(
    rows: Rows, solver: Solver, grid: Grid, workers: Workers, journal: Journal | None, resume: bool
) -> None:
    for index, row in journal.saved(grid.index) if journal and resume else ():
        rows.add(index, row)
    earlier, doing = int(rows.done.sum()), f"{solver.case.name}: sweep"
    tasks = ((k, grid.values(k)) for k in range(grid.count) if not rows.done[k])
    with (
        journal.appending(resume) if journal else contextlib.nullcontext(lambda *_: None) as save,
        contextlib.closing(workers.run(solver, tasks, grid.count - earlier)) as answers,
    ):
        progress(doing, earlier, grid.count)
        for done, (index, row) in enumerate(answers, earlier + 1):
            save(index, row)
            rows.add(index, row)
            progress(doing, done, grid.count)


@analysis(SweepResult, kinds=("discrete", "delay"))
def sweep(
    case: Case,
    vary: Mapping[str, Any] | None = None,
    *,
    optimum: Optimum | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> SweepResult:
    """The optimum at every combination of the values in `vary`; by default, of those in the case's [sweep].

    `vary` maps names, as for `--set`, to sequences or to ranges "LO:HI:N". Rows are saved in the CSV file
    `out` as they finish, and `resume` carries on from those. The work goes to `jobs` local processes, by
    default one for each core, or to the Dask `scheduler` at an address.
    """
    workers, subject = workers_for(jobs, scheduler), _with_grid(case, vary) if vary else case
    if (table := spec_of(subject).sweep) is None:
        raise error_at(case, ("sweep",), "nothing is varied; give --vary NAME=LO:HI:N, or a [sweep] table")
    if optimum not in (None, "static", "dynamic"):
        raise refusal("", "--only", f"a sweep is of 'static' or of 'dynamic', not '{optimum}'")
    if resume and out is None:
        raise refusal("", "resume", "needs the file that the rows were saved in, as `out`")
    grid = Grid({name: axis.values() for name, axis in table.vary.items()})
    optimum = optimum or table.optimum or _default_optimum(case, grid.axes)
    solver = solver_for(subject, tuple(grid.axes), optimum)
    _require_some_point(solver, grid)
    solver = solver.probed(grid.values, grid.count)

    rows = Rows(solver.columns, grid.count)
    journal = None if out is None else Journal(Path(out), rows.names, _fingerprint(solver, grid), grid.count)
    with giving_way(), journal.held() if journal else contextlib.nullcontext():
        _fill(rows, solver, grid, workers, journal, resume)

    doubts = list(rows.doubts("points"))
    check = Check("every point is verified", int((rows.statuses != "verified").sum()), 0)
    return SweepResult(
        status="failed" if (rows.statuses == "failed").all() else verdict([check])["status"],
        message=" ".join(doubts) or None,
        checks=(check,),
        notes=tuple(journal.notes) if journal else (),
        optimum=solver.optimum,
        varied={name: tuple(axis) for name, axis in grid.axes.items()},
        bounded=solver.bounded,
        _columns=rows.columns(),
        _case=case,
    )
