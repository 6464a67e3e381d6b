"""A user's table as published rows, with an account of how each column was read."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from harvest.case.access import formulas_of, spec_of
from harvest.case.case import Case
from harvest.case.expressions.expression import parse
from harvest.case.schema.published import PRICES, VALUE
from harvest.case.validation.needs import lacks
from harvest.errors import CaseError, Diagnostic, suggestion
from harvest.published.result import ColumnReading
from harvest.published.tables import units
from harvest.published.tables.columns import Column, read_columns, told
from harvest.published.tables.grid import MAX_ROWS, TOO_LONG, Cell, Grid, Unreadable
from harvest.published.tables.headings import Headings, key_of
from harvest.published.tables.layout import Table, find_tables
from harvest.published.tables.numbers import decimal_mark, is_number, number
from harvest.published.tables.rows import Rows, Value
from harvest.published.tables.sources import read_grids


@dataclass
class Reading:
    otherwise: frozenset[str] = frozenset()  # the open choices that are made the less usual way
    choices: list[str] = field(default_factory=list)  # all that arose
    values: list[Value] = field(default_factory=list)
    columns: list[ColumnReading] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    lines: int = 0

    def departs(self, choice: str) -> bool:
        """Note that the file leaves a choice open, and say whether to make it the less usual way."""
        self.choices += [choice] * (choice not in self.choices)
        return choice in self.otherwise


class TableFile:
    """Bad input raises CaseError."""

    def __init__(
        self, path: str | os.PathLike[str], case: Case, columns: Mapping[str, str] | None = None
    ) -> None:
        self.shown, self.headings = os.fspath(path), Headings(case)
        self._given = {heading: (target or "").strip() for heading, target in (columns or {}).items()}
        for heading, target in self._given.items():
            try:
                told(target, self.headings)
            except ValueError as error:
                raise CaseError(Diagnostic(self.shown, f"--column {heading}", str(error))) from None
        self._targets = {key_of(heading): target for heading, target in self._given.items()}
        # The layout too must know these headings, to find the table by them.
        self.headings = Headings(case, {key: told(t, self.headings)[1] for key, t in self._targets.items()})
        try:
            grids, self._notes = read_grids(Path(path), self.shown, self.headings)
        except Unreadable as fault:
            raise self.error(fault) from None
        self._tables = [(grid, table) for grid in grids for table in find_tables(grid, self.headings)]

    def error(self, fault: Unreadable, sheet: str = "") -> CaseError:
        cell = fault.cell
        place = ", ".join(filter(None, (sheet and f"sheet '{sheet}'", cell.name if cell else "")))
        return CaseError(Diagnostic(self.shown, place, fault.cause, cell.row if cell and not sheet else None))

    def read(self, otherwise: frozenset[str] = frozenset()) -> Reading:
        reading, used, seen = Reading(otherwise, notes=list(self._notes)), set[str](), list[str]()
        empty: list[tuple[Unreadable, str]] = []
        for grid, table in self._tables:
            try:
                for columns in read_columns(table, self.headings, self._targets):
                    used |= {column.key for column in columns}
                    seen += [column.heading for column in columns]
                    if lack := self._lack(columns):
                        empty.append((lack, grid.sheet))
                    else:
                        self._add(reading, grid, table, columns)
            except Unreadable as fault:
                if not fault.cell or all(other.sheet == grid.sheet for other, _ in self._tables):
                    raise self.error(fault, grid.sheet) from None
                empty.insert(0, (fault, grid.sheet))  # a workbook's other sheets may be workings
        for heading in self._given:
            if key_of(heading) not in used and seen:
                hint = suggestion(heading, seen) or f"; the headings are {', '.join(map(repr, seen[:12]))}"
                raise CaseError(Diagnostic(self.shown, "--column", f"no column is headed '{heading}'{hint}"))
        if not reading.values:
            names = ", ".join((*self.headings.inputs[:3], *self.headings.outputs[-4:]))
            cause = f"no row is a header with numbers beneath it; head the columns with names such as {names}"
            raise self.error(*(empty[0] if empty else (Unreadable(cause), "")))
        for lack, sheet in empty:
            reading.notes.append(f"The table at {_place(sheet, lack.cell)} was left out: {lack.cause}.")
        reading.notes = list(dict.fromkeys(reading.notes))
        return reading

    def _lack(self, columns: list[Column]) -> Unreadable | None:
        """Why there is nothing to compare in a table."""
        printed = [column for column in columns if column.role == "printed"]
        if not printed:
            wanted = ", ".join(self.headings.outputs[-8:])
            fix = f'head one with any of {wanted}, or say --column "HEADING={self.headings.outputs[-1]}"'
            return Unreadable(f"no column holds printed values; {fix}", columns[0].top)
        if not any(any(map(str.isdigit, cell.text)) for column in printed for cell in column.cells):
            return Unreadable("the columns of printed values are empty", printed[0].top)
        return None

    def _add(self, reading: Reading, grid: Grid, table: Table, columns: list[Column]) -> None:
        _refuse_strays(columns, grid)
        for column in (column for column in columns if column.unknown and not units.power_in(column.heading)):
            name = self.headings.parameter_like(column.heading)
            if name and all(c.name != name for c in columns) and reading.departs(f"capital {column.heading}"):
                column.role, column.name, column.loose = "input", name, True
                column.remark = "the values fit this, though the heading has a capital"
        optimal = self._is_optimal(reading, columns)
        decimal = _mark(reading, columns, grid)
        self._rescale(reading, columns)
        stated = self._stated(reading, [grid.sheet, *table.prose], columns, decimal)
        rows = Rows(table, columns, self.headings, decimal, optimal=optimal)
        reading.lines += len(rows.lines)
        if reading.lines > MAX_ROWS:
            raise Unreadable(TOO_LONG)
        values, unknown = list(rows.values(stated)), [column for column in columns if column.unknown]
        varied = any(
            value.row.set.keys() - stated.keys() or value.row.scenario or value.row.timed for value in values
        )
        hopeful = any(self.headings.parameter_like(column.heading) for column in unknown)
        if unknown and len(rows.lines) > 1 and not varied and not hopeful:
            raise lost_input(unknown[0], self.headings, "and no column gives the rows' inputs")

        place = _place(grid.sheet, columns[0].top) if len(self._tables) > 1 or reading.values else ""
        reading.values += [replace(value, table=place) for value in values]
        reading.columns += [_account(column, grid.sheet) for column in columns]
        reading.notes += rows.notes
        for title in (column.heading or column.top.name for column in unknown):
            reading.notes.append(f"The column '{title}' names nothing in the case, and was left out.")
        if optimal:
            reading.notes.append("Its rows were taken for those of the dynamic optimum.")
        for name, effort in spec_of(self.headings.case).efforts.items() if not optimal else ():
            if any(name not in value.row.set and not value.row.scenario for value in values):
                which = f"The table at {place}" if place else "The table"
                reading.notes.append(f"{which} has no column for {name}, which was held at {effort.held:g}.")

    def _is_optimal(self, reading: Reading, columns: list[Column]) -> bool:
        """Whether a table with times, present values or prices is of the optimum, and not of held efforts.

        Its efforts are then printed values.
        """
        case = self.headings.case
        for column in (column for column in columns if column.name == "t" and not column.given):
            if reading.departs("no time"):
                column.role, column.name = "left out", ""
        names = {column.name for column in columns if column.role == "input"}
        printed = {name for c in columns if c.role == "printed" for name in parse(c.name).names}
        printed -= formulas_of(case).keys()
        if printed & {PRICES[0] + state for state in case.states}:
            optimal = True
        elif "t" in names or VALUE in printed:
            usual = bool(spec_of(case).dynamic) if "t" in names else not names & {*case.efforts}
            optimal = not lacks(spec_of(case), "dynamic") and usual != reading.departs("policy")
        else:
            return False
        for column in (column for column in columns if optimal and column.name in case.efforts):
            column.role = "printed"
        return optimal

    def _rescale(self, reading: Reading, columns: list[Column]) -> None:
        """`×10^3` may have been applied already, and a case without units may be in thousands itself."""
        for column in (column for column in columns if column.power and not column.given):
            if re.search(r"10 ?\^|[×x*] ?100", column.heading) and reading.departs(f"power {column.heading}"):
                column.power, column.remark = -column.power, "its numbers fit only the inverse of its scale"
            if not self.headings.units.get(column.name) and reading.departs("scales"):
                column.power, column.remark = 0, "its numbers fit the case without its scale"

    def _stated(self, reading: Reading, prose: list[str], columns: list[Column], mark: str) -> dict[str, str]:
        """The inputs that have no column, and that the caption or a note gives otherwise than the case."""
        case, stated = self.headings.case, {}
        for name, text in self.headings.settings("; ".join(prose))[0].items():
            cell = Cell(text, 0, 0)
            printed = number(cell, mark) or number(cell, ".") or number(cell, ",")
            same = printed and math.isclose(printed.value, case.parameters.get(name, math.nan))
            if printed and not same and name not in (*case.overrides, *(column.name for column in columns)):
                stated[name] = text
        if not stated:
            return {}
        said = ", ".join(f"{name} = {text}" for name, text in stated.items())
        if reading.departs(f"caption {said}"):
            reading.notes.append(
                f"The words around the table give {said}, but its rows fit the case instead."
            )
            return {}
        reading.notes.append(f"The words around the table give {said}, which was used.")
        return stated


def _mark(reading: Reading, columns: list[Column], grid: Grid) -> str:
    used, others = ([c.cells for c in columns if bool(c.name) == named] for named in (True, False))
    decimal, cell = decimal_mark(used, others, grid.delimiter)
    if cell and reading.departs("mark"):
        decimal = "." if decimal == "," else ","
    if cell and (decimal == "," or "," in cell.text) and (printed := number(cell, decimal)):
        reading.notes.append(f"'{cell.text}' in {cell.name} was read as {printed.text}, and the rest alike.")
    return decimal


def lost_input(column: Column, headings: Headings, evidence: str) -> Unreadable:
    example = column.flag(headings.parameter_like(column.heading) or (*headings.inputs, "NAME")[0])
    subject = f"'{column.heading}'" if column.heading else "this column"
    fix = f"say what it holds, as with {example}, or {column.flag('ignore')}"
    return Unreadable(f"{subject} names nothing in the case, {evidence}; {fix}", column.top)


def _refuse_strays(columns: list[Column], grid: Grid) -> None:
    """A number beyond the last heading is most often half of one that a comma has cut."""
    last = max(i for i, column in enumerate(columns) if column.heading or column.given)
    for cell in (cell for column in columns[last + 1 :] for cell in column.cells if is_number(cell.text)):
        hint = "; a number with a comma needs quotes" if grid.delimiter == "," else "; give its column one"
        raise Unreadable(f"'{cell.text}' lies beyond the last heading{hint}", cell)


def _place(sheet: str, cell: Cell | None) -> str:
    return (cell.name if cell else "") + (f" of sheet '{sheet}'" if sheet else "")


def _account(column: Column, sheet: str) -> ColumnReading:
    return ColumnReading(
        heading=column.heading,
        place=_place(sheet, column.top),
        role=column.role,
        name=column.name or None,
        scale=10.0**column.power,
        inputs=column.settings,
        remark="as given" if column.given else column.remark or "names nothing in the case" * column.unknown,
    )
