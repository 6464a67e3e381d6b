"""A family of limit cycles, by pseudo-arclength continuation in the orbit, its period and one input.

A family begins at a Hopf point, where the orbit is x + ε·Re(q·e^(2πiτ)), or at a cycle found by simulation.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from harvest.ecology.continuation.arclength import Event
from harvest.ecology.continuation.family import SPAN, Line
from harvest.ecology.continuation.points import critical_vector
from harvest.ecology.cycles.cycle import exponents_across, exponents_within, pinned
from harvest.ecology.cycles.orbit import Orbit, refined, solve_orbit, times_on
from harvest.ecology.equilibria.roots import within_bounds
from harvest.model.coordinates import Chart

CycleEnd = Literal[
    "hopf", "period halving", "range", "long period", "boundary", "bounds", "closed", "limit", "stalled"
]
CycleChange = Literal["fold", "period doubling", "torus", "branch"]

_MOST_INTERVALS = 10_000  # over a branch; in a chaotic model one can wind to and fro for ever
_SMALL = 0.02  # the first cycle's amplitude


@dataclass(frozen=True)
class Follower:
    """The cycles on one chart. Each value in `marks` is landed on exactly."""

    line: Line
    chart: Chart
    marks: Sequence[float]

    def field(self, z: np.ndarray, s: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return pinned(lambda z, s: self.line.field(self.chart, z, s), self.chart)(z, s)

    def from_hopf(self, event: Event) -> tuple[list[Orbit], CycleEnd]:
        node, size = event.node, self.chart.size
        vector = critical_vector(self.line.at(node.value), event, size) * size
        vector = np.where(self.chart.absent, 0.0, vector / self.chart.unit(node.x))
        omega = node.eigenvalues[event.rank].imag
        mesh = np.linspace(0, 1, 17)
        wave = (np.exp(2j * np.pi * np.sign(omega) * times_on(mesh))[..., None] * vector).real
        centre = Orbit(mesh, node.y[:-1] + 0 * wave, float(np.log(2 * np.pi / abs(omega))), node.y[-1])
        return self.follow(centre, Orbit(mesh, wave, 0.0), _SMALL)

    def from_cycle(self, orbit: Orbit, sign: float) -> tuple[list[Orbit], CycleEnd]:
        return self.follow(orbit, Orbit(orbit.mesh, 0 * orbit.z, 0.0, sign), 0.02)

    def follow(self, start: Orbit, direction: Orbit, h: float) -> tuple[list[Orbit], CycleEnd]:
        """The orbits beyond `start`, and why they end."""
        orbits, a = list[Orbit](), start
        while h > 1e-5:
            if sum(len(orbit.z) for orbit in orbits) > _MOST_INTERVALS:
                return orbits, "limit"
            length = np.sqrt(direction.dot(direction))
            direction = Orbit(
                direction.mesh, direction.z / length, direction.log_period / length, direction.s / length
            )
            if (a.s <= 0 and direction.s < 0) or (a.s >= SPAN and direction.s > 0):
                return orbits, "range"
            # Never step to where the two halves of the orbit are alike: the same cycles lie beyond it.
            size, growth = _size(a), _size(a.plus(direction, 1e-4)) - _size(a)
            if growth < 0 and orbits:
                if size < 0.6 * _SMALL:
                    return orbits, "hopf" if a.amplitude < 5 * _SMALL else "period halving"
                h = min(h, 0.6e-4 * size / -growth)
            h = min(h, 0.3 / (abs(direction.s) + 1e-9), max(0.4, 0.15 * a.amplitude))
            b, iterations = self._step(a, direction, h)
            if b is None:
                h /= 3
                continue
            if b.roughness().max() > 20 and 0 < b.s < SPAN:  # a front has moved out of the mesh made for it
                mesh = b.better_mesh()
                again = solve_orbit(self.field, b.on(mesh), direction.on(mesh))[0]
                a, b = (a.on(mesh), again) if again and 0 < again.s < SPAN else (a, b)
            orbits += [*self._marked(a, b), b]
            if end := self._end(orbits, start):
                return orbits[: -1 if end == "bounds" else None], end
            mesh = b.better_mesh()
            a, direction = b.on(mesh), b.plus(a, -1).on(mesh)
            h *= 1.8 if iterations <= 3 else 1.2 if iterations == 4 else 0.8
        return orbits, "long period" if orbits and _slowest(self, orbits[-1]) < 1e-3 else "stalled"

    def _step(self, a: Orbit, direction: Orbit, h: float) -> tuple[Orbit | None, int]:
        guess = a.plus(direction, h)
        if not 0 <= guess.s <= SPAN:
            edge = float(np.clip(guess.s, 0, SPAN))
            b, iterations = solve_orbit(
                self.field, replace(a.plus(direction, (edge - a.s) / direction.s), s=edge)
            )
            b = b and replace(refined(self.field, b) or b, s=edge).on(a.mesh)
        else:
            b, iterations = solve_orbit(self.field, guess, direction)
        if b is None or not 0 <= b.s <= SPAN:
            return None, 0
        miss = b.plus(guess, -1)
        # After a sharp turn the secant points astray however short the step, so a small miss always passes.
        far = direction.z.any() and a.amplitude > 0 and miss.dot(miss) > max(h, 0.03) ** 2
        return (None, 0) if far else (b, iterations)

    def _between(self, a: Orbit, b: Orbit, share: float) -> Orbit | None:
        chord = b.plus(a, -1)
        return solve_orbit(self.field, a.plus(chord, share), chord)[0]

    def _marked(self, a: Orbit, b: Orbit) -> Iterator[Orbit]:
        for mark in sorted(self.marks, reverse=bool(b.s < a.s)):
            if min(a.s, b.s) + 1e-9 < mark < max(a.s, b.s):
                share = (mark - a.s) / (b.s - a.s)
                # Beside a Hopf point the amplitude grows as the square root of the distance.
                guess = a.plus(b.plus(a, -1), share if a.amplitude else np.sqrt(share))
                if orbit := refined(self.field, replace(guess, s=mark)):
                    yield replace(orbit, s=mark)

    def _end(self, orbits: list[Orbit], start: Orbit) -> CycleEnd | None:
        last = orbits[-1]
        if not within_bounds(self.line.at(self.line.value(last.s)), self.chart.x(last.z)).all():
            return "bounds"
        if (last.z.max(axis=(0, 1))[self.chart.logarithmic] < -12).any():
            return "boundary"
        # Near a loop through a saddle the period grows without bound while the input stands still.
        shorter = [orbit for orbit in orbits if orbit.period < last.period / 1.3]
        still = shorter and abs(shorter[-1].s - last.s) < 1e-5 * SPAN and _slowest(self, last) < 1e-3
        if still or last.period > 200 * start.period or last.z.min() < -600:
            return "long period"
        if len(orbits) > 10 and start.amplitude and (orbits[-2].s - start.s) * (last.s - start.s) <= 0:
            again = refined(self.field, replace(last, s=start.s))
            if again and np.abs(again.mean(again.z) - start.mean(start.z)).max() < 1e-6:
                return "closed"
        return None

    def exponents(self, orbit: Orbit) -> np.ndarray:
        """The logarithms of the multipliers other than the one along the orbit, the largest first."""
        model = self.line.at(self.line.value(orbit.s))
        within = exponents_within(model, self.chart, orbit)[1]
        values = np.concatenate([within, exponents_across(model, self.chart, orbit, self.chart.absent)])
        return values[np.argsort(-values.real)]

    def change(self, a: Orbit, b: Orbit, turns: bool) -> tuple[CycleChange, Orbit] | None:
        """Where a multiplier crosses the unit circle between two neighbouring orbits."""
        before, after = ((self.exponents(orbit).real > 0).sum() for orbit in (a, b))
        if before == after:
            return None
        a = a.on(b.mesh)
        for _ in range(16):
            if (middle := self._between(a, b, 0.5)) is None:
                break
            a, b = (middle, b) if (self.exponents(middle).real > 0).sum() == before else (a, middle)
        angle = abs(self.exponents(b)[min(before, after)].imag)
        if angle < 1e-3:
            return "fold" if turns else "branch", b
        return "period doubling" if angle > np.pi - 1e-3 else "torus", b


def _size(orbit: Orbit) -> float:
    """How much the orbit's two halves differ: zero at an equilibrium, and on a cycle gone round twice."""
    return float(np.sqrt(orbit.mean((orbit.z - orbit.shifted(0.5)) ** 2).sum()) / 2)


def _slowest(follower: Follower, orbit: Orbit) -> float:
    """The orbit's least speed, as a share of its mean speed. It tends to zero as the orbit nears a saddle."""
    x = follower.chart.x(orbit.z)
    velocity = follower.field(orbit.z, orbit.s)[0] * follower.chart.unit(x) * ~follower.chart.absent
    speed = np.abs(velocity / (np.ptp(x, axis=(0, 1)) + 1e-9 * follower.chart.size)).max(axis=-1)
    return float(speed.min() / orbit.mean(speed))
