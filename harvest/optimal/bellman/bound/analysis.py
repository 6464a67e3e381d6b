"""The bound and its evidence, which owe nothing to the optimum; and then the two side by side."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from harvest.case.access import require
from harvest.case.case import Case
from harvest.model.batch import TINY
from harvest.model.model import model_of
from harvest.model.sampling import spread
from harvest.optimal.bellman.bound import maps
from harvest.optimal.bellman.bound.cells import efforts_in
from harvest.optimal.bellman.bound.knots import tightest
from harvest.optimal.bellman.bound.region import Polytope, region_of
from harvest.optimal.bellman.bound.residual import Certificate
from harvest.optimal.bellman.bound.result import BoundResult, Cut
from harvest.optimal.bellman.bound.rule import better_than
from harvest.optimal.bellman.bound.statement import NoBound, Statement, statement_of
from harvest.optimal.dynamic.analysis import challenged, dynamic as solve
from harvest.optimal.dynamic.result import DynamicResult
from harvest.results import Check, analysis, verdict

_POINTS, _EFFORTS = 4000, 9  # at which the proved inequality is also tried
_ROUNDING = 1e-9  # of those trials, as a share of a typical value
_REPLAY = (
    1e-6  # the share of a typical value by which a replay may be out: ten times its own check's tolerance
)
_STRAY = 1e-4  # the share of the region by which a replayed path may overstep a limit, as in its own check
_CLOSE = 1e-5  # a gap in which no rule in steps could find anything better
_CLASH = "This policy and the upper bound contradict each other, so one of the two is wrong."


@dataclass(frozen=True)
class Proof:
    region: Polytope
    certificate: Certificate
    check: Check


def bound(case: Case, *, dynamic: DynamicResult | None = None) -> BoundResult:
    """A present value that no policy exceeds. For the gap, the optimum is found unless it is given."""
    return bound_given(case, known={"dynamic": dynamic})


def is_long(case: Case) -> bool:
    """Whether `prove` is worth a process of its own."""
    try:
        return statement_of(model_of(case)).model.n > 1
    except NoBound:
        return False


@np.errstate(all="ignore")
def prove(case: Case) -> Proof | str:
    """The long part of the work, or the reason why there is no bound."""
    try:
        if (problem := statement_of(model_of(case))).model.kind == "discrete":
            states = (region := maps.region_of(problem)).box[: problem.model.n]
            problem = maps.within(problem, states.lo, states.hi)
            certificate = maps.tightest(problem, region)
        else:
            certificate = tightest(problem, region := region_of(problem))
    except NoBound as reason:
        return str(reason)
    return Proof(region, certificate, _sampled(problem, region, certificate))


def _sampled(problem: Statement, region: Polytope, found: Certificate) -> Check:
    """By SciPy's splines and the model itself, so with no polynomial, interval or Bernstein coefficient."""
    shares = spread(_POINTS, len(found.grid)).T
    x = np.column_stack(
        [np.interp(s, np.linspace(0, 1, len(e)), e) for s, e in zip(shares, found.grid, strict=True)]
    )
    x, u = x[x @ region.weights <= region.level, None], efforts_in(problem, region, _EFFORTS)
    residual, slack = found.residual(problem, x, u), problem.flows(x, u)[2]
    worst = residual[(slack >= 0).all(axis=-1) & ~np.isnan(residual)].max(initial=-np.inf)
    size = max(problem.typical / problem.discount, abs(found.upper))
    return Check("the inequality at scattered points", max(worst - found.excess, 0.0) / size, _ROUNDING)


@analysis(BoundResult, kinds=("discrete",))
@np.errstate(all="ignore")
def bound_given(
    case: Case, *, known: Mapping[str, Any], proving: Callable[[], Proof | str] | None = None
) -> BoundResult:
    """As `bound`, with the results at hand. `proving` fetches what `prove` found elsewhere."""
    require(case, "bound")
    if isinstance(proof := proving() if proving else prove(case), str):
        # Nothing is claimed, so there is nothing to check and nothing in doubt.
        return BoundResult(status="verified", grounds=f"No bound is given, since {proof}.", _case=case)
    problem, region, found = statement_of(model_of(case)), proof.region, proof.certificate
    optimum = known.get("dynamic") or solve(case, brief=True)
    checks, model = [proof.check], problem.model
    size = max(problem.typical / problem.discount, abs(found.upper))
    value = _earned(optimum)
    if model.kind == "continuous" and (value is None or found.upper - value > _CLOSE * abs(value)):
        rule = better_than(-np.inf if value is None else value, problem, region, found)
        if rule:
            checks.append(
                Check("not below what its own rule earns", max(rule.earned - found.upper, 0) / size, _REPLAY)
            )
        if rule and isinstance(optimum, DynamicResult):
            value = _earned(optimum := challenged(optimum._case, optimum, *rule))
    if value is not None:
        above = max((optimum.replayed_value or value) - found.upper, 0.0) / size
        agreement = [Check("not below the replayed optimum", above, _REPLAY), _contained(optimum, region)]
        checks += agreement
        if not all(check.passed for check in agreement):
            message = " ".join(filter(None, [optimum.message, _CLASH]))
            optimum = replace(optimum, status="unverified", message=message)
    ends = zip(region.box.lo.tolist(), region.box.hi.tolist(), strict=True)
    return BoundResult(
        **verdict(checks),
        upper=found.upper,
        gap=max(found.upper - value, 0.0) / abs(value) if value and abs(value) > _REPLAY * size else None,
        optimum=value,
        region=dict(zip(case.states, ends, strict=False)),
        cut=Cut(model.by_state(region.weights), region.level) if region.weights.any() else None,
        grounds=_grounds(region, found),
        _grid=tuple(found.grid),
        _splines=found.c,
        _excess=found.excess,
        _dynamic=optimum if isinstance(optimum, DynamicResult) else None,
        _case=case,
    )


def _earned(optimum: Any) -> float | None:
    """Its value, unless no replay bears that out."""
    if optimum.status == "failed" or optimum.replayed_value is None:
        return None
    replays = [check.passed for check in optimum.checks if "replay" in check.name]
    return optimum.value if optimum.status == "verified" or (replays and all(replays)) else None


def _contained(optimum: DynamicResult, region: Polytope) -> Check:
    assert optimum.path
    x = np.column_stack(list(optimum.path.states.values()))
    box = region.box[: x.shape[1]]
    beyond = np.maximum(box.lo - x, x - box.hi) / (box.hi - box.lo)
    across = (x @ region.weights - region.level) / (region.weights @ (box.hi - box.lo) + TINY)
    return Check("the optimal path stays in the region", max(beyond.max(), across.max(), 0.0), _STRAY)


def _grounds(region: Polytope, found: Certificate) -> str:
    if isinstance(found, maps.MapCertificate):
        return (
            "Proved; nothing rests on samples. The region holds every feasible path: interval arithmetic "
            "shows that no feasible effort takes a state in it across a face that is not a limit of the "
            "case. Over all of it and all the efforts, a spline meets Bellman's inequality. That is shown by "
            f"interval branch and bound on {found.cells:,} boxes. Rounding is allowed for."
        )
    faces = (
        "interval arithmetic shows that, under every effort, the flow is inwards on each face that is not a "
        "limit of the case"
        if region.barriers
        else "its faces are limits of the case"
    )
    model = (
        "which take the model exactly, as polynomials or ratios of them"
        if found.exact
        else "with an interval remainder for what is not a polynomial of low degree"
    )
    return (
        f"Proved; nothing rests on samples. The region holds every feasible path: {faces}. Over all of it "
        "and all the efforts, a spline meets the Hamilton–Jacobi inequality. That is shown by Bernstein "
        f"coefficients on {found.cells:,} cells, {model}. Rounding is allowed for."
    )
