"""Naming the arcs of a step policy.

Where the NLP leaves a step at a bound, the switching function has that bound's sign; where it leaves one
between its bounds, the function is zero on average. A run of such steps is a singular or constrained arc. A
single one holds a switch, which is placed so that the total effort stays the same, as in sum-up rounding
(Sager, Bock and Diehl, Mathematical Programming 133, 2012). Modes have the shape (N, m).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harvest.model.batch import Array, Indices, Mask
from harvest.optimal.dynamic.arcs.contacts import bound_contacts
from harvest.optimal.dynamic.arcs.settings import CHATTER, NAMING
from harvest.optimal.dynamic.discretise.mesh import divided, missing_events, on_jumps, shortest, through
from harvest.optimal.dynamic.discretise.path import (
    CONSTRAINED,
    FREE,
    MAX,
    MIN,
    STEP,
    Piecewise,
    constant,
    runs,
    widened,
)
from harvest.optimal.dynamic.discretise.radau import basis
from harvest.optimal.dynamic.discretise.settings import MESH, SCALING
from harvest.optimal.dynamic.nlp.settings import ARC_NLP


@dataclass(frozen=True)
class _Piece:
    """From `start`, an effort is in `mode`, under the limits that are active on the interval `source`."""

    start: float
    mode: int
    source: int


class _Neighbour(NamedTuple):
    mode: int
    level: float  # of its effort, where it meets the interval beside it


def name_arcs(path: Piecewise) -> Piecewise:
    """The path with every step resolved into arcs, and a mesh point at each switch."""
    if len(mesh := on_jumps(path.problem, path.t)) > len(path.t):
        path = path.on(mesh)
    bang_bang, modes, v, pieces = path.scaled.bang_bang, _classified(path), path.v.copy(), {}
    for j in np.flatnonzero(bang_bang).tolist():
        reader = _Reader(path, j, modes[:, j])
        pieces[j], v[:, 0, j] = reader.pieces(), reader.level
    switches = _merged(path, sorted((piece.start, j) for j, each in pieces.items() for piece in each[1:]))
    edges = np.union1d(list(switches.values()), path.t[1:-1][path.jumps])
    named = path.replace(v=v).on(through(path.t, edges))
    modes, active = (
        named.modes.copy(),
        named.active & ~(named.modes == STEP)[:, bang_bang].any(axis=1)[:, None],
    )
    for j, each in pieces.items():
        index = np.searchsorted([switches[piece.start] for piece in each[1:]], named.times(0.5)[:, 0])
        modes[:, j] = np.array([piece.mode for piece in each])[index]
        bound = modes[:, j] == CONSTRAINED
        active[bound] |= path.active[np.array([piece.source for piece in each])[index[bound]]]
    active = np.where((modes[:, bang_bang] == CONSTRAINED).any(axis=1, keepdims=True), active, named.active)
    return with_room(continuous_modes(named.replace(modes=modes, active=active)))


def continuous_modes(path: Piecewise) -> Piecewise:
    """Efforts that move continuously are free throughout, with more freedom near an active limit.

    Only one with an Inada condition is fixed while it rests on its lower bound, where H need not be concave.
    """
    scaled, limited = path.scaled, np.asarray(path.active.any(axis=1))
    modes = np.where(scaled.bang_bang, path.modes, np.where(widened(limited, 1), CONSTRAINED, FREE)[:, None])
    for j in np.flatnonzero(scaled.inada & ~scaled.bang_bang).tolist():
        resting = bound_contacts(path, j, upper=False).at(path.times(NAMING.shares)).any(axis=1)
        # Along a limit, σ is only as good as the limit's multiplier, which steps give in lumps.
        holding = limited & (path.v[:, 0, j] > scaled.v_limits[0][j] + ARC_NLP.resting)
        modes[resting & ~holding, j] = MIN
    if scaled.riding.any():  # where another effort holds the states on their corner
        held = (path.followed[:, :, None] & (path.midpoints().effort_gradient() != 0)).any(axis=1)
        modes[held & scaled.riding & (path.v[:, 0] < ARC_NLP.resting)] = MIN
    return path.replace(modes=np.where(path.closed, MIN, modes))


def with_room(path: Piecewise) -> Piecewise:
    """Enough intervals on every arc with a free effort, and no slivers, on which it would be noise."""
    mesh = []
    for first, past in runs(path.labels):
        points, free = path.t[first : past + 1], path.modes[first] >= FREE
        if (free & path.scaled.bang_bang & ~path.scaled.steering).any():
            points = _spaced(points, min(shortest(path.problem), float(np.ptp(points)) / (NAMING.fewest + 1)))
        mesh.append(divided(points, max(1, NAMING.fewest + 2 - len(points)) if free.any() else 1)[:-1])
    joint = on_jumps(path.problem, np.append(np.concatenate(mesh), path.t[-1]))
    return path.on(np.union1d(joint, missing_events(path.problem, joint)))


def _spaced(mesh: Array, gap: float) -> Array:
    """The mesh without the inner points that lie within `gap` of the one before, or of the end."""
    kept = [mesh[0]]
    for point in mesh[1:-1].tolist():
        if min(point - kept[-1], mesh[-1] - point) >= gap:
            kept.append(point)
    return np.array([*kept, mesh[-1]])


def _merged(path: Piecewise, switches: list[tuple[float, int]]) -> dict[float, float]:
    """Where each switch time goes once those that differ only by error are made one."""
    moved, last, owner, jumps = {}, -np.inf, -1, set(path.t[1:-1][path.jumps].tolist())
    for time, j in switches:
        k = path.interval_at(time)
        last = time if time in jumps else last
        near = (NAMING.one_switch if path.active[k].any() and j != owner else MESH.coincident) * path.h[k]
        last, owner = (last, j) if time - last < near else (time, j)
        moved[time] = last
    return moved


def _classified(path: Piecewise) -> Indices:
    """Each effort's mode on each interval."""
    problem, bang_bang, (low, high), level = (
        path.problem,
        path.scaled.bang_bang,
        path.scaled.v_limits,
        path.v[:, 0],
    )
    point, modes = path.midpoints(), path.step_modes
    modes = np.where((low == high) | path.closed, MIN, np.where(path.modes == STEP, modes, path.modes))

    # Each active limit takes up one effort that moves it: a continuous one if it can.
    effect, inside = (
        np.abs(point.effort_gradient()) * problem.u_scale,
        np.minimum(level - low, high - level) > NAMING.inside,
    )
    for k, i in np.argwhere(path.active & path.in_steps[:, None]):
        able = effect[k, i] > SCALING.on_bound * effect[k, i].max()
        if (able & inside[k] & ~bang_bang).any():
            continue
        able &= ~path.scaled.riding  # on its bound, it leaves a limit on the states alone
        steps = bang_bang & (path.modes[k] == STEP) & (low < high) & ~path.closed[k]
        choices = [steps & (able | ~able.any()) & (modes[k] == FREE)]
        # A limit that coincides with an effort's bound still needs an effort to carry its multiplier.
        if problem.limits[i].mixed or (k > 0 and path.active[k - 1, i]):
            choices += [steps & able & (modes[k] == side) for side in (MAX, MIN)]
        if takers := [int(np.argmax(choice)) for choice in choices if choice.any()]:
            modes[k, takers[0]] = CONSTRAINED
    return modes


class _Reader:
    """Reads one effort's steps from left to right. `level` loses the averages that hid a switch."""

    def __init__(self, path: Piecewise, j: int, modes: Indices) -> None:
        self.path, self.modes, self.j, self.step = path, modes, j, path.modes[:, j] == STEP
        self.regimes = np.cumsum(np.append(0, path.jumps))
        self.bounds = [float(bound[j]) for bound in path.scaled.v_limits]  # by MIN and MAX
        self.level = np.select([modes == MIN, modes == MAX], self.bounds, path.v[:, 0, j])

    def pieces(self) -> list[_Piece]:
        path, limits = self.path, self.path.active & (self.modes == CONSTRAINED)[:, None]
        stretches = runs(np.column_stack([self.modes, limits, self.regimes]))
        found = [piece for run in stretches for piece in self._read(*run)]
        starts = np.array([piece.start for piece in found])
        lasts = np.diff(starts, append=path.t[-1]) > MESH.sliver * path.h[path.interval_at(starts)]
        lasting = [piece for piece, kept in zip(found, lasts, strict=True) if kept]
        return [piece for i, piece in enumerate(lasting) if not i or not self._same(lasting[i - 1], piece)]

    def _same(self, one: _Piece, other: _Piece) -> bool:
        same_limits = (self.path.active[one.source] == self.path.active[other.source]).all()
        return one.mode == other.mode and bool(one.mode != CONSTRAINED or same_limits)

    def _beside(self, k: int, side: int) -> _Neighbour | None:
        if not 0 <= (k := k + side) < len(self.path) or self.regimes[k] != self.regimes[k - side]:
            return None
        edge = self.level[k] if self.step[k] else (basis(float(side < 0)) @ self.path.v[k, :, self.j])[0]
        return _Neighbour(int(self.modes[k]), float(edge))

    def _read(self, first: int, past: int) -> list[_Piece]:
        t, mode, last = self.path.t, int(self.modes[first]), past - 1
        before, after = self._beside(first, -1), self._beside(last, 1)
        if mode < FREE or not self.step[[first, last]].any() or (first == last and not (before or after)):
            return [_Piece(t[first], mode, first)]
        between_bounds = before and after and {before.mode, after.mode} == {MIN, MAX}
        # Where the optimum chatters, a few steps are switches that the mesh does not yet resolve.
        few = (
            CHATTER.arc - 1
            if self.path.scaled.steering[self.j] and (before or after)
            else 2 * bool(between_bounds)
        )
        if self.step[first] and (first == last or (past - first <= few and mode == FREE)):
            return self._switch(first, past, before, after)
        head, tail = self._edge(first, 1, past - first, before), self._edge(last, -1, past - first, after)
        return [
            _Piece(t[first], head[0], max(first - 1, 0)),
            _Piece(t[first] + head[1], mode, min(first + 1, last)),
            _Piece(t[past] - tail[1], tail[0], min(past, len(self.path) - 1)),
        ]

    def _switch(
        self, first: int, past: int, before: _Neighbour | None, after: _Neighbour | None
    ) -> list[_Piece]:
        """Steps too few to be an arc: a switch between their neighbours, or a short pulse."""
        start, length = self.path.t[first], self.path.t[past] - self.path.t[first]
        mean = float(self.level[first:past] @ self.path.h[first:past] / length)
        left, right = before or after, after or before
        assert left and right
        opening, source = (
            _Piece(start, left.mode, first - 1 if before else past),
            past if after else first - 1,
        )
        self.level[first:past] = left.level if left.mode >= FREE else right.level
        if min(left.level, right.level) < mean < max(left.level, right.level):
            share = (mean - right.level) / (left.level - right.level)
            return [opening, _Piece(start + share * length, right.mode, source)]
        base = (left.level + right.level) / 2
        side = MAX if mean > base else MIN
        width = length * (mean - base) / (self.bounds[side] - base) if mean != base else 0.0
        begins = start + (length - width) * (0.0 if not before else 1.0 if not after else 0.5)
        return [opening, _Piece(begins, side, first), _Piece(begins + width, right.mode, source)]

    def _edge(self, k: int, inward: int, count: int, beside: _Neighbour | None) -> tuple[int, float]:
        """The mode and duration of the part of an arc's end step that belongs to something else."""
        inner = float(self.level[k + inward]) if count > 1 else 0.0
        excess, h = self.level[k] - inner, self.path.h[k]
        if not self.step[k] or count < 2 or excess == 0:
            return int(self.modes[k]), 0.0
        if beside and beside.level != inner and 0 <= (share := excess / (beside.level - inner)) <= 1:
            self.level[k] = inner
            return beside.mode, share * h
        if count > 2:
            # It hides a short bang arc if the arc's own slope, measured further in, cannot explain it.
            widths = self.path.h[[k, k + inward, k + 2 * inward]]
            slope = abs(inner - self.level[k + 2 * inward]) * max(1.0, widths[:2].sum() / widths[1:].sum())
            jump = min(abs(beside.level - inner), 1.0) if beside else 0.0
            if abs(excess) > np.dot(NAMING.explained, [slope, jump, abs(inner), 1.0]):
                side, self.level[k] = MAX if excess > 0 else MIN, inner
                return side, h * min(1.0, excess / (self.bounds[side] - inner))
        return int(self.modes[k]), 0.0


def without_arcs(path: Piecewise, arcs: tuple[tuple[int, int], ...]) -> Piecewise:
    """The path with some very short arcs given to their neighbours."""
    keep = np.ones(len(path), dtype=bool)
    for first, past in arcs:
        keep[first:past] = False
    starts, fixed = path.t[:-1].copy(), np.append(True, path.jumps)
    for k in np.flatnonzero(~keep[:-1]):
        if fixed[k]:
            starts[k + 1], fixed[k + 1] = starts[k], True
    mesh = np.append(starts[keep], path.t[-1])
    return path.select(keep, mesh).started_at(path.at(path.y, path.t[0]))


def as_steps(path: Piecewise, where: Mask, pieces: int | Indices) -> Piecewise:
    """The path with the arcs on some intervals undecided again, on a finer mesh there."""
    modes = np.where(where[:, None] & path.scaled.bang_bang, STEP, path.modes)
    finer = path.replace(modes=modes).on(divided(path.t, np.where(where, pieces, 1)))
    return finer.replace(v=np.where((finer.modes == STEP)[:, None], constant(finer.v[:, 0]), finer.v))
