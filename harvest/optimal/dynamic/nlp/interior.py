"""A primal–dual interior-point method for the arc problem, in current value.

IPOPT weighs every inequality alike, so once the discount factor falls below its barrier parameter the late
efforts are decided by the barrier, not by the problem. Here each barrier term carries its node's quadrature
weight and discount factor, and the last century is solved as accurately as the first year.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from harvest.model.batch import Array
from harvest.optimal.dynamic.arcs.fine import SCHEME, ArcProblem
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.radau import DEGREE
from harvest.optimal.dynamic.nlp.riccati import Riccati

_LEAST_BARRIER = 1e-12
# A singular effort answers to the barrier's second derivative in time, so its bounds get a far smaller one.
_ON_SINGULAR = 1e-5
_SOFTNESS = 1e-8  # a proximal term on the limits' multipliers; it bounds the conditioning and leaves no bias
_VANISHED, _STRETCHED = 2e-3, 3.0  # an arc's length, over its length at the start


@dataclass(frozen=True)
class Outcome:
    path: Piecewise
    status: Literal["converged", "vanished", "stretched", "stalled"]
    vanished: tuple[tuple[int, int], ...]  # the arcs that shrink to nothing, as ranges of intervals
    convexified: float  # what had to be added to the Hessian in the last step; zero at a strict optimum


@dataclass
class _Iterate:
    w: Array
    on_defects: Array
    slack: Array
    on_rows: Array
    cost: Array
    defects: Array
    rows: Array


@dataclass(frozen=True)
class _Step:
    w: Array
    on_defects: Array  # the new multipliers, not their change
    slack: Array
    on_rows: Array
    slope: float  # of the cost
    riccati: Riccati


class _Method:
    def __init__(self, nlp: ArcProblem, barrier: float, cautious: bool) -> None:
        self.cautious = cautious
        self.nlp, self.barrier, self.shift, self.last_shift = nlp, barrier, 0.0, 0.0
        self.used = nlp.inequality | nlp.equality
        # An indirect limit or a final state may hardly answer to the efforts, and is held far more stiffly.
        problem = nlp.scaled.problem
        indirect = np.tile(
            np.append(np.zeros(2 * nlp.m, dtype=bool), problem.indirect | problem.final), DEGREE
        )
        self.softness = _SOFTNESS * np.select([nlp.on_efforts & nlp.inequality, indirect], [0.0, 1e-4], 1.0)
        w, on_defects, on_rows = nlp.start(min(1e-2, 0.1 * np.sqrt(barrier)))
        cost, defects, rows = nlp.values(w)
        floor = np.where(nlp.on_efforts, 1e-300, barrier / np.maximum(on_rows, np.sqrt(barrier)))
        slack = np.where(nlp.inequality, np.maximum(rows, floor), 0.0)
        centred = self.barriers / np.where(nlp.inequality, slack, 1.0)
        on_rows = np.where(nlp.inequality, centred, on_rows * nlp.equality)
        self.at = _Iterate(w, on_defects, slack, on_rows, cost[:, 0], defects, np.where(self.used, rows, 0.0))
        # The metric in which a step is held back when the problem is not concave.
        self.metric = np.zeros_like(w)
        self.metric[:, nlp.n + 1] = 1 / nlp.lengths**2
        self.metric[:, nlp.efforts] = np.repeat(1 / (2 * np.arange(DEGREE) + 1), nlp.m)
        self.metric[:, nlp.states] = np.repeat(SCHEME.weights, nlp.n)
        self.metric *= nlp.duration[:, None]

    @property
    def barriers(self) -> Array:
        light = self.nlp.on_singular & (not self.cautious or self.barrier <= _LEAST_BARRIER)
        return self.barrier * np.where(light, _ON_SINGULAR, 1.0)

    def direction(self) -> _Step | None:
        nlp, at = self.nlp, self.at
        gradient, defect_jacobian, jacobian, hessian = nlp.derivatives(
            at.w, at.on_defects, at.on_rows * nlp.row_weight
        )
        # A fixed effort may sit where a derivative is infinite, as a square root's is at zero.
        moving = np.ones_like(at.w, dtype=bool)
        moving[:, nlp.efforts] = nlp.layout.free
        gradient = np.where(moving, gradient, 0.0)
        defect_jacobian = np.where(moving[:, None], defect_jacobian, 0.0)
        jacobian = np.where(moving[:, None] & self.used[:, :, None], jacobian, 0.0)
        hessian = np.where(moving[:, None] & moving[:, :, None], hessian, 0.0)
        if not np.isfinite(hessian.sum() + defect_jacobian.sum() + jacobian.sum() + gradient.sum()):
            return None

        multiplier = np.where(nlp.inequality, at.on_rows, 1.0)
        centre = nlp.inequality * self.barriers / multiplier
        stiffness = self.used / (at.slack / multiplier + self.softness)
        aim = stiffness * (at.slack - at.rows + centre + self.softness * at.on_rows)
        hessian += jacobian.swapaxes(1, 2) @ (jacobian * (nlp.row_weight * stiffness)[:, :, None])
        pull = gradient - ((nlp.row_weight * aim)[:, None] @ jacobian)[:, 0]
        riccati = Riccati(nlp.layout, at.defects, defect_jacobian)
        if (solution := self._convexified(riccati, riccati.condense(hessian, pull))) is None:
            return None
        change, future = solution
        model_gradient = pull + (hessian @ change[:, :, None])[:, :, 0] + self.shift * self.metric * change
        moved = (jacobian @ change[:, :, None])[:, :, 0]
        on_rows = aim - stiffness * moved
        slack = nlp.inequality * (at.rows + moved - at.slack + self.softness * (on_rows - at.on_rows))
        slope = nlp.weight @ (gradient * change).sum(axis=1)
        return _Step(
            change, riccati.multipliers(model_gradient, future), slack, on_rows, float(slope), riccati
        )

    def _convexified(self, riccati: Riccati, cost: Array) -> tuple[Array, Array] | None:
        self.shift = 0.0
        if (solution := riccati.solve(cost)) is not None:
            return solution
        proximal = riccati.expand.swapaxes(1, 2) @ (self.metric[:, :, None] * riccati.expand)
        self.shift = max(self.last_shift / 4, 1e-10) if self.last_shift else 1e-6
        while (solution := riccati.solve(cost + self.shift * proximal)) is None and self.shift < 1e10:
            self.shift *= 6 if self.last_shift else 30
        self.last_shift = self.shift
        return solution

    def size(self, step: _Step) -> float:
        """The largest change in a state, or relative change in an arc's length."""
        length = self.nlp.n + 1
        return float(
            max(np.abs(self._felt(step)).max(), np.abs(step.w[:, length] / self.at.w[:, length]).max())
        )

    def _felt(self, step: _Step) -> Array:
        """The change in the states; a stock that is all but gone may change by orders of magnitude unfelt."""
        y, logarithmic = self.at.w[:, self.nlp.states], np.tile(self.nlp.scaled.logarithmic, DEGREE)
        change = step.w[:, self.nlp.states]
        return np.where(
            logarithmic, np.maximum(y + change, -18) - np.maximum(y, -18), change / np.maximum(1.0, np.abs(y))
        )

    def advance(self, step: _Step) -> float:
        """Move along the step as far as is safe, and return the share taken."""
        nlp, at = self.nlp, self.at
        keep = max(0.99, 1 - self.barrier - 1e-9)
        growth = step.w[:, nlp.n + 1] / at.w[:, nlp.n + 1]
        share = 1 / max(1.0, np.abs(self._felt(step)).max(), -growth.min() / 0.8, growth.max())
        share = min(share, keep * _reach(at.slack[nlp.inequality], step.slack[nlp.inequality]), 1.0)
        change = step.on_rows - at.on_rows
        dual_share = min(1.0, keep * _reach(at.on_rows[nlp.inequality], change[nlp.inequality]))

        # The merit is the augmented Lagrangian at the new multipliers, which accepts full steps near the end.
        def parts(point: _Iterate) -> tuple[float, float, float]:
            gap, drift = point.rows - point.slack, step.riccati.drift(point.defects)
            barrier = self.barriers * np.log(np.where(nlp.inequality, point.slack, 1.0))
            level = point.cost + (step.on_defects * point.defects).sum(axis=1)
            level -= (nlp.row_weight * (barrier + step.on_rows * gap)).sum(axis=1)
            squares = (drift**2).mean(axis=1) + (nlp.row_weight * gap**2).sum(axis=1)
            return nlp.weight @ level, nlp.weight @ squares, np.abs(drift).max()

        level, squares, worst = parts(at)
        relative = step.slack / np.where(nlp.inequality, at.slack, 1.0)
        on_rows = nlp.row_weight * (step.on_rows * (at.rows - at.slack) - self.barriers * relative)
        slope = step.slope + nlp.weight @ (on_rows.sum(axis=1) - (step.on_defects * at.defects).sum(axis=1))
        penalty = min(max(1e-2, 2 * slope / max(squares, 1e-300)), 1e6)
        for _ in range(25):
            w = at.w + share * step.w
            cost, defects, rows = nlp.values(w)
            trial = _Iterate(
                w,
                at.on_defects + share * (step.on_defects - at.on_defects),
                at.slack + share * step.slack,
                at.on_rows + np.where(nlp.inequality, dual_share, share) * change,
                cost[:, 0],
                defects,
                np.where(self.used, rows, 0.0),
            )
            new_level, new_squares, new_worst = parts(trial)
            gain = level - new_level + penalty * (squares - new_squares)
            if gain >= -1e-10 and new_worst <= max(worst, 0.05):
                self._accept(trial)
                return share
            share /= 2
        return 0.0

    def _accept(self, point: _Iterate) -> None:
        inequality = self.nlp.inequality
        # Bounds on the efforts are linear, so their slacks are exact but for rounding.
        point.rows = np.where(inequality & self.nlp.on_efforts, point.slack, point.rows)
        centred = self.barriers / np.where(inequality, point.slack, 1.0)
        point.on_rows = np.where(
            inequality, np.clip(point.on_rows, centred / 1e8, centred * 1e8), point.on_rows
        )
        self.at = point


def _reach(values: Array, changes: Array) -> float:
    """The share of the changes at which the first value reaches zero."""
    return 1 / max(float((-changes / values).max(initial=0.0)), 1e-300)


def solve_fine(
    nlp: ArcProblem,
    barrier: float,
    target: float = _LEAST_BARRIER,
    iterations: int = 80,
    cautious: bool = False,
) -> Outcome:
    """Follow the central path from one barrier parameter down to `target`.

    `cautious` keeps the full barrier on singular efforts until the end, for when they run into their bounds.
    """
    method, length = _Method(nlp, barrier, cautious), nlp.n + 1
    status: Literal["converged", "vanished", "stretched", "stalled"] = "stalled"
    vanished: tuple[tuple[int, int], ...] = ()
    if not nlp.inequality.any():
        method.barrier = target
    size = np.inf
    for _ in range(iterations):
        nlp.scaled.check_time()
        try:
            step = method.direction()
        except np.linalg.LinAlgError:
            break
        if step is None:
            break
        size, before = method.size(step), size
        if not (share := method.advance(step)):
            break
        at = method.at
        ratio = at.w[:, length] / nlp.lengths
        if ratio.min() < _VANISHED:
            going = (ratio < _VANISHED) | (ratio < 0.05) & (
                at.w[:, length] + (1 - share) * step.w[:, length] < 0
            )
            status, vanished = "vanished", tuple(arc for arc in nlp.arcs if going[arc[0]])
            break
        if ((ratio > _STRETCHED) & (ratio * nlp.path.h * nlp.scaled.problem.rate > 0.3)).any():
            status = "stretched"
            break
        off_centre = (at.slack * at.on_rows / method.barriers).max(initial=0.0)
        if method.barrier <= target:
            gap = np.abs(at.rows - at.slack).max(initial=0.0)
            # Newton's steps shrink fast until they are rounding error, which a flat direction can make large.
            small = size < max(1e-7, 10 * target) or (before / 3 < size < 1e-4 and not method.shift)
            if share > 0.9 and small and off_centre < 30 and gap < max(1e-10, target):
                # Steps that are small only because they are held back show nothing.
                status = "converged" if method.shift < 1 else "stalled"
                break
        elif share > 0.8 and size < 0.2 and off_centre < 30:
            method.barrier = max(target, min(0.1 * method.barrier, method.barrier**1.5))
    at = method.at
    active = nlp.equality | nlp.inequality & (at.on_rows > at.slack)
    return Outcome(nlp.result(at.w, at.on_defects, at.on_rows, active), status, vanished, method.shift)
