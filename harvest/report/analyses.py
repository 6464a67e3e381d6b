"""For each analysis, its short name and the module that words it."""

from __future__ import annotations

import importlib
import re
from typing import Any

from harvest.results import Result

# The most decisive first, which is their order in a report.
_WORDING = {
    "dynamic": ("Policy", "sections.dynamic"),
    "static": ("Static", "sections.static"),
    "published": ("Published", "sections.published"),
    "economics": ("Economics", "sections.economics"),
    "uncertainty": ("Risk", "studies.sections"),
    "sweep": ("Sweep", "studies.sections"),
    "singular_path": ("Singular", "sections.singular_path"),
    "persistence": ("Survival", "ecology.sections"),
    "equilibria": ("Equilibria", "ecology.sections"),
    "bifurcation": ("Branches", "ecology.sections"),
    "stability_map": ("Map", "ecology.sections"),
    "simulate": ("Simulation", "ecology.sections"),
}
ORDER = tuple(_WORDING)
# Whose figure says most at a glance.
_TELLING = ("dynamic", "static", "uncertainty", "sweep", "bifurcation", "stability_map", "simulate")
BY_FIGURE = (*_TELLING, "persistence", "economics", "equilibria", "published")


def key_of(result: Result) -> str:
    """`StabilityMapResult` is the result of `stability_map`."""
    return re.sub(r"(?<!^)(?=[A-Z])", "_", type(result).__name__.removesuffix("Result")).lower()


def short_name(key: str) -> str:
    return _WORDING[key][0]


def wording(key: str) -> Any:
    """A module with `summary(result)` and `section(result)`."""
    return importlib.import_module(f"harvest.report.{_WORDING[key][1]}")


def summary(key: str, result: Result) -> list[str]:
    return [] if result.status == "failed" else list(filter(None, wording(key).summary(result)))
