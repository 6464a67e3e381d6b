"""What the analytic side of the discounted problem returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from harvest.results import Record, Result

ArcKind = Literal["min", "max", "singular", "interior", "constrained", "impulse", "chatter"]


@dataclass(frozen=True)
class SteadyState(Record):
    """A rest point of the canonical system, from the model's derivatives alone."""

    state: Mapping[str, float]
    efforts: Mapping[str, float]
    shadow_prices: Mapping[str, float]
    profit: float
    arcs: Mapping[str, ArcKind]  # what holds each effort there
    absent: tuple[str, ...]  # the stocks that are zero
    feasible: bool  # whether nothing rules it out as the long run of an optimal policy
    reason: str | None  # why not
    eigenvalues: tuple[complex, ...]  # of the stocks, with the efforts held
    stability: str  # stable, unstable or marginal
    canonical_eigenvalues: tuple[complex, ...]
    saddle: bool | None  # whether paths that meet the conditions lead to it from nearby; None with delays
    legendre_clebsch: bool | None  # Kelley's condition; None without a singular effort, or if undecided
    second_order: bool | None = None  # whether every small departure loses; None if undecided
    # By the key of each limit that binds: the profit per unit of time that a unit more of room would add.
    multipliers: Mapping[str, float] | None = None


@dataclass(frozen=True)
class Conditions(Record):
    """Pontryagin's conditions in current value, as expressions in the case's names and `λ_<state>`."""

    hamiltonian: str
    adjoint: Mapping[str, str]  # dλ/dt, by state; for a map, λ itself
    switching: Mapping[str, str]  # by effort
    singular_feedback: Mapping[str, str]  # by effort, where there is one that is short enough to read


@dataclass(frozen=True)
class FormulaVerdict(Record):
    """A hand-derived formula from the case, against the one derived from the model."""

    label: str
    equal: bool
    difference: float  # the largest relative difference over the equilibria sampled
    solutions: tuple[Mapping[str, float], ...] = ()  # the states and efforts at which an equation holds
    note: str = ""


@dataclass(frozen=True, kw_only=True)
class SingularPathResult(Result):
    """The analytic side of the discounted problem."""

    conditions: Conditions | None = None
    steady_states: tuple[SteadyState, ...] = ()
    formulas: tuple[FormulaVerdict, ...] = ()
