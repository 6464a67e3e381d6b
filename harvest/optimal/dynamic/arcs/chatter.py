"""Problems that have no exact arcs to verify, known from a coarse solution and the model's form."""

from __future__ import annotations

import numpy as np

from harvest.optimal.dynamic.discretise import rounding
from harvest.optimal.dynamic.discretise.path import Piecewise, runs
from harvest.optimal.dynamic.discretise.scaling import Scaled
from harvest.optimal.pontryagin.hamiltonian import hamiltonian_of
from harvest.optimal.pontryagin.order import higher_order

_REMEDY = "The policy given is the best one in steps on a fine mesh."
BY_REFINEMENT = (
    "The optimum appears to chatter: each finer mesh finds more switches, so no policy with finitely many "
    "arcs is "
    "exactly optimal. A small cost on the square of the effort would smooth it."
)


ON_A_CORNER = (
    "The optimum rests on a corner of a min, max or abs, where Pontryagin's conditions have no derivative to "
    f"check. {_REMEDY} A cap written as a [constraints] entry can be verified, and so can a smooth curve."
)


def rests_on_a_corner(scaled: Scaled, steps: Piecewise) -> bool:
    """Whether a free effort holds the path on a corner for several intervals."""
    (low, high), level = scaled.v_limits, steps.v[:, 0]
    times = steps.times(0.5) / scaled.problem.span
    (gaps,) = scaled.form.corners(steps.y[:, 0], level, times, scaled.numbers)
    free = ((level > low) & (level < high)).any(axis=1, keepdims=True)
    return bool(
        ((np.abs(gaps) < rounding.COARSE) & free & scaled.reachable_corners).sum(axis=0).max(initial=0) >= 4
    )


def chatter_of(scaled: Scaled, steps: Piecewise) -> str:
    """Why the optimum chatters, or nothing if it need not."""
    problem, (low, high), level = scaled.problem, scaled.v_limits, steps.v[:, 0]
    point = scaled.natural(steps, steps.times(0.5)[:, 0])
    curvature = np.einsum("kjj->kj", hamiltonian_of(problem.statement).flow(*scaled.arguments(point))[4])
    sides = np.select(
        [steps.held.any(axis=1, keepdims=True), level <= low + 1e-9, level >= high - 1e-9], [3, 1, 2], 0
    )
    steering = higher_order(problem)
    for j, name in enumerate(problem.model.equations.efforts):
        lengths = [(past - first, sides[first, j], first) for first, past in runs(sides[:, j])]
        between = [first for length, side, first in lengths if side == 0 and length >= 4]
        flickering = [first for length, _, first in lengths if length == 1]
        if (curvature[between, j] > 0).any() or (curvature[flickering, j] > 0).sum() > max(8, len(steps) / 4):
            return (
                f"The optimum chatters: returns to {name} increase, so ever faster switching between its "
                "limits earns "
                f"more than any steady level, and no policy is exactly optimal. {_REMEDY}"
            )
        if steering[j] and any(between):
            return (
                f"The optimum chatters: {name} acts only through another state, so its singular arc is of "
                "second order "
                f"and is reached through infinitely many switches. {_REMEDY} A small cost on {name}^2 "
                "would smooth it."
            )
    return ""
