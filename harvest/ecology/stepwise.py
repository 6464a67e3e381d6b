"""What the ecology asks of a map, or of a model with delays: when to look at a path, and its formulas."""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from harvest.case.access import formulas_of, spec_of
from harvest.case.expressions.expression import Expression
from harvest.model import Array, Batch, Model, Scales
from harvest.model.integrate import SAMPLES

MOST_PERIODS = 2**15  # at one look, each of which is stored


def natural_time(model: Model, scales: Scales) -> float:
    """The least time in which the whole state can change: a delay must pass, and a period."""
    least = 1.0 if model.kind == "discrete" else float(model.delays.max(initial=0.0))
    return max(least, 1 / scales.rate)


def times_over(model: Model, length: float) -> Array:
    """Even times from zero: for a map, every period."""
    if model.kind == "discrete":
        return np.arange(np.ceil(min(length, MOST_PERIODS)) + 1)
    return np.linspace(0, length, SAMPLES + 1)


def _arguments(model: Model, states: Array, t: float = 0.0) -> tuple[Array, ...]:
    past = states[..., 1:, :].reshape(*states.shape[:-2], -1)
    return states[..., 0, :], model.held, np.array([t]), model.p, past, np.tile(model.held, len(model.delays))


def lagged_flows(model: Model, states: Array, t: float = 0.0) -> tuple[Array, Array]:
    """The rate under the held efforts, and its Jacobians as (..., n, 1 + delays, n).

    `states` are those now and each delay ago: (..., 1 + delays, n).
    """
    lagged = model.equations.lagged

    def compiled() -> Batch:
        both = ca.vertcat(lagged.x, ca.vec(lagged.past_x))
        return Batch(lagged.inputs, [lagged.rate, ca.jacobian(lagged.rate, both)], matrices=(1,))

    rate, slopes = lagged.cached("held", compiled)(*_arguments(model, states, t))
    return rate, slopes.reshape(*rate.shape, -1, model.n)


def lagged_value(model: Model, formula: Expression, states: Array) -> Array:
    """Likewise, a catch or the profit."""
    return model.equations.lagged.batch((formula,))(*_arguments(model, states))[0][..., 0]


def as_written(model: Model, x: Array, t: float = 0.0) -> Array:
    """A map's next states from the case's own formulas, in Python's floats and without CasADi."""
    free = dict(zip(model.equations.parameters, model.p.tolist(), strict=True))
    formulas = formulas_of(model.case)
    given = {} if "pi" in formulas else {"pi": np.pi}
    given |= model.by_state(x) | model.by_effort(model.held) | free

    @functools.cache
    def named(name: str, time: float) -> float:
        return time if name == "t" else given[name] if name in given else value(formulas[name], time)

    def value(formula: Expression, time: float) -> float:
        if "lag" in formula.operations:  # of a formula in t alone, since the rest have become states
            formula = formula.rewritten(
                "lag", lambda a, b: (("number", repr(value(a, time - value(b, time)))),)
            )
        return formula.evaluate({name: named(name, time) for name in formula.names})

    return np.array([value(state.next, t) for state in spec_of(model.case).states.values() if state.next])
