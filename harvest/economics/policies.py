"""Policies compared from the same initial state. Over k times, x is (k, n) and u is (k, m)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from harvest.economics.accounts import no_effort, vector
from harvest.economics.best_constant import BEATEN, ConstantSearch
from harvest.economics.constant import SLACK, Horizon, Projection
from harvest.economics.course import Course
from harvest.economics.differences import replayable
from harvest.economics.recheck import defect, followed_again
from harvest.economics.reference import References
from harvest.economics.result import PointName, PolicyName, PolicyOutcome
from harvest.model import Array
from harvest.optimal.dynamic.result import DynamicResult
from harvest.optimal.static.problem import RARE
from harvest.results import Check

_BAND = 0.05  # the share of its final level within which a stock has settled
_LATE, _STILL = 0.75, 0.2  # with no known end: from this share of the time on, it keeps to this of the band
_SAME_LOW = 1e-5  # of a stock's scale: the digits of a lowest level that are printed
_SAME_TIME, _PRINTED_TIME = 1e-6, 1e-4  # relative: a time that is given in full, and the digits in words
_WIDER = 100  # a last digit is worth ten to a hundred times the gap between two integrators
_SAME_VALUE, _CHAOS = 1e-6, 10  # values that part by more are good to this multiple of their gap
_GONE = 1e-12  # the share of its scale below which a stock's lowest level is the integrator's error
_TABLED = 1e-4  # the share by which a limit may be missed under a policy that is read from a table of times
_MOST_NAMED = 3  # of the limits that a policy breaks
_STOPS = {
    "steps": "the integrator ran out of steps",
    "domain": "a rate or the profit is no longer defined",
    "unbounded": "a state grows without bound",
}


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


def _cut(time: float, error: float) -> float:
    """To the digits that the error leaves, and downwards, so that the limit is kept until then."""
    if not (time and error > _SAME_TIME * time):
        return time
    unit = 10.0 ** math.floor(math.log10(min(_WIDER * error, time)))
    return unit * math.floor(max(time - error, 0.0) / unit)


def _breach(name: str, time: float, end: float | None, rough: bool) -> str:
    """`end` is when the value is in; zero for a free horizon, and None for a sum without an end."""
    if not math.isfinite(time):
        return name + (f" after t = {end:.4g}" if end else " whenever it ends" if end == 0 else " in the end")
    return f"{name} soon after t = {time:.4g}" if rough else f"{name} at t = {time:.4g}"


class Comparison:
    def __init__(self, references: References, dynamic: DynamicResult | None) -> None:
        self.model = model = references.model
        self.horizon, self.worded = Horizon(model), references.roles.worded
        self.histories: dict[str, Course] = {}
        self.notes: list[str] = []
        self._runs: dict[bytes, Projection] = {}
        self._again: dict[bytes, Projection | None] = {}  # by the second integrator
        outcomes = [self._constant("current effort", model.held), self._constant("closure", no_effort(model))]
        sources: dict[PolicyName, PointName] = {"MSY effort": "MSY", "static optimum": "MEY"}
        for name, source in sources.items():
            u, found = references.controls(source), references.points[source].state
            why = f"no constant {references.roles.noun} was found to give {source}"
            missing = PolicyOutcome(name, reason=why if found else f"no {source} point was found")
            outcomes.append(missing if u is None else self._constant(name, u))
        known = [model.held, *(u for u in map(references.controls, references.points) if u is not None)]
        self.search = ConstantSearch(self.horizon, known, self._runs.values())
        outcomes += [self._best("best constant effort"), self._dynamic("dynamic optimum", dynamic)]
        base = outcomes[0].value
        gains = [None if o.value is None or base is None else o.value - base for o in outcomes]
        noise = SLACK * abs(base or 0.0)
        gains = [0.0 if gain is not None and abs(gain) <= noise else gain for gain in gains]
        self.outcomes = [replace(o, gain=gain) for o, gain in zip(outcomes, gains, strict=True)]
        self.notes += self._terms()

    def _terms(self) -> Iterator[str]:
        """How the policies were read."""
        horizon, constant = self.horizon, self.worded("A constant effort")
        if horizon.infinite and horizon.watched and not horizon.open_ended:
            until = ", or until their paths repeat" * bool(horizon.period)
            yield f"The policies were held to the limits up to t = {horizon.end:.4g}{until}."
        if caps := horizon.schedule.caps:
            yield f"{constant} is here constant while it may be: it yields to {', '.join(map(repr, caps))}."
        if np.isfinite(self.model.max_change).any():
            yield f"{constant} is here reached from its value as fast as max_change allows."
        if horizon.free:
            yield "The horizon is free, so each policy ends at its own best time."

    def _constant(self, name: PolicyName, u: Array) -> PolicyOutcome:
        if u.tobytes() not in self._runs:
            self._runs[u.tobytes()] = self.horizon.follow(u)
        run = self._runs[u.tobytes()]
        if u.tobytes() not in self._again:
            self._again[u.tobytes()] = followed_again(self.horizon, run) if len(run.course.t) > 1 else None
        again = self._again[u.tobytes()]
        outcome = replace(self._judged(name, run, SLACK, again), efforts=self.model.by_effort(u))
        if not self._valued(run) or (self.horizon.free and not outcome.feasible):
            return outcome
        if self.horizon.free and run.course.t[-1] < _LATE * self.horizon.end:
            outcome = replace(outcome, horizon=float(run.course.t[-1]))
        self.histories[name] = run.course
        if not run.resolved:
            self.notes.append(
                f"Under the {self.worded(name)} the stocks swing too often for every trough to be seen."
            )
        return self._confirmed(replace(outcome, value=run.value + 0.0), run, again or run)

    def _confirmed(self, outcome: PolicyOutcome, run: Projection, again: Projection) -> PolicyOutcome:
        """With what both integrators find. Near a collapse, the late path turns on the last digits."""
        errors = {"value": abs(run.value - again.value)}
        if self.model.kind != "continuous" and errors["value"] > _SAME_VALUE * run.size:
            error = _CHAOS * errors["value"]
            self.notes.append(
                f"Under the {self.worded(outcome.name)} the path turns on the last digits of its start, as "
                f"in chaos, so its value may be out by {error:.1g}."
            )
            return replace(outcome, errors={"value": error})
        apart = np.abs(run.course.x.min(axis=0) - again.course.x.min(axis=0))
        if (apart > _SAME_LOW * self.horizon.scales.x).any():
            self.notes.append(
                f"Under the {self.worded(outcome.name)} the path is so sensitive that two integrations "
                "part, so its lowest levels are left out."
            )
            return replace(outcome, errors=errors)
        errors |= {f"lowest.{state}": error for state, error in self.model.by_state(apart).items()}
        rough, settling = (settling_time(each.course.t, each.course.x) for each in (run, again))
        if rough is None or settling is None:
            settling = None
        elif self.horizon.discrete:
            settling, errors["settling_time"] = float(math.ceil(settling)), 0.0
        else:
            errors["settling_time"] = abs(rough - settling)  # the second is from far closer times
        return replace(outcome, lowest=self._lowest(run.course.x), settling_time=settling, errors=errors)

    def _valued(self, run: Projection) -> bool:
        """What is earned from a stock below zero means nothing."""
        negative = run.course.x.min(axis=0) < -SLACK * self.horizon.scales.x
        return math.isfinite(run.value) and not (negative & (self.model.x_min >= 0)).any()

    def _judged(
        self, name: PolicyName, run: Projection, slack: float, again: Projection | None = None
    ) -> PolicyOutcome:
        breaks, reason = self.horizon.breaches(run, slack), None
        if breaks:
            others, named = self.horizon.breaches(again, slack) if again else {}, []
            for limit, time in breaks.items():
                if math.isfinite(time):
                    breaks[limit] = _cut(time, abs(min(others.get(limit, time), self.horizon.end) - time))
                rough = breaks[limit] < (1 - _PRINTED_TIME) * time
                final = self.horizon.limits.final[self.horizon.limits.names.index(limit)]
                end = 0.0 if self.horizon.free else None if final else self.horizon.end
                named.append(_breach(limit, breaks[limit], end, rough))
            reason = f"it breaks {', '.join(named[:_MOST_NAMED])}"
        elif not math.isfinite(run.value) and run.course.value is not None:
            cause = _STOPS.get(run.why_stopped() or "", "the salvage value is not defined")
            reason = f"it has no value, since after t = {run.course.t[-1]:.4g} {cause}"
        return PolicyOutcome(name, feasible=reason is None, reason=reason, breaks=breaks)

    def _lowest(self, x: Array) -> dict[str, float]:
        lowest, size = x.min(axis=0), self.horizon.scales.x
        gone = (np.abs(lowest) < _GONE * size) | ((self.model.x_min >= 0) & (lowest < 0))
        return self.model.by_state(np.where(gone, 0.0, lowest))

    def _best(self, name: PolicyName) -> PolicyOutcome:
        if (best := self.search.best) is None:
            return PolicyOutcome(name, reason=self.worded("no constant effort was found that is feasible"))
        again = followed_again(self.horizon, best) if len(best.course.t) > 1 else None
        if again and not again.feasible:
            best = self.search.retreat(best)
        else:
            self._again[best.u.tobytes()] = again
        self._runs[best.u.tobytes()] = best
        outcome = self._constant(name, best.u)
        errors = {
            f"efforts.{key}": error for key, error in self.model.by_effort(self.search.errors(best)).items()
        }
        return replace(outcome, errors={**(outcome.errors or {}), **errors})

    def _dynamic(self, name: PolicyName, dynamic: DynamicResult | None) -> PolicyOutcome:
        if dynamic is None or dynamic.value is None or dynamic.path is None:
            why = "it was not solved for; run [dynamic] too" if dynamic is None else "none was found"
            return PolicyOutcome(name, reason=why)
        path, policy, ending = dynamic.path, dynamic.policy, dynamic.long_run
        x, u = (np.column_stack(list(part.values())) for part in (path.states, path.efforts))
        if self.horizon.discrete and np.isnan(u[-1]).any():  # no effort is made at the horizon
            u = np.vstack([u[:-1], u[-2]])
        course = self.histories[name] = Course(path.t, x, u)
        # A path that is too unstable to replay, or that jumps, is judged at its own times.
        if policy and replayable(dynamic) and not self.horizon.discrete:
            table = Course(policy.t, x, np.column_stack(list(policy.efforts.values())))
            t, efforts = table.with_times(path.t[path.t < policy.t[-1]])
            # A cycle's path ends after some turns, and its table only repeats them.
            known = t <= (path.t[-1] if ending and ending.kind == "cycle" else np.inf)
            run = self.horizon.replay(t[known], efforts[known])
            run = run if known.all() else replace(run, value=dynamic.replayed_value or dynamic.value)
        else:
            run = self.horizon.judged(course)
        end = vector(ending.state) if ending and ending.kind == "steady" and dynamic.horizon is None else None
        outcome, settling = self._judged(name, run, _TABLED), settling_time(path.t, x, end)
        if hasty := self._too_fast(course):
            reason = outcome.reason or f"it breaks {_breach(*min(hasty.items()), None, False)}"
            outcome = replace(
                outcome, feasible=False, reason=reason, breaks={**(outcome.breaks or {}), **hasty}
            )
        return replace(
            outcome,
            horizon=dynamic.horizon if self.horizon.free else None,
            value=dynamic.value if dynamic.status == "verified" or math.isnan(run.value) else run.value,
            lowest=self._lowest(run.course.x if end is None else np.vstack([run.course.x, end])),
            settling_time=float(math.ceil(settling)) if settling and self.horizon.discrete else settling,
        )

    def _too_fast(self, course: Course) -> dict[str, float]:
        """Each `max_change` that is broken, with the time."""
        model = self.model
        moves = np.abs(np.diff(course.u, axis=0, prepend=model.held[None]))
        allowed = np.diff(course.t, prepend=-float(self.horizon.discrete))[:, None] * model.max_change
        over = moves > allowed * (1 + _TABLED) + _TABLED * self.horizon.scales.u
        efforts = enumerate(model.equations.efforts)
        return {
            f"efforts.{name}.max_change": float(course.t[over[:, j].argmax()])
            for j, name in efforts
            if over[:, j].any()
        }

    def doubts(self) -> Iterator[str]:
        if (optimal := self.outcomes[-1]).value is not None and not optimal.feasible:
            yield f"When the dynamic optimum is followed again, {optimal.reason}."
        if self.horizon.watched and any(run.feasible and not run.resolved for run in self._runs.values()):
            yield "A policy's path swings too often for its limits to be checked throughout."
        if (best := self.search.best) and self.search.on_a_spike(best):
            yield (
                f"The {self.worded('best constant effort')} is on the brink of a tipping point, where its "
                "value turns on its last digits. Another may be worth more."
            )

    def checks(self) -> Iterator[Check]:
        valued = [run for run in self._runs.values() if self._valued(run)]
        size = max((run.size for run in valued), default=0.0) or 1.0
        if valued and self.model.kind != "continuous":
            missed = np.max([defect(self.horizon, run) for run in valued])
            yield Check("paths and values meet the case's own formulas", float(missed), 1e-7)
        elif valued:
            yield from self._recheck(valued, size)
        if best := self.search.best:
            yield Check("no constant effort in a fresh sample beats the best", self.search.test(), BEATEN)
        if (optimal := self.outcomes[-1].value) is not None and best:
            excess = (best.value - optimal) / (max(abs(optimal), abs(best.value), RARE * size))
            yield Check("dynamic optimum beats every feasible policy", max(0.0, excess), 1e-6)

    def _recheck(self, runs: list[Projection], size: float) -> Iterator[Check]:
        values, margins = [], []
        for run in runs:
            again = self._again[run.u.tobytes()]
            values.append(abs(again.value - run.value) / size if again else math.nan)
            # Only the side of zero matters for a margin, and then only what is near it.
            sides = [np.clip(each.margins, -_TABLED, 0.0) for each in (run, again or run)]
            margins.append(np.abs(sides[0] - sides[1]).max(initial=0.0))
        yield Check("present values by another integrator", float(np.max(values)), 1e-6)
        if self.horizon.limits.minded.any():
            yield Check("feasibility by another integrator", float(np.max(margins)), 1e-6)
