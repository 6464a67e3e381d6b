"""A report as one HTML file that needs no network and runs no script."""

from __future__ import annotations

import base64
import re
from collections.abc import Mapping, Sequence
from html import escape
from importlib import resources
from unicodedata import east_asian_width

from harvest.report.formats.maths import MATHML, typeset
from harvest.report.formats.tables import Layout, layout
from harvest.report.shared import document
from harvest.report.shared.style import WIDTH
from harvest.report.shared.words import one_line

_MARKED = {"agrees": "good", "explained": "fair", "differs": "bad", "passed": "good", "not passed": "bad"}
# Widths in digits of the widest common font: the narrower of a laptop's page and A4, a cell's padding, a bold
# letter, the least that the style sheet gives to prose, and what a shorter text is allowed before it wraps.
_PAGE, _PADDING, _BOLD, _PROSE, _TEXT = 102, 2.1, 1.1, 21, 14


def _tag(name: str, text: str, kind: str = "") -> str:
    attribute = f' class="{kind}"' if kind else ""
    body = escape(one_line(text))
    if name == "dd" or kind == "decision":
        body = re.sub(r"\b\w{1,12} = [−\d][\d,.]*", r'<span class="whole">\g<0></span>', body)
    return f"<{name}{attribute}>{body}</{name}>"


def _badges(badges: Sequence[document.Badge]) -> str:
    return "".join(f" {_tag('span', text, f'badge {tone}')}" for text, tone in badges)


def _share(heading: str, cells: list[str], kind: str) -> float:
    """Of the page: the least width to which a column can be wrapped."""

    def widest(texts: list[str]) -> int:
        return max((sum(1 + (east_asian_width(c) in "WF") for c in text) for text in texts), default=0)

    unbroken = cells if kind == "number" else " ".join(cells).split()
    least = {"prose": _PROSE, "text": min(widest(cells), _TEXT)}.get(kind, 0)
    return (max(_BOLD * widest(heading.split()), widest(unbroken), least) + _PADDING) / _PAGE


def _grid(page: Layout) -> str:
    def line(cell: str, row: list[str]) -> str:
        kinds = [f"{k} {_MARKED.get(text, '')}".strip() for text, k in zip(row, page.kinds, strict=True)]
        return f"<tr>{''.join(_tag(cell, text, kind) for text, kind in zip(row, kinds, strict=True))}</tr>"

    head, rows = line("th", page.columns), "\n".join(line("td", row) for row in page.rows)
    return f'<div class="scroll"><table><thead>{head}</thead><tbody>{rows}</tbody></table></div>'


def _table(table: document.Table) -> str:
    if table.show == "file" or not (page := layout(table)).columns:
        return ""
    cells = map(list, zip(*page.rows, strict=True))
    body = "".join(map(_grid, page.parts(list(map(_share, page.columns, cells, page.kinds)))))
    body += _tag("p", page.omitted, "note") if page.omitted else ""
    if table.show == "folded":
        return f"<details>{_tag('summary', table.caption)}{body}</details>"
    return f'<div class="table">{_tag("p", table.caption, "caption")}{body}</div>'


def _figure(figure: document.Figure, svg: bytes | None) -> str:
    if svg is None:
        return ""
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    size = f'width="{WIDTH * 110:.0f}" height="{figure.height * 110:.0f}"'
    image = f'<img {size} alt="{escape(one_line(figure.caption))}" src="{source}">'
    return f"<figure>{image}{_tag('figcaption', figure.caption)}</figure>"


def _equations(block: document.Equations) -> str:
    # One <math> for each term, since a browser will not break a line inside one.
    terms = (typeset(item, MATHML) for item in block.items)
    lines = ("<wbr>".join(f'<math displaystyle="true">{term}</math>' for term in line) for line in terms)
    return "\n".join(f'<div class="equation">{line}</div>' for line in lines)


def block_html(block: document.Block, figures: Mapping[str, bytes], prefix: str = "", level: int = 2) -> str:
    match block:
        case document.Paragraph():
            return _tag("p", block.text, "" if block.tone == "plain" else block.tone)
        case document.Bullets():
            return f"<ul>{''.join(_tag('li', item) for item in block.items)}</ul>" if block.items else ""
        case document.Findings():
            rows = (f"<div>{_tag('dt', label)}{_tag('dd', text)}</div>" for label, text in block.items)
            return f"<dl>{''.join(rows)}</dl>"
        case document.Code():
            return f"<pre>{escape(block.text)}</pre>"
        case document.Equations():
            return _equations(block)
        case document.Table():
            return _table(block)
        case document.Figure():
            return _figure(block, figures.get(prefix + block.name))
        case document.Section():
            prefix += f"{block.name}-" if block.name else ""
            anchor = f' id="{prefix[:-1]}"' if block.name else ""
            heading = f"<h{level}>{escape(one_line(block.title))}{_badges(block.badges)}</h{level}>"
            parts = "\n".join(block_html(inner, figures, prefix, level + 1) for inner in block.blocks)
            return f"<section{anchor}>{heading}\n{parts}</section>"


def as_html(report: document.Report, figures: Mapping[str, bytes], footer: str) -> str:
    """`figures` holds each figure's SVG by name. `footer` is HTML."""
    links = "".join(f'<a href="#{s.name}">{escape(one_line(s.title))}</a>' for s in report.sections)
    lead = block_html(report.figure[1], figures, report.figure[0]) if report.figure else ""
    sections = "\n".join(block_html(section, figures) for section in report.sections)
    style = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
{_tag("title", report.title)}
<style>
{style}</style>
</head>
<body>
<header>
<h1>{escape(one_line(report.title))}{_badges(report.badges)}</h1>
{_tag("p", report.source, "source") if report.source else ""}
{_tag("p", report.decision, "decision")}
<div class="opening">{lead}{block_html(report.findings, figures)}</div>
</header>
<div class="evidence">
<nav aria-label="Contents">{links}</nav>
<main>
{sections}
{footer}
</main>
</div>
</body>
</html>
"""
