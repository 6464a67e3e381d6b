"""Local optima on an even mesh.

A delay makes a stock ring, and pulses that keep time with it pay in many ways. So where the first guesses end
at different optima, the best is changed at random over a stretch of time and solved again: iterated local
search (Lourenço, Martin and Stützle 2003), with a fixed seed.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from harvest.errors import Failure
from harvest.model.batch import Array
from harvest.optimal.delayed.collocation import Collocation, merged, within
from harvest.optimal.delayed.path import Path, followed
from harvest.optimal.delayed.refine import MESH
from harvest.optimal.problem import DiscountedProblem
from harvest.progress import progress


@dataclass(frozen=True)
class SearchSettings:
    intervals: tuple[int, int] = (40, 400)  # the fewest and the most of the even mesh
    step: float = 0.6  # of the fastest time scale, between those
    shares: tuple[float, ...] = (0.0, 0.1, 0.25, 0.5, 1.0)  # of the efforts' range, tried as constants
    pulses: tuple[float, ...] = (1.0, 2.0, 4.0)  # their periods in longest delays; one rings at about four
    barrier: float = 1e-4  # IPOPT's first from a change, which it should stay near
    apart: float = 1e-3  # values that differ by this share are rival optima, and not the mesh's doing
    better: float = 1e-4  # the share that a change must gain
    iterations: int = 80  # of IPOPT on a change; one that takes longer has been led far away
    changes: int = 24  # the most that are tried,
    unknowns: int = 15_000  # and in all their NLPs together


SEARCH = SearchSettings()


def _even(problem: DiscountedProblem) -> Array:
    """With a step that divides the shortest delay, so that echoes mostly fall on the mesh itself."""
    end, delays = problem.horizon, problem.model.delays
    step = float(np.clip(SEARCH.step / problem.rate, end / SEARCH.intervals[1], end / SEARCH.intervals[0]))
    step = min(step, problem.widest)
    if len(long := delays[delays >= step / 2]):
        step = long.min() / math.ceil(long.min() / step)
    return merged(end, np.arange(0, end, step), delays, end - delays, problem.events.marks_in(0.0, end))


def starts(problem: DiscountedProblem) -> Iterator[Path]:
    mesh = _even(problem)
    shape, t = (
        Collocation(problem, 1.0, np.append(0.0, problem.model.delays), mesh, mesh[:0]),
        within(mesh, np.array([0.5])),
    )
    constants = [followed(shape, problem.efforts_at(share + 0 * t)) for share in SEARCH.shares]
    values = np.array([value for _, value in constants])
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    usual = values.max() if values.max() > 0 else np.median(sizes) if len(sizes) else 1.0
    guesses = {"the best constant effort": constants[int(values.argmax())][0]}
    for name, k in (("the least efforts", 0), ("the greatest efforts", len(values) - 1)):
        guesses |= {name: constants[k][0]} if k != values.argmax() else {}
    for period in problem.model.delays.max() * np.array(SEARCH.pulses):
        if 2 * np.diff(mesh).max() <= period < problem.horizon:
            on = 2 * max(SEARCH.shares[values.argmax()], SEARCH.shares[1]) * (t % period < period / 2)
            guesses[f"pulses every {period:.3g}"] = followed(shape, problem.efforts_at(np.minimum(on, 1.0)))[
                0
            ]
    nlp, solved = dataclasses.replace(shape, value=float(usual)), []
    for name, guess in guesses.items():
        progress(f"solving from {name}")
        yield (path := Path(name, float(np.median(np.diff(mesh))), nlp, nlp.solved(guess, MESH.barriers[0])))
        solved += [] if path.found.trouble else [path]
    if solved and np.ptp([path.value for path in solved]) > SEARCH.apart * nlp.value:
        yield from _changed(max(solved, key=lambda path: path.value))


def _changed(best: Path) -> Iterator[Path]:
    """Each that is better than the last."""
    nlp, problem, random, count = best.nlp, best.nlp.problem, np.random.default_rng(0), 0
    t, end = within(nlp.mesh, np.array([0.5]))[:, 0], problem.horizon
    progress("trying changes to the policy")
    for trial in range(min(SEARCH.changes, SEARCH.unknowns // len(best.found.z))):
        since, width = end * random.random(), end * np.exp(random.uniform(np.log(best.step / end), 0)) / 2
        # In turn: what follows comes sooner or later; a stretch is idle or busy; all is quicker or slower.
        sign, kind = random.choice([-1, 1]), trial % 3
        read = [np.where(t > since, t + sign * width, t), t, t * (1 + width / end) ** sign][kind]
        u = best.efforts(np.clip(read, t[0], t[-1]), 1.0) * problem.u_scale
        if kind == 1:
            u[np.abs(t - since) < width] = problem.efforts_at(float(sign > 0))
        found = nlp.solved(followed(nlp, u)[0], SEARCH.barrier, iterations=SEARCH.iterations)
        path = dataclasses.replace(best, guess=f"change {count + 1} to the best policy", found=found)
        if not found.trouble and path.value > best.value + SEARCH.better * nlp.value:
            best, count = path, count + 1
            yield best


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
