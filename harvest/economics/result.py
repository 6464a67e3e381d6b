"""What the economic appraisal returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from harvest.model.batch import Array, Mask
from harvest.results import Record, Result

PointName = Literal[
    "no harvest",
    "current effort",
    "MSY",
    "MEY",
    "discounted optimum",
    "open access",
    "MSY on a cycle",
    "MEY on a cycle",
]
PolicyName = Literal[
    "current effort", "closure", "MSY effort", "static optimum", "best constant effort", "dynamic optimum"
]


@dataclass(frozen=True)
class ReferencePoint(Record):
    """A long run. Where none was found, `state` is empty and `reason` says why."""

    name: PointName
    state: Mapping[str, float] = field(default_factory=dict)
    efforts: Mapping[str, float] = field(default_factory=dict)
    catch: float | None = None  # of all efforts together; None where the case does not define it
    revenue: float | None = None
    cost: float | None = None
    rent: float | None = None  # the profit flow
    stability: str | None = None  # stable, unstable or marginal; `cycle` for averages over one
    reason: str | None = None  # why there is none
    note: str | None = None  # what qualifies a point
    period: float | None = None  # of a cycle
    _at_rest: ReferencePoint | None = field(default=None, repr=False, compare=False)  # whose place it takes


@dataclass(frozen=True)
class PolicyOutcome(Record):
    """One policy, followed from the initial state. Without a `value`, `reason` says why."""

    name: PolicyName
    efforts: Mapping[str, float] = field(default_factory=dict)  # empty for the dynamic optimum
    value: float | None = None  # present value
    gain: float | None = None  # over the current effort
    lowest: Mapping[str, float] = field(default_factory=dict)  # each stock's lowest level
    settling_time: float | None = None  # after which stocks stay within 5% of their end; None if never
    feasible: bool = False  # whether it keeps to every limit, constraint and final state
    reason: str | None = None  # why it is infeasible, or has no value
    # Each limit that it breaks, with the first time that it does; infinity if only after the value is in.
    breaks: Mapping[str, float] | None = None
    # How far a number may be out: "value", "settling_time", "efforts.<name>" and "lowest.<name>".
    errors: Mapping[str, float] | None = None
    horizon: float | None = None  # its best end, where that is free and it has one


@dataclass(frozen=True)
class Taxes(Record):
    """What makes open access choose an optimum: either tax on an effort leaves it no rent there."""

    optimum: Literal["MEY", "discounted optimum"]
    shadow_prices: Mapping[str, float]  # by state
    landing: Mapping[str, float]  # per unit of catch, by effort; only efforts that catch something
    effort: Mapping[str, float]  # per unit of effort, by effort; only efforts in use, or that would enter
    note: str | None = None


@dataclass(frozen=True)
class Elasticity(Record):
    """The percentage change for a 1% rise in one parameter's size; None where the quantity is zero."""

    parameter: str
    value: float | None  # of the static profit, or of the dynamic present value
    efforts: Mapping[str, float | None]  # of the static efforts, or of the dynamic long run's


@dataclass(frozen=True)
class DiscountPoint(Record):
    """The most profitable steady state that an optimal policy can keep to, at one discount rate."""

    discount: float
    state: Mapping[str, float]
    efforts: Mapping[str, float]
    profit: float


@dataclass(frozen=True)
class Curves(Record):
    """Equilibria as one effort varies, the others held at the static optimum; NaN where there is none."""

    effort: Array
    catch: Array | None
    revenue: Array | None
    cost: Array | None
    profit: Array
    stable: Mask
    cycles: Curves | None = None  # the averages, where the effort leads to a cycle


@dataclass(frozen=True)
class Kobe(Record):
    """Stock and fishing mortality (catch over stock), each as a share of its level at MSY."""

    stocks: tuple[str, ...]  # the harvested stocks, which are summed
    points: Mapping[str, tuple[float, float]]  # by reference point
    paths: Mapping[str, tuple[Array, Array]]  # by policy, from the initial state
    weighted: bool = False  # whether each stock counts as it does in the catch at MSY


@dataclass(frozen=True, kw_only=True)
class EconomicsResult(Result):
    """Reference points, policies compared, taxes and elasticities. `notes` says why a part is empty."""

    reference_points: tuple[ReferencePoint, ...] = ()
    policies: tuple[PolicyOutcome, ...] = ()
    taxes: tuple[Taxes, ...] = ()  # for the discounted optimum first, where there is one
    # By analysis, "static" or "dynamic"; the largest elasticity of value first, as a tornado chart has them.
    elasticities: Mapping[str, tuple[Elasticity, ...]] = field(default_factory=dict)
    discount_curve: tuple[DiscountPoint, ...] = ()
    _curves: Mapping[str, Curves] = field(default_factory=dict, repr=False, compare=False)  # by effort
    _kobe: Kobe | None = field(default=None, repr=False, compare=False)
