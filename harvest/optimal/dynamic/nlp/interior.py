"""A primal–dual interior-point method for the arc NLP, in current value.

    minimise  Σₖ exp(−δtₖ) [costₖ − μ Σⱼ ωₖⱼ log sₖⱼ]  subject to  defects = 0,  rows = s,

where ω is a node's quadrature weight, and s = 0 in an equality row. IPOPT and Fatrop weigh every inequality
alike, so once the discount factor falls below μ the late efforts are decided by the barrier, not by the
problem. Here each barrier term carries its node's weight and discount factor, and the last century is solved
as accurately as the first year. docs/benchmarks.md sets the three side by side.

The slacks and their multipliers are eliminated from Newton's equations, and `riccati` solves what is left.
The safeguards are those of Wächter and Biegler (Mathematical Programming 106, 2006), with a merit function in
place of their filter. Every array has a row for each interval, laid out as in `fine`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from harvest.model.batch import TINY, Array
from harvest.model.blocks import kept
from harvest.optimal.dynamic.deadline import check_time
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.radau import DEGREE, FINE
from harvest.optimal.dynamic.nlp.fine import ArcNLP
from harvest.optimal.dynamic.nlp.riccati import Riccati
from harvest.optimal.dynamic.nlp.settings import INTERIOR

Status = Literal["converged", "vanished", "stalled"]


@dataclass(frozen=True)
class Outcome:
    path: Piecewise
    status: Status
    vanished: tuple[tuple[int, int], ...]  # the segments that shrink to nothing, as ranges of intervals
    convexified: float  # what had to be added to the Hessian in the last step; zero at a strict optimum
    fading: tuple[tuple[int, int], ...] = ()  # the segments that a full step would have done away with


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
    def __init__(self, nlp: ArcNLP, barrier: float, cautious: bool) -> None:
        self.cautious = cautious
        self.nlp, self.barrier, self.shift, self.last_shift = nlp, barrier, 0.0, 0.0
        self.pardons = INTERIOR.pardons
        self.used = nlp.inequality | nlp.equality
        # Where the path meets a limit tangentially, that too hardly answers to the efforts.
        problem, grazing = nlp.path.problem, (nlp.equality & nlp.on_efforts).any()
        remote = problem.indirect | problem.final | grazing & ~problem.mixed
        indirect = np.tile(np.pad(remote, (2 * nlp.m, 0)), DEGREE)
        shares = np.select(
            [nlp.on_efforts & nlp.inequality, indirect], [0.0, INTERIOR.indirect_softness], 1.0
        )
        self.softness = INTERIOR.softness * shares
        w, on_defects, on_rows = nlp.start(min(INTERIOR.push[0], INTERIOR.push[1] * np.sqrt(barrier)))
        cost, defects, rows = nlp.values(w)
        floor = np.where(nlp.on_efforts, TINY, barrier / np.maximum(on_rows, np.sqrt(barrier)))
        slack = np.where(nlp.inequality, np.maximum(rows, floor), 0.0)
        centred = self.barriers / np.where(nlp.inequality, slack, 1.0)
        # An effort that is pressed on to a bound starts so, or the problem would not seem concave in it.
        pressed = np.maximum(centred, on_rows * (nlp.on_efforts & ~nlp.on_singular))
        on_rows = np.where(nlp.inequality, pressed, on_rows * nlp.equality)
        self.at = _Iterate(w, on_defects, slack, on_rows, cost[:, 0], defects, np.where(self.used, rows, 0.0))
        # The metric in which a step is held back when the problem is not concave.
        self.metric = np.zeros_like(w)
        self.metric[:, nlp.length] = 1 / nlp.lengths**2
        self.metric[:, nlp.efforts] = np.repeat(1 / (2 * np.arange(DEGREE) + 1), nlp.m)
        self.metric[:, nlp.states] = np.repeat(FINE.weights, nlp.n)
        self.metric *= nlp.duration[:, None]

    @property
    def barriers(self) -> Array:
        light = self.nlp.on_singular & (not self.cautious or self.barrier <= INTERIOR.least_barrier)
        return self.barrier * np.where(light, INTERIOR.on_singular, 1.0)

    def stiffen(self) -> bool:
        """For rows that hardly answer to the efforts, or repeat one another: their multipliers only creep."""
        least, before = INTERIOR.softness * INTERIOR.indirect_softness**2, self.softness
        self.softness = np.maximum(before / INTERIOR.stiffening, np.minimum(before, least))
        return bool((self.softness < before).any())

    def direction(self) -> _Step | None:
        """Newton's step for the barrier problem; None where there is none."""
        nlp, at = self.nlp, self.at
        weighted = at.on_rows * nlp.row_weight
        gradient, defect_jacobian, jacobian, hessian = nlp.derivatives(at.w, at.on_defects, weighted)
        # A fixed effort may sit where a derivative is infinite, as a square root's is at zero.
        moving = np.ones_like(at.w, dtype=bool)
        moving[:, nlp.efforts] = nlp.layout.free
        gradient = np.where(moving, gradient, 0.0)
        defect_jacobian = kept(defect_jacobian, np.ones_like(at.defects, dtype=bool), moving)
        jacobian, hessian = kept(jacobian, self.used, moving), kept(hessian, moving, moving)
        if not np.isfinite(hessian.sum() + defect_jacobian.sum() + jacobian.sum() + gradient.sum()):
            return None

        multiplier = np.where(nlp.inequality, at.on_rows, 1.0)
        centre = nlp.inequality * self.barriers / multiplier
        stiffness = self.used / (at.slack / multiplier + self.softness)
        aim = stiffness * (at.slack - at.rows + centre + self.softness * at.on_rows)
        hessian += jacobian.swapaxes(1, 2) @ (jacobian * (nlp.row_weight * stiffness)[:, :, None])
        pull = gradient - ((nlp.row_weight * aim)[:, None] @ jacobian)[:, 0]
        try:
            riccati = Riccati(nlp.layout, at.defects, defect_jacobian)
        except np.linalg.LinAlgError:
            return None
        if (solution := self._convexified(riccati, riccati.condense(hessian, pull))) is None:
            return None
        change, future = solution
        model_gradient = pull + (hessian @ change[:, :, None])[:, :, 0] + self.shift * self.metric * change
        moved = (jacobian @ change[:, :, None])[:, :, 0]
        on_rows = aim - stiffness * moved
        slack = nlp.inequality * (at.rows + moved - at.slack + self.softness * (on_rows - at.on_rows))
        slope = nlp.weight @ (gradient * change).sum(axis=1)
        on_defects = riccati.multipliers(model_gradient, future)
        return _Step(change, on_defects, slack, on_rows, float(slope), riccati)

    def _convexified(self, riccati: Riccati, cost: Array) -> tuple[Array, Array] | None:
        """The step, with a multiple of the metric added to the Hessian until the reduced one is definite.

        One that is barely so gives a step far beyond where the model holds, and is shifted further.
        """

        def sound(solution: tuple[Array, Array] | None) -> bool:
            return solution is not None and (
                self.shift > 1 or self.changes(solution[0])[0] < INTERIOR.wild_step
            )

        self.shift = 0.0
        if sound(solution := riccati.solve(cost)):
            return solution
        proximal = riccati.expand.swapaxes(1, 2) @ (self.metric[:, :, None] * riccati.expand)
        (first, least, most), (fall, rise, first_rise) = INTERIOR.shifts, INTERIOR.shift_factors
        self.shift = max(self.last_shift / fall, least) if self.last_shift else first
        while not sound(solution := riccati.solve(cost + self.shift * proximal)) and self.shift < most:
            self.shift *= rise if self.last_shift else first_rise
        self.last_shift = self.shift
        return solution

    def changes(self, step: Array) -> tuple[float, Array]:
        """The largest change in a state that is not extinct, and the relative change in each length."""
        nlp, least = self.nlp, INTERIOR.extinct_log
        y, change = self.at.w[:, nlp.states], step[:, nlp.states]
        in_logs, plain = (
            np.maximum(y + change, least) - np.maximum(y, least),
            change / np.maximum(1.0, np.abs(y)),
        )
        largest = np.abs(np.where(np.tile(nlp.path.units.logarithmic, DEGREE), in_logs, plain)).max()
        return float(largest), step[:, nlp.length] / self.at.w[:, nlp.length]

    def advance(self, step: _Step) -> float:
        """Move along the step as far as is safe, and return the share taken."""
        nlp, at = self.nlp, self.at
        largest, growth = self.changes(step.w)
        # Only a small step may go nearly all the way to a bound: after a large one, the next would jam there.
        keep = max(INTERIOR.to_boundary, 1 - self.barrier - INTERIOR.least_gap - largest)
        share = 1 / max(1.0, largest, -growth.min() / INTERIOR.most_shrinkage, growth.max())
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
        penalty = np.clip(2 * slope / max(squares, TINY), *INTERIOR.penalties)
        for halved in range(INTERIOR.halvings):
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
            # Near the answer, the curvature of the equations can make the merit refuse a good step.
            slight = share * largest < INTERIOR.slight_step and new_worst < INTERIOR.slight_step**2
            if pardoned := bool(self.pardons and slight and not halved and gain < -INTERIOR.merit_noise):
                self.pardons -= 1
            if pardoned or (gain >= -INTERIOR.merit_noise and new_worst <= max(worst, INTERIOR.most_drift)):
                self._accept(trial)
                return share
            share /= 2
        return 0.0

    def _accept(self, point: _Iterate) -> None:
        inequality = self.nlp.inequality
        # Bounds on the efforts are linear, so their slacks are exact but for rounding.
        point.rows = np.where(inequality & self.nlp.on_efforts, point.slack, point.rows)
        centred = self.barriers / np.where(inequality, point.slack, 1.0)
        near = np.clip(
            point.on_rows, centred / INTERIOR.multiplier_range, centred * INTERIOR.multiplier_range
        )
        point.on_rows = np.where(inequality, near, point.on_rows)
        self.at = point


def _reach(values: Array, changes: Array) -> float:
    """The share of the changes at which the first value reaches zero."""
    return 1 / max(float((-changes / values).max(initial=0.0)), TINY)


def solve_fine(
    nlp: ArcNLP,
    barrier: float,
    target: float = INTERIOR.least_barrier,
    iterations: int = INTERIOR.iterations,
    cautious: bool = False,
    widest: float = INTERIOR.most_barrier,
) -> Outcome:
    """Follow the central path from one barrier parameter down to `target`.

    `cautious` keeps the full barrier on singular efforts until the end, for when they run into their bounds.
    A solve that jams starts again with a larger barrier, up to `widest`.
    """
    method, size, shares = _Method(nlp, barrier, cautious), np.inf, list[float]()
    gap, convexified, shifted = np.inf, 0.0, False
    if not nlp.inequality.any():
        method.barrier = target

    def outcome(status: Status, vanished: tuple[tuple[int, int], ...] = ()) -> Outcome:
        at = method.at
        binding = nlp.equality | nlp.inequality & (at.on_rows > at.slack)
        return Outcome(nlp.result(at.w, at.on_defects, at.on_rows, binding), status, vanished, convexified)

    # One that is taking long steps when its iterations run out is given as many again.
    while len(shares) < iterations or (len(shares) < 2 * iterations and shares[-1] > INTERIOR.long_step):
        check_time()
        if (step := method.direction()) is None:
            break
        largest, growth = method.changes(step.w)
        size, before = max(largest, np.abs(growth).max()), size
        # Once an effort is all but on its bound, rounding can spoil a pivot that was sound a hair away.
        hair = method.barrier <= target and before < INTERIOR.noisy_step and not shifted
        convexified, shifted = 0.0 if hair else method.shift, bool(method.shift)
        if not (share := method.advance(step)):
            break
        shares.append(share)
        jammed = len(shares) >= INTERIOR.jam[0] and sum(shares[-INTERIOR.jam[0] :]) < INTERIOR.jam[1]
        if jammed and barrier < widest and nlp.inequality.any():
            # The answer is further off than this barrier supposes, and the way to it leads along the bounds.
            wider = min(max(barrier * INTERIOR.widening, INTERIOR.most_barrier**2), widest)
            return solve_fine(nlp, wider, target, iterations, cautious=True, widest=widest)
        at = method.at
        if (gone := at.w[:, nlp.length] < INTERIOR.vanished * nlp.lengths).any():
            found = outcome("vanished", tuple(segment for segment in nlp.segments if gone[segment[0]]))
            return replace(
                found, fading=tuple(segment for segment in nlp.segments if growth[segment[0]] < -1)
            )
        gap, last_gap = np.abs(at.rows - at.slack).max(initial=0.0), gap
        creeping = gap > last_gap / INTERIOR.contraction
        closed = gap < max(INTERIOR.stubborn_gap if creeping else INTERIOR.gap, method.barrier)
        # A gap is closed while the barrier is still wide, or the steps that close it would jam.
        stiffened = share > INTERIOR.full_step and creeping and not closed and method.stiffen()
        if not (at.slack * at.on_rows / method.barriers).max(initial=0.0) < INTERIOR.centred:
            continue
        if method.barrier <= target:
            noise = before / INTERIOR.contraction < size < INTERIOR.noisy_step and not method.shift
            small = size < max(INTERIOR.step, INTERIOR.step_per_barrier * target)
            if share > INTERIOR.full_step and closed and (small or noise):
                # Steps that are small only because they are held back show nothing.
                return outcome("converged" if method.shift < 1 else "stalled")
        elif share > INTERIOR.long_step and size < INTERIOR.small_step and not stiffened:
            lower = min(INTERIOR.barrier_factor * method.barrier, method.barrier**INTERIOR.barrier_power)
            method.barrier = max(target, lower)
    return outcome("stalled")
