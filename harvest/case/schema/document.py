"""A whole case file, after merging."""

from __future__ import annotations

from typing import Any

from pydantic import Field, StrictInt

from harvest.case.schema.dynamic import DynamicTables
from harvest.case.schema.ecology import EcologyTables
from harvest.case.schema.equations import Economics, Effort, Parameter, State
from harvest.case.schema.fields import Formula, Inequality, Table, Text
from harvest.case.schema.published import PublishedTables
from harvest.case.schema.static import StaticTables
from harvest.case.schema.study import StudyTables

FORMAT = 1


class Scenario(Table):
    """A named variant of the case."""

    label: Text = ""
    set: dict[str, Any] = Field({}, description="What differs from the case, named as for --set")
    only: tuple[Text, ...] | None = Field(None, description="The analyses to run; default: the case's")


class Document(PublishedTables, StudyTables, DynamicTables, StaticTables, EcologyTables):
    """A Harvest case or model."""

    format: StrictInt = FORMAT
    title: Text = ""
    source: Text = Field("", description="Where the model or the question comes from")
    assumptions: tuple[Text, ...] = Field((), description="What the source leaves unsaid, and was chosen")
    time_unit: Text = Field("", description='The unit of time, in the singular, such as "year"')
    model: Text = Field("", description="A bundled model's name, or a path relative to this file")

    parameters: dict[str, Parameter] = {}
    definitions: dict[str, Formula] = {}
    states: dict[str, State] = Field(min_length=1)
    efforts: dict[str, Effort] = {}
    economics: Economics = Economics()
    constraints: dict[str, Inequality] = {}
    scenarios: dict[str, Scenario] = {}
