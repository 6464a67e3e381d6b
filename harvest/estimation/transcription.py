"""The fit as one nonlinear programme, in which the path is an unknown beside the parameters.

    minimise   Σᵢ ½ log 2πvᵢ + ½ eᵢ²/vᵢ + ½ Σ (prior residuals)²,     vᵢ = (factorᵢ·σ)² + (standard errorᵢ)²
    such that  the path obeys the model on every piece, and each effort takes its interval's catch.

eᵢ is the observation less the model's value, or the same of their logarithms. A map's pieces are its periods.
In continuous time each is one step of Radau collocation, which is of order 9 and does not mind a path that is
unstable, as those under a given catch are. The polynomial is in the logarithm of a stock that cannot reach
zero, and otherwise in the stock.

The variables w are the unknowns, log σ of each series, the logarithm of each effort that a catch decides,
and the states at every node. The data d switch rows off and shift them, so one programme serves every refit.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from harvest.estimation.mesh import END, INSIDE, MEAN, START, Mesh
from harvest.model import Array, Batch, column
from harvest.optimal.dynamic.discretise.radau import DEGREE, Radau

LEAST_SIGMA = 1e-4  # of a series' size: data that the model fits exactly would otherwise have no best σ
_STEEPEST, _WALL = 100.0, 100.0  # the factor by which a stock may fall in the first period; and a stiffness


class Data(NamedTuple):
    """Symbols or numbers."""

    seen: Any  # (observations,): 1, or 0 for one that is hidden
    shifts: Any  # (observations + priors,): added to the standardised residuals
    fished: Any  # (catches,): 1, or 0 for one that is not taken


class Path(NamedTuple):
    """Of one solution or, along a first axis, of several."""

    x: Array  # (K + 1, states)
    u: Array  # (K, efforts)
    watched: Array  # (watched, K·3)
    expected: Array  # (observations,)
    errors: Array  # eᵢ
    deviations: Array  # √vᵢ
    sigma: Array  # (series,)


class Transcription:
    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.problem = mesh, mesh.problem
        problem, records = self.problem, self.problem.records
        self.taken = [(f, row) for f, track in enumerate(records.catches) for row in track.rows if row.value]
        self.spreads = [s for s, series in enumerate(problem.table.series.values()) if series.sigma is None]
        shares = np.ones(1) if problem.discrete else Radau(DEGREE).nodes
        self.times = (mesh.knots[:-1, None] + mesh.lengths[:, None] * shares).ravel()  # of the nodes
        self.nodes = len(self.times)
        sizes = (len(problem.unknowns), len(self.spreads), len(self.taken), self.nodes * problem.model.n)
        self.theta, log_sigma, log_u, z = (
            ca.SX.sym(name, size) for name, size in zip("θσuz", sizes, strict=True)
        )
        self.w, self.free = ca.vertcat(self.theta, log_sigma, log_u, z), sizes[0] + sizes[1]
        counts = (len(mesh.rows), len(mesh.rows) + problem.priors.numel(), len(self.taken))
        self.data = Data(*(ca.SX.sym("d", count) for count in counts))
        self.whole = Data(np.ones(counts[0]), np.zeros(counts[1]), np.ones(counts[2]))
        self.low, self.high = np.full(self.w.numel(), -np.inf), np.full(self.w.numel(), np.inf)
        self.low[: sizes[0]], self.high[: sizes[0]] = np.array([u[-2:] for u in problem.unknowns]).T

        self.p = problem.p(self.theta)
        initial, held, self.priors = ca.substitute(
            [problem.initial, problem.held, problem.priors], [problem.equations.p], [self.p]
        )
        self.u = self._efforts(held, log_u)
        self._collocate(initial, ca.reshape(z, problem.model.n, self.nodes))
        caught = problem.parts(self.watched[:, MEAN::3])[1]
        totals = [
            caught[f, k] @ mesh.lengths[k] / row.value
            for f, row in self.taken
            for k in [mesh.within(*row[:2])]
        ]
        fished = self.data.fished
        self.shortfalls = ca.log(fished * column(totals) + (1 - fished) * ca.exp(log_u))
        self._observe(log_sigma)
        self.objective += (strain := self._strain(initial))
        self.constraints = ca.vertcat(self.defects, self.shortfalls)
        outputs = [self.x.T, self.u.T, self.watched, self.expected, self.errors, self.deviations, self.sigma]
        self._value = Batch([self.w, *self.data], [self.objective, strain])
        self._path = Batch([self.w, fished], outputs, matrices=(0, 1, 2))

    def _efforts(self, held: Any, log_u: Any) -> Any:
        """(efforts, K)."""
        mesh, records, driven = self.mesh, self.problem.records, self.problem.driven
        u = ca.repmat(held, 1, len(mesh.lengths))
        for j, track in zip(driven, (*records.catches, *records.efforts), strict=True):
            for row in track.rows:
                u[j, mesh.within(*row[:2])] = row.value if track in records.efforts else 0.0
        for i, (f, row) in enumerate(self.taken):
            u[driven[f], mesh.within(*row[:2])] = self.data.fished[i] * ca.exp(log_u[i])
        return u

    def _collocate(self, initial: Any, z: Any) -> None:
        problem, mesh, n = self.problem, self.mesh, self.problem.model.n
        flows, radau = problem.flows.function, Radau(DEGREE)
        levels = ca.vertcat(*(state.level(z[i, :]) for i, state in enumerate(problem.states)))
        count = self.nodes // len(mesh.lengths)
        self.x = ca.horzcat(initial, levels[:, count - 1 :: count])
        units = ca.DM([state.unit for state in problem.states])
        logarithmic = [] if problem.discrete else self._never_zero()
        defects, watched = [], []
        for k, (start, length) in enumerate(zip(mesh.knots, mesh.lengths, strict=False)):
            x = ca.horzcat(self.x[:, k], levels[:, k * count : (k + 1) * count])
            shares = np.array([0.0, 1.0]) if problem.discrete else INSIDE + (1 - 2 * INSIDE) * radau.points
            law, seen = (
                ca.reshape(out, -1, count + 1)
                for out in flows(x, self.u[:, k], ca.DM(start + length * shares).T, self.p)
            )
            size = ca.sqrt(ca.sum2(x**2) / (count + 1) + units**2)
            if problem.discrete:
                defects.append((x[:, 1] - law[:, 0]) / size)
                watched += [seen[:, 0], seen[:, 1], seen[:, 0]]
                continue
            defect = (x @ radau.slopes.T - length * law[:, 1:]) / ca.repmat(size, 1, count)
            for i in logarithmic:
                logs = ca.horzcat(
                    z[i, k * count - 1] if k else ca.log(initial[i]), z[i, k * count : (k + 1) * count]
                )
                defect[i, :] = logs @ radau.slopes.T - length * law[i, 1:] / x[i, 1:]
            # Each node stands for its share of the piece, so that the sum of squares is a mean.
            defects.append(ca.vec(defect * np.tile(np.sqrt(radau.weights), (n, 1))))
            watched += [seen[:, 0], seen[:, -1], seen[:, 1:] @ radau.weights]
        self.defects, self.watched = column(defects), ca.horzcat(*watched)

    def _never_zero(self) -> list[int]:
        """The stocks whose rates vanish with them."""
        problem, n = self.problem, self.problem.model.n
        x = problem.scales.x * (1 - np.eye(n))
        rates = problem.flows(x, problem.scales.u, 0.5, problem.p(problem.first))[0]
        return [i for i in range(n) if not problem.states[i].unit and not abs(rates[i, i]) > 0]

    def _observe(self, log_sigma: Any) -> None:
        mesh, tables = self.mesh, list(self.problem.table.series.values())
        values, given, factors = np.array(
            [(row.value, row.standard_error, row.relative_error) for row in mesh.rows]
        ).T
        self.expected = ca.DM(mesh.reading()) @ ca.vec(self.problem.parts(self.watched)[0].T)
        errors, sigma, sizes = [], [], []
        for s, series in enumerate(tables):
            own = np.flatnonzero(mesh.series == s).tolist()
            lognormal = series.error == "lognormal"
            errors.append(
                np.log(values[own]) - ca.log(self.expected[own])
                if lognormal
                else values[own] - self.expected[own]
            )
            sizes.append(1.0 if lognormal else math.sqrt(np.mean(values[own] ** 2)) or 1.0)
            if series.sigma is not None:
                sigma.append(ca.SX(float(series.sigma)))
            else:
                k = self.spreads.index(s)
                variance = (ca.exp(2 * log_sigma[k]) + LEAST_SIGMA**2) * sizes[-1] ** 2
                if given[own].all():  # σ may then be zero, which a limit allows it to leave again
                    self.low[self.theta.numel() + k] = 0.0
                    variance = (ca.expm1(2 * log_sigma[k]) + LEAST_SIGMA**2) * np.mean(given[own] ** 2)
                sigma.append(ca.sqrt(variance) / factors[own].mean())
        self.errors, self.sigma, self.sizes = column(errors), column(sigma), np.array(sizes)[mesh.series]
        self.deviations = ca.sqrt((self.sigma[mesh.series.tolist(), 0] * factors) ** 2 + given**2)
        residuals = ca.vertcat(self.errors / self.deviations, self.priors) + self.data.shifts
        weights = ca.vertcat(self.data.seen, ca.DM.ones(self.priors.numel()))
        constants = ca.dot(self.data.seen, ca.log(math.sqrt(2 * math.pi) * self.deviations))
        self.objective = ca.dot(weights, residuals**2) / 2 + constants

    def _strain(self, initial: Any) -> Any:
        """A wall against a first stock that runs off upwards, which no mesh could follow as it falls."""
        problem, later = self.problem, self.x[:, self.mesh.knot(self.mesh.period)]
        falls = (
            ca.log(initial[i] / later[i] / _STEEPEST)
            for i, state in enumerate(problem.states)
            if not problem.discrete and not state.unit and ca.depends_on(initial[i], self.theta)
        )
        return sum((_WALL * ca.fmax(fall, 0) ** 3 for fall in falls), ca.SX(0))

    def strain(self, w: Array) -> float:
        return float(self._value(w[: self.w.numel()], *self.whole)[1][0])

    def path(self, w: Array, data: Data | None = None) -> Path:
        return Path(*self._path(w[..., : self.w.numel()], (data or self.whole).fished))

    def value(self, w: Array) -> float:
        """The objective, whether or not the path obeys the model."""
        return float(self._value(w, *self.whole)[0][0])

    def lately(self, values: Any) -> Any:
        """The mean over the last period of some rows, symbols or numbers, with a column for each piece."""
        mesh = self.mesh
        return values[:, mesh.last[0] :] @ (mesh.lengths[mesh.last] / mesh.period)

    def stocks(self, watched: Any) -> tuple[Any, Any, Any]:
        """From one path: each stock at the knots, and its mean and its catch rate on the pieces."""
        *_, biomass, catch = self.problem.parts(watched)
        join = ca.horzcat if isinstance(watched, ca.SX) else lambda *parts: np.hstack(parts)
        count = biomass.shape[1]
        at_knots = join(biomass[:, START::3], biomass[:, count - 3 + END : count - 2 + END])
        return at_knots, biomass[:, MEAN::3], catch[:, MEAN::3]
