"""Which analyses a case asks for, and whether it has the data that their entries need."""

from __future__ import annotations

from collections.abc import Iterable

from harvest.case.schema.document import Document
from harvest.case.text.source import Fault
from harvest.errors import refusal, suggestion
from harvest.registry import ANALYSES


def chosen(names: str | Iterable[str], case_name: str) -> tuple[str, ...]:
    """The analyses that `--only` names."""
    words = names.split(",") if isinstance(names, str) else names
    found = tuple(word.strip().replace("-", "_") for word in words if word.strip())
    for name in found or ("",):
        if name not in ANALYSES:
            hint = suggestion(name, ANALYSES) or f"; choose from {', '.join(ANALYSES)}"
            raise refusal(case_name, "--only", f"no analysis is named '{name}'{hint}")
    return found


def requested(document: Document) -> tuple[str, ...]:
    """The analyses that have a table in the case, but for those whose table only holds data."""
    return tuple(key for key, entry in ANALYSES.items() if entry.runs != "follows" and getattr(document, key))


def lacks(document: Document, analysis: str) -> list[Fault]:
    """What the case is missing for `analysis`; empty when it can run."""
    needs, table, faults = ANALYSES[analysis].needs, getattr(document, analysis), list[Fault]()
    why = f"is missing, and [{analysis}] needs it"
    if "table" in needs and not table:
        faults.append(((analysis,), "the case has no such table"))
    if "axis" in needs and not (document.efforts or getattr(table, "parameter", None)):
        faults.append(((analysis, "parameter"), "is missing, and the model has no effort to vary"))
    if "axes" in needs and len(getattr(table, "parameters", None) or document.efforts) < 2:
        faults.append(((analysis, "parameters"), "is missing; name two parameters or efforts"))
    if "initial" in needs:
        faults += [
            (("states", name, "initial"), why) for name, s in document.states.items() if s.initial is None
        ]
    if "efforts" in needs and not document.efforts:
        faults.append((("efforts",), why))
    priced = any(effort.revenue or effort.cost for effort in document.accounts.values())
    if "profit" in needs and not priced and document.economics.profit is None:
        faults.append((("economics", "profit"), f"{why}; give it, or an effort's revenue and cost"))
    ends = (document.dynamic and document.dynamic.ends) or (analysis == "rules" and table and table.horizon)
    if "discount" in needs and not ends:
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
