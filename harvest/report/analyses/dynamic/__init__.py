"""The discounted optimum in words and tables."""

from __future__ import annotations

import math
import operator
from typing import TYPE_CHECKING

import numpy as np

from harvest.case.access import spec_of
from harvest.model.equations import equations_of
from harvest.report.analyses import economics, singular_path
from harvest.report.analyses.dynamic import periods, policy
from harvest.report.analyses.dynamic.figures import policy_figure, prices_figure
from harvest.report.shared import safety
from harvest.report.shared.document import Block, Finding, Section, Table
from harvest.report.shared.phrases import controls_called, earnings, extinction, levels, noun, the_stocks
from harvest.report.shared.units import duration, label, money, money_label
from harvest.report.shared.words import joined, listing, number, percent

if TYPE_CHECKING:
    from harvest.optimal.dynamic.result import DynamicResult
    from harvest.published.result import Claim
    from harvest.study.run import Results

_ZERO = 1e-5  # of its greatest size: the tolerance on a shadow price
_PRICED = 3  # the most limits whose prices are put in words


def decision(result: DynamicResult) -> str:
    case, run = result._case, result.long_run
    rate, value = case.parameters.get("discount", 0.0), money(case, result.value)
    span = "" if result.horizon is None else f" over {duration(case, result.horizon)}"
    worth = f"Its present value{span} is {value}, at a discount rate of {percent(rate, 4)}."
    worth = worth if rate else f"Its total value{span} is {value}."
    return joined(
        policy.statement(result), _ending(result), worth, extinction(case, run.extinct) if run else ""
    )


def _ending(result: DynamicResult) -> str:
    case, table = result._case, spec_of(result._case).dynamic
    if not (table and table.free):
        return ""
    return "Never stop." if result.horizon is None else f"Stop after {duration(case, result.horizon)}."


def _chatter(result: DynamicResult) -> str:
    pulses = next((check for check in result.checks if check.name == "shortfall of the pulses"), None)
    if pulses and result.status == "verified":
        return (
            "Returns to effort increase, so faster pulses always earn a little more, and no policy attains "
            f"this value. The one given falls short by less than one part in {number(1 / pulses.tolerance)}."
        )
    forgone = next((check for check in result.checks if check.name == "gain from further switches"), None)
    if result.attained or not forgone or result.status != "verified":
        return ""
    return (
        "The optimum itself switches ever faster beside its singular arc, so no real policy attains it. "
        f"More switches would add less than one part in {number(1 / forgone.tolerance)} to this one's value."
    )


def _limit_prices(result: DynamicResult) -> str:
    """What each budget and each limit on change costs, at the margin."""
    case, sentences = result._case, []
    for key, price in (result.limit_prices or {}).items():
        table, name = key.removesuffix(".max_change").split(".", 1)
        limit = f"the limit of '{name}'" if table == "constraints" else f"the max_change of {name}"
        change = (
            f"would {'add' if price > 0 else 'cost'} {money(case, abs(price), 4)}"
            if price
            else "would change nothing"
        )
        sentences.append(f"At the margin, one more unit on {limit} {change}.")
    return joined(*sentences[:_PRICED])


def long_run(result: DynamicResult) -> str:
    case, run = result._case, result.long_run
    if run is None:
        return ""
    stocks = levels(case, run.state)
    earning = earnings(case, run.profit, 4, ing=True)
    if result.horizon is not None:
        return f"{the_stocks(case, 'end', 'ends')} at {stocks}."
    if run.kind == "steady":
        equations = equations_of(case)
        trend = equations.depends_on_time(equations.profit)  # then the profit does not settle with the stocks
        earned = f", {earning}" * (math.isfinite(run.profit) and not trend)
        if endless := {name: level for name, level in run.state.items() if math.isinf(level)}:
            rest = {name: level for name, level in run.state.items() if name not in endless}
            moves = (f"{name} {'grows' if level > 0 else 'falls'}" for name, level in endless.items())
            settled = f"In the long run {levels(case, rest or run.efforts)}{earned}"
            return f"{settled}, while {listing(moves)} without limit."
        return f"{the_stocks(case, 'settle', 'settles')} at {stocks}{earned}."
    if run.kind == "cycle":
        return f"Over a cycle {the_stocks(case, 'average', 'averages').lower()} {stocks}, {earning}."
    return f"No steady state or cycle was established. The policy's last state is {stocks}."


def risk(result: DynamicResult, *, brief: bool = False) -> str:
    """The safety of a steady long run or, for any other, how low the stocks go."""
    case, path = result._case, result.path
    if result.long_run and len(result.long_run.extinct) == len(case.states):
        return ""  # nothing is left to be at risk
    if result.safety is not None or path is None:
        return safety.sentences(case, result.safety, from_start=False, brief=brief)
    lowest = {name: float(np.min(values)) for name, values in path.states.items()}
    return f"{the_stocks(case, 'reach', 'reaches')} a low of about {levels(case, lowest, 3)} on this path."


def _starts(result: DynamicResult) -> str:
    outcomes = [start.outcome for start in result.starts]
    same = outcomes.count("best") + outcomes.count("same optimum")
    lower = sum(outcome.startswith("lower") for outcome in outcomes)
    rest = len(outcomes) - same - lower
    fates = [
        (same, "led to this policy"),
        (lower, "ended at a lower value"),
        (rest, f"{'was' if rest == 1 else 'were'} not followed to the end"),
    ]
    if len(outcomes) < 2:
        return ""
    if same == len(outcomes):
        return f"{'Both' if same == 2 else f'All {same}'} first guesses led to this policy."
    return f"Of {len(outcomes)} first guesses, {listing(f'{n} {fate}' for n, fate in fates if n)}."


def evidence(result: DynamicResult) -> str:
    if not result.checks:
        return "The policy has not been checked for optimality."
    unstable = "The path is too unstable to follow blindly: effort must answer to what is observed."
    local = "Its checks are those of a local optimum." if result.status == "verified" else ""
    return joined(local, _chatter(result), _starts(result), unstable if result.replay == "segments" else "")


def thresholds(result: DynamicResult) -> str:
    case = result._case
    return " ".join(
        f"The long run depends on the start: from below {levels(case, t.state)} it is "
        f"{levels(case, t.below)}, and from above, {levels(case, t.above)}."
        for t in result.thresholds
    )


def _replay(result: DynamicResult) -> str:
    if result.replayed_value is None:
        return ""
    how = "period by period" if periods.applies(result) else "in an independent integrator"
    return f"Replayed {how}, the policy earns {number(result.replayed_value, 10)}."


def summary(result: DynamicResult) -> list[str]:
    margins = joined(_limit_prices(result), _chatter(result))
    stocks, checked = joined(long_run(result), thresholds(result)), joined(_starts(result), _replay(result))
    return [decision(result), stocks, risk(result), margins, checked]


def leading(results: Results) -> list[Finding]:
    result = results["dynamic"]
    catch = economics.landings(results, "discounted optimum") if result.horizon is None else ""
    stocks, safe = joined(long_run(result), thresholds(result)), risk(result, brief=True)
    states = f"{noun(results.case).title()}s"
    return [
        (states, stocks),
        ("Catch", catch),
        ("Limits", _limit_prices(result)),
        ("Safety", safe),
    ]


def _series(result: DynamicResult) -> list[Block]:
    blocks: list[Block] = []
    if plan := result.policy:
        rows = np.column_stack([plan.t, *plan.efforts.values()]).tolist()
        caption = "The policy, to be read by linear interpolation." + " Its impulses come on top." * bool(
            plan.impulses
        )
        caption = "The policy, with a row for each period." if periods.applies(result) else caption
        blocks.append(Table("policy", caption, ("t", *plan.efforts), rows, show="file"))
    if path := result.path:
        series = {"t": path.t, **path.states, **path.efforts, "profit": path.profit}
        series |= {f"shadow price of {name}": values for name, values in path.shadow_prices.items()}
        series |= {f"switching function of {name}": values for name, values in path.switching.items()}
        rows = np.column_stack(list(series.values())).tolist()
        blocks.append(Table("path", "What happens under the policy.", tuple(series), rows, show="file"))
    return blocks


def _arcs(result: DynamicResult) -> Table:
    rows = [
        (
            name,
            arc.kind,
            arc.start,
            arc.end,
            *((None, None) if arc.takes else (arc.first, arc.last)),
            arc.constraint,
        )
        for name, arcs in result.arcs.items()
        for arc in arcs
    ]
    if len(rows) > 16:
        rows.sort(
            key=operator.itemgetter(2)
        )  # by time, so that the rows which a page shows cover every effort
    word = "Effort" if controls_called(result._case) == "effort" else "Control"
    columns = (word, "Arc", "From t", "To t", f"{word} at start", f"{word} at end", "Constraint")
    caption = (
        f"The arcs of the policy. On a singular arc the {word.lower()} keeps the switching function at zero."
    )
    if result.attained:
        caption += " Between its limits, its level at a junction is good to about 0.1%."
    else:
        caption += " The last switches beside one matter so little that other times would serve as well."
    caption = periods.ARCS if periods.applies(result) else caption
    if result.horizon is None:
        caption += " The last ends where what is left of the value is negligible."
    return Table("arcs", caption, columns, rows, digits=7, most=16)


def _margins(result: DynamicResult) -> list[Block]:
    blocks: list[Block] = []
    kicks = [(name, arc) for name, arcs in result.arcs.items() for arc in arcs if arc.takes]
    if kicks:
        rows = [(name, arc.start, arc.amount, *(arc.takes or {}).values()) for name, arc in kicks]
        columns = (
            "Control",
            "At t",
            "Level × time",
            *(f"Taken from {name}" for name in kicks[0][1].takes or ()),
        )
        blocks.append(
            Table(
                "impulses",
                "The impulses. What is added counts as negative.",
                columns,
                rows,
                digits=6,
                most=16,
            )
        )
    if result.limit_prices:
        caption = "What one more unit of each limit adds to the present value, at the margin."
        blocks.append(
            Table("limit_prices", caption, ("Limit", "Shadow price"), list(result.limit_prices.items()))
        )
    return blocks


def section(result: DynamicResult, claim: Claim | None = None) -> Section:
    case, run = result._case, result.long_run
    # A price that the horizon takes to zero keeps the error that its check allows.
    tops = {
        n: np.abs(values).max() for n, values in (result.path.shadow_prices if result.path else {}).items()
    }
    later = (
        {n: p if abs(p) > _ZERO * tops[n] else 0.0 for n, p in run.shadow_prices.items() if not np.isnan(p)}
        if run
        else {}
    )
    when = "In the long run" if result.horizon is None else "At the end"
    prices = [(label(case, n), n, price, later.get(n)) for n, price in result.shadow_prices.items()]
    caption = f"Shadow prices in current value: what one more unit of each {noun(case)} is worth."
    blocks: list[Block] = [
        *policy_figure(drawn := periods.in_steps(result), claim),
        _arcs(result),
        *_margins(result),
        *prices_figure(drawn),
        Table("shadow_prices", caption, (noun(case).title(), "Name", "At t = 0", when), prices),
        *safety.blocks(case, result.safety),
    ]
    if result.starts:
        rows = [(start.guess, start.value, start.outcome) for start in result.starts]
        columns = ("First guess", money_label(case, "Value"), "Outcome")
        caption = "How each first guess fared. The value of a lower optimum may be only a coarse estimate."
        blocks.append(Table("starts", caption, columns, rows))
    blocks += singular_path.steady_tables(case, result.steady_states, folded=True)
    return Section("The best policy over time", [*blocks, *_series(result)])
