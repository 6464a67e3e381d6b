"""Advancing a map: x(t + 1) = next(x, u, t), which earns Σ profit(t)/(1 + δ)ᵗ."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from harvest.model.batch import Array
from harvest.model.equations import Equations
from harvest.model.model import Model
from harvest.model.trajectory import HUGE, Stop, Trajectory

_CHUNK = 128  # periods to a call of CasADi, whose overhead is about that of so many


def _chunk(equations: Equations, with_value: bool) -> Any:
    outputs = [ca.densify(equations.next), ca.densify(equations.profit if with_value else ca.SX(0))]
    return ca.Function("period", equations.inputs, outputs).mapaccum(_CHUNK)


@np.errstate(all="ignore")
def iterate(
    model: Model, start: Array, times: Array, efforts: Array, size: Array, discount: float | None
) -> Trajectory:
    """`integrate` for a map. The value at a time is that of the periods before it."""
    rows = np.rint(times - times[0]).astype(int)
    assert np.allclose(times, np.rint(times), rtol=0.0), "a map has only whole times"
    count, with_value = int(rows[-1]), discount is not None
    chunk = model.equations.cached(("map", with_value), lambda: _chunk(model.equations, with_value))
    periods = np.arange(count + _CHUNK)
    u = efforts[np.searchsorted(rows, periods, side="right") - 1]
    x, profit = np.full((len(periods) + 1, model.n), np.nan), np.zeros(len(periods))
    x[0] = start
    for k in range(0, count, _CHUNK):
        now = slice(k, k + _CHUNK)
        reached, earned = chunk(x[k], u[now].T, times[0] + periods[None, now], model.p)
        x[k + 1 : k + _CHUNK + 1], profit[now] = reached.full().T, earned.full()[0]
        if not np.isfinite(x[k + _CHUNK]).all():
            break
    value = np.append(0.0, np.cumsum(profit * model.fade(periods, discount or 0.0)))
    sound = np.logical_and.accumulate(np.isfinite(x).all(axis=1) & np.isfinite(value))[: count + 1]
    why: Stop | None = None
    if not sound.all():
        last = int(sound.argmin())
        why = (
            "unbounded" if (np.abs(x[max(last - 1, 0) : last + 1]) > np.exp(HUGE) * size).any() else "domain"
        )
        x[last:] = value[last:] = np.nan
    return Trajectory(times, x[rows], value[rows], lambda: why)
