"""The discounted problem, stated once for the collocation and for the analytic side:

    maximise  ∫ exp(−δt) π(x, u, t) dt + exp(−δT) salvage(x(T))
    subject to  dx/dt = f(x, u, t),  x(0) given,  u_min ≤ u ≤ u_max,  g(x, u, t) ≥ 0.

`statement` lists the limits g. `extension` restates budgets and inertia as states.

x is (..., n), u is (..., m) and g is (..., limits). A mask over the limits is (limits,).
"""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from harvest.case.access import spec_of
from harvest.case.schema.dynamic import Dynamic
from harvest.model.batch import Array, Mask
from harvest.model.coordinates import TRACE
from harvest.model.events import Events, events_of
from harvest.model.model import Model
from harvest.model.sampling import spread
from harvest.model.scaling import Scales, effort_size, scales_of
from harvest.model.seasons import Seasons, seasons_of
from harvest.optimal.extension import Extension
from harvest.optimal.forms import Form
from harvest.optimal.statement import NUDGE, Limits, Statement, Target, limits_of

# An effort with no limit gets one this many times its natural size; an answer that reaches it is unbounded.
NO_LIMIT = 1e4
ROUNDING = 1e-9  # the share of its scale below which a computed quantity has no sign
GENERIC = 0.37  # a share of a scale at which no model is likely to have a root or a symmetry
_USEFUL = 10  # an effort's scale is at most this many times the effort that rivals the stocks' own rates
_PER_HORIZON, _PER_SEASON = 20, 12  # the fewest intervals of a first mesh
_FORESIGHT = 60  # the spans within which events are sought; e⁻⁶⁰ of the value lies beyond
_REACH = 4  # times a trial horizon: further than a free one moves from it
_MOST_SHARE = 20  # of a stock that is eked out, per span: far more than is ever caught
_PROBES = 24  # the scattered points at which the sign of a rate is tried


@dataclass(frozen=True, eq=False)
class DiscountedProblem:
    model: Model
    extension: Extension | None  # which made it so
    statement: Statement
    data: Array
    discount: float
    horizon: float
    free: bool  # the horizon is to be chosen, and that is a trial
    span: float  # the length of time that matters
    seasons: Seasons
    x_scale: Array
    u_scale: Array
    limit_scale: Array
    closes: Mask  # (limits, m): the efforts that a timed limit keeps on their lower bounds
    u_min: Array  # finite, by NO_LIMIT where need be
    u_max: Array
    stand_ins: Array  # what u_max was at first; it is raised for impulses
    positive: Mask  # the stocks that cannot be driven through zero
    rate: float  # the fastest rate of the stocks, fished or not
    form: Form  # in which `model` is

    @property
    def limits(self) -> Limits:
        return self.statement.limits

    @property
    def infinite(self) -> bool:
        return math.isinf(self.horizon)

    @property
    def period(self) -> float | None:
        """With which the model repeats, from the time `seasons.since`."""
        return (self.seasons.later or self.seasons).period

    def until(self, horizon: float, *, free: bool) -> DiscountedProblem:
        """With another horizon."""
        return dataclasses.replace(self, horizon=horizon, free=free, span=_span(horizon, self.discount))

    @functools.cached_property
    def widest(self) -> float:
        """The longest interval of a first mesh."""
        return min(self.horizon / _PER_HORIZON, self.span / 2, self.seasons.shortest / _PER_SEASON)

    @functools.cached_property
    def events(self) -> Events:
        if self.seasons.autonomous:
            return Events()
        end = min(self.horizon * (_REACH if self.free else 1 + ROUNDING), _FORESIGHT * self.span)
        if (
            not (self.seasons.later and (period := self.period))
            or (turn := self.seasons.since + period) + period > end
        ):
            return events_of(self.model, end, self.widest, self.seasons.period)
        # Seasons that begin later are searched for one turn, which is then copied.
        first, shifts = (
            events_of(self.model, turn + 2 * period, self.widest, None),
            np.arange(period, end, period),
        )
        cut = turn + GENERIC * period
        corners, marks, jumps = (
            np.append(times[times < cut], times[(cut - period <= times) & (times < cut)] + shifts[:, None])
            for times in (first.corners, first.marks, first.jumps)
        )
        return Events(corners, marks, None, jumps)

    @functools.cached_property
    def path_limits(self) -> Mask:
        """The limits that hold along the path, at all times or whenever they `apply`."""
        return ~(self.final | self.slope)

    @functools.cached_property
    def timed(self) -> Mask:
        return np.array([limit.kind == "timed" for limit in self.limits], dtype=bool)

    def applies(self, t: Array | float) -> Mask:
        """(..., limits). One on the states alone applies at the ends of its stretch too."""
        t = np.asarray(t, dtype=float)[..., None]
        if not self.timed.any():
            return np.ones((*t.shape[:-1], len(self.limits)), dtype=bool)
        before, now, after = (
            self.statement.when(t * (1 + 2 * side * NUDGE), self.data)[0] != 0 for side in (-1, 0, 1)
        )
        return now | (before | after) & ~self.mixed

    @functools.cached_property
    def supersedes(self) -> Mask:
        """(limits, limits): the bounds that a timed equality in their state alone makes needless."""
        g_x = (
            self.statement.limit_terms(GENERIC * self.x_scale, self.efforts_at(GENERIC), 0.0, self.data)[1]
            != 0
        )
        bounds = np.array([limit.kind in ("min", "max") for limit in self.limits], dtype=bool)
        return (self.timed & self.equal & ~self.mixed)[:, None] & bounds & (g_x[:, None] == g_x).all(axis=2)

    def closed(self, t: Array | float) -> Mask:
        """(..., m): the efforts that are kept on their lower bounds."""
        return self.applies(t) @ self.closes

    @functools.cached_property
    def impulsive(self) -> Mask:
        """The efforts with no upper limit and no diminishing effect, which may act in an instant."""
        equations = self.model.equations
        flows = ca.vertcat(equations.rate, equations.profit)
        linear = [not ca.depends_on(ca.jacobian(flows, effort), effort) for effort in equations.u.elements()]
        return np.isinf(self.model.u_max) & linear

    @functools.cached_property
    def final(self) -> Mask:
        return np.array([limit.kind == "final" for limit in self.limits], dtype=bool)

    @functools.cached_property
    def slope(self) -> Mask:
        return np.array([limit.kind == "slope" for limit in self.limits], dtype=bool)

    @functools.cached_property
    def indirect(self) -> Mask:
        """The limits that the efforts reach only through another stock, and their slopes."""
        reached = [limit.index for limit in self.limits if limit.kind == "slope"]
        return self.slope | np.isin(np.arange(len(self.limits)), reached)

    @functools.cached_property
    def equal(self) -> Mask:
        return np.array([limit.equality for limit in self.limits], dtype=bool)

    @functools.cached_property
    def mixed(self) -> Mask:
        return np.array([limit.mixed for limit in self.limits], dtype=bool)

    def slack(self, x: Array, u: Array, t: Array | float = 0.0) -> Array:
        """The room under each limit, over its scale; an equality has none unless it holds."""
        slack = self.statement.limit_terms(x, u, np.asarray(t)[..., None], self.data)[0] / self.limit_scale
        slack = np.where(self.equal, -np.abs(slack), slack)
        return np.where(self.applies(t), slack, 1.0) if self.timed.any() else slack

    def effort_gradient(self, x: Array, u: Array, t: Array | float = 0.0) -> Array:
        """How each effort moves each limit, as (..., limits, efforts)."""
        return self.statement.limit_terms(x, u, np.asarray(t)[..., None], self.data)[3]

    def efforts_at(self, share: Array | float) -> Array:
        """Efforts a share of the way from their least to their limit, or to their natural size."""
        low, high = self.model.u_min, self.model.u_max
        base = np.where(np.isfinite(low), low, np.minimum(high, 0.5 * self.u_scale) - self.u_scale)
        return np.minimum(base + share * self.u_scale, self.u_max)

    def absent_from(self, start: Array) -> Mask:
        """The stocks that start at zero and that nothing can bring in."""
        absent = self.positive & (start == 0)
        while absent.any():
            points, x = spread(_PROBES // 3, self.model.m + 1), np.where(absent, 0.0, GENERIC * self.x_scale)
            rate = self.model.rate(x, self.efforts_at(points[:, 1:]), points[:, 0] / self.rate)
            if not (arriving := absent & (rate > 0).any(axis=0)).any():
                break
            absent = absent & ~arriving
        return absent


@np.errstate(all="ignore")
def problem_of(model: Model, *, extended: bool = False) -> DiscountedProblem:
    """Unless it is `extended`, budgets and `max_change` are left out."""
    scales, options = scales_of(model), spec_of(model.case).dynamic or Dynamic()
    u_min, u_max = _finite_bounds(model, scales.u)
    low = np.clip(0.0, u_min, u_max)
    x, u_scale = scales.x, _useful_efforts(model, scales, low)
    high = np.minimum(low + u_scale, u_max)
    seasons = seasons_of(model, 0.7 * x, middle := (low + high) / 2)
    fishing = np.abs(model.rate(x, high) - model.rate(x, low)) / x
    rate = float(max(scales.rate, fishing[np.isfinite(fishing)].max(initial=0.0)))
    positive = _positive(model, x, low, high, scales.rate, seasons)
    horizon, extension = (
        1 / rate if options.free else float(options.horizon),
        Extension(model, not options.ends),
    )
    if extended and extension:
        span = _span(horizon, model.case.parameters.get("discount", 0.0))
        x = np.concatenate([x, u_scale[extension.slow], extension.total_sizes(x, low, high, span)])
        slow, positive = np.isfinite(model.max_change), np.pad(positive, (0, len(x) - model.n))
        u_scale, middle = np.where(slow, 2 * model.max_change, u_scale), middle * ~slow
    problem = _stated(extension if extended else model, Scales(x, u_scale, rate), seasons, positive, horizon)
    _, g_x, g_u, _ = problem.statement.limit_terms(x, middle, 0.0, problem.data)
    sizes = np.abs(g_x) @ x + np.abs(g_u) @ u_scale
    sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
    return dataclasses.replace(problem, limit_scale=sizes, closes=_closures(problem))


def reformed(problem: DiscountedProblem, form: Form) -> DiscountedProblem:
    span = min(problem.span, 1 / form.haste) if form.haste else problem.span
    other = problem_of(form.model(problem.model))
    # With far more room, the barrier would drive a share up until nothing was left to be worth saving.
    u_max = other.u_max.copy()
    for share in form.shares:
        u_max[share.effort] = min(other.model.u_max[share.effort], _MOST_SHARE * share.unit / span)
    return dataclasses.replace(other, form=form, span=span, u_max=u_max, stand_ins=u_max)


def restated(problem: DiscountedProblem, model: Model) -> DiscountedProblem:
    """The problem with the numbers of a nearby model, and its own scales."""
    scales, options = (
        Scales(problem.x_scale, problem.u_scale, problem.rate),
        spec_of(model.case).dynamic or Dynamic(),
    )
    model = problem.form.model(model) if problem.form else model
    stated = Extension(model, problem.infinite) if problem.extension else model
    horizon = problem.horizon if options.free else float(options.horizon)
    other = _stated(stated, scales, problem.seasons, problem.positive, horizon)
    return dataclasses.replace(
        other, limit_scale=problem.limit_scale, closes=problem.closes, form=problem.form
    )


def _closures(problem: DiscountedProblem) -> Mask:
    """(limits, m): the efforts that each timed limit allows to be nothing but their least."""
    n, m = problem.model.n, problem.model.m
    points, moved = spread(_PROBES, n + m + 1), np.eye(m, dtype=bool)
    x, t = problem.x_scale * (GENERIC + points[:, :n]), problem.span * points[:, -1:]
    u, closes = (
        problem.efforts_at(GENERIC + points[:, n:-1] / 2),
        np.zeros((len(problem.limits), m), dtype=bool),
    )
    for i in np.flatnonzero(problem.timed & problem.mixed):
        involved = problem.statement.limit_terms(x, u, t, problem.data)[2][:, i].any(axis=0)
        trials = np.where(
            involved & ~np.vstack([0 * involved, moved[involved]])[:, None].astype(bool), problem.u_min, u
        )
        least, *raised = problem.statement.limit_terms(x, trials, t, problem.data)[0][..., i]
        sign = np.sign(raised[0][0]) if problem.limits[i].equality and raised else -1.0
        closes[i] = involved & (np.abs(least) <= ROUNDING * sign * np.array(raised)).all() & bool(sign)
    return closes


def _useful_efforts(model: Model, scales: Scales, low: Array) -> Array:
    """A limit far beyond any effort that could be kept up says nothing about the size of the answer."""
    natural = np.array([effort_size(model, scales.x, low, scales.rate, j) for j in range(model.m)])
    effective = (model.rate(scales.x, low + np.diag(natural)) != model.rate(scales.x, low)).any(axis=1)
    return np.where(effective, np.minimum(scales.u, _USEFUL * natural), scales.u)


def _finite_bounds(model: Model, size: Array) -> tuple[Array, Array]:
    return (
        np.where(np.isfinite(model.u_min), model.u_min, np.minimum(model.u_max, 0) - NO_LIMIT * size),
        np.where(np.isfinite(model.u_max), model.u_max, np.maximum(model.u_min, 0) + NO_LIMIT * size),
    )


def _stated(
    stated: Model | Extension, units: Scales, seasons: Seasons, positive: Mask, horizon: float
) -> DiscountedProblem:
    """The case's own numbers, with what probing it has found."""
    extension, model = (stated, stated.model) if isinstance(stated, Extension) else (None, stated)
    spec, equations = spec_of(model.case), model.equations
    options, discount = spec.dynamic or Dynamic(), float(spec.economics.discount or 0.0)
    final = {
        equations.states.index(name): Target(f"dynamic.final.{name}", level.sign, float(level))
        for name, level in options.final.items()
    }
    final, names = (final | extension.targets, extension.names) if extension else (final, {})
    limits, levels = limits_of(model, positive, final, names)
    u_min, u_max = _finite_bounds(model, units.u)
    key = limits, options.salvage
    return DiscountedProblem(
        model=model,
        extension=extension or None,
        statement=equations.cached(key, lambda: Statement(equations, *key)),
        data=np.concatenate([model.p, [discount], levels]),
        discount=discount,
        horizon=horizon,
        free=options.free,
        span=_span(horizon, discount),
        seasons=seasons,
        x_scale=units.x,
        u_scale=units.u,
        limit_scale=np.ones(len(limits)),
        closes=np.zeros((len(limits), model.m), dtype=bool),
        u_min=u_min,
        u_max=u_max,
        stand_ins=u_max,
        positive=positive,
        rate=units.rate,
        form=Form(),
    )


def _span(horizon: float, discount: float) -> float:
    return min(horizon, 1 / discount) if discount > 0 else horizon


def _positive(model: Model, x: Array, low: Array, high: Array, rate: float, seasons: Seasons) -> Mask:
    """Whether each stock's rate stops being negative as the stock vanishes, whatever else happens."""
    n, points = model.n, spread(_PROBES, model.n + model.m + 1)
    # The other stocks range from a thousandth of their scale to three times it.
    states = np.tile(x * 10 ** (3.5 * points[:, :n] - 3), (n, 1, 1))
    states[np.arange(n), :, np.arange(n)] = TRACE * x[:, None]
    efforts = low + (high - low) * np.round(2 * points[:, n:-1]) / 2
    times = points[:, -1] * (seasons.shortest if math.isfinite(seasons.shortest) else 1 / rate)
    own = model.rate(states, efforts, times)[np.arange(n), :, np.arange(n)]
    return (model.x_min >= 0) & (own >= -ROUNDING * rate * x[:, None]).all(axis=1)
