"""Rest points of the canonical system: f = 0, dλ/dt = 0, and each effort at a bound or with σ = 0.

Each choice of absent stocks, efforts at bounds and active limits is one square system, solved by Newton's
method from many starts. Stocks and efforts may go negative, so that an infeasible root is found and can be
named. Newton's method works in arcsinh(z/core), which is linear within the core and logarithmic beyond.

z = (x, λ, u, ν) is (points, 2n + m + limits), and the system (f, dλ/dt, σ, g) has the same shape.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harvest.ecology.equilibria.faces import invariant_faces
from harvest.ecology.equilibria.roots import find_equilibria
from harvest.model.batch import TINY, Array, Indices, Mask
from harvest.model.newton import distinct, newton
from harvest.model.sampling import spread
from harvest.optimal.pontryagin.hamiltonian import hamiltonian_of
from harvest.optimal.problem import DiscountedProblem

_GONE = 1e-10  # the share of its scale below which a stock counts as absent
_ENOUGH = 64  # starts for one system
_MOST_STARTS, _MOST_WORK = 2000, 2e7  # the work is in starts × unknowns³
_MOST_FACES, _MOST_ACTIVE_SETS, _FEW_EFFORTS = 32, 16, 4  # beyond these the choices are too many to try all
# As shares of a scale: a stock ranges over more decades than an effort or a price.
STOCK_CORE, CORE = 1e-3, 0.1
SAME = 1e-6  # roots nearer than this are one
_IDLE = 1e-60  # of its scale: what stands for no effort where a power such as √u has no derivative
_RUNAWAY = 30  # the coordinate at which a start is given up: 10¹³ times the core
_LONGEST, _PRECISION, _STEPS = 1.5, 1e-10, 40  # of Newton's steps; enough of them to cross every decade
_RANK, _SOLVABLE = 1e-12, 1e-8  # for a lone start: a singular value that is none, and a residual that is
_TRIAL_EFFORTS = (0.02, 0.1, 0.3)  # shares of the scale, low enough for most stocks to survive
# Starting stocks, in decades from their scales, from the top down: all together, each by itself, each ranging
# widely, and a lone stock. The spreads decide only how soon a root is found.
_TOGETHER, _APART, _WIDE, _ALONE = (0.3, -1.4), (1, -2), (2.5, -3.5), (4, -5)
_PER_STOCK = 12  # with fewer starts than this for each stock, scattered ones miss roots


@dataclass(frozen=True)
class Rest:
    """Points z = (x, λ, u, ν), one a row, and which of their entries are unknowns rather than given."""

    z: Array
    unknown: Mask

    def __getitem__(self, rows: Any) -> Rest:
        return Rest(self.z[rows], self.unknown[rows])


def parts(problem: DiscountedProblem, z: NDArray[Any]) -> list[NDArray[Any]]:
    """(x, λ, u, ν), or the same split of a mask."""
    n, m = problem.model.n, problem.model.m
    return np.split(z, [n, 2 * n, 2 * n + m], axis=-1)


def price_factor(problem: DiscountedProblem) -> float:
    """The shadow prices over those in z. A map's are the next period's, discounted: see `swings`."""
    return 1 + problem.discount * (problem.model.kind == "discrete")


def canonical(problem: DiscountedProblem, z: Array) -> tuple[Array, Array]:
    """(f, dλ/dt, σ, g) and its Jacobian. Where a rate is undefined at zero, it is taken just beside."""
    x, prices, u, multipliers = parts(problem, z)
    evaluate = hamiltonian_of(problem.statement).canonical
    system, jacobian = evaluate(x, u, 0.0, problem.data, prices, multipliers)
    if (undefined := ~np.isfinite(jacobian.sum(axis=(-2, -1))[..., None])).any():
        u = np.where(undefined & (u == 0), _IDLE * problem.u_scale, u)
        # A trace of a stock would make the first unit of such an effort worth any cost.
        exact = evaluate(x, u, 0.0, problem.data, prices, multipliers)[0]
        x = np.where(undefined & (x == 0), _GONE * problem.x_scale, x)
        system, jacobian = evaluate(x, u, 0.0, problem.data, prices, multipliers)
        system = np.where(np.isfinite(exact), exact, system)
    return system, jacobian


def units(problem: DiscountedProblem) -> Array:
    """A typical size for each entry of z."""
    n, points = problem.model.n, spread(9, problem.model.n + problem.model.m)
    flows = problem.model.profit(problem.x_scale * points[:, :n], problem.efforts_at(points[:, n:] ** 2))
    flow = float(np.median(np.nan_to_num(np.abs(flows)))) or 1.0
    price = flow / (problem.rate + problem.discount) / problem.x_scale
    return np.concatenate([problem.x_scale, price, problem.u_scale, flow / problem.limit_scale])


def settle(problem: DiscountedProblem, guess: Rest) -> Rest:
    """The root that Newton's method reaches from each row, or NaN."""
    n, size = problem.model.n, units(problem)
    core = size * np.where(np.arange(len(size)) < n, STOCK_CORE, CORE)
    identity, per_head = np.eye(len(size)), np.flatnonzero(problem.positive)

    def system(w: Array, rows: Indices) -> tuple[Array, Array]:
        unknown = guess.unknown[rows]
        z = np.where(unknown, core * np.sinh(w), guess.z[rows])
        residual, jacobian = canonical(problem, z)
        # Rates per head, so that a stock that is meant to be present does not settle at zero.
        jacobian[:, per_head, per_head] -= residual[:, per_head] / z[:, per_head]
        jacobian = jacobian * (core * np.cosh(w))[:, None]
        jacobian = np.where(unknown[:, None] & unknown[:, :, None], jacobian, identity)
        weight = np.abs(jacobian).max(axis=2) + TINY  # along a continuum, a whole row may vanish
        residual = np.where(unknown, residual / weight, 0.0) + np.where(np.abs(w) < _RUNAWAY, 0.0, np.nan)
        jacobian /= weight[..., None]
        if len(guess.z) > 1:
            return residual, jacobian
        # A lone start is already near its root, and takes the nearest if there is a continuum of them.
        step = np.linalg.pinv(np.nan_to_num(jacobian), rcond=_RANK) @ residual[0]
        return np.where(np.abs(residual - jacobian @ step[0]) < _SOLVABLE, step, np.nan), identity[None]

    start = np.arcsinh(guess.z / core) * guess.unknown
    w = newton(system, start, max_step=_LONGEST, tolerance=_PRECISION, iterations=_STEPS)
    return Rest(np.where(guess.unknown, core * np.sinh(w), guess.z + 0 * w), guess.unknown)


@np.errstate(all="ignore")
def priced(problem: DiscountedProblem, guess: Rest) -> Rest:
    """The guess with the multipliers that come nearest to dλ/dt = 0 and σ = 0, which are linear in them."""
    n, m, size = problem.model.n, problem.model.m, units(problem)
    index = np.arange(len(size))
    duals, conditions = (index >= n) & (index < 2 * n) | (index >= 2 * n + m), slice(n, 2 * n + m)
    z = np.where(duals, 0.0, guess.z)
    residual, jacobian = canonical(problem, z)
    rows = np.concatenate([problem.x_scale, problem.u_scale]) * guess.unknown[:, conditions]
    matrix = rows[..., None] * jacobian[:, conditions][:, :, duals] * (size * guess.unknown)[:, None, duals]
    inverse = np.linalg.pinv(np.nan_to_num(matrix, posinf=0, neginf=0))
    z[:, duals] = -(inverse @ np.nan_to_num(rows * residual[:, conditions])[..., None])[..., 0] * size[duals]
    return Rest(z, guess.unknown)


def _choices(problem: DiscountedProblem) -> tuple[Mask, Array]:
    """For each system, its unknowns, and the efforts' given values."""
    n, m, model = problem.model.n, problem.model.m, problem.model
    options = [
        [None] * bool(low < high) + sorted({low, high} - {np.inf, -np.inf})
        for low, high in zip(model.u_min, model.u_max, strict=True)
    ]
    # With many efforts: all free, all at their least, and all at their most.
    alike = [tuple(option[min(k, len(option) - 1)] for option in options) for k in (0, 1, 2)]
    settings = list(itertools.product(*options)) if m <= _FEW_EFFORTS else alike
    lasting = np.flatnonzero(problem.path_limits & ~problem.timed).tolist()
    always = {i for i in lasting if problem.limits[i].equality}
    unknown, given = [], []
    for face, setting in itertools.product(invariant_faces(model)[:_MOST_FACES], settings):
        free = [value is None for value in setting]
        present = [i not in face for i in range(n)]
        sets = itertools.chain(*(itertools.combinations(lasting, k) for k in range(sum(free) + 1)))
        for active in itertools.islice(filter(always.issubset, sets), _MOST_ACTIVE_SETS):
            unknown.append(present + present + free + [i in active for i in range(len(problem.limits))])
            given.append([value or 0.0 for value in setting])
    width = 2 * n + m + len(problem.limits)
    return np.array(unknown, dtype=bool).reshape(-1, width), np.array(given).reshape(-1, m)


def rest_points(problem: DiscountedProblem) -> Rest:
    n, m = problem.model.n, problem.model.m
    unknown, given = _choices(problem)
    affordable = min(_MOST_WORK / unknown.shape[1] ** 3, _MOST_STARTS) / max(1, len(unknown))
    each = int(np.clip(affordable, 2, _ENOUGH))
    points = np.tile(spread(each, n + m + 1), (len(unknown), 1))
    unknown, given = np.repeat(unknown, each, axis=0), np.repeat(given, each, axis=0)
    # Half the starts move all stocks together, which suits a long chain of them. A quarter range widely.
    kind = (np.arange(len(points)) % each % 4)[:, None]
    together = np.interp(points[:, -1:], (0, 1), _TOGETHER)
    apart, wide, alone = (np.interp(points[:, :n], (0, 1), ends) for ends in (_APART, _WIDE, _ALONE))
    powers = alone if n == 1 else np.select([kind % 2 == 0, kind == 1], [together, apart], wide)
    # Later digits of the same draws give the signs. Efforts are mostly low, where stocks survive.
    signs = np.where((problem.model.x_min < 0) & (17 * points[:, :n] % 1 < 0.5), -1, 1)
    x = problem.x_scale * 10**powers * signs
    present, _, free, _ = parts(problem, unknown)
    u = np.where(free, problem.efforts_at(0.01 + 0.9 * points[:, n:-1] ** 3), given)
    z = np.hstack([x * present, np.zeros_like(x), u, np.zeros((len(x), len(problem.limits)))])
    guess = Rest(z, unknown)
    if n > 2 and each < _PER_STOCK * n:
        guess = _with_equilibria(problem, guess, guess[::each])
    return unique(problem, settle(problem, priced(problem, guess)))


def _with_equilibria(problem: DiscountedProblem, guess: Rest, systems: Rest) -> Rest:
    """With many stocks, scattered starts are too few; equilibria under a few constant efforts join them."""
    z, unknown = [guess.z], [guess.unknown]
    present, _, free, _ = parts(problem, systems.unknown)
    for efforts in map(problem.efforts_at, _TRIAL_EFFORTS):
        for state in find_equilibria(problem.model, efforts) if problem.seasons.autonomous else ():
            matching = (present == (state != 0)).all(axis=1)
            x, _, u, _ = parts(problem, rows := systems.z[matching])
            x[:], u[:] = state, np.where(free[matching], efforts, u)
            z.append(rows)
            unknown.append(systems.unknown[matching])
    return Rest(np.vstack(z), np.vstack(unknown))


def unique(problem: DiscountedProblem, rest: Rest) -> Rest:
    """The roots, each once, with the stocks that merely tend to zero left to the face that they lie on.

    A state that can cross zero has no face. Its root there is made exact, or rounding would give it a sign.
    """
    x, _, u, _ = parts(problem, z := rest.z.copy())
    gone = parts(problem, rest.unknown)[0] & (np.abs(x) < _GONE * problem.x_scale)
    found = np.isfinite(z).all(axis=1) & ~(gone & problem.positive).any(axis=1)
    x[gone] = 0.0
    marks = np.arcsinh(np.hstack([x / (SAME * problem.x_scale), u / problem.u_scale]))[found]
    first = [int(np.argmax((marks == row).all(axis=1))) for row in distinct(marks, SAME)]
    return Rest(z, rest.unknown)[found][np.array(first, dtype=int)]
