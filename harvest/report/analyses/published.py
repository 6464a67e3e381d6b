"""Printed against recomputed values, and how far apart they are in units of the tolerance."""

from __future__ import annotations

import collections
import math
from typing import TYPE_CHECKING, Any

from harvest.case.text.printed import read_printed
from harvest.report.analyses import singular_path
from harvest.report.shared import style
from harvest.report.shared.document import Block, Figure, Finding, Paragraph, Section, Shown, Table
from harvest.report.shared.phrases import points_table
from harvest.report.shared.units import money, money_label
from harvest.report.shared.words import assignments, count, joined, listing, number, percent, sentence

if TYPE_CHECKING:
    from harvest.published.result import Claim, PublishedResult, Row, RowVerdict
    from harvest.study.run import Results


_VERBS: dict[RowVerdict | None, tuple[str, str]] = {
    "agrees": ("agrees", "agree"),
    "explained": ("is wrong but explained", "are wrong but explained"),
    "differs": ("differs", "differ"),
    None: ("has no verdict", "have no verdict"),
}
_LOOKS = {"agrees": ("o", style.GREEN), "explained": ("D", style.ORANGE), "differs": ("X", style.RED)}
_ROWS = 30
_FLOOR = 0.01


def tally(result: PublishedResult) -> str:
    found = collections.Counter(row.verdict for row in result.rows)
    if found["agrees"] == len(result.rows):
        every = f"All {len(result.rows)} printed values agree."
        return "The printed value agrees." if len(result.rows) == 1 else every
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


def claim_of(results: Results) -> Claim | None:
    """The publication's optimum, where it is for the very case that was run."""
    claims = result.claims if (result := results._solved("published")) else ()
    return next((claim for claim in claims if not claim.own_inputs), None)


def findings(results: Results, leads: bool) -> list[Finding]:
    """For the opening. Where the tally `leads` it, that is not told again."""
    result, claim = results["published"], claim_of(results)
    if claim is None:
        return [] if leads else [("Published", joined(tally(result), errors(result)))]
    truth, analysed = in_truth(result, claim), results._solved("singular_path") or results._solved("dynamic")
    if claim.problem == "dynamic" and analysed and analysed.steady_states:
        truth = joined(truth, singular_path.missing_interior(analysed.steady_states))
    why = sentence(result.rows[claim.row].note)
    rest = ("Why" if why else "Published", joined(why, "" if leads else tally(result)))
    return [("Printed", as_printed(result, claim)), ("In fact", truth), rest]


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
        computed, difference = _beside(row, row.computed), _beside(row, row.difference)
        rows.append((row.label, row.printed, computed, difference, row.tolerance, verdict, marks))
    columns = ("Quantity", "Printed", "Computed", "Difference", "Tolerance", "Verdict", "Notes")
    caption = "Printed against recomputed values. Each tolerance comes from the digits printed."
    return Table("rows", caption, columns, rows, digits=2), [f"[{n}] {text}" for text, n in notes.items()]


def _misfit_figure(result: PublishedResult) -> list[Figure]:
    misfits = [
        (row, abs(row.difference) / row.tolerance)
        for row in result.rows
        if row.difference is not None and row.tolerance
    ]
    shown = misfits if len(misfits) <= _ROWS else sorted(misfits, key=lambda item: -item[1])[:_ROWS]
    if not shown:
        return []

    def draw(figure: Any) -> None:
        axes = figure.subplots()
        axes.set_xscale("log")
        axes.axvspan(_FLOOR / 2, 1, color="#d9f0e8", linewidth=0, label="Within tolerance", zorder=0)
        for verdict, (marker, colour) in _LOOKS.items():
            points = [(max(size, _FLOOR), i) for i, (row, size) in enumerate(shown) if row.verdict == verdict]
            if points:
                axes.plot(*zip(*points, strict=True), marker, color=colour, ms=6, label=verdict.title())
        labels = [style.wrap(row.label, 200) for row, _ in shown]
        axes.set_yticks(range(len(shown)), [text if len(text) <= 48 else text[:47] + "…" for text in labels])
        axes.set(ylim=(len(shown) - 0.4, -0.6), xlim=(_FLOOR / 2, 3 * max(10, *(size for _, size in shown))))
        axes.set_xlabel("Difference, in tolerances")
        axes.minorticks_off()
        axes.locator_params(axis="x", numticks=5)
        style.legend(figure)

    caption = "How far each printed value is from the recomputed one."
    caption += f" The {_ROWS} furthest are shown." if len(misfits) > _ROWS else ""
    agreed = all(row.verdict == "agrees" for row in result.rows)
    return [Figure("misfit", caption, draw, 1.1 + 0.2 * len(shown), spare=agreed)]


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
    return Section("The published values, recomputed", [*blocks, *_misfit_figure(result)])
