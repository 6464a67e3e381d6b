"""How far a path is from Pontryagin's conditions, interval by interval.

The conditions come from `analytic.hamiltonian`, in the user's variables. They are tested between the
collocation nodes, where the NLP has no reason to satisfy them unless it has found a solution of the
continuous problem.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from harvest.model.batch import Array
from harvest.optimal.dynamic.arcs.fine import arc_labels
from harvest.optimal.dynamic.discretise.path import FREE, Piecewise
from harvest.optimal.dynamic.discretise.radau import DEGREE, SLOPE, basis, gauss, radau
from harvest.optimal.dynamic.discretise.scaling import Sample, Scaled
from harvest.optimal.pontryagin.hamiltonian import hamiltonian_of

_NODES, _WEIGHTS = gauss(4)
SHARES = np.concatenate([[0.0], _NODES / 2, [0.5], 0.5 + _NODES / 2, [1.0]])
_MIDDLE, _SOME = 5, [1, 5, 9]

ADJOINT, SWITCHING, FEEDBACK, LIMITS, MAXIMUM = 1e-5, 1e-5, 1e-3, 1e-6, 1e-6  # tolerances


@dataclass(frozen=True)
class Evidence:
    """Relative residuals, one for each interval."""

    adjoint: Array
    sign: Array  # of σ, where an effort is fixed at a bound
    stationary: Array  # σ = 0, where it is free
    feedback: Array  # the effort against the singular feedback
    legendre: Array  # one where the generalised Legendre–Clebsch condition fails
    maximum: Array  # how much more H a distant effort would earn
    feasible: Array  # the limits and the efforts' bounds
    multiplier: Array  # the sign of the multiplier of a limit that is followed
    saturated: Array  # one where a singular effort presses on a bound
    jump: Array  # in a free effort, within an arc


def evidence_of(scaled: Scaled, path: Piecewise) -> Evidence:
    problem, (low, high) = scaled.problem, scaled.v_limits
    point = scaled.within(path, SHARES)
    rate, adjoint, *_ = hamiltonian_of(problem.statement).flow(*scaled.arguments(point))
    switching, terms, curvature = scaled.pressure(point)
    _, g_x, g_u, _ = problem.statement.limit_terms(point.x, point.u, point.t[..., None], problem.data)
    weight = path.h * np.exp(-problem.discount * (path.t[:-1] - path.t[0]))
    weight /= weight.sum()
    v, free = basis(SHARES) @ path.v, path.modes >= FREE
    labels = arc_labels(scaled, path)
    pinned = labels[:, problem.model.m :] > 0

    # The residual of σ: how far a step along it would move the effort within its bounds.
    usual = np.where(scaled.steep, np.median(terms[:, _MIDDLE] * free, axis=0), weight @ terms[:, _MIDDLE])
    size = terms + usual + 1e-6 * scaled.worth / problem.span / problem.u_scale
    resistance = np.maximum(size, -np.einsum("...jj->...j", curvature) * problem.u_scale * scaled.steep)
    inside = np.clip(v, low, high)
    moved = np.abs(np.clip(inside + switching / resistance, low, high) - inside).max(axis=1)
    # A continuous effort's contacts follow the mesh, so a finer one mends them.
    named = ~free & scaled.switching
    # A kink of a continuous effort is never resolved exactly; on a very short interval it does not count.
    brief = np.where(
        scaled.switching, 1.0, np.minimum(1.0, 30 * path.h * max(problem.rate, 1 / problem.span))[:, None]
    )

    singular = (path.modes == FREE) & scaled.switching
    typical = np.minimum(1.0, np.abs(v[:, _MIDDLE]) + weight @ np.abs(v[:, _MIDDLE] * free)) + 1e-4
    feedback, legendre = _singular(scaled, path, scaled.inside(point), pinned, (g_x, g_u, curvature), typical)
    room = np.minimum(v - low, high - v)
    slack = problem.slack(point.x, point.u, point.t)
    # Between the nodes a free polynomial may pass a bound by a little; the policy is cut off there.
    outside = -room * (path.modes > FREE)[:, None] * scaled.switching
    jump = np.abs(v[1:, 0] - v[:-1, -1]) / typical[1:] * (labels[1:] == labels[:-1]).all(axis=1)[:, None]
    # A corner in t does make a singular effort jump, and so does a kink in a continuous one.
    jump[
        np.searchsorted((path.t[1:-2] + path.t[2:-1]) / 2, problem.events.corners_in(path.t[1], path.t[-2]))
    ] = 0.0
    jump = (jump * singular[1:]).max(axis=1, initial=0.0) * scaled.switching.all()
    return Evidence(
        adjoint=_adjoint(scaled, path, point, (rate, adjoint, g_x), weight),
        sign=(moved * named).max(axis=1),
        stationary=(moved * ~named * brief).max(axis=1),
        feedback=feedback,
        legendre=legendre,
        maximum=_maximum(scaled, path, usual * problem.u_scale + scaled.worth / problem.span, curvature),
        feasible=np.concatenate([-slack[:, :, problem.lasting], outside], axis=2).max(
            axis=(1, 2), initial=0.0
        ),
        multiplier=_multipliers(scaled, path, pinned),
        saturated=1.0 * ((room < 1e-4 * typical[:, None]).any(axis=1) & singular).any(axis=1),
        jump=np.maximum(np.append(jump, 0.0), np.append(0.0, jump)),
    )


def _multipliers(scaled: Scaled, path: Piecewise, pinned: NDArray[np.bool_]) -> Array:
    """A limit that is followed must push, not pull, on entry and along the arc; its slope, neither."""
    problem = scaled.problem
    # Where a limit comes and goes within an interval, only the NLP's own nodes have a meaningful multiplier.
    at_nodes = basis(radau(DEGREE).nodes[:-1]) @ path.density
    density = np.hstack([(basis(SHARES) @ path.density) * pinned[:, None], at_nodes]) * ~problem.equal
    along = (-density / (np.abs(density).max(axis=(0, 1)) + 1e-6)).max(axis=(1, 2), initial=0.0)
    entering = np.roll(pinned, -1, axis=0) & ~pinned & ~problem.equal
    entering[-1] = False
    force = np.where(problem.slope, np.abs(path.atoms), -path.atoms * entering).max(axis=1, initial=0.0)
    return np.maximum(along, force / (np.abs(path.costate[:, 0]).max(axis=1) + 1e-6))


def _adjoint(
    scaled: Scaled, path: Piecewise, point: Sample, terms: tuple[Array, Array, Array], weight: Array
) -> Array:
    """The change in each costate over each half interval, against the integral of the adjoint equation."""
    problem, (rate, adjoint, g_x) = scaled.problem, terms
    stretch, present = scaled.stretch(point.x), ~scaled.absent
    costate = point.prices * stretch / scaled.worth
    slope = (
        np.where(present, adjoint * stretch + point.prices * rate * scaled.logarithmic, 0.0) / scaled.worth
    )
    halves = (
        np.stack([_WEIGHTS @ slope[:, 1:5], _WEIGHTS @ slope[:, 6:10]], axis=1) * path.h[:, None, None] / 2
    )
    residual = np.abs(np.diff(costate[:, [0, _MIDDLE, -1]], axis=1) - halves).max(axis=1)
    released = np.einsum("kc,kcn->kn", path.atoms / problem.limit_scale, g_x[:, -1]) * stretch[:, -1]
    residual[:-1] += np.abs(costate[:-1, -1] - costate[1:, 0] - np.where(present, released, 0.0)[:-1])

    # A fast stock forgets an error within the interval, so its residual overstates the error by h · its rate.
    x, u, t = point.x[:, _MIDDLE], point.u[:, _MIDDLE], point.t[:, _MIDDLE]
    own = (
        np.einsum("kii->ki", problem.model.jacobian(x, u, t))
        - scaled.logarithmic * rate[:, _MIDDLE] / stretch[:, _MIDDLE]
    )
    stiffness = 1 + path.h[:, None] * np.abs(np.where(present, own, 0.0)) / 2
    size = np.abs(costate).max(axis=(1, 2))
    size = size + weight @ size + 1e-6 / max(1.0, problem.rate * problem.span)
    return (residual / stiffness).max(axis=1) / size


def _singular(
    scaled: Scaled,
    path: Piecewise,
    point: Sample,
    pinned: NDArray[np.bool_],
    terms: tuple[Array, Array, Array],
    typical: Array,
) -> tuple[Array, Array]:
    """The distance to the singular feedback, and whether the Legendre–Clebsch condition fails."""
    problem, (g_x, g_u, curvature) = scaled.problem, terms
    feedback, legendre = np.zeros(len(path)), np.zeros(len(path))
    linear = scaled.switching & (curvature == 0).all(axis=(0, 1, 3))
    # Along a limit that involves the stocks, σ = 0 is tested but the feedback is not derived.
    plain = ~(pinned[:, None, :, None] & (g_x != 0)).any(axis=(1, 2, 3))
    k = np.flatnonzero(((path.modes == FREE) & linear).any(axis=1) & plain)
    if not len(k):
        return feedback, legendre
    speed = basis(SHARES[_SOME]) @ SLOPE @ path.v[k] * problem.u_scale / path.h[k, None, None]
    arguments = [item if item.ndim == 1 else item[k][:, _SOME] for item in scaled.arguments(point)]
    second, slope, _ = hamiltonian_of(problem.statement).singular(*arguments, speed * ~linear)
    second, slope = second * problem.u_scale, slope * problem.u_scale * problem.u_scale[:, None]
    # The directions in which the efforts are free to move.
    choose = ((path.modes[k] >= FREE) & linear)[:, None, :, None] * np.eye(problem.model.m)
    normals = (g_u[k][:, _SOME] * problem.u_scale * pinned[k][:, None, :, None]) @ choose
    within = choose - np.linalg.pinv(normals) @ normals if normals.size else choose
    used = np.abs(within).sum(axis=-1) > 1e-9
    slope = within @ np.nan_to_num(np.where(used[..., None] & used[..., None, :], slope, 0.0)) @ within
    second = within @ np.where(used, second, 0.0)[..., None]
    change = (np.linalg.pinv(slope, rcond=1e-7) @ second)[..., 0]
    feedback[k] = np.abs(change / typical[k, None]).max(axis=(1, 2))
    roots = np.linalg.eigvalsh(slope + slope.swapaxes(-1, -2))
    legendre[k] = (roots[..., 0] < -1e-6 * np.abs(roots).max(axis=-1)).any(axis=1)
    return feedback, legendre


def _maximum(scaled: Scaled, path: Piecewise, size: Array, curvature: Array) -> Array:
    """Where H is not linear in an effort, σ's sign is not enough: try the whole range of that effort."""
    problem, gain = scaled.problem, np.zeros(len(path))
    level = hamiltonian_of(problem.statement).level
    for j in np.flatnonzero((curvature != 0).any(axis=(0, 1, 3))):
        x, u, *rest = scaled.arguments(scaled.within(path, [0.5]))
        trials = np.repeat(u, 20, axis=1)
        grid = problem.efforts_at(np.linspace(0, 1, 17)[:, None])[:, j]
        trials[:, 1:, j] = np.append(grid, [problem.u_min[j], problem.u_max[j]])
        value, slack = level(x, trials, *rest)
        allowed = (slack[:, :, problem.mixed] >= 0).all(axis=2) & np.isfinite(value[:, :, 0])
        allowed &= not (problem.equal & problem.mixed).any()
        better = np.where(allowed, value[:, :, 0] - value[:, :1, 0], 0.0).max(axis=1)
        gain = np.maximum(gain, better / size[j])
    return gain
