"""What stands behind a result's `tables`, `plot`, `write_report` and notebook display."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from harvest.report import write
from harvest.report.build import analysis_section, build_report
from harvest.report.formats.html import block_html
from harvest.report.opening import opening
from harvest.report.shared import style
from harvest.report.shared.document import Block, Figure, Paragraph, Section, Table
from harvest.report.standing import heading
from harvest.results import Result
from harvest.study.run import Results
from harvest.threads import exclusive

if TYPE_CHECKING:
    import pandas as pd


def _blocks(subject: Result | Results) -> list[tuple[str, Block]]:
    if isinstance(subject, Results):
        return list(build_report(subject).walk())
    return list(Section("", analysis_section(subject).blocks).walk())


@exclusive()
def tables(subject: Result | Results) -> dict[str, pd.DataFrame]:
    import pandas as pd

    return {
        prefix + block.name: pd.DataFrame([list(row) for row in block.rows], columns=list(block.columns))
        for prefix, block in _blocks(subject)
        if isinstance(block, Table)
    }


@exclusive()
def plot(subject: Result | Results) -> style.Canvas:
    for _, block in _blocks(subject):
        if isinstance(block, Figure):
            figure: Any = style.render(block)
            if missing := style.missing_characters(figure):
                warnings.warn(style.lacking(missing), stacklevel=4)
            # A notebook shows figures only once pyplot has been imported, unless they can show themselves.
            figure._repr_png_ = functools.partial(exclusive()(style.save), figure, "png", dpi=110)
            return figure
    reason = subject.message if isinstance(subject, Result) else None
    raise ValueError(f"There is nothing to plot. {reason or ''}".strip())


@exclusive()
def notebook_html(subject: Result | Results) -> str:
    """Sentences and tables, in the notebook's own style."""
    if isinstance(subject, Result):
        return block_html(analysis_section(subject), {}, level=3)
    report = build_report(subject)
    sections = [section for section in report.sections if section.badges]
    return block_html(Section(report.title, [Paragraph(report.decision), report.findings, *sections]), {})


@exclusive()
def text(results: Results) -> str:
    decision, findings = opening(results)
    lines = [heading(results), decision]
    return "\n".join(lines + [f"{label}: {finding}" for label, finding in findings])


@exclusive()
def write_report(results: Results, folder: Path, figures: Iterable[str]) -> Path:
    written = write.write_report(results, folder, figures)
    for warning in written.warnings:
        warnings.warn(warning, stacklevel=4)
    return written.page
