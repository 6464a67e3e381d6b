"""The checks behind `verified`. They set the NLP's answer against the continuous problem."""

from __future__ import annotations

import math

import numpy as np

from harvest.model.batch import Array
from harvest.optimal.dynamic.arcs.refine import MESH
from harvest.optimal.dynamic.discretise.mesh import state_error
from harvest.optimal.dynamic.discretise.path import FREE, Piecewise
from harvest.optimal.dynamic.discretise.radau import DEGREE
from harvest.optimal.dynamic.discretise.scaling import Scaled
from harvest.optimal.dynamic.horizon.cycles import CLOSURE
from harvest.optimal.dynamic.horizon.solution import Solution
from harvest.optimal.dynamic.search.window import gross_value
from harvest.optimal.dynamic.verify import evidence as tolerances
from harvest.optimal.dynamic.verify.evidence import evidence_of
from harvest.optimal.dynamic.verify.replay import Replay, replay, restarts
from harvest.optimal.pontryagin.hamiltonian import hamiltonian_of
from harvest.results import Check

_VALUE, _BREACH, _JOINT = 1e-7, 1e-4, 1e-4


def replay_checks(
    scaled: Scaled, path: Piecewise, value: float, times: Array, efforts: Array
) -> tuple[Replay, list[Check]]:
    """Open loop if that can follow the path; segment by segment only if the path is truly unstable."""
    gross = gross_value(scaled, path, value)

    def attempt(cuts: Array) -> tuple[Replay, list[Check]]:
        run = replay(scaled, path, times, efforts, cuts)
        checks = [Check("replayed value", abs(run.value - value) / gross, _VALUE)]
        if scaled.problem.limits:
            checks.append(Check("constraints in the replay", run.breach, _BREACH))
        if len(cuts):
            checks.append(Check("replayed segments join", run.gap, _JOINT))
        return run, checks

    run, checks = attempt(np.empty(0))
    if not all(check.passed for check in checks) and len(cuts := restarts(scaled, path)) >= 2:
        return attempt(cuts)
    return run, checks


def pontryagin_checks(scaled: Scaled, solution: Solution) -> list[Check]:
    path, problem = solution.path, scaled.problem
    found = evidence_of(scaled, path)
    checks = [
        Check("adjoint equations", found.adjoint.max(), tolerances.ADJOINT),
        Check("switching function", np.maximum(found.sign, found.stationary).max(), tolerances.SWITCHING),
    ]
    if ((path.modes == FREE) & scaled.switching).any():
        checks += [
            Check("singular feedback", np.maximum(found.feedback, found.jump).max(), tolerances.FEEDBACK),
            Check("Legendre–Clebsch condition", found.legendre @ path.h / path.t[-1], 0.0),
        ]
    if hamiltonian_of(problem.statement).curvature.nnz():
        checks.append(Check("maximum of the Hamiltonian", found.maximum.max(), tolerances.MAXIMUM))
    if problem.limits:
        checks.append(Check("constraints", found.feasible.max(), tolerances.LIMITS))
    if path.held.any():
        checks.append(
            Check("sign of the constraints' multipliers", found.multiplier.max(), tolerances.FEEDBACK)
        )
    checks += [
        _transversality(scaled, solution),
        Check("mesh error", state_error(scaled, path, DEGREE).max(), MESH),
        Check("second-order condition", solution.polished.convexified, 1e-6),
    ]
    if solution.cycle:
        checks.append(Check("the cycle closes", solution.cycle.gap, CLOSURE))
    return checks


def _transversality(scaled: Scaled, solution: Solution) -> Check:
    """The stocks' present worth vanishes or, at a finite horizon, equals their salvage value."""
    problem, path = scaled.problem, solution.path
    end = scaled.natural(path, path.t[-1])
    if problem.infinite:
        left = math.exp(-problem.discount * solution.end) * np.abs(end.prices * end.x).sum()
        return Check(
            "transversality", left / max(gross_value(scaled, path, solution.value), scaled.worth), 1e-5
        )
    _, salvage = hamiltonian_of(problem.statement).salvage(end.x, end.u, end.t, problem.data)
    slack, g_x, _, _ = problem.statement.limit_terms(end.x, end.u, end.t, problem.data)
    # A limit that is active at the end, or a final state, adds its own multiplier.
    atoms = np.where(problem.equal, path.atoms[-1], np.maximum(path.atoms[-1], 0.0)) * (
        slack < 1e-6 * problem.limit_scale
    )
    expected = salvage + scaled.worth * (atoms / problem.limit_scale) @ g_x
    residual = np.where(scaled.absent, 0.0, (end.prices - expected) * scaled.stretch(end.x) / scaled.worth)
    size = np.abs(path.costate[:, 0]).max() + 1e-6
    return Check("transversality", np.abs(residual).max() / size, tolerances.ADJOINT)
