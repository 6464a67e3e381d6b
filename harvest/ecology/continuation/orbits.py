"""The lasting oscillations of a map, or of a model with delays, at even steps along a diagram.

For a map that is its orbit diagram. Only what attracts is found, and nothing is known between the steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from harvest.ecology.attractors import Attractor, Kind
from harvest.ecology.continuation.cycle_families import CycleAt, cycle_at
from harvest.ecology.continuation.family import Line
from harvest.ecology.continuation.grid import Grid
from harvest.ecology.cycles import delayed, iterated
from harvest.ecology.equilibria.faces import MANY_STATES
from harvest.model import Array, Scales
from harvest.results import Record

_STEPS, _FEW_STEPS = 240, 40  # across the range: for a figure of dots, and where each costs far more
_DOTS = 96  # of an oscillation that does not repeat


@dataclass(frozen=True)
class OrbitAt(Record):
    value: float
    kind: Kind  # a cycle, or an oscillation in which none was found
    absent: tuple[str, ...]
    period: float | None
    minimum: dict[str, float]  # of an oscillation, the least that was seen
    maximum: dict[str, float]
    states: dict[str, Array] | None  # of a map: the cycle's points, or the last that were reached
    rivals: int  # the other attractors found at this value
    _x: Array = field(repr=False, compare=False)  # (points, n)


class Orbits:
    """`values` are those at which the cycles are `wanted` in full. `gaps` is the evidence."""

    def __init__(self, line: Line, scales: Scales, values: Sequence[float]) -> None:
        discrete = line.model.kind == "discrete"
        steps = _STEPS if discrete and line.model.n <= MANY_STATES else _FEW_STEPS
        even = line.low + (line.high - line.low) * (np.arange(steps) + 0.5) / steps
        marks = sorted({*values, *even.tolist()})
        grid = Grid([[line.at(value)] for value in marks], scales)
        self.found: list[OrbitAt] = []
        self.wanted: list[CycleAt] = []
        self.gaps: list[float] = []
        for i, value in enumerate(marks):
            lasting = [a for a in grid.found[i, 0] if a.kind in ("equilibrium", "cycle", "oscillation")]
            # An oscillation may be only a long way to something else, so it is nobody's rival.
            solved = sum(item.kind != "oscillation" for item in lasting)
            for item in lasting:
                if item.kind != "equilibrium":
                    self.found.append(_listed(line, value, item, solved - 1 if item.cycle else 0))
                if item.cycle and item.cycle.multipliers:
                    self.gaps.append(
                        (iterated if discrete else delayed).closure_error(line.at(value), item.cycle)
                    )
                if item.cycle:
                    self.wanted += [cycle_at(item.cycle, value)] * (value in values)


def _listed(line: Line, value: float, item: Attractor, rivals: int) -> OrbitAt:
    model, cycle, x = line.model, item.cycle, item._points()
    dots = x[:-1] if cycle else x[-_DOTS:]
    return OrbitAt(
        value=value,
        kind=item.kind,
        absent=item.absent,
        period=cycle.period if cycle else None,
        minimum=cycle.minimum if cycle else model.by_state(x.min(axis=0)),
        maximum=cycle.maximum if cycle else model.by_state(x.max(axis=0)),
        states=dict(zip(model.equations.states, dots.T.copy(), strict=True))
        if model.kind == "discrete"
        else None,
        rivals=rivals,
        _x=dots.copy() if model.kind == "discrete" else x,
    )
