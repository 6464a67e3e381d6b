"""Each effort's arcs, and a policy to be read by linear interpolation.

The policy is the L² projection of the efforts on to broken lines, a tridiagonal system with the hat
functions' mass matrix, so it keeps the total effort of every stretch. A chord of length h strays from a curve
by h²|v″|/8, which sets the number of pieces.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dptsv

from harvest.model.batch import Array, Indices, Mask
from harvest.optimal.dynamic.answer.settings import POLICY
from harvest.optimal.dynamic.arcs.contacts import bound_contacts, limit_contacts
from harvest.optimal.dynamic.arcs.exhaustion import running_out
from harvest.optimal.dynamic.arcs.fuller import resting_modes
from harvest.optimal.dynamic.discretise.mesh import divided, fastest
from harvest.optimal.dynamic.discretise.path import CONSTRAINED, FREE, MAX, MIN, STEP, Piecewise, runs
from harvest.optimal.dynamic.discretise.radau import DEGREE, SLOPE, basis, gauss
from harvest.optimal.dynamic.discretise.settings import SCALING
from harvest.optimal.dynamic.result import Arc
from harvest.optimal.pontryagin.result import ArcKind
from harvest.optimal.problem import DiscountedProblem

_CHORD = 8
_DIAGONAL, _BESIDE = 3, 6  # the hat functions' mass matrix on a piece is h over these


def arcs_of(path: Piecewise) -> list[list[Arc]]:
    """The arcs of each effort. An arc's code is MIN, MAX or FREE, or CONSTRAINED plus its limit's index."""
    problem, middle, found = path.problem, path.midpoints(), []
    moves, curved = middle.effort_gradient() != 0, (middle.flow()[4] != 0).any(axis=(0, 2))
    names = {
        CONSTRAINED + i: limit.name.removeprefix("constraints.") for i, limit in enumerate(problem.limits)
    }
    slow = (
        dict(zip(problem.extension.slow, problem.extension.levels, strict=True)) if problem.extension else {}
    )
    for j in range(problem.model.m):
        if path.scaled.bang_bang[j] or path.in_steps.any():
            edges, codes = path.t, _bang_bang_codes(path, j, moves[:, :, j])
        else:
            edges, codes = _continuous_codes(path, j, moves[:, :, j].any(axis=0) | ~moves.any(axis=(0, 2)))
        edges, codes, regimes = _with_closures(path, j, edges, codes)
        first, past = np.array(runs(np.column_stack([codes, regimes]))).T
        starts, ends, codes = edges[first], edges[past], codes[first]
        before = np.maximum(np.searchsorted(path.t, ends) - 1, 0)
        points, own = (path.sample(starts), path.sample(ends, before)), names
        levels, bounds = np.array([point.u[:, j] for point in points]), [problem.u_min[j], problem.u_max[j]]
        if j in slow:
            codes, own = _slow_codes(problem, j, slow[j], codes, names)
            levels = np.array([point.x[:, slow[j]] for point in points])
            levels[np.abs(levels) < POLICY.on_bound * problem.x_scale[slow[j]]] = 0.0
            bounds = [problem.model.x_min[slow[j]], problem.model.x_max[slow[j]]]
        levels = np.select([codes == MIN, codes == MAX], bounds, np.clip(levels, *bounds))
        kinds: dict[int, ArcKind] = {MIN: "min", MAX: "max", FREE: "interior" if curved[j] else "singular"}
        rows = zip(codes.tolist(), starts.tolist(), ends.tolist(), *levels.tolist(), strict=True)
        found.append(
            [
                Arc(kinds.get(code, "constrained"), t0, t1, u0, u1, own.get(code))
                for code, t0, t1, u0, u1 in rows
            ]
        )
    return found


def _with_closures(path: Piecewise, j: int, edges: Array, codes: Indices) -> tuple[Array, Indices, Indices]:
    """Cut at those of the model's jumps that the effort feels, with a closed season by name."""
    problem, jumps = path.problem, path.t[1:-1][path.jumps]
    if not len(jumps) and not path.closed.any():
        return edges, codes, 0 * codes
    apart = np.abs(edges[:, None] - jumps).min(axis=1, initial=np.inf) > POLICY.brief / fastest(problem)
    apart[[0, -1]] = True
    finer = np.union1d(edges if path.scaled.bang_bang[j] else edges[apart], jumps)
    middles = (finer[:-1] + finer[1:]) / 2
    codes, closing = (
        codes[np.searchsorted(edges, middles) - 1],
        problem.applies(middles) & problem.closes[:, j],
    )
    if closing.any():
        codes = np.where(closing.any(axis=1), CONSTRAINED + np.argmax(closing, axis=1), codes)
    k = 1 + np.flatnonzero(path.jumps)
    before, after = (path.sample(jumps, side).u[:, j] for side in (k - 1, k))
    felt = jumps[np.abs(after - before) > POLICY.felt * (np.abs(after) + np.abs(before))]
    return finer, codes, np.searchsorted(felt, middles) * ((codes > MAX) & ~closing.any(axis=1))


def _slow_codes(
    problem: DiscountedProblem, j: int, state: int, codes: Indices, names: dict[int, str]
) -> tuple[Indices, dict[int, str]]:
    """From the arcs of an effort's rate of change to its own, with the names of what holds them."""
    fastest_change = CONSTRAINED + len(problem.limits)
    own = np.where(codes <= MAX, fastest_change, codes)
    for i, limit in enumerate(problem.limits):
        if limit.kind in ("min", "max") and limit.index == state:
            own[codes == CONSTRAINED + i] = MAX if limit.upper else MIN
    return own, names | {fastest_change: f"efforts.{problem.model.equations.efforts[j]}.max_change"}


def _bang_bang_codes(path: Piecewise, j: int, moves: Mask) -> Indices:
    """`moves` (N, c) marks the limits that the effort moves."""
    codes, followed = np.where(path.modes == STEP, path.step_modes, path.modes)[:, j], path.followed
    if path.scaled.steering[j]:
        codes = np.where(codes == FREE, resting_modes(path)[:, j], codes)
    own = moves | ~(followed & moves).any(axis=1, keepdims=True)
    holding = followed & np.where((codes == CONSTRAINED)[:, None], own, moves & ~path.problem.equal)
    if holding.any():
        codes = np.where(
            (codes >= FREE) & holding.any(axis=1), CONSTRAINED + np.argmax(holding, axis=1), codes
        )
    # A limit that keeps an effort on its own bound adds nothing to the story.
    flat = np.abs(path.v[:, 1:, j]).sum(axis=1) < POLICY.on_bound
    for side, bound in zip((MIN, MAX), path.scaled.v_limits, strict=True):
        resting = flat & (np.abs(path.v[:, 0, j] - bound[j]) < POLICY.on_bound)
        for first, past in runs(codes):
            if codes[first] >= CONSTRAINED and resting[first:past].all():
                codes[first:past] = side
    return codes


def _continuous_codes(path: Piecewise, j: int, limits: Mask) -> tuple[Array, Indices]:
    """The times of the effort's junctions, and the code between each and the next."""
    met = np.flatnonzero(limits & path.active.any(axis=0)).tolist()
    # A stock that is used up leaves the effort on its own bound, which tells the time more sharply.
    spent = np.asarray(running_out(path).any(axis=0))
    contacts = {CONSTRAINED + i: limit_contacts(path, i) for i in met if not spent[i]}
    contacts |= {side: bound_contacts(path, j, side == MAX) for side in (MAX, MIN)}
    edges = np.unique(np.concatenate([path.t[[0, -1]], *(contact.times for contact in contacts.values())]))
    brief = POLICY.brief / fastest(path.problem)
    apart = (np.diff(edges)[:-1] > brief) & (edges[1:-1] < edges[-1] - brief)
    edges = edges[np.concatenate([[True], apart, [True]])]
    codes = np.full(len(edges) - 1, FREE)
    for code, contact in contacts.items():
        codes[contact.at((edges[:-1] + edges[1:]) / 2)] = code
    return edges, codes


def policy_of(
    path: Piecewise, arcs: list[list[Arc]], closeness: float, relative: Sequence[int] = ()
) -> tuple[Array, Array]:
    """Times (k,) and efforts (k, m), with a time repeated at each jump.

    The efforts listed as `relative` range over many decades, and are followed as closely in each.
    """
    problem, extension, curves = path.problem, path.problem.extension, path.v.copy()
    if extension:
        curves[..., extension.slow] = path.y[..., extension.levels]
    bend = np.abs(basis([0.0, 0.5, 1.0]) @ SLOPE @ SLOPE @ curves).max(axis=1)
    typical = np.abs(curves[:, 0]) + np.abs(curves[:, 0]).mean(axis=0) + SCALING.negligible
    typical[:, relative] = np.abs(curves[:, 0, relative])
    stray = np.where(path.active.any(axis=1), POLICY.stray_on_a_limit, POLICY.stray) / closeness
    stray *= np.exp(np.minimum(POLICY.fade * problem.discount * path.t[:-1], POLICY.most_fade))
    pieces = np.sqrt(np.nan_to_num(bend / typical).max(axis=1) / (_CHORD * stray))
    pieces = np.ceil(pieces).clip(1, POLICY.most_pieces).astype(int)
    mesh, owner = divided(path.t, pieces), np.repeat(np.arange(len(path)), pieces)

    # Each piece runs from one point of the policy to the next; at a jump, a point is added.
    gaps = np.abs(basis(0.0) @ curves[1:] - basis(1.0) @ curves[:-1])[:, 0]
    breaks = (
        path.switches | (gaps > POLICY.jump * stray[1:, None] * typical[1:]).any(axis=1) | path.in_steps[1:]
    )
    jumps = np.append(False, (np.diff(owner) > 0) & np.append(False, breaks)[owner[1:]])
    left, (nodes, weights), h = (
        np.arange(len(owner)) + np.cumsum(jumps),
        gauss(DEGREE // 2 + 1),
        np.diff(mesh),
    )
    v = path.at(path.v, mesh[:-1, None] + h[:, None] * nodes, np.repeat(owner[:, None], len(nodes), axis=1))
    times, diagonal, beside = np.zeros(left[-1] + 2), np.zeros(left[-1] + 2), np.zeros(left[-1] + 1)
    moments = np.zeros((len(times), problem.model.m))
    for side, hat in enumerate((1 - nodes, nodes)):
        times[left + side] = mesh[side : len(mesh) - 1 + side]
        diagonal[left + side] += h / _DIAGONAL
        moments[left + side] += h[:, None] * ((weights * hat) @ v)
    beside[left] = h / _BESIDE
    efforts = np.clip(path.units.to_u(dptsv(diagonal, beside, moments)[2]), problem.u_min, problem.u_max)

    if extension:
        # These are not projected but followed, so that they never change faster than they may.
        levels = path.sample(times).x.clip(problem.model.x_min, problem.model.x_max)
        efforts[:, extension.slow] = levels[:, extension.levels]
    for j, each in enumerate(arcs):
        index = np.searchsorted([arc.start for arc in each], mesh[:-1] + h / 2) - 1
        bang = np.array([arc.first if arc.kind in ("min", "max") else np.nan for arc in each])[index]
        for points in (left, left + 1):
            resting = np.abs(efforts[points, j] - bang) < POLICY.stray * problem.u_scale[j]
            resting &= not (extension and j in extension.slow)
            efforts[points[resting], j] = bang[resting]
        for points in (left, left + 1):
            efforts[points[path.closed[owner, j]], j] = problem.u_min[j]
    return (times, efforts) if relative else _without_level_points(times, efforts)


def _without_level_points(times: Array, efforts: Array) -> tuple[Array, Array]:
    """Drop the points inside a stretch on which no effort changes."""
    noise = POLICY.level * np.abs(efforts).mean(axis=0)
    level, anchor = np.zeros(len(times) - 1, dtype=bool), efforts[0]
    for i in np.flatnonzero((np.abs(np.diff(efforts, axis=0)) <= noise).all(axis=1)).tolist():
        anchor = anchor if i and level[i - 1] else efforts[i]
        level[i] = (np.abs(efforts[i + 1] - anchor) <= noise).all()
    keep = np.concatenate([[True], ~(level[:-1] & level[1:]), [True]])
    return times[keep], efforts[keep]
