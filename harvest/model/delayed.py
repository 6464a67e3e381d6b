"""Advancing a model with delays, by the method of steps with Radau collocation (Bellen and Zennaro 2003).

Each step is a polynomial that meets the equations at the right Radau points, which suits stiff models, and
which later steps read as their past. A step may be longer than a delay: it then reads its own polynomial, and
Newton's method allows for that. The polynomial's last Legendre coefficients measure its error.

No step crosses a time at which something jumps, nor its first echoes a delay or several later. Each echo is
one derivative smoother than the last, and the control of the error sees to the faint ones.
"""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np
from numpy.polynomial import legendre

from harvest.case.access import spec_of
from harvest.model.batch import TINY, Array, Batch
from harvest.model.equations import Lagged, column
from harvest.model.events import stops_between
from harvest.model.jumps import jumps_of, switches_in, watcher
from harvest.model.model import Model
from harvest.model.newton import solve_each
from harvest.model.trajectory import HUGE, Past, Stop, Trajectory

_DEGREE = 12  # at a tolerance of 1e-10, a step then spans about a radian or two
_NODES = (
    np.sort((legendre.Legendre.basis(_DEGREE) - legendre.Legendre.basis(_DEGREE - 1)).roots().real) + 1
) / 2
_NODES[-1] = 1.0
_COEFFICIENTS = np.linalg.inv(legendre.legvander(2 * np.append(0.0, _NODES) - 1, _DEGREE))  # from the values
_SLOPES = 2 * legendre.legvander(2 * _NODES - 1, _DEGREE - 1) @ legendre.legder(_COEFFICIENTS)
_INTEGRAL = np.linalg.inv(_SLOPES[:, 1:])  # from the slopes at the nodes to the gains since the start
_START = 2 * legendre.legvander(-1.0, _DEGREE - 1)[0] @ legendre.legder(_COEFFICIENTS)  # the slope there
_POINTS = np.append(0.0, _NODES)
_BARYCENTRIC = 1 / (_POINTS[:, None] - _POINTS + np.eye(_DEGREE + 1)).prod(axis=1)

_FLOOR = 1e-12  # stocks are followed to relative accuracy down to this share of their scale
_DEEPEST = (
    1e-250  # or to this, where a rate is in proportion to its stock, which can then recover from a crash
)
_VALUE_FLOOR = 1e-2  # the same for the value, which starts from zero
_BLOWN = 1e3  # a stock at this many times its scale, where steps have shrunk to nothing, has a pole
_FINEST = 2e-14  # the least tolerance that rounding lets the last coefficients meet
_ECHOES, _MOST_ECHOES = 4, 4000  # how often a jump is echoed, while there are no more echoes than this
_NEWTON_STEPS, _CONVERGED = 10, 0.1  # the last correction, as a share of the tolerance
_GROWTH, _SHRINK, _SAFETY = 3.0, 0.25, 0.85  # of the step
_SAME, _INSIDE = 16, 64  # in units of the last place: times that are one, and a step's end read from within
_SHORTEST = 1024  # a step, likewise
# After so many steps a path is given up, if at that pace the rest would not cover this share of what is left.
_REVIEW, _HOPELESS = 1000, 1e-3
_HISTORY_SAMPLES = 1024  # among which the jumps of a history are sought


def _reading(shares: Array) -> Array:
    """(..., points): the weights that read a step's polynomial at shares of its length."""
    gaps = shares[..., None] - _POINTS
    weights = _BARYCENTRIC / np.where(gaps == 0, 1e-200, gaps)
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def _compiled(lagged: Lagged, with_value: bool) -> Batch:
    """The rate and the profit, and the rate's Jacobians in the present and the past states."""
    states = ca.vertcat(lagged.x, ca.vec(lagged.past_x))
    outputs = [lagged.rate, lagged.profit if with_value else ca.SX(0), ca.jacobian(lagged.rate, states)]
    return Batch(lagged.inputs, outputs, matrices=(2,))


def _per_head(lagged: Lagged) -> list[bool]:
    """Whether each rate vanishes with its own state."""
    pairs = zip(lagged.rate.elements(), lagged.x.elements(), strict=True)
    return [ca.substitute(rate, x, ca.SX(0)).is_zero() for rate, x in pairs]


class _Path:
    """The steps so far, with what came before them. A step's last column is the value earned."""

    def __init__(self, start: Array, times: Array, efforts: Array, before: Past) -> None:
        self.times, self.efforts, self.before = times, efforts, before
        self.count, self.ends = 0, np.full(2, times[0])
        self.values = np.tile(np.append(start, 0.0), (1, _DEGREE + 1, 1))

    @property
    def last(self) -> Array:
        return self.values[max(self.count - 1, 0), -1]

    def add(self, end: float, values: Array) -> None:
        if self.count == len(self.values):
            self.values, self.ends = np.vstack([self.values] * 2), np.append(self.ends, self.ends[1:])
        self.values[self.count], self.ends[self.count + 1] = values, end
        self.count += 1

    def levels(self, t: Array) -> Array:
        k = np.searchsorted(self.ends[1 : max(self.count, 1)], t)
        shares = np.clip(
            (t - self.ends[k]) / (self.ends[k + 1] - self.ends[k] if self.count else 1.0), 0.0, 1.0
        )
        return np.asarray(np.einsum("kp,kpn->kn", _reading(shares), self.values[k]))

    def applied(self, t: Array) -> Array:
        k = np.clip(np.searchsorted(self.times, t, side="right"), 1, len(self.times) - 1)
        length = self.times[k] - self.times[k - 1]
        shares = (t - self.times[k - 1]) / np.where(length > 0, length, 1.0)
        return self.efforts[k - 1] + shares[:, None] * (self.efforts[k] - self.efforts[k - 1])

    def __call__(self, t: Array) -> tuple[Array, Array]:
        x, u = self.levels(t)[:, :-1], self.applied(t)
        if (early := t < self.times[0]).any():
            x[early], u[early] = self.before(t[early])
        return x, u


def _default_past(model: Model, start: Array, time: float) -> tuple[Past, Array]:
    """And the times at which it jumps."""
    own = time == 0 and model.initial is not None and np.array_equal(start, model.initial)

    def past(t: Array) -> tuple[Array, Array]:
        return model.history(t) if own else np.tile(start, (len(t), 1)), np.tile(model.held, (len(t), 1))

    equations, states = model.equations, spec_of(model.case).states.values()
    switches = switches_in(
        equations, column(equations.symbolic(s.history) for s in states if s.history and own)
    )
    if not (switches.numel() and model.delays.any()):
        return past, np.empty(0)
    return past, jumps_of(
        watcher(equations, switches), model.p, np.linspace(-model.delays.max(), 0, _HISTORY_SAMPLES)
    )


def _breaks(model: Model, t: Array, u: Array, earlier: Array, with_value: bool, gap: float) -> Array:
    """The times at which a step must end, from after the first to the last."""
    moving = (u[1:] != u[:-1]).any(axis=1)
    events = stops_between(model, t[[0, -1]], with_profit=with_value)
    found = echoes = np.concatenate([earlier, t[:1], t[:-1][moving], t[1:][moving], events])
    for level in range(_ECHOES):
        echoes = np.unique(np.add.outer(echoes[echoes < t[-1]], model.delays))
        if level and len(echoes) > _MOST_ECHOES:
            break
        found = np.append(found, echoes)
    found = np.sort(found[(found > t[0] + gap) & (found < t[-1] - gap)])
    return np.append(found[np.diff(found, prepend=-np.inf) > gap], t[-1])


class _Stepper:
    def __init__(
        self, model: Model, path: _Path, size: Array, discount: float | None, tolerance: float
    ) -> None:
        lagged, with_value = model.equations.lagged, discount is not None
        self.flows = lagged.cached(("steps", with_value), lambda: _compiled(lagged, with_value))
        self.model, self.path, self.size, self.discount = model, path, size, discount or 0.0
        self.floor = size * np.where(lagged.cached("per head", lambda: _per_head(lagged)), _DEEPEST, _FLOOR)
        self.tolerance = max(tolerance, _FINEST)
        self.ulp = float(np.spacing(np.abs(path.times).max() + model.delays.max()))

    def __call__(self, start: float, length: float) -> tuple[Array, float]:
        """The values at the step's points, and its error over the tolerance; that is inf if it fails."""
        model, path, n, count = self.model, self.path, self.model.n, len(self.model.delays)
        t = start + length * _POINTS
        t[[0, -1]] += min(_INSIDE * self.ulp, length * _NODES[0] / 2) * np.array([1, -1])
        then = t[:, None] - model.delays
        known, past_u = (part.reshape(len(t), count, -1) for part in path(then.ravel()))
        own = (then > start)[..., None]
        reading = _reading(np.clip((then - start) / length, 0.0, 1.0)) * own
        # How the present and each past at a node follow from the values at the nodes.
        follows = np.concatenate([np.eye(_DEGREE)[:, None], reading[1:, :, 1:]], axis=1)
        values, u = np.tile(path.last, (len(t), 1)), path.applied(t)
        x = values[:, :n]
        for _ in range(_NEWTON_STEPS):
            past_x = np.where(own, reading @ x, known).reshape(len(t), -1)
            rate, profit, slopes = self.flows(x, u, t[:, None], model.p, past_x, past_u.reshape(len(t), -1))
            unit = np.abs(x).max(axis=0) + length * np.abs(rate[1:]).max(axis=0) + self.floor
            slopes = slopes.reshape(len(t), n, count + 1, n) * (length * unit / unit[:, None, None])
            # Where a slope is infinite, as at the root of zero, the iteration does without it.
            slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
            coupling = _INTEGRAL @ np.einsum("aikj,akb->aibj", slopes[1:], follows).reshape(_DEGREE, -1)
            defect = (x[0] + length * _INTEGRAL @ rate[1:] - x[1:]) / unit
            matrix = np.eye(_DEGREE * n) - coupling.reshape(_DEGREE * n, -1)
            x[1:] += (change := unit * solve_each(matrix, defect.ravel()).reshape(_DEGREE, n))
            if not np.isfinite(x).all() or not np.isfinite(profit[1:]).all():
                break
            level = np.abs(x).max(axis=0) + self.floor
            if (np.abs(change) <= _CONVERGED * self.tolerance * level + np.spacing(level) * _SAME).all():
                flow = model.fade(t - path.times[0], self.discount) * profit[:, 0]
                values[1:, n] += length * _INTEGRAL @ flow[1:]
                # A corner before the first node shows only in the first slope, damped where it is stiff.
                missed = _NODES[0] * np.nan_to_num(
                    _START @ values - length * np.append(rate[0], flow[0]), posinf=0.0, neginf=0.0
                )
                missed[:n] = unit * solve_each(np.eye(n) - _NODES[0] * slopes[0, :, 0], missed[:n] / unit)
                errors = np.fmax(np.abs(_COEFFICIENTS[-2:] @ values).max(axis=0), np.abs(missed))
                level = np.append(level, max(np.abs(values[:, n]).max(), self.worth))
                return values, float((errors / level).max() / self.tolerance)
        return values, np.inf

    @functools.cached_property
    def worth(self) -> float:
        """A value that is surely small, for while none has been earned."""
        span = min(self.path.times[-1] - self.path.times[0], 1 / (self.discount or TINY))
        flows = np.abs(self.model.profit(self.size, self.path.efforts, self.path.times))
        return float(_VALUE_FLOOR * span * np.nan_to_num(flows, posinf=0.0).mean()) or 1.0


@np.errstate(all="ignore")
def follow_delayed(
    model: Model,
    start: Array,
    t: Array,
    u: Array,
    size: Array,
    discount: float | None,
    tolerance: float,
    max_steps: int,
    past: Past | None,
) -> Trajectory:
    """`integrate` for a model with delays. `max_steps` is for the whole path, beside one for each break."""
    before, earlier = (past, np.empty(0)) if past else _default_past(model, start, t[0])
    path = _Path(start, t, u, before)
    step = _Stepper(model, path, size, discount, tolerance)
    breaks = _breaks(model, t, u, earlier, discount is not None, _SAME * step.ulp)
    now, length, budget = float(t[0]), float(breaks[0] - t[0]), max_steps + len(breaks)
    why: Stop | None = None
    earlier_on = now
    while now < t[-1] and why is None:
        goal = float(breaks[np.searchsorted(breaks, now, side="right")])
        pieces = np.ceil((goal - now) / length)
        end = goal if pieces <= 1 else now + (goal - now) / pieces
        values, error = step(now, tried := end - now)
        shortest = tried <= _SHORTEST * step.ulp
        if error <= 1 or (shortest and np.isfinite(error)):
            path.add(now := end, values)
        change = float(np.clip(_SAFETY * (error + TINY) ** (-1 / _DEGREE), _SHRINK, _GROWTH))
        length, budget = max(change * tried, length * (change == _GROWTH)), budget - 1
        grown = np.abs(path.last[:-1]) / size
        if (grown > np.exp(HUGE)).any() or (shortest and error > 1 and (grown > _BLOWN).any()):
            why = "unbounded"
        elif shortest and not np.isfinite(error):
            why = "domain"
        elif not budget or (max_steps + len(breaks) - budget) % _REVIEW == 0:
            stuck = (now - earlier_on) * budget / _REVIEW < _HOPELESS * (t[-1] - now)
            why, earlier_on = "steps" if stuck else None, now
    rows = np.where((t <= now)[:, None], path.levels(t), np.nan)
    return Trajectory(t, rows[:, :-1], rows[:, -1], lambda: why if now < t[-1] else None, path)
