"""Where each analysis lives. It is imported on first use, so that a run loads only what it needs."""

from __future__ import annotations

import importlib
from collections.abc import Callable

from harvest.results import Result

# By key in the results: the module, and the function's public name.
HOMES = {
    "equilibria": ("ecology.equilibria", "equilibria"),
    "simulate": ("ecology.simulate", "simulate"),
    "bifurcation": ("ecology.bifurcation", "bifurcation"),
    "stability_map": ("ecology.stability_map", "stability_map"),
    "persistence": ("ecology.persistence", "persistence"),
    "static": ("optimal.static", "static"),
    "singular_path": ("optimal.singular_path", "singular_path"),
    "dynamic": ("optimal.dynamic", "dynamic"),
    "economics": ("economics.appraise", "appraise"),
    "published": ("published.compare", "compare"),
    "sweep": ("study.sweep", "sweep"),
    "uncertainty": ("study.uncertainty", "uncertainty"),
}


def function_of(analysis: str) -> Callable[..., Result]:
    module, name = HOMES[analysis]
    return getattr(importlib.import_module(f"harvest.{module}"), name)
