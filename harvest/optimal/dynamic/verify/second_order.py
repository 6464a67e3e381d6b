"""The second variation of the value, from the Hamiltonian in the user's variables and not from the NLP.

At a maximum no small change of policy gains, so the accessory problem

    maximise  ∫ exp(−δt) (ξ, w)ᵀ H″ (ξ, w) dt   subject to  dξ/dt = f_x ξ + f_u w,  ξ(0) = 0,

with the active limits kept, has the value zero (Bryson and Ho, Applied Optimal Control, 1975, chapter 6).
Here w is a step on each interval, in the efforts that are free there. Moving a switch between two bounds by s
adds [f]s to ξ, and −|[u]·dσ/dt| s² + 2[H_x] ξ̄ s to the integral, where [·] is the value before less that
after, and ξ̄ the mean of the two (Osmolovskii and Maurer, SIAM, 2012).

Dynamic programming solves it backwards; a pivot that is not negative is a conjugate point. Each stage is a
map (n, n + k) and a quadratic form (n + k, n + k) in ξ and k changes, with ξ relative to the stocks.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from harvest.model.batch import Array, Batch
from harvest.optimal.dynamic.discretise.path import FREE, MAX, Piecewise
from harvest.optimal.dynamic.discretise.radau import DEGREE, FINE
from harvest.optimal.dynamic.discretise.settings import SCALING
from harvest.optimal.dynamic.nlp.interval import node_weights
from harvest.optimal.dynamic.verify.settings import VERIFY


class _Stage(NamedTuple):
    motion: Array
    gain: Array
    stake: Array  # (k,): what each change is worth at first order, before its terms cancel
    decay: float


def second_variation(path: Piecewise) -> float:
    """The most that a change of policy gains, over its stake; zero at a maximum.

    It is the least share of the stakes, among `VERIFY.shares`, that must be taken off to leave no gain.
    """
    stages, last = list(_stages(path)), _terminal(path)
    return next((share for share in VERIFY.shares if _loses(stages, last, share)), np.inf)


def _loses(stages: list[_Stage], future: Array, share: float) -> bool:
    n = len(future)
    for motion, gain, stake, decay in reversed(stages):
        total = gain + decay * motion.T @ future @ motion
        try:
            root = np.linalg.cholesky(np.diag(share * stake) - total[n:, n:])
        except np.linalg.LinAlgError:
            return False
        across = np.linalg.solve(root, total[n:, :n])
        future = (total[:n, :n] + total[:n, :n].T) / 2 + across.T @ across
    return bool(np.isfinite(future).all())


def _terminal(path: Piecewise) -> Array:
    """The salvage's curvature, with the final states kept. Where a horizon is cut off, all are kept."""
    problem, end, statement = path.problem, path.sample(path.t[-1]), path.problem.statement
    unit, stiffness = path.units.chart.unit(end.x), VERIFY.stiffness * _worth(path)[-1]
    if path.t[-1] < problem.horizon:
        return -stiffness * np.eye(len(unit))
    curvature = problem.model.equations.cached(
        ("salvage's curvature", statement),
        lambda: Batch(
            statement.inputs, [ca.hessian(statement.salvage, statement.equations.x)[0]], matrices=(0,)
        ),
    )(*end.arguments[:-2])[0]
    normals = statement.limit_terms(*end.arguments[:-2])[1] * unit / problem.limit_scale[:, None]
    normals = normals[(end.slack() < VERIFY.on_limit) & ~problem.mixed & ~problem.slope]
    return (
        np.nan_to_num(curvature) * unit * unit[:, None] / path.units.value - stiffness * normals.T @ normals
    )


def _worth(path: Piecewise) -> Array:
    """(N,): a typical current value on each interval, in the NLP's units."""
    return 1 + np.abs(path.costate[:, 0]).sum(axis=1)


def _stages(path: Piecewise) -> Iterator[_Stage]:
    problem, units, point = path.problem, path.units, path.within(FINE.nodes).off_bounds()
    n, m, count, (low, high) = problem.model.n, problem.model.m, len(path), path.scaled.v_limits
    system, jacobian = path.scaled.hamiltonian.canonical(*point.arguments)
    v, unit = units.to_v(point.u), units.chart.unit(point.x) * ~units.absent
    free = (path.modes >= FREE) & (np.minimum(v - low, high - v) > VERIFY.on_limit).all(axis=1)
    size = np.concatenate([unit, np.broadcast_to(units.u_scale * free[:, None], v.shape)], axis=2)
    # Columns for (ξ, w). The rows hold f, dλ/dt = δλ − H_x, σ = H_u and g.
    columns = np.where(
        size[:, :, None] > 0, jacobian[..., np.r_[:n, 2 * n : 2 * n + m]] * size[:, :, None], 0.0
    )
    rates, adjoint, switching, limits = np.split(columns, [n, 2 * n, 2 * n + m], axis=2)
    hessian = np.where(
        size[..., None] > 0, np.concatenate([-adjoint, switching], axis=2) * size[..., None], 0.0
    )
    rates = np.where(unit[..., None] > 0, rates / unit[..., None], 0.0)
    rates[..., range(n), range(n)] -= np.where(units.logarithmic, system[..., :n] / unit, 0.0)
    # A limit is kept by a stiff spring, wherever it is met or has a point mass.
    kept = (point.slack() < VERIFY.on_limit) & path.imposed[1][:, None] | (path.active & problem.path_limits)[
        :, None
    ]
    limits = np.where(kept[..., None], limits / problem.limit_scale[:, None], 0.0)
    spring = VERIFY.stiffness * (_worth(path) / path.h)[:, None, None, None] * limits.swapaxes(2, -1) @ limits
    weights = node_weights(path, FINE) * path.h[:, None, None]
    stakes = (weights * point.switching()[1]).sum(axis=1) * units.u_scale / units.value
    stakes = stakes + SCALING.negligible * (_worth(path) * path.h / units.time)[:, None]
    switches = dict(_switches(path))
    for k in range(count):
        if k in switches:
            yield switches[k]
        # Collocation of the linear equations gives (ξ, w) at the nodes from its value at the start.
        left = np.kron(FINE.slopes[:, 1:], np.eye(n)).reshape(DEGREE, n, DEGREE, n)
        left[range(DEGREE), :, range(DEGREE)] -= path.h[k] * rates[k, :, :, :n]
        right = np.dstack([-FINE.slopes[:, 0, None, None] * np.eye(n), path.h[k] * rates[k, :, :, n:]])
        xi = np.linalg.solve(left.reshape(DEGREE * n, -1), right.reshape(DEGREE * n, -1)).reshape(right.shape)
        both = np.hstack([xi, np.broadcast_to(np.eye(n + m)[n:], (DEGREE, m, n + m))])
        gain = (
            weights[k, :, None] * both.swapaxes(1, 2) @ (hessian[k] / units.value - spring[k]) @ both
        ).sum(axis=0)
        yield _Stage(xi[-1], gain, stakes[k], float(np.exp(-problem.discount * path.h[k])))


def _switches(path: Piecewise) -> Iterator[tuple[int, _Stage]]:
    """Those at which one effort passes from bound to bound, away from any limit, by the interval after."""
    units, n, modes, bang_bang = path.units, path.problem.model.n, path.modes, path.scaled.bang_bang
    changed = (modes[1:] != modes[:-1]) & bang_bang
    bounds = (np.maximum(modes[1:], modes[:-1]) <= MAX) | ~changed
    limited = path.active[1:].any(axis=1) | path.active[:-1].any(axis=1)
    if not len(
        k := 1 + np.flatnonzero((changed.sum(axis=1) == 1) & bounds.all(axis=1) & ~limited & ~path.jumps)
    ):
        return
    before, after = (path.sample(path.t[k], side).off_bounds() for side in (k - 1, k))
    (f_before, early, _, terms, _), (f_after, late, *_) = before.flow(), after.flow()
    unit, jump = units.chart.unit(after.x), np.abs(before.u - after.u) * changed[k - 1]
    # H_u jumps too unless H is linear in the effort, so [u]·dσ/dt is taken as the rate of change of [H].
    step, (_, _, t, *rest) = VERIFY.nudge / path.problem.rate, before.arguments
    level = path.scaled.hamiltonian.level
    later, earlier = (
        level(after.x, before.u, t + shift, *rest)[0] - level(after.x, after.u, t + shift, *rest)[0]
        for shift in (step, -step)
    )
    in_time = (later - earlier)[:, 0] / (2 * step)
    rate = in_time + (late * f_before - early * f_after).sum(axis=1)
    kick, pull = (
        np.where(units.absent, 0.0, (f_before - f_after) / unit),
        np.where(units.absent, 0.0, (late - early) * unit),
    )
    for i, interval in enumerate(k.tolist()):
        gain = np.zeros((n + 1, n + 1))
        gain[n, :n] = gain[:n, n] = pull[i]
        gain[n, n] = rate[i] + pull[i] @ kick[i]
        stake = (
            (terms[i] * jump[i]).sum(keepdims=True) / path.h[interval - 1 : interval + 1].max() / units.value
        )
        yield interval, _Stage(np.column_stack([np.eye(n), kick[i]]), gain / units.value, stake, 1.0)
