"""Whether one equilibrium is stable, allowing for rounding, and for rates that have no derivative there.

Where the Jacobian has one limit, its exponents decide, with the error that rounding in x leaves in them.
Where it has none, paths from close by decide. x is (n,).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from harvest.ecology.chart import chart_at
from harvest.ecology.equilibria.roots import turnover
from harvest.model import TINY, Array, Model, Scales, Stability, abscissa, classify, nudged, spectrum, spread
from harvest.model.algebraic import Algebraic
from harvest.model.integrate import Flow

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
    jacobian: Array  # NaN where there is none
    eigenvalues: tuple[complex, ...]
    stability: Stability
    smooth: bool
    singular: bool = False  # the equalities do not determine the efforts there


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
    jacobian = model.linearisation(x)
    if not np.isfinite(jacobian).all():
        jacobian = model.linearisation(nudged(x, scales.x))
    eigenvalues = spectrum(jacobian)
    doubtful = abs(eigenvalues[0].real) < _DOUBTFUL * scales.rate
    error = _rounding_error(model, x, jacobian, scales) if doubtful else 0.0
    return Local(jacobian, eigenvalues, classify(eigenvalues, error), True)


def _with_equalities(model: Algebraic, z: Array, scales: Scales) -> Local:
    """No path of such a model is followed, so what the linearisation does not decide stays undecided."""
    smooth = is_smooth(model, z, scales.x)
    if (jacobian := model.reduced(z, scales.x) if smooth else None) is None:
        return Local(np.full((model.plain.n,) * 2, np.nan), (), "marginal", False, singular=smooth)
    eigenvalues = spectrum(jacobian)
    return Local(jacobian, eigenvalues, classify(eigenvalues, _DOUBLE_ROOT * scales.rate), True)


def _rounding_error(model: Model, x: Array, jacobian: Array, scales: Scales) -> float:
    """How far the leading real part moves when x moves by what rounding in the rates leaves unknown.

    At a fold that is the square root of the rounding, which no fixed tolerance would allow for.
    """
    size, free = np.where(x == 0, scales.x, np.abs(x)), x != 0
    rounding = _ROUNDING * (turnover(model, x, scales.x) / size)[free].max(initial=0.0)
    block = (jacobian * size / size[:, None])[np.ix_(free, free)]
    softest = np.linalg.svd(block, compute_uv=False).min(initial=np.inf) if free.any() else np.inf
    doubt = np.clip(rounding / (softest + TINY), _LEAST_ERROR, _MOST_ERROR)
    points = x + doubt * size * _directions(model, x, 3) * np.where(free, 1.0, _LEAST_ERROR / doubt)
    moved = abscissa(np.nan_to_num(model.linearisation(points)))
    return float(np.abs(moved - spectrum(jacobian)[0].real).max())


def _by_simulation(model: Model, x: Array, scales: Scales) -> Stability:
    """Without a linearisation, see whether paths from close by return."""
    size, worst = np.where(x == 0, scales.x, np.abs(x)), 0.0
    for move in _directions(model, x, _PAIRS):
        start = np.clip(x + _DISPLACED * size * move, model.x_min, model.x_max)
        chart = chart_at(model, start, scales.x)
        flow = Flow(model, chart, scales.rate)
        for length in _LENGTHS:
            path = flow.run(chart.z(start), length / scales.rate)
            away = [1] if path is None else np.abs((chart.x(path) - x) / size).max(axis=1) / _DISPLACED
            if max(away) > _ESCAPED:
                return "unstable"
        worst = max(worst, away[-1])
    return "stable" if worst < _SHRINKS else "marginal"
