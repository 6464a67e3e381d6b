"""What the constraints in time mean for an equilibrium, which lasts for ever.

One that holds from some time on, or that keeps coming back and limits only the states, holds at rest. One
that lapses does not. A season for the efforts allows no constant effort worth the name. A budget and a
`max_change` limit only the way to an equilibrium, or how long it lasts.
"""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np

from harvest.case.access import spec_of, with_replaced
from harvest.errors import Failure
from harvest.model import Batch, Model, model_of
from harvest.model.seasons import settled


def lasting(model: Model) -> Model:
    """With each `when` dropped from a constraint that holds at rest. Those that keep theirs lapse."""
    case, equations = model.case, model.equations
    for rule in equations.timed:
        since, later = settled(model, rule.when)
        when = rule.when if later is None else later
        if equations.depends_on_time(when):
            if ca.depends_on(rule.slack, equations.u):
                cause = f"The constraint '{rule.name}' holds only at some times"
                raise Failure(f"{cause}, so no optimum is static. Use [dynamic].")
        elif not Batch([equations.t, equations.p], [ca.densify(when)])(since, model.p)[0].any():
            continue
        case = with_replaced(case, "constraints", rule.name, spec_of(case).limits[rule.name].holds.text)
    return model if case is model.case else model_of(case)


def left_out(model: Model) -> Iterator[str]:
    """Of a model that `lasting` has made."""
    for rule in model.equations.timed:
        yield f"The constraint '{rule.name}' lapses in time, so the equilibrium is not held to it."
    for budget in model.equations.budgets:
        yield f"The equilibrium is not held to the budget '{budget.name}', which limits a sum over time."
    if np.isfinite(model.max_change).any():
        yield "max_change limits only the way to the equilibrium; here the efforts are set at once."
