"""The rows that hold a publication's printed values."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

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

VALUE = "present_value"
PRICES = ("λ_", "lambda_")  # before a state's name, either makes that of its shadow price
_FIGURES = {  # the names of those that an analysis has to itself
    "fit": r"nll|(?:MSY|[BF]_MSY|sigma|initial)(?:_\w+)?",
    "feedback": r"escapement|threshold|noise_cost|collapse|(?:target|mean)_\w+",
    "rules": r"mean_yield|yield_variation|closure(?:_once)?|risk(?:_once|_average|_worst)?",
}
_HAVE_PRICES, _PATHS = ("static", "dynamic", "singular"), ("dynamic", "simulation")


def price_names(states: Iterable[str]) -> list[str]:
    return [prefix + state for state in states for prefix in PRICES]


def _printed(raw: object) -> Printed:
    if not isinstance(raw, str):
        raise ValueError('must be in quotes, as in "0.250", so that its printed digits are kept')
    if printed := read_printed(raw):
        return printed
    fix = f'; write "{other.text}"' if (other := read_printed(raw, ",")) else ""
    raise ValueError(f'"{raw}" is not a number{fix}')


def _counted(rank: int) -> int:
    if rank < 1:
        raise ValueError("is counted from 1")
    return rank


def _quantity(raw: object, info: ValidationInfo) -> Expression:
    """Some points have names of their own, unless the case has taken them."""
    scope, at = scope_of(info), info.data.get("at")
    prices = price_names(name for name, kind in scope.kinds.items() if kind == "state")
    places = {
        "upper": ("bound",),
        VALUE: (*_PATHS, "feedback", "rules"),
        **dict.fromkeys(prices, _HAVE_PRICES),
    }
    own = {name: "definition" for name in places if name != "upper" or at == "bound"}
    if at in _FIGURES and isinstance(raw, str):
        own |= dict.fromkeys(re.findall(rf"\b(?:{_FIGURES[at]})\b", raw), "definition")
    expression = replace(scope, kinds={**own, **scope.kinds}).expression(raw)
    for name in sorted(expression.names & places.keys() - scope.kinds.keys()):
        if at and at not in places[name]:
            raise ValueError(f"{name} needs at = " + " or ".join(f'"{place}"' for place in places[name]))
    return expression


def _time(raw: object) -> float | Printed:
    """The end is infinity."""
    if raw == "end":
        return math.inf
    time = read_printed(raw) if isinstance(raw, str) else float(raw) if type(raw) in (int, float) else None  # type: ignore[arg-type]
    if time is None or not 0 <= (time if isinstance(time, float) else time.value) < math.inf:
        raise ValueError('must be a time from 0 on, in quotes if it was rounded; or "end"')
    return time


def _switch(raw: object, info: ValidationInfo) -> tuple[str | None, int]:
    effort, rank = next(iter(raw.items())) if isinstance(raw, dict) and len(raw) == 1 else (None, raw)
    if type(rank) is not int or rank < 1:
        raise ValueError("must count the switch from 1: as in 2, or { E = 2 } for those of one effort")
    if effort is not None and scope_of(info).kinds.get(effort) != "effort":
        raise ValueError(f"no effort is named '{effort}'")
    return effort, rank


Time = Annotated[float | Printed, PlainValidator(_time), WithJsonSchema({"type": ["number", "string"]})]
Switch = Annotated[
    tuple[str | None, int], PlainValidator(_switch), WithJsonSchema({"type": ["integer", "object"]})
]
Quantity = Annotated[Expression, PlainValidator(_quantity), WithJsonSchema({"type": ["number", "string"]})]
Rank = Annotated[StrictInt, AfterValidator(_counted)]
Place = Literal[
    "equilibrium",
    "static",
    "dynamic",
    "singular",
    "msy",
    "open_access",
    "hopf",
    "fold",
    "branch",
    "flip",
    "torus",
    "bound",
    "simulation",
    "fit",
    "feedback",
    "rules",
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
    time: Time | None = Field(None, description='The time on the path that is meant, or "end"')
    switch: Switch | None = Field(
        None, description="Instead of a time: a switch of the optimal policy, counted from 1"
    )
    eigenvalue: Rank | None = Field(
        None, description="Instead of a quantity: an eigenvalue, counted from the largest real part"
    )
    multiplier: Rank | None = Field(
        None, description="Instead of a quantity: a map's multiplier, counted from the largest modulus"
    )
    part: Literal["real", "imaginary", "modulus"] = Field(
        "real", description="Which part of the eigenvalue or multiplier"
    )
    coefficient: Rank | None = Field(
        None, description="Instead of a quantity: k for a_k in λ^n + a_1 λ^(n-1) + … + a_n"
    )
    set: Toml = Field({}, description="This row's inputs; a string is a printed, hence rounded, input")
    scenario: ScenarioName | None = Field(None, description="The scenario that the row belongs to")
    rule: Text = Field("", description='With at = "rules": the name of the rule that is meant')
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

    @property
    def rank(self) -> int | None:
        """A map's eigenvalues are its multipliers."""
        return self.eigenvalue or self.multiplier

    @property
    def timed(self) -> bool:
        return self.time is not None or self.switch is not None

    @model_validator(mode="before")
    @classmethod
    def _time_of_a_switch(cls, raw: Any) -> Any:
        wanted = isinstance(raw, dict) and ("switch" in raw or raw.get("time") == "end")
        return {"at": "dynamic", "quantity": "t", **raw} if wanted else raw

    @model_validator(mode="after")
    def _on_a_path(self) -> Self:
        if self.switch is not None and (self.time is not None or self.at != "dynamic"):
            raise ValueError('switch goes with at = "dynamic", and takes the place of time')
        if self.time is not None and self.at not in _PATHS:
            raise ValueError(
                'time needs at = "dynamic" for the optimal path, or "simulation" for held efforts'
            )
        if (self.timed or self.at == "simulation") and (self.quantity is None or self.implies):
            raise ValueError("a point on a path is no equilibrium: it takes a quantity, and no implies")
        if self.at == "simulation" and not self.timed and self.quantity and VALUE not in self.quantity.names:
            raise ValueError(f'at = "simulation" needs a time, unless the quantity is {VALUE}')
        return self

    @model_validator(mode="after")
    def _one_subject(self) -> Self:
        if [self.quantity, self.eigenvalue, self.multiplier, self.coefficient].count(None) != 3:
            raise ValueError("needs exactly one of quantity, eigenvalue, multiplier and coefficient")
        if self.at == "bound" and (self.quantity is None or self.implies):
            raise ValueError('at = "bound" takes a quantity, such as "upper", and no implies')
        if self.at == "fit" and (self.quantity is None or self.implies or self.set):
            raise ValueError(
                'at = "fit" takes a quantity, and no implies or set; for another fit, name a scenario'
            )
        if self.at in ("feedback", "rules") and (self.quantity is None or self.implies):
            raise ValueError(f'at = "{self.at}" takes a quantity, such as "{VALUE}", and no implies')
        if self.rule and self.at != "rules":
            raise ValueError('rule goes with at = "rules"')
        if self.part != "real" and self.rank is None:
            raise ValueError("part goes with eigenvalue or multiplier")
        if self.implies and self.quantity is None:
            raise ValueError("implies goes with quantity")
        if self.optimum and self.at not in ("equilibrium", *_HAVE_PRICES) and not self.implies:
            raise ValueError("optimum needs the claimed point: an equilibrium's efforts in set, or implies")
        if any(relation.sign == "==" for relation in self.where):
            raise ValueError("where takes inequalities; for a stock that is zero, use absent")
        return self


class PublishedTables(Table):
    published: tuple[Published, ...] = Field((), description="Printed values to recompute")
