"""A family's members as one thing in words and figures, and the states that stand for lags as nothing.

Everything here is read from the names: N[3] is a member of N.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from harvest.case.access import layout_of, spec_of
from harvest.report.shared import style
from harvest.report.shared.document import Block, Figure, Section, Table
from harvest.report.shared.units import label, unit, with_unit
from harvest.report.shared.words import groups, one_line
from harvest.results import is_added

if TYPE_CHECKING:
    from harvest.case.case import Case

_SHADES = (0.0, 0.85)  # of the colour map, whose palest end is lost on white
_MOST_PANELS = 4
_MARKED = 30  # members, up to which each has a marker


def title(case: Case, name: str, members: list[str]) -> str:
    """For an axis, of one of the `groups`: "Numbers at age, N (fish)"."""
    called, measure = ({describe(case, member) for member in members} for describe in (label, unit))
    text = f"{called.pop()}, {name}" if len(called) == 1 and not called & {*members} else name
    return with_unit(text, measure.pop() if len(measure) == 1 else "")


def positions(case: Case, name: str, members: list[str]) -> tuple[str, list[int]]:
    """What a family's index is called, and its value at each member. Two indices are counted as one."""
    indices = next(family.indices for family in layout_of(case).families if family.name == name)
    if "," in members[0]:
        return f"Member of {name}, in order", list(range(1, len(members) + 1))
    index = spec_of(case).indices[indices[0]] if indices else None
    text = (
        with_unit(f"{index.label}, {indices[0]}" if index.label else indices[0], index.unit)
        if index
        else "Member"
    )
    return one_line(text), [int(member[len(name) + 1 : -1]) for member in members]


def lines(
    axes: Any,
    case: Case,
    name: str,
    across: ArrayLike,
    series: Mapping[str, ArrayLike],
    *,
    bar: bool = True,
    **look: Any,
) -> None:
    """A line for each member of one family in `series`, shaded by its index, with a colour bar."""
    from matplotlib import cm, colormaps, colors, ticker

    called, places = positions(case, name, list(series))
    shades = colors.ListedColormap(colormaps["viridis"](np.linspace(*_SHADES, len(places))))
    scale = cm.ScalarMappable(colors.Normalize(places[0] - 0.5, places[-1] + 0.5), shades)
    for place, values in zip(places, series.values(), strict=True):
        kept = style.thin(values, most=400)
        axes.plot(
            np.asarray(across)[kept],
            np.asarray(values)[kept],
            **{"lw": 1.0, **look, "color": scale.to_rgba(np.array(place))},
        )
    if bar:
        ticks = ticker.MaxNLocator(4, integer=True)
        axes.figure.colorbar(
            scale, ax=axes, label=style.wrap(called, 20), ticks=ticks, pad=0.01
        ).outline.set_visible(False)


def profile(case: Case, points: Mapping[str, Mapping[str, float]], caption: str) -> list[Figure]:
    """Each family against its index, with a line for each named point; nothing if there is no family."""
    found = groups(next(iter(points.values()), {}))
    families = dict([item for item in found.items() if len(item[1]) > 1][:_MOST_PANELS])

    def draw(canvas: style.Canvas) -> None:
        for axes, (name, members) in zip(style.row(canvas, len(families)), families.items(), strict=True):
            called, places = positions(case, name, members)
            for k, (text, point) in enumerate(points.items()):
                look: style.Look = {
                    "marker": "o" * (len(members) <= _MARKED),
                    "ms": 3.5,
                    "color": style.colour(k),
                }
                axes.plot(places, [point[member] for member in members], label=text, **look)
            axes.update_datalim([(places[0], 0)])
            axes.locator_params(axis="x", integer=True)
            axes.set(
                title=style.wrap(title(case, name, members), 84 // len(families)), xlabel=style.wrap(called)
            )
        if len(points) > 1:
            style.legend(canvas)

    return [Figure("profile", caption, draw, 3.0)] if families else []


def without_lags(case: Case, blocks: Iterable[Block]) -> list[Block]:
    """With no table's row or column for a state that stands for a lag."""
    if not (added := layout_of(case).added):
        return list(blocks)
    named = re.compile("|".join(map(re.escape, added)))

    def cleared(block: Block) -> Block:
        if isinstance(block, Section):
            return replace(block, blocks=list(map(cleared, block.blocks)))
        if not isinstance(block, Table):
            return block
        kept = [i for i, heading in enumerate(block.columns) if not named.search(heading)]
        rows = [[row[i] for i in kept] for row in block.rows if not any(map(is_added, row))]
        return replace(block, columns=[block.columns[i] for i in kept], rows=rows)

    return list(map(cleared, blocks))
