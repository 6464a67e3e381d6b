"""A path turned into a result: its arcs, its policy and the replay of that, and the points that are drawn."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from harvest.errors import Failure
from harvest.model.batch import Array
from harvest.optimal.dynamic.answer.policy import arcs_of, policy_of
from harvest.optimal.dynamic.answer.settings import POLICY
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.result import DynamicResult, OptimalPath, Policy
from harvest.optimal.dynamic.verify.replay import Breach, replayed, worst_breach
from harvest.optimal.dynamic.verify.settings import VERIFY
from harvest.optimal.problem import DiscountedProblem
from harvest.results import verdict


class Answer(NamedTuple):
    result: DynamicResult  # with the replay's checks alone
    earned: float  # by its policy; −∞ if that cannot be followed
    breach: Breach

    @property
    def doubts(self) -> list[str]:
        size, limit, time = self.breach
        broken = f"The policy breaks {limit} at t = {time:.6g}, by {size:.2g} of its scale."
        return [broken] if size > VERIFY.breach else []


def answer_of(path: Piecewise, value: float) -> Answer:
    """If the replay disputes `value`, its own is reported."""
    problem, model, arcs = path.problem, path.problem.model, arcs_of(path)
    for closeness in POLICY.closeness:
        times, efforts = policy_of(path, arcs, closeness)
        _require_limits(problem, efforts)
        if (run := replayed(path, value, times, efforts)).passed or path.in_steps.any():
            break
    between = path.within(np.linspace(0, 1, POLICY.breach_points))
    breach = max(run.breach, worst_breach(problem, between.x, between.u, between.t))
    result = DynamicResult(
        **verdict(run.checks),
        value=value if run.checks[0].passed else run.value,
        replayed_value=run.value,
        replay="open loop" if run.segments == 1 else "segments",
        horizon=None if problem.infinite else problem.horizon,
        shadow_prices=model.by_state(np.where(path.units.absent, np.nan, path.sample(0.0).prices)),
        arcs=dict(zip(model.equations.efforts, map(tuple, arcs), strict=True)),
        policy=Policy(times, _columns(model.equations.efforts, efforts)),
        path=_drawn(path),
        notes=tuple(_notes(path, run.segments)),
        _case=model.case,
    )
    return Answer(result, run.value if np.isfinite(run.value) else -np.inf, breach)


def _require_limits(problem: DiscountedProblem, efforts: Array) -> None:
    model = problem.model
    for key, limit, stand_in in (("max", model.u_max, problem.u_max), ("min", model.u_min, problem.u_min)):
        for j in np.flatnonzero(np.isinf(limit) & (np.abs(efforts) > np.abs(stand_in) / 2).any(axis=0)):
            name, cause = model.equations.efforts[j], "more of it is always better, if only for an instant"
            raise Failure(f"The problem is unbounded in {name}: {cause}. Give efforts.{name}.{key}.")


def _notes(path: Piecewise, segments: int) -> Iterator[str]:
    if segments > 1:
        yield (
            "The optimal path is so unstable that no open-loop replay can follow it, so it was replayed in "
            f"{segments} segments. In practice the effort must answer to the state as it is observed."
        )
    for name in np.array(path.problem.model.equations.states)[path.units.absent]:
        yield f"{name} starts at zero and nothing brings it in, so it has no shadow price."


def _columns(names: tuple[str, ...], values: Array) -> dict[str, Array]:
    return dict(zip(names, np.ascontiguousarray(values.reshape(-1, len(names)).T), strict=True))


def _drawn(path: Piecewise) -> OptimalPath:
    """Both ends of every interval, so that jumps show, and points between them as the size allows."""
    equations = path.problem.model.equations
    point = path.within(np.linspace(0, 1, int(np.clip(POLICY.points // len(path), 2, POLICY.per_interval))))
    return OptimalPath(
        t=np.column_stack([point.t[:, :-1], path.t[1:]]).ravel(),
        states=_columns(equations.states, point.x),
        efforts=_columns(equations.efforts, point.u),
        shadow_prices=_columns(equations.states, np.where(path.units.absent, np.nan, point.prices)),
        switching=_columns(equations.efforts, point.flow()[2]),
        profit=point.profit().ravel(),
    )
