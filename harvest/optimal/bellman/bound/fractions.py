"""Expressions multiplied through by a common denominator, so that a rational model has no remainder."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any, NamedTuple

import casadi as ca

from harvest.model.graph import folded
from harvest.model.interval import Enclosure, Interval


class _Fraction(NamedTuple):
    whole: Any  # the expression as it was
    above: Any
    below: Counter[int]  # the power of each denominator, by its node
    polynomial: bool = False


def cleared(expressions: Any, z: Any, box: Interval) -> tuple[Any, Any]:
    """D and D times the expressions, where D is the product of the divisors that are positive on the box."""
    divisors: dict[int, Any] = {}

    def over(fraction: _Fraction, below: Counter[int]) -> Any:
        missing = (below - fraction.below).elements()
        return math.prod((divisors[key] for key in missing), start=fraction.above)

    def branch(op: int, parts: list[_Fraction]) -> _Fraction:
        a, b = parts[0], parts[-1]
        whole = ca.SX.binary(op, a.whole, b.whole) if len(parts) == 2 else ca.SX.unary(op, a.whole)
        polynomial = a.polynomial and b.polynomial
        if op in (ca.OP_ADD, ca.OP_TWICE, ca.OP_SUB):
            below = a.below | b.below
            left, right = over(a, below), over(b, below)
            return _Fraction(whole, left - right if op == ca.OP_SUB else left + right, below, polynomial)
        if op in (ca.OP_MUL, ca.OP_SQ):
            return _Fraction(whole, a.above * b.above, a.below + b.below, polynomial)
        if op == ca.OP_NEG:
            return _Fraction(whole, -a.above, a.below, polynomial)
        if op in (ca.OP_DIV, ca.OP_INV):
            above, below = (a.above, a.below) if op == ca.OP_DIV else (ca.SX(1), Counter[int]())
            if b.polynomial and not b.whole.is_constant() and Enclosure([z], [b.whole])(box)[0].lo[0] > 0:
                divisors[key := b.whole.element_hash()] = b.whole
                return _Fraction(whole, above, below + Counter([key]))
            return _Fraction(whole, above / b.whole, below, polynomial and b.whole.is_constant())
        return _Fraction(whole, whole, Counter())

    fractions = folded(
        ca.cse(ca.vertcat(1, expressions)), lambda node: _Fraction(node, node, Counter(), True), branch
    )
    common = Counter[int]()
    for fraction in fractions:
        common |= fraction.below
    denominator, *numerators = (over(fraction, common) for fraction in fractions)
    return denominator, ca.vertcat(*numerators)
