"""The static optimum in words and tables."""

from __future__ import annotations

from typing import TYPE_CHECKING

from harvest.case.access import spec_of
from harvest.report.document import Block, Section, Shown, Table
from harvest.report.figures.static import profit_figure
from harvest.report.sections import safety
from harvest.report.sections.shared import (
    called,
    effort_called,
    eigenvalue_table,
    extinction,
    joined,
    levels,
    points_table,
)
from harvest.report.words import amount, label, listing, money, money_label, number, unit

if TYPE_CHECKING:
    from harvest.optimal.static.result import StaticResult
    from harvest.published.result import Claim


def _setting(result: StaticResult, name: str) -> str:
    case, value = result._case, result.efforts[name]
    level = amount(case, name, value, 6) if value else "zero"
    return (
        f"{effort_called(case, name)} at {'its limit of ' if f'{name}.max' in result.binding else ''}{level}"
    )


def decision(result: StaticResult) -> str:
    case, profit = result._case, result.profit or 0.0
    settings = listing(_setting(result, name) for name in result.efforts)
    earnings = f"{'loses' if profit < 0 else 'earns'} {money(case, abs(profit), flow=True)}"
    if result.vanishing:
        lost = listing(called(case, name) for name in result.vanishing)
        return (
            f"No best constant effort keeps every stock. Profit approaches {money(case, profit, flow=True)} "
            f"only as {lost} vanishes, with {settings}."
        )
    if not any(result.efforts.values()):
        return f"Do not harvest: no constant effort does better than {money(case, profit, flow=True)}."
    kept = " that keeps every stock" if len(case.states) > 1 and not result.extinct else ""
    limited = any(
        name in spec_of(case).constraints or name.rpartition(".")[0] in case.states for name in result.binding
    )
    best = f"no stable equilibrium{kept} does better{' within the constraints' * limited}"
    if profit < 0:
        return joined(
            f"At best, hold {settings}. Even this {earnings}; {best}.", extinction(case, result.extinct)
        )
    return joined(f"Hold {settings}. This {earnings}, and {best}.", extinction(case, result.extinct))


def long_run(result: StaticResult) -> str:
    case = result._case
    held = [f"'{name}'" for name in result.binding if name in spec_of(case).constraints]
    return joined(
        f"The stocks settle at {levels(case, result.state)}."
        if len(case.states) > 1
        else f"The stock settles at {levels(case, result.state)}.",
        f"The constraint{'s' * (len(held) > 1)} {listing(held)} bind{'s' * (len(held) == 1)}."
        if held
        else "",
    )


def summary(result: StaticResult) -> list[str]:
    return [
        decision(result),
        long_run(result),
        safety.sentences(result._case, result.safety, from_start=True),
    ]


def section(result: StaticResult, claim: Claim | None = None) -> Section:
    case, profit = result._case, money_label(result._case, "Profit", flow=True)
    values = [(label(case, n), n, v, unit(case, n)) for n, v in {**result.efforts, **result.state}.items()]
    values.append(("Profit", "profit", result.profit or 0.0, money_label(case, "", flow=True).strip(" ()")))
    blocks: list[Block] = [
        *profit_figure(result, claim),
        Table("optimum", "The static optimum.", ("Quantity", "Name", "Value", "Unit"), values, digits=8),
    ]
    if result.marginal_values:
        caption = "The limits that bind, and the profit gained by easing each by one unit."
        blocks.append(
            Table("binding", caption, ("Limit", "Marginal value"), [*result.marginal_values.items()])
        )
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
        caption = "Critical points of profit: inside the range of effort, on its edges and at its corners."
        blocks.append(points_table(case, "critical_points", caption, headings, rows))
    blocks += [
        *safety.blocks(case, result.safety),
        eigenvalue_table(result.eigenvalues, "Eigenvalues at the optimum."),
    ]
    return Section("The most profitable equilibrium", blocks)


def briefly(result: StaticResult) -> str:
    """Beside a dynamic optimum."""
    case, profit = result._case, result.profit or 0.0
    if result.vanishing or result.extinct or not any(result.efforts.values()):
        return decision(result)
    earnings = f"{'loses' if profit < 0 else 'earns'} {money(case, abs(profit), 4, flow=True)}"
    edge = ", on the edge of stability" if "stability" in result.binding else ""
    return f"The best stable equilibrium has {levels(case, result.efforts)} and {earnings}{edge}."
