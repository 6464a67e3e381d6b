"""First guesses, the same on every run: constant efforts, each candidate long run, and cycles of pulses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from harvest.model.batch import Array
from harvest.model.integrate import integrate
from harvest.optimal.dynamic.discretise.mesh import divided, pieces_for
from harvest.optimal.dynamic.discretise.path import STEP, Piecewise, constant, joined
from harvest.optimal.dynamic.discretise.radau import DEGREE, fitting
from harvest.optimal.dynamic.discretise.scaling import Scaled
from harvest.optimal.problem import DiscountedProblem

_SHARES = (0.5, 0.15, 0.04, 0.005, 0.98)
_QUADRATIC = [0.0, 0.5, 1.0]


@dataclass(frozen=True)
class Survey:
    """What a few constant efforts earn."""

    best: Array  # the efforts that earn most within the limits
    worth: float  # a typical present value


def survey(problem: DiscountedProblem, start: Array, end: float) -> Survey:
    model = problem.model
    times = np.append(
        0.0, np.geomspace(min(problem.span / 20, 1 / problem.rate), min(end, 4 * problem.span), 5)
    )
    weights = np.gradient(times) * np.exp(-problem.discount * times)
    trials = []
    for u in map(problem.efforts_at, _SHARES):
        run = integrate(
            model,
            start,
            times,
            u,
            scale=problem.x_scale,
            discount=problem.discount,
            tolerance=1e-5,
            max_steps=3000,
        )
        reached = np.isfinite(run.value)
        breach = (
            -problem.slack(run.x, u, times)[reached][:, problem.lasting].min(initial=0.0) + (~reached).sum()
        )
        gross = np.nan_to_num(np.abs(model.profit(run.x, u, times)), posinf=0.0) @ weights / weights.sum()
        trials.append((max(breach, 1e-6), -run.value[reached][-1], gross * problem.span, u))
    *_, worth, best = min(trials, key=lambda trial: trial[:2])
    typical = float(np.median([trial[2] for trial in trials]))
    # A fixed cost, however large, is no measure of what is at stake.
    stake = 10 * float(np.ptp([trial[1] for trial in trials]))
    return Survey(best, min(max(float(worth), 1e-2 * typical), stake or np.inf) or 1.0)


def feasible_at_rest(problem: DiscountedProblem, start: Array, end: float) -> bool:
    """Whether the least efforts keep to all the limits until `end`."""
    times, u = np.linspace(0.0, end, 50), problem.efforts_at(0.0)
    run = integrate(problem.model, start, times, u, scale=problem.x_scale, tolerance=1e-8)
    binding = problem.lasting | problem.final & (times == problem.horizon)[:, None]
    return bool((np.where(binding, problem.slack(run.x, u, times), 0.0) >= -1e-7).all())


def outgrows_discount(problem: DiscountedProblem, start: Array) -> bool:
    """Whether some constant effort earns a present value that keeps on growing."""
    times = np.linspace(0.0, 40 * problem.span, 41)
    for u in map(problem.efforts_at, _SHARES if problem.infinite else ()):
        run = integrate(
            problem.model, start, times, u, discount=problem.discount, tolerance=1e-5, max_steps=3000
        )
        gains = np.diff(run.value[np.isfinite(run.value)])[-5:]
        if len(gains) == 5 and gains[0] > 0 and (np.diff(gains) >= -1e-3 * gains[1:]).all():
            return True
    return False


def _path(scaled: Scaled, mesh: Array, x: Array, u: Array) -> Piecewise:
    """From the states at the mesh points and halfway between them, and the efforts on each interval."""
    model, count, limits = scaled.problem.model, len(mesh) - 1, len(scaled.problem.limits)
    margin = 1e-2 * np.minimum(scaled.problem.x_scale, model.x_max - model.x_min)
    least = np.where(scaled.logarithmic & (model.x_min == 0), 0.0, model.x_min + margin)
    y = scaled.to_y(np.vstack([x[:1], np.clip(x[1:], least, model.x_max)]))
    return Piecewise(
        t=mesh,
        y=fitting(_QUADRATIC) @ np.stack([y[:-1:2], y[1::2], y[2::2]], axis=1),
        v=constant(scaled.to_v(u)),
        costate=np.zeros((count, DEGREE + 1, model.n)),
        density=np.zeros((count, DEGREE + 1, limits)),
        atoms=np.zeros((count, limits)),
        modes=np.full((count, model.m), STEP),
        held=np.zeros((count, limits), dtype=bool),
    )


def simulated(scaled: Scaled, start: Array, mesh: Array, policy: Callable[[Array], Array]) -> Piecewise:
    """What a policy does, on a mesh made finer where the stocks move fast."""
    problem = scaled.problem
    for _ in range(3):
        u = np.broadcast_to(policy((mesh[:-1] + mesh[1:]) / 2), (len(mesh) - 1, problem.model.m))
        times = mesh[:-1, None] + np.diff(mesh)[:, None] * _QUADRATIC
        times[:, -1] = mesh[1:]
        efforts = np.repeat(u, 3, axis=0)
        run = integrate(
            problem.model,
            start,
            times.ravel(),
            efforts,
            scale=problem.x_scale,
            tolerance=1e-5,
            max_steps=3000,
        )
        x = np.delete(run.x, np.s_[3::3], axis=0)
        x = x[np.minimum(np.arange(len(x)), np.isfinite(x).all(axis=1).sum() - 1)]
        path = _path(scaled, mesh, x, u)
        visible = ~scaled.logarithmic | (path.y[:, 0] > -12)
        pieces = pieces_for((np.abs(path.y[:, 2]) * visible).max(axis=1) / 0.2, order=2)
        if pieces.max() == 1 or pieces.sum() > 500:
            break
        mesh = divided(mesh, pieces)
    return path


def approaching(scaled: Scaled, start: Array, mesh: Array, state: Array, efforts: Array) -> Piecewise:
    """A glide from the start to a steady state, which need not obey the equations."""
    problem = scaled.problem
    elapsed = divided(mesh, np.full(len(mesh) - 1, 2))[:, None] - mesh[0]
    gone = -np.expm1(-elapsed * max(problem.rate / 5, 1 / problem.span))
    target = np.where(scaled.logarithmic, np.maximum(state, 1e-8 * start), state)
    x = scaled.to_x((1 - gone) * scaled.to_y(start) + gone * scaled.to_y(target))
    return _path(scaled, mesh, x, np.tile(efforts, (len(mesh) - 1, 1)))


def pulses(problem: DiscountedProblem, usual: Array, period: float) -> Callable[[Array], Array]:
    """The usual efforts, then all there is, then a rest, again and again."""

    def policy(times: Array) -> Array:
        phase = (times / period % 1)[:, None]
        return np.select(
            [phase < 0.75, phase < 0.875], [usual, problem.efforts_at(0.99)], problem.efforts_at(0.01)
        )

    return policy


def recounted(path: Piecewise, more: bool) -> tuple[int, Piecewise] | None:
    """A path of three pulses or more with its middle one doubled or left out, and how many it then has."""
    busy = (path.v[:, 0] > np.average(path.v[:, 0], axis=0, weights=path.h) + 1e-2).T
    starts = max((path.t[1:-1][row[1:] & ~row[:-1]] for row in busy), key=len)
    if len(starts) < 3:
        return None
    one, other = starts[len(starts) // 2 - 1 :][:2]
    until, resume = (other, one) if more else (one, other)
    guess = joined([path.between(0.0, until), path.between(resume, path.t[-1])])
    mesh = np.append(guess.t[:-1] * path.t[-1] / guess.t[-1], path.t[-1])
    return len(starts) + (1 if more else -1), guess.replace(t=mesh)
