"""The times at which a model's terms in `t` jump, turn a corner or change quickly.

A closure of two months, or a die-off in one year of a hundred, can fall between the nodes of a mesh and
between the steps of an integrator, and then neither would know. However brief it is, such a term is built
around the zero of something slower, as exp(−((t − 61)/0.1)²) is around that of t − 61; so it is looked for
there, and where a term turns back. Corners are found by bisection. Other marks come from halving a mesh until
a parabola through each interval follows every term.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from harvest.model.batch import TINY, Array, Batch
from harvest.model.equations import Equations, column
from harvest.model.graph import rewritten
from harvest.model.jumps import jumps_of, switches_in, watcher
from harvest.model.model import Model
from harvest.model.scaling import scales_of
from harvest.model.seasons import seasons_of

_STRAY = 2e-2  # how far a term may be from a parabola between two marks, over its whole range
_SAMPLES, _MOST_SAMPLES = 16, 100_000  # of the terms, to an interval of the mesh and in all
# Zeros around which a brief event is looked for: the first ones, and then those where some term moves by
# _SHARP of its range between two samples, which is three times what a season does.
_FIRST_CENTRES, _MOST_CENTRES, _SHARP = 400, 4000, 0.1
_OFFSETS = np.geomspace(1e-6, 1, 40)  # from each, in intervals: every width down to a millionth is met
_HALVINGS = 24  # of an interval, which gets below that width
_BISECTIONS = 55  # of a zero, which exhausts a float
_SAME = 1e-9  # times closer than this share of the whole are one
_ROUNDING = 1e-12  # and so are those that differ by this share of themselves
# A term that a mesh resolves is never flat for this many intervals beside a bump. So an integrator that stops
# that often, or has so many intervals to a season, meets all that is not marked.
_RESOLVED_WITHIN = 6
_FEWEST_STOPS = 16  # the fewest such stops, where the terms do not repeat


@dataclass(frozen=True)
class Events:
    """Sorted times."""

    corners: Array = field(default_factory=lambda: np.empty(0))  # of min, max and abs, and the jumps
    marks: Array = field(default_factory=lambda: np.empty(0))  # those, and what resolves quick changes
    period: float | None = None  # with which they repeat
    jumps: Array = field(default_factory=lambda: np.empty(0))  # of if, mod, floor and `when`

    def jumps_in(self, start: float, end: float) -> Array:
        return self._within(self.jumps, start, end)

    def corners_in(self, start: float, end: float) -> Array:
        return self._within(self.corners, start, end)

    def marks_in(self, start: float, end: float) -> Array:
        return self._within(self.marks, start, end)

    def _within(self, times: Array, start: float, end: float) -> Array:
        if self.period and len(times):
            turns = np.arange(math.floor(start / self.period), math.ceil(end / self.period) + 1)
            times = (self.period * turns[:, None] + times).ravel()
        edge = _SAME * (end - start)
        return times[(times > start + edge) & (times < end - edge)]


def _terms(equations: Equations) -> Batch:
    """Every term that depends on t but on no state or effort, its corners' arguments, and its slope.

    They are functions of t, of a time on the same side of every jump, and of p.
    """
    terms, gaps, of_time, inside = list[Any](), list[Any](), equations.of_time, ca.SX.sym("inside")

    def note(op: int, parts: list[Any]) -> None:
        terms.extend(filter(of_time, parts))
        if op in (ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS) and of_time(column(parts)):
            gaps.append(parts[0] if op == ca.OP_FABS else parts[0] - parts[1])

    whole = rewritten(equations.whole, note)
    terms.extend(filter(of_time, whole.elements()))
    smooth, corners = (equations.sided(column(items), inside) for items in (terms, gaps))
    return Batch([equations.t, inside, equations.p], [smooth, corners, ca.jacobian(smooth, equations.t)])


def _jumps(model: Model, grid: Array) -> Array:
    equations = model.equations
    if not equations.has_switches:
        return np.empty(0)
    watch = equations.cached("jumps", lambda: watcher(equations, switches_in(equations, equations.whole)))
    return jumps_of(watch, model.p, grid)


@np.errstate(all="ignore")  # a steep term overflows far from its event
def events_of(model: Model, end: float, spacing: float, period: float | None) -> Events:
    """Up to `end`, or over one period. What a mesh of the given spacing resolves anyway is not marked."""
    evaluate = model.equations.cached("terms in t", lambda: _terms(model.equations))
    end = period or end

    def values(times: Array, which: int, inside: Array | None = None) -> Array:
        return evaluate(times[..., None], (times if inside is None else inside)[..., None], model.p)[which]

    def zeros(grid: Array, which: int) -> Array:
        above = values(grid, which) > 0
        k, term = np.nonzero(above[1:] != above[:-1])
        early, late = grid[k], grid[k + 1]
        for _ in range(_BISECTIONS if len(k) else 0):
            middle = (early + late) / 2
            before = (values(middle, which)[np.arange(len(k)), term] > 0) == above[k, term]
            early, late = np.where(before, middle, early), np.where(before, late, middle)
        return _apart(late % end if period else late, _SAME * end)

    count = min(math.ceil(end / spacing), _MOST_SAMPLES // _SAMPLES)
    # From just before the start, so that a zero at t = 0 is a change of sign.
    grid = np.linspace(-1e-3 * spacing, end, _SAMPLES * count + 1)
    jumps = _jumps(model, grid)
    jumps = _apart(jumps[(jumps >= 0) & (jumps < end * (1 - _ROUNDING))], _ROUNDING * end)
    centres = np.append(zeros(grid, 0), 0.0)
    others = np.append(centres[_FIRST_CENTRES:], zeros(grid, 2))
    beside = np.nan_to_num(
        values(others + (grid[1] - grid[0]) * np.c_[[-1, 0, 1]], 0), posinf=0.0, neginf=0.0
    )
    extent = np.ptp(np.nan_to_num(np.vstack([values(grid, 0), *beside]), posinf=0.0, neginf=0.0), axis=0)
    sharpness = (np.ptp(beside, axis=0) / (extent + TINY)).max(axis=1, initial=0.0)
    sharpest = np.argsort(-sharpness, kind="stable")[: min((sharpness > _SHARP).sum(), _MOST_CENTRES)]
    centres = np.append(centres[:_FIRST_CENTRES], others[sharpest])
    around = centres[:, None] + spacing * np.concatenate([-_OFFSETS, [0.0], _OFFSETS])
    grid = np.union1d(grid, around)
    corners = _with(jumps, zeros(grid[grid <= end], 1), _SAME * end)
    grid = grid[(grid >= 0) & (grid <= end)]
    truth = np.nan_to_num(values(grid, 0), posinf=0.0, neginf=0.0)
    size = np.ptp(truth, axis=0) + _SAME * np.abs(truth).max(axis=0) + TINY

    mesh = np.union1d(np.linspace(0.0, end, count + 1), corners[(corners > 0) & (corners < end)])
    marks = [corners]
    for _ in range(_HALVINGS):
        k = np.searchsorted(mesh[1:-1], grid)
        s = ((grid - mesh[k]) / np.diff(mesh)[k])[:, None]
        middles = (mesh[:-1] + mesh[1:]) / 2
        first, last = values(mesh[:-1], 0, middles), values(mesh[1:], 0, middles)
        truth = np.nan_to_num(values(grid, 0, middles[k]), posinf=0.0, neginf=0.0) if len(jumps) else truth
        sides = (1 - 2 * s) * ((1 - s) * first[k] - s * last[k])
        parabola = sides + 4 * s * (1 - s) * values(middles, 0)[k]
        coarse = np.unique(k[(np.abs(parabola - truth) > _STRAY * size).any(axis=1)])
        if not len(coarse):
            break
        marks += [mesh[coarse], middles[coarse], mesh[coarse + 1]]
        mesh = np.union1d(mesh, middles[coarse])
    found = np.concatenate(marks)
    return Events(corners, _with(jumps, _apart(found[found < end], _SAME * end), _SAME * end), period, jumps)


def stops_between(
    model: Model, times: Array, *, with_profit: bool = False, with_limits: bool = False
) -> Array:
    """Where an integrator must stop, beside the `times` themselves, to miss nothing that happens in t."""
    equations = model.equations
    watched = [equations.profit] * with_profit + [equations.limits] * with_limits
    if (
        times[-1] <= 0
        or model.kind == "discrete"
        or (model.autonomous and not equations.depends_on_time(*watched))
    ):
        return np.empty(0)
    # Up to a power of two, so that calls with different ends share the search.
    stops = _stops(model, 2.0 ** math.ceil(math.log2(times[-1]))).marks_in(times[0], times[-1])
    k = np.searchsorted(times, stops)
    return stops[np.minimum(times[k] - stops, stops - times[k - 1]) > _ROUNDING * stops]


@functools.lru_cache(maxsize=32)
def _stops(model: Model, end: float) -> Events:
    scales = scales_of(model)
    seasons = seasons_of(model, scales.x, model.held + scales.u)
    if seasons.period:
        return events_of(model, end, seasons.shortest / _RESOLVED_WITHIN, seasons.period)
    stride = max(min(seasons.shortest, end / _FEWEST_STOPS), end / _MOST_SAMPLES)
    events = events_of(model, end, stride / _RESOLVED_WITHIN, None)
    marks = _with(events.jumps, np.union1d(events.marks, np.arange(0.0, end, stride)), _ROUNDING * end)
    return replace(events, marks=marks)


def _with(exact: Array, others: Array, gap: float) -> Array:
    """The exact times, and those of the others that are not within `gap` of one."""
    near = np.searchsorted(exact, others + gap) > np.searchsorted(exact, others - gap)
    return np.union1d(exact, others[~near])


def _apart(times: Array, gap: float) -> Array:
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > gap]
