"""Solving the fit's programme many times: by Newton's method from a near solution, or else by IPOPT.

With L = f + λ·g, Newton's method solves (∇L, g) = 0 with one sparse factorisation a step. A variable that is
pinned, as a profile's is, has its row replaced by its target; ∂L/∂w of it is then the slope of the profile.
The inverse of the same matrix holds the covariance of the variables, and shows that the point is a minimum.

A faint pull towards the starting point stops an estimate that would otherwise run off without end.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from harvest.estimation.transcription import Data, Transcription
from harvest.model import Array, Batch, Mask
from harvest.model.solvers import ipopt_options, solver_call

PULL = 1e-9  # it leaves a likelihood that only approaches its limit within about 1e-8 of that
_NEWTON_STEPS, _IPOPT_STEPS = 12, 150
_LONGEST = 3.0  # a Newton step in any variable; beyond it the linearisation means nothing
_SOLVED = 1e-9  # the residual
_SETTLED = 1e-6  # a step: the next would be of its square
_ON_LIMIT = 1e-6
_HELD = 1e30  # the damping of a variable that is pressed against its limit
_BORDER = 2.0**-24
_ROUNDING = 1e-7  # of the largest variance, by which a pinned direction's may be below zero
_DAMPING, _EASE, _STIFFEN = 1.0, 5.0, 4.0  # Levenberg's, at first; and its factors


class _System:
    """A number, a vector and a sparse square matrix, as functions of some columns.

    The matrix is banded in time, but for a `border` of rows and columns, those of the parameters. They are
    put last, and their rows are scaled down so that they are not taken as pivots, which would fill the band.
    """

    def __init__(
        self, inputs: list[Any], value: Any, vector: Any, matrix: Any, border: Iterable[int]
    ) -> None:
        pattern = matrix.sparsity() + ca.Sparsity.diag(size := matrix.shape[0])
        self.evaluate = Batch(inputs, [value, vector, ca.vec(ca.project(matrix, pattern).nz[:])])
        self.rows = np.array(pattern.row())
        self.diagonal = np.flatnonzero(self.rows == np.array(pattern.get_col()))
        places = sparse.csc_matrix((np.arange(1.0, len(self.rows) + 1), self.rows, pattern.colind()))
        last = np.isin(np.arange(size), list(border))
        band = np.flatnonzero(~last)
        band = band[reverse_cuthill_mckee(places[band][:, band], True)] if len(band) else band
        self._order, self._scale = np.append(band, np.flatnonzero(last)), np.where(last, _BORDER, 1.0)
        self._matrix = places[self._order][:, self._order].sorted_indices()
        self._entries, self._back = self._matrix.data.astype(int) - 1, np.argsort(self._order)

    def inverse(self, entries: Array) -> Callable[[Array], Array] | None:
        if not np.isfinite(entries).all():
            return None
        self._matrix.data = (entries * self._scale[self.rows])[self._entries]
        try:
            factors = splu(self._matrix, "NATURAL", relax=1, panel_size=1)
        except RuntimeError:  # it is singular
            return None
        return lambda right: factors.solve((right.T * self._scale).T[self._order])[self._back]


class LeastSquares:
    """Levenberg's method for residuals in w, whose variables are all of one scale."""

    def __init__(self, w: Any, given: Any, residuals: Any, border: int = 0) -> None:
        slopes = ca.jacobian(residuals, w)
        self._system = _System(
            [w, given], ca.sumsqr(residuals), slopes.T @ residuals, slopes.T @ slopes, range(border)
        )

    def solve(
        self,
        w: Array,
        given: Array,
        steps: int,
        gain: float,
        box: tuple[Any, Any] = (-np.inf, np.inf),
        damping: float = _DAMPING,
    ) -> tuple[Array, float]:
        """The point and its sum of squares, once a step lowers that by less than the share `gain`."""
        system = self._system
        (cost,), gradient, entries = system.evaluate(w, given)
        for _ in range(steps):
            damped = entries.copy()
            damped[system.diagonal] += damping + _HELD * np.where(gradient > 0, w <= box[0], w >= box[1])
            if not (inverse := system.inverse(damped)):
                break
            step = inverse(-gradient)
            trial = np.clip(w + step / max(1.0, np.abs(step).max() / _LONGEST), *box)
            (lower,), *slopes = system.evaluate(trial, given)
            if lower < cost and np.isfinite(slopes[1]).all():
                done = cost - lower < gain * cost and damping < _DAMPING
                w, cost, (gradient, entries), damping = trial, lower, slopes, damping / _EASE
                if done or cost < _SOLVED**2:
                    break
            elif cost < _SOLVED**2:
                break
            else:
                damping *= _STIFFEN
        return w, float(cost)


@dataclass(frozen=True)
class Point:
    w: Array
    multipliers: Array
    value: float  # of the objective, without the pull
    slopes: Array  # ∂L/∂w
    covariance: Array | None = None  # of `Programme.shown`; None where Newton's method did not confirm it


class _Terms(NamedTuple):
    """Symbols: the variables and the constraints, with their multipliers; ∇L, its Hessian, and ∂g/∂w."""

    w: Any
    g: Any
    multipliers: Any
    gradient: Any
    hessian: Any
    jacobian: Any


def _terms(w: Any, g: Any, f: Any = 0) -> _Terms:
    multipliers = ca.SX.sym("λ", g.numel())
    hessian, gradient = ca.hessian(f + ca.dot(multipliers, g), w)
    return _Terms(w, g, multipliers, gradient, hessian, ca.jacobian(g, w))


def _extended(base: _Terms, y: Any, equations: Any) -> _Terms:
    """Only the new equations are differentiated."""
    new, count = _terms(ca.vertcat(base.w, y), equations), y.numel()
    return _Terms(
        new.w,
        ca.vertcat(base.g, equations),
        ca.vertcat(base.multipliers, new.multipliers),
        ca.vertcat(base.gradient, ca.SX(count, 1)) + new.gradient,
        ca.diagcat(base.hessian, ca.SX(count, count)) + new.hessian,
        ca.vertcat(ca.horzcat(base.jacobian, ca.SX(base.g.numel(), count)), new.jacobian),
    )


class Programme:
    """A transcription alone or, given its `base` programme, with more variables `y` and as many equations."""

    def __init__(
        self, nlp: Transcription, base: Programme | None = None, y: Any = None, equations: Any = None
    ) -> None:
        self.nlp = nlp
        self._centre: Any = base._centre if base else ca.SX.sym("centre", nlp.free)
        self._weight: Any = base._weight if base else ca.SX.sym("weight")  # of f: 1, but as IPOPT may ask
        self._given = ca.vertcat(*nlp.data, self._centre)
        self._f = nlp.objective + PULL / 2 * ca.sumsqr(nlp.w[: nlp.free] - self._centre)
        self._terms: _Terms = (
            _extended(base._terms, y, equations)
            if base
            else _terms(nlp.w, nlp.constraints, self._weight * self._f)
        )
        w, g, multipliers, gradient, hessian, jacobian = self._terms
        self.size, rows, own = w.numel(), g.numel(), nlp.w.numel()
        self.shown = [*range(nlp.free), *range(own, self.size)]
        self._system = _System(
            [ca.vertcat(w, multipliers), self._given, self._weight],
            nlp.objective,
            ca.vertcat(gradient, g),
            ca.blockcat(hessian, jacobian.T, jacobian, ca.SX(rows, rows)),
            [*self.shown, *range(self.size + nlp.constraints.numel(), self.size + rows)],
        )
        self.low = np.pad(nlp.low, (0, self.size - own), constant_values=-np.inf)
        self.high = np.pad(nlp.high, (0, self.size - own), constant_values=np.inf)
        self._units = sparse.eye(self.size + rows, format="csc")[:, self.shown].toarray()

    def start(self, w: Array, multipliers: ArrayLike = (), value: float = np.inf) -> Point:
        """With zero for the multipliers that are not given."""
        return Point(w, np.pad(multipliers, (0, self._terms.g.numel() - np.size(multipliers))), value, 0 * w)

    def solve(
        self,
        start: Point,
        pins: Mapping[int, float] | None = None,
        data: Data | None = None,
        *,
        hard: bool = True,
    ) -> Point | None:
        """The nearest minimum with some variables pinned. Unless it tries `hard`, by Newton's method only."""
        low, high = self.low.copy(), self.high.copy()
        for j, level in (pins or {}).items():
            low[j] = high[j] = level
        given = np.concatenate([*(data or self.nlp.whole), start.w[: self.nlp.free]])
        if (point := self._newton(start, low, high, given)) or not hard:
            return point
        with solver_call():
            found = self._ipopt(x0=np.clip(start.w, low, high), lbx=low, ubx=high, lbg=0, ubg=0, p=given)
        if self._ipopt.stats()["return_status"] not in ("Solve_Succeeded", "Solved_To_Acceptable_Level"):
            return None
        w, lam = (found[key].full().ravel() for key in ("x", "lam_g"))
        (value,), residual, _ = self._system.evaluate(np.append(w, lam), given, 1.0)
        rough = Point(w, lam, float(value), residual[: self.size])
        return self._newton(rough, low, high, given) or rough

    @functools.cached_property
    def _ipopt(self) -> Any:
        options = ipopt_options(
            tol=_SOLVED,
            max_iter=_IPOPT_STEPS,
            mu_init=1e-4,
            bound_push=1e-6,
            acceptable_constr_viol_tol=1e-8,
            acceptable_dual_inf_tol=1e-4,
        )
        w, g, multipliers, _, hessian, jacobian = self._terms
        options["jac_g"] = ca.Function("jac_g", [w, self._given], [g, jacobian])
        options["hess_lag"] = ca.Function(
            "hess_lag", [w, self._given, self._weight, multipliers], [ca.triu(hessian)]
        )
        options |= {"no_nlp_grad": True, "calc_f": False, "calc_g": False, "calc_lam_x": False}
        return ca.nlpsol("fit", "ipopt", {"x": w, "p": self._given, "f": self._f, "g": g}, options)

    def on_limits(self, w: Array) -> Mask:
        return np.minimum(w - self.low, self.high - w) <= _ON_LIMIT

    def _newton(self, start: Point, low: Array, high: Array, given: Array) -> Point | None:
        system, size = self._system, self.size
        both = np.append(start.w, start.multipliers)
        lower = (start.w - low <= _ON_LIMIT) | (low == high)
        pinned = np.flatnonzero(lower | (high - start.w <= _ON_LIMIT))
        targets, dropped = np.where(lower, low, high)[pinned], np.isin(system.rows, pinned)
        inverse, moved = None, np.inf
        for _ in range(_NEWTON_STEPS):
            (value,), residual, entries = system.evaluate(both, given, 1.0)
            slopes, residual[pinned] = residual[:size].copy(), both[pinned] - targets
            if inverse and (np.abs(residual).max() <= _SOLVED or moved <= _SETTLED) and np.isfinite(value):
                break
            entries[dropped], entries[system.diagonal[pinned]] = 0.0, 1.0
            if not (inverse := system.inverse(entries)):
                return None
            step = inverse(-residual)
            if not (moved := np.abs(step[:size]).max()) <= _LONGEST * (1 + np.abs(residual[pinned]).sum()):
                return None
            both = both + step
        else:
            return None
        w, units = both[:size], self._units.copy()
        w[pinned], units[pinned] = targets, 0.0
        covariance, free = inverse(units)[self.shown], self.nlp.free
        curvatures = np.linalg.eigvalsh(covariance[:free, :free])
        pushed = np.where(lower, -slopes, slopes)[pinned] * (low < high)[pinned]
        if (
            curvatures[0] < -_ROUNDING * curvatures[-1]
            or (pushed > _SOLVED).any()
            or (w < low).any()
            or (w > high).any()
        ):
            return None
        return Point(w, both[size:], float(value), slopes, covariance)

    def deviation(self, point: Point, j: int) -> float:
        """The standard error of a variable, from the curvature; NaN if that is not known."""
        k = self.shown.index(j)
        return float(np.sqrt(max(point.covariance[k, k], 0.0))) if point.covariance is not None else np.nan
