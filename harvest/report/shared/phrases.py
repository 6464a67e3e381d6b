"""Wording and table columns that several analyses share."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from harvest.case.access import layout_of, own_states, spec_of
from harvest.case.case import Case
from harvest.economics.roles import roles_of
from harvest.report.shared.document import Cell, Shown, Table
from harvest.report.shared.meaning import denoised, is_quota, living, role, speaks_of_money
from harvest.report.shared.units import amount, label, money, unit, with_unit
from harvest.report.shared.words import abridged, assignments, listing, number, percent

_FEW = 5  # stocks; more than these go to the end of a table, where a page may cut them off

Cells = Sequence[Cell]
# The leading cells, the stocks, the efforts and the trailing cells of one row.
PointRow = tuple[Cells, Mapping[str, float], Mapping[str, float], Cells]


def called(case: Case, name: str) -> str:
    """A stock or an effort inside a sentence: "mature predator (z)"."""
    text = label(case, name)
    if own_states(case) == (name,) and text.casefold() in (name.casefold(), "stock"):
        return "the stock" if living(case) or text.casefold() == "stock" else name
    if text == name:
        return name
    # A capital that only begins the label goes. One that seems to begin a name, as Atlantic does, stays.
    plain = text[1:].islower() and not re.match(r"(?!Intrinsic)\w+(an|ic|ese|[^f]ish) ", text)
    return f"{text[0].lower() + text[1:] if plain else text} ({name})"


def all_called(case: Case, names: Sequence[str]) -> str:
    """With a family as its first and last members."""
    return listing(called(case, name) if name in case.states else name for name in abridged(names))


def effort_called(case: Case, name: str) -> str:
    """A control inside a sentence. It is "effort" only if it is the one control, and is an effort."""
    kind, text = role(case, name), label(case, name).casefold()
    if kind in ("tax", "investment") and text == name.casefold():
        word = "the tax" if kind == "tax" else kind
        return word if text == kind else f"{word} ({name})"
    if layout_of(case).kind == "discrete" and text == name.casefold() and is_quota(case, name):
        return f"the catch ({name})"
    plain = kind == "effort" and len(case.efforts) == 1 and text in (name.casefold(), "effort")
    return "effort" if plain else called(case, name)


def controls_called(case: Case, *, plural: bool = False) -> str:
    """All the controls together: "effort" or "efforts", "tax" or "taxes", "investment", or "policy"."""
    word = roles_of(case).noun
    return (
        {
            "effort": "efforts",
            "tax": "taxes",
        }.get(word, "controls")
        if plural
        else word
    )


def levels(case: Case, values: Mapping[str, float], digits: int = 4) -> str:
    """ "x = 132,684 whales"."""
    return assignments(values, digits, lambda name, value: amount(case, name, value, digits))


def loss_of(case: Case, names: Sequence[str]) -> str:
    """ "the extinction of x"; but what does not live only falls to zero."""
    dead, spent = (
        all_called(case, [n for n in names if living(case, [n]) == alive]) for alive in (True, False)
    )
    return listing(
        filter(None, [dead and f"the extinction of {dead}", spent and f"a fall to zero in {spent}"])
    )


def extinction(case: Case, names: Sequence[str]) -> str:
    """It lays no blame, since a stock may be past saving from the start."""
    return f"It ends in {loss_of(case, names)}." if names else ""


def noun(case: Case) -> str:
    """What to call any one of the case's states. A counter or a capital is no stock."""
    return "stock" if living(case) else "state"


def cell(case: Case, name: str, value: float | None) -> Cell:
    """A state, an effort or "profit" in a table. A page shows rounding noise as zero; a file keeps it."""
    return Shown(value, "0") if value and not denoised(case, name, value) else value


def points_table(
    case: Case,
    name: str,
    caption: str,
    headings: tuple[Sequence[str], Sequence[str]],
    rows: Iterable[PointRow],
    folded: bool = False,
) -> Table:
    """A row for each point, with a column for each stock and effort between the leading and trailing ones."""

    def arranged(lead: Cells, x: Cells, u: Cells, tail: Cells) -> list[Cell]:
        return [*lead, *u, *x, *tail] if len(x) <= _FEW else [*lead, *u, *tail, *x]

    states, efforts = ([with_unit(n, unit(case, n)) for n in names] for names in (case.states, case.efforts))
    body = [
        arranged(
            lead,
            [cell(case, n, x.get(n)) for n in case.states],
            [cell(case, n, u.get(n)) for n in case.efforts],
            tail,
        )
        for lead, x, u, tail in rows
    ]
    columns = [str(text) for text in arranged(headings[0], states, efforts, headings[1])]
    return Table(name, caption, columns, body, digits=7, show="folded" if folded else "open")


def earnings(case: Case, profit: float, digits: int = 6, *, ing: bool = False) -> str:
    """ "earns 800 per year", or with `ing`, "earning 800 per year". Only money is lost."""
    profit, spec = denoised(case, "profit", profit), spec_of(case)
    if profit >= 0:
        verbs = "earns", "earning"
    elif speaks_of_money(case):
        verbs, profit = ("loses", "losing"), -profit
    elif spec.economics.profit is None:  # the case has only costs
        verbs, profit = ("costs", "costing"), -profit
    else:
        verbs = "has a payoff of", "with a payoff of"
    return f"{verbs[ing]} {money(case, profit, digits, flow=True)}"


def the_stocks(case: Case, plural: str, singular: str) -> str:
    """ "The stocks settle", or "The stock settles"."""
    return f"The {noun(case)}s {plural}" if len(own_states(case)) > 1 else f"The {noun(case)} {singular}"


def chance(share: float) -> str:
    return "none" if share == 0 else "all" if share == 1 else percent(share, 4 if share > 0.99 else 2)


def between(case: Case, name: str, low: float, high: float) -> str:
    first, last = (number(denoised(case, name, value)) for value in (low, high))
    return f"stays at {first}" if first == last else f"runs from {first} to {last}"


def rows_of(columns: Mapping[str, Any]) -> list[list[Cell]]:
    cells = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    return [[None if isinstance(item, float) and math.isnan(item) else item for item in row] for row in cells]
