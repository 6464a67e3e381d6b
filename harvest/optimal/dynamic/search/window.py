"""One stretch of time solved coarsely, on a mesh that adapts to the answer."""

from __future__ import annotations

import numpy as np

from harvest.model.batch import Array
from harvest.optimal.dynamic.discretise.mesh import divided, pieces_for, state_error
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.radau import DEGREE, radau
from harvest.optimal.dynamic.discretise.scaling import Scaled
from harvest.optimal.dynamic.discretise.transcription import Ending
from harvest.optimal.dynamic.search.coarse import SCHEME, NotSolved, solve_coarse

_TOLERANCE, _MOST_INTERVALS = 2e-2, 900


def refined_window(scaled: Scaled, path: Piecewise, ending: Ending, until: float, rounds: int) -> Piecewise:
    """A coarse solution solved again wherever its mesh is too coarse, up to the time `until`."""
    for _ in range(rounds):
        excess = state_error(scaled, path, SCHEME.degree) / _TOLERANCE * (path.t[:-1] < until)
        pieces = pieces_for(excess, order=SCHEME.degree)
        if excess.max() <= 1 or pieces.sum() > _MOST_INTERVALS:
            break
        try:
            path = solve_coarse(scaled, path.on(divided(path.t, pieces)), ending)
        except NotSolved:
            break
    return path


def earnings(scaled: Scaled, path: Piecewise) -> tuple[Array, Array]:
    """The profit on each interval and its absolute value, both in value at the interval's start."""
    # At the NLP's own nodes, so that an error in the catch cancels between the profit and the stock.
    problem, nodes, weights = scaled.problem, radau(DEGREE).nodes, radau(DEGREE).weights
    point = scaled.within(path, nodes)
    flow = problem.model.profit(point.x, point.u, point.t) * np.exp(
        -problem.discount * (point.t - path.t[:-1, None])
    )
    return flow @ weights * path.h, np.abs(flow) @ weights * path.h


def present_value(scaled: Scaled, path: Piecewise) -> float:
    """What the path earns while it lasts, in value at t = 0."""
    return float(earnings(scaled, path)[0] @ np.exp(-scaled.problem.discount * path.t[:-1]))


def gross_value(scaled: Scaled, path: Piecewise, value: float) -> float:
    """What an error in the value is measured against: gains and losses alike, so that they cannot cancel."""
    gross = earnings(scaled, path)[1] @ np.exp(-scaled.problem.discount * path.t[:-1])
    return max(float(gross), abs(value), 1e-6 * scaled.worth)
