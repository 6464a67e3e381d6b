"""How far to trust the static optimum when its parameters are uncertain."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from harvest.case.access import draws_of, error_at, fit_of, require, spec_of
from harvest.case.case import Case
from harvest.case.schema.study import Uncertainty
from harvest.ecology.equilibria import roots
from harvest.errors import CaseError, Failure
from harvest.model.batch import Array
from harvest.model.coordinates import nudged
from harvest.model.model import Model, model_of
from harvest.model.stability import classify
from harvest.optimal.static.analysis import optimum, searched
from harvest.optimal.static.lasting import lasting
from harvest.optimal.static.surface import extent
from harvest.progress import progress
from harvest.results import Check, Record, Result, analysis, verdict
from harvest.study.exposure import BREACH, FATES, LOST, SAFE, TIPPED, UNSTABLE, Fates, Futures
from harvest.study.rows import Columns, Rows
from harvest.study.sampling import Draws, drawn
from harvest.study.solve import Solver, solver_for
from harvest.study.workers import Workers, workers_for
from harvest.threads import giving_way

_RECHECKED = 64  # samples whose fates are found again by another method
_AGREE = 1e-6  # two profits, over the largest: the accuracy of an equilibrium beside a fold


@dataclass(frozen=True)
class Interval(Record):
    """`low` and `high` are the 5th and 95th percentiles."""

    mean: float
    low: float
    median: float
    high: float


@dataclass(frozen=True)
class Exposure(Record):
    """Constant efforts held in every sample. The probabilities are shares of the samples."""

    efforts: Mapping[str, float]
    profit: Interval  # its mean is the expected profit
    risk: float  # of losing a stock or stability: the sum of the next two
    stock_lost: float
    unstable: float
    constraint_broken: float  # though the stocks are all there, and stable
    standard_error: float | None = None  # of the expected profit, were the samples drawn at random


@dataclass(frozen=True)
class Profile(Record):
    """Risk and expected profit as one effort varies, the others being at their recommended values."""

    effort: str
    levels: Array
    risk: Array
    profit: Array


@dataclass(frozen=True, kw_only=True)
class UncertaintyResult(Result):
    samples: int = 0
    seed: int = 0
    risk_limit: float | None = None
    efforts: Mapping[str, Interval] = field(default_factory=dict)  # of the samples' verified optima
    profit: Interval | None = None
    without_optimum: float | None = None  # the share of samples for which none was found
    nominal: Exposure | None = None  # of the optimum at the case's own values
    robust: Exposure | None = None  # the best within the risk limit; None if no effort is
    fresh_risk: float | None = None  # the share of a second sample in which `robust` goes wrong
    bounded: bool = False  # whether every sample's optimum had the branch and bound
    _columns: Columns = field(default_factory=dict, repr=False, compare=False)  # by sample
    _joint: tuple[str, ...] = field(default=(), repr=False, compare=False)  # the names of given draws
    _fates: tuple[str, ...] = field(default=(), repr=False, compare=False)  # of the nominal optimum
    _profile: Profile | None = field(default=None, repr=False, compare=False)


def _interval(values: Array) -> Interval:
    return Interval(float(values.mean()), *map(float, np.quantile(values, [0.05, 0.5, 0.95])))


def _exposure(model: Model, u: Array, fates: Fates, profit: Array) -> Exposure:
    lost, unstable, broken = (float(np.isin(fates, f).mean()) for f in (LOST, (TIPPED, UNSTABLE), BREACH))
    error = float(profit.std(ddof=1) / math.sqrt(len(profit)))
    return Exposure(model.by_effort(u), _interval(profit), lost + unstable, lost, unstable, broken, error)


def _models(solver: Solver, draws: Array) -> list[Model]:
    try:
        return [lasting(model_of(solver.variant(tuple(values)))) for values in draws.tolist()]
    except CaseError as error:
        problem = error.problems[0]
        cause = f"a sample makes the case invalid ({problem.key}: {problem.cause}); narrow a distribution"
        raise error_at(solver.case, ("uncertainty", "parameters"), cause) from None


def _optima(solver: Solver, draws: Array, workers: Workers) -> Rows:
    rows, tasks = Rows(solver.columns, len(draws)), enumerate(map(tuple, draws.tolist()))
    with giving_way(), contextlib.closing(workers.run(solver, tasks, len(draws))) as answers:
        for done, (index, row) in enumerate(answers, 1):
            rows.add(index, row)
            progress(f"{solver.case.name}: the optimum of each sample", done, len(draws))
    return rows


def _disputed(
    futures: Futures, models: Sequence[Model], u: Array, fates: Fates, profit: Array
) -> tuple[int, int]:
    """In how many samples the ecology's own search disputes the fate of the efforts u, and their profit."""
    absent, size = futures.known.problem.absent, futures.known.problem.size
    chosen = np.argsort(-fates, kind="stable")
    chosen = np.unique([*chosen[: _RECHECKED // 2], *chosen[-_RECHECKED // 2 :]])
    held, fated, priced = [roots.holding(models[k], u) for k in chosen], 0, 0
    for k, model, found in zip(chosen, held, roots.search(held, size, count=24), strict=True):
        if fates[k] == BREACH:  # that search keeps within the states' limits, so it cannot speak for one
            continue
        kept = ((found == 0) == absent)[:, model.x_min >= 0].all(axis=1)
        stable = np.array(
            [classify(model.linear(nudged(x, size), u).spectrum()) == "stable" for x in found], bool
        )
        fated += (stable & kept).any() != (fates[k] in (SAFE, TIPPED)) or (fates[k] == LOST and kept.any())
        earned = model.profit(found, u)[stable] if len(found) else np.empty(0)
        if len(earned := earned[np.isfinite(earned)]):
            priced += not np.abs(earned - profit[k]).min() <= _AGREE * np.abs([*earned, *profit]).max()
    return int(fated), int(priced)


def _held_checks(
    futures: Futures, models: Sequence[Model], held: Array, fates: Fates, profit: Array
) -> list[Check]:
    """Of each row of `held`, whose fates and profits are a column of the others."""
    each = [_disputed(futures, models, u, fates[:, k], profit[:, k]) for k, u in enumerate(held)]
    fated, priced = np.sum(each, axis=0).tolist()
    return [
        Check("fates agree with an independent search", fated, 0),
        Check("profits agree with an independent search", priced, 0),
    ]


def _own_check(rows: Rows, fates: Fates, profit: Array) -> Check:
    """Efforts that are safe in a sample were open to its own search, so they cannot beat what it found."""
    own = rows.numbers[:, -1:]
    beaten = (fates == SAFE) & (profit > own + _AGREE * np.abs(profit).max())
    return Check("no held effort beats a sample's own optimum", int(beaten.any(axis=1).sum()), 0)


def _fresh_check(futures: Futures, models: Sequence[Model], u: Array, limit: float) -> Check:
    """An effort fitted to one sample must keep its risk on another, within three standard errors of each."""
    fates = Futures(futures.search, futures.best, models).judge(u[None], risk=0.0)[0]
    error = math.sqrt(2 * max(limit * (1 - limit), 1 / len(models)) / len(models))
    return Check("risk on a fresh sample", float((fates != SAFE).mean()), limit + 3 * error)


def _profile(futures: Futures, u: Array) -> Profile:
    nominal = futures.best.u[0]
    low, high = extent(futures.search, nominal)
    j = int(np.argmax((np.abs(u - nominal) + 1e-9 * (high - low)) / np.where(high > low, high - low, 1.0)))
    efforts = np.tile(u, (41, 1))
    efforts[:, j] = np.linspace(low[j], high[j], 41)
    fates, profit = futures.judge(efforts)
    name = futures.search.model.equations.efforts[j]
    return Profile(name, efforts[:, j], (fates != SAFE).mean(axis=0), profit.mean(axis=0))


@analysis(UncertaintyResult, kinds=("discrete", "delay"))
@np.errstate(all="ignore")
def uncertainty(
    case: Case, *, jobs: int | None = None, scheduler: str | None = None, draws: Draws | None = None
) -> UncertaintyResult:
    """Sample the case's [uncertainty] table. `jobs` and `scheduler` are as for `sweep`.

    `draws` gives joint values of some names, such as a posterior sample, in place of their distributions.
    """
    draws = draws_of(case) if draws is None else draws
    if draws is None and fit_of(case) and not getattr(spec_of(case).uncertainty, "parameters", None):
        raise Failure("The fit has no best value, and so no draws. Add priors to it.")
    require(case, "uncertainty" if draws is None else "static")
    workers, model = workers_for(jobs, scheduler), model_of(case)
    table = spec_of(case).uncertainty or Uncertainty.model_construct(parameters={})
    first, second = (drawn(case, draws, table.samples, stream) for stream in (0, 1))
    solver, points = solver_for(case, tuple(first), "static"), np.column_stack([*first.values()])
    models, fresh = _models(solver, points), _models(solver, np.column_stack([*second.values()]))
    search = searched(model)
    search.widen()
    nominal, best = optimum(search), search.answer()
    assert best is not None
    solver = solver.probed(lambda k: tuple(points[k].tolist()), len(points))
    rows = _optima(solver, points, workers)
    solved = rows.numbers[rows.statuses == "verified", len(first) :]

    futures = Futures(search, best.point, models)
    robust = futures.safest_best(table.risk)
    held = np.array([best.point.u[0], *([] if robust is None else [robust])])
    fates, profit = futures.judge(held)
    exposures = [_exposure(model, u, fates[:, k], profit[:, k]) for k, u in enumerate(held)]

    checks = [Check("every sample's optimum is verified", int((rows.statuses != "verified").sum()), 0)]
    checks += _held_checks(futures, models, held, fates, profit)
    if not futures.known.problem.equalities.any():  # a held effort is excused those
        checks.append(_own_check(rows, fates, profit))
    fresh_check = None if robust is None else _fresh_check(futures, fresh, robust, table.risk)
    doubts = list(rows.doubts("samples"))
    if nominal.status != "verified":
        doubts.append("The nominal optimum is unverified.")
    unmet = f"No constant effort was found that keeps the risk within {100 * table.risk:g}%."
    return UncertaintyResult(
        **verdict([*checks, *filter(None, [fresh_check])], doubts),
        notes=(unmet,) if robust is None else (),
        samples=table.samples,
        seed=table.seed,
        risk_limit=float(table.risk),
        efforts={name: _interval(solved[:, j]) for j, name in enumerate(case.efforts)} if len(solved) else {},
        profit=_interval(solved[:, -1]) if len(solved) else None,
        without_optimum=float((rows.statuses == "failed").mean()),
        nominal=exposures[0],
        robust=None if robust is None else exposures[1],
        fresh_risk=fresh_check.residual if fresh_check else None,
        bounded=solver.bounded,
        _columns=rows.columns(),
        _joint=tuple(() if draws is None else draws),
        _fates=tuple(FATES[fate] for fate in fates[:, 0]),
        _profile=_profile(futures, held[-1]),
        _case=case,
    )
