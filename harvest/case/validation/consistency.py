"""The checks that span several keys, and that every change of a value must pass again."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator

from harvest.case.expressions.expression import Expression
from harvest.case.schema.document import Document
from harvest.case.schema.equations import Bounded
from harvest.case.text.source import Fault, Key
from harvest.case.validation.constraints import unfit_constraints
from harvest.case.validation.names import BROKEN, Names
from harvest.case.validation.needs import unmet_requests
from harvest.case.validation.noise import unfit_noise
from harvest.case.validation.time import unfit_times


def inconsistencies(document: Document, names: Names, bad: set[Key]) -> list[Fault]:
    """`bad` holds the keys that are already at fault. Nothing that follows from them is reported."""
    faults = [*_out_of_range(document), *unfit_constraints(document, names), *unfit_times(document, names)]
    faults += unfit_noise(document, names)
    faults = [fault for fault in faults if not (bad and limits_in_doubt(fault[0], bad))]
    faults += _undefined_at_start(document, names, bad | {key for key, _ in faults})
    told = bad | {key for key, _ in faults}
    return faults + [
        (key, cause)
        for key, cause in (*unmet_requests(document), *_missing_starts(document))
        if not any(
            key[: len(other)] == other[: len(key)] or key[-1:] == other[-1:] != ("initial",) for other in told
        )
        and (key, cause) not in faults
    ]


def limits_in_doubt(key: Key, bad: set[Key]) -> bool:
    """Whether the state or effort that holds `key` has a number at fault."""
    return any((*key[:2], *last) in bad for last in ((), ("min",), ("max",), ("value",), ("initial",)))


def _out_of_range(document: Document) -> Iterator[Fault]:
    for heading, entries in (("states", document.states), ("efforts", document.efforts)):
        for name, entry in entries.items():
            initial = getattr(entry, "initial", None)
            if entry.min == math.inf or entry.max == -math.inf:
                key, allowed = ("min", "-inf") if entry.min == math.inf else ("max", "inf")
                yield (heading, name, key), f"must be a finite number, or {allowed} for no limit"
            elif entry.min > entry.max:
                key = "min" if "min" in entry.model_fields_set else "max"
                yield (heading, name, key), f"min ({entry.min:g}) is above max ({entry.max:g})"
            elif initial is not None and (cause := outside(initial, entry)):
                yield (heading, name, "initial"), cause
    if (discount := document.economics.discount) is not None and discount < 0:
        yield ("economics", "discount"), f"must be zero or more, not {discount:g}"


def outside(value: float, entry: Bounded) -> str:
    if value < entry.min:
        return f"{value:.10g} is below its min ({entry.min:.10g})"
    return f"{value:.10g} is above its max ({entry.max:.10g})" if value > entry.max else ""


def _missing_starts(document: Document) -> Iterator[Fault]:
    missing = [name for name, state in document.states.items() if state.initial is None]
    asked = dict(unmet_requests(document)) if missing else {}
    for name in missing if len(missing) < len(document.states) else ():
        if ("states", name, "initial") not in asked:
            yield ("states", name, "initial"), "is missing, though other states have one"


def _undefined_at_start(document: Document, names: Names, bad: set[Key]) -> list[Fault]:
    start = {
        name: math.nan for name, kind in names.scope.kinds.items() if kind in ("state", "effort", "shock")
    }
    start |= {name: shock.expected.evaluate(names.scope.constants) for name, shock in document.shocks.items()}
    for name, state in document.states.items():
        if state.initial is not None and not (bad and limits_in_doubt(("states", name), bad)):
            start[name] = state.initial
    for name, effort in document.efforts.items():
        if not (bad and limits_in_doubt(("efforts", name), bad)):
            start[name] = effort.held
    values = _derive({**start, "t": 0.0}, names)
    faults: dict[object, Fault] = {}
    for name, state in document.states.items():
        law = state.next or state.rate
        if not math.isfinite(law.evaluate(values)) and (why := _culprit(law, values, names)):
            fault = (
                ("states", name, "next" if state.next else "rate"),
                f"is not finite at the initial state{why[1]}",
            )
            faults.setdefault(why[0], fault)
    if not math.isfinite(values.get("profit", 0.0)):
        why = _culprit(names.formulas["profit"], values, names)
        if why and not _profit_can_be_finite(document, names, start):
            cause = f"is not finite at the initial state, whatever the effort{why[1]}"
            faults.setdefault(why[0], (_profit_key(document, values), cause))
    return list(faults.values())


def _derive(values: dict[str, float], names: Names) -> dict[str, float]:
    values = {**names.scope.constants, **values}
    for name, formula in names.formulas.items():
        if name not in values:
            values[name] = formula.evaluate(values)
    return values


def _culprit(formula: Expression, values: dict[str, float], names: Names) -> tuple[object, str] | None:
    """The innermost formula that is not finite, and its inputs in words. None if an input is at fault."""
    inner = ""
    while undefined := sorted(name for name in formula.names if not math.isfinite(values.get(name, 0.0))):
        if any(name not in names.formulas or names.scope.kinds[name] == "parameter" for name in undefined):
            return None
        inner, formula = undefined[0], names.formulas[undefined[0]]
    if formula is BROKEN:
        return None
    # A zero is the usual cause.
    used = sorted(formula.names & values.keys(), key=lambda name: (values[name] != 0, name))
    inputs = ", ".join(f"{name} = {values[name]:g}" for name in used[:8])
    words = (f": '{inner}' is undefined" if inner else "") + (f" with {inputs}" if inputs else "")
    zeros = tuple(name for name in used if values[name] == 0 and names.scope.kinds[name] == "parameter")
    return zeros or formula, words


def _profit_can_be_finite(document: Document, names: Names, start: dict[str, float]) -> bool:
    """A profit such as log(catch) is undefined at the held effort and yet sound, so others are tried."""
    free: dict[str, Bounded] = {**document.efforts, **({} if document.dynamic else document.states)}
    draws = random.Random(0)
    for _ in range(200):
        trial = {name: _draw(entry, draws) for name, entry in free.items()}
        if math.isfinite(_derive({**start, **trial, "t": draws.random()}, names)["profit"]):
            return True
    return False


def _draw(entry: Bounded, draws: random.Random) -> float:
    if math.isfinite(span := entry.max - entry.min):
        return entry.min + span * draws.choice([draws.random(), 10 ** draws.uniform(-9, 0), 1.0])
    size = 10 ** draws.uniform(-9, 12)
    if math.isfinite(entry.min) or math.isfinite(entry.max):
        return entry.min + size if math.isfinite(entry.min) else entry.max - size
    return draws.choice([-size, size])


def _profit_key(document: Document, values: dict[str, float]) -> Key:
    for name, effort in document.accounts.items() if document.economics.profit is None else ():
        for key, term in (("revenue", effort.revenue), ("cost", effort.cost)):
            if term and not math.isfinite(term.evaluate(values)):
                return "efforts" if name in document.efforts else "states", name, key
    return "economics", "profit"
