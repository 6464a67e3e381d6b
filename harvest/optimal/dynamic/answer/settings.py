"""The tuned numbers of the answer. Efforts are shares of their ranges."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class PolicySettings:
    # How far a straight piece may stray from the effort. An optimal effort forgives an error to the first
    # order; one that follows a limit does not.
    stray: float = 1e-4
    stray_on_a_limit: float = 2e-6
    closeness: tuple[float, ...] = (1.0, 50.0)  # divides those: few points if the replay accepts them
    # Later pieces count for less, and may stray by the discount factor to this power, up to e^most_fade.
    fade: float = 1 / 3
    most_fade: float = 3.0
    most_pieces: int = 400  # in one interval
    jump: float = 10.0  # strays between two intervals, from which the policy jumps there
    on_bound: float = 1e-7  # a polished effort this near its bound is on it
    felt: float = 1e-3  # of its level: the error of a free effort at the end of an arc
    level: float = 1e-10  # a change in an effort that is only rounding
    brief: float = 1e-4  # of the fastest time scale: junctions closer than this differ only by their error
    breach_points: int = 11  # in an interval, at which the time of a breach is sought: as many as are checked
    coarse_breach: float = 1e-2  # of a limit: what a policy in steps may miss it by between its nodes
    most_points: int = 100_000  # that the copies of a cycle may add to a policy: a few megabytes of JSON
    # The path that is drawn has about this many points, and at most `per_interval` in an interval.
    points: int = 1500
    per_interval: int = 6


@dataclass(frozen=True)
class SensitivitySettings:
    step: float = 1e-5  # relative: near the cube root of rounding, which suits a central difference
    zero: float = 1e-2  # the size taken for a parameter that is zero


@dataclass(frozen=True)
class ThresholdSettings:
    """Levels of the stock are shares of the distance between the two steady states."""

    beside: float = 1e-3  # a steady state must be optimal from this near
    accuracy: float = 1e-6  # of a Skiba point
    near: float = 2e-4  # a rest point is the threshold when the long runs differ this near to either side
    bracket: tuple[float, float] = (0.05, 2.1)  # in units of `near`: too narrow to go on, and both probes
    tries: int = 25
    continued: float = 0.15  # the largest change in y from which the last path serves as a guess
    # The level below which no effort lets the stock grow: four rounds of 400 points give it to 4e-11.
    rounds: int = 4
    points: int = 400
    # The efforts that are tried for it, on a lattice that includes their limits.
    efforts: int = 32
    lattice: int = 4


@dataclass(frozen=True)
class PulseSettings:
    """Periods are in units of the fastest time scale."""

    shortfall: float = 1e-6  # of the gross value: what pulses may earn less than the supremum
    aim: float = 0.3  # the share of that which is aimed at
    first_period: float = 0.1
    longest: float = 2.0  # so that even the last pulses leave the stocks near their mean
    tries: int = 4
    points: int = 200  # of an arc, at which the period is set
    most_points: int = 400_000  # in a policy; its replay takes about a minute


PULSES = PulseSettings()
POLICY, SENSITIVITY, THRESHOLD = PolicySettings(), SensitivitySettings(), ThresholdSettings()
