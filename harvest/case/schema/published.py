"""The rows that hold a publication's printed values."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    PlainValidator,
    StrictBool,
    StrictInt,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from harvest.case.expressions.expression import Expression
from harvest.case.schema.fields import (
    EffortName,
    Formula,
    Inequality,
    OneOrMore,
    ScenarioName,
    StateName,
    Table,
    Text,
    scope_of,
)
from harvest.case.text.printed import Printed, read_printed
from harvest.case.text.source import Toml


def _printed(raw: object) -> Printed:
    if not isinstance(raw, str):
        raise ValueError('must be in quotes, as in "0.250", so that its printed digits are kept')
    if printed := read_printed(raw):
        return printed
    fix = f'; write "{other.text}"' if (other := read_printed(raw, ",")) else ""
    raise ValueError(f'"{raw}" is not a number{fix}')


def _within_order(rank: int, info: ValidationInfo) -> int:
    order = list(scope_of(info).kinds.values()).count("state")
    if not 1 <= rank <= order:
        raise ValueError(f"must be from 1 to {order}, the number of states")
    return rank


def _quantity(raw: object, info: ValidationInfo) -> Expression:
    scope = scope_of(info)
    if info.data.get("at") == "bound":
        scope = replace(scope, kinds={"upper": "definition", **scope.kinds})
    return scope.expression(raw)


Quantity = Annotated[Expression, PlainValidator(_quantity), WithJsonSchema({"type": ["number", "string"]})]
Rank = Annotated[StrictInt, AfterValidator(_within_order)]
Place = Literal[
    "equilibrium", "static", "dynamic", "singular", "msy", "open_access", "hopf", "fold", "branch", "bound"
]


class Published(Table):
    """One printed number, and how to recompute it."""

    label: Text = Field("", description="What the number is")
    printed: Annotated[Printed, PlainValidator(_printed), WithJsonSchema({"type": "string"})] = Field(
        description="The number as printed, in quotes so that its digits are kept"
    )
    at: Place = Field("equilibrium", description="The kind of point at which it is evaluated")
    quantity: Quantity | None = Field(
        None, description="An expression in states, efforts, parameters, definitions and profit"
    )
    eigenvalue: Rank | None = Field(
        None, description="Instead of a quantity: an eigenvalue, counted from the largest real part"
    )
    part: Literal["real", "imaginary"] = Field("real", description="Which part of the eigenvalue")
    coefficient: Rank | None = Field(
        None, description="Instead of a quantity: k for a_k in λ^n + a_1 λ^(n-1) + … + a_n"
    )
    set: Toml = Field({}, description="This row's inputs; a string is a printed, hence rounded, input")
    scenario: ScenarioName | None = Field(None, description="The scenario that the row belongs to")
    absent: Annotated[tuple[StateName, ...] | None, OneOrMore] = Field(
        None, description="The stocks that are zero at the point meant; [] insists that none is"
    )
    where: Annotated[tuple[Inequality, ...], OneOrMore] = Field(
        (), description="Inequalities that pick out the point meant, where there are several"
    )
    implies: EffortName | None = Field(
        None, description="An effort: also find the value of it that gives the printed number"
    )
    optimum: StrictBool = Field(False, description="The publication claims this point as the optimum")
    explained_by: Formula | None = Field(None, description="An expression that reproduces a wrong value")
    note: Text = Field("", description="Why it differs, or anything else that a reader should know")

    @model_validator(mode="after")
    def _one_subject(self) -> Self:
        if [self.quantity, self.eigenvalue, self.coefficient].count(None) != 2:
            raise ValueError("needs exactly one of quantity, eigenvalue and coefficient")
        if self.at == "bound" and (self.quantity is None or self.implies):
            raise ValueError('at = "bound" takes a quantity, such as "upper", and no implies')
        if self.part != "real" and self.eigenvalue is None:
            raise ValueError("part goes with eigenvalue")
        if self.implies and self.quantity is None:
            raise ValueError("implies goes with quantity")
        if self.optimum and self.at != "equilibrium" and not self.implies:
            raise ValueError("optimum needs the claimed point: an equilibrium's efforts in set, or implies")
        if any(relation.sign == "==" for relation in self.where):
            raise ValueError("where takes inequalities; for a stock that is zero, use absent")
        return self


class PublishedTables(Table):
    published: tuple[Published, ...] = Field((), description="Printed values to recompute")
