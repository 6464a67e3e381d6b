"""The NLP with its arcs named: bang efforts fixed, active limits as equalities, switch times free."""

from __future__ import annotations

from typing import Any, Literal

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from harvest.model.batch import Array, Batch
from harvest.optimal.dynamic.discretise import rounding
from harvest.optimal.dynamic.discretise.path import BOUND, FREE, MAX, MIN, STEP, TERMS, Piecewise, runs
from harvest.optimal.dynamic.discretise.radau import DEGREE, basis, radau
from harvest.optimal.dynamic.discretise.scaling import Form, Scaled
from harvest.optimal.dynamic.discretise.transcription import Ending, Interval, with_multipliers
from harvest.optimal.dynamic.nlp.riccati import Layout

SCHEME = radau(DEGREE)
_AT_NODES = basis(SCHEME.nodes)

# What gives way when a switch time moves. Stretching whole arcs lets it travel far, but the error of every
# interval then pulls on it a little, which a short singular arc magnifies; so the last solves move the ends
# only.
Moving = Literal["arcs", "ends", "none"]


def _functions(form: Form) -> tuple[Batch, Batch]:
    """(cost, defects, rows) and their derivatives. A node's rows are v − low, high − v and g."""
    interval = Interval(form, SCHEME, terms=DEGREE)
    low, high = ca.SX.sym("low", form.m), ca.SX.sym("high", form.m)
    w = ca.vertcat(interval.y0, interval.t0, interval.length, interval.a, interval.states)
    above, below = interval.efforts - ca.repmat(low, 1, DEGREE), ca.repmat(high, 1, DEGREE) - interval.efforts
    stepwise = ca.SX.sym("stepwise")
    slacks = ca.horzcat(
        interval.slacks[:, :-1], ca.if_else(stepwise, interval.step_slacks, interval.slacks[:, -1])
    )
    rows, cost = ca.vec(ca.vertcat(above, below, slacks)), -interval.reward
    local = ca.vertcat(stepwise, interval.share, interval.reference, interval.ending)
    inputs = [w, local, ca.vertcat(form.theta, low, high)]
    on_defects, on_rows = ca.SX.sym("lam", interval.defects.numel()), ca.SX.sym("z", rows.numel())
    hessian, _ = ca.hessian(cost + ca.dot(on_defects, interval.defects) - ca.dot(on_rows, rows), w)
    derivatives = [ca.gradient(cost, w), ca.jacobian(interval.defects, w), ca.jacobian(rows, w), hessian]
    return (
        Batch(inputs, [cost, interval.defects, rows]),
        Batch([*inputs, on_defects, on_rows], derivatives, matrices=(1, 2, 3)),
    )


def arc_labels(scaled: Scaled, path: Piecewise) -> NDArray[np.int_]:
    """Rows that change exactly where one arc gives way to the next."""
    pinned = path.held & (path.modes[:, scaled.switching] == BOUND).any(axis=1, keepdims=True)
    return np.hstack([np.where(scaled.switching, path.modes, 0), pinned])


class ArcProblem:
    """The NLP on the mesh and arcs of one path. Its variables are one row of w for each interval."""

    def __init__(
        self,
        scaled: Scaled,
        path: Piecewise,
        ending: Ending,
        moving: Moving = "arcs",
        terms: int | NDArray[np.int_] = DEGREE - 1,
        width: float = rounding.FINE,
    ) -> None:
        """A singular effort has `terms` coefficients on each interval; corners are rounded to `width`."""
        problem, form, count = scaled.problem, scaled.form, len(path)
        self.scaled, self.path, self.n, self.m = scaled, path, form.n, form.m
        self._values, self._derivatives = problem.model.equations.cached(
            ("fine", form), lambda: _functions(form)
        )
        labels = arc_labels(scaled, path)
        switch = np.concatenate([[False], (labels[1:] != labels[:-1]).any(axis=1), [False]])
        edges = switch | (np.roll(switch, 1) | np.roll(switch, -1)) & (moving == "ends")
        edges[0] = True
        # Only the end of a long arc moves with a late switch, or rounding in the early years would outweigh
        # it.
        for k in np.flatnonzero(switch) if problem.discount else ():
            anchor = min(path.interval_at(path.t[k] - 2 / problem.discount), k - 1)
            edges[anchor] |= not edges[max(0, path.interval_at(path.t[k] - 3 / problem.discount)) : k].any()
        # Nor may the mesh slide past the model's events.
        edges[np.searchsorted(path.t[:-1] + path.h / 2, problem.events.marks_in(path.t[0], path.t[-1]))] = (
            True
        )
        self.arcs = runs(np.cumsum(edges[:-1]))
        first, past = np.array(self.arcs).T
        self.arc_of = np.repeat(np.arange(len(first)), past - first)
        self.lengths = ((path.t[past] - path.t[first]) / problem.span)[self.arc_of]
        self.duration = path.h / problem.span
        opens, movable = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
        opens[first] = True
        undecided = (path.modes == STEP).any(axis=1)
        movable[first[:-1]] = (
            switch[first[1:]] & ~(undecided[first[:-1]] | undecided[first[1:]]) & (moving != "none")
        )
        singular = (path.modes == FREE) & scaled.switching
        free = (
            np.arange(DEGREE)[:, None]
            < np.where(singular, np.reshape(terms, (-1, 1)), TERMS[path.modes])[:, None, :]
        )
        self.layout = Layout(
            self.n,
            self.duration / self.lengths,
            opens,
            movable,
            free.reshape(count, -1),
            np.exp(-problem.discount * path.h),
        )
        self.weight = np.exp(-problem.discount * (path.t[:-1] - path.t[0]))
        self._local = np.column_stack(
            [undecided, self.layout.share, path.t[:-1] / problem.span, ending.rows(count, self.n)]
        )
        self._theta = np.concatenate([scaled.theta(width), *scaled.v_limits])
        self.efforts = slice(self.n + 2, self.n + 2 + DEGREE * self.m)
        self.states = slice(self.efforts.stop, None)

        inequality, equality = self._rows(ending, movable[first])
        self.inequality, self.equality = inequality.reshape(count, -1), equality.reshape(count, -1)
        self.on_efforts = np.tile(np.arange(inequality.shape[2]) < 2 * self.m, DEGREE)
        self.on_singular = np.tile(np.hstack([singular, singular, np.zeros_like(path.held)]), DEGREE)
        self.row_weight = np.repeat(self.duration[:, None] * SCHEME.weights, inequality.shape[2], axis=1)

    def values(self, w: Array) -> list[Array]:
        return self._values(w, self._local, self._theta)

    def derivatives(self, w: Array, on_defects: Array, on_rows: Array) -> list[Array]:
        return self._derivatives(w, self._local, self._theta, on_defects, on_rows)

    def _rows(
        self, ending: Ending, movable: NDArray[np.bool_]
    ) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Which rows are inequalities and which equalities, as (intervals, nodes, rows of a node)."""
        path, m, problem = self.path, self.m, self.scaled.problem
        last = (np.arange(DEGREE) == DEGREE - 1)[:, None]
        determined = self.scaled.switching & (path.modes == BOUND) & path.held.any(axis=1, keepdims=True)
        exhausted = self._exhausted() if problem.limits else np.zeros((len(path), 0, m), dtype=bool)
        determined |= exhausted.any(axis=1)
        bounded = ((path.modes >= STEP) & ~determined)[:, None] & ((path.modes != STEP)[:, None] | last)
        pinned = arc_labels(self.scaled, path)[:, m:] > 0
        # A step effort cannot follow a limit at every node.
        nodes = ~(path.modes == STEP).any(axis=1)[:, None, None] | last
        on = nodes & problem.lasting
        equality = np.concatenate(
            [np.zeros_like(bounded)] * 2 + [on & (pinned | problem.equal | exhausted.any(axis=2))[:, None]],
            axis=2,
        )
        equality[-1, -1, 2 * m :] |= problem.final & (ending.prices is None)
        for (k, _), moves in zip(self.arcs[1:], movable, strict=False):
            if moves:
                self._pin_junction(k, pinned, equality[k - 1, -1])
        return np.concatenate([bounded, bounded, on], axis=2) & ~equality, equality

    def _exhausted(self) -> NDArray[np.bool_]:
        """Where a stock on its limit keeps a continuous effort on its bound, as (intervals, limits, efforts).

        The two leave no room between them for an interior point, so the limit alone is imposed, as an
        equality.
        """
        scaled, path = self.scaled, self.path
        ends = scaled.within(path, [0.0, 1.0])
        on_limit = (scaled.problem.slack(ends.x, ends.u, ends.t) < 1e-7).all(axis=1)
        held = on_limit & scaled.problem.lasting & ~scaled.problem.mixed
        point = scaled.natural(path, path.times(0.5)[:, 0])
        gripped = held[:, :, None] & (scaled.problem.grip(point.x, point.u, point.t) != 0)
        resting = np.abs(path.v[:, 0] - scaled.v_limits[0]) + np.abs(path.v[:, 1:]).sum(axis=1) < 1e-3
        return gripped & (resting & ~scaled.switching & ~scaled.steep)[:, None]

    def _pin_junction(self, k: int, pinned: NDArray[np.bool_], rows: NDArray[np.bool_]) -> None:
        """Where reaching a limit sets a switch time, say so as an equality at the node before interval k."""
        problem, path, m = self.scaled.problem, self.path, self.m
        before, after = path.modes[k - 1], path.modes[k]
        changed = np.flatnonzero((before != after) & self.scaled.switching)
        for i in np.flatnonzero(pinned[k] != pinned[k - 1]):
            if not problem.limits[i].mixed:
                rows[2 * m + i] = True
                rows[2 * m :] |= [
                    pinned[k, i] and (other.kind, other.index) == ("slope", i) for other in problem.limits
                ]
            elif len(changed) == 1:
                j, point = changed[0], self.scaled.natural(path, path.t[k])
                grip = problem.grip(point.x, point.u, point.t)[i, j]
                # The effort passes without a jump between its own bound and a limit on the same side.
                side = MAX if grip < 0 else MIN
                if pinned[k, i] and before[j] == side:
                    rows[2 * m + i] = True
                elif pinned[k - 1, i] and after[j] == side:
                    rows[side * m + j] = True

    def start(self, margin: float) -> tuple[Array, Array, Array]:
        """Variables and multipliers read from the path, with free efforts `margin` inside their bounds."""
        path, problem, count = self.path, self.scaled.problem, len(self.path)
        low, high = self.scaled.v_limits
        a = path.v[:, :DEGREE] * self.layout.free.reshape(count, DEGREE, self.m)
        room = margin * np.minimum(high - low, 1.0)
        a[:, 0] = np.clip(a[:, 0], low + room, high - room)
        reach = _AT_NODES[:, 1:DEGREE] @ a[:, 1:]
        space = np.where(reach > 0, (high - a[:, 0])[:, None], (a[:, 0] - low)[:, None]) - room / 2
        a[:, 1:] *= np.minimum(1.0, space / np.maximum(np.abs(reach), 1e-300)).min(axis=1)[:, None]
        a[:, 0] = np.select([path.modes == MIN, path.modes == MAX], [low, high], a[:, 0])
        y = basis(SCHEME.points) @ path.y
        y[1:, 0] = y[:-1, -1]
        times = path.t[:-1] / problem.span
        w = np.column_stack([y[:, 0], times, self.lengths, a.reshape(count, -1), y[:, 1:].reshape(count, -1)])
        weights = np.stack(SCHEME.discounted_weights(problem.discount * path.h), axis=1)[:, :, None]
        density = _AT_NODES @ path.density * weights / SCHEME.weights[:, None]
        density[:, -1] += path.atoms / (self.duration * SCHEME.weights[-1])[:, None]
        on_rows = np.pad(density, ((0, 0), (0, 0), (2 * self.m, 0)))
        return w, (_AT_NODES @ path.costate * weights).reshape(count, -1), on_rows.reshape(count, -1)

    def result(self, w: Array, on_defects: Array, on_rows: Array, active: NDArray[np.bool_]) -> Piecewise:
        scaled, count, n, m = self.scaled, len(w), self.n, self.m
        t = np.append(w[:, n] * scaled.problem.span, self.path.t[-1])
        t[0] = self.path.t[0]
        # The multipliers are in value at the times that the intervals had at first.
        moved = np.exp(scaled.problem.discount * (t - self.path.t))[:-1, None]
        y = np.hstack([w[:, :n], w[:, self.states]]).reshape(count, -1, n)
        v = np.pad(w[:, self.efforts].reshape(count, DEGREE, m), ((0, 0), (0, 1), (0, 0)))

        ends = active.reshape(count, DEGREE, -1)[:, -1]
        for side, bound in zip((MIN, MAX), scaled.v_limits, strict=True):
            v[:, 0] = np.where((self.path.modes == STEP) & ends[:, side * m : (side + 1) * m], bound, v[:, 0])

        def by_node(rows: Any) -> Any:
            return rows.reshape(count, DEGREE, -1)[:, :, 2 * m :]

        # On an arc that is fixed or follows a limit, what is held is part of the arc's name.
        named = ((self.path.modes != STEP) & scaled.switching).any(axis=1) & ~(self.path.modes == STEP).any(
            axis=1
        )
        pinned = arc_labels(scaled, self.path)[:, m:] > 0
        held = by_node(active).any(axis=1) & scaled.problem.lasting
        held = np.where((named & pinned.any(axis=1))[:, None], pinned, held)
        path = self.path.replace(t=t, y=SCHEME.from_points @ y, v=v, held=held)
        slacks = by_node(on_rows * self.row_weight * moved)
        return with_multipliers(scaled, path, SCHEME, (on_defects * moved).reshape(count, DEGREE, n), slacks)
