"""Projections: constant efforts followed from the initial state, and valued as the discounted problem has it.

    V(u) = ∫ exp(−δt) π(x, u, t) dt + exp(−δT) salvage(x(T)),  with dx/dt = f(x, u, t).

u is (m,), and a path's states are (times, n).
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from harvest.case.access import spec_of
from harvest.economics.accounts import no_effort
from harvest.model.batch import Array
from harvest.model.integrate import Trajectory, integrate
from harvest.model.model import Model
from harvest.model.sampling import spread
from harvest.model.scaling import scales_of

SLACK = 1e-7  # the share by which a limit may be missed
_FORGOTTEN = 1e9  # an infinite horizon is followed until discounting has divided by this
_MOST_STEPS = 2000  # of the integrator between two times
_FINER, _MOST_TIMES, _FURTHER = (1, 12, 144), 1000, 1.1  # closer times are tried while they help


@dataclass(frozen=True)
class Projection:
    u: Array
    path: Trajectory
    value: float  # NaN where the path could not be followed
    margins: dict[str, float]  # by which each limit is kept, relatively; negative where it is broken

    @property
    def broken(self) -> list[str]:
        return [name for name, margin in self.margins.items() if not margin >= -SLACK]

    @property
    def feasible(self) -> bool:
        return math.isfinite(self.value) and not self.broken


class Horizon:
    """The discounted problem's terms, for efforts that do not change."""

    def __init__(self, model: Model) -> None:
        table, self.scales = spec_of(model.case).dynamic, scales_of(model)
        self.model, self.discount = model, model.case.parameters.get("discount", 0.0)
        finite = table if table and math.isfinite(table.horizon) else None
        self.end = float(finite.horizon) if finite else math.log(_FORGOTTEN) / self.discount
        self.final, self.salvage = (finite.final, finite.salvage) if finite else ({}, None)
        # Whether something can be broken along the way, and mended later.
        self.watched = bool(model.equations.constraints) or ((model.x_min > 0) | (model.x_max < np.inf)).any()
        x, u = self.scales.x, no_effort(model)
        corners = [model.slack(a * x, u + b * self.scales.u) for a in (0.3, 1.0) for b in (0.0, 0.1)]
        sizes = np.nan_to_num(np.abs(corners), posinf=0.0).max(axis=0)
        self._slack_sizes = np.where(sizes > 0, sizes, 1.0)

    def times(self, count: int) -> Array:
        """Dense at first, when the stocks move most; and uneven, so as not to keep step with a season."""
        share = (np.arange(count + 1) + np.pad(spread(count - 1, 1)[:, 0] - 0.5, 1)) / count
        stretch = max(1.0, math.log1p(self.end * self.scales.rate))
        return self.end * np.expm1(stretch * share) / np.expm1(stretch)

    def _path(self, u: Array, count: int, tolerance: float) -> Trajectory:
        """A stock that runs off to infinity uses up every step allowed, so few are allowed between two times.

        A path that is merely long gets further when the times are closer.
        """
        model, stalled = self.model, 0.0
        assert model.initial is not None
        follow = functools.partial(integrate, scale=self.scales.x, discount=self.discount, show_events=True)
        for finer in _FINER:
            times = self.times(count * finer)
            path = follow(model, model.initial, times, u, tolerance=tolerance, max_steps=_MOST_STEPS)
            lost = path.t[~np.isfinite(path.value + path.x.sum(axis=1))]
            if path.complete or not lost[0] > _FURTHER * stalled or count * finer > _MOST_TIMES:
                break
            stalled = lost[0]
        return path

    def follow(self, u: Array, count: int = 400, tolerance: float = 1e-10) -> Projection:
        path = self._path(u, count, tolerance)
        salvage = self.model.evaluate(self.salvage, path.x[-1], u, self.end) if self.salvage else 0.0
        value = path.value[-1] + math.exp(-self.discount * self.end) * salvage
        return Projection(u, path, float(value), self._margins(path, u))

    def _margins(self, path: Trajectory, u: Array) -> dict[str, float]:
        model, equations, size = self.model, self.model.equations, self.scales.x
        reached = np.isfinite(path.x).all(axis=1)
        x, slack = path.x[reached], model.slack(path.x[reached], u, path.t[reached]) / self._slack_sizes
        margins: dict[str, float] = {}
        for table, names, values, low, high, unit in (
            ("states", equations.states, x, model.x_min, model.x_max, size),
            ("efforts", equations.efforts, u[None], model.u_min, model.u_max, self.scales.u),
        ):
            rooms = {"min": (values.min(axis=0) - low) / unit, "max": (high - values.max(axis=0)) / unit}
            for end, room in rooms.items():
                margins |= {f"{table}.{names[i]}.{end}": float(r) for i, r in enumerate(room) if r < np.inf}
        for name, equal, values in zip(equations.constraints, equations.equalities, slack.T, strict=True):
            margins[f"constraints.{name}"] = float((-np.abs(values) if equal else values).min())
        for name, level in self.final.items():
            i = equations.states.index(name)
            margins[f"dynamic.final.{name}"] = -abs(float(x[-1, i] - level)) / size[i]
        return margins
