"""A valid case made ready for the other layers, and what they may need to know of its shape.

In discrete time a lag is only more states. s(t - 2) adds "s(t-1)", whose next value is s, and "s(t-2)", whose
next value is "s(t-1)". They come after the case's own states, and start from the histories. A shock is given
its mean as a formula, so that whatever knows nothing of noise has the model without it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from harvest.case import limits
from harvest.case.expressions.expression import COMPARISONS, Expression, Program
from harvest.case.families import Expansion, Family
from harvest.case.schema.document import Document
from harvest.case.schema.equations import State
from harvest.case.schema.fields import Value
from harvest.case.schema.walk import expressions_in, with_expressions
from harvest.case.text.source import Fault
from harvest.case.validation.names import Names
from harvest.case.validation.time import lags_in, uses_of, varied
from harvest.results import Kind, added_name


@dataclass(frozen=True)
class Layout:
    kind: Kind = "continuous"
    thresholds: bool = False  # some formula jumps where a state or an effort crosses a level
    added: tuple[str, ...] = ()  # the states that stand for lags
    fixed: frozenset[str] = frozenset()  # the parameters that decide how many states there are
    families: tuple[Family, ...] = ()


def with_starts(document: Document, names: Names) -> Document:
    """A state with a history and no `initial` starts where its history ends."""
    states = dict(document.states)
    for name, state in states.items():
        if state.history and state.initial is None and names.varying(state.history) <= {"t"}:
            start = _before(state.history, 0, document, names)
            if math.isfinite(level := start.evaluate(names.scope.constants)):
                states[name] = state.model_copy(update={"initial": Value(level, start)})
    return document.model_copy(update={"states": states})


def laid_out(
    document: Document, names: Names, expansion: Expansion
) -> tuple[Document, dict[str, Expression], Layout]:
    """The tables and the formulas as the other layers read them."""
    lags = [(lagged, delay) for _, lagged, delay in lags_in(document, names) if names.varying(lagged) - {"t"}]
    thresholds, fixed = _has_thresholds(document, names), frozenset(expansion.indexing.fixed)
    layout = Layout(
        "delay" if lags else "continuous", thresholds, (), fixed, tuple(expansion.families.values())
    )
    if not document.discrete:
        return document, names.formulas, layout
    depths: dict[str, int] = {}

    def as_state(lagged: Expression, delay: Expression) -> Program | None:
        if not names.varying(lagged) - {"t"}:
            return None
        (name,), periods = lagged.names, round(delay.evaluate(names.scope.constants))
        depths[name] = max(periods, depths.get(name, 0))
        return (("name", added_name(name, periods)),)

    tables = with_expressions(document.statement, lambda formula: formula.rewritten("lag", as_state))
    formulas = {name: formula.rewritten("lag", as_state) for name, formula in names.formulas.items()}
    if document.shocks:
        constants = {name: formulas[name] for name in formulas if name in names.scope.constants}
        formulas = constants | {name: shock.expected for name, shock in document.shocks.items()} | formulas
    added = {
        added_name(name, k): _memory(name, k, document, names)
        for name, depth in depths.items()
        for k in range(1, depth + 1)
    }
    tables["states"] = {
        name: _with_rate(name, state) for name, state in {**tables["states"], **added}.items()
    }
    fixed |= frozenset(names.behind(name for _, delay in lags for name in delay.names))
    fixed |= _behind_truncation(document, names)
    return (
        document.model_copy(update=tables),
        formulas,
        replace(layout, kind="discrete", added=tuple(added), fixed=fixed),
    )


def _behind_truncation(document: Document, names: Names) -> set[str]:
    """The parameters of shocks whose means are mere numbers, and so would not follow them."""
    truncated = tuple(shock for shock in document.shocks.values() if shock.truncated)
    return names.behind(name for _, number in expressions_in(truncated) for name in number.names)


def unfit_layout(document: Document, layout: Layout) -> Iterator[Fault]:
    if len(document.states) > (most := limits.ENTRIES["states"]):
        yield (
            ("states",),
            f"with one for each period of a lag there are {len(document.states)}, and the limit is {most}",
        )
    for name in layout.added:
        if (start := document.states[name].initial) is not None and not math.isfinite(start):
            yield ("states",), f"{name} is not finite at t = 0; give the states a history"
            break
    truncating = " or how a shock is truncated" * any(shock.truncated for shock in document.shocks.values())
    for key, name, _ in varied(document):
        if name in layout.fixed:
            cause = f"decides which states there are{truncating}, so it cannot vary smoothly; use [sweep]"
            yield key, f"'{name}' {cause}"
    for name in sorted(
        layout.fixed.intersection(document.uncertainty.parameters if document.uncertainty else ())
    ):
        yield (
            ("uncertainty", "parameters", name),
            f"decides which states there are{truncating}, so it must be {'fixed' if truncating else 'whole'}"
            "; use [sweep]",
        )


def _has_thresholds(document: Document, names: Names) -> bool:
    salvage = document.dynamic and document.dynamic.salvage
    return any(
        names.varying(part) - {"t", *document.shocks}
        for _, parts in uses_of((document.statement, salvage), names, *COMPARISONS, "floor", "mod")
        for part in parts
    )


def _named(name: str) -> Expression:
    return Expression(name, (("name", name),))


def _with_rate(name: str, state: State) -> State:
    assert state.next is not None
    rate = Expression(f"{state.next.text} - {name}", (*state.next.program, ("name", name), ("apply", "-")))
    return state.model_copy(update={"rate": rate})


def _memory(name: str, periods: int, document: Document, names: Names) -> State:
    """The state that holds `name` as it was some periods ago. Only a stock's past has a known sign."""
    start, source = None, document.states.get(name)
    if all(state.initial is not None for state in document.states.values()):
        formula = _before(_named(name), periods, document, names)
        start = Value(formula.evaluate(names.scope.constants), formula)
    return State.model_construct(
        rate=Expression.of(0),
        next=_named(added_name(name, periods - 1)),
        initial=start,
        min=Value(0.0 if source and source.min >= 0 else -math.inf),
        living=False,
    )


def _before(formula: Expression, periods: float, document: Document, names: Names) -> Expression:
    """Its value at t = −periods, as an expression in the parameters."""
    constants = names.scope.constants

    def earlier(lagged: Expression, delay: Expression) -> Program:
        return _before(lagged, periods + delay.evaluate(constants), document, names).program

    def source(name: str) -> Expression:
        if name == "t":
            return Expression.of(-periods)
        if name in document.shocks:
            return document.shocks[name].expected
        if name in document.efforts:
            return document.efforts[name].held.expression
        if (state := document.states.get(name)) is None:
            return _before(names.formulas[name], periods, document, names)
        assert state.initial is not None
        return _before(state.history, periods, document, names) if state.history else state.initial.expression

    formula = formula.rewritten("lag", earlier)
    varying = formula.names & names.scope.kinds.keys() - constants.keys()
    return formula.substituted({name: source(name).program for name in varying})
