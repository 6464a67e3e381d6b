"""The roots of f(x, u) = 0 within the states' bounds, by Newton's method from many starts on every face.

The search is fast and proves nothing; `harvest.ecology.equilibria.exact` proves a list complete.

In a face's chart, each row of J is scaled to unit size, and the step solves (JᵀJ + εI)·δ = −Jᵀg (Levenberg,
1944), so that it also settles on a continuum. Two plain Newton steps then restore the digits that JᵀJ loses.
States are (n,), or (k, n) with one to a row.
"""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from harvest.ecology.chart import LINEAR_BELOW, chart_at, chart_on, field
from harvest.ecology.equilibria.faces import MANY_STATES, face_masks
from harvest.errors import Failure
from harvest.model import Array, Batch, Chart, Indices, Mask, Model, Scales, nudged, scales_of, spread
from harvest.model.algebraic import algebraic
from harvest.model.coordinates import LARGEST
from harvest.model.newton import distinct, newton, solve_each

AT_REST = 1e-9  # the largest `imbalance` of an equilibrium
# Relative distances: of one root found twice, well above the √ε to which a double root is known; and of a
# state that has all but converged to a root.
SAME, NEAR = 1e-5, 1e-3
THOROUGH = 192  # starts on the interior for a list that is reported; a quarter of that serves in passing
_RARE, _ABSENT = 1e-2, 1e-4  # shares of a stock's scale at which its terms are sized, if it has less or none
_RIDGE = 1e-14  # ε above: just enough to outlast rounding in JᵀJ
_FARTHEST = 45  # the |z| at which a start is given up: 20 decades from its scale
_PART = 8  # rows that are evaluated together, where there are many states
_CLASSES = 4  # of a map, over which the steps and the reach that suit one stock still serve
# In z: the longest plain Newton step that is trusted, and what is left of a zero.
_POLISH, _ZERO = 1e-4, 1e-11
_MANY_FACES, _FULL_FACES = 64, 24  # beyond these, hopeless faces are dropped, and the starts are shared out
_STEPS, _CONVERGED = 45, 1e-8  # of Newton's method: enough to cross every decade; the error left is ε
_PROBED = np.array([-20.0, -5.0, 0.0, 3.0])  # z, from all but extinct to twenty times the scale
_TRACE = 1e-12  # a share that is only rounding: of a stock's scale, or of a rate
# Starts, as the lowest decade from a stock's scale and the decades above it. Every third ranges widely, in
# case the scales mislead.
_CLOSE, _WIDE = (-2.2, 3.4), (-9, 14)
_FEWEST, _CROSSING = 3, 6  # starts on any face; and one in so many more may cross zero
_MISLED = 2.5  # decades between a guessed scale and the equilibria, beyond which the starts would miss some


def require_autonomous(model: Model) -> None:
    if not model.autonomous:
        raise Failure("The rates depend on the time t, so the model has no equilibria. Use [simulate].")


def turnover(model: Model, x: Array, size: Array) -> Array:
    """The size of the terms that cancel in each rate: how large it becomes when one state moves by half."""
    reach = 0.5 * np.where(model.x_min < 0, np.maximum(np.abs(x), LINEAR_BELOW * size), x)
    moves = np.concatenate([np.eye(model.n), -np.eye(model.n)]) * reach[..., None, :]
    rates = np.abs(model.residual(nudged(x[..., None, :] + moves, size)))
    return np.where(np.isfinite(rates), rates, 0.0).max(axis=-2)


def imbalance(model: Model, x: Array, size: Array) -> Array:
    """How far x is from rest: the largest rate, as a share of the terms that should cancel in it.

    The model may be `stacked`, with its own numbers for each row of x.
    """
    with np.errstate(all="ignore"):
        rate = np.abs(model.residual(nudged(x[..., None, :], size)))[..., 0, :]
        terms = turnover(model, x, size)
        # A rare stock's births and deaths cancel without depending on it, and show only when it is commoner.
        filled = np.where(rare := np.abs(x) < _RARE * size, _RARE * size, x)
        if rare.any():
            share = np.where(x == 0, _ABSENT, np.abs(x / filled))
            terms = np.maximum(terms, share * turnover(model, filled, size))
        return np.nan_to_num(np.where(rate == 0, 0.0, rate / terms), nan=np.inf).max(axis=-1)


def stacked(models: Sequence[Model]) -> Model:
    """Models that differ only in their parameters and efforts, as one whose states are (models, ·, n)."""
    u, p = np.array([model.held for model in models]), np.array([model.p for model in models])
    return replace(models[0], held=u[:, None], p=p[:, None])


def within_bounds(model: Model, x: Array, slack: float = 1e-9) -> Mask:
    room = slack * np.abs(x)
    return np.asarray(((x + room >= model.x_min) & (x - room <= model.x_max)).all(axis=-1))


def in_parts(evaluate: Batch, *rows: Array) -> list[Array]:
    """With many states, it costs more to prepare for a new number of rows than to evaluate them."""
    if rows[0].shape[1] <= MANY_STATES or len(rows[0]) <= _PART:
        return evaluate(*rows)
    parts = (evaluate(*(item[k : k + _PART] for item in rows)) for k in range(0, len(rows[0]), _PART))
    return [np.concatenate(outputs) for outputs in zip(*parts, strict=True)]


def converge(model: Model, chart: Chart, z: Array, u: Array, p: Array, iterations: int = _STEPS) -> Array:
    """The states that Newton's method reaches from each row of z, or NaN. `imbalance` must judge them."""
    data, u, p = (np.broadcast_to(item, (len(z), item.shape[-1])) for item in (chart.data, u, p))
    evaluate, identity = field(model), np.eye(model.n)
    # Down a map's chain of age classes the differences add up, and so the far end has further to go.
    chain = max(1.0, model.n / _CLASSES) if model.kind == "discrete" else 1.0
    farthest = min(chain * _FARTHEST, LARGEST)

    def equilibrated(z: Array, rows: Indices) -> tuple[Array, Array]:
        g, jacobian = in_parts(evaluate, z, data[rows], u[rows], p[rows])
        weight = np.abs(jacobian).max(axis=2)
        weight = np.where(weight > 0, weight, np.where(g == 0, 1.0, np.nan))
        return np.where((-farthest < z) & (z < _FARTHEST), g / weight, np.nan), jacobian / weight[..., None]

    def least_squares(z: Array, rows: Indices) -> tuple[Array, Array]:
        g, jacobian = equilibrated(z, rows)
        transposed = jacobian.swapaxes(1, 2)
        return (transposed @ g[..., None])[..., 0], transposed @ jacobian + _RIDGE * identity

    z = newton(least_squares, z, max_step=2 * chain, tolerance=_CONVERGED, iterations=iterations)
    rows = np.flatnonzero(np.isfinite(z).all(axis=1))
    fixed = np.broadcast_to(chart.absent, z.shape)[rows, :, None] * identity
    with np.errstate(all="ignore"):
        for _ in range(2):
            g, jacobian = equilibrated(z[rows], rows)
            step = solve_each(jacobian + fixed, g)
            z[rows] -= np.where(np.abs(step).max(axis=1, keepdims=True) < _POLISH, step, 0.0)
        return chart.x(np.where((chart.b > 0) & (np.abs(z) < _ZERO), 0.0, z))


def _hopeless(model: Model, faces: Mask, size: Array) -> Mask:
    """The faces on which some stock declines and nothing helps it, as a predator without its prey does."""
    chart = chart_on(model, faces, np.asarray(faces.any(axis=0)), size)
    levels = _PROBED[:, None, None] * ~faces
    g, jacobian = field(model)(levels, chart.data, model.held, model.p)
    declines = ((g < 0) & (jacobian <= _TRACE * -g[..., None]).all(axis=-1)).all(axis=0)
    return np.asarray((declines & chart.logarithmic).any(axis=1))


def scattered_starts(model: Model, size: Array, count: int, hints: Array) -> tuple[Chart, Array]:
    faces = face_masks(model, model.held, size)
    can_vanish = faces.any(axis=0)
    if model.kind == "discrete" and model.n > MANY_STATES and len(faces) <= _FULL_FACES:
        count = max(_FEWEST, count * MANY_STATES // model.n)  # one step puts a chain of classes in proportion
    if len(faces) > _MANY_FACES:
        faces = np.vstack([faces[:1], faces[1:][~_hopeless(model, faces, size)[1:]]])
    each = max(_FEWEST, min(count, _FULL_FACES * count // len(faces)))
    cube = spread(count, model.n)
    lowest, decades = np.where(np.arange(count)[:, None] % 3 == 2, _WIDE, _CLOSE).T[..., None]
    levels = 10 ** (decades * cube + lowest)
    signs = np.where((model.x_min < 0) & (spread(count + 7, model.n)[7:, ::-1] < 0.5), -1.0, 1.0)
    x = size * levels * signs
    absent = np.vstack([np.zeros_like(x, dtype=bool), np.repeat(faces[1:], each, axis=0)])
    x = np.vstack([x, np.tile(x[:each], (len(faces) - 1, 1))])
    # A last few may cross zero, for an equilibrium that lies on the boundary but on no invariant face.
    extra = np.zeros((count // _CROSSING, model.n), dtype=bool)
    absent = np.vstack([absent, extra, (hints == 0) & can_vanish])
    logarithmic = np.vstack([np.broadcast_to(can_vanish, x.shape), extra, (hints > 0) & can_vanish])
    chart = chart_on(model, absent, logarithmic, size)
    return chart, chart.z(np.vstack([x, x[: len(extra)], hints]))


def relative_levels(x: Array, size: Array) -> Array:
    """Coordinates in which a difference is relative for any stock that is not all but absent."""
    return np.arcsinh(x / (_TRACE * size))


def matches(x: Array, among: Array, size: Array, tolerance: float = SAME) -> Mask:
    """For each row of x, whether it is one of `among`."""
    marks, rows = relative_levels(among, size), relative_levels(x, size)
    return np.array([(np.abs(marks - row).max(axis=1) < tolerance).any() for row in rows], dtype=bool)


def in_order(x: Array) -> Array:
    """The equilibria with the fewest stocks first, then by size."""
    return x[np.lexsort([*x.T[::-1], *(x == 0).T[::-1], (x != 0).sum(axis=1)])]


def _distinct_roots(model: Model, x: Array, size: Array) -> Array:
    x = x[np.isfinite(x).all(axis=1)]
    x = x[within_bounds(model, x)]
    x = x[np.unique(np.round(relative_levels(x, size), 6), axis=0, return_index=True)[1]]
    x = x[imbalance(model, x, size) <= AT_REST]
    marks = relative_levels(x, size)
    kept = {row.tobytes() for row in distinct(marks, SAME)}
    x = x[np.array([row.tobytes() in kept for row in marks], dtype=bool)]
    # Newton's method creeps up on a multiple root at the boundary, and stops just short of it.
    rounded = np.where(np.abs(x) < SAME * size, 0.0, x)
    for i in np.flatnonzero((rounded != x).any(axis=1)):
        if matches(rounded[i : i + 1], x, size, NEAR)[0] and not _is_regular(model, x[i], size):
            x[i] = np.nan
    return in_order(np.clip(x[np.isfinite(x).all(axis=1)], model.x_min, model.x_max))


def _is_regular(model: Model, x: Array, size: Array) -> bool:
    """Whether Newton's method stays at x, and would not go on making its rare stocks rarer."""
    chart = chart_at(model, x, size)
    z = chart.z(x)
    g, jacobian = field(model)(z, chart.data, model.held, model.p)
    with np.errstate(all="ignore"):
        step = solve_each(jacobian + np.diag(chart.absent), g) * chart.unit(x)
    return bool((np.abs(step) <= NEAR * np.abs(x)).all() and (np.abs(x) > 1e-13 * size)[x != 0].all())


def search(
    models: Sequence[Model], size: Array, count: int = THOROUGH // 4, hints: Sequence[Array] | None = None
) -> list[Array]:
    """The equilibria of each model, efforts held. The models differ only in their numbers."""
    guesses = hints or [np.empty((0, len(size)))] * len(models)
    starts = [scattered_starts(model, size, count, hint) for model, hint in zip(models, guesses, strict=True)]
    owner = np.repeat(np.arange(len(models)), [len(z) for _, z in starts])
    a, b, trace = np.hsplit(np.vstack([chart.data for chart, _ in starts]), 3)
    both, z = stacked(models), np.vstack([z for _, z in starts])
    x = converge(models[0], Chart(a, b, size, trace), z, both.held[owner, 0], both.p[owner, 0])
    return [_distinct_roots(model, x[owner == i], size) for i, model in enumerate(models)]


def checked_scales(model: Model) -> Scales:
    """The model's scales, corrected by its equilibria for any stock that has no initial size to go by."""
    scales = scales_of(model)
    guessed = np.ones(model.n, dtype=bool) if model.initial is None else model.initial == 0
    for _ in range(3 * guessed.any()):
        found = np.abs(search([model], scales.x)[0]).T
        usual = np.array([np.median(x[x > 0]) if x.any() else scales.x[i] for i, x in enumerate(found)])
        misled = guessed & (np.abs(np.log10(usual / scales.x)) > _MISLED)
        if not misled.any():
            break
        scales = scales_of(replace(model, initial=np.where(guessed, usual, scales.x)))
    return scales


def with_equalities(plain: Model, given: Container[str] = ()) -> tuple[Model, Scales]:
    """The model whose roots are the equilibria, with the efforts set by the equalities where they can be."""
    scales, model = checked_scales(plain), algebraic(plain, given)
    return (model, model.extended(scales)) if model else (plain, scales)


def stock_sizes(equilibria: Array, scales: Scales) -> Array:
    """Each stock's largest equilibrium, or its scale where it has none."""
    largest = np.abs(equilibria).max(axis=0, initial=0.0)
    return np.where(largest > 0, largest, scales.x)


def sample_starts(model: Model, reach: Array, count: int) -> Array:
    """Starts from a hundredth of `reach` to twice it, evenly in the logarithm, within the bounds."""
    cube = spread(count + 1, model.n)[1:]
    low, high = np.maximum(model.x_min, -2 * reach), np.minimum(model.x_max, 2 * reach)
    high = np.where(high > low, high, np.minimum(model.x_max, low + reach))
    return low + (high - low) * np.where(model.x_min < 0, cube, (2 / _RARE) ** (cube - 1))


def holding(model: Model, u: ArrayLike) -> Model:
    return replace(model, held=np.asarray(u, dtype=float).reshape(model.m))


def find_equilibria(model: Model, u: ArrayLike, scales: Scales | None = None) -> Array:
    """The equilibria found at the efforts u, one a row. An absent stock is exactly zero."""
    return search([holding(model, u)], (scales or checked_scales(holding(model, u))).x)[0]
