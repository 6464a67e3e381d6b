"""Which attractors exist at each point of a grid over two parameters or efforts."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from harvest.case.access import require, spec_of
from harvest.case.case import Case
from harvest.case.schema import ecology as schema
from harvest.ecology.attractors import Kind
from harvest.ecology.continuation.family import Family, natural_range, untied
from harvest.ecology.continuation.grid import Grid
from harvest.ecology.equilibria import roots
from harvest.model import Array
from harvest.model.algebraic import held_instead
from harvest.results import Check, Record, Result, analysis, verdict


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


@analysis(StabilityMapResult, kinds=("discrete", "delay"))
def stability_map(case: Case) -> StabilityMapResult:
    """The attractors over a grid of two parameters or efforts, with the bistable regions marked."""
    require(case, "stability_map")
    settings = spec_of(case).stability_map or schema.StabilityMap()
    names = settings.parameters or case.efforts[:2]
    ranges = dict(zip(names, settings.ranges or [natural_range(case, name) for name in names], strict=True))
    family = Family(untied(case, *ranges), *ranges)
    roots.require_autonomous(family.model)
    family.require_delays(("stability_map", "ranges"), *ranges.values())
    axes: dict[str, Array] = {name: np.linspace(*ends, settings.points) for name, ends in ranges.items()}
    with np.errstate(all="ignore"):
        first, second = axes.values()
        rows = [[family.at(a, b) for b in second] for a in first]
        grid = Grid(rows, roots.checked_scales(family.at(first.mean(), second.mean())))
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
