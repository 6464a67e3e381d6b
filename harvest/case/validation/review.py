"""The checks made once, when a case is loaded: what is too large, ambiguous or unused."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Iterator

from harvest.case import limits
from harvest.case.expressions.expression import Expression
from harvest.case.expressions.spelling import family_of
from harvest.case.schema.document import Document
from harvest.case.schema.equations import Effort
from harvest.case.schema.walk import expressions_in
from harvest.case.text.origin import Origin
from harvest.case.text.source import Fault, Key
from harvest.case.validation.consistency import limits_in_doubt, outside
from harvest.case.validation.names import KINDS, Names, table
from harvest.errors import nearest, spelt_out


def review(
    document: Document, names: Names, origin: Origin, bad: set[Key]
) -> tuple[list[Fault], list[Fault]]:
    """Faults and warnings. `bad` holds the keys that are already at fault."""
    expressions = list(expressions_in(document))
    faults, warnings = [*_too_large(expressions, names), *_ambiguous(expressions, names)], list[Fault]()
    if document.uncertainty and not (document.uncertainty.parameters or document.fit or bad):
        faults.append((("uncertainty", "parameters"), "is missing; name one, or add a [fit] to draw from"))
    for name, effort in document.efforts.items():
        key = ("efforts", name, "value")
        if effort.value is None or effort.min > effort.max or limits_in_doubt(key, bad):
            continue
        if cause := outside(effort.value, effort):
            asked = _on_purpose(effort, origin.written(key), origin)
            (warnings if asked else faults).append((key, f"the held effort {cause}"))
    # Where something could not be read, what it uses is unknown.
    for name in [] if bad else _unused(document, expressions, names)[: limits.MESSAGES]:
        key_as_written = origin.written(names.key(name))
        fault, is_slip = _judge_unused(str(key_as_written[1]), key_as_written, origin)
        (faults if is_slip else warnings).extend(fault)
    return faults, warnings


def _on_purpose(effort: Effort, key: Key, origin: Origin) -> bool:
    """An override may look past the greatest effort, or move a limit past the file's held effort."""
    if key in origin.overridden:
        return effort.held > effort.max
    tied = effort.min.expression.names | effort.max.expression.names
    return any(
        other[:2] == key[:2] or (bool(tied) and other[0] == "parameters") for other in origin.overridden
    )


def _judge_unused(name: str, key: Key, origin: Origin) -> tuple[list[Fault], bool]:
    """What to say of an unused name, and whether it is surely a slip for a name in the model."""
    own = [at for at, source in enumerate(origin.sources) if len(source.held(key)) == 2]
    beneath = origin.sources[own[-1] + 1 :] if own else ()
    if near := nearest(name, [other for source in beneath for other in table(source.data, str(key[0]))]):
        return [(key, f"nothing uses it; did you mean '{near}'?")], _is_slip(name, near)
    # What a case leaves unused of a bundled model is not the user's to delete.
    mine = any(at == 0 or not origin.sources[at].bundled for at in own)
    mine = mine or any(other[:2] == key for other in origin.overridden)
    return [(key, "nothing uses it")] if mine else [], False


def _is_slip(word: str, name: str) -> bool:
    """Whether a new, unused name is so near the model's that the case must have meant to change that."""
    word, name = spelt_out(word), spelt_out(name)
    alike = sorted(word) == sorted(name) or difflib.SequenceMatcher(None, word, name).ratio() >= 0.8
    return word == name or (alike and len(name) > 3 and re.sub(r"\D", "", word) == re.sub(r"\D", "", name))


def _too_large(expressions: list[tuple[Key, Expression]], names: Names) -> Iterator[Fault]:
    """Exact algebra and typeset equations write every definition out, so that size is what counts."""
    sizes: dict[str, int] = {}
    depths: dict[str, int] = {}

    def measure(expression: Expression) -> tuple[int, int]:
        size = sum(sizes.get(item, 1) if kind == "name" else 1 for kind, item in expression.program)
        return size, 1 + max((depths.get(name, 0) for name in expression.names), default=0)

    most, deepest = limits.EXPANDED_SIZE, limits.EXPANDED_DEPTH
    too_large = f"with its definitions written out, it is larger than the limit of {most:,} terms"
    too_deep = f"its definitions are nested deeper than the limit of {deepest}"
    for name, formula in names.formulas.items():
        sizes[name], depths[name] = measure(formula)
        if depths[name] > deepest or sizes[name] > most:
            yield names.key(name), too_deep if depths[name] > deepest else too_large
            return
    constants = {name: value for name, value in names.scope.constants.items() if math.isfinite(value)}
    for key, expression in expressions:
        if measure(expression)[0] > most:
            yield key, too_large
        elif expression.names:
            try:
                expression.check_constants(constants)
            except ValueError as error:
                yield key, str(error)


def _ambiguous(expressions: list[tuple[Key, Expression]], names: Names) -> Iterator[Fault]:
    """Pasted from a paper, 50E1 means 50*E1 and not 500."""
    for key, expression in expressions:
        for kind, item in expression.program:
            parts = re.fullmatch(r"([\d.]+)([eE]\d+)", item) if kind == "number" else None
            if parts and parts[2] in names.scope.kinds:
                number = f"{parts[1]}e+{parts[2][1:]}"
                yield key, f"'{item}' is ambiguous; write {parts[1]}*{parts[2]}, or {number} for the number"


def _unused(document: Document, expressions: list[tuple[Key, Expression]], names: Names) -> list[str]:
    """The parameters, definitions and efforts that nothing depends on, however indirectly."""
    used = {name for key, e in expressions if key[0] not in ("parameters", "definitions") for name in e.names}
    used.update(document.fit.priors if document.fit else ())
    for changes in [s.set for s in document.scenarios.values()] + [row.set for row in document.published]:
        used.update(re.findall(r"[^\W\d]\w*", " ".join(map(str, changes.values()))))
    used = set(map(family_of, names.behind(used | names.scope.indexing.fixed)))
    declared = [name for heading in KINDS if heading != "states" for name in getattr(document, heading)]
    return list(
        {family_of(name): name for name in reversed(declared) if family_of(name) not in used}.values()
    )[::-1]
