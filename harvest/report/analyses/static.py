"""The static optimum in words and tables, and profit over the efforts with the printed and true optima."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from harvest.case.access import layout_of, own_states, spec_of
from harvest.report.analyses import economics
from harvest.report.shared import families, safety, style
from harvest.report.shared.document import Block, Figure, Finding, Paragraph, Section, Shown, Table
from harvest.report.shared.meaning import denoised, efforts_harvest, escapement, speaks_of_money
from harvest.report.shared.phrases import (
    all_called,
    cell,
    controls_called,
    earnings,
    effort_called,
    extinction,
    levels,
    noun,
    points_table,
    the_stocks,
)
from harvest.report.shared.units import amount, label, money, money_label, period, unit
from harvest.report.shared.words import groups, joined, listing, number, without_noise
from harvest.results import is_added

if TYPE_CHECKING:
    from harvest.model.batch import Array
    from harvest.optimal.static.result import StaticBound, StaticResult, Surface
    from harvest.published.result import Claim
    from harvest.study.run import Results


_MARK: style.Look = {"linestyle": "none", "clip_on": False, "markeredgewidth": 1.0}
_OPTIMUM = {**_MARK, "marker": "*", "markersize": 15, "color": style.YELLOW, "mec": style.INK, "zorder": 6}
_PRINTED = {**_MARK, "marker": "X", "markersize": 9, "color": style.RED, "mec": "white", "zorder": 7}
_CRITICAL = {**_MARK, "marker": "o", "markersize": 5, "color": "white", "mec": style.INK, "zorder": 5}


def _setting(result: StaticResult, name: str) -> str:
    case, value = result._case, result.efforts[name]
    level = amount(case, name, value, 6) if value else "zero"
    limit = "its limit of " if f"{name}.max" in result.binding else ""
    return f"{effort_called(case, name)} at {limit}{level}"


def _settings(result: StaticResult) -> Iterator[str]:
    for name, members in groups(result.efforts).items():
        family = levels(result._case, {member: result.efforts[member] for member in members})
        yield family if len(members) > 1 else _setting(result, name)


def _leaving(result: StaticResult) -> str:
    case = result._case
    left = escapement(case, result.state, result.efforts) if any(result.efforts.values()) else None
    return (
        "" if left is None else f", which leaves {amount(case, case.states[0], left, 6)} each {period(case)}"
    )


def _endless(result: StaticResult) -> bool:
    """Whether the profit is approached only as a stock vanishes, or as something grows without limit."""
    return bool(result.vanishing) or (result.attained is False and "stability" not in result.binding)


def _proved(result: StaticResult) -> bool:
    return bool(result.bound and result.bound.closed)


def _rivals(result: StaticResult) -> str:
    """The equilibria that the optimum was chosen from. A limit rules some out even if it does not bind."""
    spec = spec_of(result._case)
    every = len(own_states(result._case)) > 1 and (not spec.static or spec.static.coexist)
    limited = spec.constraints or any(
        s.min not in (0, -np.inf) or s.max < np.inf for s in spec.states.values()
    )
    which = "constraints" if len(spec.plain_constraints) == len(spec.constraints) else "lasting constraints"
    kept = listing([f"keeps every {noun(result._case)}"] * every + [f"meets the {which}"] * bool(limited))
    return f"stable equilibrium that {kept}" if kept else "stable equilibrium"


def _region(result: StaticResult, bound: StaticBound) -> str:
    spec = spec_of(result._case)
    limits = {
        name: (item.min, item.max) for table in (spec.states, spec.efforts) for name, item in table.items()
    }
    ranges = [
        joined(
            name, f"from {number(low)}" * (low != limits[name][0]), f"up to {number(high)}" * (high < np.inf)
        )
        for name, (low, high) in bound.region.items()
        if (low, high) != limits[name] and not is_added(name)
    ]
    return f"at any allowed {controls_called(result._case)}" + (
        f", with {listing(ranges, most=len(ranges))}" if ranges else ""
    )


def _unbeaten(result: StaticResult) -> str:
    if not (bound := result.bound) or not bound.closed:
        return f"no {_rivals(result)} was found to do better"
    gap, share = bound.gap or 0.0, (bound.gap or 0.0) / (abs(result.profit or 0.0) or np.nan)
    margin = f"{number(round(100 * share, 8), 2)}%" if share < 1e-4 else money(result._case, gap, flow=True)
    return f"no {_rivals(result)} does better by more than {margin}, {_region(result, bound)}"


def _grounds(result: StaticResult) -> str:
    """What is known of the equilibria that no scan met."""
    if (bound := result.bound) and bound.closed:
        return f"Interval arithmetic proves that {_unbeaten(result)}."
    doubt = "That the optimum is global rests on scans, which can miss a narrow peak."
    if not bound or not np.isfinite(bound.upper):
        return doubt
    most = money(result._case, bound.upper, flow=True)
    return f"{doubt} No {_rivals(result)} earns more than about {most}, {_region(result, bound)}."


def decision(result: StaticResult) -> str:
    case, profit = result._case, result.profit or 0.0
    settings, flow = listing(_settings(result)), money(case, profit, flow=True)
    if result.vanishing:
        lost = all_called(case, result.vanishing)
        return (
            f"No best constant {controls_called(case)} was found that keeps every {noun(case)}. "
            f"Profit approaches {flow} only as {lost} vanishes, with {settings}."
        )
    if _endless(result):
        return joined(
            f"No best constant {controls_called(result._case)} was found.",
            f"Profit approaches {flow} in a limit, beyond {settings}.",
        )
    if not any(result.efforts.values()) and profit <= 0 and efforts_harvest(case):
        if _proved(result):
            return f"Do not harvest, for a profit of {flow}: {_unbeaten(result)}."
        return f"Do not harvest: no allowed constant effort was found to do better than {flow}."
    text = f"Hold {settings}{_leaving(result)}. This {earnings(case, profit)}, and {_unbeaten(result)}."
    if denoised(case, "profit", profit) < 0 and speaks_of_money(case):
        text = f"At best, hold {settings}. Even this {earnings(case, profit)}; {_unbeaten(result)}."
    return joined(text, extinction(case, result.extinct))


def long_run(result: StaticResult) -> str:
    case = result._case
    held = [f"'{name}'" for name in result.binding if name in spec_of(case).constraints]
    binding = f"The constraint{'s' * (len(held) > 1)} {listing(held)} bind{'s' * (len(held) == 1)}."
    # The stocks settle only at a stable point, and only if they start within its reach.
    drawn = result.stability == "stable" and not (result.safety and result.safety.reached is False)
    subject = the_stocks(case, "settle", "settles") if drawn else "The equilibrium is"
    settled = f"{subject} at {levels(case, result.state)}."
    return joined(settled, binding if held else "")


def summary(result: StaticResult) -> list[str]:
    risk = safety.sentences(result._case, result.safety, from_start=True)
    return [decision(result), long_run(result), risk]


def leading(results: Results) -> list[Finding]:
    result = results["static"]
    risk = safety.sentences(results.case, result.safety, from_start=True, brief=True)
    catch, note = economics.landings(results, "MEY"), joined(*result.notes)
    return [
        (f"{noun(results.case).title()}s", long_run(result)),
        ("Catch", catch),
        ("Note", note),
        ("Safety", risk),
    ]


def beside(results: Results, lead: str | None) -> list[Finding]:
    result = results["static"]
    case, profit = result._case, result.profit or 0.0
    if _endless(result) or result.extinct or not any(result.efforts.values()):
        return [("Static", decision(result))]
    edge = ", on the edge of stability" if "stability" in result.binding else ""
    efforts, earned = levels(case, result.efforts), earnings(case, profit, 4)
    return [("Static", f"The best stable equilibrium found has {efforts} and {earned}{edge}.")]


def _profit_line(axes: Any, result: StaticResult, name: str, cut: tuple[Array, Array, Any]) -> None:
    """Profit along one effort, from its levels, profits and feasibility."""
    level, profit, feasible = cut
    at = int(np.searchsorted(level, result.efforts[name]))
    level, profit = np.insert(level, at, result.efforts[name]), np.insert(profit, at, result.profit or 0.0)
    feasible = np.insert(feasible, at, True).astype(bool)
    allowed = style.parted(level, np.where(feasible, profit, np.nan))
    axes.plot(*allowed, color=style.BLUE, label="Stable equilibrium")
    if np.isfinite(profit[~feasible]).any():
        touching = ~feasible | np.roll(~feasible, 1) | np.roll(~feasible, -1)
        rest = style.parted(level, np.where(touching, profit, np.nan))
        axes.plot(*rest, "--", color=style.GREY, linewidth=1.2, label="Unstable or ruled out", zorder=1)
    axes.plot(result.efforts[name], result.profit, label="Optimum", **_OPTIMUM)
    axes.set_xlabel(style.axis(result._case, name))
    axes.set_ylabel(style.wrap(money_label(result._case, "Profit", flow=True), 36))


def _mark_claim(axes: Any, claim: Claim, name: str) -> None:
    level, profit = claim.outcome.efforts[name], claim.outcome.profit
    axes.plot(level, profit, label="Printed optimum", **_PRINTED)
    printed = float(claim.printed_profit) if claim.printed_profit else None
    if printed is not None and profit is not None and abs(printed - profit) > 1e-3 * abs(profit):
        axes.plot([level, level], [profit, printed], ":", color=style.RED, linewidth=1.2)
        axes.plot(level, printed, marker="o", color="white", mec=style.RED, mew=1.5, linestyle="none")
        for value, text in ((printed, "printed"), (profit, "recomputed")):
            offset = {"xytext": (-8, 3), "textcoords": "offset points", "ha": "right", "fontsize": 8.5}
            axes.annotate(f"{text} {number(value)}", (level, value), color=style.RED, **offset)


def _map(figure: Any, axes: Any, result: StaticResult, surface: Surface, claim: Claim | None) -> list[Any]:
    from matplotlib.patches import Patch, Rectangle

    (first, across), (second, up) = surface.efforts.items()
    profit, extra = np.where(surface.feasible, surface.profit, np.nan).T, []
    axes.grid(False)
    axes.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
    if np.isfinite(profit).sum() > 3 and np.nanmax(profit) > np.nanmin(profit):
        filled = axes.contourf(across, up, profit, levels=10, cmap="Blues")
        bar = figure.colorbar(filled, ax=axes, pad=0.04, aspect=28)
        bar.outline.set_visible(False)
        bar.ax.set_title("Profit", fontsize=8.5)
    if not surface.feasible.all():
        look: style.Look = {
            "facecolor": "white",
            "edgecolor": "#b8c0c9",
            "hatch": "////",
            "lw": 0,
            "zorder": 0,
        }
        axes.add_artist(Rectangle((0, 0), 1, 1, transform=axes.transAxes, **look))
        extra.append(Patch(label="No stable, allowed equilibrium found", **look))

    def mark(efforts: Mapping[str, float], **look: Any) -> None:
        if across[0] <= efforts[first] <= across[-1] and up[0] <= efforts[second] <= up[-1]:
            axes.plot(efforts[first], efforts[second], **look)

    for point in result.critical_points if len(result.efforts) == 2 else ():
        if point.feasible and not point.optimal:
            mark(point.efforts, label="Critical point", **_CRITICAL)
    mark(result.efforts, label="Optimum", **_OPTIMUM)
    if claim:
        mark(claim.outcome.efforts, label="Printed optimum", **_PRINTED)
    axes.set_xlabel(style.axis(result._case, first, 36))
    axes.set_ylabel(style.axis(result._case, second, 36))
    return extra


def _close_up(axes: Any, result: StaticResult, surface: Surface, claim: Claim, name: str) -> None:
    """Profit between the printed and the true optimum, which differ in the effort `name` alone."""
    along = list(surface.efforts).index(name)
    other, level = list(surface.efforts)[1 - along], surface.efforts[name]
    line = int(np.argmin(np.abs(surface.efforts[other] - result.efforts[other])))
    ends = sorted((claim.outcome.efforts[name], result.efforts[name]))
    reach = max(2 * (ends[1] - ends[0]), 0.1 * (level[-1] - level[0]))
    near = (level >= ends[0] - reach) & (level <= ends[1] + reach)
    profit, feasible = (
        np.take(grid, line, axis=1 - along)[near] for grid in (surface.profit, surface.feasible)
    )
    _profit_line(axes, result, name, (level[near], profit, feasible))
    _mark_claim(axes, claim, name)
    offset = {"xytext": (0, 11), "textcoords": "offset points", "ha": "center", "fontsize": 8.5}
    axes.annotate(number(result.profit), (result.efforts[name], result.profit), **offset)
    axes.set_title(f"Close up, at {other} = {number(result.efforts[other])}")
    axes.locator_params(axis="x", nbins=4)
    axes.margins(0.08)


def _profit_figure(result: StaticResult, claim: Claim | None) -> list[Figure]:
    surface = result._surface
    if surface is None:
        return []
    names = list(surface.efforts)
    moved = [
        n for n, e in result.efforts.items() if claim and not np.isclose(claim.outcome.efforts[n], e, 1e-6, 0)
    ]
    on_grid = [n for n in names if np.isclose(surface.efforts[n], result.efforts[n], 1e-6, 0).any()]
    close_up = (
        len(names) == 2 and len(moved) == 1 and moved[0] in names and set(names) - set(moved) <= set(on_grid)
    )

    def draw(figure: Any) -> None:
        extra = []
        if len(names) == 1:
            axes = figure.subplots()
            cut = (surface.efforts[names[0]], surface.profit, surface.feasible)
            _profit_line(axes, result, names[0], cut)
            if claim:
                _mark_claim(axes, claim, names[0])
        elif close_up and claim:
            left, right = figure.subplots(1, 2, width_ratios=(1.1, 1))
            extra = _map(figure, left, result, surface, claim)
            left.set_title("All efforts")
            left.locator_params(nbins=4)
            _close_up(right, result, surface, claim, moved[0])
        else:
            extra = _map(figure, figure.subplots(), result, surface, claim)
        style.legend(figure, extra)

    caption = f"Profit at equilibrium for each constant {controls_called(result._case)}."
    caption += " All those drawn are stable and allowed." if surface.feasible.all() else ""
    if len(result.efforts) > len(names):
        caption += f" The other {controls_called(result._case, plural=True)} are at their optimum."
    return [Figure("profit", caption, draw, height=3.5 if len(names) == 1 else 4.2)]


def _spectrum(result: StaticResult) -> Table:
    kind = layout_of(result._case).kind
    rows = [
        (rank, value.real, value.imag, *[abs(value)] * (kind == "discrete"))
        for rank, value in enumerate(without_noise(result.eigenvalues), 1)
    ]
    columns = ("Rank", "Real part", "Imaginary part", *["Modulus"] * (kind == "discrete"))
    name = {"discrete": "Multipliers", "delay": "The rightmost characteristic roots"}.get(kind, "Eigenvalues")
    return Table("eigenvalues", f"{name} at the optimum.", columns, rows, show="folded")


def section(result: StaticResult, claim: Claim | None = None) -> Section:
    case, profit = result._case, money_label(result._case, "Profit", flow=True)
    found, flow = {**result.efforts, **result.state}, money_label(case, "", flow=True).strip(" ()")
    values = [(label(case, n), n, cell(case, n, v), unit(case, n)) for n, v in found.items()]
    values.append(("Profit", "profit", cell(case, "profit", result.profit or 0.0), flow))
    blocks: list[Block] = [
        *_profit_figure(result, claim),
        *families.profile(case, {"Optimum": found}, "Each family at the optimum."),
        Table("optimum", "The static optimum.", ("Quantity", "Name", "Value", "Unit"), values, digits=8),
        Paragraph(_grounds(result)),
    ]
    if result.marginal_values:
        caption = "The limits that bind, and the profit gained by easing each by one unit."
        margins = [*result.marginal_values.items()]
        blocks.append(Table("binding", caption, ("Limit", "Marginal value"), margins))
    if len(result.critical_points) > 1:
        rows = [
            (
                (p.place, "optimum" if p.optimal else p.kind),
                p.state,
                p.efforts,
                (p.profit, p.stability, p.feasible, Shown(p.kkt_residual, number(p.kkt_residual, 1))),
            )
            for p in result.critical_points
        ]
        headings = (("Place", "Kind"), (profit, "Stability", "Feasible", "KKT residual"))
        caption = "Critical points found: inside the range allowed, on its edges and at its corners."
        blocks.append(points_table(case, "critical_points", caption, headings, rows))
    blocks += [*safety.blocks(case, result.safety), _spectrum(result)]
    return Section("The most profitable equilibrium", blocks)
