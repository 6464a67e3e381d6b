"""The constant efforts with the greatest present value from the initial state.

The peaks of a scan are climbed by SLSQP (Kraft 1988), with the limits' margins as its constraints and
derivatives by finite differences. A start that breaks a limit is first moved by least squares, which finds a
feasible set too thin for the scan. Where the margins jump, as when a quota passes a fold, the edge is found
by bisection.

The search looks at the limits at a few times only. Its answer is followed closely, and the times at which
that breaks a limit are added for the next round (an exchange method: Hettich and Kortanek 1993).

Efforts are (m,).
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable

import numpy as np

from harvest.economics.accounts import no_effort
from harvest.economics.constant import SLACK, TIGHT, Horizon, Projection
from harvest.model import Array, spread

BEATEN = 1e-5  # the share of the value by which other efforts may do better
_ROOM = 4  # the scan goes to this multiple of the largest effort of interest, which is SLSQP's unit
_LEVELS, _SCATTERED = 17, 20  # the scan's points, for one effort and for several
_OUTLYING = 2.0 ** np.array([-9, -7, -5, 1, 3, 6])  # multiples of the scan's range that it also tries
_TIMES = 32  # along a path, which the integrator takes in one call
_ROUGH = 1e-6  # the integrator's tolerance for a scan
_STEP = 1e-5  # of a difference: about the square root of the integrator's error
_COLLAPSE = 10.0  # the scaled loss that stands for a path with no value
_ITERATIONS = 12  # of SLSQP, and two more for each effort: it starts within a cell of the scan
_MOST_PEAKS, _MOST_ROUNDS = 3, 4
_AT_EDGE = 1e-8  # relative: the bracket that ends a bisection
_ACTIVE = 1e-5  # a margin below this is that of a limit that binds
_NEARBY, _FRESH = (1e-1, 1e-2, 1e-3), 8  # of the test: its relative distances, and its points afar per effort


def _range(horizon: Horizon, known: list[Array]) -> tuple[Array, Array]:
    """To scan: the efforts' limits, unless these dwarf every effort of interest."""
    model, origin = horizon.model, no_effort(horizon.model)
    furthest = np.max([np.abs(u - origin) for u in known], axis=0)
    room = np.where(furthest > TIGHT * horizon.scales.u, _ROOM * furthest, horizon.scales.u)
    return np.maximum(model.u_min, origin - room), np.minimum(model.u_max, origin + room)


def _best(runs: Iterable[Projection]) -> Projection | None:
    return max((run for run in runs if run.feasible), key=lambda run: run.value, default=None)


def _rank(run: Projection) -> tuple[float, float]:
    return 0.0 if run.feasible else -run.shortfall, run.value


class ConstantSearch:
    """`known` are efforts worth trying. `best` is None if nothing feasible was found."""

    def __init__(self, horizon: Horizon, known: list[Array], followed: Iterable[Projection]) -> None:
        self.horizon, self.model = horizon, horizon.model
        self.low, self.high = _range(horizon, known)
        self.unit = np.where(self.high > self.low, (self.high - self.low) / _ROOM, 1.0)
        self._critical: Array = np.empty(0)  # the times at which a limit was found broken
        self._tried: dict[bytes, Projection] = {}  # with those times
        self._followed = {run.u.tobytes(): run for run in followed}

        self._scanned = self._scan(known)
        values = [run.value for run in self._scanned if math.isfinite(run.value)]
        self.size = (float(np.median(np.abs(values))) if values else 0.0) or 1.0
        self._settle([run.u for run in self._peaks()])
        for draw in range(1, _MOST_ROUNDS + 1):
            if (rival := self._rival(draw)) is None:
                break
            self._settle([self._onwards(rival)])

    @property
    def best(self) -> Projection | None:
        return _best(self._followed.values())

    def excess(self, value: float) -> float:
        """Over the best, relatively."""
        if (best := self.best) is None:
            return math.inf
        return (value - best.value) / (best.size or self.size)

    def test(self) -> float:
        """By what share the best is beaten in a sample that the search has not used."""
        rival = self._rival(0)
        return self.excess(rival.value) if rival else 0.0

    def _clipped(self, u: Array) -> Array:
        return np.clip(u, self.model.u_min, self.model.u_max)

    def _rough(self, efforts: Iterable[Array]) -> list[Projection]:
        distinct = np.unique(self._clipped(np.array(list(efforts))), axis=0)
        return [self.horizon.sketch(u, _TIMES, _ROUGH, self._critical) for u in distinct]

    def _try(self, u: Array) -> Projection:
        if (key := (u := self._clipped(u)).tobytes()) not in self._tried:
            self._tried[key] = self.horizon.sketch(u, _TIMES, TIGHT, self._critical)
        return self._tried[key]

    def _follow(self, u: Array) -> Projection:
        if u.tobytes() not in self._followed:
            self._followed[u.tobytes()] = self.horizon.follow(u)
        return self._followed[u.tobytes()]

    def _scan(self, known: list[Array]) -> list[Projection]:
        m, origin = self.model.m, no_effort(self.model)
        # The best efforts often leave all fleets idle but one.
        axes = [share * axis for axis in np.eye(m) for share in (1 / 16, 1 / 4, 1)]
        cube = np.linspace(0, 1, _LEVELS)[:, None] if m == 1 else np.vstack([spread(_SCATTERED, m), axes])
        outlying = origin + _OUTLYING[:, None] * (self.high - origin)
        return self._rough([*(self.low + cube * (self.high - self.low)), *outlying, origin, *known])

    def _peaks(self) -> list[Projection]:
        """The points of the scan that are better than their neighbours, the best first."""
        runs = sorted((run for run in self._scanned if math.isfinite(run.value)), key=_rank, reverse=True)
        places = np.array([run.u / self.unit for run in runs])
        peaks = []
        for k, run in enumerate(runs):
            # Two points are neighbours if no other lies in the ball that has them as its diameter.
            offsets = places - places[k]
            hidden = ((offsets**2).sum(axis=1) < offsets[:k] @ offsets.T - _AT_EDGE**2).any(axis=1)
            if hidden.all():
                peaks.append(run)
        return peaks[:_MOST_PEAKS]

    def _settle(self, starts: list[Array]) -> None:
        """Climb from the starts, to efforts that are feasible when followed closely."""
        for _ in range(_MOST_ROUNDS):
            for start in starts:
                self._climb(self._restored(start))
            if (found := self._to_edge()) is None or (run := self._follow(found.u)).feasible:
                return
            if ((broken := run.when[~(run.margins >= -SLACK)]) > self.horizon.end).any():
                break
            self._critical = np.union1d(self._critical, broken)
            self._tried, starts = {}, [found.u]
        # The worst time is past the end, or keeps moving, as among the troughs of a cycle.
        nearest = sorted((c for c in self._scanned if c.feasible), key=lambda c: self._distance(c, run))
        inside = (self._follow(c.u) for c in [*nearest[:_MOST_PEAKS], *nearest[-1:]])
        if anchor := next((c for c in inside if c.feasible), None):
            self._bisect(anchor, run.u, self._follow, BEATEN / 10)

    def _distance(self, one: Projection, other: Projection) -> float:
        return float(np.linalg.norm((one.u - other.u) / self.unit))

    def _restored(self, start: Array) -> Array:
        """Efforts that keep the limits, or come nearest to it."""
        from scipy.optimize import least_squares

        limits, free = self.horizon.limits, self.model.u_min < self.model.u_max
        if self._try(start).feasible or not free.any() or not limits.minded.any():
            return start

        def efforts(move: Array) -> Array:
            return start + (np.eye(self.model.m)[:, free] @ (move - 1)) * self.unit

        def misses(move: Array) -> Array:
            run = self._try(efforts(move))
            missed = np.where(limits.equal, run.residuals, np.minimum(run.margins - SLACK, 0.0))[
                limits.minded
            ]
            return np.nan_to_num(np.arcsinh(missed) + 0 * run.value, nan=_COLLAPSE)

        # Moves are counted from one, since the first trust region is as large as the start.
        bounds = [1 + ((end - start) / self.unit)[free] for end in (self.model.u_min, self.model.u_max)]
        options = {"diff_step": _STEP / 10, "gtol": None, "xtol": TIGHT, "max_nfev": 2 * _ITERATIONS}
        with contextlib.suppress(ValueError, np.linalg.LinAlgError):  # no slope leads towards the limits
            return efforts(
                least_squares(misses, np.ones(free.sum()), bounds=bounds, method="dogbox", **options).x
            )
        return start

    def _climb(self, start: Array) -> None:
        """All that SLSQP tries is kept, since at the cliff of a collapse it may not end at its best."""
        from scipy.optimize import minimize

        model, limits, first = self.model, self.horizon.limits, self._try(start)
        if not first.feasible:
            return
        # An optimum far below the scan's range has a scale of its own.
        offset = np.abs(start - no_effort(model))
        unit = np.where(offset > _STEP * self.unit, offset, self.unit)
        size = first.size if first.size > _STEP * self.size else self.size

        def at(move: Array) -> Projection:
            u = start + move * unit  # rounding must not leave a trace of a quota on a stock that dies out
            return self._try(np.where(u - model.u_min < TIGHT * unit, model.u_min, u))

        equal, unequal = limits.minded & limits.equal, limits.minded & ~limits.equal
        # An equality that no effort moves, such as a conserved total, would make the subproblem singular.
        moved = [np.abs(at(move).residuals - first.residuals) for move in _STEP * np.eye(model.m)]
        equal &= np.max(moved, axis=0) > 10 * TIGHT
        kept = [{"type": "ineq", "fun": lambda move: np.arcsinh(at(move).margins[unequal]) + SLACK / 10}]
        met = [{"type": "eq", "fun": lambda move: at(move).residuals[equal]}]
        if equal.sum() >= model.m:
            return
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            minimize(
                lambda move: np.nan_to_num((first.value - at(move).value) / size, nan=_COLLAPSE),
                np.zeros(model.m),
                method="SLSQP",
                bounds=list(zip((model.u_min - start) / unit, (model.u_max - start) / unit, strict=True)),
                constraints=kept * bool(unequal.any()) + met * bool(equal.any()),
                options={"eps": _STEP, "ftol": 1e-9, "maxiter": _ITERATIONS + 2 * model.m},
            )

    def _bisect(
        self,
        inside: Projection,
        outside: Array,
        follow: Callable[[Array], Projection],
        bracket: float = _AT_EDGE,
    ) -> Projection:
        """The last feasible efforts on the way out."""
        while (np.abs(outside - inside.u) > bracket * (np.abs(outside) + _STEP * self.unit)).any():
            middle = follow((inside.u + outside) / 2)
            inside, outside = (middle, outside) if middle.feasible else (inside, middle.u)
        return inside

    def _onwards(self, rival: Projection) -> Array:
        """Further along the line from the best to a rival, by doubling, where SLSQP has stopped short."""
        best, self._followed[rival.u.tobytes()] = self.best, rival
        if best is None:
            return rival.u
        while (ahead := self._try(2 * rival.u - best.u)).feasible and self.excess(ahead.value) > self.excess(
            rival.value
        ) + BEATEN:
            rival = ahead
        return rival.u if ahead.feasible else self._bisect(rival, ahead.u, self._try).u

    def _to_edge(self) -> Projection | None:
        """The best tried, once it has been taken to any edge that SLSQP could not see."""
        best, limits = _best(self._tried.values()), self.horizon.limits
        if best is None or limits.equal.any() or (best.margins[limits.minded] < _ACTIVE).any():
            return best
        unit = np.abs(best.u) + _STEP * self.unit
        slope = np.array([self._try(best.u - step).value for step in _STEP * np.diag(unit)])
        slope = np.nan_to_num(best.value - slope) / _STEP
        beyond = [run for run in (*self._tried.values(), *self._scanned) if not run.feasible]
        uphill = [run for run in beyond if slope @ ((run.u - best.u) / unit) > 0]
        if not uphill or np.abs(slope).max() < math.sqrt(BEATEN) * abs(best.value):
            return best
        edge = self._bisect(best, min(uphill, key=lambda run: self._distance(run, best)).u, self._try)
        if self.model.m > 1 and edge.value >= best.value:
            self._slide(edge)
        return _best(self._tried.values())

    def _slide(self, edge: Projection) -> None:
        """Along a cliff, by Brent's method on each effort's share of a ray from the least efforts."""
        from scipy.optimize import minimize_scalar

        if not (anchor := self._try(no_effort(self.model))).feasible:
            self._creep(edge)
            return

        def loss(share: float, own: Array, others: Array) -> float:
            far = self._try(anchor.u + (share * own + (1 - share) * others) * self.unit)
            return -(far if far.feasible else self._bisect(anchor, far.u, self._try, BEATEN / 10)).value

        for own in np.eye(self.model.m)[: self.model.m if self.model.m > 2 else 1]:
            ray = np.abs((_best(self._tried.values()) or edge).u - anchor.u) / self.unit
            others = (ray + _STEP) * (1 - own)
            ends = tuple(_ROOM * ray.sum() * end for end in (own, others / others.sum()))
            options = {"xatol": _NEARBY[-1]}
            share = minimize_scalar(loss, bounds=(0, 1), args=ends, method="bounded", options=options).x
            if min(share, 1 - share) < _NEARBY[1]:
                loss(round(share), *ends)

    def _creep(self, edge: Projection) -> None:
        """Along a cliff that faces the least efforts, by a compass search on a segment laid across it."""
        inside = max(
            (run for run in (*self._scanned, edge) if run.feasible), key=lambda run: self._distance(run, edge)
        )
        across, step = inside.u - edge.u, 1.0
        ways = np.vstack([np.diag(self.unit), -np.diag(self.unit)])
        while step > _NEARBY[-1]:
            moved = (edge.u + step * way for way in ways)
            pairs = ((self._try(u + across), self._try(u - across)) for u in moved)
            crossed = (
                self._bisect(a, b.u, self._try, BEATEN / 10)
                for a, b in pairs
                if a.feasible and not b.feasible
            )
            better = next((run for run in crossed if run.value > edge.value + BEATEN * abs(edge.value)), None)
            edge, step = (better, step) if better else (edge, step / _ROOM)

    def _rival(self, draw: int) -> Projection | None:
        """The best of a fresh sample, near the best and afar, that beats it when followed closely."""
        m, best, rng = self.model.m, self.best, np.random.default_rng(draw)
        afar = self.low + rng.random((_FRESH * m, m)) ** 2 * (self.high - self.low)
        wide = no_effort(self.model) + self.horizon.scales.u * _NEARBY[-1] ** rng.random((_FRESH // 2, m))
        runs = self._rough([*afar, *wide])
        if self.horizon.limits.equal.any() or not any(run.feasible for run in runs):
            # No sample falls in a thin feasible set, so a few are moved there.
            starts = [
                *afar[:2],
                *([best.u * (1 + r * rng.normal(size=m)) for r in _NEARBY[:2]] if best else []),
            ]
            runs += [self._try(self._restored(self._clipped(start))) for start in starts]
        if best:
            turns = np.vstack([np.eye(m), rng.normal(size=(m - 1, m))])
            unit = np.where(best.u != 0, np.abs(best.u), self.unit)
            runs += [
                self._try(best.u + s * r * way * unit) for r in _NEARBY for way in turns for s in (-1, 1)
            ]
        better = [run for run in runs if run.feasible and self.excess(run.value) > BEATEN]
        for run in sorted(better, key=lambda run: -run.value)[:_MOST_PEAKS]:
            if (close := self.horizon.follow(run.u)).feasible and self.excess(close.value) > BEATEN:
                return close
        return None
