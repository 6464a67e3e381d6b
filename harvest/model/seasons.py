"""The period with which a model's terms in `t` repeat.

The candidate is the least common multiple of the periods of every sin, cos and floor, and it is proved from
the formulas, since no sample of times could rule out a brief event. When t moves on by the period, each
part h of a formula becomes ±h + c, or else nothing is known of it; the whole must come back as it was.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from harvest.model.batch import Array, Batch
from harvest.model.equations import SWITCHES, Equations, column
from harvest.model.graph import applied, folded, rewritten, uses
from harvest.model.interval import Enclosure, Interval
from harvest.model.jumps import jumps_of, watcher
from harvest.model.model import Model

_DENOMINATOR = 12  # the largest in a ratio of two periods, as of months to a year
_WHOLE = 1e-9  # how near to a whole number of half turns an angle must move, as a share of that number
_ROUNDING = 1e-13  # shifts that cancel to this share of themselves leave nothing, as those within a mod do
_TURNING = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS)
_LADDER = 2.0 ** np.arange(-40, 61)  # the times tried as the last at which one turns, for any unit in use
_PER_SEASON, _MOST_SAMPLES = 64, 100_000  # in the search for that time


@dataclass(frozen=True)
class Seasons:
    autonomous: bool  # nothing depends on t
    shortest: float = math.inf  # the period of the fastest sin, cos, mod or floor of t
    period: float | None = None  # with which the whole model repeats from t = 0, if it does
    # Failing that, the model may repeat or be autonomous once its deadlines and ramps are past.
    since: float = 0.0
    later: Seasons | None = None


def seasons_of(model: Model, x: Array, u: Array) -> Seasons:
    """`x` and `u` are any typical point, at which the speed of each angle is read."""
    equations = model.equations
    if not equations.depends_on_time(equations.whole):
        return Seasons(autonomous=True)
    speeds = equations.cached("speeds", lambda: _speeds(equations, equations.whole))
    seasons = _seasons(model, equations.whole, speeds(x, u, 0.0, model.p))
    if seasons.period:
        return seasons
    since, whole = settled(model, equations.whole, seasons.shortest)
    if whole is None:
        return seasons
    later = Seasons(autonomous=True)
    if equations.depends_on_time(whole):
        later = _seasons(model, whole, _speeds(equations, whole)(x, u, since, model.p))
    since = math.floor(since) + 1 if model.kind == "discrete" else since
    return replace(seasons, since=since, later=later) if later.autonomous or later.period else seasons


def _speeds(equations: Equations, whole: Any) -> Batch:
    """(x, u, t, p) to the turns in a unit of time: of each sin and cos, and of each floor."""
    angles = column(parts[0] for _, parts in uses(whole, (ca.OP_SIN, ca.OP_COS)))
    stairs = column(parts[0] for _, parts in uses(whole, (ca.OP_FLOOR,)))

    def slopes(terms: Any) -> Any:
        """Between jumps; or for a term that moves only by jumps, on average."""
        trends = column([rewritten(terms, lambda op, parts: parts[0] if op == ca.OP_FLOOR else None)])
        slope = ca.densify(ca.jacobian(terms, equations.t))
        return ca.if_else(slope, slope, ca.densify(ca.jacobian(trends, equations.t)))

    return Batch(equations.inputs, [slopes(angles), slopes(stairs)])


def _seasons(model: Model, whole: Any, speeds: list[Array]) -> Seasons:
    waves, stairs = (np.abs(some[np.isfinite(some) & (some != 0)]) for some in speeds)
    periods = np.append(2 * np.pi / waves, 1 / stairs)
    if not len(periods):
        return Seasons(autonomous=False)
    shortest = float(periods.min())
    # With the parameters' values, so that a trend or an event whose size is zero drops out.
    whole = ca.substitute(whole, model.equations.p, ca.SX(ca.DM(model.p)))
    # A square or an absolute value halves the period, and within a mod any wave repeats.
    for period in sorted(
        {_common(periods) / 2, _common(periods), *([_common(1 / stairs)] if len(stairs) else [])}
    ):
        if model.kind == "discrete":  # only whole periods count
            period = float(Fraction(period).limit_denominator(_DENOMINATOR).numerator)
        if period and _repeats(whole, model.equations.t, period):
            return Seasons(False, min(shortest, period), period)
    return Seasons(False, shortest)


def _common(periods: Array) -> float:
    ratios = [Fraction(period / periods.min()).limit_denominator(_DENOMINATOR) for period in periods]
    common = float(periods.min()) * math.lcm(*(ratio.numerator for ratio in ratios))
    return next(
        (float(period) for period in periods if math.isclose(period, common, rel_tol=_ROUNDING)), common
    )


@np.errstate(all="ignore")
def settled(model: Model, expressions: Any, season: float = math.inf) -> tuple[float, Any]:
    """A time after which some comparisons and corners in t never turn again, and the column as it is then.

    That they never turn is proved by intervals that reach to infinity. The column is None if there are none.
    """
    equations, gaps, ends = model.equations, [], []

    def decided(op: int, parts: list[Any]) -> Any:
        if op not in _TURNING or not equations.of_time(column(parts)):
            return None
        gap = parts[0] - parts[1] if len(parts) == 2 else parts[0]
        tails = Interval(_LADDER[:, None], np.full((len(_LADDER), 1), np.inf))
        ahead = Enclosure([equations.t, equations.p], [gap])(tails, model.p)[0][:, 0]
        if not (sure := (ahead.lo > 0) | (ahead.hi < 0)).any():
            return None
        gaps.append(gap)
        ends.append(_LADDER[sure.argmax()])
        above = bool(ahead.lo[sure.argmax()] > 0)
        if op in SWITCHES:
            return applied(op, [ca.SX(1 if above else -1), ca.SX(0)])
        first, second = parts if len(parts) == 2 else (parts[0], -parts[0])
        return first if above == (op != ca.OP_FMIN) else second

    whole = rewritten(expressions, decided)
    if not gaps:
        return 0.0, None
    count = int(np.clip(_PER_SEASON * max(ends) / season, _PER_SEASON, _MOST_SAMPLES))
    turns = jumps_of(watcher(equations, column(gaps) < 0), model.p, np.linspace(0, max(ends), count + 1))
    return float(turns.max(initial=0.0)), whole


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
        shift = a.shift + b.shift * (1 if op == ca.OP_ADD else -1)
        return _Later(a.sign, 0.0 if abs(shift) < _ROUNDING * abs(a.shift) else shift)
    if op == ca.OP_FLOOR:
        whole = math.isfinite(a.shift) and abs(math.remainder(a.shift, 1)) <= _ROUNDING * abs(a.shift)
        return _Later(1.0, a.shift) if whole and a.sign == 1 else unknown
    if op in SWITCHES:
        return _Later() if a.sign == b.sign == 1 and a.shift == b.shift else unknown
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
