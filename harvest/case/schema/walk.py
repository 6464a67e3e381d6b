"""What the schema allows at a given key."""

from __future__ import annotations

import functools
import types
import typing
from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import BaseModel

from harvest.case.schema.document import Document
from harvest.case.text.source import Key


def _alternatives(annotation: Any) -> Iterator[Any]:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        yield from _alternatives(arguments[0])
    elif origin in (typing.Union, types.UnionType):
        for argument in arguments:
            yield from _alternatives(argument)
    elif annotation is not type(None):
        yield annotation


def _fields(annotation: Any) -> dict[str, object]:
    if typing.get_origin(annotation) or not (
        isinstance(annotation, type) and issubclass(annotation, BaseModel)
    ):
        return {}
    return {field.alias or name: field.annotation for name, field in annotation.model_fields.items()}


@functools.lru_cache(maxsize=1024)
def types_at(key: Key) -> tuple[Any, ...]:
    """The types that `key` may hold; none if the schema has no such key."""
    if not key:
        return (Document,)
    found = []
    for parent in types_at(key[:-1]):
        if typing.get_origin(parent) in (dict, tuple):
            found.append(typing.get_args(parent)[typing.get_origin(parent) is dict])
        elif key[-1] in _fields(parent):
            found.append(_fields(parent)[str(key[-1])])
    return tuple(alternative for annotation in found for alternative in _alternatives(annotation))


def keys_of(table: Key) -> list[str]:
    """The fixed keys of a table; none if the user names its entries."""
    return [key for annotation in types_at(table) for key in _fields(annotation)]
