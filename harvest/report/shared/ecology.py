"""Phrases and axes that several of the ecology's sections use."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from harvest.case.access import layout_of, own_states
from harvest.report.shared import families, style
from harvest.report.shared.document import Table
from harvest.report.shared.meaning import efforts_harvest, living
from harvest.report.shared.phrases import levels
from harvest.report.shared.units import duration, money_label
from harvest.report.shared.words import abridged, groups, listing, number

if TYPE_CHECKING:
    from harvest.case.case import Case
    from harvest.ecology.attractors import Attractor
    from harvest.ecology.cycles.cycle import Cycle
    from harvest.model import Array

MOST_PANELS = 4
_FEW_POINTS, _MOST_DOTS = 9, 4000  # of a cycle, each with a large marker; and of an oscillation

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


def is_map(case: Case) -> bool:
    return layout_of(case).kind == "discrete"


def _all_gone(case: Case, absent: Sequence[str]) -> bool:
    return set(own_states(case)) <= set(absent)


def without(case: Case, absent: Sequence[str]) -> str:
    if _all_gone(case, absent):
        return "with no stock" if living(case) else "with every state at zero"
    return f"without {listing(names)}" if (names := abridged(absent)) else ""


def outcome(case: Case, kind: str, absent: Sequence[str], motion: str | None = None) -> str:
    if _all_gone(case, absent):
        return "extinction" if living(case) else "a fall to zero"
    if kind == "outside" and abridged(absent):
        return f"exhaustion of {listing(abridged(absent))}"
    text = KINDS[kind]
    if kind == "oscillation" and layout_of(case).kind != "continuous":
        text = f"oscillation that tests as {motion}" if motion else "oscillation with no period found"
    return f"{text} {without(case, absent)}".strip()


def fate(case: Case, item: Attractor) -> str:
    text = outcome(case, item.kind, item.absent, item.motion)
    if item.cycle:
        lasts = "that takes" if is_map(case) else "with a period of"
        return f"{text} {lasts} {duration(case, item.cycle.period)}"
    if item.lyapunov_exponent:
        return f"{text} (its Lyapunov exponent is about {number(item.lyapunov_exponent, 1)})"
    if item.kind == "equilibrium" and not _all_gone(case, item.absent):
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
        others = cycle.multipliers[0 if is_map(case) else 1 :]
        row["Largest multiplier"] = abs(others[0]) if others else None
        if cycle.profit is not None:
            row[money_label(case, "Mean profit", flow=True)] = cycle.profit
        for effort, catch in cycle.catch.items():
            by_stock = catch if isinstance(catch, dict) else {"": catch}
            row |= {f"Mean catch{stock and ' of '}{stock} by {effort}": v for stock, v in by_stock.items()}
        for stock in own_states(case):
            row |= {f"Least {stock}": cycle.minimum[stock], f"Most {stock}": cycle.maximum[stock]}
        rows.append(row)
    return Table(name, caption, list(rows[0]), [list(row.values()) for row in rows], show=show)


def totals(case: Case, x: ArrayLike) -> Array:
    """From (..., states) to (..., quantities): each state that users see, with a family as its sum."""
    members = groups(case.states).values()
    return np.asarray(x) @ np.array([np.isin(case.states, names) for names in members]).T


def titles(case: Case, width: int = 40) -> list[str]:
    """Of those quantities, for their axes."""
    return [
        style.wrap(f"{families.title(case, name, members)}, in all", width)
        if len(members) > 1
        else style.axis(case, name, width)
        for name, members in groups(case.states).items()
    ]


def stacked(canvas: style.Canvas, case: Case, across: str) -> list[Any]:
    """A panel for each of the first quantities, one above another."""
    names = titles(case, 80)[:MOST_PANELS]
    panels = list(canvas.subplots(len(names), 1, sharex=True, squeeze=False)[:, 0])
    for axes, name in zip(panels, names, strict=True):
        axes.set_title(name)
    panels[-1].set_xlabel(style.wrap(across, 80))
    return panels


def stack_height(count: int) -> float:
    return max(3.4, 1.0 + 1.45 * count)


def planes(canvas: style.Canvas, case: Case) -> list[tuple[Any, int, int]]:
    """Axes for the first quantity against the second and the third, with the two quantities' numbers."""
    others = range(1, min(3, len(titles(case))))
    panels = style.row(canvas, len(others))
    for axes, j in zip(panels, others, strict=True):
        axes.set(xlabel=titles(case)[0], ylabel=titles(case, 36)[j])
    return [(axes, 0, j) for axes, j in zip(panels, others, strict=True)]


def mark(axes: Any, case: Case, item: Attractor, i: int, j: int, colour: str, label: str) -> None:
    """An equilibrium or a cycle in a phase portrait; for a map, any oscillation."""
    x = totals(case, item._points())
    if item.kind == "equilibrium" or (item.cycle and is_map(case)):
        look = {"mec": "white", "ms": 9 if len(x) <= _FEW_POINTS else 5, "zorder": 5, "clip_on": False}
        axes.plot(x[:, i], x[:, j], "o", color=colour, label=label, **look)
    elif item.cycle:
        axes.plot(x[:, i], x[:, j], color=colour, lw=2.2, label=label, zorder=4)
    elif item.kind == "oscillation" and is_map(case):
        dots(axes, x[-_MOST_DOTS:, i], x[-_MOST_DOTS:, j], colour, label)


def dots(axes: Any, x: ArrayLike, y: ArrayLike, colour: str, label: str, *, large: bool = False) -> None:
    """Too many to be drawn one by one. The legend gets a key that can be seen."""
    axes.plot(x, y, ".", color=colour, ms=3.2 if large else 1.8, mew=0, rasterized=True, zorder=2.5)
    axes.plot([], [], ".", color=colour, label=label)
