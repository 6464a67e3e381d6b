"""The rows that hold a publication's printed values."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import Field

from harvest.case.schema.fields import Formula, ScenarioName, Table, Text


class Published(Table):
    """One printed number, and how to recompute it."""

    label: Text = Field("", description="What the number is")
    at: Literal["equilibrium", "static", "dynamic"] = Field(
        "equilibrium", description="Where it is evaluated"
    )
    quantity: Formula = Field(description="An expression in states, efforts, parameters and profit")
    printed: Text = Field(description="The number as printed, in quotes so that its digits are kept")
    set: dict[str, Any] = Field({}, description="This row's inputs; a string is a printed, rounded input")
    scenario: ScenarioName | None = Field(None, description="The scenario that the row belongs to")
    explained_by: Formula | None = Field(None, description="An expression that reproduces a wrong value")
    note: Text = ""


class PublishedTables(Table):
    published: tuple[Published, ...] = ()
