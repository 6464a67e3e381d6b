"""The times at which a model's terms in `t` turn a corner or change quickly.

A closure of two months, or a die-off in one year of a hundred, can fall between the nodes of a mesh and
between the steps of an integrator, and then neither would know. However brief it is, such a term is built
around the zero of something slower, as exp(−((t − 61)/0.1)²) is around that of t − 61; so it is looked for
there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from harvest.model.batch import Array, Batch
from harvest.model.equations import Equations, column
from harvest.model.graph import rewritten
from harvest.model.model import Model

_STRAY = 2e-2  # how far a term may be from a parabola between two marks, over its whole range
_MOST_SAMPLES = 100_000


@dataclass(frozen=True)
class Events:
    corners: Array = field(default_factory=lambda: np.empty(0))  # of min, max and abs
    marks: Array = field(
        default_factory=lambda: np.empty(0)
    )  # the corners, and points that resolve what is quick
    period: float | None = None  # with which they repeat

    def corners_in(self, start: float, end: float) -> Array:
        return self._within(self.corners, start, end)

    def marks_in(self, start: float, end: float) -> Array:
        return self._within(self.marks, start, end)

    def _within(self, times: Array, start: float, end: float) -> Array:
        if self.period and len(times):
            turns = np.arange(math.floor(start / self.period), math.ceil(end / self.period) + 1)
            times = (self.period * turns[:, None] + times).ravel()
        edge = 1e-9 * (end - start)
        return times[(times > start + edge) & (times < end - edge)]


def _terms(equations: Equations) -> Batch:
    """(t, p) to every term that depends on t but on no state or effort, and the arguments of its corners."""
    varying, terms, gaps = ca.vertcat(equations.x, equations.u), list[Any](), list[Any]()

    def of_time(node: Any) -> bool:
        return bool(ca.depends_on(node, equations.t) and not ca.depends_on(node, varying))

    def note(op: int, parts: list[Any]) -> None:
        terms.extend(filter(of_time, parts))
        if op in (ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS) and of_time(column(parts)):
            gaps.append(parts[0] if op == ca.OP_FABS else parts[0] - parts[1])

    whole = rewritten(ca.vertcat(equations.rate, equations.profit, equations.slack), note)
    terms.extend(filter(of_time, whole.elements()))
    return Batch([equations.t, equations.p], [column(terms), column(gaps)])


def events_of(model: Model, end: float, spacing: float, period: float | None) -> Events:
    """Up to `end`, or over one period. What a mesh of the given spacing resolves anyway is not marked."""
    evaluate = model.equations.cached("terms in t", lambda: _terms(model.equations))
    end = period or end

    def values(times: Array, which: int) -> Array:
        return evaluate(times[..., None], model.p)[which]

    def zeros(grid: Array, which: int) -> Array:
        above = values(grid, which) > 0
        k, term = np.nonzero(above[1:] != above[:-1])
        early, late = grid[k], grid[k + 1]
        for _ in range(55 if len(k) else 0):
            middle = (early + late) / 2
            before = (values(middle, which)[np.arange(len(k)), term] > 0) == above[k, term]
            early, late = np.where(before, middle, early), np.where(before, late, middle)
        return _apart(late % end if period else late, 1e-9 * end)

    count = min(math.ceil(end / spacing), _MOST_SAMPLES // 16)
    grid = np.linspace(-1e-3 * spacing, end, 16 * count + 1)
    centres = np.append(zeros(grid, 0), 0.0)[:400]
    offsets = spacing * np.geomspace(1e-6, 1, 40)
    grid = np.unique(
        np.concatenate([grid, centres, *(centres[:, None] + sign * offsets for sign in (-1, 1))], axis=None)
    )
    corners = zeros(grid[grid <= end], 1)
    grid = grid[(grid >= 0) & (grid <= end)]
    truth = np.nan_to_num(values(grid, 0), posinf=0.0, neginf=0.0)
    size = np.ptp(truth, axis=0) + 1e-9 * np.abs(truth).max(axis=0) + 1e-300

    mesh, marks = (
        np.union1d(np.linspace(0.0, end, count + 1), corners[(corners > 0) & (corners < end)]),
        [corners],
    )
    for _ in range(24):
        k = np.searchsorted(mesh[1:-1], grid)
        s = ((grid - mesh[k]) / np.diff(mesh)[k])[:, None]
        ends, middles = values(mesh, 0), (mesh[:-1] + mesh[1:]) / 2
        parabola = (
            (1 - s) * (1 - 2 * s) * ends[k]
            + 4 * s * (1 - s) * values(middles, 0)[k]
            + s * (2 * s - 1) * ends[k + 1]
        )
        coarse = np.unique(k[(np.abs(parabola - truth) > _STRAY * size).any(axis=1)])
        if not len(coarse):
            break
        marks += [mesh[coarse], middles[coarse], mesh[coarse + 1]]
        mesh = np.union1d(mesh, middles[coarse])
    found = np.concatenate(marks)
    return Events(corners, _apart(found[found < end], 1e-9 * end), period)


def _apart(times: Array, gap: float) -> Array:
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > gap]
