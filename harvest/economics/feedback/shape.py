"""The shape of a rule in one state: where an effort is at a limit, and where it follows a simple law."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from harvest.economics.feedback.result import Piece, Shape
from harvest.model.batch import Array
from harvest.model.loop.arrays import stacked
from harvest.model.loop.world import ROUNDING, World
from harvest.optimal.bellman.feedback.solve import Solution

_ALIKE = 5e-4  # levels within this share of one another are one: they then print the same to three digits
_BRIEF = 3  # nodes: a shorter range is only the passage between two others
_MOST_PIECES = 5  # more than this is no shape


def _level(values: Array) -> float | None:
    middle = float(np.median(values))
    return middle if np.ptp(values) <= _ALIKE * abs(middle) else None


def pieces_of(world: World, catches: bool, solution: Solution, region: Array, j: int) -> tuple[Piece, ...]:
    """Of effort j, over the region."""
    nodes = solution.grid.x[0]
    shown = np.flatnonzero((nodes >= region[0]) & (nodes <= region[1]) & (nodes >= solution.grid.axes[0].low))
    x, u, share, model = nodes[shown], solution.efforts[:, shown], solution.shares[j, shown], world.model
    onward, _, *flows = stacked(world.call(world.step, [x], u, 0.0, world.numbers), len(x))
    lone, catch = world.m == 1, flows[0] if catches else None
    idle = u[j] == 0 if catch is None or not lone else np.abs(catch) <= ROUNDING * x
    at_end = (share <= ROUNDING**0.5) | (share >= 1 - ROUNDING**0.5)
    ends = [idle, u[j] <= model.u_min[j], u[j] >= model.u_max[j], at_end]
    labels = np.select(ends, ["none", "min", "max", "limit"], "varying")
    runs = [
        (label, np.array(list(rows))) for label, rows in itertools.groupby(range(len(x)), labels.__getitem__)
    ]
    runs = [run for run in runs if len(run[1]) >= _BRIEF]
    runs = [
        (label, np.concatenate([rows for _, rows in same]))
        for label, same in itertools.groupby(runs, lambda run: run[0])
    ]
    if not 0 < len(runs) <= _MOST_PIECES:
        return ()
    found: list[Piece] = []
    for k, (label, rows) in enumerate(runs):
        before, inner = x[runs[k - 1][1][-1]] if k else region[0], rows[1:-1]
        start, width = ((before + x[rows[0]]) / 2, x[rows[0]] - before) if k else (before, 0.0)
        kind: Shape = label.item()
        level = None
        if label == "varying":
            kind, level = _law(x[inner], u[j, inner], onward[inner] if world.discrete and lone else None)
        if kind == "target" and level is not None:
            # What is left is the stock less the catch; a case that has no catch may have any of these.
            left = [x - catch] if catch is not None else [x - u[j], u[j], x * (1 - u[j])]
            levels = (_level(each[inner]) for each in left)
            if stock := next((s for s in levels if s and (catches or abs(s - start) <= width)), None):
                kind, level = "escapement", stock
                if k and abs(stock - start) <= 2 * width:
                    start, width = stock, _ALIKE * stock / 10
        if found:
            found[-1] = replace(found[-1], end=float(start))
        first, last = u[j, rows[[0, -1]]].tolist()
        found.append(Piece(kind, float(start), float(region[1]), first, last, level, float(width)))
    return tuple(found)


def _law(x: Array, u: Array, onward: Array | None) -> tuple[Shape, float | None]:
    """A few nodes have the same level whatever the law, so they show none."""
    if np.ptp(x) > 100 * _ALIKE * np.abs(x).max():
        if onward is not None and (level := _level(onward)):
            return "target", level
        if level := _level(u):
            return "constant", level
        if level := _level(u / x):
            return "proportional", level
    slack = _ALIKE * np.abs(u).max()
    rises, falls = ((np.maximum.accumulate(way * u) - way * u <= slack).all() for way in (1, -1))
    return "rising" if rises else "falling" if falls else "varying", None
