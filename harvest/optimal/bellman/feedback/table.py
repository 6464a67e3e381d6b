"""The rule between the nodes of its grid, as a policy for the simulator."""

from __future__ import annotations

from typing import Any

from harvest.model.batch import Array
from harvest.model.loop.arrays import Rows
from harvest.model.loop.follow import Policy
from harvest.model.loop.world import Numbers, World
from harvest.optimal.bellman import lattice
from harvest.optimal.bellman.feedback.axes import Grid
from harvest.optimal.bellman.feedback.schemes import bounds_of


class Tabled(Policy):
    """Linear between the nodes, level beyond them, and within the limits that it was found for."""

    jumps = True

    def __init__(self, world: World, grid: Grid, table: Array) -> None:
        super().__init__([])
        self.grid, self.table, self.bounds = grid, table, None if world.discrete else bounds_of(world)

    def efforts(self, x: Array, t: Any, decided: Rows | Array, numbers: Numbers) -> Rows:
        stencils = self.grid.stencils(x, smooth=False)
        u = [lattice.read(row, stencils, self.grid.shape) for row in self.table]
        return self.bounds.within(x, u, t, numbers) if self.bounds and self.bounds.world.constraints else u
