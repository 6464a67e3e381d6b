"""The kinds of value that a key can hold. Each is checked against the case's own names as it is read."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    PlainValidator,
    StrictStr,
    ValidationInfo,
    WithJsonSchema,
)

from harvest.case.expression import Expression, Relation, parse, parse_relation
from harvest.errors import suggestion


class Table(BaseModel):
    """A table of a case file: immutable, and with no key but its own."""

    model_config = ConfigDict(frozen=True, extra="forbid")


@dataclass(frozen=True)
class Scope:
    """What validation knows of the whole case."""

    kinds: Mapping[str, str]  # each name's kind: parameter, definition, state, effort, time or profit
    constants: Mapping[str, float]  # the names that depend on parameters alone; NaN where one is at fault
    scenarios: tuple[str, ...]


class Value(float):
    """A number that remembers its expression, so that it can follow the parameters."""

    expression: Expression

    def __new__(cls, value: float, expression: Expression | None = None) -> Self:
        self = super().__new__(cls, value)
        self.expression = expression or parse(repr(float(value)) if math.isfinite(value) else _huge(value))
        return self


def _huge(value: float) -> str:
    return "1e999" if value > 0 else "-1e999"


def scope_of(info: ValidationInfo) -> Scope:
    assert isinstance(info.context, Scope)
    return info.context


def to_expression(raw: object) -> Expression:
    """A number or a string as an expression."""
    if isinstance(raw, bool) or not isinstance(raw, int | float | str):
        raise ValueError("must be a number, or an expression in quotes")
    if isinstance(raw, float) and not math.isfinite(raw):
        raise ValueError(f"must be finite, not {raw}")
    try:
        return parse(raw if isinstance(raw, str) else repr(float(raw) if isinstance(raw, float) else raw))
    except ValueError as error:
        raise ValueError(f'cannot read "{raw}": {error}') from None


def check_names(names: frozenset[str], scope: Scope) -> None:
    for name in sorted(names - scope.kinds.keys() - {"pi"}):
        raise ValueError(f"unknown name '{name}'{suggestion(name, scope.kinds)}")


def _formula(raw: object, info: ValidationInfo) -> Expression:
    expression = to_expression(raw)
    check_names(expression.names, scope_of(info))
    return expression


def _number(raw: object, info: ValidationInfo) -> Value:
    expression, scope = _formula(raw, info), scope_of(info)
    used = expression.names & scope.kinds.keys()
    for name in sorted(used - scope.constants.keys()):
        raise ValueError(f"may use parameters only, and '{name}' is not constant")
    value = expression.evaluate(scope.constants)
    # A name that is itself at fault has its own message.
    if not math.isfinite(value) and all(math.isfinite(scope.constants[name]) for name in used):
        raise ValueError(f'"{expression.text}" is not a finite number')
    return Value(value, expression)


def _bound(raw: object, info: ValidationInfo) -> Value:
    return Value(raw) if isinstance(raw, float) and math.isinf(raw) else _number(raw, info)


def _positive(raw: object, info: ValidationInfo) -> Value:
    value = _number(raw, info)
    if value <= 0:
        raise ValueError(f"must be above zero, not {value:g}")
    return value


def _relation(raw: object, info: ValidationInfo) -> Relation:
    if not isinstance(raw, str):
        raise ValueError('must be an inequality in quotes, such as "x >= 0.1*K"')
    try:
        relation = parse_relation(raw)
    except ValueError as error:
        raise ValueError(f'cannot read "{raw}": {error}') from None
    check_names(relation.names, scope_of(info))
    return relation


def _name_of(*kinds: str) -> Callable[[str, ValidationInfo], str]:
    def check(name: str, info: ValidationInfo) -> str:
        known = [other for other, kind in scope_of(info).kinds.items() if kind in kinds]
        if name not in known:
            raise ValueError(f"no {' or '.join(kinds)} is named '{name}'{suggestion(name, known)}")
        return name

    return check


def _scenario(name: str, info: ValidationInfo) -> str:
    known = scope_of(info).scenarios
    if name not in known:
        raise ValueError(f"no scenario is named '{name}'{suggestion(name, known)}")
    return name


_NUMERIC: Any = WithJsonSchema({"type": ["number", "string"]})

Text = StrictStr
Number = Annotated[Value, PlainValidator(_number), _NUMERIC]  # an expression in the parameters
Positive = Annotated[Value, PlainValidator(_positive), _NUMERIC]
Bound = Annotated[Value, PlainValidator(_bound), _NUMERIC]  # a Number, or inf
Formula = Annotated[Expression, PlainValidator(_formula), _NUMERIC]  # an expression in any names
Inequality = Annotated[Relation, PlainValidator(_relation), WithJsonSchema({"type": "string"})]
StateName = Annotated[StrictStr, AfterValidator(_name_of("state"))]
EffortName = Annotated[StrictStr, AfterValidator(_name_of("effort"))]
InputName = Annotated[StrictStr, AfterValidator(_name_of("parameter", "effort"))]  # `discount` included
ScenarioName = Annotated[StrictStr, AfterValidator(_scenario)]
