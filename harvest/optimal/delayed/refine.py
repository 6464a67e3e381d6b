"""First guesses on an even mesh, and then rounds that cut the mesh where value is still to be had."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from harvest.errors import Failure
from harvest.model.batch import Array
from harvest.model.integrate import integrate
from harvest.optimal.delayed.collocation import ENDS, SAME, WORTH, Collocation, interval_of, merged, within
from harvest.optimal.delayed.path import Path
from harvest.optimal.problem import DiscountedProblem
from harvest.progress import progress


@dataclass(frozen=True)
class MeshSettings:
    first: tuple[int, int] = (40, 400)  # the fewest and the most intervals of the even mesh
    step: float = 0.6  # of the fastest time scale, between those
    shares: tuple[float, ...] = (0.0, 0.1, 0.25, 0.5, 1.0)  # of the efforts' range, tried as constants
    pulses: tuple[float, ...] = (
        1.0,
        2.0,
        4.0,
    )  # their periods, in longest delays; a delay rings at about four
    rough: float = 1e-4  # the tolerance of a guess's path
    barriers: tuple[float, float] = (1e-2, 1e-6)  # IPOPT's first, from a guess and from the last round
    # What the rounds aim at, as shares of the value and of each limit's scale. On a singular arc σ promises
    # far more than there is, so the second gain will do once a round has added less than the first.
    gains: tuple[float, float] = (2e-8, 5e-7)
    defect: float = 2e-8
    breach: float = 2e-6
    most_parts: int = 4  # into which a round cuts an interval
    jump: float = 0.05  # of an effort's scale: a step between its neighbours that an interval is hiding
    shortest: float = 1e-7  # of the horizon
    rounds: int = 10
    most_nodes: int = 20_000
    retimed: tuple[int, ...] = (2, 5)  # the rounds before which switches between bounds are moved freely,
    timings: int = 80  # and the most trials of that


MESH = MeshSettings()


def _even(problem: DiscountedProblem) -> Array:
    """With a step that divides the shortest delay, so that echoes mostly fall on the mesh itself."""
    end, delays = problem.horizon, problem.model.delays
    step = float(np.clip(MESH.step / problem.rate, end / MESH.first[1], end / MESH.first[0]))
    step = min(step, problem.widest)
    if len(long := delays[delays >= step / 2]):
        step = long.min() / math.ceil(long.min() / step)
    return merged(end, np.arange(0, end, step), delays, end - delays, problem.events.marks_in(0.0, end))


def starts(problem: DiscountedProblem) -> Iterator[Path]:
    model, mesh, start = problem.model, _even(problem), np.asarray(problem.model.initial)
    shape = Collocation(problem, 1.0, mesh, mesh[:0])
    times, middles = within(mesh, ENDS).ravel(), within(mesh, np.array([0.5, 0.5])).ravel()

    def followed(shares: Array) -> tuple[Array, float]:
        u = np.where(problem.closed(middles), problem.u_min, problem.efforts_at(shares[:, None]))
        run = integrate(
            model, start, times, u, scale=problem.x_scale, discount=problem.discount, tolerance=MESH.rough
        )
        x = np.tile(start, (1 + len(shape.nodes), 1))
        if run.complete and run.past:
            x[1:] = np.clip(run.past(shape.nodes)[0], model.x_min, model.x_max)
        kept = run.complete and (run.x >= model.x_min - MESH.rough * problem.x_scale).all()
        return np.append(x / problem.x_scale, u / problem.u_scale), run.value[-1] if kept else -np.inf

    constants = [followed(np.full(len(times), share)) for share in MESH.shares]
    values = np.array([value for _, value in constants])
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    usual = values.max() if values.max() > 0 else np.median(sizes) if len(sizes) else 1.0
    guesses = {"the best constant effort": constants[int(values.argmax())][0]}
    for name, k in (("the least efforts", 0), ("the greatest efforts", len(values) - 1)):
        guesses |= {name: constants[k][0]} if k != values.argmax() else {}
    for period in model.delays.max() * np.array(MESH.pulses):
        if 2 * np.diff(mesh).max() <= period < problem.horizon:
            on = 2 * max(MESH.shares[values.argmax()], MESH.shares[1]) * (middles % period < period / 2)
            guesses[f"pulses every {period:.3g}"] = followed(np.minimum(on, 1.0))[0]
    nlp = dataclasses.replace(shape, value=float(usual))
    for name, guess in guesses.items():
        progress(f"solving from {name}")
        yield Path(name, float(np.median(np.diff(mesh))), nlp, nlp.solved(guess, MESH.barriers[0]))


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


def _cut(path: Path, rose: float) -> Collocation | None:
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
    steps = _switches(nlp.mesh, nlp.split(path.found.z)[1])[np.unique(interval_of(nlp.mesh, cuts))]
    mesh = merged(nlp.mesh[-1], nlp.mesh, cuts, steps[np.isfinite(steps)])
    return dataclasses.replace(nlp, mesh=mesh, extra=np.append(nlp.extra, extra))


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
            dataclasses.replace(path.nlp, mesh=merged(end, even, steps * path.step)),
        )

        def level(t: Array) -> Array:
            return levels[((t[:, None] > times) @ np.eye(len(arcs))[owners] % 2).astype(int), efforts]

        guess = path.on(nlp)
        nlp.split(guess)[1][:] = level(nlp.mesh[1:] - np.diff(nlp.mesh) / 2)[:, None]
        trial = dataclasses.replace(path, nlp=nlp, found=nlp.solved(guess, MESH.barriers[1], held=True))
        if trial.found.trouble:
            return np.inf, 0 * steps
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
    even, rose = path.nlp.mesh, math.inf
    for k in range(MESH.rounds):
        kinds = [arc.kind for arcs in path.arcs for arc in arcs] if k in MESH.retimed else []
        bang = (
            len(kinds) > path.nlp.problem.model.m
            and {*kinds} <= {"min", "max"}
            and not path.adjoint.binding.any()
        )
        timed = _retimed(path, even) if bang and path.gain > MESH.gains[0] else None
        if timed and timed.value > path.value - MESH.gains[1] * path.nlp.value:
            yield (path := timed)
        if not (finer := (nlp := _cut(path, rose)) and _solved(path, nlp)):
            return
        rose = abs(finer.value - path.value) / (path.gross * path.nlp.value)
        yield (path := finer)


def failure(paths: list[Path]) -> Failure:
    troubles, limits = " ".join(path.found.trouble for path in paths), paths[0].nlp.problem.limits
    if "diverging" in troubles:
        cause = "the value can be made as large as one likes"
        return Failure(f"The problem is unbounded: {cause}. Limit the efforts or the states.")
    if "infeasible" in troubles and limits:
        names = " together with ".join(dict.fromkeys(limit.name for limit in limits))
        cause = f"no policy was found that meets {names}"
        return Failure(f"The problem is infeasible: {cause}. Relax it, or widen the efforts' limits.")
    return Failure(f"No start could be solved (IPOPT: {paths[0].found.trouble}).")
