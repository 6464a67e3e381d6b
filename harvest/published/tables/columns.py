"""What each column of a table is for: an input, a printed value, a label, or nothing."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from harvest.case.expressions.expression import parse
from harvest.published.result import ColumnRole
from harvest.published.tables import units
from harvest.published.tables.grid import Cell, Line, Unreadable, filled
from harvest.published.tables.headings import Headings, Meaning, key_of
from harvest.published.tables.layout import Table
from harvest.published.tables.numbers import is_number

_COUNTER = re.compile(
    r"(no|nr|n°|#|id|row|obs|index|year|case|run|scenario|point|s ?no|sl ?no|unnamed: 0|(?-i:X))?\.?",
    re.IGNORECASE,
)
_IGNORE = ("", "-", "ignore", "skip")


@dataclass(eq=False)
class Column:
    heading: str
    top: Cell
    cells: Line
    role: ColumnRole = "left out"
    name: str = ""  # for a printed value, any expression
    power: int = 0  # of ten, by which its numbers are multiplied
    settings: dict[str, str] = field(default_factory=dict)  # inputs that its heading gives
    remark: str = ""
    key: str = ""  # under which the user said what it holds
    loose: bool = False  # whether its name or its unit had to be assumed

    @property
    def given(self) -> bool:
        return bool(self.key)

    @property
    def unknown(self) -> bool:
        return self.role == "left out" and not self.given

    @property
    def holds(self) -> str:
        """As `--column` would say it."""
        return f"{self.name}/1e{self.power}" if self.power else self.name

    def flag(self, target: str) -> str:
        return f'--column "{self.heading or self.top.name}={target}"'


def told(target: str, headings: Headings) -> tuple[ColumnRole, str, int]:
    """The role, name and power of ten in what a user says that a column holds, such as `profit/1000`."""
    known = (*headings.inputs, *headings.outputs)
    if target not in known and target.lower() in _IGNORE:
        return "left out", "", 0
    if len(names := headings.meaning(target).names) == 1 and re.fullmatch(r"[\w ]+", target):
        target = names[0]
    formula = parse(target)
    if unknown := sorted(formula.names - {*known, "pi"}):
        near = headings.misspelling(unknown[0])
        raise ValueError(f"the case has no '{unknown[0]}'" + (f"; did you mean '{near}'?" if near else ""))
    if len(formula.names) == 1 and (name := min(formula.names)) in known:
        one, two = (formula.evaluate({name: value}) for value in (1.0, 2.0))
        if 0 < one < math.inf and math.isclose(two, 2 * one):
            power = -round(math.log10(one))
            if math.isclose(one, 10.0**-power):
                return "input" if name in headings.inputs else "printed", name, power
            if name in headings.inputs:
                raise ValueError("an input can be scaled only by a power of ten")
    return "printed", target, 0


def _spanning(table: Table, headings: Headings) -> list[list[str]]:
    """Each column's heading, with any `p = 12` that stands over a group of columns given to each of them."""
    parts = [table.heading(i) for i in range(table.width)]
    for line in table.headings[:-1]:
        spanners = [cell for cell in filled(line) if headings.settings(cell.text)[0]]
        if not spanners or any(line.count(cell) > 1 for cell in spanners):
            continue
        own = [tuple(part for part in each if not headings.settings(part)[0]) for each in parts]
        repeated = [i for i, each in enumerate(own) if each and own.count(each) == len(spanners) > 1]
        for i in repeated or range(line.index(spanners[0]), table.width):
            last = [cell for cell in spanners if line.index(cell) <= i][-1:]
            (spanner,) = [spanners[own[:i].count(own[i])]] if repeated else last
            parts[i] = [
                spanner.text,
                *(part for part in parts[i] if part != line[i].text or line[i] not in spanners),
            ]
    return parts


def _scale_in_prose(name: str, table: Table, headings: Headings) -> str:
    """The unit in a caption or a note such as `Profit is in thousands of dollars`."""
    for clause in re.split(r"[;.] |, | and (?=\w+ (?:is |are )?in )", ". ".join(table.prose)):
        found = re.search(r"(?:\bin |\()(.*)", clause)
        if found and units.power_in(found[1]) > 0 and "=" not in clause:
            priced = ["profit"] if re.search(rf"{units.CURRENCY}|dollar|euro|money|monetary", clause) else []
            if name in (headings.mentioned(clause, headings.outputs) or priced or headings.outputs):
                return found[1]
    return ""


def _name(column: Column, meaning: Meaning, table: Table, headings: Headings) -> None:
    if len(meaning.names) > 1:
        either = " or ".join(meaning.names)
        raise Unreadable(
            f"'{column.heading}' could be {either}; say which, as with {column.flag(meaning.names[0])}",
            column.top,
        )
    (column.name,), own = meaning.names, headings.units.get(meaning.names[0], "")
    column.role = "input" if column.name in headings.inputs else "printed"
    unit = meaning.unit
    if not units.power_in(unit):
        unit = _scale_in_prose(column.name, table, headings) or unit
    column.power = units.power_between(unit, own)
    other_unit = own and unit and not unit.strip("([").lower().startswith(own[0].lower())
    column.loose = meaning.loose or bool(other_unit) or (column.role == "input" and column.power != 0)


def _column(
    table: Table, index: int, parts: list[str], headings: Headings, given: Mapping[str, str]
) -> Column:
    tops, cells = [line[index] for line in table.headings], table.column(index)
    column = Column(" ".join(parts), next(reversed(filled(tops)), tops[-1]), cells)
    split = [headings.settings(part) for part in parts]
    column.settings = {name: value for settings, _ in split for name, value in settings.items()}
    words = [rest for _, rest in split if rest.strip("() ")]
    numeric = [cell.text for cell in cells if is_number(cell.text)]
    meaning = headings.stacked(words)
    if column.settings and not words:  # a cross table says once, above or below, what all its columns hold
        around = " ".join([*table.prose, *(cell.text for line in table.headings for cell in filled(line))])
        said = headings.mentioned(around, headings.outputs)
        meaning = Meaning(tuple(said), loose=True) if len(said) == 1 else meaning
    bare = re.sub(r" ?[(\[].*", "", column.heading)
    keys = [key_of(text) for text in (column.top.name, column.heading, *parts, bare) if text]
    column.key = next((key for key in keys if key in given), "")
    if column.given:
        column.role, column.name, column.power = told(given[column.key], headings)
    elif (meaning.loose or not meaning.names) and (not numeric or _counts_rows(column, index)):
        column.role = "label"
    elif meaning.names:
        _name(column, meaning, table, headings)
    elif near := headings.misspelling(column.heading):
        fix = f"did you mean '{near}'? Say so with {column.flag(near)}"
        raise Unreadable(f"the case has no '{column.heading}'; {fix}", column.top)
    return column


def _counts_rows(column: Column, index: int) -> bool:
    """Whether it holds row numbers. R heads them X, or leaves them bare."""
    texts = [re.sub(r"[][.:,]", "", cell.text) for cell in filled(column.cells)]
    if not _COUNTER.fullmatch(column.heading) or not all(re.fullmatch(r"\d*", text) for text in texts):
        return False
    if column.heading == "X":
        return not index and texts[:2] == ["1", "2"]
    return bool(column.heading) or not index


def _groups(columns: list[Column]) -> list[list[Column]]:
    """Tables side by side: one ends at an empty column or a repeated input, once it has inputs and values."""
    groups: list[list[Column]] = [[]]
    for index, column in enumerate(columns):
        again = column.role == "input" and any(other.name == column.name for other in groups[-1])
        empty = not column.heading and not filled(column.cells)
        whole = all({"input", "printed"} <= {c.role for c in side} for side in (groups[-1], columns[index:]))
        if whole and (again or empty):
            groups.append([])
        groups[-1] += [] if empty else [column]
    return groups


def _once_each(columns: list[Column]) -> None:
    """Of two columns for one name, the surer is read."""
    first: dict[tuple[str, str], Column] = {}
    for column in sorted((c for c in columns if c.name), key=lambda c: (not c.given, c.loose)):
        other = first.setdefault((column.name, str(column.settings)), column)
        if other is not column and column.loose > other.loose:
            column.role, column.name, column.power = "left out", "", 0
        elif other is not column and not (column.given and column.role == "printed"):
            fix = f'leave one out, as with --column "{column.top.name}=ignore"'
            raise Unreadable(f"'{column.heading}' is a second column for {column.name}; {fix}", column.top)


def read_columns(table: Table, headings: Headings, given: Mapping[str, str]) -> list[list[Column]]:
    """The columns of each table that stands in these lines."""
    parts = _spanning(table, headings)
    merged = {
        i
        for i in range(1, table.width)
        if filled(table.column(i)) == filled(table.column(i - 1)) and parts[i] == parts[i - 1] != []
    }
    groups = _groups(
        [_column(table, i, parts[i], headings, given) for i in range(table.width) if i not in merged]
    )
    for group in groups:
        _once_each(group)
    return groups
