"""The discounted problem, stated once for the collocation and for the analytic side:

    maximise  ∫ exp(−δt) π(x, u, t) dt + exp(−δT) salvage(x(T))
    subject to  dx/dt = f(x, u, t),  x(0) given,  u_min ≤ u ≤ u_max,  g(x, u, t) ≥ 0.

The limits g are the case's constraints, those bounds on the states that the rates do not keep by themselves,
and the final states. Where the efforts reach a limit only through another stock, its slope dg/dt is listed
too, since a path can come to rest on such a limit only tangentially (Hartl, Sethi and Vickson 1995).

x is (..., n), u is (..., m) and g is (..., limits). A mask over the limits is (limits,).
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import casadi as ca
import numpy as np

from harvest.case.access import spec_of
from harvest.case.expressions.expression import Expression
from harvest.case.schema.dynamic import Dynamic
from harvest.model.batch import Array, Batch, Mask
from harvest.model.coordinates import TRACE
from harvest.model.equations import Equations, column
from harvest.model.events import Events, events_of
from harvest.model.model import Model
from harvest.model.sampling import spread
from harvest.model.scaling import Scales, effort_size, scales_of
from harvest.model.seasons import Seasons, seasons_of

# An effort with no limit gets one this many times its natural size; an answer that reaches it is unbounded.
NO_LIMIT = 1e4
ROUNDING = 1e-9  # the share of its scale below which a computed quantity has no sign
GENERIC = 0.37  # a share of a scale at which no model is likely to have a root or a symmetry
_USEFUL = 10  # an effort's scale is at most this many times the effort that rivals the stocks' own rates
_PER_HORIZON, _PER_SEASON = 20, 12  # the fewest intervals of a first mesh
_FORESIGHT = 60  # the spans within which events are sought; e⁻⁶⁰ of the value lies beyond
_PROBES = 24  # the scattered points at which the sign of a rate is tried


@dataclass(frozen=True)
class Limit:
    name: str  # its key in the case file
    kind: Literal["constraint", "min", "max", "final", "slope"]
    index: int  # of the constraint, of the state, or of the limit whose slope it is
    equality: bool
    mixed: bool  # it involves an effort


Limits = tuple[Limit, ...]


def _slack(equations: Equations, limits: Limits, levels: Any, i: int) -> Any:
    limit = limits[i]
    if limit.kind == "constraint":
        return equations.slack[limit.index]
    if limit.kind == "slope":
        moving, flow = ca.vertcat(equations.x, equations.t), ca.vertcat(equations.rate, 1)
        return ca.jtimes(_slack(equations, limits, levels, limit.index), moving, flow)
    gap = equations.x[limit.index] - levels[i]
    return -gap if limit.kind == "max" else gap


class Statement:
    """The symbolic problem. Its data vector holds p, then δ, then each limit's level."""

    def __init__(self, equations: Equations, limits: Limits, salvage: Expression | None) -> None:
        self.equations, self.limits = equations, limits
        self.discount, levels = ca.SX.sym("δ"), ca.SX.sym("level", len(limits))
        self.data = ca.vertcat(equations.p, self.discount, levels)
        self.inputs = [equations.x, equations.u, equations.t, self.data]
        self.slack = column(_slack(equations, limits, levels, i) for i in range(len(limits)))
        self.salvage = equations.symbolic(salvage) if salvage else ca.SX(0)
        g_x, g_u = ca.jacobian(self.slack, equations.x), ca.jacobian(self.slack, equations.u)
        # How an effort moves a limit: directly, or else through the limit's rate of change.
        through = ca.mtimes(g_x, ca.jacobian(equations.rate, equations.u))
        rows = ((g_u if limit.mixed else through)[i, :] for i, limit in enumerate(limits))
        effort_gradient = ca.vertcat(ca.SX(0, equations.u.numel()), *rows)
        self.limit_terms = Batch(self.inputs, [self.slack, g_x, g_u, effort_gradient], matrices=(1, 2, 3))


@dataclass(frozen=True, eq=False)
class DiscountedProblem:
    model: Model
    statement: Statement
    data: Array
    discount: float
    horizon: float
    seasons: Seasons
    x_scale: Array
    u_scale: Array
    limit_scale: Array
    u_min: Array  # finite, by NO_LIMIT where need be
    u_max: Array
    positive: Mask  # the stocks that cannot be driven through zero
    rate: float  # the fastest rate of the stocks, fished or not

    @property
    def limits(self) -> Limits:
        return self.statement.limits

    @property
    def infinite(self) -> bool:
        return math.isinf(self.horizon)

    @property
    def span(self) -> float:
        """The length of time that matters."""
        return min(self.horizon, 1 / self.discount) if self.discount > 0 else self.horizon

    @functools.cached_property
    def widest(self) -> float:
        """The longest interval of a first mesh."""
        return min(self.horizon / _PER_HORIZON, self.span / 2, self.seasons.shortest / _PER_SEASON)

    @functools.cached_property
    def events(self) -> Events:
        if self.seasons.autonomous:
            return Events()
        end = min(self.horizon, _FORESIGHT * self.span)
        return events_of(self.model, end, self.widest, self.seasons.period)

    @functools.cached_property
    def path_limits(self) -> Mask:
        """The limits that hold at all times."""
        return ~(self.final | self.slope)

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
        return np.where(self.equal, -np.abs(slack), slack)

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
def problem_of(model: Model) -> DiscountedProblem:
    scales = scales_of(model)
    u_min, u_max = _finite_bounds(model, scales.u)
    low = np.clip(0.0, u_min, u_max)
    x, u_scale = scales.x, _useful_efforts(model, scales, low)
    high = np.minimum(low + u_scale, u_max)
    seasons = seasons_of(model, 0.7 * x, middle := (low + high) / 2)
    fishing = np.abs(model.rate(x, high) - model.rate(x, low)) / x
    rate = float(max(scales.rate, fishing[np.isfinite(fishing)].max(initial=0.0)))
    positive = _positive(model, x, low, high, scales.rate, seasons)
    problem = _stated(model, Scales(x, u_scale, rate), seasons, positive, sizes=np.ones(0))
    _, g_x, g_u, _ = problem.statement.limit_terms(x, middle, 0.0, problem.data)
    sizes = np.abs(g_x) @ x + np.abs(g_u) @ u_scale
    return dataclasses.replace(problem, limit_scale=np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0))


def restated(problem: DiscountedProblem, model: Model) -> DiscountedProblem:
    """The problem with the numbers of a nearby model, and its own scales."""
    scales = Scales(problem.x_scale, problem.u_scale, problem.rate)
    return _stated(model, scales, problem.seasons, problem.positive, problem.limit_scale)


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


def _stated(model: Model, units: Scales, seasons: Seasons, positive: Mask, sizes: Array) -> DiscountedProblem:
    """The case's own numbers, with what probing it has found. `sizes` are those of the limits."""
    spec, equations = spec_of(model.case), model.equations
    options, discount = spec.dynamic or Dynamic(), float(spec.economics.discount or 0.0)
    limits, levels = _limits(model, positive, options.final)
    u_min, u_max = _finite_bounds(model, units.u)
    key = limits, options.salvage
    return DiscountedProblem(
        model=model,
        statement=equations.cached(key, lambda: Statement(equations, *key)),
        data=np.concatenate([model.p, [discount], levels]),
        discount=discount,
        horizon=float(options.horizon),
        seasons=seasons,
        x_scale=units.x,
        u_scale=units.u,
        limit_scale=sizes,
        u_min=u_min,
        u_max=u_max,
        positive=positive,
        rate=units.rate,
    )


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


def _limits(model: Model, positive: Mask, final: Mapping[str, float]) -> tuple[Limits, list[float]]:
    equations = model.equations
    limits = [
        Limit(f"constraints.{name}", "constraint", i, equal, ca.depends_on(equations.slack[i], equations.u))
        for i, (name, equal) in enumerate(zip(equations.constraints, equations.equalities, strict=True))
    ]
    levels = [0.0] * len(limits)
    for i, name in enumerate(equations.states):
        if math.isfinite(model.x_min[i]) and not (positive[i] and model.x_min[i] == 0):
            limits.append(Limit(f"states.{name}.min", "min", i, False, False))
            levels.append(model.x_min[i])
        if math.isfinite(model.x_max[i]):
            limits.append(Limit(f"states.{name}.max", "max", i, False, False))
            levels.append(model.x_max[i])
        if name in final:
            limits.append(Limit(f"dynamic.final.{name}", "final", i, True, False))
            levels.append(float(final[name]))
    for i, limit in enumerate(tuple(limits)):
        if not limit.mixed and limit.kind != "final":
            slope = Limit(limit.name, "slope", i, True, False)
            if not ca.depends_on(_slack(equations, (*limits, slope), levels, -1), equations.u):
                limits.append(slope)
                levels.append(0.0)
    return tuple(limits), levels
