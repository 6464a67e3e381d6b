"""The words and figures of each analysis, in a module named for its key.

Each has `summary(result)`, its answer in sentences, and `section(result)`, the evidence as blocks. For the
report's opening it may also have:

- `leading(results)`: the findings that follow its answer, when that opens the report;
- `beside(results, lead)`: its findings beside an optimum, in place of its first sentence;
- `evidence(result)`: what its checks do and do not show.
"""

from __future__ import annotations

import importlib
import re
from types import ModuleType

from harvest.registry import ANALYSES
from harvest.results import Result

ORDER = sorted(ANALYSES, key=lambda key: ANALYSES[key].telling.order)


def key_of(result: Result) -> str:
    """`SingularPathResult` is the result of `singular_path`."""
    return re.sub(r"(?<!^)(?=[A-Z])", "_", type(result).__name__.removesuffix("Result")).lower()


def wording(key: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{key}")


def summary(key: str, result: Result) -> list[str]:
    return [] if result.status == "failed" else list(filter(None, wording(key).summary(result)))
