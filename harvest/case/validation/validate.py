"""A merged file checked against the schema: every fault is found, and each is told once.

A misspelt key is read as the key that was meant, and a bad value is set aside, so that checking goes on
with the rest and no fault is blamed for another's consequences.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from harvest.case import limits
from harvest.case.expressions.scope import UnknownNames
from harvest.case.families import Expansion, expanded
from harvest.case.overrides import merge, with_parameter_tables
from harvest.case.schema.document import Document
from harvest.case.schema.walk import keys_of
from harvest.case.text.origin import as_written
from harvest.case.text.source import Fault, Key, Toml, dotted, holds
from harvest.case.validation.names import KINDS, Names, read_names, table
from harvest.errors import nearest, suggestion

_CAUSES = {
    "missing": "is missing",
    "string_type": "must be text in quotes",
    "bool_type": "must be true or false, without quotes",
    "int_type": "must be a whole number, without quotes",
    "dict_type": "must be a table",
    "model_type": "must be a table",
    "tuple_type": "must be a list, in square brackets",
    "too_short": "must have at least {min_length} entries",
    "too_long": "must have at most {max_length} entries, not {actual_length}",
    "greater_than_equal": "must be at least {ge}",
    "less_than_equal": "must be at most {le}",
}
# What other programs and books call our keys.
_SYNONYMS = {
    "rate": "equation rhs ode derivative dxdt dynamics growth",
    "next": "map update step",
    "history": "past",
    "noise": "diffusion volatility sigma σ",
    "probabilities": "weights",
    "initial": "init start x0 value",
    "min": "lower lb minimum",
    "max": "upper ub maximum limit",
    "efforts": "controls control",
    "states": "stocks species variables",
    "parameters": "params constants",
    "discount": "delta δ discount_rate interest",
    "profit": "objective",
    "catch": "harvest yield",
    "label": "name description",
    "title": "name",
    "when": "if during while",
    "max_change": "max_rate ramp",
}
_Errors = list[tuple[Key, ErrorDetails]]
_LOOSE_PARAMETER = "parameters go under the heading [parameters]"
_ROUNDS = 8  # a misspelt or bad key can hide others beneath it, but only as deep as the schema goes


@dataclass
class Findings:
    """The outcome of validation. If there are faults, `document` holds only what was sound."""

    names: Names
    expansion: Expansion
    document: Document | None = None
    faults: list[Fault] = field(default_factory=list)
    renamed: dict[Key, Key] = field(default_factory=dict)  # from the key meant to the key written


def validate(data: Toml) -> Findings:
    expansion = expanded(data)
    data = expansion.data
    if faults := expansion.faults or list(_too_many(data)):
        return Findings(read_names({}), expansion, faults=faults)
    names = read_names(data, expansion.indexing)
    document, errors = _attempt(data, names)
    if document is not None:
        return Findings(names, expansion, document, list(names.faults))
    found, data, strays = Findings(names, expansion), copy.deepcopy(data), set[str]()
    for _ in range(_ROUNDS):
        if not (unknown := [key for key, error in errors if error["type"] == "extra_forbidden"]):
            break
        missing = [key for key, error in errors if error["type"] == "missing"]
        for key in unknown:
            _rename(data, key, missing, found, strays)
        data = with_parameter_tables(data)
        found.names = read_names(data, expansion.indexing)
        document, errors = _attempt(data, found.names)
    if faults := list(_unnamed(data)):
        return Findings(names, expansion, faults=faults, renamed=found.renamed)
    if not all(isinstance(data.get(heading, {}), dict) for heading in KINDS):
        strays.update(name for _, error in errors for name in _unknown_names(error))
    strays.update(str(key[-1]).strip() for key, _ in found.names.faults)
    found.faults += [*found.names.faults, *_faults(errors, found, strays)]
    found.document = document or _sound_part(data, errors, found.names)
    return found


def _too_many(data: Toml) -> Iterator[Fault]:
    for heading, limit in limits.ENTRIES.items():
        if (count := len(table(data, heading))) > limit:
            yield (heading,), f"has {count:,} entries, and the limit is {limit:,}"


def _unnamed(data: Toml) -> Iterator[Fault]:
    """[states] written for [states.x]. Without the name, nothing that uses it can be judged."""
    for heading, example in (("states", "x"), ("efforts", "E"), ("shocks", "Z")):
        loose = {key for key, value in table(data, heading).items() if not isinstance(value, dict)}
        if loose & set(keys_of((heading, example))):
            yield (heading,), f"the heading needs the {KINDS[heading]}'s name, as in [{heading}.{example}]"


def _attempt(data: Toml, names: Names) -> tuple[Document | None, _Errors]:
    try:
        return Document.model_validate(data, context=names.scope), []
    except ValidationError as failure:
        errors = [(_key_of(error, data), error) for error in failure.errors()]
    # Pydantic also counts a list as too short when it has dropped a bad item.
    parents = {key[:count] for key, _ in errors for count in range(len(key))}
    return None, [(key, error) for key, error in errors if error["type"] != "too_short" or key not in parents]


def _key_of(error: ErrorDetails, node: Any) -> Key:
    """The error's place, without the labels that pydantic adds for the branches of a union."""
    key = []
    for part in error["loc"]:
        if holds(node, part):
            key.append(part)
            node = node[part]
    return (*key, error["loc"][-1]) if error["type"] == "missing" else tuple(key)


def _parent(data: Any, key: Key) -> Any:
    for part in key[:-1]:
        data = data[part] if holds(data, part) else None
    return data


def _rename(data: Toml, key: Key, missing: list[Key], found: Findings, strays: set[str]) -> None:
    """Report an unknown key, and move its value to the key that was probably meant."""
    parent, word, allowed = _parent(data, key), str(key[-1]), keys_of(key[:-1])
    if not isinstance(parent, dict) or key[-1] not in parent:
        return
    value = parent.pop(key[-1])
    if len(found.faults) > limits.MESSAGES + len(found.expansion.written):
        return found.faults.append((key, "unknown key"))
    if len(key) == 1 and isinstance(value, dict) and value.keys() & {"rate", "next"}:
        data["states"], found.renamed["states", word] = merge(table(data, "states"), {word: value}), key
        return found.faults.append((key, f"unknown key; did you mean [states.{word}]?"))
    homes = [home for home in ((), *((name,) for name in keys_of(()))) if word in keys_of(home)]
    synonyms = [name for name in allowed if word.casefold() in _SYNONYMS.get(name, "").split()]
    meant = synonyms[0] if synonyms else nearest(word, allowed)
    absent = [str(other[-1]) for other in missing if other[:-1] == key[:-1]]
    if len(key) > 1 and not meant and not homes and len(absent) == 1:
        meant = absent[0]
    if homes and not synonyms and meant not in absent:
        advice = f"it belongs in [{homes[0][0]}]" if homes[0] else "it belongs at the top, before any heading"
    elif meant:
        advice = f"did you mean '{meant}'?"
        found.renamed[(*key[:-1], meant)] = key
        if meant not in parent or isinstance(value, dict):
            parent.update(merge(parent, {meant: value}))
    elif len(key) == 1 and isinstance(value, int | float):
        advice = _LOOSE_PARAMETER
    else:
        advice = f"the keys here are {', '.join(allowed)}" if allowed else "this table takes no keys"
    strays.update([word, *value] if isinstance(value, dict) and not meant else [word])
    cause = f"unknown key; {advice}"
    if advice != _LOOSE_PARAMETER or cause not in dict(found.faults).values():
        found.faults.append((key, cause))


def _unknown_names(error: ErrorDetails) -> list[str]:
    cause = error.get("ctx", {}).get("error")
    return cause.names if isinstance(cause, UnknownNames) else []


def _faults(errors: _Errors, found: Findings, strays: set[str]) -> Iterator[Fault]:
    """One fault for each error, and for each unknown name. `strays` are names whose fault is already told."""
    uses: dict[str, list[Key]] = {}
    for key, error in errors:
        for name in _unknown_names(error):
            uses.setdefault(name, []).append(key)
        if not _unknown_names(error) and key not in found.renamed:
            yield key, _cause(key, error, found.names)
    for name in [name for name in uses if name not in strays][: limits.MESSAGES + 1]:
        first = uses[name][0]
        written = (as_written(key, found.expansion.written) for key in uses[name])
        others = list(dict.fromkeys(written))[1:]
        also = ", ".join(dotted(key).removesuffix(".value") for key in others[:3]) + ", …" * (len(others) > 3)
        yield first, found.names.scope.unknown(name) + (f" (also used in {also})" if others else "")


def _cause(key: Key, error: ErrorDetails, names: Names) -> str:
    kind, context = error["type"], error.get("ctx", {})
    if kind == "value_error":
        return str(context["error"])
    if key == ("states",) and kind in ("missing", "too_short"):
        return "is missing; name a model, or give a table such as [states.x] with its rate"
    if kind == "missing" and key[::2] == ("states", "rate"):
        others = [name for name, what in names.scope.kinds.items() if what == "state" and name != key[1]]
        twins = [name for name in others if name.casefold() == str(key[1]).casefold()]
        return f"is missing{suggestion(str(key[1]), twins).replace('mean', 'mean the state')}"
    if kind == "tuple_type" and len(key) == 1 and isinstance(error["input"], dict):
        return f"must be a list; head each row [[{key[0]}]], with double brackets"
    if kind in ("dict_type", "model_type") and len(key) == 1 and isinstance(error["input"], list):
        return f"must be a table; head it [{key[0]}], with single brackets"
    if kind == "literal_error":
        choices = context["expected"].split("'")[1::2]
        return f"must be {context['expected']}{suggestion(str(error['input']), choices)}"
    if kind in _CAUSES:
        return _CAUSES[kind].format(**context).replace(" 1 entries", " one entry")
    return str(error["msg"]).replace("Input should", "must")


def _sound_part(data: Toml, errors: _Errors, names: Names) -> Document | None:
    """The document without its bad values, for the checks that span several keys."""
    for _ in range(_ROUNDS):
        for key, _error in errors:
            # A list goes whole, and so does a table that lacks a key which it needs.
            key = next((key[:at] for at, part in enumerate(key) if isinstance(part, int)), key)
            if not key or not isinstance(parent := _parent(data, key), dict):
                continue
            if key[-1] in ("rate", "next", "revenue", "cost", "profit") and parent.get(key[-1]) != 0:
                parent[key[-1]] = 0
            elif key[-1] in parent:
                del parent[key[-1]]
            elif len(key) > 1:
                _parent(data, key[:-1]).pop(key[-2], None)
        document, errors = _attempt(data, names)
        if document is not None:
            return document
    return None
