"""Singular arcs of the second order, as when a tax or an investment acts through another state.

The optimum joins such an arc through infinitely many switches, whose intervals shrink geometrically (Fuller
1961; Zelikin and Borisov, Theory of Chattering Control, 1994). Each leaves about a thousandth of what the one
before left to gain, so a few of them give a policy that is as good as optimal. No such policy keeps σ at
zero, and it is judged by what it forgoes instead:

    ∫ exp(−δt) max over u of σ·(u − u(t)) dt,

which bounds the gain from any nearby policy wherever the second variation is negative.

The value is too flat in the last switch times for Newton's method, so the effort is first `loosened` into
steps, which are refined until little is forgone. They ring beside each junction, in imitation of the missing
switches. Then the switches that matter are `tightened` into arcs, and the effort beside each junction is
`guarded`: held on the arc's own smooth course, so that the switch times alone must land the path on it.

The same steps are the last resort for an ordinary singular arc that is too weak to be solved for exactly.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from harvest.model.batch import Array, Indices, Mask
from harvest.optimal.dynamic.arcs.impulses import instants
from harvest.optimal.dynamic.arcs.settings import CHATTER, FULLER
from harvest.optimal.dynamic.discretise.mesh import fastest
from harvest.optimal.dynamic.discretise.path import (
    CONSTRAINED,
    FREE,
    MAX,
    MIN,
    STEP,
    Piecewise,
    constant,
    runs,
)
from harvest.optimal.dynamic.discretise.radau import DEGREE, basis, fitting, gauss
from harvest.optimal.dynamic.discretise.value import gross_value

_NODES, _WEIGHTS = gauss(DEGREE + 1)


class Junction(NamedTuple):
    """One end of a singular arc of the second order."""

    effort: int
    time: float
    arc: Indices  # its intervals, from this end on
    beside: int  # the interval on the other side
    last: float  # the length of the arc there

    def within(self, path: Piecewise, reach: float) -> Indices:
        """The arc's intervals that begin within `reach` times the length of its guard."""
        lengths = np.cumsum(path.h[self.arc])
        wanted = np.clip(FULLER.outlasting * self.last, *np.divide(FULLER.guard, fastest(path.problem)))
        guard = min(wanted, FULLER.guarded_share * lengths[-1])
        return self.arc[: 1 + (lengths < reach * guard).sum()]


def junctions(path: Piecewise) -> Iterator[Junction]:
    for j in np.flatnonzero(path.scaled.steering).tolist():
        for before, after in itertools.pairwise(np.arange(*run) for run in runs(path.modes[:, j])):
            for arc, beside in ((after, before[::-1]), (before[::-1], after)):
                if path.modes[arc[0], j] == FREE:
                    yield Junction(j, float(path.t[after[0]]), arc, int(beside[0]), path.h[beside].sum())


def singular_stretches(path: Piecewise) -> Iterator[tuple[int, Indices]]:
    """Each steering effort with the intervals of a singular arc, even where all its arcs are in steps."""
    inside = path.singular & path.scaled.steering & (resting_modes(path) == FREE)
    for j in np.flatnonzero(inside.any(axis=0)).tolist():
        for first, past in runs(inside[:, j]):
            if inside[first, j] and (past - first >= CHATTER.arc or not stepwise(path)):
                yield j, np.arange(first, past)


def stepwise(path: Piecewise) -> bool:
    """Whether some bang arcs are only runs of steps."""
    return bool((path.singular & path.scaled.steering & (resting_modes(path) != FREE)).any())


def chatters(path: Piecewise) -> bool:
    """Whether the optimum near this path does. An impulse reaches a second-order arc without chatter."""
    plain = np.pad(~instants(path), 1)
    return any(
        path.scaled.chattering[j] and plain[[arc[0], arc[-1] + 2]].any()
        for j, arc in singular_stretches(path)
    )


def _stakes(path: Piecewise) -> Array:
    """(N, m): in current value, the most that σ promises from other efforts, over the gross value."""
    problem, point = path.problem, path.within(_NODES)
    switching = point.switching()[0]
    room = np.where(switching > 0, problem.model.u_max - point.u, point.u - problem.model.u_min)
    # A limit far beyond any effort in use is no measure of a nearby policy.
    room = np.minimum(room, problem.u_scale + FULLER.nearby * np.abs(point.u - path.units.u_base))
    return _WEIGHTS @ (np.abs(switching) * room) * path.h[:, None] / gross_value(path, 0.0)


def forgone(path: Piecewise) -> Array:
    """(N,): what is forgone on each interval where a second-order effort is free."""
    if not (chattering := path.singular & path.scaled.steering).any():
        return np.zeros(len(path))
    # A late junction is discounted only so far, since the policy should be right there too.
    fade = np.maximum(np.exp(-path.problem.discount * path.t[:-1]), FULLER.least_weight)
    return (_stakes(path) * chattering).sum(axis=1) * fade


def loosened(path: Piecewise) -> Piecewise:
    """In steps all around each singular arc, but for the way on to and off a limit, and for impulses."""
    modes, scaled = path.modes.copy(), path.scaled
    for j in np.flatnonzero(scaled.steering).tolist():
        impulse = instants(path) & (modes[:, j] == MAX)
        # Beside an arc of the second order, any but the first may be mere ringing.
        impulse = np.logical_and.accumulate(impulse) if scaled.chattering[j] else impulse
        limited = np.pad(modes[:, j] == CONSTRAINED, 1)
        for first, past in runs(limited[1:-1] | impulse):
            if (own := modes[first:past, j]).max() == FREE:
                (_, head), *_, (tail, _) = runs(own) * 2
                own[
                    (head + 1) // 2 * limited[first] : (tail + len(own)) // 2 if limited[past + 1] else None
                ] = FREE
    modes = np.where(path.closed, MIN, modes)
    loose = scaled.steering & (modes == FREE)
    return path.replace(modes=modes, v=np.where(loose[:, None], constant(path.v[:, 0]), path.v))


def resting_modes(path: Piecewise) -> Indices:
    """(N, m): MIN, MAX or FREE, for steps that the barrier holds a little off their bounds."""
    level, (low, high) = path.v[:, 0], path.scaled.v_limits
    return np.select([level < low + FULLER.on_bound, level > high - FULLER.on_bound], [MIN, MAX], FREE)


def tightened(path: Piecewise) -> Piecewise:
    """From fine steps: arcs on limits, bang arcs where σ is clearly not zero, and `STEP` between them."""
    modes, steps, switching = path.modes.copy(), resting_modes(path), path.within(_NODES).switching()[0]
    worth = _WEIGHTS @ np.abs(switching) * path.problem.u_scale * path.h[:, None] / gross_value(path, 0.0)
    on_limit = (
        path.active
        & ~path.problem.mixed
        & (path.within([0.0, 0.5, 1.0]).slack() < FULLER.on_bound).all(axis=1)
    )
    moves = path.midpoints().effort_gradient() != 0
    for j in np.flatnonzero(path.scaled.steering).tolist():
        own = modes[:, j]
        own[(own == FREE) & (on_limit & (moves[..., j] | path.problem.indirect)).any(axis=1)] = CONSTRAINED
        for first, past in runs(steps[:, j]):
            # One impulse lands a path on the arc, so a brief rest after a tall step only makes up for it.
            lasting = past - first >= CHATTER.arc or not path.problem.impulsive[j]
            if steps[first, j] <= MAX and lasting and worth[first:past, j].sum() > FULLER.worth:
                own[first:past] = np.where(own[first:past] == FREE, steps[first, j], own[first:past])
        for first, past in runs(np.column_stack([own, path.labels[:, -1]])):
            if own[first] == FREE and past - first < min(CHATTER.arc, len(path)):
                own[first:past] = STEP
    return path.replace(modes=modes)


def with_more_switches(path: Piecewise) -> Piecewise:
    """At each junction, the largest swing of the steps away from the last bang arc becomes one itself."""
    changes = []
    for junction in junctions(path):
        j, side = junction.effort, 1 if junction.arc[0] > junction.beside else -1
        if (last := int(path.modes[junction.beside, j])) > MAX:
            continue
        stretch, mode = junction.within(path, FULLER.ringing), MAX if last == MIN else MIN
        level = float(np.median(path.v[junction.arc[: 2 * len(stretch)], 0, j]))
        # The time at the bound that would have the same effect.
        pull, middles = path.scaled.v_limits[mode][j] - level, path.times(0.5)[stretch, 0]
        lengths = (path.v[stretch, 0, j] - level) / (pull or np.inf) * path.h[stretch]
        swing = slice(*max(runs(lengths > 0), key=lambda run: lengths[slice(*run)].sum()))
        if (length := lengths[swing].sum()) > 0:
            begins = max(
                abs(np.average(middles[swing], weights=lengths[swing]) - junction.time) - length / 2, 0
            )
            ends = junction.time + side * np.array(
                [0.0, begins, begins + length, path.h[stretch[: swing.stop]].sum()]
            )
            changes += [(j, ends[:2], last, level), (j, ends[1:3], mode, level), (j, ends[2:], FREE, level)]
    for j, ends, mode, level in changes:
        path = path.on(
            np.union1d(path.t, ends[np.abs(path.t[:, None] - ends).min(axis=0) > FULLER.apart * np.ptp(ends)])
        )
        inside = (np.abs(path.times(0.5) - ends.mean()) < np.ptp(ends) / 2) & (
            np.arange(path.modes.shape[1]) == j
        )
        v = constant(np.full(inside.shape, level if mode == FREE else path.scaled.v_limits[mode][j]))
        path = path.replace(modes=np.where(inside, mode, path.modes), v=np.where(inside[:, None], v, path.v))
    return path


def _course(path: Piecewise, junction: Junction, stretch: Indices) -> tuple[float, Polynomial]:
    """How much one more degree would change the course at the junction; and the course, in the distance."""
    times, length = path.times(_NODES)[stretch], path.h[stretch].sum()
    distance, levels = np.abs(times - junction.time), path.at(path.v, times)[..., junction.effort]
    weights = np.sqrt((distance * (length - distance)) ** FULLER.fading * path.h[stretch, None] * _WEIGHTS)
    course, finer = (
        Polynomial.fit(distance.ravel(), levels.ravel(), degree, w=weights.ravel())
        for degree in (FULLER.degree, FULLER.degree + 1)
    )
    return float(abs(course(0.0) - finer(0.0))), course


def guarded(path: Piecewise, reaches: tuple[float, ...]) -> tuple[Piecewise, Mask]:
    """The path with the efforts on their smooth course beside each junction, and (N, m) where that is.

    The course is a polynomial, fitted with a weight that vanishes at the junction. Ringing is the second
    derivative of something small, so it cancels under that weight. Of the stretches with these `reaches`,
    the one with the surest fit serves.
    """
    v, held = path.v.copy(), np.zeros_like(path.singular)
    for junction in junctions(path):
        j, guard = junction.effort, junction.within(path, 1.0)[: (len(junction.arc) - 1) // 2]
        counts = {max(2 * len(guard) + 1, len(junction.within(path, reach))) for reach in reaches}
        _, course = min(
            (_course(path, junction, junction.arc[:n]) for n in sorted(counts)), key=lambda fit: fit[0]
        )
        low, high = (bound[j] for bound in path.scaled.v_limits)
        levels = course(np.abs(path.times(_NODES)[guard] - junction.time))
        v[guard, :, j], held[guard, j] = np.clip(levels, low, high) @ fitting(_NODES).T, True
    return path.replace(v=v), held


def ringing(path: Piecewise, until: float) -> float:
    """The largest jump of a steering effort within an arc, over its distance from its bounds.

    It is infinite if the effort comes near a bound, in imitation of a bang arc that has no name.
    """
    (low, high), v = path.scaled.v_limits, basis(np.concatenate([[0], _NODES, [1]])) @ path.v
    room = np.minimum(v - low, high - v)
    counts = path.singular & path.scaled.steering & (path.t[1:, None] < until)
    if (room.min(axis=1) <= FULLER.pressing * room.mean(axis=1))[counts].any():
        return np.inf
    within = counts[1:] & ~path.switches[:, None]
    return float((np.abs(v[1:, 0] - v[:-1, -1]) / room[1:].mean(axis=1))[within].max(initial=0.0))
