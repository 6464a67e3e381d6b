"""The cells on which the inequality is imposed: a grid over the states, divided along the efforts.

An effort that enters linearly is best at a limit, and needs no division. For any other, Bernstein's
coefficients overstate only the part that holds the peak, so the cuts close in on the best effort under the
latest W.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from harvest.model.batch import TINY, Array, Indices
from harvest.model.interval import Enclosure, Interval
from harvest.optimal.bellman.bound.forms import forms_of
from harvest.optimal.bellman.bound.region import Polytope
from harvest.optimal.bellman.bound.settings import BOUND
from harvest.optimal.bellman.bound.statement import NoBound, Statement

_TRIALS = 4  # efforts tried in the search for the best, for each interval along a state
_WORST = 0.85  # the quantile of the remainders above which a cell is halved, so that each pass adds few

Grid = Sequence[Array]  # the edges of the cells along each state
Merit = Callable[[Array, Array], Array]  # of (x, u); the best effort maximises it


def efforts_in(problem: Statement, region: Polytope, count: float) -> Array:
    """(trials, efforts): the limits of the linear efforts, with about `count` values of the others."""
    box, each = region.box[problem.model.n :], round(count ** (1 / max(sum(problem.curved), 1)))
    axes = (
        np.linspace(a, b, each if c else 2) for a, b, c in zip(box.lo, box.hi, problem.curved, strict=True)
    )
    return np.array(list(itertools.product(*axes)))


def cells_of(
    problem: Statement, region: Polytope, grid: Grid, merit: Merit | None
) -> tuple[Indices, Interval]:
    """Each cell's place in the grid, (cells, states), and its box in z. They cover every feasible point."""
    n, places = len(grid), np.indices([len(edges) - 1 for edges in grid]).reshape(len(grid), -1).T
    lo, hi = (np.tile(end, (len(places), 1)) for end in (region.box.lo, region.box.hi))
    for i, edges in enumerate(grid):
        lo[:, i], hi[:, i] = edges[places[:, i]], edges[places[:, i] + 1]
    boxes = Interval(lo, hi)
    inside = region.meets(boxes[:, :n])
    places, boxes = places[inside], boxes[inside]
    own = np.arange(len(places))
    if curved := [n + j for j in range(problem.model.m) if problem.curved[j] and lo[0, n + j] < hi[0, n + j]]:
        for axis, cuts in zip(curved, _cuts(problem, region, boxes, curved, merit), strict=True):
            for cut in cuts.T:
                own, boxes = _divided(own, boxes, axis, cut[own])
        for axis in itertools.islice(itertools.cycle(curved), BOUND.halvings[n - 1]):
            middle = (boxes.lo + boxes.hi)[:, axis] / 2
            rough = _roughness(problem, boxes)
            worst = (rough > BOUND.enough[n - 1]) & (rough >= np.quantile(rough, _WORST))
            own, boxes = _divided(own, boxes, axis, np.where(worst, middle, np.nan))
    feasible = (Enclosure([problem.z], [problem.slack])(boxes)[0].hi >= 0).all(axis=1)
    if not feasible.any():
        raise NoBound("the constraints cannot be met")
    return places[own[feasible]], boxes[feasible]


def _divided(own: Indices, boxes: Interval, axis: int, at: Array) -> tuple[Indices, Interval]:
    """With each box cut in two, if its point `at` is within it."""
    cut = np.flatnonzero((boxes.lo[:, axis] < at) & (at < boxes.hi[:, axis]))
    both = np.append(np.arange(len(own)), cut)
    boxes = boxes[both]
    boxes.hi[cut, axis] = boxes.lo[len(own) :, axis] = at[cut]
    return own[both], boxes


def _cuts(
    problem: Statement, region: Polytope, boxes: Interval, axes: list[int], merit: Merit | None
) -> list[Array]:
    """For each of those axes, (cells, cuts): ever further apart on each side of the cell's best effort."""
    n, count = problem.model.n, len(boxes.lo)
    trials = efforts_in(problem, region, _TRIALS * count ** (1 / n))
    best = np.broadcast_to(trials[[0, -1]], (count, 2, problem.model.m))
    if merit:
        corners = np.array(list(itertools.product((False, True), repeat=n)))[:, None]
        x = np.where(corners, boxes.hi[:, None, None, :n], boxes.lo[:, None, None, :n])
        best = trials[np.nan_to_num(merit(x, trials), nan=-np.inf).argmax(axis=-1)]
    cuts, layers = [], max(BOUND.layers[n - 1] // len(axes), 1)
    for axis in axes:
        low, high = best[..., axis - n].min(axis=1), best[..., axis - n].max(axis=1)
        span = np.ptp(levels := np.unique(trials[:, axis - n]))
        first = np.minimum((high - low) / 2 + span / len(levels), span / 4)
        steps = np.geomspace(first, span, layers, endpoint=False, axis=1)
        cuts.append((low + high)[:, None] / 2 + np.hstack([-steps, np.zeros((count, 1)), steps]))
    return cuts


def _roughness(problem: Statement, boxes: Interval) -> Array:
    """The remainders of the parts that curve along an effort, each as a share of its usual size."""
    parts, u = ca.vertcat(problem.profit, problem.rate, problem.slack), problem.z[problem.model.n :]
    bent = [part for part in parts.elements() if ca.depends_on(ca.jacobian(part, u), u)]
    forms = forms_of(ca.vertcat(*bent), problem.z, boxes)
    return np.max([np.minimum(form.radius / (np.median(form.size) + TINY), 1.0) for form in forms], axis=0)
