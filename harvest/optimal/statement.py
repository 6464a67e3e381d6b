"""The limits of the discounted problem, and the whole of it in symbols.

The limits g ≥ 0 are the case's constraints, those bounds on the states that the rates do not keep by
themselves, and the final states. Where the efforts reach a limit only through another stock, its slope dg/dt
is listed too: a path can come to rest on such a limit only tangentially (Hartl, Sethi and Vickson 1995).

A state cannot jump when the rules do, so at that instant it must keep to those of both sides.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import casadi as ca

from harvest.case.expressions.expression import Expression
from harvest.model.batch import Batch, Mask
from harvest.model.equations import Equations, column
from harvest.model.model import Model

# Formulas are read this share of t inside an interval, so that a jump at its end is on the right side of it.
# That is far above the rounding in a mesh, and far below any tolerance.
NUDGE = 1e-11


@dataclass(frozen=True)
class Limit:
    name: str  # its key in the case file
    kind: Literal["constraint", "timed", "min", "max", "final", "slope"]
    index: int  # of the constraint, of the state, or of the limit whose slope it is
    equality: bool
    mixed: bool  # it involves an effort
    upper: bool = False  # it keeps a state below a level


Limits = tuple[Limit, ...]


class Target(NamedTuple):
    """Where a state must end."""

    name: str
    sign: str
    level: float


def _sides(equations: Equations) -> list[Any]:
    return [equations.t * (1 + side * 2 * NUDGE) for side in (-1, 1)]


def _slack(equations: Equations, limits: Limits, levels: Any, i: int) -> Any:
    limit = limits[i]
    if limit.kind in ("constraint", "timed"):
        slack = equations.timed[limit.index].slack if limit.kind == "timed" else equations.slack[limit.index]
        if limit.mixed or not equations.has_switches:
            return slack
        before, after = (equations.sided(slack, side) for side in _sides(equations))
        return ca.if_else(after < before, after, before)
    if limit.kind == "slope":
        moving, flow = ca.vertcat(equations.x, equations.t), ca.vertcat(equations.rate, 1)
        return ca.jtimes(_slack(equations, limits, levels, limit.index), moving, flow)
    gap = equations.x[limit.index] - levels[i]
    return -gap if limit.upper else gap


class Statement:
    """The symbolic problem. Its data vector holds p, then δ, then each limit's level."""

    def __init__(self, equations: Equations, limits: Limits, salvage: Expression | None) -> None:
        self.equations, self.limits = equations, limits
        self.discount, levels = ca.SX.sym("δ"), ca.SX.sym("level", len(limits))
        self.data = ca.vertcat(equations.p, self.discount, levels)
        self.inputs = [equations.x, equations.u, equations.t, self.data]
        self.slack = column(_slack(equations, limits, levels, i) for i in range(len(limits)))
        self.salvage = equations.symbolic(salvage) if salvage else ca.SX(0)
        g_x, g_u = ca.jacobian(self.slack, equations.x), ca.jacobian(self.slack, equations.u)
        # How an effort moves a limit: directly, or else through the limit's rate of change.
        through = ca.mtimes(g_x, ca.jacobian(equations.rate, equations.u))
        rows = ((g_u if limit.mixed else through)[i, :] for i, limit in enumerate(limits))
        effort_gradient = ca.vertcat(ca.SX(0, equations.u.numel()), *rows)
        self.limit_terms = Batch(self.inputs, [self.slack, g_x, g_u, effort_gradient], matrices=(1, 2, 3))
        whens = (equations.timed[limit.index].when if limit.kind == "timed" else 1 for limit in limits)
        self.when = Batch([equations.t, self.data], [column(whens)])


def limits_of(
    model: Model, positive: Mask, final: Mapping[int, Target], names: Mapping[int, str]
) -> tuple[Limits, list[float]]:
    """With the level of each. `final` is by state, and so are the `names` of bounds that are not its own."""
    equations = model.equations
    plain = zip(equations.constraints, equations.slack.elements(), equations.equalities, strict=True)
    groups: dict[Literal["constraint", "timed"], Any] = {"constraint": plain, "timed": equations.timed}
    limits = [
        Limit(f"constraints.{name}", kind, i, equal, ca.depends_on(slack, equations.u))
        for kind, rules in groups.items()
        for i, (name, slack, equal, *_) in enumerate(rules)
    ]
    levels = [0.0] * len(limits)
    for i, name in enumerate(equations.states):
        key = names.get(i, f"states.{name}.{{}}")
        if math.isfinite(model.x_min[i]) and not (positive[i] and model.x_min[i] == 0):
            limits.append(Limit(key.replace("{}", "min"), "min", i, False, False))
            levels.append(model.x_min[i])
        if math.isfinite(model.x_max[i]):
            limits.append(Limit(key.replace("{}", "max"), "max", i, False, False, upper=True))
            levels.append(model.x_max[i])
        if target := final.get(i):
            limits.append(Limit(target.name, "final", i, target.sign == "==", False, target.sign == "<="))
            levels.append(target.level)
    for i, limit in enumerate(tuple(limits)):
        if not limit.mixed and limit.kind != "final":
            slope = Limit(limit.name, "slope", i, True, False)
            if not ca.depends_on(_slack(equations, (*limits, slope), levels, -1), equations.u):
                limits.append(slope)
                levels.append(0.0)
    return tuple(limits), levels
