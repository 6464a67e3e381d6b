"""Second-order and saddle conditions at a steady state of a map, or of a model with delays.

The Π test (Bittanti, Fronza and Guardabassi 1973) tries swings w·exp(st) in the states and the free efforts,
with s = ρ/2 + iω, so that their square just offsets the discount rate ρ. They must obey the linearised
dynamics and the active limits, and what they were τ ago is w·exp(−sτ). At a maximum, the Hessian of H is
negative on all of them. In neither kind of time need an effort maximise H, so no distant effort is tried.

A map's canonical system at rest is an ODE's, with the prices μ = λ/(1 + δ) of the next period's stocks. Its
modes zᵗ have (z − 1)x and (1 + δ)(1 − 1/z)μ in place of the derivatives, and pair off with the product 1 + δ.
"""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy import linalg

from harvest.model.batch import TINY, Array, Batch
from harvest.model.equations import column
from harvest.optimal.pontryagin.hamiltonian import Hamiltonian, hamiltonian_of
from harvest.optimal.pontryagin.rest import STOCK_CORE, Rest, parts, units
from harvest.optimal.problem import ROUNDING, DiscountedProblem

_FREQUENCIES = 97  # for a map, twelve to the turn of its sixteenth age class; twice as many with delays
_DECADES = 2.0  # on each side of the fastest rate
_TURNS = 4  # of the phase across the longest delay
_RANGE = 1e6  # multipliers beyond this, or its reciprocal, are the infinite and zero ones of the pencil


def _derivatives(hamiltonian: Hamiltonian) -> Batch:
    """At rest, in (x, u) now and then in each past: the Hessian of H, and the Jacobian of (f, g)."""
    lagged = hamiltonian.statement.equations.lagged
    w = ca.vec(ca.horzcat(ca.vertcat(lagged.x, lagged.u), ca.vertcat(lagged.past_x, lagged.past_u)))
    profit, rate, slack = hamiltonian.written
    whole = profit + ca.dot(hamiltonian.prices, rate) + ca.dot(hamiltonian.multipliers, slack)
    outputs = ca.hessian(whole, w)[0], ca.jacobian(column([rate, slack]), w)
    return Batch(hamiltonian.inputs, [lagged.at_rest(each) for each in outputs], matrices=(0, 1))


def _frequencies(problem: DiscountedProblem) -> Array:
    model = problem.model
    if model.kind == "discrete":
        return np.linspace(0, np.pi, _FREQUENCIES)
    turns = np.linspace(0, 2 * np.pi * _TURNS / (model.delays.max() or 1 / problem.rate), _FREQUENCIES)
    return np.append(turns, problem.rate * np.logspace(-_DECADES, _DECADES, _FREQUENCIES))


def swings_lose(problem: DiscountedProblem, rest: Rest) -> bool | None:
    """Whether every small swing earns less; None if some earn as much, or nothing can swing."""
    model, hamiltonian, (x, prices, u, multipliers) = (
        problem.model,
        hamiltonian_of(problem.statement),
        parts(problem, rest.z),
    )
    present, _, free, active = parts(problem, rest.unknown)
    evaluate = model.equations.cached(("swings", problem.statement), lambda: _derivatives(hamiltonian))
    hessian, jacobian = evaluate(x, u, 0.0, problem.data, prices, multipliers)
    size = np.append(np.abs(x) + STOCK_CORE * problem.x_scale, problem.u_scale)
    moved, delays = np.diag(size)[:, np.append(present, free)], np.append(0.0, model.delays)
    read = np.tile(np.append(present, free), len(delays))
    hessian, jacobian = np.where(read & read[:, None], hessian, 0.0), np.where(read, jacobian, 0.0)
    jacobian = jacobian[np.append(present, active)]
    if not free.any() or not (np.isfinite(hessian).all() and np.isfinite(jacobian).all()):
        return None
    gains = []
    for s in model.fading(problem.discount) / 2 + 1j * _frequencies(problem):
        w = np.kron(np.exp(-s * delays)[:, None], moved)
        rows = jacobian @ w
        rows[: present.sum()] -= (np.expm1(s) if model.kind == "discrete" else s) * moved[: model.n][present]
        swing = w @ linalg.null_space(rows / (np.abs(rows).max(axis=1, keepdims=True, initial=0.0) + TINY))
        if swing.size:
            terms = (np.abs(swing).T @ np.abs(hessian) @ np.abs(swing)).max() + TINY
            gains.append(np.linalg.eigvalsh(swing.conj().T @ hessian @ swing)[-1] / terms)
    return None if not gains or abs(max(gains)) <= ROUNDING else bool(max(gains) < 0)


def canonical_multipliers(
    problem: DiscountedProblem, rest: Rest, jacobian: Array
) -> tuple[tuple[complex, ...], bool]:
    """A map's finite ones, the largest first; and whether one decays for each stock that is present."""
    n, growth, unknown = problem.model.n, 1 + problem.discount, rest.unknown
    size, index = (np.abs(rest.z) + STOCK_CORE * units(problem))[unknown], np.arange(len(unknown))[unknown]
    states, prices = np.diag(1.0 * (index < n)), np.diag(growth * ((index >= n) & (index < 2 * n)))
    own, priced = jacobian[np.ix_(unknown, unknown)], prices.diagonal()[:, None] != 0
    pencil = (
        np.array([np.where(priced, -prices, own + states), np.where(priced, own - prices, states)]) * size
    )
    if not states.any() or not np.isfinite(pencil).all():
        return (), not states.any()
    roots = linalg.eigvals(*pencil / (np.abs(pencil).max(axis=(0, 2))[:, None] + TINY))
    finite = roots[(np.abs(roots) > 1 / _RANGE) & (np.abs(roots) < _RANGE)]
    ordered = sorted(map(complex, finite), key=lambda z: (-abs(z), -z.imag))
    return tuple(ordered), bool((np.abs(roots) < 1 - ROUNDING).sum() == states.sum())
