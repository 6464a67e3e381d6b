"""Linear stability, and the one place that says what it means.

A small disturbance of an equilibrium is a sum of modes e^(λt). For an ODE the exponents λ are the
eigenvalues of J = ∂f/∂x; `linear` finds them for every kind of time. All else here is said of exponents:

    abscissa    max Re λ, the growth rate of the leading mode
    noise       the Re λ that cannot be told from zero
    margin      −max (Re λ + noise), which is positive exactly when the equilibrium is stable

Equally, it is stable when det(λI − J) = λⁿ + a₁λⁿ⁻¹ + … + aₙ has positive Hurwitz determinants. These are
worked out from J in exact arithmetic, without its eigenvalues, so that each test checks the other.
Jacobians are (..., n, n) and exponents (..., n), except that `spectrum` and `classify` take one at a time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from harvest.model.batch import Array, Mask

Stability = Literal["stable", "unstable", "marginal"]


# Rounding moves an eigenvalue by a share of its own size, and by a smaller share of the largest.
_OWN_ROUNDING, _SHARED_ROUNDING = 1e-9, 1e-13


def exponents(jacobians: Array) -> NDArray[np.complex128]:
    """In no order; NaN where a Jacobian is not finite."""
    finite = np.expand_dims(np.isfinite(jacobians).all(axis=(-2, -1)), -1)
    return np.where(finite, np.linalg.eigvals(np.where(finite[..., None], jacobians, 0.0)), np.nan + 0j)


def spectrum(jacobian: ArrayLike) -> tuple[complex, ...]:
    """The exponents, the leading one first; none where the Jacobian is not finite."""
    matrix = np.asarray(jacobian, dtype=float)
    if not np.isfinite(matrix).all():
        return ()
    return tuple(sorted(map(complex, np.linalg.eigvals(matrix)), key=lambda z: (-z.real, -z.imag)))


def abscissa(jacobians: Array) -> Array:
    return exponents(jacobians).real.max(axis=-1, initial=-np.inf)


def noise(values: ArrayLike, rate: float = 0.0) -> Array:
    """For each exponent. At a fold of a single stock the spectrum has no size, so give the model's `rate`."""
    size = np.abs(np.asarray(values))
    return _OWN_ROUNDING * size + _SHARED_ROUNDING * (size.max(axis=-1, keepdims=True, initial=0.0) + rate)


def margin(values: ArrayLike, rate: float = 0.0) -> Array:
    """The rate at which every mode is sure to decay."""
    return -(np.real(values) + noise(values, rate)).max(axis=-1)


def growing(values: ArrayLike, error: float = 0.0) -> Mask:
    """The modes that are sure to grow. `error` is a known error in the real parts."""
    return np.real(values) > noise(values) + error


def classify(values: Sequence[complex], error: float = 0.0) -> Stability:
    """Marginal means that the linearisation does not decide."""
    if growing(values, error).any():
        return "unstable"
    return "stable" if len(values) and margin(values) > error else "marginal"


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
    determinants = [Fraction(minor, unit ** (k * (k + 1) // 2)) for k, minor in enumerate(minors[2:], 1)]
    return [Fraction(a[k], unit**k) for k in range(1, n + 1)], determinants
