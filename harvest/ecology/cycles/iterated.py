"""What a map does in the long run, when it does not rest: a cycle of k periods, or neither.

A cycle solves Fᵏ(x) = x, by Newton's method. Its multipliers are the eigenvalues of the product of the
Jacobians round it. Without one, the largest Lyapunov exponent tells chaos, where it is positive, from
quasi-periodic motion, where it is zero. Averages along such motion converge faster than any power once they
are weighted by a smooth bump, and along no other (Das and Yorke 2018). Paths are (periods, n).
"""

from __future__ import annotations

from typing import Any, Literal

import casadi as ca
import numpy as np

from harvest.ecology.cycles.cycle import Cycle, Loop, product_exponents, summarised
from harvest.ecology.equilibria.roots import within_bounds
from harvest.ecology.stepwise import as_written
from harvest.model import TINY, Array, Chart, Equations, Mask, Model, nudged, spread
from harvest.model.integrate import integrate
from harvest.model.newton import solve_each

Motion = Literal["chaotic", "quasi-periodic"]

LONGEST = 256  # periods in a cycle that is looked for
_RETURNS = (
    1e-2  # of the path's range: a miss that is worth solving from, and the most that the solve may move
)
_TRIED = 3  # periods, the shortest first; the shortest may be that of an unstable cycle close by
_ITERATIONS, _CONVERGED = 12, 1e-11  # of Newton's method, and its last relative step
_RARE, _REPEATS = 1e-6, 1e-8  # of a scale: below which a step is absolute; and the miss of a shorter period
_CHUNK, _CHUNKS = 512, 16  # periods to a call of CasADi, and the calls over which an exponent is averaged
_PARTS = 4  # of those, in each of which a positive exponent must show
_APART = 1e-7  # relative: the distance of the neighbouring path, between rounding and curvature
_POSITIVE, _AGREES = 2e-3, 0.1  # an exponent above the 1/N of a regular path; and the two estimates' gap
_ZERO, _CONVERGES = 1e-5, 1e-7  # a weighted exponent; and the relative gap of two halves' weighted variances


def _round(model: Model, x: Array, count: int, size: Array) -> Array:
    return integrate(model, x, np.arange(count + 1.0), model.held, scale=size).x


def _jacobians(model: Model, x: Array, size: Array) -> Array:
    return np.nan_to_num(model.balanced(x, size)) + np.eye(model.n)


def solve_cycle(model: Model, guess: Array, size: Array) -> Array | None:
    """The points of the cycle beside those guessed, once round. An absent stock stays absent."""
    x, count, free = guess[0].copy(), len(guess), np.asarray(guess.any(axis=0))
    for _ in range(_ITERATIONS):
        if not np.isfinite(path := _round(model, x, count, size)).all():
            return None
        product = np.eye(free.sum())
        for jacobian in _jacobians(model, path[:-1], size)[:, free][..., free]:
            product = jacobian @ product
        step = solve_each(product - np.eye(len(product)), ((path[-1] - x) / size)[free]) * size[free]
        x[free] -= step
        x = np.clip(x, model.x_min, model.x_max)
        if (np.abs(step) <= _CONVERGED * (np.abs(x) + _RARE * size)[free]).all():
            path = _round(model, x, count, size)
            misses = (np.abs(path[1:] - x) / (np.abs(x) + _RARE * size)).max(axis=1)
            least = int((misses < _REPEATS).argmax()) + 1
            return path[:least] if least > 1 and within_bounds(model, path).all() else None
    return None


def cycle_exponents(model: Model, points: Array, size: Array, states: Mask) -> Array:
    """The logarithms of the multipliers for disturbances of these states, the largest first."""
    exponents = product_exponents(_jacobians(model, points, size)[:, states][..., states])
    return exponents[np.argsort(-exponents.real)]


def described(model: Model, points: Array, size: Array) -> Cycle:
    """Starting from the point with the most of the first state."""
    points, none = np.roll(points, -points[:, 0].argmax(), axis=0), np.zeros(model.n, dtype=bool)
    chart = Chart.of(size, none, none, 0 * size, linear=True)
    return summarised(
        model,
        chart,
        Loop(chart.z(points), len(points), whole=True),
        (),
        cycle_exponents(model, points, size, ~none),
        lambda formula: model.evaluate(formula, nudged(points, size), model.held),
    )


def cycle_ahead(model: Model, path: Array, size: Array, states: Mask) -> Cycle | None:
    """The cycle that a path is closing in on, if it attracts disturbances of these states."""
    width = np.ptp(path[-2 * LONGEST :], axis=0) + _RARE * size
    misses = (np.abs(path[-2 : -min(LONGEST + 2, len(path) // 2) : -1] - path[-1]) / width).max(axis=1)
    # A longer period is worth trying only if it returns far more closely than any shorter one.
    closer = misses < np.minimum(_RETURNS, np.append(np.inf, np.minimum.accumulate(misses)[:-1]) / 2)
    for count in np.flatnonzero(closer)[:_TRIED] + 1:
        if count == 1 or (points := solve_cycle(model, path[-count:], size)) is None:
            continue
        before, now = (np.abs((path[k] - points[0]) / width).max() for k in (-2 * count, -count))
        closing = now < min(_RETURNS, before + _REPEATS)
        if closing and cycle_exponents(model, points, size, states)[0].real < 0:
            return described(model, points, size)
    return None


def continued(model: Model, cycle: Cycle) -> Cycle | None:
    points = solve_cycle(model, cycle._path()[:-1], cycle._chart.size)
    return None if points is None else described(model, points, cycle._chart.size)


def closure_error(model: Model, cycle: Cycle) -> float:
    """How far the formulas as written take a point from the next, as a share of the cycle's amplitude."""
    x, size = cycle._path(), cycle._chart.size
    misses = np.abs([as_written(model, point) for point in x[:-1]] - x[1:]) / size
    return float(misses.max() / cycle._orbit.amplitude)


def _stretching(equations: Equations) -> Any:
    """Carries x, a tangent and a neighbour's offset, each of unit relative length; gives how they stretch."""
    n, x = equations.x.numel(), equations.x
    tangent, offset, floor = (ca.SX.sym(name, n) for name in ("tangent", "offset", "floor"))
    later = ca.substitute(equations.next, equations.t, ca.SX(0))
    unit, unit_later = ca.fabs(x) + floor, ca.fabs(later) + floor
    moved = ca.substitute(later, x, x + _APART * unit * offset)
    images = [ca.jtimes(later, x, unit * tangent) / unit_later, (moved - later) / (_APART * unit_later)]
    lengths = [ca.norm_2(image) for image in images]
    carried = ca.vertcat(later, *(image / length for image, length in zip(images, lengths, strict=True)))
    inputs = [ca.vertcat(x, tangent, offset), ca.vertcat(floor, equations.u, equations.p)]
    return ca.Function("stretch", inputs, [ca.densify(carried), ca.log(ca.vertcat(*lengths))]).mapaccum(
        _CHUNK
    )


def motion_from(model: Model, x: Array, size: Array) -> tuple[Motion | None, float | None]:
    """The kind of motion that goes on from x, if that is clear; and then its Lyapunov exponent."""
    stretch = model.equations.cached("stretching", lambda: _stretching(model.equations))
    floor = np.where(model.x_min < 0, size, TINY)
    direction = (1 + spread(2, model.n)[1]) * (x != 0)
    state, paths, gains, spans = np.concatenate([x, direction, direction]), [], [], []
    for _ in range(_CHUNKS + 1):
        carried, gain = (item.full().T for item in stretch(state, np.hstack([floor, model.held, model.p])))
        state = carried[-1]
        paths.append(carried[:, : model.n])
        gains.append(gain)
        spans.append(np.abs((np.abs(paths[-1][-1]) + floor) / size * state[model.n : 2 * model.n]).max())
    # Over the first chunk the tangent only finds its direction.
    path, (tangent, neighbour) = np.vstack(paths[1:]) / size, np.vstack(gains[1:]).T
    if not (np.isfinite(path).all() and np.isfinite(tangent + neighbour).all()):
        return None, None
    exponent = float(tangent.mean())
    if tangent.reshape(_PARTS, -1).mean(axis=1).min() > max(_POSITIVE, exponent / 2):
        # The stretching is relative to the stocks, whose own change from first to last is no part of it.
        absolute = exponent + float(np.diff(np.log(np.array(spans)[[0, -1]] + TINY))[0]) / len(tangent)
        return ("chaotic", absolute) if abs(neighbour.mean() / exponent - 1) < _AGREES else (None, None)
    shares = (np.arange(len(path) // 2) + 0.5) / (len(path) // 2)
    bump = np.exp(-1 / (shares * (1 - shares)))
    squares = ((path - path.mean(axis=0)) ** 2).sum(axis=1)
    exponents, variances = (item.reshape(2, -1) @ bump / bump.sum() for item in (tangent, squares))
    repeats = np.abs(path[1:] - path[0]).max(axis=1).min() < _REPEATS
    regular = np.abs(exponents).max() < _ZERO and np.ptp(variances) < _CONVERGES * variances.max()
    return ("quasi-periodic", 0.0) if regular and not repeats else (None, None)
