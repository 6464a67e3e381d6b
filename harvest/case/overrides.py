"""Merging a case over its model, and `--set` over both."""

from __future__ import annotations

import numbers
import tomllib
from collections.abc import Mapping
from typing import Any

from harvest.errors import suggestion


def merge(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """Tables merge key by key; anything else is replaced. Neither argument is changed."""
    merged = dict(base)
    for key, value in over.items():
        both = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = merge(merged[key], value) if both else value
    return merged


def with_parameter_tables(data: Mapping[str, Any]) -> dict[str, Any]:
    """Write `r = 1` as `r = { value = 1 }`, so that a new value keeps the model's label and unit."""
    if not isinstance(parameters := data.get("parameters"), dict):
        return dict(data)
    tables = {
        name: entry if isinstance(entry, dict) else {"value": entry} for name, entry in parameters.items()
    }
    return {**data, "parameters": tables}


def key_of(name: str, data: Mapping[str, Any]) -> tuple[str, ...]:
    """The key that `--set NAME=…` writes to, or ValueError."""
    if "." in name:
        return tuple(name.split("."))
    if name == "discount":
        return ("economics", "discount")
    known = ["discount"]
    for table in ("parameters", "efforts"):
        if isinstance(data.get(table), dict):
            if name in data[table]:
                return (table, name, "value")
            known += data[table]
    if isinstance(data.get("states"), dict) and name in data["states"]:
        raise ValueError(f"'{name}' is a state; did you mean 'states.{name}.initial'?")
    raise ValueError(f"no parameter or effort is named '{name}'{suggestion(name, known)}")


def plain(value: Any) -> Any:
    """A value as TOML would hold it: "0.1" and "true" are read, and other text stays an expression."""
    if isinstance(value, str):
        try:
            read = tomllib.loads(f"value = {value}")["value"]
        except (ValueError, RecursionError):
            return value
        return read if isinstance(read, int | float | str | list | dict) else value
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return value


def override(data: Mapping[str, Any], key: tuple[str, ...], value: Any) -> dict[str, Any]:
    for part in reversed(key):
        value = {part: value}
    return merge(data, with_parameter_tables(value))
