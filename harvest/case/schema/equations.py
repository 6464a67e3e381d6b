"""The tables that state a model: parameters, states, efforts and economics."""

from __future__ import annotations

import math
from typing import Annotated, Any

from pydantic import Discriminator, Field, StrictBool, Tag

from harvest.case.schema.fields import Bound, Formula, Number, StateName, Table, Text, Value

_ZERO, _INFINITE = Value(0.0), Value(math.inf)


class Named(Table):
    label: Text = Field("", description="What reports and figures call it")
    unit: Text = Field("", description="Its unit, for reports and figures")


class Parameter(Named):
    """A constant of the model."""

    value: Number = Field(description="A number, or an expression in other parameters")


class Bounded(Named):
    min: Bound = Field(default_factory=lambda: _ZERO, description="The lowest value allowed; default 0")
    max: Bound = Field(default_factory=lambda: _INFINITE, description="The highest value allowed")


class State(Bounded):
    """A stock, or anything else that follows a differential equation."""

    rate: Formula = Field(description="The state's derivative in time")
    initial: Number | None = Field(None, description="Its value at t = 0")
    living: StrictBool | None = Field(
        None, description="Whether reports speak of it as a population; default: judged from its rate"
    )


def _shape(raw: Any) -> str:
    return "<table>" if isinstance(raw, dict) else "<value>"


Catch = Annotated[
    Annotated[Formula, Tag("<value>")] | Annotated[dict[StateName, Formula], Tag("<table>")],
    Discriminator(_shape),
]


class Effort(Bounded):
    """A control: what the harvester chooses."""

    value: Number | None = Field(None, description="The effort held where it is not optimised; default min")
    catch: Catch | None = Field(None, description="Catch per unit time: one expression, or a table by stock")
    revenue: Formula | None = Field(None, description="Revenue per unit time")
    cost: Formula | None = Field(None, description="Cost per unit time")

    @property
    def held(self) -> Value:
        if self.value is not None:
            return self.value
        return self.min if math.isfinite(self.min) else Value(min(0.0, self.max))


class Economics(Table):
    """What is maximised, and how the future is weighed."""

    discount: Number | None = Field(None, description="The continuous discount rate")
    profit: Formula | None = Field(
        None, description="The flow to maximise; default all revenue less all cost"
    )
    currency: Text = Field("", description="The unit of money, for reports and figures")
