"""The optimal steady state against the discount rate, from the canonical system and with no dynamic solve."""

from __future__ import annotations

import contextlib

import numpy as np

from harvest.errors import CaseError, Failure
from harvest.model.model import Model, model_of
from harvest.optimal.pontryagin.result import SteadyState
from harvest.optimal.pontryagin.steady import steady_states

_MULTIPLES = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 4])  # of the case's own rate
_SMALL = 8  # states × efforts² up to which all are tried; up to twice that, every other one


def unsteady(model: Model) -> str | None:
    """Why the long run cannot be read from the steady states."""
    equations = model.equations
    if equations.budgets:
        return "a budget ties the long run to all that comes before it"
    if equations.depends_on_time(equations.whole):
        return "the model depends on the time t, so its long run is not sought among steady states"
    return None


def best_steady_state(model: Model) -> SteadyState:
    if not model.case.parameters.get("discount", 0) > 0:
        raise Failure("the case has no discount rate above zero")
    if reason := unsteady(model):
        raise Failure(reason)
    if not (feasible := [s for s in steady_states(model) if s.feasible and s.second_order]):
        raise Failure("no steady state was found that passes the tests for the long run of an optimal policy")
    return max(feasible, key=lambda steady: steady.profit)


def discount_curve(model: Model) -> dict[float, SteadyState]:
    """By rate. Those at which none is found are left out."""
    case, points = model.case, {}
    # Each rate is a whole search, whose cost grows quickly with the stocks and efforts.
    size = model.n * model.m**2
    fewer = _MULTIPLES[1::2] if size <= 2 * _SMALL else _MULTIPLES[[1, 5, 8]]
    multiples = _MULTIPLES if size <= _SMALL else fewer
    for rate in multiples * case.parameters["discount"] if case.parameters.get("discount", 0) > 0 else ():
        with contextlib.suppress(Failure, CaseError):
            points[float(rate)] = best_steady_state(model_of(case.with_overrides({"discount": float(rate)})))
    return points
