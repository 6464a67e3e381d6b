"""The policy through time. Where its first arcs are short beside the whole, they get a panel of their own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from harvest.case.access import spec_of
from harvest.report.analyses.dynamic import periods
from harvest.report.shared import families, style
from harvest.report.shared.document import Figure
from harvest.report.shared.phrases import controls_called, noun
from harvest.report.shared.units import axis_label, duration, time_label, unit, with_unit
from harvest.report.shared.words import groups

if TYPE_CHECKING:
    from harvest.model.batch import Array
    from harvest.optimal.dynamic.result import DynamicResult
    from harvest.published.result import Claim

_SHADES = {
    "min": ("#e1e5ea", "Least effort"),
    "max": ("#fbe3bd", "Full effort"),
    "singular": ("#dcedf9", "Singular arc"),
    "interior": ("#dcf2ea", "Between the limits"),
    "constrained": ("#f4dfeb", "Held by a constraint"),
    "chatter": ("#e9e2f6", "Rapid pulses (mean shown)"),
}
_EFFORTS = 3  # the most that get a panel
_SHADED = 120  # arcs; more than these in one panel would be a blur
_NAMED = len(style.COLOURS)

Panel = Callable[[Any, float], None]  # draws on axes, up to a time


def _settled_by(result: DynamicResult) -> float:
    """When the stocks and efforts have come within 2% of their range from where they end."""
    path = result.path
    assert path is not None
    series = np.array([*path.states.values(), *path.efforts.values()])
    room = 0.02 * np.ptp(series, axis=1, keepdims=True) + 1e-6 * np.abs(series[:, -1:])
    away = np.flatnonzero((np.abs(series - series[:, -1:]) > room).any(axis=0))
    return float(path.t[min(away[-1] + 1, len(path.t) - 1)]) if len(away) else 0.0


def _views(result: DynamicResult) -> list[float]:
    """The last time of each column: a close-up where it is needed, then the whole."""
    path, run = result.path, result.long_run
    assert path is not None
    switches = np.unique([arc.start for arcs in result.arcs.values() for arc in arcs if arc.start > 0])
    end = float(path.t[-1])
    if result.horizon is None and run and run.kind == "steady":
        end = min(end, max(1.5 * _settled_by(result), 2.5 * switches.max(initial=0.0)) or end / 8)
    elif result.horizon is None and run and run.period:
        end = min(end, (run.cycle_start or 0.0) + 2.2 * run.period)
    if periods.applies(result) and end <= _SHADED:  # each period can be seen
        return [end]
    early = switches[switches < 0.025 * end]
    if len(early):
        return [min(max(6 * early[0], 2 * early[early <= 25 * early[0]][:4][-1]), end / 5), end]
    return [float(switches[10]), end] if (switches < end).sum() > 60 else [end]


def _band(axes: Any, t: Array, values: Array, **look: Any) -> None:
    """The range and the running mean of a series that swings too often to be drawn as a line."""
    cuts = np.unique(np.searchsorted(t, np.linspace(t[0], t[-1], 41)[:-1]))
    edges = np.append(t[cuts], t[-1])
    low, high = (extreme.reduceat(values, cuts) for extreme in (np.minimum, np.maximum))
    shade = {"facecolor": "none", "edgecolor": (look["color"], 0.3), "hatch": "|||||", "linewidth": 0}
    band = axes.stairs(high, edges, baseline=low, fill=True, label="Range and running mean", **shade)
    band.sticky_edges.y.clear()
    # A tapered window, since a sharp one would beat against the swings.
    middles, spans = (t[1:] + t[:-1]) / 2, np.diff(t)
    weights = spans * np.exp(-(((middles - edges[:, None]) / (0.03 * (t[-1] - t[0]))) ** 2))
    axes.plot(edges, weights @ ((values[1:] + values[:-1]) / 2) / weights.sum(axis=1), **look)


def _line(axes: Any, t: Array, values: Array, end: float, **look: Any) -> None:
    count = int(np.searchsorted(t, end, side="right")) + 1
    t, values = t[:count], values[:count]
    # A series that is flat but for rounding error swings too, and is still a line.
    if np.abs(np.diff(values)).sum() > _SHADED * max(np.ptp(values), 1e-3 * np.abs(values).max()):
        _band(axes, t, values, **look)
    else:
        kept = style.thin(values)
        axes.plot(t[kept], values[kept], **look)


def _shade(axes: Any, result: DynamicResult, name: str, end: float) -> None:
    arcs = [arc for arc in result.arcs[name] if arc.start < end]
    for kind, (colour, meaning) in _SHADES.items() if len(arcs) <= _SHADED else ():
        if spans := [(arc.start, arc.end - arc.start) for arc in arcs if arc.kind == kind]:
            if kind in ("min", "max") and controls_called(result._case) != "effort":
                meaning = f"At its {'lower' if kind == 'min' else 'upper'} limit"
            elif kind == "min" and spec_of(result._case).efforts[name].min == 0:
                meaning = "No effort"
            look = {"facecolor": colour, "zorder": 0, "label": meaning, "linewidth": 0}
            axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), **look)


def _impulses(axes: Any, result: DynamicResult, name: str, end: float) -> None:
    times = [arc.start for arc in result.arcs[name] if arc.kind == "impulse" and arc.start <= end]
    if 0 < len(times) <= _SHADED:
        look = {"color": style.RED, "transform": axes.get_xaxis_transform(), "clip_on": False, "zorder": 3}
        axes.vlines(times, 0, 0.97, linewidth=1.2, **look)
        axes.plot(times, [0.97] * len(times), "^", markersize=5, label="Impulse", **look)


def _effort_panel(result: DynamicResult, name: str, claim: Claim | None) -> Panel:
    def draw(axes: Any, end: float) -> None:
        assert result.policy is not None
        _line(axes, result.policy.t, result.policy.efforts[name], end, color=style.INK)
        if claim:
            look = {"color": style.RED, "linestyle": "--", "linewidth": 1.1, "label": "Printed optimum"}
            axes.axhline(claim.outcome.efforts[name], **look)
        axes.update_datalim([(0, 0)])
        axes.margins(y=0.08)
        _keeping_limits(axes, lambda: _impulses(axes, result, name, end))
        _keeping_limits(axes, lambda: _shade(axes, result, name, end))

    return draw


def _keeping_limits(axes: Any, draw: Callable[[], None]) -> None:
    """Shading runs the height of the axes, and must not be taken for data."""
    limits = axes.dataLim.frozen()
    draw()
    axes.dataLim.set(limits)
    axes.autoscale_view()


def _series_panel(result: DynamicResult, series: Mapping[str, Array]) -> Panel:
    case = result._case
    lone = [name for name, members in groups(case.states).items() if not members[1:]]

    def draw(axes: Any, end: float) -> None:
        assert result.path is not None
        for name, values in series.items():
            look: style.Look = {"color": style.BLUE, "alpha": 0.4}
            if len(lone) <= _NAMED:
                label = axis_label(case, name) if len(lone) > 1 else None
                look = {"color": style.colour(lone.index(name)), "label": label}
            _line(axes, result.path.t, values, end, **look)
        if all(np.nanmin(values) >= 0 for values in series.values()):
            axes.update_datalim([(0, 0)])

    return draw


def _by_size(series: Mapping[str, Array]) -> list[dict[str, Array]]:
    """One group, or two where some series would lie flat beside the rest."""
    series = {name: values for name, values in series.items() if np.isfinite(values).any()}
    sizes = {name: float(np.nanpercentile(np.abs(values), 90)) for name, values in series.items()}
    large = {name: series[name] for name in series if sizes[name] >= max(sizes.values()) / 15}
    return [group for group in (large, {name: series[name] for name in series if name not in large}) if group]


def _panels(
    result: DynamicResult,
    t: Array,
    series: Mapping[str, Array],
    single: Callable[[dict[str, Array]], list[tuple[str, Panel]]],
) -> list[tuple[str, Panel]]:
    """One for each family, and then those that `single` makes of the other series."""
    case, found = result._case, groups(series)

    def family(name: str, members: list[str]) -> Panel:
        def draw(axes: Any, end: float) -> None:
            k = np.searchsorted(t, end, "right") + 1
            families.lines(
                axes, case, name, t[:k], {m: series[m][:k] for m in members}, bar=end == _views(result)[-1]
            )

        return draw

    whole = [
        (families.title(case, name, members), family(name, members))
        for name, members in found.items()
        if members[1:]
    ]
    return whole + single({name: series[name] for name, members in found.items() if not members[1:]})


def _stacked(result: DynamicResult, name: str, caption: str, panels: list[tuple[str, Panel]]) -> Figure:
    def draw(figure: Any) -> None:
        case, views = result._case, _views(result)
        ratios = (1, 2.6)[-len(views) :]
        grid = figure.subplots(
            len(panels), len(views), sharex="col", sharey="row", squeeze=False, width_ratios=ratios
        )
        for row, (title, panel) in zip(grid, panels, strict=True):
            for axes, end in zip(row, views, strict=True):
                panel(axes, end)
                axes.set_xlim(0, end)
                axes.grid(False, axis="x")
                axes.locator_params(axis="y", nbins=5)
            row[0].set_ylabel(style.wrap(title, 20))
        for axes in grid[-1]:
            axes.set_xlabel(time_label(case))
            axes.locator_params(axis="x", integer=periods.applies(result))
        if len(views) > 1:
            grid[0, 0].set_title(f"The first {duration(case, views[0], 2)}")
            grid[0, 1].set_title("The longer view")
            grid[0, 0].locator_params(axis="x", nbins=4)
        figure.align_ylabels()
        style.legend(figure)

    return Figure(name, caption, draw, 1.3 + 1.45 * len(panels))


def policy_figure(result: DynamicResult, claim: Claim | None) -> list[Figure]:
    if result.path is None or result.policy is None:
        return []
    case = result._case

    def efforts(series: dict[str, Array]) -> list[tuple[str, Panel]]:
        return [(axis_label(case, name), _effort_panel(result, name, claim)) for name in series]

    def title(group: dict[str, Array]) -> str:
        units = {unit(case, name) for name in group}
        together = with_unit(f"{noun(case).title()}s", units.pop() if len(units) == 1 else "")
        return axis_label(case, *group) if len(group) == 1 else together

    def states(series: dict[str, Array]) -> list[tuple[str, Panel]]:
        return [(title(group), _series_panel(result, group)) for group in _by_size(series)]

    controls = _panels(result, result.policy.t, result.policy.efforts, efforts)
    panels = controls[:_EFFORTS] + _panels(result, result.path.t, result.path.states, states)
    caption = "The optimal policy, with its arcs shaded, and the path that follows from it."
    caption += f" The first {_EFFORTS} efforts are shown." if controls[_EFFORTS:] else ""
    return [_stacked(result, "policy", caption, panels)]


def prices_figure(result: DynamicResult) -> list[Figure]:
    case, path = result._case, result.path
    if path is None or not path.shadow_prices:
        return []

    def switching(name: str) -> Panel:
        def draw(axes: Any, end: float) -> None:
            axes.axhline(0, color=style.GREY, linewidth=0.7)
            _line(axes, path.t, path.switching[name], end, color=style.INK)
            # Between its limits the function is zero, and rounding error must not fill the panel.
            size = 1e-3 * np.nanmax(np.abs(path.profit)) / (np.nanmax(np.abs(path.efforts[name])) or 1.0)
            axes.update_datalim([(0, -size), (0, size)])
            _keeping_limits(axes, lambda: _shade(axes, result, name, end))

        return draw

    def prices(series: dict[str, Array]) -> list[tuple[str, Panel]]:
        return [
            ("Shadow price" + "s" * (len(group) > 1), _series_panel(result, group))
            for group in _by_size(series)
        ]

    panels = [
        (title if title.startswith("Shadow price") else f"Shadow price of {title}", panel)
        for title, panel in _panels(result, path.t, path.shadow_prices, prices)
    ]
    names = [name for name, members in groups(case.efforts).items() if not members[1:]][:_EFFORTS]
    panels += [(f"Switching function of {name}", switching(name)) for name in names]
    caption = (
        "Shadow prices and the switching function, in current value. Where it is free to, a control is at "
        "its upper limit while the switching function is positive, and at its lower one while it is negative."
    )
    if any(key.endswith(".max_change") for key in result.limit_prices or ()):
        caption += " With a max_change, that holds of its rate of change."
    return [_stacked(result, "prices", caption, panels)]
