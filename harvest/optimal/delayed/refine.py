"""Rounds that cut the mesh where value is still to be had."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from harvest.model.batch import Array
from harvest.optimal.delayed.collocation import SAME, WORTH, Collocation, interval_of, merged, within
from harvest.optimal.delayed.path import Path, followed
from harvest.progress import progress


@dataclass(frozen=True)
class MeshSettings:
    rough: float = 1e-4  # of an effort's scale: this near to its bound, it is on it
    barriers: tuple[float, float] = (1e-2, 1e-6)  # IPOPT's first, from a guess and from the last round
    # What the rounds aim at, as shares of the value and of each limit's scale. On a singular arc σ promises
    # far more than there is, so the second gain will do once a round has added less than the first.
    gains: tuple[float, float] = (2e-8, 5e-7)
    defect: float = 2e-8
    breach: float = 2e-6
    most_parts: int = 4  # into which a round cuts an interval
    jump: float = 0.05  # of an effort's scale: a step between its neighbours that an interval is hiding
    shortest: float = 1e-7  # of the horizon
    rounds: int = 12
    most_nodes: int = 20_000
    held: tuple[float, int] = (
        1e-9,
        20,
    )  # IPOPT's barrier and iterations, where it only has to follow a policy
    retimed: int = 3  # the rounds, at least, between two in which switches between bounds are moved freely,
    timings: int = 80  # and the most trials of that


MESH = MeshSettings()


def _cuts(mesh: Array, errors: Array, aim: float) -> Array:
    """Times that spread the errors evenly, if they sum to more than the aim.

    Each falls as a cube at least.
    """
    if not errors.sum() > aim:
        return mesh[:0]
    parts = np.clip(np.ceil(np.cbrt(errors * len(errors) / aim)), 1, MESH.most_parts).astype(int)
    parts[np.diff(mesh) < MESH.shortest * mesh[-1]] = 1
    parts[parts > 2] = MESH.most_parts  # so that the cuts still fall on each other's echoes
    return np.concatenate(
        [within(mesh, np.arange(1, k) / k)[parts == k].ravel() for k in (2, MESH.most_parts)]
    )


def _switches(mesh: Array, v: Array) -> Array:
    """(intervals, m): where a step between its neighbours' levels would apply as much effort; NaN if none."""
    before, after = np.vstack([v[:1, 0], v[:-1, 1]]), np.vstack([v[1:, 0], v[-1:, 1]])
    share = (v.mean(axis=1) - after) / (before - after)
    hidden = (np.abs(before - after) > MESH.jump) & (np.abs(share - 0.5) < 0.5 - MESH.rough)
    return np.where(hidden, mesh[:-1, None] + share * np.diff(mesh)[:, None], np.nan)


def _solved(path: Path, nlp: Collocation) -> Path | None:
    progress(f"solving on {len(nlp.mesh) - 1} intervals")
    for barrier in MESH.barriers[::-1] if len(nlp.nodes) <= MESH.most_nodes else ():
        if not (found := nlp.solved(path.on(nlp), barrier)).trouble:
            return dataclasses.replace(path, nlp=nlp, found=found)
    return None


def _cut(path: Path, even: Array, rose: float) -> Collocation | None:
    """None if nothing is left to cut. The last round `rose` by that share of the value."""
    nlp, adjoint = path.nlp, path.adjoint
    broken = np.zeros(len(nlp.mesh) - 1)
    np.maximum.at(broken, interval_of(nlp.mesh, nlp.fine[1:] - np.diff(nlp.fine) / 2), path.breaches)
    broken = np.where(broken > MESH.breach, broken / MESH.breach, 0.0)
    aim = MESH.gains[bool(rose < MESH.gains[0])] * path.gross
    cuts = np.append(
        _cuts(nlp.mesh, adjoint.gains, aim), _cuts(nlp.mesh, broken / len(broken), 1 / len(broken))
    )
    if not len(cuts) + len(extra := _cuts(nlp.fine, adjoint.defects, MESH.defect * path.gross)):
        return None
    v, *bounds = (nlp.split(each)[1] for each in (path.found.z, *nlp.bounds))
    steps = _switches(nlp.mesh, v)[np.unique(interval_of(nlp.mesh, cuts))]
    on = np.array([(np.abs(v - bound) < MESH.rough).all(axis=1) for bound in bounds])  # (2, intervals, m)
    # What was cut for a switch that has since moved on is joined again.
    quiet = nlp.mesh[1:-1][np.all((on[:, :-1] & on[:, 1:]).any(axis=0), axis=1)]
    quiet = np.setdiff1d(quiet, nlp.mesh[np.add.outer(interval_of(nlp.mesh, cuts), [0, 1])])
    mesh = merged(nlp.mesh[-1], even, np.setdiff1d(nlp.mesh, quiet), cuts, steps[np.isfinite(steps)])
    # A lone interval between the bounds only hides a switch.
    between = np.pad(~on.any(axis=0), ((1, 1), (0, 0)))
    arcs = np.asarray((between[1:-1] & (between[:-2] | between[2:])).any(axis=1))
    bang = mesh[
        ~np.any([arcs[interval_of(nlp.mesh, mesh + side * SAME * mesh[-1])] for side in (-1, 1)], axis=0)
    ]
    return dataclasses.replace(nlp, mesh=mesh, extra=np.append(nlp.extra, extra), bang=bang, quiet=quiet)


def _retimed(path: Path, even: Array) -> Path | None:
    """For efforts that are always on a bound: the best times of their switches, by a quasi-Newton method.

    A switch clings to the mesh point that it is on, so cutting alone would only creep towards those times.
    """
    from scipy.optimize import minimize  # slow to import

    problem, arcs, end = path.nlp.problem, path.arcs, path.nlp.mesh[-1]
    owners = np.array([j for j, each in enumerate(arcs) for _ in each[1:]])
    levels = np.array([[arc.first for arc in (each * 2)[:2]] for each in arcs]).T / problem.u_scale
    best, efforts = [], np.arange(len(arcs))

    def loss(steps: Array) -> tuple[float, Array]:
        times, nlp = (
            steps * path.step,
            dataclasses.replace(
                path.nlp,
                mesh=merged(end, even, steps * path.step),
                quiet=even[1:],
                bang=merged(end, even, steps * path.step),
            ),
        )

        def level(t: Array) -> Array:
            return levels[((t[:, None] > times) @ np.eye(len(arcs))[owners] % 2).astype(int), efforts]

        guess = followed(nlp, level(nlp.mesh[1:] - np.diff(nlp.mesh) / 2) * problem.u_scale)[0]
        found = nlp.solved(guess, MESH.held[0], held=True, iterations=int(MESH.held[1]))
        if (trial := dataclasses.replace(path, nlp=nlp, found=found)).found.trouble:
            return WORTH * path.gross - path.found.value, 0 * steps  # finite, so that the step is shortened
        best.append(trial)
        slope = (level(times) - level(times + SAME * end)) * trial.adjoint.switching(times, 1.0)[0]
        slope = slope[np.arange(len(times)), owners] * np.exp(-problem.discount * times) * path.step
        return -trial.found.value, -WORTH * slope

    first = np.array([arc.start for each in arcs for arc in each[1:]]) / path.step
    options = {
        "maxfun": MESH.timings,
        "maxcor": MESH.timings,
        "ftol": MESH.gains[0] / MESH.timings,
        "gtol": 0.0,
    }
    minimize(
        loss, first, jac=True, method="L-BFGS-B", bounds=[(0, end / path.step)] * len(first), options=options
    )
    timed = max(best, key=lambda trial: trial.value, default=None)
    return timed and _solved(timed, timed.nlp)


def refined(path: Path) -> Iterator[Path]:
    """Ever better paths, until nothing is left to cut or a round fails."""
    even, rose, due = path.nlp.mesh, math.inf, 1
    for k in range(MESH.rounds):
        kinds = [arc.kind for arcs in path.arcs for arc in arcs] if k >= due else []
        bang = (
            len(kinds) > path.nlp.problem.model.m
            and {*kinds} <= {"min", "max"}
            and not path.adjoint.binding.any()
        )
        timed = _retimed(path, even) if bang and path.gain > MESH.gains[0] else None
        due = k + MESH.retimed if timed else due
        if timed and timed.value > path.value - MESH.gains[1] * path.nlp.value:
            yield (path := timed)
        if not (finer := (nlp := _cut(path, even, rose)) and _solved(path, nlp)):
            return
        rose = abs(finer.value - path.value) / (path.gross * path.nlp.value)
        yield (path := finer)
