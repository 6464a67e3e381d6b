"""Long horizons, one window at a time: a receding horizon (Grüne, Semmler and Stieler, Journal of Economic
Dynamics and Control 60, 2015).

Each window is solved coarsely, on a mesh that adapts to the answer, and its last third is dropped. The next
starts at the cut, and values the stocks at its own end as this one did at the cut.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harvest.model.batch import Array
from harvest.optimal.dynamic.discretise.mesh import divided, graded, pieces_for, state_error, with_events
from harvest.optimal.dynamic.discretise.path import Piecewise, joined
from harvest.optimal.dynamic.discretise.radau import COARSE
from harvest.optimal.dynamic.nlp.coarse import NotSolved, solve_coarse
from harvest.optimal.dynamic.nlp.interval import SALVAGE, TerminalValue, prices_at
from harvest.optimal.dynamic.search.settings import SEARCH, WINDOW
from harvest.optimal.problem import DiscountedProblem


class Guided(NamedTuple):
    """What a start's own policy does in one window."""

    path: Piecewise
    terminal: TerminalValue
    value: float = -math.inf  # that the policy is known to earn from there on


# From a state y and a time to a guess for the window that starts there.
Guide = Callable[[Array, float], Guided]


@dataclass(frozen=True)
class Window:
    path: Piecewise
    terminal: TerminalValue
    guide: Guide | None = None  # for the next window, if this one has not settled

    @property
    def last(self) -> bool:
        """Whether it reaches a finite horizon, so that all of it counts."""
        return self.terminal.prices is None

    @property
    def cut(self) -> float:
        start, end = self.path.t[[0, -1]]
        return float(end if self.last else start + (WINDOW.thirds - 1) * (end - start) / WINDOW.thirds)

    @functools.cached_property
    def kept(self) -> Piecewise:
        return self.path if self.last else self.path.between(self.path.t[0], self.cut)

    @functools.cached_property
    def movement(self) -> float:
        """How far the stocks range, relatively, over the second half of what is kept."""
        t, half = self.path.t, (self.path.t[0] + self.cut) / 2
        times = np.append(t[(t > half) & (t < self.cut)], [half, self.cut])
        return float(np.ptp(self.path.relative(times), axis=0).max())

    def swing(self, since: float = 0.0) -> float:
        """How far some stock both rises and falls, relatively, in what is kept from a time on."""
        steps = np.diff(self.kept.relative(self.kept.t[self.kept.t >= since]), axis=0)
        return float(np.minimum(np.maximum(steps, 0).sum(axis=0), np.maximum(-steps, 0).sum(axis=0)).max())


def window_end(problem: DiscountedProblem, start: float) -> float:
    """Where a window from `start` ends. With seasons, each third of it holds a whole number of them."""
    length, season = WINDOW.spans * problem.span, problem.period or problem.seasons.shortest
    if math.isfinite(season):
        length = WINDOW.thirds * season * math.ceil(min(length / season, WINDOW.most_seasons) / WINDOW.thirds)
    return problem.horizon if start + WINDOW.overrun * length >= problem.horizon else start + length


def window_mesh(problem: DiscountedProblem, start: float = 0.0, widest: float = np.inf) -> Array:
    return graded(problem, start, window_end(problem, start), widest)


def solved(
    guess: Piecewise, terminal: TerminalValue, guide: Guide | None, rounds: int = WINDOW.refinements
) -> Window:
    """`terminal` is for a window that stops short of the horizon; `rounds` limits the refinements."""
    terminal = SALVAGE if guess.t[-1] == guess.problem.horizon else terminal
    return refined(Window(solve_coarse(guess, terminal), terminal, guide), rounds)


def refined(window: Window, rounds: int) -> Window:
    """Solved again wherever its mesh is too coarse."""
    path, until = window.path, window.cut + WINDOW.checked * (window.path.t[-1] - window.cut)
    for _ in range(rounds):
        # A step meets a limit only at its end, and one that moves may be far higher midway.
        moving = path.problem.path_limits & ~path.problem.mixed & (not path.problem.seasons.autonomous)
        breach = -path.midpoints().slack()[:, moving].min(axis=1, initial=0.0) if moving.any() else 0.0
        excess = np.maximum(state_error(path, COARSE) / WINDOW.error, breach / WINDOW.breach) * (
            path.t[:-1] < until
        )
        pieces = pieces_for(excess, order=COARSE.degree)
        if excess.max() <= 1 or pieces.sum() > WINDOW.most_intervals:
            break
        try:
            path = solve_coarse(path.on(divided(path.t, pieces)), window.terminal)
        except NotSolved:
            break
    return dataclasses.replace(window, path=path)


def following(window: Window, jump: Array | None = None) -> Window:
    """The window that starts at this one's cut, with the states y moved by `jump` if one is given."""
    problem, path, cut = window.path.problem, window.path, window.cut
    if window.guide and jump is None and window.movement > SEARCH.calm and not problem.form.shares:
        with contextlib.suppress(NotSolved):
            return solved(*window.guide(path.at(path.y, cut), cut)[:2], window.guide)
    recent = path.between((path.t[0] + cut) / 2, cut)
    mesh = window_mesh(problem, cut, WINDOW.widening * float(np.average(recent.h, weights=recent.h)))
    if jump is None and mesh[-1] < problem.horizon:
        mesh = divided(mesh[[0, -1]], math.ceil((mesh[-1] - cut) / np.diff(mesh).max()))
    ahead = path.between(cut, cut + (path.t[-1] - cut) / WINDOW.thirds)
    if problem.period:
        ahead = joined([recent] * WINDOW.repeats)
        ahead = ahead.replace(t=ahead.t - ahead.t[0] + cut)
    guess = ahead.on(with_events(problem, mesh)).started_at(path.at(path.y, cut))
    guess.y[:, 0] += 0.0 if jump is None else jump
    try:
        return solved(guess, prices_at(path, cut), window.guide)
    except NotSolved:
        if not problem.impulsive.any():
            raise
    # On long steps, an effort with no max can earn from the mesh's errors.
    pieces = np.ceil(guess.h / max(WINDOW.impulsive_step / problem.rate, recent.h.min())).astype(int)
    return solved(guess.on(divided(guess.t, pieces)), prices_at(path, cut), window.guide)


def windows(first: Window) -> Iterator[Window]:
    yield (window := first)
    while not window.last:
        yield (window := following(window))
