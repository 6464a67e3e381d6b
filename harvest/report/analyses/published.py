"""Printed against recomputed values, and how far apart they are in units of the tolerance."""

from __future__ import annotations

import collections
import math
from typing import TYPE_CHECKING, Any

from harvest.case.access import spec_of
from harvest.case.text.printed import read_printed
from harvest.model.algebraic import held_instead
from harvest.report.analyses import singular_path
from harvest.report.shared import style
from harvest.report.shared.document import Badge, Block, Figure, Finding, Paragraph, Section, Shown, Table
from harvest.report.shared.meaning import ROUNDING, denoised, speaks_of_money
from harvest.report.shared.phrases import earnings, levels, points_table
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
_SAME = 1e-7  # profits within this share of each other


def tally(result: PublishedResult) -> str:
    found = collections.Counter(row.verdict for row in result.rows)
    if found["agrees"] == len(result.rows):
        every = f"All {len(result.rows)} printed values agree."
        return "The printed value agrees." if len(result.rows) == 1 else every
    parts = [
        f"{found[verdict]} {verbs[found[verdict] > 1]}" for verdict, verbs in _VERBS.items() if found[verdict]
    ]
    return f"Of {count(len(result.rows), 'printed value')}, {listing(parts)}."


def disputes(result: PublishedResult) -> list[Badge]:
    """What a badge must add, so that "verified" is not read as a verdict on the publication."""
    total = count(len(result.rows), "printed value")
    if wrong := sum(row.verdict in ("differs", "explained") for row in result.rows):
        return [Badge(f"{wrong:,} of {total} disagree{'s' * (wrong == 1)}", "failed")]
    if any(claim.basis == "claimed" and _refuted(result, claim) for claim in result.claims):
        return [Badge("the printed optimum disagrees", "failed")]
    if unjudged := sum(row.verdict is None for row in result.rows):
        return [Badge(f"{unjudged:,} of {total} not judged", "unverified")]
    return []


def _computed(row: Row) -> str:
    printed, value = read_printed(row.printed), row.computed or 0.0
    return number(0.0 if printed and abs(value) < ROUNDING * printed.unit else value, 6)


def errors(result: PublishedResult) -> str:
    """The wrong values, where they are few."""
    wrong = [
        row for row in result.rows if row.verdict in ("differs", "explained") and row.computed is not None
    ]
    told = (f"‘{row.label}’ is {_computed(row)}, not {row.printed.replace('-', '−')}." for row in wrong)
    return " ".join(told) if len(wrong) <= 3 else ""


def as_printed(result: PublishedResult, claim: Claim) -> str:
    row, outcome = result.rows[claim.row], claim.outcome
    inputs = listing(f"{name} = {value}" for name, value in row.inputs.items()) or assignments(
        outcome.efforts
    )
    if claim.at not in (None, "equilibrium"):
        point = levels(result._case, {**outcome.efforts, **outcome.state})
        return f"The publication's optimum has {row.printed} for ‘{row.label}’, which is the point {point}."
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


def _is_optimum(result: PublishedResult, claim: Claim) -> bool:
    """Whether the printed point is the static optimum, cut or rounded to the digits that it was given."""
    row, best = result.rows[claim.row], claim.optimum
    if best is None or claim.at == "static":
        return best is not None
    given, truth = (claim.printed_state, best.state) if row.implied else (row.inputs, best.efforts)
    if row.implied and not given:
        return False

    def matches(name: str) -> bool:
        if name not in given:
            return bool(row.implied) or math.isclose(claim.outcome.efforts[name], truth[name], rel_tol=_SAME)
        printed = read_printed(str(given[name]))
        if printed is None or not printed.value:  # a zero is meant exactly
            return printed is not None and not denoised(result._case, name, truth[name])
        return abs(printed.value - truth[name]) < printed.unit

    return all(map(matches, truth))


def _is_static(result: PublishedResult, claim: Claim) -> bool:
    """Whether the static optimum is surely the one meant. With a discount rate, it may be the long run."""
    case = result._case
    return claim.problem == "static" and bool(spec_of(case).static or not case.parameters.get("discount"))


def _faults(result: PublishedResult, claim: Claim) -> list[str]:
    if _is_optimum(result, claim):  # rounding may have put it just beyond a limit
        return []
    unstable = ["is unstable" + " with effort held" * (claim.problem == "dynamic")]
    return unstable * (claim.outcome.stability == "unstable") + ["breaks the case's limits"] * (
        not claim.feasible
    )


def _gain(result: PublishedResult, claim: Claim) -> float:
    gain = denoised(result._case, "profit", claim.gain or 0.0)
    return (
        0.0 if _is_optimum(result, claim) or abs(gain) <= _SAME * abs(claim.outcome.profit or 0.0) else gain
    )


def _refuted(result: PublishedResult, claim: Claim) -> bool:
    """Whether what was printed is shown to be wrong. A table's best row does not claim to be the optimum."""
    if (verdict := result.rows[claim.row].verdict) != "agrees":
        return verdict is not None
    static = claim.basis == "claimed" and _is_static(result, claim)
    return bool(claim.objection or (static and (_faults(result, claim) or _gain(result, claim) > 0)))


def _earns(result: PublishedResult, claim: Claim, profit: float) -> str:
    case, verdict = result._case, result.rows[claim.row].verdict
    if denoised(case, "profit", profit) < 0 and speaks_of_money(case):
        return f"loses money ({money(case, -profit, flow=True)})"
    wrong = claim.printed_profit and verdict in ("differs", "explained")
    return f"{'really ' if wrong else ''}{earnings(case, profit)}"


def in_truth(result: PublishedResult, claim: Claim) -> str:
    case, outcome, faults = result._case, claim.outcome, _faults(result, claim)
    if outcome.profit is None:
        return f"It {listing(faults or [f'is {outcome.stability}'])}."
    text = f"That point {listing([_earns(result, claim, outcome.profit), *faults])}."
    if claim.objection:
        return joined(text, claim.objection)
    if claim.held_value is not None:
        return f"{text} Staying there has a present value of {money(case, claim.held_value, 5)}."
    if claim.optimum is None or claim.gain is None:
        return text
    if _is_optimum(result, claim):
        exact = (
            f"{levels(case, claim.optimum.efforts, 6)}, which {earnings(case, claim.optimum.profit or 0.0)}"
        )
        return f"{text} To the digits printed, it is the optimum ({exact})."
    if not (gain := _gain(result, claim)):
        return f"{text} The optimum found does no better, to seven digits."
    which = "true optimum" if gain > 0 and result.status == "verified" else "optimum found"
    which = which if _is_static(result, claim) else "static optimum"
    best = (
        f"The {which} ({levels(case, claim.optimum.efforts)}) {earnings(case, claim.optimum.profit or 0.0)}"
    )
    way = (("worse", "better") if outcome.profit < 0 else ("less", "more"))[gain > 0]
    share = f" ({percent(abs(claim.relative_gain))})" if claim.relative_gain else ""
    return f"{text} {best}, which is {number(abs(gain))}{share} {way}."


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
    refuted = _refuted(result, claim)
    if refuted and claim.problem == "dynamic" and analysed and analysed.steady_states:
        truth = joined(truth, singular_path.missing_interior(analysed.steady_states))
    why = sentence(result.rows[claim.row].note)
    rest = ("Why" if why and refuted else "Published", joined(why, "" if leads else tally(result)))
    return [("Printed", as_printed(result, claim)), ("In fact" if refuted else "Checked", truth), rest]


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


def columns_table(result: PublishedResult) -> Table:
    rows = []
    for column in result.columns:
        inputs = listing(f"{name} = {value}" for name, value in column.inputs.items())
        scale = f"{column.scale:g} × the column" if column.scale != 1 else ""
        about = "; ".join(filter(None, (scale, inputs and f"at {inputs}", column.remark)))
        rows.append(
            (column.heading, column.place.removeprefix("cell "), column.role, column.name or "", about)
        )
    headings = ("Column", "Cell", "Read as", "Name", "Notes")
    return Table("columns", f"How each column of {result.table} was read.", headings, rows)


def section(result: PublishedResult) -> Section:
    table, remarks = rows_and_remarks(result)
    blocks: list[Block] = [table, *(Paragraph(remark, "note") for remark in remarks)]
    blocks += [columns_table(result)] if result.columns else []
    implied = [(row.label, row.implied) for row in result.rows if row.implied]
    if implied:
        rows = [
            ((label,), point.state, point.efforts, (point.profit, point.stability))
            for label, point in implied
        ]
        headings = (("Printed value",), (money_label(result._case, "Profit", flow=True), "Stability"))
        held = held_instead(result._case, "This table")
        caption = " ".join(["The equilibrium that each printed value implies.", *held])
        blocks.append(points_table(result._case, "implied", caption, headings, rows))
    return Section("The published values, recomputed", [*blocks, *_misfit_figure(result)])
