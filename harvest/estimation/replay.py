"""The evidence for a fit, by another route than its collocation: LSODA, and plain arithmetic."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.integrate import odeint

from harvest.estimation.mesh import INSIDE, MEAN
from harvest.estimation.problem import Problem
from harvest.estimation.solver import Point
from harvest.estimation.transcription import Transcription
from harvest.model import TINY, Array
from harvest.model.solvers import solver_call

_TOLERANCE, _MOST_STEPS = 1e-12, 5000


def advance(
    problem: Problem, x: Array, u: Array, start: Array, length: Array, p: Array
) -> tuple[Array, Array]:
    """Many pieces at once, a row each: the states at their ends, and (rows, watched, 3) as in `mesh`."""

    def flows(x: Array, share: float) -> list[Array]:
        return problem.flows(x, u, (start + length * share)[:, None], p)

    law, first = flows(x, 0.0 if problem.discrete else INSIDE)
    if problem.discrete:
        return law, np.stack([first, flows(law, 1.0)[1], first], axis=-1)
    n, units = x.shape[1], np.array([state.unit for state in problem.states])
    sizes = np.hstack(
        [
            np.hypot(x, units),
            np.abs(first) + np.abs(flows(x + law * length[:, None] / 2, 0.5)[1] * (first == 0)),
        ]
    )
    sizes = np.where(sizes > 0, sizes, 1.0)

    def slopes(y: Array, share: float) -> Array:
        rate, watched = flows((y.reshape(sizes.shape) * sizes)[:, :n], min(max(share, INSIDE), 1 - INSIDE))
        return (np.hstack([rate * length[:, None], watched]) / sizes).ravel()

    y, band = (np.hstack([x, 0 * first]) / sizes).ravel(), sizes.shape[1] - 1
    with warnings.catch_warnings(), solver_call():
        warnings.simplefilter("ignore")  # a failure is read from the message
        options = {
            "rtol": _TOLERANCE,
            "atol": _TOLERANCE / 100,
            "mxstep": _MOST_STEPS,
            "ml": band,
            "mu": band,
        }
        ends, report = odeint(slopes, y, [0.0, 1.0], tcrit=[1.0], full_output=True, **options)
    ends = ends[-1].reshape(sizes.shape) * (sizes if "successful" in report["message"] else np.nan)
    return ends[:, :n], np.stack([first, flows(ends[:, :n], 1 - INSIDE)[1], ends[:, n:]], axis=-1)


def likelihood(nlp: Transcription, expected: Array, deviations: Array) -> float:
    """The negative log-likelihood with its constants; under a lognormal error, that of the logarithms."""
    values = np.array([row.value for row in nlp.mesh.rows])
    logs = np.array([series.error == "lognormal" for series in nlp.problem.table.series.values()])
    errors = np.where(logs[nlp.mesh.series], np.log(values / expected), values - expected)
    return float(np.sum(np.log(2 * np.pi * deviations**2) + (errors / deviations) ** 2) / 2)


def replayed(nlp: Transcription, w: Array) -> tuple[float, float]:
    """From the initial state alone: the error in the negative log-likelihood, and the worst in a catch."""
    problem, mesh, path = nlp.problem, nlp.mesh, nlp.path(w)
    theta = w[: nlp.theta.numel()]
    x, p, pieces = problem.at(problem.initial, theta)[None], problem.p(theta), []
    for k, u in enumerate(path.u):
        x, watched = advance(problem, x, u, mesh.knots[k : k + 1], mesh.lengths[k : k + 1], p)
        pieces.append(watched[0])
    series, catches, *_ = problem.parts(np.stack(pieces, axis=1))
    own, theirs = (
        likelihood(nlp, each, path.deviations) for each in (path.expected, mesh.reading() @ series.ravel())
    )
    shortfalls = [0.0]
    for f, track in enumerate(problem.records.catches):
        most = max(row.value for row in track.rows) or 1.0
        for row in track.rows:
            span = mesh.within(row.start, row.end)
            shortfalls.append(
                abs(catches[f, span, MEAN] @ mesh.lengths[span] - row.value) / (row.value or most)
            )
    return abs(own - theirs), float(np.max(shortfalls))


def piece_errors(nlp: Transcription, points: Sequence[Point]) -> Array:
    """(fits, K): the relative error in the states or means of each piece, replayed from its own start."""
    if not points:
        return np.empty((0, len(nlp.mesh.lengths)))
    problem, mesh, count = nlp.problem, nlp.mesh, len(points)
    w = np.array([point.w[: nlp.w.numel()] for point in points])
    path, p = nlp.path(w), np.repeat(problem.p(w[:, : nlp.theta.numel()]), len(mesh.lengths), axis=0)
    before, u = path.x[:, :-1].reshape(len(p), -1), path.u.reshape(len(p), -1 if problem.model.m else 0)
    x, watched = advance(problem, before, u, np.tile(mesh.knots[:-1], count), np.tile(mesh.lengths, count), p)
    sizes = np.maximum(np.abs(x), np.hypot(before, [state.unit for state in problem.states]))
    means, own = (
        watched[..., MEAN].reshape(count, len(mesh.lengths), -1),
        path.watched[..., MEAN::3].swapaxes(1, 2),
    )
    errors = np.abs(means - own) / (np.abs(own).max(axis=1, keepdims=True) + TINY)
    ends = np.abs(x - path.x[:, 1:].reshape(x.shape)) / sizes
    return np.maximum(ends.max(axis=1).reshape(count, -1), errors.max(axis=2))
