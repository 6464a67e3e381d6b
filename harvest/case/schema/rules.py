"""The tables that ask for the best feedback rule, and for a trial of the user's own rules."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, ConfigDict, Discriminator, Field, StrictInt, Tag, model_validator

from harvest.case.schema.ecology import Range
from harvest.case.schema.fields import (
    EffortName,
    Formula,
    Inequality,
    Number,
    OneOrMore,
    ParameterName,
    Paths,
    Positive,
    StateName,
    Table,
    Value,
    shape_of,
)
from harvest.case.schema.study import Probability
from harvest.errors import suggestion


def _not_negative(value: Value) -> Value:
    if value < 0:
        raise ValueError(f"must be zero or more, not {value:g}")
    return value


Size = Annotated[Number, AfterValidator(_not_negative)]
Errors = Annotated[
    Annotated[Size, Tag("<value>")] | Annotated[dict[StateName, Size], Tag("<table>")],
    Discriminator(shape_of),
]


class Simulated(Table):
    """What both tables say of the paths on which rules are tried."""

    paths: Paths = Field(1000, description="How many paths are drawn")
    seed: StrictInt = Field(0, ge=0, description="The same seed gives the same paths")
    limit: Annotated[tuple[Inequality, ...], OneOrMore] = Field(
        (), description='What the stocks should keep to, as in "x >= 0.2*K"; default: a share of unfished'
    )
    window: Positive | None = Field(
        None, description="The time over which risks and yields are counted; default: about 2.5/discount"
    )


class Feedback(Simulated):
    """Find the best effort, and the value, as functions of the state."""

    region: dict[StateName, Range] = Field(
        {}, description="By state: a range that the rule must cover too, as in x = [0, 500]"
    )


class Rule(Table):
    """A harvest rule."""

    efforts: dict[EffortName, Formula] = Field(
        min_length=1, description="By effort: its formula in the states as they are seen; others are held"
    )
    every: Positive | None = Field(
        None, description="The time between revisions; default: applied continuously, or each period"
    )
    error: Errors | None = Field(
        None, description="The coefficient of variation of what is seen: one number, or a table by state"
    )
    lag: Size | None = Field(None, description="How old the states are when they are seen")
    change: Positive | None = Field(
        None, description="The most that the catch may change per unit of time, as a share, such as 0.15"
    )
    change_of: Literal["catch", "effort"] | None = Field(
        None, description="What `change` limits; default: the catch, if the case has one"
    )
    tune: dict[ParameterName, Range] = Field(
        {}, description="By parameter: the range within which the rule's own value of it is tuned"
    )


class Rules(Simulated):
    """Try harvest rules in closed loop. Each table within is a rule."""

    model_config = ConfigDict(frozen=True, extra="allow")
    __pydantic_extra__: dict[str, Rule]

    horizon: Positive | None = Field(None, description="The last time; default: that of [dynamic], or none")
    risk: Probability | None = Field(None, description="The highest risk that a tuned rule may run")
    risk_of: Literal["once", "average", "worst"] = Field(
        "once", description="That risk: of passing the limit at least once, on average, or in the worst year"
    )
    beside: Annotated[tuple[Literal["optimal", "constant"], ...], OneOrMore] = Field(
        ("optimal", "constant"), description="What else is tried: the optimal rule, the best constant effort"
    )

    @model_validator(mode="before")
    @classmethod
    def _tables_are_rules(cls, raw: Any) -> Any:
        for key, value in raw.items() if isinstance(raw, dict) else ():
            if key in Rule.model_fields and (not isinstance(value, dict) or "efforts" not in value):
                raise ValueError(f"'{key}' belongs to one rule, under a heading such as [rules.hockey]")
            if key in cls.model_fields and isinstance(value, dict):
                raise ValueError(f"'{key}' is a setting of [rules], so a rule needs another name")
            if key not in cls.model_fields and not isinstance(value, dict):
                hint = suggestion(key, cls.model_fields) or f"; a rule is a table, as in [rules.{key}]"
                raise ValueError(f"unknown key '{key}'{hint}")
        return raw

    @model_validator(mode="after")
    def _something_to_try(self) -> Self:
        if not (self.named or self.beside):
            raise ValueError("has nothing to try; give a rule, under a heading such as [rules.hockey]")
        return self

    @property
    def named(self) -> dict[str, Rule]:
        return self.__pydantic_extra__ or {}


class RuleTables(Table):
    feedback: Feedback | None = None
    rules: Rules | None = None
