"""Bellman's equation on a grid. The value of a policy u solves the sparse system A(u) V = π(u).

In continuous time, V is differenced on the side to which each state drifts. With two nodes that is a Markov
chain (Kushner and Dupuis 2001), which is sure to converge but blurs; with three it is of second order. For a
map, V is read between the nodes by lines or by cubics, and the expectation is a sum over the shocks'
quadrature.

A drift off the grid is dropped. That gives fish for nothing unless the drift vanishes with the stock, so
otherwise the efforts may not cause it. Noise is reflected at an edge, but stops at the lower edge of a stock
that can die out.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from harvest.errors import Failure
from harvest.model.batch import Array
from harvest.model.equations import column
from harvest.model.loop.arrays import Rows, stacked
from harvest.model.loop.chance import quadrature
from harvest.model.loop.world import ROUNDING, Bounds, World
from harvest.optimal.bellman import lattice
from harvest.optimal.bellman.feedback.axes import Axis, Grid, points
from harvest.optimal.bellman.feedback.choice import Choice, Merit
from harvest.optimal.bellman.feedback.settings import FEEDBACK

_COARSE = 1.0  # across a wider cell of a logarithm, V is too far from a parabola for three nodes to be safe
_DIRECT = 2500  # nodes, beyond which a factorisation in several dimensions is slower than iterating
_RESIDUAL, _MOST_ITERATIONS = 1e-11, 600  # of BiCGSTAB, after which the system is factorised after all


class Unstable(Exception):
    """Only the Markov chain is sure to converge."""


def shock_nodes(world: World, level: int) -> tuple[Array, Array]:
    """(shocks, nodes), and the weights."""
    own = FEEDBACK.shock_nodes[world.n - 1][level]
    spread = sum(not shock.values for shock in world.shocks)
    count = (
        own
        if spread < 2
        else max(round((FEEDBACK.most_shocks[world.n - 1] * own) ** (1 / spread)), 3 + level)
    )
    rules = [quadrature(shock, count) for shock in world.shocks]
    if math.prod(len(weights) for _, weights in rules) * 8**world.n * 4**world.n > FEEDBACK.most_work:
        raise Failure(
            "The shocks have too many combinations of values for a grid. Use fewer, or try [rules]."
        )
    if not rules:
        return np.empty((0, 1)), np.ones(1)
    return points([values for values, _ in rules]), points([weights for _, weights in rules]).prod(axis=0)


def bounds_of(world: World) -> Bounds:
    """The limits on the efforts, with those that keep the states within theirs."""
    equations, model, rows = world.equations, world.model, list(world.limits)
    on_states = [g for pair in world.constraints.values() for g in pair if not ca.depends_on(g, equations.u)]
    if not world.discrete:
        rises = (
            ca.if_else(world.sized(g) <= ROUNDING**0.5, ca.jtimes(g, equations.x, world.law), 1)
            for g in on_states
        )
        return Bounds(world, [*rows, *(g for g in rises if ca.depends_on(g, equations.u))])
    # A constraint is kept whatever a bounded shock does. Nothing could keep it against any other.
    symbols = equations.p[len(model.p) :, :].elements()[: len(world.shocks)]
    cases = [
        list(dict.fromkeys(shock.values))
        if shock.values
        else [*shock.ends]
        if all(map(math.isfinite, shock.ends))
        else [symbol]
        for shock, symbol in zip(world.shocks, symbols, strict=True)
    ]
    for values in itertools.product(*cases) if on_states else ():
        onward = ca.substitute(world.law, column(symbols), column(map(ca.SX, values)))
        rows += [ca.substitute(g, equations.x, onward) for g in on_states]
    for i in range(world.n):
        gaps = (world.law[i] - model.x_min[i], model.x_max[i] - world.law[i])
        rows += itertools.compress(gaps, np.isfinite([model.x_min[i], model.x_max[i]]))
    return Bounds(world, [g for g in rows if ca.depends_on(g, equations.u)])


class Scheme:
    """Unless it is `sharp`, it is the Markov chain."""

    def __init__(self, bounds: Bounds, grid: Grid, level: int, *, sharp: bool) -> None:
        self.world = world = bounds.world
        self.grid, self.x, self.level, self.sharp, self.size = grid, grid.x, level, sharp, grid.x.shape[1]
        self.numbers = world.numbers._replace(x_min=[np.float64(axis.low) for axis in grid.axes])
        sections = FEEDBACK.sections[world.n - 1] if sharp or level > 1 else FEEDBACK.pilot_sections
        self.choice = Choice(bounds, self.x, self.numbers, sections)
        self.discount = float(world.numbers.discount)

    def merit(self, values: Array) -> Merit:
        """What the best efforts maximise, given the values."""
        raise NotImplementedError

    def system(self, u: Rows) -> tuple[Any, Array]:
        """A and π."""
        raise NotImplementedError

    def solve(self, matrix: Any, right: Array, guess: Array) -> Array:
        """The guess gives the sizes of the unknowns too, which may differ by many orders."""
        raise NotImplementedError

    def _iterated(self, matrix: Any, right: Array, guess: Array, inverse: Any = None) -> Array:
        size = np.abs(guess) + (np.median(np.abs(guess)) or np.median(np.abs(right)) or 1.0)
        inverse = inverse or (lambda residual: residual)
        operator = linalg.LinearOperator(
            matrix.shape, lambda v: inverse(matrix @ (v * size)) / size, dtype=float
        )
        found, failed = linalg.bicgstab(
            operator, inverse(right) / size, guess / size, rtol=_RESIDUAL, maxiter=_MOST_ITERATIONS
        )
        if failed and self.sharp and self.world.n > 2:
            raise Unstable
        return linalg.spsolve(matrix.tocsc(), right) if failed else found * size


def _finite(profit: Array) -> Array:
    """Where no effort has a profit, it is as bad as the worst elsewhere."""
    known = np.isfinite(profit)
    if not known.any():
        raise Failure("The profit is not finite at any state of the grid.")
    return np.where(known, profit, profit[known].min())


def _differences(axis: Axis, sharp: bool) -> tuple[Any, Any, Any]:
    """The forward, backward and second derivatives along one axis. None looks beyond an end."""

    def forward(x: Array) -> Any:
        a, b = np.diff(x), np.diff(x[1:])
        fine = sharp * (np.abs(np.diff(axis.z(x[1:]))) < (_COARSE if axis.logarithmic else np.inf))
        bend = fine * a[:-1] / (a[:-1] + b)  # the share of the change in slope that the first cell's lacks
        own, beyond = np.append((1 + np.append(bend, 0)) / a, 0), bend / b
        return sparse.diags_array(
            [-own, own[:-1] + np.append(beyond, 0), -beyond], offsets=(0, 1, 2), format="csr"
        )

    cells = np.diff(axis.nodes)
    spans = (np.append(cells, 0) + np.append(0, cells)) / 2
    down, up = 1 / (cells * spans[1:]), 1 / (cells * spans[:-1])
    second = sparse.diags_array([down, -np.append(0, down) - np.append(up, 0), up], offsets=(-1, 0, 1))
    return forward(axis.nodes), forward(axis.nodes[::-1])[::-1, ::-1], second


class Flow(Scheme):
    @functools.cached_property
    def _operators(self) -> list[list[Any]]:
        shape, eye = self.grid.shape, sparse.eye_array
        return [
            [
                sparse.kron(
                    sparse.kron(eye(math.prod(shape[:i])), one), eye(math.prod(shape[i + 1 :])), "csr"
                )
                for one in _differences(axis, self.sharp)
            ]
            for i, axis in enumerate(self.grid.axes)
        ]

    def _diffusions(self, u: Rows) -> dict[int, Array]:
        world = self.world
        return {
            i: size**2 / 2 * (~world.mortal[i] | (self.x[i] > self.grid.axes[i].low))
            for i, size in zip(
                world.shaken, world.call(world.noise, self.x, u, 0.0, self.numbers), strict=True
            )
        }

    def merit(self, values: Array) -> Merit:
        world, slopes = self.world, [[operator @ values for operator in own] for own in self._operators]

        def hamiltonian(u: Rows) -> Array:
            *rates, total = world.call(world.step, self.x, u, 0.0, self.numbers)[: world.n + 1]
            for rate, (forward, backward, _) in zip(rates, slopes, strict=True):
                total = total + rate * np.where(rate > 0, forward, backward)
            diffusions = self._diffusions(u) if world.steered else {}
            return sum((spread * slopes[i][2] for i, spread in diffusions.items()), total)

        return hamiltonian

    def system(self, u: Rows) -> tuple[Any, Array]:
        rows = stacked(self.world.call(self.world.step, self.x, u, 0.0, self.numbers), self.size)
        matrix, diffusions = self.discount * sparse.eye_array(self.size, format="csr"), self._diffusions(u)
        for i, (rate, own) in enumerate(zip(rows, self._operators, strict=False)):
            for part, operator in zip(
                (np.maximum(rate, 0), np.minimum(rate, 0), diffusions.get(i, 0 * rate)), own, strict=True
            ):
                matrix = matrix - sparse.diags_array(np.nan_to_num(part, posinf=0.0, neginf=0.0)) @ operator
        matrix.eliminate_zeros()
        return matrix, _finite(rows[self.world.n])

    def solve(self, matrix: Any, right: Array, guess: Array) -> Array:
        rows = sparse.diags_array(1 / matrix.diagonal())
        matrix, right = (rows @ matrix).tocsc(), rows @ right
        if self.world.n == 1 or self.size <= _DIRECT:
            return linalg.spsolve(matrix, right)
        # A sweep of Gauss and Seidel's each way carries values along the flow.
        lower, upper = (
            linalg.splu(part(matrix, format="csc"), "NATURAL", 0.0, 1, 1)
            for part in (sparse.tril, sparse.triu)
        )
        return self._iterated(matrix, right, guess, lambda residual: upper.solve(lower.solve(residual)))


class Map(Scheme):
    @functools.cached_property
    def _shocks(self) -> tuple[Any, Array]:
        values, weights = shock_nodes(self.world, self.level)
        p = self.numbers.p
        return self.numbers._replace(p=[*p[: len(p) - len(values)], *values[..., None]]), weights

    def _expected(self, rows: Any) -> Any:
        """Over the shocks. Several trials of the efforts are (trials, 1, nodes), and stay so."""
        if np.ndim(rows) < 2 or rows.shape[-2] == 1 < rows.ndim - 1:
            return rows
        return (self._shocks[1] if rows.ndim == 2 else self._shocks[1][None]) @ rows

    def _outcomes(self, u: Rows) -> tuple[Array, list[lattice.Stencil]]:
        """The expected profit, and where each shock leads: (shocks, nodes), or (nodes,) if none matters."""
        numbers, n = self._shocks[0], self.world.n
        rows = self.world.call(self.world.step, self.x, u, 0.0, numbers)
        onward = [
            np.where(x < axis.low, 0.0, row) if axis.dead else row + 0 * x
            for axis, x, row in zip(self.grid.axes, self.x, rows, strict=False)
        ]
        return self._expected(rows[n]) + 0 * self.x[0], self.grid.stencils(onward, smooth=self.sharp)

    def merit(self, values: Array) -> Merit:
        def total(u: Rows) -> Array:
            profit, stencils = self._outcomes(u)
            later = lattice.read(values, stencils, self.grid.shape)
            return profit + self._expected(later) / (1 + self.discount)

        return total

    def system(self, u: Rows) -> tuple[Any, Array]:
        (profit, stencils), odds = self._outcomes(u), self._shocks[1]
        nodes, weights = lattice.corners(stencils, self.grid.shape)
        if nodes.ndim == 3:
            nodes, weights = (np.hstack(list(part)) for part in (nodes, weights * odds[:, None, None]))
        onward = lattice.transitions(nodes, np.nan_to_num(weights) / (1 + self.discount), self.size)
        return sparse.eye_array(self.size, format="csr") - onward, _finite(profit)

    def solve(self, matrix: Any, right: Array, guess: Array) -> Array:
        if (self.world.n == 1 and len(self._shocks[1]) * self.size <= _DIRECT * 2) or not guess.any():
            return linalg.splu(matrix.tocsc(), diag_pivot_thresh=0.1).solve(right)
        return self._iterated(matrix, right, guess)
