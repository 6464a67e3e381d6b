"""Rounds of the linear programme, each on a finer grid with its knots where the last one lost most.

The programme's dual is the discounted time that the best path spends near each Bernstein coefficient. What a
cell loses along an axis is about that weight times the coefficients' second difference, and falls as the
square of the cell's width. The knots are spread so as to make the total least.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from harvest.model.batch import TINY, Array
from harvest.optimal.bellman.bound.cells import Grid
from harvest.optimal.bellman.bound.programme import minimise
from harvest.optimal.bellman.bound.region import Polytope
from harvest.optimal.bellman.bound.residual import Certificate, Residual
from harvest.optimal.bellman.bound.settings import BOUND
from harvest.optimal.bellman.bound.statement import NoBound, Statement

_RANGE = 4.0  # W's coefficients stay within this many times the greatest |π|/δ
_PRICE = 1e3  # and μ·g within this many times the greatest |π|
_RUIN = 100.0  # a loss of more than this many typical profits counts as that, so that a pole sets no scale
_ACCURACY = 0.02  # of the programme, as a share of the gain that is worth another round
_LOPSIDED = math.log(2)  # one state has at most twice the mean number of intervals, and at least half


def tightest(problem: Statement, region: Polytope) -> Certificate:
    n = problem.model.n
    budgets, found, work = BOUND.cells[n - 1], list[Certificate](), 0
    grid: Grid = list(np.linspace(region.box.lo[:n], region.box.hi[:n], 1 + round(budgets[0] ** (1 / n))).T)
    for cells in (*budgets[1:], 0):
        residual = Residual(
            problem, region, grid, functools.partial(found[-1].residual, problem) if found else None
        )
        if (work := work + residual.entries) > BOUND.work[n - 1]:
            if not found:
                raise NoBound("the problem is too large")
            break
        if not residual.known.all():
            grid = _halved(residual)
            continue
        c, dual = _solved(residual)
        if not math.isfinite((certificate := residual.certified(c)).upper + dual.sum()):
            break
        found.append(certificate)
        uppers = [each.upper for each in found[-3:]]  # one small gain may be chance
        if not cells or (len(uppers) == 3 and np.ptp(uppers) <= BOUND.enough[n - 1] * abs(uppers[-1])):
            break
        grid = _moved(grid, _losses(residual, c, dual), cells)
    if not found:
        raise NoBound("the rates or the profit could not be bounded on the whole region")
    return min(found, key=lambda each: each.upper)


def _halved(residual: Residual) -> Grid:
    """With the cells on which nothing is known cut in two along every state."""
    middles = ((residual.boxes.lo + residual.boxes.hi) / 2)[~residual.known]
    return [np.union1d(edges, middles[:, i]) for i, edges in enumerate(residual.grid)]


def _solved(residual: Residual) -> tuple[Array, Array]:
    """The splines' coefficients, and the dual."""
    problem, n, matrix = residual.problem, residual.problem.model.n, residual.matrix
    profit = np.maximum(residual.profit, -_RUIN * problem.typical / problem.discount)
    size, enough = float(np.abs(profit).max()) or 1.0, BOUND.enough[n - 1]
    # What each spline's coefficients may be, and a start at which W is constant and r is negative.
    slacks = np.array(
        [(t.form.size + t.form.radius) / residual.divisor.min(axis=1) for t in residual.terms if t.spline]
    )
    unit = size * np.append(1.0, [1 / (len(slacks) * each.max() or 1.0) for each in slacks])
    is_w = np.arange(len(unit)) == 0
    low, high, start, rest = (
        np.broadcast_to(each, residual.shape).ravel()
        for each in (
            -_RANGE * unit * is_w,
            np.where(is_w, _RANGE, _PRICE) * unit,
            np.where(is_w, _RANGE / 2, 0.01) * unit,
            is_w * BOUND.everywhere / math.prod(residual.shape[:-1]),
        )
    )
    c, dual = minimise(residual.at_start + rest, matrix, -profit, low, high, start, _ACCURACY * enough)
    return np.maximum(c, low), dual


def _losses(residual: Residual, c: Array, dual: Array) -> list[Array]:
    """For each state, what is lost in each of its intervals."""
    shape = (len(dual), *residual.degrees + 1)
    values, weights = (residual.profit + residual.matrix.times(c)).reshape(shape), dual.reshape(shape)
    rough = dual.sum(axis=1) * (residual.remainders(c)[0] + residual.roughness)
    losses = []
    for i, edges in enumerate(residual.grid):
        bend = np.abs(np.diff(values, 2, axis=i + 1)).mean(axis=i + 1, keepdims=True)
        lost = rough + (weights * bend).reshape(len(dual), -1).sum(axis=1)
        losses.append(np.bincount(residual.cells[:, i], lost, len(edges) - 1).astype(float))
    return losses


def _moved(grid: Grid, losses: list[Array], cells: int) -> Grid:
    """With about that many cells. An interval that is cut into k loses 1/k² as much."""
    needs = [np.cbrt(np.nan_to_num(loss).clip(TINY)) for loss in losses]
    demand = 1.5 * np.log([need.sum() for need in needs])
    tilt = np.clip(demand - demand.mean(), -_LOPSIDED, _LOPSIDED)
    moved = []
    for edges, need, count in zip(
        grid, needs, cells ** (1 / len(grid)) * np.exp(tilt - tilt.mean()), strict=True
    ):
        share = (1 - BOUND.even - BOUND.memory) * need / need.sum()
        share += BOUND.even * np.diff(edges) / np.ptp(edges) + BOUND.memory / len(need)
        power = BOUND.grading if edges[0] >= 0 else 1
        roots = np.interp(
            np.linspace(0, 1, round(count) + 1), np.append(0.0, np.cumsum(share)), edges ** (1 / power)
        )
        moved.append(np.unique(np.clip([edges[0], *roots[1:-1] ** power, edges[-1]], edges[0], edges[-1])))
    return moved
