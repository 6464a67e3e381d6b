"""Where an effort that moves continuously meets or leaves a bound or a limit.

Such a junction is not a variable of the NLP, whose value is flat in it to the third order. It is found
afterwards, as a root of the switching function or of the limit's slack, and given a mesh point.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from harvest.model.batch import Array, Mask
from harvest.optimal.dynamic.arcs.exhaustion import running_out
from harvest.optimal.dynamic.arcs.settings import CONTACT
from harvest.optimal.dynamic.discretise.mesh import change_times, divided
from harvest.optimal.dynamic.discretise.path import Piecewise, runs, widened
from harvest.optimal.dynamic.discretise.radau import FINE, basis
from harvest.optimal.dynamic.nlp.settings import ARC_NLP

_PARABOLA = np.arange(3)


@dataclass(frozen=True)
class Contacts:
    """When one bound or limit is active: at first, and then by turns from each of `times`."""

    at_first: bool
    times: Array

    def at(self, times: Array) -> Mask:
        return (np.searchsorted(self.times, times, side="right") % 2 == 1) != self.at_first


def bound_contacts(path: Piecewise, j: int, upper: bool) -> Contacts:
    """The times when σ, with effort j put on a bound, points out of its range."""
    problem = path.problem
    bound = (problem.u_max if upper else problem.u_min)[j]

    pure = problem.path_limits & ~problem.mixed
    exhausted = path.sample(path.t[:-1]).slack()[:, pure].min(axis=1, initial=1.0) < ARC_NLP.on_limit

    def outward(times: Array) -> Mask:
        point = path.sample(times)
        gap = np.abs(point.u[..., j] - bound) / problem.u_scale[j]
        # Once a stock is used up, its limit and the bound say the same thing.
        used_up = exhausted[path.interval_at(times)]
        point.u[..., j] = bound
        switching, terms, curvature = point.switching()
        push, near = switching[..., j] / terms[..., j] * (1 if upper else -1), gap < CONTACT.near
        # Where H is linear in the effort, σ is also zero all along a singular arc.
        linear = (gap < CONTACT.on_bound) | (push > CONTACT.push) & near
        return used_up & (gap < CONTACT.push) | np.where(
            curvature[..., j, j] == 0, linear, near & (push >= 0)
        )

    times = np.append(path.t[0], path.times(FINE.nodes))
    k = np.flatnonzero(np.diff(active := outward(times)))
    junctions = change_times(lambda grid: outward(grid) != active[k], times[k], times[k + 1], CONTACT.rounds)
    return Contacts(bool(active[0]), junctions)


def limit_contacts(path: Piecewise, i: int) -> Contacts:
    """The times when limit i has no slack. A junction is where the slack, carried on, would reach zero."""
    point, density = path.within(FINE.nodes), (basis(FINE.nodes) @ path.density)[..., i].ravel()
    slack, times, (none, little) = point.slack()[..., i].ravel(), point.t.ravel(), CONTACT.slacks
    active = (slack < none) | (slack < little) & (density > CONTACT.multiplier * slack)
    active &= np.repeat(path.active[:, i], len(FINE.nodes))
    active &= np.append(active[1:], False) | np.append(False, active[:-1])  # a mere touch is no arc
    # A continuous effort brings a stock to its limit tangentially.
    gap, junctions = np.abs(slack) if path.problem.limits[i].mixed else np.sqrt(np.abs(slack)), []
    for k in np.flatnonzero(np.diff(active)):
        near, junction = k - _PARABOLA if active[k + 1] else k + 1 + _PARABOLA, (times[k] + times[k + 1]) / 2
        if near.min() >= 0 and near.max() < len(times) and (np.diff(gap[near]) > 0).all():
            (a, b, c), slopes = gap[near], np.diff(times[near]) / np.diff(gap[near])
            junction = times[near[0]] - a * slopes[0] + a * b * (slopes[1] - slopes[0]) / (c - a)
        junctions.append(np.clip(junction, times[k], times[k + 1]))
    return Contacts(bool(active[0]), np.array(junctions))


def touches(path: Piecewise) -> Iterator[tuple[float, int]]:
    """When a stock turns back just as it reaches a limit, and which limit. The costates jump there."""
    problem = path.problem
    for i in np.flatnonzero(path.active.any(axis=0) & problem.path_limits & ~problem.mixed).tolist():
        for first, past in runs(widened(path.active[:, i], 1)):
            times = divided(path.t[first : past + 1], CONTACT.touch_points)
            slack = path.sample(times).slack()[:, i]
            k = int(np.argmin(slack))
            # Along an arc the slack is level, but for its error.
            parabola = (np.diff(slack[: k + 1]) < 0).all() and (np.diff(slack[k:]) > 0).all()
            if parabola and 0 < k < len(times) - 1 and not path.followed[first:past, i].any():
                near = k - 1 + _PARABOLA
                bend, slope, _ = np.polyfit(times[near] - times[k], slack[near], 2)
                if not np.isin(times[near], path.arc_starts).any():
                    yield times[k] - slope / (2 * bend), i


def grazings(path: Piecewise) -> Iterator[tuple[float, int]]:
    """When a stock comes on to a limit with its continuous efforts on the bound that best avoids it.

    It does so tangentially, and the costates jump there as they do at a touch.
    """
    problem, (low, high) = path.problem, path.scaled.v_limits
    plain = problem.path_limits & ~problem.mixed & ~problem.indirect
    for i in np.flatnonzero(path.active.any(axis=0) & plain & ~path.scaled.bang_bang.all()).tolist():
        contacts = limit_contacts(path, i)
        for time in contacts.times[int(contacts.at_first) :: 2].tolist():
            point = path.sample(time + CONTACT.apart * path.h[path.interval_at(time)] * np.array([-1, 1]))
            push = point.effort_gradient()[:, i]
            gaps = np.abs(path.units.to_v(point.u) - np.where(push > 0, high, low))[push != 0]
            if (
                not push[:, path.scaled.bang_bang | path.scaled.inada].any()
                and gaps.max(initial=0) < CONTACT.grazing
            ):
                yield time, i


def touching(path: Piecewise) -> Mask:
    """(N, c): the intervals that end at an exhaustion, a touch or a grazing, but not at a switch."""
    found = (spent := running_out(path)).copy()
    for time, i in (*touches(path), *grazings(path)):
        found[np.argmin(np.abs(path.t[1:] - time)), i] |= not spent[:, i].any()
    return found & np.append(~path.switches, False)[:, None]


def junction_times(path: Piecewise) -> Array:
    """Of all the continuous efforts, and of the stocks that touch a limit."""
    smooth = np.flatnonzero(~path.scaled.bang_bang).tolist()
    found = [bound_contacts(path, j, upper) for j in smooth for upper in (False, True)]
    found += [limit_contacts(path, i) for i in np.flatnonzero(path.active.any(axis=0)).tolist() if smooth]
    return np.concatenate([[time for time, _ in touches(path)], *(contacts.times for contacts in found)])
