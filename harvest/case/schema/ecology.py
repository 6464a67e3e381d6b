"""The tables that ask for an analysis of the ecology, and a publication's sufficient conditions."""

from __future__ import annotations

import graphlib
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    StrictBool,
    StrictInt,
    ValidationInfo,
    model_validator,
)

from harvest.case.schema.fields import (
    EffortName,
    Formula,
    Inequality,
    InputName,
    Number,
    OneOrMore,
    Paths,
    Positive,
    StateName,
    Table,
    Text,
    Value,
    scope_of,
)

AT_EQUILIBRIUM = "_eq"  # x_eq is the value of x at a condition's equilibrium

Claim = Literal["exists", "unique", "stable", "unstable", "hopf", "globally stable", "persistent"]


def _two(form: str) -> BeforeValidator:
    def check(raw: Any) -> Any:
        if not isinstance(raw, list | tuple) or len(raw) != 2:
            raise ValueError(f"must be {form}")
        return raw

    return BeforeValidator(check)


def _rising(pair: tuple[Value, Value]) -> tuple[Value, Value]:
    if pair[0] >= pair[1]:
        raise ValueError(f"the first value ({pair[0]:g}) must be below the second ({pair[1]:g})")
    return pair


def _different(names: tuple[str, str]) -> tuple[str, str]:
    if names[0] == names[1]:
        raise ValueError("must name two different parameters or efforts")
    return names


_ENDS = _two("two numbers, the lowest and the highest, as in [0, 10]")
_SIDES = _two("a list of two: one for each side of the map")
Range = Annotated[tuple[Number, Number], _ENDS, AfterValidator(_rising)]


class Equilibria(Table):
    """Find every nonnegative equilibrium, with the efforts held."""

    time_limit: Positive = Field(
        default_factory=lambda: Value(5.0),
        description="Seconds of processor time for proving the list complete; default 5",
    )


class Simulate(Table):
    """Follow the stocks from their initial state, with the efforts held."""

    until: Positive | None = Field(None, description="The last time; default: until the stocks settle")
    paths: Paths = Field(1000, description="With noise: how many paths are drawn")
    seed: StrictInt = Field(0, ge=0, description="With noise: the same seed gives the same paths")


class Bifurcation(Table):
    """Follow the equilibria and cycles as one parameter or effort varies."""

    parameter: InputName | None = Field(
        None, description="A parameter or an effort; default: the first effort"
    )
    range: Range | None = Field(
        None,
        description="Its lowest and highest value; default: an effort's limits, or half to twice its value",
    )
    efforts: dict[EffortName, Number] = Field(
        {}, description="Efforts to hold at these values in the diagram; default: each at its own value"
    )
    cycles: StrictBool = Field(True, description="Also follow limit cycles")
    at: Annotated[tuple[Number, ...], OneOrMore] = Field(
        (), description="Values at which to report the cycles, besides the range's ends and the case's own"
    )

    @model_validator(mode="after")
    def _within_range(self) -> Self:
        for value in self.at:
            if self.range and (value < self.range[0] or value > self.range[1]):
                raise ValueError(f"at has {value:g}, which is outside the range")
        return self


class StabilityMap(Table):
    """Find the attractors over a grid of two parameters or efforts."""

    parameters: Annotated[tuple[InputName, InputName], _SIDES, AfterValidator(_different)] | None = Field(
        None, description="Two parameters or efforts; default: the first two efforts"
    )
    ranges: Annotated[tuple[Range, Range], _SIDES] | None = Field(
        None, description="The lowest and highest value of each; default: as for [bifurcation]"
    )
    points: StrictInt = Field(25, ge=2, le=201, description="Grid points along each side")


class Persistence(Table):
    """Judge whether every stock survives, sample the basins, and evaluate the [conditions]."""

    samples: StrictInt = Field(48, ge=1, le=10_000, description="How many starting states to follow")


class Condition(Table):
    """A theorem's hypothesis and what it is said to imply, a Lyapunov function, or an attracting region."""

    label: Text = Field("", description="What the source calls it")
    holds: Annotated[tuple[Inequality, ...], OneOrMore] = Field(
        (), description="The hypothesis: inequalities, with the states at the equilibrium"
    )
    absent: Annotated[tuple[StateName, ...], OneOrMore] = Field(
        (), description="The stocks that are zero at the equilibrium meant"
    )
    claim: Claim | None = Field(None, description="What is said to follow, of that equilibrium or the model")
    lyapunov: Formula | None = Field(
        None, description="Instead of a claim: a function said to fall along every path; x_eq is x at rest"
    )
    region: Inequality | None = Field(None, description="Instead of a claim: where every path is said to end")
    define: dict[str, Formula] = Field({}, description="Named sub-expressions for this condition alone")
    note: Text = Field("", description="Anything else that a reader should know")

    @model_validator(mode="wrap")
    @classmethod
    def _with_own_names(cls, raw: Any, handler: Any, info: ValidationInfo) -> Any:
        scope = scope_of(info)
        if not isinstance(raw, dict) or AT_EQUILIBRIUM in scope.kinds.values():
            return handler(raw)
        own = list(raw["define"]) if isinstance(raw.get("define"), dict) else []
        for name in own:
            if name in scope.kinds:
                raise ValueError(f"define has '{name}', which is already the name of a {scope.kinds[name]}")
        own += [name + AT_EQUILIBRIUM for name, kind in scope.kinds.items() if kind == "state"]
        if not own:
            return handler(raw)
        kinds = {**dict.fromkeys(own, AT_EQUILIBRIUM), **scope.kinds}
        return cls.model_validate(raw, context=replace(scope, kinds=kinds))

    @model_validator(mode="after")
    def _complete(self) -> Self:
        given = [item for item in (self.claim, self.lyapunov, self.region) if item is not None]
        if len(given) > 1:
            raise ValueError("takes only one of claim, lyapunov and region")
        if not given and not self.holds:
            raise ValueError("needs holds, claim, lyapunov or region")
        if self.region and self.region.sign == "==":
            raise ValueError("region must be an inequality")
        try:
            graphlib.TopologicalSorter({name: item.names for name, item in self.define.items()}).prepare()
        except graphlib.CycleError as error:
            raise ValueError(f"circular definition: {' → '.join(error.args[1][::-1])}") from None
        return self


class EcologyTables(Table):
    equilibria: Equilibria | None = Field(None, description="Asks for the equilibria and their stability")
    simulate: Simulate | None = Field(None, description="Asks for a simulation")
    bifurcation: Bifurcation | None = Field(None, description="Asks for a bifurcation diagram")
    stability_map: StabilityMap | None = Field(None, description="Asks for a map of the attractors")
    persistence: Persistence | None = Field(None, description="Asks whether every stock survives")
    conditions: dict[str, Condition] = Field(
        {}, description="Sufficient conditions for [persistence] to test"
    )
