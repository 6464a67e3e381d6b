"""Points on a path: at a time, at a switch of the optimal policy, or at the end.

Each carries how far its numbers may be out, which includes all that happens within the doubt on its time.
So a time that is printed at a jump agrees with either side of it.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from harvest.case.access import spec_of
from harvest.case.schema.published import VALUE, Published
from harvest.case.validation.needs import lacks
from harvest.economics.constant import TIGHT, Horizon
from harvest.errors import Failure
from harvest.model import Array, Model, column, scales_of
from harvest.model.integrate import integrate
from harvest.published.points import PlacedPoint, priced

if TYPE_CHECKING:
    from harvest.optimal.dynamic.result import DynamicResult

# Relative errors of a verified optimum: in its value; in a switch's time, a state or a price; in an effort.
_VALUE, _PATH, _EFFORT = 1e-6, 1e-4, 2e-3
_SAME = 1e-9  # efforts that switch within this share of a time switch together
_NUDGE = 1e-14  # of a map's start, to see what rounding does to its path
_LOOSER = 100  # a simulation is done again at this multiple of the tolerance, to see its error


def _doubt(row: Published) -> float:
    """Of a time that was printed, and so rounded."""
    time = row.time
    return 0.0 if time is None or isinstance(time, float) or time.value.is_integer() else time.unit / 2


def _time(row: Published) -> float:
    assert row.time is not None
    return row.time if isinstance(row.time, float) else row.time.value


def require_readable(row: Published, model: Model) -> None:
    if model.kind == "discrete" and row.time is not None and math.isfinite(time := _time(row)) and time % 1:
        raise Failure("A model in discrete time has only whole times.")
    if model.kind == "delay" and row.quantity:
        lagged = model.equations.lagged
        parts = column(lagged.symbols[name] for name in row.quantity.names & lagged.symbols.keys())
        if "lag" in row.quantity.operations or ca.depends_on(parts, column(lagged.inputs[-2:])):
            raise Failure("It looks back in time; give a row for each of its parts, at its own time.")


def switches(result: DynamicResult, effort: str | None = None) -> list[float]:
    """The times at which one arc gives way to another, after the start and before the end."""
    lists = [arcs for name, arcs in result.arcs.items() if effort in (None, name)]
    times = sorted(arc.start for arcs in lists for arc in arcs[1:] if 0 < arc.start < arcs[-1].end)
    return [time for before, time in zip([0.0, *times], times, strict=False) if time - before > _SAME * time]


def valued(point: PlacedPoint, result: DynamicResult) -> PlacedPoint:
    value = math.nan if result.value is None else result.value
    errors = {**point.errors, VALUE: _VALUE * abs(value)}
    return replace(point, extra={**point.extra, VALUE: value}, errors=errors)


def on_policy(row: Published, model: Model, result: DynamicResult, long_run: PlacedPoint) -> PlacedPoint:
    if row.switch is not None:
        effort, rank = row.switch
        if rank > len(times := switches(result, effort)):
            raise Failure(
                f"The optimal policy has no switch {rank}; it has {len(times)} in {effort or 'all'}."
            )
        return at_time(model, result, times[rank - 1], _PATH * times[rank - 1], _PATH * times[rank - 1])
    if math.isinf(time := _time(row)):
        if result.horizon is None:
            raise Failure("The policy has no end; leave out `time` for its long run.")
        return at_time(model, result, result.horizon, _PATH * result.horizon, _PATH * result.horizon)
    run = result.long_run
    assert result.path and run
    end, doubt = float(result.path.t[-1]), _doubt(row)
    if time - doubt > end * (1 + _SAME):
        if result.horizon is None and run.kind == "steady":
            errors = {name: _EFFORT * abs(value) for name, value in long_run.values.items()}
            return replace(long_run, extra={**long_run.extra, "t": time}, errors=errors, at_rest=False)
        raise Failure(f"The optimal path is known only up to t = {end:.6g}.")
    return at_time(model, result, time, doubt + _PATH * time, doubt)


def at_time(model: Model, result: DynamicResult, time: float, within: float, doubt: float) -> PlacedPoint:
    """`within` is how near in time a change must be to count as an error, and `doubt` is the time's own."""
    from scipy.interpolate import PchipInterpolator

    path = result.path
    assert path
    columns = {**path.states, **path.efforts, **priced(model, path.shadow_prices)}
    table, t = np.column_stack(list(columns.values())), path.t
    # Between the path's own times, on the stretch without a jump that holds this one.
    time, jumps = min(time, t[-1]), np.flatnonzero(np.diff(t) == 0) + 1
    pieces = [k for k in np.split(np.arange(len(t)), jumps) if len(k) > 1]

    def read(when: float) -> tuple[Array, Array]:
        """By cubics, and their distance from straight lines, which is far more than their error."""
        k = next((k for k in pieces if when < t[k[-1]]), pieces[-1])
        when, known = float(np.clip(when, t[k[0]], t[k[-1]])), np.isfinite(table[k]).all(axis=0)
        cubic = np.where(known, PchipInterpolator(t[k], np.nan_to_num(table[k]))(when), np.nan)
        return cubic, np.abs(cubic - [np.interp(when, t[k], each) for each in table[k].T])

    if model.kind == "discrete":
        values = table[int(np.searchsorted(t, time))]
        return _placed(model, result, [*columns], values, _PATH * np.abs(values), (time, 0.0))
    values, error = read(time)
    near = np.vstack([read(time - within)[0], read(time + within)[0], table[np.abs(t - time) <= within]])
    shares = np.array([_EFFORT if name in path.efforts else _PATH for name in columns])
    error += np.abs(near - values).max(axis=0) + shares * np.abs(values)
    return _placed(model, result, [*columns], values, error, (time, doubt))


def _placed(
    model: Model,
    result: DynamicResult,
    names: list[str],
    values: Array,
    error: Array,
    time: tuple[float, float],
) -> PlacedPoint:
    """From the states, the efforts and then the prices; and the time with its doubt."""
    n, m = model.n, model.m
    extra = dict(zip(names[n + m :], values[n + m :].tolist(), strict=True)) | {"t": time[0]}
    errors = dict(zip(names, error.tolist(), strict=True)) | {"t": time[1]}
    point = PlacedPoint(model, values[:n], values[n : n + m], at_rest=False, extra=extra, errors=errors)
    return valued(point, result)


def simulated(row: Published, model: Model) -> PlacedPoint:
    """With the efforts held from the initial state."""
    if model.initial is None:
        raise Failure("The case gives no initial state to follow.")
    extra, errors, x = {}, {}, model.initial
    if row.time is not None:
        if math.isinf(time := _time(row)):
            raise Failure("A simulation has no end; give the time.")
        times, size = (
            np.append(0.0, np.maximum(time + _doubt(row) * np.array([-1, 0, 1]), 0)),
            scales_of(model).x,
        )
        close, loose = (
            integrate(model, x * shift, times, model.held, scale=size, tolerance=k * TIGHT).x[1:]
            for k, shift in ((1, 1), (_LOOSER, 1 + _NUDGE * (model.kind == "discrete")))
        )
        if not np.isfinite([close, loose]).all():
            raise Failure("The path could not be followed to that time.")
        x, extra = close[1], {"t": time}
        errors = model.by_state(np.abs(np.vstack([close, loose]) - x).max(axis=0)) | {"t": _doubt(row)}
    if row.quantity and VALUE in row.quantity.names:
        if lacks(spec_of(model.case), "dynamic"):
            raise Failure("A present value needs a profit, and a discount rate or a horizon.")
        try:
            run = Horizon(model).follow(model.held)
        except Failure as failure:
            raise Failure(f"No present value was worked out: {failure}.") from None
        extra[VALUE], errors[VALUE] = run.value, _VALUE * run.size
    return PlacedPoint(model, x, model.held, at_rest=False, extra=extra, errors=errors)
