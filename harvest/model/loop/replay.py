"""The simulator against the model's own integrator, which shares neither its arithmetic nor its steps."""

from __future__ import annotations

import numpy as np

from harvest.model.batch import TINY
from harvest.model.integrate import integrate
from harvest.model.loop.arrays import stacked
from harvest.model.loop.chance import Chance
from harvest.model.loop.follow import Policy, follow, marks_of, pace_of
from harvest.model.loop.world import World
from harvest.results import Check

_STEPS, _HALVINGS = 4, 4  # natural times, too few for chaos to part the two; and of the step
_SHARES = (0.1, 0.0, 1.0)  # of each effort's scale: the first that keeps to the limits is held
_AGREE = 1e-3  # with delays and thresholds, the step's error is of the second order and of the first


def replayed(world: World) -> list[Check]:
    """Of a world without noise, with constant efforts. None is made if no effort can be held."""
    model, start, discount = world.model, np.asarray(world.model.initial), float(world.numbers.discount)
    times = np.arange(_STEPS + 1) / (1 if world.discrete else pace_of(world))
    marks = marks_of(world, times[-1], times)
    for share in _SHARES:
        held = np.where(
            np.isfinite(model.max_change),
            model.held,
            np.minimum(world.rest + share * world.effort_scale, model.u_max),
        )
        paths = list(follow(world, Policy(list(held)), world.numbers, marks, Chance((0,), 1), _HALVINGS))
        # Up to where a limit first cuts an effort, or holds a state.
        sums = np.array([stacked(now.flows[len(now.flows) - world.m :], 1)[:, 0] for now in paths])
        used = sums / np.diff(marks)[:, None]
        x = np.array([now.x[:, 0] for now in paths])
        free = np.isclose(used, held, _AGREE**3, 0).all(axis=1) & ((x > model.x_min) | (x == start)).all(
            axis=1
        )
        if count := int(np.cumprod(free & (x < model.x_max).all(axis=1)).sum()):
            run = integrate(model, start, marks[: count + 1], held, scale=world.scales.x, discount=discount)
            earned = np.cumsum([np.sum(now.earned) for now in paths[:count]])
            if np.isfinite(run.value).all():
                states = np.abs(run.x[1:] - x[:count]) / (np.abs(x[:count]) + world.scales.x)
                value = np.abs(run.value[1:] - earned).max() / (np.abs(earned).max() + TINY)
                return [
                    Check(
                        "Without noise, the model's own integrator agrees",
                        float(max(states.max(), value)),
                        _AGREE,
                    )
                ]
    return []
