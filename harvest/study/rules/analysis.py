"""The user's harvest rules beside the optimal rule and the best constant effort."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from harvest.case.access import draws_of, error_at, fit_of, require, spec_of
from harvest.case.case import Case
from harvest.case.schema.rules import Rules
from harvest.economics.feedback.result import FeedbackResult
from harvest.economics.trial import Outcome, Settled, Trial, require_plain, standard_error
from harvest.errors import Failure
from harvest.model import Array
from harvest.model.loop.follow import pace_of
from harvest.model.loop.replay import replayed
from harvest.progress import progress
from harvest.registry import function_of
from harvest.results import Check, Record, Result, analysis, verdict
from harvest.study.rules.draws import freed
from harvest.study.rules.job import LOW, TUNING, Entry, Job, Kind, Tuned, risks
from harvest.study.rules.written import revised_every
from harvest.study.sampling import Draws, drawn
from harvest.study.workers import Workers, workers_for
from harvest.threads import giving_way

_ERRORS = 4  # standard errors, which chance passes once in 16,000 times
_STEPPED = (
    1e-3  # of the gross value: the error of the step and of the end that is allowed whatever the sample
)
_LARGE = 3e8  # steps of one state on one path: some ten seconds, which repay starting workers
_NAMES = {"optimal": "optimal rule", "constant": "best constant effort"}


@dataclass(frozen=True)
class RuleRow(Record):
    """Chances are shares of the paths, and of the periods in the window."""

    name: str
    kind: Kind
    value: float  # the expected present value
    standard_error: float
    behind: float  # the best row, on the same paths
    behind_error: float  # its standard error, which is the smaller for that
    mean_yield: float | None  # the catch per unit of time
    yield_variation: float | None  # its mean change from one period to the next, over its mean
    closure: float  # that a period has no catch, or no effort
    closure_once: float
    risk: float | None  # of passing the limit, as the table measures it
    risk_once: float | None
    risk_average: float | None
    risk_worst: float | None
    constraint_broken: float
    parameters: Mapping[str, float] = field(default_factory=dict)  # as tuned; or the constant efforts
    tuning_value: float | None = None  # on the draws that it was tuned on, which are not those of `value`
    tuning_risk: float | None = None
    _errors: Mapping[str, float] = field(default_factory=dict, repr=False)  # standard ones, by field


@dataclass(frozen=True, kw_only=True)
class RulesResult(Result):
    rows: tuple[RuleRow, ...] = ()
    paths: int = 0
    seed: int = 0
    horizon: float | None = None  # None when it is infinite
    window: float | None = None
    period: float | None = None
    limit: str | None = None
    risk_limit: float | None = None
    risk_of: str | None = None
    drawn: tuple[str, ...] = ()  # what differs between paths, beside the noise


def _entries(table: Rules) -> list[Entry]:
    entries = []
    for name, rule in table.named.items():
        entries += [Entry(name, "rule", rule), Entry(f"{name}, tuned", "tuned", rule)][: 1 + bool(rule.tune)]
    return entries + [Entry(_NAMES[kind], kind) for kind in dict.fromkeys(table.beside)]


def _answers(job: Job, tasks: list[tuple[Any, ...]], workers: Workers) -> list[Any]:
    found: list[Any] = [None] * len(tasks)
    with giving_way(), contextlib.closing(workers.run(job, enumerate(tasks), len(tasks))) as answers:
        for done, (index, answer) in enumerate(answers, 1):
            if isinstance(answer, Failure):
                raise answer
            found[index] = answer
            progress(f"{job.case.name}: simulating the rules", done, len(tasks))
    return found


def _tried(job: Job, entries: list[Entry], workers: Workers) -> list[tuple[Tuned, Settled]]:
    trial = job.trial
    steps = min(job.horizon, 10 * trial.span) * (1 if trial.world.discrete else 20 * pace_of(trial.world))
    if workers == Workers() and steps * trial.world.n * job.paths * len(entries) < _LARGE:
        workers = Workers(1)
    firsts = _answers(job, [(entry,) for entry in entries], workers)
    tasks = [
        (e, tuned.levels, 0, block, run.halvings)
        for e, (tuned, run) in zip(entries, firsts, strict=True)
        for block in job.blocks[1:]
    ]
    rest = iter(_answers(job, tasks, workers) if tasks else ())
    return [
        (tuned, run._replace(outcome=Outcome.joined([run.outcome, *(next(rest) for _ in job.blocks[1:])])))
        for tuned, run in firsts
    ]


def _row(entry: Entry, tuned: Tuned, outcome: Outcome, best: Array, job: Job, limited: bool) -> RuleRow:
    catch, swing, catches = float(outcome.catch.mean()), float(outcome.swing.mean()), job.trial.catches
    chances = {
        key: float(risks(outcome, key)[0]) if limited else None for key in ("once", "average", "worst")
    }
    errors = {"value": standard_error(outcome.value), "mean_yield": standard_error(outcome.catch)}
    swing_error = standard_error(outcome.swing) + errors["mean_yield"] * swing / (catch or 1)
    return RuleRow(
        name=entry.name,
        kind=entry.kind,
        value=float(outcome.value.mean()),
        standard_error=errors["value"],
        behind=float((best - outcome.value).mean()),
        behind_error=standard_error(best - outcome.value),
        mean_yield=catch if catches else None,
        yield_variation=swing / catch if catches and catch else None,
        closure=float(outcome.closed.mean()),
        closure_once=float((outcome.closed > 0).mean()),
        risk=chances[job.table.risk_of],
        risk_once=chances["once"],
        risk_average=chances["average"],
        risk_worst=chances["worst"],
        constraint_broken=float(outcome.broken.mean()),
        parameters=tuned.levels,
        tuning_value=float(tuned.value) if entry.kind == "tuned" else None,
        tuning_risk=float(tuned.risk) if entry.kind == "tuned" and limited else None,
        _errors=errors | {"yield_variation": swing_error / (catch or 1)},
    )


def _checks(job: Job, tried: dict[str, tuple[Tuned, Settled]], rows: list[RuleRow]) -> Iterator[Check]:
    """Each is the worst of the rules, over what is allowed it."""
    runs = [
        (run, max(standard_error(run.outcome.value), _STEPPED * run.outcome.gross))
        for _, run in tried.values()
    ]
    if not job.trial.world.discrete:
        yield Check(
            "Halving the step leaves each value as it was",
            max(r.moved / (allowed + 2 * r.noise) for r, allowed in runs),
            1,
        )
    if math.isinf(job.horizon):
        yield Check(
            "Following the paths further adds nothing", max(r.outcome.cut / allowed for r, allowed in runs), 1
        )
    for row in rows:
        if row.kind == "tuned":
            tuned, run = tried[row.name]
            allowed = _ERRORS * math.hypot(tuned.error, row.standard_error) / run.outcome.gross + 2 * _STEPPED
            yield Check(
                f"'{row.name}' keeps its value on fresh draws",
                (tuned.value - row.value) / run.outcome.gross,
                allowed,
            )
            if (limit := job.table.risk) is not None and row.risk is not None:
                error = math.sqrt(limit * (1 - limit) + 1 / job.paths) * math.hypot(
                    job.paths**-0.5, min(job.paths, TUNING) ** -0.5
                )
                yield Check(
                    f"'{row.name}' keeps its risk on fresh draws",
                    row.risk,
                    limit + 2 * error * (job.paths > 1),
                )


def _against_optimum(best: FeedbackResult, tried: dict[str, tuple[Tuned, Settled]]) -> Iterator[Check]:
    assert best.value is not None and best.error is not None
    run = tried[_NAMES["optimal"]][1]
    optimal, slack = run.outcome, 2 * (run.moved + best.error) / run.outcome.gross + _STEPPED
    gap = abs(optimal.value.mean() - best.value) / optimal.gross
    yield Check(
        "The optimal rule earns what [feedback] says",
        gap,
        slack + _ERRORS * standard_error(optimal.value) / optimal.gross,
    )
    gains = [
        other.outcome.value - optimal.value for _, other in tried.values() if not other.outcome.broken.any()
    ]
    lead = max((gain.mean() - _ERRORS * standard_error(gain) for gain in gains), default=0.0)
    yield Check("No rule that keeps the constraints beats it", float(lead) / optimal.gross, slack)


def _optimal(case: Case, horizon: float, given: FeedbackResult | None) -> tuple[FeedbackResult | None, str]:
    """Or why there is none."""
    if math.isfinite(horizon) and not case.parameters.get("discount"):
        return None, "There is no optimal rule beside them, since without discounting it changes with time."
    found = given or function_of("feedback")(case)
    assert isinstance(found, FeedbackResult)
    if found.status != "verified":
        return (
            None,
            f"There is no optimal rule beside them. {'It is unverified: ' * bool(found.rule)}{found.message}",
        )
    return found, ""


@analysis(RulesResult, kinds=("discrete", "delay"), thresholds=True, noise=True)
@np.errstate(all="ignore")
def rules(
    case: Case,
    *,
    feedback: FeedbackResult | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    draws: Draws | None = None,
) -> RulesResult:
    """Try the rules of the case's [rules] table in closed loop.

    The optimal rule may be passed in, to save solving it again. The other arguments are as for `uncertainty`.
    """
    require(case, "rules")
    require_plain(case, "rules")
    spec, workers = spec_of(case), workers_for(jobs, scheduler)
    table = spec.rules or Rules()
    horizon = float(table.horizon or (spec.dynamic.horizon if spec.dynamic else math.inf))
    draws = draws_of(case) if draws is None else draws
    if draws is None and fit_of(case):
        raise Failure("The fit has no best value, and so no draws. Add priors to it.")
    columns = drawn(case, draws, table.paths)
    tuning = drawn(case, draws, min(table.paths, TUNING), stream=1)
    truth = freed(case, {name: np.append(columns[name], tuning[name]) for name in columns})
    calm = Trial(case, table, LOW, horizon, noisy=False)
    for name, rule in table.named.items():
        if rule.change_of == "catch" and not calm.catches:
            raise error_at(
                case, ("rules", name, "change_of"), "the case has no catch; give an effort's `catch`"
            )
    every = tuple({step for rule in table.named.values() if (step := revised_every(case, rule, calm.period))})
    best, notes = _optimal(case, horizon, feedback) if "optimal" in table.beside else (None, "")
    entries = [entry for entry in _entries(table) if best or entry.kind != "optimal"]
    job = Job(case, truth, table, horizon, every, table.paths, (columns, tuning), best.rule if best else None)
    if not (job.trial.world.random or columns or any(rule.error for rule in table.named.values())):
        job = replace(job, paths=1)
    limit = job.trial.limit_text(job.setting(0, job.blocks[0])[1])
    if table.risk is not None and not limit:
        raise error_at(case, ("rules", "risk"), 'needs a limit, as in limit = "x >= 0.2*K"')

    found = dict(zip((entry.name for entry in entries), _tried(job, entries, workers), strict=True))
    tried = {name: pair for name, pair in found.items() if np.isfinite(pair[1].outcome.value).all()}
    lost = [
        f"Under '{name}' the profit or a state is not finite on some paths, so it has no value."
        for name in found
        if name not in tried
    ]
    if not tried:
        raise Failure(lost[0] if lost else notes)
    top = max((run.outcome.value for _, run in tried.values()), key=np.mean)
    rows = [
        _row(e, found[e.name][0], found[e.name][1].outcome, top, job, bool(limit))
        for e in entries
        if e.name in tried or e.rule
    ]
    checks = [*replayed(calm.world), *_checks(job, tried, [row for row in rows if row.name in tried])]
    if best and math.isinf(horizon) and not columns and _NAMES["optimal"] in tried:
        checks += _against_optimum(best, tried)
    remarks = [notes, *job.trial.notes()]
    if best and (columns or math.isfinite(horizon)):
        remarks.append(
            "The optimal rule is that for the case's own values and no horizon, so another may beat it here."
        )
    doubts = [
        text
        for text, entry in zip(lost, (e for e in entries if e.name not in tried), strict=True)
        if entry.rule
    ]
    for row in rows:
        if row.kind == "tuned" and table.risk is not None and (row.tuning_risk or 0.0) > table.risk:
            doubts.append(
                f"No values were found that keep the risk of '{row.name}' within {100 * table.risk:g}%."
            )
    return RulesResult(
        **verdict(checks, doubts),
        notes=tuple(filter(None, [*remarks, *(text for text in lost if text not in doubts)])),
        rows=tuple(rows),
        paths=job.paths,
        seed=table.seed,
        horizon=horizon if math.isfinite(horizon) else None,
        window=job.trial.window,
        period=job.trial.period,
        limit=limit,
        risk_limit=None if table.risk is None else float(table.risk),
        risk_of=table.risk_of,
        drawn=tuple(columns),
        _case=case,
    )
