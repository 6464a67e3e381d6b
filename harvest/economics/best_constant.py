"""The constant efforts with the greatest present value from the initial state.

The peaks of a scan are climbed by SLSQP (Kraft 1988), with the limits' margins as its constraints and
derivatives by finite differences. A start that breaks a limit is first moved by least squares, which finds a
feasible set too thin for the scan. Where the margins jump, as when a quota passes a fold, the edge is found
by bisection, and followed by an evolution strategy.

The answer is tested by other means: at an edge, on the surface of efforts that are worth slightly more, which
must hold nothing feasible; and in a sample, near and afar.

The search looks at the limits at a few times only. Its answer is followed closely, and the times at which
that breaks a limit are added for the next round (an exchange method: Hettich and Kortanek 1993).

Efforts are (m,).
"""

from __future__ import annotations

import contextlib
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from harvest.economics.accounts import no_effort
from harvest.economics.constant import SLACK, TIGHT, Horizon, Projection
from harvest.economics.evolution import evolve
from harvest.model import Array, Mask, spread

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
_SPIKE, _SOARING = 1e-6, 1e-3  # relative changes in an effort and the value, which no smooth edge reaches
_ACTIVE = 1e-5  # a margin below this is that of a limit that binds
_NEARBY, _FRESH = (1e-1, 1e-2, 1e-3), 8  # of the test: its relative distances, and its points afar per effort
_ALONG = np.geomspace(0.3, 3 * BEATEN, 10)  # the relative distances at which an edge is tested
_FOR_BETWEEN = 12  # halvings between two points of the scan that break different limits
_NOISE = 10 * TIGHT  # in a value, relatively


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
        self._box = self.model.u_min, self.model.u_max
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
            self._settle([self._onwards(rival)], stopped_short=True)

    @property
    def best(self) -> Projection | None:
        return _best(self._followed.values())

    def excess(self, value: float) -> float:
        """Over the best, relatively."""
        if (best := self.best) is None:
            return math.inf
        return (value - best.value) / self._size(best)

    def test(self) -> float:
        """By what share the best is beaten in a sample that the search has not used."""
        rival = self._rival(0)
        return self.excess(rival.value) if rival else 0.0

    def on_a_spike(self, best: Projection) -> bool:
        """Whether the value still soars at an edge, as where a path lingers at a tipping point before it
        falls. The supremum then lies beyond the last digit of the efforts."""
        for step in _SPIKE * np.diag(best.u):
            one, other = (self._try(best.u + way * step) for way in (-1, 1))
            inside, outside = (one, other) if one.feasible else (other, one)
            fall = self._try(best.u).value - inside.value
            if inside.feasible and not outside.feasible and fall > _SOARING * self._size(best):
                return True
        return False

    def retreat(self, best: Projection) -> Projection:
        """From the very brink of a cliff, where rounding decides, by less than the search's accuracy."""
        unit = np.abs(best.u) + _NEARBY[1] * self.unit
        if not (uphill := self._open(best, slope := self._slope(best, unit))).any():
            return best
        back = self._clipped(best.u - BEATEN / 2 * self._size(best) * unit * uphill / (uphill @ slope))
        if (run := self.horizon.follow(back)).feasible:
            self._followed = {back.tobytes(): run}
        return self.best or best

    def errors(self, best: Projection) -> Array:
        """How far each of the best efforts may be from the peak, which on a flat one is far."""
        free = (self.model.u_min < best.u) & (best.u < self.model.u_max)
        size, reach = self._size(best), _NEARBY[-1]
        steps = reach * np.diag(np.where(best.u != 0, np.abs(best.u), self.unit))[free]
        runs = [[[self._try(best.u + s * (a + b)) for s in (1, -1)] for a in steps] for b in (0, *steps)]
        if not free.any() or not all(run.feasible for row in runs for pair in row for run in pair):
            # On an edge: as far as the efforts that are as good, to the accuracy of the search.
            alike = [r.u for r in self._tried.values() if r.feasible and self.excess(r.value) > -BEATEN]
            least = math.sqrt(BEATEN) if free.sum() > 1 else _AT_EDGE
            return free * np.abs(np.array([*alike, best.u * (1 + least)]) - best.u).max(axis=0)
        # At a peak: Newton's step, with what the integrator's error and the differences' own could add.
        values = np.array([[[run.value for run in pair] for pair in row] for row in runs])
        bends = (values - self._try(best.u).value).sum(axis=2) / size
        hessian = (bends[1:] - bends[0] - bends[0][:, None]) / 2
        if np.linalg.eigvalsh(hessian).max() > -_NOISE:
            return np.where(free, np.maximum(np.abs(best.u), self.unit), 0.0)
        inverse, slope = np.linalg.inv(hessian), (values[0, :, 0] - values[0, :, 1]) / (2 * size)
        return (np.abs(inverse @ slope) + _NOISE * np.abs(inverse).sum(axis=1) + reach) @ steps

    def _size(self, run: Projection) -> float:
        return max(run.size, _STEP * self.size)

    def _clipped(self, u: Array) -> Array:
        """Without a trace of effort: as a quota on a stock that dies out, it would live off the slack."""
        origin = no_effort(self.model)
        return np.clip(np.where(np.abs(u - origin) < TIGHT * self.unit, origin, u), *self._box)

    def _broken(self, run: Projection) -> Mask:
        """Each limit, and last, whether the path was lost."""
        return np.append(~(run.margins >= -SLACK), not math.isfinite(run.value))

    def _sketch(self, u: Array, tolerance: float) -> Projection:
        """Efforts near to none get as little of the slack, which would otherwise be all that allows them."""
        run = self.horizon.sketch(u, _TIMES, tolerance, self._critical)
        share = np.abs(u - no_effort(self.model)) / self.unit
        if not 0 < share.max() < _NEARBY[-1]:
            return run
        over = ~self.horizon.limits.equal & (run.margins < -SLACK * share.max())
        return replace(run, margins=run.margins - SLACK * over)

    def _rough(self, efforts: Iterable[Array]) -> list[Projection]:
        distinct = np.unique(self._clipped(np.array(list(efforts))), axis=0)
        return [self._sketch(u, _ROUGH) for u in distinct]

    def _try(self, u: Array) -> Projection:
        if (key := (u := self._clipped(u)).tobytes()) not in self._tried:
            self._tried[key] = self._sketch(u, TIGHT)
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
        runs = self._rough([*(self.low + cube * (self.high - self.low)), *outlying, origin, *known])
        return runs + self._gaps(runs)

    def _gaps(self, runs: list[Projection]) -> list[Projection]:
        """Feasible points between near ones that break different limits, and might be worth more."""
        least = best.value if (best := _best(runs)) else -math.inf
        pairs = [
            (a, b)
            for a, b in itertools.combinations(runs, 2)
            if not (a.feasible or b.feasible or (self._broken(a) & self._broken(b)).any())
            and not max(a.value, b.value) < least
        ]
        found = []
        for one, other in sorted(pairs, key=lambda pair: self._distance(*pair))[: self.model.m**2]:
            for _ in range(_FOR_BETWEEN):
                if (middle := self._rough([(one.u + other.u) / 2])[0]).feasible:
                    found.append(middle)
                    break
                like_one = (self._broken(middle) & self._broken(one)).any()
                one, other = (middle, other) if like_one else (one, middle)
        return found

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

    def _settle(self, starts: list[Array], *, stopped_short: bool = False) -> None:
        """Climb from the starts, to efforts that are feasible when followed closely."""
        for _ in range(_MOST_ROUNDS):
            for start in starts:
                self._climb(self._restored(start))
            if (found := self._to_edge(stopped_short)) is None or (run := self._follow(found.u)).feasible:
                return
            if late := ((broken := run.when[~(run.margins >= -SLACK)]) > self.horizon.end).any():
                if self.horizon.wary:
                    break
                self.horizon.wary = True
            self._critical = np.union1d(self._critical, broken[broken <= self.horizon.end])
            self._tried, stopped_short = {}, stopped_short and bool(late)
            starts = [found.u, self.best.u] if late and self.best else [found.u]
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
            missed = np.where(self.horizon.pinning, run.residuals, np.minimum(run.margins - SLACK, 0.0))[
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

        equal, unequal = self.horizon.pinning.copy(), limits.minded & ~self.horizon.pinning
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
            if (middle.u == inside.u).all() or (middle.u == outside).all():  # a trace of effort is none
                break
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

    def _slope(self, run: Projection, unit: Array) -> Array:
        """Of the value, for each unit of the efforts; from the feasible side of a cliff."""
        slopes = []
        for j, step in enumerate(_STEP * np.diag(unit)):
            sides = (self._try(run.u + way * step) for way in (-1, 1))
            near = max((s for s in sides if s.u[j] != run.u[j]), key=lambda s: s.feasible, default=None)
            rise = (near.value - self._try(run.u).value) / (near.u[j] - run.u[j]) if near else 0.0
            slopes.append(rise * unit[j])
        return np.nan_to_num(slopes)

    def _open(self, run: Projection, slope: Array) -> Array:
        """The slope in the efforts that their own limits leave free to follow it; none if that is level."""
        slope = slope * np.where(slope > 0, run.u < self.model.u_max, run.u > self.model.u_min)
        return slope * (np.abs(slope).max() > math.sqrt(BEATEN) * self._size(run))

    def _to_edge(self, stopped_short: bool) -> Projection | None:
        """The best tried, once it has been taken to and along any edge that SLSQP could not see."""
        best, limits = _best(self._tried.values()), self.horizon.limits
        if best is None or self.horizon.pinning.any():
            return best
        if not (best.margins[limits.minded] < _ACTIVE).any():
            unit = np.abs(best.u) + _STEP * self.unit
            slope = self._open(best, self._slope(best, unit))
            beyond = [run for run in (*self._tried.values(), *self._scanned) if not run.feasible]
            if uphill := [run for run in beyond if slope @ ((run.u - best.u) / unit) > 0]:
                self._bisect(best, min(uphill, key=lambda run: self._distance(run, best)).u, self._try)
        if stopped_short and (self.model.u_min < self.model.u_max).sum() > 1:
            self._evolve(_best(self._tried.values()) or best)
        return _best(self._tried.values())

    def _evolve(self, start: Projection) -> None:
        (low, high), free = self._box, self.model.u_min < self.model.u_max
        unit = np.abs(start.u) + _NEARBY[0] * self.unit
        axes = np.diag(unit)[free]

        def trial(move: Array) -> tuple[float, Mask]:
            u = start.u + move @ axes
            run = start if (outside := np.append(u < low, u > high)).any() else self._try(u)
            return run.value, np.append(outside, self._broken(run))

        u = start.u + evolve(trial, len(axes), _NEARBY[0] * BEATEN * self._size(start)) @ axes
        # It only approaches an effort's own limit.
        onto = np.where(u - low < _STEP * unit, low, np.where(high - u < _STEP * unit, high, u))
        if (run := self._try(onto)).feasible and (onto != u).any():
            self._tried = {onto.tobytes(): run}

    def _along_edge(self, best: Projection, rng: np.random.Generator) -> Iterator[Projection]:
        """Efforts worth just more than the best. Unless that is at the top of its edge, some are feasible."""
        unit, wanted = np.abs(best.u) + _NEARBY[1] * self.unit, 2 * BEATEN * self._size(best)
        if not (uphill := self._open(best, slope := self._slope(best, unit))).any():
            return
        lift, m = unit * uphill / (uphill @ slope), self.model.m  # a move that gains one unit of value
        yield self._try(best.u + wanted * lift)
        for way in rng.normal(size=((m - 1) ** 2, m)):
            way -= slope * (way @ slope) / (slope @ slope)
            way *= unit / np.linalg.norm(way) * rng.uniform(0.5, 1)
            moving = way != 0
            ends = np.sort([((end - best.u) / way)[moving] for end in (self.low, self.high)], axis=0)
            chord = (
                ends[0].max() + (ends[1].min() - ends[0].max()) * (np.arange(_FRESH) + rng.random()) / _FRESH
            )
            runs = []
            for distance in (*_ALONG, *-_ALONG, *chord):
                u = self._clipped(best.u + distance * way)
                run = self._try(u + (wanted - slope @ ((u - best.u) / unit)) * lift)
                for _ in range(2):  # the surface curves away from its tangent plane
                    if (run.feasible or distance in chord) and self.excess(run.value) <= BEATEN:
                        run = self._try(run.u + (best.value + wanted - run.value) * lift)
                runs.append(run)
            yield from (*runs, *self._gaps(runs[-_FRESH:]))

    def _rival(self, draw: int) -> Projection | None:
        """The best of a fresh sample, near the best and afar, that beats it when followed closely."""
        m, best, rng = self.model.m, self.best, np.random.default_rng(draw)
        afar = self.low + rng.random((_FRESH * m, m)) ** 2 * (self.high - self.low)
        wide = no_effort(self.model) + self.horizon.scales.u * _NEARBY[-1] ** rng.random((_FRESH // 2, m))
        runs = self._rough([*afar, *wide])
        if self.horizon.pinning.any() or not any(run.feasible for run in runs):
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
            runs += [] if self.horizon.pinning.any() else self._along_edge(best, rng)
        better = [run for run in runs if run.feasible and self.excess(run.value) > BEATEN]
        for run in sorted(better, key=lambda run: -run.value)[:_MOST_PEAKS]:
            if (close := self.horizon.follow(run.u)).feasible and self.excess(close.value) > BEATEN:
                return close
        return None
