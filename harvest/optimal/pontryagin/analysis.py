"""The analytic side of the discounted problem: its conditions, their steady states, and formulas.

The conditions are derived twice, by CasADi in `hamiltonian` and by SymPy in `written`. The checks are that
the two agree at scattered points, and that the steady states of the first solve the second. z = (x, λ, u, ν)
is one point, and the flows (f, dλ/dt, σ) are (2n + m,).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from harvest.case.access import require, spec_of
from harvest.case.case import Case
from harvest.case.expressions.expression import parse
from harvest.model.batch import Array
from harvest.model.model import model_of
from harvest.model.sampling import spread
from harvest.optimal.pontryagin.formulas import judge_formulas
from harvest.optimal.pontryagin.hamiltonian import hamiltonian_of
from harvest.optimal.pontryagin.rest import STOCK_CORE, parts, price_factor, units
from harvest.optimal.pontryagin.result import Conditions, SingularPathResult
from harvest.optimal.pontryagin.steady import Candidate, candidates
from harvest.optimal.pontryagin.written import conditions_of, price_names, spelt
from harvest.optimal.problem import DiscountedProblem, problem_of
from harvest.results import Check, analysis, verdict


@analysis(SingularPathResult, kinds=("discrete", "delay"))
@np.errstate(all="ignore")
def singular_path(case: Case) -> SingularPathResult:
    """Pontryagin's conditions for the case's model, and every steady state of them that could be found."""
    require(case, "singular_path")
    problem, conditions = problem_of(model_of(case)), conditions_of(case)
    found = candidates(problem) if problem.seasons.autonomous and not problem.model.equations.budgets else []
    formulas = table.formulas if (table := spec_of(case).singular_path) else ()
    return SingularPathResult(
        **verdict([_agreement(problem, conditions), *_at_rest(problem, conditions, found), *_routes(found)]),
        conditions=conditions,
        steady_states=tuple(candidate.steady for candidate in found),
        formulas=judge_formulas(problem, formulas, found) if formulas else (),
        notes=tuple(_notes(problem)),
        _case=case,
    )


def _notes(problem: DiscountedProblem) -> Iterator[str]:
    equations = problem.model.equations
    if not problem.seasons.autonomous:
        yield "The model depends on t, so no steady states were sought."
    elif equations.budgets:
        yield "A total is limited, which a steady state takes no account of, so none was sought."
    if equations.budgets or equations.timed or np.isfinite(problem.model.max_change).any():
        yield "The conditions are those that hold while no constraint, total or max_change binds."


def _written_flows(problem: DiscountedProblem, conditions: Conditions, z: Array) -> Array:
    """f, dλ/dt and σ at z = (x, λ, u, ν), worked out from the text and the limits' slopes, and weighted."""
    case, (x, prices, u, multipliers) = problem.model.case, parts(problem, z)
    names, stated = (
        [*map(spelt, case.states), *price_names(case), *case.efforts],
        prices * price_factor(problem),
    )
    point = dict(zip(names, np.concatenate([x, stated, u]).tolist(), strict=True))
    values = {**case.parameters, **point, "discount": problem.discount, "t": 0.0}
    texts = [*conditions.adjoint.values(), *conditions.switching.values()]
    flows = np.append(problem.model.rate(x, u), [parse(text).evaluate(values) for text in texts])
    if problem.model.kind == "discrete":  # whose text is λ itself
        flows[len(x) : 2 * len(x)] = stated - flows[len(x) : 2 * len(x)]
    _, g_x, g_u, _ = problem.statement.limit_terms(x, u, 0.0, problem.data)
    on = multipliers != 0
    flows[len(x) :] += multipliers[on] @ np.hstack([-g_x, g_u])[on]
    return flows * _weights(problem, x, prices, u)


def _weights(problem: DiscountedProblem, x: Array, prices: Array, u: Array) -> Array:
    """What turns f, dλ/dt and σ into shares of a typical flow of profit at this point."""
    x_size, price_size, u_size, _ = parts(problem, units(problem))
    x, prices = np.abs(x) + STOCK_CORE * x_size, np.abs(prices) + price_size
    flow = prices @ x * (problem.rate + problem.discount)
    return np.concatenate([prices, x, np.abs(u) + STOCK_CORE * u_size]) / flow


def _agreement(problem: DiscountedProblem, conditions: Conditions) -> Check:
    size, n, residuals = units(problem), problem.model.n, []
    derived = hamiltonian_of(problem.statement).flow
    for point in spread(5, len(size))[1:]:
        x, prices, u, multipliers = parts(problem, z := (0.1 + 0.8 * point) * size)
        u[:], multipliers[:] = problem.efforts_at(point[2 * n : 2 * n + len(u)]), 0.0
        flows = np.concatenate(derived(x, u, 0.0, problem.data, prices, multipliers)[:3])
        if np.isfinite(flows).all():
            flows *= _weights(problem, x, prices, u)
            gap = np.abs(_written_flows(problem, conditions, z) - flows).max()
            residuals.append(gap / (1 + np.abs(flows).max()))
    return Check("two derivations agree", np.max(residuals) if residuals else np.nan, 1e-10)


def _routes(found: Sequence[Candidate]) -> list[Check]:
    agree = [item.routes_agree for item in found if item.routes_agree is not None]
    return [Check("Kelley's condition agrees with the second variation", agree.count(False), 0)] * bool(agree)


def _at_rest(problem: DiscountedProblem, conditions: Conditions, found: Sequence[Candidate]) -> list[Check]:
    """The text may be undefined at zero, so such points are passed over."""
    count = 2 * problem.model.n + problem.model.m
    residuals = [
        np.abs(_written_flows(problem, conditions, item.rest.z))[item.rest.unknown[:count]].max(initial=0.0)
        for item in found
    ]
    finite = [residual for residual in residuals if np.isfinite(residual)]
    return [Check("steady states solve the written conditions", max(finite), 1e-8)] if finite else []
