"""Uncertain parameters: the risk of the optimum, the best effort within a risk, and the samples' fates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from harvest.case.access import spec_of
from harvest.report.shared import style
from harvest.report.shared.document import Block, Cell, Figure, Paragraph, Section, Table
from harvest.report.shared.meaning import denoised
from harvest.report.shared.phrases import between, chance, effort_called, levels, noun, rows_of
from harvest.report.shared.units import money, money_label
from harvest.report.shared.words import count, groups, joined, listing, number, percent

if TYPE_CHECKING:
    from harvest.study.uncertainty import Exposure, UncertaintyResult


_POLICIES = (("Nominal optimum", "s", style.YELLOW), ("Best within the risk", "D", style.GREEN))
_ON_TOP = {"clip_on": False, "zorder": 5}
_FATES = {
    "safe": ("Stays safe", style.BLUE, "o"),
    "breaks a constraint": ("Breaks a constraint", style.PURPLE, "s"),
    "tips to another state": ("Tips to another state", style.INK, "v"),
    "unstable": ("Loses stability", style.ORANGE, "^"),
    "stock lost": ("Loses a {}", style.RED, "x"),
}


def _risk(result: UncertaintyResult, nominal: Exposure) -> str:
    losses = {f"a {noun(result._case)}": nominal.stock_lost, "its stability": nominal.unstable}
    loss = " or ".join(name for name, share in losses.items() if share or not nominal.risk)
    risk = f"The nominal optimum loses {loss} in {chance(nominal.risk)} of {result.samples:,} samples"
    broken = nominal.constraint_broken
    return risk + (f", and breaks a constraint in {chance(broken)}." if broken else ".")


def _advice(result: UncertaintyResult, nominal: Exposure) -> str:
    case, robust, limit = result._case, result.robust, percent(result.risk_limit or 0.0, 4)
    if robust is None:
        return f"No constant effort was found that keeps the risk within {limit}."
    error = denoised(case, "profit", robust.standard_error or 0.0)
    expected = money(case, robust.profit.mean, 4, flow=True) + f" (standard error {number(error, 2)})" * bool(
        error
    )
    usual, fresh = denoised(case, "profit", nominal.profit.mean), result.fresh_risk
    return joined(
        f"Within a risk of {limit}, the best constant effort found is {levels(case, robust.efforts)}: it can "
        f"expect {expected}, against {number(usual)} for the nominal optimum.",
        "" if fresh is None else f"That effort goes wrong in {chance(fresh)} of a fresh sample.",
        "Only what is earned at an equilibrium is counted." if nominal.unstable or robust.unstable else "",
    )


def _spread(result: UncertaintyResult) -> str:
    case, (*_, statuses, _, _) = result._case, result._columns.values()
    if result.profit is None:
        return "No sample's own optimum was verified."
    spans = []
    for name, members in groups(result.efforts).items():
        low, high = min(result.efforts[m].low for m in members), max(result.efforts[m].high for m in members)
        called = effort_called(case, name) if len(members) == 1 else f"{name}, over its members,"
        spans.append(f"{called} {between(case, name, low, high)}")
    spans.append(f"the profit {between(case, 'profit', result.profit.low, result.profit.high)}")
    rest = int((statuses != "verified").sum())
    return joined(
        f"Over the middle 90% of the samples' own optima, {listing(spans)}.",
        f"That leaves out {count(rest, 'sample')} with no verified optimum." if rest else "",
        "" if result.bounded else "Each is the best found by scans, which can miss a narrow peak.",
    )


def summary(result: UncertaintyResult) -> list[str]:
    assert result.nominal
    return [joined(_risk(result, result.nominal), _advice(result, result.nominal)), _spread(result)]


def _risk_figure(result: UncertaintyResult) -> list[Figure]:
    case, profile, limit = result._case, result._profile, result.risk_limit or 0.0
    if profile is None:
        return []

    def draw(figure: Any) -> None:
        money, risk = figure.subplots(1, 2, sharex=True)
        money.plot(profile.levels, profile.profit, color=style.BLUE)
        risk.plot(profile.levels, 100 * profile.risk, color=style.RED)
        risk.axhline(100 * limit, color=style.GREY, ls="--", lw=1, label=f"Limit of {percent(limit)}")
        for (text, marker, colour), held in zip(_POLICIES, (result.nominal, result.robust), strict=True):
            if held:
                look = {"color": colour, "mec": style.INK, "ms": 7, "label": text, **_ON_TOP}
                level = held.efforts[profile.effort]
                money.plot(level, held.profit.mean, marker, **look)
                risk.plot(level, 100 * (held.risk + held.constraint_broken), marker, **look)
        money.set_title(style.wrap(money_label(case, "Expected profit", flow=True), 44))
        risk.set_title("Risk (%)")
        for axes in (money, risk):
            axes.set_xlabel(style.axis(case, profile.effort))
            axes.locator_params(axis="x", nbins=5)
        style.legend(figure)

    caption = f"Expected profit and risk as {profile.effort} varies."
    caption += " Only the marked points are checked."
    if len(case.efforts) > 1 and result.robust:
        caption += " On the curves the other efforts are at their best within the risk."
    return [Figure("risk", caption, draw, 3.2)]


def _samples_figure(result: UncertaintyResult) -> list[Figure]:
    """The parameters that best tell the samples that go wrong from the rest."""
    case, columns, fates = result._case, result._columns, np.array(result._fates)
    names = list(columns)[: list(columns).index(case.efforts[0])]
    *_, earned, _, _, _ = columns.values()
    wrong = (fates != "safe").astype(float)
    telling = wrong if np.ptp(wrong) else np.nan_to_num(earned)
    names.sort(key=lambda name: -abs(np.cov(np.argsort(np.argsort(columns[name])), telling)[0, 1]))

    def draw(figure: Any) -> None:
        grid = style.row(figure, len(names[:3]), sharey=True)
        for axes, name in zip(grid, names, strict=False):
            for fate, (text, colour, marker) in _FATES.items():
                if len(rows := np.flatnonzero(fates[:512] == fate)):
                    values = columns[name][rows]
                    axes.plot(
                        values,
                        earned[rows],
                        marker,
                        color=colour,
                        ms=3.2,
                        mew=0.8,
                        label=text.format(noun(case)),
                    )
            axes.set_xlabel(style.axis(case, name, 28))
            axes.locator_params(axis="x", nbins=4)
        grid[0].set_ylabel(style.wrap(money_label(case, "Optimal profit", flow=True), 30))
        style.legend(figure)

    caption = (
        "Each sample's own optimal profit, marked by what becomes of the nominal optimum in that sample."
    )
    return [Figure("samples", caption, draw, 3.1)]


def _exposure_row(name: str, held: Exposure) -> list[Cell]:
    profit = held.profit
    shares = (held.stock_lost, held.unstable, held.constraint_broken)
    return [name, *held.efforts.values(), profit.mean, profit.low, profit.high, *shares]


def section(result: UncertaintyResult) -> Section:
    case, table = result._case, spec_of(result._case).uncertainty
    profit = money_label(case, "Profit", flow=True)
    held = {"Nominal optimum": result.nominal, "Best within the risk": result.robust}
    columns = ["Policy", *case.efforts, money_label(case, "Expected profit", flow=True), "5th percentile"]
    columns += ["95th percentile", f"P({noun(case)} lost)", "P(unstable)", "P(constraint broken)"]
    spans = [*result.efforts.items(), *([(profit, result.profit)] if result.profit else [])]
    intervals: list[list[Cell]] = [[name, i.mean, i.low, i.median, i.high] for name, i in spans]
    laws: list[list[Cell]] = [
        [name, case.parameters.get(name), d.distribution, d.mean, d.sd, d.mode, d.min, d.max]
        for name, d in (table.parameters.items() if table else ())
        if name not in result._joint
    ]
    for name in result._joint:
        own = result._columns[name]
        moments = [own.mean(), own.std(ddof=1), None, own.min(), own.max()]
        laws.append([name, case.parameters.get(name), "joint draws", *moments])
    samples = {**result._columns, "fate of the nominal optimum": result._fates}
    policies = [_exposure_row(name, exposure) for name, exposure in held.items() if exposure]
    losses = (
        f"Where a {noun(case)} or stability is lost, the profit is that of the stable equilibrium which is "
        "left; without one, nothing is earned and any loss is still borne."
    )
    quantiles = ("Quantity", "Mean", "5th percentile", "Median", "95th percentile")
    seeded = f"The uncertain parameters, sampled independently with the seed {result.seed}"
    seeded += ", but for the joint draws." if result._joint else "."
    keys = ("Parameter", "Nominal", "Distribution", "Mean", "SD", "Mode", "Min", "Max")
    blocks: list[Block] = [
        *_risk_figure(result),
        Table("policies", "Constant efforts, held in every sample.", columns, policies, 4),
        Paragraph(losses, "note"),
        Table("intervals", "The optimum, were each sample's parameters known.", quantiles, intervals, 4),
        *_samples_figure(result),
        Table("distributions", seeded, keys, laws),
        Table("samples", "Each sample and its own optimum.", list(samples), rows_of(samples), show="file"),
    ]
    return Section("Uncertainty and risk", blocks)
