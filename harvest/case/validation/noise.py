"""Where noise may stand, and what a harvest rule may see."""

from __future__ import annotations

from collections.abc import Iterator

from harvest.case.expressions.expression import Expression
from harvest.case.schema.document import Document
from harvest.case.schema.walk import expressions_in
from harvest.case.text.source import Fault, Key
from harvest.case.validation.names import Names
from harvest.case.validation.time import is_whole, looks_back


def unfit_noise(document: Document, names: Names) -> Iterator[Fault]:
    for name, state in document.states.items():
        if state.noise and document.discrete:
            yield ("states", name, "noise"), "is for continuous time; in a map, use [shocks] in `next`"
    for name in () if document.discrete else document.shocks:
        yield ("shocks", name), "is for discrete time; in continuous time, give a state its `noise`"
    if document.shocks:
        earlier = {"constraints": document.constraints, "dynamic": document.dynamic}
        for key, formula in expressions_in(earlier):
            yield from _foreseen(key, formula, document, names)
    for heading in ("feedback", "rules"):
        for key, formula in expressions_in(getattr(getattr(document, heading), "limit", ())):
            if others := sorted(names.varying(formula) - {"t", *document.states}):
                yield (heading, "limit"), f"may use the states only, and it depends on '{others[0]}'"
            elif looks_back(formula, names):
                yield (heading, "limit", key[0]), "is of the states as they are, and cannot look back"
    yield from _unfit_rules(document, names)


def _foreseen(key: Key, formula: Expression, document: Document, names: Names) -> Iterator[Fault]:
    known = formula.rewritten("lag", lambda *_: (("number", "0"),))
    for name in sorted(names.varying(known) & document.shocks.keys())[:1]:
        yield key, f"depends on the shock '{name}', which is drawn only after the efforts are chosen"


def _unfit_rules(document: Document, names: Names) -> Iterator[Fault]:
    if not (table := document.rules):
        return
    lengths: dict[Key, float | None] = {
        ("rules", "horizon"): table.horizon,
        ("rules", "window"): table.window,
    }
    for name, rule in table.named.items():
        lengths |= {("rules", name, "every"): rule.every, ("rules", name, "lag"): rule.lag}
        for key, formula in expressions_in(rule.efforts, ("rules", name, "efforts")):
            if looks_back(formula, names):
                yield key, "cannot look back; give the rule a `lag`. An effort's name means its last value"
            else:
                yield from _foreseen(key, formula, document, names)
        used = names.behind(name for formula in rule.efforts.values() for name in formula.names)
        for tuned in sorted(rule.tune.keys() - used):
            yield ("rules", name, "tune", tuned), "the rule's efforts do not depend on it"
        if rule.change_of and rule.change is None:
            yield ("rules", name, "change_of"), "goes with `change`, which is missing"
    for key, length in lengths.items():
        if document.discrete and not is_whole(length or 0):
            yield key, f"must be a whole number of periods, not {length:g}"
