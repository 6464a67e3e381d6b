"""What the schema allows at a given key, and the expressions within validated tables."""

from __future__ import annotations

import functools
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any

from pydantic import BaseModel

from harvest.case.expressions.expression import Expression, Relation
from harvest.case.schema.document import Document
from harvest.case.schema.fields import Value
from harvest.case.schema.rules import Rule, Rules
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
        elif parent is Rules:
            found.append(Rule)
    return tuple(alternative for annotation in found for alternative in _alternatives(annotation))


def keys_of(table: Key) -> list[str]:
    """The fixed keys of a table; none if the user names its entries."""
    return [key for annotation in types_at(table) for key in _fields(annotation)]


def _items(node: BaseModel | Mapping[str, Any]) -> Iterable[tuple[str, Any]]:
    return node if isinstance(node, BaseModel) else node.items()


def expressions_in(node: Any, key: Key = ()) -> Iterator[tuple[Key, Expression]]:
    """Every expression within some validated tables, with its key."""
    if isinstance(node, Value):
        yield key, node.expression
    elif isinstance(node, Expression):
        yield key, node
    elif isinstance(node, Relation):
        yield from ((key, node.left), (key, node.right))
    elif isinstance(node, BaseModel | Mapping | tuple):
        for part, item in enumerate(node) if isinstance(node, tuple) else _items(node):
            yield from expressions_in(item, (*key, part))


def with_expressions(node: Any, change: Callable[[Expression], Expression]) -> Any:
    """The same tables with each formula changed. Numbers stay as they are."""
    if isinstance(node, Expression):
        return change(node)
    if isinstance(node, Relation):
        return replace(node, left=change(node.left), right=change(node.right))
    if isinstance(node, BaseModel):
        given = {key: getattr(node, key) for key in node.model_fields_set}
        return node.model_copy(update=with_expressions(given, change))
    return (
        {key: with_expressions(item, change) for key, item in node.items()}
        if isinstance(node, dict)
        else node
    )
