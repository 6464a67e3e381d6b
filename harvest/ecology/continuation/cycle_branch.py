"""A family of limit cycles, by pseudo-arclength continuation in the orbit, its period and one input.

A family begins at a Hopf point, where the orbit is x + ε·Re(q·e^(2πiτ)), or at a cycle found by simulation.

Lengths are in the norm of `Orbit.dot`, and the secant between two orbits predicts the next.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from harvest.ecology.continuation.arclength import Crossing
from harvest.ecology.continuation.family import SPAN, Line
from harvest.ecology.continuation.points import critical_vector
from harvest.ecology.cycles.cycle import CLOSES, floquet, pinned
from harvest.ecology.cycles.orbit import FEWEST_INTERVALS, Orbit, refined, solve_orbit, times_on
from harvest.ecology.equilibria.roots import within_bounds
from harvest.model import Array, Chart
from harvest.model.coordinates import LARGEST

CycleEnd = Literal[
    "hopf", "period halving", "range", "long period", "boundary", "bounds", "closed", "limit", "stalled"
]
CycleChange = Literal["fold", "period doubling", "torus", "branch"]

_MOST_INTERVALS = 10_000  # over a branch; in a chaotic model one can wind to and fro for ever
_SMALL, _SHORTEST = 0.02, 1e-5  # the first step, and so the first cycle's amplitude; and the least step
_WIDEST, _LONGEST, _LONGEST_SHARE = 0.3, 0.4, 0.15  # a step in s; and in all, or over the amplitude if more
_STEP_FACTORS = (1.8, 1.8, 1.8, 1.8, 1.2, 0.8)  # by the iterations that Newton's method took
_RETREAT = 3  # by which a step that fails is shortened
_PROBE = 1e-4  # the step of the difference that shows whether an orbit is shrinking
_NEAR_HOPF = 5 * _SMALL  # an orbit that shrinks away at a larger amplitude is halving its period instead
_SMALL_MISS = 0.03  # of the predictor, which passes however short the step
_LOOP_ORBITS = 10  # the fewest with which a family can have turned round and closed
_EXACT = 1e-9  # a change in s that counts as none
_APPROACH = 0.6  # of the way to where the cycle would vanish, so that no step passes through it
_TOO_ROUGH = 20  # the `roughness` at which a front has moved out of the mesh made for it
_VANISHED = -12  # the peak z of a stock that is leaving the cycle
_AT_SADDLE, _LONGER, _LONGEST_PERIOD = 1e-3, 1.3, 200  # `_slowest`; and periods against an earlier one's
_BISECTIONS, _REAL = 16, 1e-3  # that locate a multiplier's crossing; and the angle at which it is real


@dataclass(frozen=True)
class CycleFamily:
    """The cycles on one chart. Each value in `marks` is landed on exactly."""

    line: Line
    chart: Chart
    marks: Sequence[float]

    def field(self, z: Array, s: float) -> tuple[Array, Array, Array]:
        return pinned(lambda z, s: self.line.field(self.chart, z, s), self.chart)(z, s)

    def from_hopf(self, event: Crossing) -> tuple[list[Orbit], CycleEnd]:
        node, size = event.node, self.chart.size
        vector = critical_vector(self.line.at(node.value), event, size) * size
        vector = np.where(self.chart.absent, 0.0, vector / self.chart.unit(node.x))
        omega = node.eigenvalues[event.rank].imag
        mesh = np.linspace(0, 1, FEWEST_INTERVALS + 1)
        wave = (np.exp(2j * np.pi * np.sign(omega) * times_on(mesh))[..., None] * vector).real
        centre = Orbit(mesh, node.y[:-1] + 0 * wave, float(np.log(2 * np.pi / abs(omega))), node.y[-1])
        return self.follow(centre, Orbit(mesh, wave, 0.0), _SMALL)

    def from_cycle(self, orbit: Orbit, sign: float) -> tuple[list[Orbit], CycleEnd]:
        return self.follow(orbit, Orbit(orbit.mesh, 0 * orbit.z, 0.0, sign), _SMALL)

    def follow(self, start: Orbit, direction: Orbit, h: float) -> tuple[list[Orbit], CycleEnd]:
        """The orbits beyond `start`, and why they end."""
        orbits, a = list[Orbit](), start
        while h > _SHORTEST:
            if sum(len(orbit.z) for orbit in orbits) > _MOST_INTERVALS:
                return orbits, "limit"
            direction = direction.normalised()
            if (a.s <= 0 and direction.s < 0) or (a.s >= SPAN and direction.s > 0):
                return orbits, "range"
            # Never step to where the two halves of the orbit are alike: the same cycles lie beyond it.
            size, growth = _size(a), _size(a.plus(direction, _PROBE)) - _size(a)
            if growth < 0 and orbits:
                if size < _APPROACH * _SMALL:
                    return orbits, "hopf" if a.amplitude < _NEAR_HOPF else "period halving"
                h = min(h, _APPROACH * _PROBE * size / -growth)
            h = min(h, _WIDEST / (abs(direction.s) + _EXACT), max(_LONGEST, _LONGEST_SHARE * a.amplitude))
            b, iterations = self._step(a, direction, h)
            if b is None:
                h /= _RETREAT
                continue
            if b.roughness().max() > _TOO_ROUGH and 0 < b.s < SPAN:
                mesh = b.better_mesh()
                again = solve_orbit(self.field, b.on(mesh), direction.on(mesh))[0]
                a, b = (a.on(mesh), again) if again and 0 < again.s < SPAN else (a, b)
            orbits += [*self._marked(a, b), b]
            if end := self._end(orbits, start):
                return orbits[: -1 if end == "bounds" else None], end
            mesh = b.better_mesh()
            a, direction = b.on(mesh), b.plus(a, -1).on(mesh)
            h *= _STEP_FACTORS[min(iterations, len(_STEP_FACTORS) - 1)]
        return orbits, "long period" if orbits and _slowest(self, orbits[-1]) < _AT_SADDLE else "stalled"

    def _step(self, a: Orbit, direction: Orbit, h: float) -> tuple[Orbit | None, int]:
        guess = a.plus(direction, h)
        if not 0 <= guess.s <= SPAN:
            edge = float(np.clip(guess.s, 0, SPAN))
            guess_at_edge = replace(a.plus(direction, (edge - a.s) / direction.s), s=edge)
            b, iterations = solve_orbit(self.field, guess_at_edge)
            b = b and replace(refined(self.field, b) or b, s=edge).on(a.mesh)
        else:
            b, iterations = solve_orbit(self.field, guess, direction)
        if b is None or not 0 <= b.s <= SPAN:
            return None, 0
        miss = b.plus(guess, -1)
        # After a sharp turn the secant points astray however short the step, so a small miss always passes.
        far = direction.z.any() and a.amplitude > 0 and miss.dot(miss) > max(h, _SMALL_MISS) ** 2
        return (None, 0) if far else (b, iterations)

    def _marked(self, a: Orbit, b: Orbit) -> Iterator[Orbit]:
        for mark in sorted(self.marks, reverse=bool(b.s < a.s)):
            if min(a.s, b.s) + _EXACT < mark < max(a.s, b.s):
                share = (mark - a.s) / (b.s - a.s)
                # Beside a Hopf point the amplitude grows as the square root of the distance.
                guess = a.plus(b.plus(a, -1), share if a.amplitude else np.sqrt(share))
                if orbit := refined(self.field, replace(guess, s=mark)):
                    yield replace(orbit, s=mark)

    def _end(self, orbits: list[Orbit], start: Orbit) -> CycleEnd | None:
        last = orbits[-1]
        if not within_bounds(self.line.model_at(last.s), self.chart.x(last.z)).all():
            return "bounds"
        if (last.z.max(axis=(0, 1))[self.chart.logarithmic] < _VANISHED).any():
            return "boundary"
        # Near a loop through a saddle the period grows without bound while the input stands still.
        shorter = [orbit for orbit in orbits if orbit.period < last.period / _LONGER]
        still = shorter and abs(shorter[-1].s - last.s) < _SHORTEST * SPAN
        if still and _slowest(self, last) < _AT_SADDLE:
            return "long period"
        if last.period > _LONGEST_PERIOD * start.period or last.z.min() < -LARGEST:
            return "long period"
        if (
            len(orbits) > _LOOP_ORBITS
            and start.amplitude
            and (orbits[-2].s - start.s) * (last.s - start.s) <= 0
        ):
            again = refined(self.field, replace(last, s=start.s))
            if again and np.abs(again.mean(again.z) - start.mean(start.z)).max() < CLOSES:
                return "closed"
        return None

    def exponents(self, orbit: Orbit) -> Array:
        """The logarithms of the multipliers other than the one along the orbit, the largest first."""
        return floquet(self.line.model_at(orbit.s), self.chart, orbit, self.chart.absent)[1]

    def change(self, a: Orbit, b: Orbit, turns: bool) -> tuple[CycleChange, Orbit] | None:
        """Where a multiplier crosses the unit circle between two neighbouring orbits."""
        before, after = ((self.exponents(orbit).real > 0).sum() for orbit in (a, b))
        if before == after:
            return None
        a = a.on(b.mesh)
        for _ in range(_BISECTIONS):
            chord = b.plus(a, -1)
            if (middle := solve_orbit(self.field, a.plus(chord, 0.5), chord)[0]) is None:
                break
            a, b = (middle, b) if (self.exponents(middle).real > 0).sum() == before else (a, middle)
        angle = abs(self.exponents(b)[min(before, after)].imag)
        if angle < _REAL:
            return "fold" if turns else "branch", b
        return "period doubling" if angle > np.pi - _REAL else "torus", b


def _size(orbit: Orbit) -> float:
    """How much the orbit's two halves differ: zero at an equilibrium, and on a cycle gone round twice."""
    return float(np.sqrt(orbit.mean((orbit.z - orbit.shifted(0.5)) ** 2).sum()) / 2)


def _slowest(family: CycleFamily, orbit: Orbit) -> float:
    """The orbit's least speed, as a share of its mean speed. It tends to zero as the orbit nears a saddle."""
    x = family.chart.x(orbit.z)
    velocity = family.field(orbit.z, orbit.s)[0] * family.chart.unit(x) * ~family.chart.absent
    speed = np.abs(velocity / (np.ptp(x, axis=(0, 1)) + 1e-9 * family.chart.size)).max(axis=-1)
    return float(speed.min() / orbit.mean(speed))
