"""Policies compared from the same initial state. Over k times, x is (k, n) and u is (k, m)."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from harvest.economics.accounts import no_effort, vector
from harvest.economics.best_constant import best_constant
from harvest.economics.constant import Horizon, Projection
from harvest.economics.result import PointName, PolicyName, PolicyOutcome, ReferencePoint
from harvest.model.batch import Array
from harvest.model.integrate import integrate
from harvest.model.model import Model
from harvest.optimal.dynamic.result import DynamicResult
from harvest.optimal.static.problem import RARE
from harvest.results import Check

_BAND = 0.05  # the share of its final level within which a stock has settled
_LATE, _STILL = 0.75, 0.2  # with no known end: from this share of the time on, it keeps to this of the band
# A trough's least relative depth, the troughs that are followed again, and the times sampled across each.
_DIP, _MOST_DIPS, _CLOSE_TIMES = 1e-6, 4, 65
_GONE = 1e-14  # the share of its scale below which a stock's lowest level is the integrator's error


@dataclass(frozen=True)
class History:
    t: Array
    x: Array
    u: Array


def settling_time(t: Array, x: Array, end: Array | None = None) -> float | None:
    """From when every stock stays within 5% of its end: of its peak, if it all but vanishes.

    Without a known `end`, the last state serves only if the stocks have kept near it for long.
    """
    last = x[-1] if end is None else end
    peak = np.abs(x).max(axis=0)
    band = _BAND * np.where(np.abs(last) < _BAND * peak, peak, np.abs(last))
    away = (np.abs(x - last) / np.where(band > 0, band, 1.0)).max(axis=1)
    if not away[-1] <= 1 or (end is None and away[t >= _LATE * t[-1]].max() > _STILL):
        return None
    if not len(outside := np.flatnonzero(away > 1)):
        return 0.0
    k = outside[-1]
    return float(t[k] + (t[k + 1] - t[k]) * (away[k] - 1) / (away[k] - away[k + 1]))


class Comparison:
    def __init__(
        self, model: Model, points: Mapping[PointName, ReferencePoint], dynamic: DynamicResult | None
    ) -> None:
        self.model, self.horizon = model, Horizon(model)
        self.histories: dict[str, History] = {}
        self._runs: dict[bytes, Projection] = {}
        outcomes = [self._constant("current effort", model.held), self._constant("closure", no_effort(model))]
        sources: dict[PolicyName, PointName] = {"MSY effort": "MSY", "static optimum": "MEY"}
        for name, source in sources.items():
            efforts = points[source].efforts
            missing = PolicyOutcome(name, reason=f"there is no {source} point")
            outcomes.append(self._constant(name, vector(efforts)) if efforts else missing)
        known = [vector(point.efforts) for point in points.values() if point.efforts]
        outcomes += [self._best("best constant effort", known), self._dynamic(dynamic)]
        base = outcomes[0].value
        gains = [None if o.value is None or base is None else o.value - base for o in outcomes]
        self.outcomes = [replace(o, gain=gain) for o, gain in zip(outcomes, gains, strict=True)]

    def _constant(self, name: PolicyName, u: Array) -> PolicyOutcome:
        if u.tobytes() not in self._runs:
            self._runs[u.tobytes()] = self.horizon.follow(u)
        run, model = self._runs[u.tobytes()], self.model
        reason = f"it breaks {', '.join(run.broken[:3])}" if run.broken else None
        if not math.isfinite(run.value):
            reason = reason or "the stocks or the profit do not stay finite"
            return PolicyOutcome(name, model.by_effort(u), reason=reason)
        t, x = run.path.t, run.path.x
        self.histories[name] = History(t, x, np.tile(u, (len(t), 1)))
        return PolicyOutcome(
            name,
            efforts=model.by_effort(u),
            value=run.value + 0.0,
            lowest=model.by_state(self._lowest(run)),
            settling_time=settling_time(t, x),
            feasible=run.feasible,
            reason=reason,
        )

    def _lowest(self, run: Projection) -> Array:
        """A trough lies between two of the times sampled, so the deepest few are followed again closely."""
        t, x = run.path.t, run.path.x
        lowest, size = x.min(axis=0), self.horizon.scales.x
        dips = x.argmin(axis=0)[np.minimum(x[0], x[-1]) - lowest > _DIP * np.abs(lowest)]
        for k in np.unique(dips)[:_MOST_DIPS]:
            times = np.linspace(t[k - 1], t[k + 1], _CLOSE_TIMES)
            lowest = np.fmin.reduce([lowest, *integrate(self.model, x[k - 1], times, run.u, scale=size).x])
        return np.where(np.abs(lowest) < _GONE * size, 0.0, lowest)

    def _best(self, name: PolicyName, known: list[Array]) -> PolicyOutcome:
        found = best_constant(self.horizon, [self.model.held, *known])
        if not (feasible := [c for c in (*self._runs.values(), found) if c and c.feasible]):
            return PolicyOutcome(name, reason="no constant effort was found that is feasible")
        best = max(feasible, key=lambda run: run.value)
        self._runs[best.u.tobytes()] = best
        return self._constant(name, best.u)

    def _dynamic(self, dynamic: DynamicResult | None) -> PolicyOutcome:
        if dynamic is None or dynamic.value is None or dynamic.path is None:
            why = "it was not solved for; run [dynamic] too" if dynamic is None else "none was found"
            return PolicyOutcome("dynamic optimum", reason=why)
        path, ending = dynamic.path, dynamic.long_run
        x, u = (np.column_stack(list(part.values())) for part in (path.states, path.efforts))
        self.histories["dynamic optimum"] = History(path.t, x, u)
        end = vector(ending.state) if ending and ending.kind == "steady" and dynamic.horizon is None else None
        return PolicyOutcome(
            "dynamic optimum",
            value=dynamic.value,
            lowest=self.model.by_state(x.min(axis=0) if end is None else np.minimum(x.min(axis=0), end)),
            settling_time=settling_time(path.t, x, end),
            feasible=True,
        )

    def checks(self) -> Iterator[Check]:
        valued = [run for run in self._runs.values() if math.isfinite(run.value)]
        if not valued:
            return
        best = max(valued, key=lambda run: (run.feasible, run.value))
        size = max(float(np.abs(run.path.value).max()) for run in valued) or 1.0
        again = self.horizon.follow(best.u, count=237, tolerance=1e-11).value  # other times, and tighter
        yield Check("present value on another grid", abs(again - best.value) / size, 1e-6)
        if (optimal := self.outcomes[-1].value) is not None and best.feasible:
            excess = (best.value - optimal) / (max(abs(optimal), abs(best.value), RARE * size))
            yield Check("dynamic optimum beats every feasible policy", max(0.0, excess), 1e-6)
