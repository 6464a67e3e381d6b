"""The static optimum with its evidence."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from harvest.case.access import require, spec_of
from harvest.case.case import Case
from harvest.ecology.equilibria.local import shown
from harvest.ecology.equilibria.roots import require_autonomous
from harvest.ecology.safety import safety
from harvest.errors import Failure
from harvest.model.model import Model, model_of
from harvest.optimal.static import evidence
from harvest.optimal.static.critical import critical_points, place_of
from harvest.optimal.static.kkt import Candidate
from harvest.optimal.static.lasting import lasting, left_out
from harvest.optimal.static.obstacles import infeasible, require_bounded
from harvest.optimal.static.problem import Goal, profit
from harvest.optimal.static.result import CriticalPoint, StaticResult, Surface
from harvest.optimal.static.search import Search, only_approached
from harvest.optimal.static.sensitivity import sensitivities
from harvest.optimal.static.surface import cheap, section
from harvest.progress import progress
from harvest.results import analysis, verdict

_CURVE, _FINE, _COARSE = 401, 77, 29  # the levels that are drawn of one effort, and of each of two


@np.errstate(all="ignore")
def searched(model: Model, goal: Goal = profit, ignored: frozenset[str] = frozenset()) -> Search:
    require_autonomous(model)
    model = lasting(model)
    equations, table = model.equations, spec_of(model.case).static
    if equations.depends_on_time(goal(equations), equations.slack):
        raise Failure(
            "The profit or a constraint depends on the time t, so no optimum is static. Use [dynamic]."
        )
    return Search(model, goal, table.coexist if table else True, ignored)


def _answer(search: Search) -> Candidate:
    if (best := search.answer()) is None:
        raise infeasible(search)
    require_bounded(search, best)
    return best


@np.errstate(all="ignore")
def optimum(search: Search) -> StaticResult:
    """The answer and its checks, without the parts that only a single run needs."""
    best, model = _answer(search), search.model
    eigenvalues, stability = evidence.stability_of(best)
    states, marginal = np.array(model.equations.states), best.marginal_values
    return StaticResult(
        **verdict(evidence.checks(search, best), evidence.doubts(search, best)),
        notes=(*evidence.notes(best), *left_out(model)),
        efforts=model.by_effort(best.point.u[0]),
        state=model.by_state(evidence.state_of(best)),
        profit=best.profit,
        eigenvalues=shown(model.kind, eigenvalues),
        multipliers=shown(model.kind, eigenvalues) if model.kind == "discrete" else (),
        stability=stability,
        binding=tuple(marginal),
        marginal_values=marginal,
        shadow_prices=evidence.shadow_prices(best),
        attained=not only_approached(best),
        vanishing=tuple(states[evidence.vanishing(best)].tolist()),
        extinct=tuple(states[best.local.problem.absent].tolist()),
        bound=search.bound and replace(search.bound, gap=max(search.bound.upper - best.profit, 0.0)),
        _case=model.case,
    )


def _describe(search: Search, candidate: Candidate) -> CriticalPoint:
    model, marginal = search.model, candidate.marginal_values
    return CriticalPoint(
        place=place_of(candidate),
        kind=candidate.kind,
        efforts=model.by_effort(candidate.point.u[0]),
        state=model.by_state(evidence.state_of(candidate)),
        profit=candidate.profit,
        stability=evidence.stability_of(candidate)[1],
        feasible=candidate in search.maxima or bool(candidate.point.feasible[0]),
        optimal=candidate is search.best,
        binding=tuple(marginal),
        marginal_values=marginal,
        kkt_residual=candidate.stationarity,
    )


def _surface(search: Search) -> Surface:
    model, u = search.model, _answer(search).point.u[0]
    # Of many efforts, those that are between their limits show the most.
    pinned = 2 * (model.u_min == model.u_max) + search.problems[0].on_limit(u)
    varied = sorted(np.argsort(pinned, kind="stable")[: np.clip((pinned < 2).sum(), 1, 2)].tolist())
    count = _CURVE if len(varied) == 1 else _FINE if cheap(search) else _COARSE
    cut = section(search, u, varied, count)
    names = [model.equations.efforts[j] for j in varied]
    return Surface(dict(zip(names, cut.levels, strict=True)), cut.profit, cut.stable, cut.feasible)


@analysis(StaticResult, kinds=("discrete", "delay"))
@np.errstate(all="ignore")
def static(case: Case) -> StaticResult:
    """The constant efforts that earn the most at a stable equilibrium."""
    require(case, "static")
    progress("Searching the efforts for the static optimum")
    search = searched(model_of(case))
    search.widen()
    surface = _surface(search)
    progress("Listing the critical points")
    for candidate in (critical := critical_points(search)):
        search.consider(candidate.point)
    result, best = optimum(search), _answer(search)
    if best in search.maxima and best not in critical:
        critical = critical_points(search)
    progress("Assessing the static optimum's safety")
    return replace(
        result,
        critical_points=tuple(_describe(search, candidate) for candidate in critical),
        sensitivities=sensitivities(best) if best in search.maxima else None,
        safety=safety(search.model, evidence.state_of(best), best.point.u[0]),
        _surface=surface,
        _case=case,
    )
