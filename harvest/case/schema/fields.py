"""The kinds of value that a key can hold. Each is checked against the case's own names as it is read."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    StrictInt,
    StrictStr,
    ValidationInfo,
    WithJsonSchema,
)

from harvest.case.expressions.expression import Expression, Relation
from harvest.case.expressions.indexing import Indexed
from harvest.case.expressions.scope import Scope, quoted
from harvest.case.expressions.spelling import declared_as
from harvest.case.expressions.tokens import plain_signs
from harvest.errors import suggestion


class Table(BaseModel):
    """A table of a case file: immutable, and with no key but its own."""

    model_config = ConfigDict(frozen=True, extra="forbid")


class Value(float):
    """A number that remembers its expression, so that it can follow the parameters."""

    expression: Expression

    def __new__(cls, value: float, expression: Expression | None = None) -> Self:
        self = super().__new__(cls, value)
        self.expression = expression or Expression.of(float(value))
        return self


class Target(Value):
    """A level to reach exactly, at least or at most."""

    sign = "=="  # or ">=" or "<="


def scope_of(info: ValidationInfo) -> Scope:
    assert isinstance(info.context, Scope)
    return info.context


def shape_of(raw: Any) -> str:
    """Which form a key has, where it may be one value or a table."""
    return "<table>" if isinstance(raw, dict) else "<value>"


def _formula(raw: object, info: ValidationInfo) -> Expression:
    return scope_of(info).expression(raw)


def _number(raw: object, info: ValidationInfo) -> Value:
    scope = scope_of(info)
    expression = scope.expression(raw)
    if not isinstance(raw, str):
        return Value(raw, expression)  # type: ignore[arg-type]
    used = expression.names & scope.kinds.keys()
    for name in sorted(used - scope.constants.keys()):
        raise ValueError(f"may use parameters only, and '{name}' varies; what varies goes in [definitions]")
    value = expression.evaluate(scope.constants)
    # A name that is itself at fault has its own message.
    if not math.isfinite(value) and all(math.isfinite(scope.constants[name]) for name in used):
        raise ValueError(f"{quoted(raw)} is not a finite number")
    return Value(value, expression)


def _bound(raw: object, info: ValidationInfo) -> Value:
    if isinstance(raw, str) and (
        word := re.fullmatch(r"([-+]?)((?i:inf|infinite|infinity|∞))", plain_signs(raw))
    ):
        raw = raw if word[2] in scope_of(info).kinds else float(f"{word[1]}inf")
    return Value(raw) if isinstance(raw, float) and math.isinf(raw) else _number(raw, info)


def _positive(raw: object, info: ValidationInfo) -> Value:
    value = _number(raw, info)
    if value <= 0:
        raise ValueError(f"must be above zero, not {value:g}")
    return value


def _relation(raw: object, info: ValidationInfo) -> Relation:
    return scope_of(info).relation(raw)


def _limit(raw: object, info: ValidationInfo) -> Relation:
    return scope_of(info).relation(raw, totals=True)


def _condition(raw: object, info: ValidationInfo) -> Expression:
    return scope_of(info).expression(raw, condition=True)


def _target(raw: object, info: ValidationInfo) -> Target:
    found = re.fullmatch(r"([<>=!]+)(.*)", plain_signs(raw), re.DOTALL) if isinstance(raw, str) else None
    if found and found[1] not in ("<=", ">=", "=="):
        raise ValueError(f"'{found[1]}' cannot be kept; write a number, or one after >= or <=")
    if isinstance(raw, str) and not (
        found[2].strip() if found else re.fullmatch(r"[^<>=]*|.*\bif\b.*", plain_signs(raw))
    ):
        raise ValueError('must be a level alone, as in 40 or ">= 40"')
    level = _number(Indexed.like(found[2].strip(), getattr(raw, "place", {})) if found else raw, info)
    target = Target(level, level.expression)
    target.sign = found[1] if found else "=="
    return target


def _name_of(*kinds: str) -> Callable[[str, ValidationInfo], str]:
    def check(name: str, info: ValidationInfo) -> str:
        scope = scope_of(info)
        if (found := declared_as(name, scope.kinds)) and scope.kinds[found] in kinds:
            return found
        known = [other for other, kind in scope.kinds.items() if kind in kinds]
        raise ValueError(f"no {' or '.join(kinds)} is named '{name}'{suggestion(name, known)}")

    return check


def _scenario(name: str, info: ValidationInfo) -> str:
    known = scope_of(info).scenarios
    if name not in known:
        raise ValueError(f"no scenario is named '{name}'{suggestion(name, known)}")
    return name


_NUMERIC: Any = WithJsonSchema({"type": ["number", "string"]})

Text = StrictStr
Paths = Annotated[StrictInt, Field(ge=16, le=1_000_000)]
Number = Annotated[Value, PlainValidator(_number), _NUMERIC]  # an expression in the parameters
Positive = Annotated[Value, PlainValidator(_positive), _NUMERIC]
Bound = Annotated[Value, PlainValidator(_bound), _NUMERIC]  # a Number, or inf
Formula = Annotated[Expression, PlainValidator(_formula), _NUMERIC]  # an expression in any names
Inequality = Annotated[Relation, PlainValidator(_relation), WithJsonSchema({"type": "string"})]
Limit = Annotated[Relation, PlainValidator(_limit), WithJsonSchema({"type": "string"})]  # may hold totals
Truth = Annotated[Expression, PlainValidator(_condition), WithJsonSchema({"type": "string"})]
Final = Annotated[Target, PlainValidator(_target), _NUMERIC]
StateName = Annotated[StrictStr, AfterValidator(_name_of("state"))]
EffortName = Annotated[StrictStr, AfterValidator(_name_of("effort"))]
InputName = Annotated[StrictStr, AfterValidator(_name_of("parameter", "effort"))]  # `discount` included
ParameterName = Annotated[StrictStr, AfterValidator(_name_of("parameter"))]
ScenarioName = Annotated[StrictStr, AfterValidator(_scenario)]

# Marks a list that may be written as its one item.
OneOrMore = BeforeValidator(lambda raw: raw if isinstance(raw, list | tuple) else [raw])
