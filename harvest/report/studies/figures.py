"""A sweep's lines or heat maps; risk against effort; and the samples with their fates."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from harvest.report import style
from harvest.report.document import Figure
from harvest.report.words import assignments, axis_label, money_label, number, percent

if TYPE_CHECKING:
    from harvest.model.batch import Array
    from harvest.study.sweep import SweepResult
    from harvest.study.uncertainty import UncertaintyResult

_MOST_PANELS, _MOST_LINES, _MOST_CELLS = 6, 5, 300
_FATES = {
    "safe": ("Stays safe", style.BLUE, "o"),
    "breaks a constraint": ("Breaks a constraint", style.PURPLE, "s"),
    "tips to another state": ("Tips to another state", style.INK, "v"),
    "unstable": ("Loses stability", style.ORANGE, "^"),
    "stock lost": ("Loses a stock", style.RED, "x"),
}


class _Slice:
    """A sweep over its one or two longest axes, each in rising order; any others are at their middle."""

    def __init__(self, result: SweepResult) -> None:
        self.result, varied = result, result.varied
        by_length = sorted(varied, key=lambda name: -len(varied[name]))
        self.names = [by_length[0], *(name for name in by_length[1:2] if len(varied[name]) > 1)]
        if len(varied[self.names[-1]]) > _MOST_LINES:
            self.names.sort(key=list(varied).index)
        self.held = {
            name: values[len(values) // 2] for name, values in varied.items() if name not in self.names
        }
        self._places = [np.argsort(v) if n in self.names else [len(v) // 2] for n, v in varied.items()]
        self.levels = [np.sort(varied[name]) for name in self.names]

    def of(self, column: Any) -> Any:
        varied = self.result.varied
        grid = np.reshape(column, [len(values) for values in varied.values()])[np.ix_(*self._places)]
        order = [list(varied).index(name) for name in (*self.names, *self.held)]
        return grid.transpose(order).reshape(len(self.levels[0]), -1)


def _is_geometric(levels: Array) -> bool:
    if len(levels) < 3 or levels[0] <= 0 or levels[-1] < 20 * levels[0]:
        return False
    return bool(np.ptp(steps := np.diff(np.log(levels))) < steps.mean())


def _range(values: Array) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    return (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)


def _lines(axes: Any, cut: _Slice, values: Array, doubtful: Any) -> None:
    x = cut.levels[0]
    for k, line in enumerate(values.T):
        label = f"{cut.names[1]} = {number(cut.levels[1][k])}" if len(cut.names) > 1 else None
        kept = style.thin(line)
        axes.plot(
            x[kept],
            line[kept],
            marker="o" if len(x) <= 25 else None,
            ms=3,
            color=style.colour(k),
            label=label,
        )
        if len(odd := np.flatnonzero(doubtful[:, k])[:500]):
            axes.plot(x[odd], line[odd], "x", color=style.RED, label="Unverified")
    axes.update_datalim([(x[0], 0), (x[-1], 0)], updatey=False)
    low, high = _range(values)
    if low and 0 <= high - low < 1e-7 * abs(high):  # or rounding would fill the panel
        axes.set_ylim(low - 0.1 * abs(low), high + 0.1 * abs(high))


def _heat(axes: Any, cut: _Slice, values: Array, doubtful: Any) -> None:
    x, y = (slice(None, None, 1 + len(levels) // _MOST_CELLS) for levels in cut.levels)
    low, high = _range(values)
    room = 0.1 * (abs(high) or 1.0) * (high - low <= 1e-7 * abs(high))
    edges = [_edges(levels[part]) for levels, part in zip(cut.levels, (x, y), strict=True)]
    mesh = axes.pcolormesh(*edges, values[x, y].T, vmin=low - room, vmax=high + room, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes).outline.set_visible(False)
    if len(odd := np.argwhere(doubtful)[:500]):
        axes.plot(
            cut.levels[0][odd[:, 0]], cut.levels[1][odd[:, 1]], "x", color=style.RED, label="Unverified"
        )
    axes.grid(False)
    axes.set_yscale("log" if _is_geometric(cut.levels[1]) else "linear")


def _edges(levels: Array) -> Array:
    log = _is_geometric(levels)
    z = np.log(levels) if log else levels
    edges = np.concatenate([[1.5 * z[0] - 0.5 * z[1]], (z[1:] + z[:-1]) / 2, [1.5 * z[-1] - 0.5 * z[-2]]])
    return np.exp(edges) if log else edges


def sweep_figure(result: SweepResult) -> Figure:
    case, cut, static = result._case, _Slice(result), result.optimum == "static"
    *_, earned, status, _, _ = result._columns.values()
    panels = {money_label(case, "Profit" if static else "Present value", flow=static): earned}
    for name in (*case.efforts, *case.states)[: _MOST_PANELS - 1]:
        panels[axis_label(case, name) + ("" if static else ", long run")] = result._columns[name]
    across = 2 if len(panels) in (2, 4) else 3
    down, heat = math.ceil(len(panels) / across), len(cut.levels) > 1 and len(cut.levels[1]) > _MOST_LINES

    def draw(figure: Any) -> None:
        for index, (title, column) in enumerate(panels.items()):
            axes = figure.add_subplot(down, across, index + 1)
            (_heat if heat else _lines)(axes, cut, cut.of(column), cut.of(status == "unverified"))
            axes.set_title(style.wrap(title, 84 // across))
            if _is_geometric(cut.levels[0]):
                axes.set_xscale("log")
            else:
                axes.locator_params(axis="x", nbins=3 if heat else 4)
            if index + across >= len(panels):
                axes.set_xlabel(style.wrap(axis_label(case, cut.names[0]), 84 // across))
            if heat and index % across == 0:
                axes.set_ylabel(style.wrap(axis_label(case, cut.names[1]), 26))
            elif heat:
                axes.tick_params(labelleft=False)
        style.legend(figure, columns=5)

    caption = f"The {result.optimum} optimum against {' and '.join(cut.names)}"
    caption += f", at {assignments(cut.held)}." if cut.held else "."
    caption += " A gap is a point with no optimum." if (status == "failed").any() else ""
    return Figure("sweep", caption, draw, 0.7 + 2.1 * down)


def risk_figure(result: UncertaintyResult) -> list[Figure]:
    case, profile, limit = result._case, result._profile, result.risk_limit or 0.0
    if profile is None:
        return []

    def draw(figure: Any) -> None:
        money, risk = figure.subplots(1, 2, sharex=True)
        money.plot(profile.levels, profile.profit, color=style.BLUE)
        risk.plot(profile.levels, 100 * profile.risk, color=style.RED)
        risk.axhline(
            100 * limit, color=style.GREY, linestyle="--", linewidth=1, label=f"Limit of {percent(limit)}"
        )
        marks = (
            (result.nominal, "Nominal optimum", "s", style.YELLOW),
            (result.robust, "Best within the risk", "D", style.GREEN),
        )
        for held, text, marker, colour in marks:
            if held:
                look = {
                    "color": colour,
                    "mec": style.INK,
                    "ms": 7,
                    "label": text,
                    "clip_on": False,
                    "zorder": 5,
                }
                money.plot(held.efforts[profile.effort], held.profit.mean, marker, **look)
                risk.plot(
                    held.efforts[profile.effort], 100 * (held.risk + held.constraint_broken), marker, **look
                )
        money.set_title(style.wrap(money_label(case, "Expected profit", flow=True), 44))
        risk.set_title("Risk (%)")
        for axes in (money, risk):
            axes.set_xlabel(style.wrap(axis_label(case, profile.effort), 40))
            axes.locator_params(axis="x", nbins=5)
        style.legend(figure)

    caption = f"Expected profit and risk as {profile.effort} varies."
    others = (
        " On the curves the other efforts are at their best within the risk."
        if len(case.efforts) > 1 and result.robust
        else ""
    )
    return [Figure("risk", caption + others, draw, 3.2)]


def samples_figure(result: UncertaintyResult) -> list[Figure]:
    """The parameters that best tell the samples that go wrong from the rest."""
    case, columns, fates = result._case, result._columns, np.array(result._fates)
    names = list(columns)[: list(columns).index(case.efforts[0])]
    *_, earned, _, _, _ = columns.values()
    wrong = (fates != "safe").astype(float)
    telling = wrong if np.ptp(wrong) else np.nan_to_num(earned)
    names.sort(key=lambda name: -abs(np.cov(np.argsort(np.argsort(columns[name])), telling)[0, 1]))

    def draw(figure: Any) -> None:
        grid = figure.subplots(1, len(names[:3]), sharey=True, squeeze=False)[0]
        for axes, name in zip(grid, names, strict=False):
            for fate, (text, colour, marker) in _FATES.items():
                if len(rows := np.flatnonzero(fates[:512] == fate)):
                    axes.plot(
                        columns[name][rows], earned[rows], marker, color=colour, ms=3.2, mew=0.8, label=text
                    )
            axes.set_xlabel(style.wrap(axis_label(case, name), 28))
            axes.locator_params(axis="x", nbins=4)
        grid[0].set_ylabel(style.wrap(money_label(case, "Optimal profit", flow=True), 30))
        style.legend(figure)

    caption = (
        "Each sample's own optimal profit, marked by what becomes of the nominal optimum in that sample."
    )
    return [Figure("samples", caption, draw, 3.1)]
