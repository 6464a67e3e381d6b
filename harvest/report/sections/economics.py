"""The appraisal in words and tables."""

from __future__ import annotations

from typing import TYPE_CHECKING

from harvest.case.access import spec_of
from harvest.report.document import Block, Bullets, Section, Table
from harvest.report.figures import economics as figures
from harvest.report.sections.shared import called, joined, points_table
from harvest.report.words import (
    capital,
    label,
    listing,
    money,
    money_label,
    number,
    per_time,
    percent,
    sentence,
    time_label,
)

if TYPE_CHECKING:
    from harvest.economics.result import EconomicsResult, PointName


def gain(result: EconomicsResult) -> str:
    """What the best policy adds to the simpler ones."""
    case = result._case
    values = {p.name: p.value for p in result.policies if p.value is not None and p.feasible}
    leader = next((name for name in ("dynamic optimum", "best constant effort") if name in values), None)
    if leader is None:
        return ""
    current = next((p for p in result.policies if p.name == "current effort" and p.value is not None), None)
    rivals = (
        {"the best constant effort": values.get("best constant effort")}
        if leader == "dynamic optimum"
        else {}
    )
    if current and any(current.efforts.values()):
        breach = "" if current.feasible else " (which is infeasible)"
        rivals = {f"the current effort{breach}": current.value} | rivals
    best, parts = values[leader], []
    for name, value in rivals.items():
        if value is not None and abs(best - value) <= 1e-7 * abs(best):
            parts.append(f"the same as {name}")
        elif value is not None:
            share = f" ({percent(abs(best - value) / value)})" if value > 0.1 * abs(best) else ""
            parts.append(
                f"{money(case, abs(best - value), 4)}{share} {'more' if best > value else 'less'} than {name}"
            )
    return f"From the initial state, the {leader} is worth {listing(parts)}." if parts else ""


def landings(result: EconomicsResult, optimum: PointName) -> str:
    """The catch at the reference point `optimum`. Catches of several stocks may not share a unit."""
    case, catches = result._case, {p.name: p.catch for p in result.reference_points}
    declared = [effort.catch for effort in spec_of(case).efforts.values() if effort.catch is not None]
    single = len(case.states) == 1 or (len(declared) == 1 and not isinstance(declared[0], dict))
    catch, most = catches.get(optimum), catches.get("MSY")
    if not (single and catch):
        return ""
    share = f", which is {percent(catch / most, 3)} of the maximum sustainable yield" if most else ""
    return f"The long-run catch is {number(catch)} {per_time(case)}{share}."


def tax(result: EconomicsResult) -> str:
    if not result.taxes:
        return ""
    case, taxes = result._case, result.taxes[0]
    rates = taxes.landing or taxes.effort
    if not rates or min(rates.values()) < 0:
        return ""
    kind, per = ("A landing tax", "catch") if taxes.landing else ("An effort tax", "effort")
    several = len(case.efforts) > 1
    named = listing(money(case, rate) + f" on {name}" * several for name, rate in rates.items())
    optimum = "static optimum" if taxes.optimum == "MEY" else taxes.optimum
    return f"{kind} of {named} per unit of {per} would make the {optimum} an equilibrium of open access."


def _leverage(result: EconomicsResult) -> str:
    for name, subject in (("dynamic", "present value"), ("static", "profit")):
        if (found := result.elasticities.get(name)) and (top := found[0]).value:
            change = f"{'raises' if top.value > 0 else 'lowers'} it by {number(abs(top.value), 2)}%"
            return (
                f"The {subject} is most sensitive to {called(result._case, top.parameter)}: 1% more {change}."
            )
    return ""


def summary(result: EconomicsResult) -> list[str]:
    return [joined(gain(result), tax(result)), _leverage(result)]


def _reference_points(result: EconomicsResult) -> list[Block]:
    case, points = result._case, result.reference_points
    rows = [
        ((capital(p.name),), p.state, p.efforts, (p.catch, p.revenue, p.cost, p.rent, p.stability or "none"))
        for p in points
    ]
    caption = "Long runs compared. MSY is the maximum sustainable yield, and MEY the maximum economic yield."
    headings = (("Point",), ("Catch", "Revenue", "Cost", money_label(case, "Rent", flow=True), "Stability"))
    table = points_table(case, "reference_points", caption, headings, rows)
    return [
        table,
        Bullets([f"{capital(p.name)}: {sentence(why)}" for p in points if (why := p.reason or p.note)]),
    ]


def _policies(result: EconomicsResult) -> list[Block]:
    case, policies = result._case, result.policies
    columns = ["Policy", *case.efforts, money_label(case, "Present value"), "Gain over current effort"]
    columns += [time_label(case, "Time to settle"), "Feasible", *(f"Lowest {name}" for name in case.states)]
    rows = [
        [capital(p.name), *map(p.efforts.get, case.efforts), p.value, p.gain, p.settling_time, p.feasible]
        + [p.lowest.get(name) for name in case.states]
        for p in policies
    ]
    reasons = [f"{capital(p.name)}: {sentence(p.reason)}" for p in policies if p.reason]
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
    return [Table("taxes", caption, columns, rows), Bullets(list(notes))]


def _sensitivity(result: EconomicsResult) -> list[Block]:
    case, blocks = result._case, list[Block]()
    blocks += figures.tornado(result)
    for name, found in result.elasticities.items():
        rows = [
            (label(case, e.parameter), e.parameter, e.value, *map(e.efforts.get, case.efforts)) for e in found
        ]
        columns = ("Parameter", "Name", "Profit" if name == "static" else "Present value", *case.efforts)
        caption = (
            f"Elasticities of the {name} optimum: the percentage change for a 1% rise in each parameter."
        )
        blocks.append(Table(f"{name}_elasticities", caption, columns, rows, digits=4, show="folded"))
    if result.discount_curve:
        points = [((p.discount,), p.state, p.efforts, (p.profit,)) for p in result.discount_curve]
        headings = (("Discount rate",), (money_label(case, "Profit", flow=True),))
        caption = "The optimal steady state at each discount rate."
        blocks += [
            *figures.discount(result),
            points_table(case, "discount", caption, headings, points, folded=True),
        ]
    return blocks


def section(result: EconomicsResult) -> Section:
    parts = {
        "Reference points": [*_reference_points(result), *figures.curves(result)]
        if result.reference_points
        else [],
        "Policies compared": [*_policies(result), *figures.kobe(result)]
        if result.policies
        else figures.kobe(result),
        "Shadow prices and taxes": _taxes(result) if result.taxes else [],
        "What moves the optimum": _sensitivity(result),
    }
    return Section("Economics", [Section(title, blocks) for title, blocks in parts.items() if blocks])
