"""Impulses: efforts with no upper limit that act in an instant (Clark, Mathematical Bioeconomics, 1990, 2.8).

An amount A of effort moves the stocks along dx/dθ = ∂f/∂u for 0 ≤ θ ≤ A, while the clock stands still. It is
the limit of an arc at the bound U and of length A/U, whose value falls short by a multiple of 1/U. So the
arcs are solved for with the problem's own stand-in for U and with twice that, and are extrapolated in 1/U
(Richardson); a far larger U would defeat Newton's method by rounding. The replay applies true impulses.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from harvest.model.batch import Array, Mask
from harvest.optimal.dynamic.arcs.settings import IMPULSE
from harvest.optimal.dynamic.discretise.path import MAX, Piecewise, runs
from harvest.optimal.problem import DiscountedProblem


class Kick(NamedTuple):
    time: float
    inside: float  # the same, but on its own side of a jump in the model
    amounts: Array  # (m,): of each effort, times the time for which it would be kept up
    before: Array  # (n,): the states
    after: Array

    def takes(self, problem: DiscountedProblem, j: int) -> Array:
        """What effort j takes from each state. Efforts that act together share it by their effect midway."""
        x, u = (self.before + self.after) / 2, problem.efforts_at(0.0)
        effects = problem.model.equations.linearised(x, u, self.inside, problem.model.p)[2] * self.amounts
        total = effects.sum(axis=1)
        return (self.before - self.after) * np.divide(
            effects[:, j], total, out=0 * total, where=total != 0
        ) + 0.0


def instants(path: Piecewise) -> Mask:
    """(N,): the intervals that stand for impulses. An arc that lasts is none: its problem is unbounded."""
    problem = path.problem
    found = ((path.modes == MAX) & problem.impulsive).any(axis=1)
    for first, past in runs(found) if found.any() else ():
        amounts = path.h[first:past] @ path.v[first:past, 0] * problem.rate
        found[first:past] &= amounts.max() < IMPULSE.most
    return found


def _squeezed(path: Piecewise, brief: Mask, factor: float) -> Array:
    """The mesh with each run of `brief` intervals scaled about its start, or its end if that is fixed."""
    mesh, fixed = path.t.copy(), np.concatenate([[True], path.jumps, [True]])
    for first, past in runs(np.column_stack([brief, np.cumsum(fixed[:-1])])):
        if brief[first]:
            anchor = mesh[past if fixed[past] and not fixed[first] else first]
            mesh[first : past + 1] = anchor + factor * (path.t[first : past + 1] - anchor)
    return mesh


def with_stand_ins(path: Piecewise, u_max: Array) -> Piecewise:
    """With the same impulses under other bounds, all of them one multiple of the present ones."""
    scaled, brief = path.scaled.changed(u_max=u_max), instants(path)
    factor = (path.scaled.v_limits[1] / scaled.v_limits[1])[path.problem.impulsive][0]
    v = path.v.copy()
    v[:, 0] = np.where(path.modes == MAX, scaled.v_limits[1], v[:, 0])
    return path.replace(scaled=scaled, t=_squeezed(path, brief, factor), v=v)


def raised(path: Piecewise, factor: float) -> Array:
    """The efforts' upper bounds, with each stand-in `factor` times as high."""
    problem = path.problem
    return np.where(problem.impulsive, path.units.to_u(factor * path.scaled.v_limits[1]), problem.u_max)


def extrapolated(first: Piecewise, doubled: Piecewise) -> Piecewise:
    """The optimum under a far higher stand-in, from those under one and under twice that, on like meshes."""
    one, two = (with_stand_ins(path, raised(first, IMPULSE.sharper)) for path in (first, doubled))
    further, names = 1 - 2 / IMPULSE.sharper, ("t", "y", "v", "costate", "density", "atoms")
    parts = {name: getattr(two, name) + further * (getattr(two, name) - getattr(one, name)) for name in names}
    scaled = two.scaled.changed(horizon=parts["t"][-1]) if two.problem.free else two.scaled
    return two.replace(scaled=scaled, **parts)


def collapsed(path: Piecewise) -> tuple[Piecewise, list[Kick]]:
    """The path without its impulses, so that its states jump; and those, in order."""
    if not (brief := instants(path)).any():
        return path, []
    mesh, kicks = _squeezed(path, brief, 0.0), []
    for first, past in runs(np.column_stack([brief, np.cumsum(np.append(0, path.jumps)), path.modes == MAX])):
        if brief[first]:
            acting = (path.modes[first] == MAX) & path.problem.impulsive
            amounts = acting * path.problem.u_max * (path.t[past] - path.t[first])
            kicks.append(
                Kick(
                    float(mesh[first]),
                    float(path.t[[first, past]].mean()),
                    amounts,
                    *path.sample(path.t[[first, past]]).x,
                )
            )
    return path.select(~brief, np.append(mesh[:-1][~brief], mesh[-1])), kicks
