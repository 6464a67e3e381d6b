"""The appraisal: reference points, policies, taxes and elasticities."""

from __future__ import annotations

from typing import TYPE_CHECKING

from harvest.case.access import own_states, spec_of
from harvest.economics.roles import roles_of
from harvest.report.analyses.economics.figures import (
    curves_figure,
    discount_figure,
    kobe_figure,
    tornado_figure,
)
from harvest.report.analyses.economics.names import gathered, named
from harvest.report.shared import families
from harvest.report.shared.document import Block, Bullets, Finding, Section, Table
from harvest.report.shared.phrases import called, controls_called, points_table
from harvest.report.shared.units import (
    label,
    money,
    money_label,
    per_time,
    time_label,
)
from harvest.report.shared.words import (
    capital,
    joined,
    listing,
    number,
    percent,
    sentence,
    supported,
)

if TYPE_CHECKING:
    from harvest.economics.result import EconomicsResult, PointName, PolicyOutcome
    from harvest.study.run import Results


_MANY = 12  # states, whose prices then come after the taxes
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
    # Where the limits leave no constant effort but none, the gain over it is only the value again.
    constant = constant or None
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
    catch, most = catches.get(optimum), catches.get("MSY on a cycle", catches.get("MSY"))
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
    amounts = listing(money(case, rate) + f" on {name}" * several for name, rate in rates.items())
    optimum = "static optimum" if taxes.optimum == "MEY" else taxes.optimum
    return f"{kind} of {amounts} per unit of {per} would make the {optimum} an equilibrium of open access."


def _leverage(result: EconomicsResult) -> str:
    for name, subject in (("dynamic", "present value"), ("static", "profit")):
        if (found := gathered(result, name)) and (top := found[0]).value:
            case, size = result._case, abs(top.value)
            change = f"{'raises' if top.value > 0 else 'lowers'} it by about {number(size, 2)}%"
            step = "1% more" if case.parameters.get(top.parameter, 1) > 0 else "1% further below zero"
            tied = [e.parameter for e in found[1:] if abs(e.value or 0.0) > (1 - _TIED) * size]
            others = f" It is as sensitive to {listing(called(case, name) for name in tied)}." if tied else ""
            return (
                f"The {subject} is most sensitive to {called(case, top.parameter)}: {step} {change}.{others}"
            )
    return ""


def _cycling(result: EconomicsResult) -> str:
    """What a constant effort earns on a cycle, where that beats every stable equilibrium."""
    point = next((p for p in result.reference_points if p.name == "MEY on a cycle"), None)
    if point is None or point.rent is None or point.rent <= 0:
        return ""
    case, held = result._case, listing(f"{name} = {number(level)}" for name, level in point.efforts.items())
    return (
        f"With {held} the stocks can cycle, earning {money(case, point.rent, 4)} {per_time(case)} on "
        "average, which is more than at any stable equilibrium found."
    )


def summary(result: EconomicsResult) -> list[str]:
    return [joined(gain(result), tax(result)), _cycling(result), _leverage(result)]


def beside(results: Results, lead: str | None) -> list[Finding]:
    result = results["economics"]
    return [("Cycling", _cycling(result)), ("Gain", gain(result) if lead == "dynamic" else "")]


def _reference_points(result: EconomicsResult) -> list[Block]:
    case, points = result._case, result.reference_points
    rows = [
        ((named(case, p.name),), p.state, p.efforts, (p.catch, p.revenue, p.cost, p.rent, p.stability))
        for p in points
    ]
    caption = "Reference points. MSY is the maximum sustainable yield, and MEY the maximum economic yield."
    headings = (("Point",), ("Catch", "Revenue", "Cost", money_label(case, "Rent", flow=True), "Stability"))
    reasons = [f"{named(case, p.name)}: {sentence(why)}" for p in points if (why := p.reason or p.note)]
    whole = {named(case, p.name): p.state for p in points if len(p.state) == len(case.states)}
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
                named(case, p.name),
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
    reasons = [f"{named(case, p.name)}: {sentence(p.reason)}" for p in policies if p.reason]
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
        key=lambda row: len(case.states) > _MANY and row[1] == "Shadow price"
    )  # a page cuts off the last
    return [Table("taxes", caption, columns, rows, most=2 * _MANY), Bullets(list(notes))]


def _sensitivity(result: EconomicsResult) -> list[Block]:
    case, blocks = result._case, list[Block](tornado_figure(result))
    for name in result.elasticities:
        rows = [
            (label(case, e.parameter), e.parameter, e.value, *map(e.efforts.get, case.efforts))
            for e in gathered(result, name)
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
        blocks += discount_figure(result)
        blocks.append(points_table(case, "discount", caption, headings, points, folded=True))
    return blocks


def section(result: EconomicsResult) -> Section:
    points = _reference_points(result) if result.reference_points else []
    points[2:2] = curves_figure(result) if points else []
    parts = {
        "Reference points": points,
        "Policies compared": [*(_policies(result) if result.policies else ()), *kobe_figure(result)],
        "Shadow prices and taxes": _taxes(result) if result.taxes else [],
        "What moves the optimum": _sensitivity(result),
    }
    return Section("Economics", [Section(title, blocks) for title, blocks in parts.items() if blocks])
