"""A map's policy as people state it: "leave 164,643 each year", or "fish every 6th year"."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from harvest.case.access import layout_of
from harvest.report.shared import meaning
from harvest.report.shared.phrases import effort_called
from harvest.report.shared.units import amount, duration, period
from harvest.report.shared.words import listing, number

if TYPE_CHECKING:
    from collections.abc import Mapping

    from harvest.model.batch import Array
    from harvest.optimal.dynamic.result import Arc, DynamicResult

_SAME = 1e-7  # relative: an escapement that is constant
_LISTED = 6  # times of fishing
_STAGES = 4  # arcs, up to which they are told one by one
_ORDINALS = {1: "st", 2: "nd", 3: "rd"}

ARCS = "The arcs of the policy. Each holds the periods from its start up to the one before its end."


def applies(result: DynamicResult) -> bool:
    return layout_of(result._case).kind == "discrete"


def escapement(result: DynamicResult, arc: Arc) -> str:
    """Where only what is left of a lone stock has a future, and an arc leaves the same in every period."""
    case, path = result._case, result.path
    if not (applies(result) and path and arc.end - arc.start > 1):
        return ""
    rows = np.column_stack([*path.states.values(), *path.efforts.values()])[round(arc.start) : round(arc.end)]
    new = (np.abs(np.diff(rows, axis=0, prepend=np.inf)) > _SAME * np.abs(rows)).any(axis=1)
    levels = (
        meaning.escapement(case, dict(zip(path.states, row, strict=False)), {case.efforts[0]: row[-1]})
        for row in rows[new]
    )
    if not (left := next(levels, None)) or not all(abs((each or 0) / left - 1) < _SAME for each in levels):
        return ""
    return f"leave {amount(case, case.states[0], left, 6)} each {period(case)} and take the rest"


def _fished(result: DynamicResult) -> Array | None:
    """The efforts of a lone fishery that opens and closes more often than a sentence could tell."""
    case, policy = result._case, result.policy
    if not (applies(result) and policy and len(case.efforts) == 1 and meaning.efforts_harvest(case)):
        return None
    (u,), (arcs,) = policy.efforts.values(), result.arcs.values()
    closures = sum(arc.first == arc.last == 0 for arc in arcs)
    return u if len(arcs) > _STAGES and closures > 2 and u.min() == 0 else None


def _levels(result: DynamicResult, u: Array) -> str:
    case, name, low, high = result._case, result._case.efforts[0], u[u > 0].min(), u.max()
    level = "at" if number(low) == number(high) else f"between {number(low)} and"
    return f"{effort_called(case, name)} {level} {amount(case, name, high)}"


def pulses(result: DynamicResult) -> str:
    """The whole policy, where it is one of pulses and has no cycle, or a cycle with a single one."""
    u, run, case = _fished(result), result.long_run, result._case
    if u is None or run is None or (run.kind == "steady" and u[-1]):
        return ""
    first, *later = np.flatnonzero(u)[: _LISTED + 2]
    times = listing(
        [*(f"{t:,}" for t in later[:_LISTED]), *["so on"] * len(later[_LISTED:])], most=_LISTED + 1
    )
    now = f"Close the fishery for {duration(case, first)}, then fish" if first else "Fish now"
    now += f", with {_levels(result, u[[first]])}, and again only at t = {times}"
    if not run.period:
        return f"{now}, with {_levels(result, u[first + 1 :])}."
    if np.count_nonzero(turn := u[-(length := round(run.period)) :]) != 1:
        return ""
    ending = "th" if length % 100 // 10 == 1 else _ORDINALS.get(length % 10, "th")
    every = "other" if length == 2 else f"{length}{ending}"
    return f"{now}. In the long run, fish every {every} {period(case)}, with {_levels(result, turn)}."


def jump(result: DynamicResult, name: str, effort: str, arc: Arc) -> str:
    """Where an arc is level but for its first period, as when a stock is brought to its target at once."""
    if not (applies(result) and result.policy and arc.end - arc.start > 2):
        return ""
    case, (first, *rest) = result._case, result.policy.efforts[name][round(arc.start) : round(arc.end)]
    if np.ptp(rest) > _SAME * abs(rest[0]) or number(first) == number(rest[0]):
        return ""
    now, then = (amount(case, name, level) for level in (first, rest[0]))
    return f"set {effort} to {now} for {duration(case, 1)}, then hold it at {then}"


def in_steps(result: DynamicResult) -> DynamicResult:
    """For drawing: each value holds through its period."""
    policy, path = result.policy, result.path
    if not (applies(result) and policy and path):
        return result

    def times(t: Array) -> Array:
        return np.column_stack([t, t + 1]).ravel()

    def held(series: Mapping[str, Array]) -> dict[str, Array]:
        return {name: np.repeat(values, 2)[:count] for name, values in series.items()}

    count = 2 * len(policy.t)
    policy = replace(policy, t=times(policy.t), efforts=held(policy.efforts))
    # Of the row at a finite horizon, only the states and their prices are known.
    count = 2 * len(path.t) - (result.horizon is not None)
    series = _, efforts, _, switching = [
        *map(held, (path.states, path.efforts, path.shadow_prices, path.switching))
    ]
    for values in (*efforts.values(), *switching.values()):
        values[-1] = values[-2]
    path = replace(path, t=times(path.t)[:count], efforts=efforts, switching=switching)
    return replace(result, policy=policy, path=replace(path, states=series[0], shadow_prices=series[2]))
