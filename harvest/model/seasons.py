"""The period with which a model's terms in `t` repeat.

The candidate is the least common multiple of the periods of every sin and cos, and it is proved from the
formulas, since no sample of times could rule out a brief event. When t moves on by the period, each part h
of a formula becomes ±h + c, or else nothing is known of it; the whole must come back as it was.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from harvest.model.batch import Array, Batch
from harvest.model.equations import column
from harvest.model.graph import folded
from harvest.model.model import Model

_DENOMINATOR = 12  # the largest in a ratio of two periods, as of months to a year
_WHOLE = 1e-9  # how near to a whole number of half turns an angle must move, as a share of that number


@dataclass(frozen=True)
class Seasons:
    autonomous: bool  # nothing depends on t
    shortest: float = math.inf  # the period of the fastest sin or cos of t
    period: float | None = None  # with which the whole model repeats, if it does


def seasons_of(model: Model, x: Array, u: Array) -> Seasons:
    """`x` and `u` are any typical point, at which the speed of each angle is read."""
    equations = model.equations
    if not equations.depends_on_time(equations.rate, equations.profit, equations.slack):
        return Seasons(autonomous=True)
    angles = column(equations.angles)
    slopes = equations.cached("angles", lambda: Batch(equations.inputs, [ca.jacobian(angles, equations.t)]))
    (speeds,) = slopes(x, u, 0.0, model.p)
    periods = 2 * np.pi / np.abs(speeds[np.isfinite(speeds) & (speeds != 0)])
    if not len(periods):
        return Seasons(autonomous=False)
    shortest = float(periods.min())
    ratios = [Fraction(period / shortest).limit_denominator(_DENOMINATOR) for period in periods]
    common = shortest * math.lcm(*(ratio.numerator for ratio in ratios))
    whole = ca.vertcat(equations.rate, equations.profit, equations.slack)
    # With the parameters' values, so that a trend or an event whose size is zero drops out.
    whole = ca.substitute(whole, equations.p, ca.SX(ca.DM(model.p)))
    for period in (common / 2, common):  # a square or an absolute value halves the period
        if _repeats(whole, equations.t, period):
            return Seasons(False, min(shortest, period), period)
    return Seasons(False, shortest)


class _Later(NamedTuple):
    """h(t + period) = sign·h(t) + shift. The sign is NaN where nothing is known."""

    sign: float = 1.0
    shift: float = 0.0
    constant: float = math.nan  # the value of a number


def _repeats(expressions: Any, t: Any, period: float) -> bool:
    def leaf(node: Any) -> _Later:
        return _Later(
            shift=period * ca.is_equal(node, t), constant=float(node) if node.is_constant() else math.nan
        )

    return all(item[:2] == (1, 0) for item in folded(expressions, leaf, _later))


def _later(op: int, parts: list[_Later]) -> _Later:
    a, b, unknown = parts[0], parts[-1], _Later(math.nan)
    if all(part[:2] == (1, 0) for part in parts):
        return _Later()
    if op in (ca.OP_ADD, ca.OP_SUB) and a.sign == b.sign:
        return _Later(a.sign, a.shift + b.shift * (1 if op == ca.OP_ADD else -1))
    if op in (ca.OP_SIN, ca.OP_COS):
        turns = a.shift / math.pi
        if not math.isfinite(turns) or abs(math.remainder(turns, 1)) > _WHOLE * abs(turns):
            return unknown
        return _Later((-1) ** round(turns) * (a.sign if op == ca.OP_SIN else abs(a.sign)))
    # The rest carry a shift only where they multiply by a number.
    if op == ca.OP_MUL and math.isfinite(a.constant):
        a, b = b, a
    factors = {ca.OP_NEG: -1, ca.OP_TWICE: 2, ca.OP_MUL: b.constant, ca.OP_DIV: 1 / (b.constant or math.nan)}
    if math.isfinite(factor := factors.get(op, math.nan)):
        return _Later(a.sign, a.shift * factor)
    if a.shift or b.shift:
        return unknown
    if op in (ca.OP_MUL, ca.OP_DIV, ca.OP_SQ, ca.OP_FABS):
        return _Later(a.sign * b.sign)
    if op in (ca.OP_POW, ca.OP_CONSTPOW) and b.constant.is_integer():
        return _Later(a.sign**b.constant)
    return _Later(a.sign) if op in (ca.OP_TANH, ca.OP_INV) else unknown
