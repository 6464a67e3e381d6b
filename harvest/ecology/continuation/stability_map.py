"""Which attractors exist at each point of a grid over two parameters or efforts.

Stable equilibria come from the search for equilibria. Cycles are found by simulation where there is reason to
expect one, and are then carried from cell to cell, which follows them into regions of bistability.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from harvest.case.access import require, spec_of
from harvest.case.case import Case
from harvest.case.schema import ecology as schema
from harvest.ecology import attractors
from harvest.ecology.attractors import Attractor, Kind
from harvest.ecology.continuation.family import Family, natural_range, untied
from harvest.ecology.cycles.cycle import Cycle, describe, held_field
from harvest.ecology.cycles.orbit import solve_orbit
from harvest.ecology.equilibria import roots
from harvest.ecology.equilibria.faces import exhausted
from harvest.ecology.equilibria.local import judge
from harvest.model import Array, Model, Scales, classify, growing, nudged, spectrum
from harvest.model.algebraic import held_instead
from harvest.progress import progress
from harvest.results import Check, Record, Result, analysis, verdict

Cell = tuple[int, int]
_BUDGET = 12_000  # integrator steps for one path
_SPOT_CHECKS = 24  # cells in which a fresh path is followed
_STARTS = 24  # of the search in a cell: few, since its neighbour's equilibria are tried too
_FINENESS, _ALONG = 0.7, 0.05  # a mesh that only has to tell stability, and the error it may leave in the 1


@dataclass(frozen=True, order=True)
class Outcome(Record):
    kind: Kind
    absent: tuple[str, ...]


@dataclass(frozen=True)
class Region(Record):
    """The cells that have the same kinds of attractor. With none, no attractor was found there."""

    attractors: tuple[Outcome, ...]
    bistable: bool
    share: float  # of the cells


@dataclass(frozen=True, kw_only=True)
class StabilityMapResult(Result):
    axes: dict[str, Array] | None = None
    current: dict[str, float] | None = None
    regions: tuple[Region, ...] = ()  # the largest first
    cells: tuple[tuple[int, ...], ...] = ()  # cells[i][j] indexes `regions`; i runs along the first axis


@analysis(StabilityMapResult)
def stability_map(case: Case) -> StabilityMapResult:
    """The attractors over a grid of two parameters or efforts, with the bistable regions marked."""
    require(case, "stability_map")
    settings = spec_of(case).stability_map or schema.StabilityMap()
    names = settings.parameters or case.efforts[:2]
    ranges = dict(zip(names, settings.ranges or [natural_range(case, name) for name in names], strict=True))
    family = Family(untied(case, *ranges), *ranges)
    roots.require_autonomous(family.model)
    axes: dict[str, Array] = {name: np.linspace(*ends, settings.points) for name, ends in ranges.items()}
    with np.errstate(all="ignore"):
        grid = _Grid(family, *axes.values())
        misses = grid.spot_check()
    outcomes = {c: tuple(sorted(Outcome(a.kind, a.absent) for a in grid.found[c])) for c in grid.found}
    counts = Counter(outcomes.values()).most_common()
    order = [kinds for kinds, _ in counts]
    side, inputs = range(settings.points), {**case.parameters, **family.model.by_effort(family.model.held)}
    notes = ["Each cell is judged at its centre, so a region narrower than a cell may not show."]
    if () in order:
        notes.append("Where no attractor is given, the stocks settle too slowly, or a rate is undefined.")
    return StabilityMapResult(
        **verdict([Check("Fresh paths in sampled cells reach only the attractors mapped there", misses, 0)]),
        notes=(*held_instead(case), *notes),
        axes=axes,
        current={name: inputs[name] for name in axes},
        regions=tuple(Region(kinds, len(kinds) > 1, count / len(outcomes)) for kinds, count in counts),
        cells=tuple(tuple(order.index(outcomes[i, j]) for j in side) for i in side),
        _case=case,
    )


class _Grid:
    def __init__(self, family: Family, first: Array, second: Array) -> None:
        self.models = {(i, j): family.at(a, b) for i, a in enumerate(first) for j, b in enumerate(second)}
        self.scales = roots.checked_scales(family.at(first.mean(), second.mean()))
        self.equilibria: dict[Cell, Array] = {}
        for i in range(len(first)):
            progress("Mapping the equilibria", i, len(first))
            row = [(i, j) for j in range(len(second))]
            hints = [self.equilibria.get((i - 1, j), np.empty((0, family.model.n))) for _, j in row]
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
        found = [*known, *attractors.find_attractors(model, self.equilibria[cell], self.scales, 1, _BUDGET)]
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
        guess = cycle._orbit.on(cycle._orbit.better_mesh(_FINENESS))
        orbit = solve_orbit(held_field(model, cycle._chart), guess)[0]
        if orbit is not None and roots.within_bounds(model, cycle._chart.x(orbit.z)).all():
            reached = describe(model, cycle._chart, orbit)
            if reached.stability == "stable" and abs(reached.multipliers[0] - 1) < _ALONG:
                return attractors.on_cycle(model, reached)
        # From its outermost point, which is the least likely to fall to an equilibrium within.
        z = cycle._orbit.starts
        farthest = z[np.linalg.norm(z - cycle._orbit.mean(cycle._orbit.z), axis=1).argmax()]
        start = np.clip(cycle._chart.x(farthest), model.x_min, model.x_max)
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
    for x, jacobian in zip(equilibria, model.linearisation(equilibria), strict=True):
        smooth = np.isfinite(jacobian).all()
        if (classify(spectrum(jacobian)) if smooth else judge(model, x, scales).stability) == "stable":
            yield attractors.attractor(model, "equilibrium", x)
