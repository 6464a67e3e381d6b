"""The analyses, and the data that each needs from a case."""

from __future__ import annotations

import math
from collections.abc import Iterable

from harvest.case.schema.document import Document
from harvest.case.text.source import Fault
from harvest.errors import CaseError, Diagnostic, suggestion

# In the order in which they run.
_NEEDS = {
    "equilibria": (),
    "simulate": ("initial",),
    "bifurcation": ("axis",),
    "stability_map": ("axes",),
    "persistence": (),
    "static": ("efforts", "profit"),
    "singular_path": ("efforts", "profit", "discount"),
    "dynamic": ("efforts", "profit", "discount", "initial"),
    "economics": ("efforts", "profit"),
    "published": ("table",),
    "sweep": ("table", "efforts", "profit"),
    "uncertainty": ("table", "efforts", "profit"),
}
ANALYSES = tuple(_NEEDS)


def chosen(names: str | Iterable[str], case_name: str) -> tuple[str, ...]:
    """The analyses that `--only` names."""
    words = names.split(",") if isinstance(names, str) else names
    found = tuple(word.strip().replace("-", "_") for word in words if word.strip())
    for name in found or ("",):
        if name not in ANALYSES:
            hint = suggestion(name, ANALYSES) or f"; choose from {', '.join(ANALYSES)}"
            raise CaseError(Diagnostic(case_name, "--only", f"no analysis is named '{name}'{hint}"))
    return found


def requested(document: Document) -> tuple[str, ...]:
    """The analyses that have a table in the case. [economics] holds data, and asks for nothing."""
    return tuple(name for name in ANALYSES if name != "economics" and getattr(document, name, None))


def lacks(document: Document, analysis: str) -> list[Fault]:
    """What the case is missing for `analysis`; empty when it can run."""
    needs, faults = _NEEDS[analysis], list[Fault]()
    why = f"is missing, and [{analysis}] needs it"
    if "table" in needs and analysis not in requested(document):
        faults.append(((analysis,), "the case has no such table"))
    if "axis" in needs and not (document.efforts or getattr(document.bifurcation, "parameter", None)):
        faults.append(((analysis, "parameter"), "is missing, and the model has no effort to vary"))
    if "axes" in needs and len(getattr(document.stability_map, "parameters", None) or document.efforts) < 2:
        faults.append(((analysis, "parameters"), "is missing; name two parameters or efforts"))
    if "initial" in needs:
        faults += [
            (("states", name, "initial"), why) for name, s in document.states.items() if s.initial is None
        ]
    if "efforts" in needs and not document.efforts:
        faults.append((("efforts",), why))
    priced = any(effort.revenue or effort.cost for effort in document.efforts.values())
    if "profit" in needs and not priced and document.economics.profit is None:
        faults.append((("economics", "profit"), f"{why}; give it, or an effort's revenue and cost"))
    finite = document.dynamic is not None and math.isfinite(document.dynamic.horizon)
    if "discount" in needs and not finite:
        if document.economics.discount is None:
            faults.append((("economics", "discount"), why))
        elif document.economics.discount <= 0:
            cause = "must be above zero for an infinite horizon; for the undiscounted long run, use [static]"
            faults.append((("economics", "discount"), cause))
    return faults


def unmet_requests(document: Document) -> list[Fault]:
    """One fault for each key that some requested analysis lacks."""
    faults = dict(fault for analysis in reversed(requested(document)) for fault in lacks(document, analysis))
    return list(faults.items())
