"""The roots of f(x, u) = 0 within the states' bounds, by Newton's method from many starts on every face.

The search is fast and proves nothing; `harvest.ecology.equilibria.exact` proves a list complete.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from harvest.ecology.chart import chart_at, chart_on, field
from harvest.ecology.equilibria.faces import face_masks, invariant_faces
from harvest.errors import Failure
from harvest.model.batch import Array, Mask
from harvest.model.coordinates import Chart, nudged
from harvest.model.model import Model
from harvest.model.newton import distinct, newton, solve_each
from harvest.model.sampling import spread
from harvest.model.scaling import Scales, scales_of

__all__ = ["find_equilibria", "invariant_faces"]

AT_REST = 1e-9  # the largest `imbalance` of an equilibrium


def require_autonomous(model: Model) -> None:
    if not model.autonomous:
        raise Failure("The rates depend on the time t, so the model has no equilibria. Use [simulate].")


def turnover(model: Model, x: Array, size: Array) -> Array:
    """The size of the terms that cancel in each rate: how large it becomes when one state moves by half."""
    reach = 0.5 * np.where(model.x_min < 0, np.maximum(np.abs(x), 1e-3 * size), x)
    moves = np.concatenate([np.eye(model.n), -np.eye(model.n)]) * reach[..., None, :]
    rates = np.abs(model.residual(nudged(x[..., None, :] + moves, size)))
    return np.where(np.isfinite(rates), rates, 0.0).max(axis=-2)


def imbalance(model: Model, x: Array, size: Array) -> Array:
    """How far x is from rest: the largest rate, as a share of the terms that should cancel in it."""
    with np.errstate(all="ignore"):
        rate = np.abs(model.residual(nudged(x, size)))
        # A rare stock's births and deaths cancel without depending on it, and show only when it is commoner.
        filled = np.where(np.abs(x) < 0.01 * size, 0.01 * size, x)
        share = np.where(x == 0, 1e-4, np.abs(x / filled))
        terms = np.maximum(turnover(model, x, size), share * turnover(model, filled, size))
        return np.nan_to_num(np.where(rate == 0, 0.0, rate / terms), nan=np.inf).max(axis=-1)


def within_bounds(model: Model, x: Array, slack: float = 1e-9) -> Mask:
    room = slack * np.abs(x)
    return np.asarray(((x + room >= model.x_min) & (x - room <= model.x_max)).all(axis=-1))


def converge(model: Model, chart: Chart, z: Array, u: Array, p: Array, iterations: int = 45) -> Array:
    """The states that Newton's method reaches from each row of z, or NaN. `imbalance` must judge them."""
    data, u, p = (np.broadcast_to(item, (len(z), item.shape[-1])) for item in (chart.data, u, p))
    evaluate, identity = field(model.equations), np.eye(model.n)

    def equilibrated(z: Array, rows: NDArray[np.intp]) -> tuple[Array, Array]:
        g, jacobian = evaluate(z, data[rows], u[rows], p[rows])
        weight = np.abs(jacobian).max(axis=2)
        weight = np.where(weight > 0, weight, np.where(g == 0, 1.0, np.nan))
        return np.where(np.abs(z) < 45, g / weight, np.nan), jacobian / weight[..., None]

    def damped(z: Array, rows: NDArray[np.intp]) -> tuple[Array, Array]:
        # Least squares also settles on a continuum, where the Jacobian is singular.
        g, jacobian = equilibrated(z, rows)
        transposed = jacobian.swapaxes(1, 2)
        return (transposed @ g[..., None])[..., 0], transposed @ jacobian + 1e-14 * identity

    z = newton(damped, z, max_step=2.0, tolerance=1e-8, iterations=iterations)
    rows = np.flatnonzero(np.isfinite(z).all(axis=1))
    fixed = np.broadcast_to(chart.absent, z.shape)[rows, :, None] * identity
    with np.errstate(all="ignore"):
        for _ in range(2):
            g, jacobian = equilibrated(z[rows], rows)
            step = solve_each(jacobian + fixed, g)
            z[rows] -= np.where(np.abs(step).max(axis=1, keepdims=True) < 1e-4, step, 0.0)
        return chart.x(np.where((chart.b > 0) & (np.abs(z) < 1e-11), 0.0, z))


def _starving(model: Model, faces: Mask, size: Array) -> Mask:
    """The faces on which some stock declines and nothing helps it, as a predator without its prey does."""
    chart = chart_on(model, faces, np.asarray(faces.any(axis=0)), size)
    levels = np.array([-20.0, -5.0, 0.0, 3.0])[:, None, None] * ~faces
    g, jacobian = field(model.equations)(levels, chart.data, model.held, model.p)
    return np.asarray(
        (((g < 0) & (jacobian <= 1e-12 * -g[..., None]).all(axis=-1)).all(axis=0) & chart.logarithmic).any(
            axis=1
        )
    )


def scattered_starts(model: Model, size: Array, count: int, hints: Array) -> tuple[Chart, Array]:
    faces = face_masks(model, model.held, size)
    can_vanish = faces.any(axis=0)
    if len(faces) > 64:
        faces = np.vstack([faces[:1], faces[1:][~_starving(model, faces, size)[1:]]])
    each = max(3, min(count, 24 * count // len(faces)))
    # Most starts lie near the stocks' scales; every third ranges widely, in case those mislead.
    cube = spread(count, model.n)
    levels = 10 ** np.where(np.arange(count)[:, None] % 3 == 2, 14 * cube - 9, 3.4 * cube - 2.2)
    signs = np.where((model.x_min < 0) & (spread(count + 7, model.n)[7:, ::-1] < 0.5), -1.0, 1.0)
    x = size * levels * signs
    absent = np.vstack([np.zeros_like(x, dtype=bool), np.repeat(faces[1:], each, axis=0)])
    x = np.vstack([x, np.tile(x[:each], (len(faces) - 1, 1))])
    mortal = np.broadcast_to(can_vanish, x.shape)
    # A last few may cross zero, for an equilibrium that lies on the boundary but on no invariant face.
    extra = np.zeros((count // 6, model.n), dtype=bool)
    chart = chart_on(
        model,
        np.vstack([absent, extra, (hints == 0) & mortal[0]]),
        np.vstack([mortal, extra, (hints > 0) & mortal[0]]),
        size,
    )
    return chart, chart.z(np.vstack([x, x[: len(extra)], hints]))


def fingerprint(x: Array, size: Array) -> Array:
    """Coordinates in which a difference is relative for any stock that is not all but absent."""
    return np.arcsinh(x / (1e-12 * size))


def matches(x: Array, among: Array, size: Array, tolerance: float = 1e-5) -> Mask:
    """For each row of x, whether it is one of `among`."""
    marks = fingerprint(among, size)
    return np.array(
        [(np.abs(marks - row).max(axis=1) < tolerance).any() for row in fingerprint(x, size)], dtype=bool
    )


def in_order(x: Array) -> Array:
    """The equilibria with the fewest stocks first, then by size."""
    return x[np.lexsort([*x.T[::-1], *(x == 0).T[::-1], (x != 0).sum(axis=1)])]


def _sifted(model: Model, x: Array, size: Array) -> Array:
    x = x[np.isfinite(x).all(axis=1)]
    x = x[within_bounds(model, x)]
    x = x[np.unique(np.round(fingerprint(x, size), 6), axis=0, return_index=True)[1]]
    x = x[imbalance(model, x, size) <= AT_REST]
    marks = fingerprint(x, size)
    kept = {row.tobytes() for row in distinct(marks, 1e-5)}
    x = x[np.array([row.tobytes() in kept for row in marks], dtype=bool)]
    # Newton's method creeps up on a multiple root at the boundary, and stops just short of it.
    rounded = np.where(np.abs(x) < 1e-5 * size, 0.0, x)
    for i in np.flatnonzero((rounded != x).any(axis=1)):
        twin = matches(rounded[i : i + 1], x, size, 1e-3)[0]
        if twin and not _firm(model, x[i], size):
            x[i] = np.nan
    return in_order(np.clip(x[np.isfinite(x).all(axis=1)], model.x_min, model.x_max))


def _firm(model: Model, x: Array, size: Array) -> bool:
    """Whether Newton's method stays at x, and would not go on making its rare stocks rarer."""
    chart = chart_at(model, x, size)
    z = chart.z(x)
    g, jacobian = field(model.equations)(z, chart.data, model.held, model.p)
    with np.errstate(all="ignore"):
        step = solve_each(jacobian + np.diag(chart.absent), g) * chart.unit(x)
    return bool((np.abs(step) <= 1e-3 * np.abs(x)).all() and (np.abs(x) > 1e-13 * size)[x != 0].all())


def search(
    models: Sequence[Model], size: Array, count: int = 48, hints: Sequence[Array] | None = None
) -> list[Array]:
    """The equilibria of each model, efforts held. The models differ only in their numbers."""
    guesses = hints or [np.empty((0, len(size)))] * len(models)
    starts = [scattered_starts(model, size, count, hint) for model, hint in zip(models, guesses, strict=True)]
    owner = np.repeat(np.arange(len(models)), [len(z) for _, z in starts])
    a, b, trace = (np.vstack([getattr(c, part) for c, _ in starts]) for part in ("a", "b", "trace"))
    chart = Chart(a, b, size, trace)
    u, p = np.array([model.held for model in models]), np.array([model.p for model in models])
    x = converge(models[0], chart, np.vstack([z for _, z in starts]), u[owner], p[owner])
    return [_sifted(model, x[owner == i], size) for i, model in enumerate(models)]


def checked_scales(model: Model) -> Scales:
    """The model's scales, corrected by its equilibria for any stock that has no initial size to go by."""
    scales = scales_of(model)
    guessed = np.ones(model.n, dtype=bool) if model.initial is None else model.initial == 0
    for _ in range(3 * guessed.any()):
        found = np.abs(search([model], scales.x)[0])
        usual = np.array(
            [np.median(x[x > 0]) if x.any() else size for x, size in zip(found.T, scales.x, strict=True)]
        )
        misled = guessed & (np.abs(np.log10(usual / scales.x)) > 2.5)
        if not misled.any():
            break
        scales = scales_of(replace(model, initial=np.where(guessed, usual, scales.x)))
    return scales


def holding(model: Model, u: ArrayLike) -> Model:
    return replace(model, held=np.asarray(u, dtype=float).reshape(model.m))


def find_equilibria(model: Model, u: ArrayLike, scales: Scales | None = None) -> Array:
    """The equilibria found at the efforts u, one a row. An absent stock is exactly zero."""
    return search([holding(model, u)], (scales or checked_scales(holding(model, u))).x)[0]
