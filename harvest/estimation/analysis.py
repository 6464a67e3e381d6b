"""A model fitted to data, with its evidence, what the data cannot tell, and the advice that follows."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from harvest.case.access import spec_of
from harvest.case.case import Case
from harvest.errors import Failure
from harvest.estimation import diagnostics, figures, outlook, replay, unknown
from harvest.estimation.fitted import fitted_case
from harvest.estimation.intervals import Intervals
from harvest.estimation.mesh import Mesh
from harvest.estimation.problem import Problem
from harvest.estimation.profiles import LEVEL, BetterFit
from harvest.estimation.records import records_of
from harvest.estimation.result import CatchOption, Estimate, FitResult as FitResult, Optimum, StockStatus
from harvest.estimation.solver import Point, Programme
from harvest.estimation.starts import AGREEING, SAME_FIT, Starts, agreeing, carried
from harvest.estimation.transcription import LEAST_SIGMA, Transcription
from harvest.model import Array
from harvest.results import Check, analysis, verdict

_REPLAY, _AIM = 1e-6, 0.1  # the error allowed in the likelihood and in a catch; and the share of it aimed at
_AT_LIMITS = 1e-5  # a piece's error at a limit, which moves that by about a hundredth of a percent
_AT_BEST = 1e-9  # that at which a piece is cut, where the best fit's replay is out
_ROUNDS, _FINEST, _MOST_ADDED = (
    4,
    10,
    300,
)  # meshes; and the pieces of the last, over and beyond those of the first
_NEARLY = 0.05  # an error in the likelihood within which a finer mesh has the same optima
_VAGUE = 30.0  # the standard error of a logarithm
_RESTARTS = 4  # from better fits that the profiles find
_STATIONARY = 1e-5  # the slope of the objective times the variable's standard error
_OUTLOOK = 1e-4  # the error of the step to the next period
_UNSOLVED = 0.02  # the share of the draws that may be lost
_ROUGH, _FOR_STUDIES = 64, 1024  # draws: where nothing is verified anyway; and for [uncertainty] and [rules]


class _Found(NamedTuple):
    optima: list[Point]  # that the starts led to
    intervals: Intervals
    checks: list[Check]


def _without_solution(starts: Starts) -> Exception:
    """Name the first catch that no values allow, by halving; or else say what else may be wrong."""
    nlp = starts.nlp
    times = sorted({row.start for _, row in nlp.taken})

    def possible(count: int) -> bool:
        until = times[count] if count < len(times) else np.inf
        data = nlp.whole._replace(fished=diagnostics.fished_before(nlp, until))
        return any(point for point, _ in zip(starts.fits(data), range(AGREEING), strict=False))

    low, high = 0, len(times)
    if times and possible(0):
        while high - low > 1:
            low, high = (middle, high) if possible(middle := (low + high) // 2) else (low, middle)
        f, row = max(
            ((f, row) for f, row in nlp.taken if row.start == times[low]), key=lambda pair: pair[1].value
        )
        cause = (
            f"the stock cannot give {row.value:g} in {row.time:g} after the catches before it, for any values"
        )
        cause += " that were found; check the number, and the parameters that are fixed or limited"
        return nlp.problem.records.catches[f].column.error(cause, row.cell)
    return Failure(
        "No start led to a fit. Check that every series' formula is above zero under a lognormal error, and "
        "that the model is smooth and defined at the first values."
    )


def _profiled(starts: Starts, optima: list[Point]) -> Intervals:
    programme, best = starts.programme, optima[0]
    for _ in range(_RESTARTS):
        try:
            return Intervals(programme, best, [*optima, *starts.leaps(best, LEVEL)])
        except BetterFit as better:
            if not (found := programme.solve(programme.start(better.point.w[: programme.size]))):
                break
            best = found
    raise Failure(
        "The fit kept improving as it was profiled, and has no best value. Estimate less, or add priors."
    )


def _checks(
    optima: list[Point], intervals: Intervals, replayed: tuple[float, float], at_limits: float
) -> list[Check]:
    programme, best = intervals.programme, intervals.best
    inside = np.flatnonzero(~programme.on_limits(best.w)[: programme.nlp.free]).tolist()
    slopes = [abs(best.slopes[j]) * min(programme.deviation(best, j), 1.0) for j in inside]
    return [
        Check("a replay in another integrator gives the same likelihood", replayed[0], _REPLAY),
        *[Check("the replay takes every catch", replayed[1], _REPLAY)]
        * bool(intervals.problem.records.catches),
        Check("the slopes vanish, at a minimum", float(np.max(slopes, initial=0.0)), _STATIONARY),
        Check(f"starts short of {AGREEING} that find this fit", max(AGREEING - agreeing(optima, best), 0), 0),
        Check("the fits at the intervals' limits replay too", at_limits, _AT_LIMITS),
    ]


def _limit_errors(intervals: Intervals) -> Array:
    """The worst of any limit, by piece. A limit that does not replay is withdrawn."""
    sides = [
        side for each in intervals.profiles.values() for side in each.sides.values() if side.end == "closed"
    ]
    errors = replay.piece_errors(intervals.programme.nlp, [side.last for side in sides])
    for side, own in zip(sides, errors, strict=True):
        side.end = "closed" if own.max() <= _AT_LIMITS else "lost"
    return errors.max(axis=0, initial=0.0)


def _search(problem: Problem) -> _Found:
    """On ever finer meshes, until the replay agrees."""
    mesh, optima, coarse = Mesh(problem), list[Point](), None
    most = min(_FINEST * len(mesh.lengths), len(mesh.lengths) + _MOST_ADDED)
    for rounds in itertools.count(1):
        starts = Starts(programme := Programme(nlp := Transcription(mesh)))
        optima = (coarse and carried(optima, coarse, programme)) or starts.search()
        if not optima:
            raise _without_solution(starts)
        error = np.max(replayed := replay.replayed(nlp, optima[0].w))
        coarse = nlp if error <= _NEARLY else None
        # Where an estimate runs off nothing can be verified, and no mesh may be fine enough.
        vague = not all(programme.deviation(optima[0], j) < _VAGUE for j in range(len(problem.unknowns)))
        vague |= nlp.strain(optima[0].w) > 0
        last = problem.discrete or rounds == _ROUNDS or (vague and rounds > (not coarse))
        if not error <= _AIM * _REPLAY and not last:
            errors = replay.piece_errors(nlp, optima[:1])[0]
            mesh = mesh.refined(errors / min(_AT_BEST, errors.max() * _AIM))
            if len(mesh.lengths) <= most:
                continue
        intervals = _profiled(starts, optima)
        errors = _limit_errors(intervals)
        replayed = replayed if intervals.best is optima[0] else replay.replayed(nlp, intervals.best.w)
        if last or errors.max() <= _AT_LIMITS or (intervals.unbounded and rounds > 1):
            break
        if len((mesh := nlp.mesh.refined(errors / (_AIM * _AT_LIMITS))).lengths) > most:
            break
    return _Found(optima, intervals, _checks(optima, intervals, replayed, float(errors.max())))


def _stocks(intervals: Intervals, biomass: Array, caught: Array) -> Iterator[tuple[str, StockStatus]]:
    for s, stock in enumerate(intervals.problem.stocks):
        reference, status, pressure, msy = (
            intervals.estimate((kind, stock.name)) for kind in ("biomass", "status", "pressure", "msy")
        )
        if status and not caught[s] and not stock.catch.is_zero():
            pressure = Estimate(0.0, 0.0, 0.0)
        yield stock.name, StockStatus(float(biomass[s]), reference, status, pressure, msy)


def _other_optima(problem: Problem, optima: list[Point], best: Point) -> Iterator[Optimum]:
    reached = best.value
    for point in optima:
        if point.value > reached + SAME_FIT * 100 and point.value < best.value + 3 * LEVEL:
            reached = point.value
            yield Optimum(point.value, problem.values(point.w))


def _joint(nlp: Transcription, w: Array, states: dict[str, int]) -> dict[str, Array]:
    problem, x = nlp.problem, nlp.path(w).x[:, -1]
    draws = {
        u.name: u.coordinate.level(w[:, k]) for k, u in enumerate(problem.unknowns) if u.name == u.parameter
    }
    return draws | {f"states.{name}.initial": x[:, i] for name, i in states.items()}


def _correlations(problem: Problem, w: Array) -> dict[str, dict[str, float]]:
    names = [each.name for each in problem.unknowns]
    ranks = np.atleast_2d(np.corrcoef(w[:, : len(names)].argsort(axis=0).argsort(axis=0).T))
    return {name: dict(zip(names, row, strict=True)) for name, row in zip(names, ranks.tolist(), strict=True)}


@analysis(FitResult, kinds=("discrete",), fitted=False)
@np.errstate(all="ignore")
def fit(case: Case) -> FitResult:
    """Estimate what the case's [fit] lists, by maximum likelihood. The result's `case` has the values."""
    records = records_of(case)
    problem, spec = Problem(case, records), spec_of(case)
    optima, intervals, checks = _search(problem)
    best, msy, table = intervals.best, intervals.msy, problem.table
    nlp = intervals.programme.nlp
    path, values = nlp.path(best.w), problem.values(best.w)
    biomass, _, caught = nlp.stocks(path.watched)
    last, efforts = nlp.lately(caught) * nlp.mesh.period, nlp.lately(path.u.T)
    fitted = fitted_case(problem, values, path.x[-1], efforts)
    stocks, verdicts = dict(_stocks(intervals, biomass[:, -1], last)), unknown.judge(intervals)
    exact = [
        name
        for s, name in enumerate(table.series)
        if s in nlp.spreads and (path.deviations < 2 * LEAST_SIGMA * nlp.sizes)[nlp.mesh.series == s].all()
    ]
    doubts = verdicts.doubts + [
        f"The model fits {name} exactly, so its error is unknown; give its sigma." for name in exact
    ]

    source = (msy.programme, msy.best) if msy else (intervals.programme, best)
    studied = any(getattr(spec, name, None) for name in ("uncertainty", "rules"))
    own = table.draws if verdicts.identified else min(table.draws, _ROUGH)
    count = max(own, _FOR_STUDIES * studied * verdicts.identified) if intervals.attained else 0
    joint = outlook.drawn(*source, count, table.seed)
    draws, options = joint[:own], list[CatchOption]()
    if count:
        checks.append(Check("share of the draws that could not be fitted", 1 - len(joint) / count, _UNSOLVED))
    if len(draws) and problem.stocks:
        now = outlook.Outlook(nlp, source[1].w[None], msy)
        optimal = dict(enumerate(each.value for each in intervals.efforts.get("static", {}).values()))
        options = list(outlook.options(now, outlook.Outlook(nlp, draws, msy), last, optimal))
        checks.append(Check("the step to the next period agrees with the replay", now.error(), _OUTLOOK))

    series, curves = figures.series(nlp, best.w, draws), figures.curves(intervals, source[1].w, draws)
    refits = diagnostics.Refits(intervals.programme, best)
    drift, curves["refit"] = refits.retrospective()
    checklist = [
        line for name, each in series.items() for line in diagnostics.residual_tests(name, each.residuals)
    ]
    checklist += [*drift, *refits.hindcast(), *diagnostics.precision_tests(stocks)]
    for name, growth in curves["growth"].items():
        checklist.append(diagnostics.shape_test(name, growth.x[growth.y.argmax()] / growth.x.max()))

    judged, cautions = (
        verdict(checks, doubts),
        (*records.notes, *problem.cautions, *unknown.idle_settings(problem), *fitted.cautions),
    )
    nll = replay.likelihood(nlp, path.expected, path.deviations)
    inherited = verdicts.inherited or (
        "It rests on a fit that is unverified." if judged["message"] else fitted.doubt
    )
    return FitResult(
        **judged,
        notes=(*cautions, *verdicts.notes, *intervals.notes, *fitted.notes),
        estimates={name: found for name in values if (found := intervals.estimate(("estimate", name)))},
        sigma=dict(zip(table.series, path.sigma.tolist(), strict=True)),
        nll=nll,
        penalty=float(np.sum(problem.at(problem.priors, best.w[: len(values)]) ** 2) / 2),
        identified=verdicts.identified,
        unknown=verdicts.unknown,
        remedies=verdicts.remedies,
        msy=intervals.estimate(("msy", "")),
        stocks=stocks,
        optimal_effort=intervals.efforts.get("static", {}),
        golden_rule_effort=intervals.efforts.get("golden", {}),
        catch_options=tuple(options),
        diagnostics=tuple(checklist),
        correlations=_correlations(problem, draws) if len(draws) > 2 else {},
        other_optima=tuple(_other_optima(problem, optima, best)),
        start=records.origin,
        end=records.origin + records.end,
        state={name: float(path.x[-1, i]) for name, i in fitted.states.items()},
        efforts=problem.model.by_effort(efforts),
        observations=len(nlp.mesh.rows),
        draws=len(draws),
        _fitted=fitted.case,
        _inherited=inherited,
        _cautions=cautions,
        _initial=problem.model.by_state(path.x[0]),
        _tables=records.tables,
        _draws=_joint(nlp, joint, fitted.states) if len(joint) > 1 else {},
        _series=series,
        _curves=curves,
        _case=case,
    )
