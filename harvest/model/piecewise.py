"""if, mod and floor for SymPy. They differentiate piece by piece, and print as a case file writes them."""

from __future__ import annotations

import functools
from typing import Any

import sympy

from harvest.case.expressions.expression import LOGIC, Algebra


class _Truth(sympy.Function):
    """(operator, left, right), which SymPy's own relations would rearrange."""

    def _sympystr(self, printer: Any) -> str:
        sign, left, right = map(printer._print, self.args)
        return f"({left}) {sign} ({right})" if sign.isalpha() else f"{left} {sign} {right}"


class _If(sympy.Function):
    @classmethod
    def eval(cls, _: Any, a: Any, b: Any) -> Any:
        return a if a == b else None

    def _eval_derivative(self, symbol: Any) -> Any:
        return _If(self.args[0], *(branch.diff(symbol) for branch in self.args[1:]))

    def _sympystr(self, printer: Any) -> str:
        return f"if({', '.join(map(printer._print, self.args))})"


class _Floor(sympy.Function):
    def _eval_derivative(self, _: Any) -> Any:
        return sympy.S.Zero

    def _sympystr(self, printer: Any) -> str:
        return f"floor({printer._print(self.args[0])})"


PIECEWISE: Algebra = {
    **{sign: functools.partial(_Truth, sympy.Symbol(sign)) for sign in LOGIC},
    "if": _If,
    "floor": _Floor,
    "mod": lambda a, b: a - b * _Floor(a / b),
}
