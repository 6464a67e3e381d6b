"""The discounted optimum: search, polish, and then the evidence. `optimal/problem.py` states the problem."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Iterator

import numpy as np

from harvest.case.access import require, spec_of
from harvest.case.case import Case
from harvest.case.schema.dynamic import Dynamic
from harvest.ecology.safety import safety
from harvest.errors import Failure
from harvest.model.model import model_of
from harvest.optimal.dynamic.answer.answer import answer_of
from harvest.optimal.dynamic.answer.sensitivity import sensitivities
from harvest.optimal.dynamic.answer.skiba import thresholds
from harvest.optimal.dynamic.discretise.path import STEP
from harvest.optimal.dynamic.discretise.scaling import Scaled, TimeLimit
from harvest.optimal.dynamic.horizon.long_run import Destination, destination, last_point
from harvest.optimal.dynamic.horizon.solution import held_on, value_of
from harvest.optimal.dynamic.result import DynamicResult, Threshold
from harvest.optimal.dynamic.search.guesses import feasible_at_rest, survey
from harvest.optimal.dynamic.search.march import window_end
from harvest.optimal.dynamic.search.starts import Attempt, Search
from harvest.optimal.dynamic.verify.checks import pontryagin_checks
from harvest.optimal.pontryagin.steady import candidates
from harvest.optimal.problem import DiscountedProblem, problem_of
from harvest.progress import progress
from harvest.results import analysis, verdict

_LOCAL = "The checks are evidence of a local optimum; it is the best that any start led to."


@analysis(DynamicResult)
def dynamic(case: Case, *, brief: bool = False) -> DynamicResult:
    """The policy that maximises the present value of profit from the case's initial state.

    `brief` leaves out safety, sensitivities and thresholds, but none of the checks.
    """
    require(case, "dynamic")
    limit = (spec_of(case).dynamic or Dynamic()).time_limit
    deadline = time.monotonic() + limit
    with np.errstate(all="ignore"):
        problem = problem_of(model_of(case))
        start = problem.model.initial
        assert start is not None
        _require_feasible_start(problem)
        found = survey(problem, start, window_end(problem, 0.0))
        scaled = Scaled(problem, start, found.worth, deadline)
        # A long finite horizon passes near a steady state too. One stock's are all found from the extremes.
        turnpike = problem.model.n > 1 and problem.horizon * problem.rate > 3
        search = Search(scaled, found.best, candidates(problem) if problem.infinite or turnpike else [])
        doubts = []
        try:
            search.run()
        except TimeLimit:
            doubts.append(
                f"The time limit of {limit:g} s was reached; this is the best policy found by then."
            )
        best = search.best()
        result = _checked(search, best, doubts, brief) if best else _unfinished(search, doubts)
    listed = search.candidates if problem.seasons.autonomous and problem.infinite else []
    return dataclasses.replace(
        result, starts=search.starts(best), steady_states=tuple(c.steady for c in listed)
    )


def _require_feasible_start(problem: DiscountedProblem) -> None:
    assert problem.model.initial is not None
    slack = problem.slack(problem.model.initial, problem.efforts_at(0.0))
    for limit, broken in zip(problem.limits, problem.lasting & ~problem.mixed & (slack < -1e-9), strict=True):
        if broken:
            raise Failure(f"The problem is infeasible: the initial state already breaks {limit.name}.")


def _checked(search: Search, best: Attempt, doubts: list[str], brief: bool) -> DynamicResult:
    scaled, solution, model = search.scaled, best.solution, search.scaled.problem.model
    assert solution is not None
    progress("checking the policy")
    whole = solution.whole()
    answer = answer_of(scaled, whole, solution.value)
    end = Destination(last_point(scaled, whole))
    found: tuple[Threshold, ...] = ()
    notes = [*answer.notes, _LOCAL]
    try:
        end = destination(scaled, solution, search.candidates)
    except TimeLimit:
        doubts = doubts or ["The time limit was reached before the long run was established."]
    if end.candidate and all(end.candidate is not other for other in search.candidates):
        search.candidates = [end.candidate, *search.candidates]
    try:
        found = () if brief or doubts else thresholds(scaled, search.candidates)
    except TimeLimit:
        notes.append("The time limit was reached while looking for a threshold between two long runs.")
    except Failure as failure:
        notes.append(str(failure))
    named = not (solution.path.modes == STEP).any()
    checks = [*answer.checks, *(pontryagin_checks(scaled, solution) if named else ()), *end.checks]
    if not named and not solution.polished.obstacle:
        doubts = [
            *doubts,
            "The arcs could not be solved for exactly, so the policy is a coarse one in steps.",
        ]
    return DynamicResult(
        **verdict(checks, [*doubts, *end.doubts, *_doubts(search, best)]),
        **answer.fields,
        long_run=end.long_run,
        thresholds=found,
        sensitivities=None if brief else sensitivities(scaled, whole, end.candidate),
        safety=safety(model, end.candidate.x, end.candidate.u) if end.candidate and not brief else None,
        notes=tuple(notes),
        _case=model.case,
    )


def _doubts(search: Search, best: Attempt) -> Iterator[str]:
    assert best.solution is not None
    if best.solution.polished.obstacle:
        yield best.solution.polished.obstacle
    if rivals := search.rivals(best):
        yield (
            f"The start from {rivals[0].name} promised more ({rivals[0].estimate:.6g}) but could not be "
            "confirmed."
        )


def _unfinished(search: Search, doubts: list[str]) -> DynamicResult:
    """The best coarse policy, with its last efforts held; failing that, the best constant effort."""
    ranked, scaled = search.ranked(), dataclasses.replace(search.scaled, deadline=math.inf)
    problem, trouble = scaled.problem, ranked[0].trouble if ranked else ""
    if (
        not doubts
        and "Infeasible" in trouble
        and problem.limits
        and not feasible_at_rest(
            problem, scaled.start, min(problem.horizon, 200 * max(problem.span, 1 / problem.rate))
        )
    ):
        names = " together with ".join(dict.fromkeys(limit.name for limit in problem.limits))
        raise Failure(f"The problem is infeasible: no policy was found that meets {names} to the end.")
    if not doubts:
        doubts = [f"The policy could not be followed to the end ({trouble.replace('_', ' ').lower()})."]
    path = held_on(scaled, ranked[0].window.kept if ranked and ranked[0].window else search.attempts[0].guess)
    answer = answer_of(scaled, path, value_of(scaled, path))
    return DynamicResult(
        **verdict([], doubts),
        **answer.fields,
        long_run=last_point(scaled, path),
        _case=scaled.problem.model.case,
    )
