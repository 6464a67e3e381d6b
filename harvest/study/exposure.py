"""What constant efforts come to when the parameters are not as supposed, and the best within a risk.

    maximise  E[profit(u, θ)]  over u in D,  subject to  P(a stock, stability or a constraint is lost) ≤ risk.

On a sample both are step functions of u, so the search is by ever finer grids and uses no derivative.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from harvest.ecology.faces import spread
from harvest.model.batch import Array
from harvest.model.model import Model
from harvest.optimal.static import scan
from harvest.optimal.static.points import Points, settle
from harvest.optimal.static.search import Search, problems_of
from harvest.optimal.static.surface import extent
from harvest.progress import progress

FATES = ("safe", "breaks a constraint", "unstable", "stock lost")
SAFE, BREACH, UNSTABLE, LOST = range(4)
Fates = NDArray[np.int_]
_LEVELS, _MOST_FACES, _PRECISION = {1: 17, 2: 7, 3: 5}, 16, 2e-4


class Futures:
    """The models of a sample, each judged by whether the stocks of the nominal optimum stay at rest in it."""

    def __init__(self, search: Search, best: Points, models: Sequence[Model]) -> None:
        self.search, self.best = search, best
        self.known = known = search.known[best.problem.absent.tobytes()]
        # No constant effort can meet an equality in every future; candidates meet it in the nominal one.
        equalities = frozenset(np.array(search.model.equations.constraints)[known.problem.equalities])
        self.problems = [replace(known.problem, model=model, ignored=equalities) for model in models]
        faces = problems_of(search.model, search.goal, coexist=False, ignored=frozenset())
        self._faces = [p.absent for p in faces if (p.absent != known.problem.absent).any()][:_MOST_FACES]
        stable = known[known.stable] if known.stable.any() else known
        order = np.argsort((stable.x / known.problem.size).sum(axis=1))
        self._spares = np.vstack([stable.x[order[[0, len(order) // 2, -1]]], known.problem.size])

    def _seeds(self, u: Array) -> Array:
        """The nominal equilibrium at each row of u, where there is one."""
        seeds = np.tile(
            np.maximum(self.best.x, 1e-2 * self.known.problem.size * self.known.problem.stocks), (len(u), 1)
        )
        nominal = scan.extend(self.known, u)
        seeds[nominal.source[nominal.stable]] = nominal.x[nominal.stable]
        return seeds

    def judge(self, u: Array, risk: float = 1.0) -> tuple[Fates, Array]:
        """Fates and profits, by sample and row of u. Profit after a loss is NaN for rows beyond `risk`."""
        seeds = self._seeds(u)
        fates, profit = np.full((len(self.problems), len(u)), LOST), np.zeros((len(self.problems), len(u)))
        for problem, fate, earned in zip(self.problems, fates, profit, strict=True):
            _record(settle(problem, seeds, u, iterations=12), np.arange(len(u)), fate, earned)
            if len(rows := np.flatnonzero(fate >= UNSTABLE)):
                # Before a stock is given up, its equilibrium is sought for longer and from elsewhere.
                starts = np.vstack([seeds[rows], np.repeat(self._spares, len(rows), axis=0)])
                rows = np.tile(rows, 1 + len(self._spares))
                _record(settle(problem, starts, u[rows], iterations=24), rows, fate, earned)
        wanted = (fates != SAFE).mean(axis=0) <= risk
        profit[(fates >= UNSTABLE) & ~wanted] = np.nan
        for k in np.flatnonzero(((fates >= UNSTABLE) & wanted).any(axis=1)):
            rows = np.flatnonzero((fates[k] >= UNSTABLE) & wanted)
            profit[k, rows] = self._afterwards(int(k), seeds[rows], u[rows], np.minimum(profit[k, rows], 0.0))
        return fates, profit

    def _afterwards(self, k: int, seeds: Array, u: Array, otherwise: Array) -> Array:
        """The profit at the stable equilibrium that is left, with the most stocks."""
        profit = np.full(len(u), np.nan)
        for absent in self._faces:
            if not len(rows := np.flatnonzero(np.isnan(profit))):
                break
            problem = replace(self.problems[k], absent=absent)
            starts = np.vstack(
                [
                    np.where(self.known.problem.absent, problem.size, seeds[rows]),
                    np.tile(2 * problem.size, (len(rows), 1)),
                ]
            )
            found = settle(problem, starts, np.tile(u[rows], (2, 1)))
            profit[rows[found.source[found.stable] % len(rows)]] = found.profit[found.stable]
        return np.where(np.isfinite(profit), profit, otherwise)

    def safest_best(self, risk: float) -> Array | None:
        """The efforts with the greatest expected profit within the risk; None if none is within it."""
        nominal = centre = self.best.u[0]
        low, high = extent(self.search, nominal)
        m, width, allowed = len(nominal), 1.0, False
        cube = (
            np.array(list(itertools.product(np.linspace(0, 1, _LEVELS[m]), repeat=m)))
            if m in _LEVELS
            else spread(120, m)
        )
        box = low, high
        while width > _PRECISION:
            progress(
                "Seeking the best effort within the risk",
                round(-100 * np.log(width)),
                round(-100 * np.log(_PRECISION)),
            )
            u = np.vstack([centre, np.unique(np.clip(box[0] + cube * (box[1] - box[0]), *box), axis=0)])
            if self.known.problem.equalities.any():
                u = np.vstack([centre, scan.onto_equalities(scan.extend(self.known, u)).u])
            fates, profit = self.judge(u, risk)
            excess = np.maximum((fates != SAFE).mean(axis=0) - risk, 0.0)
            best = np.lexsort([-np.nan_to_num(profit.mean(axis=0), nan=-np.inf), excess])[0]
            centre, allowed, width = u[best], excess[best] == 0, width * (0.2 if m == 1 else 0.45)
            box = (
                np.maximum(low, centre - width * (high - low) / 2),
                np.minimum(high, centre + width * (high - low) / 2),
            )
        return centre if allowed else None


def _record(found: Points, rows: NDArray[np.intp], fate: Fates, earned: Array) -> None:
    """Keep, for each row, the best fate of the equilibria found for it; of equals, the first."""
    verdicts = np.where(found.stable, np.where(found.breach <= 1e-9, SAFE, BREACH), UNSTABLE)
    order = np.argsort(verdicts, kind="stable")
    cells, first = np.unique(rows[found.source[order]], return_index=True)
    better = verdicts[order[first]] < fate[cells]
    fate[cells[better]], earned[cells[better]] = (
        verdicts[order[first]][better],
        found.profit[order[first]][better],
    )
