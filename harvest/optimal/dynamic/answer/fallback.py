"""The policy to give when none is verified: of those at hand, the one that earns most in a replay."""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from harvest.errors import Failure
from harvest.optimal.dynamic.answer.answer import Answer, answer_of
from harvest.optimal.dynamic.answer.settings import POLICY
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.value import policy_end, value_of
from harvest.optimal.dynamic.horizon.long_run import last_point
from harvest.optimal.dynamic.horizon.selection import Selection
from harvest.optimal.dynamic.horizon.settings import HORIZON, SELECTION
from harvest.optimal.dynamic.horizon.solution import Repeats
from harvest.optimal.dynamic.search.failure import feasible_at_rest
from harvest.optimal.dynamic.search.starts import Attempt, Search
from harvest.optimal.dynamic.verify.settings import VERIFY
from harvest.results import verdict


def best_available(selection: Selection, answers: dict[Attempt, Answer], doubts: list[str]) -> Attempt:
    """`answers` has that of the best polished start, if there is one, and gains those that are replayed."""
    search, best = selection.search, selection.best()
    ranked = search.ranked()
    if best:
        cause = selection.solutions[best].polished.obstacle or "The leading start could not be verified."
        doubts = [*doubts, cause, "The policy given is the one that does best in a replay."]
    elif not doubts:
        _require_feasible(search, ranked[0])
        doubts = [f"The policy could not be followed to the end ({ranked[0].trouble})."]

    def offer(attempt: Attempt, path: Piecewise, value: float, repeats: Repeats | None = None) -> None:
        nonlocal best
        with contextlib.suppress(*[Failure] * bool(best)):
            answer = answer_of(path, value, repeats)
            if better := not best or _better(answer, answers[best]):
                best = attempt
            unchecked = verdict([], [*doubts, *answer.doubts])
            if better or attempt not in answers:
                result = dataclasses.replace(answer.result, **unchecked, long_run=last_point(path))
                answers[attempt] = answer._replace(result=result)

    for attempt in ranked:
        promising = not best or not _usable(answers[best]) or attempt.estimate > answers[best].earned
        if (solution := selection.solutions.get(attempt)) and attempt not in answers:
            offer(attempt, solution.whole(), solution.value, solution.repeats)
        if promising and attempt.window:
            offer(attempt, path := _held_on(attempt.window.kept), value_of(path))
    offer(search.attempts[0], path := _held_on(search.attempts[0].guess), value_of(path))
    assert best is not None
    if answers[best].earned == -np.inf:
        raise Failure(f"No policy was found under which the model can be followed to the end. {doubts[0]}")
    return best


def _usable(answer: Answer) -> bool:
    return answer.earned > -np.inf and answer.breach.size <= POLICY.coarse_breach


def _better(one: Answer, other: Answer) -> bool:
    """A policy gains nothing by breaking a limit further."""
    if not _usable(other):
        return one.earned > -np.inf and (other.earned == -np.inf or one.breach.size < other.breach.size)
    gains = one.earned > other.earned + SELECTION.same_value * abs(other.earned)
    return gains and one.breach.size <= max(other.breach.size, VERIFY.breach)


def _held_on(path: Piecewise) -> Piecewise:
    """With its last efforts kept up to the end of the policy."""
    end = policy_end(path) if path.problem.infinite else path.problem.horizon
    return path.on(np.append(path.t[path.t < end], end))


def _require_feasible(search: Search, leader: Attempt) -> None:
    problem = search.problem
    longest = min(problem.horizon, HORIZON.longest_spans * max(problem.span, 1 / problem.rate))
    if problem.limits and "infeasible" in leader.trouble and not feasible_at_rest(search.scaled, longest):
        names = " together with ".join(dict.fromkeys(limit.name for limit in problem.limits))
        raise Failure(f"The problem is infeasible: no policy was found that meets {names} to the end.")
