"""Every interval of a fit: of the estimates, of MSY and the stocks' status, and of the optimal efforts."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from harvest.case.access import spec_of, with_only
from harvest.case.schema.document import STATEMENT
from harvest.case.validation.needs import lacks
from harvest.errors import CaseError, Failure
from harvest.estimation.problem import Coordinate
from harvest.estimation.profiles import LEVEL, Profile, require_no_better
from harvest.estimation.result import Curve, Estimate
from harvest.estimation.solver import Point, Programme
from harvest.estimation.steady import Key, Rest, Yield, optimum
from harvest.model import Array, Model, model_of
from harvest.progress import progress

_PASSES = 4  # of widening each interval for the fits that the others found
_AGREE = 1e-5  # two optimal efforts, over the interval's width or their size
OPTIMA = {"static": "static optimum", "golden": "golden rule"}


class _Solved(NamedTuple):
    model: Model
    x: Array
    u: Array


class Intervals:
    """Raises BetterFit where a profile finds one. `others` are fits that were found from other starts."""

    def __init__(self, programme: Programme, best: Point, others: list[Point]) -> None:
        self.programme, self.best, self.problem = programme, best, programme.nlp.problem
        self.notes: list[str] = []
        self.profiles: dict[Key, Profile] = {}
        self._rests: dict[Key, Rest] = {}
        self._coordinates: dict[Key, Coordinate] = {}
        self._others = [point for point in others if point.value <= best.value + LEVEL]
        for point in others:
            require_no_better(point, best)
        self._optima: dict[tuple[str, bytes], _Solved | None] = {}
        for j, unknown in enumerate(self.problem.unknowns):
            self._add(("estimate", unknown.name), Profile(programme, best, j), unknown.coordinate)
        self.msy = self._yield()
        for key in self.msy.places if self.msy else ():
            if self.attained or key[0] == "msy":
                self._add_at_rest(key, self.msy, key)
        kinds = [kind for kind in OPTIMA if self._is_asked(kind)] if self.attained else []
        for kind in kinds:
            self._add_optimum(kind)
        self._widen()
        self.efforts = {kind: dict(self._efforts(kind)) for kind in kinds}

    def _add(self, key: Key, profile: Profile, coordinate: Coordinate) -> None:
        progress(f"Profiling {' '.join(key)}")
        self.profiles[key], self._coordinates[key] = profile, coordinate

    def _add_at_rest(self, key: Key, rest: Rest | None, own: Key) -> None:
        assert rest
        self._rests[key] = rest
        self._add(key, Profile(rest.programme, rest.best, rest.places[own]), rest.coordinates[own])

    @property
    def attained(self) -> bool:
        return not any(profile.runs_off for key, profile in self.profiles.items() if key[0] == "estimate")

    @property
    def unbounded(self) -> bool:
        return any(side.end == "open" for each in self.profiles.values() for side in each.sides.values())

    def _yield(self) -> Yield | None:
        groups, reasons = self.problem.fisheries, []
        merged = [[j for group in groups for j in group]]
        for grouping in (groups, merged)[: len(groups)]:
            try:
                found = Yield(self.programme, self.best, grouping)
            except Failure as failure:
                reasons.append(failure)
                continue
            if any(len(group) > 1 for group in grouping):
                self.notes.append("MSY is for the fleets in the proportions of the last period.")
            if self.problem.equations.depends_on_time(self.problem.equations.rate, *self.problem.catches):
                self.notes.append("MSY is for the conditions at the end of the data.")
            return found
        self.notes += [f"No MSY is given, since {reason}." for reason in reasons[:1]]
        return None

    def _is_asked(self, kind: str) -> bool:
        spec = spec_of(self.problem.case)
        if kind == "static":
            return not lacks(spec, "static")
        return bool(spec.dynamic and not spec.dynamic.ends and not lacks(spec, "dynamic"))

    def _solved(self, kind: str, point: Point) -> _Solved | None:
        """The optimum at a fit's values, by the analysis that owns it."""
        from harvest.optimal.pontryagin.steady import steady_states
        from harvest.optimal.static.analysis import optimum as static, searched

        values = self.problem.changes(point.w)
        if (key := (kind, repr(values).encode())) not in self._optima:
            self._optima[key] = None
            with contextlib.suppress(Failure, CaseError):
                model = model_of(with_only(self.problem.case, (*STATEMENT, "static")).with_overrides(values))
                if kind == "static":
                    search = searched(model)
                    if point is self.best and not self.unbounded:
                        search.prove()
                    found = [each for each in [static(search)] if each.status == "verified"]
                else:
                    found = [each for each in steady_states(model) if each.feasible and not each.absent]  # type: ignore[misc]
                for each in found if len(found) == 1 else ():
                    x = [each.state.get(name, np.nan) for name in model.case.states]
                    self._optima[key] = _Solved(model, np.array(x), np.array([*each.efforts.values()]))
        return self._optima[key]

    def _add_optimum(self, kind: str) -> None:
        if not (solved := self._solved(kind, self.best)):
            return self.notes.append(f"No single, verified {OPTIMA[kind]} was found at the fitted values.")
        model, x, u = solved
        free = np.flatnonzero(np.minimum(u - model.u_min, model.u_max - u) > _AGREE * np.abs(u)).tolist()
        with contextlib.suppress(Failure):
            rest = optimum(self.programme, self.best, x, u, free, kind == "golden") if free else None
            for own in rest.places if rest else ():
                self._add_at_rest((kind, own[1]), rest, own)
        return None

    def _widen(self) -> None:
        joined: dict[tuple[int, int], tuple[Point, Point | None]] = {}
        for _ in range(_PASSES):
            widened = False
            points = [
                *self._others,
                *(side.last for each in self.profiles.values() for side in each.sides.values()),
            ]
            for key, profile in self.profiles.items():
                for point in points if any(side.end == "closed" for side in profile.sides.values()) else ():
                    rest, size = self._rests.get(key), self.programme.size
                    if (pair := (id(rest), id(point))) not in joined:
                        own = self.programme.start(
                            point.w[:size], point.multipliers[: len(self.best.multipliers)], point.value
                        )
                        joined[pair] = point, rest.joined(own) if rest else own
                    widened |= bool((found := joined[pair][1]) and profile.widen(found))
            if not widened:
                return

    def estimate(self, key: Key) -> Estimate | None:
        if not (profile := self.profiles.get(key)):
            return None
        level, j = self._coordinates[key].level, profile.j
        low, high = (float(level(s.last.w[j])) if s.end == "closed" else None for s in profile.sides.values())
        lost = any(side.end == "lost" for side in profile.sides.values())
        return Estimate(float(level(profile.best.w[j])), low, high, not profile.runs_off, not lost)

    def curve(self, key: Key) -> Curve:
        profile = self.profiles[key]
        points = [profile.best, *(point for side in profile.sides.values() for point in side.points)]
        w, rise = np.array(
            sorted((point.w[profile.j], point.value - profile.best.value) for point in points)
        ).T
        return Curve(self._coordinates[key].level(w), np.maximum(rise, 0.0))

    def _efforts(self, kind: str) -> Iterator[tuple[str, Estimate]]:
        """A profile takes the same limits to bind throughout, so the optimum is found afresh at its ends."""
        if not (nominal := self._solved(kind, self.best)):
            return
        for j, name in enumerate(self.problem.case.efforts):
            value, limits = float(nominal.u[j]), list[float | None]()
            profile, found = self.profiles.get((kind, name)), self.estimate((kind, name))
            if profile and found and abs(found.value - value) <= _AGREE * abs(value):
                limits = list(self._limits(kind, j, profile, found))
            if len(limits) == 2:
                assert found
                yield name, replace(found, value=value, low=limits[0], high=limits[1])
            else:
                self.profiles.pop((kind, name), None)
                yield name, Estimate(value, profiled=False)

    def _limits(self, kind: str, j: int, profile: Profile, found: Estimate) -> Iterator[float | None]:
        """Each limit that the optimum's own analysis confirms. Beyond an effort's bound, it is that bound."""
        for (sign, side), limit in zip(profile.sides.items(), (found.low, found.high), strict=True):
            reached = self._coordinates[kind, self.problem.case.efforts[j]].level(side.last.w[profile.j])
            solved, tolerance = self._solved(kind, side.last), _AGREE * (abs(reached) + abs(found.value))
            effort = [*spec_of(self.problem.case).efforts.values()][j]
            bound = effort.max if sign > 0 else effort.min
            fixed = not bound.expression.names
            if solved and fixed and sign * (reached - bound) > 0 and abs(solved.u[j] - bound) <= tolerance:
                side.end = "bound"
                yield float(bound)
            elif side.end in ("open", "limit") or (
                limit is not None and solved and abs(solved.u[j] - limit) <= tolerance
            ):
                yield limit
