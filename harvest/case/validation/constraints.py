"""What a constraint may say: which signs, which times, and which uses of a total."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from harvest.case.expressions.expression import Algebra, Relation
from harvest.case.schema.document import Document
from harvest.case.text.source import Fault
from harvest.case.validation.names import Names

# What a part of a budget is. Each may stand where a later one may.
_CONSTANT, _TOTALS, _VARYING, _UNFIT = range(4)


def unfit_constraints(document: Document, names: Names) -> Iterator[Fault]:
    for name, rule in document.limits.items():
        key, sign = ("constraints", name), rule.holds.sign
        if sign in ("<", ">"):
            yield key, f"an optimum may lie on the limit, so '{sign}' cannot be kept; write '{sign}='"
        if rule.holds.is_budget and not _is_linear(rule.holds, names):
            cause = "totals may be added and scaled, and set against parameters alone"
            yield key, f'{cause}, as in "total(q*E*x) <= 150"'
        if rule.when and (others := sorted(names.varying(rule.when) - {"t"})):
            yield (*key, "when"), f"may use t and parameters only, and it depends on '{others[0]}'"


def _is_linear(budget: Relation, names: Names) -> bool:
    def other(*parts: int) -> int:
        return _UNFIT if _TOTALS in parts else max(parts, default=_CONSTANT)

    def total(flow: int) -> int:
        return _TOTALS if flow in (_CONSTANT, _VARYING) else _UNFIT

    def added(*parts: int) -> int:
        return other(*parts) if _VARYING in parts else max(parts)

    def scaled(a: int, b: int) -> int:
        return a if b == _CONSTANT else other(a, b)

    linear: Algebra = {
        "+": added,
        "-": added,
        "negate": added,
        "*": lambda *ab: scaled(max(ab), min(ab)),
        "/": scaled,
    }
    algebra: Algebra = defaultdict(lambda: other, {**linear, "number": lambda _: _CONSTANT, "total": total})
    varying = names.scope.kinds.keys() - names.scope.constants.keys()
    kinds = {name: _VARYING if name in varying else _CONSTANT for name in budget.names}
    return bool(budget.difference.fold(kinds, algebra) == _TOTALS)
