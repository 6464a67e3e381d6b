"""The tolerances of the checks, apart from those that the polisher aims at, in `arcs/settings.py`."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class VerifySettings:
    value: float = 1e-7  # of the replay, over the gross value: one digit more than reports print
    breach: float = 1e-4  # of a limit in the replay, where the broken line's errors add up
    joint: float = 1e-4  # between the end of a replayed segment and the start of the next
    transversality: float = 1e-5
    second_order: float = 1e-6  # the first shift that the solver tries; a flat direction needs no more
    integration: float = 1e-11  # the replay's own error, far below `value`
    growth: float = 2.0  # the logarithm of what an error may grow by within a segment
    most_growth: float = 1e4  # in all, which bounds the number of segments


VERIFY = VerifySettings()
