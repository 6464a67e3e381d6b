"""A coarse dynamic programme over the whole state space, and the feedback rule that it gives.

    V(z) = max over efforts u and durations Δ of  ∫₀^Δ exp(−δt) π dt + exp(−δΔ) V(z(Δ)),

with V multilinear between the nodes of a grid: a semi-Lagrangian scheme, solved by Howard's policy iteration
(Falcone and Ferretti, Semi-Lagrangian Approximation Schemes, SIAM 2014). Each interpolation blurs V, so an
action may last for many Runge–Kutta steps. Each finer grid is crowded where the last one's rule goes. The
grid's value is no bound, but what its rule earns is a floor under the optimum. For a map, a step is a period.

z holds the logarithms of the d stocks that are present, or the states over their scales. With k points and a
actions, an outcome has the shape (k, a, ...).
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from harvest.model.batch import TINY, Array, Batch, Indices, Mask
from harvest.model.coordinates import LARGEST, TRACE, Chart, Kind, symbolic
from harvest.model.loop.arrays import Vectorised
from harvest.optimal.bellman import lattice
from harvest.optimal.problem import ROUNDING, DiscountedProblem
from harvest.optimal.statement import Statement


@dataclass(frozen=True)
class GridSettings:
    nodes: tuple[tuple[int, ...], ...] = ((41, 121), (21, 31, 71), (9, 11, 19))  # on each grid's axes, by d
    cells: tuple[float, ...] = (0.04, 0.04, 0.15)  # what the last grid's rule can tell apart in z, by d
    durations: tuple[int, ...] = (1, 4, 16)  # of an action, in steps: a pulse, and arcs that blur V less
    # A step is at most this share of the fastest time scale, and of 1/δ; it changes z by at most `move`, and
    # keeps within the method's region of stability, |Δt·eigenvalue| < 2.8.
    step: float = 0.3
    step_spans: float = 0.02
    move: float = 0.5
    stability: float = 2.0
    # The levels of one effort, of each of two, and of each of more, as shares of its range. One in which H is
    # concave needs more, as switching between two levels does not stand in for those between them.
    levels: tuple[tuple[float, ...], ...] = ((0, 0.04, 0.15, 0.4, 1), (0, 0.15, 1), (0, 1))
    concave_levels: tuple[tuple[float, ...], ...] = (
        (0, 0.02, 0.05, 0.1, 0.17, 0.25, 0.35, 0.5, 0.7, 1),
        (0, 0.1, 0.3, 1),
        (0, 1),
    )
    most_actions: int = 16
    penalty: float = 300.0  # on a broken limit, in values per 1/δ: more than any limit's multiplier
    # The region is that which some paths visit, whose efforts change at random, widened by a margin. Below
    # `depth` in its logarithm, a stock takes too long to come back for that to matter.
    probes: int = 16
    spans: float = 6.0  # of 1/δ, for which they are followed: as much as is kept of a window
    margin: float = 0.15
    depth: float = 40.0
    height: float = 10.0  # and this far above its scale, it is growing without bound
    rare: float = 1e-2  # of a stock's scale: below it, V answers to the time that the stock needs to recover
    iterations: int = 30
    converged: float = 1e-5  # the change in V, over the value's scale: well under the grid's own error
    most_decisions: int = 3000  # along a path
    block: int = 8192  # outcomes worked out together, which stay in the processor's cache
    # A path is at rest when, over its `recent` decisions, z keeps within about a cell, and
    # gets no further than the share `drift` of the way that it travels.
    recent: int = 16
    drift: float = 0.2


GRID = GridSettings()


class Course(NamedTuple):
    """A path under the rule."""

    t: Array  # (k + 1,)
    z: Array  # (k + 1, n), with the absent stocks too
    u: Array  # (k, m), each held until the next time
    value: float  # at t[0], with the grid's value for what is left
    shortest: float  # the least duration of an action


def _step(statement: Statement, kinds: tuple[Kind, ...]) -> Any:
    """(state, u, numbers) to the state a step later, where a state is (z, time, reward)."""
    equations, n = statement.equations, len(kinds)
    z, size, weights = ca.SX.sym("z", n), ca.SX.sym("size", n), ca.SX.sym("weights", len(statement.limits))
    longest, discount = ca.SX.sym("longest"), ca.SX.sym("discount")
    x, unit = symbolic(z, size, kinds, TRACE)
    flow = equations.profit + ca.dot(weights, ca.fmin(statement.slack, 0))
    rate, flow = ca.substitute([equations.rate, flow], [equations.x, equations.t], [x, ca.SX(0)])
    speed = rate / unit * [float(kind != "absent") for kind in kinds]
    numbers = ca.vertcat(statement.data, size, weights, longest, discount)
    state = ca.vertcat(z, time := ca.SX.sym("time"), ca.SX.sym("reward"))
    inputs = [state, equations.u, numbers]
    slope = ca.Function("slope", inputs, [ca.vertcat(speed, 1, ca.exp(-discount * time) * flow)])
    stiffness = ca.mmax(ca.fabs(ca.diag(ca.densify(ca.jacobian(speed, z))))) / GRID.stability
    rising = ca.mmax(ca.vertcat(speed, -speed * (z > -GRID.depth))) / GRID.move
    h, slopes = 1 / ca.fmax(1 / longest, ca.fmax(stiffness, rising)), [0]
    for node in (0, 0.5, 0.5, 1):
        slopes.append(slope(state + node * h * slopes[-1], *inputs[1:]))
    _, k1, k2, k3, k4 = slopes
    onward = state + h * (k1 + 2 * k2 + 2 * k3 + k4) / 6
    if equations.kind == "discrete":  # a step is a period; a stock that it takes below zero is lost
        shares = ((x + rate) / size).elements()
        places = {"log": lambda i: ca.log(ca.fmax(shares[i], TRACE)), "linear": shares.__getitem__}
        moved = (places.get(kind, z.__getitem__)(i) for i, kind in enumerate(kinds))
        debt = ca.fmin(ca.vertcat(*shares), 0).T @ ca.DM([float(kind == "log") for kind in kinds])
        onward = ca.vertcat(*moved, (state + k1)[n:] + ca.if_else(debt < -ROUNDING, ca.DM([0, np.nan]), 0))
        # No penalty outweighs what a catch larger than the stock can make of a formula.
        plain = zip(equations.slack.elements(), equations.equalities, strict=True)
        own = [g for g, equal in plain if ca.depends_on(g, equations.u) and not equal]
        room = ca.substitute(ca.vertcat(0, *own), ca.vertcat(equations.x, equations.t), ca.vertcat(x, 0))
        onward += ca.if_else(ca.mmin(room) < 0, np.nan, 0)
    return ca.Function("step", inputs, [onward], {"cse": True})


def _straightened(z: Any, rare: Any, maths: Any = np) -> Any:
    """The coordinate in which V is interpolated, chosen so that the blur is no gain for the rule to seek.

    V is convex in the logarithm of a stock that is wanted, unless it is rare; and in a pest itself.
    """
    return (rare > 0) * maths.exp(maths.fmin(z, GRID.depth)) + (rare + (rare == 0)) * z


class _Compiled:
    """The actions: for a whole grid by NumPy, and along a path by CasADi, many decisions to a call."""

    def __init__(self, statement: Statement, kinds: tuple[Kind, ...]) -> None:
        step, n = _step(statement, kinds), len(kinds)
        self.present = [i for i, kind in enumerate(kinds) if kind != "absent"]
        state, u, numbers = step.sx_in()
        self._step = Vectorised([state, u, numbers], step(state, u, numbers).elements())
        rows = step.mapaccum(max(GRID.durations))(ca.vertcat(z := state[:n], 0, 0), u, numbers)
        # A row of (z, time, reward) after each step of the longest action.
        self.steps = Batch([z, u, numbers], [rows.T], matrices=(0,))

        ends, discount = rows[:, [length - 1 for length in GRID.durations]], numbers[-1]
        good = ca.sum1(
            ca.fabs(ends) < np.append([LARGEST**2] * n, [np.inf] * 2)[:, None] @ np.ones((1, ends.size2()))
        )
        good = good == n + 2
        ends = ca.if_else(ca.repmat(good, n + 2), ends, 0)
        rare, low, high = ca.horzsplit(box := ca.SX.sym("box", len(self.present), 3))
        places = [_straightened(end[self.present], rare, ca) for end in ca.horzsplit(ends)]
        places = ca.horzcat(*(ca.fmin(ca.fmax(place, low), high)[::-1] for place in places))
        outcomes = ca.vertcat(ends, good * ca.exp(-discount * ends[n, :]))
        self._look = ca.Function("look", [z, u, numbers, box], [outcomes, places])
        self.decisions = functools.cache(self._decisions)

    def ends(self, z: Array, efforts: Array, numbers: Array) -> Array:
        """(k, a, durations, n + 2): the rows of `steps` at which actions end."""
        found = np.empty((len(z), len(efforts), len(GRID.durations), z.shape[1] + 2))
        for first in range(0, len(z), size := GRID.block // len(efforts)):
            state = [*np.ascontiguousarray(z[first : first + size].T)[:, None], *np.zeros(2)]
            for length in range(1, max(GRID.durations) + 1):
                with np.errstate(all="ignore"):
                    state = self._step(state, efforts.T[..., None], numbers)
                for i, row in enumerate(state) if length in GRID.durations else ():
                    found[first : first + size, :, GRID.durations.index(length), i].T[...] = row
        return found

    def _decisions(self, actions: int, count: int) -> Any:
        """From z to a column (choice, z, time, reward, discount factor) for each of the next decisions."""
        size, choices, d = self._look.size1_out(0), actions * len(GRID.durations), len(self.present)
        outcomes, later = ca.SX.sym("outcomes", size, choices), ca.SX.sym("later", 1, choices)
        allowed, numbered = ca.SX.sym("allowed", choices), ca.DM(np.arange(choices)).T
        total = outcomes[-2, :] + outcomes[-1, :] * later
        possible = allowed.T * (outcomes[-1, :] > 0)
        total = ca.if_else(possible, total, -np.inf)
        first = ca.mmin(ca.if_else(possible * (total >= ca.mmax(total)), numbered, choices))
        best = ca.vertcat(numbered, outcomes) @ (numbered == first).T
        choose = ca.Function("choose", [outcomes, later, allowed], [best])
        z, u, numbers, box = (ca.MX.sym("given", self._look.sparsity_in(i)) for i in range(4))
        u, allowed = ca.MX.sym("efforts", u.numel(), actions), ca.MX.sym("allowed", choices)
        lines, values = ca.MX.sym("lines", d * count), ca.MX.sym("values", count**d)
        read = ca.interpolant("read", "linear", [count] * d, 1, {"lookup_mode": ["binary"] * d})
        read = read.map("read", "serial", choices, [1, 2], [])
        outcomes, places = self._look.map(actions)(z, u, numbers, box)
        given = [u, numbers, box, allowed, lines, values]
        decide = ca.Function("decide", [z, *given], [choose(outcomes, read(places, lines, values), allowed)])
        found = [decide(z, *given)]
        while len(found) < GRID.recent:
            found.append(decide(found[-1][1 : size - 2], *given))
        return ca.Function("decisions", [z, *given], [ca.horzcat(*found)])


def _axis(low: float, high: float, logarithmic: bool, visited: list[Array], count: int) -> Array:
    """Nodes that thin out as a stock grows rare, and as many again in the range of each stretch of path."""
    line = np.linspace(low, high, count**2)
    usual = (2 + high - line) ** (-2.0 if logarithmic else 0.0)
    ranges = [(line > z.min() - GRID.margin) & (line < z.max() + GRID.margin) for z in visited]
    shares = np.cumsum(
        sum(part / max(part.sum(), TINY) for part in (usual, *(usual**0.5 * near for near in ranges)))
    )
    return np.interp(np.linspace(shares[0], shares[-1], count), shares, line)


def _at_rest(rows: Array, cell: float) -> bool:
    """Whether each state stands still, or only flickers as the rule switches to and fro."""
    z = rows[:, :-1]
    flickers = np.abs(z[-1] - z[0]) <= GRID.drift * np.abs(np.diff(z, axis=0)).sum(axis=0) + GRID.converged
    return bool((flickers & (np.ptp(z, axis=0) < cell)).all())


class Rule:
    """The best of a few efforts at any state, by looking one action ahead on the grid's value."""

    def __init__(
        self,
        problem: DiscountedProblem,
        chart: Chart,
        value: float,
        efforts: Array,
        bang_bang: Mask,
        poll: Callable[[], None],
    ) -> None:
        """`value` is a typical present value, and `efforts` (·, m) are tried besides the usual levels."""
        self.present, self.scale, self.poll = np.flatnonzero(~chart.absent).tolist(), value, poll
        self.cell = GRID.cells[len(self.present) - 1]
        # A finite horizon is stood in for by a discount that leaves as much time to matter.
        self.discount = max(problem.model.fading(problem.discount), 2 / problem.horizon)
        m, kinds = (
            problem.model.m,
            tuple(np.select([chart.absent, chart.logarithmic], ["absent", "log"], "linear").tolist()),
        )
        own = [
            (GRID.levels if linear else GRID.concave_levels)[min(m, len(GRID.levels)) - 1]
            for linear in bang_bang
        ]
        levels = itertools.product(*own)
        shares = np.array(list(itertools.islice(levels, GRID.most_actions)))
        self.efforts = np.unique(np.vstack([problem.efforts_at(shares), efforts]), axis=0)
        self._compiled = problem.model.equations.cached(
            ("grid", problem.statement, kinds), lambda: _Compiled(problem.statement, kinds)
        )
        weights = GRID.penalty * value * self.discount * problem.path_limits / problem.limit_scale
        self.step = min(GRID.step / problem.rate, GRID.step_spans / self.discount)
        self.step = 1.0 if problem.model.kind == "discrete" else self.step
        self._numbers = np.concatenate([problem.data, chart.size, weights, [self.step, self.discount]])

        assert problem.model.initial is not None
        self.start = chart.z(problem.model.initial)
        floor, ceiling = (
            np.clip(chart.z(x), self.start - GRID.depth, np.maximum(self.start, 0) + GRID.height)
            for x in (problem.model.x_min, problem.model.x_max)
        )
        low, high = self._region(floor, ceiling)
        self.axes, self.values = list(np.array([low, high]).T[self.present]), np.zeros(2 ** len(self.present))
        self.rare, visited = np.zeros(len(kinds)), list[Array]()
        for count in GRID.nodes[len(self.present) - 1]:
            if self.values.any():
                path = self.follow(self.start, 0.0, GRID.spans / self.discount)
                visited = [path.z, path.z[path.t >= path.t[-1] / 2]]
                low = np.minimum(low, np.maximum(path.z.min(axis=0), floor) - GRID.margin)
                high = np.maximum(high, np.minimum(path.z.max(axis=0), ceiling) + GRID.margin)
                wanted = self.slope(path.z).mean(axis=0) > 0
                self.rare = GRID.rare * np.exp(np.minimum(high, 0.0)) * chart.logarithmic * wanted
            self._solve(
                [
                    _axis(low[i], high[i], chart.logarithmic[i], [z[:, i] for z in visited], count)
                    for i in self.present
                ]
            )

    def _region(self, floor: Array, ceiling: Array) -> tuple[Array, Array]:
        """The least and greatest z on paths that hold each effort, and on some that change it at random."""
        count, random = len(self.efforts), np.random.default_rng(0)
        z, low, high, time = np.tile(self.start, (count + GRID.probes, 1)), self.start, self.start, 0.0
        choices = random.integers(count, size=len(z))
        for _ in range(GRID.most_decisions // max(GRID.durations)):
            choices = np.where(
                random.random(len(z)) < np.geomspace(0.01, 1, len(z)),
                random.integers(count, size=len(z)),
                choices,
            )
            choices[:count] = np.arange(count)
            steps = self._advance(z, self.efforts[choices])
            ahead = np.clip(
                np.where(np.isfinite(steps[..., :-2]), steps[..., :-2], z[:, None]), floor, ceiling
            )
            z, low, high = (
                ahead[:, -1],
                np.minimum(low, ahead.min(axis=(0, 1))),
                np.maximum(high, ahead.max(axis=(0, 1))),
            )
            if (time := time + float(np.nanmedian(steps[:, -1, -2]))) > GRID.spans / self.discount:
                break
        return low - GRID.margin, high + GRID.margin

    def _advance(self, z: Array, u: Array) -> Array:
        return self._compiled.steps(z, u, self._numbers)[0]

    def _lines(self) -> list[Array]:
        return [_straightened(axis, self.rare[i]) for i, axis in zip(self.present, self.axes, strict=True)]

    def _weights(self, z: Array) -> tuple[Indices, Array]:
        """The corners of each point's cell and their weights, both (..., 2ᵈ). Outside, V is level."""
        lines = self._lines()
        stencils = [
            lattice.linear(
                np.interp(_straightened(z[..., i], self.rare[i]), line, np.arange(len(line))), len(line)
            )
            for i, line in zip(self.present, lines, strict=True)
        ]
        return lattice.corners(stencils, [len(line) for line in lines])

    def value(self, z: Array) -> Array:
        corners, weights = self._weights(z)
        return np.einsum("...c,...c->...", self.values[corners], weights)

    def _outcomes(self, z: Array) -> tuple[Array, Array, Array]:
        """Where each action ends, its discount factor and its reward. One that fails is ruinous."""
        ends = self._compiled.ends(z, self.efforts, self._numbers).reshape(len(z), -1, z.shape[1] + 2)
        failed = ~(np.abs(ends[..., :-2]).max(axis=-1) < LARGEST**2) | ~np.isfinite(ends.sum(axis=-1))
        ends[failed] = 0.0
        decay = np.minimum(np.exp(-self.discount * ends[..., -2]), 1 - GRID.converged**2) * ~failed
        return ends[..., :-2], decay, np.where(failed, -GRID.penalty * self.scale, ends[..., -1])

    def _solve(self, axes: list[Array]) -> None:
        nodes = np.tile(self.start, (len(axes[0]) ** len(axes), 1))
        nodes[:, self.present] = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(len(nodes), -1)
        self.values, self.axes = self.value(nodes), axes
        z, decay, reward = self._outcomes(nodes)
        corners, weights = self._weights(z)
        onward = lattice.transitions(corners, weights * decay[..., None], len(nodes))

        def improved(values: Array) -> Array:
            self.poll()
            totals = reward + (onward @ values).reshape(reward.shape)
            rows = np.arange(len(nodes)) * reward.shape[1] + totals.argmax(axis=1)
            return spsolve(sparse.eye_array(len(nodes), format="csr") - onward[rows], reward.ravel()[rows])

        self.values = lattice.howard(improved, self.values, self.scale, GRID.converged, GRID.iterations)[0]

    def follow(self, z: Array, start: float, end: float) -> Course:
        """From z at the time `start`, up to `end` unless the decisions run out first."""
        # Over a long time, actions must be long enough for the decisions to last.
        needed = (end - start) / self.step / GRID.most_decisions
        long = np.greater_equal(GRID.durations, min(needed, max(GRID.durations)))
        lines, now, value = np.array(self._lines()), start, 0.0
        decide = self._compiled.decisions(len(self.efforts), lines.shape[1])
        box = np.column_stack([self.rare[self.present], lines[:, 0], lines[:, -1]])
        given = [self.efforts.T, self._numbers, box, 1.0 * np.tile(long, len(self.efforts))]
        given = list(map(ca.DM, [*given, lines[::-1].ravel(), self.values]))
        rows, efforts = [np.append(z, start)[None]], [np.empty((0, self.efforts.shape[1]))]
        for _ in range(GRID.most_decisions // GRID.recent):
            taken = decide(z, *given).full().T
            times = now + np.append(0.0, np.cumsum(taken[:, -3]))[:-1]
            if not (count := int(np.cumprod((taken[:, -1] > 0) & (times < end)).sum())):
                break
            taken, times = taken[:count], times[:count]
            action, length = np.divmod(taken[:, 0].astype(int), len(GRID.durations))
            lengths = np.take(GRID.durations, length)
            steps = self._advance(np.vstack([z, taken[:-1, 1:-3]]), self.efforts[action])[..., :-1]
            steps[..., -1] += times[:, None]
            rows.append(steps[np.arange(steps.shape[1]) < lengths[:, None]])
            efforts.append(np.repeat(self.efforts[action], lengths, axis=0))
            value += (earned := np.exp(-self.discount * (times - start)) @ taken[:, -2])
            z, now = rows[-1][-1, :-1], rows[-1][-1, -1]
            if count < GRID.recent or now >= end:
                break
            if _at_rest(recent := np.vstack([rows[-2][-1], rows[-1]]), self.cell):
                # The recent mean effort, and what it earned, go on to the end.
                fade = np.exp(-self.discount * (np.array([times[0], now, end]) - start))
                value += earned * (fade[1] - fade[2]) / max(fade[0] - fade[1], TINY)
                efforts.append(np.diff(recent[:, -1])[None] @ efforts[-1] / (now - times[0]))
                rows.append(np.append(z, now := end)[None])
                break
        path, value = np.vstack(rows), value + np.exp(-self.discount * (now - start)) * self.value(z)
        shortest = self.step * GRID.durations[np.argmax(long)]
        return Course(path[:, -1], path[:, :-1], np.vstack(efforts), float(value), shortest)

    def slope(self, z: Array) -> Array:
        """∂V/∂z."""
        z, steps = z[..., None, :], GRID.margin * np.eye(z.shape[-1]) / 2
        return (self.value(z + steps) - self.value(z - steps)) / GRID.margin
