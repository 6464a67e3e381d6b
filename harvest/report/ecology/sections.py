"""The summary and the report section of any analysis of the ecology."""

from __future__ import annotations

from typing import Any

from harvest.report.analyses import key_of
from harvest.report.document import Section
from harvest.report.ecology import bifurcation, equilibria, persistence, simulate, stability_map
from harvest.results import Result

_WORDING: dict[str, Any] = {
    "equilibria": equilibria,
    "simulate": simulate,
    "bifurcation": bifurcation,
    "stability_map": stability_map,
    "persistence": persistence,
}


def summary(result: Result) -> list[str]:
    return _WORDING[key_of(result)].summary(result)


def section(result: Result) -> Section:
    return _WORDING[key_of(result)].section(result)
