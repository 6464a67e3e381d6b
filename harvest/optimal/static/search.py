"""The global search: scan every face, climb each peak, then test the best against a fresh scan.

It is a multistart in which a local solve begins only at a point with no better neighbour, as in multi-level
single linkage (Rinnooy Kan and Timmer 1987). So the optimum is global as far as the scans can see, until
`prove` looks between their points.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from harvest.ecology.equilibria.faces import invariant_faces
from harvest.model.batch import Array, Mask
from harvest.model.model import Model
from harvest.model.scaling import scales_of
from harvest.optimal.static import scan
from harvest.optimal.static.branch import branch_and_bound
from harvest.optimal.static.climb import Climber
from harvest.optimal.static.kkt import Candidate, candidate_at, stable_neighbour
from harvest.optimal.static.local import Local
from harvest.optimal.static.points import Points, settle
from harvest.optimal.static.problem import FAR, RARE, Goal, StaticProblem
from harvest.optimal.static.result import StaticBound

TIE = 1e-8  # profits that differ by less, relatively, are equal
BALANCED = 1e-10  # the share of their terms that the rates may leave at an equilibrium
GAP = 1e-6  # the share of the profit within which the bound closes
_STEEPEST = GAP / TIE  # in profits: a narrow peak's curvature is no measure of what it may tie with
_OFFERED, _ROOM = 32, 0.1  # the centres tried from a round of boxes; a large step in effort, as a share of v
_MOST_PEAKS = 6  # climbed on each face; a lower peak of the scan seldom hides a higher maximum
# Starts. A first search is made for each point of a sweep, so it is small; a thorough one is made once.
_FIRST, _FIRST_IF_LARGE, _FIRST_TEST = 64, 160, 48
_THOROUGH, _FEWEST = 2000, 200
_SMALL = 4  # the states, and the faces, that a first search's starts and a thorough one's cost allow for


def only_approached(candidate: Candidate) -> bool:
    return bool(candidate.artificial.any()) or "stability" in candidate.names.values()


def _tie_break(found: Candidate) -> tuple[bool, ...]:
    """Of equal optima, one that is attained is best; a stock that may go is gone, not vanishing."""
    limit = only_approached(found)
    return not (limit or found.point.stable[0]), bool(found.artificial.any()), limit


def _swinging(unstable: Points) -> bool:
    """Whether some are no saddles, and so have the determinant of a stable point."""
    return bool((np.linalg.slogdet(-np.nan_to_num(unstable.jacobian))[0] > 0).any())


def problems_of(model: Model, goal: Goal, coexist: bool, ignored: frozenset[str]) -> list[StaticProblem]:
    """One for each face that is allowed, the interior first."""
    scales = scales_of(model)
    masks = [np.isin(np.arange(model.n), face) for face in ([()] if coexist else invariant_faces(model))]
    return [StaticProblem(model, goal, mask, scales.x, scales.u, scales.rate, ignored) for mask in masks]


class Search:
    """All that is known of one static problem. `best` is None when no feasible point has been found."""

    def __init__(
        self, model: Model, goal: Goal, coexist: bool, ignored: frozenset[str] = frozenset()
    ) -> None:
        self.model, self.goal, self.coexist, self.ignored = model, goal, coexist, ignored
        self.problems = problems_of(model, goal, coexist, ignored)
        self.known: dict[bytes, Points] = {}  # by the mask of absent stocks
        self.maxima: list[Candidate] = []
        self.best_scanned: Points | None = None  # the most profitable feasible point of any scan
        self.bound: StaticBound | None = None
        self._tried: set[bytes] = set()
        self._quick = True
        self._survey(_FIRST if model.n <= _SMALL else _FIRST_IF_LARGE)
        if not any(points.feasible.sum() > 2 for points in self.known.values()):
            self._survey(self._affordable(_THOROUGH))
        self._explore()
        self._test_best(_FIRST_TEST)

    def widen(self) -> None:
        """Look much harder, with IPOPT on every peak. This seldom finds anything better."""
        self._quick = False
        self._survey(self._affordable(_THOROUGH), seed=2)
        self._explore()
        self._test_best(self._affordable(_THOROUGH // 2))
        self.prove()

    def reach(self, profit: float) -> None:
        """Look harder if the best falls short of a profit that is known to be possible."""
        if self.beats(profit, self.answer()):
            self.widen()

    @np.errstate(all="ignore")
    def prove(self) -> bool:
        """Bound the profit of every stable equilibrium. Whether a richer one was met, and climbed from."""
        best, known = self.answer(), list(self.known.values())
        least = best.profit if best else -np.inf
        tempted = any((~points.stable & (points.profit > least)).any() for points in known)
        sharp = tempted or bool(best and "stability" in best.names.values())
        if self.model.kind == "delay" and any(
            _swinging(points[~points.stable & (points.profit > least)]) for points in known
        ):
            return False  # intervals cannot rule those out, and each box's roots are dear
        problem = known[0].problem if known else self.problems[0]
        self.bound = branch_and_bound(problem, self.coexist, sharp, self._offer)
        return (now := self.answer()) is not None and self.beats(now.profit, best)

    def _offer(self, centres: Array, absent: Mask) -> float:
        """Try the centres of some boxes as starts, and give the profit that the bound must then reach."""
        best, n, stride = self.answer(), self.model.n, len(centres) // _OFFERED + 1
        for problem in self.problems:
            if not len(z := centres[::stride][(absent[::stride] == problem.absent).all(axis=1)]):
                continue
            face = problem.absent.tobytes()
            problem = self.known[face].problem if face in self.known else problem
            found = settle(problem, z[:, :n], z[:, n:], _ROOM * problem.du_dv(z[:, n:]))
            # Boxes go further out than a climb may, and there Newton's method can stop short of a root.
            near = (np.abs(problem.to_z(found.x, found.u)) < np.log(FAR)).all(axis=1)
            found = found[found.feasible & near & (found.imbalance < BALANCED)]
            if len(found) and self.beats(found.profit.max(), best):
                self.known.setdefault(face, found)
                self.consider(found)
                best = self.answer()
        return best.profit + GAP * max(abs(best.profit), RARE * self.typical) if best else -np.inf

    def _affordable(self, starts: int) -> int:
        """Fewer starts where each costs more."""
        cost = max(1, len(self.problems) / _SMALL) * max(1, self.model.n / (2 * _SMALL))
        return max(_FEWEST, int(starts / cost))

    @property
    def best(self) -> Candidate | None:
        if not self.maxima:
            return None
        top = max(self.maxima, key=lambda found: found.profit)
        tied = [found for found in self.maxima if not self.beats(top.profit, found)]
        return min(tied, key=_tie_break)

    @property
    def typical(self) -> float:
        """The size of an ordinary profit."""
        sizes = np.abs(np.concatenate([points.profit for points in self.known.values()]))
        sizes = np.sort(sizes[np.isfinite(sizes) & (sizes > 0)])
        return float(sizes[len(sizes) // 2]) if len(sizes) else 1.0

    def excess(self, profit: float, candidate: Candidate) -> float:
        """By what share a profit is above the candidate's."""
        size, unit = abs(candidate.profit), candidate.local.profit_unit
        if unit > _STEEPEST * size:
            unit = min(unit, _STEEPEST * max(size, self.typical))
        return (profit - candidate.profit) / max(size, unit)

    def beats(self, profit: float, candidate: Candidate | None) -> bool:
        return candidate is None or self.excess(profit, candidate) > TIE

    def answer(self) -> Candidate | None:
        """The best maximum or, where the NLP could not match it, the best point scanned."""
        best, scanned = self.best, self.best_scanned
        if scanned is None or not self.beats(scanned.profit[0], best):
            return best
        local = Local(scanned.problem, scanned.x[0], scanned.u[0])
        return candidate_at(local, local.start)

    def _survey(self, count: int, seed: int = 0) -> None:
        for problem in self.problems:
            if (face := problem.absent.tobytes()) in self.known:
                self.known[face] += scan.survey(self.known[face].problem, count, seed)
            elif len(points := self._first_points(problem, count, seed)):
                self.known[face] = scan.rescaled(points)
            else:
                continue
            self.known[face] = scan.with_grid(self.known[face])

    def _first_points(self, problem: StaticProblem, count: int, seed: int) -> Points:
        points = scan.survey(problem, count, seed)
        if self.model.n > _SMALL and not problem.absent.any() and not points.stable.any():
            return points + scan.held_survey(problem)
        return points

    def _explore(self) -> None:
        for points in self.known.values():
            feasible = points[points.feasible]
            self._keep_best(feasible)
            tops = scan.peaks(feasible, feasible.profit, scan.spacing(points))
            self._climb(feasible, tops[:_MOST_PEAKS], points)
        # A feasible region may be too thin for any scan: look where richer points come nearest to one.
        for points in self.known.values():
            shortfall = np.maximum(points.growth, 0.0) + points.breach
            best = self.best
            richer = points.profit > best.profit + TIE * abs(best.profit) if best else True
            promising = ~points.feasible & np.isfinite(shortfall) & richer
            if best and self._quick:
                # A saddle turns stable only through a fold, and the survey has been on the other side of it.
                promising &= np.linalg.slogdet(-np.nan_to_num(points.jacobian))[0] > 0
            if promising.any():
                rows = np.flatnonzero(np.isfinite(shortfall))
                nearest = rows[scan.peaks(points[rows], -shortfall[rows], scan.spacing(points))]
                most = 2 if best or len(self.known) > 2 else _MOST_PEAKS
                self._climb(points, nearest[promising[nearest]][:most], points)

    def _test_best(self, count: int) -> None:
        for points in self.known.values():
            best = self.best
            here = best is not None and np.array_equal(best.local.problem.absent, points.problem.absent)
            self.consider(scan.fresh_sample(points, best.point if best and here else None, count))

    def consider(self, points: Points) -> None:
        """Take in more equilibria of one face, and climb from any that is better than the best."""
        feasible = points[points.feasible]
        self._keep_best(feasible)
        if len(feasible) and self.beats(feasible.profit.max(), self.best):
            known = self.known[points.problem.absent.tobytes()]
            self._climb(feasible, scan.peaks(feasible, feasible.profit, scan.spacing(known))[:2], known)

    def _keep_best(self, feasible: Points) -> None:
        profit = feasible.profit
        if len(feasible) and (self.best_scanned is None or profit.max() > self.best_scanned.profit[0]):
            self.best_scanned = feasible[[int(profit.argmax())]]

    def _climb(self, points: Points, rows: Iterable[int], known: Points) -> None:
        for row in rows:
            start = points[[row]].within(known.problem)
            if (mark := start.x.tobytes() + start.u.tobytes()) in self._tried:
                continue
            self._tried.add(mark)
            found = Climber(scan.spacing(known), self.typical, self._quick).climb(start)
            if found and (not only_approached(found) or stable_neighbour(found)):
                self.maxima.append(found)
