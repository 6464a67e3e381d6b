"""What a constant effort means where the case forbids one: it is constant wherever it may be.

A closed season, or any cap on one effort that only jumps in time, cuts the effort while it lasts. Under a
`max_change` the effort goes from its `value` as fast as it may, and leaves in time for each closure. So it is
the level, held between the two cones of slope `max_change` that stand on every stretch's limits.

Over k stretches of time, limits are (k, m). A map's stretches are its periods, which have no length.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from harvest.model import Array, Batch, Model, column
from harvest.model.equations import Timed
from harvest.model.events import stops_between


def _caps(model: Model) -> Iterator[tuple[Timed, int]]:
    """The constraints that are linear in one effort, and otherwise only jump in time; with that effort."""
    equations = model.equations
    plain = zip(equations.constraints, equations.slack.elements(), equations.equalities, strict=True)
    for rule in (*equations.timed, *(Timed(*item, ca.SX(1)) for item in plain)):
        both = ca.vertcat(rule.slack, rule.when)
        efforts = [j for j, u in enumerate(equations.u.elements()) if ca.depends_on(both, u)]
        jumps = equations.depends_on_time(both) and not equations.depends_on_time(
            equations.sided(both, ca.SX.sym("inside"))
        )
        if (
            jumps
            and len(efforts) == 1
            and ca.is_linear(rule.slack, equations.u)
            and not ca.depends_on(both, equations.x)
        ):
            yield rule, efforts[0]


class Schedule:
    """Up to the time `end`. `caps` names the constraints that it keeps."""

    def __init__(self, model: Model, end: float) -> None:
        self.model, caps, self.discrete = model, list(_caps(model)), model.kind == "discrete"
        self.caps = tuple(rule.name for rule, _ in caps)
        self.varies = bool(caps) or bool(np.isfinite(model.max_change).any())
        inner: Any = (
            stops_between(model, np.array([0.0, end]), with_limits=True) if caps and not self.discrete else []
        )
        edges = np.arange(end + 1) if self.discrete and self.varies else np.concatenate([[0.0], inner, [end]])
        starts, stops = (edges, edges) if self.discrete else (edges[:-1], edges[1:])
        low, high = (np.full((len(starts), model.m), side * np.inf) for side in (-1, 1))
        for rule, j in caps:
            slope, rest, active = self._read(rule, j, (starts + stops) / 2)
            level = 0.0 - rest / slope
            low[:, j] = np.where(
                (active > 0) & (rule.equality | (slope > 0)), np.fmax(low[:, j], level), low[:, j]
            )
            high[:, j] = np.where(
                (active > 0) & (rule.equality | (slope < 0)), np.fmin(high[:, j], level), high[:, j]
            )
        changed = np.append(True, ((low[1:] != low[:-1]) | (high[1:] != high[:-1])).any(axis=1))
        self.seasonal = bool((starts[changed] > end / 2).any())  # whether it is still changing late on
        new = np.flatnonzero(changed | self.discrete)
        self.starts, self.low, self.high = starts[new], low[new], high[new]
        self.stops = stops if self.discrete else np.append(self.starts[1:], end)

    def _read(self, rule: Timed, j: int, times: Array) -> Any:
        equations = self.model.equations
        parts = column([ca.jacobian(rule.slack, equations.u[j]), rule.slack, rule.when])
        read = Batch(equations.inputs, [ca.densify(parts)])
        return read(np.zeros(self.model.n), np.zeros(self.model.m), times[:, None], self.model.p)[0].T

    def _cone(self, limits: Array, j: int, sign: int) -> tuple[Array, Array]:
        """On each stretch, sign·u is at most the first + rate·t, and at most the second − rate·t."""
        rate, own = self.model.max_change[j], sign * limits[:, j]
        first = sign * self.model.held[j] + rate * self.discrete  # a map's value is that of the period before
        behind = np.minimum.accumulate(np.append(first, own - rate * self.stops))[:-1]
        return behind, np.minimum.accumulate(np.append(own + rate * self.starts, np.inf)[::-1])[-2::-1]

    def at(self, level: Array, times: Array) -> tuple[Array, Array]:
        """The times, with every corner added and each jump repeated, and the efforts then."""
        if not self.varies:
            return times, np.tile(level, (len(times), 1))
        model, target = self.model, np.clip(level, self.low, self.high)
        slow = np.flatnonzero(np.isfinite(model.max_change)).tolist()
        cones = [
            (j, sign, *self._cone(side, j, sign))
            for j in slow
            for side, sign in ((self.high, 1), (self.low, -1))
        ]
        t, k = times, np.searchsorted(self.starts, times, side="right") - 1
        if not self.discrete:
            knots = [self.starts]
            for j, sign, behind, ahead in cones:
                meetings = np.array(
                    [sign * target[:, j] - behind, ahead - sign * target[:, j], (ahead - behind) / 2]
                )
                knots += [*np.clip(meetings / model.max_change[j], self.starts, self.stops)]
            inner = np.concatenate(knots)
            edges = self.starts[(self.starts > times[0]) & (self.starts < times[-1])]
            t = np.sort(np.append(np.union1d(times, inner[(inner > times[0]) & (inner < times[-1])]), edges))
            before = np.append(np.diff(t) == 0, True)
            k = (
                np.where(
                    before, np.searchsorted(self.starts, t), np.searchsorted(self.starts, t, side="right")
                )
                - 1
            )
        u = target[k]
        for j, sign, behind, ahead in cones:
            reach = np.minimum(behind[k] + model.max_change[j] * t, ahead[k] - model.max_change[j] * t)
            u[:, j] = sign * np.minimum(sign * u[:, j], reach)
        return t, u
