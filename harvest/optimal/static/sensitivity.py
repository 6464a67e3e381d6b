"""How the optimum moves with each parameter p, from the derivative of its KKT conditions.

The profit's derivative is the Lagrangian's (the envelope theorem). The point's solves K·d(z, multipliers)/dp
= −∂(conditions)/∂p, with K the KKT matrix of the limits that bind (Fiacco, Introduction to Sensitivity and
Stability Analysis in Nonlinear Programming, 1983). Every array of derivatives has a column for each
parameter.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from harvest.case.access import formulas_of, spec_of
from harvest.model.batch import Array, Batch
from harvest.model.equations import column
from harvest.model.model import Model, model_of
from harvest.optimal.static.kkt import Candidate
from harvest.optimal.static.result import StaticSensitivities


def _untied(model: Model) -> Model:
    case = model.case
    tied = {name: value for name, value in case.parameters.items() if name not in model.equations.parameters}
    return model_of(case.with_overrides(tied)) if tied else model


def _following(model: Model, free: Model) -> list[Array]:
    """The derivatives in the parameters of their own formulas, and of the lower and upper limits."""
    equations, spec = free.equations, spec_of(model.case)
    bounded = (*spec.states.values(), *spec.efforts.values())
    groups = (
        [formulas_of(model.case)[name] for name in equations.parameters],
        [item.min.expression for item in bounded],
        [item.max.expression for item in bounded],
    )
    slopes = [ca.jacobian(column(map(equations.symbolic, group)), equations.p) for group in groups]
    return Batch([equations.p], slopes, matrices=(0, 1, 2))(free.p)


def sensitivities(best: Candidate) -> StaticSensitivities:
    model = best.local.problem.model
    free = _untied(model)
    names = free.equations.parameters
    if not names:
        return StaticSensitivities({}, {name: {} for name in model.equations.efforts})
    local = best.local.restated(free)
    ties, lower, upper = _following(model, free)
    # A change in one parameter passes down the chain of those tied to it.
    passed = np.linalg.inv(np.eye(len(names)) - ties)
    units, first = local.units(best.z), local.rows
    lagrangian, gradient, rows = local.program.parameter_slopes(best.z, best.multipliers[:first], local.data)
    gradient, rows = (np.where(np.isfinite(item), item, 0.0) for item in (gradient, rows))  # as for √u at 0
    drift = np.vstack([rows, np.zeros((len(best.z), len(names)))])  # of each limit's value from its target
    for index in best.active[(best.active >= first) & (best.active < first + len(lower))]:
        if not best.artificial[index]:
            drift[index] = -(upper if best.side(index) > 0 else lower)[index - first] / units[index]
    profit = -local.profit_unit * (lagrangian[0] + best.multipliers[first:] @ drift[first:]) @ passed
    # Parameters differ vastly in size, and each column is solved for alone, so none needs scaling.
    moves = replace(best, local=local).respond(-np.vstack([gradient, drift[best.active]]))
    efforts = slice(local.n, local.n + local.m)
    slopes = units[first:][efforts, None] * moves[efforts] @ passed
    of_profit, *of_efforts = [dict(zip(names, row.tolist(), strict=True)) for row in (profit, *slopes)]
    return StaticSensitivities(of_profit, dict(zip(model.equations.efforts, of_efforts, strict=True)))
