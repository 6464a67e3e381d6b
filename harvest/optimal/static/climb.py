"""From one equilibrium to the local maximum above it, by solving the NLP within a trust region.

The region is a box in z = (w, v), which keeps the solver on its own hill. It doubles after a step that ends
on its wall, and is quartered after one that fails (Nocedal and Wright, Numerical Optimization, 2006, chapter
4). Stability is imposed by constraint generation: an eigenvalue joins the NLP as a mode once it is seen to
cross.

A box is two arrays of shape (n + m,), and every `Points` here holds one equilibrium.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from harvest.model.batch import Array
from harvest.optimal.static import kkt
from harvest.optimal.static.kkt import Candidate, candidate_at, crossing, first_guess, polish
from harvest.optimal.static.local import KINK, Local, Modes
from harvest.optimal.static.points import Points, settle

_MOST_MODES = _MOST_KINKS = 4  # that can bind at once: each mode enlarges the NLP, and each kink doubles it
_NEWTON_STEPS = 12  # from a close start it needs half as many; from any other, IPOPT is the better bet
_RADIUS = 1.5  # of the first box, in w: a stock may change four or five times over
_SHRINK, _WIDEST = 4.0, 16.0  # what a failure divides the box by; and its largest multiple of the first
_MOST_BOXES, _MOST_FAILURES = 40, 5  # enough to reach FLOOR or FAR; and to shrink the box a thousandfold
_WALL = 0.499  # from the centre, as a share of the width: IPOPT stops just short of a wall
_MOST_PIECES = 12  # the smooth pieces that an ascent may pass through
# A floor falls by this, so that even x^0.1 dies away, short of underflow.
_DEEPER, _MOST_DEEPENINGS = 1e-30, 4
_BETWEEN = 8  # the points tried along a step for the edge of stability, and Newton's steps for each
SPENT = 1e-7  # the share of an ordinary profit below which `tail_gain` has died away

Box = tuple[Array, Array]
Outcome = tuple[Candidate, bool]  # a maximum and True; or a better point on the box's wall and False


def _inside(z: Array, box: Box) -> bool:
    return bool(np.abs((z[: len(box[0])] - box[0]) / (box[1] - box[0]) - 0.5).max() < _WALL)


def _is_maximum(found: Candidate) -> bool:
    return found.residual < kkt.TOLERANCE and found.kind == "maximum"


def tail_gain(candidate: Candidate) -> float:
    """The profit still gained with each e-fold fall of a vanishing stock, or rise of something unlimited."""
    return float(candidate.gains[candidate.artificial].sum() * candidate.local.profit_unit)


@dataclass(frozen=True)
class Climber:
    cell: Array  # the scan's spacing
    typical: float  # the size of an ordinary profit
    quick: bool  # try Newton's method on the KKT conditions first: from a close start it is far the faster

    def climb(self, start: Points) -> Candidate | None:
        least = float(start.profit[0]) if start.feasible[0] else -np.inf
        modes = [] if start.stable[0] else crossing(start)[:_MOST_MODES]
        with np.errstate(all="ignore"):
            best = self._ascend(start, modes, None, least)
            if best and best.modes and best.artificial.any():
                # A vanishing stock's own mode vanishes with it, and would only repeat the floor.
                waves = [mode for mode in best.held if mode.imag]
                best = self._ascend(best.point, waves, best.local.signs, best.profit) or best
            best = best and self._across_kinks(best)
            return best and self._below_floor(best)

    def _solve(self, local: Local, box: Box, least: float) -> Outcome | None:
        least -= kkt.NEGLIGIBLE * local.profit_unit
        found = polish(first_guess(local), steps=_NEWTON_STEPS) if self.quick else None
        if found and _inside(found.z, box) and found.profit >= least and _is_maximum(found):
            return found, True
        if (answer := local.solve(box)) is None:
            return None
        inside = _inside(answer[0], box)
        found = polish(candidate_at(local, *answer)) if inside else candidate_at(local, *answer)
        if found and found.profit >= least and (not inside or _is_maximum(found)):
            return found, inside
        return None

    def _step(
        self, here: Points, radius: Array, modes: Modes, signs: Array | None, least: float
    ) -> Outcome | None:
        problem, x, u = here.problem, here.x[0], here.u[0]
        box = problem.to_z(x, u) - radius, problem.to_z(x, u) + radius
        for _ in range(_MOST_MODES):
            outcome = self._solve(Local(problem, x, u, modes, signs), box, least)
            if outcome is None or not np.isfinite((found := outcome[0]).point.jacobian).all():
                break
            if not (new := crossing(found.point, found.modes.values())):
                return outcome
            edge, modes = found.point, found.held + new
            if not found.held and (early := _first_unstable(here, edge)):
                edge, modes = early, crossing(early)
            if len(modes) > _MOST_MODES:
                break
            x, u = edge.x[0], edge.u[0]
        return None

    def _ascend(self, start: Points, modes: Modes, signs: Array | None, least: float) -> Candidate | None:
        radius = np.concatenate([np.full(start.problem.model.n, _RADIUS), 2 * self.cell])
        # From an infeasible start, the box must be wide enough to hold a feasible point.
        here, stretch, failures = start, 1.0 if np.isfinite(least) else _SHRINK, 0
        for _ in range(_MOST_BOXES):
            outcome = self._step(here, stretch * radius, modes, signs, least)
            if outcome is None:
                stretch, failures = stretch / _SHRINK, failures + 1
                if failures > _MOST_FAILURES or not np.isfinite(least):
                    return None
                continue
            found, finished = outcome
            if finished:
                return found
            here, modes, least, signs = found.point, found.held, found.profit, found.local.signs
            stretch = min(2 * stretch, _WIDEST)
        return None

    def _across_kinks(self, best: Candidate) -> Candidate | None:
        """A maximum at a kink must be one on every smooth piece that meets there. None if that is unknown."""
        for _ in range(_MOST_PIECES):
            local = best.local
            touched = [i - local.rows + local.program.kinks for i, name in best.names.items() if name == KINK]
            if len(touched) > _MOST_KINKS:
                return None
            for flips in itertools.islice(itertools.product((1, -1), repeat=len(touched)), 1, None):
                signs = local.signs.copy()
                signs[touched] *= flips
                other = self._ascend(best.point, best.held, signs, best.profit)
                if other and other.profit > best.profit + kkt.NEGLIGIBLE * local.profit_unit:
                    best = other
                    break
            else:
                return best
        return None

    def _below_floor(self, best: Candidate) -> Candidate:
        """A stock may hold the profit back however rare it is; then its floor is lowered."""
        for _ in range(_MOST_DEEPENINGS):
            if tail_gain(best) < SPENT * self.typical or not (best.sides[best.artificial] < 0).any():
                break
            problem = replace(best.local.problem, floor=_DEEPER * best.local.problem.floor)
            deeper = self._ascend(best.point.within(problem), best.held, best.local.signs, best.profit)
            if deeper is None or not deeper.point.stable[0]:
                break
            best = deeper
        return best


def _first_unstable(stable: Points, unstable: Points) -> Points | None:
    """The equilibrium between two that is just past the edge of stability, where its mode is best seen."""
    problem, share = stable.problem, np.linspace(0, 1, _BETWEEN + 1)[1:, None]
    x, u = stable.x + share * (unstable.x - stable.x), stable.u + share * (unstable.u - stable.u)
    between = settle(problem, x, u, problem.du_dv(u) * ~problem.on_limit(u), _BETWEEN)
    past = between[~between.stable & np.isfinite(between.growth)]
    return next(filter(crossing, (past[[k]] for k in range(len(past)))), None)
