"""Every branch of equilibria over a range of one input.

Branches are started from the equilibria found at several values, and from each branch point. An isolated loop
may be too short to meet any of those values, so Newton's method is then tried with the input free as well.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from harvest.ecology.chart import chart_at
from harvest.ecology.continuation.arclength import Crossing, Curve, End, HalfBranch, Node, trace
from harvest.ecology.continuation.family import SPAN, Line
from harvest.ecology.continuation.points import SWINGING, critical_vector, kind_of
from harvest.ecology.equilibria.faces import closure
from harvest.ecology.equilibria.local import is_smooth
from harvest.ecology.equilibria.roots import SAME, THOROUGH, scattered_starts, search, within_bounds
from harvest.model import TINY, Array, Indices, growing, spread
from harvest.model.newton import newton
from harvest.progress import progress

_MOST_NODES, _MANY_SEEDS = 12_000, 500  # about 170 branches; and more seeds than those could account for
_ON, _OFF = 1e-6, 0.05  # distances in y from a branch's chords: surely on it, and more than it can bend
_REGULAR = 1e-11  # the least singular value at which an equilibrium lies on just one branch
_RIDGE = 1e-9  # keeps the normal equations solvable, which have one unknown more than they have rank
_STEPS, _INTERIOR = 30, 12  # of Newton's method towards a loop; and the |z| beyond which it is nearing a face
_INVOLVED = 1e-9  # the entry of the critical eigenvector at which a stock takes part
_ENTERING, _CROSSING = 1e-5, 0.01  # the first step onto another branch, off a face and within one
_LOOP_STARTS, _MOST_LOOPS = 384, 8  # of the search for isolated loops
_FRESH = (np.arange(7) + 0.4142) / 7  # shares of the range at which the diagram is checked
# Not round, so that none falls on a bifurcation of a model written with round numbers.
_SEEDS = np.array([0.5077, 0.0013, 0.9987, 0.0231, 0.1319, 0.2593, 0.3797, 0.6311, 0.7573, 0.8819])


@dataclass(frozen=True, eq=False)
class TracedBranch:
    """One branch, from end to end."""

    curve: Curve
    nodes: list[Node]
    events: list[Crossing]
    ends: tuple[End, End]
    smooth: bool  # false where the rates have no derivative all along it

    @functools.cached_property
    def _ys(self) -> Array:
        return np.array([node.y for node in self.nodes])

    def holds(self, x: Array, s: float) -> bool:
        """Whether the branch passes through this equilibrium."""
        chart = self.curve.chart
        if (x[chart.absent] != 0).any() or (x[chart.logarithmic] == 0).any():
            return False
        y, ys = np.append(chart.z(x), s), self._ys
        if len(ys) < 2:
            return bool(np.abs(ys - y).max() < _ON)
        chords = np.diff(ys, axis=0)
        shares = np.clip(((y - ys[:-1]) * chords).sum(axis=1) / ((chords**2).sum(axis=1) + TINY), 0, 1)
        misses = np.linalg.norm(ys[:-1] + shares[:, None] * chords - y, axis=1)
        i = int(misses.argmin())
        if not _ON < misses[i] < _OFF:
            return bool(misses[i] <= _ON)
        node = self.curve.between(self.nodes[i], self.nodes[i + 1], shares[i])
        return node is not None and bool(np.abs(node.y - y).max() < SAME)


class Diagram:
    """`unfinished` and `continuum` say why branches may be missing."""

    def __init__(self, line: Line, size: Array) -> None:
        self.line, self.size = line, size
        self.tracks: list[TracedBranch] = []
        self.unfinished = self.continuum = False
        positions = [*SPAN * _SEEDS, *([s] if 0 < (s := line.position(line.current)) < SPAN else [])]
        seeds = self._found(positions)
        if len(seeds) > _MANY_SEEDS:  # not all can be followed, so the most nearly stable come first
            seeds.sort(key=lambda seed: growing(line.model_at(seed[1]).spectrum(seed[0])).sum())
        self.continuum = len(self._follow_all(seeds)) > 2
        for x, s in () if self.unfinished or self.continuum else self._scattered():
            if not self.holds(x, s):
                self._follow_all(self._found([s]))

    def _follow_all(self, seeds: list[tuple[Array, float]]) -> set[float]:
        """Returns the positions at which no branch could be started."""
        singular: set[float] = set()
        while seeds and not self.unfinished:
            x, s = seeds.pop(0)
            if self.holds(x, s):
                continue
            progress(f"Following branch {len(self.tracks) + 1} of the equilibria")
            if (track := self._follow(x, s)) is None:
                singular.add(s)
                continue
            self.tracks.append(track)
            seeds += [seed for event in track.events for seed in self._switch_branch(track.curve, event)]
            self.unfinished = sum(len(track.nodes) for track in self.tracks) > _MOST_NODES
        return singular

    def _scattered(self) -> list[tuple[Array, float]]:
        """Equilibria on no branch so far, reached by the shortest steps in the states and input together."""
        line, n = self.line, self.line.model.n
        chart, z = scattered_starts(line.model_at(SPAN / 2), self.size, THOROUGH // 2, np.empty((0, n)))
        z = z[:_LOOP_STARTS]

        def least_squares(y: Array, rows: Indices) -> tuple[Array, Array]:
            g, matrix = line.fields(chart[rows], y)
            weight = np.abs(matrix).max(axis=2) + TINY
            transposed = (matrix / weight[..., None]).swapaxes(1, 2)
            normal = transposed @ transposed.swapaxes(1, 2) + _RIDGE * np.eye(n + 1)
            return (transposed @ (g / weight)[..., None])[..., 0], normal

        y = newton(
            least_squares, np.column_stack([z, SPAN * spread(len(z), n + 1)[:, -1]]), iterations=_STEPS
        )
        rows = np.flatnonzero(
            (np.abs(y[:, :-1]) < _INTERIOR).all(axis=1) & (y[:, -1] > 0) & (y[:, -1] < SPAN)
        )
        states = chart[rows].x(y[rows, :-1])
        found = zip(states, y[rows, -1].tolist(), strict=True)
        new = ((x, s) for x, s in found if within_bounds(line.model_at(s), x) and not self.holds(x, s))
        return list(itertools.islice(new, _MOST_LOOPS))

    def _found(self, positions: list[float]) -> list[tuple[Array, float]]:
        found = search([self.line.model_at(s) for s in positions], self.size)
        return [(x, s) for s, rows in zip(positions, found, strict=True) for x in rows]

    def holds(self, x: Array, s: float) -> bool:
        return any(track.holds(x, s) for track in self.tracks)

    def missed(self) -> int:
        """How many equilibria, sought afresh at other values, lie on no branch."""
        fresh = self._found(list(SPAN * _FRESH))
        return sum(not self.holds(x, s) and self._start(x, s) is not None for x, s in fresh)

    def _start(self, x: Array, s: float) -> tuple[Curve, Node] | None:
        curve = Curve(self.line, chart_at(self.line.model_at(s), x, self.size))
        y = np.append(curve.chart.z(x), s)
        softest, (tangent,) = curve.null_space(y, 1)
        return (curve, curve.node(y, np.copysign(1, tangent[-1]) * tangent)) if softest > _REGULAR else None

    def _follow(self, x: Array, s: float) -> TracedBranch | None:
        if (start := self._start(x, s)) is None:
            return None
        curve, node = start
        ahead = trace(curve, node)
        behind = HalfBranch([], [], "closed")
        if ahead.end != "closed":
            behind = trace(curve, replace(node, tangent=-node.tangent))
        smooth = not curve.chart.absent.any() or is_smooth(self.line.at(node.value), x, self.size)
        events = [event for event in behind.events + ahead.events if smooth and self._feasible(curve, event)]
        return TracedBranch(curve, behind.nodes[:0:-1] + ahead.nodes, events, (behind.end, ahead.end), smooth)

    def _feasible(self, curve: Curve, event: Crossing) -> bool:
        """False if the crossing needs some absent stocks to be negative."""
        entering = critical_vector(self.line.at(event.node.value), event, self.size)[curve.chart.absent]
        entering = entering[np.abs(entering) > _INVOLVED]
        return not len(entering) or (kind_of(event) not in SWINGING and len(set(np.sign(entering.real))) == 1)

    def entering(self, curve: Curve, event: Crossing) -> Array:
        """The direction in which absent stocks come in at a branch point; zeros if none does."""
        model, absent = self.line.at(event.node.value), curve.chart.absent
        vector = np.abs(critical_vector(model, event, self.size).real)
        entering = np.where(absent & (vector > _INVOLVED), vector, 0.0)
        if model.kind == "discrete":  # the oldest classes are too few to show in the vector, until they age
            step = np.abs(np.nan_to_num(model.balanced(event.node.x, self.size)) + np.eye(model.n))
            arising = absent & ~closure(model, absent & (entering == 0), model.held, self.size)
            for _ in range(model.n):
                entering = np.where(arising & (vector <= _INVOLVED), step @ entering, entering)
        return entering

    def _switch_branch(self, curve: Curve, event: Crossing) -> Iterator[tuple[Array, float]]:
        if kind_of(event) != "branch":
            return
        node, entering = event.node, self.entering(curve, event)
        if entering.any():
            x = node.x + _ENTERING * self.size * entering / entering.max()
            curve = Curve(self.line, chart_at(self.line.at(node.value), x, self.size))
            guesses = [np.append(curve.chart.z(x), node.y[-1])]
            normal = np.eye(len(x) + 1)[entering.argmax()]
        else:
            plane = curve.null_space(node.y, 2)[1]
            along = plane @ node.tangent
            normal = along[0] * plane[1] - along[1] * plane[0]
            guesses = [node.y + _CROSSING * normal, node.y - _CROSSING * normal]
        for guess in guesses:
            seed = curve.correct(guess, normal)
            if seed is not None and seed.inside and 0 <= seed.y[-1] <= SPAN:
                yield seed.x, float(seed.y[-1])
