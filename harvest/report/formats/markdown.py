"""A report as the Markdown that git hosts render. It holds nothing that varies from machine to machine."""

from __future__ import annotations

import re
from collections.abc import Container

from harvest.report.formats.escape import markdown as text
from harvest.report.formats.maths import LATEX, typeset
from harvest.report.formats.tables import layout
from harvest.report.shared import document


def _table(table: document.Table) -> str:
    page = layout(table)
    if table.show == "file" or not page.columns:
        return ""
    rules = ["--:" if kind == "number" else ":--" for kind in page.kinds]
    rows = [map(text, page.columns), rules, *(map(text, row) for row in page.rows)]
    body = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    body += f"\n\n{page.omitted}" if page.omitted else ""
    if table.show == "folded":
        # Markdown is not read inside <summary>, but it is after a blank line.
        return f"<details><summary>\n\n{text(table.caption)}\n\n</summary>\n\n{body}\n\n</details>"
    return f"{text(table.caption)}\n\n{body}"


def _block(block: document.Block, prefix: str, drawn: Container[str], level: int = 2) -> str:
    match block:
        case document.Paragraph():
            return ("> " if block.tone == "warning" else "") + text(block.text)
        case document.Bullets():
            return "\n".join(f"- {text(item)}" for item in block.items)
        case document.Findings():
            return "\n".join(f"- **{text(label)}.** {text(item)}" for label, item in block.items)
        case document.Code():
            fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", block.text))])
            return f"{fence}\n{block.text.rstrip()}\n{fence}"
        case document.Equations():
            return "\n\n".join(f"```math\n{''.join(typeset(item, LATEX))}\n```" for item in block.items)
        case document.Table():
            return _table(block)
        case document.Figure():
            name, caption = prefix + block.name, text(block.caption)
            return f"![{caption}](figures/{name}.svg)\n\n*{caption}*" if name in drawn else ""
        case document.Section():
            prefix += f"{block.name}-" if block.name else ""
            badges = "; ".join(badge.text for badge in block.badges)
            heading = f"{'#' * level} {text(block.title)}" + (badges and f" ({badges})")
            parts = (_block(inner, prefix, drawn, level + 1) for inner in block.blocks)
            return "\n\n".join([heading, *filter(None, parts)])


def as_markdown(report: document.Report, drawn: Container[str]) -> str:
    """`drawn` holds the names of the figures that have a file."""
    parts = [
        f"# {text(report.title)}",
        text(report.source),
        f"**{text(report.decision)}**",
        _block(report.findings, "", drawn),
        _block(report.figure[1], report.figure[0], drawn) if report.figure else "",
        *(_block(section, "", drawn) for section in report.sections),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"
