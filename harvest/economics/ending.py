"""The best time at which to end a given policy, where the horizon is free.

It is a peak of the worth so far, or a time at which a limit or a final state is just met. The best of a grid,
with each such crossing put in by interpolation, is followed again at closer times.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from harvest.model import Array, Mask

_ZOOMS, _ACROSS = 4, 17  # each narrows the choice eightfold, and the interpolation's error by the square
_MET = 1e-9  # the room by which a limit may be missed: well within the slack of a policy

# Times to those reached (k,), the worth of ending at each (k,), and the room under each limit (k, limits).
Ends = Callable[[Array], tuple[Array, Array, Array]]


def _choice(t: Array, worth: Array, room: Array, final: Mask, equal: Mask) -> float:
    k, column = np.nonzero(room[:-1] * room[1:] < 0)
    crossings = t[k] + (t[k + 1] - t[k]) * room[k, column] / (room[k, column] - room[k + 1, column])
    times = np.union1d(t, crossings)
    worth, *rooms = (np.interp(times, t, values) for values in (worth, *room.T))
    room = np.reshape(rooms, (len(rooms), len(times))).T
    missed = np.nan_to_num(np.where(equal, np.abs(room), np.maximum(-room, 0.0)), nan=np.inf)
    missed = np.where(missed > _MET, missed, 0.0)
    # A limit stays broken. The end serves the first final equality, and leaves the others to the efforts.
    total = np.where(final, missed, np.maximum.accumulate(missed)).sum(axis=1)
    first = missed[:, np.flatnonzero(final & equal)[:1]].any(axis=1)
    return float(times[np.lexsort([-np.nan_to_num(worth, nan=-np.inf), total, first])[0]])


def best_end(ends: Ends, grid: Array, final: Mask, equal: Mask) -> float:
    """Where no end is feasible, that which comes nearest."""
    end = float(grid[-1])
    for _ in range(_ZOOMS + 1):
        t, worth, room = ends(grid)
        if len(t) < 2:
            break
        end = _choice(t, worth, room, final, equal)
        k = int(np.abs(t - end).argmin())
        grid = np.linspace(t[max(k - 1, 0)], t[min(k + 1, len(t) - 1)], _ACROSS)
    return end
