"""A solution of the NLP, and its arcs."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from dataclasses import dataclass

import numpy as np

from harvest.model.batch import Array
from harvest.model.integrate import integrate
from harvest.optimal.delayed.adjoint import Adjoint
from harvest.optimal.delayed.collocation import ENDS, WORTH, Collocation, within
from harvest.optimal.dynamic.result import Arc
from harvest.optimal.pontryagin.result import ArcKind
from harvest.optimal.program import Solved

PROBES = np.linspace(0, 1, 7)  # in each interval, at which the limits are tried
_LEAST_GROSS = 1e-4  # of a typical value, for a policy that earns nothing
_ON_BOUND = 1e-3  # of an effort's scale, in the mean over an interval
_ON_LIMIT = 1e-5
_ROUGH = 1e-4  # the tolerance of a guess's path
# A stretch under this share of the first mesh's step is where one arc gives way to the next, unless it is on
# a bound that is worth this share of the value.
_BRIEF, _FIRM = 0.5, 1e-7


def followed(nlp: Collocation, u: Array) -> tuple[Array, float]:
    """The unknowns and the value under efforts (intervals, m)."""
    problem, model, start = nlp.problem, nlp.problem.model, np.asarray(nlp.problem.model.initial)
    times, middles = within(nlp.mesh, ENDS).ravel(), within(nlp.mesh, np.array([0.5, 0.5])).ravel()
    u = np.where(problem.closed(middles), problem.u_min, np.repeat(u, 2, axis=0))
    run = integrate(
        model, start, times, u, scale=problem.x_scale, discount=problem.discount, tolerance=_ROUGH
    )
    x = np.tile(start, (1 + len(nlp.nodes), 1))
    if run.complete and run.past:
        x[1:] = np.clip(run.past(nlp.nodes)[0], model.x_min, model.x_max)
    kept = run.complete and (run.x >= model.x_min - _ROUGH * problem.x_scale).all()
    return np.append(x / problem.x_scale, u / problem.u_scale), run.value[-1] if kept else -np.inf


@dataclass(frozen=True, eq=False)
class Path:
    guess: str
    step: float  # of the first mesh
    nlp: Collocation
    found: Solved

    @property
    def value(self) -> float:
        return self.found.value / WORTH * self.nlp.value

    @functools.cached_property
    def adjoint(self) -> Adjoint:
        return Adjoint(self.nlp, self.found)

    @functools.cached_property
    def gross(self) -> float:
        """The value with losses as gains, in the NLP's units."""
        earned = self.nlp.formulas.values(*self.adjoint.at_nodes)[2][:, 0]
        return max(float(self.nlp.weights @ np.abs(earned)) / WORTH, _LEAST_GROSS)

    @property
    def gain(self) -> float:
        return float(self.adjoint.gains.sum()) / self.gross

    @functools.cached_property
    def breaches(self) -> Array:
        """The worst on each interval of the states."""
        nlp, count = self.nlp, len(self.nlp.fine) - 1
        t, side = within(nlp.fine, PROBES).ravel(), np.tile(np.where(PROBES < 1, 1.0, -1.0), count)
        return nlp.breaches(nlp.arguments(self.found.z, t, side), t, side).reshape(count, -1).max(axis=1)

    def efforts(self, t: Array, side: Array | float) -> Array:
        model = self.nlp.problem.model
        return self.nlp.arguments(self.found.z, t, side)[:, model.n : model.n + model.m]

    def on(self, other: Collocation) -> Array:
        """The unknowns of another mesh."""
        n, z, sides = other.problem.model.n, self.found.z, np.tile([1.0, -1.0], len(other.mesh) - 1)
        states = self.nlp.arguments(z, other.nodes, -1.0)[:, :n]
        return np.concatenate(
            [z[:n], states.ravel(), self.efforts(within(other.mesh, ENDS).ravel(), sides).ravel()]
        )

    @functools.cached_property
    def arcs(self) -> list[list[Arc]]:
        """By effort. A junction is where a clean step would apply as much effort as the stretch around it."""
        return [self._joined(j, self._stretches(j)) for j in range(self.nlp.problem.model.m)]

    def _stretches(self, j: int) -> list[Arc]:
        nlp, problem, mesh = self.nlp, self.nlp.problem, self.nlp.mesh
        v, low, high = (nlp.split(each)[1][..., j].mean(axis=1) for each in (self.found.z, *nlp.bounds))
        middles = mesh[1:] - np.diff(mesh) / 2
        switching, curvature = (each[:, j] for each in self.adjoint.switching(middles, 1.0))
        rules: list[tuple[ArcKind, str | None]] = [("interior" if curvature.any() else "singular", None)]
        rules += [("min", None), ("max", None), *(("constrained", limit.name) for limit in problem.limits)]
        which = np.select([v - low < _ON_BOUND, high - v < _ON_BOUND], [1, 2], 0)
        slack = nlp.formulas.values(nlp.arguments(self.found.z, middles, 1.0), nlp.q(middles, 1.0))[1]
        moves = problem.effort_gradient(problem.x_scale / 2, problem.efforts_at(0.5)) != 0
        for i in np.flatnonzero(problem.path_limits & (moves[:, j] | ~moves.any(axis=1))):
            which[(which == 0) & (slack[:, i] < _ON_LIMIT) & self.adjoint.binding[:, i].any()] = 3 + i
            which[problem.applies(middles)[:, i] & problem.closes[i, j]] = 3 + i
        worth = (
            np.abs(switching) * np.diff(mesh) * ((v - low < _ON_BOUND) | (high - v < _ON_BOUND)) / self.gross
        )
        edges = list(itertools.pairwise([0, *np.flatnonzero(np.diff(which)) + 1, len(which)]))
        kept = [
            (a, b) for a, b in edges if mesh[b] - mesh[a] >= _BRIEF * self.step or worth[a:b].sum() > _FIRM
        ]
        return [
            Arc(rules[which[a]][0], mesh[a], mesh[b], v[a], v[b - 1], rules[which[a]][1])
            for a, b in kept or edges
        ]

    def _joined(self, j: int, stretches: list[Arc]) -> list[Arc]:
        problem, mesh = self.nlp.problem, self.nlp.mesh
        applied = np.append(
            0.0, np.cumsum(self.nlp.split(self.found.z)[1][..., j].mean(axis=1) * np.diff(mesh))
        )
        arcs = [dataclasses.replace(stretches[0], start=0.0)]
        for arc in stretches[1:]:
            before = arcs.pop()
            if (arc.kind, arc.constraint) == (before.kind, before.constraint):
                arcs.append(dataclasses.replace(arc, start=before.start))
                continue
            gap, between = (
                arc.start - before.end,
                np.diff(np.interp([before.end, arc.start], mesh, applied))[0],
            )
            time = before.end + np.clip(
                np.nan_to_num((between - arc.first * gap) / (before.last - arc.first)), 0, gap
            )
            arcs += [dataclasses.replace(before, end=time), dataclasses.replace(arc, start=time)]
        arcs[-1] = dataclasses.replace(arcs[-1], end=problem.horizon)

        def levelled(arc: Arc) -> Arc:
            """A singular or constrained effort rings beside its junctions, so it is read a little way in."""
            inset = min(_BRIEF * self.step, (arc.end - arc.start) / 3) * (arc.kind != "interior")
            ends = self.efforts(np.array([arc.start + inset, arc.end - inset]), np.array([1.0, -1.0]))[:, j]
            bound = {"min": problem.u_min, "max": problem.u_max}.get(arc.kind)
            first, last = (ends * problem.u_scale[j] if bound is None else bound[[j, j]]).tolist()
            return dataclasses.replace(arc, first=first, last=last)

        return list(map(levelled, arcs))
