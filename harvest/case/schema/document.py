"""A whole case file, after merging."""

from __future__ import annotations

from pydantic import Field, StrictInt

from harvest.case.expressions.expression import Relation
from harvest.case.schema.dynamic import DynamicTables
from harvest.case.schema.ecology import EcologyTables
from harvest.case.schema.equations import (
    Account,
    Constrained,
    Constraint,
    Economics,
    Effort,
    Index,
    Parameter,
    State,
)
from harvest.case.schema.fields import Formula, Table, Text
from harvest.case.schema.fit import FitTables
from harvest.case.schema.published import PublishedTables
from harvest.case.schema.rules import RuleTables
from harvest.case.schema.shocks import Shock
from harvest.case.schema.static import StaticTables
from harvest.case.schema.study import StudyTables
from harvest.case.text.source import Toml

FORMAT = 1
STATEMENT = (
    "indices",
    "parameters",
    "definitions",
    "states",
    "efforts",
    "shocks",
    "economics",
    "constraints",
)  # the model's tables


class Scenario(Table):
    """A named variant of the case."""

    label: Text = Field("", description="What reports call it")
    set: Toml = Field({}, description="What differs from the case, named as for --set")
    only: tuple[Text, ...] | None = Field(None, description="The analyses to run; default: the case's")


class Document(
    PublishedTables, StudyTables, RuleTables, DynamicTables, StaticTables, EcologyTables, FitTables
):
    """A Harvest case or model."""

    format: StrictInt = Field(FORMAT, ge=1, le=FORMAT, description="The version of the file format")
    title: Text = Field("", description="The heading of the report")
    source: Text = Field("", description="Where the model or the question comes from")
    assumptions: tuple[Text, ...] = Field((), description="What the source leaves unsaid, and was chosen")
    time_unit: Text = Field("", description='The unit of time, in the singular, such as "year"')
    model: Text = Field("", description="A bundled model's name, or a path relative to this file")

    indices: dict[str, Index] = Field(
        {}, description='Ranges such as a = "1..15", for families such as "N[a]"'
    )
    parameters: dict[str, Parameter] = Field(
        default_factory=dict, description="Constants: numbers, or expressions in one another"
    )
    definitions: dict[str, Formula] = Field(
        default_factory=dict, description="Named sub-expressions, in any order"
    )
    states: dict[str, State] = Field(min_length=1, description="The stocks, by name")
    efforts: dict[str, Effort] = Field(default_factory=dict, description="The controls, by name")
    shocks: dict[str, Shock] = Field(
        default_factory=dict, description="In discrete time: the random numbers, by name"
    )
    economics: Economics = Economics()
    constraints: dict[str, Constrained] = Field(
        default_factory=dict, description="Relations that bind [static] and [dynamic]"
    )
    scenarios: dict[str, Scenario] = Field(default_factory=dict, description="Named variants of the case")

    @property
    def discrete(self) -> bool:
        return any(state.next for state in self.states.values())

    @property
    def noisy(self) -> bool:
        return bool(self.shocks) or any(state.noise for state in self.states.values())

    @property
    def statement(self) -> dict[str, object]:
        """The tables whose formulas a path meets."""
        return {
            heading: getattr(self, heading)
            for heading in STATEMENT
            if heading not in ("indices", "parameters")
        }

    @property
    def accounts(self) -> dict[str, Account]:
        """Every effort, and then each state that has a catch, a revenue or a cost."""
        return {**self.efforts, **{n: s for n, s in self.states.items() if s.catch or s.revenue or s.cost}}

    @property
    def limits(self) -> dict[str, Constraint]:
        """Every constraint, in its long form."""
        return {
            name: rule if isinstance(rule, Constraint) else Constraint.model_construct(holds=rule)
            for name, rule in self.constraints.items()
        }

    @property
    def plain_constraints(self) -> dict[str, Relation]:
        """Those that hold at every moment."""
        return {name: r.holds for name, r in self.limits.items() if not (r.when or r.holds.is_budget)}
