"""The elasticities against finite differences.

Every free parameter is moved at once, each by its own share, and the change is set against the one predicted.
Where a limit only just binds the two sides differ, and a derivative may be anything between them. What cannot
be rechecked gives a sentence in place of a check.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from harvest.economics.accounts import vector
from harvest.economics.constant import Horizon
from harvest.errors import CaseError, Failure
from harvest.model import Array, Model, model_of, scales_of, spread
from harvest.optimal.dynamic.result import DynamicResult
from harvest.optimal.pontryagin.steady import steady_states
from harvest.optimal.static.analysis import optimum, searched
from harvest.optimal.static.result import StaticResult
from harvest.optimal.static.search import Search
from harvest.results import Check

_STEP = 1e-6  # relative: a one-sided difference errs by about this, and rounding by far less
_PATH_STEP = 1e-4  # the same for a value that is integrated, whose error is far above rounding
_BINDS = 1e-3  # a limit with a smaller margin may have a price, which a replay does not see
_DRIFT = 0.05  # the share of its scale by which a replayed stock may end away from where it did
_JUMP = 1e-3  # a relative change over one step that is no slope, but a move to another optimum as good
_ELASTIC = 100  # a profit that falls by more steps than this in one step may be that of a lower peak
_MOST_POINTS = 20_000  # of a policy that is replayed three times more
_SMALL_EFFORT = 1e-3  # the share of its scale below which an effort's change is not measured against itself


class _Moved:
    """The model with its parameters moved a step each way."""

    def __init__(self, model: Model, names: tuple[str, ...], step: float) -> None:
        self.case, self.names, self.step = model.case, names, step
        self.levels = np.array([model.case.parameters[name] for name in names])
        self.moves = self.levels * (0.5 + spread(len(names) + 1, 1)[1:, 0])

    def differences(self, solve: Callable[[Model], Array], base: Array) -> Array | None:
        """A row for each way; None if either cannot be solved."""
        rows = []
        for step in (-self.step, self.step):
            changes = dict(zip(self.names, self.levels + step * self.moves, strict=True))
            try:
                rows.append((solve(model_of(self.case.with_overrides(changes))) - base) / step)
            except (Failure, CaseError):
                return None
        return np.array(rows)

    def miss(self, differences: Array, slopes: Mapping[str, float], size: float) -> float:
        effects = self.moves * [slopes.get(name, np.nan) for name in self.names]
        if not np.isfinite(effects).all():
            return 0.0  # no elasticity is given
        missed = max(0.0, differences.min() - effects.sum(), effects.sum() - differences.max())
        return float(missed / max(np.abs(effects).max(), size))

    def efforts_miss(
        self, model: Model, u: Array, found: Array, slopes: Mapping[str, Mapping[str, float]]
    ) -> float:
        sizes = np.maximum(np.abs(u), _SMALL_EFFORT * scales_of(model).u)
        each = zip(model.equations.efforts, found.T, sizes, strict=True)
        return max(self.miss(column, slopes.get(name, {}), size) for name, column, size in each)


def static_checks(search: Search | None, static: StaticResult) -> Iterator[Check | str]:
    """The static problem is solved again."""
    if not (search and search.best and (slopes := static.sensitivities)) or static.profit is None:
        return
    if not (names := search.model.equations.parameters):
        return

    size = max(abs(static.profit), search.best.local.profit_unit)
    least = static.profit - _ELASTIC * _STEP * abs(static.profit)

    def solve(model: Model) -> Array:
        (nearby := searched(model)).reach(least)
        found = optimum(nearby)
        return np.append(found.profit or 0.0, vector(found.efforts))

    moved, u = _Moved(search.model, names, _STEP), vector(static.efforts)
    if (found := moved.differences(solve, np.append(static.profit, u))) is None:
        yield "The static elasticities could not be rechecked, since the problem has no answer nearby."
        return
    yield Check(
        "static elasticities against finite differences", moved.miss(found[:, 0], slopes.profit, size), 1e-4
    )
    sizes = np.maximum(np.abs(u), _SMALL_EFFORT * scales_of(search.model).u)
    if (np.abs(found[:, 1:]) * _STEP > _JUMP * sizes).any():
        yield "The static efforts' elasticities are in doubt: the least change makes the efforts jump."
    else:
        missed = moved.efforts_miss(search.model, u, found[:, 1:], slopes.efforts)
        yield Check("static efforts' elasticities against finite differences", missed, 1e-3)


def dynamic_checks(model: Model, dynamic: DynamicResult | None) -> Iterator[Check | str]:
    if not (dynamic and (slopes := dynamic.sensitivities)) or dynamic.value is None:
        return
    names = tuple(n for n in dict.fromkeys([*model.equations.parameters, "discount"]) if n in slopes.value)
    if not names:
        return
    moved = _Moved(model, names, _PATH_STEP)
    found = None
    with contextlib.suppress(Failure):
        found = _replayed(model, dynamic, moved)
    if found is None:
        yield "The present value's elasticities are not rechecked, since no replay of the policy shows them."
    else:
        yield Check(
            "dynamic elasticities against a replay", moved.miss(found[0], slopes.value, found[1]), 1e-3
        )
    if not (slopes.efforts and (end := dynamic.long_run)):
        return
    x, u, scales = vector(end.state), vector(end.efforts), scales_of(model)

    def nearest(model: Model) -> Array:
        near = [(vector(s.state) - x, vector(s.efforts)) for s in steady_states(model)]
        near = [(away, efforts) for away, efforts in near if (np.abs(away) < _BINDS * scales.x).all()]
        if not near:
            raise Failure("no steady state is near")
        return min(
            (efforts for _, efforts in near), key=lambda efforts: np.abs((efforts - u) / scales.u).max()
        )

    moved = _Moved(model, names, _STEP)
    if (shifts := moved.differences(nearest, u)) is None:
        yield "The long-run efforts' elasticities could not be rechecked."
    else:
        yield Check(
            "long-run elasticities against finite differences",
            moved.efforts_miss(model, u, shifts, slopes.efforts),
            1e-3,
        )


def replayable(dynamic: DynamicResult) -> bool:
    """Whether its table of efforts alone gives its path."""
    return dynamic.replay == "open loop" and not (dynamic.policy and dynamic.policy.impulses)


def _replayed(model: Model, dynamic: DynamicResult, moved: _Moved) -> tuple[Array, float] | None:
    """The differences in value, and its size, under the same policy.

    By the envelope theorem they are the optimum's, if no limit binds but the efforts' own, which it follows.
    """
    if not dynamic.policy or not replayable(dynamic) or np.isfinite(model.max_change).any():
        return None
    if len(dynamic.policy.t) > _MOST_POINTS:
        return None
    horizon, t, u = Horizon(model), dynamic.policy.t, np.column_stack(list(dynamic.policy.efforts.values()))
    if horizon.discrete:  # whose last efforts are held for one period more
        t, u = np.append(t, t[-1] + 1), np.vstack([u, u[-1]])
    base = horizon.replay(t, u)
    ending = horizon.free and horizon.limits.minded.any()  # what sets a free end shows no margin
    if (
        ending
        or horizon.schedule.caps
        or not np.isfinite(base.value)
        or (base.margins[horizon.limits.minded] < _BINDS).any()
    ):
        return None

    def value(other: Model) -> Array:
        nearby = Horizon(other)
        low, high = np.nan_to_num([other.u_min - model.u_min, other.u_max - model.u_max])
        share = np.nan_to_num((u - model.u_min) / (model.u_max - model.u_min), nan=1.0)
        times = t if horizon.infinite or horizon.free or horizon.discrete else t * (nearby.end / horizon.end)
        run = nearby.replay(times, u + low + share * (high - low))
        # Under a quota a small change can grow, and then the stock left at the end is worth too much to omit.
        drift = np.abs(run.course.x[-1] - base.course.x[-1]) / horizon.scales.x
        return np.array(np.nan if horizon.infinite and drift.max() > _DRIFT else run.value)

    found = moved.differences(value, np.array(base.value))
    return None if found is None or not np.isfinite(found).all() else (found, base.size or 1.0)
