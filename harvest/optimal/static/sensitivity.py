"""How the optimum moves with each parameter, from the derivative of its KKT conditions."""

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
    lagrangian, gradient, rows = local.program.parameter_slopes(
        best.z, best.multipliers[: local.rows], local.data
    )

    gradient, rows = (np.where(np.isfinite(item), item, 0.0) for item in (gradient, rows))  # as for √u at 0
    units, first = local.units(best.z), local.rows
    drift = np.vstack([rows, np.zeros((len(best.z), len(names)))])  # of each limit's value from its target
    for index in best.active[(best.active >= first) & (best.active < first + len(lower))]:
        if not best.artificial[index]:
            drift[index] = -(upper if best.side(index) > 0 else lower)[index - first] / units[index]
    profit = -local.money * (lagrangian[0] + best.multipliers[first:] @ drift[first:]) @ passed
    # Parameters differ vastly in size, and each column is solved for alone, so none needs scaling.
    moves = replace(best, local=local).respond(-np.vstack([gradient, drift[best.active]]))
    efforts = slice(local.n, local.n + local.m)
    slopes = units[first:][efforts, None] * moves[efforts] @ passed
    return StaticSensitivities(
        profit=dict(zip(names, map(float, profit), strict=True)),
        efforts={
            effort: dict(zip(names, map(float, row), strict=True))
            for effort, row in zip(model.equations.efforts, slopes, strict=True)
        },
    )
