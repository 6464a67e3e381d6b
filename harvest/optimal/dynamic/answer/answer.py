"""A solution turned into a result: its policy and arcs, the checks, and what a reader should be told."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from harvest.errors import Failure
from harvest.model.batch import Array
from harvest.optimal.dynamic import result as results
from harvest.optimal.dynamic.answer.policy import arcs_of, policy_of
from harvest.optimal.dynamic.discretise.path import STEP, Piecewise
from harvest.optimal.dynamic.discretise.scaling import Scaled
from harvest.optimal.dynamic.verify.checks import replay_checks
from harvest.optimal.pontryagin.hamiltonian import hamiltonian_of
from harvest.results import Check

_MOST_POINTS = 6000  # in the path that is drawn


@dataclass(frozen=True)
class Answer:
    fields: dict[str, Any]  # of a DynamicResult
    checks: list[Check]
    notes: list[str]


def answer_of(scaled: Scaled, path: Piecewise, value: float) -> Answer:
    """`path` runs to the end of the policy. If the replay disputes `value`, the replay's is reported."""
    problem, model = scaled.problem, scaled.problem.model
    arcs = arcs_of(scaled, path)
    for closeness in (1.0, 50.0):  # few points if they will do
        times, efforts = policy_of(scaled, path, arcs, closeness)
        _require_limits(scaled, efforts)
        run, checks = replay_checks(scaled, path, value, times, efforts)
        if all(check.passed for check in checks) or (path.modes == STEP).any():
            break
    prices = np.where(scaled.absent, np.nan, scaled.natural(path, 0.0).prices)
    fields = {
        "value": run.value if not checks[0].passed and np.isfinite(run.value) else value,
        "replayed_value": run.value,
        "replay": "open loop" if run.segments == 1 else "segments",
        "horizon": None if problem.infinite else problem.horizon,
        "shadow_prices": model.by_state(prices),
        "arcs": dict(zip(model.equations.efforts, arcs, strict=True)),
        "policy": results.Policy(times, _columns(model.equations.efforts, efforts)),
        "path": _drawn(scaled, path),
    }
    return Answer(fields, checks, list(_notes(scaled, run.segments)))


def _require_limits(scaled: Scaled, efforts: Array) -> None:
    problem, model = scaled.problem, scaled.problem.model
    for key, limit, stand_in in (("max", model.u_max, problem.u_max), ("min", model.u_min, problem.u_min)):
        for j in np.flatnonzero(np.isinf(limit) & (np.abs(efforts) > 0.5 * np.abs(stand_in)).any(axis=0)):
            name = model.equations.efforts[j]
            raise Failure(
                f"The problem is unbounded in {name}: more of it is always better, if only for an instant. "
                f"Give efforts.{name}.{key}."
            )


def _notes(scaled: Scaled, segments: int) -> Iterator[str]:
    if segments > 1:
        yield (
            "The optimal path is so unstable that no open-loop replay can follow it, so it was replayed in "
            f"{segments} segments. In practice the effort must answer to the stocks as they are observed."
        )
    for name, absent in zip(scaled.problem.model.equations.states, scaled.absent, strict=True):
        if absent:
            yield f"{name} starts at zero and nothing brings it in, so it has no shadow price."


def _columns(names: tuple[str, ...], values: Array) -> dict[str, Array]:
    return dict(zip(names, np.ascontiguousarray(values.reshape(-1, len(names)).T), strict=True))


def _drawn(scaled: Scaled, path: Piecewise) -> results.OptimalPath:
    """Both ends of every interval, so that jumps show, and points between them as the size allows."""
    problem, equations = scaled.problem, scaled.problem.model.equations
    point = scaled.within(path, np.linspace(0, 1, int(np.clip(_MOST_POINTS // (4 * len(path)), 2, 6))))
    switching = hamiltonian_of(problem.statement).flow(*scaled.arguments(point))[2]
    times = point.t.copy()
    times[:, -1] = path.t[1:]
    return results.OptimalPath(
        t=times.ravel(),
        states=_columns(equations.states, point.x),
        efforts=_columns(equations.efforts, point.u),
        shadow_prices=_columns(equations.states, np.where(scaled.absent, np.nan, point.prices)),
        switching=_columns(equations.efforts, switching),
        profit=problem.model.profit(point.x, point.u, point.t).ravel(),
    )
