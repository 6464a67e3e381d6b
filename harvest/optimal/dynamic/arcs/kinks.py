"""Where an effort that moves continuously meets or leaves a bound or a limit.

Such a junction is not a variable of the NLP, whose value is flat in it to the third order. It is found
afterwards, from the switching function, and given a mesh point.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from harvest.model.batch import Array
from harvest.optimal.dynamic.arcs.fine import SCHEME
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.radau import basis
from harvest.optimal.dynamic.discretise.scaling import Scaled


@dataclass(frozen=True)
class Contacts:
    """When one bound or limit is active: at first, and then by turns from each of `times`."""

    at_first: bool
    times: Array

    def at(self, times: Array) -> NDArray[np.bool_]:
        return (np.searchsorted(self.times, times, side="right") % 2 == 1) != self.at_first


def bound_contacts(scaled: Scaled, path: Piecewise, j: int, upper: bool) -> Contacts:
    """The times when σ, with effort j put on a bound, points out of its range."""
    problem = scaled.problem
    bound = (problem.u_max if upper else problem.u_min)[j]

    def outward(times: Array) -> NDArray[np.bool_]:
        point = scaled.natural(path, times)
        gap = np.abs(point.u[..., j] - bound) / problem.u_scale[j]
        # Once a stock is used up, its limit and the bound say the same thing.
        room = problem.slack(point.x, point.u, point.t)[..., problem.lasting & ~problem.mixed]
        exhausted = (room < 1e-7).any(axis=-1) & (gap < 1e-4)
        point.u[..., j] = bound
        switching, terms, curvature = scaled.pressure(point)
        push = switching[..., j] / terms[..., j] * (1 if upper else -1)
        # Where H is linear in the effort, σ is also zero all along a singular arc.
        flat = curvature[..., j, j] == 0
        return exhausted | np.where(
            flat, (gap < 1e-6) | (push > 1e-4) & (gap < 0.2), (gap < 0.2) & (push >= 0)
        )

    times = np.append(path.t[0], path.times(SCHEME.nodes))
    active = outward(times)
    k = np.flatnonzero(active[1:] != active[:-1])
    early, late = times[k], times[k + 1]
    for _ in range(7 if len(k) else 0):
        grid = np.linspace(early, late, 17)
        turn = np.maximum(np.argmax(outward(grid) != active[k], axis=0), 1)
        early, late = grid[turn - 1, np.arange(len(k))], grid[turn, np.arange(len(k))]
    return Contacts(bool(active[0]), (early + late) / 2)


def limit_contacts(scaled: Scaled, path: Piecewise, i: int) -> Contacts:
    """The times when limit i has no slack. A junction is where the slack, carried on, would reach zero."""
    problem, point = scaled.problem, scaled.within(path, SCHEME.nodes)
    slack, times = problem.slack(point.x, point.u, point.t)[..., i].ravel(), point.t.ravel()
    density = (basis(SCHEME.nodes) @ path.density)[..., i].ravel()
    active = (slack < 1e-8) | (slack < 1e-6) & (density > 1e3 * slack)
    active &= np.repeat(path.held[:, i], len(SCHEME.nodes))
    active &= np.append(active[1:], False) | np.append(False, active[:-1])  # a mere touch is no arc
    # A continuous effort brings a stock to its limit tangentially.
    gap = np.abs(slack) if problem.limits[i].mixed else np.sqrt(np.abs(slack))
    junctions = []
    for k in np.flatnonzero(active[1:] != active[:-1]):
        near = k - np.arange(3) if active[k + 1] else k + 1 + np.arange(3)
        junction = (times[k] + times[k + 1]) / 2
        if near.min() >= 0 and near.max() < len(times) and (np.diff(gap[near]) > 0).all():
            junction = (
                np.polyval(np.polyfit(gap[near] / gap[near[-1]], times[near] - junction, 2), 0.0) + junction
            )
        junctions.append(np.clip(junction, times[k], times[k + 1]))
    return Contacts(bool(active[0]), np.array(junctions))


def kinks_of(scaled: Scaled, path: Piecewise) -> Array:
    smooth = np.flatnonzero(~scaled.switching).tolist()
    found = [bound_contacts(scaled, path, j, upper) for j in smooth for upper in (False, True)]
    found += [
        limit_contacts(scaled, path, i) for i in np.flatnonzero(path.held.any(axis=0)).tolist() if smooth
    ]
    return np.sort(np.concatenate([np.empty(0), *(contacts.times for contacts in found)]))
