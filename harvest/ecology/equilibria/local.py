"""Whether one equilibrium is stable, allowing for rounding, and for rates that have no derivative there.

Where the Jacobian has one limit, its exponents decide, with the error that rounding in x leaves in them.
Where it has none, paths from close by decide. x is (n,).
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from harvest.ecology.chart import chart_at
from harvest.ecology.equilibria.roots import turnover
from harvest.ecology.stepwise import natural_time, times_over
from harvest.errors import Failure
from harvest.model import TINY, Array, Linear, Model, Scales, Stability, classify, nudged, spread
from harvest.model.algebraic import Algebraic
from harvest.model.coordinates import LARGEST
from harvest.model.integrate import Flow, integrate
from harvest.results import Kind

UNRESOLVED = (
    "The delays are so long beside the model's own rates that its characteristic roots cannot be found."
)

# Two distances from x, for the stocks absent and present, at which the Jacobian is sampled.
_FAR, _NEAR = (1e-15, 1e-6), (1e-30, 1e-10)
_SHRINKS = 0.01  # what a spread or a distance must fall to, where convergence would give far less
# The spread that rounding leaves, over the Jacobian; and that of curvature where it is zero, over the rates.
_BLURRED, _CURVED = 1e-7, 1e-4
_PAIRS = 4  # of opposite directions in which x is left: enough to meet both sides of a kink
_DOUBTFUL = 1e-3  # of the natural rate: a larger real part cannot be due to rounding in x
_ROUNDING = 1e-14  # in a rate, against its terms
_LEAST_ERROR, _MOST_ERROR = 1e-13, 1e-4  # in x: at a regular root, and at a root of fourth order
_DOUBLE_ROOT = 1e-7  # of the natural rate: the error in an exponent where x is known only to √ε
_DISPLACED, _ESCAPED = 1e-5, 300  # how close a path starts, and the multiple of that at which it has left
_LENGTHS = (30, 3000)  # of those paths, in natural times; the short one sees an excursion that returns


@dataclass(frozen=True, eq=False)
class Local:
    jacobian: Array  # of the residual; NaN where there is none
    eigenvalues: tuple[complex, ...]  # the exponents, in every kind of time
    stability: Stability
    smooth: bool
    singular: bool = False  # the equalities do not determine the efforts there


def shown(kind: Kind, exponents: Iterable[complex]) -> tuple[complex, ...]:
    """As users know them: for a map, the multipliers."""
    values = np.array(list(exponents), dtype=complex)
    if kind == "discrete":
        sizes = np.where(values.real < -LARGEST, 0.0, np.exp(values.real))
        values = np.where(np.abs(values.imag) == np.pi, -sizes, sizes * np.exp(1j * values.imag)) + 0.0
    return tuple(map(complex, values))


def linear_at(model: Model, x: Array, size: Array) -> Linear:
    """With a trace of each absent stock, if a derivative is undefined without."""
    linear = model.linear(x)
    return (
        linear if np.isfinite(linear.now + linear.past.sum(axis=0)).all() else model.linear(nudged(x, size))
    )


def _directions(model: Model, x: Array, count: int) -> Array:
    """Moves of about unit size in opposite pairs, none of which makes an absent stock negative."""
    cube = spread(count + 1, model.n)[1:]
    moves = np.where(cube < 0.5, -1, 1) * 10 ** (-2 * (2 * cube % 1))
    moves = np.vstack([moves, -moves])
    return np.where((x == 0) & (model.x_min == 0), np.abs(moves), moves)


def is_smooth(model: Model, x: Array, size: Array) -> bool:
    """Whether the Jacobian has one limit at x: its spread must shrink with the distance from x."""
    moves, unit = _directions(model, x, _PAIRS), np.where(x == 0, size, np.abs(x))
    # Each absent stock in turn is also far rarer than the others, or y/√x would seem to vanish.
    orders = np.vstack([np.ones_like(moves), 1 + 4 * np.eye(model.n)[x == 0]])
    moves = np.resize(moves, orders.shape)
    steps = [np.where(x == 0, rare**orders, step) for rare, step in (_FAR, _NEAR)]
    with np.errstate(all="ignore"):
        far, near = (model.linearisation(x + step * unit * moves) * size / size[:, None] for step in steps)
        if not np.isfinite([far, near]).all():
            return False
        wide, narrow = (np.abs(item - near[0]).max() for item in (far, near))
        top = np.abs(near).max()
        pace = (turnover(model, size, size) / size).max()
        return bool(narrow <= _SHRINKS * wide + _BLURRED * top and wide <= _SHRINKS * top + _CURVED * pace)


def judge(model: Model, x: Array, scales: Scales) -> Local:
    if isinstance(model, Algebraic):
        return _with_equalities(model, x, scales)
    if not is_smooth(model, x, scales.x):
        return Local(np.full((model.n, model.n), np.nan), (), _by_simulation(model, x, scales), False)
    linear = linear_at(model, x, scales.x)
    jacobian = linear.now + linear.past.sum(axis=0)
    if not (eigenvalues := linear.spectrum()):
        raise Failure(UNRESOLVED)
    doubtful = abs(eigenvalues[0].real) < _DOUBTFUL * scales.rate
    error = _rounding_error(model, x, jacobian, eigenvalues[0].real, scales) if doubtful else 0.0
    return Local(jacobian, eigenvalues, classify(eigenvalues, error), True)


def _with_equalities(model: Algebraic, z: Array, scales: Scales) -> Local:
    """No path of such a model is followed, so what the linearisation does not decide stays undecided."""
    if model.kind == "delay":
        raise Failure("Stability cannot be judged where an equality sets an effort in a model with delays.")
    smooth = is_smooth(model, z, scales.x)
    if (jacobian := model.reduced(z, scales.x) if smooth else None) is None:
        return Local(np.full((model.plain.n,) * 2, np.nan), (), "marginal", False, singular=smooth)
    eigenvalues = Linear(model.kind, jacobian, np.empty((0, *jacobian.shape)), model.delays).spectrum()
    return Local(jacobian, eigenvalues, classify(eigenvalues, _DOUBLE_ROOT * scales.rate), True)


def _rounding_error(model: Model, x: Array, jacobian: Array, leading: float, scales: Scales) -> float:
    """How far the leading real part moves when x moves by what rounding in the rates leaves unknown.

    At a fold that is the square root of the rounding, which no fixed tolerance would allow for.
    """
    size, free = np.where(x == 0, scales.x, np.abs(x)), x != 0
    rounding = _ROUNDING * (turnover(model, x, scales.x) / size)[free].max(initial=0.0)
    block = (jacobian * size / size[:, None])[np.ix_(free, free)]
    softest = np.linalg.svd(block, compute_uv=False).min(initial=np.inf) if free.any() else np.inf
    doubt = np.clip(rounding / (softest + TINY), _LEAST_ERROR, _MOST_ERROR)
    points = x + doubt * size * _directions(model, x, 3) * np.where(free, 1.0, _LEAST_ERROR / doubt)
    near = model.linear(points)
    near = replace(near, now=np.nan_to_num(near.now), past=np.nan_to_num(near.past))
    return float(np.abs(near.exponents().real.max(axis=-1) - leading).max())


def _path_from(model: Model, start: Array, length: float, scales: Scales) -> Array | None:
    """The states over so many natural times; None if they cannot be followed."""
    if model.kind == "continuous":
        chart = chart_at(model, start, scales.x)
        path = Flow(model, chart, scales.rate).run(chart.z(start), length / scales.rate)
        return None if path is None else chart.x(path)
    times = times_over(model, length * natural_time(model, scales))
    run = integrate(replace(model, initial=None), start, times, model.held, scale=scales.x)
    return run.x if run.complete else None


def _by_simulation(model: Model, x: Array, scales: Scales) -> Stability:
    """Without a linearisation, see whether paths from close by return."""
    size, worst = np.where(x == 0, scales.x, np.abs(x)), 0.0
    for move in _directions(model, x, _PAIRS):
        start = np.clip(x + _DISPLACED * size * move, model.x_min, model.x_max)
        for length in _LENGTHS:
            path = _path_from(model, start, length, scales)
            away = [1] if path is None else np.abs((path - x) / size).max(axis=1) / _DISPLACED
            if max(away) > _ESCAPED:
                return "unstable"
        worst = max(worst, away[-1])
    return "stable" if worst < _SHRINKS else "marginal"
