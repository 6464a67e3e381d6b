"""A report as blocks that know nothing of HTML, Markdown or LaTeX.

Every string here is plain text. Each writer escapes it for its own format, so no section ever does.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:
    import matplotlib.figure

# Numbers stay numbers, so that CSV and pandas get every digit. None is an empty cell.
Cell = str | bool | int | float | complex | None
Finding = tuple[str, str]  # a word or two that says what it answers, and a short paragraph


class Badge(NamedTuple):
    text: str
    tone: str  # the status whose colour it takes


class Shown(float):
    """A number with its own spelling for pages. Files and pandas get the number."""

    text: str

    def __new__(cls, value: float, text: str = "") -> Shown:
        self = super().__new__(cls, value)
        self.text = text
        return self


@dataclass(frozen=True)
class Paragraph:
    text: str
    tone: Literal["plain", "note", "warning"] = "plain"


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Findings:
    items: Sequence[Finding]


@dataclass(frozen=True)
class Code:
    """Text to be copied, such as a command."""

    text: str


@dataclass(frozen=True)
class Table:
    """Pages show the first rows of a long table; its CSV file and its pandas table hold them all."""

    name: str  # its key in `Result.tables()` and part of its file name: lower case, digits and _
    caption: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    digits: int = 6  # significant digits on a page
    show: Literal["open", "folded", "file"] = "open"  # `file`: data, such as a time series, for no page
    most: int = 60  # the rows that a page shows


@dataclass(frozen=True)
class Figure:
    """`draw` adds axes to an empty matplotlib figure. It is called late, and inside the shared style."""

    name: str  # part of its file name
    caption: str
    draw: Callable[[matplotlib.figure.Figure], object]
    height: float = 3.6  # in inches; every figure is 7.2 wide
    spare: bool = False  # it would only repeat a short table, so a report has it only if it has no other


@dataclass(frozen=True)
class Equation:
    """`left sign right`, typeset. Both sides are expressions as a case file writes them."""

    left: str
    right: str
    sign: str = "="
    rate: bool = False  # the left side is shown as its derivative in time
    step: bool = False  # or as its value a period later
    when: str = ""  # a condition, under which alone it holds
    own: frozenset[str] = frozenset()  # as for `parse`


@dataclass(frozen=True)
class Equations:
    items: Sequence[Equation]


@dataclass(frozen=True)
class Section:
    """An analysis's section leaves out its status, message, notes, checks and summary: the report adds them.

    It is never asked for when the analysis failed. Its first figure is what `Result.plot()` returns.
    """

    title: str
    blocks: Sequence[Block]
    badges: Sequence[Badge] = ()
    name: str = ""  # begins the file names of the tables and figures within

    def walk(self, prefix: str = "") -> Iterator[tuple[str, Block]]:
        """Every block within, with the prefix of its file name."""
        prefix += f"{self.name}-" if self.name else ""
        for block in self.blocks:
            yield prefix, block
            if isinstance(block, Section):
                yield from block.walk(prefix)


Block = Paragraph | Bullets | Findings | Code | Table | Figure | Equations | Section


@dataclass(frozen=True)
class Report:
    title: str
    source: str
    badges: Sequence[Badge]
    decision: str
    findings: Findings
    figure: tuple[str, Figure] | None  # with the prefix of its file name
    sections: Sequence[Section]

    def walk(self) -> Iterator[tuple[str, Block]]:
        if self.figure:
            yield self.figure
        yield from Section("", self.sections).walk()
