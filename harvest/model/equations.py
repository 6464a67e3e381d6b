"""A case's equations as CasADi expressions: dx/dt = f(x, u, t, p), and the profit flow π(x, u, t, p).

x holds the states, u the efforts and p the free parameters. A tied parameter is replaced by its expression,
so it follows p. Cases that differ only in the values of free parameters share one `Equations`, and with it
every solver that has been built from it.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeVar

import casadi as ca
import numpy as np

from harvest.case.access import formulas_of, spec_of
from harvest.case.case import Case
from harvest.case.expressions.expression import ARITHMETIC, Algebra, Expression, Relation
from harvest.model.batch import Batch
from harvest.model.cancellation import without_cancellation
from harvest.model.graph import rewritten

_T = TypeVar("_T")

_SYMBOLIC: Algebra = {
    **ARITHMETIC,
    **{name: getattr(ca, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
    "number": lambda text: ca.SX(float(text)),
    "pi": lambda: ca.SX(np.pi),
    "abs": ca.fabs,
    "min": ca.fmin,
    "max": ca.fmax,
}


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
    constraints: tuple[tuple[str, Relation], ...]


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
        self.angles: list[Any] = []  # the argument of each sin and cos, from which seasons are read
        waves = {name: functools.partial(self._wave, _SYMBOLIC[name]) for name in ("sin", "cos")}
        self._algebra: Algebra = {**_SYMBOLIC, **waves}
        for name, formula in structure.formulas:
            self.symbols[name] = self.symbolic(formula)

        self.rate = rewritten(column(map(self.symbolic, structure.rates)), without_cancellation)
        self.profit = self.symbols.get("profit", ca.SX(0))
        # The case's [constraints]: slack >= 0, or slack == 0 where `equalities` says so.
        self.constraints = tuple(name for name, _ in structure.constraints)
        self.equalities = tuple(relation.sign == "==" for _, relation in structure.constraints)
        relations = (relation for _, relation in structure.constraints)
        self.slack = column(r.slack(self.symbolic(r.left), self.symbolic(r.right)) for r in relations)
        self._cache: dict[Hashable, Any] = {}

    def symbolic(self, expression: Expression) -> Any:
        """Any expression of the case, in x, u, t and p."""
        return expression.fold(self.symbols, self._algebra)

    def _wave(self, function: Callable[[Any], Any], angle: Any) -> Any:
        self.angles.append(angle)
        return function(angle)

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
            other._cache = {}
            for compiled in ("flows", "linearised"):
                vars(other).pop(compiled, None)
            return other

        return self.cached(("floored", floors), build)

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


_compile = functools.lru_cache(maxsize=16)(Equations)
forget_compiled = _compile.cache_clear  # for timing a first solve more than once


def rates_of(case: Case, solved: tuple[str, ...] = ()) -> tuple[Expression, ...]:
    spec = spec_of(case)
    gaps = [rule.difference for rule in spec.constraints.values() if solved and rule.sign == "=="]
    return (*(state.rate for state in spec.states.values()), *gaps)


def equations_of(case: Case, solved: tuple[str, ...] = ()) -> Equations:
    """The efforts `solved` for join the states, and the equalities then join the rates: see `algebraic`."""
    spec = spec_of(case)
    free = tuple(name for name in case.parameters if not formulas_of(case)[name].names)
    formulas = tuple(item for item in formulas_of(case).items() if item[0] not in free)
    held = tuple(name for name in case.efforts if name not in solved)
    constraints = tuple(spec.constraints.items())
    return _compile(
        Structure(case.states + solved, held, free, formulas, rates_of(case, solved), constraints)
    )
