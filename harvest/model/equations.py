"""A case's equations as CasADi expressions: dx/dt = f(x, u, t, p), and the profit flow π(x, u, t, p).

`rate` is zero at rest in every kind of time. For a map it is `next` − x. With delays it is f with the past
equal to the present, and so are the profit and the constraints; `lagged` has them all as they were written.

x holds the states, u the efforts and p the free parameters. A tied parameter is replaced by its expression,
so it follows p. Cases that differ only in the values of free parameters share one `Equations`, and with it
every solver that has been built from it.
"""

from __future__ import annotations

import copy
import functools
import operator
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeVar

import casadi as ca
import numpy as np

from harvest.case.access import formulas_of, layout_of, spec_of
from harvest.case.case import Case
from harvest.case.expressions.expression import ARITHMETIC, ORDER, Algebra, Expression, Relation
from harvest.case.schema.walk import expressions_in
from harvest.model.batch import Batch
from harvest.model.cancellation import without_cancellation
from harvest.model.graph import applied, rewritten, uses
from harvest.results import Kind

_T = TypeVar("_T")

_SYMBOLIC: Algebra = {
    **ARITHMETIC,
    **ORDER,
    **{name: getattr(ca, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "floor")},
    "number": lambda text: ca.SX(float(text)),
    "pi": lambda: ca.SX(np.pi),
    "abs": ca.fabs,
    "min": ca.fmin,
    "max": ca.fmax,
    "mod": lambda a, b: a - b * ca.floor(a / b),
    "if": ca.if_else,
    "and": operator.mul,  # which, unlike CasADi's own, drops a side that the other decides
    "or": lambda a, b: ca.logic_not(ca.logic_not(a) * ca.logic_not(b)),
}
SWITCHES = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_FLOOR)  # the operations whose value jumps


def column(items: Iterable[Any]) -> Any:
    """A symbolic column, which may be empty."""
    return ca.vertcat(ca.SX(0, 1), *items)


class Structure(NamedTuple):
    """All that the compiled functions depend on."""

    states: tuple[str, ...]
    efforts: tuple[str, ...]
    parameters: tuple[str, ...]  # the free ones
    formulas: tuple[tuple[str, Expression], ...]
    rates: tuple[Expression, ...]
    constraints: tuple[tuple[str, Relation, Expression | None], ...]  # each with its `when`
    kind: Kind
    accounts: tuple[Expression, ...]  # the catches, revenues, costs and noises that look back
    steps: tuple[Expression, ...]  # a map's `next`


class Timed(NamedTuple):
    """A constraint that holds only at some times: slack >= 0, or slack == 0 for an equality."""

    name: str
    slack: Any  # in x, u, t and p
    equality: bool
    when: Any  # in t and p: 1 while it holds, and otherwise 0


class Budget(NamedTuple):
    """∫ integrand dt `sign` limit, undiscounted, over the whole horizon."""

    name: str
    integrand: Any  # in x, u, t and p; zero outside the constraint's `when`
    sign: str  # "<=", ">=" or "=="
    limit: Any  # in p


class Equations:
    def __init__(self, structure: Structure) -> None:
        self.states, self.efforts, self.parameters = structure.states, structure.efforts, structure.parameters
        names = (*self.states, *self.efforts, *self.parameters, "t")
        self.symbols = {name: ca.SX.sym(name) for name in names}
        self.x = column(self.symbols[name] for name in self.states)
        self.u = column(self.symbols[name] for name in self.efforts)
        self.p = column(self.symbols[name] for name in self.parameters)
        self.t = self.symbols["t"]
        self.inputs = [self.x, self.u, self.t, self.p]
        self.kind, self._structure = structure.kind, structure
        self._state()

    def _state(self) -> None:
        structure = self._structure
        for name, formula in structure.formulas:
            self.symbols[name] = self.symbolic(formula)

        self.rate = rewritten(column(map(self.symbolic, structure.rates)), without_cancellation)
        self.next = rewritten(column(map(self.symbolic, structure.steps)), without_cancellation)
        self.profit = self.symbols.get("profit", ca.SX(0))
        # The constraints of every moment: slack >= 0, or slack == 0 where `equalities` says so.
        plain = {name: rule for name, rule, when in structure.constraints if not (when or rule.is_budget)}
        self.constraints = tuple(plain)
        self.equalities = tuple(rule.sign == "==" for rule in plain.values())
        self.slack = column(map(self._slack, plain.values()))
        self.timed = tuple(
            Timed(name, self._slack(rule), rule.sign == "==", self.symbolic(when))
            for name, rule, when in structure.constraints
            if when and not rule.is_budget
        )
        self.budgets = tuple(self._budget(*item) for item in structure.constraints if item[1].is_budget)
        self._cache: dict[Hashable, Any] = {}

    def symbolic(self, expression: Expression) -> Any:
        """Any expression of the case, in x, u, t and p."""
        return expression.fold(self.symbols, self._algebra)

    @functools.cached_property
    def _algebra(self) -> Algebra:
        return {**_SYMBOLIC, "lag": self._lag}

    def _lag(self, value: Any, delay: Any) -> Any:
        return ca.substitute(value, self.t, self.t - delay)

    @functools.cached_property
    def lagged(self) -> Lagged:
        """The formulas with their past. A model without delays has the same ones, and no past."""
        return Lagged(self)

    def _slack(self, rule: Relation) -> Any:
        return rule.slack(self.symbolic(rule.left), self.symbolic(rule.right))

    def _budget(self, name: str, rule: Relation, when: Expression | None) -> Budget:
        if "total" not in rule.left.operations:
            rule = Relation(rule.text, rule.right, {"<=": ">=", ">=": "<="}.get(rule.sign, "=="), rule.left)
        flows, totals = [], []

        def total(flow: Any) -> Any:
            flows.append(flow)
            totals.append(ca.SX.sym("total"))
            return totals[-1]

        gap = rule.difference.fold(self.symbols, {**self._algebra, "total": total})  # linear in the totals
        integrand = ca.mtimes(ca.jacobian(gap, column(totals)), column(flows))
        limit = -ca.substitute(gap, column(totals), ca.SX.zeros(len(totals)))
        return Budget(
            name, ca.if_else(self.symbolic(when), integrand, 0) if when else integrand, rule.sign, limit
        )

    @property
    def limits(self) -> Any:
        """A column of all that the constraints of every kind watch."""
        timed = (part for rule in self.timed for part in (rule.slack, rule.when))
        return column([self.slack, *timed, *(budget.integrand for budget in self.budgets)])

    @property
    def whole(self) -> Any:
        """A column of every formula that a path meets."""
        return ca.vertcat(self.rate, self.profit, self.limits)

    def of_time(self, expression: Any) -> bool:
        """Whether it depends on t, and on no state or effort."""
        return self.depends_on_time(expression) and not ca.depends_on(expression, ca.vertcat(self.x, self.u))

    def sided(self, expressions: Any, inside: Any) -> Any:
        """A column with each jump in time decided as it is at the time `inside`, a symbol or a number.

        With `inside` between two jumps, the column is smooth up to both, and has its one-sided limits there.
        """

        def decided(op: int, parts: list[Any]) -> Any:
            if op not in SWITCHES or not self.of_time(column(parts)):
                return None
            return applied(op, ca.substitute(parts, [self.t], [ca.SX(inside)]))

        return rewritten(expressions, decided) if self.has_switches else expressions

    @functools.cached_property
    def has_switches(self) -> bool:
        """Whether any formula holds an if, a mod or a floor, or any constraint a `when`."""
        return bool(uses(self.whole, SWITCHES))

    def depends_on_time(self, *expressions: Any) -> bool:
        return bool(ca.depends_on(column(expressions), self.t))

    def cached(self, key: Hashable, build: Callable[[], _T]) -> _T:
        """What `build` returns, built once for these equations. It must not depend on parameter values."""
        if key not in self._cache:
            self._cache[key] = build()
        return self._cache[key]

    def floored(self, floors: tuple[float, ...]) -> Equations:
        """The same equations, but that a state below its floor is read as being on it."""

        def build() -> Equations:
            other, x = copy.copy(self), ca.fmax(self.x, ca.DM(floors))
            other.rate, other.profit, other.slack = ca.substitute(
                [self.rate, self.profit, self.slack], [self.x], [x]
            )
            other.next = ca.substitute(self.next, self.x, x)
            other.timed = tuple(r._replace(slack=ca.substitute(r.slack, self.x, x)) for r in self.timed)
            other.budgets = tuple(
                b._replace(integrand=ca.substitute(b.integrand, self.x, x)) for b in self.budgets
            )
            other._cache = {}
            for compiled in ("flows", "linearised"):
                vars(other).pop(compiled, None)
            return other

        return self.cached(("floored", floors), build)

    def earning(self, budget: Budget) -> Equations:
        """The same equations with a budget's integrand as their profit, for `integrate` to sum it."""

        def build() -> Equations:
            other = copy.copy(self)
            other.profit, other._cache = budget.integrand, {}
            vars(other).pop("flows", None)
            return other

        return self.cached(("earning", budget.name), build)

    def batch(self, expressions: tuple[Expression, ...]) -> Batch:
        """(x, u, t, p) to the values of some expressions."""
        return self.cached(expressions, lambda: Batch(self.inputs, [column(map(self.symbolic, expressions))]))

    @functools.cached_property
    def flows(self) -> Batch:
        """(x, u, t, p) to rate, profit and slack."""
        return Batch(self.inputs, [self.rate, self.profit, self.slack])

    @functools.cached_property
    def linearised(self) -> Batch:
        """(x, u, t, p) to f, ∂f/∂x and ∂f/∂u."""
        derivatives = [ca.jacobian(self.rate, self.x), ca.jacobian(self.rate, self.u)]
        return Batch(self.inputs, [self.rate, *derivatives], matrices=(1, 2))


class Lagged(Equations):
    """Formulas in x, u, t and p, and in `past_x` and `past_u` as they were each of the `delays` ago."""

    def __init__(self, at_rest: Equations) -> None:
        shared = ("states", "efforts", "parameters", "x", "u", "p", "t", "inputs", "kind", "_structure")
        vars(self).update({name: getattr(at_rest, name) for name in shared})
        self.symbols = dict(at_rest.symbols)
        self._pasts: dict[str, tuple[Any, Any]] = {}  # by the delay's formula: that, and (x, u) so long ago
        self._state()
        for formula in at_rest._structure.accounts:
            self.symbolic(formula)
        pasts = list(self._pasts.values())
        n, m = self.x.numel(), self.u.numel()
        self.delays = column(delay for delay, _ in pasts)  # (delays,), in p
        both = ca.horzcat(ca.SX(n + m, 0), *(past for _, past in pasts))
        self.past_x, self.past_u = both[:n, :], both[n:, :]  # a column for each delay
        self.inputs = [*at_rest.inputs, ca.vec(self.past_x), ca.vec(self.past_u)]

    def _lag(self, value: Any, delay: Any) -> Any:
        now = ca.vertcat(self.x, self.u)
        old, new = [self.t], [self.t - delay]
        for earlier, symbols in [(ca.SX(0), now), *self._pasts.values()]:
            if ca.depends_on(value, symbols):
                key = str(total := earlier + delay)
                fresh = ca.SX.sym(f"past{len(self._pasts)}", now.numel())
                old.append(symbols)
                new.append(self._pasts.setdefault(key, (total, fresh))[1])
        return ca.substitute(value, column(old), column(new))

    def of_time(self, expression: Any) -> bool:
        past = column(symbols for _, symbols in self._pasts.values())
        return super().of_time(expression) and not ca.depends_on(expression, past)

    def at_rest(self, expression: Any) -> Any:
        """With the past equal to the present."""
        count = self.delays.numel()
        now = ca.vertcat(ca.repmat(self.x, count), ca.repmat(self.u, count))
        return ca.substitute(expression, column(self.inputs[-2:]), now) if count else expression

    def slopes(self, expressions: Any) -> tuple[list[Any], list[Any]]:
        """At rest, the Jacobians in x and in u: of the present first, and then of each delay."""
        x, u = ca.horzcat(self.x, self.past_x), ca.horzcat(self.u, self.past_u)
        by_x, by_u = (
            [self.at_rest(ca.jacobian(expressions, z[:, k])) for k in range(x.shape[1])] for z in (x, u)
        )
        return by_x, by_u


_compile = functools.lru_cache(maxsize=16)(Equations)
forget_compiled = _compile.cache_clear  # for timing a first solve more than once


def rates_of(case: Case, solved: tuple[str, ...] = ()) -> tuple[Expression, ...]:
    spec = spec_of(case)
    gaps = [rule.difference for rule in spec.plain_constraints.values() if solved and rule.sign == "=="]
    return (*(state.rate for state in spec.states.values()), *gaps)


def equations_of(case: Case, solved: tuple[str, ...] = (), *, shocked: bool = False) -> Equations:
    """The efforts `solved` for join the states, and the equalities then join the rates: see `algebraic`.

    The shocks are at their means unless it is `shocked`, when they are the last of the parameters.
    """
    spec = spec_of(case)
    layout = layout_of(case)
    free = tuple(
        name for name in case.parameters if not formulas_of(case)[name].names and name not in layout.fixed
    )
    free += tuple(spec.shocks) * shocked
    formulas = tuple(item for item in formulas_of(case).items() if item[0] not in free)
    held = tuple(name for name in case.efforts if name not in solved)
    constraints = tuple((name, rule.holds, rule.when) for name, rule in spec.limits.items())
    steps = tuple(state.next for state in spec.states.values() if state.next)
    noises = tuple(state.noise for state in spec.states.values())
    accounts = (
        tuple(e for _, e in expressions_in((spec.accounts, noises)) if "lag" in e.operations)
        if layout.kind == "delay"
        else ()
    )
    rates = rates_of(case, solved)
    return _compile(
        Structure(
            case.states + solved, held, free, formulas, rates, constraints, layout.kind, accounts, steps
        )
    )
