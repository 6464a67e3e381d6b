"""The table that fits a model to data."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    StrictInt,
    StrictStr,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from harvest.case.expressions.spelling import declared_as
from harvest.case.schema.fields import Bound, EffortName, Formula, Number, OneOrMore, Table, Text, scope_of
from harvest.case.schema.study import Distribution
from harvest.errors import suggestion

INITIAL = ".initial"
MOST_DRAWS = 16_384

Source = str | dict[str, list[Any]]  # a path, or the columns themselves


def _source(raw: object) -> Source:
    if isinstance(raw, str) and raw.strip():
        return raw
    if not isinstance(raw, dict) or not raw or not all(isinstance(each, list) for each in raw.values()):
        raise ValueError("must be a path in quotes, or columns such as { year = [1, 2], catch = [9, 8] }")
    if len(set(map(len, raw.values()))) > 1:
        raise ValueError("its columns differ in length; write nan where a value is missing")
    return raw


def _members(name: str, info: ValidationInfo) -> tuple[str, ...]:
    """The parameters or initial states that a name stands for: all its members, if it is a family's."""
    scope, stem = scope_of(info), name.strip().removeprefix("states.").removesuffix(INITIAL)
    wanted = "state" if name.strip().endswith(INITIAL) else "parameter"
    found = declared_as(stem, scope.kinds) or stem
    members = scope.indexing.families.get(found, [found])
    if (kind := scope.kinds.get(members[0])) == wanted:
        return tuple(member + INITIAL * (wanted == "state") for member in members)
    if kind == "state":
        raise ValueError(f"'{stem}' is a state; did you mean '{stem}{INITIAL}'?")
    known = [other for other, its in scope.kinds.items() if its == wanted]
    raise ValueError(f"no {wanted} is named '{stem}'{suggestion(stem, known)}")


def _all_members(groups: tuple[Any, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for group in groups for name in group))


def _by_member(entries: dict[Any, Any]) -> dict[str, Any]:
    """A member's own entry wins over its family's."""
    return {name: entries[group] for group in sorted(entries, key=len, reverse=True) for name in group}


def _undotted(raw: Any) -> Any:
    """TOML reads an unquoted `x.initial` as a table within x."""
    if not isinstance(raw, dict):
        return raw
    nested = {key for key, value in raw.items() if isinstance(value, dict) and [*value] == ["initial"]}
    return {key + INITIAL * (key in nested): v["initial"] if key in nested else v for key, v in raw.items()}


def _rising(ends: tuple[float, ...]) -> tuple[float, ...]:
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError("must be two numbers, the lower first")
    return ends


def _prior(law: Distribution) -> Distribution:
    if law.distribution == "triangular":
        raise ValueError("a prior must be normal, lognormal or uniform")
    return law


def _timing(raw: object) -> float | str:
    if isinstance(raw, int | float) and not isinstance(raw, bool) and 0 <= raw <= 1:
        return float(raw)
    if raw not in ("start", "mean", "end"):
        raise ValueError('must be "start", "mean", "end", or a fraction of the interval from 0 to 1')
    return {"start": 0.0, "end": 1.0}.get(str(raw), "mean")


Data = Annotated[Source, PlainValidator(_source), WithJsonSchema({"type": ["string", "object"]})]
Estimated = Annotated[StrictStr, AfterValidator(_members)]
Range = Annotated[tuple[Bound, ...], AfterValidator(_rising)]
Timing = Annotated[float | str, PlainValidator(_timing), WithJsonSchema({"type": ["number", "string"]})]


class Series(Table):
    """A column of observations, and what the model expects of it."""

    equals: Formula = Field(description='What it measures, as in "q*x"')
    timing: Timing = Field(
        0.0, description='"start" (default), "mean", "end", or a fraction of the row\'s interval'
    )
    error: Literal["lognormal", "normal"] = Field("lognormal", description="The distribution of its errors")
    sigma: Number | None = Field(None, description="Their standard deviation, if known; default: estimated")
    standard_error: Text = Field("", description="A column of standard errors, whose squares add to σ²")
    relative_error: Text = Field("", description="A column of factors by which σ is multiplied")
    missing: Annotated[tuple[Number, ...], OneOrMore] = Field(
        (), description="Numbers that stand for no observation, such as -999"
    )

    @model_validator(mode="after")
    def _some_error(self) -> Self:
        if self.sigma is not None and (self.sigma < 0 or not (self.sigma or self.standard_error)):
            raise ValueError("sigma must be above zero, or zero beside a standard_error")
        return self


class Fit(Table):
    """Estimate parameters and initial states from data. The other analyses then use the estimates."""

    data: Annotated[tuple[Data, ...], OneOrMore] = Field(
        min_length=1, description="A path, absolute or relative to this file; columns; or a list of those"
    )
    time: Text = Field("", description='The column of times; default: the one named like "year" or "time"')
    rows: dict[str, StrictStr | StrictInt] = Field(
        {}, description='The rows to keep, by what a column holds, as in { stock = "cod" }'
    )
    span: Range | None = Field(None, description="The first and last times to use; default: all")
    estimate: Annotated[tuple[Estimated, ...], OneOrMore, AfterValidator(_all_members)] = Field(
        min_length=1, description='Parameters, and initial states such as "x.initial"'
    )
    catches: dict[EffortName, Text] = Field(
        {}, description="By effort: the column of the catch that it took in each interval"
    )
    efforts: dict[EffortName, Text] = Field({}, description="By effort: the column that gives it")
    series: dict[str, Series] = Field(min_length=1, description="The observations, each named for its column")
    limits: Annotated[dict[Estimated, Range], BeforeValidator(_undotted), AfterValidator(_by_member)] = Field(
        {}, description="By estimate: its lowest and highest values"
    )
    priors: Annotated[
        dict[Estimated, Annotated[Distribution, AfterValidator(_prior)]],
        BeforeValidator(_undotted),
        AfterValidator(_by_member),
    ] = Field({}, description="By estimate or tied parameter: a distribution, as in [uncertainty]")
    stocks: Annotated[tuple[Formula, ...], OneOrMore] = Field(
        (), description="The biomasses whose status is reported; default: the states that are caught"
    )
    draws: StrictInt = Field(256, ge=16, le=MOST_DRAWS, description="From the joint uncertainty, for risks")
    seed: StrictInt = Field(0, ge=0, description="The same seed gives the same draws")

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        for name in sorted(self.catches.keys() & self.efforts.keys()):
            raise ValueError(f"{name} is in both catches and efforts; one column drives it")
        for name in (name for name in self.limits if name not in self.estimate):
            raise ValueError(f"{name} has limits, but is not in estimate")
        return self


class FitTables(Table):
    fit: Fit | None = None
