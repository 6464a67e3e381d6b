"""The table that asks for the discounted optimum."""

from __future__ import annotations

import math
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from harvest.case.schema.fields import Bound, Formula, Number, Positive, StateName, Table, Value


def _infinite(raw: Any) -> Any:
    return math.inf if isinstance(raw, str) and raw.strip().casefold() == "infinite" else raw


class Dynamic(Table):
    """Maximise the present value of profit from the initial state."""

    horizon: Annotated[Bound, BeforeValidator(_infinite)] = Field(
        default_factory=lambda: Value(math.inf), description='"infinite" (the default), or the last time'
    )
    final: dict[StateName, Number] = Field({}, description="States to reach at a finite horizon")
    salvage: Formula | None = Field(
        None, description="What the states left at a finite horizon are worth then"
    )
    time_limit: Positive = Field(
        default_factory=lambda: Value(600.0), description="Seconds before the best policy so far is returned"
    )


class DynamicTables(Table):
    dynamic: Dynamic | None = None
