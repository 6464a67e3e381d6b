"""Each printed value of a table, with its inputs and with what had to be assumed to find them."""

from __future__ import annotations

import functools
import itertools
import re
import statistics
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

from harvest.case.access import formulas_of, spec_of
from harvest.case.expressions.expression import parse
from harvest.case.schema.published import VALUE, Published
from harvest.case.text.printed import Printed, read_printed
from harvest.published.tables.columns import Column
from harvest.published.tables.grid import Cell, Unreadable, filled
from harvest.published.tables.headings import Headings
from harvest.published.tables.layout import Table
from harvest.published.tables.numbers import DITTO, MISSING, is_number, number

_TOTAL = re.compile(
    r"((grand |sub-?)?totals?|sum(me)?|somme|gesamt|std\.?( dev\.?)?|s\.?d\.?|count|n|observations|range):?",
    re.IGNORECASE,
)
_MIDDLE = re.compile(
    r"(mean|average|moyenne|mittel(wert)?|(pro)?medi[ao]|avg\.?|median|min(imum)?\.?|max(imum)?\.?):?",
    re.IGNORECASE,
)
_SUMMARIES: dict[str, Callable[[list[float]], float]] = {"min": min, "max": max, "med": statistics.median}
_DERIVED_ROW = re.compile(r"change|difference|ratio|Δ", re.IGNORECASE)
_VALUE = re.compile(r"(new |parameter )?(values?|level|setting)", re.IGNORECASE)
_parse = functools.lru_cache(parse)

_REPEATED = "An empty input was taken to repeat the one above; fill it in."
_IN_WORDS = "Its inputs were taken from the words beside it; give them columns."
_COUNTING = "Its row may only number the columns; if it does, delete it."
_SUMMING = "Its row may sum up the others; if it does not, name it otherwise."


@dataclass(frozen=True)
class Value:
    row: Published
    column: Column
    # Each assumption as a sentence, with this row's case of it. Rows that share a case stand together.
    doubts: Mapping[str, str]
    unread: tuple[tuple[Column, Printed | None], ...]  # the row's numbers that were left out
    table: str = ""  # where its table is, in a file with several


class Rows:
    """Reads the lines of one table, under one decimal mark."""

    def __init__(
        self, table: Table, columns: list[Column], headings: Headings, decimal: str, *, optimal: bool = False
    ) -> None:
        self.optimal = optimal
        self.table, self.columns, self.headings, self.decimal = table, columns, headings, decimal
        self.inputs = [column for column in columns if column.role == "input"]
        self.printed = [column for column in columns if column.role == "printed"]
        self.notes = list(table.notes)
        # A list of changes, one a row: a column of the inputs' names, and then one of their values.
        self._changes = [
            (a, b)
            for a, b in itertools.pairwise(columns)
            if a.role == "label"
            and b.unknown
            and _VALUE.fullmatch(b.heading)
            and any(map(self._input_in, a.cells))
        ]
        for names, values in self._changes:
            values.role, values.remark = "input", f"the value of what '{names.heading}' names"
        self._set_by_panels = any(headings.settings(panel)[0] for panel in set(table.panels))
        scenarios = spec_of(headings.case).scenarios.items()
        self._scenarios = {word.casefold(): name for name, s in scenarios for word in (name, s.label) if word}
        self.lines = list(self._points())

    def _input_in(self, cell: Cell) -> str:
        names = self.headings.meaning(cell.text).names
        return names[0] if len(names) == 1 and names[0] in self.headings.inputs else ""

    def _number(self, column: Column, line: int) -> Printed | None:
        cell, unit = column.cells[line], self.headings.units.get(column.name)
        text = self.headings.settings(cell.text)[0].get(column.name, cell.text)
        text = text.removesuffix(f" {unit}") if unit else text
        found = number(cell if text == cell.text else replace(cell, text=text), self.decimal, column.power)
        if found and cell.stored and column.role == "input" and found.value.is_integer():
            whole = number(replace(cell, text=cell.stored), ".", 0 if "%" in text else column.power)
            return whole if whole and whole.value != found.value else found  # a whole input counts as exact
        return found

    def _points(self) -> Iterator[int]:
        """The lines that each speak of one point, and not of the other lines."""
        since, summed = list[int](), False
        for line in range(len(self.table.body)):
            cells = filled(column.cells[line] for column in self.columns)
            words = [cell.text for cell in cells if not is_number(cell.text)]
            numbers = [c.cells[line].text for c in self.printed if is_number(c.cells[line].text)]
            placed = any(self._number(column, line) for column in self.inputs)
            lone = bool(self.inputs) and not placed
            if not cells:
                continue
            bracketed = numbers if lone else [cell.text for cell in cells]
            if since and bracketed and all(text[0] in "([" for text in bracketed):
                why = "holds standard errors"
            elif self._sums_up(line, since, words, lone):
                why, summed = "sums up the others", True
            else:
                if summed:
                    since, summed = [], False
                since.append(line)
                yield line
                continue
            self.notes.append(f"Row {cells[-1].row} {why}, and was left out.")

    def _sums_up(self, line: int, since: list[int], words: list[str], lone: bool) -> bool:
        if any(
            _TOTAL.fullmatch(w) and (lone or len(w) > 1) and not self.headings.meaning(w).names for w in words
        ):
            return True
        if not any(_MIDDLE.fullmatch(word) or (lone and _DERIVED_ROW.search(word)) for word in words):
            return False
        since = [each for each in since if self.table.panels[each] == self.table.panels[line]]
        if lone or len(since) < 2:
            return lone
        # `Average` may be the name of a scenario. It is a summary only if the numbers bear that out.
        pairs = [
            (own, above)
            for column in (*self.inputs, *self.printed)
            if (own := self._number(column, line))
            and (above := [found.value for each in since if (found := self._number(column, each))])
        ]
        word = next(word for word in words if _MIDDLE.fullmatch(word)).lower()[:3]
        summary = _SUMMARIES.get(word, statistics.fmean)
        return all(abs(summary(above) - own.value) <= own.unit for own, above in pairs)

    def _input(self, column: Column, line: int, last: str | None, doubts: dict[str, str]) -> str:
        cell = column.cells[line]
        if found := self._number(column, line):
            return found.text
        inner = [c for c in self.columns[self.columns.index(column) + 1 :] if c.role == "input"]
        grouped = not cell.text and any(self._number(other, line) for other in inner)
        if last and grouped:
            doubts[_REPEATED] = ""
        if last and (grouped or DITTO.fullmatch(cell.text)):
            return last
        if MISSING.fullmatch(cell.text):
            raise Unreadable(f"has no number, and the row needs its {column.name}", cell)
        raise Unreadable(f"'{cell.text}' is not a number", cell)

    def _in_words(self, line: int, labels: dict[Column, Cell]) -> dict[str, str]:
        """The inputs that a line's panel and labels give. Such a label holds for empty cells below it."""
        for column in (column for column in self.columns if column.role == "label"):
            above = labels.get(column)
            holds = above and (self._input_in(above) or self.headings.settings(above.text)[0])
            if column.cells[line].text or not holds:
                labels[column] = column.cells[line]
        given = self.headings.settings(self.table.panels[line])[0]
        for cell in labels.values():
            given |= self.headings.settings(cell.text)[0]
        for names, amounts in self._changes:
            name, amount = self._input_in(labels[names]), amounts.cells[line]
            if name and "%" not in amount.text:
                given[name] = amount.text
            elif is_number(amount.text):
                raise Unreadable(f"'{amount.text}' is not the value of any input of the case", amount)
        return given

    def _worded_number(self, text: str, near: Cell) -> str:
        """A number among words need not have the table's decimal mark."""
        cell = Cell(text, near.row, near.column)
        if not (printed := number(cell, self.decimal) or number(cell, ".") or number(cell, ",")):
            raise Unreadable(f"'{text}' is not a number", near)
        return printed.text

    def values(self, stated: Mapping[str, str]) -> Iterator[Value]:
        """`stated` has the inputs that the caption and the notes give."""
        last, labels = dict[str, str](), dict[Column, Cell]()
        for line in self.lines:
            given, doubts = self._in_words(line, labels), dict[str, str]()
            if not any(column.cells[line].text for column in self.printed):
                last |= {c.name: found.text for c in self.inputs if (found := self._number(c, line))}
                continue
            last = {c.name: self._input(c, line, last.get(c.name), doubts) for c in self.inputs}
            words = [text for text in (self.table.panels[line], *(c.text for c in labels.values())) if text]
            if given or self._set_by_panels:
                doubts[_IN_WORDS] = self.table.panels[line]
            if not line and [cell.text for cell in filled(self.table.body[0])] == ["1", "2"]:
                doubts[_COUNTING] = ""
            if line == self.lines[-1] and any(map(_MIDDLE.fullmatch, words)):
                doubts[_SUMMING] = ""
            for column in self.printed:
                cell = column.cells[line]
                if printed := self._number(column, line):
                    worded = {**stated, **given, **column.settings}
                    inputs = {name: self._worded_number(text, cell) for name, text in worded.items()} | last
                    row = self._row(column, printed, inputs, words)
                    assumed = dict.fromkeys(filter(None, self._assumed(row, column, cell)), "")
                    unread = tuple((c, self._number(c, line)) for c in self.columns if c.unknown)
                    yield Value(row, column, doubts | assumed, unread)
                elif not MISSING.fullmatch(cell.text) and not DITTO.fullmatch(cell.text):
                    raise Unreadable(f"'{cell.text}' is not a number", cell)
                elif len(cell.text) > len("n/a"):
                    self.notes.append(f"'{cell.text}' in {cell.name} is no number, and was left out.")

    def _row(self, column: Column, printed: Printed, inputs: dict[str, str], words: list[str]) -> Published:
        time = read_printed(inputs["t"]) if "t" in inputs else None
        if time and time.value < 0:
            raise Unreadable(f"a path starts at t = 0, and has no time {time.text}", column.top)
        valued = VALUE in _parse(column.name).names - formulas_of(self.headings.case).keys()
        return Published.model_construct(
            at="dynamic" if self.optimal else "simulation" if time or valued else "equilibrium",
            time=time,
            quantity=_parse(column.name),
            printed=printed,
            set={name: inputs[name] for name in self.headings.inputs if name in inputs and name != "t"},
            note=" ".join(word for word in words if not is_number(word) and not MISSING.fullmatch(word)),
            scenario=next(filter(None, (self._scenarios.get(word.casefold()) for word in words)), None),
        )

    def _assumed(self, row: Published, printed: Column, cell: Cell) -> Iterator[str]:
        case = self.headings.case
        yield from (cell.doubt, printed.top.doubt)
        for column in (*self.inputs, printed):
            if column.loose:
                flag = column.flag(column.holds)
                yield f"'{column.heading}' was taken for {column.holds}; if it is, say so with {flag}."
        if row.at != "equilibrium":
            # Every path has the same start, which so bears out nothing.
            start = " at its start" * (isinstance(row.time, Printed) and not row.time.value)
            path = "the dynamic optimum" if self.optimal else "the path under held efforts"
            yield f"It was taken for {path}{start}; a [[published]] row can say what it is."
        for name, effort in spec_of(case).efforts.items() if not self.optimal else ():
            if name not in row.set and name not in case.overrides:
                yield f"The table gives no {name}; add a column, or say --set {name}={effort.held:g}."
        for name in self.headings.mentioned(row.note, self.headings.inputs) if not row.scenario else ():
            if name not in row.set and len(row.note) > 1:
                yield f"'{row.note}' may stand for another {name}; give that a column."
