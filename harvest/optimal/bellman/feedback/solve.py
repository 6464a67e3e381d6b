"""Policy iteration on ever finer grids, over a region that the rule's own paths choose.

A coarse Markov chain is solved first. Its discounted occupation measure, which is the solution of Aᵀy =
δ(x₀), says where the paths go. The grid is moved and crowded to suit that, until it stays put. Its open edges
are then moved outwards, to see if they matter, and the cells are made smaller until the value settles.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse.linalg import spsolve

from harvest.errors import Failure
from harvest.model.batch import TINY, Array, Mask
from harvest.model.loop.arrays import stacked
from harvest.model.loop.world import Bounds, World
from harvest.optimal.bellman import lattice
from harvest.optimal.bellman.feedback.axes import Axis, Grid
from harvest.optimal.bellman.feedback.schemes import Flow, Map, Scheme, Unstable, bounds_of, shock_nodes
from harvest.optimal.bellman.feedback.settings import FEEDBACK
from harvest.progress import progress

_GROWTH = 3.0  # of the region's span, where the paths crowd against an open edge
_SETTLED = 0.25  # a region has stayed put if its ends move by less than this share of its span
_PROGRESS = 0.7  # policy iteration has stalled unless each change is below this share of the last
_WILD = 0.5  # a change of this share of the value, after the first, is an instability
_SWITCH = 0.1  # a greater change in an effort's share is a switch
_HEADROOM = 1.5  # with several states, the region reaches no higher than this many times the paths
_CORE = (0.15, 0.5, 0.85)  # the quantiles of the paths between which the nodes crowd


@dataclass(frozen=True, eq=False)
class Solution:
    grid: Grid
    values: Array  # (nodes,)
    shares: Array  # (m, nodes): 0 or 1 where an effort is as low or as high as it may be
    efforts: Array
    profit: Array
    change: float  # in the last policy iteration

    def at(self, x: Any) -> Array:
        return self.grid.read(self.values, x)


class Answer(NamedTuple):
    fine: Solution
    coarse: Solution
    region: Array  # (n, 2), over which the rule is given
    gross: float  # the present value of the profit's size
    error: float  # the difference between those two grids, at the start and along the paths, over `gross`
    edges: float  # and that between the two below
    narrow: Solution
    wide: Solution


class Solver:
    def __init__(self, world: World, wanted: dict[int, tuple[float, float]]) -> None:
        self.world, self.wanted, self.d = world, wanted, world.n - 1
        self.bounds: Bounds = bounds_of(world)
        self.start = np.asarray(world.model.initial)[:, None]
        self.cells = (FEEDBACK.map_cells if world.discrete else FEEDBACK.flow_cells)[self.d]
        self.tolerance, self.gross = FEEDBACK.tolerance[self.d], 0.0
        self.floor, self.ceiling = _hard_limits(world)
        self.region = np.column_stack([self.floor, self.ceiling])
        self.logarithmic: Mask = (self.floor >= 0) & (self.start[:, 0] > 0)

    def scheme(self, grid: Grid, level: int, *, sharp: bool = True) -> Scheme:
        return (Map if self.world.discrete else Flow)(self.bounds, grid, level, sharp=sharp)

    def sharpened(self, grid: Grid, level: int, last: Solution) -> Solution:
        """To the higher order, if that converges."""
        with contextlib.suppress(Unstable):
            if (found := self.solved(self.scheme(grid, level), last)).change <= self.tolerance:
                return found
        return self.solved(self.scheme(grid, level, sharp=False), last)

    def solved(self, scheme: Scheme, last: Solution | None) -> Solution:
        """By policy iteration, from the solution on another grid."""
        shares: Array = np.zeros((self.world.m, scheme.size))
        grid, profit = scheme.grid, shares[0]
        values = (
            np.zeros(scheme.size)
            if last is None
            else last.grid.read(last.values, grid.x, smooth=scheme.sharp)
        )
        if last is not None:
            shares = np.array([last.grid.read(row, grid.x, smooth=False) for row in last.shares]).clip(0, 1)

        inside = ((grid.x >= self.region[:, :1]) & (grid.x <= self.region[:, 1:])).all(axis=0)
        scale = np.where(inside | ~inside.any(), self.gross + TINY, np.inf)
        changes = list[float]()

        def improved(values: Array) -> Array:
            """Without noise, a threshold can leap to and fro across its best place, for ever. Switching
            only the half of the nodes that gain most brings it nearer."""
            nonlocal shares, profit
            better = scheme.choice.best(merit := scheme.merit(values), shares)
            switched = (np.abs(better - shares) > _SWITCH).any(axis=0) & inside
            if stalled := len(changes) > 1 and changes[-1] > _PROGRESS * changes[-2] and switched.any():
                gain = merit(scheme.choice.efforts(better)) - merit(scheme.choice.efforts(shares))
                better = np.where(switched & (gain < np.median(gain[switched])), shares, better)
            matrix, profit = scheme.system(scheme.choice.efforts(shares := better))
            found = scheme.solve(matrix, profit, values)
            change = (np.abs(found - values) / (scale + np.abs(found))).max()
            if scheme.sharp and changes and not change < _WILD:
                raise Unstable
            changes[:] = [] if stalled else [*changes, change]
            return found

        converged = FEEDBACK.converged * self.tolerance if scheme.sharp else self.tolerance
        values, change = lattice.howard(improved, values, scale, converged, FEEDBACK.iterations)
        if not np.isfinite(values).all():
            raise Failure("The value is not finite on the grid. Check that the profit is bounded.")
        return Solution(
            grid, values, shares, stacked(scheme.choice.efforts(shares), scheme.size), profit, change
        )

    def occupation(self, solution: Solution) -> Array:
        """The discounted time that paths from the start spend at each node. It also sets `gross`."""
        grid, chain = solution.grid, self.scheme(solution.grid, 0, sharp=False)
        nodes, weights = lattice.corners(grid.stencils(self.start, smooth=False), grid.shape)
        source = np.bincount(nodes[0], weights[0], chain.size)
        time = np.maximum(spsolve(chain.system(list(solution.efforts))[0].T.tocsc(), source), 0.0)
        self.gross = float(time @ np.abs(solution.profit)) or float(np.median(np.abs(solution.values))) or 1.0
        return time / time.sum()

    def _axis(self, i: int, visited: Array, core: Array) -> tuple[Axis, Array]:
        """And its part of the region. `visited` is the range of the paths, and `core` their quantiles."""
        d, size, start = self.d, self.world.scales.x[i], self.start[i, 0]
        ends = [*visited, start, *self.wanted.get(i, ())]
        if not self.logarithmic[i]:
            ends += [0.0, size] * bool(self.world.mortal[i])
            span = np.ptp(ends) or size
            low, high = min(ends) - FEEDBACK.margin * span, max(ends) + FEEDBACK.margin * span
            axis = Axis(low, high, False, core[1], max(core[2] - core[0], span / 4))
        else:
            size = min(size, _HEADROOM * max(visited[1], start)) if d else size
            deepest = min(start, size * FEEDBACK.scarce[d]) * math.exp(-FEEDBACK.depth[d])
            ends += [size * FEEDBACK.scarce[d], size]
            low = max(min(end for end in ends if end > 0) / math.exp(FEEDBACK.below[d]), deepest)
            z = np.log(np.maximum(core, min(start, size * FEEDBACK.scarce[d])))
            width = max((z[2] - z[0]) / 2, abs(math.log(start) - z[1]) / 2, FEEDBACK.narrowest)
            dead = bool(self.world.discrete and self.world.mortal[i] and self.floor[i] == 0)
            axis = Axis(low, max(ends) * math.exp(FEEDBACK.above[d]), True, z[1], width, dead=dead)
            ends[0] = max(ends[0], size * FEEDBACK.scarce[d])
        axis = replace(axis, low=max(axis.low, self.floor[i]), high=min(axis.high, self.ceiling[i]))
        if not axis.low < axis.high:
            raise Failure(f"The limits of {self.world.equations.states[i]} leave it no room to vary.")
        return axis, np.clip([min(ends), max(ends)], self.floor[i], self.ceiling[i])

    def piloted(self) -> Solution:
        """A coarse solution on a grid that suits it. It sets `region`."""
        size, start = self.world.scales.x, self.start[:, 0]
        around = [
            x * np.array([0.5, 0.7, 1]) if log else s + x * np.array([-1, 0, 1])
            for x, s, log in zip(size, start, self.logarithmic, strict=True)
        ]
        found, solution = [self._axis(i, x[[0, -1]], x) for i, x in enumerate(around)], None
        for turn in range(FEEDBACK.pilots):
            grid = Grid(tuple(axis for axis, _ in found)).with_cells(self.cells[0])
            solution = self.solved(self.scheme(grid, 0, sharp=False), solution)
            time = self.occupation(solution).reshape(grid.shape)
            found = [
                self._moved(i, axis, np.moveaxis(time, i, 0).reshape(len(axis.nodes), -1).sum(axis=1))
                for i, axis in enumerate(grid.axes)
            ]
            ends = [
                [old.z(np.array([a.low, a.high])) for a in (old, new)]
                for old, (new, _) in zip(grid.axes, found, strict=True)
            ]
            if turn and all(np.abs(new - old).max() < _SETTLED * np.ptp(new) for old, new in ends):
                break
        assert solution is not None
        grid = Grid(tuple(axis for axis, _ in found)).with_cells(self.cells[1])
        self.region = np.array([region for _, region in found])
        return self.solved(self.scheme(grid, 1, sharp=False), solution)

    def _moved(self, i: int, axis: Axis, time: Array) -> tuple[Axis, Array]:
        z, time = axis.z(axis.nodes[axis.dead :]), time[axis.dead :] + TINY
        shares = np.cumsum(time) / time.sum()
        first, last = np.searchsorted(shares, [FEEDBACK.stray, 1 - FEEDBACK.stray]).clip(max=len(z) - 1)
        visited = z[[max(first - 1, 0), min(last + 1, len(z) - 1)]] if first == last else z[[first, last]]
        if not axis.logarithmic:
            visited = visited + _GROWTH * np.ptp(z) * np.array(
                [
                    -1.0 * (first == 0 and axis.low > self.floor[i]),
                    last == len(z) - 1 and axis.high < self.ceiling[i],
                ]
            )
        return self._axis(i, axis.x(visited), axis.x(np.interp(_CORE, shares - time / time.sum() / 2, z)))

    def _gap(self, one: Solution, other: Solution, x: Array, time: Array) -> float:
        along = time @ np.abs(one.at(x) - other.at(x))
        return float(max(abs(one.at(self.start) - other.at(self.start))[0], along) / self.gross)

    def answer(self) -> Answer:
        progress("finding the region")
        pilot = self.piloted()
        time, aim = self.occupation(pilot), FEEDBACK.aim[self.d] * self.tolerance
        x, time = pilot.grid.x[:, time > FEEDBACK.stray / len(time)], time[time > FEEDBACK.stray / len(time)]
        wide = self.sharpened(pilot.grid, 1, pilot)
        for _ in range(FEEDBACK.widenings):
            narrow, count = wide, math.ceil(FEEDBACK.widening * self.cells[1])
            limits = zip(narrow.grid.axes, self.floor, self.ceiling, strict=True)
            wide = self.sharpened(
                Grid(tuple(axis.widened(count, *ends) for axis, *ends in limits)), 1, narrow
            )
            if (edges := self._gap(narrow, wide, x, time)) <= aim / 2:
                break
        coarse, fine, error = narrow, narrow, math.inf
        for level, cells in list(enumerate(self.cells))[2:]:
            work = (cells + 1) ** self.world.n * 4**self.world.n * len(shock_nodes(self.world, level)[1])
            if self.world.discrete and work > FEEDBACK.most_work and level > 2:
                break
            progress(f"solving on a grid of {cells} cells a side")
            coarse, fine = fine, self.sharpened(narrow.grid.with_cells(cells), level, fine)
            if (error := self._gap(coarse, fine, x, time)) <= aim and level >= FEEDBACK.least[self.d]:
                break
        return Answer(fine, coarse, self.region, self.gross, error, edges, narrow, wide)


def _hard_limits(world: World) -> tuple[Array, Array]:
    """Each state's min and max, or a constraint on it alone that no noise can take it past."""
    model, equations = world.model, world.equations
    floor, ceiling = model.x_min.copy(), model.x_max.copy()
    bounded = all(shock.values or np.isfinite(shock.ends).all() for shock in world.shocks)
    for g in (g for pair in world.constraints.values() for g in pair):
        (used,) = np.nonzero([ca.depends_on(g, x) for x in equations.x.elements()])
        if len(used) == 1 and ca.is_linear(g, equations.x) and not ca.depends_on(g, equations.u):
            i, line = used[0], world.function([g, ca.jacobian(g, equations.x[used[0]])])
            level, slope = world.call(line, np.zeros(world.n), world.rest, 0.0, world.numbers)
            if i not in world.shaken and bounded and slope:
                floor[i], ceiling[i] = (
                    (max(floor[i], -level / slope), ceiling[i])
                    if slope > 0
                    else (floor[i], min(ceiling[i], -level / slope))
                )
    return floor, ceiling
