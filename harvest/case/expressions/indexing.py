"""Subscripts and sums written out, so that a formula holds only the names of a family's members.

sum(…) runs over the indices within it that its entry has not fixed or, if the entry has fixed them all, over
those. So in the entry x[i], sum(m[i, j]*x[j]) runs over j, and sum(x[i]) is the total of the family.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from harvest.case import limits
from harvest.case.expressions.expression import Expression, Program, parse
from harvest.case.expressions.spelling import declared_as, member_name
from harvest.errors import suggestion

Place = Mapping[str, int]  # the value of each index
_WHOLE = 1e-9


class Indexed(str):
    """A formula of one member of a family, with that member's place."""

    place: Place

    @classmethod
    def like(cls, text: str, place: Place) -> str:
        if not place:
            return text
        indexed = cls(text)
        indexed.place = place
        return indexed


class _Missing(ValueError):
    """A subscript lies outside its family."""


class _Node(NamedTuple):
    step: tuple[str, str]
    parts: tuple[_Node, ...] = ()

    def names(self, into_sums: bool = True) -> Iterator[str]:
        stack = [self]
        while stack:
            node = stack.pop()
            if node.step[0] == "name":
                yield node.step[1]
            elif into_sums or node.step != ("apply", "sum"):
                stack += reversed(node.parts)


class _Tree(defaultdict[str, Any]):
    """The algebra whose values are the parse tree."""

    def __missing__(self, operation: str) -> Any:
        return lambda *parts: _Node(("apply", operation), parts)


@functools.lru_cache(maxsize=1024)
def _tree(expression: Expression) -> _Node:
    leaves = {name: _Node(("name", name)) for name in expression.names}
    return expression.fold(leaves, _Tree(None, number=lambda text: _Node(("number", text))))


@dataclass
class Indexing:
    """What the families of one case need: their ranges, and the parameters on which those depend."""

    parameters: Mapping[str, object] = field(default_factory=dict)  # and definitions, as they are written
    ranges: dict[str, range] = field(default_factory=dict)
    families: dict[str, list[str]] = field(default_factory=dict)  # the members of each
    fixed: set[str] = field(default_factory=set)  # the parameters that have decided a range or a subscript
    _values: dict[str, float] = field(default_factory=dict)
    _done: dict[object, Expression] = field(default_factory=dict)

    def whole(self, raw: object, place: Place | None = None) -> int:
        """The value of a range's end or of a subscript, or ValueError."""
        expression = parse(raw) if isinstance(raw, str) else Expression.of(float(raw))  # type: ignore[arg-type]
        return self._whole(self.expanded(expression, place or {}).program)

    def expanded(self, expression: Expression, place: Place) -> Expression:
        """Or ValueError. One with nothing to write out is returned as it is."""
        if not (expression.operations & {"member", "sum"} or expression.names & self.ranges.keys()):
            return expression
        if (key := (expression, *place.items())) not in self._done:
            try:
                self._done[key] = Expression(expression.text, self._written(_tree(expression), place))
            except RecursionError:
                raise ValueError("it is too long to have subscripts or sums; use some definitions") from None
        return self._done[key]

    def _constant(self, name: str) -> float:
        if (name := declared_as(name, self.parameters) or name) not in self._values:
            raw = self.parameters.get(name)
            if isinstance(raw, bool) or not isinstance(raw, str | int | float):
                raise ValueError(f"'{name}' is no parameter, and a range or a subscript must be constant")
            self._values[name] = math.nan  # which is what a circular definition then comes to
            try:
                formula = self.expanded(parse(str(raw)), getattr(raw, "place", {}))
                value = self._value(formula.program)
            finally:
                del self._values[name]
            self._values[name] = value
            self.fixed.add(name)
        return self._values[name]

    def _value(self, program: Program) -> float:
        formula = Expression("", program)
        known = formula.names - ({"pi"} - self.parameters.keys())
        return formula.evaluate({name: self._constant(name) for name in sorted(known)})

    def _whole(self, program: Program) -> int:
        value = self._value(program)
        if not math.isfinite(value) or abs(math.remainder(value, 1)) > _WHOLE:
            raise ValueError(f"an index must be a whole number, not {value:g}")
        return round(value)

    def _written(self, node: _Node, place: Place) -> Program:
        kind, item = node.step
        if kind == "name" and (index := declared_as(item, self.ranges)):
            if index not in place:
                raise ValueError(
                    f"the index '{index}' has no value here; use it in sum(…), or in a family's entry"
                )
            return (("number", str(place[index])),)
        if kind == "apply" and item in ("member", "sum", "if"):
            return {"member": self._member, "sum": self._sum, "if": self._choice}[item](node, place)
        return (*(step for part in node.parts for step in self._written(part, place)), node.step)

    def _member(self, node: _Node, place: Place) -> Program:
        written, rest, subscripts = node.parts[0].step[1], node.parts[1], list[_Node]()
        if not (family := declared_as(written, self.families)):
            advice = suggestion(written, self.families) or f'; declare it as "{written}[…]"'
            raise ValueError(f"no family is named '{written}'{advice}")
        while rest.step == ("apply", ","):
            rest, subscripts = rest.parts[0], [rest.parts[1], *subscripts]
        name = member_name(family, (self._whole(self._written(part, place)) for part in (rest, *subscripts)))
        if name not in self._members:
            raise _Missing(
                self.missing(name, family) + "; give the member at the edge its own formula, or use if(…)"
            )
        return (("name", name),)

    @functools.cached_property
    def _members(self) -> frozenset[str]:
        return frozenset(itertools.chain(*self.families.values()))

    def missing(self, name: str, family: str) -> str:
        members = self.families[family]
        return f"there is no {name}: the family runs from {members[0]} to {members[-1]}"

    def _sum(self, node: _Node, place: Place) -> Program:
        (term,) = node.parts
        used = dict.fromkeys(
            filter(None, (declared_as(name, self.ranges) for name in term.names(into_sums=False)))
        )
        if not (over := [index for index in used if index not in place] or list(used)):
            cause = "sum(…) needs one of the [indices] to run over, as in sum(w[a]*N[a])"
            raise ValueError(cause + "; a sum over time is total(…)" * (not self.ranges))
        program = list[tuple[str, str]]()
        for values in itertools.product(*map(self.ranges.__getitem__, over)):
            steps = self._written(term, {**place, **dict(zip(over, values, strict=True))})
            program += [*steps, ("apply", "+")] if program else steps
            if len(program) > limits.EXPANDED_SIZE:
                raise ValueError(
                    f"written out, its sum is larger than the limit of {limits.EXPANDED_SIZE:,} terms"
                )
        return tuple(program)

    def _choice(self, node: _Node, place: Place) -> Program:
        """A condition on the indices is decided now, so that its other branch may name no member at all."""
        test = self._written(node.parts[0], place)
        needed = Expression("", test).names
        if not needed <= self.fixed:
            try:
                return (*test, *(s for part in node.parts[1:] for s in self._written(part, place)), node.step)
            except _Missing:
                if not needed <= self.parameters.keys():
                    raise
        return self._written(node.parts[1 if self._value(test) else 2], place)
