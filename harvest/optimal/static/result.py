"""What the static problem returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from harvest.model.batch import Array, Mask
from harvest.results import Record, Result

if TYPE_CHECKING:
    from harvest.ecology.safety import Safety


@dataclass(frozen=True)
class CriticalPoint(Record):
    """A stationary point of equilibrium profit inside D, along one of its edges, or at a corner.

    A limit is named `<effort or state>.min`, `<effort or state>.max`, `stability`, or as in [constraints].
    """

    place: Literal["interior", "edge", "corner"]  # an edge is any boundary that leaves some freedom
    kind: Literal["maximum", "minimum", "saddle", "neither"]  # locally, among the efforts allowed
    efforts: Mapping[str, float]
    state: Mapping[str, float]
    profit: float
    stability: str  # stable, unstable or marginal
    feasible: bool  # whether it is stable and meets every constraint
    optimal: bool  # whether it is the answer
    binding: tuple[str, ...]
    marginal_values: Mapping[str, float]  # the profit gained by easing each binding limit by one unit
    kkt_residual: float  # relative


@dataclass(frozen=True)
class StaticSensitivities(Record):
    """Derivatives with respect to each parameter. Tied parameters and limits follow."""

    profit: Mapping[str, float]
    efforts: Mapping[str, Mapping[str, float]]  # by effort, then parameter


@dataclass(frozen=True)
class Surface(Record):
    """Equilibrium profit on a grid over one or two efforts; any others are held at the optimum.

    Arrays have an axis for each entry of `efforts`, in order. At each grid point they describe the most
    profitable feasible equilibrium or, without one, the most profitable of the rest; NaN where there is none.
    """

    efforts: Mapping[str, Array]  # the grid's levels
    profit: Array
    stable: Mask
    feasible: Mask  # stable, and within every constraint


@dataclass(frozen=True)
class StaticBound(Record):
    """What interval arithmetic proves of every stable, feasible equilibrium in a region."""

    upper: float  # none of them earns more; infinite if nothing was proved
    closed: bool  # whether that is the optimum's profit, to within the tolerance
    region: Mapping[str, tuple[float, float]]  # the lowest and highest of each state and effort
    everywhere: bool  # whether the region is all that the case's limits allow
    gap: float | None = None  # `upper` less the optimum's profit


@dataclass(frozen=True, kw_only=True)
class StaticResult(Result):
    """The constant efforts with the greatest profit at a stable equilibrium."""

    efforts: Mapping[str, float] = field(default_factory=dict)
    state: Mapping[str, float] = field(default_factory=dict)
    profit: float | None = None
    eigenvalues: tuple[complex, ...] = ()  # leading first; a map's multipliers, or a delay's rightmost roots
    multipliers: tuple[complex, ...] = ()  # the same, for a map
    stability: str | None = None  # stable, or marginal on the edge of the stable region
    binding: tuple[str, ...] = ()
    marginal_values: Mapping[str, float] = field(default_factory=dict)
    # By stock that is present: the profit that one more unit of its growth would bring.
    shadow_prices: Mapping[str, float] = field(default_factory=dict)
    attained: bool | None = None  # False when the profit is a limit, only approached; `notes` says how
    vanishing: tuple[str, ...] = ()  # the stocks that vanish in that limit
    extinct: tuple[str, ...] = ()  # the stocks given up, where `coexist = false` allows it
    critical_points: tuple[CriticalPoint, ...] = ()  # the most profitable first
    sensitivities: StaticSensitivities | None = None
    safety: Safety | None = None
    bound: StaticBound | None = None  # None where the model is too large to try
    _surface: Surface | None = field(default=None, repr=False, compare=False)
