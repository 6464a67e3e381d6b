"""From a first guess to a path over the whole horizon.

Discounting hides late periods from IPOPT, so it solves one window at a time, each in its own present value.
Newton's method then makes the whole path exact. An endless one stops when it repeats itself: its cycle is
solved for, and it is solved on, with the cycle's prices at its end, until it joins that cycle.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from harvest.errors import Failure
from harvest.model.batch import Array
from harvest.optimal.dynamic.search.failure import UNBOUNDED
from harvest.optimal.periods.conditions import Conditions
from harvest.optimal.periods.settings import CHECK, HORIZON, NEWTON
from harvest.optimal.periods.shooting import Shooting, suits
from harvest.optimal.periods.stage import Stage
from harvest.optimal.program import Program, Solved


class NotSolved(Exception):
    """The message is IPOPT's status."""


@dataclass(frozen=True, eq=False)
class Plan:
    stage: Stage
    z: Array  # from t = 0. After it comes the cycle, if there is one
    cycle: Array | None = None  # its row k is for the times t with t mod period = k
    gap: float = 0.0  # between the path's last state and the cycle's
    exact: bool = True  # Newton's method converged

    @property
    def period(self) -> int:
        return 0 if self.cycle is None else len(self.cycle)

    @property
    def cornered(self) -> bool:
        """Whether its cycle sits on a corner."""
        shares = self.stage.corners(self.z[:0] if self.cycle is None else self.cycle)
        return bool((np.abs(shares - 0.5) < 0.5 - CHECK.on_limit).any())

    def rows(self, count: int) -> Array:
        if self.cycle is None or count <= len(self.z):
            return self.z[:count]
        return np.vstack([self.z, self.cycle[np.arange(len(self.z), count) % len(self.cycle)]])

    @functools.cached_property
    def whole(self) -> Array:
        """For as long as it matters, and for two turns of its cycle at least."""
        if self.cycle is None:
            return self.z
        matters = min(-math.log(HORIZON.negligible) * self.stage.span, HORIZON.longest)
        return self.rows(max(math.ceil(matters), len(self.z) + 2 * self.period * (self.gap <= HORIZON.joins)))

    @functools.cached_property
    def weights(self) -> Array:
        return self.stage.fade(len(self.whole), self.period)

    @functools.cached_property
    def profit(self) -> Array:
        """With the salvage in the last period's."""
        y, v, *_ = self.stage.parts(self.whole)
        return self.stage.compiled.step(y, v, self.stage.rules(0, len(y))[0])[1][:, 0]

    @property
    def value(self) -> float:
        return float(self.weights @ self.profit)

    @property
    def gross(self) -> float:
        """What errors in the value are measured against.

        A policy that earns nothing has the typical profit.
        """
        return max(float(self.weights @ np.abs(self.profit)), HORIZON.arrives)


def _mismatch(stage: Stage, z: Array, period: int) -> float:
    """Between the last turn and the one before, or as many more as make up the stocks' memory."""
    path, count = z[:, : stage.n + stage.m], min(max(period, stage.n), len(z) - period)
    return float(np.abs(path[-count:] - path[-count - period : -period]).max())


class Windows:
    def __init__(self, stage: Stage) -> None:
        self.stage, self.problem, (usual, most) = stage, stage.problem, stage.span * np.array(HORIZON.spans)
        least = max(min(HORIZON.per_state * stage.n, most), HORIZON.periods[0])
        self.length = math.ceil(max(min(usual, HORIZON.periods[1]), least))
        self._reach = max(most, self.length)
        self._program = functools.cache(self._built)
        self._shooting = functools.cache(functools.partial(Shooting, stage))

    def count(self, first: int) -> int:
        """The periods of the window that begins there."""
        left = self.problem.horizon - first
        return round(left) if left <= self._reach else self.length

    def _units(self, count: int) -> Array:
        """Of the unknowns: (x, u, w) in each period, and then the last state.

        In them every period has the same curvature. Otherwise, wherever H is convex, the shift that IPOPT
        adds for the sake of the first periods would hold the later ones still.
        """
        stage, fade = self.stage, self.stage.fade(count + 1)
        width = stage.n + stage.m + stage.compiled.lifts
        return np.repeat(np.sqrt(fade[-1] / fade), width)[: count * width + stage.n]

    def _built(self, count: int, barrier: float) -> Program:
        stage, units = self.stage, sparse.diags_array(self._units(count))
        (width, rows), size = stage.compiled.point.jacobian.size_out(0)[::-1], units.shape[0]
        k, i = np.indices((count, stage.n)).reshape(2, -1)
        onward = sparse.coo_array(
            (-np.ones(len(k)), (k * rows + i, (k + 1) * width + i)), (count * rows, size)
        )
        reading = sparse.eye_array(count * width, size)
        return Program(stage.compiled.point, reading @ units, onward @ units, barrier, HORIZON.tolerance)

    def _attempt(self, y: Array, v: Array, first: int, barrier: float, without: int | None) -> Solved:
        stage, model, n, m, count = self.stage, self.problem.model, self.stage.n, self.stage.m, len(v)
        (q, equal), units, free = (
            stage.rules(first, count),
            self._units(count),
            np.full(stage.compiled.lifts, np.inf),
        )
        floor, ceiling = model.x_min / self.problem.x_scale, model.x_max / self.problem.x_scale
        low = np.tile(np.concatenate([floor - HORIZON.below, stage.low, -free]), (count + 1, 1))
        high = np.tile(np.concatenate([ceiling + HORIZON.below, stage.high, free]), (count + 1, 1))
        high[:-1, n : n + m] = np.where(equal[:, :m] | stage.sticky & (v <= stage.low), stage.low, stage.high)
        low[0, :n] = high[0, :n] = y[0]
        most = np.hstack(
            [np.zeros((count, n)), np.where(equal[:, 2 * m :], 0.0, np.inf), np.tile(free, (count, 2))]
        )
        least = np.where(most > 0, -HORIZON.loosened, 0.0)
        if without is not None:
            least[:, n + without - 2 * m], most[:, n + without - 2 * m] = -np.inf, np.inf
            low[1:, :n], high[1:, :n] = np.where(floor == 0, low[1, :n], -np.inf), np.inf
        y = np.where(
            (y == floor) & (np.arange(count) > 0)[:, None], floor + HORIZON.arrives, y
        )  # for sqrt(x)
        points = np.hstack(
            [y, v, stage.compiled.at_corners(y, np.maximum(v, stage.low + HORIZON.below), q)[0]]
        )
        guess = np.nan_to_num(np.append(points, y[-1]), nan=1.0, posinf=1.0, neginf=1.0) / units
        bounds = low.ravel()[: len(units)] / units, high.ravel()[: len(units)] / units
        found = self._program(count, barrier).solve(
            guess, np.zeros(points.shape), q, stage.fade(count), bounds, (least, most)
        )
        return found._replace(z=found.z * units, bounds=found.bounds / units)

    def solved(
        self, y: Array, v: Array, first: int = 0, *, loose: bool = False, without: int | None = None
    ) -> tuple[Array, float]:
        """A window's path and value, from a guess whose first state is right.

        One row of g may be left out.
        """
        if without is None and suits(self.stage) and (shot := self._shooting(len(v)).climbed(y[0], v, first)):
            if shot[2]:
                return shot[:2]
            if not self.stage.follow(v[None], first, y[0]).merit[0] > shot[1]:
                (y, v, *_), loose = self.stage.parts(shot[0]), False
        for barrier in HORIZON.barriers[:: -1 if loose else 1]:
            if not (found := self._attempt(y, v, first, barrier, without)).trouble:
                break
        else:
            raise NotSolved(found.trouble)
        n, count = self.stage.n, len(v)
        path, bounds = (
            each[:-n].reshape(count, -1)[:, : n + self.stage.m] for each in (found.z, found.bounds)
        )
        q, equal = self.stage.rules(first, count)
        fixed = equal[:, : self.stage.m] | self.stage.sticky & (v <= self.stage.low)
        lower, upper = (
            np.where(fixed, bounds[:, n:], bounds[:, n:].clip(0)),
            (-bounds[:, n:]).clip(0) * ~fixed,
        )
        duals = np.hstack([found.rows[:, :n], lower, upper, found.rows[:, n : n + len(self.stage.sizes)]])
        gaps = self.stage.compiled.at_corners(path[:, :n], path[:, n:], q)[1]
        on_a, on_b = (found.rows[:, n + len(self.stage.sizes) + side :: 2] for side in (0, 1))
        shares = np.where(np.abs(gaps) < HORIZON.cornered, on_a / (on_a + on_b), gaps < 0)
        return np.hstack([path, duals / self.stage.fade(count)[:, None], shares]), found.value

    def finished(self, window: Array) -> Plan:
        """From the first window."""
        stage, problem, z, worths = self.stage, self.problem, window[:0], []
        while len(z) + len(window) < problem.horizon:
            z, rest = np.vstack([z, window[: (kept := int(HORIZON.kept * len(window)))]]), window[kept:]
            if problem.infinite:
                if plan := self._closed(z):
                    return plan
                (y, _, prices, _), cut = stage.parts(z[-1]), Plan(stage, z)
                worths.append(cut.weights[-1] * (abs(cut.profit[-1]) * stage.span + np.abs(prices * y).sum()))
                if worths[-1] < HORIZON.negligible * cut.gross:
                    return self._exact(np.vstack([z, rest]), len(z))
                growing = len(z) > HORIZON.spans[1] * stage.span and worths[-1] >= max(worths)
                if growing or len(z) > HORIZON.most_spans * stage.span:
                    raise Failure(UNBOUNDED)
            # The guess is the stretch of the path that came nearest to repeating itself.
            period = min(self._periods(z) or [1], key=lambda each: _mismatch(stage, z, each))
            v = np.resize(stage.parts(z[-period:])[1], (self.count(len(z)), stage.m))
            run = stage.follow(v[None], len(z), stage.parts(rest[0])[0])
            window = self.solved(run.y[0], run.v[0], len(z))[0]
        return self._exact(np.vstack([z, window]), round(problem.horizon))

    def _exact(self, z: Array, kept: int) -> Plan:
        found = Conditions(self.stage, len(z)).solved(z)
        return Plan(self.stage, (z if found is None else found)[:kept], exact=found is not None)

    def _periods(self, z: Array) -> range:
        """Those with which the model repeats, and that fit twice into the path since it began to."""
        seasons = self.problem.seasons
        step = round(self.problem.period or (seasons.later or seasons).autonomous)
        longest = min(len(z) - round(seasons.since), self.length) // 2
        return range(step, longest + 1, step) if step else range(0)

    def _closed(self, z: Array) -> Plan | None:
        stage, periods = self.stage, self._periods(z)
        for period in [each for each in periods if _mismatch(stage, z, each) < HORIZON.repeats][:2]:
            if (turn := Conditions(stage, period, turn=len(z) - period).solved(z[-period:])) is None:
                continue
            cycle, twice = np.roll(turn, len(z), axis=0), np.vstack([turn, turn])
            least = next(each for each in periods if _mismatch(stage, twice, each) < NEWTON.solved**0.5)
            if plan := self._joined(Plan(stage, z, cycle[:least], np.inf)):
                return plan
        return None

    def _joined(self, plan: Plan) -> Plan | None:
        stage, cycle, count = self.stage, plan.cycle, len(plan.z)
        assert cycle is not None
        while plan.gap > HORIZON.joins and count <= max(HORIZON.most_solved, len(plan.z)):
            if (found := Conditions(stage, count, joins=cycle).solved(plan.rows(count))) is None:
                break
            last = np.arange(count - len(cycle), count)
            gap = float(np.abs(found[last] - cycle[last % len(cycle)])[:, : stage.n + stage.m].max())
            if gap > plan.gap / 2 and (gap > HORIZON.arrives or len(plan.z) >= len(plan.whole)):
                break
            plan, count = Plan(stage, found, cycle, gap), 2 * count
        return plan if plan.gap < HORIZON.arrives else None
