"""Walking and rewriting a CasADi expression, node by node."""

from __future__ import annotations

from collections.abc import Callable, Container
from typing import Any, TypeVar

import casadi as ca

_T = TypeVar("_T")

# Given an operation and its arguments, already rewritten: what replaces it, or None to keep it.
Rule = Callable[[int, list[Any]], Any]


def folded(expressions: Any, leaf: Callable[[Any], _T], branch: Callable[[int, list[_T]], _T]) -> list[_T]:
    """A value for each of a column of expressions, from those of its parts. A shared node is met once."""
    done: dict[int, _T] = {}
    stack = list(roots := ca.vertsplit(ca.densify(expressions)))
    while stack:
        node = stack[-1]
        parts = [] if node.is_leaf() else [node.dep(k) for k in range(node.n_dep())]
        if waiting := [part for part in parts if part.element_hash() not in done]:
            stack += waiting
        elif (key := stack.pop().element_hash()) not in done:
            done[key] = (
                branch(node.op(), [done[part.element_hash()] for part in parts]) if parts else leaf(node)
            )
    return [done[root.element_hash()] for root in roots]


def rewritten(expressions: Any, rule: Rule) -> Any:
    """A column of expressions with `rule` applied from the leaves up. Shared nodes stay shared."""
    return ca.vertcat(*folded(expressions, lambda node: node, lambda op, parts: _rebuilt(op, parts, rule)))


def _rebuilt(op: int, parts: list[Any], rule: Rule) -> Any:
    if (better := rule(op, parts)) is not None:
        return better
    return applied(op, parts)


def applied(op: int, parts: list[Any]) -> Any:
    return ca.SX.binary(op, *parts) if len(parts) == 2 else ca.SX.unary(op, *parts)


def uses(expressions: Any, operations: Container[int] | None = None) -> list[tuple[int, list[Any]]]:
    """Each use of these operations, or of any, with its arguments; inner ones first."""
    found = []

    def note(op: int, parts: list[Any]) -> None:
        if operations is None or op in operations:
            found.append((op, parts))

    rewritten(expressions, note)
    return found
