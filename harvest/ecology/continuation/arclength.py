"""Pseudo-arclength continuation of g(z, s) = 0, the equilibria of one face as one input varies.

From a point y = (z, s) with tangent v, the next solves g = 0 and v·(y' − y) = h, which passes through folds.
A bifurcation is where the number of growing modes changes. That number is blind to a neutral saddle,
whose eigenvalues ±μ cross nothing, and it is bisected, which needs no test function to be smooth.

The method is Keller's (1977). y and its tangent are (n + 1,), and lengths are measured in y.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from harvest.ecology.continuation.family import SPAN, Line
from harvest.ecology.equilibria.faces import closure
from harvest.ecology.equilibria.roots import within_bounds
from harvest.model import TINY, Array, Chart, Mask, growing, nudged
from harvest.model.newton import solve_each
from harvest.model.stability import noise
from harvest.results import Kind

End = Literal["range", "boundary", "bounds", "unbounded", "closed", "stalled", "stopped"]

_MAX_STEPS = 3000
_FIRST, _SHORTEST, _LONGEST = 0.01, 1e-8, 0.5  # steps; the longest multiplies a stock by 1.6
_WIDEST = 0.2  # a step in s, so that a branch has at least sixty points across the range
# A step turns by under 10°, and is corrected by under this share of itself.
_STRAIGHT, _PREDICTED = 0.985, 0.2
_ITERATIONS, _CONVERGED, _STAGNANT = 10, 1e-10, 1e-8  # of the corrector, and its last step
_ASIDE = 1e-4  # a step that clears a corner or a singular point, and skips nothing else
_BRACKET = 2e-6  # short enough to interpolate across, long enough to stay clear of a singular point
_EXACT = 1e-9  # the bracket at a jump or a bound, where nothing can be interpolated
_CUTS = (0.4817, 0.31, 0.73)  # off centre, since round numbers would put the middle on the singular point
_RESUMED = 1e-6  # the least step after a corner, at which the steps have shrunk to nothing
_CONTRACTS = 0.3  # a corrector's step over the last, beyond which it is no longer converging quadratically
_UNDER_ZERO, _OVER_BOUND = 1e-12, 1e-11  # rounding, against a stock's scale and against the stock itself
# A loop takes this many steps to turn round, and passes its start with this detour and this cosine.
_LOOP_STEPS, _LOOP_DETOUR, _SAME_WAY = 8, 0.01, 0.9
_DETOUR = 0.1  # a cut that lengthens its chord by more has landed on another branch
_AT_BOUND = 1e-5  # relative room, within which a step of _ASIDE may cross a bound
_STILL, _FAR_GONE = 1e-6, 4  # while s has more of the tangent, a stock must go this many times _GONE
_OVERSHOOT = 1.5  # a step, over the way to a predicted crossing: past it, so that it is bracketed
_UNBENT = 0.999  # the cosine between a new heading and the branch, over a step as short as _ASIDE
_EXTRAPOLATED = 100  # brackets: a fading eigenvalue may put its zero outside its own
_STRETCH, _JUMPS = 10, 1e-2  # times _ASIDE each way; and the share of that change that is a jump
_TOGETHER = 1e-10  # the logarithms of two multipliers whose moduli differ only by rounding
_FEW = 8  # states; beyond that a step is longer, so that each may still change as much
_GONE, _MOVING = 16.0, 0.05  # a stock at e⁻¹⁶ of its scale, with this much of the tangent, is on its way out


@dataclass(frozen=True, eq=False)
class Node:
    y: Array
    tangent: Array
    x: Array
    value: float
    eigenvalues: NDArray[np.complex128]  # the exponents, leading first; NaN where they cannot be found
    inside: bool  # within the states' bounds

    @property
    def unstable(self) -> int:
        return int(growing(self.eigenvalues).sum())


@dataclass(frozen=True, eq=False)
class Crossing:
    """A point at which an eigenvalue's real part is zero, or jumps across zero at a corner."""

    node: Node
    rank: int  # which eigenvalue, counted from the leading one
    turns: bool  # the input turns back
    smooth: bool
    error: float  # in the input, as a share of its range
    time: Kind = "continuous"

    @property
    def exponent(self) -> complex:
        """Where the classes of a map take turns, many multipliers cross together, and 1 speaks for them."""
        values = self.node.eigenvalues
        tied = values[np.abs(values.real - values[self.rank].real) < _TOGETHER]
        return complex(tied[np.abs(tied.imag).argmin()] if self.time == "discrete" else values[self.rank])


@dataclass
class HalfBranch:
    nodes: list[Node]
    events: list[Crossing] = field(default_factory=list)
    end: End = "stalled"


class Curve:
    """The equilibria on one chart."""

    def __init__(self, line: Line, chart: Chart) -> None:
        self.line, self.chart = line, chart
        self._fixed = np.diag(chart.absent.astype(float))
        self.along = np.eye(len(chart.a) + 1)[-1]

    def system(self, y: Array) -> tuple[Array, Array]:
        """g and its n × (n + 1) Jacobian, each row scaled to unit size."""
        g, jacobian, slope = self.line.field(self.chart, y[:-1], y[-1])
        matrix = np.column_stack([jacobian + self._fixed, slope])
        weight = np.abs(matrix).max(axis=1) + TINY
        return g / weight, matrix / weight[:, None]

    def null_space(self, y: Array, most: int) -> tuple[Array, Array]:
        """The smallest singular value, and the `most` directions in which g changes least."""
        _, values, rows = np.linalg.svd(np.nan_to_num(self.system(y)[1]))
        return values[-1], rows[-most:]

    def correct(self, guess: Array, normal: Array, heading: Array | None = None) -> Node | None:
        """The equilibrium on the plane through `guess`, with its tangent turned towards `heading`."""
        y, last = guess, np.inf
        for _ in range(_ITERATIONS):
            g, matrix = self.system(y)
            bordered = np.vstack([matrix, normal])
            step = solve_each(bordered, np.append(g, normal @ (y - guess)))
            size = np.abs(step).max()
            if not size < 2:
                return None
            y = y - step
            # Near a singular point rounding stops the steps shrinking; so does a corner, but g stays large.
            if (size < _CONVERGED and self._balanced(y)) or (
                _CONTRACTS * last < size < _STAGNANT and np.abs(g).max() < _CONVERGED / 10
            ):
                tangent = solve_each(bordered, self.along)
                sign = 1 if heading is None else tangent @ heading
                tangent *= np.copysign(1 / np.linalg.norm(tangent), sign)
                return self.node(y, tangent)
            last = size
        return None

    def _balanced(self, y: Array) -> bool:
        """A map's logarithm is steep where an input nears zero, so a tiny step may still leave an error."""
        if self.line.model.kind != "discrete":
            return True
        return bool(
            np.abs(self.line.field(self.chart, y[:-1], y[-1])[0][self.chart.logarithmic]).max(initial=0.0)
            < _CONVERGED
        )

    def node(self, y: Array, tangent: Array) -> Node:
        value, x = self.line.value(y[-1]), self.chart.x(y[:-1])
        model = self.line.at(value)
        eigenvalues = model.spectrum(nudged(x, self.chart.size)) or [np.nan] * model.n
        inside = bool(within_bounds(model, x + _UNDER_ZERO * self.chart.b, _OVER_BOUND))
        return Node(y, tangent, x, value, np.array(eigenvalues, dtype=complex), inside)

    def between(self, a: Node, b: Node, share: float) -> Node | None:
        chord = b.y - a.y
        return self.correct(a.y + share * chord, chord / np.linalg.norm(chord), chord)

    def vanishing(self, node: Node, depth: float) -> Mask:
        """The stocks that are that rare, and falling. An old age class lasts as long as the young do."""
        falling = self.chart.logarithmic & (node.y[:-1] < -depth) & (node.tangent[:-1] < -_MOVING)
        if self.line.model.kind != "discrete" or not falling.any():
            return falling
        model, size = self.line.at(node.value), self.chart.size
        return closure(model, falling | self.chart.absent, model.held, size) & falling

    def limit(self, node: Node) -> tuple[Array, float]:
        """Where a branch that is losing stocks meets the boundary, which the input nears in step with eᶻ."""
        vanishing = self.vanishing(node, _GONE / 2)
        y = node.y + node.tangent / -node.tangent[:-1][vanishing].max()
        return np.where(vanishing, 0.0, self.chart.x(y[:-1])), self.line.value(y[-1])


def trace(curve: Curve, start: Node, *, first_event: bool = False) -> HalfBranch:
    """Follow a branch from `start` in the direction of its tangent."""
    path, h = HalfBranch([start]), _FIRST
    while len(path.nodes) < _MAX_STEPS:
        a = path.nodes[-1]
        if end := _end(curve, a):
            path.end = end
            break
        b = _step(curve, a, h)
        if b is None and h > _SHORTEST:
            h /= 2
            continue
        if b is None and (b := _round_corner(curve, a)) is None:
            path.end = "range" if min(a.y[-1], SPAN - a.y[-1]) < _ASIDE else "stalled"
            break
        returned = len(path.nodes) > _LOOP_STEPS and _on_the_way(a, start, b, _LOOP_DETOUR)
        closed = returned and start.tangent @ a.tangent > _SAME_WAY
        b = start if closed else b
        b = b if b.inside else _last_inside(curve, a, b)
        events = list(_events(curve, a, b))
        path.nodes += [*(event.node for event in events), b]
        path.events += events
        if closed or (events and first_event) or _at_bound(curve, b):
            path.end = "closed" if closed else "stopped" if events and first_event else "bounds"
            break
        h = _next_step(a, b, max(h, _RESUMED), curve.line.model.kind)
    return path


def _at_bound(curve: Curve, node: Node) -> bool:
    model = curve.line.at(node.value)
    room = np.minimum(node.x - model.x_min, model.x_max - node.x)
    near = (room < _AT_BOUND * curve.chart.unit(node.x)) & ~curve.chart.absent
    ahead = curve.correct(node.y + _ASIDE * node.tangent, node.tangent) if near.any() else None
    return ahead is not None and not ahead.inside


def _end(curve: Curve, node: Node) -> End | None:
    z, s, heading = node.y[:-1], node.y[-1], node.tangent
    if (s <= 0 and heading[-1] < 0) or (s >= SPAN and heading[-1] > 0):
        return "range"
    far = _GONE if abs(heading[-1]) < _STILL else _FAR_GONE * _GONE
    leaving = (np.abs(z) > far) & (np.sign(z) * heading[:-1] > _MOVING)
    if (leaving & ~(curve.chart.logarithmic & (z < 0))).any():
        return "unbounded"
    if curve.vanishing(node, far).any():
        return "boundary"
    # The older classes go only where none survives, as when all are caught; that must be the range's end.
    last = max(s if heading[-1] < 0 else SPAN - s, abs(heading[-1])) < _ASIDE
    thinning = (
        last
        and curve.line.model.kind == "discrete"
        and (heading[:-1] < -_MOVING)[curve.chart.logarithmic].any()
    )
    return "range" if thinning and not curve.vanishing(node, -np.inf).any() else None


def _step(curve: Curve, a: Node, h: float) -> Node | None:
    guess, normal = a.y + h * a.tangent, a.tangent
    if not 0 <= guess[-1] <= SPAN:
        edge = np.clip(guess[-1], 0, SPAN)
        guess, normal = a.y + (edge - a.y[-1]) / a.tangent[-1] * a.tangent, curve.along
        guess[-1] = edge
    b = curve.correct(guess, normal, a.tangent)
    if b is None or not 0 <= b.y[-1] <= SPAN:
        return None
    return b if b.tangent @ a.tangent > _STRAIGHT and np.linalg.norm(b.y - guess) < _PREDICTED * h else None


def _next_step(a: Node, b: Node, h: float, time: Kind) -> float:
    """No longer than it takes a real part to cross zero, so that it cannot cross and return unseen."""
    count = min(len(a.eigenvalues), len(b.eigenvalues))
    before, after = a.eigenvalues.real[:count], b.eigenvalues.real[:count]
    if time == "discrete":  # the logarithm of a multiplier near zero is wild, and tells nothing
        before, after = np.expm1(before), np.expm1(after)
    ahead = np.linalg.norm(b.y - a.y) * after / (before - after)
    closing = (ahead > 0) & (np.abs(after) > noise(b.eigenvalues)[:count])
    room = max(_ASIDE, _OVERSHOOT * ahead[closing].min(initial=np.inf))
    longest = _LONGEST * max(1.0, np.sqrt((len(b.y) - 1) / _FEW))
    return float(min(2 * h, longest, _WIDEST / (abs(b.tangent[-1]) + _EXACT), room))


def _round_corner(curve: Curve, a: Node) -> Node | None:
    """The branch beyond a corner that min, max or abs puts in it."""
    (beyond,) = curve.null_space(a.y + _ASIDE / 10 * a.tangent, 1)[1]
    if abs(beyond @ a.tangent) > _STRAIGHT:
        return None
    for heading in (beyond, -beyond):
        b = curve.correct(a.y + _ASIDE * heading, heading, heading)
        if b is not None and b.tangent @ heading > _UNBENT and np.linalg.norm(b.y - a.y) < 2 * _ASIDE:
            return b
    return None


def _on_the_way(a: Node, middle: Node, b: Node, detour: float) -> bool:
    """Whether going by `middle` adds less than the share `detour` to the chord."""
    way = np.linalg.norm(middle.y - a.y) + np.linalg.norm(b.y - middle.y)
    return bool(way < (1 + detour) * np.linalg.norm(b.y - a.y))


def _last_inside(curve: Curve, a: Node, b: Node) -> Node:
    while np.linalg.norm(b.y - a.y) > _EXACT and (middle := curve.between(a, b, 0.5)):
        a, b = (middle, b) if middle.inside else (a, middle)
    return a


def _events(curve: Curve, a: Node, b: Node, bracket: float = _BRACKET) -> Iterator[Crossing]:
    if a.unstable == b.unstable or np.isnan([*a.eigenvalues, *b.eigenvalues]).any():
        return
    for share in _CUTS if np.linalg.norm(b.y - a.y) > bracket else ():
        middle = curve.between(a, b, share)
        if middle and _on_the_way(a, middle, b, _DETOUR):
            yield from _events(curve, a, middle, bracket)
            yield from _events(curve, middle, b, bracket)
            return
    rank = min(a.unstable, b.unstable)
    before, after = a.eigenvalues[rank].real, b.eigenvalues[rank].real
    fading = curve.chart.logarithmic[a.y[:-1] < 2 - _GONE].any() and not a.eigenvalues[rank].imag
    if fading and before * after > 0:
        return  # the eigenvalue only fades with a stock
    share = np.clip(before / (before - after), -_EXTRAPOLATED, _EXTRAPOLATED)
    node = curve.node(a.y + share * (b.y - a.y), a.tangent)
    miss = abs(node.eigenvalues[rank].real / (before - after))
    sharp = a.tangent @ b.tangent <= _STRAIGHT  # then a is at the corner, as near as a step can take it
    # A smooth real part changes far more over a stretch far longer than the bracket. One that jumps does not.
    ends = (
        curve.node(node.y + d * _ASIDE * node.tangent, node.tangent).eigenvalues[rank]
        for d in (-_STRETCH, _STRETCH)
    )
    smooth = bool(not sharp and abs(before - after) < _JUMPS * abs(np.subtract(*ends).real))
    if not smooth and not sharp and bracket == _BRACKET:
        yield from _events(curve, a, b, _EXACT)  # a jump cannot be interpolated
        return
    # The tangents are compared a little way off, where rounding cannot decide their sign.
    sides = (curve.correct(node.y + d * node.tangent, node.tangent) or node for d in (-_ASIDE, _ASIDE))
    turns = np.prod([side.tangent[-1] for side in (sides if smooth else (a, b))]) < 0
    error = (miss if smooth else float(not sharp)) * abs(b.y[-1] - a.y[-1]) / SPAN
    yield Crossing(node if smooth else a, rank, bool(turns), smooth, float(error), curve.line.model.kind)
