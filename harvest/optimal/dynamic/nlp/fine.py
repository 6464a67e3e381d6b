"""The NLP with its arcs named: bang efforts fixed, followed limits as equalities, and switch times free.

This is switching-time optimisation (Maurer, Büskens, Kim and Kaya, Optimal Control Applications and Methods
26, 2005), with the singular efforts left as unknowns so that their feedback can be checked afterwards.

The variables w have a row (y₀, t₀, length, a, Y) for each interval. The mesh is cut into segments, and
`length` is that of the interval's segment; a segment that ends in a switch has its length free. The
constraints have the shape (N, nodes, 2m + c), with the rows v − low, high − v and g at each node.
"""

from __future__ import annotations

import math
from typing import Any, Literal

import casadi as ca
import numpy as np

from harvest.model.batch import TINY, Array, Batch, Indices, Mask
from harvest.model.blocks import Blocks
from harvest.optimal.dynamic.discretise.path import (
    CONSTRAINED,
    FREE,
    MAX,
    MIN,
    STEP,
    TERMS,
    Piecewise,
    runs,
    widened,
)
from harvest.optimal.dynamic.discretise.radau import DEGREE, FINE, SLOPE, basis
from harvest.optimal.dynamic.discretise.scaling import ScaledEquations
from harvest.optimal.dynamic.discretise.settings import CORNER
from harvest.optimal.dynamic.nlp.interval import Interval, TerminalValue, node_weights, with_multipliers
from harvest.optimal.dynamic.nlp.riccati import Layout
from harvest.optimal.dynamic.nlp.settings import ARC_NLP

_AT_NODES = basis(FINE.nodes)
_END_SLOPE = (basis(1.0) @ SLOPE @ FINE.from_nodes).T

# What gives way when a switch time moves. Stretching whole arcs lets it travel far, but the error of every
# interval then pulls on it a little, which a short singular arc magnifies; so the last solves move only the
# intervals at the arcs' ends.
Moving = Literal["arcs", "ends", "none"]


def _functions(equations: ScaledEquations) -> tuple[Batch, Batch]:
    """(cost, defects, rows) of one interval, and their derivatives with the Lagrangian's Hessian."""
    interval = Interval(equations, FINE, terms=DEGREE)
    low, high, stepwise = ca.SX.sym("low", equations.m), ca.SX.sym("high", equations.m), ca.SX.sym("stepwise")
    w = ca.vertcat(interval.y0, interval.t0, interval.length, interval.a, interval.states)
    # Where a path comes on to a limit tangentially, the first bounds are read at the interval's start.
    grazing, at_start = (
        ca.SX.sym("grazing"),
        ca.mtimes(ca.reshape(interval.a, -1, DEGREE), basis(0.0, DEGREE).T),
    )
    efforts = ca.horzcat(ca.if_else(grazing, at_start, interval.efforts[:, 0]), interval.efforts[:, 1:])
    above, below = efforts - ca.repmat(low, 1, DEGREE), ca.repmat(high, 1, DEGREE) - efforts
    last = ca.if_else(stepwise, interval.step_slacks, interval.slacks[:, -1])
    # Where an interval ends in a touch of a limit, the row before the last is the limit's slope there.
    touching, slope = ca.SX.sym("touching", equations.c), ca.mtimes(interval.slacks, _END_SLOPE)
    slacks = ca.horzcat(
        interval.slacks[:, :-2], touching * slope + (1 - touching) * interval.slacks[:, -2], last
    )
    rows, cost = ca.vec(ca.vertcat(above, below, slacks)), -interval.reward
    local = ca.vertcat(stepwise, grazing, touching, interval.share, interval.reference, interval.terminal)
    inputs = [w, local, ca.vertcat(equations.theta, low, high)]
    on_defects, on_rows = ca.SX.sym("lam", interval.defects.numel()), ca.SX.sym("z", rows.numel())
    hessian, _ = ca.hessian(cost + ca.dot(on_defects, interval.defects) - ca.dot(on_rows, rows), w)
    derivatives = [ca.gradient(cost, w), ca.jacobian(interval.defects, w), ca.jacobian(rows, w), hessian]
    values = Batch(inputs, [cost, interval.defects, rows])
    return values, Batch([*inputs, on_defects, on_rows], derivatives, matrices=range(1, len(derivatives)))


def _segments(path: Piecewise, moving: Moving, touches: Mask) -> list[tuple[int, int]]:
    """The ranges of intervals that stretch as one."""
    problem, switch = path.problem, np.pad(path.switches | touches, 1)
    edges = switch | (np.roll(switch, 1) | np.roll(switch, -1)) & (moving == "ends")
    edges[0] = True
    edges[-2] |= problem.free and moving == "ends"
    # Only the end of a long arc moves with a late switch, or rounding in the early years would outweigh it.
    for k in np.flatnonzero(switch) if problem.discount else ():
        anchor, since = path.interval_at(path.t[k] - np.array(ARC_NLP.anchor) / problem.discount)
        edges[min(anchor, k - 1)] |= not edges[since:k].any()
    # Nor may the mesh slide past the model's events.
    edges[np.searchsorted(path.t[:-1] + path.h / 2, problem.events.marks_in(path.t[0], path.t[-1]))] = True
    return runs(np.cumsum(edges[:-1]))


def exhausted(path: Piecewise) -> Mask:
    """(N, c, m): where a stock on its limit keeps a continuous effort on its bound.

    The two leave no interior point between them, so the limit alone is imposed, as an equality.
    """
    scaled, problem = path.scaled, path.problem
    if scaled.bang_bang.all() or not problem.limits:
        return np.zeros((*path.active.shape, problem.model.m), dtype=bool)
    on_limit = path.within([0.0, 1.0]).slack().max(axis=1) < ARC_NLP.on_limit
    gradient = (point := path.midpoints()).effort_gradient()
    moved = (on_limit & problem.path_limits & ~problem.mixed)[:, :, None] & (gradient != 0)
    distance = np.abs(path.v[:, 0] - scaled.v_limits[0]) + np.abs(path.v[:, 1:]).sum(axis=1)
    # Where another effort holds the stock there, the bound is still needed.
    moved &= ((distance < ARC_NLP.resting)[:, None] | ~moved).all(axis=2, keepdims=True)
    moved &= ~scaled.bang_bang & ~scaled.inada
    # So it is for all but the effort that would pay most for a unit of the stock.
    bids = np.where(moved, point.switching()[0][:, None] / np.abs(gradient), -np.inf)
    return moved & (np.arange(problem.model.m) == bids.argmax(axis=2)[..., None])


class ArcNLP:
    """The NLP on the mesh and arcs of one path."""

    def __init__(
        self,
        path: Piecewise,
        terminal: TerminalValue,
        moving: Moving = "arcs",
        terms: int | Indices = DEGREE - 1,
        width: float = CORNER.fine,
        held: Mask | None = None,
        touching: Mask | None = None,
    ) -> None:
        """A singular effort has `terms` coefficients on each interval; corners are rounded to `width`.

        One of the second order is in steps, unless `held` (N, m) says where it stays as the path has it.
        `touching` (N, c) marks the intervals that end where a stock turns back from a limit. Such a time is a
        variable too, or the path would slide until its lowest point fell between two nodes.
        """
        problem, equations, count = path.problem, path.scaled.equations, len(path)
        self.path, self.n, self.m = path, equations.n, equations.m
        build = problem.model.equations.cached
        self._values, self._derivatives = build(("fine", equations), lambda: _functions(equations))
        self.touching = touching = np.zeros_like(path.active) if touching is None else touching
        touches = np.asarray(touching[:-1].any(axis=1))
        self.segments = _segments(path, moving, touches)
        first, past = np.array(self.segments).T
        self.lengths = np.repeat((path.t[past] - path.t[first]) / problem.span, past - first)
        self.duration = path.h / problem.span
        opens, movable = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
        opens[first], named = True, ~path.in_steps[first]
        self.held = np.zeros_like(path.singular) if held is None else held
        # The value is all but flat in the time at which a free effort of the second order takes over.
        loose = path.singular & path.scaled.steering & ~self.held
        flat = (loose[1:] | loose[:-1]) & (path.modes[1:] != path.modes[:-1])
        flat &= ~problem.impulsive | (np.minimum(path.modes[1:], path.modes[:-1]) != MAX)
        free_switch = (path.switches | touches) & ~path.jumps & ~flat.any(axis=1)
        movable[first[:-1]] = free_switch[first[1:] - 1] & named[:-1] & named[1:] & (moving != "none")
        # An effort that acts through another state is one more derivative away from the stocks.
        most = np.where(
            path.scaled.steering, 1 if held is None else TERMS[FREE] - 1, np.reshape(terms, (-1, 1))
        )
        self.free_end = movable[first[-1]] = problem.free and terminal.prices is None and moving != "none"
        coefficients = np.where(path.singular, most, TERMS[path.modes]) * ~self.held
        free = (np.arange(DEGREE)[:, None] < coefficients[:, None, :]).reshape(count, -1)
        share, decay = self.duration / self.lengths, np.exp(-problem.discount * path.h)
        self.layout = Layout(self.n, share, opens, movable, free, decay)
        self.weight = np.exp(-problem.discount * (path.t[:-1] - path.t[0]))
        self._theta = np.concatenate([path.scaled.theta(width), *path.scaled.v_limits])
        # Columns of w.
        self.length, self.efforts = self.n + 1, slice(self.n + 2, self.n + 2 + DEGREE * self.m)
        self.states = slice(self.efforts.stop, None)

        self.exhausted = exhausted(path)
        inequality, equality = self._rows(terminal, free_ends := past[:-1][movable[first[:-1]]])
        touching = touching & np.isin(np.arange(1, count + 1), free_ends)[:, None]
        # A stock may also run out abruptly, where another takes over. If not, its slope replaces the bound.
        emptying = touching[..., None] & np.roll(self.exhausted, -1, axis=0)
        busy = (basis(1.0) @ path.v) - path.scaled.v_limits[0] > ARC_NLP.abrupt
        touching &= ~(emptying & busy).any(axis=2)
        equality[:, -2, 2 * self.m :] |= touching
        inequality[:, -1, : self.m] &= ~(emptying & ~busy).any(axis=1)
        inequality &= ~equality
        grazing, times = equality[:, 0, : 2 * self.m].any(axis=1), path.t[:-1] / problem.span
        self._local = np.column_stack(
            [path.in_steps, grazing, touching, share, times, terminal.rows(count, self.n)]
        )
        self.inequality, self.equality = inequality.reshape(count, -1), equality.reshape(count, -1)
        self.on_efforts = np.tile(np.arange(inequality.shape[2]) < 2 * self.m, DEGREE)
        singular = path.singular & ~(path.scaled.steering & (held is None))
        self.on_singular = np.tile(np.hstack([singular, singular, np.zeros_like(path.active)]), DEGREE)
        self.row_weight = np.repeat(self.duration[:, None] * FINE.weights, inequality.shape[2], axis=1)

    def values(self, w: Array) -> list[Array]:
        return self._values(w, self._local, self._theta)

    def derivatives(self, w: Array, on_defects: Array, on_rows: Array) -> list[Any]:
        """The gradient, and three stacks of matrices: arrays, or `Blocks` where there are many states."""
        batch, arguments = self._derivatives, (w, self._local, self._theta, on_defects, on_rows)
        if self.n <= ARC_NLP.few_states:
            return list(batch(*arguments))
        found = zip(batch.entries(*arguments), batch.shapes, strict=True)
        gradient, *matrices = (Blocks.of(*each, (shape[0], math.prod(shape[1:]))) for each, shape in found)
        return [(gradient @ np.ones((len(w), 1, 1)))[..., 0], *matrices]

    def _rows(self, terminal: TerminalValue, free_switches: Indices) -> tuple[Mask, Mask]:
        """Which rows are inequalities, and which equalities."""
        path, m, problem = self.path, self.m, self.path.problem
        last = (np.arange(DEGREE) == DEGREE - 1)[:, None]
        determined = (
            path.scaled.bang_bang & (path.modes == CONSTRAINED) & path.active.any(axis=1, keepdims=True)
        )
        spent = np.asarray(self.exhausted.any(axis=2))
        determined |= self.exhausted.any(axis=1) | self.held
        bounded = ((path.modes >= STEP) & ~determined)[:, None] & ((path.modes != STEP)[:, None] | last)
        # A step effort cannot follow a limit at every node.
        within, at_end = path.imposed
        imposed = np.where(last, at_end[:, None], (within & ~path.in_steps[:, None])[:, None])
        exact = imposed & (path.followed | problem.equal | spent | self._past_corners())[:, None]
        equality = np.concatenate([np.zeros_like(bounded)] * 2 + [exact], axis=2)
        imposed[-1, -1] |= (final := problem.final & (terminal.prices is None))
        equality[:-1, -1, 2 * m :] |= self.touching[:-1] & spent[1:]
        equality[-1, -1, 2 * m :] |= final & problem.equal
        for k in free_switches if problem.limits else ():
            self._junction_conditions(k, equality[k - 1, -1], equality[k, 0])
        return np.concatenate([bounded, bounded, imposed], axis=2) & ~equality, equality

    def _past_corners(self) -> Mask:
        """(N, c): where an effort that rides on the states is well off its bound, and so on its limit.

        Were that left to the optimum, the effort would float wherever what it wastes is worth nothing.
        """
        path, riding = self.path, self.path.scaled.riding
        if not riding.any():
            return np.zeros_like(path.active)
        point = path.within([0.0, 1.0])
        near = path.problem.slack(point.x, point.u * ~riding, point.t).max(axis=1) > -ARC_NLP.resting
        own = point.effort_gradient()[:, 0][..., riding].any(axis=2)
        return own & ~np.column_stack([widened(each, 1) for each in near.T])

    def _junction_conditions(self, k: int, rows: Mask, later: Mask) -> None:
        """Where a limit sets the switch before interval k, say so in the `rows` before it, or the `later`."""
        problem, path, m, followed = self.path.problem, self.path, self.m, self.path.followed
        before, after = path.modes[k - 1], path.modes[k]
        changed = np.flatnonzero((before != after) & path.scaled.bang_bang)
        for i in np.flatnonzero(followed[k] != followed[k - 1]):
            if not problem.limits[i].mixed:
                rows[2 * m + i] = True
                rows[2 * m :] |= (
                    followed[k, i] & problem.slope & [other.index == i for other in problem.limits]
                )
                # Only a tangent can lead on to a limit from the bound that best avoids it, or off it on the
                # bound that would most break it. The effort is then on that bound at the junction.
                raises = path.sample(path.t[k]).effort_gradient()[i] > 0
                sides = np.where(raises == followed[k, i], MAX, MIN)
                for j in changed[
                    ((before if followed[k, i] else after) == sides)[changed] & ~problem.indirect[i]
                ]:
                    (later if followed[k, i] else rows)[sides[j] * m + j] = True
            elif (riding := path.scaled.riding & (path.sample(path.t[k]).effort_gradient()[i] != 0)).any():
                if followed[k, i] and (after[riding] == MIN).all():  # the states come on to a corner
                    rows[2 * m + i], rows[MIN * m + np.flatnonzero(riding)] = True, True
            elif len(changed) == 1:
                # The effort passes without a jump between its own bound and a limit on the same side.
                j = changed[0]
                side = MAX if path.sample(path.t[k]).effort_gradient()[i, j] < 0 else MIN
                if followed[k, i] and before[j] == side:
                    rows[2 * m + i] = True
                elif followed[k - 1, i] and after[j] == side:
                    rows[side * m + j] = True

    def start(self, margin: float) -> tuple[Array, Array, Array]:
        """Variables and multipliers read from the path, with free efforts `margin` inside their bounds."""
        path, count, (low, high) = self.path, len(self.path), self.path.scaled.v_limits
        a = path.v[:, :DEGREE] * self.layout.free.reshape(count, DEGREE, self.m)
        room = margin * np.minimum(high - low, 1.0)
        a[:, 0] = np.clip(a[:, 0], low + room, high - room)
        reach = _AT_NODES[:, 1:DEGREE] @ a[:, 1:]
        space = np.where(reach > 0, (high - a[:, 0])[:, None], (a[:, 0] - low)[:, None]) - room / 2
        a[:, 1:] *= np.minimum(1.0, space / np.maximum(np.abs(reach), TINY)).min(axis=1)[:, None]
        a[:, 0] = np.select([path.modes == MIN, path.modes == MAX], [low, high], a[:, 0])
        a = np.where(self.held[:, None], path.v[:, :DEGREE], a)
        y = basis(FINE.points) @ path.y
        y[1:, 0] = y[:-1, -1]
        times = path.t[:-1] / path.units.time
        w = np.column_stack([y[:, 0], times, self.lengths, a.reshape(count, -1), y[:, 1:].reshape(count, -1)])
        weights = node_weights(path, FINE)
        density = _AT_NODES @ path.density * weights / FINE.weights[:, None]
        density[:, -1] += path.atoms / (self.duration * FINE.weights[-1])[:, None]
        on_rows = np.dstack([self._pressures() * weights / FINE.weights[:, None], density])
        # Once a stock is used up, steps leave its multipliers undetermined, and they may be enormous.
        known = ~self.exhausted.any(axis=(1, 2), keepdims=True)
        on_defects = _AT_NODES @ path.costate * weights * known
        return w, on_defects.reshape(count, -1), (on_rows * known).reshape(count, -1)

    def _pressures(self) -> Array:
        """(N, nodes, 2m): the multipliers of the bounds that efforts rest on, which are ∓σ."""
        path, units, (low, high) = self.path, self.path.units, self.path.scaled.v_limits
        v, switching = _AT_NODES @ path.v, path.within(FINE.nodes).switching()[0]
        push = np.nan_to_num(switching * units.u_scale * units.time / units.value, posinf=0.0, neginf=0.0)
        resting = np.dstack([v - low, high - v]) < ARC_NLP.resting
        return np.where(resting, np.maximum(np.dstack([-push, push]), 0.0), 0.0)

    def result(self, w: Array, on_defects: Array, on_rows: Array, binding: Mask) -> Piecewise:
        path, count, n, m = self.path, len(w), self.n, self.m
        t = np.concatenate(
            [path.t[:1], np.where(path.jumps, path.t[1:-1], w[1:, n] * path.units.time), path.t[-1:]]
        )
        if self.free_end:
            t[-1] = t[-2] + self.layout.share[-1] * w[-1, self.length] * path.units.time
            path = path.replace(scaled=path.scaled.changed(horizon=t[-1]))
        # The multipliers are in value at the times that the intervals had at first.
        moved = np.exp(path.problem.discount * (t - path.t))[:-1, None]
        y = FINE.from_points @ np.hstack([w[:, :n], w[:, self.states]]).reshape(count, -1, n)
        v = np.pad(w[:, self.efforts].reshape(count, DEGREE, m), ((0, 0), (0, 1), (0, 0)))
        *on_bounds, on_limits = np.split(binding.reshape(count, DEGREE, -1), [m, 2 * m], axis=2)
        for resting, bound in zip(on_bounds, path.scaled.v_limits, strict=True):
            v[:, 0] = np.where((path.modes == STEP) & resting[:, -1], bound, v[:, 0])
        # On an arc that follows a limit, what is active is part of the arc's name.
        named = ~path.in_steps & path.followed.any(axis=1)
        active = np.where(named[:, None], path.followed, on_limits.any(axis=1) & self.path.imposed[1])
        on_rows = (on_rows * self.row_weight * moved).reshape(count, DEGREE, -1)[:, :, 2 * m :]
        on_defects = (on_defects * moved).reshape(count, DEGREE, n)
        return with_multipliers(path.replace(t=t, y=y, v=v, active=active), FINE, on_defects, on_rows)
