"""What each kind of time allows: delays, histories, and whole numbers of periods."""

from __future__ import annotations

import math
from collections.abc import Iterator

from harvest.case import limits
from harvest.case.expressions.expression import Expression
from harvest.case.schema.document import Document
from harvest.case.schema.walk import expressions_in
from harvest.case.text.source import Fault, Key
from harvest.case.validation.names import Names

_WHOLE = 1e-9  # so that 0.3/0.1 is three periods
_PROBES = 8  # the times in the past at which a history is tried, beside the whole periods of a map


def lags_in(document: Document) -> Iterator[tuple[Key, Expression, Expression]]:
    """Each x(t - delay) in the model: its key, the name as an expression, and the delay."""
    for key, expression in expressions_in(document.statement):
        for lagged, delay in expression.arguments("lag"):
            yield key, lagged, delay


def is_whole(number: float) -> bool:
    return not math.isfinite(number) or abs(math.remainder(number, 1)) <= _WHOLE


def unfit_times(document: Document, names: Names) -> Iterator[Fault]:
    if document.discrete:
        yield from _unfit_periods(document)
    longest = 0.0
    for key, lagged, delay in lags_in(document):
        if cause := _unfit_lag(lagged, delay, names, document.discrete):
            yield key, cause
        else:
            longest = max(longest, delay.evaluate(names.scope.constants))
    for name, state in document.states.items():
        if state.history and (cause := _unfit_history(state.history, longest, names, document.discrete)):
            yield ("states", name, "history"), cause
    salvage = document.dynamic and document.dynamic.salvage
    if salvage and any(
        "lag" in e.operations for e in (salvage, *map(names.formulas.get, names.behind(salvage.names))) if e
    ):
        yield ("dynamic", "salvage"), "is the worth of the states at the horizon, and cannot look back"


def _unfit_periods(document: Document) -> Iterator[Fault]:
    first = next(name for name, state in document.states.items() if state.next)
    for name in [name for name, state in document.states.items() if not state.next][:1]:
        yield ("states", name, "rate"), f"'{first}' has next; give every state a rate, or every state a next"
    for heading, key in (("dynamic", "horizon"), ("simulate", "until")):
        if not is_whole(length := getattr(getattr(document, heading), key, None) or 0):
            yield (heading, key), f"must be a whole number of periods, not {length:g}"


def _unfit_lag(lagged: Expression, delay: Expression, names: Names, discrete: bool) -> str:
    (name,) = lagged.names
    if not names.varying(lagged):
        return f"'{name}' is constant, so it has no past; for a product, write {name}*(…)" * (
            name in names.scope.constants and math.isfinite(names.scope.constants[name])
        )
    if moving := sorted(names.varying(delay)):
        return f"the delay of '{name}' must be constant, and it depends on '{moving[0]}'"
    if not delay.names & names.scope.kinds.keys() <= names.scope.constants.keys():
        return f"the delay of '{name}' must be constant"
    length = delay.evaluate(names.scope.constants)
    if length < 0:
        return (
            f"the delay of '{name}' is {length:g}, which would look into the future; it must be zero or more"
        )
    if not math.isfinite(length):
        return f"the delay of '{name}' is not a finite number"
    if discrete and not is_whole(length):
        return f"the delay of '{name}' is {length:g}; in discrete time it must be a whole number of periods"
    if discrete and length > (most := limits.ENTRIES["states"]):
        return (
            f"the delay of '{name}' is {length:g} periods, each of which is a state, and the limit is {most}"
        )
    return ""


def _unfit_history(history: Expression, longest: float, names: Names, discrete: bool) -> str:
    if others := sorted(names.varying(history) - {"t"}):
        return f"may use t and parameters only, and it depends on '{others[0]}'"
    used = names.behind(history.names)
    count = round(longest) if discrete else _PROBES
    for k in range(1, count + 1):
        values = {**names.scope.constants, "t": -longest * k / count}
        for name, formula in names.formulas.items():
            if name in used and name not in values:
                values[name] = formula.evaluate(values)
        if not math.isfinite(history.evaluate(values)):
            return f"is not finite at t = {values['t']:g}"
    return ""
