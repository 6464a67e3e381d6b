"""The yield curves, the Kobe plot, the tornado chart and the steady state against the discount rate."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from harvest.case.access import spec_of
from harvest.economics.roles import roles_of
from harvest.report.analyses.economics.names import gathered, misfit, named
from harvest.report.shared import families, style
from harvest.report.shared.document import Figure
from harvest.report.shared.meaning import speaks_of_money
from harvest.report.shared.phrases import controls_called, noun
from harvest.report.shared.units import (
    axis_label,
    money_label,
    per_time,
    titled,
    with_unit,
)
from harvest.report.shared.words import (
    abridged,
    capital,
    groups,
    listing,
    number,
)

if TYPE_CHECKING:
    from harvest.case.case import Case
    from harvest.economics.result import Curves, EconomicsResult


# Shapes differ so that points can be told apart in grey print, and sizes so that none hides another.
_POINTS = {
    "no harvest": ("o", "white", 11),
    "MSY": ("^", style.GREEN, 12),
    "MEY": ("s", style.YELLOW, 7.5),
    "MSY on a cycle": ("P", style.GREEN, 11),
    "MEY on a cycle": ("X", style.YELLOW, 9),
    "discounted optimum": ("D", style.SKY, 6.5),
    "open access": ("v", style.RED, 6.5),
    "current effort": ("o", style.INK, 4.5),
}
_PATHS = ("dynamic optimum", "static optimum", "current effort")
_LINES = ((style.BLUE, "-"), (style.PURPLE, "--"), (style.INK, ":"))
_BARS = 12
_AVERAGED: style.Look = {"linestyle": "--", "linewidth": 1.3, "marker": ".", "markersize": 4}


def _mark(axes: Any, case: Case, name: str, x: float, y: float) -> None:
    text, (marker, colour, size) = named(case, name), _POINTS[name]
    look = {"mec": style.INK, "mew": 0.8, "clip_on": False}
    axes.plot(x, y, marker, color=colour, ms=size, label=text, zorder=20 - size, **look)


def _branch(axes: Any, curve: Curves, flow: str, **look: Any) -> None:
    if (values := getattr(curve, flow)) is None:
        return
    if curve.cycles:
        axes.plot(curve.cycles.effort, getattr(curve.cycles, flow), color=look["color"], **_AVERAGED)
    axes.plot(*style.parted(curve.effort, np.where(curve.stable, values, np.nan)), **look)
    if np.isfinite(values[np.logical_not(curve.stable)]).any():
        axes.plot(*style.parted(curve.effort, values), color=look["color"], linestyle=":", linewidth=1.1)


def _living(curve: Curves) -> Curves:
    """Without the efforts beyond the last equilibrium."""
    end = np.flatnonzero(np.isfinite(curve.profit)).max(initial=0) + 2
    arrays: dict[str, Any] = {
        key: row[:end] for key, row in vars(curve).items() if isinstance(row, np.ndarray)
    }
    return replace(curve, **arrays)


def _curves(result: EconomicsResult, name: str, figure: Any) -> None:
    from matplotlib.lines import Line2D

    case, curve = result._case, _living(result._curves[name])
    *left, money = style.row(figure, 1 if curve.catch is None else 2, sharex=True)
    flows = {
        "Revenue": ("revenue", style.BLUE, 2.6),
        "Cost": ("cost", style.ORANGE, 1.5),
        "Rent": ("profit", style.GREEN, 1.5),
    }
    for text, (flow, colour, width) in flows.items():
        _branch(money, curve, flow, color=colour, label=text, linewidth=width)
    money.axhline(0, color=style.GREY, linewidth=0.7)
    money.set_title(money_label(case, "Money" if speaks_of_money(case) else "Payoff", flow=True))
    for axes in left:
        _branch(axes, curve, "catch", color=style.INK)
        axes.update_datalim([(curve.effort[0], 0)])
        axes.set_title(with_unit("Sustainable yield", spec_of(case).time_unit and per_time(case)))
    for point in result.reference_points:
        on_curve = point.name == "MEY" or (len(case.efforts) == 1 and point.name != "no harvest")
        held = point.state and (point.name, point.stability) != ("discounted optimum", "cycle")
        if held and on_curve and curve.effort[0] <= point.efforts.get(name, np.inf) <= curve.effort[-1]:
            for axes, value in ((money, point.rent), *((axes, point.catch) for axes in left)):
                if value is not None:
                    _mark(axes, case, point.name, point.efforts[name], value)
    for axes in (*left, money):
        axes.set_xlabel(style.axis(case, name))
        axes.locator_params(axis="x", nbins=5)
    unstable = np.isfinite(curve.profit[np.logical_not(curve.stable)]).any()
    dotted = Line2D([], [], color=style.GREY, linestyle=":", label="Unstable")
    dashed = Line2D([], [], color=style.GREY, label="Average over a cycle", **_AVERAGED)
    style.legend(figure, [dotted] * int(unstable) + [dashed] * bool(curve.cycles), 5)


def _drawn(curve: Curves) -> str:
    flows = {"yield": curve.catch, "revenue": curve.revenue, "cost": curve.cost, "rent": curve.profit}
    shown = capital(listing(name for name, values in flows.items() if values is not None))
    return f"{shown} at equilibrium" + ", and on average over cycles," * bool(curve.cycles)


def curves_figure(result: EconomicsResult) -> list[Figure]:
    optimal = any(point.name == "MEY" and point.state for point in result.reference_points)
    others = (
        f" The other {controls_called(result._case, plural=True)} are at "
        + ("the static optimum." if optimal else "their current levels.")
        if len(result._case.efforts) > 1
        else ""
    )
    return [
        Figure(
            f"curves{index + 1 if index else ''}",
            f"{_drawn(result._curves[name])} as {name} varies.{others}",
            functools.partial(_curves, result, name),
        )
        for index, name in enumerate(list(result._curves)[:3])
    ]


def kobe_figure(result: EconomicsResult) -> list[Figure]:
    data = result._kobe
    if data is None:
        return []

    def draw(figure: Any) -> None:
        axes = figure.subplots()
        shown = [name for name in _PATHS if name in data.paths]
        for name, (colour, line) in zip(shown, _LINES, strict=False):
            stock, mortality = data.paths[name]
            kept = style.thin(stock, mortality, most=2000)
            axes.plot(
                stock[kept],
                mortality[kept],
                line,
                color=colour,
                linewidth=1.3,
                label=f"Path: {roles_of(result._case).worded(name)}",
            )
        for name, (x, y) in data.points.items():
            if name != "no harvest" or not misfit(result._case, name):
                _mark(axes, result._case, name, x, y)
        right, top = max(2.0, axes.get_xlim()[1]), 1.12 * max(1.8, axes.get_ylim()[1])
        bottom = -0.1 * top  # room for the lower captions, beneath every path
        quarters = {
            "Overfished, overfishing": (0, 1, 1, top, "#f8dcc8"),
            "Overfishing": (1, right, 1, top, "#fdf7dc"),
            "Overfished": (0, 1, bottom, 1, "#fdf7dc"),
            "Healthy": (1, right, bottom, 1, "#d9f0e8"),
        }
        for text, (x0, x1, y0, y1, colour) in quarters.items():
            axes.fill_between([x0, x1], y0, y1, color=colour, linewidth=0, zorder=0)
            corner = (0.99 if x0 else 0.01, 0.98 if y0 > 0 else 0.015)
            text = text if x0 or right < 3.5 else ""  # the left quarters are then too narrow for words
            placing = {"ha": "right" if x0 else "left", "va": "top" if y0 > 0 else "bottom"}
            axes.text(*corner, text, transform=axes.transAxes, color="#56616e", fontsize=8.5, **placing)
        axes.axhline(1, color="white", linewidth=1.5, zorder=1)
        axes.axvline(1, color="white", linewidth=1.5, zorder=1)
        axes.grid(False)
        axes.set(xlim=(0, right), ylim=(bottom, top), xlabel="Stock, relative to MSY")
        axes.set_ylabel("Fishing mortality, relative to MSY")
        style.legend(figure)

    summed = f" The stock is the sum of {listing(abridged(data.stocks))}." if len(data.stocks) > 1 else ""
    summed = (
        summed.replace(" the sum of", " the sum, weighted as in the catch, of") if data.weighted else summed
    )
    paths = ", and the paths from the initial state" if data.paths.keys() & set(_PATHS) else ""
    caption = f"Kobe plot: the reference points{paths}.{summed}"
    return [Figure("kobe", caption, draw, 4.3)]


def tornado_figure(result: EconomicsResult) -> list[Figure]:
    case = result._case
    keys = [key for key in ("dynamic", "static") if any(e.value for e in result.elasticities.get(key, ()))]
    if (key := next(iter(keys), None)) is None:
        return []
    bars = [e for e in gathered(result, key) if e.value is not None][:_BARS]
    columns = {"Present value" if key == "dynamic" else "Profit": [e.value or 0.0 for e in bars]}
    for name in case.efforts:
        values = [e.efforts.get(name) or 0.0 for e in bars]
        if max(map(abs, values)) > 1e-9 and len(columns) < 3:
            columns[f"{'Long-run' if key == 'dynamic' else 'Optimal'} {name}"] = values

    def draw(figure: Any) -> None:
        grid = style.row(figure, len(columns), sharey=True)
        for axes, (title, values) in zip(grid, columns.items(), strict=True):
            colours = [style.BLUE if value >= 0 else style.ORANGE for value in values]
            drawn = axes.barh(range(len(bars)), values, color=colours, height=0.62)
            axes.bar_label(drawn, [number(round(v, 3), 2) for v in values], padding=3, fontsize=8)
            axes.axvline(0, color=style.GREY, linewidth=0.7)
            low, high = min(0.0, *values), max(0.0, *values)
            room = 0.14 * len(columns) * (high - low)
            axes.set(title=title, xlim=(low - room, high + room))
            axes.grid(False, axis="y")
            axes.tick_params(axis="y", length=0)
            axes.spines["left"].set_visible(False)
        texts = [titled(case, e.parameter) for e in bars]
        grid[0].set_yticks(range(len(bars)), [style.wrap(text, 36) for text in texts])
        grid[0].invert_yaxis()
        figure.supxlabel("Change (%) for a 1% rise in the parameter's size", fontsize=9.5)

    caption = f"The parameters that matter most to the {key} optimum."
    return [Figure("tornado", caption, draw, 1.1 + 0.26 * len(bars))]


def discount_figure(result: EconomicsResult) -> list[Figure]:
    case, points = result._case, result.discount_curve
    if len(points) < 2:
        return []

    def draw(figure: Any) -> None:
        rates = [100 * point.discount for point in points]
        kinds = {
            noun(case).title(): case.states,
            "Control" if roles_of(case).instruments else "Effort": case.efforts,
        }
        index = 0
        for axes, (title, every) in zip(figure.subplots(1, 2, sharex=True), kinds.items(), strict=True):
            lines = groups(every)
            texts = [
                axis_label(case, n) if len(some) == 1 else f"{families.title(case, n, some)}, in all"
                for n, some in lines.items()
            ]
            for text, members in zip(texts, lines.values(), strict=True):
                values = [sum({**p.state, **p.efforts}[name] for name in members) for p in points]
                key = text if 1 < len(lines) <= len(style.COLOURS) else None
                axes.plot(rates, values, color=style.colour(index), label=key)
                index += 1
            if (own := case.parameters.get("discount")) is not None:
                axes.axvline(100 * own, color=style.GREY, ls="--", lw=1, label="This case's rate")
            axes.update_datalim([(rates[0], 0)])
            axes.autoscale_view()
            axes.set_title(style.wrap(texts[0], 40) if len(lines) == 1 else f"{title}s")
            axes.set_xlabel("Discount rate (%)")
        style.legend(figure)

    return [Figure("discount", "The best steady state found, against the discount rate.", draw, 3.2)]
