"""A polytope that holds every feasible path from the start.

The case's limits give a box, which its constraints may shrink. No feasible path leaves that. Within it each
further face a·x ≤ b is a barrier: a·f < 0 on the whole face, for every effort, so no path can cross it. The
faces are those of a box and, where no box will do, one oblique cut, as a predator and its prey need.

Faces start beside the start, and move outwards while samples show a flow across them. Interval arithmetic
then proves each one, and any that it cannot prove moves on. The faces are in the order: upper, lower, cut.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from harvest.model.batch import TINY, Array, Indices, Mask
from harvest.model.interval import Enclosure, Interval
from harvest.model.sampling import spread
from harvest.model.scaling import scales_of
from harvest.optimal.bellman.bound.forms import forms_of
from harvest.optimal.bellman.bound.statement import NoBound, Statement

_STEPS = np.geomspace(0.02, 1e3, 60)  # how far out a face may lie, in its stock's scales: each 20% further
_NEAREST = 30.0  # a face within e⁻³⁰ of the way to a limit is put on the limit
_SLOPES = {2: 2.0 ** np.arange(-6, 7), 3: np.append(0.0, 4.0 ** np.arange(-4, 3))}  # of a cut, in scales
_SAMPLES = 12  # on a face, for each state
_PROOFS = 8  # the attempts at a proof, with the faces further out each time
_BOXES, _HALVINGS = 4000, 40  # the most that one proof may hold at once, and its depth
_TRIALS, _ZOOMS = 65, 9  # of the search for the edge of a constraint; 64⁹ exhausts double precision
_FAR = 1e9  # scales, beyond which no such edge is sought


@dataclass(frozen=True)
class Polytope:
    box: Interval  # of the states, then the efforts
    weights: Array  # weights·x ≤ level; they are all zero if there is no cut
    level: float
    barriers: int  # the faces that are not limits of the case

    def meets(self, states: Interval) -> Mask:
        return (states * self.weights).sum().lo <= self.level


def limited(problem: Statement) -> Interval:
    """A box that holds every feasible (x, u), and is finite along the efforts."""
    model, scales = problem.model, scales_of(problem.model)
    limits = _limits(problem, np.append(scales.x, scales.u))
    if not limits[: model.n].holds(problem.start).all() or (limits.lo > limits.hi).any():
        raise NoBound("the constraints cannot be met at the start")
    for name, low, high in zip(
        model.equations.efforts, limits.lo[model.n :], limits.hi[model.n :], strict=True
    ):
        if not np.isfinite(high - low):
            raise NoBound(f"the effort {name} has no {'lower' if np.isfinite(high) else 'upper'} limit")
    return limits


@np.errstate(all="ignore")
def region_of(problem: Statement) -> Polytope:
    model, scales, limits = problem.model, scales_of(problem.model), limited(problem)
    slopes = itertools.product(_SLOPES.get(model.n, ()), repeat=model.n)
    # The last weight is 1, so that no direction is tried twice.
    cuts = np.array([s for s in slopes if np.count_nonzero(s) > 1 and s[np.flatnonzero(s)[-1]] == 1])
    for weights in (np.zeros((1, model.n)), cuts.reshape(-1, model.n) / scales.x):
        if len(weights) and (found := _Faces(problem, limits, scales.x, weights).proved()):
            return found
    raise NoBound("no bounded region was found that holds every path")


def _limits(problem: Statement, size: Array) -> Interval:
    """The case's limits on z, less each end in which some constraint is surely broken."""
    model, slack = problem.model, Enclosure([problem.z], [problem.slack])
    ends = np.array([np.append(model.x_min, model.u_min), np.append(model.x_max, model.u_max)])
    for i in range(model.n, len(size)):
        if not ca.depends_on(ca.vertcat(problem.rate, problem.profit, problem.slack), problem.z[i]):
            ends[:, i] = model.held[i - model.n]
    for i, side in itertools.product(range(len(size)), (0, 1)):
        if not ca.depends_on(problem.slack, problem.z[i]):
            continue
        outer, inner = np.clip(ends[[side, 1 - side], i], -_FAR * size[i], _FAR * size[i])
        for _ in range(2 * _ZOOMS):
            slabs = np.repeat(ends[:, None], _TRIALS, axis=1)
            slabs[1 - side, :, i] = trials = np.linspace(outer, inner, _TRIALS)
            broken = int(np.cumprod((slack(Interval(*slabs))[0].hi < 0).any(axis=1)).sum())
            if not broken:
                break
            ends[side, i] = outer = trials[broken - 1]
            inner = trials[min(broken, _TRIALS - 1)]
    return Interval(*ends)


class _Faces:
    """A polytope for each of several cuts. `steps` is (cuts, faces), and says how far out each face lies."""

    def __init__(self, problem: Statement, limits: Interval, size: Array, weights: Array) -> None:
        n, start = problem.model.n, problem.start
        self.model, self.n, self.efforts = problem.model, n, limits[n:]
        self.problem, self.rate = problem, Enclosure([problem.z], [problem.rate])
        sides = np.vstack([np.eye(n), -np.eye(n)])
        self.normals = np.concatenate([np.tile(sides, (len(weights), 1, 1)), weights[:, None]], axis=1)
        walls = np.append(limits.hi[:n], -limits.lo[:n])
        self.walls = np.append(walls, np.inf if weights.any() else 0.0)  # the levels that need no proof
        here, reach = (self.normals @ start)[..., None], (np.abs(self.normals) @ size)[..., None]
        self.levels = np.minimum(here + reach * _STEPS, self.walls[:, None])  # (cuts, faces, steps)
        # A stock may fall to a tiny share of its start and no further, so a floor is approached by ratios.
        for i in np.flatnonzero(np.isfinite(limits.lo[:n])):
            left = np.exp(-_STEPS) * (_STEPS < _NEAREST)
            self.levels[:, n + i] = -(limits.lo[i] + (start[i] - limits.lo[i]) * left)
        self.steps = np.zeros(self.normals.shape[:2], dtype=np.intp)

    def proved(self) -> Polytope | None:
        n, alive = self.n, np.arange(len(self.steps))
        for attempt in range(_PROOFS):
            if not len(alive := self._settled(alive)):
                return None
            levels = self._levels(alive)
            best = int(np.argmin(np.prod(levels[:, :n] + levels[:, n:-1], axis=1)))
            normals, level = self.normals[alive[best]], levels[best]
            box = Interval(
                np.append(0.0 - level[n:-1], self.efforts.lo), np.append(level[:n], self.efforts.hi)
            )
            barriers = np.flatnonzero(level < self.walls)
            region = Polytope(box, normals[-1], float(level[-1]), len(barriers))
            if not (leaks := [k for k in barriers if not self._holds(region, normals[k], level[k])]):
                return region
            self.steps[np.ix_(alive, leaks)] += 1 + attempt
        return None

    def _levels(self, which: Indices) -> Array:
        return np.take_along_axis(self.levels[which], self.steps[which][..., None], axis=2)[..., 0]

    def _settled(self, alive: Indices) -> Indices:
        """Move the faces until no sample flows out. The polytopes that never stop are dropped."""
        moving = alive
        while len(moving := moving[(self.steps[moving] < len(_STEPS)).all(axis=1)]):
            leaks = self._leaks(moving)
            self.steps[moving] += leaks
            moving = moving[leaks.any(axis=1)]
        return alive[(self.steps[alive] < len(_STEPS)).all(axis=1)]

    def _leaks(self, which: Indices) -> Mask:
        n, levels, normals = self.n, self._levels(which), self.normals[which]
        low, high, weights = (
            -levels[:, None, None, n:-1],
            levels[:, None, None, :n],
            normals[:, None, None, -1],
        )
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=n)))
        x = low + (high - low) * np.vstack([corners, spread(_SAMPLES * n, n)])
        # Each sample is put on a face of the box, and then drawn back along it to within the cut.
        on = normals[:, :, None] != 0
        on[:, -1] = False
        face = normals[:, :, None] * levels[..., None, None]
        x, base = np.where(on, face, x), np.where(on, face, low)
        room = levels[:, -1, None, None] - (base * weights).sum(axis=-1)
        share = room / np.maximum(((x - base) * weights).sum(axis=-1), TINY)
        share[:, :-1] = np.minimum(share[:, :-1], 1.0) if weights.any() else 1.0
        x = np.minimum(base + share[..., None] * (x - base), high)
        there = np.broadcast_to(room >= 0, share.shape).copy()
        there[:, -1] = (x * weights)[:, -1].sum(axis=-1) >= levels[:, -1:] - _STEPS[0] * room[:, -1]
        shares = np.vstack(
            [np.zeros(self.model.m), np.ones(self.model.m), spread(self.model.m, self.model.m)]
        )
        u = self.efforts.lo + (self.efforts.hi - self.efforts.lo) * shares
        flow = (self.model.rate(x[..., None, :], u) * normals[:, :, None, None]).sum(axis=-1)
        return (there & (flow >= 0).any(axis=-1)).any(axis=-1) & (levels < self.walls)

    def _holds(self, region: Polytope, normal: Array, level: float) -> bool:
        """Whether normal·f < 0 wherever normal·x = level in the region, by bisection."""
        n, solved = self.n, int(np.flatnonzero(normal)[-1])
        others = np.where(np.arange(n) == solved, 0.0, normal)
        z = self.problem.z
        on_face = (level - ca.dot(ca.DM(others), z[:n])) / normal[solved]
        flow = ca.substitute(ca.dot(ca.DM(normal), self.problem.rate), z[solved], on_face)
        width = np.maximum(region.box.hi - region.box.lo, TINY)
        width[solved] = np.inf  # this state follows from the others, and is never halved
        lo, hi = region.box.lo[None].copy(), region.box.hi[None].copy()
        for _ in range(_HALVINGS):
            own = (level - (Interval(lo, hi)[:, :n] * others).sum()) / normal[solved] & region.box[solved]
            lo[:, solved], hi[:, solved] = own.lo, own.hi
            boxes = Interval(lo, hi)
            inwards = (self.rate(boxes)[0] * normal).sum().hi < 0
            doubt = (own.lo <= own.hi) & region.meets(boxes[:, :n]) & ~inwards
            if others.any() and doubt.any():  # along a cut, what one stock loses the other gains
                doubt[doubt] = ~(forms_of(flow, z, boxes[doubt])[0].span.hi < 0)
            if not 0 < doubt.sum() <= _BOXES:
                return not doubt.any()
            lo, hi = lo[doubt], hi[doubt]
            widest = np.arange(len(width)) == np.argmax((hi - lo) / width, axis=1)[:, None]
            middle = (lo + hi) / 2
            lo, hi = (
                np.vstack([lo, np.where(widest, middle, lo)]),
                np.vstack([np.where(widest, middle, hi), hi]),
            )
        return False
