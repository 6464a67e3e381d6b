"""The tuned numbers that close the horizon. Distances are relative, and spans are units of 1/δ."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class HorizonSettings:
    still: float = 2e-3  # the movement of a window that has settled, to a coarse mesh's accuracy
    margin_spans: float = 3.0  # solved beyond the policy's end, so that the cut-off never shows
    # Whatever the cut-off disturbs dies away within a few intervals, so the margin's far end gets many.
    margin_intervals: int = 8
    margin_start: float = 0.25
    sliver: float = 1e-3  # of the margin: too little to be its last interval
    growing_windows: int = 3  # in a row, each worth more than the last, show that the value has no bound
    longest_spans: float = 200.0  # and so does a policy that is not over by then
    most_turns: int = 40  # of a cycle that are followed one by one; the rest are summed as a geometric series
    most_seasons: int = 500  # that are solved one by one if they do not come to repeat
    cycle_retry: float = 1.9  # a cycle is looked for again only once the path is about twice as long


@dataclass(frozen=True)
class CycleSettings:
    closure: float = 1e-6  # the tolerance on a turn's return to its start
    trusted: float = 0.97  # the share of a coarse path that the cut-off leaves undisturbed
    # The section is laid, as far from a switch as can be, at one of `points` times in this last share.
    recent: float = 0.3
    points: int = 200
    transient: float = 1 / 3  # the first share of the path, which does not count in the amplitude
    rounds: int = 11  # of multisection, to 6e-14 of half an interval
    least_amplitude: float = 1e-2  # below which a coarse path's swings may be its mesh's
    near: float = 0.2  # of the amplitude: a crossing further off is in another phase
    turn_points: int = 60  # at which a turn's width is measured
    undamped: float = 0.9  # the last turn's width over the middle one's, which tells a cycle from a spiral
    # The first turn repeated is the earliest that closes to this; a seasonal one closes sooner.
    first_gap: float = 0.3
    first_seasonal_gap: float = 1e-3
    tries: int = 12  # each may double the turns, up to the limit on intervals
    most_intervals: int = 6000  # in a path that is polished; it takes about a second an iteration
    most_discount: float = 6.0  # the logarithm of how much less tightly a late turn may close
    useful_gap: float = 1e-3  # a cycle that closes no better is not reported as one
    progress: float = 20.0  # a try that shrinks the gap by less doubles the number of turns


@dataclass(frozen=True)
class SelectionSettings:
    """Differences in value are shares of the gross value."""

    close_call: float = 3e-3  # what a refined coarse mesh may be wrong by
    agreeing: float = 1e-4  # between two coarse solutions of one optimum
    unconfirmed: float = 1e-5  # a gain that casts doubt on the answer, though it could not be confirmed
    beaten: float = 1e-6  # a gain that a replayed policy shows for certain
    same_value: float = 1e-7  # the accuracy of a polished value
    most_polished: int = 3
    # Two coarse paths are one if, at these points in the first share of the window, each stock is within
    # `same_path` of the other's range over nearby times: coarse meshes shift events a little.
    points: int = 60
    compared: float = 0.7
    time_shift: float = 0.06
    shifts: int = 25
    same_path: float = 0.1
    cycle_share: float = 0.75  # of the points: turns drift further apart, most in their sharpest moments
    pulse: float = 1e-2  # an effort this far above its mean is in a pulse
    least_pulses: int = 3  # so that there is a middle one to double or leave out
    # A loop goes at least this far, relatively, and comes back to within the share `loop_gap` of that.
    least_loop: float = 0.05
    loop_gap: float = 0.15
    loop_grace: float = 1.3  # the first loop is taken: the tightest up to this multiple of its time
    loop_points: int = 400  # at which the path is compared with itself
    loop_intervals: int = 900  # in all its turns: as many as a window may have


@dataclass(frozen=True)
class LongRunSettings:
    agreement: float = 1e-3  # the tolerance between the NLP's path and the analytic steady state
    most_windows: int = 30
    # A window's movement: slow enough to look for a root beside it; settled; and at rest to rounding.
    slow: float = 0.05
    settled: float = 1e-5
    at_rest: float = 1e-7
    swinging: float = 0.1  # and far more than a coarse mesh's own ripples
    another_state: float = 0.1  # the distance at which a steady state is not the one approached
    last_share: float = 0.1  # of a settled window, over which it is averaged
    flat_cycle: float = 1e-6  # a seasonal policy that swings by less is steady
    # A model with a trend is steady if its path over the last share, and its rates at these multiples of
    # the last time, change by less than `trend`.
    trend_share: float = 0.2
    later: tuple[float, ...] = (1, 3, 10, 30, 100, 300, 1000)
    trend: float = 1e-4
    # A stock is absent from a root below the first; extinct below the second; and on its way out of a
    # coarse path below the third.
    absent: float = 1e-9
    extinct: float = 1e-7
    vanishing: float = 1e-5
    on_bound: float = 1e-6  # for an effort of a coarse path
    on_limit: float = 1e-5
    # A step effort is less accurate than the stocks, and hardly shows at all once a stock has died out.
    effort_weight: float = 0.1
    extinct_effort_weight: float = 1e-4
    # Extrapolation: the stocks whose logarithm is above the first must move in a line, to this cosine.
    visible_log: float = -14.0
    collinear: float = 0.98
    longest_jump: float = 0.7  # in a logarithm: a doubling
    halvings: int = 12
    # A state drifts if, between these shares of the policy, its second step is this much of its first.
    drift_times: tuple[float, ...] = (0.55, 0.7, 0.85)
    early_times: tuple[float, ...] = (0.2, 0.3, 0.4)  # shares of it that the cut-off cannot reach
    unslowed: float = 0.97
    far_spans: float = 1e4  # further on, where all else must still be at rest
    worthless: float = 1e-12  # a stock worth less has a price that is only rounding
    dearer: float = 2.0  # the rise in the price of a stock that is eked out, and not merely lost


HORIZON, CYCLE = HorizonSettings(), CycleSettings()
SELECTION, LONG_RUN = SelectionSettings(), LongRunSettings()
