"""The pieces of time over which every effort is constant, and how the data are read off them.

What is watched has three values on each of the K pieces: at its start, at its end, and its mean. A map's
series is interpolated within a period, unless it uses an effort and so has one value for the whole of it.
"""

from __future__ import annotations

import itertools
import math

import casadi as ca
import numpy as np
from scipy import sparse

from harvest.estimation.problem import Problem
from harvest.estimation.records import SAME_TIME, Row
from harvest.model import Array
from harvest.model.events import stops_between

START, END, MEAN = range(3)
INSIDE = (
    1e-11  # the share of a piece by which its ends are drawn in, so that a jump in t counts on its own side
)


_LONGER = 1.01  # than the usual interval, by the rounding of its times
_ORDER, _MOST_CUTS = 8, 4  # about the power of a piece's length that its error goes with; and cuts at a time
_SUDDEN, _GRADES = 100.0, 3.0 ** -np.arange(1, 15)  # the first piece's error over the others'; and its cuts


def _cut(knots: Array, counts: Array) -> Array:
    parts = (
        np.linspace(a, b, max(math.ceil(n), 1), endpoint=False)
        for (a, b), n in zip(itertools.pairwise(knots), counts, strict=True)
    )
    return np.concatenate([*parts, knots[-1:]])


class Mesh:
    def __init__(self, problem: Problem, knots: Array | None = None) -> None:
        """By default with no piece longer than the data's usual interval."""
        self.problem, records = problem, problem.records
        self.period = min(max(records.step, 1.0), records.end)  # of the last efforts, and of the outlook
        self.knots: Array = self._coarsest() if knots is None else knots
        self.lengths = np.diff(self.knots)
        self.rows = [row for track in records.series for row in track.rows]
        self.series = np.array([s for s, track in enumerate(records.series) for _ in track.rows])
        self.last = self.within(records.end - self.period, records.end)

    def _coarsest(self) -> Array:
        records = self.problem.records
        if self.problem.discrete:
            return np.arange(records.end + 1.0)
        tracks = (*records.catches, *records.efforts, *records.series)
        times = [0.0, records.end - self.period, *(t for k in tracks for row in k.rows for t in row[:2])]
        marks = np.sort([*times, *stops_between(self.problem.model, np.array([0.0, records.end]))])
        marks = marks[np.diff(marks, prepend=-1.0) > SAME_TIME]
        return _cut(marks, np.diff(marks) / records.step / _LONGER)

    def refined(self, excess: Array) -> Mesh:
        """With the pieces cut whose errors are so many times too large.

        A first stock far above its natural size falls like 1/t, so its piece is cut in a geometric series.
        """
        excess = np.nan_to_num(excess, nan=np.inf)
        knots = _cut(self.knots, np.minimum(excess ** (1 / _ORDER), _MOST_CUTS))
        if (
            excess[0] > _SUDDEN * max(float(np.median(excess)), 1.0)
            and knots[1] > SAME_TIME * self.problem.records.step
        ):
            knots = np.union1d(knots, knots[1] * _GRADES)
        return Mesh(self.problem, knots)

    def knot(self, time: float) -> int:
        return int(np.abs(self.knots - time).argmin())

    def within(self, start: float, end: float) -> list[int]:
        return list(range(self.knot(start), self.knot(end)))

    def _weights(self, row: Row, s: int) -> list[tuple[int, int, float]]:
        """The pieces and values that make up one observation, each with its weight."""
        problem, count = self.problem, len(self.lengths)
        at_end = list(problem.table.series.values())[s].timing == 1
        if not problem.discrete:
            if pieces := self.within(row.start, row.end):
                return [(k, MEAN, self.lengths[k] / self.lengths[pieces].sum()) for k in pieces]
            k = self.knot(row.start)
            return [(k - 1, END, 1.0) if k == count or (at_end and k) else (k, START, 1.0)]
        first = min(max(math.floor(row.start + SAME_TIME * (-1 if at_end else 1)), 0), count - 1)
        pieces = list(range(first, max(math.ceil(row.end - SAME_TIME), first + 1)))
        share = (row.start + row.end) / 2 - first if len(pieces) == 1 else 0.5
        if ca.depends_on(problem.observed[s], problem.equations.u):
            share = 0.0
        return [
            (k, *part)
            for k in pieces
            for part in ((START, (1 - share) / len(pieces)), (END, share / len(pieces)))
            if part[1]
        ]

    def reading(self) -> sparse.csc_matrix:
        """(observations, series·K·3): from the series' values to what each observation expects."""
        count = len(self.lengths)
        entries = [
            (i, (s * count + k) * 3 + slot, weight)
            for i, (row, s) in enumerate(zip(self.rows, self.series, strict=True))
            for k, slot, weight in self._weights(row, s)
        ]
        rows, columns, weights = zip(*entries, strict=True)
        return sparse.csc_matrix(
            (weights, (rows, columns)), (len(self.rows), len(self.problem.observed) * count * 3)
        )
