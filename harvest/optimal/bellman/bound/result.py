"""What the bound returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from harvest.model.batch import Array
from harvest.optimal.dynamic.result import DynamicResult
from harvest.results import Record, Result


@dataclass(frozen=True)
class Cut(Record):
    """The sum of each state times its weight is at most `level`."""

    weights: Mapping[str, float]
    level: float


@dataclass(frozen=True, kw_only=True)
class BoundResult(Result):
    """Where the method does not apply, `upper` is None and `grounds` says why."""

    upper: float | None = None  # no feasible policy has a greater present value
    gap: float | None = None  # (upper − optimum)/|optimum|
    optimum: float | None = None  # the value of the best policy found
    region: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # each state's least and greatest
    cut: Cut | None = None  # which takes a corner off that box
    grounds: str = ""
    _grid: tuple[Array, ...] = field(default=(), repr=False, compare=False)
    _splines: Array | None = field(default=None, repr=False, compare=False)  # their coefficients
    _excess: float = field(default=0.0, repr=False, compare=False)  # which W needs added to be a bound
    _dynamic: DynamicResult | None = field(
        default=None, repr=False, compare=False
    )  # after the rule's challenge

    @property
    def _applies(self) -> bool:
        return self.upper is not None or self.status != "verified"
