"""Where a path ends up, with the efforts held: its ω-limit set.

The path is followed over windows that double in length. Whenever it looks settled, the equilibrium or cycle
that it seems to approach is solved for, and accepted only if it attracts.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from harvest.ecology.chart import chart_at, chart_on
from harvest.ecology.continuation.points import first_lyapunov
from harvest.ecology.cycles.cycle import Cycle, describe, exponents_across, exponents_within, held_field
from harvest.ecology.cycles.orbit import loop_from, once_round, refined
from harvest.ecology.equilibria.faces import closure, names_of
from harvest.ecology.equilibria.local import is_smooth, judge
from harvest.ecology.equilibria.roots import AT_REST, converge, fingerprint, imbalance, within_bounds
from harvest.model.batch import Array, Mask
from harvest.model.coordinates import TRACE, Chart, nudged
from harvest.model.integrate import HUGE, SAMPLES, Flow
from harvest.model.model import Model
from harvest.model.sampling import spread
from harvest.model.scaling import Scales
from harvest.model.stability import classify, spectrum
from harvest.results import Record

Kind = Literal["equilibrium", "cycle", "oscillation", "heteroclinic", "unbounded", "outside", "unknown"]

_BUDGET = 60_000  # integrator steps for one path
_ABYSS = -3000.0  # no cycle brings a stock back from e⁻³⁰⁰⁰ of its scale


@dataclass(frozen=True)
class Attractor(Record):
    """An `oscillation` closes into no isolated cycle, and `outside` is beyond a state's bounds.

    On a `heteroclinic` loop the stocks crash in turn, each time further.
    """

    kind: Kind
    state: dict[str, float]  # the equilibrium, the average of what oscillates, or the last state reached
    absent: tuple[str, ...] = ()
    cycle: Cycle | None = None
    _samples: Array | None = field(default=None, repr=False, compare=False)  # of an oscillation

    @property
    def _x(self) -> Array:
        return np.array(list(self.state.values()))

    def _points(self) -> Array:
        if self.cycle:
            return self.cycle._path()
        return self._x[None] if self._samples is None else self._samples


def absent_stocks(model: Model, x: Array) -> tuple[str, ...]:
    return names_of(model, (x == 0) & (model.x_min == 0))


def attractor(
    model: Model, kind: Kind, x: Array, cycle: Cycle | None = None, samples: Array | None = None
) -> Attractor:
    return Attractor(kind, model.by_state(x), absent_stocks(model, x), cycle, samples)


def on_cycle(model: Model, cycle: Cycle) -> Attractor:
    return attractor(model, "cycle", np.array(list(cycle.mean.values())), cycle)


def same(a: Attractor, b: Attractor, size: Array) -> bool:
    if (a.kind, a.absent) != (b.kind, b.absent):
        return False
    if a.kind in ("equilibrium", "cycle"):
        return bool(np.abs(fingerprint(a._x, size) - fingerprint(b._x, size)).max() < 1e-4)
    return True


def merged(found: Iterable[Attractor], size: Array) -> list[Attractor]:
    kept: list[Attractor] = []
    for item in found:
        if not any(same(item, other, size) for other in kept):
            kept.append(item)
    return kept


def settle(
    model: Model, start: Array, scales: Scales, known: Sequence[Attractor] = (), budget: int = _BUDGET
) -> tuple[Attractor, float]:
    """The attractor of the path from `start`, and about how long it took to tell."""
    chart = chart_at(model, start, scales.x)
    flow = Flow(model, chart, scales.rate)
    z, length, elapsed, path = chart.z(start), 40 / scales.rate, 0.0, None
    deepest = z
    with np.errstate(all="ignore"):
        for _ in range(60):
            if flow.steps > budget:
                break
            if (window := flow.run(z, length, tolerance=1e-7)) is None:
                length /= 4
                continue
            path, z, elapsed = window, window[-1], elapsed + length
            if stop := flow.why_stopped(z):
                kind: Kind = "unbounded" if stop == "unbounded" else "outside"
                return attractor(model, kind, np.clip(chart.x(z), model.x_min, model.x_max)), elapsed
            if (
                plunges := (np.diff(path, axis=0) < -1e5 * scales.rate * length / SAMPLES) & (path[1:] < -90)
            ).any():
                # The stock reached zero in finite time, as under a harvest that goes as √x.
                k = plunges.any(axis=1).argmax()
                fate, time = settle(model, np.where(plunges[k], 0.0, chart.x(path[k])), scales, known, budget)
                return fate, elapsed + time
            deepest = np.minimum(deepest, path.min(axis=0))
            if ((deepest < _ABYSS) & (z > 0.01 * _ABYSS)).any():
                return attractor(model, "heteroclinic", chart.x(path).mean(axis=0) + TRACE * chart.a), elapsed
            fading = _fading(model, chart, path)
            returns = _returns(path[:, ~fading])
            found = _at_rest(model, chart, path, length, fading) or next(
                _closed(flow, path, length, fading, returns, known), None
            )
            if found:
                return found, elapsed
            length *= 1 if len(returns) > 16 else 2 if len(returns) > 2 else 4
    return _unsettled(model, chart, path if path is not None else z[None].repeat(4, axis=0)), elapsed


def _fading(model: Model, chart: Chart, path: Array) -> Mask:
    """The stocks that are rare and still falling, or absent."""
    early, late = np.array_split(path, 2)
    level, before = late.max(axis=0), early.max(axis=0)
    falling = chart.logarithmic & (level < -9) & (level < before + np.where(level < -HUGE, 1e-3, -1e-3))
    return closure(model, falling | chart.absent, model.held, chart.size) if falling.any() else chart.absent


def _at_rest(model: Model, chart: Chart, path: Array, length: float, fading: Mask) -> Attractor | None:
    late = path[SAMPLES // 2 :]
    if np.ptp(late[:, ~fading], axis=0).max(initial=0.0) > 0.4:
        return None
    guess = np.where(fading, 0.0, chart.x(late[-1]))
    face = chart_at(model, guess, chart.size)
    x = converge(model, face, face.z(guess)[None], model.held, model.p, iterations=30)[0]
    if not (imbalance(model, x, chart.size) <= AT_REST and within_bounds(model, x)):
        return None
    free = ~chart.absent
    unit = np.where(fading, chart.size, chart.unit(x))[free]
    offset = (chart.x(late) - x)[:, free] / unit
    jacobian = model.linearisation(nudged(x, chart.size))[np.ix_(free, free)] * unit / unit[:, None]
    eigenvalues, distance = spectrum(jacobian), np.abs(offset).max(initial=0.0)
    if distance < 1e-6:
        # A path that only lingers by a saddle will leave it again, unless it began there.
        passing = classify(eigenvalues) == "unstable" and np.ptp(path, axis=0).max() > 1e-9
        return None if passing and is_smooth(model, x, chart.size) else attractor(model, "equilibrium", x)
    stability = classify(eigenvalues)
    if stability == "marginal" and distance < 0.2 and eigenvalues and eigenvalues[0].imag:
        # At a Hopf point the spiral closes in as 1/√t, far too slowly to be followed.
        drawn = first_lyapunov(model, x, eigenvalues[0].imag, chart.size)[1] == "supercritical"
        return attractor(model, "equilibrium", x) if drawn else None
    if distance > 0.05 or stability != "stable":
        return None
    # A slow spiral need not be followed to the end once it shrinks as the linearisation says.
    modes = np.linalg.lstsq(np.linalg.eig(jacobian)[1], offset[[0, -1]].T.astype(complex))[0]
    first, last = np.linalg.norm(modes, axis=0)
    shrinks = np.log(last / first) < 0.7 * eigenvalues[0].real * length / 2
    return attractor(model, "equilibrium", x) if shrinks else None


def _returns(path: Array) -> list[tuple[float, float]]:
    """Each earlier passage through the plane across the path's end, latest first: samples ago, and miss."""
    if not path.size:
        return []
    offset = (path - path[-1]) / np.maximum(1e-3 * np.ptp(path, axis=0).max(), np.ptp(path, axis=0))
    height = offset @ -offset[-2]
    found = []
    for i in np.flatnonzero((height[:-3] < 0) & (height[1:-2] >= 0))[::-1]:
        share = height[i] / (height[i] - height[i + 1])
        miss = np.abs(offset[i] + share * (offset[i + 1] - offset[i])).max()
        found.append((float(SAMPLES - i - share), float(miss / np.ptp(offset[i:], axis=0).max())))
    return found


def _closed(
    flow: Flow,
    path: Array,
    length: float,
    fading: Mask,
    returns: list[tuple[float, float]],
    known: Sequence[Attractor],
) -> Iterator[Attractor]:
    model, chart = flow.model, flow.chart
    ago = next((ago for ago, miss in returns[:8] if miss < 0.03), None)
    if ago is None or np.ptp(path[-int(ago) - 1 :, ~fading], axis=0).max() < 1e-4:
        return
    end, period = np.where(fading, 0.0, chart.x(path[-1])), ago * length / SAMPLES
    face = chart_on(model, fading, chart.logarithmic, chart.size)
    z = np.where(fading, 0.0, path[-1])
    for item in known:
        if item.cycle and abs(item.cycle.period / period - 1) < 0.03 and ((item._x == 0) == (end == 0)).all():
            orbit = item.cycle._orbit
            if np.abs(orbit.dense(16)[1] - z).max(axis=1).min() < 0.01 * orbit.amplitude:
                yield item
    inner = Flow(model, face, flow.rate)
    guess = loop_from(inner, z, period)
    flow.steps += inner.steps + 500
    if guess is None or (found := refined(held_field(model, face), guess)) is None:
        return
    near = np.abs(found.on(guess.mesh).z - guess.z).mean() < 0.05 * guess.amplitude
    found = once_round(held_field(model, face), found)
    within = exponents_within(model, face, found)[1]
    across = exponents_across(model, face, found, fading & ~chart.absent)
    if near and np.concatenate([within, across]).real.max() < -1e-6:
        yield on_cycle(model, describe(model, face, found))


def _unsettled(model: Model, chart: Chart, path: Array) -> Attractor:
    fading = _fading(model, chart, path) | (chart.logarithmic & (path.max(axis=0) < -HUGE))
    x = np.where(fading, 0.0, chart.x(path))
    swings = (np.diff(np.sign(path - path.mean(axis=0)), axis=0) != 0).sum(axis=0)
    if (swings[~fading & (np.ptp(path, axis=0) > 1e-4)] >= 4).any():
        return attractor(model, "oscillation", x.mean(axis=0), samples=x)
    return attractor(model, "unknown", x[-1])


def stock_sizes(equilibria: Array, scales: Scales) -> Array:
    """Each stock's largest equilibrium, or its scale where it has none."""
    largest = np.abs(equilibria).max(axis=0, initial=0.0)
    return np.where(largest > 0, largest, scales.x)


def sample_starts(model: Model, reach: Array, count: int) -> Array:
    """Starts from a hundredth of `reach` to twice it, evenly in the logarithm, within the bounds."""
    cube = spread(count + 1, model.n)[1:]
    low, high = np.maximum(model.x_min, -2 * reach), np.minimum(model.x_max, 2 * reach)
    high = np.where(high > low, high, np.minimum(model.x_max, low + reach))
    return low + (high - low) * np.where(model.x_min < 0, cube, 200 ** (cube - 1))


def beside(model: Model, x: Array, size: Array) -> list[Array]:
    """A start close to x if paths spiral away from it, as they do inside a cycle."""
    jacobian = np.nan_to_num(model.linearisation(nudged(x, size)) * size / size[:, None])
    values, vectors = np.linalg.eig(jacobian[np.ix_(x != 0, x != 0)])
    if not len(values) or (values.real > 0).sum() < 2:
        return []
    move = np.zeros(model.n)
    move[x != 0] = vectors[:, values.real.argmax()].real * (size / np.abs(nudged(x, size)))[x != 0]
    return [np.clip(x * (1 + 0.1 * move / np.abs(move).max()), model.x_min, model.x_max)]


def find_attractors(
    model: Model, equilibria: Array, scales: Scales, samples: int, budget: int = _BUDGET
) -> list[Attractor]:
    """The stable equilibria, and where paths lead from beside the spirals and from some scattered starts."""
    found = [
        attractor(model, "equilibrium", x)
        for x in equilibria
        if judge(model, x, scales).stability == "stable"
    ]
    reach = stock_sizes(equilibria, scales)
    spirals = [start for x in equilibria[::-1][:12] for start in beside(model, x, scales.x)]
    starts = [np.where((start == 0) & (model.x_min == 0), 1e-3 * reach, start) for start in spirals[:4]]
    for start in [*starts, *sample_starts(model, reach, samples)]:
        found.append(settle(model, start, scales, found, budget)[0])
    return merged((item for item in found if item.kind != "unknown"), scales.x)
