"""The map of attractors over two inputs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from harvest.model.algebraic import held_instead
from harvest.report.shared import style
from harvest.report.shared.document import Block, Figure, Section, Table
from harvest.report.shared.ecology import outcome
from harvest.report.shared.words import capital, listing, percent

if TYPE_CHECKING:
    from harvest.ecology.continuation.stability_map import Region, StabilityMapResult

_COLOURS = (style.SKY, style.ORANGE, style.GREEN, style.PURPLE, style.YELLOW, style.BLUE, style.RED)


def _name(result: StabilityMapResult, region: Region) -> str:
    names = [outcome(result._case, item.kind, item.absent) for item in region.attractors]
    counted = (name if names.count(name) == 1 else f"{name} (one of {names.count(name)})" for name in names)
    return listing(dict.fromkeys(counted), "or", 4) or "no attractor found"


def summary(result: StabilityMapResult) -> list[str]:
    shares = "; ".join(f"{_name(result, region)} in {percent(region.share)}" for region in result.regions[:4])
    bistable = sum(region.share for region in result.regions if region.bistable)
    shares += "; and more" * (len(result.regions) > 4)
    text = f"Over {listing(result.axes or ())}, the long run is {shares}."
    both = f"{percent(bistable)} of the map is bistable." if bistable else "No cell was found to be bistable."
    return [" ".join([text, both, *held_instead(result._case)])]


def _draw(canvas: style.Canvas, result: StabilityMapResult) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    (across, x), (up, y) = (result.axes or {}).items()
    axes, cells, most = canvas.subplots(), np.array(result.cells).T, len(_COLOURS)
    colours = ListedColormap([*_COLOURS, style.GREY])  # the last is for all the other regions
    axes.pcolormesh(x, y, np.minimum(cells, most), cmap=colours, vmin=-0.5, vmax=most + 0.5)
    bistable = np.array([region.bistable for region in result.regions])[cells]
    if bistable.any():
        look: style.Look = {"facecolor": "none", "edgecolor": style.INK, "linewidth": 0, "hatch": "////"}
        axes.pcolor(x, y, np.ma.masked_where(~bistable, cells), **look)
    keys = [
        Patch(facecolor=colour, hatch="////" * region.bistable, label=capital(_name(result, region)))
        for region, colour in zip(result.regions[:most], _COLOURS, strict=False)
    ]
    if len(result.regions) > most:
        keys.append(Patch(facecolor=style.GREY, label="Other: see the table"))
    a, b = (result.current or {}).values()
    if x[0] <= a <= x[-1] and y[0] <= b <= y[-1]:
        axes.plot(a, b, "o", color=style.INK, mec="white", ms=8, label="This case", clip_on=False)
    axes.set(xlabel=style.axis(result._case, across, 70), ylabel=style.axis(result._case, up, 44))
    axes.grid(False)
    style.legend(canvas, keys, 3)


def section(result: StabilityMapResult) -> Section:
    (across, x), (up, y) = (result.axes or {}).items()
    names = [capital(_name(result, region)) for region in result.regions]
    regions = [(name, r.bistable, 100 * r.share) for name, r in zip(names, result.regions, strict=True)]
    cells = [
        (float(a), float(b), names[k], result.regions[k].bistable)
        for a, row in zip(x, result.cells, strict=True)
        for b, k in zip(y, row, strict=True)
    ]
    caption = "The attractors found. In the hatched cells it depends on where they start."
    blocks: list[Block] = [
        Figure("map", caption, lambda canvas: _draw(canvas, result), 4.8),
        Table("regions", "The regions of the map.", ("Attractors", "Bistable", "Share (%)"), regions, 3),
        Table("cells", "Each cell of the map.", (across, up, "Attractors", "Bistable"), cells, show="file"),
    ]
    return Section("Stability map", blocks)
