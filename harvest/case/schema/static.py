"""The table that asks for the static optimum."""

from __future__ import annotations

from pydantic import Field, StrictBool

from harvest.case.schema.fields import Table


class Static(Table):
    """Maximise the profit at a stable equilibrium."""

    coexist: StrictBool = Field(True, description="Every stock stays present; false allows extinction")


class StaticTables(Table):
    static: Static | None = None
