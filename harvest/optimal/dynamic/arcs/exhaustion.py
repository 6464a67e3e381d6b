"""When a mine, or a budget, runs out under efforts that move continuously.

From then on the limit and the efforts' bounds say the same thing, so the NLP is told which holds, and needs a
mesh point at the very time. A polynomial that spans it rings, so the time is read from further back: where
the parabola through the last three clear slacks reaches zero, or turns. The NLP then corrects it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from harvest.model.batch import Mask
from harvest.optimal.dynamic.arcs.settings import CONTACT
from harvest.optimal.dynamic.discretise.path import Piecewise, joined
from harvest.optimal.dynamic.discretise.settings import MESH
from harvest.optimal.dynamic.nlp.fine import exhausted


def running_out(path: Piecewise) -> Mask:
    """(N, c): the intervals that end where a stock is used up."""
    spent = np.asarray(exhausted(path).any(axis=2))
    return np.pad(spent[1:] & ~spent[:-1], ((0, 1), (0, 0)))


class Exhaustion(NamedTuple):
    clear: float  # the last time at which the slack is
    time: float
    since: float  # the path has it so


def exhaustions(path: Piecewise) -> list[Exhaustion]:
    found = []
    for last, i in np.argwhere(running_out(path)):
        times = path.t[: last + 1]
        slack = path.sample(times).slack()[:, i]
        if len(k := np.flatnonzero(slack > CONTACT.clear_slack)[-3:]) < 3:
            continue
        clear, since = float(times[k[-1]]), float(path.t[last + 1])
        bend, slope, level = np.polyfit(times[k] - clear, slack[k], 2)
        if slope < 0:
            reach = 2 * level / (np.sqrt(max(slope**2 - 4 * bend * level, 0.0)) - slope)
            found.append(Exhaustion(clear, min(clear + float(reach), since), since))
    return found


def with_exhaustions(path: Piecewise, found: list[Exhaustion]) -> Piecewise:
    """With a mesh point at each, and none just before it or until the path has it so."""
    for clear, time, since in found:
        early = path.t < time - MESH.crowding * (time - clear)
        head = np.append(np.union1d(path.t[early], path.arc_starts[path.arc_starts < time]), time)
        k = int(np.searchsorted(path.t[:-1] + path.h / 2, since))
        if k < len(path) and not ((path.arc_starts >= time) & (path.arc_starts <= since)).any():
            tail = path.select(slice(k, None), np.append(time, path.t[k + 1 :]))
            path = joined([path.on(head), tail]).replace(t=np.append(head, path.t[k + 1 :]))
    return path
