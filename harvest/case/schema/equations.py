"""The tables that state a model: parameters, states, efforts, economics and constraints."""

from __future__ import annotations

import math
from typing import Annotated, Any

from pydantic import AfterValidator, Discriminator, Field, StrictBool, Tag, model_validator

from harvest.case.schema.fields import (
    Bound,
    Formula,
    Limit,
    Number,
    StateName,
    Table,
    Text,
    Truth,
    Value,
    shape_of,
)

_ZERO, _INFINITE = Value(0.0), Value(math.inf)


class Named(Table):
    label: Text = Field("", description="What reports and figures call it")
    unit: Text = Field("", description="Its unit, for reports and figures")


class Parameter(Named):
    """A constant of the model."""

    value: Number = Field(description="A number, or an expression in other parameters")


class Index(Named):
    """What tells the members of a family apart."""

    range: Text = Field(description='Its first and last values, as in "1..15" or "0..n - 1"')

    @model_validator(mode="before")
    @classmethod
    def _short(cls, raw: Any) -> Any:
        return {"range": raw} if isinstance(raw, str) else raw


class Bounded(Named):
    min: Bound = Field(default_factory=lambda: _ZERO, description="The lowest value allowed; default 0")
    max: Bound = Field(default_factory=lambda: _INFINITE, description="The highest value allowed")


Catch = Annotated[
    Annotated[Formula, Tag("<value>")] | Annotated[dict[StateName, Formula], Tag("<table>")],
    Discriminator(shape_of),
]


class Account(Bounded):
    """What an effort takes, earns and costs, whether it is chosen or is itself a state."""

    catch: Catch | None = Field(None, description="Catch per unit time: one expression, or a table by stock")
    revenue: Formula | None = Field(None, description="Revenue per unit time")
    cost: Formula | None = Field(None, description="Cost per unit time")


class State(Account):
    """A stock, or anything else that follows a differential equation or a map."""

    rate: Formula = Field(description="The state's derivative in time")
    next: Formula | None = Field(
        None, description="Instead of `rate`, in discrete time: its value a period later"
    )
    noise: Formula | None = Field(
        None, description="In continuous time: dx = rate dt + noise dW, in Itô's sense"
    )
    initial: Number | None = Field(None, description="Its value at t = 0")
    history: Formula | None = Field(
        None, description="Its value before t = 0, as a formula in t; default `initial`"
    )
    living: StrictBool | None = Field(
        None, description="Whether reports speak of it as a population; default: judged from its rate"
    )

    @model_validator(mode="before")
    @classmethod
    def _one_law(cls, raw: Any) -> Any:
        """A map's `rate` becomes next − x once the case is whole, and so is zero at rest."""
        if not isinstance(raw, dict) or "next" not in raw:
            return raw
        if "rate" in raw:
            raise ValueError("has both rate and next; give rate in continuous time, or next in discrete time")
        return {**raw, "rate": 0}


def _some(limit: Value) -> Value | None:
    if limit <= 0:
        raise ValueError(f"must be above zero, not {limit:g}")
    return None if limit == math.inf else limit


class Effort(Account):
    """A control: what the harvester chooses."""

    value: Number | None = Field(None, description="The effort held where it is not optimised; default min")
    max_change: Annotated[Bound, AfterValidator(_some)] | None = Field(
        None, description="The most that it can change per unit of time, either way, starting from `value`"
    )

    @property
    def held(self) -> Value:
        if self.value is not None:
            return self.value
        return self.min if math.isfinite(self.min) else Value(min(0.0, self.max))


class Economics(Table):
    """What is maximised, and how the future is weighed."""

    discount: Number | None = Field(
        None, description="The discount rate: continuous or, in discrete time, per period"
    )
    profit: Formula | None = Field(
        None, description="The flow to maximise; default all revenue less all cost"
    )
    currency: Text = Field("", description="The unit of money, for reports and figures")


class Constraint(Table):
    """A relation that holds always, or only at some times."""

    holds: Limit = Field(description='The relation, as in "x >= 70"')
    when: Truth | None = Field(None, description='The times at which it holds, as in "t >= 10"; default: all')

    @property
    def text(self) -> str:
        return self.holds.text + (f" when {self.when.text}" if self.when else "")


Constrained = Annotated[
    Annotated[Limit, Tag("<value>")] | Annotated[Constraint, Tag("<table>")], Discriminator(shape_of)
]
