"""The fishery beneath a tax or an investment, in which every effort is held at a level of our choosing.

MSY and open access belong to that fishery, whatever steers its fleets. So they are found in a case whose
fleets are efforts, whose instruments are zero, and which has no capital that only caps an effort. The
instruments and capital that would keep the whole model at such a point are then solved for, by Gauss and
Newton's method. Where effort is the control, the two cases are the same.
"""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from harvest.case.access import formulas_of, toml_of, with_tables
from harvest.case.case import Case
from harvest.case.text.source import Toml
from harvest.economics.accounts import vector
from harvest.economics.roles import roles_of
from harvest.errors import CaseError
from harvest.model import TINY, Array, Batch, Model, column, model_of, scales_of
from harvest.registry import ANALYSES

_STEPS, _SOLVED = 30, 1e-10  # of the method; and a step, or a value, that is nothing beside its scale
_OF_EFFORT = ("label", "unit", "catch", "revenue", "cost", "max")  # the keys that a fleet keeps


def bare(case: Case) -> Toml:
    """The tables of the model and of its static problem, without its constraints."""
    asked = {*ANALYSES, "scenarios", "constraints"} - {"static"}
    return {key: table for key, table in toml_of(case).items() if key not in asked}


def beneath(model: Model) -> Model:
    case, equations, roles = model.case, model.equations, roles_of(model.case)
    idle = {name for name in roles.capital if not _moves_others(model, name)}
    if not (gone := {*roles.fleets, *idle}):
        return model
    staying = column(equations.rate[i] for i, name in enumerate(equations.states) if name not in gone)
    zeroed = {name for name in roles.instruments if not ca.depends_on(staying, equations.symbols[name])}
    data = bare(case)
    if not gone <= data["states"].keys() or not zeroed <= data["efforts"].keys():  # members of a family
        return model
    fleets = {
        name: {k: v for k, v in data["states"][name].items() if k in _OF_EFFORT} for name in roles.fleets
    }
    tables = {
        "parameters": data.get("parameters", {}) | {name: {"value": 0} for name in sorted(zeroed | idle)},
        "states": {name: table for name, table in data["states"].items() if name not in gone},
        "efforts": {name: table for name, table in data["efforts"].items() if name not in zeroed} | fleets,
        "economics": data.get("economics", {}) | {"profit": formulas_of(case)["profit"].text},
    }
    try:
        return model_of(with_tables(case, data | tables))
    except CaseError:  # such as a catch that is booked to a fleet
        return model


def _moves_others(model: Model, name: str) -> bool:
    equations = model.equations
    others = column(equations.rate[i] for i, state in enumerate(equations.states) if state != name)
    return bool(ca.depends_on(others, equations.symbols[name]))


def within(fishery: Model, values: Mapping[str, float]) -> tuple[Array, Array]:
    """The fishery's states and efforts, from those of the whole model by name."""
    names = fishery.equations.states, fishery.equations.efforts
    x, u = (vector({name: values[name] for name in group}) for group in names)
    return x, u


def completed(model: Model, known: Mapping[str, float]) -> tuple[Array, Array, tuple[str, ...]]:
    """The model's states and controls at rest, and those of them that have no level of their own there.

    Capital is the least that its constraints allow.
    """
    equations, scales = model.equations, scales_of(model)
    names, size = (*equations.states, *equations.efforts), np.append(scales.x, scales.u)
    z, free = (
        np.array([known.get(name, 0.0) for name in names]),
        np.array([name not in known for name in names]),
    )
    symbols = ca.vertcat(equations.x, equations.u)
    unknown, capital = symbols[np.flatnonzero(free)], symbols[np.flatnonzero(free[: model.n])]
    caps = (
        slack for slack in equations.slack.elements() if capital.numel() and ca.depends_on(slack, capital)
    )
    rows = column([*(rate for rate in equations.rate.elements() if ca.depends_on(rate, unknown)), *caps])
    evaluate = Batch(equations.inputs, [rows, ca.jacobian(rows, unknown)], matrices=(1,))
    settled = np.zeros(free.sum(), dtype=bool)
    for _ in range(_STEPS):
        residual, slopes = evaluate(z[: model.n], z[model.n :], 0.0, model.p)
        if not np.isfinite(slopes := slopes * size[free]).all() or not np.isfinite(residual).all():
            break
        weights = 1 / (np.abs(slopes).max(axis=1, initial=0.0) + TINY**0.5)
        step = -np.linalg.lstsq(slopes * weights[:, None], residual * weights)[0]
        z[free] += step * size[free]
        if np.abs(step).max() < _SOLVED:
            settled = slopes.any(axis=0) & (np.abs(residual * weights).max(initial=0.0) < _SOLVED**0.5)
            break
    z[free & (np.abs(z) < _SOLVED * size)] = 0.0
    unsettled = tuple(np.array(names)[free][~settled].tolist())
    return z[: model.n], z[model.n :], unsettled
