"""The tables that ask for the discounted optimum, its analytic side and its upper bound."""

from __future__ import annotations

import math
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from harvest.case.schema.fields import (
    Bound,
    Formula,
    Inequality,
    Number,
    Positive,
    StateName,
    Table,
    Text,
    Value,
)


def _infinite(raw: Any) -> Any:
    return math.inf if isinstance(raw, str) and raw.strip().casefold() in ("infinite", "infinity") else raw


def _ahead(horizon: Value) -> Value:
    if horizon <= 0:
        raise ValueError(f'must be above zero, or "infinite"; not {horizon:g}')
    return horizon


class Dynamic(Table):
    """Maximise the present value of profit from the initial state."""

    horizon: Annotated[Bound, BeforeValidator(_infinite), AfterValidator(_ahead)] = Field(
        default_factory=lambda: Value(math.inf), description='"infinite" (the default), or the last time'
    )
    final: dict[StateName, Number] = Field({}, description="States to reach at a finite horizon")
    salvage: Formula | None = Field(
        None, description="What the states left at a finite horizon are worth then"
    )
    time_limit: Positive = Field(
        default_factory=lambda: Value(600.0), description="Seconds before the best policy so far is returned"
    )

    @model_validator(mode="after")
    def _has_an_end(self) -> Self:
        if math.isinf(self.horizon) and (self.final or self.salvage):
            raise ValueError(
                f"{'final' if self.final else 'salvage'} needs a finite horizon, as in horizon = 50"
            )
        return self


class HandFormula(Table):
    """A formula for the singular equilibrium that was derived by hand, to be set against the model's own."""

    label: Text = Field(description="What the formula is")
    price_of: StateName | None = Field(None, description="The state whose shadow price `equals` gives")
    equals: Formula | None = Field(None, description="That shadow price, in current value")
    equation: Inequality | None = Field(None, description='Instead: an equation, as in "left == right"')
    note: Text = Field("", description="A remark to print beside the verdict")

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        priced = (self.price_of is not None, self.equals is not None)
        if priced != ((False, False) if self.equation else (True, True)):
            raise ValueError("give either price_of and equals, or equation")
        if self.equation and self.equation.sign != "==":
            raise ValueError(f"the equation needs ==, not {self.equation.sign}")
        return self


class SingularPath(Table):
    """Derive Pontryagin's conditions and find their steady states."""

    formulas: tuple[HandFormula, ...] = Field((), description="Formulas derived by hand, to be checked")


class UpperBound(Table):
    """Prove a present value that no policy exceeds."""


class DynamicTables(Table):
    singular_path: SingularPath | None = None
    dynamic: Dynamic | None = None
    bound: UpperBound | None = None
