"""Expressions: parsed to a postfix program, and folded over any algebra. No text is ever executed.

sum     = product (("+" | "-") product)*
product = signed (("*" | "/") signed)*
signed  = ("+" | "-") signed | atom [superscript | "^" signed]
atom    = number | name ["[" sum ("," sum)* "]"] [lag] | function "(" sum ("," sum)* ")" | "(" sum ")"
          | "if(" either "," sum "," sum ")"
lag     = "(t" ["-" product (("+" | "-") product)*] ")"
either  = both ("or" both)*
both    = test ("and" test)*
test    = sum (comparison sum)+ | "(" either ")"
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from harvest.case import limits
from harvest.case.expressions import floats
from harvest.case.expressions.spelling import member_name
from harvest.case.expressions.tokens import (
    BRACKETS,
    COMPARISONS,
    FUNCTIONS,
    Token,
    comma_in_number,
    misplaced,
    opens_lag,
    plain_signs,
    tokenize,
)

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
ORDER: Algebra = dict(
    zip(
        COMPARISONS,
        (operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne),
        strict=True,
    )
)
LOGIC = (*COMPARISONS, "and", "or")  # the operations that give a truth
AT_REST: Algebra = {"lag": lambda value, _: value}  # where the past is as the present
_FLOATS: Algebra = {**ARITHMETIC, **ORDER, **AT_REST, **floats.OPERATIONS}
_ARITY = {**dict.fromkeys((*ARITHMETIC, *LOGIC, "lag", "member", ","), 2), **FUNCTIONS, "negate": 1}
Program = tuple[tuple[str, str], ...]
_TAKES = {"min": "two or more arguments", "max": "two or more arguments", "mod": "two arguments"}
_TAKES["if"] = "a condition and two values, as in if(t < 8, p, 2*p)"


@dataclass(frozen=True)
class Expression:
    """The user's text and its program: steps `("number", text)`, `("name", name)` or `("apply", what)`."""

    text: str
    program: Program

    @staticmethod
    def of(number: float) -> Expression:
        """A number as an expression. An infinite one is written as a literal too large for a float."""
        digits = "1e999" if abs(number) == math.inf else repr(abs(number))
        if number < 0:
            return Expression(f"-{digits}", (("number", digits), ("apply", "negate")))
        return Expression(digits, (("number", digits),))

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
                count = _ARITY[item]
                stack[-count:] = [algebra[item](*stack[-count:])]
        return stack[0]

    @functools.cached_property
    def operations(self) -> frozenset[str]:
        return frozenset(item for kind, item in self.program if kind == "apply")

    def arguments(self, *operations: str) -> Iterator[list[Expression]]:
        """The arguments of each use of these operations. They keep the text of the whole."""
        starts: list[int] = []
        for at, (kind, item) in enumerate(self.program if self.operations.intersection(operations) else ()):
            if kind != "apply":
                starts.append(at)
                continue
            cuts = [*starts[-_ARITY[item] :], at]
            starts[-_ARITY[item] :] = cuts[:1]
            if item in operations:
                yield [Expression(self.text, self.program[a:b]) for a, b in itertools.pairwise(cuts)]

    def rewritten(self, operation: str, rule: Callable[..., Program | None]) -> Expression:
        """With each use of an operation replaced by what `rule` makes of its arguments, if anything."""
        if operation not in self.operations:
            return self
        program, starts = list[tuple[str, str]](), list[int]()
        for kind, item in self.program:
            cuts = [*(starts[-_ARITY[item] :] if kind == "apply" else ()), len(program)]
            starts[len(starts) + 1 - len(cuts) :] = cuts[:1]
            program.append((kind, item))
            if (kind, item) == ("apply", operation):
                parts = (Expression(self.text, tuple(program[a:b])) for a, b in itertools.pairwise(cuts))
                program[cuts[0] :] = rule(*parts) or program[cuts[0] :]
        return Expression(self.text, tuple(program))

    def substituted(self, programs: Mapping[str, Program]) -> Expression:
        """With a program in place of each of some names."""
        parts = (
            programs.get(item, ((kind, item),)) if kind == "name" else ((kind, item),)
            for kind, item in self.program
        )
        return Expression(self.text, tuple(itertools.chain.from_iterable(parts)))

    def evaluate(self, values: Mapping[str, float]) -> float:
        """The value as a float, which is infinite or NaN where the compiled model's would be."""
        return float(self.fold(values, _FLOATS))

    def check_constants(self, constants: Mapping[str, float]) -> None:
        """Raise ValueError if a part made of numbers and `constants` is too large for any algebra."""
        self.fold({name: constants.get(name) for name in self.names}, _CONSTANT_PARTS)


def _on_constants(name: str) -> Callable[..., float | None]:
    """An operation that gives None where an argument is not constant."""

    def apply(*arguments: Any) -> float | None:
        if name == "^" and arguments[1] is not None and abs(arguments[1]) > limits.EXPONENT:
            raise ValueError(f"a power is too large: the limit on an exponent is {limits.EXPONENT:,}")
        if None in arguments:
            return None
        value = _FLOATS[name](*arguments)
        if math.isinf(value) and 0 not in arguments:
            raise ValueError("a part of it is too large to be a finite number")
        return value if math.isfinite(value) else None

    return apply


_CONSTANT_PARTS: Algebra = {name: _on_constants(name) for name in _FLOATS}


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

    @property
    def difference(self) -> Expression:
        """The left side less the right."""
        return replace(
            self.left, text=self.text, program=(*self.left.program, *self.right.program, ("apply", "-"))
        )

    @property
    def is_budget(self) -> bool:
        """Whether it limits a total over time, and not each moment."""
        return "total" in self.left.operations | self.right.operations

    def slack(self, left: Any, right: Any) -> Any:
        """From the values of the two sides, a number that is positive where an inequality holds."""
        return right - left if self.sign.startswith("<") else left - right


class _Parser:
    def __init__(self, text: str, own: frozenset[str]) -> None:
        self.own = own
        self.tokens = [*tokenize(text), Token("end", "", len(text))]
        self.at = 0
        self.depth = 0
        self.program: list[tuple[str, str]] = []

    def take(self, *signs: str) -> str:
        token = self.tokens[self.at]
        if token.kind != "sign" or token.text not in signs:
            return ""
        self.at += 1
        return token.text

    def word(self, word: str) -> bool:
        """Where an operator is due, a word cannot be the user's name."""
        self.at += (found := self.tokens[self.at].text == word)
        return found

    def either(self) -> None:
        self.both()
        while self.word("or"):
            self.both()
            self.program.append(("apply", "or"))

    def both(self) -> None:
        self.test()
        while self.word("and"):
            self.test()
            self.program.append(("apply", "and"))

    def test(self) -> None:
        if self.opens_condition():
            self.descend()
            bracket = self.take(*BRACKETS)
            self.either()
            self.close(bracket)
            self.depth -= 1
            return
        self.sum()
        if self.take("="):
            raise ValueError("'=' is not a comparison; write ==, <= or >=")
        if self.tokens[self.at].text in (",", ""):
            raise ValueError("a condition needs a comparison, as in t < 8")
        if self.tokens[self.at].text not in COMPARISONS:
            raise misplaced(self.tokens, self.at)
        middle: list[tuple[str, str]] = []  # a < b < c is a < b and b < c
        while sign := self.take(*COMPARISONS):
            self.program += middle
            start = len(self.program)
            self.sum()
            steps = [("apply", sign), *[("apply", "and")] * bool(middle)]
            middle = self.program[start:]
            self.program += steps

    def opens_condition(self) -> bool:
        """Whether a bracket opens here that holds a comparison of its own, and not only an if's."""
        calls: list[bool] = []
        for at in range(self.at, len(self.tokens)):
            text = self.tokens[at].text
            if text in BRACKETS:
                calls.append(bool(calls) and self.tokens[at - 1].text == "if")
            elif calls and text in BRACKETS.values():
                calls.pop()
            if not calls or (text in COMPARISONS and not any(calls)):
                break
        return bool(calls)

    def descend(self) -> None:
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            raise ValueError(f"it is nested deeper than the limit of {limits.EXPRESSION_DEPTH}")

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
        self.descend()
        if sign := self.take("+", "-"):
            self.signed()
            if sign == "-":
                self.program.append(("apply", "negate"))
        else:
            self.atom()
            self.power()
        self.depth -= 1

    def power(self) -> None:
        if (token := self.tokens[self.at]).kind == "superscript":
            self.at += 1
            self.program += [*parse(token.exponent).program, ("apply", "^")]
        elif self.take("^", "**"):
            self.signed()
            self.program.append(("apply", "^"))

    def atom(self) -> None:
        if bracket := self.take(*BRACKETS):
            self.sum()
            self.close(bracket)
            return
        kind, text, _ = self.tokens[self.at]
        if kind not in ("number", "name"):
            raise misplaced(self.tokens, self.at)
        self.at += 1
        if (
            text in FUNCTIONS
            and not (text in self.own and opens_lag(self.tokens, self.at))
            and (bracket := self.take(*BRACKETS))
        ):
            self.call(text, bracket)
            return
        self.program.append((kind, text.replace("_", "") if kind == "number" else text))
        if kind == "name" and self.take("["):
            self.subscripts()
        if kind == "name" and opens_lag(self.tokens, self.at):
            self.lag()

    def subscripts(self) -> None:
        """N[3] is a name. N[a - 1] is an operation, until `indexing` makes it one."""
        start = len(self.program)
        self.sum()
        while self.take(","):
            self.sum()
            self.program.append(("apply", ","))
        self.close("[")
        place = [item for _, item in self.program[start:] if item != ","]
        if all(item.isdecimal() for item in place):
            self.program[start - 1 :] = [("name", member_name(self.program[start - 1][1], place))]
        else:
            self.program.append(("apply", "member"))

    def lag(self) -> None:
        """The delay is t less what is written, so x(t + h) has a negative one, and x(t) has the number 0."""
        self.at += 2
        if sign := self.take("+", "-"):
            self.product()
            self.program += [("apply", "negate")] * (sign == "+")
        else:
            self.program.append(("number", "0"))
        while sign := self.take("+", "-"):
            self.product()
            self.program.append(("apply", "+" if sign == "-" else "-"))
        self.close("(")
        self.program.append(("apply", "lag"))

    def call(self, name: str, bracket: str) -> None:
        (self.either if name == "if" else self.sum)()
        commas = []
        while self.take(","):
            commas.append(self.at - 1)
            self.sum()
        self.close(bracket)
        # In max(0,1 - x) the comma can only part the arguments. In max(x, 0,5) it may be a decimal one.
        if len(commas) >= FUNCTIONS[name]:
            for comma in commas:
                if cause := comma_in_number(self.tokens, comma):
                    raise ValueError(f"{cause}, or put a space after a comma between arguments")
        count = len(commas) if name in ("min", "max") else int(len(commas) + 1 == FUNCTIONS[name])
        if not count:
            raise ValueError(f"'{name}' takes {_TAKES.get(name, 'one argument')}")
        self.program += [("apply", name)] * count

    def close(self, bracket: str) -> None:
        if self.tokens[self.at].kind == "end":
            raise ValueError(f"a closing '{BRACKETS[bracket]}' is missing")
        if not self.take(BRACKETS[bracket]):
            raise misplaced(self.tokens, self.at)


@functools.lru_cache(maxsize=4096)
def parse(text: str, condition: bool = False, own: frozenset[str] = frozenset()) -> Expression:
    """Parse an expression or a condition, or raise ValueError with the cause.

    `own` are those of the `SHADOWED` words that the case has taken as names.
    """
    if len(text) > limits.EXPRESSION_LENGTH:
        raise ValueError(f"it is longer than the limit of {limits.EXPRESSION_LENGTH:,} characters")
    parser = _Parser(text, own)
    (parser.either if condition else parser.sum)()
    if parser.tokens[parser.at].kind != "end":
        raise misplaced(parser.tokens, parser.at)
    expression = Expression(text, tuple(parser.program))
    expression.check_constants({})
    return expression


def _sides(text: str) -> list[str]:
    """`text` cut at each comparison that is not within an if, with the comparisons."""
    parts, start, calls = list[str](), 0, list[bool]()
    for found in re.finditer(r"(?:(?<!\w)(if)\s*)?([(\[{])|([)\]}])|[<>=!]+(?: =)?", text):
        if found[2]:
            calls.append(bool(found[1]) or any(calls[-1:]))
        elif found[3]:
            del calls[-1:]
        elif not any(calls[-1:]):
            parts, start = [*parts, text[start : found.start()], found[0]], found.end()
    return [*parts, text[start:]]


@functools.lru_cache(maxsize=1024)
def parse_relation(text: str, own: frozenset[str] = frozenset()) -> Relation:
    """Parse `left <= right` and the like, or raise ValueError with the cause."""
    parts = _sides(plain_signs(text))
    if len(parts) > 3 and re.search(r"\s(when|if|for)\s", text):
        raise ValueError('one that holds at some times is written { holds = "x >= 70", when = "t >= 10" }')
    if len(parts) > 3:
        raise ValueError("it makes more than one comparison; give each a line of its own")
    if len(parts) < 3:
        raise ValueError("it needs one of <=, >= and ==, as in 'x >= 0.1*K'")
    left, sign, right = parts
    if sign not in ("<=", ">=", "==", "<", ">"):
        meant = "<=" if "<" in sign else ">=" if ">" in sign else "=="
        fix = "use <=, >= or ==" if sign in ("!=", "<>") else f"did you mean '{meant}'?"
        raise ValueError(f"'{sign}' is not a comparison; {fix}")
    if not left.strip() or not right.strip():
        raise ValueError(f"'{sign}' needs a value on each side")
    return Relation(text, parse(left.strip(), own=own), sign, parse(right.strip(), own=own))
