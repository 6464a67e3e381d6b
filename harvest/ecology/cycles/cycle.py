"""What a periodic orbit amounts to: its range, its averages and its Floquet multipliers.

The multipliers are the eigenvalues of the linearised flow over one period. The one along the orbit is 1.
The cycle is stable when the others lie inside the unit circle.

They are kept as logarithms, the Floquet exponents times the period, since they may overflow.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from harvest.case.access import formulas_of, spec_of
from harvest.case.expressions.expression import Expression
from harvest.ecology import chart as charts
from harvest.ecology.cycles.orbit import Field, Orbit, responses, times_on
from harvest.model import TINY, Array, Chart, Mask, Model, Stability, abscissa, nudged
from harvest.model.integrate import TIGHT, Flow
from harvest.results import Record

CLOSES = 1e-6  # the largest `closure_error` of a cycle
NEUTRAL = 1e-7  # the logarithm of a multiplier that cannot be told from 1
_GROWTH, _MOST_PARTS = 2, 40  # the e-folds that one step follows well, and the parts that a step is cut into
_DRAWN, _SEARCHED = 8, 128  # samples to an interval: for a figure, and for the least and greatest stock
_OVERFLOW, _REAL = 700, 1e4  # the largest exponent of a float; and the roundings in an imaginary part of none
_RESTARTS = 8  # of the second integrator, once round


@dataclass(frozen=True)
class Cycle(Record):
    period: float
    minimum: dict[str, float]
    maximum: dict[str, float]
    mean: dict[str, float]
    multipliers: tuple[
        complex, ...
    ]  # the one along the orbit first, which a map lacks; then from the largest
    stability: Stability
    catch: dict[str, float | dict[str, float]]  # each effort's average, by stock if the case gives it so
    profit: float | None  # the average
    _chart: Chart = field(repr=False, compare=False)
    _orbit: Any = field(repr=False, compare=False)  # an `Orbit` of an ODE, and otherwise a `Loop`
    points: tuple[dict[str, float], ...] = field(default=(), kw_only=True)  # of a map, in order

    def _path(self) -> Array:
        """The states once round."""
        z = self._orbit.dense(_DRAWN)
        return self._chart.x(np.vstack([z, z[:1]]))


@dataclass(frozen=True, eq=False)
class Loop:
    """z at even times once round, as (times, n). Between them it is their trigonometric interpolant."""

    z: Array
    period: float
    whole: bool = False  # it is a map's, with nothing between them

    @property
    def times(self) -> Array:
        return np.linspace(0, self.period, len(self.z), endpoint=False)

    @property
    def amplitude(self) -> float:
        return float(np.ptp(self.z, axis=0).max())

    def mean(self, values: Array) -> Array:
        return values.mean(axis=0)

    def _harmonics(self) -> Any:
        return np.fft.rfft(self.z, axis=0) / len(self.z)

    def at(self, t: Array) -> Array:
        """The number of times must be odd."""
        harmonics = self._harmonics()
        waves = np.exp(2j * np.pi / self.period * t[..., None] * np.arange(len(harmonics)))
        return 2 * (waves @ harmonics).real - harmonics[0].real

    def dense(self, count: int) -> Array:
        """With `count` times for each."""
        return self.z if self.whole else np.fft.irfft(self._harmonics(), count * len(self.z), 0, "forward")


def held_field(model: Model, chart: Chart) -> Field:
    """The model's own field, in which s does nothing."""

    def held(z: Array, _: float) -> tuple[Array, Array, Array]:
        g, jacobian = charts.field(model)(z, chart.data, model.held, model.p)
        return g, jacobian, np.zeros_like(g)

    return pinned(held, chart)


def pinned(free: Field, chart: Chart) -> Field:
    """With each absent stock's coordinate drawn to zero, so that the orbit is isolated."""

    def fixed(z: Array, s: float) -> tuple[Array, Array, Array]:
        g, jacobian, slope = free(z, s)
        pull = np.abs(jacobian).max() * chart.absent
        return g - pull * z, jacobian - np.diag(pull), slope

    return fixed if chart.absent.any() else free


def product_exponents(transfers: Array) -> Array:
    """The logarithms of the eigenvalues of a product of matrices, which itself might overflow."""
    product, scale = np.eye(transfers.shape[-1]), 0.0
    if not product.size:
        return np.empty(0)
    for transfer in transfers:
        product = transfer @ product
        size = np.abs(product).max() + TINY
        product, scale = product / size, scale + np.log(size)
    return np.log(np.linalg.eigvals(np.nan_to_num(product)).astype(complex) + TINY) + scale


def exponents_within(model: Model, chart: Chart, orbit: Orbit) -> tuple[float, Array]:
    """The multiplier along the orbit, and the logarithms of the others within its face.

    The flow's direction is taken out at every mesh point. Otherwise the rounding along it swamps the rest
    wherever neighbouring orbits first part and then converge.
    """
    free, evaluate = ~chart.absent, held_field(model, chart)
    g, jacobian, _ = evaluate(orbit.z, 0.0)
    jacobian = jacobian[:, :, free][..., free]
    lengths = orbit.period * np.diff(orbit.mesh)
    frames = np.linalg.qr(g[:, -1, free, None], mode="complete")[0]
    turned = frames.swapaxes(1, 2) @ responses(lengths, jacobian)[:, -1] @ np.roll(frames, 1, axis=0)
    # Radau's method damps whatever is too fast for its step, even growth, so such steps are divided.
    growth = abscissa(jacobian[:, 2]) * lengths
    for i in np.flatnonzero(growth > _GROWTH) if free.sum() > 2 else ():
        mesh = np.linspace(orbit.mesh[i], orbit.mesh[i + 1], min(_MOST_PARTS, int(growth[i] / _GROWTH)) + 2)
        finer = evaluate(orbit.at(times_on(mesh)), 0.0)[1][:, :, free][..., free]
        transfer = functools.reduce(np.matmul, responses(orbit.period * np.diff(mesh), finer)[::-1, -1])
        turned[i, 1:, 1:] = (frames[i].T @ transfer @ frames[i - 1])[1:, 1:]
    exponents = product_exponents(turned[:, 1:, 1:])
    # The smallest is lost in rounding, but by Liouville's formula they add up to the integral of the trace.
    order = np.argsort(exponents.real)
    if len(order) == 1 or exponents[order[0]].real < exponents[order[1]].real - 1:
        total = orbit.period * orbit.mean(np.einsum("ikaa->ik", jacobian))
        exponents[order[0]] += total - exponents.real.sum()
    return float(np.prod(turned[:, 0, 0])), exponents


def exponents_across(model: Model, chart: Chart, orbit: Orbit, stocks: Mask) -> Array:
    """The logarithms of the multipliers of some absent stocks."""
    x = nudged(chart.x(orbit.z), chart.size)
    block = np.nan_to_num(model.linearisation(x)[:, :, stocks][..., stocks])
    if not block.size:
        return np.empty(0)
    # The mesh was not chosen for these stocks, so their own fast growth is integrated apart.
    growth = abscissa(block)
    rest = block - growth[..., None, None] * np.eye(block.shape[-1])
    transfers = responses(orbit.period * np.diff(orbit.mesh), rest)[:, -1]
    return product_exponents(transfers) + orbit.period * orbit.mean(growth)


def floquet(model: Model, chart: Chart, orbit: Orbit, absent: Mask) -> tuple[float, Array]:
    """As `exponents_within`, together with those of the stocks `absent`, the largest first."""
    along, within = exponents_within(model, chart, orbit)
    exponents = np.concatenate([within, exponents_across(model, chart, orbit, absent)])
    return along, exponents[np.argsort(-exponents.real)]


def describe(model: Model, chart: Chart, orbit: Orbit) -> Cycle:
    along, exponents = floquet(model, chart, orbit, chart.absent)
    x = nudged(chart.x(orbit.z), chart.size)
    return summarised(model, chart, orbit, (along,), exponents, lambda f: model.evaluate(f, x, model.held))


def summarised(
    model: Model,
    chart: Chart,
    orbit: Orbit | Loop,
    along: tuple[float, ...],
    exponents: Array,
    evaluate: Callable[[Expression], Array],
) -> Cycle:
    """`evaluate` gives a formula's values at the orbit's own points."""
    leading = exponents[0].real if len(exponents) else -np.inf  # none if a path was seen to settle on it
    multipliers = np.real_if_close(
        np.exp(np.minimum(exponents.real, _OVERFLOW) + 1j * exponents.imag), tol=_REAL
    )
    x, z = chart.x(orbit.z), orbit.dense(_SEARCHED)

    def average(formula: Any) -> Any:
        if isinstance(formula, dict):
            return {stock: average(item) for stock, item in formula.items()}
        return float(orbit.mean(evaluate(formula)))

    efforts, profit = spec_of(model.case).efforts, formulas_of(model.case).get("profit")
    return Cycle(
        period=orbit.period,
        minimum=model.by_state(chart.x(z.min(axis=0))),
        maximum=model.by_state(chart.x(z.max(axis=0))),
        mean=model.by_state(orbit.mean(x)),
        multipliers=tuple(map(complex, (*along, *multipliers))),
        stability="marginal" if abs(leading) < NEUTRAL else "stable" if leading < 0 else "unstable",
        catch={name: average(effort.catch) for name, effort in efforts.items() if effort.catch},
        profit=average(profit) if profit else None,
        _chart=chart,
        _orbit=orbit,
        points=tuple(map(model.by_state, x)) if model.kind == "discrete" else (),
    )


def closure_error(model: Model, cycle: Cycle, rate: float) -> float:
    """How far an independent integrator strays from the cycle, as a share of its amplitude.

    It restarts several times on the way round, since it could not follow an unstable cycle otherwise, and
    takes a strongly repelling stretch backwards.
    """
    orbit, flow, worst = cycle._orbit, Flow(model, cycle._chart, rate), 0.0

    def stray(start: Array, end: Array, length: float) -> float:
        path = flow.run(start, length, 1, TIGHT)
        return np.inf if path is None else np.abs(path[-1] - end).max() / orbit.amplitude

    marks = np.unique(np.linspace(0, len(orbit.z), _RESTARTS + 1).astype(int))
    pieces = list(itertools.pairwise(marks))
    while pieces:
        i, j = pieces.pop()
        first, last = orbit.starts[i], orbit.z[j - 1, -1]
        length = orbit.period * (orbit.mesh[j] - orbit.mesh[i])
        miss = stray(first, last, length)
        if miss > CLOSES and j == i + 1:
            miss = min(miss, stray(last, first, -length))
        if miss > CLOSES and j > i + 1:
            pieces += [(i, (i + j) // 2), ((i + j) // 2, j)]
        else:
            worst = max(worst, float(miss))
    return worst
