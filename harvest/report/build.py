"""Results as a document: the opening, then the evidence."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from harvest.case.access import spec_of
from harvest.registry import ANALYSES
from harvest.report import analyses, model, rerun
from harvest.report.analyses.published import claim_of
from harvest.report.opening import opening
from harvest.report.shared.document import Block, Bullets, Figure, Findings, Paragraph, Report, Section, Table
from harvest.report.shared.families import without_lags
from harvest.report.shared.words import count, listing
from harvest.report.standing import badges
from harvest.results import Result

if TYPE_CHECKING:
    from harvest.published.result import Claim
    from harvest.study.run import Results

_SCENARIO_FIGURES = 3  # shared among the scenarios, though each may have two


def _checks(result: Result) -> list[Block]:
    if not result.checks:
        return []
    rows = [(c.name, c.residual, c.tolerance, "passed" if c.passed else "not passed") for c in result.checks]
    passed = sum(check.passed for check in result.checks)
    caption = f"{passed} of {count(len(rows), 'check')} passed."
    columns = ("Check", "Residual", "Tolerance", "Outcome")
    return [
        Table("checks", caption, columns, rows, digits=2, show="folded" if passed == len(rows) else "open")
    ]


def analysis_section(result: Result, key: str = "", claim: Claim | None = None) -> Section:
    """One analysis with its status, summary, notes and checks."""
    key = key or analyses.key_of(result)
    warning = [Paragraph(f"{result.status.title()}. {result.message}", "warning")] if result.message else []
    marks = badges(result)
    if result.status == "failed":
        return Section(key.replace("_", " ").capitalize() or "Analysis", warning, marks, key)
    marked = {"claim": claim} if claim and claim.problem == key else {}
    section = analyses.wording(key).section(result, **marked)
    sentences = [Paragraph(text) for text in analyses.summary(key, result)]
    notes = [Paragraph(note, "note") for note in result.notes if not any(note in s.text for s in sentences)]
    blocks = [*warning, *sentences, *notes, *without_lags(result._case, section.blocks), *_checks(result)]
    return Section(section.title, blocks, marks, key)


def _analyses(results: Results) -> list[Section]:
    claim = claim_of(results)
    sections = [analysis_section(results[key], key, claim) for key in analyses.ORDER if key in results]
    figures = _figures(sections)
    spare = [(prefix, figure) for prefix, figure in figures if figure.spare]
    return [_without(section, spare) for section in sections] if len(spare) < len(figures) else sections


def _scenarios(results: Results) -> list[Section]:
    sections: list[Section] = []
    for index, (name, each) in enumerate(results.scenarios.items(), 1):
        scenario = spec_of(results.case).scenarios[name]
        changes = listing((f"{key} = {value}" for key, value in scenario.set.items()), most=20)
        lead = [Paragraph(f"As the case, but with {changes}.", "note")] if changes else []
        parts = _analyses(each)
        spare = _figures(parts)[max(2, _SCENARIO_FIGURES // len(results.scenarios)) :]
        parts = [_without(part, spare) for part in parts]
        # The number keeps file names apart where two names differ only in what a file name cannot hold.
        stem = f"scenario{index}-{re.sub('[^a-z0-9]+', '_', name.lower())[:24]}".rstrip("-_")
        sections.append(
            Section(
                f"Scenario: {scenario.label or name}",
                [*lead, *parts],
                badges(each),
                stem,
            )
        )
    return sections


def _figures(sections: Sequence[Section]) -> list[tuple[str, Figure]]:
    """The figures of some analyses, the most telling first. Those of scenarios come last."""
    rank = {key: entry.telling.figure for key, entry in ANALYSES.items()}
    ranked = sorted(sections, key=lambda section: rank.get(section.name, math.inf))
    return [
        (prefix, block) for section in ranked for prefix, block in section.walk() if isinstance(block, Figure)
    ]


def _without(section: Section, figures: Sequence[tuple[str, Figure]]) -> Section:
    kept = [block for block in section.blocks if all(block is not figure for _, figure in figures)]
    return replace(section, blocks=[_without(b, figures) if isinstance(b, Section) else b for b in kept])


def build_report(results: Results) -> Report:
    case = results.case
    sections = _analyses(results) + _scenarios(results)
    first = _figures(sections)[:1]
    sections = [_without(section, first) for section in sections]
    about = model.section(case)
    if case.warnings:
        about = replace(about, blocks=[*about.blocks, Section("Warnings", [Bullets(case.warnings)])])
    decision, findings = opening(results)
    sections += [about, rerun.section(results)]
    source, figure = spec_of(case).source, next(iter(first), None)
    marks = badges(results)
    return Report(case.title, source, marks, decision, Findings(findings), figure, sections)
