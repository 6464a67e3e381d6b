"""The order of a singular arc.

An effort usually appears in the second derivative of its switching function. One that only steers another
state, such as investment in a fleet or a tax that changes fishing effort, first appears in the fourth. A bang
arc can join such an arc only through infinitely many switches (Kelley, Kopp and Moyer 1967).

The test is one of rank, at one generic point. The result is a mask of shape (m,).
"""

from __future__ import annotations

import functools

import numpy as np

from harvest.model.batch import TINY, Mask
from harvest.model.sampling import spread
from harvest.optimal.pontryagin.hamiltonian import hamiltonian_of
from harvest.optimal.pontryagin.rest import parts, units
from harvest.optimal.problem import GENERIC, ROUNDING, DiscountedProblem

_rank = functools.partial(np.linalg.matrix_rank, tol=ROUNDING)


def higher_order(problem: DiscountedProblem) -> Mask:
    """The efforts that H is linear in, and that drop out of d²σ/dt² wherever σ = dσ/dt = 0."""
    n, m, hamiltonian = problem.model.n, problem.model.m, hamiltonian_of(problem.statement)
    found = np.zeros(m, dtype=bool)
    if n == 1:
        return found
    point, price_size = spread(3, n + m)[2], parts(problem, units(problem))[1]
    x, u = problem.x_scale * (0.1 + 0.5 * point[:n]), problem.efforts_at(0.1 + 0.3 * point[n:])
    # All three are affine in the prices, so n + 1 evaluations give them exactly.
    prices = np.vstack([np.zeros(n), np.diag(price_size)])
    arguments = x, u, GENERIC / problem.rate, problem.data, prices, np.zeros(len(problem.limits))
    _, _, switching, _, curvature = hamiltonian.flow(*arguments)
    _, slope, drift = hamiltonian.singular(*arguments, np.zeros(m))
    for j in np.flatnonzero((curvature == 0).all(axis=(0, 2)) & (switching[1:] != switching[0]).any(axis=0)):
        values = np.array([switching[:, j], drift[:, j], slope[:, j, j]])
        affine = np.column_stack([values[:, 0], values[:, 1:] - values[:, :1]])
        affine /= np.abs(affine).max(axis=1, keepdims=True) + TINY
        if np.isfinite(affine).all():
            # Where both conditions bear on one price, the second fixes a stock, which this point ignores.
            given = 2 if _rank(affine[:2, 1:]) == _rank(affine[:2]) else 1
            found[j] = _rank(affine[[*range(given), 2]]) == _rank(affine[:given])
    return found
