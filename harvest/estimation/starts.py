"""The best fit, from first values that may be far off and in other units than the data.

A start first fits a relaxed problem, in which the path may break the model at a price. That has fewer false
optima, and a solution even where the first values cannot give the catch. The price then rises until Newton's
method or IPOPT can finish.

Where the stock is far too large, the catch changes nothing and the likelihood is flat. So at first each
effort is also drawn to a pressure at which it matters. Starts differ in that, and in their first values.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence

import casadi as ca
import numpy as np

from harvest.estimation.solver import LeastSquares, Point, Programme
from harvest.estimation.transcription import LEAST_SIGMA, Data, Transcription
from harvest.model import Array, column, spread
from harvest.progress import progress

SAME_FIT = 1e-5  # in the objective: two starts found one optimum
AGREEING = 3  # starts that must find the best
_FEWEST, _MOST = 8, 40  # starts
_APART = np.log(10.0)  # how far a start's unknowns are from the middle ones, at most
_ERROR = 0.2  # the relative error of an observation, until σ is estimated
_PRESSURES = 0.04, 0.8  # the least and the most share of a stock that a start's efforts take in an interval
# Each stage's weights: of breaking the model, of leaving the start, and of the pressure.
_Stages = list[tuple[float, float, float]]
_SIZING = [(3.0, 0.02, 10.0), (10.0, 0.1, 10.0)]
_SMOOTH = [(10.0, 0.3, 3.0), (50.0, 0.1, 0.0), (1000.0, 0.01, 0.0)]
_NEAR = [(100.0, 5.0, 3.0), (1000.0, 0.01, 0.0)]  # which keeps to its own valley, as a smooth start does not
_LEAPING = [(100.0, 0.1, 0.0), (1000.0, 0.01, 0.0)]
_LEAP = np.log(1e3)
_STEPS, _GAIN = 60, 1e-3  # of each stage


class Starts:
    def __init__(self, programme: Programme) -> None:
        self.programme, self.nlp = programme, programme.nlp

    @functools.cached_property
    def _relaxed(self) -> LeastSquares:
        nlp, count = self.nlp, self.nlp.theta.numel()
        weights, pressure, centre = ca.SX.sym("weights", 3), ca.SX.sym("pressure"), ca.SX.sym("centre", count)
        residuals = [
            weights[0] * ca.asinh(nlp.defects),
            weights[0] * nlp.shortfalls / _ERROR,
            nlp.data.seen * ca.asinh(nlp.errors / nlp.sizes) / _ERROR,
            nlp.priors,
            weights[1] * (nlp.theta - centre),
            weights[2] * (_pressures(nlp) - pressure),
        ]
        given = ca.vertcat(weights, pressure, centre, nlp.data.seen, nlp.data.fished)
        return LeastSquares(nlp.w, given, column(residuals), nlp.free)

    def _flat(self, theta: Array) -> Array:
        """The path that stays at the initial state, under light efforts."""
        nlp, problem = self.nlp, self.nlp.problem
        x = problem.at(problem.initial, theta)
        z = [state.of(level) for state, level in zip(problem.states, x, strict=True)]
        efforts = [problem.scales.u[problem.driven[f]] * _PRESSURES[0] for f, _ in nlp.taken]
        return np.concatenate([theta, np.zeros(len(nlp.spreads)), np.log(efforts), np.tile(z, nlp.nodes)])

    def _relax(
        self, w: Array, stages: _Stages, pressure: float, data: Data, pinned: Sequence[int] = ()
    ) -> Array:
        low, high = self.programme.low.copy(), self.programme.high.copy()
        low[[*pinned]] = high[[*pinned]] = w[[*pinned]]
        for weights in stages:
            given = np.concatenate([weights, [pressure], w[: self.nlp.theta.numel()], data.seen, data.fished])
            w, _ = self._relaxed.solve(w, given, _STEPS, _GAIN, (low, high))
        return w

    def _with_sigma(self, w: Array, data: Data) -> Point:
        nlp, w = self.nlp, w.copy()
        squares = (nlp.path(w, data).errors / nlp.sizes) ** 2
        variances = [squares[nlp.mesh.series == s].mean() + LEAST_SIGMA**2 for s in nlp.spreads]
        own = slice(nlp.theta.numel(), nlp.free)
        w[own] = np.maximum(np.log(variances) / 2, nlp.low[own] + _ERROR)
        return self.programme.start(w)

    def fits(self, data: Data | None = None) -> Iterator[Point | None]:
        """What each start leads to."""
        data, first, pressures = data or self.nlp.whole, self.nlp.problem.first, np.log(_PRESSURES)
        count, low, high, best = len(first), self.nlp.low, self.nlp.high, None
        middle = self._relax(self._flat(first), _SIZING, pressures.mean(), data)
        for k, shares in enumerate(spread(_MOST, count + 1)):
            if best and k % _FEWEST == 0:  # the first values may have been sized badly
                middle = best.w
            # Every fourth goes back to the user's own values. The first of those takes them as they are.
            own = k % 4 == 1
            theta = (first if own else middle[:count]) + _APART * (2 * shares[1:] - 1) * (k > 1)
            theta = np.clip(theta, low[:count], high[:count])
            w = self._flat(theta) if own else np.append(theta, middle[count:])
            stages = _NEAR if k == 1 or k % 4 == 3 else _SIZING * own + _SMOOTH
            start = self._with_sigma(
                self._relax(w, stages, pressures[0] + np.ptp(pressures) * shares[0], data), data
            )
            point = self.programme.solve(start, data=data) if np.isfinite(start.w).all() else None
            best = point if point and not (best and best.value <= point.value) else best
            yield point

    def _leap(self, best: Point, level: float, leaps: Mapping[int, float]) -> Point | None:
        nlp, data, w = self.nlp, self.nlp.whole, best.w.copy()
        for j, leap in leaps.items():
            w[j] = np.clip(w[j] + leap, nlp.low[j], nlp.high[j])
        for stage in _LEAPING:
            w = self._with_sigma(self._relax(w, [stage], 0.0, data, [*leaps]), data).w
            # A path that may break the model fits better than one that may not, so most leaps end here.
            if not nlp.value(w) <= best.value + 2 * level:
                return None
        found = self.programme.solve(self.programme.start(w), {j: w[j] for j in leaps})
        return found if found and found.value <= best.value + level else None

    def leaps(self, best: Point, level: float) -> list[Point]:
        """Fits within `level` of the best that have an unknown far from its estimate, or two of them.

        A profile may rise above the level and fall below it again, where following it would never lead.
        """
        ways = itertools.product(range(self.nlp.theta.numel()), (-_LEAP, _LEAP))
        found = {way: point for way in ways if (point := self._leap(best, level, dict([way])))}
        pairs = [{j: a, k: 2 * b} for (j, a), (k, b) in itertools.permutations(found, 2) if j != k]
        hops = [{j: hop} for j in range(self.nlp.theta.numel()) for hop in (-_APART, _APART)]
        return [
            *found.values(),
            *filter(None, (self._leap(best, level, each) for each in hops + pairs[:_MOST])),
        ]

    def search(self) -> list[Point]:
        """The optimum that each start found, the best first."""
        found: list[Point] = []
        for tried, point in enumerate(self.fits(), 1):
            progress("Fitting from several starts", tried, max(tried, _FEWEST))
            found = sorted([*found, *filter(None, [point])], key=lambda each: each.value)
            # The more optima there are, the likelier it is that one has been missed.
            kinds = int((np.diff([each.value for each in found]) > SAME_FIT).sum())
            if tried >= _FEWEST + AGREEING * kinds and agreeing(found) >= AGREEING:
                break
        return found


def carried(points: list[Point], coarse: Transcription, programme: Programme) -> list[Point]:
    """The same optima on a finer mesh. Each is solved once, however many starts found it."""
    nlp, found = programme.nlp, []
    last: tuple[float, Point | None] = -np.inf, None
    for point in points:
        if point.value > last[0] + SAME_FIT:
            own, z = np.split(point.w, [-coarse.nodes * nlp.problem.model.n])
            finer = [np.interp(nlp.times, coarse.times, each) for each in z.reshape(coarse.nodes, -1).T]
            last = point.value, programme.solve(programme.start(np.append(own, np.transpose(finer))))
        found.append(last[1])
    return sorted(filter(None, found), key=lambda each: each.value)


def agreeing(points: list[Point], best: Point | None = None) -> int:
    return sum(point.value <= (best or points[0]).value + SAME_FIT for point in points)


def _pressures(nlp: Transcription) -> ca.SX:
    """For each group of fleets, the logarithm of the share of the stocks that it takes when busiest."""
    problem, equations, records = nlp.problem, nlp.problem.equations, nlp.problem.records
    tracks = dict(zip(problem.driven, (*records.catches, *records.efforts), strict=True))
    found = []
    for group in problem.fisheries or [[j] for j in problem.driven]:
        taken = equations.rate - ca.substitute(equations.rate, equations.u[group], ca.SX.zeros(len(group)))
        if taken.is_zero() or not any(row.value for j in group for row in tracks[j].rows):
            continue
        sizes = ca.sqrt(equations.x**2 + ca.DM([state.unit for state in problem.states]) ** 2)
        effect = ca.Function("effect", equations.inputs, [ca.sumsqr(taken / sizes * records.step)])
        busiest = max((row for j in group for row in tracks[j].rows), key=lambda row: row.value)
        k = nlp.mesh.knot(busiest.start)
        found.append(ca.log(effect(nlp.x[:, k], nlp.u[:, k], nlp.mesh.knots[k], nlp.p) + 1e-60) / 2)
    return column(found)
