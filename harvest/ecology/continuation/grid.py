"""The attractors of each model in a grid, whose neighbours differ only a little.

Stable equilibria come from the search for equilibria. Cycles are found by simulation where there is reason to
expect one, and are then carried from cell to cell, which follows them into regions of bistability.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from harvest.ecology import attractors
from harvest.ecology.attractors import Attractor
from harvest.ecology.cycles import delayed, iterated
from harvest.ecology.cycles.cycle import Cycle, describe, held_field
from harvest.ecology.cycles.orbit import solve_orbit
from harvest.ecology.equilibria import roots
from harvest.ecology.equilibria.faces import exhausted
from harvest.ecology.equilibria.local import judge
from harvest.model import Array, Model, Scales, classify, growing, nudged
from harvest.progress import progress

Cell = tuple[int, int]
_BUDGET = 12_000  # integrator steps for one path
_SPOT_CHECKS = 24  # cells in which a fresh path is followed
_STARTS = 24  # of the search in a cell: few, since its neighbour's equilibria are tried too
_FINENESS, _ALONG = 0.7, 0.05  # a mesh that only has to tell stability, and the error it may leave in the 1


class Grid:
    """`found` holds the attractors of each cell."""

    def __init__(self, rows: Sequence[Sequence[Model]], scales: Scales) -> None:
        self.models = {(i, j): model for i, row in enumerate(rows) for j, model in enumerate(row)}
        self.scales = scales
        self.equilibria: dict[Cell, Array] = {}
        for i in range(len(rows)):
            progress("Mapping the equilibria", i, len(rows))
            row = [(i, j) for j in range(len(rows[i]))]
            hints = [self.equilibria.get((i - 1, j), np.empty((0, len(scales.x)))) for _, j in row]
            found = roots.search([self.models[cell] for cell in row], self.scales.x, _STARTS, hints)
            self.equilibria.update(zip(row, found, strict=True))
        self.found = {c: list(_stable(self.models[c], x, self.scales)) for c, x in self.equilibria.items()}
        for done, cell in enumerate(self.models):
            progress("Mapping the cycles", done, len(self.models))
            if self._unexplained(cell):
                self._simulate(cell)

    def _unexplained(self, cell: Cell) -> bool:
        """Whether the cell has no attractor yet, a spiral that nothing encloses, or a way out of bounds."""
        model, found = self.models[cell], self.found[cell]
        if not found or exhausted(model, self.scales.x) is not None:
            return True
        if any(item.kind != "equilibrium" for item in found):
            return False
        spectra = (model.spectrum(nudged(x, self.scales.x)) for x in self.equilibria[cell])
        return any(values and values[0].imag and growing(values)[0] for values in spectra)

    def _simulate(self, cell: Cell) -> None:
        model, known = self.models[cell], self.found[cell]
        if (start := exhausted(model, self.scales.x)) is not None:
            known = [*known, attractors.settle(model, start, self.scales, known, _BUDGET)[0]]
        most = (
            None if model.kind == "continuous" else 1
        )  # the others' paths cost far more, or are needed oftener
        found = [
            *known,
            *attractors.find_attractors(model, self.equilibria[cell], self.scales, 1, _BUDGET, most),
        ]
        self.found[cell] = attractors.merged([a for a in found if a.kind != "unknown"], self.scales.x)
        for item in self.found[cell]:
            self._carry(cell, item)

    def _carry(self, origin: Cell, item: Attractor) -> None:
        """Continue a cycle into every cell that it can reach while it stays stable."""
        front = [(origin, item.cycle)] if item.cycle else []
        while front:
            (i, j), cycle = front.pop(0)
            for cell in sorted({(i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1)} & self.models.keys()):
                known = self.found[cell]
                if any(other.cycle and other.absent == item.absent for other in known):
                    continue
                reached = self._continued(self.models[cell], cycle, known)
                if reached.cycle and reached.absent == item.absent:
                    # An oscillation here was this cycle, approached too slowly to be recognised.
                    others = [a for a in known if (a.kind, a.absent) != ("oscillation", item.absent)]
                    self.found[cell] = [*others, reached]
                    front.append((cell, reached.cycle))

    def _continued(self, model: Model, cycle: Cycle, known: list[Attractor]) -> Attractor:
        """What becomes of a neighbour's cycle: by Newton's method or, if that fails, by simulation."""
        reached = _CONTINUED[model.kind](model, cycle)
        if reached and reached.stability == "stable":
            return attractors.on_cycle(model, reached)
        # From its outermost point, which is the least likely to fall to an equilibrium within.
        z = cycle._orbit.starts if model.kind == "continuous" else cycle._orbit.z
        farthest = z[np.linalg.norm(z - cycle._orbit.mean(cycle._orbit.z), axis=1).argmax()]
        start = np.clip(cycle._chart.x(farthest), model.x_min, model.x_max)
        start = attractors.seeded(model, start, self.scales.x)
        return attractors.settle(model, start, self.scales, known, _BUDGET)[0]

    def spot_check(self) -> int:
        """How many paths, from starts that the map did not use, end at something that it lacks."""
        cells, misses = list(self.models), 0
        for k, index in enumerate(np.random.default_rng(0).permutation(len(cells))[:_SPOT_CHECKS]):
            model, known = self.models[cells[index]], self.found[cells[index]]
            reach = roots.stock_sizes(self.equilibria[cells[index]], self.scales)
            start = roots.sample_starts(model, reach, k + 2)[-1]
            fate = attractors.settle(model, start, self.scales, known, _BUDGET)[0]
            listed = any(attractors.same(fate, item, self.scales.x) for item in known)
            listed |= fate.kind == "cycle" and any(a.cycle and a.absent == fate.absent for a in known)
            misses += fate.kind in ("equilibrium", "cycle") and bool(known) and not listed
        return misses


def _stable(model: Model, equilibria: Array, scales: Scales) -> Iterator[Attractor]:
    for x, values in zip(
        equilibria, model.linear(equilibria).exponents() if len(equilibria) else (), strict=True
    ):
        smooth = np.isfinite(values).all()
        if (classify(list(values)) if smooth else judge(model, x, scales).stability) == "stable":
            yield attractors.attractor(model, "equilibrium", x)


def _continued_orbit(model: Model, cycle: Cycle) -> Cycle | None:
    guess = cycle._orbit.on(cycle._orbit.better_mesh(_FINENESS))
    orbit = solve_orbit(held_field(model, cycle._chart), guess)[0]
    if orbit is None or not roots.within_bounds(model, cycle._chart.x(orbit.z)).all():
        return None
    reached = describe(model, cycle._chart, orbit)
    return reached if abs(reached.multipliers[0] - 1) < _ALONG else None


_CONTINUED = {"continuous": _continued_orbit, "discrete": iterated.continued, "delay": delayed.continued}
