"""The tuned numbers of the solver for discrete time. Lengths in `spans` are multiples of 1/log(1 + δ)."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class HorizonSettings:
    # IPOPT sees a period only while its discount factor is well above the tolerance. A window is the first
    # of these spans, or up to the second where that lets it hold several lives of the oldest class, or the
    # end.
    spans: tuple[float, float] = (9.0, 14.0)
    per_state: int = 4
    periods: tuple[int, int] = (6, 300)  # the fewest in a window, and the most that a low discount rate gets
    kept: float = 2 / 3  # of a window; the rest feels its end
    barriers: tuple[float, float] = (1e-5, 1e-1)  # IPOPT's first: to stay near a guess, and to forget it
    tolerance: float = 1e-9
    penalty: float = 100.0  # on a min that is below both its arguments, in typical profits
    cornered: float = 1e-4  # how near IPOPT comes to a corner that it is on
    below: float = 1e-6  # how far a state may stray past its bound in IPOPT, so that the bound never binds
    loosened: float = 1e-7  # and a limit, so that there is room inside it even for a stock that is gone
    negligible: float = 1e-10  # the share of the value that is left where an endless policy is cut off
    most_spans: float = (
        150.0  # a worth that is not negligible by then grows about as fast as it is discounted
    )
    longest: int = 100_000  # periods of an endless policy that are written out; its cycle is summed beyond
    repeats: float = 2e-2  # a path this near to what it was a turn before is tried as a cycle
    arrives: float = 1e-3  # and is one if it comes this near to it,
    joins: float = 1e-11  # is solved on until it is this near,
    most_solved: int = 5000  # or for this many periods


@dataclass(frozen=True)
class ShootingSettings:
    states_per_effort: int = 8  # from which it is the quicker way
    penalty: float = 1e3  # leaves a limit broken by about its inverse
    trials: int = 1000
    memory: int = 30
    slope: float = 1e-7  # the gradient aimed at, which is about where rounding stops the line search,
    solved: float = 1e-4  # and the one from which Newton's method can finish


@dataclass(frozen=True)
class NewtonSettings:
    steps: int = 25
    converged: float = 1e-13  # near rounding, since a path that is unstable magnifies what is left
    solved: float = 1e-10
    proximal: float = 1e-11  # picks the nearest solution where efforts tie, or limits coincide
    halvings: int = 12  # of a step that leaves the formulas' domain


@dataclass(frozen=True)
class SearchSettings:
    levels: int = 25  # of a constant effort
    grid_levels: tuple[int, ...] = (250, 30, 10)  # of the efforts on the grid, by the number of states
    grid_reach: float = 3.0  # of an unlimited effort's natural size, which a pulse may well exceed
    pulse_levels: tuple[float, ...] = (0.15, 0.3, 0.5, 0.75, 1.0)  # shares of the efforts' range
    longest_pulse: int = 40  # periods between pulses; and at most twice the number of states, and four
    pulses: int = 3  # the best periods, which are solved
    steady_states: int = 3
    penalty: float = 300.0  # on a broken limit, in typical profits: more than any limit's multiplier
    bisections: int = 10  # of an effort that is cut back to keep a limit
    near: float = 3e-3  # the share of the value within which a start is followed beyond its first window
    finished: int = 3  # and the most that are
    same: float = 1e-7  # values that differ by less, as a share, are one optimum
    cut_off: float = 1e-5  # the error in a value that comes from IPOPT, or from a window's end
    changed_spans: float = 3.0  # in which single periods are changed,
    most_changed: int = 60  # up to this many
    changed_levels: tuple[float, ...] = (0.0, 0.1, 0.3, 0.6, 1.0)
    followed: int = 1000  # periods for which a changed policy is followed
    looks: int = 8  # periods after which those that are hopeless are dropped
    changes: int = 8  # made one after another, before the NLP is solved again
    rounds: int = 8  # of that
    closures: int = 8  # the first so many are each made a period shorter and longer, and solved for,
    retiming: int = 12_000  # as far as so many unknowns allow in a round
    probes: int = 512  # at which a map is tried for a negative stock


@dataclass(frozen=True)
class CheckSettings:
    value: float = 1e-9
    breach: float = 1e-7
    drift: float = 1e-8  # of an open-loop replay from the path, at which it is begun again
    conditions: float = 1e-8
    golden_rule: float = 1e-7
    beaten: float = (
        1e-6  # the share of the value that a changed policy may gain, as the search's own last step
    )
    shifts: tuple[float, ...] = (
        1e-9,
        1e-7,
        1e-5,
        1e-3,
        1e-1,
        1e1,
    )  # the second variations that are told apart
    second_order: float = 1e-7
    stiffness: float = 1e7  # of a limit's spring: far above any curvature, and far below rounding
    on_limit: float = 1e-9
    rounding: float = 1e-12  # a state this near to zero, or an effort to its bound, is there
    extinct: float = 1e-7
    repeating: float = 1e-4  # efforts this near to the cycle's are said to repeat
    drawn: int = 2000  # periods of the path that a result keeps, unless more were solved for


HORIZON, NEWTON, SEARCH, CHECK = HorizonSettings(), NewtonSettings(), SearchSettings(), CheckSettings()
SHOOTING = ShootingSettings()
