"""The tuned numbers of the search. Efforts are shares of their ranges, and spans are units of 1/δ."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class GuessSettings:
    # A first guess needs only a rough simulation, and is not worth a long one.
    tolerance: float = 1e-5
    max_steps: int = 3000
    # The survey of constant efforts: over three decades, since a limit may be far above what pays.
    efforts: tuple[float, ...] = (0.5, 0.15, 0.04, 0.005, 0.98)
    survey_spans: tuple[float, float] = (0.05, 4.0)  # its first and last time; 2% of the value comes later
    survey_points: int = 5
    breach: float = 1e-6  # of a limit, below which efforts are ranked by value alone
    # The value's scale is at least the first times a typical gross value, so that it is never zero, and at
    # most the second times the spread of the values, since a fixed cost is no measure of what is at stake.
    value_scale: tuple[float, float] = (1e-2, 10.0)
    inside: float = 1e-2  # how far within the states' limits a guess is kept, for the barrier's sake
    # A simulated guess is refined until the curvature of each stock that is not all but gone is this small.
    bend: float = 0.2
    visible_log: float = -12.0
    refinements: int = 3
    most_intervals: int = 500
    # The path of the grid's rule is averaged over `flicker` of its shortest actions, and its mesh is halved
    # until it strays from that by less than about one cell of the grid.
    flicker: float = 3.0
    halvings: int = 8
    glide: float = 5.0  # a steady state is approached this many times slower than the stocks can move
    extinct: float = 1e-8  # the share of its start that stands for zero in a logarithm
    # The extreme efforts, just inside their bounds; one within `same_effort` of the best constant is skipped.
    extremes: tuple[float, float] = (0.002, 0.972)
    same_effort: float = 0.02
    # A pulse: the usual efforts until the first phase, all there is until the second, and then a rest.
    phases: tuple[float, float] = (0.75, 0.875)
    pulse_efforts: tuple[float, float] = (0.99, 0.01)
    pulse_counts: tuple[float, float] = (4.5, 50)  # in a window: enough to repeat, and not too many to solve
    pulse_intervals: int = 8  # in a period, so that each phase has one


@dataclass(frozen=True)
class WindowSettings:
    spans: float = 9.0  # its length: the discount factor falls to 1e-4, which IPOPT can still see
    thirds: int = 3  # it is cut into these, and the last is dropped, for the cut-off distorts it
    most_seasons: int = 36  # in a window, to bound the NLP's size
    overrun: float = 1.4  # a window stretches by this much to reach a horizon, so that no stump is left
    error: float = 2e-2  # of the mesh: enough to show the arcs
    breach: float = 1e-3  # of a limit between the nodes; what that gains is less than a close call
    checked: float = 0.25  # the share of the dropped part that is held to that too
    refinements: int = 4
    most_intervals: int = 900
    widening: float = 1.5  # of the intervals from one window to the next, as the path calms down
    impulsive_step: float = 3.0  # of the fastest time scale: a step that suits an effort with no `max`
    repeats: int = 6  # of the last third, as the guess for a seasonal window: enough to cover it


@dataclass(frozen=True)
class SearchSettings:
    most_candidates: int = 6  # steady states, or efforts taken alone, that get a start of their own
    turnpike: float = 3.0  # a finite horizon this many time scales long passes near a steady state too
    many_stocks: int = 10  # with more, pulses cost so much that they are tried only if the path is unsettled
    calm: float = 0.3  # the relative movement of the stocks below which a window has settled
    periods: int = 3  # of pulses that are tried; only one if the path has settled
    period_step: float = 1.5  # between periods: the NLP can stretch a cycle about that far by itself
    gain: float = 1e-4  # of the gross value: more than two coarse solves of one optimum differ by
    sharp_grid: float = 3e-3  # of the gross value: a good grid's rule loses a tenth of this
    grid_breach: float = 1e-2  # of a limit: what the grid's cells explain
    in_the_race: float = 1e-2  # of the gross value: what a mesh refined only once may be wrong by
    unresolved: float = 0.3  # a mesh error at which a coarse solution may be no solution at all
    benefit_of_doubt: float = 0.1  # of the gross value: how far such a one may then exceed its simulation
    named_states: int = 4  # in the name of a start


@dataclass(frozen=True)
class EndingSettings:
    """The ladder of trial ends for a free horizon."""

    rung: float = 2.0  # the ratio between neighbours
    patience: int = 4  # rungs beyond the best, after which no better hill is looked for
    spans: float = 12.0  # the latest end: it fits in one window, and leaves 6e-6 of the value beyond it
    reach: float = 2.0**16  # the furthest from the model's own time scale, where no discount sets a limit
    halvings: int = 2  # of a rung about the best, from where the final NLP gets there in a few steps
    in_two_seasons: int = 9  # the ends tried about the best
    hills: int = 3  # that are climbed to the top: the best, and one on either side
    jumps: int = 4  # the nearest of them are tried as ends
    gain: float = 1e-4  # of the gross value: more than two coarse solves of one optimum differ by
    same: float = 1e-6  # ends that differ by this share are one
    idle: float = 1e-7  # a rate or a profit, in the NLP's units, that is only the solver's barrier
    least_flow: float = 1e-3  # of a typical profit: the floor under the terms of H
    nudge: float = 1e-6  # of the end, for a difference in t


@dataclass(frozen=True)
class FailureSettings:
    """Telling an infeasible or unbounded problem from a solver's failure."""

    points: int = 50  # at which the least efforts are held against the limits
    tolerance: float = 1e-8  # of that simulation
    breach: float = 1e-7  # which is then no rounding error
    spans: int = 40  # over which a constant effort's gains are followed
    last_gains: int = 5  # that must not shrink, by more than `shrinkage` each, for the value to be unbounded
    shrinkage: float = 1e-3


@dataclass(frozen=True)
class AwkwardSettings:
    resting: int = 4  # intervals on a corner: more than crossing it takes
    early: float = 0.3  # the spans over which a catch's share of its stock is read, at so many `points`
    points: int = 9
    lost_log: float = -9.0  # of a stock that may be on its way out
    traces: tuple[float, float] = (1e-150, 1e-100)  # of it, at which only its lowest power still counts
    most_exponent: float = 0.97  # nearer to one, the loss per head hardly grows before the stock is worthless
    digits: int = 3  # of that power, which is read to about 1e-4
    hastening: float = 1.5  # of its fall per head, once it is rare


AWKWARD = AwkwardSettings()
GUESS, WINDOW, SEARCH = GuessSettings(), WindowSettings(), SearchSettings()
ENDING, FAILURE = EndingSettings(), FailureSettings()
