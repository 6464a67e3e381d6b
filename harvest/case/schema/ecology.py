"""The tables that ask for an analysis of the ecology."""

from __future__ import annotations

from pydantic import Field

from harvest.case.schema.fields import InputName, Number, Positive, Table


class Equilibria(Table):
    """Find every nonnegative equilibrium, with the efforts held."""


class Simulate(Table):
    """Follow the stocks from their initial state, with the efforts held."""

    until: Positive | None = Field(None, description="The last time; default: until the stocks settle")


class Bifurcation(Table):
    """Follow the equilibria as one parameter or effort varies."""

    parameter: InputName = Field(description="A parameter or an effort")
    range: tuple[Number, Number] = Field(description="Its lowest and highest value")


class EcologyTables(Table):
    equilibria: Equilibria | None = None
    simulate: Simulate | None = None
    bifurcation: Bifurcation | None = None
