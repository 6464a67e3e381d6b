"""The limit cycles of a bifurcation diagram: a family from each Hopf point, and any that simulation meets."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from harvest.ecology.attractors import find_attractors
from harvest.ecology.continuation.arclength import Event
from harvest.ecology.continuation.cycle_branch import CycleChange, CycleEnd, Follower
from harvest.ecology.continuation.diagram import Diagram, Track
from harvest.ecology.continuation.family import SPAN
from harvest.ecology.continuation.points import kind_of
from harvest.ecology.cycles.cycle import CLOSES, Cycle, describe, gap
from harvest.ecology.cycles.orbit import Orbit, refined
from harvest.ecology.equilibria.faces import names_of
from harvest.ecology.equilibria.roots import fingerprint, search
from harvest.model.scaling import Scales
from harvest.progress import progress
from harvest.results import Record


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


class Cycles:
    """`values` are those at which every family's cycle is wanted exactly. `gaps` is the evidence."""

    def __init__(
        self, diagram: Diagram, scales: Scales, values: Sequence[float], events: Sequence[tuple[Track, Event]]
    ) -> None:
        self.line, self.scales = diagram.line, scales
        self._values = {self.line.position(value): value for value in sorted(values)}
        # Simulation looks for further families at these, so the known ones must land there too.
        self._marks = sorted({*self._values, *(SPAN * np.array([0.1771, 0.5077, 0.8237]))})
        self.branches: list[CycleBranch] = []
        self.points: list[CyclePoint] = []
        self.gaps: list[float] = []
        waiting = [(track, event) for track, event in events if kind_of(event) == "hopf"]
        while waiting:
            track, event = waiting.pop(0)
            progress(f"Following the cycles from the Hopf point at {event.node.value:.6g}")
            follower = Follower(self.line, track.curve.chart, self._marks)
            orbits, end = follower.from_hopf(event)
            self._add(follower, orbits, ("hopf", end))
            if end == "hopf":
                x = follower.chart.x(orbits[-1].mean(orbits[-1].z))
                waiting = [
                    (track, event)
                    for track, event in waiting
                    if abs(event.node.y[-1] - orbits[-1].s) > 0.05
                    or np.abs(fingerprint(event.node.x, scales.x) - fingerprint(x, scales.x)).max() > 0.05
                    or abs(abs(event.node.eigenvalues[event.rank].imag) * orbits[-1].period - 2 * np.pi) > 0.3
                ]
        for s, cycle in self._simulated():
            follower, orbit = Follower(self.line, cycle._chart, self._marks), replace(cycle._orbit, s=s)
            ahead, last = follower.from_cycle(orbit, 1.0)
            behind, first = ([], last) if last == "closed" else follower.from_cycle(orbit, -1.0)
            self._add(follower, [*behind[::-1], orbit, *ahead], (first, last))

    @property
    def wanted(self) -> list[CycleAt]:
        cycles = (c for branch in self.branches for c in branch.cycles if c.value in self._values.values())
        return sorted(cycles, key=lambda cycle: cycle.value)

    def _simulated(self) -> Iterator[tuple[float, Cycle]]:
        """Stable cycles that lie on no branch so far."""
        if self.line.model.n < 2:
            return
        models = [self.line.at(self.line.value(s)) for s in self._marks]
        for s, model, points in zip(self._marks, models, search(models, self.scales.x), strict=True):
            progress("Looking for other cycles")
            for found in find_attractors(model, points, self.scales, samples=2, budget=15_000):
                known = (c for b in self.branches if b.absent == found.absent for c in b.cycles)
                if found.cycle and not any(
                    abs(c._orbit.s - s) < 1e-9 and abs(c.period / found.cycle.period - 1) < 1e-4
                    for c in known
                ):
                    yield s, found.cycle

    def _described(self, follower: Follower, orbit: Orbit) -> CycleAt:
        value = self._values.get(orbit.s, self.line.value(orbit.s))
        cycle = describe(self.line.at(value), follower.chart, orbit)
        return CycleAt(**{item.name: getattr(cycle, item.name) for item in fields(cycle)}, value=value)

    def _checked(self, follower: Follower, cycle: CycleAt) -> CycleAt:
        """The cycle, on a finer mesh if the independent integrator asks for one."""
        model = self.line.at(cycle.value)
        miss = gap(model, cycle, self.scales.rate)
        # Where the period changes and the input hardly does, only the period picks out one cycle.
        ways = (False,) if (s := cycle._orbit.s) in self._marks else (True, False)
        for fineness, by_period in itertools.product((1.5, 3.0), ways):
            if miss <= CLOSES:
                break
            orbit = refined(follower.field, cycle._orbit, fineness, by_period=by_period)
            if orbit and abs(orbit.s - s) < 1e-3:
                cycle = self._described(follower, orbit if by_period else replace(orbit, s=s))
                model = self.line.at(cycle.value)
                miss = gap(model, cycle, self.scales.rate)
        self.gaps.append(miss)
        return cycle

    def _add(self, follower: Follower, orbits: list[Orbit], ends: tuple[CycleEnd, CycleEnd]) -> None:
        cycles = [self._described(follower, orbit) for orbit in orbits]
        for i, orbit in enumerate(orbits):
            if orbit.s in self._marks or i % 10 == 5:
                cycles[i] = self._checked(follower, cycles[i])
        unstable = [sum(abs(m) > 1 + 1e-7 for m in cycle.multipliers[1:]) for cycle in cycles]
        for i, j in reversed(list(itertools.pairwise(range(len(cycles))))):
            if unstable[i] != unstable[j] and "marginal" not in (cycles[i].stability, cycles[j].stability):
                steps = np.diff([orbit.s for orbit in orbits[max(0, i - 1) : j + 2]])
                if not (change := follower.change(orbits[i], orbits[j], bool(steps.min() < 0 < steps.max()))):
                    continue
                kind, orbit = change
                cycles.insert(j, replace(self._described(follower, orbit), stability="marginal"))
                self.points.append(CyclePoint(kind, cycles[j].value, orbit.period))
        absent = names_of(self.line.model, follower.chart.absent)
        self.branches.append(CycleBranch(absent, ends, tuple(cycles)))
