"""A periodic orbit of a model with delays, and its Floquet multipliers.

In a chart, z is a trigonometric polynomial that meets the equations at even times. A delay is then only a
shift of phase. The number of times doubles until the highest harmonics are negligible.

The multipliers are those of the map from a small disturbance's history to its history a period later, with
both, and the period between, on Chebyshev nodes (Breda, Maset and Vermiglio 2012). One of them lies along the
orbit, and its distance from 1 measures the error in the rest. z is (times, n).

An orbit with corners or spikes, or with many states, needs too many unknowns. It is taken from a path that
has come to repeat itself, and has no multipliers.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from harvest.ecology.cycles.cycle import NEUTRAL, Cycle, Loop, summarised
from harvest.ecology.equilibria.roots import within_bounds
from harvest.ecology.stepwise import lagged_flows, lagged_value
from harvest.model import TINY, Array, Chart, Indices, Mask, Model, abscissa, nudged
from harvest.model.integrate import integrate
from harvest.model.newton import solve_each

_FEWEST = 33  # times; the number is odd, so that every harmonic has its sine
_LARGEST = 1100  # unknowns, whose equations are dense
_RESOLVED, _TOP = 1e-8, 8  # of the amplitude: the size of the top one in so many of the harmonics
_ITERATIONS, _CONVERGED = 10, 1e-7  # of Newton's method, whose next step would be the square of that
_REACH, _COLLAPSED = (
    0.5,
    0.05,
)  # of the guess's amplitude: the longest step, and what is left at an equilibrium
_MOST_TURNS = 4  # that an orbit may have been solved for
_SPARE_NODES, _SHARES = 12, (0.5, 1.5)  # of the monodromy: beside so many for each time, in turn
_ALONG = 1e-5  # the error allowed in the multiplier 1
_LISTED = 6  # multipliers, of the infinitely many
_SHOWN = (1e-3, 1e-5)  # of the amplitude: harmonics that stand clear of what a path has still to settle
_READ, _REPEATS = 2047, 1e-5  # times at which a turn of a path is read; and its miss, over its amplitude
_NEAR_ORBIT = 0.05  # a path's mean distance from its cycle, over the amplitude


def _states(model: Model, chart: Chart, loop: Loop, t: Array) -> Array:
    """Now and each delay ago: (times, 1 + delays, n)."""
    return chart.x(loop.at(t[:, None] - np.append(0.0, model.delays)))


def _linearised(model: Model, chart: Chart, loop: Loop, t: Array) -> tuple[Array, Array]:
    """dz/dt, and its Jacobians as (times, n, 1 + delays, n). An absent stock is in units of its scale."""
    x = _states(model, chart, loop, t)
    rate, slopes = lagged_flows(model, nudged(x, chart.size))
    unit = chart.unit(x)
    g = np.where(chart.absent, 0.0, rate / unit[:, 0])
    slopes = slopes * unit[:, None] / unit[:, 0, :, None, None]
    slopes[:, :, 0] -= (g * x[:, 0] / unit[:, 0])[..., None] * np.eye(model.n)
    return g, slopes


def _newton(model: Model, chart: Chart, guess: Loop) -> Loop | None:
    free, count, loop = ~chart.absent, len(guess.z), guess
    waves = 2j * np.pi * np.arange(count // 2 + 1)[:, None]
    harmonics = np.fft.rfft(np.eye(count), axis=0)
    derivative = np.fft.irfft(waves * harmonics, count, axis=0)
    phase, lags = (derivative @ guess.z[:, free]).ravel(), np.append(0.0, model.delays)
    for _ in range(_ITERATIONS):
        g, slopes = _linearised(model, chart, loop, loop.times)
        slopes, speed = slopes[:, free][..., free], derivative @ loop.z[:, free] / loop.period
        shifts = np.fft.irfft(np.exp(-waves * lags[:, None, None] / loop.period) * harmonics, count, axis=1)
        matrix = np.einsum("aikj,kab->aibj", slopes, shifts).reshape(speed.size, -1)
        matrix -= np.kron(derivative / loop.period, np.eye(free.sum()))
        by_period = speed + np.einsum("aikj,k,kaj->ai", slopes, lags, shifts @ speed)
        bordered = np.block([[matrix, by_period.reshape(-1, 1)], [phase, 0.0]])
        step = -solve_each(
            bordered, np.append(g[:, free] - speed, phase @ (loop.z - guess.z)[:, free].ravel())
        )
        if not np.isfinite(size := max(np.abs(step[:-1]).max() / guess.amplitude, abs(step[-1]))):
            return None
        step, z = step * min(1.0, _REACH / (size + TINY)), loop.z.copy()
        z[:, free] += step[:-1].reshape(count, -1)
        if (loop := Loop(z, float(loop.period * np.exp(step[-1])))).amplitude < _COLLAPSED * guess.amplitude:
            return None
        if size < _CONVERGED:
            return loop
    return None


def _felt(loop: Loop, share: float = _RESOLVED) -> Indices:
    """The harmonics that are not negligible."""
    sizes = np.abs(np.fft.rfft(loop.z, axis=0)).max(axis=1) / len(loop.z)
    return np.flatnonzero(sizes > share * loop.amplitude)


def _resampled(loop: Loop, count: int, turns: int = 1) -> Loop:
    return Loop(loop.at(np.arange(count) / count * loop.period / turns), loop.period / turns)


def solve_loop(model: Model, chart: Chart, guess: Loop) -> Loop | None:
    """The orbit beside a guess, once round; None if there is none, or if it is too sharp to be resolved."""
    count = _FEWEST
    while count < 2 * _felt(guess, _RESOLVED**0.5).max(initial=0):
        count = 2 * count - 1
    while count * (~chart.absent).sum() <= _LARGEST:
        if (loop := _newton(model, chart, _resampled(guess, count))) is None:
            return None
        if 1 < (turns := int(np.gcd.reduce(felt := _felt(loop)))) <= _MOST_TURNS:
            return solve_loop(model, chart, _resampled(loop, count, turns))
        if felt.max() < count // 2 - count // (2 * _TOP):
            return loop if within_bounds(model, chart.x(loop.z)).all() else None
        guess, count = loop, 2 * count - 1
    return None


@functools.lru_cache(maxsize=16)
def _basis(count: int) -> tuple[Array, Array, Array]:
    """Nodes from 0 to 1, their barycentric weights, and the matrix of the derivative there."""
    nodes = (1 - np.cos(np.pi * np.arange(count + 1) / count)) / 2
    weights = (-1.0) ** np.arange(count + 1)
    weights[[0, -1]] /= 2
    slope = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(count + 1))
    return nodes, weights, slope - np.diag(slope.sum(axis=1))


def _reading(count: int, shares: Array) -> Array:
    nodes, weights, _ = _basis(count)
    terms = weights / (np.clip(shares, 0, 1)[..., None] - nodes + TINY)
    return np.asarray(terms / terms.sum(axis=-1, keepdims=True))


def _monodromy(model: Model, chart: Chart, loop: Loop, states: Mask, count: int) -> Array | None:
    period, n, lags = loop.period, int(states.sum()), np.append(0.0, model.delays)
    memory = max(lags.max(), NEUTRAL * period)
    before = _SPARE_NODES + int(count * memory / period)
    if max(before, count) * n > _LARGEST:
        return None

    def reading(t: Array) -> Array:
        """From the values of the history, followed by those of the period."""
        early = (t <= 0)[..., None]
        return np.concatenate(
            [early * _reading(before, 1 + t / memory), ~early * _reading(count, t / period)], axis=-1
        )

    nodes, _, derivative = _basis(count)
    slopes = np.nan_to_num(_linearised(model, chart, loop, period * nodes)[1])[:, states][..., states]
    rows = np.einsum("aikj,akb->aibj", slopes, reading(period * nodes[:, None] - lags))
    rows, known = rows.reshape((count + 1) * n, -1), (before + 1) * n
    rows[:, known:] -= np.kron(derivative / period, np.eye(n))
    rows[:n] = 0.0
    rows[:n, known - n : known + n] = np.hstack([np.eye(n), -np.eye(n)])  # it starts where the history ends
    values = np.vstack([np.eye(known), -np.linalg.solve(rows[:, known:], rows[:, :known])])
    return np.kron(reading(period + memory * (_basis(before)[0] - 1)), np.eye(n)) @ values


def floquet(model: Model, chart: Chart, loop: Loop, states: Mask) -> tuple[float, Array] | None:
    """The multiplier along the orbit, and the logarithms of the largest others; None if they are in doubt."""
    for share in _SHARES:
        matrix = _monodromy(model, chart, loop, states, _SPARE_NODES + int(share * len(loop.z)))
        if matrix is None or not np.isfinite(matrix).all():
            break
        values = np.linalg.eigvals(matrix).astype(complex)
        along = values[(k := np.abs(values - 1).argmin())]
        others = np.log(np.delete(values, k) + TINY)
        others = others[np.argsort(-others.real, kind="stable")]
        if abs(along - 1) < min(_ALONG, abs(others[0].real) / 2):
            listed = others[:_LISTED]
            return along.real, listed[(listed.real > np.log(_ALONG)) | (listed == others[0])]
    return None


def described(model: Model, chart: Chart, loop: Loop) -> Cycle | None:
    if (found := floquet(model, chart, loop, np.ones(model.n, dtype=bool))) is None:
        return None
    states = nudged(_states(model, chart, loop, loop.times), chart.size)
    return summarised(model, chart, loop, found[:1], found[1], lambda f: lagged_value(model, f, states))


def solvable(chart: Chart, guess: Loop) -> bool:
    """Whether the harmonics die away soon enough, if they go on as between two sizes that a path shows."""
    early, late = (int(_felt(guess, share).max(initial=0)) for share in _SHOWN)
    needed = late + (late - early) * np.log(_RESOLVED / _SHOWN[1]) / np.log(_SHOWN[1] / _SHOWN[0])
    return bool(max(_FEWEST, 4 * needed) * (~chart.absent).sum() <= _LARGEST)


def cycle_repeated(
    model: Model, chart: Chart, read: Callable[[Array], Array], end: float, period: float
) -> Cycle | None:
    """The last turn of a path in z, if it and its past are those of about `period` earlier."""
    t = end - np.linspace(0, period + model.delays.max(), _READ)
    z, nudge = read(t), _REPEATS * period
    for _ in range(_ITERATIONS):  # of Gauss and Newton, for the period
        earlier = read(t - period)
        slope = (read(t - period - nudge) - earlier) / nudge
        period += float((slope * (z - earlier)).sum() / ((slope**2).sum() + TINY))
    if (
        not np.abs(z - earlier).max() < _REPEATS * np.ptp(z, axis=0).max()
        or not period > nudge / _REPEATS / 2
    ):
        return None
    t = end - period * (1 - np.arange(_READ) / _READ)
    loop = Loop(read(t), period)
    if np.gcd.reduce(_felt(loop, _SHOWN[0])) > 1:  # a shorter period will show in its turn
        return None
    states = nudged(chart.x(np.stack([read(t - lag) for lag in (0.0, *model.delays)], axis=1)), chart.size)
    if chart.absent.any() and not _kept_out(model, chart, states):
        return None
    return summarised(model, chart, loop, (), np.empty(0), lambda f: lagged_value(model, f, states))


def _kept_out(model: Model, chart: Chart, states: Array) -> bool:
    """Whether the absent stocks surely decline: they would even at the highest of each of their slopes."""
    slopes = lagged_flows(model, states)[1][:, chart.absent][..., chart.absent].swapaxes(1, 2)
    own = np.eye(slopes.shape[-1], dtype=bool) & (np.arange(slopes.shape[1]) == 0)[:, None, None]
    if not slopes[:, ~own].any():
        return bool((slopes[:, own].mean(axis=0) < 0).all())
    return bool(abscissa(np.where(own, slopes, np.abs(slopes)).max(axis=0).sum(axis=0)) < 0)


def cycle_near(model: Model, chart: Chart, guess: Loop, states: Mask) -> Cycle | None:
    """The cycle that a turn of a path is close to, if it attracts disturbances of these states."""
    if (loop := solve_loop(model, chart, guess)) is None:
        return None
    turns = max(1, round(guess.period / loop.period))
    near = np.abs(loop.at(guess.times * turns * loop.period / guess.period) - guess.z).mean()
    if near > _NEAR_ORBIT * guess.amplitude or (cycle := described(model, chart, loop)) is None:
        return None
    if cycle.stability == "stable":
        return cycle
    within = None if states.all() else floquet(model, chart, loop, states)
    return cycle if within and within[1][0].real < -NEUTRAL else None


def continued(model: Model, cycle: Cycle) -> Cycle | None:
    loop = solve_loop(model, cycle._chart, cycle._orbit) if cycle.multipliers else None
    return described(model, cycle._chart, loop) if loop else None


def closure_error(model: Model, cycle: Cycle) -> float:
    """How far the integrator strays from the cycle once round, as a share of its amplitude."""
    chart, loop = cycle._chart, cycle._orbit

    def past(t: Array) -> tuple[Array, Array]:
        return chart.x(loop.at(t)), np.tile(model.held, (len(t), 1))

    t = np.append(loop.times, loop.period)
    least = np.where(chart.logarithmic, chart.x(loop.z).min(axis=0), chart.size)
    x = integrate(model, chart.x(loop.z[0]), t, model.held, scale=np.sqrt(least * chart.size), past=past).x
    return float(np.nan_to_num(np.abs(chart.z(x) - loop.at(t)), nan=np.inf).max() / loop.amplitude)
