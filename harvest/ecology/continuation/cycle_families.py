"""The limit cycles of a bifurcation diagram: a family from each Hopf point, and any that simulation meets."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from harvest.ecology.attractors import SAME_ATTRACTOR, find_attractors
from harvest.ecology.continuation.arclength import Crossing
from harvest.ecology.continuation.cycle_branch import CycleChange, CycleEnd, CycleFamily
from harvest.ecology.continuation.diagram import Diagram, TracedBranch
from harvest.ecology.continuation.family import SPAN
from harvest.ecology.continuation.points import kind_of
from harvest.ecology.cycles.cycle import CLOSES, NEUTRAL, Cycle, closure_error, describe
from harvest.ecology.cycles.orbit import Orbit, refined
from harvest.ecology.equilibria.faces import names_of
from harvest.ecology.equilibria.roots import relative_levels, search
from harvest.model import Scales
from harvest.progress import progress
from harvest.results import Record

_SEARCHED = np.array([0.1771, 0.5077, 0.8237])  # shares of the range, not round, at which paths are simulated
_PATHS, _BUDGET = 2, 15_000  # scattered starts at each, and the integrator's steps for one
_AT_HOPF, _PHASE = 0.05, 0.3  # how near a family ends to a Hopf point: in s and z, and in ω·period
_FINENESS = (1.5, 3.0)  # of the meshes tried for a cycle that fails its check
_SAME_INPUT, _DRIFT = 1e-9, 1e-3  # in s: rounding; and the move allowed to a cycle that is refined by period
_CHECKED = 10  # one cycle in so many, beside those reported


@dataclass(frozen=True)
class CycleAt(Cycle):
    value: float


@dataclass(frozen=True)
class CycleBranch(Record):
    absent: tuple[str, ...]
    ends: tuple[CycleEnd, CycleEnd]
    cycles: tuple[CycleAt, ...]


@dataclass(frozen=True)
class CyclePoint(Record):
    kind: CycleChange
    value: float
    period: float


def cycle_at(cycle: Cycle, value: float) -> CycleAt:
    return CycleAt(**{item.name: getattr(cycle, item.name) for item in fields(cycle)}, value=value)


def _ends_at(family: CycleFamily, last: Orbit, hopf: Crossing) -> bool:
    chart, node = family.chart, hopf.node
    apart = relative_levels(node.x, chart.size) - relative_levels(chart.x(last.mean(last.z)), chart.size)
    in_phase = abs(abs(node.eigenvalues[hopf.rank].imag) * last.period - 2 * np.pi) <= _PHASE
    return bool(in_phase and np.abs([*apart, node.y[-1] - last.s]).max() <= _AT_HOPF)


class Cycles:
    """`values` are those at which every family's cycle is wanted exactly. `gaps` is the evidence."""

    def __init__(
        self,
        diagram: Diagram,
        scales: Scales,
        values: Sequence[float],
        events: Sequence[tuple[TracedBranch, Crossing]],
    ) -> None:
        self.line, self.scales = diagram.line, scales
        self._values = {self.line.position(value): value for value in sorted(values)}
        # Simulation looks for further families at these, so the known ones must land there too.
        self._marks = sorted({*self._values, *(SPAN * _SEARCHED)})
        self.branches: list[CycleBranch] = []
        self.points: list[CyclePoint] = []
        self.gaps: list[float] = []
        waiting = [(track, event) for track, event in events if kind_of(event) == "hopf"]
        while waiting:
            track, event = waiting.pop(0)
            progress(f"Following the cycles from the Hopf point at {event.node.value:.6g}")
            family = CycleFamily(self.line, track.curve.chart, self._marks)
            orbits, end = family.from_hopf(event)
            self._add(family, orbits, ("hopf", end))
            if end == "hopf":
                waiting = [item for item in waiting if not _ends_at(family, orbits[-1], item[1])]
        for s, cycle in self._simulated():
            family, orbit = CycleFamily(self.line, cycle._chart, self._marks), replace(cycle._orbit, s=s)
            ahead, last = family.from_cycle(orbit, 1.0)
            behind, first = ([], last) if last == "closed" else family.from_cycle(orbit, -1.0)
            self._add(family, [*behind[::-1], orbit, *ahead], (first, last))

    @property
    def wanted(self) -> list[CycleAt]:
        cycles = (c for branch in self.branches for c in branch.cycles if c.value in self._values.values())
        return sorted(cycles, key=lambda cycle: cycle.value)

    def _simulated(self) -> Iterator[tuple[float, Cycle]]:
        """Stable cycles that lie on no branch so far."""
        if self.line.model.n < 2:
            return
        models = [self.line.model_at(s) for s in self._marks]
        for s, model, points in zip(self._marks, models, search(models, self.scales.x), strict=True):
            progress("Looking for other cycles")
            for found in find_attractors(model, points, self.scales, _PATHS, _BUDGET):
                known = (c for b in self.branches if b.absent == found.absent for c in b.cycles)
                periods = np.array([c.period for c in known if abs(c._orbit.s - s) < _SAME_INPUT])
                if found.cycle and not (np.abs(periods / found.cycle.period - 1) < SAME_ATTRACTOR).any():
                    yield s, found.cycle

    def _described(self, family: CycleFamily, orbit: Orbit) -> CycleAt:
        value = self._values.get(orbit.s, self.line.value(orbit.s))
        return cycle_at(describe(self.line.at(value), family.chart, orbit), value)

    def _checked(self, family: CycleFamily, cycle: CycleAt) -> CycleAt:
        """The cycle, on a finer mesh if the independent integrator asks for one."""
        miss = closure_error(self.line.at(cycle.value), cycle, self.scales.rate)
        # Where the period changes and the input hardly does, only the period picks out one cycle.
        ways = (False,) if (s := cycle._orbit.s) in self._marks else (True, False)
        for fineness, by_period in itertools.product(_FINENESS, ways):
            if miss <= CLOSES:
                break
            orbit = refined(family.field, cycle._orbit, fineness, by_period=by_period)
            if orbit and abs(orbit.s - s) < _DRIFT:
                cycle = self._described(family, orbit if by_period else replace(orbit, s=s))
                miss = closure_error(self.line.at(cycle.value), cycle, self.scales.rate)
        self.gaps.append(miss)
        return cycle

    def _add(self, family: CycleFamily, orbits: list[Orbit], ends: tuple[CycleEnd, CycleEnd]) -> None:
        cycles = [self._described(family, orbit) for orbit in orbits]
        for i, orbit in enumerate(orbits):
            if orbit.s in self._marks or i % _CHECKED == _CHECKED // 2:
                cycles[i] = self._checked(family, cycles[i])
        unstable = [sum(abs(m) > 1 + NEUTRAL for m in cycle.multipliers[1:]) for cycle in cycles]
        for i, j in reversed(list(itertools.pairwise(range(len(cycles))))):
            if unstable[i] != unstable[j] and "marginal" not in (cycles[i].stability, cycles[j].stability):
                steps = np.diff([orbit.s for orbit in orbits[max(0, i - 1) : j + 2]])
                if not (change := family.change(orbits[i], orbits[j], bool(steps.min() < 0 < steps.max()))):
                    continue
                kind, orbit = change
                cycles.insert(j, replace(self._described(family, orbit), stability="marginal"))
                self.points.append(CyclePoint(kind, cycles[j].value, orbit.period))
        absent = names_of(self.line.model, family.chart.absent)
        self.branches.append(CycleBranch(absent, ends, tuple(cycles)))
