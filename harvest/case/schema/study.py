"""The tables that ask for many solves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    StrictInt,
    StrictStr,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from harvest.case.expressions.spelling import declared_as
from harvest.case.schema.fields import Number, Positive, Table, Value, scope_of
from harvest.case.text.source import Toml
from harvest.errors import suggestion

MOST_POINTS = 1_000_000  # of a sweep
MOST_SAMPLES = 16_384

_NUMBER: TypeAdapter[Value] = TypeAdapter(Number)
_FORMS = 'a list such as [1, 2, 5], or a range such as "1:5:9" (LO:HI:N) or "0.001:1:4:log"'


@dataclass(frozen=True)
class Axis:
    """The values of one name: those listed, or `count` of them evenly spaced between two."""

    given: tuple[float, ...]
    count: int
    log: bool = False

    def values(self) -> Sequence[float]:
        if self.count == len(self.given):
            return self.given
        low, high = map(math.log, self.given) if self.log else self.given
        inner = (low + (high - low) * k / (self.count - 1) for k in range(1, self.count - 1))
        # Rounded, so that a step of 0.1 gives 0.3, as one would type it for a separate run.
        noise = 0.0 if self.log else 1e-14 * max(abs(low), abs(high))
        rounded = (float(f"{math.exp(v) if self.log else v * (abs(v) > noise):.14g}") + 0.0 for v in inner)
        return (self.given[0], *rounded, self.given[1])


def _numbers(items: Sequence[object], info: ValidationInfo) -> tuple[float, ...]:
    try:
        return tuple(float(_NUMBER.validate_python(item, context=info.context)) for item in items)
    except ValidationError as error:
        raise ValueError(str(error.errors()[0]["ctx"]["error"])) from None


def _range(text: str, info: ValidationInfo) -> Axis:
    parts = [part.strip() for part in text.split(":")]
    log = parts[3:] == ["log"]
    if len(parts) != 3 + log:
        raise ValueError(f"must be {_FORMS}")
    if not (parts[2].replace("_", "").isdecimal() and len(parts[2]) < 20 and int(parts[2].replace("_", ""))):
        raise ValueError(f"the number of points, '{parts[2]}', must be a whole number above zero")
    (low, high), count = _numbers(parts[:2], info), int(parts[2].replace("_", ""))
    if count == 1 and low == high:
        return Axis((low,), 1)
    if count == 1:
        raise ValueError("a range needs two points or more; for one value, give it alone")
    if abs(high - low) <= 1e-12 * count * max(abs(low), abs(high)) and count <= MOST_POINTS:
        raise ValueError("the two ends of a range must differ")
    if log and min(low, high) <= 0:
        raise ValueError("both ends of a log range must be above zero")
    return Axis((low, high), count, log)


def _axis(raw: object, info: ValidationInfo) -> Axis:
    if isinstance(raw, str) and ":" in raw:
        return _range(raw, info)
    items = raw.split(",") if isinstance(raw, str) else [raw] if isinstance(raw, int | float) else raw
    if not isinstance(items, list | tuple) or not items:
        raise ValueError(f"must be {_FORMS}")
    values = _numbers(items, info)
    if len(set(values)) < len(values):
        raise ValueError("has the same value twice")
    return Axis(values, len(values))


def _parameter(name: str, info: ValidationInfo) -> str:
    kinds = scope_of(info).kinds
    found = declared_as(name, kinds) or name
    members = scope_of(info).indexing.families.get(found, [found])  # a whole family takes one value
    if kinds.get(members[0]) == "parameter" or "." in name or name == "discount":
        return found
    if kinds.get(members[0]) in ("effort", "state"):
        key = f"efforts.{found}.max" if kinds[members[0]] == "effort" else f"states.{found}.initial"
        raise ValueError(f"'{found}' is solved for, so it cannot be varied; did you mean '{key}'?")
    known = [other for other, kind in kinds.items() if kind == "parameter"]
    raise ValueError(f"no parameter is named '{name}'{suggestion(name, known)}")


def _dotted(raw: Any) -> Any:
    """TOML reads an unquoted `states.x.initial` as nested tables."""
    if not isinstance(raw, dict):
        return raw
    flat: Toml = {}
    for key, value in raw.items():
        nested = isinstance(value, dict) and key in ("states", "efforts", "economics", "dynamic")
        flat |= _paths(key, value) if nested else {key: value}
    return flat


def _paths(prefix: str, value: Any) -> Toml:
    if not isinstance(value, dict) or "distribution" in value:
        return {prefix: value}
    return {
        path: leaf for key, item in value.items() for path, leaf in _paths(f"{prefix}.{key}", item).items()
    }


Varied = Annotated[StrictStr, AfterValidator(_parameter)]
Values = Annotated[
    Axis, PlainValidator(_axis), WithJsonSchema({"type": ["array", "string", "number", "object"]})
]


def _within_limit(axes: dict[str, Axis]) -> dict[str, Axis]:
    if (points := math.prod(axis.count for axis in axes.values())) > MOST_POINTS:
        raise ValueError(f"{points:,} points are more than the limit of {MOST_POINTS:,}; use a coarser grid")
    return axes


class Sweep(Table):
    """Solve for the optimum at every combination of some values."""

    vary: Annotated[dict[Varied, Values], BeforeValidator(_dotted), AfterValidator(_within_limit)] = Field(
        min_length=1, description='By name, as for --set: a list of values, or a range "LO:HI:N[:log]"'
    )
    optimum: Literal["static", "dynamic"] | None = Field(
        None, description="Which optimum; default static, unless only the dynamic one fits the case or names"
    )


_KEYS = {  # those that each distribution needs, and those that it may have too
    "normal": ({"sd"}, {"mean", "min", "max"}),
    "lognormal": ({"sd"}, {"mean", "min", "max"}),
    "uniform": ({"min", "max"}, set()),
    "triangular": ({"min", "max"}, {"mode"}),
}


def require_keys(distribution: str, given: set[str]) -> None:
    needed, optional = _KEYS[distribution]
    if missing := sorted(needed - given):
        raise ValueError(f"a {distribution} distribution needs {' and '.join(missing)}")
    if extra := sorted(given - needed - optional):
        raise ValueError(f"a {distribution} distribution has no {' or '.join(extra)}")


class Distribution(Table):
    """What is believed of one parameter."""

    distribution: Literal["normal", "lognormal", "uniform", "triangular"] = Field(description="Its family")
    mean: Number | None = Field(None, description="Of a normal or lognormal; default the case's value")
    sd: Positive | None = Field(None, description="The standard deviation of the parameter, not of its log")
    mode: Number | None = Field(None, description="Of a triangular; default the case's value")
    min: Number | None = Field(None, description="The lowest value; it truncates a normal or lognormal")
    max: Number | None = Field(None, description="The highest value; it truncates a normal or lognormal")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        require_keys(self.distribution, self.model_fields_set - {"distribution"})
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError(f"min ({self.min:g}) must be below max ({self.max:g})")
        return self


def _probability(value: Value) -> Value:
    if value < 0 or value >= 1:
        raise ValueError(f"must be a probability from 0 to below 1, such as 0.05, not {value:g}")
    return value


Probability = Annotated[Number, AfterValidator(_probability)]


class Uncertainty(Table):
    """Solve the static problem over a sample of the parameters, and find the best effort within a risk."""

    parameters: Annotated[dict[Varied, Distribution], BeforeValidator(_dotted)] = Field(
        {},
        description="By name: the distribution of each uncertain parameter; they are independent",
    )
    samples: StrictInt = Field(256, ge=16, le=MOST_SAMPLES, description="How many; a power of two is best")
    seed: StrictInt = Field(0, ge=0, description="The same seed gives the same sample")
    risk: Probability = Field(
        default_factory=lambda: Value(0.05),
        description="The highest probability of losing a stock or stability that is acceptable; default 0.05",
    )


class StudyTables(Table):
    sweep: Sweep | None = None
    uncertainty: Uncertainty | None = None
