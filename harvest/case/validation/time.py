"""What each kind of time allows: delays, histories, and whole numbers of periods."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator

from harvest.case import limits
from harvest.case.expressions.expression import Algebra, Expression
from harvest.case.schema.document import Document
from harvest.case.schema.equations import State
from harvest.case.schema.walk import expressions_in
from harvest.case.text.source import Fault, Key
from harvest.case.validation.names import Names

_WHOLE = 1e-9  # so that 0.3/0.1 is three periods
_PROBES = 8  # the times in the past at which a history is tried, beside the whole periods of a map


def uses_of(tables: object, names: Names, *operations: str) -> Iterator[tuple[Key, list[Expression]]]:
    """The key and the arguments of each. Most cases have none, and a sweep's points are spared the walk."""
    for key, expression in expressions_in(tables) if names.scope.seen.intersection(operations) else ():
        for arguments in expression.arguments(*operations):
            yield key, arguments


def lags_in(document: Document, names: Names) -> Iterator[tuple[Key, Expression, Expression]]:
    """Each x(t - delay) in the model: its key, the name as an expression, and the delay."""
    for key, (lagged, delay) in uses_of(document.statement, names, "lag"):
        yield key, lagged, delay


def looks_back(formula: Expression, names: Names) -> bool:
    return any(
        "lag" in e.operations for e in (formula, *map(names.formulas.get, names.behind(formula.names))) if e
    )


def is_whole(number: float) -> bool:
    return not math.isfinite(number) or abs(math.remainder(number, 1)) <= _WHOLE


def unfit_times(document: Document, names: Names) -> Iterator[Fault]:
    if document.discrete:
        yield from _unfit_periods(document)
    else:
        yield from _instants(document, names)
        yield from _backward_ranges(document, names)
    longest = 0.0
    for key, lagged, delay in lags_in(document, names):
        if cause := _unfit_lag(lagged, delay, names, document.discrete):
            yield key, cause
        else:
            longest = max(longest, delay.evaluate(names.scope.constants))
    for name, state in document.states.items():
        if state.history and (cause := _unfit_history(state, longest, names, document.discrete)):
            yield ("states", name, "history"), cause
    salvage = document.dynamic and document.dynamic.salvage
    if salvage and looks_back(salvage, names):
        yield ("dynamic", "salvage"), "is the worth of the states at the horizon, and cannot look back"


def _unfit_periods(document: Document) -> Iterator[Fault]:
    first = next(name for name, state in document.states.items() if state.next)
    for name in [name for name, state in document.states.items() if not state.next][:1]:
        yield ("states", name, "rate"), f"'{first}' has next; give every state a rate, or every state a next"
    for heading, key in (("dynamic", "horizon"), ("simulate", "until"), ("feedback", "window")):
        if not is_whole(length := getattr(getattr(document, heading), key, None) or 0):
            yield (heading, key), f"must be a whole number of periods, not {length:g}"


def _instants(document: Document, names: Names) -> Iterator[Fault]:
    for key, sides in uses_of(document.statement, names, "==", "!="):
        if any(_moves(side, names) for side in sides):
            cause = "an equality in t lasts only an instant; give a stretch of time, as in 10 <= t < 11"
            yield key, cause + ", or use `final` in [dynamic]" * (key[-1] == "when")


def _moves(expression: Expression, names: Names) -> bool:
    """Whether it changes with t between its jumps."""
    algebra: Algebra = defaultdict(
        lambda: lambda *parts: any(parts),
        {"number": lambda _: False, "floor": lambda _: False, "if": lambda _, a, b: a or b},
    )
    moving = {
        n: n == "t" or (n in names.formulas and _moves(names.formulas[n], names)) for n in expression.names
    }
    return bool(expression.fold(moving, algebra))


def varied(document: Document) -> Iterator[tuple[Key, str, tuple[float, ...]]]:
    """Each name that a diagram or a map varies smoothly: its key, itself, and its range if it has one."""
    for heading, table in document:
        if name := getattr(table, "parameter", None):
            yield (heading, "parameter"), name, table.range or ()
        elif isinstance(pair := getattr(table, "parameters", None), tuple):
            for name, ends in zip(pair, table.ranges or ((), ()), strict=True):
                yield (heading, "parameters"), name, ends


def _backward_ranges(document: Document, names: Names) -> Iterator[Fault]:
    for key, name, ends in varied(document):
        delays = [delay for _, _, delay in lags_in(document, names) if not names.varying(delay)]
        for end in ends if delays else ():
            if any(_value(delay, names, name, end) < 0 for delay in delays):
                yield key[:1], f"its range reaches {name} = {end:g}, where a delay would be negative"


def _value(expression: Expression, names: Names, name: str, level: float) -> float:
    """With one name, and all that follows from it, at another level."""
    values, used = {**names.scope.constants, name: level}, names.behind(expression.names)
    for other, formula in names.formulas.items():
        if other in used and other != name:
            values[other] = formula.evaluate(values)
    return expression.evaluate(values)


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


def _unfit_history(state: State, longest: float, names: Names, discrete: bool) -> str:
    assert state.history is not None
    if others := sorted(names.varying(state.history) - {"t"}):
        return f"may use t and parameters only, and it depends on '{others[0]}'"
    count = round(longest) if discrete else _PROBES * bool(longest)
    for t in [0.0] * (state.initial is None) + [-longest * k / count for k in range(1, count + 1)]:
        if not math.isfinite(level := _value(state.history, names, "t", t)):
            return f"is not finite at t = {t:g}"
        if not state.min <= level <= state.max:
            return f"is {level:g} at t = {t:g}, which is outside the state's min and max"
    return ""
