"""The model: its equations, its numbers and what was assumed. A family is shown as it was written."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from harvest.case.access import formulas_of, layout_of, own_states, spec_of, toml_of, written_key
from harvest.case.case import Case
from harvest.case.expressions.tokens import SHADOWED
from harvest.report.shared.document import (
    Block,
    Bullets,
    Cell,
    Equation,
    Equations,
    Paragraph,
    Section,
    Table,
)
from harvest.report.shared.phrases import noun
from harvest.report.shared.units import label, unit
from harvest.report.shared.words import groups, listing, number


def _written(case: Case, heading: str, name: str, *key: str) -> str:
    """The entry that gives a member this key: N[a] for N[3], unless it lists a value for each member."""
    found = written_key(case, (heading, name, *key))
    raw: Any = toml_of(case)
    for part in found:
        raw = raw.get(part) if isinstance(raw, dict) else None
    return name if isinstance(raw, list) else str(found[1])


def _of_states(case: Case, key: str, **look: Any) -> Iterator[Equation]:
    for name in own_states(case):
        if formula := getattr(spec_of(case).states[name], key):
            yield Equation(_written(case, "states", name, key), formula.text, **look)


def _changes(case: Case) -> Iterator[Equation]:
    spec = spec_of(case)
    for name, effort in spec.efforts.items():
        if effort.max_change:
            entry = _written(case, "efforts", name, "max_change")
            change = f"abs({entry} - {entry}(t - 1))" if spec.discrete else entry
            yield Equation(change, effort.max_change.expression.text, "<=", rate=not spec.discrete)


def _profit(case: Case) -> dict[str, list[Equation]]:
    spec, profit = spec_of(case), formulas_of(case).get("profit")
    if spec.economics.profit or not any("[" in name for name in spec.accounts):
        return {"The flow of profit is": [Equation("profit", profit.text)] if profit else []}
    terms = [
        Equation(key + "".join(entry.partition("[")[1:]), formula.text)
        for name, account in spec.accounts.items()
        for key in ("revenue", "cost")
        if (formula := getattr(account, key))
        for entry in [_written(case, "efforts" if name in spec.efforts else "states", name, key)]
    ]
    return {"The flow of profit is all revenue less all cost, with": terms}


def _equations(case: Case) -> list[Block]:
    spec = spec_of(case)
    laws = _of_states(case, "next", step=True) if spec.discrete else _of_states(case, "rate", rate=True)
    final = spec.dynamic.final if spec.dynamic else {}
    leads = {
        f"The {noun(case)}s change as": laws,
        "With noise, each also moves by g dW, in Itô's sense and with a Wiener process of its own:": (
            replace(item, left=f"g_{item.left}") for item in _of_states(case, "noise")
        ),
        "where": (Equation(_written(case, "definitions", n), f.text) for n, f in spec.definitions.items()),
        "Before t = 0": _of_states(case, "history"),
        **_profit(case),
        "The constraints are": (
            Equation(r.holds.left.text, r.holds.right.text, r.holds.sign, when=r.when.text if r.when else "")
            for r in spec.limits.values()
        ),
        "From their held values, the efforts change either way no faster than": _changes(case),
        "At the horizon": (
            Equation(str(written_key(case, ("dynamic", "final", name))[2]), level.expression.text, level.sign)
            for name, level in final.items()
        ),
    }
    own, blocks = SHADOWED & {*spec.states, *spec.efforts, *spec.definitions, *spec.shocks}, list[Block]()
    for lead, items in leads.items():
        if distinct := [replace(item, own=own) for item in dict.fromkeys(items)]:
            blocks += [Paragraph(lead), Equations(distinct)]
    if spec.indices:
        spans = (
            f"{name}{f' ({i.label})' * bool(i.label)} runs over {i.range}" for name, i in spec.indices.items()
        )
        blocks.append(
            Paragraph(f"Here {listing(spans)}. A member's own formula takes the place of its family's.")
        )
    return blocks


def _tables(
    name: str, caption: str, columns: tuple[str, ...], rows: dict[str, tuple[Cell, ...]]
) -> list[Table]:
    """A row for each family, with the range of what differs; and then a file with every member."""

    def merged(cells: tuple[Any, ...]) -> Cell:
        numbers = [cell for cell in cells if isinstance(cell, float)]
        if len(set(cells)) == 1:
            return cells[0]
        return (
            f"{number(min(numbers))} to {number(max(numbers))}" if len(numbers) == len(cells) else "various"
        )

    short = [
        (
            f"{members[0]} to {members[-1]}" if len(members) > 1 else key,
            *map(merged, zip(*map(rows.__getitem__, members), strict=True)),
        )
        for key, members in groups(rows).items()
    ]
    whole = Table(f"all_{name}", caption, columns, [(key, *row) for key, row in rows.items()], 8, show="file")
    return [Table(name, caption, columns, short, 8), *[whole] * (len(short) < len(rows))]


def section(case: Case) -> Section:
    spec = spec_of(case)
    starts = {name: (spec.states[name], spec.states[name].initial) for name in own_states(case)}
    held = {name: (effort, effort.held) for name, effort in spec.efforts.items()}
    variables: dict[str, tuple[Cell, ...]] = {
        n: (item.label, unit(case, n), value, item.min, item.max if math.isfinite(item.max) else None)
        for n, (item, value) in {**starts, **held}.items()
    }
    members = {member for family in layout_of(case).families for member in family.members}
    tied = {
        n: f.text
        for n, f in formulas_of(case).items()
        if f.names or (n in members and re.search(r"[^-+\d.eE]", f.text))
    }
    parameters: dict[str, tuple[Cell, ...]] = {
        n: (label(case, n) if label(case, n) != n else "", value, unit(case, n), tied.get(n, ""))
        for n, value in case.parameters.items()
    }
    columns = ("Name", "Meaning", "Unit", "Initial or held value", "Minimum", "Maximum")
    blocks: list[Block] = [
        *_equations(case),
        *_tables("variables", f"{noun(case).title()}s and efforts.", columns, variables),
        *_tables("parameters", "Parameters.", ("Name", "Meaning", "Value", "Unit", "Tied to"), parameters),
    ]
    shocks: dict[str, tuple[Cell, ...]] = {
        name: (
            s.label,
            s.distribution or "listed",
            *(", ".join(number(v, 6) for v in part or ()) for part in (s.values, s.probabilities)),
            s.expected.evaluate(case.parameters),
            s.sd,
            s.mode,
            s.min,
            s.max,
        )
        for name, s in spec.shocks.items()
    }
    if shocks:
        keys = (
            "Name",
            "Meaning",
            "Distribution",
            "Values",
            "Probabilities",
            "Mean",
            "SD",
            "Mode",
            "Min",
            "Max",
        )
        blocks += _tables(
            "shocks", "Shocks, drawn anew each period after the efforts are chosen.", keys, shocks
        )
    if spec.assumptions:
        blocks.append(Section("Assumptions", [Bullets(spec.assumptions)]))
    return Section("The model", blocks, name="model")
