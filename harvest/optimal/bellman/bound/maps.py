"""The bound in discrete time, from Bellman's inequality.

With β = 1/(1 + δ) and r = π + βW(F) − W, the sum of βᵗ·r along a feasible path that stays in a box gives

    Σ βᵗ π ≤ W(x₀) + max r / (1 − β).

W is a cubic spline again, but W(F) is no polynomial on a cell, so r is bounded by `branching`, with W
expanded about each small box and about its image. A linear programme makes W(x₀) least with r ≤ 0 at some
points, and each round adds those at which the last W failed most (Hettich and Kortanek, SIAM Review 35,
1993).
"""

from __future__ import annotations

import dataclasses
import functools
import math

import casadi as ca
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from harvest.model.batch import Array, Mask
from harvest.model.equations import column
from harvest.model.interval import Interval
from harvest.model.sampling import spread
from harvest.model.scaling import scales_of
from harvest.optimal.bellman.bound.branching import Branching, Line
from harvest.optimal.bellman.bound.cells import Grid
from harvest.optimal.bellman.bound.programme import Blocks, minimise
from harvest.optimal.bellman.bound.region import Polytope, limited
from harvest.optimal.bellman.bound.residual import DEGREE, Certificate, spline
from harvest.optimal.bellman.bound.settings import MAPS
from harvest.optimal.bellman.bound.statement import NoBound, Statement

_ROUNDING = 1e-12  # of the terms of W's expansion: some thousands of roundings, where it takes some dozens


@dataclasses.dataclass(frozen=True)
class MapCertificate(Certificate):
    def residual(self, problem: Statement, x: Array, u: Array) -> Array:
        """r/(1 − β)."""
        value, (rate, profit, _) = spline(self.grid, self.c), problem.flows(x, u)
        later = value(np.nan_to_num(x + rate))[..., 0] / (1 + problem.discount)
        return (profit[..., 0] + later - value(x)[..., 0]) * problem.model.perpetuity(problem.discount)


def within(problem: Statement, low: Array, high: Array) -> Statement:
    """A feasible path keeps its states within these, and to the constraints on them, a period later too."""
    n, z = problem.model.n, problem.z
    alone = column(g for g in problem.slack.elements() if not ca.depends_on(g, z[n:]))
    ends = [
        side * (problem.onward[i] - end[i])
        for side, end in ((1, low), (-1, high))
        for i in np.flatnonzero(np.isfinite(end)).tolist()
    ]
    return dataclasses.replace(
        problem, slack=column([problem.slack, ca.substitute(alone, z[:n], problem.onward), *ends])
    )


def _feasible(problem: Statement, box: Interval, z: Array) -> Mask:
    n = problem.model.n
    rate, profit, slack = problem.flows(z[:, :n], z[:, n:])
    return np.asarray(
        box.holds(z).all(axis=1) & (slack >= 0).all(axis=1) & np.isfinite(rate + profit).all(axis=1)
    )


def _places(problem: Statement, box: Interval, shares: Array) -> Array:
    """Points (·, n + m) at shares of the way across, crowded towards a lower end that the start is near."""
    width, n = box.hi - box.lo, problem.model.n
    near = np.append((problem.start - box.lo[:n]) / width[:n], np.zeros(problem.model.m))
    near = np.fmax(near, MAPS.nearest)
    return np.where(shares < 1, box.lo + width * near * np.expm1(shares * np.log1p(1 / near)), box.hi)


def _samples(problem: Statement, box: Interval, count: int) -> Array:
    """Feasible ones, some of them on the faces."""
    z = _places(problem, box, np.clip(MAPS.faces * (spread(count, len(box.lo)) - 0.5) + 0.5, 0, 1))
    return z[_feasible(problem, box, z)]


def region_of(problem: Statement) -> Polytope:
    """A box that the map takes into itself. It grows while samples leave it, or a face cannot be proved."""
    problem = within(problem, problem.model.x_min, problem.model.x_max)
    model, n, size, branching = problem.model, problem.model.n, scales_of(problem.model).x, Branching(problem)
    low, high = np.where(np.isfinite(model.x_min), model.x_min, problem.start), problem.start
    walls = np.append(model.x_max, -model.x_min)
    faces = np.minimum(np.append(high, -low) + MAPS.margin * np.tile(size, 2), walls)
    for _ in range(MAPS.growths):
        narrowed = dataclasses.replace(model, x_min=0.0 - faces[n:], x_max=faces[:n])
        box = limited(dataclasses.replace(problem, model=narrowed))
        z = _samples(problem, box, MAPS.samples)
        onward = z[:, :n] + problem.flows(z[:, :n], z[:, n:])[0]
        reached = np.hstack([onward, -onward]).max(axis=0, initial=-np.inf)
        room = MAPS.margin * (faces + np.roll(faces, n))
        leaks = (reached > faces - room / 2) & (faces < walls)
        for k in np.flatnonzero(faces < walls) if not leaks.any() else ():
            a = np.append(0.0, np.vstack([np.eye(n), -np.eye(n)])[k])[None]
            line = Line(a, np.zeros((1, n)), -faces[k : k + 1])
            over = branching.most(
                box, lambda *_, line=line: line, lambda z: np.nan * z[:, 0], 0.0, MAPS.boxes[0]
            )[0]
            leaks[k] = over > 0
        if not leaks.any():
            return Polytope(box, np.zeros(n), 0.0, int((faces < walls).sum()))
        faces = np.where(leaks, np.minimum(np.maximum(faces, reached) + room, walls), faces)
        if not (np.abs(faces) < MAPS.far * np.tile(size, 2)).all():
            break
    raise NoBound("no bounded region was found that holds every path")


def _slope(c: Array, edges: Array, axis: int) -> Array:
    """The coefficients of a spline's derivative along an axis."""
    degree = c.shape[axis] - len(edges) + 1
    knots = np.pad(edges, degree - 1, mode="edge")
    return np.moveaxis(
        degree * np.diff(np.moveaxis(c, axis, -1)) / (knots[degree:] - knots[:-degree]), -1, axis
    )


class _Expansion:
    """W about many points, with a bound on what its second derivatives add.

    For a bound from below, give −W.
    """

    def __init__(self, grid: Grid, c: Array) -> None:
        from scipy.ndimage import maximum_filter  # slow to import

        self.grid, self.spline, self.size, n = grid, spline(grid, c), np.abs(c).max(), len(grid)
        cells = np.array([len(edges) - 1 for edges in grid])
        bends = np.empty((*cells, n, n))
        for i, j in np.ndindex(n, n):
            bend = _slope(_slope(c, grid[i], i), grid[j], j)
            bend = np.maximum(bend, 0.0 if i == j else -bend)
            windows = sliding_window_view(bend, tuple(np.array(bend.shape) - cells + 1))
            bends[..., i, j] = windows.max(axis=tuple(range(n, 2 * n)))
        # The most within no cells of each, within one, and so on.
        self.bends = np.array(
            [maximum_filter(bends, [2 * k + 1] * n + [1, 1], mode="nearest") for k in range(cells.max())]
        )

    def __call__(self, boxes: Interval) -> tuple[Array, Array]:
        """On each box, W is at most slope·x + level."""
        x, n = (boxes.lo + boxes.hi) / 2, len(self.grid)
        first, cell, last = (
            np.array([np.searchsorted(edges[1:-1], z[:, i]) for i, edges in enumerate(self.grid)])
            for z in (boxes.lo, x, boxes.hi)
        )
        bend, reach = (
            self.bends[np.maximum(cell - first, last - cell).max(axis=0), *cell],
            (boxes.hi - boxes.lo) / 2,
        )
        slope = np.column_stack([self.spline(x, nu=nu) for nu in np.eye(n, dtype=int)])
        rounding = _ROUNDING * (self.size + np.abs(slope * x).sum(axis=1))
        error = np.einsum("ki,kij,kj->k", reach, bend, reach) * (0.5 + _ROUNDING) + rounding
        return slope, self.spline(x) - (slope * x).sum(axis=1) + error


def _line(
    above: _Expansion, below: _Expansion, states: Interval, fade: float, boxes: Interval, images: Interval
) -> Line:
    """Every feasible point has its image in the region."""
    ends = np.nan_to_num(images.lo, nan=-np.inf), np.nan_to_num(images.hi, nan=np.inf)
    later, level = above(Interval(*(np.clip(end, states.lo, states.hi) for end in ends)))
    now, own = below(boxes[:, : len(states.lo)])
    return Line(np.column_stack([np.ones(len(now)), fade * later]), now, fade * level + own)


def tightest(problem: Statement, region: Polytope) -> Certificate:
    n, box, branching = problem.model.n, region.box, Branching(problem)
    fade, lasting = 1 / (1 + problem.discount), problem.model.perpetuity(problem.discount)
    grid = list(_places(problem, box, np.linspace(0, 1, MAPS.cells[n - 1] + 1)[:, None]).T[:n])
    shape = tuple(len(edges) - 1 + DEGREE for edges in grid)
    basis = spline(grid, np.eye(width := math.prod(shape)).reshape(*shape, width))

    def rows(z: Array) -> tuple[Array, Array]:
        rate, profit, _ = problem.flows(z[:, :n], z[:, n:])
        return lasting * (fade * basis(z[:, :n] + rate) - basis(z[:, :n])), lasting * profit[:, 0]

    def exact(found: Certificate, z: Array) -> Array:
        return np.where(
            _feasible(problem, box, z), found.residual(problem, z[:, :n], z[:, n:]) / lasting, np.nan
        )

    if not len(z := _samples(problem, box, MAPS.rows * width)):
        raise NoBound("the constraints cannot be met")
    first = np.hstack([np.tile(problem.start, (len(z), 1)), z[:, n:]])[: MAPS.rows * DEGREE]
    (matrix, profit), certificates = (
        rows(np.vstack([first[_feasible(problem, box, first)], z])),
        list[Certificate](),
    )
    cost, typical = basis(problem.start) + MAPS.everywhere / width, problem.typical * lasting
    for left in reversed(range(MAPS.rounds[n - 1])):
        gain = np.maximum(profit, -MAPS.ruin * typical)
        most = np.full(width, MAPS.range * (np.abs(gain).max() or 1.0))
        blocks = Blocks(matrix[None], np.arange(width)[None], width)
        c = minimise(cost, blocks, -gain[None], -most, most, most / 2, MAPS.accuracy * MAPS.enough[n - 1])[0]
        found = MapCertificate(float(basis(problem.start) @ c), 0.0, grid, c.reshape(*shape, 1), 0, False)
        above, below = (_Expansion(grid, side * c.reshape(shape)) for side in (1, -1))
        line = functools.partial(_line, above, below, box[:n], fade)
        enough = MAPS.enough[n - 1] * max(abs(found.upper), MAPS.enough[n - 1] * typical)
        for (
            limit
        ) in MAPS.boxes:  # the greater effort is made only for a W that seems to be good, or is the last
            top, z, failed = branching.most(
                box, line, functools.partial(exact, found), enough / lasting, limit
            )
            settled = not np.nanmax(failed, initial=0.0) * lasting > enough
            if top * lasting <= 2 * enough or (left and not settled):
                break
        excess = top * lasting + _ROUNDING * (abs(top) * lasting + np.abs(c).max())
        certificates.append(
            dataclasses.replace(found, upper=found.upper + excess, excess=excess, cells=len(z))
        )
        if settled or not math.isfinite(excess):
            break
        # The worst point in each part of a grid over the states, and the rows that have not gone slack.
        order = np.argsort(-np.nan_to_num(failed, nan=-np.inf))[: np.count_nonzero(failed > 0)]
        parts = [
            np.interp(z[order, i], edges, np.arange(len(edges))) * MAPS.parts[n - 1] // 1
            for i, edges in enumerate(grid)
        ]
        worst = order[np.unique(parts, axis=1, return_index=True)[1]]
        kept = np.argsort(-(matrix @ c + gain))[: MAPS.rows * width]
        matrix, profit = (
            np.concatenate([old[kept], new])
            for old, new in zip((matrix, profit), rows(z[worst]), strict=True)
        )
    if not math.isfinite((best := min(certificates, key=lambda each: each.upper)).upper):
        raise NoBound("the formulas or the profit could not be bounded on the whole region")
    return best
