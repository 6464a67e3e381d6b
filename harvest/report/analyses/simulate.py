"""The stocks through time, with and without harvest."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from harvest.case.access import own_states
from harvest.report.shared import ecology, families, style
from harvest.report.shared.document import Block, Figure, Section, Table
from harvest.report.shared.phrases import between, levels, noun
from harvest.report.shared.units import duration, time_label
from harvest.report.shared.words import capital, groups, listing, percent

if TYPE_CHECKING:
    from harvest.case.case import Case
    from harvest.ecology.simulate import SimulateResult

_MARKED, _MOST_STEPS = 151, 2000  # periods of a map that each get a marker: in a series, and in a portrait


def _paths(result: SimulateResult) -> list[tuple[str, Any, style.Look]]:
    """Each path's name, the path and its line's style."""
    held = capital(ecology.holding(result._case, result.efforts).removesuffix(", ")) or "The path"
    paths: list[tuple[str, Any, style.Look]] = [(held, result, {"color": style.BLUE})]
    if rest := result.unharvested:
        name = capital(ecology.holding(result._case, rest.efforts).removesuffix(", "))
        paths.append((name, rest, {"color": style.GREY, "ls": "--", "lw": 1.2, "zorder": 1.5}))
    return paths


def summary(result: SimulateResult) -> list[str]:
    case, sentences = result._case, []
    for _, path, _ in _paths(result):
        if path.long_run and path.long_run.kind != "unknown":
            text = f"the initial state leads to {ecology.fate(case, path.long_run)}."
        else:
            final = {name: values[-1] for name, values in path.states.items()}
            text = f"the path ends at {levels(case, final)}, after {duration(case, path.t[-1])}."
        sentences.append(capital(ecology.holding(case, path.efforts) + text))
    if not (fan := result.fan):
        return [" ".join([*sentences, *result.notes])]
    spans = [f"{name} {between(case, name, *fan.quantiles[name][[0, -1], -1])}" for name in own_states(case)]
    ends = f"After {duration(case, fan.t[-1])}, over the middle 90% of {fan.paths:,} random paths, "
    ends += f"{listing(spans)}."
    return [" ".join(["Without noise:", *sentences, ends])]


def _fan(canvas: style.Canvas, result: SimulateResult) -> None:
    case, fan, names = result._case, result.fan, own_states(result._case)
    assert fan and result.states
    step = math.ceil(len(names) / ecology.MOST_PANELS)
    panels = canvas.subplots(len(names[::step]), 1, sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names[::step], strict=True):
        low, lower, median, upper, high = fan.quantiles[name]
        axes.fill_between(fan.t, low, high, color=style.SKY, alpha=0.3, lw=0, label="Middle 90%")
        axes.fill_between(fan.t, lower, upper, color=style.SKY, alpha=0.6, lw=0, label="Middle half")
        axes.plot(fan.t, median, color=style.BLUE, label="Median")
        axes.plot(fan.t, fan.samples[name].T, color=style.GREY, lw=0.6, label="Single paths")
        axes.plot(result.t, result.states[name], "--", color=style.INK, lw=1.1, label="Without noise")
        axes.set_title(style.axis(case, name, 80))
        axes.margins(x=0)
    panels[-1].set_xlabel(time_label(case))
    style.legend(canvas)


def _random(result: SimulateResult) -> list[Block]:
    if not (fan := result.fan):
        return []
    names = own_states(result._case)
    columns = ["t", *(f"{name}, {part}" for name in names for part in ("mean", *map(percent, fan.levels)))]
    table = np.vstack([fan.t, *(part for name in names for part in (fan.mean[name], fan.quantiles[name]))])
    caption = f"{fan.paths:,} random paths with the efforts held, from the seed {fan.seed}."
    height = ecology.stack_height(min(len(names), ecology.MOST_PANELS))
    return [
        Figure("fan", caption, lambda canvas: _fan(canvas, result), height),
        Table("fan", caption, columns, table.T.tolist(), show="file"),
    ]


def _pointed(case: Case, path: Any) -> style.Look:
    """A map has states only at whole times."""
    return {"marker": "o", "ms": 3, "lw": 0.9} if ecology.is_map(case) and len(path.t) <= _MARKED else {}


def _families(canvas: style.Canvas, result: SimulateResult) -> None:
    """A row for each family or state, and a column for each path."""
    case, paths = result._case, _paths(result)
    rows = list(groups(case.states).items())[: ecology.MOST_PANELS]
    grid = canvas.subplots(len(rows), len(paths), sharex=True, sharey="row", squeeze=False)
    for panels, (name, members) in zip(grid, rows, strict=True):
        panels[0].set_ylabel(style.wrap(families.title(case, name, members), 22))
        for axes, (_, path, _) in zip(panels, paths, strict=True):
            if len(members) > 1:
                series = {member: path.states[member] for member in members}
                families.lines(axes, case, name, path.t, series, bar=axes is panels[-1])
            else:
                axes.plot(path.t, path.states[name], color=style.BLUE)
            axes.margins(x=0)
    for top, bottom, (label, _, _) in zip(grid[0], grid[-1], paths, strict=True):
        top.set_title(style.wrap(label, 44))
        bottom.set_xlabel(time_label(case))


def _series(canvas: style.Canvas, result: SimulateResult) -> None:
    case, paths, names = result._case, _paths(result), own_states(result._case)
    if len(names) <= ecology.MOST_PANELS:
        for axes, name in zip(ecology.stacked(canvas, case, time_label(case)), names, strict=True):
            for label, path, look in paths:
                axes.plot(path.t, path.states[name], label=label, **look | _pointed(case, path))
            axes.margins(x=0)
            if not any(np.any(path.states[name]) for _, path, _ in paths):
                axes.set(ylim=(-0.05, 1), yticks=[0])  # an absent stock has no negative values to show
        if len(paths) > 1:
            style.legend(canvas)
        return
    for axes, (label, path, _) in zip(style.row(canvas, len(paths), sharey=True), paths, strict=True):
        for i, name in enumerate(names):
            dashes = ("-", "--", ":")[i // len(style.COLOURS) % 3]
            axes.plot(path.t, path.states[name], dashes, color=style.colour(i), lw=1.2, label=name)
        axes.set(title=style.wrap(label, 44), xlabel=time_label(case))
    if len(names) <= 21:
        style.legend(canvas, columns=7)


def _portrait(canvas: style.Canvas, result: SimulateResult) -> None:
    case = result._case
    steps: style.Look = {"ls": "none", "marker": "o", "ms": 2.5} if ecology.is_map(case) else {}
    for axes, i, j in ecology.planes(canvas, case):
        for label, path, look in _paths(result):
            x = ecology.totals(case, np.column_stack(list(path.states.values()))).T
            shown = slice(_MOST_STEPS if steps else None)
            axes.plot(x[i, shown], x[j, shown], label=label, **{**look, "lw": 1.0, **steps})
        if not x[j].any():
            axes.set(ylim=(-0.05, 1), yticks=[0])
        axes.plot(x[i, 0], x[j, 0], "s", color=style.INK, ms=5, label="Start")
        if result.long_run:
            ecology.mark(axes, case, result.long_run, i, j, style.RED, "Long run")
    style.legend(canvas)


def section(result: SimulateResult) -> Section:
    case, paths = result._case, _paths(result)
    n = len(groups(case.states))
    draw = _families if n < len(own_states(case)) else _series
    rows = min(n, ecology.MOST_PANELS) if n <= ecology.MOST_PANELS or draw is _families else 2
    caption = f"The {noun(result._case)}s through time, from the initial state"
    caption += ", without noise." if result.fan else "."
    blocks: list[Block] = [
        *_random(result),
        Figure("series", caption, lambda c: draw(c, result), ecology.stack_height(rows)),
    ]
    if n > 1:
        blocks.append(Figure("phase", "The same as a phase portrait.", lambda c: _portrait(c, result)))
    if cycles := [(name, p.long_run.cycle) for name, p, _ in paths if p.long_run and p.long_run.cycle]:
        caption = f"The cycle that the {noun(result._case)}s settle on."
        blocks.append(ecology.cycle_table(case, "cycle", caption, "Path", cycles))
    for name, (label, path, _) in zip(("path", "unharvested"), paths, strict=False):
        table = np.column_stack([path.t, *path.states.values()]).tolist()
        blocks.append(Table(name, f"{label}.", ("t", *case.states), table, show="file"))
    return Section("Simulation", blocks)
