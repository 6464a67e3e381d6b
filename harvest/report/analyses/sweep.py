"""A sweep in words, as a table, and as lines or heat maps."""

from __future__ import annotations

import collections
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from harvest.case.access import spec_of
from harvest.report.shared import families, style
from harvest.report.shared.document import Figure, Section, Table
from harvest.report.shared.phrases import between, effort_called, rows_of
from harvest.report.shared.units import axis_label, money_label, time_label
from harvest.report.shared.words import assignments, count, groups, listing, number

if TYPE_CHECKING:
    from harvest.model.batch import Array
    from harvest.study.rows import Columns
    from harvest.study.sweep import SweepResult


_MOST_PANELS, _MOST_LINES, _MOST_CELLS = 6, 5, 300
_TIED = 1e-9  # optima within this share of each other are one to the solvers
_SCANNED = " Each is the best found by scans, which can miss a narrow peak."
_REGIMES = {"none": "none established"}


def summary(result: SweepResult) -> list[str]:
    """Of the verified rows alone."""
    case, static, (*_, statuses, _, _) = result._case, result.optimum == "static", result._columns.values()
    columns = {name: column[statuses == "verified"] for name, column in result._columns.items()}
    *_, earned, _, regime, _ = columns.values()
    grid = f"{count(len(statuses), 'point')} in {listing(result.varied)}"
    if not len(earned):
        return [f"Of {grid}, none is verified. The rows hold what was found."]
    whole, subject = len(earned) == len(statuses), "the optimal profit" if static else "the present value"
    span = between(case, "profit" if static else "", earned.min(), earned.max())
    best = np.flatnonzero(earned >= earned.max() - _TIED * np.abs(earned).max())
    where = assignments({name: columns[name][best[0]] for name in result.varied})
    where += f", as at {count(len(best) - 1, 'other point')}" * (len(best) > 1)
    highest = f", and is highest at {where}" if span.startswith("runs") else ""
    kinds = collections.Counter(
        _REGIMES.get(kind, kind) if not static else kind or "nothing" for kind in regime
    )
    tally = listing(
        f"{kind.replace(' ', ' + ') if static else kind} at {count(n, 'point')}"
        for kind, n in kinds.most_common()
    )
    return [
        f"Over {grid if whole else f'the {len(earned):,} verified of {grid}'}, {subject} {span}{highest}. "
        + ("Every point is verified." if whole else "The others are left out of this summary.")
        + _SCANNED * (static and not result.bounded),
        _efforts(result, columns, regime),
        f"{'What binds' if static else 'The long run'}: {tally}." if len(kinds) > 1 else "",
    ]


def _stacked(columns: Columns, names: list[str]) -> Any:
    """Masked where a row has no such member."""
    return np.ma.masked_invalid([columns[name] for name in names])


def _horizons(result: SweepResult) -> Array | None:
    table = spec_of(result._case).dynamic
    return (
        list(result._columns.values())[-5] if result.optimum == "dynamic" and table and table.free else None
    )


def _efforts(result: SweepResult, columns: Columns, regime: Any) -> str:
    case, kept, when = result._case, np.ones(len(regime), dtype=bool), "At the optimum"
    if result.optimum == "dynamic":
        # Without a long run, a row holds only the last point of its policy.
        kept = regime != "none"
        when = "In the long run" + ", where one was found" * (not kept.all())
        when += ", averaging over any cycle" * bool((regime == "cycle").any())
    if not kept.any():
        return ""
    spans = []
    for name, members in groups(case.efforts).items():
        u = _stacked(columns, members)[:, kept]
        called = effort_called(case, name) if len(members) == 1 else f"{name}, over its members,"
        spans += [f"{called} {between(case, name, u.min(), u.max())}"] if u.count() else []
    return f"{when}, {listing(spans)}."


def evidence(result: SweepResult) -> str:
    return "At each point of the sweep, the evidence is for a local optimum." * (result.optimum == "dynamic")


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
        kept, marker = style.thin(line), "o" if len(x) <= 25 else None
        axes.plot(x[kept], line[kept], marker=marker, ms=3, color=style.colour(k), label=label)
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
        across, up = cut.levels[0][odd[:, 0]], cut.levels[1][odd[:, 1]]
        axes.plot(across, up, "x", color=style.RED, label="Unverified")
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
    for name, members in list(groups((*case.efforts, *case.states)).items())[: _MOST_PANELS - 1]:
        title = f"{families.title(case, name, members)}, mean" if len(members) > 1 else axis_label(case, name)
        column = _stacked(result._columns, members).mean(axis=0).filled(np.nan)
        panels[title + ("" if static else ", long run")] = column
    if (horizons := _horizons(result)) is not None:
        panels = dict(
            [*list(panels.items())[: _MOST_PANELS - 1], (time_label(case, "Best horizon"), horizons)]
        )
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
                axes.set_xlabel(style.axis(case, cut.names[0], 84 // across))
            if heat and index % across == 0:
                axes.set_ylabel(style.axis(case, cut.names[1], 26))
            elif heat:
                axes.tick_params(labelleft=False)
        style.legend(figure, columns=5)

    caption = f"The {result.optimum} optimum against {' and '.join(cut.names)}"
    caption += f", at {assignments(cut.held)}." if cut.held else "."
    caption += " A gap is a point where no optimum was found." if (status == "failed").any() else ""
    return Figure("sweep", caption, draw, 0.7 + 2.1 * down)


def section(result: SweepResult) -> Section:
    caption = f"The {result.optimum} optimum at each point."
    caption += " Efforts and states are those of the long run, or else the last." * (
        result.optimum == "dynamic"
    )
    rows = rows_of(result._columns)
    table = Table("rows", caption, list(result._columns), rows, show="open" if len(rows) <= 12 else "folded")
    return Section("Sweep", [sweep_figure(result), table])
