"""Phrases and axes that several of the ecology's sections use."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from harvest.report.shared import style
from harvest.report.shared.document import Table
from harvest.report.shared.meaning import efforts_harvest, living
from harvest.report.shared.phrases import levels
from harvest.report.shared.units import duration, money_label
from harvest.report.shared.words import listing

if TYPE_CHECKING:
    from harvest.case.case import Case
    from harvest.ecology.attractors import Attractor
    from harvest.ecology.cycles.cycle import Cycle

MOST_PANELS = 4

KINDS = {
    "equilibrium": "an equilibrium",
    "cycle": "a cycle",
    "oscillation": "irregular or neutral oscillation",
    "heteroclinic": "ever deeper crashes",
    "unbounded": "growth without bound",
    "outside": "a limit of the states",
    "unknown": "a fate not yet clear",
}


def holding(case: Case, efforts: Mapping[str, float] | None) -> str:
    """To open a sentence: "with E = 20, " or "with no harvest, "; nothing for a model with no efforts."""
    if not efforts:
        return ""
    return (
        f"with {levels(case, efforts)}, "
        if any(efforts.values()) or not efforts_harvest(case)
        else "with no harvest, "
    )


def without(case: Case, absent: Sequence[str]) -> str:
    if len(absent) == len(case.states):
        return "with no stock" if living(case) else "with every state at zero"
    return f"without {listing(absent)}" if absent else ""


def outcome(case: Case, kind: str, absent: Sequence[str]) -> str:
    if len(absent) == len(case.states):
        return "extinction" if living(case) else "a fall to zero"
    if kind == "outside" and absent:
        return f"exhaustion of {listing(absent)}"
    return f"{KINDS[kind]} {without(case, absent)}".strip()


def fate(case: Case, item: Attractor) -> str:
    text = outcome(case, item.kind, item.absent)
    if item.cycle:
        return f"{text} with a period of {duration(case, item.cycle.period)}"
    if item.kind == "equilibrium" and len(item.absent) < len(case.states):
        present = {name: value for name, value in item.state.items() if name not in item.absent}
        return f"{text} ({levels(case, present)})"
    return text


def cycle_table(
    case: Case, name: str, caption: str, heading: str, cycles: Sequence[tuple[Any, Cycle]], show: Any = "open"
) -> Table:
    """A row for each cycle, after a cell that says which it is."""
    rows = []
    for lead, cycle in cycles:
        row = {heading: lead, "Period": cycle.period, "Stability": cycle.stability}
        row["Largest multiplier"] = abs(cycle.multipliers[1])
        if cycle.profit is not None:
            row[money_label(case, "Mean profit", flow=True)] = cycle.profit
        for effort, catch in cycle.catch.items():
            by_stock = catch if isinstance(catch, dict) else {"": catch}
            row |= {f"Mean catch{stock and ' of '}{stock} by {effort}": v for stock, v in by_stock.items()}
        for stock in case.states:
            row |= {f"Least {stock}": cycle.minimum[stock], f"Most {stock}": cycle.maximum[stock]}
        rows.append(row)
    return Table(name, caption, list(rows[0]), [list(row.values()) for row in rows], show=show)


def stacked(canvas: style.Canvas, case: Case, names: Sequence[str], across: str) -> list[Any]:
    """A panel for each state, one above another."""
    panels = list(canvas.subplots(len(names), 1, sharex=True, squeeze=False)[:, 0])
    for axes, name in zip(panels, names, strict=True):
        axes.set_title(style.axis(case, name, 80))
    panels[-1].set_xlabel(style.wrap(across, 80))
    return panels


def stack_height(count: int) -> float:
    return max(3.4, 1.0 + 1.45 * count)


def planes(canvas: style.Canvas, case: Case) -> list[tuple[Any, int, int]]:
    """Axes for the first state against the second and the third, with the two states' numbers."""
    others = range(1, min(3, len(case.states)))
    panels = style.row(canvas, len(others))
    for axes, j in zip(panels, others, strict=True):
        axes.set_xlabel(style.axis(case, case.states[0]))
        axes.set_ylabel(style.axis(case, case.states[j], 36))
    return [(axes, 0, j) for axes, j in zip(panels, others, strict=True)]


def mark(axes: Any, item: Attractor, i: int, j: int, colour: str, label: str) -> None:
    """An equilibrium or a cycle in a phase portrait."""
    x = item._points()
    if item.kind == "equilibrium":
        look = {"mec": "white", "ms": 9, "zorder": 5, "clip_on": False}
        axes.plot(x[:, i], x[:, j], "o", color=colour, label=label, **look)
    elif item.cycle:
        axes.plot(x[:, i], x[:, j], color=colour, lw=2.2, label=label, zorder=4)
