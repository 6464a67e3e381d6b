"""A publication's sufficient conditions, set beside what is computed.

A condition has a hypothesis and a claim. It is refuted when the hypothesis holds and the claim is false. When
the hypothesis fails the condition is silent, whatever the truth.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import casadi as ca
import numpy as np

from harvest.case.access import spec_of
from harvest.case.expressions.expression import Expression, Relation
from harvest.case.schema.ecology import AT_EQUILIBRIUM, Condition
from harvest.ecology.attractors import Attractor, attractor, same
from harvest.ecology.equilibria.analysis import prove
from harvest.ecology.equilibria.continua import dimension_at
from harvest.ecology.equilibria.faces import absent_stocks
from harvest.ecology.equilibria.local import judge
from harvest.ecology.equilibria.roots import matches, sample_starts, stock_sizes
from harvest.model import Array, Batch, Model, Scales, spread
from harvest.results import Record

Finding = Literal["confirmed", "refuted", "silent", "untested"]
Truth = tuple[bool | None, Array | None]  # whether a claim is true, and a state that shows it false
_SAMPLED = ("lyapunov", "region", "globally stable", "persistent")  # claims that no sample can prove
_POINTS, _CLOSE = 2000, 0.2  # at which a Lyapunov function is tried, far and close; and the close ones' span
_TIE, _RISES, _LOWER = 1e-10, 1e-9, 1e-12  # relative rounding: of two sides, of dV/dt's terms, and of V


@dataclass(frozen=True)
class Comparison(Record):
    text: str
    left: float
    right: float
    holds: bool


@dataclass(frozen=True)
class ConditionVerdict(Record):
    name: str
    label: str
    claim: str | None  # as in the case, or "lyapunov" or "region"
    absent: tuple[str, ...]
    state: dict[str, float] | None  # the equilibrium meant, if it exists
    inequalities: tuple[Comparison, ...]
    holds: bool | None  # the hypothesis; None if it needs an equilibrium that does not exist
    truth: bool | None  # the claim
    sampled: bool  # the claim was found true only on a sample: evidence, not proof
    counterexample: dict[str, float] | None
    verdict: Finding


@dataclass(frozen=True, eq=False)
class Facts:
    """What is known of the model, for claims to be held against."""

    model: Model
    scales: Scales
    equilibria: Array
    starts: Array
    fates: Sequence[Attractor]
    persistent: bool | None

    @functools.cached_property
    def complete(self) -> bool:
        """Whether exact algebra shows that the search missed no equilibrium."""
        proved = prove(self.model, self.scales)[0]
        return proved is not None and bool(matches(proved, self.equilibria, self.scales.x).all())


def evaluate_conditions(facts: Facts) -> Iterator[ConditionVerdict]:
    """A verdict for each condition at each equilibrium that it may mean."""
    model = facts.model
    for name, condition in spec_of(model.case).conditions.items():
        meant = [x for x in facts.equilibria if set(absent_stocks(model, x)) == set(condition.absent)]
        sides = (side for relation in condition.holds for side in (relation.left, relation.right))
        local = condition.lyapunov or condition.claim in ("stable", "unstable", "hopf", "globally stable")
        local = local or any(_needs_state(model, condition, side) for side in sides)
        for x in (meant if local else []) or [None]:
            yield _verdict(facts, name, condition, x, meant)


def _written_out(model: Model, condition: Condition, expression: Expression, x: Array | None) -> Expression:
    """With the condition's own names replaced by their expressions, and each x_eq by its value."""
    rest = model.by_state(np.full(model.n, np.nan) if x is None else x)
    taken = model.equations.symbols
    numbers = {name + AT_EQUILIBRIUM: repr(value) for name, value in rest.items()}
    program: list[tuple[str, str]] = []
    for kind, item in expression.program:
        if kind == "name" and item in condition.define:
            program += _written_out(model, condition, condition.define[item], x).program
        else:
            known = item in numbers and item not in taken
            program.append(("number", numbers[item]) if known else (kind, item))
    return replace(expression, program=tuple(program))


def _needs_state(model: Model, condition: Condition, side: Expression) -> bool:
    written = _written_out(model, condition, side, None)
    uses_state = ca.depends_on(model.equations.symbolic(written), model.equations.x)
    return uses_state or ("number", "nan") in written.program


def _compare(
    model: Model, condition: Condition, relation: Relation, at: Array, x: Array | None
) -> tuple[Array, Array, Array]:
    """The two sides at some states, and whether the relation holds there. A tie is a tie despite rounding."""
    sides = (_written_out(model, condition, side, x) for side in (relation.left, relation.right))
    left, right = (model.evaluate(side, at, model.held) for side in sides)
    tied = np.abs(left - right) <= _TIE * np.minimum(np.abs(left), np.abs(right))
    beyond = ~tied & (relation.slack(left, right) > 0) & (relation.sign != "==")
    return left, right, beyond | (tied & ("=" in relation.sign))


def _verdict(
    facts: Facts, name: str, condition: Condition, x: Array | None, meant: list[Array]
) -> ConditionVerdict:
    model, comparisons = facts.model, []
    at = np.full(model.n, np.nan) if x is None else x
    for relation in condition.holds:
        left, right, passed = _compare(model, condition, relation, at, x)
        comparisons.append(Comparison(relation.text, float(left), float(right), bool(passed)))
    known = [item.holds for item in comparisons if not np.isnan([item.left, item.right]).any()]
    holds = all(known) if len(known) == len(comparisons) or not all(known) else None
    truth, witness = _truth(facts, condition, x, meant)
    if any(model.equations.equalities):  # the source's system is not the one with the efforts held
        holds = truth = witness = None
    claim = "lyapunov" if condition.lyapunov else "region" if condition.region else condition.claim
    finding: Finding = "confirmed" if truth else "refuted"
    return ConditionVerdict(
        name=name,
        label=condition.label or name,
        claim=claim,
        absent=condition.absent,
        state=None if x is None else model.by_state(x),
        inequalities=tuple(comparisons),
        holds=holds,
        truth=truth,
        sampled=bool(truth) and (claim in _SAMPLED or (claim == "unique" and not facts.complete)),
        counterexample=None if witness is None else model.by_state(witness),
        verdict="silent" if holds is False else "untested" if holds is None or truth is None else finding,
    )


def _truth(facts: Facts, condition: Condition, x: Array | None, meant: list[Array]) -> Truth:
    model, claim = facts.model, condition.claim
    if condition.region:
        points = np.vstack([fate._points() for fate in facts.fates])
        left, right, inside = _compare(model, condition, condition.region, points, x)
        return (None, None) if np.isnan(left + right).any() else _unrefuted(points[~inside.astype(bool)])
    if claim in ("exists", "unique"):
        if not meant:
            return (False if facts.complete else None), None
        return claim == "exists" or (
            len(meant) == 1 and not dimension_at(model, meant[0], facts.scales.x)
        ), None
    if claim == "persistent":
        return facts.persistent, None
    if x is None or not (claim or condition.lyapunov):
        return None, None
    if condition.lyapunov:
        return _unrefuted(_violations(facts, _written_out(model, condition, condition.lyapunov, x), x))
    local = judge(model, x, facts.scales)
    if claim == "hopf":
        return local.stability == "marginal" and any(value.imag for value in local.eigenvalues[:1]), None
    if claim != "globally stable":
        return (None if local.stability == "marginal" else local.stability == claim), None
    here = attractor(model, "equilibrium", x)
    astray = [fate.kind != "unknown" and not same(fate, here, facts.scales.x) for fate in facts.fates]
    if local.stability == "marginal" or (not any(astray) and any(f.kind == "unknown" for f in facts.fates)):
        return None, None
    witness = next(itertools.compress(facts.starts, astray), None)
    return local.stability == "stable" and witness is None, witness


def _unrefuted(counterexamples: Array) -> Truth:
    return not len(counterexamples), next(iter(counterexamples), None)


def _violations(facts: Facts, function: Expression, x: Array) -> Array:
    """Sampled states of the equilibrium's face at which V is below V(x), or V rises along the path."""
    model, equations = facts.model, facts.model.equations
    value = equations.symbolic(function)
    evaluate = Batch(equations.inputs, [value, ca.gradient(value, equations.x) * equations.rate])
    far = sample_starts(model, 2 * stock_sizes(facts.equilibria, facts.scales), _POINTS)
    near = x * (1 + _CLOSE * (spread(_POINTS + 1, model.n)[1:] - 0.5))
    points = np.where((x == 0) & (model.x_min == 0), 0.0, np.vstack([far, near]))
    heights, terms = evaluate(points, model.held, 0.0, model.p)
    floor = evaluate(x, model.held, 0.0, model.p)[0]
    falls = terms.sum(axis=1) <= _RISES * np.abs(terms).sum(axis=1)
    return points[~(falls & (heights[:, 0] > floor - _LOWER * np.abs(floor)))]
