"""One printed number against the model.

With u one unit in the number's last place, and h_i half a unit in the last place of each printed input a_i,
the row agrees when |printed − g(a)| ≤ u + Σ_i max |g(a ± h_i) − g(a)|, with g followed along one branch.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from harvest.case.access import formulas_of, own_states, spec_of
from harvest.case.case import Case
from harvest.case.schema.published import VALUE, Published
from harvest.case.text.printed import Printed, read_printed
from harvest.errors import CaseError, Failure
from harvest.model.algebraic import held_instead
from harvest.published import chances, fits, moments
from harvest.published.equalities import require_equalities_kept
from harvest.published.implied import implied_point
from harvest.published.needs import ANALYSIS_OF
from harvest.published.places import Places
from harvest.published.points import PlacedPoint, counterpart, meant
from harvest.published.result import Row

FITS_ANOTHER = "It fits another point"
_NAMED = 6  # states in a remark
_MOST_SWITCHES = 12  # that a wrong time is set against
_ACCURACY = 1e-9  # of a recomputed point, as a share; digits beyond it are nobody's error


class Judged(NamedTuple):
    row: Row
    point: PlacedPoint | None  # at which it was recomputed
    implied: PlacedPoint | None


def _measure(row: Published, point: PlacedPoint) -> float:
    if row.quantity is not None:
        return row.quantity.evaluate(point.values)
    kind, order = point.model.kind, row.rank or row.coefficient or 0
    if row.multiplier and kind != "discrete":
        raise Failure("Only a model in discrete time has multipliers; write `eigenvalue`.")
    if row.coefficient and kind == "delay":
        raise Failure("With delays the characteristic equation is no polynomial.")
    if order > len(point.eigenvalues):
        raise Failure(f"Only {len(point.eigenvalues)} roots of the characteristic equation are known there.")
    if row.rank:
        value = point.eigenvalues[row.rank - 1]
        return {"real": value.real, "imaginary": value.imag, "modulus": abs(value)}[row.part]
    return float(np.poly(point.eigenvalues)[row.coefficient].real)


def _printed_inputs(row: Published) -> dict[str, Printed]:
    read = {name: read_printed(raw) for name, raw in row.set.items() if isinstance(raw, str)}
    return {name: printed for name, printed in read.items() if printed}


def inputs_of(row: Published) -> dict[str, Any]:
    return {**row.set, **{name: printed.value for name, printed in _printed_inputs(row).items()}}


def _label(row: Published) -> str:
    if row.quantity is not None:
        subject = row.quantity.text
    elif row.rank:
        part = {"imaginary": ", imaginary part", "modulus": ", modulus"}.get(row.part, "")
        subject = f"{'Multiplier' if row.multiplier else 'Eigenvalue'} {row.rank}{part}"
    else:
        subject = f"Characteristic coefficient {row.coefficient}"
    if row.switch is not None:
        effort, rank = row.switch
        subject = f"{'Time' if subject == 't' else subject} of switch {rank}" + f" in {effort}" * bool(effort)
        subject = subject if subject.startswith("Time of") else subject.replace(" of ", " at ", 1)
    time = (
        "the end"
        if row.time == math.inf
        else f"{row.time:g}"
        if isinstance(row.time, float)
        else row.time and row.time.text
    )
    given = {**({"t": time} if time else {}), **row.set}
    inputs = ", ".join(f"{name} = {value}" for name, value in given.items()).replace("t = the", "the")
    return row.label or (f"{subject} at {inputs}" if inputs else subject)


def _rounding(row: Published, case: Case) -> Iterator[list[dict[str, Any]]]:
    """For each rounded input, the inputs at either end of its rounding interval."""
    inputs, efforts = inputs_of(row), spec_of(case).efforts
    for name, printed in _printed_inputs(row).items():
        bounds = (efforts[name].min, efforts[name].max) if name in efforts else ()
        if not printed.value.is_integer() and not any(
            math.isclose(printed.value, b, rel_tol=1e-14) for b in bounds
        ):
            yield [inputs | {name: printed.value + side * printed.unit / 2} for side in (-1, 1)]


def _neighbours(row: Published, point: PlacedPoint, places: Places) -> list[list[PlacedPoint]]:
    """The point at those ends."""
    siblings, found = places.of(row, inputs_of(row)), []
    for both in _rounding(row, point.model.case):
        ends = []
        for inputs in both:
            # An end at which the case is invalid, or has no answer, widens nothing.
            with contextlib.suppress(CaseError, Failure):
                ends.append(counterpart(point, siblings, places.nearby(point, row, inputs)))
        found.append([end for end in ends if end is not None])
    return found


def prepare(rows: Sequence[Published], places: Places) -> None:
    """Find together the equilibria that these rows are likely to ask for. A fault is left to its own row."""
    rows = [row for row in rows if row.at == "equilibrium"]
    with contextlib.suppress(CaseError, Failure):
        found = places.equilibria([(row.scenario, inputs_of(row)) for row in rows])
        whole = [(row, p) for row, points in zip(rows, found, strict=True) for p in points if not p.absent]
        ends = ((row, p, both) for row, p in whole if not p.system for both in _rounding(row, p.model.case))
        places.followed([(p, (row.scenario, inputs)) for row, p, both in ends for inputs in both])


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
            state = ", ".join(
                f"{name} = {other.values[name]:.6g}" for name in own_states(other.model.case)[:_NAMED]
            )
            return f"{FITS_ANOTHER} ({state}; {other.stability}), which `where` can select."
    return ""


def _require_certainty(row: Published, point: PlacedPoint | None, places: Places) -> None:
    """Raise Failure unless our own side is sure enough to contradict the row. A search proves no absence."""
    inputs = inputs_of(row)
    if point and row.timed and point.model.kind == "discrete" and (time := point.values["t"]) >= 1:
        before = row.model_copy(update={"time": time - 1, "switch": None})
        other = places.of(before, inputs)[0]
        for each in (other, point.moved("t", 1)):
            if _within(row.printed.value, _measure(row, each), row.printed.unit + _noise(row, each)):
                raise Failure("It fits the period before, so the source may count periods from 1.")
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
    elif row.at != "simulation":
        result = places.result(ANALYSIS_OF[row.at], places.variant(row.scenario, inputs))
        if not point and ANALYSIS_OF[row.at] == "bifurcation":
            searched = f"{result.parameter} from {result.range[0]:g} to {result.range[1]:g}"
            raise Failure(f"No such {row.at} point was found for {searched}; see bifurcation.range.")
        if result.status != "verified":
            raise Failure(f"It does not match our {ANALYSIS_OF[row.at]} analysis, but that is unverified.")
        if row.at == "fit" and point:
            fits.require_same_convention(row, result, _measure(row, point))
        if row.at in ("feedback", "rules") and point:
            chances.require_same_terms(point, result, functools.partial(_fits, row))
        if row.at == "dynamic" and point:
            _require_same_policy(row, point, result, places)
    if point and row.quantity is not None and point.at_rest and not row.quantity.names & point.extra.keys():
        equations = point.model.equations
        if equations.depends_on_time(equations.symbolic(row.quantity)):
            raise Failure("It depends on the time t, and the row does not say which time is meant.")


def _fits(row: Published, point: PlacedPoint) -> bool:
    return _within(row.printed.value, _measure(row, point), row.printed.unit + _noise(row, point))


def _require_same_policy(row: Published, point: PlacedPoint, result: Any, places: Places) -> None:
    """Raise Failure where the row may be right of a better policy, or under another convention."""
    names, printed = row.quantity.names if row.quantity else frozenset(), row.printed
    if not row.timed and result.long_run.kind == "none" and VALUE not in names:
        raise Failure("The policy has no steady long run to set it against; give a `time`.")
    if row.timed and result.attained is False:
        raise Failure("No policy attains the optimum, and those that come close differ along the way.")
    fits = functools.partial(_fits, row)
    if point.model.kind == "discrete":
        later = 1 / (1 + point.model.case.parameters.get("discount", 0.0))
        if fits(replace(point, extra={k: v * (1 if k == "t" else later) for k, v in point.extra.items()})):
            raise Failure("It fits if it is discounted by one period more; ours leaves the first as it is.")
    if VALUE in names and VALUE not in formulas_of(point.model.case):
        gain = _measure(row, point.moved(VALUE, point.errors[VALUE])) - _measure(row, point)
        if gain * (printed.value - _measure(row, point)) > 0:
            _require_ceiling(row, point, places, gain)
    if row.switch is not None:
        for rank in range(1, min(len(moments.switches(result, row.switch[0])), _MOST_SWITCHES) + 1):
            other = row.model_copy(update={"switch": (row.switch[0], rank)})
            if fits(places.of(other, inputs_of(row))[0]):
                raise Failure(f"It fits switch {rank}, so the switches may be counted otherwise.")
    if prices := [name for name in point.extra if name in names and name not in ("t", VALUE)]:
        if not row.timed and fits(moments.at_time(point.model, result, 0.0, 0.0, 0.0)):
            raise Failure("It fits the start, and not the long run; say so with `time = 0`.")
        fade = float(point.model.fade(point.values["t"], point.model.case.parameters.get("discount", 0.0)))
        if fits(replace(point, extra={**point.extra, **{name: fade * point.extra[name] for name in prices}})):
            raise Failure("It fits the price discounted to t = 0; ours is in current value.")


def _require_ceiling(row: Published, point: PlacedPoint, places: Places, way: float) -> None:
    """A greater value than that of our local optimum is wrong only if no policy can earn it."""
    upper = None
    with contextlib.suppress(Failure, CaseError):
        upper = places.result("bound", places.variant(row.scenario, inputs_of(row))).upper
    most = math.nan if upper is None else _measure(row, point.moved(VALUE, upper - point.extra[VALUE]))
    if not math.copysign(1, way) * (row.printed.value - most) > row.printed.unit:
        raise Failure("It is more than the best policy found earns, and no bound rules out a better one.")


def _noise(row: Published, point: PlacedPoint) -> float:
    """What the recomputation itself may be out by, which matters when a program printed all its digits."""
    moved = [replace(point, x=point.x * (1 + _ACCURACY), best=point.best and point.best[::-1])]
    moved += [point.moved(name, error) for name, error in point.errors.items() if math.isfinite(error)]
    value = _measure(row, point)
    changes = [abs(_measure(row, other) - value) for other in moved if row.quantity is not None]
    return _ACCURACY * abs(value) + sum(filter(math.isfinite, changes))


def _either(row: Published, base: Row, places: Places) -> tuple[Row, PlacedPoint | None]:
    """A source may give the singular steady state without the case's constraints, or the one on them."""
    candidates = places.of(row, inputs_of(row))
    found, held = _judged(row, base, places, candidates), [p for p in candidates if p.constrained]
    if found[0].verdict != "agrees" and 0 < len(held) < len(candidates):
        with contextlib.suppress(Failure):
            if (other := _judged(row, base, places, held))[0].verdict == "agrees":
                return other
    return found


def _judged(
    row: Published, base: Row, places: Places, candidates: list[PlacedPoint]
) -> tuple[Row, PlacedPoint | None]:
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
    tolerance, noise = _tolerance(printed.unit, measure, point, near), _noise(row, point)
    tolerance = (
        tolerance + noise
        if row.timed or (row.quantity and VALUE in row.quantity.names)
        else max(tolerance, noise)
    )
    found = replace(base, computed=computed, difference=printed.value - computed, tolerance=tolerance)
    whole = row.quantity and row.quantity.names == {VALUE}  # which is no matter of the long run
    remarks = [point.remark * (not whole), "It lies on a constraint." * point.constrained]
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
        found, point = _either(row, found, places)
    except Failure as failure:
        return Judged(replace(found, remark=str(failure)), None, implied)
    if row.implies:
        missing = [f"No {row.implies} was found that gives the printed number."] * (not implied)
        held = held_instead(places.model(row.scenario, inputs_of(row)).case, f"The search for {row.implies}")
        found = replace(found, remark=" ".join([found.remark, *missing, *held]).strip())
    return Judged(found, point, implied)
