"""One printed number against the model.

With u one unit in the number's last place, and h_i half a unit in the last place of each printed input a_i,
the row agrees when |printed − g(a)| ≤ u + Σ_i max |g(a ± h_i) − g(a)|, with g followed along one branch.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from harvest.case.access import spec_of
from harvest.case.schema.published import Published
from harvest.case.text.printed import Printed, read_printed
from harvest.errors import CaseError, Failure
from harvest.model.algebraic import held_instead
from harvest.published.equalities import require_equalities_kept
from harvest.published.implied import implied_point
from harvest.published.needs import ANALYSIS_OF
from harvest.published.places import Places
from harvest.published.points import PlacedPoint, counterpart, meant
from harvest.published.result import Row

FITS_ANOTHER = "It fits another point"
_ACCURACY = 1e-9  # of a recomputed point, as a share; digits beyond it are nobody's error


class Judged(NamedTuple):
    row: Row
    point: PlacedPoint | None  # at which it was recomputed
    implied: PlacedPoint | None


def _measure(row: Published, point: PlacedPoint) -> float:
    if row.quantity is not None:
        return row.quantity.evaluate(point.values)
    if row.eigenvalue is not None:
        value = point.eigenvalues[row.eigenvalue - 1]
        return value.real if row.part == "real" else value.imag
    return float(np.poly(point.eigenvalues)[row.coefficient].real)


def _printed_inputs(row: Published) -> dict[str, Printed]:
    read = {name: read_printed(raw) for name, raw in row.set.items() if isinstance(raw, str)}
    return {name: printed for name, printed in read.items() if printed}


def inputs_of(row: Published) -> dict[str, Any]:
    return {**row.set, **{name: printed.value for name, printed in _printed_inputs(row).items()}}


def _label(row: Published) -> str:
    if row.quantity is not None:
        subject = row.quantity.text
    elif row.eigenvalue is not None:
        subject = f"Eigenvalue {row.eigenvalue}" + (", imaginary part" if row.part == "imaginary" else "")
    else:
        subject = f"Characteristic coefficient {row.coefficient}"
    inputs = ", ".join(f"{name} = {value}" for name, value in row.set.items())
    return row.label or (f"{subject} at {inputs}" if inputs else subject)


def _neighbours(row: Published, point: PlacedPoint, places: Places) -> list[list[PlacedPoint]]:
    """For each rounded input, the point at either end of its rounding interval."""
    inputs, efforts = inputs_of(row), spec_of(point.model.case).efforts
    siblings, found = places.points(row.at, row.scenario, inputs), []
    for name, printed in _printed_inputs(row).items():
        bounds = (efforts[name].min, efforts[name].max) if name in efforts else ()
        if printed.value.is_integer() or any(math.isclose(printed.value, b, rel_tol=1e-14) for b in bounds):
            continue
        ends = []
        for value in (printed.value - printed.unit / 2, printed.value + printed.unit / 2):
            # An end at which the case is invalid, or has no answer, widens nothing.
            with contextlib.suppress(CaseError, Failure):
                moved = places.nearby(point, row.at, row.scenario, inputs | {name: value})
                ends.append(counterpart(point, siblings, moved))
        found.append([end for end in ends if end is not None])
    return found


def _tolerance(
    unit: float, measure: Callable[[PlacedPoint], float], point: PlacedPoint, near: list[list[PlacedPoint]]
) -> float:
    effects = [[abs(measure(end) - measure(point)) for end in ends] for ends in near]
    return unit + sum(max(filter(math.isfinite, each), default=0.0) for each in effects)


def _within(printed: float, value: float, tolerance: float) -> bool:
    # A decimal exactly one unit away must not fail for being stored in binary.
    return abs(printed - value) <= tolerance + 4 * math.ulp(printed)


def _likely_slip(row: Published, computed: float, tolerance: float, others: list[PlacedPoint]) -> str:
    """What a wrong number resembles. It needs three digits, or the likeness would often be chance."""
    printed = row.printed
    if abs(printed.value) < 100 * tolerance:
        return ""
    if _within(printed.value, -computed, tolerance):
        return "The printed number has the opposite sign."
    for power in (1, -1, 2, -2, 3, -3):
        if _within(printed.value, computed * 10.0**power, printed.unit):
            return f"The printed number is {10.0**power:g} times the computed one."
    for other in others:
        if _within(printed.value, _measure(row, other), tolerance):
            state = ", ".join(f"{name} = {other.values[name]:.6g}" for name in other.model.case.states)
            return f"{FITS_ANOTHER} ({state}; {other.stability}), which `where` can select."
    return ""


def _require_certainty(row: Published, point: PlacedPoint | None, places: Places) -> None:
    """Raise Failure unless our own side is sure enough to contradict the row. A search proves no absence."""
    inputs = inputs_of(row)
    if row.at == "equilibrium":
        # A stock may be absent only for want of a better point, and a marginal one may lie on a continuum.
        unsure = not point or (point.absent and row.absent is None) or point.stability == "marginal"
        if unsure and not places.all_equilibria_found(row.scenario, inputs):
            which = (
                "The equilibrium found may not be the one meant" if point else "No such equilibrium was found"
            )
            raise Failure(f"{which}, and the list of equilibria is not proved complete.")
    elif row.at == "singular":
        if not point:
            raise Failure("No such singular steady state was found, which does not prove that there is none.")
    else:
        result = places.result(ANALYSIS_OF[row.at], places.variant(row.scenario, inputs))
        if not point and ANALYSIS_OF[row.at] == "bifurcation":
            searched = f"{result.parameter} from {result.range[0]:g} to {result.range[1]:g}"
            raise Failure(f"No such {row.at} point was found for {searched}; see bifurcation.range.")
        if result.status != "verified":
            raise Failure(f"It does not match our {ANALYSIS_OF[row.at]} analysis, but that is unverified.")
        if row.at == "dynamic" and result.long_run.kind == "none":
            raise Failure("The policy has no steady long run to set it against; see dynamic.horizon.")
    if point and row.quantity is not None and point.at_rest:
        equations = point.model.equations
        if equations.depends_on_time(equations.symbolic(row.quantity)):
            raise Failure("It depends on the time t, and the row does not say which time is meant.")


def _noise(row: Published, point: PlacedPoint) -> float:
    """What the recomputation itself may be out by, which matters when a program printed all its digits."""
    moved = replace(point, x=point.x * (1 + _ACCURACY), best=point.best and point.best[::-1])
    value = _measure(row, point)
    change = abs(_measure(row, moved) - value) if row.quantity is not None else 0.0
    return _ACCURACY * abs(value) + (change if math.isfinite(change) else 0.0)


def _judged(row: Published, base: Row, places: Places) -> tuple[Row, PlacedPoint | None]:
    candidates = places.points(row.at, row.scenario, inputs_of(row))
    points, printed = meant(candidates, row), row.printed
    require_equalities_kept(row, places.model(row.scenario, inputs_of(row)), points)
    if not points:
        _require_certainty(row, None, places)
        return replace(base, verdict="differs", remark="The model has no such point."), None
    measure = functools.partial(_measure, row)
    values = [measure(point) for point in points]
    if not np.isfinite(values).all():
        raise Failure("It is undefined at that point.")
    if max(values) - min(values) > 1e-3 * printed.unit:
        shown = ", ".join(f"{value:.6g}" for value in values[:6])
        raise Failure(
            f"It could be any of {len(points)} points ({shown}); say which with `where` or `absent`."
        )

    point, computed = points[0], values[0]
    near = _neighbours(row, point, places)
    tolerance = max(_tolerance(printed.unit, measure, point, near), _noise(row, point))
    found = replace(base, computed=computed, difference=printed.value - computed, tolerance=tolerance)
    remarks = [point.remark]
    if point.absent and row.absent is None and row.at == "equilibrium":
        remarks.append(f"This equilibrium lacks {', '.join(sorted(point.absent))}.")
    found = replace(found, verdict="agrees" if _within(printed.value, computed, tolerance) else "differs")
    if found.verdict == "differs" and (formula := row.explained_by):
        reproduced = formula.evaluate(point.values)
        allowed = _tolerance(printed.unit, lambda p: formula.evaluate(p.values), point, near)
        explained = _within(printed.value, reproduced, allowed)
        found = replace(found, reproduced=reproduced, verdict="explained" if explained else "differs")
        remarks.append("" if explained else f"The explanation offered gives {reproduced:.7g} instead.")
    if found.verdict == "differs":
        try:
            _require_certainty(row, point, places)
        except Failure as doubt:
            return replace(
                base, computed=computed, remark=" ".join([*filter(None, remarks), str(doubt)])
            ), None
        remarks.append(_likely_slip(row, computed, tolerance, candidates))
    return replace(found, remark=" ".join(filter(None, remarks))), point


def judge(row: Published, places: Places) -> Judged:
    found = Row(_label(row), row.printed.text, inputs=dict(row.set), scenario=row.scenario, note=row.note)
    point = implied = None
    try:
        if row.implies:
            places.points("equilibrium", row.scenario, inputs_of(row))
            implied = implied_point(places.model(row.scenario, inputs_of(row)), row)
            found = replace(found, implied=implied.outcome() if implied else None)
        found, point = _judged(row, found, places)
    except Failure as failure:
        return Judged(replace(found, remark=str(failure)), None, implied)
    if row.implies:
        missing = [f"No {row.implies} was found that gives the printed number."] * (not implied)
        held = held_instead(places.model(row.scenario, inputs_of(row)).case, f"The search for {row.implies}")
        found = replace(found, remark=" ".join([found.remark, *missing, *held]).strip())
    return Judged(found, point, implied)
