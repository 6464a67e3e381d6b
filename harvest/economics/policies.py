"""Policies compared from the same initial state."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from harvest.economics.accounts import no_effort, vector
from harvest.economics.best_constant import best_constant
from harvest.economics.constant import Course, Horizon
from harvest.economics.result import PointName, PolicyName, PolicyOutcome, ReferencePoint
from harvest.model.batch import Array
from harvest.model.integrate import integrate
from harvest.model.model import Model
from harvest.optimal.dynamic.result import DynamicResult
from harvest.results import Check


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
    band = 0.05 * np.where(np.abs(last) < 0.05 * peak, peak, np.abs(last))
    away = (np.abs(x - last) / np.where(band > 0, band, 1.0)).max(axis=1)
    if not away[-1] <= 1 or (end is None and away[t >= 0.75 * t[-1]].max() > 0.2):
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
        self._courses: dict[bytes, Course] = {}
        outcomes = [self._constant("current effort", model.held), self._constant("closure", no_effort(model))]
        sources: dict[PolicyName, PointName] = {"MSY effort": "MSY", "static optimum": "MEY"}
        for name, source in sources.items():
            efforts = points[source].efforts
            missing = PolicyOutcome(name, reason=f"there is no {source} point")
            outcomes.append(self._constant(name, vector(efforts)) if efforts else missing)
        outcomes.append(self._best([vector(point.efforts) for point in points.values() if point.efforts]))
        outcomes.append(self._dynamic(dynamic))
        base = outcomes[0].value
        self.outcomes = [
            o if o.value is None or base is None else replace(o, gain=o.value - base) for o in outcomes
        ]

    def _constant(self, name: PolicyName, u: Array) -> PolicyOutcome:
        if u.tobytes() not in self._courses:
            self._courses[u.tobytes()] = self.horizon.follow(u)
        course, model = self._courses[u.tobytes()], self.model
        reason = f"it breaks {', '.join(course.broken[:3])}" if course.broken else None
        if not math.isfinite(course.value):
            reason = reason or "the stocks or the profit do not stay finite"
            return PolicyOutcome(name, model.by_effort(u), reason=reason)
        t, x = course.path.t, course.path.x
        self.histories[name] = History(t, x, np.tile(u, (len(t), 1)))
        return PolicyOutcome(
            name,
            efforts=model.by_effort(u),
            value=course.value + 0.0,
            lowest=model.by_state(self._lowest(course)),
            settling_time=settling_time(t, x),
            feasible=course.feasible,
            reason=reason,
        )

    def _lowest(self, course: Course) -> Array:
        """A trough lies between two of the times sampled, so the deepest few are followed again closely."""
        t, x = course.path.t, course.path.x
        lowest, size = x.min(axis=0), self.horizon.scales.x
        dips = x.argmin(axis=0)[np.minimum(x[0], x[-1]) - lowest > 1e-6 * np.abs(lowest)]
        for k in np.unique(dips)[:4]:
            close = integrate(self.model, x[k - 1], np.linspace(t[k - 1], t[k + 1], 65), course.u, scale=size)
            lowest = np.fmin(lowest, np.fmin.reduce(close.x))
        return np.where(np.abs(lowest) < 1e-14 * size, 0.0, lowest)

    def _best(self, known: list[Array]) -> PolicyOutcome:
        found = best_constant(self.horizon, [self.model.held, *known])
        courses = [c for c in (*self._courses.values(), found) if c and c.feasible]
        if not courses:
            return PolicyOutcome(
                "best constant effort", reason="no constant effort was found that is feasible"
            )
        best = max(courses, key=lambda course: course.value)
        self._courses[best.u.tobytes()] = best
        return self._constant("best constant effort", best.u)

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
        valued = [course for course in self._courses.values() if math.isfinite(course.value)]
        if not valued:
            return
        best = max(valued, key=lambda course: (course.feasible, course.value))
        money = max(float(np.abs(course.path.value).max()) for course in valued) or 1.0
        again = self.horizon.follow(best.u, 237, 1e-11).value
        yield Check("present value on another grid", abs(again - best.value) / money, 1e-6)
        if (optimal := self.outcomes[-1].value) is not None and best.feasible:
            excess = (best.value - optimal) / (max(abs(optimal), abs(best.value), 1e-3 * money))
            yield Check("dynamic optimum beats every feasible policy", max(0.0, excess), 1e-6)
