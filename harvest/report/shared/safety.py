"""How safe an optimum is, in words."""

from __future__ import annotations

from typing import TYPE_CHECKING

from harvest.case.access import layout_of, own_states
from harvest.model.algebraic import held_instead
from harvest.report.shared.document import Block, Table
from harvest.report.shared.meaning import harvested, living
from harvest.report.shared.phrases import (
    all_called,
    called,
    controls_called,
    effort_called,
    levels,
    loss_of,
    noun,
    the_stocks,
)
from harvest.report.shared.units import amount, duration, period
from harvest.report.shared.words import joined, listing, number, percent

if TYPE_CHECKING:
    from harvest.case.case import Case
    from harvest.ecology.attractors import Attractor
    from harvest.ecology.safety import Safety, TippingPoint

_FATES = {
    "heteroclinic": "the {}s crashing in turn",
    "unbounded": "growth without limit",
    "outside": "a {} outside its limits",
    "unknown": "a state that was not identified",
}
_NO_MARGIN = 1e-5  # and one within this share is where the optimum is
_CLOSE = 0.1  # a tipping point within this share of the effort makes an optimum fragile


def _event(case: Case, point: TippingPoint) -> str:
    if point.lost:
        end = "die out" if living(case, point.lost) else "reach zero"
        return f"{all_called(case, point.lost)} would {end}"
    absent = [name for name, value in point.state.items() if value == 0 and name in own_states(case)]
    begin = the_stocks(case, "begin", "begins").lower()
    returning = called(case, absent[0]) if len(absent) == 1 else f"an absent {noun(case)}"
    return {
        "fold": f"the equilibrium {'collapses' if harvested(case) else 'vanishes'}",
        "hopf": f"{begin} to oscillate",
        "torus": f"{begin} to oscillate",
        "flip": f"{begin} to swing up and down from one {period(case)} to the next",
        "branch": f"{returning} could return" if absent else "the equilibrium gives way to another",
    }.get(point.kind, "the equilibrium changes abruptly")


def _fate(case: Case, safety: Safety, other: Attractor) -> str:
    if lost := [name for name in other.absent if name not in safety.absent]:
        return loss_of(case, lost)
    if other.kind == "equilibrium":
        return f"another equilibrium ({levels(case, other.state, 3)})"
    return _FATES.get(other.kind, "lasting oscillations").format(noun(case))


def _margin(case: Case, safety: Safety) -> str:
    if not safety.tipping_points:
        return (
            ""
            if safety.message
            else f"No tipping point was found in the range of {controls_called(case)} searched."
        )
    point = safety.tipping_points[0]
    effort = effort_called(case, point.effort)
    way = point.direction or ("rise" if point.distance > 0 else "fall" if point.distance < 0 else None)
    if way is None:
        return "There is no margin: the equilibrium is on the edge of stability."
    doubt = "" if point.confirmed else " That tipping point could not be confirmed."
    if point.distance == 0 or (point.relative is not None and point.relative < _NO_MARGIN):
        return f"There is no margin: with any {way} in {effort}, {_event(case, point)}.{doubt}"
    gap = (
        amount(case, point.effort, abs(point.distance)) if point.relative is None else percent(point.relative)
    )
    opening = "It is fragile: with" if point.relative is not None and point.relative < _CLOSE else "With"
    level = number(point.value) + " (outside its limits)" * (not point.within_limits)
    return f"{opening} a {way} of {gap} in {effort}, to {level}, {_event(case, point)}.{doubt}"


def sentences(case: Case, safety: Safety | None, *, from_start: bool, brief: bool = False) -> str:
    """`from_start` asks whether holding the efforts from the initial state leads there."""
    if safety is None:
        return ""
    held = held_instead(case, "This assessment")
    if safety.stability == "unstable":
        control = "effort" if controls_called(case) == "effort" else f"the {controls_called(case)}"
        watched = noun(case) + "s" * (len(own_states(case)) > 1)
        text = (
            f"With {control} held fixed this point is unstable, so {control} must respond to the {watched}."
        )
        return joined(text, *held)
    recovery = shock = ""
    if safety.recovery_time and not brief:
        quick = layout_of(case).kind == "discrete" and safety.recovery_time < 1
        time = f"within one {period(case)}" if quick else f"in {duration(case, safety.recovery_time, 2)}"
        recovery = f"In the end, a small shock fades by 63% {time}."
    if from_start and safety.reached_instead:
        fate = _fate(case, safety, safety.reached_instead)
        these = "these efforts lead" if controls_called(case) == "effort" else "this policy leads"
        shock = f"From the initial state, {these} instead to {fate}."
    elif safety.other_attractors:
        fates = listing(
            dict.fromkeys(_fate(case, safety, other) for other in safety.other_attractors), "or", 3
        )
        shock = f"A large shock could lead to {fates}."
    if from_start and safety.reached and not brief:
        shock = joined(shock, "The initial state does lead to the optimum.")
    return joined(_margin(case, safety), recovery, shock, safety.message, *held)


def _described(case: Case, point: TippingPoint) -> str:
    if point.direction is None and point.distance == 0:
        return "the equilibrium is on the edge of stability"
    return _event(case, point) + ("" if point.confirmed else " (not confirmed)")


def blocks(case: Case, safety: Safety | None) -> list[Block]:
    if safety is None or not safety.tipping_points or safety.stability == "unstable":
        return []
    word = "effort" if controls_called(case) == "effort" else "control"
    columns = (word.title(), "At", "Change", "Change (%)", "Within its limits", "What happens")
    rows = [
        (p.effort, p.value, p.distance, p.relative and 100 * p.relative, p.within_limits, _described(case, p))
        for p in safety.tipping_points
    ]
    return [
        Table(
            "tipping_points", f"The nearest tipping points found, as each {word} moves alone.", columns, rows
        )
    ]
