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
from harvest.optimal.periods.settings import HORIZON, NEWTON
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

    def count(self, first: int) -> int:
        """The periods of the window that begins there."""
        left = self.problem.horizon - first
        return round(left) if left <= self._reach else self.length

    def _built(self, count: int, barrier: float) -> Program:
        """The unknowns are (x, u) in each period, and then the last state."""
        stage, width = self.stage, self.stage.n + self.stage.m
        rows, size = stage.compiled.point.rows.size1_out(0), count * width + stage.n
        k, i = np.indices((count, stage.n)).reshape(2, -1)
        onward = sparse.coo_array(
            (-np.ones(len(k)), (k * rows + i, (k + 1) * width + i)), (count * rows, size)
        )
        reading = sparse.eye_array(count * width, size)
        return Program(stage.compiled.point, reading, onward, barrier, HORIZON.tolerance)

    def _attempt(self, y: Array, v: Array, first: int, barrier: float, without: int | None) -> Solved:
        stage, model, n, m, count = self.stage, self.problem.model, self.stage.n, self.stage.m, len(v)
        q, equal = stage.rules(first, count)
        floor, ceiling = model.x_min / self.problem.x_scale, model.x_max / self.problem.x_scale
        low = np.tile(np.append(floor - HORIZON.below, stage.low), (count + 1, 1))
        high = np.tile(np.append(ceiling + HORIZON.below, stage.high), (count + 1, 1))
        high[:-1, n:] = np.where(equal[:, :m], stage.low, stage.high)
        low[0, :n] = high[0, :n] = y[0]
        most = np.hstack([np.zeros((count, n)), np.where(equal[:, 2 * m :], 0.0, np.inf)])
        least = np.where(most > 0, -HORIZON.loosened, 0.0)
        if without is not None:
            least[:, n + without - 2 * m], most[:, n + without - 2 * m] = -np.inf, np.inf
            low[1:, :n], high[1:, :n] = np.where(floor == 0, low[1, :n], -np.inf), np.inf
        guess = np.nan_to_num(np.append(np.hstack([y, v]), y[-1]), nan=1.0, posinf=1.0, neginf=1.0)
        bounds, program = (low.ravel()[:-m], high.ravel()[:-m]), self._program(count, barrier)
        return program.solve(guess, np.zeros((count, n + m)), q, stage.fade(count), bounds, (least, most))

    def solved(
        self, y: Array, v: Array, first: int = 0, *, loose: bool = False, without: int | None = None
    ) -> tuple[Array, float]:
        """A window's path and value, from a guess whose first state is right.

        One row of g may be left out.
        """
        for barrier in HORIZON.barriers[:: -1 if loose else 1]:
            if not (found := self._attempt(y, v, first, barrier, without)).trouble:
                break
        else:
            raise NotSolved(found.trouble)
        n, count = self.stage.n, len(v)
        path, bounds = (each[:-n].reshape(count, -1) for each in (found.z, found.bounds))
        fixed = self.stage.rules(first, count)[1][:, : self.stage.m]
        lower, upper = (
            np.where(fixed, bounds[:, n:], bounds[:, n:].clip(0)),
            (-bounds[:, n:]).clip(0) * ~fixed,
        )
        duals = np.hstack([found.rows[:, :n], lower, upper, found.rows[:, n:]])
        return np.hstack([path, duals / self.stage.fade(count)[:, None]]), found.value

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
