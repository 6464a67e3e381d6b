"""The discounted optimum: the stages in order, and the verdict."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from harvest.case.access import require, spec_of
from harvest.case.case import Case
from harvest.case.schema.dynamic import Dynamic
from harvest.ecology.safety import Safety, safety
from harvest.errors import Failure
from harvest.model.batch import Array
from harvest.model.model import model_of
from harvest.model.spans import require_horizon
from harvest.optimal.delayed.analysis import with_delays
from harvest.optimal.dynamic.answer.answer import Answer, answer_of
from harvest.optimal.dynamic.answer.fallback import best_available
from harvest.optimal.dynamic.answer.policy import arcs_of
from harvest.optimal.dynamic.answer.sensitivity import sensitivities
from harvest.optimal.dynamic.answer.stated import as_stated
from harvest.optimal.dynamic.answer.thresholds import thresholds
from harvest.optimal.dynamic.answer.written import as_written
from harvest.optimal.dynamic.arcs.fuller import chatters, stepwise
from harvest.optimal.dynamic.deadline import TimeLimit, time_limit
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.settings import SCALING, TAIL
from harvest.optimal.dynamic.discretise.value import gross_value
from harvest.optimal.dynamic.horizon.long_run import Destination, destination, last_point
from harvest.optimal.dynamic.horizon.selection import Selection
from harvest.optimal.dynamic.horizon.settings import SELECTION
from harvest.optimal.dynamic.horizon.solution import Solution
from harvest.optimal.dynamic.result import DynamicResult, Threshold
from harvest.optimal.dynamic.search.awkward import form_for
from harvest.optimal.dynamic.search.ending import ended, idle_since
from harvest.optimal.dynamic.search.failure import explain_failure
from harvest.optimal.dynamic.search.starts import Attempt, Rival, Search
from harvest.optimal.dynamic.verify.checks import pontryagin_checks
from harvest.optimal.dynamic.verify.replay import earnings_of
from harvest.optimal.extension import Extension
from harvest.optimal.forms import Form
from harvest.optimal.periods.analysis import in_periods
from harvest.optimal.pontryagin.steady import Candidate, candidates
from harvest.optimal.problem import DiscountedProblem, problem_of, reformed
from harvest.progress import progress
from harvest.results import analysis, verdict

_LOCAL = "The checks are evidence of a local optimum; it is the best that any start led to."
_NEVER = "No end that was tried earns as much as going on for ever, so the horizon is infinite."
_STEPS = "The policy is in fine steps, so its switch times are only as exact as they are."
_UNSPENT = "A budget lasts beyond the end of the policy but not for ever, so no long run is given."
_UNNAMED = "The arcs could not be solved for exactly, so the policy is a coarse one in steps."


@analysis(DynamicResult, kinds=("discrete", "delay"))
def dynamic(case: Case, *, brief: bool = False) -> DynamicResult:
    """The policy that maximises the present value of profit from the case's initial state.

    `brief` leaves out safety, sensitivities and thresholds, but none of the checks.
    """
    require(case, "dynamic")
    require_horizon(case)
    if (model := model_of(case)).kind == "continuous":
        return _optimum(case, brief)
    with np.errstate(all="ignore"):
        problem = problem_of(model)
        if model.kind == "discrete":
            _require_feasible_start(problem)
        result = (in_periods if model.kind == "discrete" else with_delays)(problem, brief)
    return dataclasses.replace(result, notes=(*result.notes, _LOCAL))


def challenged(
    case: Case, result: DynamicResult, times: Array, efforts: Array, earned: float
) -> DynamicResult:
    """The optimum again, with one more start, if that policy in steps has `earned` more than `result`."""
    model = model_of(case)
    if model.equations.timed or Extension(model, endless=True):  # that policy took no notice of these
        return result
    if result.value is not None and earned <= result.value + SELECTION.same_value * abs(result.value):
        return result
    again = _optimum(case, False, [Rival("the bound's rule", times, efforts)])
    return result if again.value is None else again


@analysis(DynamicResult)
def _optimum(case: Case, brief: bool, rivals: Sequence[Rival] = ()) -> DynamicResult:
    limit, doubts = (spec_of(case).dynamic or Dynamic()).time_limit, []
    with np.errstate(all="ignore"), time_limit(limit):
        _require_feasible_start(problem := problem_of(model_of(case), extended=True))
        problem, ends = _ended(problem, limit) if problem.free else (problem, [])
        selection = Selection(search := Search(problem, rivals))
        try:
            search.run()
            if (form := form_for(search)) and (found := _in_another_form(search, form, brief)):
                return found
            if not search.ranked():
                raise Failure(explain_failure(search.attempts))
            selection.run()
        except TimeLimit:
            doubts.append(
                f"The time limit of {limit:g} s was reached; this is the best policy found by then."
            )
        answers = {}
        if best := selection.best():
            beaten = list(_beaten(selection, best, ends))
            answers[best] = _checked(selection.solutions[best], search.candidates, doubts, beaten, brief)
        if not best or answers[best].result.status != "verified":
            best = best_available(selection, answers, doubts)
        result, earned = answers[best].result, {attempt: answer.earned for attempt, answer in answers.items()}
        listed = search.candidates if problem.seasons.autonomous and problem.infinite else []
        starts = selection.starts(best, result.value or 0.0, earned)
        if extension := problem.extension:
            # Inertia leaves the steady states as they were, and a budget leaves none but at its end.
            result = as_stated(result, extension)
            listed = candidates(problem_of(extension.plain)) if listed and not extension.totals else []
        return dataclasses.replace(result, starts=starts, steady_states=tuple(c.steady for c in listed))


def _in_another_form(written: Search, form: Form, brief: bool) -> DynamicResult | None:
    """The optimum, if it can be verified in that form and then bears out its value as written."""
    progress("solving the problem in another form")
    problem = written.problem
    try:
        selection = Selection(search := Search(reformed(problem, form)))
        search.run()
        if search.ranked():
            selection.run()
        if not (best := selection.best()) or (solution := selection.solutions[best]).repeats:
            return None
        result = _checked(solution, search.candidates, [], list(_beaten(selection, best, [])), brief).result
    except Failure:
        return None
    if result.status != "verified" or (result := as_written(result, solution, problem)).status != "verified":
        return None
    if any(_outdone(written, solution)):
        return None
    listed = written.candidates if problem.seasons.autonomous and problem.infinite else []
    starts = selection.starts(best, solution.value, {})
    return dataclasses.replace(result, starts=starts, steady_states=tuple(c.steady for c in listed))


def _ended(problem: DiscountedProblem, limit: float) -> tuple[DiscountedProblem, list[Attempt]]:
    try:
        return ended(problem)
    except TimeLimit:
        raise Failure(f"The time limit of {limit:g} s was reached while looking for the best end.") from None


def _beaten(selection: Selection, best: Attempt, ends: list[Attempt]) -> Iterator[str]:
    level = max(selection.solutions[best].value, best.estimate) + SELECTION.close_call * best.gross
    for attempt in [attempt for attempt in ends if attempt.estimate > level][:1]:
        yield f"The start {attempt.name} promised more but could not be confirmed."
    for attempt in selection.rivals(best)[:1]:
        yield f"The start from {attempt.name} promised more but could not be confirmed."
    yield from _outdone(selection.search, selection.solutions[best])


def _outdone(search: Search, solution: Solution) -> Iterator[str]:
    level = solution.value + SELECTION.beaten * gross_value(solution.path, solution.value)
    for rival in search.challengers(level, solution.end):
        if (earned := earnings_of(rival, search.scaled, solution.end)) > level:
            yield f"It is not the optimum: {rival.name} earns more, {earned:.8g}."


def _require_feasible_start(problem: DiscountedProblem) -> None:
    assert problem.model.initial is not None
    slack = problem.slack(problem.model.initial, problem.efforts_at(0.0))
    for i in np.flatnonzero(problem.path_limits & ~problem.mixed & (slack < -SCALING.on_bound)):
        raise Failure(
            f"The problem is infeasible: the initial state already breaks {problem.limits[i].name}."
        )


def _while_busy(path: Piecewise) -> Piecewise:
    """Where any later end is as good, the horizon is the earliest."""
    if path.problem.infinite or path.problem.free or not 0 < (idle := idle_since(path)) < path.t[-1]:
        return path
    end = min((arcs[-1].start for arcs in arcs_of(path)), key=lambda start: abs(start - idle)) or idle
    return path.between(0.0, end).replace(scaled=path.scaled.changed(horizon=end))


def _unspent(solution: Solution) -> bool:
    """Whether a budget is still being drawn on when an endless policy has ceased to matter."""
    path, extension = solution.path, solution.path.problem.extension
    if not (extension and extension.endless):
        return False
    earlier, last = path.sample(path.t[-1] * np.array([1 - TAIL.recent, 1])).x[:, list(extension.totals)]
    return bool((last - earlier > SCALING.negligible * last).any())


def _safety(problem: DiscountedProblem, steady: Candidate) -> Safety:
    if not (extension := problem.extension):
        return safety(problem.model, steady.x, steady.u)
    u = steady.u.copy()
    u[extension.slow] = steady.x[extension.levels]
    return safety(extension.plain, steady.x[: extension.plain.n], u)


def _checked(
    solution: Solution, known: list[Candidate], doubts: list[str], rivals: list[str], brief: bool
) -> Answer:
    """A long run that was not among the `known` steady states is added to them."""
    progress("checking the policy")
    whole, free = solution.whole(), (spec_of(solution.path.problem.model.case).dynamic or Dynamic()).free
    answer = answer_of(_while_busy(whole) if free else whole, solution.value, solution.repeats)
    end, notes, found = (
        Destination(last_point(whole)),
        [
            *answer.result.notes,
            *[_NEVER] * (free and whole.problem.infinite),
            *[_STEPS] * stepwise(solution.path),
            _LOCAL,
        ],
        tuple[Threshold, ...](),
    )
    try:
        if _unspent(solution):
            notes.append(_UNSPENT)
        else:
            end = destination(solution, known)
    except TimeLimit:
        doubts = doubts or ["The time limit was reached before the long run was established."]
    if end.candidate and all(end.candidate is not other for other in known):
        known.insert(0, end.candidate)
    try:
        found = () if brief or doubts or whole.problem.form else thresholds(whole.scaled, known)
    except TimeLimit:
        notes.append("The time limit was reached while looking for a threshold between two long runs.")
    except Failure as failure:
        notes.append(str(failure))
    named = not solution.path.in_steps.any()
    checks = [
        *answer.result.checks,
        *(pontryagin_checks(solution, answer.earned, free) if named else ()),
        *end.checks,
    ]
    obstacle = solution.polished.obstacle or ("" if named else _UNNAMED)
    steady = None if brief or whole.problem.form.shares else end.candidate
    result = dataclasses.replace(
        answer.result,
        **verdict(checks, filter(None, [*doubts, *end.doubts, obstacle, *answer.doubts, *rivals])),
        attained=not chatters(solution.path),
        long_run=end.long_run,
        thresholds=found,
        sensitivities=None if brief else sensitivities(whole, steady, solution.repeats),
        safety=_safety(whole.problem, steady) if steady and not whole.problem.form else None,
        notes=(*end.notes, *notes),
        _trace=solution.polished.trace,
    )
    return answer._replace(result=result)
