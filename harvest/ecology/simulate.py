"""The path from the initial state, with the efforts held and with no harvest.

The path is sampled until straight lines between the samples follow it, and ends where a state passes a bound.
It is checked by LSODA (Petzold, 1983). A map's has every period, and is checked by the formulas as they were
written. Times are (k,) and states (k, n).
"""

from __future__ import annotations

import itertools
import warnings
from dataclasses import dataclass, replace

import numpy as np

from harvest.case.access import require, spec_of
from harvest.case.case import Case
from harvest.case.schema import ecology as schema
from harvest.ecology.attractors import ASTRAY, Attractor, settle, sunk
from harvest.ecology.equilibria.roots import checked_scales, holding
from harvest.ecology.fan import Fan, fan_of
from harvest.ecology.stepwise import MOST_PERIODS, as_written, lagged_flows, natural_time
from harvest.errors import Failure
from harvest.model import Array, Indices, Model, Scales, model_of
from harvest.model.algebraic import held_instead
from harvest.model.events import stops_between
from harvest.model.integrate import Past, Stop, Trajectory, farthest, integrate
from harvest.model.spans import require_until
from harvest.progress import progress
from harvest.released import answer_for
from harvest.results import Check, Record, Result, analysis, verdict, without_noise

_FIRST_TIMES, _MOST_TIMES, _REFINEMENTS = 401, 4000, 10  # of the samples: enough for a figure
_BEND = 0.01  # how far a sample may lie off the line between its neighbours, over the state's range
_CLOSER_LOOKS = 3  # at the deepest trough, each of which quarters the error in its depth
_SETTLED = 0.005  # the share of its greatest distance from rest at which a path looks settled
# Natural times shown, and the most of a spiral before it blurs.
_SEASONAL, _UNSETTLED, _RADIANS = 50, 300, 200
_FEWEST_TURNS, _MOST_TURNS = 5, 40  # of a cycle, that a figure shows well
_STRETCHES, _STRETCH, _EVENTS = 12, 8, 48  # that are checked; the samples in each; and intervals at events
_FEWEST_PERIODS, _IRREGULAR, _REPEATED = 10, 100, 200  # of a map: shown; if it never repeats; and checked
_ROUNDED = 1e-9  # over a state's size, between two ways to work out a map's formulas
_AGREE = 1e-6  # the two integrators, over a state's size: 10⁴ times their tolerance
_LSODA, _LSODA_FLOOR, _LSODA_STEPS = 1e-10, 1e-20, 20_000  # that tolerance; one for rare stocks; and steps
_LEAST_SIZE, _INSIDE = 1e-9, 1e-12  # of a scale: the size of a state that stays at zero; rounding at a bound
# Settling is looked for at these times: from a share of the natural time to a multiple of the time to tell.
_EARLIEST, _LATEST, _LOOKS = 0.1, 4, 150
_AT_REST, _MARGIN = 1e-7, 1.2  # of a scale, the integrator's noise; and the time shown over that to settle
_ROUND = (1, 1.5, 2, 3, 5, 8, 10.0)  # the leading digits of a time that is shown
_CAUSES: dict[Stop | None, str] = {
    "unbounded": "a state grows without bound",
    "domain": "a rate is undefined there",
}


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
    # With every effort as near to zero as it may be; None if it already is.
    unharvested: SimulatedPath | None = None
    fan: Fan | None = None  # of random paths with the efforts held; all else is without noise


@analysis(SimulateResult, kinds=("discrete", "delay"), noise=True)
def simulate(case: Case) -> SimulateResult:
    """The stocks through time from the initial state, with the efforts held and with no harvest."""
    require(case, "simulate")
    require_until(case)
    model = model_of(case)
    scales, start = checked_scales(model), np.asarray(model.initial)
    rested = holding(model, np.clip(0.0, model.u_min, model.u_max))
    models = [model, rested] if (rested.held != model.held).any() else [model]
    progress("Simulating")
    fates = [settle(item, start, scales) if model.autonomous else None for item in models]
    table = spec_of(case).simulate or schema.Simulate()
    until = table.until or _long_enough(model, start, scales, fates[0])

    paths, notes, doubts, errors, discrete = [], [], [], [], model.kind == "discrete"
    for item, fate, name in zip(models, fates, ("The path", "The path with the least effort"), strict=False):
        t, x, run = _path(item, start, until, scales)
        t, x, left = _inside(item, t, x, scales, run.past)
        stop = run.why_stopped() if not left and t[-1] < until else None
        if left := _reached(item, t[-1], x[-1], scales) if stop == "domain" and not discrete else left:
            notes.append(f"{name} stops at t = {t[-1]:.6g}, where {left}.")
        elif t[-1] < until:
            cause = _CAUSES.get(stop, "the integrator ran out of steps")
            doubts.append(f"{name} could not be followed beyond t = {t[-1]:.6g}: {cause}.")
        if len(t) > 1:
            errors.append(
                _map_error(item, t, x, scales) if discrete else _lsoda_error(item, t, x, scales, run.past)
            )
        if (
            model.kind != "continuous"
            and fate
            and fate[0].kind == "unknown"
            and sunk(item, x, scales.x).any()
        ):
            doubts.append(f"{name} comes too close to zero to be followed, and might recover from there.")
        states = dict(zip(case.states, x.T, strict=True))
        paths.append(SimulatedPath(item.by_effort(item.held), t, states, fate[0] if fate else None))
    if len(paths[0].t) < 2 and doubts:
        raise Failure("The integrator could not take a step from the initial state. Check the rates there.")
    checks = [Check("A second integrator agrees, stretch by stretch", max(errors), _AGREE)] if errors else []
    if discrete and errors:
        checks = [Check("The formulas as written agree, period by period", max(errors), _ROUNDED)]
    fan = None
    if spec_of(case).noisy:
        notes.append(without_noise(model.kind).replace("This is", "Beside any fan of random paths, this is"))
        try:
            fan, more = fan_of(model, table, until)
            checks += more
        except Failure as failure:
            doubts.append(f"There is no fan of random paths. {failure}")
    return SimulateResult(
        **verdict(checks, doubts),
        notes=(*held_instead(case), *notes),
        efforts=paths[0].efforts,
        t=paths[0].t,
        states=paths[0].states,
        final={name: float(values[-1]) for name, values in paths[0].states.items()},
        long_run=paths[0].long_run,
        unharvested=paths[1] if len(paths) > 1 else None,
        fan=fan,
        _case=case,
    )


def _long_enough(model: Model, start: Array, scales: Scales, fate: tuple[Attractor, float] | None) -> float:
    """A round time by which the stocks have settled, or have been round their cycle several times."""
    discrete, natural = model.kind == "discrete", natural_time(model, scales)
    length = _SEASONAL * natural
    if fate and fate[0].kind == "equilibrium":
        times = np.append(0.0, np.geomspace(_EARLIEST / scales.rate, _LATEST * fate[1], _LOOKS))
        times = np.unique(np.ceil(times)) if discrete else times
        away = np.abs(integrate(model, start, times, model.held, scale=scales.x).x - fate[0]._x)
        far = np.flatnonzero((away > _SETTLED * away.max(axis=0) + _AT_REST * scales.x).any(axis=1))
        length = _MARGIN * times[far[-1]] if len(far) and far[-1] else length
        for leading in model.spectrum(fate[0]._x)[:1]:
            length = min(length, _RADIANS / abs(leading.imag)) if leading.imag else length
    elif fate and fate[0].cycle and discrete:
        period = int(fate[0].cycle.period)
        x = integrate(model, start, np.arange(_IRREGULAR + period + 1.0), model.held, scale=scales.x).x
        far = np.flatnonzero((np.abs(x[period:] - x[:-period]) > _SETTLED * np.ptp(x, axis=0)).any(axis=1))
        length = far.max(initial=0) + _FEWEST_TURNS * period
    elif fate and fate[0].cycle:
        length = float(np.clip(fate[1], *fate[0].cycle.period * np.array([_FEWEST_TURNS, _MOST_TURNS])))
    elif fate:
        most = {"continuous": _UNSETTLED, "discrete": _IRREGULAR, "delay": _SEASONAL}[model.kind]
        length = min(fate[1], most * natural) or length
    length = min(max(length, _FEWEST_PERIODS), MOST_PERIODS) if discrete else length
    power = 10.0 ** np.floor(np.log10(length))
    return float(min(step * power for step in _ROUND if step * power >= length * 0.999))


def _path(model: Model, start: Array, until: float, scales: Scales) -> tuple[Array, Array, Trajectory]:
    """Times and states, the times halved wherever straight lines between them would mislead."""
    t: Array = np.arange(until + 1.0) if model.kind == "discrete" else np.linspace(0, until, _FIRST_TIMES)
    run = None
    for refinement in range(_REFINEMENTS):
        if run and run.past and run.complete:  # it can be read anywhere
            run = replace(run, t=t, x=run.past(t)[0])
        else:
            run = integrate(model, start, t, model.held, scale=scales.x, show_events=True)
        t, reached = run.t, np.isfinite(run.x).all(axis=1)
        times, x = t[reached], run.x[reached]
        if model.kind == "discrete" or _beyond(model, x, scales).max() > ASTRAY:
            break
        share = ((times[1:-1] - times[:-2]) / (times[2:] - times[:-2]))[:, None]
        bend = np.abs(x[1:-1] - x[:-2] - share * (x[2:] - x[:-2])) / (np.ptp(x, axis=0) + _AGREE * scales.x)
        # How low an event drives a stock is worth knowing better than a figure shows.
        trough = (x[1:-1] == x.min(axis=0)) & (not model.autonomous and refinement < _CLOSER_LOOKS)
        bent = np.flatnonzero((bend > np.where(trough, _BEND**2, _BEND)).any(axis=1))
        rough = np.union1d(bent, bent + 1)
        extra = (times[:-1] + np.diff(times) / 2)[rough]
        if not run.complete:
            extra = np.append(extra, np.linspace(times[-1], t[len(times)], 10)[1:-1])
            t = t[: len(times) + 1]
        if not len(extra) or len(t) + len(extra) > _MOST_TIMES:
            break
        t = np.union1d(t, extra)
    assert run is not None
    return times, x, run


def _beyond(model: Model, x: Array, scales: Scales) -> Array:
    """How far each state is outside its bounds."""
    return np.maximum(model.x_min - x, x - model.x_max) / scales.x


def _inside(
    model: Model, t: Array, x: Array, scales: Scales, past: Past | None
) -> tuple[Array, Array, str | None]:
    """The path until it first leaves the states' bounds, and the bound that it leaves by."""

    def advance(state: Array, ends: list[float]) -> Array:
        reached = (
            past(np.array(ends))[0] if past else integrate(model, state, ends, model.held, scale=scales.x).x
        )[-1]
        return np.where(_beyond(model, reached, scales) <= _INSIDE, reached, np.nan)

    out, left = np.flatnonzero(_beyond(model, x, scales).max(axis=1) > ASTRAY), None
    if len(out):
        k, i = out[0], int(_beyond(model, x[out[0]], scales).argmax())
        side, level = ("min", model.x_min[i]) if x[k, i] < model.x_min[i] else ("max", model.x_max[i])
        if model.kind == "discrete":
            t, x, passes = t[:k], x[:k], "is about to pass"
        else:
            end, passes = farthest(advance, x[k - 1], t[k - 1], t[k])[0], "passes"
            t, x = _path(model, x[0], end, scales)[:2] if end else (t[:1], x[:1])
        left = f"{model.equations.states[i]} {passes} its {side}, {level:g}"
    return t, np.clip(x, model.x_min, model.x_max), left


def _reached(model: Model, t: float, x: Array, scales: Scales) -> str | None:
    """The bound at which a path has arrived, where the rates are undefined beyond it, as √x is below zero."""
    rate = model.rate(x, model.held, t)
    level = np.where(rate < 0, model.x_min, model.x_max)
    for i in np.flatnonzero(np.abs(x - level) < _AGREE * scales.x):
        return f"{model.equations.states[i]} reaches {level[i]:g}"
    return None


def _some(items: Indices, count: int) -> Indices:
    return np.unique(items[np.linspace(0, len(items) - 1, min(count, len(items))).astype(int)])


def _map_error(model: Model, t: Array, x: Array, scales: Scales) -> float:
    rows = _some(np.arange(len(t) - 1), _REPEATED)
    misses = np.abs([as_written(model, x[k], float(t[k])) for k in rows] - x[rows + 1])
    return float(np.nan_to_num(misses / (np.abs(x).max(axis=0) + scales.x), nan=np.inf).max())


def _lsoda_error(model: Model, t: Array, x: Array, scales: Scales, past: Past | None) -> float:
    """The worst disagreement with LSODA over some stretches. Over the whole path, chaos would part them.

    With delays, a stretch takes its past from the path.
    """
    from scipy.integrate import odeint, solve_ivp

    def rate(time: float, state: Array) -> Array:
        state = np.clip(state, model.x_min, model.x_max)
        if past is None:
            return model.rate(state, model.held, time)
        earlier = np.where(model.delays[:, None] > 0, past(time - model.delays)[0], state)
        return lagged_flows(model, np.vstack([state, earlier]), time)[0]

    size, worst = np.abs(x).max(axis=0) + _LEAST_SIZE * scales.x, 0.0
    accuracy = {"rtol": _LSODA, "atol": _LSODA_FLOOR * size}
    lsoda = {"mxstep": _LSODA_STEPS, "tfirst": True, "full_output": True}
    stops = stops_between(model, t[[0, -1]])
    stretches = [(i, min(i + _STRETCH, len(t) - 1)) for i in _some(np.arange(len(t) - 1), _STRETCHES)]
    # Stretches taken evenly would pass a brief event by.
    stretches += [(j - 1, j) for j in _some(np.unique(np.searchsorted(t, stops)), _EVENTS)]
    for i, j in stretches:
        times = np.union1d(t[i : j + 1], stops_between(model, t[i : j + 1]))
        barriers = times[1:] if len(stops) else None
        with warnings.catch_warnings(action="ignore"):  # a failure shows in the disagreement
            path, info = odeint(rate, x[i], times, tcrit=barriers, **accuracy, **lsoda)
            end = path[-1]
            # On a very smooth path LSODA can fail to notice stiffness. Radau's method need not notice it.
            if info["message"].startswith("Excess work"):
                end = x[i]
                for ends in itertools.pairwise(times):
                    end = solve_ivp(rate, ends, end, "Radau", **accuracy).y[:, -1]
        worst = max(worst, float(np.nan_to_num(np.abs(end - x[j]) / size, nan=np.inf).max()))
    return worst


answer_for(__name__)
