"""Expressions read against the names that a case declares."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from harvest.case.expressions.expression import Expression, Program, Relation, parse, parse_relation
from harvest.case.expressions.indexing import Indexing
from harvest.case.expressions.spelling import declared_as, family_of, look_of
from harvest.case.expressions.tokens import (
    FUNCTIONS,
    SHADOWED,
    Juxtaposed,
    ends_value,
    opens_lag,
    plain_signs,
    starts_value,
    tokenize,
)
from harvest.errors import nearest, spelt_out, suggestion

_NAME_ADVICE = {
    "e": "for a power of e, write exp(…)",
    "π": "write pi for the number, or profit",
    "discount": "give it in [economics]",
    "profit": "give it in [economics], or give an effort's revenue and cost",
    "inf": "only a limit or a horizon can be infinite",
    "time": "the time is t",
}
_FUNCTION_ADVICE = {
    "ln": "did you mean 'log'?",
    "log10": "write log(…)/log(10)",
    "log2": "write log(…)/log(2)",
    "pow": "write a power with ^",
    "tan": "write sin(…)/cos(…)",
    "ceil": "write -floor(-…)",
    "round": "write floor(… + 0.5)",
    **dict.fromkeys(("ifelse", "if_else", "where", "step", "heaviside"), "write if(condition, a, b)"),
    "integral": "in a constraint, write total(…)",
}
_BRACKETED = re.compile(r"(?<!\w)([^\W\d]\w*)\s*([(\[{])([^()\[\]{}]*)")  # a name, and what a bracket begins
_TOTAL = 'total(…) can stand only in one of the [constraints], as in budget = "total(q*E*x) <= 150"'


class UnknownNames(ValueError):
    """Kept apart from other faults, so that a name which is wrong in ten places gets one message."""

    def __init__(self, names: list[str]) -> None:
        super().__init__(f"unknown name '{names[0]}'")
        self.names = names


def quoted(text: str) -> str:
    """A user's text, short enough for one line of a message."""
    return f'"{text}"' if len(text) <= 80 else f'"{text[:60]}…"'


@dataclass(frozen=True)
class Scope:
    """What validation knows of the whole case."""

    kinds: Mapping[str, str]  # each name's kind: parameter, definition, state, effort, shock, time or profit
    constants: Mapping[str, float]  # the names that depend on parameters alone; NaN where one is at fault
    scenarios: tuple[str, ...]
    indexing: Indexing = field(default_factory=Indexing)
    seen: set[str] = field(default_factory=set)  # the operations in all that has been read

    def expression(self, raw: object, *, condition: bool = False) -> Expression:
        """A number or a string as an expression in declared names, or ValueError."""
        if condition and not isinstance(raw, str):
            raise ValueError('must be a condition in quotes, such as "t >= 10"')
        if isinstance(raw, str):
            try:
                expression = parse(str(raw), condition, self._own)
            except ValueError as error:
                raise self._unreadable(raw, error) from None
            if "total" in expression.operations:
                raise ValueError(_TOTAL)
            return self._resolved(raw, expression)[0]
        if isinstance(raw, bool) or not isinstance(raw, int | float):
            advice = '; a list belongs to a family, such as "w[a]"' * isinstance(raw, list)
            raise ValueError(f"must be a number, or an expression in quotes{advice}")
        if not abs(raw) < 1e308:
            raise ValueError("must be a finite number")
        return _literal(float(raw) if isinstance(raw, float) else raw)

    def relation(self, raw: object, *, totals: bool = False) -> Relation:
        if not isinstance(raw, str):
            raise ValueError('must be an inequality in quotes, such as "x >= 0.1*K"')
        try:
            relation = parse_relation(str(raw), self._own)
        except ValueError as error:
            raise self._unreadable(raw, error) from None
        if relation.is_budget and not totals:
            raise ValueError(_TOTAL)
        left, right = self._resolved(raw, relation.left, relation.right)
        return replace(relation, left=left, right=right)

    def unknown(self, name: str) -> str:
        """The message for a name that is not declared."""
        if name in _NAME_ADVICE:
            return f"unknown name '{name}'; {_NAME_ADVICE[name]}"
        if members := self.indexing.families.get(family := family_of(name)):
            if name != family:
                return self.indexing.missing(name, family)
            return f"'{name}' is a family; name a member, as in {members[0]}, or use sum(…)"
        if name in FUNCTIONS and name not in ("floor", *SHADOWED):  # which are likelier to be meant as names
            return f"'{name}' is a function, and needs parentheses: {name}(…)"
        near = nearest(name, self.kinds)
        if (factors := self._factors(name)) and not (near and spelt_out(near) == spelt_out(name)):
            near = "*".join(factors)
        return f"unknown name '{name}'; " + (f"did you mean '{near}'?" if near else "add it to [parameters]")

    @functools.cached_property
    def _by_look(self) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {}
        for name in self.kinds:
            groups.setdefault(look_of(name), []).append(name)
        return groups

    @property
    def _own(self) -> frozenset[str]:
        return frozenset(word for word in SHADOWED if word in self.kinds)

    def _varies(self, name: str) -> bool:
        name = self.indexing.families.get(name, [name])[0]
        return self.kinds.get(declared_as(name, self.kinds) or "") in (
            "state",
            "effort",
            "definition",
            "shock",
        )

    def _resolved(self, raw: str, *expressions: Expression) -> list[Expression]:
        """With their sums and subscripts written out, x(t) as x, and each name as it was declared."""

        def lag(lagged: Expression, delay: Expression) -> Program | None:
            if not self._varies(name := lagged.program[0][1]):
                if name != family_of(name) and name not in self.kinds:
                    return None  # which is told as an unknown name
                raise self._unreadable(
                    lagged.text, Juxtaposed(f"an operator is missing between '{name}' and '('")
                )
            return lagged.program if delay.program == (("number", "0"),) else None

        self.seen.update(*(expression.operations for expression in expressions))
        for bracketed, _ in (pair for expression in expressions for pair in expression.arguments("member")):
            if declared_as(name := bracketed.program[0][1], self.kinds):  # square brackets also group
                raise self._unreadable(
                    bracketed.text, Juxtaposed(f"an operator is missing between '{name}' and '['")
                )
        whole = (self.indexing.expanded(expression, getattr(raw, "place", {})) for expression in expressions)
        return self._respelt(*(expression.rewritten("lag", lag) for expression in whole))

    def _respelt(self, *expressions: Expression) -> list[Expression]:
        """The expressions with each name as it was declared."""
        strange = sorted(set().union(*(e.names for e in expressions)) - self.kinds.keys() - {"pi"})
        if not strange:
            return list(expressions)
        twins = {name: declared_as(name, self._by_look.get(look_of(name), ())) for name in strange}
        if unknown := [name for name in strange if not twins.get(name)]:
            raise UnknownNames(unknown)
        steps = {("name", name): ("name", str(twin)) for name, twin in twins.items()}
        return [replace(e, program=tuple(steps.get(step, step) for step in e.program)) for e in expressions]

    def _unreadable(self, text: str, error: ValueError) -> ValueError:
        cause = self._missing_operator(text, str(error)) if isinstance(error, Juxtaposed) else error
        return ValueError(f"cannot read {quoted(text)}: {cause}")

    def _missing_operator(self, text: str, cause: str) -> str:
        if re.match(r"\s*[0-9.eE+-]+\s*[^\W\d]", text) and not self.kinds.keys() & re.findall(
            r"[^\W\d]\w*", text
        ):
            return f"{cause}; a unit goes in the key `unit`"
        if advice := self._misdated(plain_signs(text)):
            return advice
        for name in re.findall(r"(?<!\w)([^\W\d]\w*)\s*\(", text):
            if name not in FUNCTIONS and not declared_as(name, self.kinds):
                if name in _FUNCTION_ADVICE:
                    return f"'{name}' is not a function; {_FUNCTION_ADVICE[name]}"
                if name.casefold() in FUNCTIONS or (len(name) > 2 and not self._factors(name)):
                    advice = suggestion(name, FUNCTIONS) or f"; there are {', '.join(FUNCTIONS)}"
                    return f"'{name}' is not a function{advice}"
        return f"{cause}; did you mean {quoted(self._with_products(text))}?"

    def _misdated(self, text: str) -> str:
        """What to say of x(10), x[t - 1] and the like, which a * would only turn into another model."""
        for name, bracket, inside in _BRACKETED.findall(text):
            lagged = bracket == "(" and re.match(r"\s*t\s*([-+]|$)", inside)
            if lagged and len(name) < 3 and not (declared_as(name, self.kinds) or self._factors(name)):
                return "" if name in _FUNCTION_ADVICE else self.unknown(name)
            if self._varies(name) and not lagged and re.search(r"\bt\b", inside):
                return f"the past is written {name}(t - delay), with a constant delay, and a product with *"
            if self._varies(name) and bracket == "(" and re.fullmatch(r"[-\d.\s]+", inside):
                return f"{name}({inside}) cannot be written; use initial, final or a constraint's when"
        return ""

    def _with_products(self, text: str) -> str:
        """`text` with * wherever a paper leaves it out: rx(1 - x/K) becomes r*x*(1 - x/K)."""
        pieces, before, text = [], None, plain_signs(text)
        for at, token in enumerate(tokens := tokenize(text)[:100]):
            gap = text[before.end : token.start] if before else ""
            if before and ends_value(before) and starts_value(token) and before.text not in FUNCTIONS:
                lagged = opens_lag(tokens, at) and (self._varies(before.text) or before.text == "]")
                gap = gap if lagged or (token.text == "[" and before.text in self.indexing.families) else "*"
            known = (
                token.kind != "name"
                or token.text in FUNCTIONS
                or token.text in (*self.kinds, *self.indexing.families)
            )
            pieces += [gap, token.text if known else "*".join(self._factors(token.text)) or token.text]
            before = token
        return "".join(pieces)

    def _factors(self, word: str) -> list[str]:
        """Declared names that spell `word` when run together, or none."""
        splits: dict[int, list[str]] = {0: []}
        for end in range(1, min(len(word), 30) + 1):
            for start in list(splits):
                if word[start:end] in self.kinds:
                    splits.setdefault(end, [*splits[start], word[start:end]])
        return splits.get(len(word), [])


_literal = functools.lru_cache(maxsize=1024, typed=True)(Expression.of)
