"""Where each analysis lives. It is imported on first use, so that a run loads only what it needs."""

from __future__ import annotations

import importlib
from collections.abc import Callable

from harvest.results import Result

# By key in the results: the module, and the function's public name.
HOMES = {
    "equilibria": ("ecology.equilibria.analysis", "equilibria"),
    "simulate": ("ecology.simulate", "simulate"),
    "bifurcation": ("ecology.continuation.bifurcation", "bifurcation"),
    "stability_map": ("ecology.continuation.stability_map", "stability_map"),
    "persistence": ("ecology.persistence.analysis", "persistence"),
    "static": ("optimal.static", "static"),
    "singular_path": ("optimal.pontryagin.analysis", "singular_path"),
    "dynamic": ("optimal.dynamic.analysis", "dynamic"),
    "economics": ("economics.appraise", "appraise"),
    "published": ("published.compare", "compare"),
    "sweep": ("study.sweep", "sweep"),
    "uncertainty": ("study.uncertainty", "uncertainty"),
}


def function_of(analysis: str) -> Callable[..., Result]:
    module, name = HOMES[analysis]
    return getattr(importlib.import_module(f"harvest.{module}"), name)
