"""Formulas derived by hand, against the conditions derived from the model.

A formula is right when it holds at the model's interior singular equilibria, feasible or not. It is tried
there with the case's parameters and with a dozen sets near them, so that it cannot be right by coincidence.

For k samples, x and λ are (k, n), u is (k, m) and p is (k, parameters).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import casadi as ca
import numpy as np

from harvest.case.access import formulas_of
from harvest.case.expressions.expression import Relation
from harvest.case.schema.dynamic import HandFormula
from harvest.errors import Failure
from harvest.model.batch import Array, Batch, Indices
from harvest.model.newton import distinct, newton
from harvest.model.sampling import spread
from harvest.optimal.pontryagin.rest import CORE, SAME, STOCK_CORE, Rest, parts, price_factor, settle, units
from harvest.optimal.pontryagin.result import FormulaVerdict
from harvest.optimal.pontryagin.steady import Candidate
from harvest.optimal.problem import ROUNDING, DiscountedProblem

_EQUAL = 1e-8  # relative: a hundred times the error of the equilibria
# Of parameters, the case's own among them; each within a tenth, to stay on its branch.
_SETS, _SPREAD = 13, 0.2
_STARTS, _MOST_SOLUTIONS = 24, 4  # for the roots of an equation, and those that are shown
_NUDGE = 1.01  # an equation written as `… == 0` is measured by its change when the stocks grow by this


def judge_formulas(
    problem: DiscountedProblem, formulas: Sequence[HandFormula], found: Sequence[Candidate]
) -> tuple[FormulaVerdict, ...]:
    free = {"singular", "interior"}
    interior = [c.rest for c in found if not c.steady.absent and free.issuperset(c.steady.arcs.values())]
    if not interior:
        raise Failure(
            "The formulas cannot be checked: no interior singular equilibrium was found, feasible or not."
        )
    base = Rest(np.array([rest.z for rest in interior]), np.array([rest.unknown for rest in interior]))
    count = len(problem.model.p)
    samples = []
    for factors in 1 + _SPREAD * (spread(_SETS, count) - 0.5):
        data = np.concatenate([problem.model.p * factors, problem.data[count:]])
        data[count] = _discount(problem, data[:count])
        nearby = dataclasses.replace(problem, data=data, discount=float(data[count]))
        z = settle(nearby, base).z
        parts(problem, z)[1][:] *= price_factor(nearby)
        samples += [(data[:count], *parts(problem, row)[:3]) for row in z if np.isfinite(row).all()]
    p, x, prices, u = map(np.array, zip(*samples, strict=True))
    return tuple(_judge(problem, formula, p, x, prices, u) for formula in formulas)


def _discount(problem: DiscountedProblem, p: Array) -> float:
    """The discount rate may be tied to other parameters."""
    model, rate = problem.model, formulas_of(problem.model.case).get("discount")
    if rate is None:
        return 0.0
    if "discount" in model.equations.parameters:
        return float(p[model.equations.parameters.index("discount")])
    return float(model.equations.batch((rate,))(problem.x_scale, model.held, 0.0, p)[0][0])


def _judge(
    problem: DiscountedProblem, formula: HandFormula, p: Array, x: Array, prices: Array, u: Array
) -> FormulaVerdict:
    equations, equation = problem.model.equations, formula.equation
    if equation:
        sides = equations.batch((equation.left, equation.right))
        (left, right), moved = sides(x, u, 0.0, p)[0].T, sides(_NUDGE * x, u, 0.0, p)[0].T
        size = np.abs((moved[1] - moved[0]) - (right - left))
    else:
        assert formula.equals and formula.price_of
        i = equations.states.index(formula.price_of)
        left, right = equations.batch((formula.equals,))(x, u, 0.0, p)[0][:, 0], prices[:, i]
        size = ROUNDING * parts(problem, units(problem))[1][i]
    difference = float((np.abs(left - right) / (np.maximum(np.abs(left), np.abs(right)) + size)).max())
    solutions = _solutions(problem, equation, x[0], u[0]) if equation and problem.model.m == 1 else []
    return FormulaVerdict(formula.label, difference <= _EQUAL, difference, tuple(solutions), formula.note)


def _solutions(problem: DiscountedProblem, equation: Relation, x: Array, u: Array) -> list[dict[str, float]]:
    """The interior equilibria at which an equation holds, near the derived one or among plausible efforts."""
    model, equations = problem.model, problem.model.equations
    gap = equations.symbolic(equation.left) - equations.symbolic(equation.right)
    system, unknowns = ca.vertcat(equations.rate / equations.x, gap), ca.vertcat(equations.x, equations.u)
    evaluate = Batch(equations.inputs, [system, ca.jacobian(system, unknowns)], matrices=(1,))
    core = np.append(STOCK_CORE * problem.x_scale, CORE * problem.u_scale)

    def scaled(w: Array, _: Indices) -> tuple[Array, Array]:
        z = core * np.sinh(w)
        residual, jacobian = evaluate(z[:, :-1], z[:, -1:], 0.0, model.p)
        return residual, jacobian * (core * np.cosh(w))[:, None]

    points = spread(_STARTS, model.n + 1)
    starts = np.column_stack([x * 10 ** (points[:, :-1] - 0.5), problem.efforts_at(points[:, -1:])])
    w = newton(scaled, np.arcsinh(np.vstack([np.append(x, u), starts]) / core))
    roots = core * np.sinh(distinct(w, SAME))
    interior = roots[(np.abs(roots[:, :-1]) > ROUNDING * problem.x_scale).all(axis=1)]
    return [model.by_state(root[:-1]) | model.by_effort(root[-1:]) for root in interior[:_MOST_SOLUTIONS]]
