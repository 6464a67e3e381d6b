"""The optimal steady state against the discount rate, from the canonical system and with no dynamic solve."""

from __future__ import annotations

import contextlib

import numpy as np

from harvest.economics.accounts import vector
from harvest.economics.result import DiscountPoint
from harvest.errors import CaseError, Failure
from harvest.model.model import Model, model_of
from harvest.model.scaling import scales_of
from harvest.optimal.dynamic_result import SteadyState
from harvest.optimal.steady import steady_states

_MULTIPLES = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 4])  # of the case's own rate


def _outbid(model: Model, steady: SteadyState) -> bool:
    """Whether some other effort gives a greater Hamiltonian, as it can with increasing returns."""
    x, u, prices = vector(steady.state), vector(steady.efforts), vector(steady.shadow_prices)
    if model.equations.constraints or not ((x > model.x_min) & (x < model.x_max)).all():
        return False  # a limit may forbid that effort
    steps = np.outer([-1, 1], np.logspace(-2, 2, 17)).reshape(-1, 1, 1) * np.diag(scales_of(model).u)
    trials = np.clip(u + steps.reshape(-1, model.m), model.u_min, model.u_max)
    with np.errstate(all="ignore"):
        gain, growth = model.profit(x, trials) - steady.profit, model.rate(x, trials) * prices
        size = np.abs(gain) + np.abs(growth).sum(axis=1) + abs(steady.profit)
        return bool((gain + growth.sum(axis=1) > 1e-4 * size).any())


def best_steady_state(model: Model) -> SteadyState:
    equations = model.equations
    if not model.case.parameters.get("discount", 0) > 0:
        raise Failure("the case has no discount rate above zero")
    if equations.depends_on_time(equations.rate, equations.profit, equations.slack):
        raise Failure("the model depends on the time t, so no steady state is optimal")
    if not (feasible := [s for s in steady_states(model) if s.feasible and not _outbid(model, s)]):
        raise Failure("no steady state can be the long run of an optimal policy")
    return max(feasible, key=lambda steady: steady.profit)


def discount_curve(model: Model) -> list[DiscountPoint]:
    """Rates at which no steady state is optimal are left out."""
    case, points = model.case, []
    # Each rate is a whole search, whose cost grows quickly with the stocks and efforts.
    size = model.n * model.m**2
    multiples = _MULTIPLES if size <= 8 else _MULTIPLES[1::2] if size <= 16 else _MULTIPLES[[1, 5, 8]]
    for rate in multiples * case.parameters["discount"] if case.parameters.get("discount", 0) > 0 else ():
        with contextlib.suppress(Failure, CaseError):
            best = best_steady_state(model_of(case.with_overrides({"discount": float(rate)})))
            points.append(DiscountPoint(float(rate), best.state, best.efforts, best.profit))
    return points
