"""The discounted problem, stated once for the collocation and for the analytic side:

    maximise  ∫ exp(−δt) π(x, u, t) dt + exp(−δT) salvage(x(T))
    subject to  dx/dt = f(x, u, t),  x(0) given,  u_min ≤ u ≤ u_max,  g(x, u, t) ≥ 0.

The limits g are the case's constraints, those bounds on the states that the rates do not keep by themselves,
and the final states. Where the efforts reach a limit only through another stock, its slope dg/dt is listed
too, since a path can come to rest on such a limit only tangentially.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, Literal

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from harvest.case.access import spec_of
from harvest.case.expressions.expression import Expression
from harvest.case.schema.dynamic import Dynamic
from harvest.model.batch import Array, Batch
from harvest.model.equations import Equations, column
from harvest.model.events import Events, events_of
from harvest.model.model import Model
from harvest.model.sampling import spread
from harvest.model.scaling import Scales, effort_size, scales_of
from harvest.model.seasons import Seasons, seasons_of

# An effort with no limit gets one this many times its natural size; an answer that reaches it is unbounded.
NO_LIMIT = 1e4


@dataclass(frozen=True)
class Limit:
    name: str  # its key in the case file
    kind: Literal["constraint", "min", "max", "final", "slope"]
    index: int  # of the constraint, of the state, or of the limit whose slope it is
    equality: bool
    mixed: bool  # it involves an effort


def _slack(equations: Equations, limits: tuple[Limit, ...], levels: Any, i: int) -> Any:
    limit = limits[i]
    if limit.kind == "constraint":
        return equations.slack[limit.index]
    if limit.kind == "slope":
        moving = ca.vertcat(equations.x, equations.t)
        return ca.jtimes(
            _slack(equations, limits, levels, limit.index), moving, ca.vertcat(equations.rate, 1)
        )
    gap = equations.x[limit.index] - levels[i]
    return -gap if limit.kind == "max" else gap


class Statement:
    """The symbolic problem. Its data vector holds p, then δ, then each limit's level."""

    def __init__(self, equations: Equations, limits: tuple[Limit, ...], salvage: Expression | None) -> None:
        self.equations, self.limits = equations, limits
        self.discount, levels = ca.SX.sym("δ"), ca.SX.sym("level", len(limits))
        self.data = ca.vertcat(equations.p, self.discount, levels)
        self.inputs = [equations.x, equations.u, equations.t, self.data]
        self.slack = column(_slack(equations, limits, levels, i) for i in range(len(limits)))
        self.salvage = equations.symbolic(salvage) if salvage else ca.SX(0)
        g_x, g_u = ca.jacobian(self.slack, equations.x), ca.jacobian(self.slack, equations.u)
        # How an effort moves a limit: directly, or else through the limit's rate of change.
        through = ca.mtimes(g_x, ca.jacobian(equations.rate, equations.u))
        grip = ca.vertcat(ca.SX(0, equations.u.numel()), *(
            (g_u if limit.mixed else through)[i, :] for i, limit in enumerate(limits)
        ))  # fmt: skip
        self.limit_terms = Batch(self.inputs, [self.slack, g_x, g_u, grip], matrices=(1, 2, 3))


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
    positive: NDArray[np.bool_]  # the stocks that cannot be driven through zero
    rate: float  # the fastest rate of the stocks, fished or not

    @property
    def limits(self) -> tuple[Limit, ...]:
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
        return min(self.horizon / 20, self.span / 2, self.seasons.shortest / 12)

    @functools.cached_property
    def events(self) -> Events:
        if self.seasons.autonomous:
            return Events()
        return events_of(self.model, min(self.horizon, 60 * self.span), self.widest, self.seasons.period)

    @functools.cached_property
    def lasting(self) -> NDArray[np.bool_]:
        """The limits that hold at all times."""
        return np.array([limit.kind not in ("final", "slope") for limit in self.limits], dtype=bool)

    @functools.cached_property
    def final(self) -> NDArray[np.bool_]:
        return np.array([limit.kind == "final" for limit in self.limits], dtype=bool)

    @functools.cached_property
    def slope(self) -> NDArray[np.bool_]:
        return np.array([limit.kind == "slope" for limit in self.limits], dtype=bool)

    @functools.cached_property
    def indirect(self) -> NDArray[np.bool_]:
        """The limits that the efforts reach only through another stock, and their slopes."""
        reached = [limit.index for limit in self.limits if limit.kind == "slope"]
        return self.slope | np.isin(np.arange(len(self.limits)), reached)

    @functools.cached_property
    def equal(self) -> NDArray[np.bool_]:
        return np.array([limit.equality for limit in self.limits], dtype=bool)

    @functools.cached_property
    def mixed(self) -> NDArray[np.bool_]:
        return np.array([limit.mixed for limit in self.limits], dtype=bool)

    def slack(self, x: Array, u: Array, t: Array | float = 0.0) -> Array:
        """The room under each limit, over its scale; an equality has none unless it holds."""
        slack = self.statement.limit_terms(x, u, np.asarray(t)[..., None], self.data)[0] / self.limit_scale
        return np.where(self.equal, -np.abs(slack), slack)

    def grip(self, x: Array, u: Array, t: Array | float = 0.0) -> Array:
        """How each effort moves each limit, as (..., limits, efforts)."""
        return self.statement.limit_terms(x, u, np.asarray(t)[..., None], self.data)[3]

    def efforts_at(self, share: Array | float) -> Array:
        """Efforts a share of the way from their least to their limit, or to their natural size."""
        model = self.model
        base = np.where(
            np.isfinite(model.u_min), model.u_min, np.minimum(model.u_max, 0.5 * self.u_scale) - self.u_scale
        )
        return np.minimum(base + share * self.u_scale, self.u_max)

    def absent_from(self, start: Array) -> NDArray[np.bool_]:
        """The stocks that start at zero and that nothing can bring in."""
        absent = self.positive & (start == 0)
        while absent.any():
            points, x = spread(8, self.model.m + 1), np.where(absent, 0.0, 0.37 * self.x_scale)
            rate = self.model.rate(x, self.efforts_at(points[:, 1:]), points[:, 0] / self.rate)
            if not (arriving := absent & (rate > 0).any(axis=0)).any():
                break
            absent = absent & ~arriving
        return absent


def problem_of(model: Model) -> DiscountedProblem:
    scales = scales_of(model)
    u_min, u_max = _finite_bounds(model, scales.u)
    calm = np.clip(0.0, u_min, u_max)
    scales = dataclasses.replace(scales, u=_useful_efforts(model, scales, calm))
    busy = np.minimum(calm + scales.u, u_max)
    x, u = scales.x, (calm + busy) / 2
    with np.errstate(all="ignore"):
        seasons = seasons_of(model, 0.7 * x, u)
        positive = _positive(model, x, calm, busy, scales.rate, seasons)
        numbers = _numbers(model, positive, scales.u)
        _, g_x, g_u, _ = numbers["statement"].limit_terms(x, u, 0.0, numbers["data"])
        limit_scale = np.abs(g_x) @ x + np.abs(g_u) @ scales.u
        fishing = np.abs(model.rate(x, busy) - model.rate(x, calm)) / x
    return DiscountedProblem(
        **numbers,
        seasons=seasons,
        x_scale=x,
        u_scale=scales.u,
        limit_scale=np.where(np.isfinite(limit_scale) & (limit_scale > 0), limit_scale, 1.0),
        positive=positive,
        rate=float(max(scales.rate, fishing[np.isfinite(fishing)].max(initial=0.0))),
    )


def restated(problem: DiscountedProblem, model: Model) -> DiscountedProblem:
    """The problem with the numbers of a nearby model, and its own scales."""
    return dataclasses.replace(problem, **_numbers(model, problem.positive, problem.u_scale))


def _useful_efforts(model: Model, scales: Scales, calm: Array) -> Array:
    """A limit far beyond any effort that could be kept up says nothing about the size of the answer."""
    with np.errstate(all="ignore"):
        natural = np.array([effort_size(model, scales.x, calm, scales.rate, j) for j in range(model.m)])
        felt = [
            (model.rate(scales.x, calm + step) != model.rate(scales.x, calm)).any()
            for step in np.diag(natural)
        ]
    return np.where(felt, np.minimum(scales.u, 10 * natural), scales.u)


def _finite_bounds(model: Model, size: Array) -> tuple[Array, Array]:
    return (
        np.where(np.isfinite(model.u_min), model.u_min, np.minimum(model.u_max, 0) - NO_LIMIT * size),
        np.where(np.isfinite(model.u_max), model.u_max, np.maximum(model.u_min, 0) + NO_LIMIT * size),
    )


def _numbers(model: Model, positive: NDArray[np.bool_], u_scale: Array) -> dict[str, Any]:
    """The fields of a DiscountedProblem that the case itself gives."""
    spec, equations = spec_of(model.case), model.equations
    options, discount = spec.dynamic or Dynamic(), float(spec.economics.discount or 0.0)
    limits, levels = _limits(model, positive, options.final)
    u_min, u_max = _finite_bounds(model, u_scale)
    return {
        "model": model,
        "statement": equations.cached(
            (limits, options.salvage), lambda: Statement(equations, limits, options.salvage)
        ),
        "data": np.concatenate([model.p, [discount], levels]),
        "discount": discount,
        "horizon": float(options.horizon),
        "u_min": u_min,
        "u_max": u_max,
    }


def _positive(
    model: Model, x: Array, calm: Array, busy: Array, rate: float, seasons: Seasons
) -> NDArray[np.bool_]:
    """Whether each stock's rate stops being negative as the stock vanishes, whatever else happens."""
    n, points = model.n, spread(24, model.n + model.m + 1)
    states = np.tile(x * 10 ** (3.5 * points[:, :n] - 3), (n, 1, 1))
    states[np.arange(n), :, np.arange(n)] = 1e-40 * x[:, None]
    efforts = calm + (busy - calm) * np.round(2 * points[:, n:-1]) / 2
    times = points[:, -1] * (seasons.shortest if math.isfinite(seasons.shortest) else 1 / rate)
    own = model.rate(states, efforts, times)[np.arange(n), :, np.arange(n)]
    return (model.x_min >= 0) & (own >= -1e-9 * rate * x[:, None]).all(axis=1)


def _limits(
    model: Model, positive: NDArray[np.bool_], final: dict[str, Any]
) -> tuple[tuple[Limit, ...], list[float]]:
    equations = model.equations
    limits = [
        Limit(
            f"constraints.{name}",
            "constraint",
            i,
            equal,
            bool(ca.depends_on(equations.slack[i], equations.u)),
        )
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
            if not ca.depends_on(
                _slack(equations, (*limits, slope), [*levels, 0.0], len(limits)), equations.u
            ):
                limits.append(slope)
                levels.append(0.0)
    return tuple(limits), levels
