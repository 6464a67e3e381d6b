"""The names of a case: what each is, what it depends on, and the order in which to evaluate them."""

from __future__ import annotations

import functools
import graphlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from harvest.case import limits
from harvest.case.expressions.expression import Expression
from harvest.case.expressions.indexing import Indexing
from harvest.case.expressions.scope import Scope
from harvest.case.expressions.spelling import MEMBER, NAME
from harvest.case.text.source import Fault, Key, Toml

KINDS = {f"{kind}s": kind for kind in ("state", "effort", "parameter", "definition", "shock")}
BROKEN = Expression.of(math.nan)  # stands for a formula whose fault is reported elsewhere

_RESERVED = {
    "t": "'t' is reserved for the time; choose another name",
    "profit": "'profit' is reserved; give it in [economics], or choose another name",
    "discount": "'discount' is reserved; give it in [economics], or choose another name",
}


@dataclass(frozen=True)
class Names:
    scope: Scope
    formulas: dict[str, Expression]  # parameters, definitions, `discount` and `profit`, each after its inputs
    faults: list[Fault]

    def key(self, name: str) -> Key:
        """Where a name is declared."""
        return _key(name, self.scope.kinds)

    @functools.cached_property
    def _inputs(self) -> dict[str, frozenset[str]]:
        found = {name: frozenset([name]) for name in self.scope.kinds if name not in self.formulas}
        for name, formula in self.formulas.items():
            found[name] = frozenset().union(*(found.get(used, ()) for used in formula.names))
        return found

    def behind(self, used: Iterable[str]) -> set[str]:
        """These names, and all that they depend on."""
        found = set(used)
        for name, formula in reversed(self.formulas.items()):
            if name in found:
                found |= formula.names
        return found

    def varying(self, expression: Expression) -> set[str]:
        """The states, efforts, shocks and time that it depends on, however indirectly."""
        return set().union(*(self._inputs.get(name, ()) for name in expression.names))


def _key(name: str, kinds: Mapping[str, str]) -> Key:
    return ("economics", name) if name in _RESERVED else (f"{kinds[name]}s", name)


def table(data: Any, key: str) -> Toml:
    """A table of data that is not yet validated; empty if something else stands there."""
    found = data.get(key) if isinstance(data, dict) else None
    return found if isinstance(found, dict) else {}


def read_names(data: Toml, indexing: Indexing | None = None) -> Names:
    """Survey a merged file that is not yet validated. Faults in single values are left to the schema."""
    declared, misnamed = _declare(tuple(tuple(table(data, name)) for name in KINDS))
    kinds, constants = dict(declared), dict[str, float]()
    scope = Scope(kinds, constants, tuple(table(data, "scenarios")), indexing or Indexing())
    formulas = _read_formulas(data, kinds, scope)
    order, cycles = _sort(tuple((name, formula.names) for name, formula in formulas.items()))
    faults = [*misnamed, *((_key(c[0], kinds), f"circular definition: {' → '.join(c)}") for c in cycles)]
    formulas = {name: BROKEN if circular else formulas[name] for name, circular in order}
    for name, formula in formulas.items():
        if not formula.names or formula.names & kinds.keys() <= constants.keys():
            constants[name] = formula.evaluate(constants)
        elif kinds[name] == "parameter":
            constants[name] = math.nan
    return Names(scope, formulas, faults)


@functools.lru_cache(maxsize=32)
def _declare(tables: tuple[tuple[str, ...], ...]) -> tuple[Mapping[str, str], tuple[Fault, ...]]:
    kinds, faults = {"t": "time"}, list[Fault]()
    for (heading, kind), names in zip(KINDS.items(), tables, strict=True):
        for name in names:
            if name in _RESERVED:
                faults.append(((heading, name), _RESERVED[name]))
            elif name in kinds:
                faults.append(((heading, name), f"'{name}' is already the name of one of the {kinds[name]}s"))
            elif not isinstance(name, str) or not (NAME.fullmatch(name) or MEMBER.fullmatch(name)):
                faults.append(((heading, name), "a name is letters, digits and _, with no digit first"))
            else:
                kinds[name] = kind
    return kinds, tuple(faults)


def _read_formulas(data: Toml, kinds: dict[str, str], scope: Scope) -> dict[str, Expression]:
    """The formula of each derived name. `discount` and `profit` join `kinds` where the case has them."""

    def read(raw: Any) -> Expression:
        try:
            return scope.expression(raw)
        except ValueError:
            return BROKEN

    raws = {
        name: entry.get("value") if kind == "parameter" and isinstance(entry, dict) else entry
        for kind in ("parameter", "definition")
        for name, entry in table(data, f"{kind}s").items()
        if kinds.get(name) == kind
    }
    for name, kind in (("discount", "parameter"), ("profit", "profit")):
        if (raw := table(data, "economics").get(name)) is not None:
            kinds[name], raws[name] = kind, raw
    terms = [
        (sign, entry[key])
        for entry in (*table(data, "efforts").values(), *table(data, "states").values())
        for sign, key in (("+", "revenue"), ("-", "cost"))
        if isinstance(entry, dict) and entry.get(key) is not None
    ]
    if terms:
        kinds["profit"] = "profit"
    formulas = {name: read(raw) for name, raw in raws.items()}
    if terms and "profit" not in formulas:
        formulas["profit"] = _total(tuple((sign, read(raw)) for sign, raw in terms))
    return formulas


@functools.lru_cache(maxsize=32)
def _total(terms: tuple[tuple[str, Expression], ...]) -> Expression:
    if any(term is BROKEN for _, term in terms):
        return BROKEN
    sign, first = terms[0]
    program = first.program + ((("apply", "negate"),) if sign == "-" else ())
    for sign, term in terms[1:]:
        program += (*term.program, ("apply", sign))
    return Expression(" ".join(f"{sign} ({term.text})" for sign, term in terms).removeprefix("+ "), program)


@functools.lru_cache(maxsize=32)
def _sort(uses: tuple[tuple[str, frozenset[str]], ...]) -> tuple[list[tuple[str, bool]], list[list[str]]]:
    """Each name after those that it uses, with whether it had to be cut loose; and the circles found."""
    place = {name: index for index, (name, _) in enumerate(uses)}
    graph = {name: sorted(used & place.keys()) for name, used in uses}
    cycles: list[list[str]] = []
    while len(cycles) <= limits.MESSAGES:
        try:
            order = list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1][:0:-1]
            first = circle.index(min(circle, key=place.__getitem__))
            cycles.append(circle[first:] + circle[: first + 1])
            graph.update({name: [] for name in circle})
        else:
            circular = {name for cycle in cycles for name in cycle}
            return [(name, name in circular) for name in order], cycles
    return [(name, True) for name in graph], cycles
