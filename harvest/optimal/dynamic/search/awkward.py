"""Which of the `forms` a problem calls for, from its formulas and from the best path in steps."""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np

from harvest.model.batch import Array, Batch
from harvest.model.sampling import spread
from harvest.optimal.dynamic.discretise.path import FREE, Piecewise
from harvest.optimal.dynamic.discretise.settings import CORNER, PROBE
from harvest.optimal.dynamic.search.settings import AWKWARD
from harvest.optimal.dynamic.search.starts import Search
from harvest.optimal.forms import Corner, Form, Root, Share, corner_gaps
from harvest.optimal.problem import DiscountedProblem


def form_for(search: Search) -> Form:
    """It is empty if none is called for, or if the problem has been restated already."""
    problem, ranked = search.problem, search.ranked()
    if problem.extension or problem.free or problem.impulsive.any():
        return Form()
    shares, mixed = tuple(_shares(search)), tuple(_mixed(search))
    if not (ranked and (window := ranked[0].window)):
        return Form(shares=shares, mixed=mixed)
    early = window.kept.sample(np.linspace(0, 1, AWKWARD.points) * problem.span * AWKWARD.early)
    taken = (early.u[:, j] / unit / (1 if written else early.x[:, i]) for j, i, unit, written in shares)
    haste = max((float(np.median(rates)) for rates in taken), default=0.0)
    return Form(shares, tuple(_roots(window.kept)), tuple(_corners(window.kept)), mixed, haste)


def _shares(search: Search) -> Iterator[Share]:
    """Catches that are never given up, from a stock that has no steady state to settle at."""
    problem, scaled, model = search.problem, search.scaled, search.problem.model
    x, u = np.outer([1, 1 / 2], PROBE.stock * problem.x_scale), problem.efforts_at(PROBE.effort)
    effect, halved = -model.equations.linearised(x, u, 0.0, model.p)[2]
    lasting = np.any([0 * scaled.start, *(c.x > 0 for c in search.candidates if c.steady.feasible)], axis=0)
    drained = (model.x_min == 0) & (scaled.start > 0) & ~lasting
    for j in np.flatnonzero(scaled.inada & (model.u_min == 0) & problem.infinite).tolist():
        if len(stocks := np.flatnonzero(drained & (effect[:, j] > 0))) != 1:
            continue
        i = int(stocks[0])
        if not problem.positive[i] and np.isclose(halved[i, j], effect[i, j]):
            yield Share(j, i, float(1 / effect[i, j]), written=False)
        elif np.isclose(2 * halved[i, j], effect[i, j]) and _earns_by_catch(problem, x[0], u, j, i):
            yield Share(j, i, float(x[0, i] / effect[i, j]), written=True)


def _earns_by_catch(problem: DiscountedProblem, x: Array, u: Array, j: int, i: int) -> bool:
    """Whether twice the stock with half the effort earns the same."""
    model = problem.model
    other = x * np.where(np.arange(model.n) == i, 2, 1), u / np.where(np.arange(model.m) == j, 2, 1)
    return bool(np.isclose(model.profit(x, u), model.profit(*other)))


def _mixed(search: Search) -> Iterator[int]:
    """Efforts between two bounds, under no other limit, in which H is convex and not just linear."""
    problem, scaled, model = search.problem, search.scaled, search.problem.model
    convex = (scaled.probed_curvature > PROBE.concave).any(axis=0) & scaled.bang_bang
    for j in np.flatnonzero(convex & np.isfinite(model.u_max - model.u_min)).tolist():
        if not ca.depends_on(problem.statement.slack, model.equations.u[j]):
            yield j


def _roots(path: Piecewise) -> Iterator[Root]:
    """Stocks that the path all but loses, and whose loss per head grows without limit as they go."""
    problem, model, units = path.problem, path.problem.model, path.units
    point = path.midpoints()
    ends = [limit.index for limit in problem.limits if limit.kind in ("min", "max", "final")]
    for i in np.flatnonzero(units.logarithmic & (path.y[:, 0].min(axis=0) < AWKWARD.lost_log)).tolist():
        k = int(np.argmax(path.y[:, 0, i] < AWKWARD.lost_log))
        x = np.tile(point.x[k], (2, 1))
        x[:, i] = units.x_scale[i] * np.array(AWKWARD.traces)
        rates = model.rate(x, point.u[k], point.t[k])[:, i]
        exponent = float(np.diff(np.log(-rates))[0] / np.diff(np.log(x[:, i]))[0])
        if 0 < exponent < AWKWARD.most_exponent and i not in ends and _hastens(path, i):
            yield Root(i, 1 / (1 - round(exponent, AWKWARD.digits)), float(units.x_scale[i]))


def _hastens(path: Piecewise, i: int) -> bool:
    """Whether the stock falls ever faster. An effort that dwindles with it lets it fade instead."""
    speeds, late = -path.y[:, 1, i] / path.h, path.y[:, 0, i] < AWKWARD.lost_log
    return bool(speeds[late].max() > AWKWARD.hastening * speeds[~late].max(initial=0.0))


def _corners(path: Piecewise) -> Iterator[Corner]:
    """Those on which a free effort holds the path for several intervals."""
    problem, equations, point = path.problem, path.problem.model.equations, path.midpoints()
    if not (gaps := corner_gaps(equations)).numel():
        return
    slopes = ca.jacobian(gaps, ca.vertcat(equations.x, equations.u))
    batch = equations.cached("corner gaps", lambda: Batch(equations.inputs, [gaps, slopes], matrices=(1,)))
    along, slope = batch(point.x, point.u, point.t[:, None], problem.model.p)
    reach = np.abs(slope).mean(axis=0) @ np.append(problem.x_scale, problem.u_scale / 2) / 2
    resting = (np.abs(along) < CORNER.coarse * reach) & (path.step_modes == FREE).any(axis=1, keepdims=True)
    n, points = problem.model.n, spread(PROBE.for_corners, problem.model.n + problem.model.m)
    x, u = 2 * problem.x_scale * points[:, :n], problem.efforts_at(points[:, n:])
    around = np.vstack([along, batch(x, u, 0.0, problem.model.p)[0]])
    reachable = (around > 0).any(axis=0) & (around < 0).any(axis=0)
    for number in np.flatnonzero(reachable & (resting.sum(axis=0) >= AWKWARD.resting)).tolist():
        yield Corner(number, float(2 * np.nanmax(np.abs(around[:, number]))))
