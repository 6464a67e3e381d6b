"""Optimal control and economics of harvested populations, with the evidence for each answer.

The public API is the names in `__all__`. Every module beneath this one is private and may change.
"""

from __future__ import annotations

import functools
import importlib
import sys
from typing import TYPE_CHECKING, Any

from harvest.errors import CaseError as CaseError
from harvest.registry import ANALYSES as _ANALYSES
from harvest.released import GoneModules as _GoneModules
from harvest.results import Check as Check, Presented as _Presented, Result as Result
from harvest.threads import exclusive as _exclusive

__version__ = "0.1.0"

_Presented._presenter = _exclusive()(lambda: importlib.import_module("harvest.report.presenter"))
sys.meta_path.append(_GoneModules())

if TYPE_CHECKING:
    from harvest.case.case import Case as Case
    from harvest.case.load import load as load
    from harvest.registry import *  # noqa: F403 (each analysis's function)
    from harvest.study.run import Results as Results, run as run
else:
    # Imported on first use, so that `harvest --help` and `harvest check` start quickly.
    _HOMES = {"Case": "case.case", "load": "case.load", "Results": "study.run", "run": "study.run"}
    _HOMES |= {entry.function: entry.module for entry in _ANALYSES.values()}
    __all__ = sorted(["CaseError", "Check", "Result", *_HOMES])

    @functools.cache
    @_exclusive()  # two threads that import one library at once can each meet it half made
    def _home(module: str) -> Any:
        return importlib.import_module(f"harvest.{module}")

    @functools.cache
    def _loading(name: str) -> Any:
        """An analysis that takes whatever `load` does, as well as a case."""

        @functools.wraps(function := getattr(_home(_HOMES[name]), name))
        def analysis(case: Any, *args: Any, **kwargs: Any) -> Any:
            return function(_home("case.load").as_case(case), *args, **kwargs)

        analysis.__module__ = __name__  # where pickle will look for it
        return analysis

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'harvest' has no attribute '{name}'")
        is_analysis = any(entry.function == name for entry in _ANALYSES.values())
        return _loading(name) if is_analysis else getattr(_home(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return __all__
