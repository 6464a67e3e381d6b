"""How far a path is from Pontryagin's conditions, interval by interval.

    dλ/dt = δλ − ∂H/∂x,    σ = ∂H/∂u points out of the efforts' range or is zero,    g ≥ 0,  ν ≥ 0,

and on a singular arc d²σ/dt² = 0 with ∂(d²σ/dt²)/∂u ≥ 0. The conditions come from `pontryagin.hamiltonian`,
in the user's variables. They are tested between the collocation nodes, where the NLP has no reason to satisfy
them unless it has found a solution of the continuous problem. Samples have the shape (N, shares, ...).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from harvest.model.batch import Array
from harvest.optimal.dynamic.arcs.fuller import forgone
from harvest.optimal.dynamic.arcs.settings import RESIDUAL
from harvest.optimal.dynamic.discretise.mesh import fastest
from harvest.optimal.dynamic.discretise.path import FREE, Piecewise, Sample
from harvest.optimal.dynamic.discretise.radau import DEGREE, FINE, SLOPE, basis, fitting, gauss
from harvest.optimal.dynamic.discretise.settings import SCALING

# The ends and middle of an interval, and the Gauss nodes of each half.
_NODES, _WEIGHTS = gauss(DEGREE - 1)
_SHARES = np.concatenate([[0.0], _NODES / 2, [0.5], 0.5 + _NODES / 2, [1.0]])
_MIDDLE = len(_SHARES) // 2
_SOME = [1, _MIDDLE, -2]  # for the costlier tests


@dataclass(frozen=True)
class Residuals:
    """Each is relative, with the shape (N,)."""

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
    clipped: Array  # how far the stocks move as an effort that follows a limit is cut off at its bound
    forgone: Array  # on a singular arc of the second order, where it stands for the other tests of σ

    @property
    def singular(self) -> Array:
        return np.maximum(self.feedback, self.jump)


def residuals_of(path: Piecewise) -> Residuals:
    problem, scaled, (low, high), point = (
        path.problem,
        path.scaled,
        path.scaled.v_limits,
        path.within(_SHARES),
    )
    switching, terms, curvature = point.switching()
    _, g_x, g_u, _ = problem.statement.limit_terms(point.x, point.u, point.t[..., None], problem.data)
    weight = path.h * np.exp(-problem.discount * (path.t[:-1] - path.t[0]))
    weight /= weight.sum()
    v, free, flow = basis(_SHARES) @ path.v, path.modes >= FREE, path.units.value / path.units.time

    # The residual of σ: how far a step along it would move the effort within its bounds.
    usual = np.where(scaled.inada, np.median(terms[:, _MIDDLE] * free, axis=0), weight @ terms[:, _MIDDLE])
    size = terms + usual + SCALING.negligible * flow / problem.u_scale
    resistance = np.maximum(size, -np.einsum("...jj->...j", curvature) * problem.u_scale * scaled.inada)
    inside = np.clip(v, low, high)
    moved = np.abs(np.clip(inside + switching / resistance, low, high) - inside).max(axis=1)
    # A continuous effort's contacts follow the mesh, so a finer one mends them.
    named, singular = ~free & scaled.bang_bang, path.singular & ~scaled.steering
    moved *= (singular == path.singular) & ~path.closed
    brief = np.where(
        scaled.bang_bang, 1.0, np.minimum(1.0, path.h * fastest(problem) / RESIDUAL.brief)[:, None]
    )

    typical = (
        np.minimum(1.0, np.abs(v[:, _MIDDLE]) + weight @ np.abs(v[:, _MIDDLE] * free)) + RESIDUAL.least_effort
    )
    excess, legendre = _singular(path, point.off_bounds(), (g_x, g_u, curvature), _SOME)
    room = np.minimum(v - low, high - v)
    # Between the nodes a free polynomial may pass a bound by a little; the policy is cut off there.
    outside = -room * (path.modes > FREE)[:, None] * scaled.bang_bang
    clipped = np.maximum(-room, 0.0).mean(axis=1).max(axis=1) * path.active.any(axis=1)
    jump = np.abs(v[1:, 0] - v[:-1, -1]) / typical[1:] * ~path.switches[:, None]
    # A corner in t does make a singular effort jump, and so does a kink in a continuous one.
    jump[
        np.searchsorted((path.t[1:-2] + path.t[2:-1]) / 2, problem.events.corners_in(path.t[1], path.t[-2]))
    ] = 0.0
    jump = np.pad((jump * singular[1:]).max(axis=1, initial=0.0) * scaled.bang_bang.all(), 1)
    return Residuals(
        adjoint=_adjoint(path, point, g_x, weight),
        sign=(moved * named).max(axis=1),
        stationary=(moved * ~named * brief).max(axis=1),
        feedback=np.abs(excess / typical[:, None]).max(axis=(1, 2)),
        legendre=legendre,
        maximum=_maximum(path, usual * problem.u_scale + flow, curvature),
        feasible=np.dstack([-point.slack()[:, :, problem.path_limits], outside]).max(
            axis=(1, 2), initial=0.0
        ),
        multiplier=_multipliers(path),
        saturated=1.0 * ((room < RESIDUAL.saturated * typical[:, None]).any(axis=1) & singular).any(axis=1),
        jump=np.maximum(jump[1:], jump[:-1]),
        clipped=clipped * path.h * problem.rate * np.exp(-problem.discount * path.t[:-1]),
        forgone=forgone(path),
    )


def _multipliers(path: Piecewise) -> Array:
    """A limit that is followed must push, not pull, on entry and along the arc; its slope, neither."""
    problem, followed = path.problem, path.followed
    # Where a limit comes and goes within an interval, only the NLP's own nodes have a meaningful multiplier.
    at_nodes = basis(FINE.nodes[:-1]) @ path.density
    density = np.hstack([(basis(_SHARES) @ path.density) * followed[:, None], at_nodes]) * ~problem.equal
    along = (-density / (np.abs(density).max(axis=(0, 1)) + SCALING.negligible)).max(axis=(1, 2), initial=0.0)
    entering = np.roll(followed, -1, axis=0) & ~followed & ~problem.equal
    entering[-1] = False
    force = np.where(problem.slope, np.abs(path.atoms), -path.atoms * entering).max(axis=1, initial=0.0)
    return np.maximum(along, force / (np.abs(path.costate[:, 0]).max(axis=1) + SCALING.negligible))


def _adjoint(path: Piecewise, point: Sample, g_x: Array, weight: Array) -> Array:
    """The change in each costate over each half interval, against the integral of the adjoint equation."""
    problem, units, (rate, adjoint, *_) = path.problem, path.units, point.flow()
    dx_dy, present = units.chart.unit(point.x), ~units.absent
    costate = point.prices * dx_dy / units.value
    slope = np.where(present, adjoint * dx_dy + point.prices * rate * units.logarithmic, 0.0) / units.value
    halves = np.stack([_WEIGHTS @ slope[:, 1:_MIDDLE], _WEIGHTS @ slope[:, _MIDDLE + 1 : -1]], axis=1)
    change = np.diff(costate[:, [0, _MIDDLE, -1]], axis=1)
    residual = np.abs(change - halves * path.h[:, None, None] / 2).max(axis=1)
    released = np.einsum("kc,kcn->kn", path.atoms / problem.limit_scale, g_x[:, -1]) * dx_dy[:, -1]
    residual[:-1] += np.abs(costate[:-1, -1] - costate[1:, 0] - np.where(present, released, 0.0)[:-1])

    # A fast stock forgets an error within the interval, so its residual overstates the error by h · its rate.
    jacobian = problem.model.jacobian(point.x[:, _MIDDLE], point.u[:, _MIDDLE], point.t[:, _MIDDLE])
    own = np.einsum("kii->ki", jacobian) - units.logarithmic * rate[:, _MIDDLE] / dx_dy[:, _MIDDLE]
    stiffness = 1 + path.h[:, None] * np.abs(np.where(present, own, 0.0)) / 2
    size = np.abs(costate).max(axis=(1, 2))
    size = size + weight @ size + SCALING.negligible / max(1.0, problem.rate * problem.span)
    return (residual / stiffness).max(axis=1) / size


def _singular(
    path: Piecewise, point: Sample, terms: tuple[Array, ...], some: list[int]
) -> tuple[Array, Array]:
    """The efforts less their feedback at `some` shares, and whether the Legendre–Clebsch condition fails."""
    problem, followed, (g_x, g_u, curvature) = path.problem, path.followed[:, None, :, None], terms
    excess, legendre = np.zeros((len(path), len(some), problem.model.m)), np.zeros(len(path))
    linear = path.scaled.bang_bang & ~curvature.any(axis=(0, 1, -1)) & ~path.scaled.steering
    # Along a limit that involves the stocks, σ = 0 is tested but the feedback is not derived.
    plain = ~(followed & (g_x != 0)).any(axis=(1, 2, -1))
    if not len(k := np.flatnonzero(((path.modes == FREE) & linear).any(axis=1) & plain)):
        return excess, legendre
    speed = basis(_SHARES[some]) @ SLOPE @ path.v[k] * problem.u_scale / path.h[k, None, None]
    arguments = [item if item.ndim == 1 else item[k][:, some] for item in point.arguments]
    second, slope, _ = path.scaled.hamiltonian.singular(*arguments, speed * ~linear)
    second, slope = second * problem.u_scale, slope * problem.u_scale * problem.u_scale[:, None]
    # The projection on to the directions in which the efforts are free to move.
    choose = ((path.modes[k] >= FREE) & linear)[:, None, :, None] * np.eye(problem.model.m)
    normals = (g_u[k][:, some] * problem.u_scale * followed[k]) @ choose
    within = choose - np.linalg.pinv(normals) @ normals if normals.size else choose
    used = np.abs(within).sum(axis=-1) > SCALING.on_bound
    slope = within @ np.nan_to_num(np.where(used[..., None] & used[..., None, :], slope, 0.0)) @ within
    second = within @ np.where(used, second, 0.0)[..., None]
    excess[k] = (np.linalg.pinv(slope, rcond=RESIDUAL.flat) @ second)[..., 0]
    roots = np.linalg.eigvalsh(slope + slope.swapaxes(-1, -2))
    legendre[k] = (roots[..., 0] < -RESIDUAL.negative * np.abs(roots).max(axis=-1)).any(axis=1)
    return excess, legendre


def singular_feedback(path: Piecewise) -> Array:
    """The efforts as polynomials like `path.v`, with each singular one at the root of d²σ/dt²."""
    point, some = path.within(_SHARES).off_bounds(), [1, _MIDDLE - 2, _MIDDLE + 2, -2]
    _, g_x, g_u, _ = path.problem.statement.limit_terms(*point.arguments[:-2])
    excess, _ = _singular(path, point, (g_x, g_u, point.flow()[4]), some)
    levels = np.clip(path.units.to_v(point.u[:, some]) - excess, *path.scaled.v_limits)
    return np.where(path.singular[:, None], fitting(_SHARES[some]) @ levels, path.v)


def _maximum(path: Piecewise, size: Array, curvature: Array) -> Array:
    """Where H is not linear in an effort, σ's sign is not enough: try the whole range of that effort."""
    problem, gain = path.problem, np.zeros(len(path))
    for j in np.flatnonzero(curvature.any(axis=(0, 1, -1))):
        x, u, *rest = path.within([0.5]).arguments
        grid = np.vstack(
            [problem.efforts_at(np.linspace(0, 1, RESIDUAL.efforts)[:, None]), problem.u_min, problem.u_max]
        )
        trials = np.repeat(u, 1 + len(grid), axis=1)
        trials[:, 1:, j] = grid[:, j]
        value, slack = path.scaled.hamiltonian.level(x, trials, *rest)
        binding = (path.imposed[0] & problem.mixed)[:, None]
        allowed = (~binding | (slack >= 0) & ~problem.equal).all(axis=2) & np.isfinite(value[:, :, 0])
        allowed &= ~path.closed[:, j, None]
        gain = np.maximum(
            gain, np.where(allowed, value[:, :, 0] - value[:, :1, 0], 0.0).max(axis=1) / size[j]
        )
    return gain
