"""The tolerances of the checks, apart from those that the polisher aims at, in `arcs/settings.py`."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class VerifySettings:
    value: float = 1e-7  # of the replay, over the gross value: one digit more than reports print
    breach: float = 1e-4  # of a limit in the replay, where the broken line's errors add up
    joint: float = 1e-4  # between the end of a replayed segment and the start of the next
    transversality: float = 1e-5
    outgrowing: float = 0.96  # of δ, for the growth of the stocks' worth: just over what `TAIL` allows profit
    kelley: float = 1e-3  # of its terms, what is left of a zero on an arc that a few switches have led to
    convexified: float = 1e-6  # the first shift that the solver tries; a flat direction needs no more
    second_order: float = 1e-5  # as for the costates, whose error enters the second variation in full
    shares: tuple[float, ...] = (1e-9, 1e-7, 1e-5, 1e-3, 1e-1)  # the residuals that it tells apart
    stiffness: float = 1e6  # of a limit's spring, over the value: far above any curvature, far below rounding
    on_limit: float = 1e-5  # a limit or bound this near leaves no room for a change either way
    nudge: float = 1e-5  # of the fastest time scale, for a central difference in t
    integration: float = 1e-11  # the replay's own error, far below `value`
    growth: float = 2.0  # the logarithm of what an error may grow by within a segment
    most_growth: float = 1e4  # in all, which bounds the number of segments


VERIFY = VerifySettings()
