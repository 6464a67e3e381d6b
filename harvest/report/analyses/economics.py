"""The appraisal: reference points, policies, taxes and elasticities, and the charts of each."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from harvest.case.access import own_states, spec_of
from harvest.economics.result import Elasticity
from harvest.economics.roles import roles_of
from harvest.report.shared import families, style
from harvest.report.shared.document import Block, Bullets, Figure, Finding, Section, Table
from harvest.report.shared.meaning import efforts_harvest, speaks_of_money
from harvest.report.shared.phrases import called, controls_called, noun, points_table
from harvest.report.shared.units import (
    axis_label,
    label,
    money,
    money_label,
    per_time,
    time_label,
    titled,
    with_unit,
)
from harvest.report.shared.words import (
    abridged,
    capital,
    groups,
    joined,
    listing,
    number,
    percent,
    sentence,
    supported,
)

if TYPE_CHECKING:
    from harvest.case.case import Case
    from harvest.economics.result import Curves, EconomicsResult, PointName, PolicyOutcome
    from harvest.model.batch import Array
    from harvest.study.run import Results


# Shapes differ so that points can be told apart in grey print, and sizes so that none hides another.
_POINTS = {
    "no harvest": ("o", "white", 11),
    "MSY": ("^", style.GREEN, 12),
    "MEY": ("s", style.YELLOW, 7.5),
    "discounted optimum": ("D", style.SKY, 6.5),
    "open access": ("v", style.RED, 6.5),
    "current effort": ("o", style.INK, 4.5),
}
_PATHS = ("dynamic optimum", "static optimum", "current effort")
_LINES = ((style.BLUE, "-"), (style.PURPLE, "--"), (style.INK, ":"))
_BARS = 12
_END = 1e-4  # the relative error of a best end, which may lie on a flat peak
_READ = 1e-3  # the relative error of a time that is read between those of the optimal path
_TIED = 1e-5  # elasticities that differ by less, relatively, cannot be ranked


def gain(result: EconomicsResult) -> str:
    """What the best policy adds to the simpler ones."""
    case = result._case
    values = {p.name: p.value for p in result.policies if p.value is not None and p.feasible}
    leader = next((name for name in ("dynamic optimum", "best constant effort") if name in values), None)
    if leader is None:
        return ""
    current = next((p for p in result.policies if p.name == "current effort" and p.value is not None), None)
    constant = values.get("best constant effort") if leader == "dynamic optimum" else None
    worded = roles_of(case).worded
    rivals = {worded("the best constant effort found"): constant}
    # With no value in the case, the "current" effort is only the least allowed.
    if current and any(effort.value for effort in spec_of(case).efforts.values()):
        breach = "" if current.feasible else " (which is infeasible)"
        rivals = {worded(f"the current effort{breach}"): current.value} | rivals
    best, parts = values[leader], []
    for name, value in rivals.items():
        if value is not None and abs(best - value) <= 1e-7 * abs(best):
            parts.append(f"the same as {name}")
        elif value is not None:
            share = f" ({percent(abs(best - value) / value)})" if value > 0.1 * abs(best) else ""
            way = "more" if best > value else "less"
            parts.append(f"{money(case, abs(best - value), 4)}{share} {way} than {name}")
    subject = leader if leader == "dynamic optimum" else worded(f"{leader} found")
    return f"From the initial state, the {subject} is worth {listing(parts)}." if parts else ""


def _with_doubt(result: EconomicsResult, text: str) -> str:
    """For a sentence that is shown under another analysis's status."""
    return joined(text, "(The appraisal is unverified.)") if text and result.status != "verified" else text


def landings(results: Results, optimum: PointName) -> str:
    """The catch at the reference point `optimum`. Catches of several stocks may not share a unit."""
    if not (result := results._solved("economics")):
        return ""
    case, catches = result._case, {p.name: p.catch for p in result.reference_points}
    declared = [effort.catch for effort in spec_of(case).accounts.values() if effort.catch is not None]
    single = len(own_states(case)) - len(roles_of(case).fleets) == 1 or (
        len(declared) == 1 and not isinstance(declared[0], dict)
    )
    catch, most = catches.get(optimum), catches.get("MSY")
    if not (single and catch):
        return ""
    share = f", which is {percent(catch / most, 3)} of the maximum sustainable yield" if most else ""
    return _with_doubt(result, f"The long-run catch is {number(catch)} {per_time(case)}{share}.")


def tax(result: EconomicsResult) -> str:
    if not result.taxes:
        return ""
    case, taxes = result._case, result.taxes[0]
    # A landing tax cannot reach an effort that catches nothing.
    by_catch = taxes.landing.keys() == taxes.effort.keys()
    rates = taxes.landing if by_catch else taxes.effort
    if not any(rates.values()) or min(rates.values()) < 0:
        return ""
    kind, per = ("A landing tax", "catch") if by_catch else ("An effort tax", "effort")
    if "tax" in roles_of(case).controls.values():  # the optimum is then itself a tax
        return ""
    several = len(case.efforts) > 1
    named = listing(money(case, rate) + f" on {name}" * several for name, rate in rates.items())
    optimum = "static optimum" if taxes.optimum == "MEY" else taxes.optimum
    return f"{kind} of {named} per unit of {per} would make the {optimum} an equilibrium of open access."


def _gathered(result: EconomicsResult, analysis: str) -> list[Elasticity]:
    """With one row for a family of parameters: that of all its members moved together."""
    found = {item.parameter: item for item in result.elasticities.get(analysis, ())}

    def summed(values: Iterable[float | None]) -> float | None:
        return None if None in (each := list(values)) else sum(filter(None, each))

    rows = [
        Elasticity(
            name,
            summed(found[member].value for member in members),
            {key: summed(found[m].efforts[key] for m in members) for key in found[members[0]].efforts},
        )
        for name, members in groups(found).items()
    ]
    return sorted(rows, key=lambda item: -round(abs(item.value or 0.0), 8))


def _leverage(result: EconomicsResult) -> str:
    for name, subject in (("dynamic", "present value"), ("static", "profit")):
        if (found := _gathered(result, name)) and (top := found[0]).value:
            case, size = result._case, abs(top.value)
            change = f"{'raises' if top.value > 0 else 'lowers'} it by about {number(size, 2)}%"
            step = "1% more" if case.parameters.get(top.parameter, 1) > 0 else "1% further below zero"
            tied = [e.parameter for e in found[1:] if abs(e.value or 0.0) > (1 - _TIED) * size]
            others = f" It is as sensitive to {listing(called(case, name) for name in tied)}." if tied else ""
            return (
                f"The {subject} is most sensitive to {called(case, top.parameter)}: {step} {change}.{others}"
            )
    return ""


def summary(result: EconomicsResult) -> list[str]:
    return [joined(gain(result), tax(result)), _leverage(result)]


def beside(results: Results, lead: str | None) -> list[Finding]:
    result = results["economics"]
    return [("Gain", gain(result))] if lead == "dynamic" else []


def _mark(axes: Any, case: Case, name: str, x: float, y: float) -> None:
    text, (marker, colour, size) = _named(case, name), _POINTS[name]
    look = {"mec": style.INK, "mew": 0.8, "clip_on": False}
    axes.plot(x, y, marker, color=colour, ms=size, label=text, zorder=20 - size, **look)


def _branch(axes: Any, curve: Curves, values: Array, **look: Any) -> None:
    axes.plot(*style.parted(curve.effort, np.where(curve.stable, values, np.nan)), **look)
    if np.isfinite(values[np.logical_not(curve.stable)]).any():
        axes.plot(*style.parted(curve.effort, values), color=look["color"], linestyle=":", linewidth=1.1)


def _living(curve: Curves) -> Curves:
    """Without the efforts beyond the last equilibrium."""
    end = np.flatnonzero(np.isfinite(curve.profit)).max(initial=0) + 2
    return replace(curve, **{key: values[:end] for key, values in vars(curve).items() if values is not None})


def _curves(result: EconomicsResult, name: str, figure: Any) -> None:
    from matplotlib.lines import Line2D

    case, curve = result._case, _living(result._curves[name])
    *left, money = style.row(figure, 1 if curve.catch is None else 2, sharex=True)
    flows = {
        "Revenue": (curve.revenue, style.BLUE, 2.6),
        "Cost": (curve.cost, style.ORANGE, 1.5),
        "Rent": (curve.profit, style.GREEN, 1.5),
    }
    for text, (values, colour, width) in flows.items():
        if values is not None:
            _branch(money, curve, values, color=colour, label=text, linewidth=width)
    money.axhline(0, color=style.GREY, linewidth=0.7)
    money.set_title(money_label(case, "Money" if speaks_of_money(case) else "Payoff", flow=True))
    for axes in left:
        assert curve.catch is not None
        _branch(axes, curve, curve.catch, color=style.INK)
        axes.update_datalim([(curve.effort[0], 0)])
        axes.set_title(with_unit("Sustainable yield", spec_of(case).time_unit and per_time(case)))
    for point in result.reference_points:
        on_curve = point.name == "MEY" or (len(case.efforts) == 1 and point.name != "no harvest")
        at_rest = point.state and point.stability != "cycle"
        if at_rest and on_curve and curve.effort[0] <= point.efforts.get(name, np.inf) <= curve.effort[-1]:
            for axes, value in ((money, point.rent), *((axes, point.catch) for axes in left)):
                if value is not None:
                    _mark(axes, case, point.name, point.efforts[name], value)
    for axes in (*left, money):
        axes.set_xlabel(style.axis(case, name))
        axes.locator_params(axis="x", nbins=5)
    unstable = np.isfinite(curve.profit[np.logical_not(curve.stable)]).any()
    dotted = Line2D([], [], color=style.GREY, linestyle=":", label="Unstable")
    style.legend(figure, [dotted] if unstable else [], 5)


def _drawn(curve: Curves) -> str:
    flows = {"yield": curve.catch, "revenue": curve.revenue, "cost": curve.cost, "rent": curve.profit}
    return capital(listing(name for name, values in flows.items() if values is not None))


def _curves_figure(result: EconomicsResult) -> list[Figure]:
    others = (
        f" The other {controls_called(result._case, plural=True)} are at the static optimum."
        if len(result._case.efforts) > 1
        else ""
    )
    return [
        Figure(
            f"curves{index + 1 if index else ''}",
            f"{_drawn(result._curves[name])} at equilibrium as {name} varies.{others}",
            functools.partial(_curves, result, name),
        )
        for index, name in enumerate(list(result._curves)[:3])
    ]


def _kobe_figure(result: EconomicsResult) -> list[Figure]:
    data = result._kobe
    if data is None:
        return []

    def draw(figure: Any) -> None:
        axes = figure.subplots()
        shown = [name for name in _PATHS if name in data.paths]
        for name, (colour, line) in zip(shown, _LINES, strict=False):
            stock, mortality = data.paths[name]
            kept = style.thin(stock, mortality, most=2000)
            axes.plot(
                stock[kept],
                mortality[kept],
                line,
                color=colour,
                linewidth=1.3,
                label=f"Path: {roles_of(result._case).worded(name)}",
            )
        for name, (x, y) in data.points.items():
            if name != "no harvest" or not _misfit(result._case, name):
                _mark(axes, result._case, name, x, y)
        right, top = max(2.0, axes.get_xlim()[1]), 1.12 * max(1.8, axes.get_ylim()[1])
        bottom = -0.1 * top  # room for the lower captions, beneath every path
        quarters = {
            "Overfished, overfishing": (0, 1, 1, top, "#f8dcc8"),
            "Overfishing": (1, right, 1, top, "#fdf7dc"),
            "Overfished": (0, 1, bottom, 1, "#fdf7dc"),
            "Healthy": (1, right, bottom, 1, "#d9f0e8"),
        }
        for text, (x0, x1, y0, y1, colour) in quarters.items():
            axes.fill_between([x0, x1], y0, y1, color=colour, linewidth=0, zorder=0)
            corner = (0.99 if x0 else 0.01, 0.98 if y0 > 0 else 0.015)
            text = text if x0 or right < 3.5 else ""  # the left quarters are then too narrow for words
            placing = {"ha": "right" if x0 else "left", "va": "top" if y0 > 0 else "bottom"}
            axes.text(*corner, text, transform=axes.transAxes, color="#56616e", fontsize=8.5, **placing)
        axes.axhline(1, color="white", linewidth=1.5, zorder=1)
        axes.axvline(1, color="white", linewidth=1.5, zorder=1)
        axes.grid(False)
        axes.set(xlim=(0, right), ylim=(bottom, top), xlabel="Stock, relative to MSY")
        axes.set_ylabel("Fishing mortality, relative to MSY")
        style.legend(figure)

    summed = f" The stock is the sum of {listing(abridged(data.stocks))}." if len(data.stocks) > 1 else ""
    paths = ", and the paths from the initial state" if data.paths.keys() & set(_PATHS) else ""
    caption = f"Kobe plot: the reference points{paths}.{summed}"
    return [Figure("kobe", caption, draw, 4.3)]


def _tornado_figure(result: EconomicsResult) -> list[Figure]:
    case = result._case
    keys = [key for key in ("dynamic", "static") if any(e.value for e in result.elasticities.get(key, ()))]
    if (key := next(iter(keys), None)) is None:
        return []
    bars = [e for e in _gathered(result, key) if e.value is not None][:_BARS]
    columns = {"Present value" if key == "dynamic" else "Profit": [e.value or 0.0 for e in bars]}
    for name in case.efforts:
        values = [e.efforts.get(name) or 0.0 for e in bars]
        if max(map(abs, values)) > 1e-9 and len(columns) < 3:
            columns[f"{'Long-run' if key == 'dynamic' else 'Optimal'} {name}"] = values

    def draw(figure: Any) -> None:
        grid = style.row(figure, len(columns), sharey=True)
        for axes, (title, values) in zip(grid, columns.items(), strict=True):
            colours = [style.BLUE if value >= 0 else style.ORANGE for value in values]
            drawn = axes.barh(range(len(bars)), values, color=colours, height=0.62)
            axes.bar_label(drawn, [number(round(v, 3), 2) for v in values], padding=3, fontsize=8)
            axes.axvline(0, color=style.GREY, linewidth=0.7)
            low, high = min(0.0, *values), max(0.0, *values)
            room = 0.14 * len(columns) * (high - low)
            axes.set(title=title, xlim=(low - room, high + room))
            axes.grid(False, axis="y")
            axes.tick_params(axis="y", length=0)
            axes.spines["left"].set_visible(False)
        texts = [titled(case, e.parameter) for e in bars]
        grid[0].set_yticks(range(len(bars)), [style.wrap(text, 36) for text in texts])
        grid[0].invert_yaxis()
        figure.supxlabel("Change (%) for a 1% rise in the parameter's size", fontsize=9.5)

    caption = f"The parameters that matter most to the {key} optimum."
    return [Figure("tornado", caption, draw, 1.1 + 0.26 * len(bars))]


def _discount_figure(result: EconomicsResult) -> list[Figure]:
    case, points = result._case, result.discount_curve
    if len(points) < 2:
        return []

    def draw(figure: Any) -> None:
        rates = [100 * point.discount for point in points]
        kinds = {
            noun(case).title(): case.states,
            "Control" if roles_of(case).instruments else "Effort": case.efforts,
        }
        index = 0
        for axes, (title, every) in zip(figure.subplots(1, 2, sharex=True), kinds.items(), strict=True):
            lines = groups(every)
            texts = [
                axis_label(case, n) if len(some) == 1 else f"{families.title(case, n, some)}, in all"
                for n, some in lines.items()
            ]
            for text, members in zip(texts, lines.values(), strict=True):
                values = [sum({**p.state, **p.efforts}[name] for name in members) for p in points]
                key = text if 1 < len(lines) <= len(style.COLOURS) else None
                axes.plot(rates, values, color=style.colour(index), label=key)
                index += 1
            if (own := case.parameters.get("discount")) is not None:
                axes.axvline(100 * own, color=style.GREY, ls="--", lw=1, label="This case's rate")
            axes.update_datalim([(rates[0], 0)])
            axes.autoscale_view()
            axes.set_title(style.wrap(texts[0], 40) if len(lines) == 1 else f"{title}s")
            axes.set_xlabel("Discount rate (%)")
        style.legend(figure)

    return [Figure("discount", "The best steady state found, against the discount rate.", draw, 3.2)]


def _misfit(case: Case, name: str) -> bool:
    """Whether the least controls leave a harvest. With no harvest, a fleet that is a state is at zero."""
    if name == "no harvest" and roles_of(case).fleets:
        return False
    return name in ("no harvest", "closure") and not efforts_harvest(case)


def _named(case: Case, name: str) -> str:
    """A point or a policy in a table. The least tax is no closure."""
    if not _misfit(case, name):
        return capital(roles_of(case).worded(name))
    none = not any(effort.min > 0 or effort.max < 0 for effort in spec_of(case).efforts.values())
    word = controls_called(case)
    return f"No {word}" if none and word in ("tax", "investment") else f"Least {listing(case.efforts)}"


def _reference_points(result: EconomicsResult) -> list[Block]:
    case, points = result._case, result.reference_points
    rows = [
        ((_named(case, p.name),), p.state, p.efforts, (p.catch, p.revenue, p.cost, p.rent, p.stability))
        for p in points
    ]
    caption = "Reference points. MSY is the maximum sustainable yield, and MEY the maximum economic yield."
    headings = (("Point",), ("Catch", "Revenue", "Cost", money_label(case, "Rent", flow=True), "Stability"))
    reasons = [f"{_named(case, p.name)}: {sentence(why)}" for p in points if (why := p.reason or p.note)]
    whole = {_named(case, p.name): p.state for p in points if len(p.state) == len(case.states)}
    profile = families.profile(case, whole, "Each family at the reference points.")
    return [points_table(case, "reference_points", caption, headings, rows), Bullets(reasons), *profile]


def _feasible(policy: PolicyOutcome) -> bool | None:
    """None for a policy that is missing, or that could not be followed."""
    return policy.feasible if policy.breaks or policy.value is not None else None


def _policies(result: EconomicsResult) -> list[Block]:
    case, policies = result._case, result.policies
    columns = [
        "Policy",
        *case.efforts,
        money_label(case, "Present value"),
        f"Gain over current {controls_called(case)}",
    ]
    free = bool((table := spec_of(case).dynamic) and table.free)
    columns += [
        time_label(case, "Best end" if free else "Time to settle"),
        "Feasible",
        *(f"Lowest {name}" for name in case.states),
    ]
    rows, base = [], (policies[0].errors or {}).get("value", 0.0)
    for p in policies:
        errors = p.errors or {}
        rows.append(
            [
                _named(case, p.name),
                *(supported(p.efforts.get(name), errors.get(f"efforts.{name}")) for name in case.efforts),
                supported(p.value, errors.get("value")),
                supported(p.gain, errors.get("value", 0.0) + base),
                supported(p.horizon, _END * (p.horizon or 0.0))
                if free
                else supported(
                    p.settling_time, errors.get("settling_time", _READ * (p.settling_time or 0.0))
                ),
                _feasible(p),
                *(supported(p.lowest.get(name), errors.get(f"lowest.{name}")) for name in case.states),
            ]
        )
    reasons = [f"{_named(case, p.name)}: {sentence(p.reason)}" for p in policies if p.reason]
    return [
        Table("policies", "Each policy, followed from the initial state.", columns, rows),
        Bullets(reasons),
    ]


def _taxes(result: EconomicsResult) -> list[Block]:
    case, rows = result._case, []
    for taxes in result.taxes:
        kinds = {
            "Shadow price": taxes.shadow_prices,
            "Landing tax": taxes.landing,
            "Effort tax": taxes.effort,
        }
        rows += [
            (capital(taxes.optimum), k, n, value) for k, each in kinds.items() for n, value in each.items()
        ]
    caption = (
        "Shadow prices, and the tax on landings or on effort that leaves open access no rent at each optimum."
    )
    columns = ("Optimum", "Price", "Of", money_label(case, "Per unit"))
    notes = dict.fromkeys(sentence(taxes.note) for taxes in result.taxes if taxes.note)
    rows.sort(
        key=lambda row: len(case.states) > _BARS and row[1] == "Shadow price"
    )  # a page cuts off the last
    return [Table("taxes", caption, columns, rows, most=2 * _BARS), Bullets(list(notes))]


def _sensitivity(result: EconomicsResult) -> list[Block]:
    case, blocks = result._case, list[Block](_tornado_figure(result))
    for name in result.elasticities:
        rows = [
            (label(case, e.parameter), e.parameter, e.value, *map(e.efforts.get, case.efforts))
            for e in _gathered(result, name)
        ]
        columns = ("Parameter", "Name", "Profit" if name == "static" else "Present value", *case.efforts)
        caption = (
            f"Elasticities of the {name} optimum: the change (%) for a 1% rise in each parameter's size."
        )
        blocks.append(Table(f"{name}_elasticities", caption, columns, rows, digits=4, show="folded"))
    if result.discount_curve:
        points = [((p.discount,), p.state, p.efforts, (p.profit,)) for p in result.discount_curve]
        headings = (("Discount rate",), (money_label(case, "Profit", flow=True),))
        caption = "The best steady state found at each discount rate. An optimal policy need not lead to it."
        blocks += _discount_figure(result)
        blocks.append(points_table(case, "discount", caption, headings, points, folded=True))
    return blocks


def section(result: EconomicsResult) -> Section:
    points = _reference_points(result) if result.reference_points else []
    points[2:2] = _curves_figure(result) if points else []
    parts = {
        "Reference points": points,
        "Policies compared": [*(_policies(result) if result.policies else ()), *_kobe_figure(result)],
        "Shadow prices and taxes": _taxes(result) if result.taxes else [],
        "What moves the optimum": _sensitivity(result),
    }
    return Section("Economics", [Section(title, blocks) for title, blocks in parts.items() if blocks])
