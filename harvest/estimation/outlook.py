"""Draws from the fit's joint uncertainty, and what they say of the next period's catch.

A draw is the fit to the data with new errors of the fitted size added, to the observations and to the priors'
centres: randomised maximum likelihood. For a linear model that is the normal distribution of the estimates.
Here it also follows the curved ridge between them, and every draw is a whole history that takes the recorded
catches, with its own last state.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from harvest.estimation.mesh import INSIDE, MEAN
from harvest.estimation.replay import advance
from harvest.estimation.result import CatchOption
from harvest.estimation.solver import Point, Programme
from harvest.estimation.steady import Yield
from harvest.estimation.transcription import Transcription
from harvest.model import TINY, Array
from harvest.progress import progress

_STAGES = 3
_STEPS = 16  # of Runge and Kutta's method, to each piece that the fit itself needed
_LEVELS, _FINE = 48, 1024  # of effort, between which a catch is interpolated: for a draw, and for the fit
_LEAST, _MOST = 0.03, 60.0  # those levels, as multiples of the last effort and that of MSY
_SHARES = (0.0, 0.5, 0.75, 1.0, 1.25)  # of the last catch


def _draw(programme: Programme, best: Point, shifts: Array) -> Point | None:
    """If Newton's method cannot take the new errors at once, it takes them by stages, or IPOPT does."""
    nlp, point = programme.nlp, best
    pins = {j: best.w[j] for j in range(nlp.theta.numel(), nlp.free)}

    def solve(start: Point, share: float, hard: bool) -> Point | None:
        return programme.solve(start, pins, nlp.whole._replace(shifts=share * shifts), hard=hard)

    if found := solve(best, 1.0, False):
        return found
    for stage in range(1, _STAGES):
        point = solve(point, stage / _STAGES, False) or point
    return solve(point, 1.0, True)


def drawn(programme: Programme, best: Point, count: int, seed: int) -> Array:
    """(draws, variables), without any that could not be solved."""
    found = []
    for k, shifts in enumerate(
        np.random.default_rng(seed).standard_normal((count, len(programme.nlp.whole.shifts)))
    ):
        progress("Drawing from the fit's uncertainty", k, count)
        found.append(_draw(programme, best, shifts))
    return np.array([point.w for point in found if point]).reshape(-1, programme.size)


class _Ahead(NamedTuple):
    """Of one stock over the next period, (fits, levels)."""

    catch: Array
    pressure: Array  # its catch over its mean size
    end: Array  # NaN where a state would fall below zero


class Outlook:
    """Of some fits, (fits, variables)."""

    def __init__(self, nlp: Transcription, w: Array, msy: Yield | None) -> None:
        self.nlp, self.problem, path = nlp, nlp.problem, nlp.path(w)
        self.x, self.p = path.x[:, -1], self.problem.p(w[:, : nlp.theta.numel()])
        self.u = np.array([nlp.lately(u.T) for u in path.u])
        self.now = np.array([nlp.stocks(watched)[0][:, -1] for watched in path.watched])
        self.references = msy.references(w) if msy else None

    def step(self, u: Array) -> tuple[Array, Array, Array]:
        """Under u, (fits, levels, efforts): the last states, and what is watched then and on average."""
        problem, mesh = self.problem, self.nlp.mesh
        x: Any
        mean: Any
        x, p, start = self.x[:, None] + 0 * u[..., :1], self.p[:, None], mesh.knots[-1]
        if problem.discrete:
            x, mean = problem.flows(x, u, start, p)
        else:
            count = _STEPS * len(mesh.last)
            h, mean = mesh.period / count, 0.0
            for k in range(count):
                slope, change = 0 * x, 0 * x
                for share, weight in ((INSIDE, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1 - INSIDE, 1 / 6)):
                    slope, watched = problem.flows(x + share * h * slope, u, start + (k + share) * h, p)
                    change, mean = change + weight * h * slope, mean + weight * watched / count
                x = np.where((x + change < 0) & (problem.model.x_min >= 0), np.nan, x + change)
        x = np.where(((x < 0) & (problem.model.x_min >= 0)).any(axis=-1, keepdims=True), np.nan, x)
        return x, problem.flows(x, u, start + mesh.period, p)[1], mean

    def error(self) -> float:
        """Of the first fit's step under its last efforts, against the replay's integrator."""
        mesh, (x, _, mean) = self.nlp.mesh, self.step(self.u[:, None])
        span = mesh.knots[-1:], np.array([mesh.period])
        other, watched = advance(self.problem, self.x[:1], self.u[:1], *span, self.p[0])
        ours, theirs = np.append(x[0], mean[0]), np.append(other, watched[..., MEAN])
        return (
            0.0
            if np.isnan(x[0]).any()
            else float(
                np.max(
                    np.abs(ours - theirs)
                    / (np.abs(theirs) + np.abs(np.append(self.x[0], 0 * mean[0])) + TINY)
                )
            )
        )

    def ahead(self, u: Array, s: int) -> _Ahead:
        x, last, mean = self.step(u)
        (*_, end, _), (*_, size, catch) = (self.problem.parts(np.moveaxis(v, -1, 0)) for v in (last, mean))
        return _Ahead(catch[s] * self.nlp.mesh.period, catch[s] / size[s], end[s] + 0 * x.sum(axis=-1))

    def scan(self, group: Sequence[int], s: int, levels: int) -> _Ahead:
        """As a group of fleets fishes harder, in its last proportions, while the others go on as they did."""
        last = self.u[:, group]
        usual = self.references[0][:, group] if self.references else last
        pattern = np.where(last.any(axis=1, keepdims=True), last, usual)
        ratio = np.maximum(usual.sum(axis=1), TINY) / pattern.sum(axis=1)
        factors = np.geomspace(_LEAST * np.minimum(ratio, 1), _MOST * np.maximum(ratio, 1), levels, axis=1)
        u = np.repeat(self.u[:, None], levels + 1, axis=1)
        u[..., group] = np.pad(factors, ((0, 0), (1, 0)))[..., None] * pattern[:, None]
        return self.ahead(u, s)


def _at(scan: _Ahead, along: Array, wanted: Array) -> _Ahead:
    """(fits, wanted), where `along` is one of the scan's parts; NaN beyond the most that can be taken."""
    sound = np.isfinite(scan.end) & (np.diff(scan.catch, prepend=-np.inf) > 0)
    counts = np.logical_and.accumulate(sound, axis=1).sum(axis=1)
    found = np.full((3, len(counts), len(wanted)), np.nan)
    for k in np.flatnonzero(counts):
        own = slice(counts[k])
        found[:, k] = [np.interp(wanted, along[k, own], part[k, own], right=np.nan) for part in scan]
    return _Ahead(*found)


def options(
    best: Outlook, draws: Outlook, last: Array, optimal: Mapping[int, float]
) -> Iterator[CatchOption]:
    """For each stock that has fleets of its own. `last` is each stock's catch in the last period."""
    problem = best.problem
    for s, stock in enumerate(problem.stocks):
        group = [j for j in problem.driven if problem.takes(j, stock)]
        if not group or not (best.references or last[s] > 0):
            continue
        own, bases = best.scan(group, s, _FINE), dict[str, float]()
        for share in _SHARES if last[s] > 0 else _SHARES[:1]:
            bases[{0.0: "no catch", 1.0: "the last catch"}.get(share, f"{share:.0%} of the last catch")] = (
                share * last[s]
            )
        if best.references:
            biomass, catch = (part[0, s] for part in best.references[1:])
            bases["fishing at F_MSY"] = _at(own, own.pressure, np.array([catch / biomass])).catch[0, 0]
            bases["MSY"] = catch * best.nlp.mesh.period
        if optimal:
            u = np.array([optimal.get(j, level) for j, level in enumerate(best.u[0])])
            bases["the optimal effort"] = best.ahead(u[None, None], s).catch[0, 0]
        bases = dict(
            sorted((item for item in bases.items() if np.isfinite(item[1])), key=lambda item: item[1])
        )
        catches, scan = np.array([*bases.values()]), draws.scan(group, s, _LEVELS)
        ends, fates = _at(own, own.catch, catches).end[0], _at(scan, scan.catch, catches)
        safe = [np.isfinite(fates.end), fates.end >= draws.now[:, s, None]]
        if draws.references:
            biomass, catch = (part[:, s, None] for part in draws.references[1:])
            safe += [fates.pressure <= catch / biomass, fates.end >= biomass, fates.end >= biomass / 2]
        for k, (basis, level) in enumerate(bases.items()):
            end = float(ends[k]) if np.isfinite(ends[k]) else None
            yield CatchOption(
                stock.name, basis, float(level), end, *(float(1 - each[:, k].mean()) for each in safe)
            )
