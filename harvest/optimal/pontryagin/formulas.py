"""Formulas derived by hand, against the conditions derived from the model.

A formula is right when it holds at the model's interior singular equilibria, feasible or not. It is tried
there with the case's parameters and with a dozen sets near them, so that it cannot be right by coincidence.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from harvest.case.access import formulas_of
from harvest.case.schema.dynamic import HandFormula
from harvest.errors import Failure
from harvest.model.batch import Array, Batch
from harvest.model.newton import distinct, newton
from harvest.model.sampling import spread
from harvest.optimal.pontryagin.rest import Rest, parts, settle, units
from harvest.optimal.pontryagin.result import FormulaVerdict
from harvest.optimal.pontryagin.steady import Candidate
from harvest.optimal.problem import DiscountedProblem

_EQUAL = 1e-8


def judge_formulas(
    problem: DiscountedProblem, formulas: Sequence[HandFormula], found: Sequence[Candidate]
) -> tuple[FormulaVerdict, ...]:
    interior = [
        c.rest for c in found if not c.steady.absent and {*c.steady.arcs.values()} <= {"singular", "interior"}
    ]
    if not interior:
        raise Failure(
            "The formulas cannot be checked: no interior singular equilibrium was found, feasible or not."
        )
    base = Rest(np.array([rest.z for rest in interior]), np.array([rest.unknown for rest in interior]))
    count = len(problem.model.p)
    samples = []
    for factors in 1 + 0.2 * (spread(13, count) - 0.5):
        data = np.concatenate([problem.model.p * factors, problem.data[count:]])
        data[count] = _discount(problem, data[:count])
        nearby = dataclasses.replace(problem, data=data)
        z = settle(nearby, base).z
        samples += [(data[:count], *parts(problem, row)[:3]) for row in z if np.isfinite(row).all()]
    p, x, prices, u = map(np.array, zip(*samples, strict=True))
    return tuple(_judge(problem, formula, (x, u, 0.0, p), prices) for formula in formulas)


def _discount(problem: DiscountedProblem, p: Array) -> float:
    """The discount rate may be tied to other parameters."""
    model, rate = problem.model, formulas_of(problem.model.case).get("discount")
    if rate is None:
        return 0.0
    if "discount" in model.equations.parameters:
        return float(p[model.equations.parameters.index("discount")])
    return float(model.equations.batch((rate,))(problem.x_scale, model.held, 0.0, p)[0][0])


def _judge(
    problem: DiscountedProblem, formula: HandFormula, at: tuple[Array, Array, float, Array], prices: Array
) -> FormulaVerdict:
    equations = problem.model.equations
    if formula.equation:
        left, right = equations.batch((formula.equation.left, formula.equation.right))(*at)[0].T
        size = _size_of_terms(problem, formula, at)
    else:
        assert formula.equals and formula.price_of
        left, right = (
            equations.batch((formula.equals,))(*at)[0][:, 0],
            prices[:, equations.states.index(formula.price_of)],
        )
        size = 1e-9 * parts(problem, units(problem))[1][equations.states.index(formula.price_of)]
    difference = float((np.abs(left - right) / (np.maximum(np.abs(left), np.abs(right)) + size)).max())
    solutions = (
        _solutions(problem, formula, at[0][0], at[1][0]) if formula.equation and problem.model.m == 1 else ()
    )
    return FormulaVerdict(formula.label, difference <= _EQUAL, difference, solutions, formula.note)


def _size_of_terms(
    problem: DiscountedProblem, formula: HandFormula, at: tuple[Array, Array, float, Array]
) -> Array:
    """An equation written as `… == 0` is measured by its change when the stocks move by a percent."""
    assert formula.equation
    x, u, t, p = at
    sides = problem.model.equations.batch((formula.equation.left, formula.equation.right))
    return np.abs(np.diff(sides(1.01 * x, u, t, p)[0], axis=1)[:, 0] - np.diff(sides(*at)[0], axis=1)[:, 0])


def _solutions(
    problem: DiscountedProblem, formula: HandFormula, x: Array, u: Array
) -> tuple[dict[str, float], ...]:
    """The interior equilibria at which an equation holds, near the derived one or among plausible efforts."""
    assert formula.equation
    model, equations = problem.model, problem.model.equations
    gap = equations.symbolic(formula.equation.left) - equations.symbolic(formula.equation.right)
    system, unknowns = ca.vertcat(equations.rate / equations.x, gap), ca.vertcat(equations.x, equations.u)
    evaluate = Batch(equations.inputs, [system, ca.jacobian(system, unknowns)], matrices=(1,))
    core = np.append(1e-3 * problem.x_scale, 0.1 * problem.u_scale)

    def scaled(w: Array, _: NDArray[np.intp]) -> tuple[Array, Array]:
        z = core * np.sinh(w)
        residual, jacobian = evaluate(z[:, :-1], z[:, -1:], 0.0, model.p)
        return residual, jacobian * (core * np.cosh(w))[:, None]

    points = spread(24, model.n + 1)
    starts = np.column_stack([x * 10 ** (points[:, :-1] - 0.5), problem.efforts_at(points[:, -1:])])
    roots = core * np.sinh(
        distinct(newton(scaled, np.arcsinh(np.vstack([np.append(x, u), starts]) / core)), 1e-6)
    )
    interior = roots[(np.abs(roots[:, :-1]) > 1e-9 * problem.x_scale).all(axis=1)]
    return tuple(model.by_state(root[:-1]) | model.by_effort(root[-1:]) for root in interior[:4])
