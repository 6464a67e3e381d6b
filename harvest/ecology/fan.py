"""Random paths with the efforts held, as quantiles through time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from harvest.case.schema.ecology import Simulate
from harvest.errors import Failure
from harvest.model import Array, Model
from harvest.model.loop.chance import Chance
from harvest.model.loop.follow import Policy, follow, marks_of, require_steps
from harvest.model.loop.replay import replayed
from harvest.model.loop.world import World
from harvest.results import Check, Record

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_TIMES, _SHOWN = 200, 3  # at which the paths are kept; and the paths that are kept whole
_MOST_HALVINGS, _AIM, _ALLOWED = 5, 0.003, 0.02  # a quantile's move with the step, over the fan's width


@dataclass(frozen=True)
class Fan(Record):
    """Each state's arrays have a column for each time."""

    paths: int
    seed: int
    t: Array
    levels: tuple[float, ...]
    quantiles: dict[str, Array]  # a row for each level
    mean: dict[str, Array]
    samples: dict[str, Array]  # a row for each of the first few paths


@np.errstate(all="ignore")
def fan_of(model: Model, table: Simulate, until: float) -> tuple[Fan | None, list[Check]]:
    """None if the noise is nothing."""
    if not (world := World(model)).random:
        return None, []
    require_steps(world, until)
    times = np.linspace(0, until, _TIMES + 1)
    times = np.unique(times.round()) if world.discrete else times
    marks = marks_of(world, until, times)
    kept = set(marks[np.interp(times, marks, np.arange(len(marks))).round().astype(int)].tolist())

    def run(halvings: int) -> Array:
        """(times, n, statistics)."""
        moments = follow(
            world,
            Policy(list(model.held)),
            world.numbers,
            marks,
            Chance((table.seed,), table.paths),
            halvings,
        )
        states = (now.x for now in moments if now.t in kept)
        rows = [
            np.column_stack([np.quantile(x, LEVELS, axis=1).T, x.mean(axis=1), x[:, :_SHOWN]]) for x in states
        ]
        return np.array([np.broadcast_to(np.asarray(model.initial)[:, None], rows[0].shape), *rows])

    found, checks = run(0), replayed(World(model, noisy=False))
    for halvings in () if world.discrete else range(1, _MOST_HALVINGS + 1):
        coarse, found = found[..., : len(LEVELS)], run(halvings)
        size = np.ptp(found[..., : len(LEVELS)], axis=(0, 2)) + _ALLOWED * world.scales.x
        # The mean over time, since where paths part for good, as in chaos, each quantile has its own error.
        moved = float((np.abs((found[..., : len(LEVELS)] - coarse).mean(axis=0)).max(axis=1) / size).max())
        if moved <= _AIM or halvings == _MOST_HALVINGS:
            checks.append(Check("Halving the step leaves the fan as it was", moved, _ALLOWED))
            break
    if not np.isfinite(found).all():
        raise Failure("On some random paths a state is not finite, or a formula is undefined.")
    parts = (found[..., : len(LEVELS)], found[..., len(LEVELS)], found[..., -_SHOWN:])
    quantiles, mean, samples = (
        dict(zip(model.case.states, np.moveaxis(part, 0, -1), strict=True)) for part in parts
    )
    return Fan(table.paths, table.seed, times, LEVELS, quantiles, mean, samples), checks
