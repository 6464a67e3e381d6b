"""What the feedback analysis returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from harvest.model.batch import Array
from harvest.optimal.bellman.feedback.axes import Grid
from harvest.results import Record, Result

Shape = Literal[
    "none",
    "min",
    "max",
    "limit",
    "escapement",
    "target",
    "constant",
    "proportional",
    "rising",
    "falling",
    "varying",
]


@dataclass(frozen=True)
class FeedbackRule(Record):
    """The rule as a table, whose columns have a row for each state; and, when it is called, as a function."""

    states: Mapping[str, Array]
    efforts: Mapping[str, Array]  # infinite where an effort without a limit acts at once
    value: Array
    error: Array  # of each value: how far a coarser grid, and other edges, move it
    _grid: Grid = field(repr=False, compare=False)
    _nodes: Array = field(repr=False, compare=False)  # (m + 1, nodes): the efforts, and then the value
    _endless: Array = field(repr=False, compare=False)  # from where each effort stands for an infinite one

    def __call__(
        self, state: Mapping[str, ArrayLike] | None = None, /, **levels: ArrayLike
    ) -> dict[str, Any]:
        """The best efforts at a state, as in `rule(x=50)`. Levels may be arrays. NaN beyond the table."""
        found = (self._read(j, {**(state or {}), **levels}) for j in range(len(self.efforts)))
        return {
            name: np.where(u >= most, np.inf, u)[()]
            for name, u, most in zip(self.efforts, found, self._endless, strict=True)
        }

    def value_at(self, state: Mapping[str, ArrayLike] | None = None, /, **levels: ArrayLike) -> Any:
        """The expected present value from a state, which is given likewise."""
        return self._read(-1, {**(state or {}), **levels})[()]

    def _read(self, row: int, levels: Mapping[str, ArrayLike]) -> Array:
        if levels.keys() != self.states.keys():
            raise TypeError(f"the rule takes a level for each of {', '.join(self.states)}")
        x = np.broadcast_arrays(*(np.asarray(levels[name], dtype=float) for name in self.states))
        inside = [
            (own.min() <= level) & (level <= own.max())
            for own, level in zip(self.states.values(), x, strict=True)
        ]
        return np.where(np.all(inside, axis=0), self._grid.read(self._nodes[row], x, smooth=row < 0), np.nan)


@dataclass(frozen=True)
class Piece(Record):
    """A range of the one state over which an effort has one shape."""

    kind: Shape
    start: float
    end: float
    first: float  # the effort at the start
    last: float  # and at the end
    level: float | None = None  # the escapement, the next stock, or the effort's ratio to the state
    precision: float = 0.0  # of `start`


@dataclass(frozen=True)
class Target(Record):
    """Where the rule holds the states while no noise comes."""

    state: Mapping[str, float]
    precision: Mapping[str, float]


@dataclass(frozen=True)
class Spread(Record):
    """`low` and `high` are the 5th and 95th percentiles."""

    mean: float
    low: float
    median: float
    high: float


@dataclass(frozen=True)
class Calm(Record):
    """The same problem without noise."""

    value: float
    error: float
    target: Target | None
    escapement: float | None
    rule: FeedbackRule


@dataclass(frozen=True, kw_only=True)
class FeedbackResult(Result):
    value: float | None = None  # the expected present value from the initial state
    error: float | None = None  # how far a coarser grid, and other edges, move it
    efforts: Mapping[str, float] = field(default_factory=dict)  # at the initial state
    rule: FeedbackRule | None = None
    pieces: Mapping[str, tuple[Piece, ...]] = field(default_factory=dict)  # by effort, if there is one state
    escapement: float | None = None  # the stock that is left, if the rule takes all above it
    target: Target | None = None  # None if the states never rest
    simulated_value: float | None = None
    standard_error: float | None = None  # of that
    paths: int = 0
    without_noise: Calm | None = None  # None if there is no noise
    noise_cost: float | None = None  # negative where noise is a gain
    long_run: Mapping[str, Spread] = field(default_factory=dict)
    long_run_times: tuple[float, float] | None = None  # between which that was sampled
    collapse: float | None = None  # the chance of passing the limit within the window
    limit: str | None = None
    window: float | None = None
    _late: Array | None = field(default=None, repr=False, compare=False)  # (n, samples) of the long run
