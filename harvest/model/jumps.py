"""The exact times at which an if, a mod, a floor or a `when` jumps.

Each is a comparison or a floor of some term in t, and so is constant between its jumps. Wherever the list of
their values differs between two times, the interval is halved, and each half that differs is kept. That would
miss a condition which turns on and off again between two samples, so the list also holds the sign of every
part of those terms and of its slope. The search is then drawn to each turning point, and meets the jumps on
the way.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from harvest.errors import Failure
from harvest.model.batch import Array, Batch
from harvest.model.equations import SWITCHES, Equations, column
from harvest.model.graph import applied, uses

_HALVINGS = 60  # of an interval between samples, which exhausts a float
_MOST = 1_000_000  # jumps and turning points
_ULPS = 8  # a time this near to a short decimal is that decimal, so that 0.1 + 0.2 is 0.3
_SHORT = 12  # digits


def switches_in(equations: Equations, expressions: Any) -> Any:
    """A column of the comparisons and floors within them that depend on time alone."""
    return column(
        applied(op, parts) for op, parts in uses(expressions, SWITCHES) if equations.of_time(column(parts))
    )


def watcher(equations: Equations, switches: Any) -> Batch:
    """(t, p) to the switches, and to the signs that lead to them."""
    parts = [part for _, some in uses(switches) for part in some]
    parts += [both[0] - both[1] for op, both in uses(switches, SWITCHES) if op != ca.OP_FLOOR]
    terms = column(filter(equations.of_time, parts))
    signs = ca.sign(ca.vertcat(terms, ca.jacobian(terms, equations.t)))
    return Batch([equations.t, equations.p], [switches, signs])


def jumps_of(watch: Batch, p: Array, grid: Array) -> Array:
    """The sorted times within a grid at which a watched switch changes. The grid must resolve sin and cos."""

    def read(times: Array) -> Array:
        return np.nan_to_num(np.hstack(watch(times[:, None], p)), nan=0.5)

    values, count = read(grid), watch.function.numel_out(0)
    if not count:
        return np.empty(0)
    early, late, before, after = grid[:-1], grid[1:], values[:-1], values[1:]
    for _ in range(_HALVINGS):
        differ = (before != after).any(axis=1)
        if differ.sum() > _MOST:
            raise Failure(f"The formulas jump or turn more than {_MOST:,} times by t = {grid[-1]:.3g}.")
        early, late, before, after = early[differ], late[differ], before[differ], after[differ]
        between = read(middle := (early + late) / 2)
        early, late = np.append(early, middle), np.append(middle, late)
        before, after = np.vstack([before, between]), np.vstack([between, after])
    found = late[(before != after)[:, :count].any(axis=1)]
    short = np.array([float(f"{time:.{_SHORT}g}") for time in found])
    found = np.where(np.abs(short - found) <= _ULPS * np.spacing(np.abs(found)), short, found)
    return np.unique(np.where(np.abs(found) < np.spacing(grid[1] - grid[0]), 0.0, found))
