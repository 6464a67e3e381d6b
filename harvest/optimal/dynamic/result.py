"""What the discounted problem returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from harvest.ecology.safety import Safety
from harvest.model.batch import Array
from harvest.optimal.pontryagin.result import ArcKind, SteadyState
from harvest.results import Record, Result


@dataclass(frozen=True)
class Arc(Record):
    """A stretch of time on which one effort follows one rule. The last arc ends where the policy does."""

    kind: ArcKind
    start: float
    end: float
    first: float  # the effort at the start
    last: float  # and at the end
    constraint: str | None = None  # what holds a constrained arc
    # Of an impulse, whose effort is infinite: its effort × time, and what it takes from each state.
    amount: float | None = None
    takes: Mapping[str, float] | None = None


@dataclass(frozen=True)
class Impulse(Record):
    """Efforts that act together, in an instant."""

    t: float
    amounts: Mapping[str, float]  # effort × time


@dataclass(frozen=True)
class Policy(Record):
    """Read by linear interpolation; a time is repeated at each jump."""

    t: Array
    efforts: Mapping[str, Array]
    impulses: tuple[Impulse, ...] = ()  # on top of that, in order


@dataclass(frozen=True)
class OptimalPath(Record):
    """What happens under the policy, at times of its own. Prices are in current value."""

    t: Array
    states: Mapping[str, Array]
    efforts: Mapping[str, Array]
    shadow_prices: Mapping[str, Array]
    switching: Mapping[str, Array]  # ∂H/∂effort
    profit: Array


@dataclass(frozen=True)
class LongRun(Record):
    """State, efforts and profit are averages over a period for a cycle, and the last ones for `none`."""

    kind: Literal["steady", "cycle", "none"]
    state: Mapping[str, float]
    efforts: Mapping[str, float]
    profit: float
    period: float | None = None
    cycle_start: float | None = None  # the time from which the policy repeats
    shadow_prices: Mapping[str, float] = field(default_factory=dict)
    extinct: tuple[str, ...] = ()
    stability: str | None = None  # of a steady state, with the efforts held
    eigenvalues: tuple[complex, ...] = ()
    saddle: bool | None = None


@dataclass(frozen=True)
class Start(Record):
    """How one first guess fared."""

    guess: str
    value: float | None  # of the optimum that it led to, or else of its policy; never above the result's
    # "best", "same optimum", "lower local optimum", "lower on the coarse mesh", "not confirmed", or a failure
    outcome: str
    estimate: float | None = None  # of that value, on the coarse mesh


@dataclass(frozen=True)
class Threshold(Record):
    """A Skiba point: initial stocks on either side of it lead to different long runs."""

    state: Mapping[str, float]
    value: float
    below: Mapping[str, float]  # the long-run state from below
    above: Mapping[str, float]


@dataclass(frozen=True)
class Sensitivities(Record):
    """Derivatives with respect to each parameter, `discount` included. Tied parameters and limits follow."""

    value: Mapping[str, float]
    efforts: Mapping[str, Mapping[str, float]]  # of a steady long run's efforts: by effort, then parameter


@dataclass(frozen=True, kw_only=True)
class DynamicResult(Result):
    """The policy with the greatest present value among the local optima found."""

    value: float | None = None
    attained: bool = True  # false where the optimum chatters, and the policy is only as good as optimal
    replayed_value: float | None = None
    replay: Literal["open loop", "segments"] | None = None
    horizon: float | None = None  # None when it is infinite
    shadow_prices: Mapping[str, float] = field(default_factory=dict)  # at t = 0
    limit_prices: Mapping[str, float] | None = None  # of each budget and `max_change`, in present value
    arcs: Mapping[str, tuple[Arc, ...]] = field(default_factory=dict)
    long_run: LongRun | None = None
    policy: Policy | None = None
    path: OptimalPath | None = None
    steady_states: tuple[SteadyState, ...] = ()
    starts: tuple[Start, ...] = ()
    thresholds: tuple[Threshold, ...] = ()
    sensitivities: Sensitivities | None = None
    safety: Safety | None = None  # of a steady long run
    _trace: tuple[str, ...] = field(default=(), repr=False, compare=False)  # the polisher's rounds
