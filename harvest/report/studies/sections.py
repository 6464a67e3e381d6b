"""Sweeps and uncertainty in words and tables."""

from __future__ import annotations

import collections
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from harvest.case.access import spec_of
from harvest.report.document import Block, Cell, Paragraph, Section, Table
from harvest.report.sections.shared import effort_called, joined, levels
from harvest.report.studies import figures
from harvest.report.words import assignments, count, listing, money, money_label, number, percent
from harvest.study.sweep import SweepResult

if TYPE_CHECKING:
    from collections.abc import Mapping

    from harvest.study.uncertainty import Exposure, UncertaintyResult


def _between(low: float, high: float) -> str:
    return (
        f"stays at {number(low)}"
        if number(low) == number(high)
        else f"runs from {number(low)} to {number(high)}"
    )


def _sweep_summary(result: SweepResult) -> list[str]:
    case, columns, static = result._case, result._columns, result.optimum == "static"
    *_, earned, status, regime, _ = columns.values()
    best, verified = int(np.nanargmax(earned)), int((status == "verified").sum())
    where = assignments({name: columns[name][best] for name in result.varied})
    subject = "the optimal profit" if static else "the present value"
    spans = [
        f"{effort_called(case, name)} {_between(np.nanmin(columns[name]), np.nanmax(columns[name]))}"
        for name in case.efforts
    ]
    kinds = collections.Counter(regime[status != "failed"])
    tally = listing(
        f"{(kind or 'nothing').replace(' ', ' + ')} at {count(n, 'point')}" for kind, n in kinds.most_common()
    )
    highest = f", and is highest at {where}" if np.nanmax(earned) > np.nanmin(earned) else ""
    return [
        f"Over {count(len(earned), 'point')} in {listing(result.varied)}, {subject} "
        f"{_between(np.nanmin(earned), np.nanmax(earned))}{highest}. "
        + ("Every point is verified." if verified == len(earned) else f"Verified: {verified:,} of them."),
        f"{'At the optimum' if static else 'In the long run'}, {listing(spans)}.",
        f"{'What binds' if static else 'The long run'}: {tally}." if len(kinds) > 1 else "",
    ]


def _rows(columns: Mapping[str, Any]) -> list[list[Cell]]:
    cells = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    return [[None if isinstance(cell, float) and math.isnan(cell) else cell for cell in row] for row in cells]


def _sweep_blocks(result: SweepResult) -> list[Block]:
    caption = f"The {result.optimum} optimum at each point."
    caption += " Efforts and stocks are those of the long run." if result.optimum == "dynamic" else ""
    rows = _rows(result._columns)
    table = Table("rows", caption, list(result._columns), rows, show="open" if len(rows) <= 12 else "folded")
    return [figures.sweep_figure(result), table]


def _chance(share: float) -> str:
    return "none" if share == 0 else "all" if share == 1 else percent(share, 3 if share > 0.99 else 2)


def _uncertainty_summary(result: UncertaintyResult) -> list[str]:
    case, nominal, robust = result._case, result.nominal, result.robust
    assert nominal and result.risk_limit is not None
    losses = {"a stock": nominal.stock_lost, "its stability": nominal.unstable}
    loss = " or ".join(name for name, share in losses.items() if share or not nominal.risk)
    risk = f"The nominal optimum loses {loss} in {_chance(nominal.risk)} of {result.samples:,} samples"
    risk += (
        f", and breaks a constraint in {_chance(nominal.constraint_broken)}."
        if nominal.constraint_broken
        else "."
    )
    advice = f"No constant effort was found that keeps the risk within {percent(result.risk_limit)}."
    if robust:
        advice = (
            f"Within a risk of {percent(result.risk_limit)}, the best constant effort is "
            f"{levels(case, robust.efforts)}: it can expect {money(case, robust.profit.mean, 4, flow=True)}, "
            f"against {number(nominal.profit.mean)} for the nominal optimum."
        )
    spans = [f"{effort_called(case, name)} {_between(i.low, i.high)}" for name, i in result.efforts.items()]
    spans += [f"the profit {_between(result.profit.low, result.profit.high)}"] if result.profit else []
    spread = f"Over the middle 90% of the samples' own optima, {listing(spans)}." if spans else ""
    return [joined(risk, advice), spread]


def _exposure_row(name: str, held: Exposure) -> list[Cell]:
    profit = held.profit
    shares = (held.stock_lost, held.unstable, held.constraint_broken)
    return [name, *held.efforts.values(), profit.mean, profit.low, profit.high, *shares]


def _uncertainty_blocks(result: UncertaintyResult) -> list[Block]:
    case, table = result._case, spec_of(result._case).uncertainty
    assert table
    profit = money_label(case, "Profit", flow=True)
    held = {"Nominal optimum": result.nominal, "Best within the risk": result.robust}
    columns = ["Policy", *case.efforts, money_label(case, "Expected profit", flow=True), "5th percentile"]
    columns += ["95th percentile", "P(stock lost)", "P(unstable)", "P(constraint broken)"]
    spans = [*result.efforts.items(), *([(profit, result.profit)] if result.profit else [])]
    intervals: list[list[Cell]] = [[name, i.mean, i.low, i.median, i.high] for name, i in spans]
    laws: list[list[Cell]] = [
        [name, case.parameters.get(name), d.distribution, d.mean, d.sd, d.mode, d.min, d.max]
        for name, d in table.parameters.items()
    ]
    samples = {**result._columns, "fate of the nominal optimum": result._fates}
    return [
        *figures.risk_figure(result),
        Table(
            "policies",
            "Constant efforts, held in every sample.",
            columns,
            [_exposure_row(n, e) for n, e in held.items() if e],
            4,
        ),
        Paragraph(
            "Where a stock or stability is lost, the profit is that of the stable equilibrium which is left; "
            "without one, nothing is earned and any loss is still borne.",
            "note",
        ),
        Table(
            "intervals",
            "The optimum, were each sample's parameters known.",
            ("Quantity", "Mean", "5th percentile", "Median", "95th percentile"),
            intervals,
            4,
        ),
        *figures.samples_figure(result),
        Table(
            "distributions",
            f"The uncertain parameters, sampled independently with the seed {result.seed}.",
            ("Parameter", "Nominal", "Distribution", "Mean", "SD", "Mode", "Min", "Max"),
            laws,
        ),
        Table("samples", "Each sample and its own optimum.", list(samples), _rows(samples), show="file"),
    ]


def summary(result: SweepResult | UncertaintyResult) -> list[str]:
    texts = _sweep_summary(result) if isinstance(result, SweepResult) else _uncertainty_summary(result)
    return list(filter(None, texts))


def section(result: SweepResult | UncertaintyResult) -> Section:
    if isinstance(result, SweepResult):
        return Section("Sweep", _sweep_blocks(result))
    return Section("Uncertainty and risk", _uncertainty_blocks(result))
