"""Problems that have no exact arcs to verify, known from a solution in steps and the model's form.

Where H is convex in an effort, a level between its bounds is only the average of ever faster switching: a
relaxed control (Clark, Mathematical Bioeconomics, 1990, section 5.4).
"""

from __future__ import annotations

import numpy as np

from harvest.optimal.dynamic.arcs.settings import CHATTER
from harvest.optimal.dynamic.discretise.path import CONSTRAINED, FREE, Piecewise, runs
from harvest.optimal.dynamic.discretise.settings import CORNER

_REMEDY = "The policy given is the best one in steps on a fine mesh."
BY_REFINEMENT = (
    "The optimum appears to chatter: each finer mesh finds more switches, so no policy with finitely many "
    "arcs is exactly optimal. A small cost on the square of the effort would smooth it."
)
ON_A_CORNER = (
    "The optimum rests on a corner of a min, max or abs, where Pontryagin's conditions have no derivative to "
    f"check. {_REMEDY} A cap written as a [constraints] entry can be verified, and so can a smooth curve."
)


def rests_on_a_corner(steps: Piecewise) -> bool:
    """Whether a free effort holds the path on a corner for several intervals."""
    scaled, times = steps.scaled, steps.times(0.5) / steps.units.time
    (gaps,) = scaled.equations.corners(steps.y[:, 0], steps.v[:, 0], times, scaled.numbers)
    resting = (np.abs(gaps) < CORNER.coarse) & (steps.step_modes == FREE).any(axis=1, keepdims=True)
    return bool((resting & scaled.reachable_corners).sum(axis=0).max(initial=0) >= CHATTER.arc)


def chatter_of(steps: Piecewise) -> str:
    """Why the optimum chatters, or nothing if it need not."""
    convex = np.einsum("kjj->kj", steps.midpoints().flow()[4]) > 0
    modes = np.where(steps.active.any(axis=1, keepdims=True), CONSTRAINED, steps.step_modes)
    many = max(CHATTER.flickers, CHATTER.flickering_share * len(steps))
    for j, name in enumerate(steps.problem.model.equations.efforts):
        first, past = np.array(runs(modes[:, j])).T
        between = first[(modes[first, j] == FREE) & (past - first >= CHATTER.arc)]
        if convex[between, j].any() or convex[first[past - first == 1], j].sum() > many:
            return (
                f"The optimum chatters: returns to {name} increase, so ever faster switching between its "
                f"limits earns more than any steady level, and no policy is exactly optimal. {_REMEDY}"
            )
    return ""
