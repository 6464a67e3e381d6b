"""Long horizons, one window at a time.

A window is nine times 1/δ long, so that IPOPT can still see its end, and only its first two thirds are kept.
The next one starts there, and values the stocks at its own end as this one did at the cut.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from harvest.model.batch import Array
from harvest.optimal.dynamic.discretise.mesh import divided, graded, with_events
from harvest.optimal.dynamic.discretise.path import Piecewise, joined
from harvest.optimal.dynamic.discretise.scaling import Scaled
from harvest.optimal.dynamic.discretise.transcription import Ending, prices_at
from harvest.optimal.dynamic.search.coarse import solve_coarse
from harvest.optimal.dynamic.search.window import refined_window
from harvest.optimal.problem import DiscountedProblem

_SPANS, _MOST_SEASONS = 9, 36


@dataclass(frozen=True)
class Window:
    path: Piecewise
    last: bool  # it reaches a finite horizon, and all of it counts
    ending: Ending

    @property
    def cut(self) -> float:
        start, end = self.path.t[[0, -1]]
        return float(end if self.last else start + 2 * (end - start) / 3)

    @functools.cached_property
    def kept(self) -> Piecewise:
        return self.path if self.last else self.path.between(self.path.t[0], self.cut)


def window_end(problem: DiscountedProblem, start: float) -> float:
    """Where a window from `start` ends. With seasons, each third of it holds a whole number of them."""
    length, season = _SPANS * problem.span, problem.seasons.period or problem.seasons.shortest
    if math.isfinite(season):
        length = 3 * season * math.ceil(min(length / season, _MOST_SEASONS) / 3)
    return problem.horizon if start + 1.4 * length >= problem.horizon else start + length


def window_mesh(scaled: Scaled, start: float, widest: float = np.inf) -> Array:
    end = window_end(scaled.problem, start)
    mesh = graded(scaled, start, end, both_ends=end == scaled.problem.horizon, widest=widest)
    return with_events(scaled, mesh)


def solved(scaled: Scaled, guess: Piecewise, ending: Ending, rounds: int = 4) -> Window:
    """`ending` is for a window that stops short of the horizon; `rounds` limits the refinements."""
    last = bool(guess.t[-1] == scaled.problem.horizon)
    ending = Ending() if last else ending
    return refined(scaled, Window(solve_coarse(scaled, guess, ending), last, ending), rounds)


def refined(scaled: Scaled, window: Window, rounds: int) -> Window:
    until = (3 * window.cut + window.path.t[-1]) / 4
    return dataclasses.replace(window, path=refined_window(scaled, window.path, window.ending, until, rounds))


def following(scaled: Scaled, window: Window, jump: Array | None = None) -> Window:
    """The window that starts at this one's cut, with the states moved by `jump` if one is given."""
    problem, path, cut = scaled.problem, window.path, window.cut
    recent = path.between((path.t[0] + cut) / 2, cut)
    mesh = window_mesh(scaled, cut, widest=1.5 * float(np.average(recent.h, weights=recent.h)))
    if jump is None and mesh[-1] < problem.horizon:
        mesh = divided(mesh[[0, -1]], np.array([np.ceil((mesh[-1] - cut) / np.diff(mesh).max())], dtype=int))
    mesh = with_events(scaled, mesh)
    ahead = path.between(cut, cut + (path.t[-1] - cut) / 3)
    if problem.seasons.period:
        ahead = joined([recent] * 6)
        ahead = ahead.replace(t=ahead.t - ahead.t[0] + cut)
    guess = ahead.on(mesh)
    y = guess.y.copy()
    y[0, 0] += path.at(path.y, cut) - guess.at(guess.y, cut)
    y[:, 0] += 0.0 if jump is None else jump
    return solved(scaled, guess.replace(y=y), prices_at(scaled, path, cut))


def windows(scaled: Scaled, first: Window) -> Iterator[Window]:
    yield (window := first)
    while not window.last:
        yield (window := following(scaled, window))


def movement(scaled: Scaled, window: Window) -> float:
    """How far the stocks range over the second half of what is kept."""
    path = window.path
    times = path.t[(path.t > (path.t[0] + window.cut) / 2) & (path.t < window.cut)]
    times = np.append(times, [(path.t[0] + window.cut) / 2, window.cut])
    return float(np.ptp(scaled.shape(scaled.natural(path, times).x), axis=0).max())
