"""The discounted optimum with delays: the search, the checks, and the result in the user's terms."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math

import numpy as np

from harvest.case.access import spec_of
from harvest.case.schema.dynamic import Dynamic
from harvest.errors import Failure
from harvest.model.batch import Array
from harvest.model.integrate import integrate
from harvest.optimal.delayed.collocation import ENDS, INSIDE, WORTH, merged, within
from harvest.optimal.delayed.path import PROBES, Path
from harvest.optimal.delayed.refine import refined
from harvest.optimal.delayed.search import failure, starts
from harvest.optimal.dynamic.answer.answer import columns, require_limits
from harvest.optimal.dynamic.answer.sensitivity import differenced
from harvest.optimal.dynamic.deadline import TimeLimit, time_limit
from harvest.optimal.dynamic.discretise.radau import COARSE, gauss
from harvest.optimal.dynamic.result import DynamicResult, LongRun, OptimalPath, Policy, Start
from harvest.optimal.extension import Extension
from harvest.optimal.problem import DiscountedProblem
from harvest.progress import progress
from harvest.results import Check, verdict

_VALUE, _GAIN, _BREACH = 1e-7, 1e-6, 1e-5  # as shares of the value, and of a limit's scale
_ADJOINT = 1e-4  # the NLP's multipliers are rough wherever its nodes' echoes miss its mesh
_CONVEXIFIED = 1e-6  # of the objective's size: a flat singular arc needs no more
_SAME, _RIVALS = 1e-6, 2  # the gap within which starts are one, and the most that are refined beside the best
_ROUNDED = 1e-8  # an effort this near to its bound is put on it
_EXTINCT = 1e-7


def with_delays(problem: DiscountedProblem, brief: bool) -> DynamicResult:
    options, model, doubts = spec_of(problem.model.case).dynamic or Dynamic(), problem.model, []
    if math.isinf(options.horizon):
        raise Failure(
            "With delays the horizon must be finite and given: set dynamic.horizon to a number, and see "
            "[singular_path] for the long run."
        )
    if Extension(model, endless=False):
        raise Failure("With delays, a total or a max_change is not supported; limit the effort at each time.")
    tried: list[Path] = []
    best: dict[str, Path] = {}  # by its guess, the finest path of each
    with time_limit(options.time_limit):
        try:
            for path in starts(problem):
                tried.append(path)
                best |= {} if path.found.trouble else {path.guess: path}
            top = -math.inf
            for path in _rivals(list(best.values())):
                for finer in refined(path):
                    best[path.guess] = finer
                    if finer.value + finer.gain * finer.gross * finer.nlp.value < top:
                        break
                top = max(top, best[path.guess].value)
        except TimeLimit:
            late = f"The time limit of {options.time_limit:g} s was reached"
            if not best:
                raise Failure(f"{late} before any policy was found.") from None
            doubts.append(f"{late}; this is the best policy found by then.")
    if not best:
        raise failure(tried)
    # A path on the first mesh may owe its lead to that mesh's errors.
    rivals = [best[path.guess] for path in _rivals([path for path in tried if not path.found.trouble])]
    top = max(path.value for path in rivals)
    winner = min(
        (path for path in rivals if path.value >= top - _SAME * path.nlp.value), key=lambda path: path.gain
    )
    result = _answer(winner, doubts)
    first = next(path for path in tried if path.guess == winner.guess)
    return dataclasses.replace(
        result,
        starts=tuple(
            _start(path, best.get(path.guess, path), (first, winner), result.value or 0.0) for path in tried
        ),
        sensitivities=None if brief else differenced(problem, functools.partial(_lagrangian, winner), None),
    )


def _rivals(paths: list[Path]) -> list[Path]:
    """The best starts, with no twins, that a finer mesh might put first."""
    ranked = sorted(paths, key=lambda path: -path.value)
    others = [
        path
        for better, path in itertools.pairwise(ranked)
        if better.value - path.value > _SAME * path.nlp.value
        and ranked[0].value - path.value < path.gain * path.gross * path.nlp.value
    ]
    return ranked[:1] + others[:_RIVALS]


def _start(first: Path, last: Path, winners: tuple[Path, Path], value: float) -> Start:
    """From its path on the first mesh and on its last, and the winner's likewise."""
    if first.found.trouble:
        return Start(first.guess, None, f"not solved: {first.found.trouble}")
    if (
        min(abs(a.value - b.value) for a, b in zip((first, last), winners, strict=True))
        <= _SAME * first.nlp.value
    ):
        return Start(first.guess, value, "best" if last is winners[1] else "same optimum", first.value)
    outcome = "lower on the coarse mesh" if last is first else "lower local optimum"
    return Start(first.guess, min(last.value, value), outcome, first.value)


def _answer(path: Path, doubts: list[str]) -> DynamicResult:
    progress("checking the policy")
    nlp, adjoint, problem, model = path.nlp, path.adjoint, path.nlp.problem, path.nlp.problem.model
    z = path.found.z
    for bound in nlp.bounds:
        z = np.where(np.abs(z - bound) < _ROUNDED, bound, z)
    times, n, states, efforts = (
        within(nlp.mesh, ENDS).ravel(),
        model.n,
        model.equations.states,
        model.equations.efforts,
    )
    u = np.clip(nlp.split(z)[1].reshape(len(times), -1) * problem.u_scale, model.u_min, model.u_max)
    require_limits(problem, u)
    earned, breach = _replay(path, times, u)
    checks = [
        Check("replayed value", abs(earned - path.value) / (path.gross * nlp.value), _VALUE),
        Check("constraints in the replay", breach, _BREACH),
        Check("adjoint equations", adjoint.disagreement, _ADJOINT),
        Check("gain that the switching function promises", path.gain, _GAIN),
        Check("the NLP is at a maximum", path.found.shift / WORTH, _CONVEXIFIED),
    ]
    shares = np.array([0.0, 0.5, 1.0])
    t, side = within(nlp.mesh, shares).ravel(), np.tile([1.0, 1.0, -1.0], len(nlp.mesh) - 1)
    a = nlp.arguments(z, t, side)
    x, drawn = np.split(a[:, : len(nlp.size)] * nlp.size, [n], axis=1)
    prices = adjoint.prices(t, side) * nlp.value / problem.x_scale
    switching = adjoint.switching(t, side)[0] * nlp.value / problem.u_scale
    profit = nlp.formulas.values(a, nlp.q(t, side))[0][:, 0] * nlp.value
    gone = (np.abs(x[-1]) < _EXTINCT * problem.x_scale) & (model.x_min == 0) & (x[0] > 0)
    last = model.by_state(np.where(gone, 0.0, x[-1])), model.by_effort(u[-1]), float(profit[-1])
    extinct = tuple(itertools.compress(states, gone))
    return DynamicResult(
        **verdict(checks, doubts),
        value=path.value if checks[0].passed or math.isnan(earned) else earned,
        replayed_value=earned,
        replay="open loop",
        horizon=problem.horizon,
        shadow_prices=model.by_state(prices[0]),
        arcs=dict(zip(efforts, map(tuple, path.arcs), strict=True)),
        long_run=LongRun("none", *last, shadow_prices=model.by_state(prices[-1]), extinct=extinct),
        policy=Policy(times, columns(efforts, u)),
        path=OptimalPath(
            t,
            columns(states, x),
            columns(efforts, drawn),
            columns(states, prices),
            columns(efforts, switching),
            profit,
        ),
        _case=model.case,
    )


def _replay(path: Path, times: Array, u: Array) -> tuple[float, float]:
    """What the policy earns in the integrator, and the most by which it breaks a limit there."""
    nlp, problem, model = path.nlp, path.nlp.problem, path.nlp.problem.model
    assert model.initial is not None
    run = integrate(model, model.initial, times, u, scale=problem.x_scale, discount=problem.discount)
    if not (run.complete and run.past):
        return math.nan, math.nan
    end, table = problem.horizon, spec_of(model.case).dynamic
    salvage = model.evaluate(table.salvage, run.x[-1], u[-1], end) if table and table.salvage else 0.0
    t = np.append(within(nlp.fine, PROBES[1:]), end)
    x, efforts = run.past((t[:, None] - nlp.delays).ravel() - INSIDE * end)
    a = (np.hstack([x, efforts]) / nlp.size).reshape(len(t), -1)
    below = (model.x_min - x[:: len(nlp.delays)]) / problem.x_scale
    value = run.value[-1] + model.fade(end, problem.discount) * salvage
    return float(value), abs(float(np.max(np.append(nlp.breaches(a, t, -1.0), below), initial=0.0)))


def _shifted(path: Path, lags: Array) -> float:
    """What other delays add to the integral of H, with the path and λ held. NaN if they move a limit."""
    own, z = path.nlp, path.found.z
    end, delays = own.mesh[-1], np.append(0.0, lags)
    moved = np.repeat(delays != own.delays, len(own.size))
    if own.formulas.slopes(*path.adjoint.at_nodes)[1][..., moved][path.adjoint.binding].any():
        return math.nan
    # A jump that moves leaves a sliver, which must be an interval of its own.
    mesh = merged(end, own.fine, own.mesh + np.append(own.delays, delays)[:, None])
    shares, weights = gauss(COARSE.degree)
    t = within(mesh, shares).ravel()
    after, before = (
        own.formulas.values(own.arguments(z, t, 0.0, each), own.q(t, 1.0))[0] for each in (delays, None)
    )
    gains = (after - before)[:, 0] + ((after - before)[:, 1:] * path.adjoint.prices(t, 1.0)).sum(axis=1)
    return float(np.outer(np.diff(mesh), weights).ravel() @ (np.exp(-own.problem.discount * t) * gains))


def _lagrangian(path: Path, other: DiscountedProblem) -> float:
    """The NLP's, up to a constant. It is NaN where other numbers would move the end or a jump in time."""
    own, found, problem = path.nlp, path.found, path.nlp.problem
    nlp, end = dataclasses.replace(own, problem=other), problem.horizon
    before, after = (each.events.jumps_in(0.0, end) for each in (problem, other))
    if other.horizon != end or not np.array_equal(before, after):
        return math.nan
    lags, same = other.model.delays, np.array_equal(other.model.delays, problem.model.delays)
    flows, slack, earned = nlp.formulas.values(nlp.arguments(found.z, nlp.nodes, -1.0), nlp.at_nodes)
    rows = np.hstack([nlp.at_nodes[:, 1:2] * flows[:, 1:], slack])
    low, high = (nlp.split(new - old)[1] for new, old in zip(nlp.bounds, own.bounds, strict=True))
    pressure = nlp.split(found.bounds)[1]
    total = (
        nlp.weights @ earned[:, 0]
        + (found.rows * rows).sum()
        - (pressure * np.where(pressure > 0, low, high)).sum()
    )
    start = path.adjoint.prices(np.zeros(1), 1.0)[0] @ nlp.bounds[0][: problem.model.n]
    return float(total / WORTH + start + (0.0 if same else _shifted(path, lags))) * own.value
