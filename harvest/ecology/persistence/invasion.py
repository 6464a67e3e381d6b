"""Invasion rates on the boundary, and what they imply for persistence.

A species is a set of stocks that give rise to one another, such as young and adults. Its invasion rate rᵢ(μ)
is its long-run growth per head while rare, on an equilibrium or cycle μ that lacks it. If on some μ every
absent species has a negative rate, paths reach μ from inside and a stock is lost. If paths are bounded and
there are weights pᵢ > 0 with Σ pᵢ·rᵢ(μ) > 0 for every μ, the boundary repels (Hofbauer's criterion).

See Hofbauer and Sigmund, Evolutionary Games and Population Dynamics (1998). A species is a mask (n,).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from harvest.ecology.attractors import Attractor, attractor, beside, merged, settle
from harvest.ecology.chart import chart_at
from harvest.ecology.cycles.cycle import exponents_across, exponents_within
from harvest.ecology.equilibria.faces import closure, face_masks, names_of
from harvest.ecology.equilibria.local import is_smooth
from harvest.ecology.equilibria.roots import sample_starts, stock_sizes
from harvest.model import TINY, TRACE, Array, Mask, Model, Scales, nudged, spread
from harvest.model.integrate import TIGHT, Flow
from harvest.model.stability import abscissa, classify, spectrum
from harvest.results import Record

_MOST_FACES, _BUDGET = 40, 20_000  # that are simulated, and the integrator's steps on each
_FEEDS, _NEUTRAL = 1e-14, 1e-11  # of the natural rate: rounding in a Jacobian, and in an invasion rate
# Without a Jacobian: paths, their natural times, and the z that ends one.
_MIXES, _LENGTH, _LOST = 8, 400, -80
_INVADER, _STAYS_RARE = 1e-22, 25  # a checked invader's share of its scale, and the e-folds that it may grow
_LEAST_SHARE = 1e-9  # of an invader's mix, so that each of its stages has a logarithm
_POSITIVE = 1e-10  # a weighted sum of rates, each at most 1, that is more than rounding


@dataclass(frozen=True)
class Invasion(Record):
    stocks: tuple[str, ...]
    rate: float | None  # None where the rates have no derivative


@dataclass(frozen=True)
class BoundarySet(Record):
    """An equilibrium or oscillation from which some stocks are absent."""

    attractor: Attractor
    stable_in_face: bool  # so long as they stay absent
    invasions: tuple[Invasion, ...]
    _rates: Array = field(repr=False, compare=False)  # (directions, species); NaN for a species present


class Boundary:
    def __init__(self, model: Model, equilibria: Array, scales: Scales) -> None:
        self.model, self.scales = model, scales
        self.faces = face_masks(model, model.held, scales.x)[1:]
        self.species = self._species()
        # The others, such as the recovered in an epidemic, last as long as what gives rise to them.
        closed = [(closure(model, stocks, model.held, scales.x) == stocks).all() for stocks in self.species]
        self.primary = np.array(closed, dtype=bool)
        found = [attractor(model, "equilibrium", x) for x in equilibria if self._lacks(x).any()]
        fates = merged(self._simulated(equilibria), scales.x)
        self.unbounded = any(fate.kind == "unbounded" for fate in fates)
        found += [fate for fate in fates if fate.kind in ("cycle", "oscillation")]
        self.sets = [self._assessed(item) for item in found]

    def _species(self) -> list[Mask]:
        model, size = self.model, self.scales.x
        points = size * (0.1 + spread(2, model.n)[1]) * np.where(np.eye(model.n), TRACE, 1.0)
        feeds = np.nan_to_num(np.einsum("iij->ij", model.linearisation(points))) * size / size[:, None]
        can_vanish = np.asarray(self.faces.any(axis=0))
        reach = (np.abs(feeds) > _FEEDS * self.scales.rate) & can_vanish & can_vanish[:, None]
        reach |= np.eye(model.n, dtype=bool)
        for _ in range(model.n.bit_length()):
            reach = reach @ reach
        return list({row.tobytes(): row for row in (reach & reach.T)[can_vanish]}.values())

    def _lacks(self, x: Array) -> Mask:
        return np.array([not x[stocks].any() for stocks in self.species], dtype=bool)

    def _simulated(self, equilibria: Array) -> list[Attractor]:
        """Where paths within the faces lead."""
        model, found = self.model, list[Attractor]()
        generic = sample_starts(model, stock_sizes(equilibria, self.scales), 1)[0]
        lacking = (x for x in equilibria[::-1] if self._lacks(x).any())
        starts = [start for x in lacking for start in beside(model, x, self.scales.x)][:_MOST_FACES]
        starts += [np.where(face, 0.0, generic) for face in self.faces[:_MOST_FACES] if not face.all()]
        for start in starts:
            found.append(settle(model, start, self.scales, found, _BUDGET)[0])
        return found

    def _assessed(self, item: Attractor) -> BoundarySet:
        model, size, x = self.model, self.scales.x, item._x
        lacking, points = self._lacks(x), nudged(item._points(), size)
        smooth = item.kind != "equilibrium" or is_smooth(model, x, size)
        jacobians = np.nan_to_num(model.linearisation(points))
        rates = np.full((1, len(self.species)), np.nan) if smooth else self._measured(x)
        for k in np.flatnonzero(lacking & smooth):
            stocks = self.species[k]
            if item.cycle:
                exponents = exponents_across(model, item.cycle._chart, item.cycle._orbit, stocks)
                rates[:, k] = exponents.real.max() / item.cycle.period
            else:
                rates[:, k] = abscissa(jacobians[:, stocks][..., stocks]).mean()
        rates[np.abs(rates) < _NEUTRAL * self.scales.rate] = 0.0
        if item.cycle:
            inside = exponents_within(model, item.cycle._chart, item.cycle._orbit)[1].real.max() < 0
        else:
            block = jacobians[0][np.ix_(x != 0, x != 0)]
            inside = item.kind == "oscillation" or not block.size or classify(spectrum(block)) == "stable"
        invasions = (
            Invasion(names_of(model, stocks), float(r[0]) if smooth else None)
            for stocks, r, absent in zip(self.species, rates.T, lacking, strict=True)
            if absent
        )
        return BoundarySet(item, bool(inside), tuple(invasions), rates)

    def _measured(self, x: Array) -> Array:
        """Where there is no Jacobian: the growth of the absent species in simulations, from several mixes."""
        model, length, rows = self.model, _LENGTH / self.scales.rate, []
        # Each absent stock starts at 10⁻¹⁷ to 10⁻¹³ of its scale.
        for mix in 10 ** (4 * spread(_MIXES, model.n) - 17):
            start = np.where(x == 0, mix * self.scales.x, x)
            chart = chart_at(model, start, self.scales.x)
            path = Flow(model, chart, self.scales.rate).run(chart.z(start), length)
            # Until a stock is so rare that its share among the absent ones is lost.
            path = np.zeros((1, model.n)) if path is None else path
            gain = path[(path.min(axis=1) < _LOST).argmax() or -1] - path[0]
            rows.append([gain[stocks].max() / length for stocks in self.species])
        return np.where(self._lacks(x), np.reshape(rows, (_MIXES, -1)), np.nan)

    def saturated(self) -> list[BoundarySet]:
        """The sets that no absent species can invade, those that attract on every side first."""
        found = [item for item in self.sets if (np.nan_to_num(item._rates, nan=-1.0) < 0).all(axis=1).any()]
        return sorted(found, key=lambda item: not item.stable_in_face)

    def repels(self) -> bool:
        """Hofbauer's criterion, after setting aside each species that invades wherever it is absent."""
        rates = np.vstack([np.empty((0, len(self.species))), *(item._rates for item in self.sets)])
        rates = rates[:, self.primary]
        rates = rates[~np.isnan(rates).all(axis=1)]
        while len(rates):
            safe = (np.nan_to_num(rates, nan=1.0) > 0).all(axis=0) & ~np.isnan(rates).all(axis=0)
            if not safe.any():
                return _weights_exist(np.nan_to_num(rates))
            rates = rates[np.isnan(rates[:, safe]).all(axis=1)]
        return True

    def growth_error(self) -> float | None:
        """The worst gap between an invasion rate and the growth of a rare invader in a simulation."""
        sets = sorted(self.sets, key=lambda item: item.attractor.cycle is None)[:_MOST_FACES]
        errors = [
            error
            for item in sets
            if len(item._rates) == 1 and item.attractor.kind != "oscillation"
            for stocks, rate in zip(self.species, item._rates[0], strict=True)
            if not np.isnan(rate)
            for error in self._growth_error(item.attractor, stocks, rate)
        ]
        return max(errors, default=None)

    def _growth_error(self, item: Attractor, stocks: Mask, rate: float) -> Iterator[float]:
        model, size = self.model, self.scales.x
        x = item._points()[0].copy()
        length = item.cycle.period if item.cycle else 1 / max(abs(rate), self.scales.rate)
        if item.cycle and (stocks.sum() > 1 or abs(rate) * length > _STAYS_RARE):
            return  # the invader's mix of stages is not known, or it would not stay rare
        values, vectors = np.linalg.eig(model.balanced(x, size)[np.ix_(stocks, stocks)])
        mix = np.abs(vectors[:, values.real.argmax()])
        x[stocks] = _INVADER * size[stocks] * np.maximum(mix, _LEAST_SHARE)
        chart, i = chart_at(model, x, size), np.flatnonzero(stocks)[mix.argmax()]
        path = Flow(model, chart, self.scales.rate).run(chart.z(x), length, 1, TIGHT)
        if chart.logarithmic[i]:
            yield np.inf if path is None else float(abs(path[-1, i] - path[0, i] - rate * length))


def _weights_exist(rates: Array) -> bool:
    from scipy.optimize import linprog

    rows = rates / (np.abs(rates).max(axis=1, keepdims=True) + TINY)
    count = rows.shape[1]
    # Maximise the least weighted sum.
    goal, sums = np.append(np.zeros(count), -1.0), np.column_stack([-rows, np.ones(len(rows))])
    best = linprog(goal, A_ub=sums, b_ub=np.zeros(len(rows)), bounds=[(0, 1)] * count + [(None, 1)])
    return bool(best.success and (rows @ best.x[:-1]).min() > _POSITIVE)
