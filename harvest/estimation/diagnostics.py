"""The checklist that users of surplus-production models expect.

Mohn's ρ is the mean over refits without the last periods of (refit − full)/full, for the stock at the end of
each refit's data. MASE is the mean error in predicting the first hidden observation, given the catches, over
that of repeating the one before.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np
from scipy import special

from harvest.estimation.records import FEWEST, SAME_TIME
from harvest.estimation.result import Curve, Diagnostic, StockStatus
from harvest.estimation.solver import Point, Programme
from harvest.estimation.transcription import Data, Transcription
from harvest.model import Array

_SIGNIFICANT, _LIKELY = 0.05, "p above 0.05"
_FEWEST_TESTED, _LAGS = 8, 4
_FORCED = 1e-6  # a t below this is no test: a catchability of its own makes a series' mean residual zero
_PEELS, _RHO = 5, (-0.15, 0.20)  # the band for long-lived stocks
_WIDEST = 10.0  # the ratio of a status's limits


def _normality(e: Array) -> float:
    """The p-value of Shapiro and Francia's test, by Royston's approximation."""
    n = len(e)
    scores = special.ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))
    u, v = math.log(n), math.log(math.log(n))
    mean, deviation = -1.2725 + 1.0521 * (v - u), 1.0308 - 0.26758 * (v + 2 / u)
    return float(special.ndtr((mean - np.log(1 - np.corrcoef(np.sort(e), scores)[0, 1] ** 2)) / deviation))


def _runs(e: Array) -> float:
    """The p-value of Wald and Wolfowitz's test, against too few runs of one sign."""
    n, mixed, runs = len(e), 2 * (e > 0).sum() * (e <= 0).sum(), 1 + np.count_nonzero(np.diff(e > 0))
    if not mixed:
        return 0.0
    return float(special.ndtr((runs - 1 - mixed / n) / np.sqrt(mixed * (mixed - n) / (n**2 * (n - 1)))))


def residual_tests(name: str, e: Array) -> Iterator[Diagnostic]:
    """Student's t for bias, Ljung and Box's for autocorrelation, runs, and normality."""
    n, centred, values = len(e), e - e.mean(), [math.nan] * 4
    if n >= _FEWEST_TESTED:
        lags = range(1, min(_LAGS, n // 4) + 1)
        q = n * (n + 2) * sum((centred[k:] @ centred[:-k] / (centred @ centred)) ** 2 / (n - k) for k in lags)
        t = abs(e.mean()) / e.std(ddof=1) * math.sqrt(n)
        bias = 2 * special.stdtr(n - 1, -t) if t > _FORCED else math.nan
        values = [float(bias), float(special.chdtrc(len(lags), q)), _runs(e), _normality(e)]
    for test, p in zip(("bias", "autocorrelation", "runs", "normality"), values, strict=True):
        yield _line(test, name, p, _LIKELY, p > _SIGNIFICANT)


def _line(test: str, subject: str, value: float, wanted: str, passed: bool) -> Diagnostic:
    known = not math.isnan(value)
    return Diagnostic(test, subject, float(value) if known else None, wanted, bool(passed) if known else None)


def precision_tests(stocks: Mapping[str, StockStatus]) -> Iterator[Diagnostic]:
    for name, stock in stocks.items():
        for test, found in (("B/B_MSY", stock.b_over_b_msy), ("F/F_MSY", stock.f_over_f_msy)):
            if found and found.value and found.profiled:
                ratio = found.high / found.low if found.high and found.low else math.inf
                yield _line(
                    f"width of {test}", name, ratio, f"limits within a factor of {_WIDEST:g}", ratio < _WIDEST
                )


def shape_test(name: str, share: float) -> Diagnostic:
    return _line("B_MSY/K", name, share, "from 0.1 to 0.9", 0.1 <= share <= 0.9)


class Refits:
    def __init__(self, programme: Programme, best: Point) -> None:
        self.programme, self.best, self.nlp = programme, best, programme.nlp
        mesh = self.nlp.mesh
        self.times = np.array([row.time - mesh.problem.records.origin for row in mesh.rows])
        self.cuts = [mesh.knots[-1] - k * mesh.period for k in range(1, _PEELS + 1)]

    def _refit(self, start: Point, cut: float, fished_until: float) -> tuple[Point, Data] | None:
        nlp = self.nlp
        seen = self.times < cut - SAME_TIME
        if seen.sum() < nlp.free + FEWEST:
            return None
        # A series with too little left keeps its σ.
        few = [k for k, s in enumerate(nlp.spreads) if seen[nlp.mesh.series == s].sum() < 2 * FEWEST]
        pins = {j: self.best.w[j] for j in (nlp.theta.numel() + k for k in few)}
        data = Data(1.0 * seen, nlp.whole.shifts, fished_before(nlp, fished_until))
        found = self.programme.solve(start, pins, data)
        return (found, data) if found else None

    def retrospective(self) -> tuple[list[Diagnostic], dict[str, Curve]]:
        nlp, mesh, start = self.nlp, self.nlp.mesh, self.best
        names, full = levels(nlp, self.best.w)
        errors, curves = [], {}
        for cut in self.cuts:
            if not (found := self._refit(start, cut, cut)):
                break
            start, k = found[0], mesh.knot(cut)
            own = levels(nlp, start.w, found[1])[1]
            errors.append(own[:, k] / full[:, k] - 1)
            times = mesh.knots[: k + 1] + nlp.problem.records.origin
            curves[f"{times[-1]:g}"] = Curve(times, own[:, : k + 1])
        rho = np.mean(errors, axis=0) if len(errors) == _PEELS else np.full(len(names), np.nan)
        wanted = f"from {_RHO[0]:g} to {_RHO[1]:g}".replace("-", "−")
        return [
            _line("Mohn's ρ", n, r, wanted, _RHO[0] <= r <= _RHO[1]) for n, r in zip(names, rho, strict=True)
        ], curves

    def hindcast(self) -> Iterator[Diagnostic]:
        nlp, mesh, start = self.nlp, self.nlp.mesh, self.best
        values, errors = np.array([row.value for row in mesh.rows]), np.full(len(mesh.rows), np.nan)
        # The last period that has an observation is the first to be hidden.
        latest = math.floor(self.times.max() / mesh.period + SAME_TIME) * mesh.period
        for cut in latest - mesh.period * np.arange(_PEELS):
            if not (found := self._refit(start, cut, cut + mesh.period)):
                break
            start, hidden = found[0], (found[1].seen == 0) & (self.times < cut + mesh.period - SAME_TIME)
            errors[hidden] = nlp.path(start.w, found[1]).errors[hidden]
        for s, (name, series) in enumerate(nlp.problem.table.series.items()):
            own = mesh.series == s
            steps = np.diff(np.log(values[own]) if series.error == "lognormal" else values[own])
            tried = np.isfinite(errors[own][1:])
            ratio = (
                np.abs(errors[own][1:][tried]).sum() / np.abs(steps[tried]).sum()
                if tried.sum() > 1
                else np.nan
            )
            yield _line("hindcast MASE", name, ratio, "below 1", ratio < 1)


def fished_before(nlp: Transcription, time: float) -> Array:
    return np.array([row.start < time - SAME_TIME for _, row in nlp.taken], dtype=float)


def levels(nlp: Transcription, w: Array, data: Data | None = None) -> tuple[list[str], Array]:
    """The stocks or, where nothing is caught, the states: their names, and (stocks, K + 1)."""
    path, problem = nlp.path(w, data), nlp.problem
    if problem.stocks:
        return [stock.name for stock in problem.stocks], nlp.stocks(path.watched)[0]
    return problem.shown, path.x.T[: len(problem.shown)]
