"""The candidates for each value of a row's `at`, from the analysis that owns that kind of point."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from harvest.case.access import fit_of, fitted, require, spec_of
from harvest.case.case import Case
from harvest.case.schema.published import Published
from harvest.ecology.equilibria.roots import require_autonomous
from harvest.economics.accounts import total
from harvest.economics.roles import roles_of
from harvest.errors import CaseError, Failure
from harvest.model.model import Model, model_of
from harvest.optimal.dynamic.result import LongRun
from harvest.published import chances, fits, moments, rests
from harvest.published.points import PlacedPoint, point_from, same_problem
from harvest.registry import function_of
from harvest.results import Result

Setting = tuple[str | None, Mapping[str, Any]]  # a scenario, and inputs

_REFERENCE_POINTS = {"msy": "MSY", "open_access": "open access"}


def _solve(analysis: str, case: Case) -> Result:
    # Imported here: most comparisons need equilibria alone.
    if analysis == "fit":
        return fit_of(case)
    if analysis in ("feedback", "rules"):
        return function_of(analysis)(case)
    if analysis == "static":
        from harvest.optimal.static import static

        return static(case)
    if analysis == "dynamic":
        from harvest.optimal.dynamic.analysis import dynamic

        return dynamic(case, brief=True)
    if analysis == "bound":
        from harvest.optimal.bellman.bound.analysis import bound

        return bound(case)
    if analysis == "economics":
        from harvest.economics.appraise import appraise

        return appraise(case)
    from harvest.ecology.continuation.bifurcation import bifurcation

    return bifurcation(case)


class Places:
    """Finds points, solving each problem once, and keeps the results on which they rest."""

    def __init__(self, case: Case, known: Mapping[str, Result | None]) -> None:
        self.case = case
        self.used: list[tuple[str, Result]] = []
        self._known = [(name, result) for name, result in known.items() if result is not None]
        self._cache: dict[str, Any] = {}

    def _once(self, key: tuple[Any, ...], make: Callable[[], Any]) -> Any:
        return self._all([key], lambda _: [make()])[0]

    def _all(self, keys: list[tuple[Any, ...]], make: Callable[[list[int]], list[Any]]) -> list[Any]:
        """`make` is given the places of those that are not yet known."""
        texts = [json.dumps(key, sort_keys=True, default=str) for key in keys]
        if new := {text: i for i, text in enumerate(texts) if text not in self._cache}:
            self._cache.update(zip(new, make([*new.values()]), strict=True))
        return [self._cache[text] for text in texts]

    def variant(self, scenario: str | None, inputs: Mapping[str, Any]) -> Case:
        def make() -> Case:
            source = fit._case if (fit := fit_of(self.case)) else self.case
            case = (
                self._once((scenario,), lambda: fitted(source.scenario(scenario))) if scenario else self.case
            )
            return case.with_overrides(inputs) if inputs else case

        return self._once(("case", scenario, inputs), make)

    def model(self, scenario: str | None, inputs: Mapping[str, Any]) -> Model:
        """A printed effort is held as it stands, even outside the case's limits."""
        held = {k: v for k, v in inputs.items() if k in self.case.efforts and isinstance(v, int | float)}
        rest = {k: v for k, v in inputs.items() if k not in held}
        model = self._once(("model", scenario, rest), lambda: model_of(self.variant(scenario, rest)))
        return dataclasses.replace(model, held=np.array(list((model.by_effort(model.held) | held).values())))

    def result(self, analysis: str, case: Case) -> Any:
        """The analysis of a case, or Failure with its message."""
        for name, result in self._known:
            if name == analysis and same_problem(result._case, case):
                break
        else:
            result = _solve(analysis, case)
            self._known.append((analysis, result))
        if result.status == "failed":
            raise Failure(f"The {analysis} analysis failed: {result.message}")
        if not any(result is other for _, other in self.used):
            self.used.append((analysis, result))
        return result

    def points(self, at: str, scenario: str | None, inputs: Mapping[str, Any]) -> list[PlacedPoint]:
        if at == "equilibrium":
            return self.equilibria([(scenario, inputs)])[0]
        return self._once((at, scenario, inputs), lambda: self._special(at, self.variant(scenario, inputs)))

    def equilibria(self, asked: list[Setting]) -> list[list[PlacedPoint]]:
        return self._all(
            [("equilibrium", *setting) for setting in asked],
            lambda new: rests.equilibria([(self.model(*asked[i]), asked[i][1]) for i in new]),
        )

    def followed(self, asked: list[tuple[PlacedPoint, Setting]]) -> list[list[PlacedPoint]]:
        """Where each of those equilibria goes at slightly other inputs; nowhere, if it is lost."""
        return self._all(
            [("followed", id(point), *setting) for point, setting in asked],
            lambda new: rests.followed([(asked[i][0], self.model(*asked[i][1])) for i in new]),
        )

    def of(self, row: Published, inputs: Mapping[str, Any]) -> list[PlacedPoint]:
        """The candidates for a row, at these inputs."""
        if row.timed:
            moments.require_readable(row, self.model(row.scenario, inputs))
        if row.at == "simulation":
            return [moments.simulated(row, self.model(row.scenario, inputs))]
        if row.at == "fit":
            return [fits.point(row, self.result("fit", self.variant(row.scenario, inputs)))]
        if row.at in ("feedback", "rules"):
            result = self.result(row.at, case := self.variant(row.scenario, inputs))
            return [chances.point(row, model_of(case), result)]
        points = self.points(row.at, row.scenario, inputs)
        if not row.timed:
            return points
        result = self.result("dynamic", self.variant(row.scenario, inputs))
        return [moments.on_policy(row, points[0].model, result, points[0])]

    def all_equilibria_found(self, scenario: str | None, inputs: Mapping[str, Any]) -> bool:
        """Whether exact algebra proves that `points` missed none."""

        def prove() -> bool:
            from harvest.ecology.equilibria.analysis import equilibria

            try:
                proof = equilibria(self.variant(scenario, inputs))
            except CaseError:  # a printed effort may lie outside the case's limits
                return False
            return proof.complete and len(proof.points) == len(self.points("equilibrium", scenario, inputs))

        return self._once(("proof", scenario, inputs), prove)

    def nearby(self, point: PlacedPoint, row: Published, inputs: Mapping[str, Any]) -> list[PlacedPoint]:
        """The points for slightly changed inputs. An equilibrium is followed, and not searched for."""
        if row.at != "equilibrium" or point.system:
            return self.of(row, inputs)
        return self.followed([(point, (row.scenario, inputs))])[0]

    def _special(self, at: str, case: Case) -> list[PlacedPoint]:
        model = model_of(case)
        if at == "static":
            optimum = self.result("static", case)
            return [point_from(model, optimum.state, optimum.efforts, optimum.shadow_prices)]
        if at == "dynamic":
            policy = self.result("dynamic", case)
            return [moments.valued(_long_run(model, policy.long_run), policy)]
        if at == "bound":
            return [_bounded(model, self.result("bound", case))]
        require_autonomous(model)
        if at == "singular":
            return _singular(model)
        if at in _REFERENCE_POINTS:
            return self._reference(model, _REFERENCE_POINTS[at])
        diagram = self.result("bifurcation", case)
        found = [point for point in diagram.points if point.kind == at]
        models = [model_of(diagram._case.with_overrides({diagram.parameter: p.value})) for p in found]
        return [point_from(m, p.state, m.by_effort(m.held)) for m, p in zip(models, found, strict=True)]

    def _reference(self, model: Model, name: str) -> list[PlacedPoint]:
        instruments = roles_of(model.case).instruments
        efforts = {key: table for key, table in spec_of(model.case).efforts.items() if key not in instruments}
        key = "catch" if name == "MSY" else "revenue"
        if name == "MSY" and efforts and not total(model, "catch"):
            raise Failure(f"The case has no efforts.{min(efforts)}.catch, which MSY needs.")
        (p,) = (p for p in self.result("economics", model.case).reference_points if p.name == name)
        if p._at_rest and p._at_rest.state:  # a paper prints the equilibrium, stable or not
            p = p._at_rest
        if not p.state:
            lacking = [f"efforts.{e}.{key}" for e, effort in efforts.items() if getattr(effort, key) is None]
            hint = f" The case has no {', '.join(lacking)}." if lacking else ""
            raise Failure(f"The {name} point could not be computed: {(p.reason or '').rstrip('.')}.{hint}")
        whole = len(p.state) + len(p.efforts) == model.n + model.m
        return [
            point_from(model, p.state, p.efforts, profit=p.rent, at_rest=whole and p.stability != "cycle")
        ]


def _long_run(model: Model, run: LongRun) -> PlacedPoint:
    remarks = {
        "steady": "",
        "cycle": "The long run is a cycle; this is from its averages.",
        "none": "The policy has no steady long run; this is from its last state.",
    }
    steady = run.kind == "steady"
    profit = None if steady else run.profit
    return point_from(
        model,
        run.state,
        run.efforts,
        run.shadow_prices,
        remark=remarks[run.kind],
        at_rest=steady,
        profit=profit,
    )


def _bounded(model: Model, result: Any) -> PlacedPoint:
    if result.optimum is None:
        raise Failure(
            result.grounds if result.upper is None else "No policy was found to set beside the bound."
        )
    assert model.initial is not None
    return PlacedPoint(model, model.initial, model.held, at_rest=False, best=(result.optimum, result.upper))


def _singular(model: Model) -> list[PlacedPoint]:
    from harvest.optimal.pontryagin.steady import steady_states

    require(model.case, "singular_path")
    points = []
    for steady in steady_states(model):
        arcs = set(steady.arcs.values())
        held = "constrained" in arcs
        if arcs <= {"singular", "interior", "constrained"} and (steady.feasible or not held):
            remark = "" if steady.feasible else f"The singular steady state is infeasible: {steady.reason}."
            at = steady.state, steady.efforts, steady.shadow_prices
            points.append(point_from(model, *at, remark=remark, constrained=held))
    return points
