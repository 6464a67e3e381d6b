"""Radau IIA collocation on [0, 1], and polynomials held as Legendre coefficients on that interval.

A state is the polynomial of degree d through its value at 0 and at the d Radau nodes, the last of which is 1,
and obeys its equation at the nodes. This is the implicit Runge–Kutta method with the matrix A and the weights
b, of order 2d − 1 and L-stable (Hairer and Wanner, Solving Ordinary Differential Equations II, IV.5).
"""

from __future__ import annotations

import functools
from typing import Any

import casadi as ca
import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from harvest.model.batch import Array

DEGREE = 5  # of the states on the final mesh, and of every stored polynomial
_FROM_POWERS = np.array(
    [np.pad(legendre.leg2poly(row), (0, DEGREE - k)) for k, row in enumerate(np.eye(DEGREE + 1))]
).T


def basis(s: ArrayLike, terms: int = DEGREE + 1) -> Array:
    """The first Legendre polynomials at each s, along a new last axis."""
    z = 2 * np.atleast_1d(np.asarray(s, dtype=float)) - 1
    powers = np.empty((*z.shape, DEGREE + 1))
    powers[..., 0], powers[..., 1:] = 1.0, z[..., None]
    return powers.cumprod(axis=-1) @ _FROM_POWERS[:, :terms]


def fitting(s: ArrayLike) -> Array:
    """The matrix from values at `s` to the coefficients of the polynomial through them."""
    inverse = np.linalg.inv(basis(s, np.size(s)))
    return np.pad(inverse, ((0, DEGREE + 1 - len(inverse)), (0, 0)))


# From a polynomial's coefficients to those of its derivative in s.
SLOPE = np.pad(2 * legendre.legder(np.eye(DEGREE + 1)), ((0, 1), (0, 0)))


@functools.cache
def gauss(count: int) -> tuple[Array, Array]:
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


class Radau:
    def __init__(self, degree: int) -> None:
        self.degree = degree
        self.nodes = np.array(ca.collocation_points(degree, "radau"))
        self.points = np.append(0.0, self.nodes)
        self.from_points, self.from_nodes = fitting(self.points), fitting(self.nodes)
        # (d, d + 1): from values at the points to slopes at the nodes.
        self.slopes = basis(self.nodes) @ SLOPE @ self.from_points
        butcher = np.linalg.inv(self.slopes[:, 1:])
        self.weights = butcher[-1]
        # b(I − zA)⁻¹ as a ratio of polynomials in z, by the Faddeev–LeVerrier recursion.
        self._denominator = np.poly(butcher)
        self._numerator = [self.weights]
        for coefficient in self._denominator[1:-1]:
            self._numerator.append(coefficient * self.weights + self._numerator[-1] @ butcher)

    def discounted_weights(self, z: Any) -> list[Any]:
        """Quadrature weights for ∫ exp(−zs) π(s) ds, for numbers or symbols z.

        These are the weights that the scheme's own adjoint gives to a discount factor. They are as accurate
        as the plain ones, and with them a steady state solves the NLP exactly, however long the intervals.
        """
        tops = [
            sum(float(row[j]) * z**k for k, row in enumerate(self._numerator)) for j in range(self.degree)
        ]
        # The factor exp(z) that carries value across the interval is the scheme's own too.
        bottom = sum(float(c) * z**k for k, c in enumerate(self._denominator)) + z * sum(tops)
        return [top / bottom for top in tops]


COARSE, FINE = Radau(3), Radau(DEGREE)  # the schemes of the search and of the polished path
