"""Linear stability, and the one place that says what it means.

A small disturbance of an equilibrium is a sum of modes e^(λt). For an ODE the exponents λ are the
eigenvalues of J = ∂f/∂x; `linear` finds them for every kind of time. All else here is said of exponents:

    abscissa    max Re λ, the growth rate of the leading mode
    noise       the Re λ that cannot be told from zero
    margin      −max (Re λ + noise), which is positive exactly when the equilibrium is stable

Jacobians are (..., n, n) and exponents (..., n), except that `spectrum` and `classify` take one at a time.
"""

from __future__ import annotations

from collections.abc import Sequence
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
