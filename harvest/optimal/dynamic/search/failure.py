"""Why no start was solved: the problem is unbounded, a limit cannot be met, or the solver failed."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np

from harvest.model.integrate import integrate
from harvest.optimal.dynamic.discretise.scaling import ScaledProblem
from harvest.optimal.dynamic.nlp.coarse import NotSolved, solve_coarse
from harvest.optimal.dynamic.nlp.interval import SALVAGE
from harvest.optimal.dynamic.search.guesses import integrate_roughly
from harvest.optimal.dynamic.search.settings import FAILURE, GUESS
from harvest.optimal.dynamic.search.starts import Attempt

UNBOUNDED = (
    "The problem is unbounded: profit grows about as fast as it is discounted, or faster, so waiting always "
    "pays. Raise the discount rate, limit the growth, or give a finite horizon."
)


def feasible_at_rest(scaled: ScaledProblem, end: float) -> bool:
    """Whether the least efforts keep to all the limits until `end`."""
    problem, times, u = scaled.problem, np.linspace(0.0, end, FAILURE.points), scaled.units.u_base
    run = integrate(problem.model, scaled.start, times, u, scale=problem.x_scale, tolerance=FAILURE.tolerance)
    binding = problem.path_limits | problem.final & (times == problem.horizon)[:, None]
    return bool((np.where(binding, problem.slack(run.x, u, times), 0.0) >= -FAILURE.breach).all())


def _outgrows_discount(scaled: ScaledProblem) -> bool:
    """Whether some constant effort earns a present value that keeps on growing."""
    problem, count = scaled.problem, FAILURE.last_gains
    times = problem.span * np.arange(FAILURE.spans + 1)
    for u in map(problem.efforts_at, GUESS.efforts if problem.infinite else ()):
        run = integrate_roughly(problem.model, scaled.start, times, u, discount=problem.discount)
        gains = np.diff(run.value[np.isfinite(run.value)])[-count:]
        if len(gains) == count and gains[0] > 0 and (np.diff(gains) >= -FAILURE.shrinkage * gains[1:]).all():
            return True
    return False


def explain_failure(attempts: Sequence[Attempt]) -> str:
    """A limit is at fault when the problem can be solved without it."""
    first, guess, troubles = attempts[0], attempts[0].guess, " ".join(attempt.trouble for attempt in attempts)
    if _outgrows_discount(guess.scaled):
        return UNBOUNDED
    if "diverging" in troubles:
        cause = "the value can be made as large as one likes"
        return f"The problem is unbounded: {cause}. Limit the efforts or the states."
    limits = [limit.name for limit in guess.problem.limits if limit.kind != "slope"]
    limits, at_fault = [] if feasible_at_rest(guess.scaled, guess.t[-1]) else limits, []
    for i, name in enumerate(limits):
        with contextlib.suppress(NotSolved):
            solve_coarse(
                guess, SALVAGE if guess.t[-1] == guess.problem.horizon else first.terminal, without=i
            )
            at_fault.append(name)
    if limits and (at_fault or "infeasible" in troubles):
        cause = f"no policy was found that meets {' together with '.join(at_fault or limits)}"
        return f"The problem is infeasible: {cause}. Relax it, or widen the efforts' limits."
    return (
        f"No start could be solved (IPOPT: {first.trouble}). Check that the rates and the profit are finite "
        "and smooth wherever the stocks and efforts can go."
    )
