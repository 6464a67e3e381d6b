"""From one equilibrium to the local maximum above it, by solving the NLP in a box that follows the ascent.

The box keeps the solver on its own hill. An eigenvalue joins the NLP as a mode only once it is seen to cross.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from harvest.model.batch import Array
from harvest.optimal.static.kkt import TOLERANCE, Candidate, candidate_at, crossing, first_guess, polish
from harvest.optimal.static.local import KINK, Local
from harvest.optimal.static.points import Points, settle

_MOST_MODES = 4

Modes = list[complex]
Box = tuple[Array, Array]
Outcome = tuple[Candidate, bool]  # a maximum and True; or a better point on the box's wall and False


def _inside(z: Array, box: Box) -> bool:
    return bool(np.abs((z[: len(box[0])] - box[0]) / (box[1] - box[0]) - 0.5).max() < 0.499)


def _is_maximum(found: Candidate) -> bool:
    return found.residual < TOLERANCE and found.kind == "maximum"


def pressure(candidate: Candidate) -> float:
    """The profit still gained with each e-fold fall of a vanishing stock, or rise of something unlimited."""
    return float(candidate.gains[candidate.artificial].sum() * candidate.local.money)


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
        least -= 1e-9 * local.money
        found = polish(first_guess(local), steps=12) if self.quick else None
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
        centre = np.concatenate([problem.to_w(x), problem.to_v(u)])
        for _ in range(_MOST_MODES):
            outcome = self._solve(
                Local(problem, x, u, modes, signs), (centre - radius, centre + radius), least
            )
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
        radius = np.concatenate([np.full(start.problem.model.n, 1.5), 2 * self.cell])
        # From an infeasible start, the box must be wide enough to hold a feasible point.
        here, stretch, failures = start, 1.0 if np.isfinite(least) else 4.0, 0
        for _ in range(40):
            outcome = self._step(here, stretch * radius, modes, signs, least)
            if outcome is None:
                stretch, failures = stretch / 4, failures + 1
                if failures > 5 or not np.isfinite(least):
                    return None
                continue
            found, finished = outcome
            if finished:
                return found
            here, modes, least, stretch = found.point, found.held, found.profit, min(2 * stretch, 16.0)
            signs = found.local.signs
        return None

    def _across_kinks(self, best: Candidate) -> Candidate | None:
        """A maximum at a kink must be one on every smooth piece that meets there. None if that is unknown."""
        for _ in range(12):
            local = best.local
            touched = [i - local.rows + local.program.kinks for i, name in best.names.items() if name == KINK]
            if len(touched) > 4:
                return None
            for flips in itertools.islice(itertools.product((1, -1), repeat=len(touched)), 1, None):
                signs = local.signs.copy()
                signs[touched] *= flips
                other = self._ascend(best.point, best.held, signs, best.profit)
                if other and other.profit > best.profit + 1e-9 * local.money:
                    best = other
                    break
            else:
                return best
        return None

    def _below_floor(self, best: Candidate) -> Candidate:
        """A stock may hold the profit back however rare it is; then its floor is lowered."""
        for _ in range(4):
            if pressure(best) < 1e-7 * self.typical or not (best.sides[best.artificial] < 0).any():
                break
            problem = replace(best.local.problem, floor=1e-30 * best.local.problem.floor)
            deeper = self._ascend(best.point.within(problem), best.held, best.local.signs, best.profit)
            if deeper is None or not deeper.point.stable[0]:
                break
            best = deeper
        return best


def _first_unstable(stable: Points, unstable: Points) -> Points | None:
    """The equilibrium between two that is just past the edge of stability, where its mode is best seen."""
    problem, share = stable.problem, np.linspace(0, 1, 9)[1:, None]
    x, u = stable.x + share * (unstable.x - stable.x), stable.u + share * (unstable.u - stable.u)
    free = (u > problem.model.u_min) & (u < problem.model.u_max)
    between = settle(problem, x, u, np.hypot(u - problem.origin, problem.reach) * free, 8)
    past = (between[np.array([k])] for k in np.flatnonzero(~between.stable & np.isfinite(between.growth)))
    return next((point for point in past if crossing(point)), None)
