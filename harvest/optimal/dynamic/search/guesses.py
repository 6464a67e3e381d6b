"""First guesses, the same on every run: a policy simulated, or a glide to a steady state.

A guess is a path in steps whose states are the quadratics through their values at the ends and middle of each
interval. A policy takes a mesh (N + 1,) to efforts (N, m) or (m,).
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from harvest.model.batch import Array
from harvest.model.integrate import integrate
from harvest.model.stability import exponents
from harvest.optimal.bellman.grid import Rule
from harvest.optimal.dynamic.discretise.mesh import divided, pieces_for
from harvest.optimal.dynamic.discretise.path import STEP, Piecewise, constant
from harvest.optimal.dynamic.discretise.radau import fitting
from harvest.optimal.dynamic.discretise.scaling import ScaledProblem
from harvest.optimal.dynamic.discretise.settings import MESH, SCALING
from harvest.optimal.dynamic.nlp.interval import TerminalValue
from harvest.optimal.dynamic.search.settings import GUESS, SEARCH, WINDOW
from harvest.optimal.dynamic.search.windows import Guided, window_end, window_mesh
from harvest.optimal.problem import DiscountedProblem

OpenLoop = Callable[[Array], Array]
_SHARES = [0.0, 0.5, 1.0]
integrate_roughly = functools.partial(integrate, tolerance=GUESS.tolerance, max_steps=GUESS.max_steps)


def survey(problem: DiscountedProblem, start: Array) -> tuple[Array, float]:
    """Of a few constant efforts, those that earn most within the limits; and a typical present value."""
    model, (first, last), trials = problem.model, np.multiply(GUESS.survey_spans, problem.span), []
    times = np.geomspace(
        min(first, 1 / problem.rate), min(window_end(problem, 0.0), last), GUESS.survey_points
    )
    times = mesh = np.append(0.0, times)
    for level in map(problem.efforts_at, GUESS.efforts):
        u = level
        if problem.extension:
            times, u = np.repeat(mesh, 2)[1:-1], np.repeat(_allowed(problem, mesh, level), 2, axis=0)
        weights = np.gradient(times) * np.exp(-problem.discount * times)
        run = integrate_roughly(model, start, times, u, scale=problem.x_scale, discount=problem.discount)
        reached = np.isfinite(run.value)
        breach = (~reached).sum() - problem.slack(run.x, u, times)[reached][
            :, problem.path_limits & ~problem.closes.any(axis=1)
        ].min(initial=0.0)
        gross = np.nan_to_num(np.abs(model.profit(run.x, u, times)), posinf=0.0) @ weights / weights.sum()
        trials.append((max(breach, GUESS.breach), -run.value[reached][-1], gross * problem.span, level))
    *_, gross, best = min(trials, key=lambda trial: trial[:2])
    _, values, grosses, _ = zip(*trials, strict=True)
    least, most = np.multiply(GUESS.value_scale, [np.median(grosses), np.ptp(values)])
    # A fixed cost is at stake too where it can be ended, or where there is nothing else.
    most = np.inf if problem.free or most <= GUESS.tolerance * gross else most
    return best, float(min(max(gross, least), most) or 1.0)


def _guess(scaled: ScaledProblem, mesh: Array, x: Array, u: Array) -> Piecewise:
    """From the states (2N + 1, n) at the mesh points and halfway between them, and the efforts (N, m)."""
    model, units, count = scaled.problem.model, scaled.units, len(mesh) - 1
    margin = GUESS.inside * np.minimum(units.x_scale, model.x_max - model.x_min)
    least = np.where(units.logarithmic & (model.x_min == 0), 0.0, model.x_min + margin)
    y = units.to_y(np.vstack([x[:1], np.clip(x[1:], least, model.x_max)]))
    y = fitting(_SHARES) @ np.stack([y[:-1:2], y[1::2], y[2::2]], axis=1)
    atoms, modes = np.zeros((count, scaled.equations.c)), np.full((count, model.m), STEP)
    return Piecewise(
        scaled, mesh, y, constant(units.to_v(u)), np.zeros_like(y), constant(atoms), atoms, modes, atoms > 0
    )


def simulated(scaled: ScaledProblem, mesh: Array, policy: OpenLoop, y0: Array | None = None) -> Piecewise:
    """What a policy does, on a mesh made finer where the stocks move fast."""
    model, each = scaled.problem.model, len(_SHARES)
    start = scaled.start if y0 is None else scaled.units.to_x(y0)
    for _ in range(GUESS.refinements):
        u = np.broadcast_to(policy(mesh), (len(mesh) - 1, model.m))
        times = mesh[:-1, None] + np.diff(mesh)[:, None] * _SHARES
        times[:, -1] = mesh[1:]
        run = integrate_roughly(
            model, start, times.ravel(), np.repeat(u, each, axis=0), scale=scaled.units.x_scale
        )
        x = np.delete(run.x, np.s_[each::each], axis=0)
        # Where the integrator stopped short, the states stand still.
        path = _guess(scaled, mesh, x[np.minimum(np.arange(len(x)), np.isfinite(x).all(axis=1).sum() - 1)], u)
        visible = ~scaled.units.logarithmic | (path.y[:, 0] > GUESS.visible_log)
        pieces = pieces_for((np.abs(path.y[:, 2]) * visible).max(axis=1) / GUESS.bend, order=2)
        if pieces.max() == 1 or pieces.sum() > GUESS.most_intervals:
            break
        mesh = divided(mesh, pieces)
    return path


def approaching(scaled: ScaledProblem, mesh: Array, state: Array, efforts: Array) -> Piecewise:
    """A glide from the start to a steady state, which need not obey the equations."""
    units, rate = scaled.units, max(scaled.problem.rate / GUESS.glide, 1 / scaled.problem.span)
    gone = -np.expm1(-rate * (divided(mesh, 2)[:, None] - mesh[0]))
    target = np.where(units.logarithmic, np.maximum(state, GUESS.extinct * scaled.start), state)
    x = units.to_x((1 - gone) * units.to_y(scaled.start) + gone * units.to_y(target))
    return _guess(scaled, mesh, x, np.tile(efforts, (len(mesh) - 1, 1)))


def guided(scaled: ScaledProblem, rule: Rule, y0: Array, start: float) -> Guided:
    """The path of a feedback rule over one window, and the prices that its grid gives at the end.

    A rule flickers between its efforts along a singular arc, so its path is averaged over a few actions.
    """
    mesh = window_mesh(scaled.problem, start)
    course = rule.follow(y0, start, mesh[-1])
    times = np.append(course.t, 2 * mesh[-1] - start)  # where the rule gives out, the path stands still
    z, u = np.vstack([course.z, course.z[-1:]]), np.vstack([course.u, scaled.units.u_base])
    z_total, u_total = (np.cumsum(np.diff(times)[:, None] * v, axis=0) for v in ((z[1:] + z[:-1]) / 2, u))

    def mean(totals: Array, early: Array, late: Array) -> Array:
        early, late = np.maximum(early, start), np.maximum(late, start)
        each = (np.diff(np.interp([early, late], times, np.append(0.0, v)), axis=0)[0] for v in totals.T)
        return np.column_stack(list(each)) / (late - early)[:, None]

    def smoothed(t: Array) -> Array:
        reach = np.clip(t - start, MESH.sliver * course.shortest, GUESS.flicker * course.shortest / 2)
        return mean(z_total, t - reach, t + reach)

    points = np.union1d(course.t[course.t < mesh[-1]], mesh[:-1])
    for _ in range(GUESS.halvings):
        x = scaled.units.to_x(np.vstack([y0, smoothed(divided(mesh, 2)[1:])]))
        path = _guess(scaled, mesh, x, mean(u_total, mesh[:-1], mesh[1:]))
        wanted, errors = smoothed(points), np.zeros(len(path))
        visible = ~scaled.units.logarithmic | (wanted > GUESS.visible_log)
        np.maximum.at(
            errors, path.interval_at(points), (np.abs(path.at(path.y, points) - wanted) * visible).max(axis=1)
        )
        pieces = 1 + ((errors > rule.cell) & (path.h > 2 * course.shortest))
        if pieces.max() == 1 or pieces.sum() > WINDOW.most_intervals:
            break
        mesh = divided(mesh, pieces)
    prices = (
        rule.slope(course.z[-1]) * scaled.units.x_scale / scaled.units.chart.unit(x[-1]) / scaled.units.value
    )
    return Guided(
        path, TerminalValue(np.where(x[-1] > SCALING.rare * scaled.units.x_scale, prices, 0.0)), course.value
    )


def midpoints(mesh: Array) -> Array:
    return (mesh[:-1] + mesh[1:]) / 2


def _allowed(problem: DiscountedProblem, mesh: Array, efforts: Array) -> Array:
    """Nothing in a closed season. What would be a slow effort's rate stands for a level to move towards."""
    u = np.where(problem.closed(midpoints(mesh)), problem.u_min, efforts)
    if extension := problem.extension:
        slow, levels, model = extension.slow, extension.levels, problem.model
        shares = ((u - problem.u_min) / problem.u_scale)[:, slow]
        least = np.where(np.isfinite(model.x_min), model.x_min, -problem.x_scale / 2)[levels]
        u[:, slow] = extension.ramps(
            mesh, extension.plain.held[slow], least + shares * problem.x_scale[levels]
        )
    return u


def held(problem: DiscountedProblem, efforts: Array) -> OpenLoop:
    return lambda mesh: _allowed(problem, mesh, efforts)


def natural_periods(path: Piecewise) -> list[float]:
    """2π/|λ| for the stocks' modes at the path's end, the slowest first, as far as a window holds them."""
    point, present = path.sample(path.t[-1]), ~path.units.absent
    roots = exponents(path.problem.model.jacobian(point.x, point.u, point.t)[np.ix_(present, present)])
    longest, shortest = window_end(path.problem, 0.0) / np.array(GUESS.pulse_counts)
    periods = np.sort(np.fmax(np.fmin(2 * np.pi / np.abs(roots), longest), shortest))[::-1]
    distinct = periods[:1].tolist()
    for period in periods.tolist():
        distinct += [period] * (period * SEARCH.period_step < distinct[-1])
    return distinct


def pulses(problem: DiscountedProblem, usual: Array, period: float) -> OpenLoop:
    """The usual efforts, then all there is, then a rest, again and again."""
    levels = np.array([usual, *map(problem.efforts_at, GUESS.pulse_efforts)])
    return lambda mesh: _allowed(
        problem, mesh, levels[np.searchsorted(GUESS.phases, midpoints(mesh) / period % 1, side="right")]
    )
