"""Pontryagin's necessary conditions as checks, from their residuals between the collocation nodes.

With limits, they are those of Hartl, Sethi and Vickson (SIAM Review 37, 1995). The transversality condition
is exp(−δt) λ·x → 0 or, at a finite horizon, λ = ∂salvage/∂x + Σ ν ∂g/∂x.
"""

from __future__ import annotations

import math

import numpy as np

from harvest.optimal.dynamic.arcs.residuals import residuals_of
from harvest.optimal.dynamic.arcs.settings import TOLERANCE
from harvest.optimal.dynamic.discretise.mesh import state_error
from harvest.optimal.dynamic.discretise.settings import SCALING
from harvest.optimal.dynamic.discretise.value import gross_value
from harvest.optimal.dynamic.horizon.settings import CYCLE
from harvest.optimal.dynamic.horizon.solution import Solution
from harvest.optimal.dynamic.verify.settings import VERIFY
from harvest.results import Check


def pontryagin_checks(solution: Solution) -> list[Check]:
    path, found = solution.path, residuals_of(solution.path)
    checks = [
        Check("adjoint equations", found.adjoint.max(), TOLERANCE.adjoint),
        Check("switching function", np.maximum(found.sign, found.stationary).max(), TOLERANCE.switching),
    ]
    if path.singular.any():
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
        Check("transversality", _transversality(solution), VERIFY.transversality),
        Check("mesh error", state_error(path).max(), TOLERANCE.mesh),
        Check("second-order condition", solution.polished.convexified, VERIFY.second_order),
    ]
    if solution.cycle:
        checks.append(Check("the cycle closes", solution.cycle.gap, CYCLE.closure))
    return checks


def _transversality(solution: Solution) -> float:
    path, problem, units = solution.path, solution.path.problem, solution.path.units
    end = path.sample(path.t[-1])
    if problem.infinite:
        left = math.exp(-problem.discount * solution.end) * np.abs(end.prices * end.x).sum()
        return float(left / max(gross_value(path, solution.value), units.value))
    _, salvage = path.scaled.hamiltonian.salvage(end.x, end.u, end.t, problem.data)
    slack, g_x, _, _ = problem.statement.limit_terms(end.x, end.u, end.t, problem.data)
    # A limit that is active at the end, or a final state, adds its own multiplier.
    atoms = np.where(problem.equal, path.atoms[-1], np.maximum(path.atoms[-1], 0.0))
    atoms *= slack < TOLERANCE.limits * problem.limit_scale
    expected = salvage + units.value * (atoms / problem.limit_scale) @ g_x
    residual = np.where(units.absent, 0.0, (end.prices - expected) * units.chart.unit(end.x) / units.value)
    return float(np.abs(residual).max() / (np.abs(path.costate[:, 0]).max() + SCALING.negligible))
