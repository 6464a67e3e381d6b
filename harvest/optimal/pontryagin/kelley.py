"""The second-order conditions for a maximum, for any number of efforts and an arc of any order.

Let Mₖ = ∂/∂u dᵏσ/dtᵏ, so that M₀ = ∂²H/∂u². An effort has the order q when its own entry first appears in
M_2q: 0 if H is curved in it, 1 for fishing effort, 2 for a tax that steers the fleet, and one more for each
lag. Kelley's condition is (−1)^q M_2q ≤ 0 (Kelley, Kopp and Moyer 1967). With several efforts, entry (i, j)
of Mₖ must vanish for k < qᵢ + qⱼ (Goh 1966), and the matrix (−1)^qᵢ M_(qᵢ+qⱼ) must be negative semidefinite
(Krener 1977).

σ is not differentiated 2q times. With F = (f, dλ/dt) and y = (x, λ), a pulse of effort moves y along ξ₀, and

    ξ₀ = ∂F/∂u,    ξₖ₊₁ = (∂F/∂y − δ/2) ξₖ − dξₖ/dt,    Mₐ₊ᵦ₊₁ = (−1)ᵃ (ξₐˣ·ξᵦ^λ − ξₐ^λ·ξᵦˣ)

wherever the earlier M vanish. So q derivatives serve along a path, and none at rest.

At rest there is a second route, the Π test (Bittanti, Fronza and Guardabassi 1973): the Hessian of H must be
negative on every small motion e^(δ/2 + iω)t that the rates and the active limits allow. Kelley's condition
is its limit as ω → ∞, and at a saddle the sign is the same for every ω.

z = (x, λ, u, ν) is one point, `unknown` masks its present stocks and free efforts, and ξ is (2n, m).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from harvest.model.batch import TINY, Array, Indices, Mask
from harvest.model.sampling import spread
from harvest.optimal.pontryagin.hamiltonian import hamiltonian_of
from harvest.optimal.pontryagin.rest import STOCK_CORE, canonical, parts, units
from harvest.optimal.problem import DiscountedProblem

_ZERO = 1e-8  # of its terms, what is left of a zero: a hundred times the error of a steady state
_NUDGE = 0.1  # the relative move of z that shows how large a term is where it does not happen to vanish
_FREQUENCIES = np.append(0.0, np.geomspace(1e-3, 1e2, 11))  # over the fastest rate: two to a decade
_RANK = 1e-12  # a relative singular value that is only rounding

Chain = Callable[[Array], Iterator[Array]]  # from z to ∂²H/∂u², ξ₀, ξ₁, …


@dataclass(frozen=True)
class Kelley:
    orders: Indices  # of each free effort; −1 for one that never appears
    holds: bool | None  # None where the matrix is only semidefinite, or is not finite


def at_rest(problem: DiscountedProblem, z: Array, unknown: Mask) -> Kelley:
    n, m = problem.model.n, problem.model.m
    y, u = slice(2 * n), slice(2 * n, 2 * n + m)

    def chain(z: Array) -> Iterator[Array]:
        jacobian = np.where(unknown & unknown[:, None], canonical(problem, z)[1], 0.0)
        yield jacobian[u, u]
        direction = jacobian[y, u]
        while True:
            yield direction
            direction = (jacobian[y, y] @ direction - problem.discount / 2 * direction) / problem.rate

    return _judged(problem, z, unknown, chain, _ZERO)


def along_path(problem: DiscountedProblem, z: Array, unknown: Mask, t: float, error: float = _ZERO) -> Kelley:
    """At one time on an arc with no limit active. `error` is the relative error in z.

    The efforts' own rates of change are left out. They do not enter for a lone effort of order 2 or less.
    """
    hamiltonian, moving = hamiltonian_of(problem.statement), unknown[: 2 * problem.model.n, None]

    def chain(z: Array) -> Iterator[Array]:
        x, prices, u, multipliers = parts(problem, z)
        arguments = x, u, t, problem.data, prices, multipliers
        yield hamiltonian.flow(*arguments)[4]
        for k in itertools.count():
            yield np.where(moving, hamiltonian.direction(k)(*arguments)[0], 0.0) / problem.rate**k

    return _judged(problem, z, unknown, chain, error)


def _nudged(problem: DiscountedProblem, z: Array, unknown: Mask) -> Array:
    """A generic point nearby. A price that is zero by σ = 0 has its usual size there."""
    floor = units(problem)
    for part in parts(problem, floor)[::2]:
        part *= STOCK_CORE
    return z + _NUDGE * unknown * (np.abs(z) + floor) * (1 + spread(2, len(z))[1]) / 2


def _slopes(chain: Iterator[Array], nearby: Iterator[Array], free: Mask) -> Iterator[tuple[Array, Array]]:
    """M₀, M₁, … among the free efforts, in the model's own time, each with the size of its terms."""
    sized = ((a[:, free], (np.abs(a) + np.abs(b - a))[:, free]) for a, b in zip(chain, nearby, strict=True))
    curvature, size = next(sized)
    yield curvature[free], size[free]
    early = late = next(sized)
    for k in itertools.count():
        early, late = (late, next(sized)) if k % 2 else (late, late)
        (x, price), (x_size, price_size) = (np.split(item, 2) for item in early)
        turned, terms = np.vstack([-price, x]), np.vstack([price_size, x_size])
        yield (-1) ** (k // 2) * turned.T @ late[0], terms.T @ late[1]


def _judged(problem: DiscountedProblem, z: Array, unknown: Mask, chain: Chain, zero: float) -> Kelley:
    present, _, free, _ = parts(problem, unknown)
    orders, found = np.full(free.sum(), -1), list[Array]()
    slopes = _slopes(chain(z), chain(_nudged(problem, z, unknown)), free)
    # Each order uses up one stock's freedom, so none exceeds their number.
    for k, (slope, size) in enumerate(itertools.islice(slopes, 2 * present.sum() + 1)):
        if not np.isfinite(size).all():
            return Kelley(orders, None)
        # M₀ has one unit of time fewer in it than the rest.
        found.append(np.where(np.abs(slope) > zero * size, slope, 0.0) * (1 if k else problem.rate))
        if k % 2 == 0:
            orders[(orders < 0) & (np.diag(found[k]) != 0)] = k // 2
        if (orders >= 0).all():
            break
    (known,) = np.nonzero(orders >= 0)
    series, q = np.array(found)[:, known[:, None], known], orders[known]
    first = q + q[:, None]
    if series[np.arange(len(series))[:, None, None] < first].any():
        return Kelley(orders, False)
    matrix = (-1) ** q[:, None] * np.take_along_axis(series, first[None], axis=0)[0]
    scale = np.sqrt(np.abs(np.diag(matrix)))
    top = np.linalg.eigvalsh(matrix / scale / scale[:, None]).max(initial=-1.0)
    return Kelley(orders, False if top > zero else True if top < -zero and (orders >= 0).all() else None)


def second_variation(problem: DiscountedProblem, z: Array, unknown: Mask) -> bool | None:
    """The Π test: false if some small swing about rest gains, true if all lose, and None if some is level."""
    n = problem.model.n
    kind = np.repeat(np.arange(4), [n, n, problem.model.m, len(problem.limits)])
    x, price, u, limit = (np.flatnonzero(unknown & (kind == k)) for k in range(4))
    if not len(u):
        return True
    moves, size = np.append(x, u), np.abs(z) + STOCK_CORE * units(problem)
    jacobian, nearby = (
        canonical(problem, at)[1][:, moves] * size[moves] for at in (z, _nudged(problem, z, unknown))
    )
    # The rows of dλ/dt = δλ − ∂H/∂x and of σ hold the Hessian of H.
    rows, weight = np.append(price, u), (np.where(kind == 0, -1, 1) * size)[moves, None]
    hessian = weight * jacobian[rows]
    terms = np.abs(hessian) + np.abs(weight * (nearby - jacobian)[rows])
    if not np.isfinite(terms).all() or not np.isfinite(jacobian[np.append(x, limit)]).all():
        return None
    losing = False
    for frequency in _FREQUENCIES * (problem.rate + problem.discount):
        rates = (
            jacobian[x] - (problem.discount / 2 + 1j * frequency) * np.eye(len(x), len(moves)) * size[moves]
        )
        bound = np.vstack([rates, jacobian[limit]])
        _, values, basis = np.linalg.svd(bound / (np.abs(bound).max(axis=1, keepdims=True) + TINY))
        swings = basis[(values > _RANK).sum() :].conj().T
        gains = np.linalg.eigvalsh(swings.conj().T @ hessian @ swings)
        noise = _ZERO * (np.abs(swings).T @ terms @ (np.abs(swings) + _ZERO)).max(initial=0.0)
        if (gains > noise).any():
            return False
        losing |= bool((gains < -noise).all())
    return losing or None
