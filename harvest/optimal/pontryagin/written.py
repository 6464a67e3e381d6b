"""Pontryagin's conditions written out, in the language of a case file.

SymPy differentiates the parse trees, apart from CasADi, so that each derivation checks the other. With one
effort that H is linear in, d²σ/dt² = a + b·u, and the singular feedback is u = −a/b.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import sympy
from sympy.printing.str import StrPrinter

from harvest.case.access import formulas_of, layout_of, spec_of
from harvest.case.case import Case
from harvest.case.expressions.expression import ARITHMETIC, Algebra, Expression
from harvest.model.piecewise import PIECEWISE
from harvest.optimal.pontryagin.result import Conditions

_READABLE = 80  # operations in a Hamiltonian whose singular feedback is worth writing out
_FEW_STATES = 3  # with more, the second derivative of σ is too long to work out


class _Size(sympy.Function):
    """abs, whose derivative can be written without a sign function."""

    def fdiff(self, argindex: int = 1) -> Any:
        return self.args[0] / self


_ALGEBRA: Algebra = {
    **ARITHMETIC,
    **PIECEWISE,
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
    "number": lambda s: sympy.Integer(s) if s.isdigit() and len(s) < 10 else sympy.Float(float(s)),
    "pi": lambda: sympy.pi,
    "abs": _Size,
    "min": lambda a, b: (a + b - _Size(a - b)) / 2,
    "max": lambda a, b: (a + b + _Size(a - b)) / 2,
}


class _Printer(StrPrinter):
    def _print__Size(self, expression: Any) -> str:
        return f"abs({self._print(expression.args[0])})"

    def _print_Float(self, number: Any) -> str:
        return repr(float(number)).removesuffix(".0")

    def _print_Exp1(self, _: Any) -> str:
        return "exp(1)"


def _text(expression: Any) -> str:
    return str(_Printer().doprint(expression)).replace("**", "^")


def price_names(case: Case) -> list[str]:
    """λ_x for the state x, unless the case has taken that name."""
    taken, stem = {*formulas_of(case), *case.states, *case.efforts}, "λ_"
    while taken & {stem + name for name in case.states}:
        stem += "_"
    return [stem + spelt(name) for name in case.states]


def spelt(name: str) -> str:
    """A state that stands for a map's lag needs a name that does not read as one: s(t-2) is s_ago_2."""
    return name.replace("(t-", "_ago_").removesuffix(")")


class _Times:
    """Symbols for what a state, an effort or a price is at other times than t."""

    def __init__(self, varying: Iterable[Any]) -> None:
        self.places = {symbol: (symbol, sympy.S.Zero) for symbol in varying}

    def moved(self, expression: Any, shift: Any) -> Any:
        t, expression = sympy.Symbol("t"), sympy.S.One * expression
        changes = {t: t + shift}
        for symbol in expression.free_symbols & self.places.keys():
            base, total = self.places[symbol][0], sympy.expand(self.places[symbol][1] + shift)
            time = f"t + {_text(total)}".replace("+ -", "- ")
            changes[symbol] = sympy.Symbol(f"{base}({time})") if total != 0 else base
            self.places[changes[symbol]] = base, total
        return expression.xreplace(changes)

    def slope(self, hamiltonian: Any, of: Any) -> Any:
        """In something now, with all that it does later, discounted."""
        pasts = [(symbol, shift) for symbol, (base, shift) in self.places.items() if base == of]
        fade = sympy.Symbol("discount")
        return sum(
            sympy.exp(fade * shift) * self.moved(hamiltonian.diff(past), -shift) for past, shift in pasts
        )


def conditions_of(case: Case) -> Conditions:
    names, kind = (*case.states, *case.efforts, *case.parameters, "discount", "t"), layout_of(case).kind
    symbols = {name: sympy.Symbol(spelt(name)) for name in names}
    states, prices = [symbols[name] for name in case.states], list(map(sympy.Symbol, price_names(case)))
    times = _Times([*states, *prices, *(symbols[name] for name in case.efforts)])
    algebra = {**_ALGEBRA, "lag": lambda value, delay: times.moved(value, -delay)}

    def fold(expression: Expression) -> Any:
        return sympy.S.One * expression.fold(symbols, algebra)

    for name, formula in formulas_of(case).items():
        if name not in symbols:
            symbols[name] = fold(formula)
    rates = [fold(state.next or state.rate) for state in spec_of(case).states.values()]
    discount = symbols["discount"]
    worths = [times.moved(price, 1) / (1 + discount) for price in prices] if kind == "discrete" else prices
    hamiltonian = symbols["profit"] + sum(worth * rate for worth, rate in zip(worths, rates, strict=True))
    adjoint = [times.slope(hamiltonian, x) for x in states]
    if kind != "discrete":
        adjoint = [discount * price - slope for slope, price in zip(adjoint, prices, strict=True)]
    switching = {name: times.slope(hamiltonian, symbols[name]) for name in case.efforts}

    feedback = {}
    if kind == "continuous" and len(case.efforts) == 1 and len(states) <= _FEW_STATES:
        effort, sigma = symbols[case.efforts[0]], switching[case.efforts[0]]
        flow = dict(zip([*states, *prices, symbols["t"]], [*rates, *adjoint, 1], strict=True))
        # One stock in a constant world stands still on a singular arc.
        still = len(states) == 1 and not hamiltonian.has(symbols["t"])
        if not sigma.has(effort) and sympy.count_ops(hamiltonian) < _READABLE:
            root = _root(rates[0] if still else _second_derivative(sigma, flow, effort), effort)
            feedback = {} if root is None else {case.efforts[0]: _text(root)}
    return Conditions(
        hamiltonian=_text(hamiltonian),
        adjoint={spelt(name): _text(rate) for name, rate in zip(case.states, adjoint, strict=True)},
        switching={name: _text(sigma) for name, sigma in switching.items()},
        singular_feedback=feedback,
    )


def _second_derivative(sigma: Any, flow: dict[Any, Any], effort: Any) -> Any:
    def in_time(expression: Any) -> Any:
        return sum(expression.diff(variable) * rate for variable, rate in flow.items())

    # With one effort, it cancels from the first derivative.
    return in_time(in_time(sigma).subs(effort, 0))


def _root(linear: Any, effort: Any) -> Any:
    slope = linear.diff(effort)
    if slope == 0 or sympy.count_ops(linear) > 4 * _READABLE:
        return None
    return sympy.factor_terms(-linear.subs(effort, 0) / slope)
