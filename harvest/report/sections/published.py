"""Printed against recomputed values, in words and tables."""

from __future__ import annotations

import collections
import math
from typing import TYPE_CHECKING

from harvest.case.text.printed import read_printed
from harvest.report.document import Block, Paragraph, Section, Shown, Table
from harvest.report.figures.published import misfit_figure
from harvest.report.sections.shared import joined, points_table
from harvest.report.words import assignments, count, listing, money, money_label, number, percent, sentence

if TYPE_CHECKING:
    from harvest.published.result import Claim, PublishedResult, Row, RowVerdict

_VERBS: dict[RowVerdict | None, tuple[str, str]] = {
    "agrees": ("agrees", "agree"),
    "explained": ("is wrong but explained", "are wrong but explained"),
    "differs": ("differs", "differ"),
    None: ("has no verdict", "have no verdict"),
}


def tally(result: PublishedResult) -> str:
    found = collections.Counter(row.verdict for row in result.rows)
    if found["agrees"] == len(result.rows):
        return (
            "The printed value agrees."
            if len(result.rows) == 1
            else f"All {len(result.rows)} printed values agree."
        )
    parts = [
        f"{found[verdict]} {verbs[found[verdict] > 1]}" for verdict, verbs in _VERBS.items() if found[verdict]
    ]
    return f"Of {count(len(result.rows), 'printed value')}, {listing(parts)}."


def errors(result: PublishedResult) -> str:
    """The wrong values, where they are few."""
    wrong = [
        row for row in result.rows if row.verdict in ("differs", "explained") and row.computed is not None
    ]
    told = (
        f"‘{row.label}’ is {number(row.computed, 6)}, not {row.printed.replace('-', '−')}." for row in wrong
    )
    return " ".join(told) if len(wrong) <= 3 else ""


def as_printed(result: PublishedResult, claim: Claim) -> str:
    row, outcome = result.rows[claim.row], claim.outcome
    inputs = listing(f"{name} = {value}" for name, value in row.inputs.items()) or assignments(
        outcome.efforts
    )
    if row.implied and not claim.printed_profit:
        state = listing(f"{n} = {claim.printed_state.get(n) or number(x)}" for n, x in outcome.state.items())
        efforts = assignments(outcome.efforts)
        return f"The publication's optimum is the equilibrium {state}, which takes {efforts}."
    subject = {
        "claimed": "The publication's optimum is",
        "best printed": "The table's best row by its printed profit is",
        "best computed": "The table's best row by its true profit is",
    }[claim.basis]
    profit = f", with a printed profit of {claim.printed_profit}" if claim.printed_profit else ""
    return f"{subject} {assignments(outcome.efforts) if row.implied else inputs}{profit}."


def in_truth(result: PublishedResult, claim: Claim) -> str:
    case, outcome = result._case, claim.outcome
    faults = [f"is {outcome.stability}"] * (outcome.stability == "unstable")
    faults += ["breaks the case's limits"] * (not claim.feasible)
    if outcome.profit is None:
        return f"It {listing(faults or [f'is {outcome.stability}'])}."
    amount = money(case, abs(outcome.profit), flow=True)
    right = claim.printed_profit and result.rows[claim.row].verdict == "agrees"
    earns = (
        f"loses money ({amount})"
        if outcome.profit < 0
        else f"{'does earn' if right else 'really earns'} {amount}"
    )
    text = f"That point {listing([earns, *faults])}."
    if claim.held_value is not None:
        return f"{text} Staying there has a present value of {money(case, claim.held_value, 5)}."
    if claim.optimum is None or claim.gain is None:
        return text
    if abs(claim.gain) <= 1e-7 * abs(outcome.profit):
        return f"{text} The true optimum earns the same, to seven digits."
    best = (
        f"The true optimum ({assignments(claim.optimum.efforts)}) earns {money(case, claim.optimum.profit)}"
    )
    share = f" ({percent(abs(claim.relative_gain))})" if claim.relative_gain else ""
    return f"{text} {best}, which is {number(abs(claim.gain))}{share} {'more' if claim.gain > 0 else 'less'}."


def summary(result: PublishedResult) -> list[str]:
    return [tally(result), *(joined(as_printed(result, c), in_truth(result, c)) for c in result.claims)]


def _beside(row: Row, value: float | None) -> Shown | None:
    """To two places beyond the printed ones, so that the numbers can be read against each other."""
    printed = read_printed(row.printed)
    if value is None or printed is None:
        return None
    places = 2 - round(math.log10(printed.unit))
    rounded, plain = round(value, places) + 0.0, "e" not in row.printed and abs(value) < 1e15
    return Shown(value, f"{rounded:.{max(0, places)}f}" if plain else number(rounded, 8))


def rows_and_remarks(result: PublishedResult) -> tuple[Table, list[str]]:
    """The table, and its footnotes. Rows with the same note share one."""
    notes: dict[str, int] = {}
    rows = []
    for row in result.rows:
        texts = [sentence(text) for text in (row.note, row.remark) if text]
        marks = " ".join(f"[{notes.setdefault(text, len(notes) + 1)}]" for text in texts)
        verdict = row.verdict or "no verdict"
        rows.append(
            (
                row.label,
                row.printed,
                _beside(row, row.computed),
                _beside(row, row.difference),
                row.tolerance,
                verdict,
                marks,
            )
        )
    columns = ("Quantity", "Printed", "Computed", "Difference", "Tolerance", "Verdict", "Notes")
    caption = "Printed against recomputed values. Each tolerance comes from the digits printed."
    return Table("rows", caption, columns, rows, digits=2), [f"[{n}] {text}" for text, n in notes.items()]


def section(result: PublishedResult) -> Section:
    table, remarks = rows_and_remarks(result)
    blocks: list[Block] = [table, *(Paragraph(remark, "note") for remark in remarks)]
    implied = [(row.label, row.implied) for row in result.rows if row.implied]
    if implied:
        rows = [
            ((label,), point.state, point.efforts, (point.profit, point.stability))
            for label, point in implied
        ]
        headings = (("Printed value",), (money_label(result._case, "Profit", flow=True), "Stability"))
        caption = "The equilibrium that each printed value implies."
        blocks.append(points_table(result._case, "implied", caption, headings, rows))
    return Section("The published values, recomputed", [*blocks, *misfit_figure(result)])
