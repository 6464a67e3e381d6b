"""Naming the arcs of a step policy.

Where the NLP leaves a step at a bound, the switching function has that bound's sign; where it leaves one
between its bounds, the function is zero on average. A run of such steps is a singular or constrained arc. A
single one holds a switch, which is placed so that the total effort stays the same.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from harvest.model.batch import Array
from harvest.optimal.dynamic.arcs.fine import arc_labels
from harvest.optimal.dynamic.arcs.kinks import bound_contacts
from harvest.optimal.dynamic.discretise.mesh import divided, shortest, spaced, through, unmarked
from harvest.optimal.dynamic.discretise.path import BOUND, FREE, MAX, MIN, STEP, Piecewise, constant, runs
from harvest.optimal.dynamic.discretise.radau import basis
from harvest.optimal.dynamic.discretise.scaling import Scaled

Modes = NDArray[np.int_]


@dataclass(frozen=True)
class _Piece:
    """From `start`, an effort is in `mode`, under the limits held on the interval `source`."""

    start: float
    mode: int
    source: int


def name_arcs(scaled: Scaled, path: Piecewise) -> Piecewise:
    """The path with every step resolved into arcs, and a mesh point at each switch."""
    modes, takes = _classify(scaled, path)
    v, pieces = path.v.copy(), {}
    for j in np.flatnonzero(scaled.switching):
        reader = _Reader(scaled, path, int(j), modes[:, j], takes[:, j])
        pieces[j] = reader.pieces()
        v[:, 0, j] = reader.level
    switches = _merged(path, np.array([piece.start for each in pieces.values() for piece in each[1:]]))
    named = path.replace(v=v).on(through(path.t, np.unique(switches[1]), np.empty(0)))
    middle = named.times(0.5)[:, 0]
    modes, held = (
        named.modes.copy(),
        named.held & ~(named.modes == STEP)[:, scaled.switching].any(axis=1)[:, None],
    )
    for j, each in pieces.items():
        starts = [
            each[0].start,
            *(switches[1][np.searchsorted(switches[0], piece.start)] for piece in each[1:]),
        ]
        index = np.searchsorted(starts, middle) - 1
        modes[:, j] = np.array([piece.mode for piece in each])[index]
        bound = modes[:, j] == BOUND
        held[bound] |= path.held[np.array([piece.source for piece in each])[index[bound]]]
    free = ~(modes[:, scaled.switching] == BOUND).any(axis=1)
    held[free] = named.held[free]
    return with_room(scaled, smooth_modes(scaled, named.replace(modes=modes, held=held)))


def smooth_modes(scaled: Scaled, path: Piecewise) -> Piecewise:
    """Efforts that move continuously are free throughout, with more freedom near an active limit.

    Only a steep one is fixed while it rests on its lower bound, where H need not be concave in it.
    """
    near = np.convolve(path.held.any(axis=1), np.ones(3))[1:-1] > 0
    modes = np.where(scaled.switching, path.modes, np.where(near, BOUND, FREE)[:, None])
    for j in np.flatnonzero(scaled.steep & ~scaled.switching).tolist():
        resting = bound_contacts(scaled, path, j, upper=False).at(path.times([0.02, 0.5, 0.98])).any(axis=1)
        # Along a limit, σ is only as good as the limit's multiplier, which steps give in lumps.
        holding = path.held.any(axis=1) & (path.v[:, 0, j] > scaled.v_limits[0][j] + 1e-3)
        modes[resting & ~holding, j] = MIN
    return path.replace(modes=modes)


def with_room(scaled: Scaled, path: Piecewise) -> Piecewise:
    """Three intervals or more on every arc with a free effort, and no slivers, on which it would be noise."""
    mesh = []
    for first, past in runs(arc_labels(scaled, path)):
        points = path.t[first : past + 1]
        if (path.modes[first] >= FREE).any():
            if (path.modes[first, scaled.switching] >= FREE).any():
                points = spaced(points, min(shortest(scaled), float(np.ptp(points)) / 4))
            points = divided(points, np.full(len(points) - 1, max(1, 5 - len(points))))
        mesh.append(points[:-1])
    joint = np.append(np.concatenate(mesh), path.t[-1])
    return path.on(np.union1d(joint, unmarked(scaled, joint)))


def _merged(path: Piecewise, times: Array) -> tuple[Array, Array]:
    """The sorted switch times, and where each goes once those that differ only by error are made one."""
    times = np.sort(times)
    moved, k = times.copy(), path.interval_at(times)
    for i in range(1, len(times)):
        near = (0.1 if path.held[k[i]].any() else 1e-7) * path.h[k[i]]
        if times[i] - moved[i - 1] < near:
            moved[i] = moved[i - 1]
    return times, moved


def _classify(scaled: Scaled, path: Piecewise) -> tuple[Modes, Modes]:
    """Each effort's mode on each interval, and a code for the limits that bind it there."""
    problem, (low, high) = scaled.problem, scaled.v_limits
    point, level = scaled.natural(path, path.times(0.5)[:, 0]), path.v[:, 0]
    modes = np.select([level <= low + 1e-9, level >= high - 1e-9], [MIN, MAX], FREE)
    # An effort on a vanishing stock earns too little for the NLP to settle it, but σ still has a sign.
    switching, terms, _ = scaled.pressure(point)
    rate, _, f_u = problem.model.equations.linearised(point.x, point.u, point.t[:, None], problem.model.p)
    effect = (np.abs(f_u) / problem.x_scale[:, None]).max(axis=1)
    idle = (effect <= 2e-2 * effect.max(axis=0)) & (np.abs(switching) >= 3e-3 * terms) & (modes == FREE)
    falling = (rate[:, :, None] < -1e-2 * np.abs(f_u) * problem.u_scale) & (f_u != 0)
    idle &= ~path.held.any(axis=1, keepdims=True) & (
        falling.any(axis=1) | (effect <= 1e-6 * effect.max(axis=0))
    )
    modes = np.where(idle, np.where(switching > 0, MAX, MIN), modes)
    modes = np.where(low == high, MIN, np.where(path.modes == STEP, modes, path.modes))

    grip = np.abs(problem.grip(point.x, point.u, point.t))
    for k in np.flatnonzero(path.held.any(axis=1) & (path.modes == STEP).any(axis=1)):
        for i in np.flatnonzero(path.held[k]):
            able = grip[k, i] * problem.u_scale > 1e-9 * (grip[k, i] * problem.u_scale).max()
            inside = (level[k] > low + 1e-4) & (level[k] < high - 1e-4)
            if (able & inside & ~scaled.switching).any():
                continue
            steps = scaled.switching & (path.modes[k] == STEP) & (low < high)
            choices = [steps & (able | ~able.any()) & (modes[k] == FREE)]
            # A limit that coincides with an effort's bound still needs an effort to carry its multiplier.
            if problem.limits[i].mixed or (k > 0 and path.held[k - 1, i]):
                choices += [steps & able & (modes[k] == side) for side in (MAX, MIN)]
            if takers := [int(np.argmax(choice)) for choice in choices if choice.any()]:
                modes[k, takers[0]] = BOUND
    code = np.unique(path.held, axis=0, return_inverse=True)[1].reshape(-1, 1) + 1
    return modes, np.where(modes == BOUND, code, 0)


class _Reader:
    """Reads one effort's steps from left to right."""

    def __init__(self, scaled: Scaled, path: Piecewise, j: int, modes: Modes, takes: Modes) -> None:
        self.path, self.modes, self.j = path, modes, j
        self.bounds = {MIN: float(scaled.v_limits[0][j]), MAX: float(scaled.v_limits[1][j])}
        self.step = path.modes[:, j] == STEP
        self.level = np.select([modes == MIN, modes == MAX], list(self.bounds.values()), path.v[:, 0, j])
        self.runs = runs(np.column_stack([modes, takes]))

    def pieces(self) -> list[_Piece]:
        found: list[_Piece] = []
        for first, past in self.runs:
            found += self._read(first, past)
        ends = [piece.start for piece in found[1:]] + [self.path.t[-1]]
        lasting = [
            piece
            for piece, end in zip(found, ends, strict=True)
            if end - piece.start > 1e-6 * self.path.h[self.path.interval_at(piece.start)]
        ]
        lasting[0] = _Piece(self.path.t[0], lasting[0].mode, lasting[0].source)
        return [piece for i, piece in enumerate(lasting) if not i or not self._same(lasting[i - 1], piece)]

    def _same(self, one: _Piece, other: _Piece) -> bool:
        same_limits = (self.path.held[one.source] == self.path.held[other.source]).all()
        return one.mode == other.mode and bool(one.mode != BOUND or same_limits)

    def _beside(self, k: int, side: int) -> tuple[int, float] | None:
        """The mode of the interval next to k, and its effort where the two meet."""
        if not 0 <= k + side < len(self.path):
            return None
        k += side
        edge = self.level[k] if self.step[k] else (basis(float(side < 0)) @ self.path.v[k, :, self.j])[0]
        return int(self.modes[k]), float(edge)

    def _read(self, first: int, past: int) -> list[_Piece]:
        t, mode, last = self.path.t, int(self.modes[first]), past - 1
        before, after = self._beside(first, -1), self._beside(last, 1)
        if (
            mode < FREE
            or not (self.step[first] or self.step[last])
            or (first == last and not (before or after))
        ):
            return [_Piece(t[first], mode, first)]
        between_bounds = before is not None and after is not None and {before[0], after[0]} == {MIN, MAX}
        if self.step[first] and (first == last or (past - first == 2 and between_bounds and mode == FREE)):
            return self._switch(first, past, before, after)
        head, tail = self._edge(first, 1, past - first, before), self._edge(last, -1, past - first, after)
        source = min(first + 1, last)
        return [
            _Piece(t[first], head[0], max(first - 1, 0)),
            _Piece(t[first] + head[1], mode, source),
            _Piece(t[past] - tail[1], tail[0], min(past, len(self.path) - 1)),
        ]

    def _switch(
        self, first: int, past: int, before: tuple[int, float] | None, after: tuple[int, float] | None
    ) -> list[_Piece]:
        """Steps too few to be an arc: a switch between their neighbours, or a short pulse."""
        start, length = self.path.t[first], self.path.t[past] - self.path.t[first]
        mean = float(self.level[first:past] @ self.path.h[first:past] / length)
        left, right = before or after, after or before
        assert left and right
        left_source, right_source = first - 1 if before else past, past if after else first - 1
        self.level[first:past] = left[1] if left[0] >= FREE else right[1]
        if min(left[1], right[1]) < mean < max(left[1], right[1]):
            share = (mean - right[1]) / (left[1] - right[1])
            return [
                _Piece(start, left[0], left_source),
                _Piece(start + share * length, right[0], right_source),
            ]
        base = (left[1] + right[1]) / 2
        side = MAX if mean > base else MIN
        width = length * (mean - base) / (self.bounds[side] - base) if mean != base else 0.0
        begins = start + (length - width) * (0.0 if not before else 1.0 if not after else 0.5)
        return [
            _Piece(start, left[0], left_source),
            _Piece(begins, side, first),
            _Piece(begins + width, right[0], right_source),
        ]

    def _edge(self, k: int, inward: int, count: int, beside: tuple[int, float] | None) -> tuple[int, float]:
        """The mode and duration of the part of an arc's end step that belongs to something else."""
        inner = float(self.level[k + inward]) if count > 1 else 0.0
        excess, h = self.level[k] - inner, self.path.h[k]
        if not self.step[k] or count < 2 or excess == 0:
            return int(self.modes[k]), 0.0
        if beside and beside[1] != inner and 0 <= (share := excess / (beside[1] - inner)) <= 1:
            self.level[k] = inner
            return beside[0], share * h
        if count > 2:
            # Allow for the arc's own slope, measured further in.
            widths = self.path.h[[k, k + inward, k + 2 * inward]]
            slope = abs(inner - self.level[k + 2 * inward]) * max(1.0, widths[:2].sum() / widths[1:].sum())
            # Steps also overshoot a little after a jump.
            overshoot = 0.4 * min(abs(beside[1] - inner), 1.0) if beside else 0.0
            if abs(excess) > 2.5 * slope + overshoot + 2e-3 * abs(inner) + 1e-5:
                side = MAX if excess > 0 else MIN
                self.level[k] = inner
                return side, h * min(1.0, excess / (self.bounds[side] - inner))
        return int(self.modes[k]), 0.0


def without_arcs(path: Piecewise, arcs: tuple[tuple[int, int], ...]) -> Piecewise:
    """The path with some very short arcs given to their neighbours."""
    keep = np.ones(len(path), dtype=bool)
    for first, past in arcs:
        keep[first:past] = False
    mesh = np.append(path.t[:-1][keep], path.t[-1])
    shorter = path.select(keep, np.append(path.t[0], mesh[1:]))
    y = shorter.y.copy()
    y[0, 0] += basis(0.0)[0] @ (path.y[0] - y[0])
    return shorter.replace(y=y)


def as_steps(scaled: Scaled, path: Piecewise, where: NDArray[np.bool_], pieces: int | Modes) -> Piecewise:
    """The path with the arcs on some intervals undecided again, on a finer mesh there."""
    modes = np.where(where[:, None] & scaled.switching, STEP, path.modes)
    finer = path.replace(modes=modes).on(divided(path.t, np.where(where, pieces, 1)))
    return finer.replace(v=np.where((finer.modes == STEP)[:, None], constant(finer.v[:, 0]), finer.v))
