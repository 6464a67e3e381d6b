"""The answer that a user takes away: each effort's arcs, and a policy to be read by linear interpolation."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dptsv

from harvest.model.batch import Array
from harvest.optimal.dynamic.arcs.fine import arc_labels
from harvest.optimal.dynamic.arcs.kinks import bound_contacts, limit_contacts
from harvest.optimal.dynamic.discretise.mesh import divided
from harvest.optimal.dynamic.discretise.path import BOUND, FREE, MAX, MIN, STEP, Index, Piecewise, runs
from harvest.optimal.dynamic.discretise.radau import SLOPE, basis, gauss
from harvest.optimal.dynamic.discretise.scaling import Scaled
from harvest.optimal.dynamic.result import Arc
from harvest.optimal.pontryagin.hamiltonian import hamiltonian_of
from harvest.optimal.pontryagin.result import ArcKind

# How far a straight piece may stray from the effort. An optimal effort forgives an error to the first order;
# one that follows a limit does not.
_STRAY, _STRAY_ON_A_LIMIT = 1e-4, 2e-6


def arcs_of(scaled: Scaled, path: Piecewise) -> list[list[Arc]]:
    """The arcs of each effort."""
    problem, middle = scaled.problem, scaled.natural(path, path.times(0.5)[:, 0])
    grip = problem.grip(middle.x, middle.u, middle.t) != 0
    curved = (hamiltonian_of(problem.statement).flow(*scaled.arguments(middle))[4] != 0).any(axis=(0, 2))
    found = []
    for j in range(problem.model.m):
        if scaled.switching[j] or (path.modes == STEP).any():
            edges, codes = path.t, _switching_codes(scaled, path, j, grip[:, :, j])
        else:
            edges, codes = _smooth_codes(
                scaled, path, j, np.flatnonzero(grip[:, :, j].any(axis=0) | ~grip.any(axis=(0, 2)))
            )
        first, past = np.array(runs(codes)).T
        starts, ends = edges[first], edges[past]
        before = np.maximum(np.searchsorted(path.t, ends) - 1, 0)
        levels = np.column_stack(
            [scaled.natural(path, starts).u[:, j], scaled.natural(path, ends, before).u[:, j]]
        )
        levels = np.select(
            [codes[first, None] == MIN, codes[first, None] == MAX],
            [problem.u_min[j], problem.u_max[j]],
            levels,
        )
        kinds: dict[int, ArcKind] = {MIN: "min", MAX: "max", FREE: "interior" if curved[j] else "singular"}
        rows = zip(codes[first].tolist(), np.column_stack([starts, ends, levels]).tolist(), strict=True)
        found.append(
            [
                Arc(kinds.get(code, "constrained"), start, end, at_start, at_end, _limit_name(scaled, code))
                for code, (start, end, at_start, at_end) in rows
            ]
        )
    return found


def _limit_name(scaled: Scaled, code: int) -> str | None:
    """An arc's code is MIN, MAX or FREE, or BOUND plus the index of the limit that it follows."""
    return scaled.problem.limits[code - BOUND].name.removeprefix("constraints.") if code >= BOUND else None


def _switching_codes(scaled: Scaled, path: Piecewise, j: int, grip: NDArray[np.bool_]) -> Index:
    level, (low, high) = path.v[:, 0, j], scaled.v_limits
    by_level = np.select([level <= low[j] + 1e-9, level >= high[j] - 1e-9], [MIN, MAX], FREE)
    codes = np.where(path.modes[:, j] == STEP, by_level, path.modes[:, j])
    pinned = arc_labels(scaled, path)[:, scaled.problem.model.m :] > 0
    holding = pinned & np.where(
        (codes == BOUND)[:, None],
        grip | ~(pinned & grip).any(axis=1, keepdims=True),
        grip & ~scaled.problem.equal,
    )
    if holding.any():
        codes = np.where((codes >= FREE) & holding.any(axis=1), BOUND + np.argmax(holding, axis=1), codes)
    # A limit that keeps an effort on its own bound adds nothing to the story.
    flat = np.abs(path.v[:, 1:, j]).sum(axis=1) < 1e-7
    for first, past in runs(codes):
        for side, bound in ((MIN, low[j]), (MAX, high[j])):
            if codes[first] >= BOUND and (flat & (np.abs(level - bound) < 1e-7))[first:past].all():
                codes[first:past] = side
    return codes


def _smooth_codes(scaled: Scaled, path: Piecewise, j: int, limits: Index) -> tuple[Array, Index]:
    contacts = {BOUND + i: limit_contacts(scaled, path, i) for i in limits.tolist() if path.held[:, i].any()}
    contacts |= {side: bound_contacts(scaled, path, j, side == MAX) for side in (MAX, MIN)}
    edges = np.unique(np.concatenate([path.t[[0, -1]], *(contact.times for contact in contacts.values())]))
    # Junctions that differ only by their error are one.
    brief = 1e-4 / max(scaled.problem.rate, 1 / scaled.problem.span)
    apart = (np.diff(edges)[:-1] > brief) & (edges[1:-1] < edges[-1] - brief)
    edges = edges[np.concatenate([[True], apart, [True]])]
    codes = np.full(len(edges) - 1, FREE)
    for code, contact in contacts.items():
        codes[contact.at((edges[:-1] + edges[1:]) / 2)] = code
    return edges, codes


def policy_of(
    scaled: Scaled, path: Piecewise, arcs: list[list[Arc]], closeness: float = 1.0
) -> tuple[Array, Array]:
    """Times and efforts: the least-squares broken line, which keeps the total effort of every stretch."""
    problem, labels = scaled.problem, arc_labels(scaled, path)
    bend = np.abs(basis([0.0, 0.5, 1.0]) @ SLOPE @ SLOPE @ path.v).max(axis=1)
    typical = np.abs(path.v[:, 0]) + np.abs(path.v[:, 0]).mean(axis=0) + 1e-6
    stray = np.where(path.held.any(axis=1), _STRAY_ON_A_LIMIT, _STRAY)
    stray = stray / closeness * np.exp(np.minimum(problem.discount * path.t[:-1] / 3, 3.0))
    pieces = (
        np.ceil(np.sqrt(np.nan_to_num(bend / typical).max(axis=1) / (8 * stray))).clip(1, 400).astype(int)
    )
    mesh, owner = divided(path.t, pieces), np.repeat(np.arange(len(path)), pieces)

    # Each piece runs from one point of the policy to the next; at a jump, a point is added.
    gaps = np.abs(basis(0.0) @ path.v[1:] - basis(1.0) @ path.v[:-1])[:, 0]
    breaks = (labels[1:] != labels[:-1]).any(axis=1) | (gaps > 10 * stray[1:, None] * typical[1:]).any(axis=1)
    jumps = np.append(
        False,
        (np.diff(owner) > 0) & np.append(False, breaks | (path.modes[1:] == STEP).any(axis=1))[owner[1:]],
    )
    left = np.arange(len(owner)) + np.cumsum(jumps)
    nodes, weights = gauss(3)
    h = np.diff(mesh)[:, None]
    v = path.at(path.v, mesh[:-1, None] + h * nodes, np.repeat(owner[:, None], 3, axis=1))
    times, diagonal, beside = np.zeros(left[-1] + 2), np.zeros(left[-1] + 2), np.zeros(left[-1] + 1)
    moments = np.zeros((len(times), problem.model.m))
    for side, share in enumerate((1 - nodes, nodes)):
        times[left + side] = mesh[side : len(mesh) - 1 + side]
        diagonal[left + side] += h[:, 0] / 3
        moments[left + side] += h * ((weights * share) @ v)
    beside[left] = h[:, 0] / 6
    efforts = np.clip(scaled.to_u(dptsv(diagonal, beside, moments)[2]), problem.u_min, problem.u_max)

    middle = (mesh[:-1] + mesh[1:]) / 2
    for j, each in enumerate(arcs):
        index = np.searchsorted([arc.start for arc in each], middle) - 1
        bang = np.array([arc.first if arc.kind in ("min", "max") else np.nan for arc in each])[index]
        for points in (left, left + 1):
            resting = np.abs(efforts[points, j] - bang) < 1e-4 * problem.u_scale[j]
            efforts[points[resting], j] = bang[resting]
    return _without_straight_points(times, efforts, np.abs(efforts).mean(axis=0))


def _without_straight_points(times: Array, efforts: Array, size: Array) -> tuple[Array, Array]:
    """Drop the points inside a stretch on which no effort changes."""
    level, anchor = np.zeros(len(times) - 1, dtype=bool), efforts[0]
    for i in np.flatnonzero((np.abs(np.diff(efforts, axis=0)) <= 1e-10 * size).all(axis=1)).tolist():
        anchor = anchor if i and level[i - 1] else efforts[i]
        level[i] = (np.abs(efforts[i + 1] - anchor) <= 1e-10 * size).all()
    keep = np.concatenate([[True], ~(level[:-1] & level[1:]), [True]])
    return times[keep], efforts[keep]
