"""Rates rewritten so that they keep their digits when a stock is rare.

Ivlev's 1 − e⁻ᵃˣ rounds to zero below ax = 10⁻¹⁶, and the growth per head that it belongs to would then be
wrong by a whole term. So would those with 1 − a/(a + x) or log(1 + x).
"""

from __future__ import annotations

from typing import Any

import casadi as ca


def _others(node: Any, op: int, part: Any) -> list[Any]:
    """If `node` is the commutative `op` of `part` and something else: that something."""
    pairs = ((0, 1), (1, 0)) if node.is_op(op) else ()
    return [node.dep(j) for i, j in pairs if ca.is_equal(node.dep(i), part, 2)]


def _difference(a: Any, b: Any) -> Any | None:
    """a − b, where b is a times something that tends to one."""
    for factor in [b] if a.is_one() else _others(b, ca.OP_MUL, a):
        if factor.is_op(ca.OP_EXP):
            return -a * ca.expm1(factor.dep(0))
        if factor.is_op(ca.OP_DIV) or factor.is_op(ca.OP_INV):
            above = factor.dep(0) if factor.is_op(ca.OP_DIV) else ca.SX(1)
            below = factor.dep(factor.n_dep() - 1)
            for rest in _others(below, ca.OP_ADD, above):
                return a * rest / below
    return None


def without_cancellation(op: int, parts: list[Any]) -> Any:
    """A rule for `graph.rewritten`."""
    if op == ca.OP_SUB:
        if (better := _difference(*parts)) is not None:
            return better
        if (better := _difference(*parts[::-1])) is not None:
            return -better
    for rest in _others(parts[0], ca.OP_ADD, ca.SX(1)) if op == ca.OP_LOG else ():
        return ca.log1p(rest)
    return None
