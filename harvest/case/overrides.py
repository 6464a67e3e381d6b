"""Merging a case over its model, and `--set` over both."""

from __future__ import annotations

import numbers
import re
import tomllib
from collections.abc import Collection, Set
from typing import Any

from harvest.case import limits
from harvest.case.expressions.spelling import declared_as, family_of
from harvest.case.schema.walk import keys_of, types_at
from harvest.case.text.source import Toml
from harvest.case.validation.names import KINDS, table
from harvest.errors import suggestion

# Tables newer than format 1, whose names a case may already use as its own.
_LATER = ("bound", "feedback", "fit", "indices", "rules", "shocks")


def merge(base: Toml, over: Toml) -> Toml:
    """Tables merge key by key; anything else is replaced. Neither argument is changed."""
    merged = dict(base)
    for key, value in over.items():
        if key not in base and (twin := declared_as(key, base)) and twin not in over:
            key = twin
        both = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = merge(merged[key], value) if both else value
    return merged


def with_parameter_tables(data: Toml) -> Toml:
    """Write `r = 1` as `r = { value = 1 }`, so that a new value keeps the model's label and unit."""
    if not isinstance(parameters := data.get("parameters"), dict):
        return dict(data)
    tables = {
        name: entry if isinstance(entry, dict) else {"value": entry} for name, entry in parameters.items()
    }
    return {**data, "parameters": tables}


def setting(target: str, raw: Any, data: Toml) -> tuple[tuple[str, ...], Any]:
    """The key that `--set TARGET=RAW` writes to and the value that it writes, or ValueError."""
    parts = tuple(part.strip().strip("\"'") for part in str(target).split("."))
    if not all(parts) or len(parts) > limits.NESTING:
        raise ValueError("is not a name, or a dotted key such as states.x.initial")
    value = _plain(raw)
    key = _whole_key(parts, data, isinstance(value, dict))
    if key[0] in ("model", "format"):
        raise ValueError("can be given only in the file")
    if isinstance(data.get(key[0].partition("[")[0]), list) and (len(key) > 1 or "[" in key[0]):
        raise ValueError("a list can be replaced whole, but not in part; edit the file")
    if key[0] in KINDS and len(key) > 1 and not isinstance(value, dict):
        entries = table(data, key[0])
        if not (name := _entry(key[1], entries, table(data, "indices").keys())):
            raise ValueError(f"no {KINDS[key[0]]} is named '{key[1]}'{suggestion(key[1], entries)}")
        if len(key) == 2 and key[0] in ("states", "efforts"):
            meant = "initial" if key[0] == "states" else "value"
            raise ValueError(f"'{name}' has several keys; did you mean '{key[0]}.{name}.{meant}'?")
        key = (key[0], name, *key[2:])
    is_text = isinstance(raw, str) and not isinstance(value, str) and types_at(key) == (str,)
    return key, raw if is_text else value


def _entry(name: str, entries: Collection[str], indices: Set[str]) -> str | None:
    """The key to which a name leads: its own, its family's widest entry, or a new one for one member."""
    if found := declared_as(name, entries):
        return found
    keys = [key for key in entries if "[" in key and declared_as(family_of(name), [family_of(key)])]
    if not keys or "[" not in name:
        return max(
            keys,
            key=lambda key: len(set(re.findall(r"[^\W\d]\w*", key.partition("[")[2])) & indices),
            default=None,
        )
    return next(
        (key for key in keys if key.replace(" ", "") == name.replace(" ", "")),
        family_of(keys[0]) + name[name.index("[") :],
    )


def _whole_key(parts: tuple[str, ...], data: Toml, is_table: bool) -> tuple[str, ...]:
    """A bare name means the user's own before it means a key of the format; a dotted one, the reverse."""
    first, bare = parts[0], len(parts) == 1 and not is_table
    entries = {name: heading for heading in KINDS for name in table(data, heading)}
    if not bare and types_at((first,)) and not (first in _LATER and first in entries):
        return parts
    if parts == ("discount",):
        return ("economics", "discount")
    if index := declared_as(first, table(data, "indices")):
        return ("indices", index, *(parts[1:] or ["range"] * isinstance(data["indices"][index], dict)))
    if name := _entry(first, entries, table(data, "indices").keys()):
        entries.setdefault(
            name, next(heading for key, heading in entries.items() if family_of(key) == family_of(name))
        )
        if bare and entries[name] == "states":
            raise ValueError(f"'{name}' is a state; did you mean 'states.{name}.initial'?")
        held = ("value",) if bare and entries[name] != "definitions" else ()
        return (entries[name], name, *parts[1:], *held)
    if types_at((first,)) or "[" in first:
        return parts
    if not bare:
        raise ValueError(f"no table is named '{first}'{suggestion(first, [*keys_of(()), *entries])}")
    homes = [f"{heading}.{first}" for heading in keys_of(()) if first in keys_of((heading,))]
    advice = f"; did you mean '{homes[0]}'?" if homes else suggestion(first, [*entries, "discount"])
    raise ValueError(f"no parameter or effort is named '{first}'{advice}")


def _plain(value: Any) -> Any:
    """A value as TOML would hold it: "0.1" and "true" are read, and other text stays an expression."""
    if isinstance(value, str):
        if len(value) > limits.EXPRESSION_LENGTH:
            return value
        try:
            (read,) = tomllib.loads(f"value = {value}").values()
        except (ValueError, RecursionError):
            return value
        # TOML would drop what follows a #, and would read 2020-10-10 as a date.
        whole = isinstance(read, str | list | dict) or (isinstance(read, int | float) and "#" not in value)
        return read if whole else value
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return value


def override(data: Toml, key: tuple[str, ...], value: Any) -> Toml:
    for part in reversed(key):
        value = {part: value}
    return merge(data, with_parameter_tables(value))
