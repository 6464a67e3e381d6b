"""The best efforts at every node at once.

Each effort is a share w of the range that the state and the earlier efforts leave it, so that the search is
over a box and moves along a constraint. One share at a time is tried on a ladder, which finds the best of
several peaks, and then by golden sections between the rungs beside the best. Nothing needs a derivative, or a
concave profit.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from harvest.model.batch import TINY, Array
from harvest.model.loop.arrays import Rows, stacked
from harvest.model.loop.world import Bounds, Numbers
from harvest.optimal.problem import NO_LIMIT

Merit = Callable[[Rows], Array]  # of efforts, at each node

_EVEN = (16, 8, 6)  # rungs, by the number of states
_SMALL = (1e-8, 1e-5, 1e-3, 0.01, 0.03)  # and those for a rare stock, whose best catch is as small
_NEARBY = 1.3  # the last share is tried again, and so are this many times more and less
_GOLDEN = (3 - 5**0.5) / 2
_INFEASIBLE = (
    -1e200
)  # times one more than the excess, so that the nearest miss wins where nothing is feasible
_SCAN, _BISECTIONS = np.geomspace(1e-16, 1, 33), 48  # for the greatest feasible share
_FEW_NODES = 600  # up to which a call costs more than its sums, so that all the rungs are tried in one
_MOST_CORNERS = 4  # efforts, up to which every combination of their limits is tried


class Choice:
    """Shares are (m, nodes)."""

    def __init__(self, bounds: Bounds, x: Array, numbers: Numbers, sections: int) -> None:
        world = bounds.world
        self.bounds, self.x, self.numbers, self.sections = bounds, x, numbers, sections
        self.rest, self.scale, self.lines = world.rest, world.effort_scale, bounds.lines(x, 0.0, numbers)
        self.least = list(np.maximum(world.model.u_min, world.rest - NO_LIMIT * self.scale))
        self.most = list(np.minimum(world.model.u_max, world.rest + NO_LIMIT * self.scale))
        self.first = self._range([])
        self.rungs = np.union1d(np.linspace(0, 1, _EVEN[len(x) - 1] + 1), _SMALL)
        if bounds.curved.size:
            self.most = [self._greatest(j) for j in range(world.m)]
            self.first = self._range([])

    def _range(self, earlier: Rows) -> tuple[Any, Any, Any, Any]:
        """An effort's limits; and its ends in a measure that is logarithmic beyond its scale."""
        low, high = self.bounds.room(self.lines, earlier, self.least, self.most)
        ends = (np.arcsinh((end - self.rest[len(earlier)]) / self.scale[len(earlier)]) for end in (low, high))
        return low, high, next(ends), next(ends)

    def efforts(self, shares: Rows | Array) -> list[Any]:
        u: list[Any] = []
        for j, share in enumerate(shares):
            low, high, first, last = self._range(u) if j else self.first
            level = self.rest[j] + self.scale[j] * np.sinh(first + share * (last - first))
            u.append(np.where(share >= 1, high, np.where(share <= 0, np.minimum(low, high), level)))
        return u

    def _greatest(self, j: int) -> Any:
        """The most of an effort, the others being at their least, before it passes a curved limit.

        If another effort could make room for more, its own limit stays.
        """
        count, shares = self.x.shape[1], [np.float64(0)] * len(self.rest)

        def allowed(share: Any, others: float = 0.0) -> Any:
            u = self.efforts([share if k == j else np.float64(others) for k in range(len(shares))])
            return (self.bounds.excess(self.x, u, 0.0, self.numbers) == 0) & np.ones(count, dtype=bool)

        fine = np.broadcast_to(allowed(_SCAN[:, None]), (len(_SCAN), count))
        if not (ends := fine[:-1] & ~fine[1:]).any():
            return self.most[j]
        good, bad = _SCAN[ends.argmax(axis=0)], _SCAN[ends.argmax(axis=0) + 1]
        for _ in range(_BISECTIONS):
            within = allowed(middle := (good + bad) / 2)
            good, bad = np.where(within, middle, good), np.where(within, bad, middle)
        helped = len(shares) > 1 and allowed(bad, _SMALL[-2])
        return np.where(
            ends.any(axis=0) & ~np.asarray(helped), self.efforts([*shares[:j], good])[j], self.most[j]
        )

    def best(self, merit: Merit, shares: Array) -> Array:
        """No worse than the given shares."""

        def score(trial: Rows | Array) -> Array:
            u = self.efforts(trial)
            found, excess = np.fmax(merit(u), _INFEASIBLE), self.bounds.excess(self.x, u, 0.0, self.numbers)
            return (
                np.where(excess > 0, _INFEASIBLE * (2 + np.log1p(excess / TINY**0.5)), found)
                if self.bounds.curved.size
                else found
            )

        if 1 < len(shares) <= _MOST_CORNERS:
            trials = np.array(
                [
                    shares,
                    *(stacked(c, shares.shape[1]) for c in itertools.product((0, 1), repeat=len(shares))),
                ]
            )
            shares = np.take_along_axis(trials, np.argmax([*map(score, trials)], axis=0)[None, None], 0)[0]
        shares = shares.copy()
        for j in range(len(shares)):
            shares[j] = self._along(lambda w: score([*shares[:j], w, *shares[j + 1 :]]), shares[j])  # noqa: B023
        return shares

    def _along(self, score: Callable[[Any], Array], last: Array) -> Array:
        # The ends come first, so that they win a tie.
        rungs = [0.0, 1.0, last, last / _NEARBY, np.minimum(last * _NEARBY, 1), *self.rungs[1:-1]]
        trials = stacked(rungs, len(last))
        if self.bounds.world.discrete and len(self.x) == 1 and len(last) <= _FEW_NODES:
            scores = np.broadcast_to(score(trials[:, None]), trials[:, None].shape)[:, 0]
        else:
            scores = np.array([score(np.asarray(rung)) for rung in rungs])
        best, top = trials[scores.argmax(axis=0), np.arange(len(last))], scores.max(axis=0)
        low, high = (
            np.where(trials < best, trials, 0.0).max(axis=0),
            np.where(trials > best, trials, 1.0).min(axis=0),
        )
        for _ in range(self.sections):
            up = high - best > best - low
            trial = best + _GOLDEN * (np.where(up, high, low) - best)
            wins = (found := score(trial)) > top + 4 * np.spacing(np.abs(top))
            loser = np.where(wins, best, trial)
            low, high = np.where(up == wins, loser, low), np.where(up == wins, high, loser)
            best, top = np.where(wins, trial, best), np.where(wins, found, top)
        return best
