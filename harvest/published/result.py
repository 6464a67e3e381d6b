"""What a comparison with a publication returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from harvest.results import Record, Result

RowVerdict = Literal["agrees", "explained", "differs"]
ColumnRole = Literal["input", "printed", "label", "left out"]


@dataclass(frozen=True)
class Outcome(Record):
    """What the model really gives at an equilibrium."""

    efforts: Mapping[str, float]
    state: Mapping[str, float]
    profit: float | None  # None where the case has no economics
    stability: str  # stable, unstable or marginal


@dataclass(frozen=True)
class Row(Record):
    """One printed number beside the recomputed one."""

    label: str
    printed: str  # with its printed digits
    computed: float | None = None  # None where the point does not exist, or could not be found
    verdict: RowVerdict | None = None  # None when there is nothing to judge by; `remark` says why
    difference: float | None = None  # printed less computed
    tolerance: float | None = None
    reproduced: float | None = None  # the value of `explained_by`
    inputs: Mapping[str, str | float] = field(default_factory=dict)
    scenario: str | None = None
    implied: Outcome | None = None  # the equilibrium that has the printed number, where `implies` asks
    note: str = ""  # the case's own
    remark: str = ""  # Harvest's


@dataclass(frozen=True)
class Claim(Record):
    """A point that the publication puts forward as the best, beside the true optimum for the same inputs."""

    basis: Literal["claimed", "best printed", "best computed"]  # the last two are rows of a user's table
    row: int  # its place in `rows`, from 0
    problem: Literal["static", "dynamic"]
    outcome: Outcome
    printed_profit: str | None = None
    printed_state: Mapping[str, str] = field(default_factory=dict)
    feasible: bool = True  # whether it keeps to the case's limits and constraints
    own_inputs: bool = False  # whether its parameters differ from the case's
    held_value: float | None = None  # the present value of staying there for ever
    optimum: Outcome | None = None  # the true static optimum
    gain: float | None = None  # of that optimum's profit over this point's
    relative_gain: float | None = None  # as a share of this point's profit, where that is positive
    at: str | None = None  # the kind of point, unless it is one that the printed number implies
    objection: str | None = None  # why a singular steady state cannot be the long run of an optimum


@dataclass(frozen=True)
class ColumnReading(Record):
    """How one column of a user's table was read."""

    heading: str
    place: str  # the heading's cell
    role: ColumnRole
    name: str | None = None  # what it holds, in the case's names
    scale: float = 1.0  # by which its numbers were multiplied
    inputs: Mapping[str, str] = field(default_factory=dict)  # that its heading gives, as in `p = 12`
    remark: str = ""


@dataclass(frozen=True, kw_only=True)
class PublishedResult(Result):
    """`verified` speaks of the recomputation. Whether the publication is right is in each row's verdict."""

    rows: tuple[Row, ...] = ()
    claims: tuple[Claim, ...] = ()
    table: str | None = None  # the name of the user's file, where the rows came from one
    columns: tuple[ColumnReading, ...] = ()  # of that file
    _given: tuple[tuple[str, str], ...] = ()  # what the user said of them
