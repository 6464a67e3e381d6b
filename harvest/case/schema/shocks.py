"""A random number that a map draws anew in each period, and its mean."""

from __future__ import annotations

import functools
import math
from typing import Literal, Self

from pydantic import Field, model_validator

from harvest.case.expressions.expression import Expression
from harvest.case.schema.equations import Named
from harvest.case.schema.fields import Number, Value
from harvest.case.schema.study import require_keys

_SUM = 1e-6  # how far probabilities may be from adding up to one, so that thirds can be typed
_LEFT = 1e-6  # the least share of a distribution that its min and max may leave


def _combined(sign: str, *parts: Expression) -> Expression:
    def both(a: Expression, b: Expression) -> Expression:
        return Expression(f"({a.text}) {sign} ({b.text})", (*a.program, *b.program, ("apply", sign)))

    return functools.reduce(both, parts)


def _below(score: float) -> float:
    return math.erfc(-score / math.sqrt(2)) / 2


class Shock(Named):
    """A random number that is drawn anew each period, after the efforts are chosen."""

    values: tuple[Number, ...] | None = Field(None, min_length=1, description="The values that it can take")
    probabilities: tuple[Number, ...] | None = Field(None, description="Of each value; default: all alike")
    distribution: Literal["normal", "lognormal", "uniform", "triangular"] | None = Field(
        None, description="Instead of values: its family"
    )
    mean: Number | None = Field(None, description="Default 0 for a normal, and 1 for a lognormal")
    sd: Number | None = Field(None, description="The standard deviation of the shock, not of its log")
    mode: Number | None = Field(None, description="Of a triangular; default: midway")
    min: Number | None = Field(None, description="The lowest value; it truncates a normal or lognormal")
    max: Number | None = Field(None, description="The highest value; it truncates a normal or lognormal")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        given = self.model_fields_set - {"label", "unit", "distribution"}
        if (self.values is None) == (self.distribution is None):
            raise ValueError("give either values, or a distribution")
        if self.distribution:
            require_keys(self.distribution, given)
            self._require_spread()
        elif extra := sorted(given - {"values", "probabilities"}):
            raise ValueError(f"a list of values has no {' or '.join(extra)}")
        elif self.values and (shares := self.probabilities) is not None:
            if len(shares) != len(self.values):
                raise ValueError(f"has {len(self.values)} values and {len(shares)} probabilities")
            if min(shares) < 0 or abs(sum(shares) - 1) > _SUM:
                raise ValueError(f"probabilities must be 0 or more and add up to 1, not {sum(shares):g}")
        return self

    def _require_spread(self) -> None:
        if self.sd is not None and self.sd < 0:
            raise ValueError(f"sd must be zero or more, not {self.sd:g}")
        if self.distribution == "lognormal" and self.centre <= 0:
            raise ValueError(f"a lognormal distribution needs a mean above zero, not {self.centre:g}")
        low, high = self.ends
        if low > high:
            raise ValueError(f"min ({low:g}) is above max ({high:g})")
        if self.mode is not None and not low <= self.mode <= high:
            raise ValueError(f"its mode ({self.mode:g}) is not between its min and max")
        if self.truncated:
            self._truncated_mean()

    @property
    def ends(self) -> tuple[float, float]:
        return -math.inf if self.min is None else self.min, math.inf if self.max is None else self.max

    @property
    def centre(self) -> Value:
        """The mean of a normal or a lognormal, before any truncation."""
        return Value(float(self.distribution == "lognormal")) if self.mean is None else self.mean

    @property
    def truncated(self) -> bool:
        return self.sd is not None and (self.min is not None or self.max is not None)

    @property
    def expected(self) -> Expression:
        """Its mean, in the parameters. That of a truncated distribution has no such formula."""
        if self.sd is not None:
            return Expression.of(self._truncated_mean()) if self.truncated else self.centre.expression
        parts = [n.expression for n in self.values or (self.min, self.max, self.mode) if n is not None]
        weights = [share.expression for share in self.probabilities or ()]
        if weights:
            parts = [_combined("*", *pair) for pair in zip(parts, weights, strict=True)]
        return _combined("/", _combined("+", *parts), _combined("+", *weights or [Expression.of(len(parts))]))

    def _truncated_mean(self) -> float:
        mean, sd, logarithmic = float(self.centre), float(self.sd or 0), self.distribution == "lognormal"
        if not sd or not math.isfinite(mean + sd):
            return min(max(mean, self.ends[0]), self.ends[1])
        if logarithmic:
            sd = math.sqrt(math.log1p((sd / mean) ** 2))
            a, b = (math.log(end / mean) / sd + sd / 2 if end > 0 else -math.inf for end in self.ends)
        else:
            a, b = ((end - mean) / sd for end in self.ends)
        if (left := _below(b) - _below(a)) < _LEFT:
            raise ValueError("its min and max leave almost none of the distribution")
        if logarithmic:
            return mean * (_below(b - sd) - _below(a - sd)) / left
        return mean + sd * (math.exp(-a * a / 2) - math.exp(-b * b / 2)) / math.sqrt(2 * math.pi) / left
