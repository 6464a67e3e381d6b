"""The tables that ask for the discounted optimum, its analytic side and its upper bound."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import Field, ValidationInfo, WrapValidator, model_validator

from harvest.case.schema.fields import (
    Bound,
    Final,
    Formula,
    Inequality,
    Positive,
    StateName,
    Table,
    Text,
    Value,
    scope_of,
)
from harvest.errors import nearest


class _Free(Value):
    """A horizon that is to be chosen, and has no limit."""


def _horizon(raw: Any, number: Callable[[Any], Value], info: ValidationInfo) -> Value:
    word = raw.strip() if isinstance(raw, str) else ""
    endless = word.casefold() in ("infinite", "infinity")
    if word.isalpha() and not endless and word not in scope_of(info).kinds and nearest(word, ["free"]):
        if word.casefold() != "free":
            raise ValueError(f"unknown name '{word}'; did you mean 'free'?")
        return _Free(math.inf)
    horizon = number(math.inf if endless else raw)
    if horizon <= 0:
        raise ValueError(f'must be above zero, or "infinite"; not {horizon:g}')
    return horizon


class Dynamic(Table):
    """Maximise the present value of profit from the initial state."""

    horizon: Annotated[Bound, WrapValidator(_horizon)] = Field(
        default_factory=lambda: Value(math.inf),
        description='"infinite" (the default), the last time, or "free" for the best one',
    )
    final: dict[StateName, Final] = Field(
        {}, description='States to reach at the horizon: 40, ">= 40" or "<= 40"'
    )
    salvage: Formula | None = Field(
        None, description="What the states left at a finite horizon are worth then"
    )
    time_limit: Positive = Field(
        default_factory=lambda: Value(600.0), description="Seconds before the best policy so far is returned"
    )

    @property
    def free(self) -> bool:
        """Whether the horizon is to be chosen. `horizon` is then inf."""
        return isinstance(self.horizon, _Free)

    @property
    def ends(self) -> bool:
        return self.free or math.isfinite(self.horizon)

    @model_validator(mode="after")
    def _has_an_end(self) -> Self:
        if not self.ends and (self.final or self.salvage):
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
