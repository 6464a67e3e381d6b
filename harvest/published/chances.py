"""Points for the rows at a feedback rule, or at a rule's trial. Each figure carries how far it may be out."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from harvest.case.access import formulas_of
from harvest.case.schema.published import VALUE, Published
from harvest.errors import Failure, suggestion
from harvest.model import Model
from harvest.published.points import PlacedPoint

_ERRORS = 4 * math.sqrt(2)  # standard errors, between two samples of one size
_FEWEST = 100  # paths, from which a source may have taken its figure
_VALUE, _NEARBY = (
    (1e-4, 1e-3, 1e-2),
    (2e-3, 0.05, 0.15),
)  # by the number of states: errors of a value, and a place


def _placed(
    model: Model, u: Any, figures: dict[str, tuple[float | None, float]], errors: dict[str, float]
) -> PlacedPoint:
    own = {*model.case.states, *model.case.efforts, *formulas_of(model.case)}
    figures = {name: pair for name, pair in figures.items() if name not in own}
    extra = {name: math.nan if level is None else level for name, (level, _) in figures.items()}
    errors |= {name: error for name, (_, error) in figures.items()}
    return PlacedPoint(
        model, np.asarray(model.initial), np.asarray(u), at_rest=False, extra=extra, errors=errors
    )


def _share(share: float | None, paths: int) -> tuple[float | None, float]:
    return share, _ERRORS * math.sqrt(((share or 0.0) * (1 - (share or 0.0)) + 1 / paths) / paths) * (
        paths > 1
    )


def _on_rule(model: Model, result: Any) -> PlacedPoint:
    """At the initial state, with the best efforts there."""
    d, start = model.n - 1, np.asarray(model.initial)
    error = result.error + _VALUE[d] * abs(result.value)
    switches = [piece for pieces in result.pieces.values() for piece in pieces[1:]]
    figures = {
        VALUE: (result.value, error),
        "noise_cost": (result.noise_cost or 0.0, 2 * error),
        "collapse": _share(result.collapse, result.paths),
        "escapement": (result.escapement, _VALUE[d] * (result.escapement or 0.0)),
        "threshold": (switches[0].start, switches[0].precision) if len(switches) == 1 else (None, 0.0),
    }
    for name, spread in result.long_run.items():
        target = result.target
        figures[f"target_{name}"] = (target.state[name], target.precision[name]) if target else (None, 0.0)
        figures[f"mean_{name}"] = (
            spread.mean,
            (spread.high - spread.low) * (2 / math.sqrt(result.paths) + _NEARBY[d]),
        )
    around = start[:, None] * (1 + _NEARBY[d] * np.hstack([np.eye(model.n), -np.eye(model.n)]))
    near = result.rule(dict(zip(result.rule.states, around, strict=True)))
    errors = {
        name: float(np.nanmax(np.abs(np.append(near[name], u * (1 + _NEARBY[d])) - u)))
        for name, u in result.efforts.items()
    }
    return _placed(model, list(result.efforts.values()), figures, errors)


def _on_trial(row: Published, model: Model, result: Any) -> PlacedPoint:
    rows = {each.name: each for each in result.rows}
    if (name := row.rule or next(iter(rows))) not in rows or (
        not row.rule and sum(r.kind == "rule" for r in rows.values()) > 1
    ):
        raise Failure(f"Say which rule it is with `rule`: one of {', '.join(rows)}.")
    own = rows[name]
    figures = {
        key: (getattr(own, key), _ERRORS * error + _VALUE[1] * abs(getattr(own, key) or 0.0))
        for key, error in own._errors.items()
    }
    shares = ("closure", "closure_once", "risk", "risk_once", "risk_average", "risk_worst")
    figures |= {key: _share(getattr(own, key), result.paths) for key in shares}
    point = _placed(
        model,
        [own.parameters.get(name, math.nan) for name in model.case.efforts],
        {VALUE: figures.pop("value"), **figures},
        {},
    )
    if row.quantity and row.quantity.names & own.parameters.keys():
        raise Failure(
            "A tuned value is known only roughly, as the value is flat near its best. Compare the value."
        )
    return point


def point(row: Published, model: Model, result: Any) -> PlacedPoint:
    found = _on_rule(model, result) if row.at == "feedback" else _on_trial(row, model, result)
    for name in sorted(row.quantity.names - found.values.keys() - {"pi"}) if row.quantity else ():
        raise Failure(f"The rule has no figure '{name}'{suggestion(name, found.extra)}.")
    return found


def require_same_terms(point: PlacedPoint, result: Any, fits: Callable[[PlacedPoint], bool]) -> None:
    """Raise Failure where the row may be right under another convention, or of a smaller sample."""
    if point.model.kind == "discrete" and VALUE in point.extra:
        later = point.extra[VALUE] / (1 + point.model.case.parameters.get("discount", 0.0))
        if fits(point.moved(VALUE, later - point.extra[VALUE])):
            raise Failure("It fits if it is discounted by one period more; ours leaves the first as it is.")
    sampled = (
        point.errors.keys()
        if hasattr(result, "rows")
        else [n for n in point.errors if n.startswith(("mean_", "collapse"))]
    )
    wider = {name: point.errors[name] * math.sqrt(result.paths / _FEWEST) for name in sampled}
    if result.paths > _FEWEST and fits(replace(point, errors={**point.errors, **wider})):
        raise Failure(f"It is not our figure, but a sample of {_FEWEST} paths could give it.")
