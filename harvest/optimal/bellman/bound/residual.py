"""The residual r = π + ∇W·f − δW + μ·g on a grid of cells over the states and the efforts.

W and each μ are cubic splines in the states. With π, f and g as polynomials, r is one too on each cell, and
is at most the greatest of its Bernstein coefficients there. If r = N/D, it is at most the greatest ratio of
theirs, given that D's are positive. Either is linear in the splines' coefficients c, which have the shape
(basis functions along each state…, 1 + constraints), with W's first.

r is linear in f too, so a rate's remainder is covered by taking the cell twice, with the polynomial moved to
either end of it. What is left, which is mostly rounding, is added when a bound is certified.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from harvest.model.batch import TINY, Array, Mask
from harvest.optimal.bellman.bound.cells import Grid, Merit, cells_of
from harvest.optimal.bellman.bound.forms import Form, forms_of
from harvest.optimal.bellman.bound.fractions import cleared
from harvest.optimal.bellman.bound.programme import Blocks
from harvest.optimal.bellman.bound.region import Polytope
from harvest.optimal.bellman.bound.settings import BOUND
from harvest.optimal.bellman.bound.statement import Statement

DEGREE = 3
_ROUNDING = (
    1e-12  # of a coefficient, over the size of its terms: 9,000 roundings, where it takes some hundreds
)
_ROUGH = 0.1  # the share of a typical profit above which a remainder is worse than no polynomial at all
_SLIGHT = 1e-4  # a rate's remainder below this share of the gain sought is not worth a second cell
_EXACT = 1e-9  # a remainder below this share of its form is put down to rounding
# The Bernstein coefficients of the Chebyshev polynomials on [−1, 1], each in its own degree.
_CHEBYSHEV: tuple[list[float], ...] = (
    [1.0],
    [-1.0, 1.0],
    [1.0, -3.0, 1.0],
    [-1.0, 5.0, -5.0, 1.0],
    [1, -7, 35 / 3, -7, 1],
)


def _knots(edges: Array) -> Array:
    return np.pad(edges, DEGREE, mode="edge")


def spline(grid: Grid, c: Array) -> Any:
    from scipy.interpolate import NdBSpline  # slow to import, and not needed where there is no bound

    return NdBSpline(tuple(map(_knots, grid)), np.ascontiguousarray(c), DEGREE)


def _pieces(edges: Array) -> Array:
    """(cells, Bernstein coefficient, B-spline): de Boor's algorithm, each argument at an end of the cell."""
    t = np.lib.stride_tricks.sliding_window_view(_knots(edges)[1:-1], 2 * DEGREE)[:, None]
    d = np.eye(DEGREE + 1)[None, None]
    for level in range(DEGREE):
        x = np.where(np.arange(DEGREE + 1) > level, edges[1:, None], edges[:-1, None])[..., None]
        left, right = t[..., level:DEGREE], t[..., DEGREE : 2 * DEGREE - level]
        share = ((x - left) / (right - left))[..., None]
        d = (1 - share) * d[:, :, :-1] + share * d[:, :, 1:]
    return d[:, :, 0]


def _product(factor: Sequence[float], degree: int) -> Array:
    """The matrix that multiplies a polynomial of that degree by `factor`, all in the Bernstein basis."""
    own = len(factor) - 1
    matrix = np.zeros((own + degree + 1, degree + 1))
    for i, j in np.ndindex(own + 1, degree + 1):
        matrix[i + j, j] = (
            factor[i] * math.comb(own, i) * math.comb(degree, j) / math.comb(own + degree, i + j)
        )
    return matrix


@functools.cache
def _table(terms: int, degree: int, total: int) -> Array:
    """(terms, total + 1, degree + 1): multiplication by each Chebyshev polynomial, in a common degree."""
    raised = (_product([1.0] * (total - degree - k + 1), degree + k) for k in range(terms))
    return np.array([up @ _product(_CHEBYSHEV[k], degree) for k, up in enumerate(raised)])


@dataclass(frozen=True)
class Certificate:
    """No policy earns more than `upper`, which is W(x₀) + `excess`."""

    upper: float
    excess: float
    grid: Grid
    c: Array
    cells: int
    exact: bool  # the remainders are only those of rounding

    def residual(self, problem: Statement, x: Array, u: Array) -> Array:
        """r/δ at some points, straight from the model and the splines. x and u broadcast."""
        splines, (rate, profit, slack) = spline(self.grid, self.c), problem.flows(x, u)
        values = splines(x)
        change = sum(
            splines(x, nu=nu)[..., 0] * rate[..., i] for i, nu in enumerate(np.eye(len(self.grid), dtype=int))
        )
        return (profit[..., 0] + change + (values[..., 1:] * slack).sum(axis=-1)) / problem.discount - values[
            ..., 0
        ]


class _Term(NamedTuple):
    """Of N: a form, times one of the splines or its derivative along an axis."""

    form: Form
    spline: int
    axis: int | None
    side: Array  # on each cell, the end of the remainder that is taken: 1, −1, or 0 for neither
    factor: float = 1.0


class Residual:
    """r/δ has the Bernstein coefficients `profit + matrix.times(c)`, of the shape (cells, rows).

    `cells` is (cells, states), and gives the place of each in the grid.
    """

    def __init__(self, problem: Statement, region: Polytope, grid: Grid, merit: Merit | None) -> None:
        self.problem, self.grid, n = problem, grid, problem.model.n
        self.shape = (*(len(edges) - 1 + DEGREE for edges in grid), 1 + problem.slack.numel())
        cells, boxes = cells_of(problem, region, grid, merit)
        below, above = cleared(ca.vertcat(problem.profit, problem.rate, problem.slack), problem.z, region.box)
        below, gain, *rest = forms_of(ca.vertcat(below, above), problem.z, boxes)
        self.count = len(cells)
        self.exact = all((form.radius <= _EXACT * form.size).all() for form in (below, gain, *rest))
        roughness = np.minimum(gain.radius / below.size, problem.typical)
        gain = gain.from_above(roughness > _ROUGH * problem.typical)
        rest[n:] = [form.from_above(np.isinf(form.radius)) for form in rest[n:]]
        own, signs = np.arange(len(cells)), np.zeros((len(cells), n))
        for i, rate in enumerate(rest[:n]):
            twice = np.flatnonzero((rate.radius > _SLIGHT * BOUND.enough[n - 1] * rate.size)[own])
            signs[twice, i] = 1.0
            own, signs = np.append(own, own[twice]), np.vstack([signs, signs[twice] * (1 - 2 * np.eye(n)[i])])
        self.cells, self.boxes, self.roughness = cells[own], boxes[own], roughness[own] / problem.discount
        self.below, self.gain = below[own], gain[own]
        self.terms = [_Term(-self.below, 0, None, np.zeros(len(own)), problem.discount)]
        self.terms += [_Term(form[own], 0, i, signs[:, i]) for i, form in enumerate(rest[:n])]
        self.terms += [_Term(form[own], 1 + k, None, np.ones(len(own))) for k, form in enumerate(rest[n:])]
        self._values = [_pieces(edges)[self.cells[:, i]] for i, edges in enumerate(grid)]
        sizes = [
            np.add(term.form.terms.shape[1:], [basis.shape[1] - 1 for basis in self._bases(term.axis)])
            for term in self.terms
        ]
        self.degrees = np.max([*sizes, gain.terms.shape[1:]], axis=0) - 1
        local = np.indices((*[DEGREE + 1] * n, self.shape[-1])).reshape(n + 1, 1, -1)
        first = np.vstack([self.cells.T, np.zeros(len(self.cells), dtype=int)])[..., None]
        self.columns = np.ravel_multi_index(tuple(first + local), self.shape)

    @property
    def entries(self) -> int:
        return self.columns.size * int(np.prod(self.degrees + 1))

    def _bases(self, axis: int | None) -> list[Array]:
        """Along each state, the B-splines of each cell or their derivatives; along an effort, just 1."""
        bases = [*self._values, *[np.ones((1, 1, 1))] * self.problem.model.m]
        if axis is not None:
            width = (self.boxes.hi - self.boxes.lo)[:, axis, None, None]
            bases[axis] = DEGREE * np.diff(bases[axis], axis=1) / width
        return bases

    def _coefficients(self, form: Form, side: Array | float, bases: list[Array] | None = None) -> Array:
        """Of a side of the form, times each product of basis functions: (cells, rows, products)."""
        count, bases = len(self.cells), bases or [np.ones((1, 1, 1))] * len(self.degrees)
        block = form.terms.reshape(count, -1, 1, 1).copy()  # (cells, terms to go, rows, products)
        block[:, 0, 0, 0] += side * form.radius
        for terms, basis, total in reversed(
            list(zip(form.terms.shape[1:], bases, self.degrees, strict=True))
        ):
            factor = _table(terms, basis.shape[1] - 1, int(total)) @ basis[:, None]
            block = block.reshape(count, -1, terms, *block.shape[2:])
            factor = np.broadcast_to(factor, (count, *factor.shape[1:]))
            block = np.einsum("ctkrp,cksq->ctsrqp", block, factor)
            block = block.reshape(count, block.shape[1], -1, block.shape[4] * block.shape[5])
        return block[:, 0]

    @functools.cached_property
    def divisor(self) -> Array:
        """The coefficients of δ times the polynomial of D."""
        return self.problem.discount * self._coefficients(self.below, 0.0)[..., 0]

    @functools.cached_property
    def doubt(self) -> Array:
        """The share by which D may differ from its polynomial, on each cell."""
        error = self.problem.discount * (self.below.radius + _ROUNDING * self.below.size)
        return error / np.maximum(self.divisor.min(axis=1), TINY)

    @functools.cached_property
    def known(self) -> Mask:
        """The cells on which r can be bounded."""
        radii = [self.gain.radius, *(term.form.radius for term in self.terms)]
        return np.isfinite(radii).all(axis=0) & (self.doubt < 1 / 2)

    @functools.cached_property
    def profit(self) -> Array:
        return self._coefficients(self.gain, 1.0)[..., 0] / self.divisor

    @functools.cached_property
    def matrix(self) -> Blocks:
        entries = np.zeros((*self.profit.shape, self.columns.shape[1]))
        for form, which, axis, side, factor in self.terms:
            entries[..., which :: self.shape[-1]] += factor * self._coefficients(
                form, side, self._bases(axis)
            )
        entries /= self.divisor[..., None]
        return Blocks(entries, self.columns, math.prod(self.shape))

    @functools.cached_property
    def at_start(self) -> Array:
        """W(x₀) is the sum of this times c."""
        weights = np.ones(())
        for edges, size, x in zip(self.grid, self.shape[:-1], self.problem.start, strict=True):
            weights = np.multiply.outer(weights, spline([edges], np.eye(size))([x]))
        return np.multiply.outer(weights, np.eye(self.shape[-1])[0]).ravel()

    def remainders(self, c: Array) -> tuple[Array, Array]:
        """The most that they add to r/δ on each cell: those in the rows, and the rest with rounding."""
        n, count = self.problem.model.n, len(self.cells)
        local = c[self.columns].reshape(count, *[DEGREE + 1] * n, -1)
        held, rest = np.zeros(count), _ROUNDING * (self.gain.size + self.gain.radius)
        for form, which, axis, side, factor in self.terms:
            values = local[..., which]
            size = np.abs(values).reshape(count, -1).max(axis=1)
            if axis is not None:
                size = size * DEGREE / (self.boxes.hi - self.boxes.lo)[:, axis]
            for basis in self._bases(axis)[:n]:
                values = np.einsum("cb...,crb->c...r", values, basis)
            most = factor * form.radius * np.abs(values).reshape(count, -1).max(axis=1)
            held += most * (side != 0)
            rest += most * (side == 0) + _ROUNDING * factor * (form.size + form.radius) * size
        return held / (least := self.divisor.min(axis=1)), rest / least

    def certified(self, c: Array) -> Certificate:
        """The bound that c proves, wherever it came from."""
        assert (c.reshape(self.shape)[..., 1:] >= 0).all() and self.known.all()
        most = (self.profit + self.matrix.times(c)).max(axis=1) + self.remainders(c)[1]
        excess = float((most + 2 * self.doubt * np.abs(most)).max())
        upper = (self.at_start * (c + _ROUNDING * np.abs(c))).sum() + excess + _ROUNDING * abs(excess)
        return Certificate(float(upper), excess, self.grid, c.reshape(self.shape), self.count, self.exact)
