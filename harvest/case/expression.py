"""Expressions: parsed to a postfix program, and folded over any algebra. No text is ever executed.

sum     = product (("+" | "-") product)*
product = signed (("*" | "/") signed)*
signed  = ("+" | "-") signed | atom ["^" signed]
atom    = number | name | function "(" sum ("," sum)* ")" | "(" sum ")"
"""

from __future__ import annotations

import functools
import math
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from harvest.errors import suggestion

MAX_DEPTH = 100

FUNCTIONS = {"exp": 1, "log": 1, "sqrt": 1, "abs": 1, "sin": 1, "cos": 1, "tanh": 1, "min": 2, "max": 2}

# An algebra gives a meaning to "number" (from its text), "pi", each operator and each function.
Algebra = Mapping[str, Callable[..., Any]]

ARITHMETIC: Algebra = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
}

_FLOATS: Algebra = {
    **ARITHMETIC,
    **{name: getattr(math, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
    "number": float,
    "pi": lambda: math.pi,
    "^": math.pow,
    "abs": abs,
    "min": min,
    "max": max,
}

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|\S))"
)
_RELATION = re.compile(r"(<=|>=|==|<|>)")


@dataclass(frozen=True)
class Expression:
    """The user's text and its program: steps `("number", text)`, `("name", name)` or `("apply", what)`."""

    text: str
    program: tuple[tuple[str, str], ...]

    @functools.cached_property
    def names(self) -> frozenset[str]:
        return frozenset(item for kind, item in self.program if kind == "name")

    def fold(self, values: Mapping[str, Any], algebra: Algebra) -> Any:
        """Evaluate in `algebra`. A user's own `pi` takes the place of the constant."""
        stack: list[Any] = []
        for kind, item in self.program:
            if kind == "number":
                stack.append(algebra["number"](item))
            elif kind == "name":
                stack.append(algebra["pi"]() if item == "pi" and item not in values else values[item])
            else:
                count = 1 if item == "negate" else FUNCTIONS.get(item, 2)
                stack[-count:] = [algebra[item](*stack[-count:])]
        return stack[0]

    def evaluate(self, values: Mapping[str, float]) -> float:
        """The value as a float; NaN where it is undefined or overflows."""
        try:
            return float(self.fold(values, _FLOATS))
        except (ArithmeticError, ValueError):
            return math.nan


@dataclass(frozen=True)
class Relation:
    """`left sign right`, where the sign is one of <=, >=, ==, < and >."""

    text: str
    left: Expression
    sign: str
    right: Expression

    @property
    def names(self) -> frozenset[str]:
        return self.left.names | self.right.names

    def slack(self, left: Any, right: Any) -> Any:
        """From the values of the two sides, a number that is positive where an inequality holds."""
        return right - left if self.sign.startswith("<") else left - right


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens = [(m.lastgroup or "", m[m.lastgroup or 0]) for m in _TOKEN.finditer(text)]
        self.tokens.append(("end", ""))
        self.at = 0
        self.depth = 0
        self.program: list[tuple[str, str]] = []

    def take(self, *signs: str) -> str:
        kind, token = self.tokens[self.at]
        if kind != "sign" or token not in signs:
            return ""
        self.at += 1
        return token

    def unexpected(self) -> ValueError:
        kind, token = self.tokens[self.at]
        if kind == "end":
            return ValueError("it ends too soon: a value or a closing parenthesis is missing")
        return ValueError(f"'{token}' is not expected here")

    def sum(self) -> None:
        self.product()
        while sign := self.take("+", "-"):
            self.product()
            self.program.append(("apply", sign))

    def product(self) -> None:
        self.signed()
        while sign := self.take("*", "/"):
            self.signed()
            self.program.append(("apply", sign))

    def signed(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} deep")
        if sign := self.take("+", "-"):
            self.signed()
            if sign == "-":
                self.program.append(("apply", "negate"))
        else:
            self.atom()
            if self.take("^", "**"):
                self.signed()
                self.program.append(("apply", "^"))
        self.depth -= 1

    def atom(self) -> None:
        if self.take("("):
            self.sum()
            self.close()
            return
        kind, token = self.tokens[self.at]
        if kind not in ("number", "name"):
            raise self.unexpected()
        self.at += 1
        if kind == "name" and self.take("("):
            self.call(token)
        else:
            self.program.append((kind, token))

    def call(self, name: str) -> None:
        if name not in FUNCTIONS:
            raise ValueError(f"'{name}' is not a function{suggestion(name, FUNCTIONS)}")
        self.sum()
        count = 1
        while self.take(","):
            self.sum()
            count += 1
        self.close()
        if (count == 1) != (FUNCTIONS[name] == 1):
            wanted = "one argument" if FUNCTIONS[name] == 1 else "two or more arguments"
            raise ValueError(f"'{name}' takes {wanted}")
        self.program += [("apply", name)] * max(1, count - 1)

    def close(self) -> None:
        if not self.take(")"):
            raise self.unexpected()


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Expression:
    """Parse an expression, or raise ValueError with the cause."""
    parser = _Parser(text)
    parser.sum()
    if parser.tokens[parser.at][0] != "end":
        raise parser.unexpected()
    return Expression(text, tuple(parser.program))


def parse_relation(text: str) -> Relation:
    """Parse `left <= right` and the like, or raise ValueError with the cause."""
    parts = _RELATION.split(text)
    if len(parts) != 3:
        raise ValueError("it needs exactly one of <=, >= and ==, as in 'x >= 0.1*K'")
    return Relation(text, parse(parts[0].strip()), parts[1], parse(parts[2].strip()))
