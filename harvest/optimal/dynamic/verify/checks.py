"""Pontryagin's necessary conditions as checks, from their residuals between the collocation nodes.

With limits, they are those of Hartl, Sethi and Vickson (SIAM Review 37, 1995). At a finite horizon the
transversality condition is λ = ∂salvage/∂x + Σ ν ∂g/∂x. On an infinite one, exp(−δt) λ·x is small at the
policy's end by the choice of that end, so two things are tested that do not depend on it: that λ·x grows more
slowly than δ, and, in a constant world, that exp(−δt) H → 0, which is to say δV = H at the start (Michel,
Econometrica 50, 1982). V is then the replay's.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from harvest.optimal.dynamic.arcs.fuller import resting_modes, singular_stretches
from harvest.optimal.dynamic.arcs.impulses import collapsed, instants
from harvest.optimal.dynamic.arcs.residuals import residuals_of
from harvest.optimal.dynamic.arcs.settings import TOLERANCE
from harvest.optimal.dynamic.discretise.mesh import state_error
from harvest.optimal.dynamic.discretise.path import FREE, Piecewise, widened
from harvest.optimal.dynamic.discretise.settings import SCALING, TAIL
from harvest.optimal.dynamic.discretise.value import gross_value, present_value
from harvest.optimal.dynamic.horizon.settings import CYCLE
from harvest.optimal.dynamic.horizon.solution import Solution
from harvest.optimal.dynamic.search.ending import urge_to_go_on
from harvest.optimal.dynamic.verify.second_order import second_variation
from harvest.optimal.dynamic.verify.settings import VERIFY
from harvest.optimal.pontryagin.kelley import along_path
from harvest.results import Check


def pontryagin_checks(solution: Solution, replayed: float, free: bool = False) -> list[Check]:
    """The horizon was `free` to choose."""
    path, found = solution.path, residuals_of(solution.path)
    checks = [
        Check("adjoint equations", found.adjoint.max(), TOLERANCE.adjoint),
        Check("switching function", np.maximum(found.sign, found.stationary).max(), TOLERANCE.switching),
    ]
    if (path.singular & path.scaled.steering).any():
        checks.append(Check("gain from further switches", found.forgone.sum(), TOLERANCE.forgone))
        checks += _kelley(path)
    if (path.singular & ~path.scaled.steering).any():
        checks.append(Check("singular feedback", found.singular.max(), TOLERANCE.feedback))
        checks.append(Check("Legendre–Clebsch condition", found.legendre @ path.h / path.t[-1], 0.0))
    if path.scaled.hamiltonian.curvature.nnz():
        checks.append(Check("maximum of the Hamiltonian", found.maximum.max(), TOLERANCE.maximum))
    if path.problem.limits:
        checks.append(Check("constraints", found.feasible.max(), TOLERANCE.limits))
    if path.active.any():
        checks.append(
            Check("sign of the constraints' multipliers", found.multiplier.max(), TOLERANCE.multiplier)
        )
    checks += [
        *(_for_ever(solution, replayed) if path.problem.infinite else [_at_the_horizon(path)]),
        Check("mesh error", state_error(path).max(), TOLERANCE.mesh),
        Check("second-order condition", second_variation(path), VERIFY.second_order),
        Check("the NLP is at a maximum", solution.polished.convexified, VERIFY.convexified),
    ]
    if free and not path.problem.infinite:
        # On a corner of V, a later end was tried and earned less.
        urge = urge_to_go_on(collapsed(path)[0])
        checks.append(
            Check(
                "no gain from another end",
                abs(urge) if path.problem.free else max(-urge, 0.0),
                VERIFY.transversality,
            )
        )
    if solution.cycle:
        checks.append(Check("the cycle closes", solution.cycle.gap, CYCLE.closure))
    return checks


def _kelley(path: Piecewise) -> list[Check]:
    """In the middle of each such arc, unless a limit is active; the second variation covers that."""
    verdicts, present = [], ~path.units.absent
    for _, arc in singular_stretches(path):
        if not path.active[k := arc[len(arc) // 2]].any():
            point, free = (
                path.sample(path.times(0.5)[k, 0]),
                path.singular[k] & (resting_modes(path)[k] == FREE),
            )
            z = np.concatenate([point.x, point.prices * present, point.u, 0 * point.multipliers])
            unknown = np.concatenate([present, present, free, path.active[k]])
            verdicts.append(along_path(path.problem, z, unknown, float(point.t), VERIFY.kelley).holds)
    return [Check("Kelley's condition", verdicts.count(False), 0.0)] if verdicts else []


def _for_ever(solution: Solution, replayed: float) -> list[Check]:
    path, cycle, discount = solution.path, solution.cycle, solution.path.problem.discount
    gross = max(gross_value(path, solution.value), path.units.value)
    late = path.sample([cycle.start, cycle.end] if cycle else [(1 - TAIL.recent) * path.t[-1], path.t[-1]])
    held = late.x.copy()
    if extension := path.problem.extension:  # what a budget holds is what is left of it
        held[:, list(extension.totals)] -= extension.limits
    earlier, later = np.nansum(np.abs(late.prices * held), axis=1) + gross
    growth = max(math.log(later / earlier), 0.0) / (discount * float(np.ptp(late.t)))
    checks = [Check("growth of the stocks' worth, over the discount rate", growth, VERIFY.outgrowing)]
    if not path.problem.seasons.autonomous:
        return checks
    start = collapsed(path)[0].sample(0.0)
    replayed -= math.fsum(_first_impulses(path))
    terms = np.append(np.where(path.units.absent, 0.0, start.prices * start.flow()[0]), start.profit())
    # H jumps wherever an effort in steps does while σ is not quite zero.
    k = np.arange(1, len(path))
    before, after = path.sample(path.t[k], k - 1), path.sample(path.t[k], k)
    loose = (
        (path.singular[1:] | path.singular[:-1])
        & path.scaled.steering
        & ~widened(instants(path), 1)[1:, None]
    )
    jumps = np.where(loose, after.switching()[0] * (after.u - before.u), 0.0).sum(axis=1)
    terms = np.append(terms, jumps @ np.exp(-discount * path.t[k]))
    residual = abs(terms.sum() - discount * replayed) / (np.abs(terms).sum() + discount * gross)
    return [Check("transversality", residual, VERIFY.transversality), *checks]


def _first_impulses(path: Piecewise) -> Iterator[float]:
    """What any at t = 0 earn, since H is read after them."""
    if (first := int(np.argmin(instants(path)))) > 0:
        yield present_value(path.select(slice(first), path.t[: first + 1]))


def _at_the_horizon(path: Piecewise) -> Check:
    problem, units, end = path.problem, path.units, path.sample(path.t[-1])
    _, salvage = path.scaled.hamiltonian.salvage(end.x, end.u, end.t, problem.data)
    slack, g_x, _, _ = problem.statement.limit_terms(end.x, end.u, end.t, problem.data)
    # A limit that is active at the end, or a final state, adds its own multiplier.
    atoms = np.where(problem.equal, path.atoms[-1], np.maximum(path.atoms[-1], 0.0))
    atoms *= slack < TOLERANCE.limits * problem.limit_scale
    expected = salvage + units.value * (atoms / problem.limit_scale) @ g_x
    residual = np.where(units.absent, 0.0, (end.prices - expected) * units.chart.unit(end.x) / units.value)
    size = np.abs(path.costate[:, 0]).max() + SCALING.negligible
    return Check("transversality", np.abs(residual).max() / size, VERIFY.transversality)
