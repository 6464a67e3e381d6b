"""Persistence, the basins, and a publication's conditions beside the truth."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from harvest.case.access import spec_of
from harvest.model.algebraic import held_instead
from harvest.report.shared import ecology, style
from harvest.report.shared.document import Block, Bullets, Figure, Section, Table
from harvest.report.shared.phrases import levels, noun
from harvest.report.shared.words import abridged, capital, count, groups, joined, listing, percent, sentence

if TYPE_CHECKING:
    from harvest.ecology.persistence.analysis import Basin, PersistenceResult
    from harvest.ecology.persistence.conditions import ConditionVerdict

_CLAIMS = {
    "exists": "{} exists",
    "unique": "{} exists and is unique",
    "stable": "{} is stable",
    "unstable": "{} is unstable",
    "hopf": "{} is at a Hopf point",
    "globally stable": "{} attracts every positive start",
    "persistent": "every stock persists",
    "lyapunov": "the function falls along every path",
    "region": "every path ends in the region",
}


def _fate(result: PersistenceResult, basin: Basin) -> str:
    if basin._continuum:
        lacking = ecology.without(result._case, basin.attractor.absent)
        return joined("an equilibrium", lacking, "that depends on the start")
    return ecology.fate(result._case, basin.attractor)


def summary(result: PersistenceResult) -> list[str]:
    case = result._case
    one = noun(case)
    every, some = (f"every {one}", f"a {one}") if len(case.states) > 1 else (f"the {one}", f"the {one}")
    answers = {
        True: f"{every} persists, as far as a search of the boundary and sampled paths can show",
        False: f"{some} can be lost",
        None: "no sampled path loses a stock, though persistence is not established",
    }
    answer = capital(f"{ecology.holding(case, result.efforts)}{answers[result.persistent]}.")
    parts = [
        f"{percent(b.share)} to {ecology.outcome(case, b.attractor.kind, b.attractor.absent)}"
        for b in result.basins
    ]
    if len(parts) == 1:
        sample = f"Every sampled start leads to {_fate(result, result.basins[0])}."
    else:
        sample = f"The sampled starts go {listing(parts, most=4)}."
    refuted = listing(dict.fromkeys(c.label for c in result.conditions if c.verdict == "refuted"))
    text = joined(answer, sample, refuted and f"Refuted here: {refuted}.", *held_instead(case))
    return [text, result.grounds or ""]


def _portrait(canvas: style.Canvas, result: PersistenceResult) -> None:
    case, rests = result._case, np.asarray(result._equilibria)
    several = len(groups(case.states)) > 1
    if not several:
        axes = canvas.subplots()
        axes.set(xlabel=ecology.titles(case, 80)[0], yticks=[])
        axes.spines["left"].set_visible(False)
        views = [(axes, 0, 1)]
    else:
        views = ecology.planes(canvas, case)

    def padded(x: np.ndarray) -> np.ndarray:
        return np.column_stack([ecology.totals(case, x), np.zeros(len(x))])

    for axes, i, j in views:
        for k, basin in enumerate(result.basins[: len(style.COLOURS)]):
            x, colour = padded(basin._starts), style.colour(k)
            label = f"Leads to {ecology.outcome(case, basin.attractor.kind, basin.attractor.absent)}"
            label = f"{k + 1}: {label}" if len(result.basins) > 1 else label
            axes.plot(x[:, i], x[:, j], "o^sDvPX"[k], color=colour, ms=3.5, alpha=0.8, label=label)
            if several:
                ecology.mark(axes, case, basin.attractor, i, j, colour, "")
        x = padded(rests)
        axes.plot(x[:, i], x[:, j], "o", mfc="none", mec=style.INK, ms=8, label="Equilibrium", zorder=6)
        limits = axes.get_xlim(), axes.get_ylim()
        for path in map(padded, result._paths) if several else ():
            axes.plot(path[:, i], path[:, j], color=style.GREY, lw=0.5, alpha=0.6, zorder=1.5)
        axes.set(xlim=limits[0], ylim=limits[1])
    style.legend(canvas)


def _answer(value: bool | None, words: tuple[str, str, str]) -> str:
    return words[2] if value is None else words[0] if value else words[1]


def _claim(result: PersistenceResult, item: ConditionVerdict) -> str:
    subject = f"the equilibrium {ecology.without(result._case, item.absent) or 'with every stock'}"
    return _CLAIMS[item.claim].format(subject) if item.claim else ""


def _condition_blocks(result: PersistenceResult) -> Iterator[Block]:
    case = result._case
    rows = [
        (
            item.label,
            _answer(
                item.holds,
                ("holds", "fails", "not evaluated" if held_instead(case) else "no such equilibrium found"),
            )
            if item.inequalities
            else "none",
            _claim(result, item),
            _answer(item.truth, ("true on a sample" if item.sampled else "true", "false", "")),
            item.verdict,
        )
        for item in result.conditions
    ]
    caption = "The source's conditions beside what is computed. One whose hypothesis fails says nothing here."
    yield Table("conditions", caption, ("Condition", "Hypothesis", "Claim", "The claim is", "Verdict"), rows)
    remarks = []
    for item in result.conditions:
        witness = item.counterexample if item.verdict == "refuted" else None
        shown = f"A counterexample is {levels(case, witness)}." if witness else ""
        if text := joined(sentence(spec_of(case).conditions[item.name].note), shown):
            remarks.append(f"{item.label}: {text}")
    if remarks:
        yield Bullets(list(dict.fromkeys(remarks)))
    sides = [
        (item.label, c.text, c.left, c.right, c.holds)
        for item in result.conditions
        for c in item.inequalities
    ]
    if sides:
        columns = ("Condition", "Inequality", "Left", "Right", "Holds")
        yield Table("inequalities", "Each inequality's two sides.", columns, sides, show="folded")


def section(result: PersistenceResult) -> Section:
    case = result._case
    caption = f"Where {count(result.samples, 'starting state')} lead. A sample is evidence, not proof."
    basins = [(k, capital(_fate(result, b)), 100 * b.share) for k, b in enumerate(result.basins, 1)]
    height = 3.8 if len(groups(case.states)) > 1 else 1.7
    blocks: list[Block] = [
        Figure("basins", caption, lambda canvas: _portrait(canvas, result), height),
        Table("basins", "The sampled basins.", ("No.", "Attractor", "Share of starts (%)"), basins, digits=3),
    ]
    invasions = [
        (
            capital(ecology.fate(case, item.attractor)),
            item.stable_in_face,
            listing(abridged(rare.stocks)),
            rare.rate,
        )
        for item in result.boundary
        for rare in item.invasions
    ]
    if invasions:
        caption = "Growth per head of each absent species while it is rare. It invades if that is positive."
        columns = ("On the boundary", "Stable until invaded", "Invader", "Invasion rate")
        blocks.append(Table("invasions", caption, columns, invasions))
    return Section("Persistence", [*blocks, *(_condition_blocks(result) if result.conditions else ())])
