"""The names of a case: what each is, what it depends on, and the order in which to evaluate them."""

from __future__ import annotations

import graphlib
import math
import re
from dataclasses import dataclass
from typing import Any

from harvest.case.expression import Expression, parse
from harvest.case.schema.fields import Scope, to_expression
from harvest.case.source import Key

Fault = tuple[Key, str]

_RESERVED = ("t", "profit", "discount")
_TABLES = {"parameters": "parameter", "definitions": "definition", "states": "state", "efforts": "effort"}


@dataclass(frozen=True)
class Names:
    scope: Scope
    formulas: dict[str, Expression]  # parameters, definitions, `discount` and `profit`, each after its inputs
    faults: list[Fault]


def _table(data: Any, key: str) -> dict[str, Any]:
    table = data.get(key) if isinstance(data, dict) else None
    return table if isinstance(table, dict) else {}


def _default_profit(data: dict[str, Any]) -> str:
    efforts = [effort for effort in _table(data, "efforts").values() if isinstance(effort, dict)]
    signs = (("+", "revenue"), ("-", "cost"))
    terms = [f"{sign} ({effort[key]})" for effort in efforts for sign, key in signs if key in effort]
    return " ".join(terms).removeprefix("+ ")


def read_names(data: dict[str, Any]) -> Names:
    """Survey a merged file that is not yet validated. Faults in single values are left to the schema."""
    kinds, faults = {"t": "time"}, list[Fault]()
    texts: dict[str, tuple[Key, Any]] = {}
    for table, kind in _TABLES.items():
        for name, entry in _table(data, table).items():
            if name in _RESERVED:
                faults.append(((table, name), f"'{name}' is reserved; choose another name"))
            elif name in kinds:
                faults.append(((table, name), f"'{name}' is already the name of a {kinds[name]}"))
            elif not re.fullmatch(r"[^\W\d]\w*", name):
                faults.append(((table, name), "a name is letters, digits and _, with no digit first"))
            else:
                kinds[name] = kind
                if kind in ("parameter", "definition"):
                    texts[name] = (table, name), entry.get("value") if kind == "parameter" else entry
    economics = _table(data, "economics")
    if "discount" in economics:
        kinds["discount"], texts["discount"] = "parameter", (("economics", "discount"), economics["discount"])
    if (profit := economics.get("profit", _default_profit(data))) != "":
        kinds["profit"], texts["profit"] = "profit", (("economics", "profit"), profit)

    broken = parse("0/0")
    formulas = {}
    for name, (_, raw) in texts.items():
        try:
            formula = to_expression(raw)
        except ValueError:
            formula = broken
        formulas[name] = formula if formula.names <= kinds.keys() | {"pi"} else broken
    while True:
        try:
            graph = {name: sorted(formula.names & formulas.keys()) for name, formula in formulas.items()}
            order = list(graphlib.TopologicalSorter(graph).static_order())
            break
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            faults.append((texts[cycle[0]][0], f"circular definition: {' → '.join(cycle)}"))
            formulas[cycle[0]] = broken

    constants: dict[str, float] = {}
    for name in order:
        if formulas[name].names & kinds.keys() <= constants.keys():
            constants[name] = formulas[name].evaluate(constants)
        elif kinds[name] == "parameter":
            constants[name] = math.nan
    scope = Scope(kinds, constants, tuple(_table(data, "scenarios")))
    return Names(scope, {name: formulas[name] for name in order}, faults)
