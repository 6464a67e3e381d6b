"""Every state within the bounds at which f(x, u) = 0, with the efforts held, and its stability.

A numerical search lists them, and exact algebra then tries to prove the list complete. Points are (k, n).
Where equality constraints set some efforts, those join the unknowns, as `harvest.model.algebraic` says.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from harvest.case.access import formulas_of, spec_of
from harvest.case.case import Case
from harvest.case.schema import ecology as schema
from harvest.ecology.equilibria import roots
from harvest.ecology.equilibria.continua import Continuum, dimension_at, null_directions, split_continua
from harvest.ecology.equilibria.criteria import count_growing, count_right_of, criterion
from harvest.ecology.equilibria.faces import MAX_FACES, absent_stocks, face_masks
from harvest.ecology.equilibria.local import judge, linear_at, shown
from harvest.ecology.stepwise import lagged_flows
from harvest.model import TINY, Array, Linear, Model, Scales, Stability, growing, model_of, nudged
from harvest.model.algebraic import Algebraic, held_instead
from harvest.progress import progress
from harvest.results import Check, Record, Result, analysis, verdict

_STEPS = np.logspace(-4, -14, 6)  # relative, for differences: from truncation's limit to rounding's
_DIFFERENCES = 1e-5  # what the best of those steps achieves on a sharply curved rate
_SLOWEST = 1e-3  # a row of the Jacobian is measured against at least this share of the fastest row
_BEHIND = (
    1e-4  # relative: the line of a count lies this far behind a root, beyond the error of a multiple one
)
_AGREES = {
    "continuous": "The Routh–Hurwitz conditions agree with the eigenvalues",
    "discrete": "Jury's conditions agree with the multipliers",
}


@dataclass(frozen=True)
class Equilibrium(Record):
    """Where the rates have no derivative, `smooth` is false, and the Jacobian and all from it are empty."""

    state: dict[str, float]
    absent: tuple[str, ...]
    stability: Stability
    eigenvalues: tuple[complex, ...]  # the leading one first: a map's multipliers, or the rightmost roots
    jacobian: tuple[tuple[float, ...], ...]  # of the rates in the present states, or of a map's `next`
    characteristic: tuple[float, ...]  # a₁ … aₙ of λⁿ + a₁λⁿ⁻¹ + … + aₙ
    hurwitz: tuple[float, ...]  # the determinants, as far as the first that is zero
    routh_hurwitz: bool | None  # whether they are all positive, beyond rounding
    smooth: bool
    isolated: bool  # false for the point that stands for a continuum
    profit: float | None
    efforts: dict[str, float] | None = None  # those that equality constraints set
    singular: bool = False  # the equalities do not determine them here, so there is no Jacobian
    multipliers: tuple[complex, ...] = ()  # of a map: its eigenvalues
    jury_pivots: tuple[float, ...] = ()  # as far as the first that is zero
    jury: bool | None = None  # whether they are all positive, beyond rounding
    delayed_jacobians: tuple[tuple[tuple[float, ...], ...], ...] = ()  # in the states each delay ago
    growing_roots: int | None = None  # with delays: by the argument principle


@dataclass(frozen=True, kw_only=True)
class EquilibriaResult(Result):
    complete: bool = False  # true only when proved
    efforts: dict[str, float] | None = None  # those held
    points: tuple[Equilibrium, ...] = ()
    continua: tuple[Continuum, ...] = ()
    solved_for: tuple[str, ...] = ()  # the efforts that equality constraints set
    delays: tuple[float, ...] = ()


@analysis(EquilibriaResult, kinds=("discrete", "delay"))
def equilibria(case: Case) -> EquilibriaResult:
    """Every nonnegative equilibrium and its stability, with the efforts held or set by equalities."""
    roots.require_autonomous(plain := model_of(case))
    model, scales = roots.with_equalities(plain)
    progress("Searching for equilibria")
    found = roots.search([model], scales.x, count=roots.THOROUGH)[0]
    points, continua = split_continua(model, found, scales)
    proved, notes = prove(model, scales) if not continua else (None, [])
    checks = []
    if proved is not None:
        strays = found[~roots.matches(found, proved, scales.x)]
        # At a multiple root, or just past a fold, rounding can make a root where there is none.
        strays = strays[[not len(null_directions(model, x, scales.x)) for x in strays]]
        checks.append(Check("A numerical search finds nothing beyond the proved list", len(strays), 0))
        points = roots.in_order(np.vstack([proved, strays]))

    progress("Judging each equilibrium")
    size = np.minimum(scales.x, roots.stock_sizes(points, scales))
    lines = {continuum.absent for continuum in continua}
    isolated = [absent_stocks(model, x) not in lines or not dimension_at(model, x, scales.x) for x in points]
    records = [_record(model, x, scales, isolated[i]) for i, x in enumerate(points)]
    if len(points):
        checks += _checks(model, points, records, size)
    doubts = [] if checks else ["The search found no equilibrium, and could not prove that there is none."]
    held = held_instead(case) if model is plain else ()
    return EquilibriaResult(
        **verdict(checks, doubts),
        notes=(*held, *notes, *_notes(model, points, records, continua, scales, proved is not None)),
        complete=proved is not None and checks[0].passed,
        efforts=model.by_effort(model.held),
        points=tuple(records),
        continua=tuple(continua),
        solved_for=model.equations.states[plain.n :],
        delays=tuple(plain.delays.tolist()),
        _case=case,
    )


def prove(model: Model, scales: Scales) -> tuple[Array | None, list[str]]:
    """Every equilibrium; or None, and why not."""
    from harvest.ecology.equilibria.exact import Unproved, solve_exactly

    progress("Proving the list of equilibria complete")
    settings = spec_of(model.case).equilibria or schema.Equilibria()
    try:
        found = solve_exactly(
            model.case, settings.time_limit, model.equations.states[len(model.case.states) :]
        )
    except Unproved as reason:
        return None, [f"The list comes from a numerical search. It is not proved complete, because {reason}."]
    # Where a rate is 0/0, the point counts only if the rate tends to zero.
    defined = np.isfinite(model.residual(found)).all(axis=1)
    return found[defined | (roots.imbalance(model, found, scales.x) <= roots.AT_REST)], []


def _rounded(value: Fraction) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def _record(model: Model, x: Array, scales: Scales, isolated: bool) -> Equilibrium:
    values, stocks, local = model.by_state(x), model.case.states, judge(model, x, scales)
    point = Equilibrium(
        state={name: values[name] for name in stocks},
        absent=tuple(name for name in absent_stocks(model, x) if name in stocks),
        stability=local.stability,
        eigenvalues=shown(model.kind, local.eigenvalues),
        jacobian=(),
        characteristic=(),
        hurwitz=(),
        routh_hurwitz=None,
        smooth=local.smooth,
        isolated=isolated,
        profit=float(model.profit(x, model.held)) if "profit" in formulas_of(model.case) else None,
        efforts={name: value for name, value in values.items() if name not in stocks} or None,
        singular=local.singular,
    )
    if not local.smooth:
        return point
    if model.kind == "delay":
        return _with_roots(point, linear_at(model, x, scales.x))
    coefficients, terms = criterion(model.kind, local.jacobian)
    # At a marginal point some term is zero, and its sign is only rounding.
    positive = local.stability != "marginal" and all(term > 0 for term in terms)
    point, rounded = replace(point, characteristic=tuple(map(_rounded, coefficients))), map(_rounded, terms)
    if model.kind == "continuous":
        return replace(
            point, jacobian=local.jacobian.tolist(), hurwitz=tuple(rounded), routh_hurwitz=positive
        )
    jacobian = (local.jacobian + np.eye(len(stocks))).tolist()
    return replace(
        point, jacobian=jacobian, multipliers=point.eigenvalues, jury_pivots=tuple(rounded), jury=positive
    )


def _rightmost(linear: Linear, roots: tuple[complex, ...]) -> tuple[complex, ...]:
    """The most of these that the argument principle shows to be all the roots so far to the right."""
    for last in dict.fromkeys(root.real for root in roots[::-1]):
        line = last - _BEHIND * (max(abs(root) for root in roots if root.real >= last) or abs(roots[-1]) or 1)
        listed = tuple(root for root in roots if root.real > line)
        if count_right_of(linear, line) == len(listed):
            return listed
    return ()


def _with_roots(point: Equilibrium, linear: Linear) -> Equilibrium:
    return replace(
        point,
        eigenvalues=_rightmost(linear, point.eigenvalues) or point.eigenvalues,
        jacobian=linear.now.tolist(),
        delayed_jacobians=linear.past.tolist(),
        growing_roots=None if point.stability == "marginal" else count_growing(linear),
    )


def _difference_error(rates: Callable[[Array], Array], x: Array, jacobian: Array, size: Array) -> float:
    """The Jacobian against differences of the rates, at the step that suits each column best."""
    unit = np.where(x == 0, size, np.abs(x))
    steps = _STEPS[:, None, None] * np.diag(unit)
    here, one, two = (rates(nudged(x, size) + k * steps) for k in range(3))
    with np.errstate(all="ignore"):
        slopes = (4 * one - two - 3 * here) / (2 * steps.sum(axis=2, keepdims=True))
        misses = np.nanmin(np.abs(slopes - jacobian.T), axis=0).T * unit
        # At a fold the Jacobian may be all zeros, so it is measured against the rates further off.
        far = np.abs(rates(nudged(x, size) + 0.5 * np.diag(unit)))
        terms = np.maximum(np.abs(jacobian * unit).max(axis=1), np.nan_to_num(far, posinf=0.0).max(axis=0))
        terms = np.maximum(terms, _SLOWEST * (own := unit[: len(terms)]) * (terms / own).max())
        return float((misses.max(axis=1) / (terms + TINY)).max())


def _pencil_error(model: Algebraic, z: Array, jacobian: Array, size: Array) -> float:
    """How far ∂(f, g)/∂z − λ·diag(I, 0) is from singular, at the eigenvalues of the reduced Jacobian."""
    full, moving = model.balanced(z, size), np.diag(np.arange(model.n) < model.plain.n)
    shifts = np.linalg.eigvals(jacobian)[:, None, None] * moving
    rows = (np.abs(full) + np.abs(shifts)).max(axis=2, keepdims=True) + TINY
    return float(np.linalg.svd((full - shifts) / rows, compute_uv=False)[:, -1].max())


def _jacobian_error(model: Model, x: Array, point: Equilibrium, size: Array) -> float:
    if isinstance(model, Algebraic):
        return _difference_error(model.residual, x, model.linearisation(nudged(x, size)), size)
    if model.kind != "delay":
        own = np.eye(model.n) * (model.kind == "discrete")
        return _difference_error(model.residual, x, np.array(point.jacobian) - own, size)
    count = 1 + len(model.delays)
    return _difference_error(
        lambda y: lagged_flows(model, y.reshape(*y.shape[:-1], count, -1))[0],
        np.tile(x, count),
        np.hstack([point.jacobian, *point.delayed_jacobians]),
        np.tile(size, count),
    )


def _root_checks(model: Model, smooth: list[tuple[Array, Equilibrium]], size: Array) -> list[Check]:
    misses, clashes = [], 0
    for x, point in smooth:
        linear = linear_at(model, x, size)
        balanced = linear.scaled(np.where(x == 0, size, np.abs(x)))
        for root in point.eigenvalues:
            weights = np.exp(-root.real * linear.delays)
            terms = abs(root) + np.abs(balanced.now) + np.tensordot(weights, np.abs(balanced.past), 1)
            rows = balanced.characteristic(root) / (terms.max(axis=1, keepdims=True) + TINY)
            misses.append(np.linalg.svd(rows, compute_uv=False)[-1] if np.isfinite(rows).all() else np.inf)
        clashes += _rightmost(linear, point.eigenvalues) != point.eigenvalues
        clashes += point.stability != "marginal" and point.growing_roots != growing(point.eigenvalues).sum()
    return [
        Check("Each root solves the characteristic equation", float(max(misses)), roots.AT_REST),
        Check("The argument principle counts no other root as far to the right", int(clashes), 0),
    ]


def _checks(model: Model, points: Array, records: list[Equilibrium], size: Array) -> list[Check]:
    worst = float(roots.imbalance(model, points, size).max())
    checks = [Check("The rates vanish at each point", worst, roots.AT_REST)]
    smooth = [(x, point) for x, point in zip(points, records, strict=True) if point.smooth]
    if smooth and isinstance(model, Algebraic):
        own = np.eye(model.plain.n) * (model.kind == "discrete")
        gap = max(_pencil_error(model, x, np.array(point.jacobian) - own, size) for x, point in smooth)
        checks.append(Check("Each eigenvalue is one of the whole constrained system", gap, roots.AT_REST))
    if errors := [_jacobian_error(model, x, point, size) for x, point in smooth]:
        checks.append(Check("Each Jacobian matches finite differences", float(np.max(errors)), _DIFFERENCES))
    if model.kind == "delay":
        return checks + (_root_checks(model, smooth, size) if smooth else [])
    if decided := [point for _, point in smooth if point.stability != "marginal"]:
        clashes = sum(bool(p.routh_hurwitz or p.jury) != (p.stability == "stable") for p in decided)
        checks.append(Check(_AGREES[model.kind], clashes, 0))
    return checks


def _notes(
    model: Model,
    points: Array,
    records: list[Equilibrium],
    continua: list[Continuum],
    scales: Scales,
    proved: bool,
) -> list[str]:
    notes = []
    for continuum in continua:
        place = f"without {', '.join(continuum.absent)}" if continuum.absent else "with every stock present"
        notes.append(
            f"There is a continuum of equilibria {place}, of dimension {continuum.dimension}. "
            "One point stands for it in the list, which therefore cannot be complete."
        )
    for x, point in zip(points, records, strict=True):
        place = ", ".join(f"{name} = {value:.6g}" for name, value in model.by_state(x).items())
        if point.singular:
            notes.append(
                f"The system is singular at {place}: the equalities do not determine the efforts there, as "
                "at a singularity-induced bifurcation. It has no Jacobian, and its stability is not decided."
            )
        elif not point.smooth:
            defined = np.isfinite(model.residual(x)).all()
            fault = "have no derivative" if defined else "are undefined, but tend to zero,"
            basis = "not decided" if point.efforts else "judged from paths that start close by"
            notes.append(f"The rates {fault} at {place}. Its stability is {basis}.")
    if not proved and len(face_masks(model, model.held, scales.x)) >= MAX_FACES:
        notes.append(f"The stocks can be absent in too many ways to search; {MAX_FACES:,} were tried.")
    return notes
