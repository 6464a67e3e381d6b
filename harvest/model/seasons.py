"""The period with which a model's terms in `t` repeat.

The candidate is the least common multiple of the periods of every sin and cos, and it is tried on the model.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import casadi as ca
import numpy as np

from harvest.model.batch import Array, Batch
from harvest.model.equations import column
from harvest.model.model import Model

_DENOMINATOR = 12  # the largest in a ratio of two periods, as of months to a year
# In periods. Some are late, so that a trend shows.
_PROBES = np.array([[0.137], [0.419], [0.771], [3.283], [41.59], [977.3]])
_REPEATS = 1e-9  # relative; rounding in the angle at the last probe stays below this


@dataclass(frozen=True)
class Seasons:
    autonomous: bool  # nothing depends on t
    shortest: float = math.inf  # the period of the fastest sin or cos of t
    period: float | None = None  # with which the whole model repeats, if it does


def seasons_of(model: Model, x: Array, u: Array) -> Seasons:
    """`x` and `u` are any typical point, at which a candidate period is tried."""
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
    now = np.hstack(equations.flows(x, u, common * _PROBES, model.p))
    for period in (common / 2, common):  # a square or an absolute value halves the period
        later = np.hstack(equations.flows(x, u, common * _PROBES + period, model.p))
        with np.errstate(invalid="ignore"):
            if (np.abs(later - now) <= _REPEATS * np.abs(now).max(axis=0)).all():
                return Seasons(False, min(shortest, period), period)
    return Seasons(False, shortest)
