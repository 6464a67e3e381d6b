"""The initial-value problem dx/dt = f(x, u, t), with the efforts held and with no harvest."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from harvest.case.access import require, spec_of
from harvest.case.case import Case
from harvest.case.schema import ecology as schema
from harvest.ecology.equilibria.roots import checked_scales, holding
from harvest.ecology.persistence.attractors import Attractor, settle
from harvest.errors import Failure
from harvest.model.batch import Array
from harvest.model.integrate import integrate
from harvest.model.model import Model, model_of
from harvest.model.scaling import Scales
from harvest.progress import progress
from harvest.results import Check, Record, Result, analysis, verdict

_MOST_TIMES = 4000
_ASTRAY = 1e-8  # beyond a bound by less than this share of a stock's scale is rounding


@dataclass(frozen=True)
class SimulatedPath(Record):
    efforts: dict[str, float]
    t: Array
    states: dict[str, Array]
    long_run: Attractor | None  # None where the rates depend on the time


@dataclass(frozen=True, kw_only=True)
class SimulateResult(Result):
    efforts: dict[str, float] | None = None
    t: Array | None = None
    states: dict[str, Array] | None = None
    final: dict[str, float] | None = None
    long_run: Attractor | None = None
    unharvested: SimulatedPath | None = (
        None  # every effort as near to zero as it may be; None if it already is
    )


@analysis(SimulateResult)
def simulate(case: Case) -> SimulateResult:
    """The stocks through time from the initial state, with the efforts held and with no harvest."""
    require(case, "simulate")
    model = model_of(case)
    scales, start = checked_scales(model), np.asarray(model.initial)
    rested = holding(model, np.clip(0.0, model.u_min, model.u_max))
    models = [model, rested] if (rested.held != model.held).any() else [model]
    seasonal = not model.autonomous
    progress("Simulating")
    fates = [None if seasonal else settle(item, start, scales) for item in models]
    until = (spec_of(case).simulate or schema.Simulate()).until or _long_enough(
        model, start, scales, fates[0]
    )

    paths, notes, doubts, errors = [], [], [], []
    for item, fate, name in zip(models, fates, ("The path", "The path with no harvest"), strict=False):
        t, x, left = _inside(item, start, until, scales)
        if left:
            notes.append(f"{name} stops at t = {t[-1]:.6g}, where {left}.")
        elif t[-1] < until:
            doubts.append(f"{name} could not be followed beyond t = {t[-1]:.6g}: a rate or a stock blows up.")
        if len(t) > 1:
            errors.append(_second_opinion(item, t, x, scales))
        states = dict(zip(case.states, x.T, strict=True))
        paths.append(SimulatedPath(item.by_effort(item.held), t, states, fate[0] if fate else None))
    if len(paths[0].t) < 2 and doubts:
        raise Failure("The integrator could not take a step from the initial state. Check the rates there.")
    checks = [Check("A second integrator agrees, stretch by stretch", max(errors), 1e-6)] if errors else []
    return SimulateResult(
        **verdict(checks, doubts),
        notes=tuple(notes),
        efforts=paths[0].efforts,
        t=paths[0].t,
        states=paths[0].states,
        final={name: float(values[-1]) for name, values in paths[0].states.items()},
        long_run=paths[0].long_run,
        unharvested=paths[1] if len(paths) > 1 else None,
        _case=case,
    )


def _long_enough(model: Model, start: Array, scales: Scales, fate: tuple[Attractor, float] | None) -> float:
    """A round time by which the stocks have settled, or have been round their cycle several times."""
    length = 50 / scales.rate
    if fate and fate[0].kind == "equilibrium":
        times = np.append(0.0, np.geomspace(0.1 / scales.rate, 4 * fate[1], 150))
        away = np.abs(integrate(model, start, times, model.held, scale=scales.x).x - fate[0]._x)
        far = np.flatnonzero((away > 0.005 * away.max(axis=0) + 1e-7 * scales.x).any(axis=1))
        length = 1.2 * times[far[-1]] if len(far) and far[-1] else length
        # More turns of a slow spiral than this would only be a blur.
        for leading in model.spectrum(fate[0]._x)[:1]:
            length = min(length, 200 / abs(leading.imag)) if leading.imag else length
    elif fate and fate[0].cycle:
        length = float(np.clip(fate[1], 5 * fate[0].cycle.period, 40 * fate[0].cycle.period))
    elif fate:
        length = min(fate[1], 300 / scales.rate) or length
    power = 10.0 ** np.floor(np.log10(length))
    return float(min(step * power for step in (1, 1.5, 2, 3, 5, 8, 10.0) if step * power >= length * 0.999))


def _path(model: Model, start: Array, until: float, scales: Scales) -> tuple[Array, Array]:
    """Times and states, the times halved wherever straight lines between them would mislead."""
    t = np.linspace(0, until, 401)
    for _ in range(10):
        run = integrate(model, start, t, model.held, scale=scales.x)
        reached = np.isfinite(run.x).all(axis=1)
        times, x = t[reached], run.x[reached]
        if _beyond(model, x, scales).max() > _ASTRAY:
            break
        if len(times) > 2:
            share = ((times[1:-1] - times[:-2]) / (times[2:] - times[:-2]))[:, None]
            bend = np.abs(x[1:-1] - x[:-2] - share * (x[2:] - x[:-2])) / (np.ptp(x, axis=0) + 1e-6 * scales.x)
            rough = np.convolve(bend.max(axis=1) > 0.01, [1, 1]) > 0
        else:
            rough = np.zeros(len(times) - 1, dtype=bool)
        extra = (times[:-1] + np.diff(times) / 2)[rough]
        if not run.complete:
            extra = np.append(extra, np.linspace(times[-1], t[len(times)], 10)[1:-1])
            t = t[: len(times) + 1]
        if not len(extra) or len(t) + len(extra) > _MOST_TIMES:
            break
        t = np.union1d(t, extra)
    return times, x


def _beyond(model: Model, x: Array, scales: Scales) -> Array:
    """How far each state is outside its bounds."""
    return np.maximum(model.x_min - x, x - model.x_max) / scales.x


def _inside(model: Model, start: Array, until: float, scales: Scales) -> tuple[Array, Array, str | None]:
    """The path until it first leaves the states' bounds, and the bound that it leaves by."""
    t, x = _path(model, start, until, scales)
    out, left = np.flatnonzero(_beyond(model, x, scales).max(axis=1) > _ASTRAY), None
    if len(out):
        k = out[0]
        early, late, state, i = t[k - 1], t[k], x[k - 1], int(_beyond(model, x[k], scales).argmax())
        side, level = ("min", model.x_min[i]) if x[k, i] < model.x_min[i] else ("max", model.x_max[i])
        for _ in range(36):
            middle = (early + late) / 2
            reached = integrate(model, state, [early, middle], model.held, scale=scales.x).x[-1]
            if _beyond(model, reached, scales).max() <= 1e-12:
                early, state = middle, reached
            else:
                late = middle
        t, x = _path(model, start, early, scales) if early else (t[:1], x[:1])
        left = f"{model.equations.states[i]} passes its {side}, {level:g}"
    return t, np.clip(x, model.x_min, model.x_max), left


def _second_opinion(model: Model, t: Array, x: Array, scales: Scales) -> float:
    """The worst disagreement with LSODA over some stretches. Over the whole path, chaos would part them."""
    from scipy.integrate import odeint

    size = np.abs(x).max(axis=0) + 1e-9 * scales.x
    worst = 0.0
    for i in np.unique(np.linspace(0, max(0, len(t) - 2), 12).astype(int)):
        j = min(i + 8, len(t) - 1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a failure shows in the disagreement
            end = odeint(
                lambda state, time: model.rate(state, model.held, time),
                x[i],
                t[i : j + 1],
                rtol=1e-10,
                atol=1e-20 * size,
                mxstep=20_000,
            )[-1]
        worst = max(worst, float(np.nan_to_num(np.abs(end - x[j]) / size, nan=np.inf).max()))
    return worst
