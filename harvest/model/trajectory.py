"""A path that has been followed, in any kind of time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from harvest.model.batch import Array

# Why a path ends early: it used up its steps, a state left the region where it and its rate are defined, or
# a state grew without bound.
Stop = Literal["steps", "domain", "unbounded"]

Past = Callable[[Array], tuple[Array, Array]]  # times (k,) to the states (k, n) and the efforts (k, m)

HUGE = 30.0  # a stock at e³⁰ times its scale is growing without bound


@dataclass(frozen=True)
class Trajectory:
    """Rows are NaN from the first time that the integrator could not reach."""

    t: Array  # (times,)
    x: Array  # (times, states)
    value: Array  # (times,): the profit earned since t[0], discounted to t[0]
    why_stopped: Callable[[], Stop | None] = lambda: None  # a function, since finding out takes more steps
    past: Past | None = None  # with delays: the path at any time up to its end, from which another can go on

    @property
    def complete(self) -> bool:
        return bool(np.isfinite(self.x[-1]).all() and np.isfinite(self.value[-1]))
