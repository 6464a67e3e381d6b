"""From one equilibrium to the local maximum above it, by solving the NLP in a box that follows the ascent.

The box keeps the solver on its own hill. An eigenvalue joins the NLP as a mode only once it is seen to cross.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from harvest.model.batch import Array
from harvest.optimal.static.kkt import TOLERANCE, Candidate, candidate_at, polish
from harvest.optimal.static.local import KINK, Local
from harvest.optimal.static.points import Points

_MOST_MODES = 4


def _held(candidate: Candidate) -> int:
    return list(candidate.names.values()).count("stability")


def _solved(local: Local, box: tuple[Array, Array], least: float) -> tuple[Candidate, bool] | None:
    """A maximum that earns at least `least` and True; or a better point on the box's wall and False."""
    count = len(box[0])
    for solver in ("sqpmethod", "ipopt"):
        if (answer := local.solve(solver, box)) is None:
            continue
        place = (answer[0][:count] - box[0]) / (box[1] - box[0])
        inside = bool(np.abs(place - 0.5).max() < 0.499)
        found = polish(candidate_at(local, *answer)) if inside else candidate_at(local, *answer)
        enough = found is not None and found.profit >= least - 1e-9 * local.money
        if found and enough and (not inside or (found.residual < TOLERANCE and found.kind == "maximum")):
            return found, inside
    return None


def _step(
    here: Points, radius: Array, modes: int, signs: Array | None, least: float
) -> tuple[Candidate, bool] | None:
    problem, x, u = here.problem, here.x[0], here.u[0]
    centre = np.concatenate([problem.to_w(x), problem.to_v(u)])
    for _ in range(_MOST_MODES):
        outcome = _solved(Local(problem, x, u, modes, signs), (centre - radius, centre + radius), least)
        if outcome is None or not outcome[0].crossing:
            return outcome
        found = outcome[0]
        x, u, modes = found.point.x[0], found.point.u[0], _held(found) + found.crossing
        if modes > _MOST_MODES or not np.isfinite(found.point.jacobian).all():
            break
    return None


def _ascend(start: Points, cell: Array, modes: int, signs: Array | None, least: float) -> Candidate | None:
    radius = np.concatenate([np.full(start.problem.model.n, 1.5), 2 * cell])
    # From an infeasible start, the box must be wide enough to hold a feasible point.
    here, stretch, failures = start, 1.0 if np.isfinite(least) else 4.0, 0
    for _ in range(40):
        outcome = _step(here, stretch * radius, modes, signs, least)
        if outcome is None:
            stretch, failures = stretch / 4, failures + 1
            if failures > 5 or not np.isfinite(least):
                return None
            continue
        found, finished = outcome
        if finished:
            return found
        here, modes, least, stretch = found.point, _held(found), found.profit, min(2 * stretch, 16.0)
        signs = found.local.signs
    return None


def _across_kinks(best: Candidate, cell: Array) -> Candidate | None:
    """A maximum at a kink must be one on every smooth piece that meets there. None if that stays unknown."""
    for _ in range(12):
        local = best.local
        touched = [i - local.rows + local.program.kinks for i, name in best.names.items() if name == KINK]
        if len(touched) > 4:
            return None
        for flips in itertools.islice(itertools.product((1, -1), repeat=len(touched)), 1, None):
            signs = local.signs.copy()
            signs[touched] *= flips
            other = _ascend(best.point, cell, _held(best), signs, best.profit)
            if other and other.profit > best.profit + 1e-9 * local.money:
                best = other
                break
        else:
            return best
    return None


def pressure(candidate: Candidate) -> float:
    """The profit still gained with each e-fold fall of a vanishing stock, or rise of something unlimited."""
    return float(candidate.gains[candidate.artificial].sum() * candidate.local.money)


def climb(start: Points, cell: Array, typical: float) -> Candidate | None:
    """`cell` is the scan's spacing, and `typical` the size of an ordinary profit."""
    modes, least = 0, float(start.profit[0]) if start.feasible[0] else -np.inf
    if not start.stable[0]:
        values = np.linalg.eigvals(start.jacobian[0])
        modes = int(np.clip(((values.real > 0) & (values.imag >= 0)).sum(), 1, _MOST_MODES))
    with np.errstate(all="ignore"):
        best = _ascend(start, cell, modes, None, least)
        # Some stocks matter however rare they are; for them the floor is lowered until it does not.
        for _ in range(6):
            best = best and _across_kinks(best, cell)
            if best is None or pressure(best) < 1e-7 * typical or not (best.sides[best.artificial] < 0).any():
                break
            problem = replace(best.local.problem, floor=1e-9 * best.local.problem.floor)
            deeper = _ascend(replace(best.point, problem=problem), cell, _held(best), None, best.profit)
            if deeper is None:
                break
            best = deeper
    return best
