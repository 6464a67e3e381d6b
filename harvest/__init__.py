"""Optimal control and economics of harvested populations, with the evidence for each answer.

The public API is the names in `__all__`. Every module beneath this one is private and may change.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from harvest.errors import CaseError
from harvest.results import Check, Result
from harvest.study import homes

if TYPE_CHECKING:
    from harvest.case.case import Case
    from harvest.case.load import load
    from harvest.ecology.continuation.bifurcation import bifurcation
    from harvest.ecology.continuation.stability_map import stability_map
    from harvest.ecology.equilibria.analysis import equilibria
    from harvest.ecology.persistence.analysis import persistence
    from harvest.ecology.simulate import simulate
    from harvest.economics.appraise import appraise
    from harvest.optimal.dynamic.analysis import dynamic
    from harvest.optimal.pontryagin.analysis import singular_path
    from harvest.optimal.static import static
    from harvest.published.compare import compare
    from harvest.study.run import Results, run
    from harvest.study.sweep import sweep
    from harvest.study.uncertainty import uncertainty

__version__ = "0.1.0"

# Imported on first use, so that `harvest --help` and `harvest check` start quickly.
_HOMES = {"Case": "case.case", "load": "case.load", "Results": "study.run", "run": "study.run"}
_HOMES |= {name: module for module, name in homes.HOMES.values()}

__all__ = [
    "Case",
    "CaseError",
    "Check",
    "Result",
    "Results",
    "appraise",
    "bifurcation",
    "compare",
    "dynamic",
    "equilibria",
    "load",
    "persistence",
    "run",
    "simulate",
    "singular_path",
    "stability_map",
    "static",
    "sweep",
    "uncertainty",
]

Result._presenter = lambda: importlib.import_module("harvest.report.presenter")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'harvest' has no attribute '{name}'")
    return getattr(importlib.import_module(f"harvest.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
