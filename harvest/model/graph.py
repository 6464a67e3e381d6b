"""Rewriting a CasADi expression, node by node."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca

# Given an operation and its arguments, already rewritten: what replaces it, or None to keep it.
Rule = Callable[[int, list[Any]], Any]


def rewritten(expressions: Any, rule: Rule) -> Any:
    """A column of expressions with `rule` applied from the leaves up. Shared nodes stay shared."""
    done: dict[int, Any] = {}
    stack = list(roots := ca.vertsplit(ca.densify(expressions)))
    while stack:
        node = stack[-1]
        parts = [] if node.is_leaf() else [node.dep(k) for k in range(node.n_dep())]
        if waiting := [part for part in parts if part.element_hash() not in done]:
            stack += waiting
        elif (key := stack.pop().element_hash()) not in done:
            new = [done[part.element_hash()] for part in parts]
            done[key] = _rebuilt(node.op(), new, rule) if parts else node
    return ca.vertcat(*(done[root.element_hash()] for root in roots))


def _rebuilt(op: int, parts: list[Any], rule: Rule) -> Any:
    if (better := rule(op, parts)) is not None:
        return better
    return ca.SX.binary(op, *parts) if len(parts) == 2 else ca.SX.unary(op, *parts)
