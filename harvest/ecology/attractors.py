"""Where a path ends up, with the efforts held: its ω-limit set.

The path is followed over windows that double in length. Whenever it looks settled, the equilibrium or cycle
that it seems to approach is solved for, and accepted only if it attracts.

A cycle shows itself by returns to a Poincaré section. A path is z in a chart, as (SAMPLES + 1, n). A map's
has a row for each period. It, and a path with delays, is followed in the states themselves, since either may
step onto zero or across it.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from harvest.ecology.chart import chart_at, chart_on
from harvest.ecology.continuation.points import first_lyapunov
from harvest.ecology.cycles import delayed, iterated
from harvest.ecology.cycles.cycle import Cycle, Loop, describe, floquet, held_field
from harvest.ecology.cycles.orbit import FLAT, loop_from, once_round, refined
from harvest.ecology.equilibria import roots
from harvest.ecology.equilibria.faces import absent_stocks, closure
from harvest.ecology.equilibria.local import is_smooth, judge
from harvest.ecology.stepwise import natural_time, times_over
from harvest.model import TINY, TRACE, Array, Chart, Mask, Model, Scales, classify, nudged
from harvest.model.coordinates import LARGEST, RAREST
from harvest.model.integrate import HUGE, ROUGH, SAMPLES, Flow, Past, Trajectory, integrate
from harvest.results import Record

Kind = Literal["equilibrium", "cycle", "oscillation", "heteroclinic", "unbounded", "outside", "unknown"]

BUDGET = 60_000  # integrator steps for one path
SAME_ATTRACTOR = 1e-4  # relative distance of two means or periods; also the least swing that counts as one
_FIRST_WINDOW, _MOST_WINDOWS = 40, 60  # in natural times, which is a few turns of a typical cycle
_MANY_RETURNS, _SOLVE_COST = 16, 500  # the turns that a window resolves; and the steps charged for a solve
_POLE = 1e5  # a fall in z, over the natural rate, that only extinction in finite time gives
_HETEROCLINIC = -3000.0  # no cycle brings a stock back from e⁻³⁰⁰⁰ of its scale
_RARE, _FALLING = -9, 1e-3  # the z, and the fall in it over half a window, of a stock that may be dying out
# Distances in z from an equilibrium: worth solving for; within reach of the normal form; of the
# linearisation; and there already.
_QUIET, _WEAKLY_NONLINEAR, _LINEAR, _ARRIVED = 0.4, 0.2, 0.05, 1e-6
_DECAY = 0.7  # the share of the linear rate of decay that a path must show
# Over a loop's size: its failure to close, and its distance from the cycle.
_RETURNS, _NEAR_ORBIT = 0.03, 0.05
_ATTRACTS = 1e-6  # the logarithm of a multiplier, clear of the neutral cycles' zero
_STRETCH = 4  # by which a window with no turn in it lengthens, and one that cannot be integrated shortens
_RECOVERED = 0.01 * _HETEROCLINIC  # the z to which a stock must come back for its crash to count
_CLOSE_STEPS = 30  # of Newton's method from a path that is nearly at rest; enough for a double root
_UNMOVED = 1e-9  # in z: a path that began at an equilibrium moves only by rounding
_ON_ORBIT, _SAMPLED = 0.01, 16  # of the amplitude, from a known cycle; the samples to an interval for that
_SWINGS = 4  # crossings of its mean that make a path an oscillation: two full turns
_ASIDE, _SEEDED = 0.1, 1e-3  # relative: a start beside a spiral, and the absent stocks added to it
ASTRAY = 1e-8  # beyond a bound by less than this share of a stock's scale is rounding
_PERIOD_COST, _TURN_COST = 3, 400  # the steps charged for a period of a map, and for a turn with delays
_SUNK = 1e-20  # of a stock's scale: the integrator's absolute error, with delays
_MOST_STEPS = 3000  # over a window with delays, which is many times what its turns need
_REMEMBERED = (0.0, 0.37, 1.0)  # shares of the longest delay at which the past stands for all of it
_PARTS, _DRIFTS = 5, 0.02  # of a window; and a steady change in the swing over them that is no accident
_MOST_EQUILIBRIA, _MOST_SPIRALS = 12, 4  # examined for an outward spiral, and followed from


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
    motion: iterated.Motion | None = None  # of a map's oscillation, where it is clear
    lyapunov_exponent: float | None = None  # then its estimate, per period

    @property
    def _x(self) -> Array:
        return np.array(list(self.state.values()))

    def _points(self) -> Array:
        if self.cycle:
            return self.cycle._path()
        return self._x[None] if self._samples is None else self._samples


Known = Sequence[Attractor]  # found before, and so not solved for again


def attractor(model: Model, kind: Kind, x: Array, samples: Array | None = None) -> Attractor:
    return Attractor(kind, model.by_state(x), absent_stocks(model, x), None, samples)


def on_cycle(model: Model, cycle: Cycle) -> Attractor:
    return replace(attractor(model, "cycle", np.array(list(cycle.mean.values()))), cycle=cycle)


def same(a: Attractor, b: Attractor, size: Array) -> bool:
    alike = (a.kind, a.absent) == (b.kind, b.absent)
    if a.cycle and b.cycle:  # every cycle of a Lotka–Volterra map has the same mean
        alike &= abs(a.cycle.period / b.cycle.period - 1) < 1 / (2 * iterated.LONGEST)
    located = alike and a.kind in ("equilibrium", "cycle")
    return bool(roots.matches(a._x[None], b._x[None], size, SAME_ATTRACTOR)[0]) if located else alike


def merged(found: Iterable[Attractor], size: Array) -> list[Attractor]:
    kept: list[Attractor] = []
    for item in found:
        if not any(same(item, other, size) for other in kept):
            kept.append(item)
    return kept


def settle(
    model: Model, start: Array, scales: Scales, known: Known = (), budget: int = BUDGET
) -> tuple[Attractor, float]:
    """The attractor of the path from `start`, and about how long it took to tell."""
    if model.kind != "continuous":
        return _settle_stepwise(model, start, scales, budget)
    chart = chart_at(model, start, scales.x)
    flow = Flow(model, chart, scales.rate)
    z, length, elapsed, path = chart.z(start), _FIRST_WINDOW / scales.rate, 0.0, None
    deepest = z
    with np.errstate(all="ignore"):
        for _ in range(_MOST_WINDOWS):
            if flow.steps > budget:
                break
            if (window := flow.run(z, length, tolerance=ROUGH)) is None:
                length /= _STRETCH
                continue
            path, z, elapsed = window, window[-1], elapsed + length
            if stop := flow.why_stopped(z):
                kind: Kind = "unbounded" if stop == "unbounded" else "outside"
                return attractor(model, kind, np.clip(chart.x(z), model.x_min, model.x_max)), elapsed
            falls = np.diff(path, axis=0) < -_POLE * scales.rate * length / SAMPLES
            if (plunges := falls & (path[1:] < RAREST)).any():
                # The stock reached zero in finite time, as under a harvest that goes as √x.
                k = plunges.any(axis=1).argmax()
                fate, time = settle(model, np.where(plunges[k], 0.0, chart.x(path[k])), scales, known, budget)
                return fate, elapsed + time
            deepest = np.minimum(deepest, path.min(axis=0))
            if ((deepest < _HETEROCLINIC) & (z > _RECOVERED)).any():
                return attractor(model, "heteroclinic", chart.x(path).mean(axis=0) + TRACE * chart.a), elapsed
            vanishing = _vanishing(model, chart, path)
            found = _at_rest(model, chart, path, length, vanishing, np.ptp(path, axis=0).max() > _UNMOVED)
            if found := found or _cycle_at(flow, path, length, vanishing, known):
                return found, elapsed
            length *= _lengthening(len(_returns(path[:, ~vanishing])))
    return _unsettled(model, chart, path if path is not None else z[None].repeat(4, axis=0)), elapsed


def _lengthening(turns: int) -> int:
    return 1 if turns > _MANY_RETURNS else 2 if turns > 2 else _STRETCH


@np.errstate(all="ignore")
def _settle_stepwise(model: Model, start: Array, scales: Scales, budget: int) -> tuple[Attractor, float]:
    size, discrete = scales.x, model.kind == "discrete"
    length = _FIRST_WINDOW * natural_time(model, scales)
    length = max(length, iterated.LONGEST, _MANY_RETURNS * model.n) if discrete else length
    x, past, elapsed, spent, chart, moved = start[None], None, 0.0, 0.0, None, False
    for _ in range(_MOST_WINDOWS):
        t = elapsed + times_over(model, length)
        run = integrate(
            model, x[-1], t, model.held, scale=size, tolerance=ROUGH, max_steps=_MOST_STEPS, past=past
        )
        if ended := _ended(model, run, size):
            return ended
        x, past, elapsed, length = np.clip(run.x, model.x_min, model.x_max), run.past, t[-1], t[-1] - t[0]
        if chart is None:
            faces = closure(model, np.array([~x.any(axis=0), np.ones(model.n, dtype=bool)]), model.held, size)
            chart = chart_on(model, faces[0], faces[1], size)
        path = np.maximum(chart.z(x), -LARGEST)
        vanishing, moved = _vanishing(model, chart, path), moved or np.ptp(path, axis=0).max() > _UNMOVED
        if found := _at_rest(model, chart, path, length, vanishing, moved):
            return found, elapsed
        if past is None:
            cycle = iterated.cycle_ahead(model, np.where(vanishing, 0.0, x), size, ~chart.absent)
            spent, length = spent + _PERIOD_COST * length, _STRETCH * length
        else:
            cycle, turns = _delayed_cycle(model, chart, past, t, vanishing)
            spent, length = spent + _TURN_COST * (turns + 2), _lengthening(turns) * length
        if cycle:
            return on_cycle(model, cycle), elapsed
        if spent > budget:
            break
    assert chart is not None
    fate = _unsettled(model, chart, path)
    if fate.kind == "oscillation" and _drifting(path[:, ~vanishing]):
        return attractor(model, "unknown", x[-1]), elapsed
    if fate.kind == "oscillation" and discrete and budget >= BUDGET:
        motion, exponent = iterated.motion_from(model, fate._points()[-1], size)
        fate = replace(fate, motion=motion, lyapunov_exponent=exponent)
    return fate, elapsed


def _drifting(path: Array) -> bool:
    """Whether a swing is still dying down, or building up."""
    widths = [np.ptp(part, axis=0).max() for part in np.array_split(path, _PARTS)]
    return bool(len(set(np.sign(np.diff(widths)))) == 1 and np.ptp(widths) > _DRIFTS * max(widths))


def sunk(model: Model, x: Array, size: Array) -> Mask:
    """The stocks of a path that have gone from sight, so that only rounding decides what becomes of them."""
    present = np.logical_or.accumulate(x > _SUNK * size, axis=0)
    low = present & (np.abs(x) < (TINY if model.kind == "discrete" else _SUNK * size))
    return np.asarray(low.any(axis=0) & (model.x_min == 0))


def _ended(model: Model, run: Trajectory, size: Array) -> tuple[Attractor, float] | None:
    """The fate of a path that leaves the bounds, grows without bound or cannot be followed."""
    beyond = np.maximum(model.x_min - run.x, run.x - model.x_max) > ASTRAY * size
    faults = np.array([beyond, np.abs(run.x) > np.exp(HUGE) * size, np.isnan(run.x)])
    outside, huge, lost = np.asarray(faults.any(axis=2))
    if not (ends := outside | huge | lost).any():
        return None
    k = int(ends.argmax())
    unbounded = huge[k] or run.why_stopped() == "unbounded"
    rounded = model.kind == "delay" and (beyond[k] & sunk(model, run.x[:k], size)).any()
    kind: Kind = "outside" if outside[k] and not rounded else "unbounded" if unbounded else "unknown"
    return attractor(model, kind, np.clip(run.x[k - int(lost[k])], model.x_min, model.x_max)), float(run.t[k])


def _delayed_cycle(model: Model, chart: Chart, past: Past, t: Array, gone: Mask) -> tuple[Cycle | None, int]:
    """And the number of turns. A path returns only if its recent past does too."""
    face = chart_on(model, gone, chart.logarithmic, chart.size)

    def read(times: Array) -> Array:
        return np.maximum(face.z(past(times)[0]), -LARGEST)

    path = np.hstack([read(t - share * model.delays.max())[:, ~gone] for share in _REMEMBERED])
    returns = _returns(path)
    for ago in [ago for ago, miss in returns[: _MANY_RETURNS // 2] if miss < _RETURNS][:2]:
        period = ago * (t[1] - t[0])
        z = read(t[-1] + np.linspace(-period, 0, SAMPLES))
        z -= np.linspace(0, 1, SAMPLES)[:, None] * (z[-1] - z[0])  # so that it closes
        guess = Loop(z[:-1], period)
        if guess.amplitude < SAME_ATTRACTOR:
            break
        if delayed.solvable(face, guess):
            cycle = delayed.cycle_near(model, face, guess, ~chart.absent)
        else:
            cycle = delayed.cycle_repeated(model, face, read, float(t[-1]), period)
        if cycle:
            return cycle, len(returns)
    return None, len(returns)


def _vanishing(model: Model, chart: Chart, path: Array) -> Mask:
    """The stocks that are rare and still falling, or absent."""
    early, late = np.array_split(path, 2)
    level, before = late.max(axis=0), early.max(axis=0)
    ceiling = before + np.where(level < -HUGE, _FALLING, -_FALLING)
    falling = chart.logarithmic & (level < _RARE) & (level < ceiling)
    return closure(model, falling | chart.absent, model.held, chart.size) if falling.any() else chart.absent


def _at_rest(
    model: Model, chart: Chart, path: Array, length: float, vanishing: Mask, moved: bool
) -> Attractor | None:
    late = path[len(path) // 2 :]
    if np.ptp(late[:, ~vanishing], axis=0).max(initial=0.0) > _QUIET:
        return None
    guess = np.where(vanishing, 0.0, chart.x(late[-1]))
    face = chart_at(model, guess, chart.size)
    x = roots.converge(model, face, face.z(guess)[None], model.held, model.p, iterations=_CLOSE_STEPS)[0]
    if not (roots.imbalance(model, x, chart.size) <= roots.AT_REST and roots.within_bounds(model, x)):
        return None
    free = ~chart.absent
    unit = np.where(vanishing, chart.size, chart.unit(x))[free]
    offset = (chart.x(late) - x)[:, free] / unit
    linear = model.linear(nudged(x, chart.size)).block(free).scaled(unit)
    eigenvalues, distance = linear.spectrum(), np.abs(offset).max(initial=0.0)
    stability = classify(eigenvalues)
    if distance < _ARRIVED:
        # A path that only lingers by a saddle will leave it again, unless it began there.
        passing = stability == "unstable" and moved
        return None if passing and is_smooth(model, x, chart.size) else attractor(model, "equilibrium", x)
    if stability == "marginal" and distance < _WEAKLY_NONLINEAR and eigenvalues and eigenvalues[0].imag:
        # At a Hopf point the spiral closes in as 1/√t, far too slowly to be followed.
        drawn = first_lyapunov(model, x, eigenvalues[0].imag, chart.size)[1] == "supercritical"
        return attractor(model, "equilibrium", x) if drawn else None
    if distance > _LINEAR or stability != "stable":
        return None
    # A slow spiral need not be followed to the end once it shrinks as the linearisation says.
    if model.kind == "continuous":
        modes = np.linalg.lstsq(np.linalg.eig(linear.now)[1], offset[[0, -1]].T.astype(complex))[0]
        (first, last), between = np.linalg.norm(modes, axis=0), length / 2
    else:
        (first, last), between = (np.abs(half).max() for half in np.array_split(offset, 2)), length / 4
    shrinks = np.log(last / first) < _DECAY * eigenvalues[0].real * between
    return attractor(model, "equilibrium", x) if shrinks else None


def _returns(path: Array) -> list[tuple[float, float]]:
    """Each earlier passage through the plane across the path's end, latest first: samples ago, and miss."""
    if not path.size:
        return []
    offset = (path - path[-1]) / np.maximum(FLAT * np.ptp(path, axis=0).max(), np.ptp(path, axis=0))
    height = offset @ -offset[-2]
    found = []
    for i in np.flatnonzero((height[:-3] < 0) & (height[1:-2] >= 0))[::-1]:
        share = height[i] / (height[i] - height[i + 1])
        miss = np.abs(offset[i] + share * (offset[i + 1] - offset[i])).max()
        found.append((float(SAMPLES - i - share), float(miss / np.ptp(offset[i:], axis=0).max())))
    return found


def _cycle_at(flow: Flow, path: Array, length: float, gone: Mask, known: Known) -> Attractor | None:
    model, chart = flow.model, flow.chart
    returns = _returns(path[:, ~gone])[: _MANY_RETURNS // 2]
    ago = next((ago for ago, miss in returns if miss < _RETURNS), None)
    if ago is None or np.ptp(path[-int(ago) - 1 :, ~gone], axis=0).max() < SAME_ATTRACTOR:
        return None
    end, period = np.where(gone, 0.0, chart.x(path[-1])), ago * length / SAMPLES
    face = chart_on(model, gone, chart.logarithmic, chart.size)
    z = np.where(gone, 0.0, path[-1])
    for item in known:
        if item.cycle and abs(item.cycle.period / period - 1) < _RETURNS:
            orbit, same_face = item.cycle._orbit, ((item._x == 0) == (end == 0)).all()
            if (
                same_face
                and np.abs(orbit.dense(_SAMPLED) - z).max(axis=1).min() < _ON_ORBIT * orbit.amplitude
            ):
                return item
    inner = Flow(model, face, flow.rate)
    guess = loop_from(inner, z, period)
    flow.steps += inner.steps + _SOLVE_COST
    if guess is None or (found := refined(held_field(model, face), guess)) is None:
        return None
    near = np.abs(found.on(guess.mesh).z - guess.z).mean() < _NEAR_ORBIT * guess.amplitude
    found = once_round(held_field(model, face), found)
    attracts = floquet(model, face, found, gone & ~chart.absent)[1].real.max() < -_ATTRACTS
    return on_cycle(model, describe(model, face, found)) if near and attracts else None


def _unsettled(model: Model, chart: Chart, path: Array) -> Attractor:
    vanishing = _vanishing(model, chart, path) | (chart.logarithmic & (path.max(axis=0) < -HUGE))
    if model.kind == "discrete":  # an old age class may be that rare for good
        vanishing = closure(model, vanishing, model.held, chart.size)
    x = np.where(vanishing, 0.0, chart.x(path))
    swings = (np.diff(np.sign(path - path.mean(axis=0)), axis=0) != 0).sum(axis=0)
    if (swings[~vanishing & (np.ptp(path, axis=0) > SAME_ATTRACTOR)] >= _SWINGS).any():
        return attractor(model, "oscillation", x.mean(axis=0), samples=x)
    return attractor(model, "unknown", x[-1])


def beside(model: Model, x: Array, size: Array) -> list[Array]:
    """A start close to x if paths spiral away from it, as they do inside a cycle."""
    linear = model.linear(nudged(x, size)).scaled(size).block(x != 0)
    linear = replace(linear, now=np.nan_to_num(linear.now))
    values = linear.exponents()
    if (values.real > 0).sum() < 2 and not values.imag[values.real > 0].any():
        return []
    leading, move = values.real.argmax(), np.zeros(model.n)
    vector = (
        linear.mode(values[leading]) if model.kind == "delay" else np.linalg.eig(linear.now)[1][:, leading]
    )
    move[x != 0] = vector.real * (size / np.abs(nudged(x, size)))[x != 0]
    return [np.clip(x * (1 + _ASIDE * move / np.abs(move).max()), model.x_min, model.x_max)]


def seeded(model: Model, x: Array, reach: Array) -> Array:
    """With a little of the absent stocks, which may invade."""
    return np.where((x == 0) & (model.x_min == 0), _SEEDED * reach, x)


def find_attractors(
    model: Model,
    equilibria: Array,
    scales: Scales,
    samples: int,
    budget: int = BUDGET,
    most: int | None = None,
) -> list[Attractor]:
    """The stable equilibria, and where paths lead from beside the spirals and from some scattered starts.

    At `most` so many paths are followed.
    """
    stable = (x for x in equilibria if judge(model, x, scales).stability == "stable")
    found = [attractor(model, "equilibrium", x) for x in stable]
    reach = roots.stock_sizes(equilibria, scales)
    spirals = [start for x in equilibria[::-1][:_MOST_EQUILIBRIA] for start in beside(model, x, scales.x)]
    starts = [seeded(model, x, reach) for x in spirals[:_MOST_SPIRALS]]
    for start in [*starts, *roots.sample_starts(model, reach, samples)][:most]:
        found.append(settle(model, start, scales, found, budget)[0])
    return merged((item for item in found if item.kind != "unknown"), scales.x)
