"""What every stable, feasible equilibrium satisfies, as rows that can be enclosed over a box of z = (x, u).

    profit
    g(x, u) = 0       the rates. If x_i is a factor of f_i, g_i = f_i/x_i, and an absent stock has g_i ≤ 0
    slack ≥ 0, = 0    the case's constraints
    Hurwitz ≥ 0       signs that det(λI − J) must have for J to be stable (Gantmacher, The Theory of Matrices)
    f_i/x_i = 0       for the other stocks, away from x_i = 0: it tells a rare stock from an absent one

At an equilibrium the row i of J is x_i·∇g_i. That of an absent stock has only its rate of invasion, on the
diagonal, and −1 stands in for it. For a map J is the Jacobian of next − x, and the signs are Jury's.
The input `present` is 1 or 0 for each state.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import casadi as ca
import numpy as np

from harvest.model.equations import column
from harvest.model.graph import folded
from harvest.model.interval import Enclosure
from harvest.optimal.static.problem import StaticProblem
from harvest.results import Kind

_HURWITZ, _DETERMINANT = 4, 6  # the most states for which each is written out; its length grows as n!


def _per_head(rate: Any, stock: Any) -> tuple[Any, bool]:
    """The rate over the stock, cancelled term by term, and whether every term had it as a factor."""

    def leaf(node: Any) -> tuple[Any, Any, bool]:
        return node, node / stock, bool(node.is_zero() or ca.is_equal(node, stock))

    def branch(op: int, parts: list[tuple[Any, Any, bool]]) -> tuple[Any, Any, bool]:
        (a, a_over, a_has), (b, b_over, b_has) = parts[0], parts[-1]
        node = ca.SX.binary(op, a, b) if len(parts) == 2 else ca.SX.unary(op, a)
        if op in (ca.OP_ADD, ca.OP_SUB, ca.OP_FMIN, ca.OP_FMAX):
            return node, ca.SX.binary(op, a_over, b_over), a_has and b_has
        if op in (ca.OP_NEG, ca.OP_TWICE):
            return node, ca.SX.unary(op, a_over), a_has
        if op in (ca.OP_MUL, ca.OP_SQ) and (a_has or b_has):
            return node, a_over * b if a_has else a * b_over, True
        if op == ca.OP_DIV and a_has:
            return node, a_over / b, True
        if op in (ca.OP_POW, ca.OP_CONSTPOW) and a_has:
            return node, a_over * a ** (b - 1), True
        return node, node / stock, False

    return folded(rate, leaf, branch)[0][1:]


def _hurwitz(kind: Kind, slopes: Any, levels: Any) -> list[Any]:
    """For J = diag(levels)·slopes. The determinant's sign needs no levels, so it is clear as they vanish."""
    n, jacobian = slopes.size1(), ca.mtimes(ca.diag(levels), slopes)
    signs = [ca.det(ca.densify(-slopes))] * (n <= _DETERMINANT)
    if kind == "delay":  # that one rules out a real root above zero, and no finite list rules out the rest
        return signs
    signs += [-ca.trace(jacobian)] * (n > 1)
    if n > _HURWITZ or (kind == "continuous" and n <= 2):
        return signs
    minors = ([*map(list, itertools.combinations(range(n), k))] for k in range(1, n + 1))
    a = [
        ca.SX(1),
        *(sum(ca.det(ca.densify(-jacobian[rows, rows])) for rows in subsets) for subsets in minors),
    ]
    if kind == "discrete":
        # λ = 2w/(1 − w) takes the left half of the plane of w to the circle |1 + λ| < 1.
        a = [
            sum(a[k] * 2 ** (n - k) * (-1) ** (k - j) * math.comb(k, j) for k in range(j, n + 1))
            for j in range(n + 1)
        ]
        signs += a[:-1]
    if n > 2:
        second = a[1] * a[2] - a[0] * a[3]
        signs.append(second if n < _HURWITZ else a[3] * second - a[1] ** 2 * a[4])
    return signs


def _has_kink(rates: Any) -> bool:
    kinks = (ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS)
    return any(folded(rates, lambda _: False, lambda op, parts: op in kinks or any(parts)))


class Conditions:
    """The first `smooth` rows have slopes: with `sharp`, the signs too, unless a kink makes them jump."""

    def __init__(self, problem: StaticProblem, sharp: bool) -> None:
        equations, stocks = problem.model.equations, problem.stocks
        x, f, n = equations.x, equations.rate, len(stocks)
        z, present = ca.vertcat(x, equations.u), ca.SX.sym("present", n)
        heads = [_per_head(f[i], x[i]) if stocks[i] else (f[i], False) for i in range(n)]
        self.factored = np.array([whole for _, whole in heads])
        self.others = np.flatnonzero(stocks & ~self.factored)
        g = column(heads[i][0] if self.factored[i] else f[i] for i in range(n))
        slopes = ca.mtimes(ca.diag(present), ca.jacobian(g, x)) - ca.diag(1 - present)
        levels = column(x[i] + (1 - present[i]) if self.factored[i] else 1 for i in range(n))
        slack = itertools.compress(equations.slack.elements(), problem.enforced)
        stated, signs = (
            ca.vertcat(problem.goal(equations), g, *slack),
            _hurwitz(equations.kind, slopes, levels),
        )
        rows = ca.vertcat(stated, *signs, *(heads[i][0] for i in self.others))
        self.stated: int = stated.numel()
        self.smooth = self.stated + len(signs) * (sharp and not _has_kink(f))
        self.equal = np.array(
            [False, *[True] * n, *problem.equalities[problem.enforced], *[False] * len(signs)]
        )
        inputs = [z, present, equations.p, equations.t]
        self.over_box = Enclosure(inputs, [rows, ca.jacobian(rows[: self.smooth], z)], matrices=(1,))
        self.at_centre = Enclosure(inputs, [rows[: self.smooth]])


def conditions_of(problem: StaticProblem, sharp: bool) -> Conditions:
    key = ("static conditions", problem.goal, problem.stocks.tobytes(), problem.enforced.tobytes(), sharp)
    return problem.model.equations.cached(key, lambda: Conditions(problem, sharp))
