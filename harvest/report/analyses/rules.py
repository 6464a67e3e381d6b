"""Harvest rules side by side: what each earns, and at what risk."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from harvest.report.shared import style
from harvest.report.shared.document import Block, Cell, Figure, Paragraph, Section, Table
from harvest.report.shared.phrases import chance, levels
from harvest.report.shared.units import duration, money, money_label, per_time, period
from harvest.report.shared.words import capital, joined, listing, number, percent, supported

if TYPE_CHECKING:
    from harvest.study.rules.analysis import RuleRow, RulesResult

_MARKERS = {"rule": "o", "tuned": "D", "optimal": "*", "constant": "s"}
_SURE = 2  # standard errors, within which two rules are not told apart


def _period(result: RulesResult) -> str:
    return (
        period(result._case)
        if result.period == 1
        else f"period of {duration(result._case, result.period or 0.0)}"
    )


def _when(result: RulesResult) -> str:
    window = duration(result._case, result.window or 0.0)
    return {
        "once": f"at least once in {window}",
        "average": f"on average over {window}",
        "worst": f"in the worst {_period(result)} of {window}",
    }[result.risk_of or "once"]


def _called(result: RulesResult, row: RuleRow) -> str:
    name = f"the {row.name}" if row.kind in ("optimal", "constant") else f"‘{row.name}’"
    return name + (f" ({levels(result._case, row.parameters, 3)})" if row.parameters else "")


def _earns(result: RulesResult, row: RuleRow) -> str:
    if not row.standard_error:
        return money(result._case, row.value, 5)
    digits = max(
        2, math.floor(math.log10(abs(row.value) or 1)) - math.floor(math.log10(row.standard_error)) + 1
    )
    return (
        f"{money(result._case, row.value, min(digits, 6))} (standard error {number(row.standard_error, 2)})"
    )


def _risk(result: RulesResult, row: RuleRow) -> str:
    broken = f" It breaks a constraint on {chance(row.constraint_broken)} of the paths." * bool(
        row.constraint_broken and result.paths > 1
    )
    broken += " It breaks a constraint." * bool(row.constraint_broken and result.paths == 1)
    if row.risk is None:
        return broken.strip()
    if result.paths == 1:
        return f"It {'breaches' if row.risk else 'keeps to'} the limit {result.limit}.{broken}"
    share = percent(row.risk) if row.risk else f"none in {result.paths:,} paths"
    return f"Its chance of breaching the limit {result.limit}, {_when(result)}, is {share}.{broken}"


def summary(result: RulesResult) -> list[str]:
    rows = sorted((row for row in result.rows if math.isfinite(row.value)), key=lambda row: -row.value)
    own = [row for row in rows if row.kind in ("rule", "tuned")] or rows
    limit = result.risk_limit
    safe = [
        row
        for row in own
        if limit is None
        or (row.risk or 0.0) <= limit
        or (row.kind == "tuned" and (row.tuning_risk or 0.0) <= limit)
    ]
    best = (safe or own)[0]
    among = (
        f"Of the rules that are within a risk of {percent(limit)}, or tuned to it, "
        if limit is not None and 0 < len(safe) < len(own)
        else ""
    )
    verb = "earns most:" if len(safe or own) > 1 else "earns"
    first = f"{among}{_called(result, best)} {verb} {_earns(result, best)}."
    others = []
    for row in (row for row in rows if row.kind in ("optimal", "constant") and row is not best):
        gap = row.value - best.value
        told = abs(gap) > _SURE * (row.behind_error + best.behind_error) + 1e-4 * abs(best.value)
        amount = (
            percent(abs(gap / best.value)) if abs(gap) < abs(best.value) else money(result._case, abs(gap), 2)
        )
        than = f"{amount} {'more' if gap > 0 else 'less'}" if told else "about as much"
        others.append(f"{_called(result, row)} earns {than}")
    beside = f"{capital(listing(others))}." if others else ""
    none = f"No rule keeps within a risk of {percent(limit)}." if limit is not None and not safe else ""
    fresh = [
        f"On the draws that ‘{row.name}’ was tuned on, it earned {number(row.tuning_value, 4)}"
        + (f" at a risk of {percent(row.tuning_risk)}; " if row.tuning_risk is not None else "; ")
        + "the table has fresh ones."
        for row in rows
        if row.kind == "tuned" and result.paths > 1
    ]
    return [joined(none, capital(first), _risk(result, best), beside), joined(*fresh)]


def _draw(canvas: style.Canvas, result: RulesResult) -> None:
    axes, limited = canvas.subplots(), result.limit is not None
    for k, row in enumerate(row for row in result.rows if math.isfinite(row.value)):
        look: style.Look = {
            "color": style.colour(k),
            "ms": 12 if row.kind == "optimal" else 7,
            "clip_on": False,
            "zorder": 3,
        }
        across = 100 * (row.risk if row.risk is not None else row.closure)
        axes.errorbar(
            across,
            row.value,
            _SURE * row.standard_error,
            fmt=_MARKERS[row.kind],
            label=row.name.lstrip("_") or "–",
            **look,
        )
    if result.risk_limit is not None:
        axes.axvline(
            100 * result.risk_limit,
            color=style.GREY,
            ls="--",
            lw=1,
            label=f"Limit of {percent(result.risk_limit)}",
        )
    axes.set_xlim(0, min(max(axes.get_xlim()[1], 1.0), 100))
    axes.set_xlabel(
        style.wrap(
            f"Chance of breaching the limit, {_when(result)} (%)" if limited else "Chance of closure (%)", 90
        )
    )
    axes.set_ylabel(style.wrap(money_label(result._case, "Expected present value"), 36))
    style.legend(canvas)


def section(result: RulesResult) -> Section:
    case, each = result._case, _period(result)
    values: list[list[Cell]] = [
        [
            r.name,
            supported(r.value, r.standard_error / 10),
            r.standard_error,
            r.behind,
            r.behind_error,
            r.mean_yield,
            r.yield_variation,
        ]
        for r in result.rows
    ]
    columns = [
        "Rule",
        money_label(case, "Present value"),
        "Standard error",
        "Behind the best",
        "Its standard error",
    ]
    columns += [f"Catch {per_time(case)}", "Its variation"]
    chances: list[list[Cell]] = [
        [r.name, r.closure, r.closure_once, r.risk_average, r.risk_once, r.risk_worst, r.constraint_broken]
        for r in result.rows
    ]
    heads = [
        "Rule",
        "Closed, on average",
        "Closed at least once",
        "Limit breached, on average",
        "At least once",
    ]
    heads += [f"In the worst {each}", "Constraint broken"]
    window, end = (
        duration(case, result.window or 0.0),
        f"over {duration(case, result.horizon)}" if result.horizon else "for ever",
    )
    terms = joined(
        f"Every rule meets the same {result.paths:,} paths, from the seed {result.seed}."
        if result.paths > 1
        else "Nothing is random, so there is one path.",
        f"Each path has its own {listing(result.drawn)}, which no rule knows." if result.drawn else "",
        f"Values are earned {end}. Catches and chances are counted each {each}, for {window}.",
        f"The variation is the mean change in the catch from one {each} to the next, over its mean.",
        f"The limit is {result.limit}."
        if result.limit
        else "No limit could be set from unfished stocks; give `limit`.",
    )
    chosen: list[list[Cell]] = [
        [r.name, name, level] for r in result.rows for name, level in r.parameters.items()
    ]
    blocks: list[Block] = [
        Figure(
            "value_risk",
            "Value against risk." + " Bars reach two standard errors either way." * (result.paths > 1),
            lambda c: _draw(c, result),
        ),
        Table("rules", "What each rule earns and catches.", columns, values, 4),
        Table("risks", "The chances of closure, and of breaching the limit.", heads, chances, 3),
        Paragraph(terms, "note"),
        *[Table("tuned", "The values found by tuning.", ("Rule", "Name", "Value"), chosen, 4)] * bool(chosen),
    ]
    return Section("Harvest rules", blocks)
