"""The numbers behind a fit's figures. A band is the middle 95% of the draws."""

from __future__ import annotations

import casadi as ca
import numpy as np

from harvest.estimation.diagnostics import levels
from harvest.estimation.intervals import Intervals
from harvest.estimation.result import Curve, Observed
from harvest.estimation.solver import LeastSquares
from harvest.estimation.steady import Yield
from harvest.estimation.transcription import Transcription
from harvest.estimation.unknown import called
from harvest.model import Array, Batch, column

_BAND = (0.025, 0.975)
_POINTS = 24  # of the production curve, on each side of its peak
_ON_CURVE, _STEPS = 1e-12, 40  # the sum of squares at a point of it, and the steps allowed


def _banded(x: Array, own: Array, draws: Array) -> Curve:
    return Curve(x, own, *(np.quantile(draws, _BAND, axis=0) if len(draws) else ()))


def series(nlp: Transcription, w: Array, draws: Array) -> dict[str, Observed]:
    path, others, found = nlp.path(w), nlp.path(draws).expected, {}
    for s, track in enumerate(nlp.problem.records.series):
        own = nlp.mesh.series == s
        times, values = np.array([((row.start + row.end) / 2, row.value) for row in track.rows]).T
        expected = _banded(times + nlp.problem.records.origin, path.expected[own], others[:, own])
        found[track.name] = Observed(values, expected, (path.errors / path.deviations)[own])
    return found


def _production(msy: Yield, w: Array) -> Curve | None:
    """The catch at rest against the one stock, up to its unfished size, with efforts in MSY's proportions."""
    nlp = msy.programme.nlp
    problem, p = nlp.problem, nlp.problem.p(w[: nlp.theta.numel()])
    (efforts, (peak,), _), z = msy.references(w), ca.SX.sym("z", problem.model.n)
    factor, wanted = ca.SX.sym("factor"), ca.SX.sym("wanted")
    x = column(state.level(z[i]) for i, state in enumerate(problem.states))
    u = ca.SX(efforts)
    u[problem.driven] = factor * efforts[problem.driven]
    law, watched = problem.flows.function(x, u, problem.records.end, p)
    *_, biomass, catch = problem.parts(watched.T)
    rest = (law.T - x * problem.discrete) / ca.diag(ca.jacobian(x, z)) * problem.records.step
    y = ca.vertcat(z, factor)
    at_level = LeastSquares(y, wanted, ca.vertcat(rest, ca.log(biomass / wanted)))
    unfished = LeastSquares(y, wanted, ca.vertcat(rest, factor - wanted))
    read, top = Batch([y], [ca.vertcat(biomass, catch)]), np.append(msy.rest_point(w), 1.0)
    start = top
    for multiple in (1.05, 1.5, 2.0):  # a larger stock first, so as not to leave a fold by its lower branch
        if (found := at_level.solve(start, np.array([peak * multiple]), _STEPS, 0.0))[0][-1] > 0:
            start = found[0]
    end, cost = unfished.solve(start, np.zeros(1), _STEPS, 0.0)
    if not cost <= _ON_CURVE or not (most := read(end)[0][0]) > peak:
        return None
    points = [read(end)[0]]
    for goal in (most, 0.0):
        start = top
        for level in np.linspace(peak, goal, _POINTS + 1)[:-1]:
            start, cost = at_level.solve(start, np.array([level]), _STEPS, 0.0)
            points += [read(start)[0]] * (cost <= _ON_CURVE)
    return Curve(*np.array(sorted(map(tuple, points))).T)


def curves(intervals: Intervals, w: Array, draws: Array) -> dict[str, dict[str, Curve]]:
    nlp, problem, msy = intervals.programme.nlp, intervals.problem, intervals.msy
    every, times = np.vstack([w, draws]), nlp.mesh.knots + problem.records.origin
    names, biomass = levels(nlp, w)[0], np.array([levels(nlp, each)[1] for each in every])
    values = {"biomass": (times, biomass)}
    found: dict[str, dict[str, Curve]] = {"growth": {}}
    if msy and intervals.attained:
        _, size, catch = (part[..., None] for part in msy.references(every))
        # By period, since a season's pressure is not the year's.
        periods = np.floor(
            (nlp.mesh.knots[:-1] + nlp.mesh.lengths / 2 - nlp.mesh.knots[-1]) / nlp.mesh.period
        )
        weights = (periods[:, None] == np.unique(periods)) * nlp.mesh.lengths[:, None]
        weights /= weights.sum(axis=0)
        mean, caught = (
            np.array([nlp.stocks(each)[1:] for each in nlp.path(every).watched]).swapaxes(0, 1) @ weights
        )
        middles = (times[:-1] + nlp.mesh.lengths / 2) @ weights
        values |= {"status": (times, biomass / size), "pressure": (middles, caught / mean * size / catch)}
        found["catch"] = {name: Curve(mean[0, s], caught[0, s]) for s, name in enumerate(names)}
        if len(names) == 1 and (growth := _production(msy, w)):
            found["growth"][names[0]] = growth
    for kind, (x, y) in values.items():
        found[kind] = {
            n: _banded(x, y[0, s], y[1:, s]) for s, n in enumerate(names) if np.isfinite(y[0, s]).all()
        }
    return found | {"profile": {called(problem, key): intervals.curve(key) for key in intervals.profiles}}
