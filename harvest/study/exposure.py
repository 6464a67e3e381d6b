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

from harvest.model.batch import Array, Mask
from harvest.model.model import Model
from harvest.model.sampling import spread
from harvest.optimal.static import scan
from harvest.optimal.static.points import Points, settle
from harvest.optimal.static.problem import StaticProblem
from harvest.optimal.static.search import Search, problems_of
from harvest.optimal.static.surface import best_of_each, extent
from harvest.progress import progress

FATES = ("safe", "breaks a constraint", "tips to another state", "unstable", "stock lost")
SAFE, BREACH, TIPPED, UNSTABLE, LOST = range(5)
Fates = NDArray[np.int_]
_LEVELS, _MOST_FACES, _PRECISION = {1: 17, 2: 7, 3: 5}, 16, 2e-4
_JUMP, _SHORTEST = 0.25, 2e-3  # a stock that moves by this share, in so short a step, has left its branch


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

    def _seeds(self, u: Array) -> tuple[Array, Mask]:
        """The best stable equilibrium of the nominal model at each row of u, and where there is one."""
        seeds = np.tile(
            np.maximum(self.best.x, 1e-2 * self.known.problem.size * self.known.problem.stocks), (len(u), 1)
        )
        optimal = (u == self.best.u).all(axis=1)
        nominal = best_of_each(scan.extend(self.known, u, tries=12))
        nominal = nominal[nominal.stable & ~optimal[nominal.source]]
        seeds[nominal.source] = nominal.x
        if self.best.stable[0]:
            seeds[optimal] = self.best.x
        return seeds, optimal | np.isin(np.arange(len(u)), nominal.source)

    def _followed(self, sample: StaticProblem, seeds: Array, u: Array) -> Array:
        """Where each seed goes as the parameters move towards a sample's; NaN if its branch ends."""
        nominal, ends = self.known.problem.model.p, seeds.copy()

        def advance(rows: NDArray[np.intp], start: float, step: float) -> None:
            model = replace(sample.model, p=nominal + (start + step) * (sample.model.p - nominal))
            # From a fold itself, Newton's method must be set off to one side.
            starts, owners = np.vstack([k * ends[rows] for k in (1.0, 1.03, 0.97)]), np.tile(rows, 3)
            found = settle(replace(sample, model=model), starts, u[owners])
            found = replace(found, source=owners[found.source])
            found = found[self._close(found.x, ends[found.source], seeds[found.source])]
            for part in (found, found[found.stable]):
                ends[part.source] = part.x
            rows = np.setdiff1d(rows, found.source)
            if step < _SHORTEST:
                ends[rows] = np.nan
            for begin in (start, start + step / 2):
                if len(rows := rows[~np.isnan(ends[rows, 0])]):
                    advance(rows, begin, step / 2)

        advance(np.arange(len(u)), 0.0, 1.0)
        return ends

    def _close(self, a: Array, b: Array, seeds: Array) -> Mask:
        reach = np.maximum(self.known.problem.chart.unit(seeds), np.abs(b))
        return np.asarray((np.abs(a - b) <= _JUMP * reach).all(axis=1))

    def judge(self, u: Array, risk: float = 1.0) -> tuple[Fates, Array]:
        """Fates and profits, by sample and row of u. Profit after a loss is NaN for rows beyond `risk`."""
        seeds, held = self._seeds(u)
        fates, profit = np.full((len(self.problems), len(u)), LOST), np.zeros((len(self.problems), len(u)))
        for problem, fate, earned in zip(self.problems, fates, profit, strict=True):
            first, doubtful = settle(problem, seeds, u, iterations=12), held.copy()
            _record(first, np.arange(len(u)), fate, earned)
            origins = seeds[first.source]
            doubtful[first.source[first.stable & self._close(first.x, origins, origins)]] = False
            if len(rows := np.flatnonzero(fate >= UNSTABLE)):
                # Before a stock is given up, its equilibrium is sought for longer and from elsewhere.
                starts = np.vstack([seeds[rows], np.repeat(self._spares, len(rows), axis=0)])
                rows = np.tile(rows, 1 + len(self._spares))
                _record(settle(problem, starts, u[rows], iterations=24), rows, fate, earned)
            if len(rows := np.flatnonzero(doubtful & (fate <= BREACH))):
                # A stable equilibrium far from the nominal one may be another, to which the stocks collapse.
                fate[rows] = TIPPED
                ends = self._followed(problem, seeds[rows], u[rows])
                _record(settle(problem, ends, u[rows]), rows, fate, earned)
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
            if width == 1:
                # Backing off from the optimum is the likeliest remedy, and the first grid may step over it.
                backed = np.linspace(nominal, self.known.problem.origin, 16)
                u = np.vstack([u, backed[1:]])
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
