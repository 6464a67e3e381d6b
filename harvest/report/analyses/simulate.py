"""The stocks through time, with and without harvest."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from harvest.report.shared import ecology, style
from harvest.report.shared.document import Block, Figure, Section, Table
from harvest.report.shared.phrases import levels, noun
from harvest.report.shared.units import duration, time_label
from harvest.report.shared.words import capital

if TYPE_CHECKING:
    from harvest.ecology.simulate import SimulateResult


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
    return [" ".join([*sentences, *result.notes])]


def _series(canvas: style.Canvas, result: SimulateResult) -> None:
    case, paths = result._case, _paths(result)
    if len(case.states) <= ecology.MOST_PANELS:
        panels = ecology.stacked(canvas, case, case.states, time_label(case))
        for axes, name in zip(panels, case.states, strict=True):
            for label, path, look in paths:
                axes.plot(path.t, path.states[name], label=label, **look)
            axes.margins(x=0)
            if not any(np.any(path.states[name]) for _, path, _ in paths):
                axes.set(ylim=(-0.05, 1), yticks=[0])  # an absent stock has no negative values to show
        if len(paths) > 1:
            style.legend(canvas)
        return
    for axes, (label, path, _) in zip(style.row(canvas, len(paths), sharey=True), paths, strict=True):
        for i, (name, values) in enumerate(path.states.items()):
            dashes = ("-", "--", ":")[i // len(style.COLOURS) % 3]
            axes.plot(path.t, values, dashes, color=style.colour(i), lw=1.2, label=name)
        axes.set(title=style.wrap(label, 44), xlabel=time_label(case))
    if len(case.states) <= 21:
        style.legend(canvas, columns=7)


def _portrait(canvas: style.Canvas, result: SimulateResult) -> None:
    for axes, i, j in ecology.planes(canvas, result._case):
        for label, path, look in _paths(result):
            x = np.array(list(path.states.values()))
            axes.plot(x[i], x[j], label=label, **{**look, "lw": 1.0})
        if not x[j].any():
            axes.set(ylim=(-0.05, 1), yticks=[0])
        axes.plot(x[i, 0], x[j, 0], "s", color=style.INK, ms=5, label="Start")
        if result.long_run:
            ecology.mark(axes, result.long_run, i, j, style.RED, "Long run")
    style.legend(canvas)


def section(result: SimulateResult) -> Section:
    case, paths = result._case, _paths(result)
    n = len(case.states)
    height = ecology.stack_height(n if n <= ecology.MOST_PANELS else 2)
    caption = f"The {noun(result._case)}s through time, from the initial state."
    blocks: list[Block] = [Figure("series", caption, lambda c: _series(c, result), height)]
    if n > 1:
        blocks.append(Figure("phase", "The same as a phase portrait.", lambda c: _portrait(c, result)))
    if cycles := [(name, p.long_run.cycle) for name, p, _ in paths if p.long_run and p.long_run.cycle]:
        caption = f"The cycle that the {noun(result._case)}s settle on."
        blocks.append(ecology.cycle_table(case, "cycle", caption, "Path", cycles))
    for name, (label, path, _) in zip(("path", "unharvested"), paths, strict=False):
        rows = np.column_stack([path.t, *path.states.values()]).tolist()
        blocks.append(Table(name, f"{label}.", ("t", *case.states), rows, show="file"))
    return Section("Simulation", blocks)
