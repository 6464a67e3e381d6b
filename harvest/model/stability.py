"""Linear stability: an equilibrium is stable when every eigenvalue of J = ∂f/∂x has a negative real part.

Equally, det(λI − J) = λⁿ + a₁λⁿ⁻¹ + … + aₙ has positive Hurwitz determinants. These are worked out from J in
exact arithmetic, without its eigenvalues, so that each test checks the other.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from harvest.model.batch import Array

Stability = Literal["stable", "unstable", "marginal"]


def spectrum(jacobian: ArrayLike) -> tuple[complex, ...]:
    """The eigenvalues, the largest real part first; none where the Jacobian is not finite."""
    matrix = np.asarray(jacobian, dtype=float)
    if not np.isfinite(matrix).all():
        return ()
    return tuple(sorted(map(complex, np.linalg.eigvals(matrix)), key=lambda z: (-z.real, -z.imag)))


def noise(eigenvalues: ArrayLike) -> Array:
    """For each eigenvalue, the real part that cannot be told from zero, in any unit of time."""
    size = np.abs(np.asarray(eigenvalues))
    return 1e-9 * size + 1e-13 * size.max(initial=0.0)


def classify(eigenvalues: Sequence[complex], margin: float = 0.0) -> Stability:
    """Marginal means that the linearisation does not decide. `margin` is a known error in the real parts."""
    real, doubt = np.real(eigenvalues), noise(eigenvalues) + margin
    if (real > doubt).any():
        return "unstable"
    return "stable" if len(real) and (real < -doubt).all() else "marginal"


def routh_hurwitz(jacobian: Array) -> tuple[list[Fraction], list[Fraction]]:
    """The coefficients a₁ … aₙ, and the Hurwitz determinants as far as the first that is zero."""
    n = len(jacobian)
    entries = [Fraction(float(entry)) for entry in jacobian.flat]
    unit = math.lcm(*(entry.denominator for entry in entries))
    matrix = np.array([int(entry * unit) for entry in entries], dtype=object).reshape(n, n)
    # Faddeev and LeVerrier's recursion stays in the integers.
    identity = np.identity(n, dtype=object)
    a, power = [1], identity
    for k in range(1, n + 1):
        power = matrix @ power
        a.append(-power.trace() // k)
        power = power + a[-1] * identity
    # So does Routh's array in Bareiss's form, whose first column is then the determinants themselves.
    upper, lower, minors = a[0::2], a[1::2], [1, 1]
    while len(minors) < n + 2 and minors[-1]:
        lower = lower + [0] * (len(upper) - len(lower))
        pairs = zip(upper[1:], lower[1:], strict=True)
        upper, lower = lower, [(lower[0] * above - upper[0] * below) // minors[-2] for above, below in pairs]
        minors.append(upper[0])
    return (
        [Fraction(a[k], unit**k) for k in range(1, n + 1)],
        [Fraction(minor, unit ** (k * (k + 1) // 2)) for k, minor in enumerate(minors[2:], 1)],
    )
