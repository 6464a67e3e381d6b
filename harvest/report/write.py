"""Results to a folder of files. Everything is made in memory before the disk is touched."""

from __future__ import annotations

import html
import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from harvest.errors import refusal
from harvest.progress import progress
from harvest.report import rerun
from harvest.report.build import build_report
from harvest.report.folder import replace_files, signed
from harvest.report.formats.html import as_html
from harvest.report.formats.markdown import as_markdown
from harvest.report.formats.tables import as_csv, as_latex
from harvest.report.formats.workbook import as_workbook
from harvest.report.shared import style
from harvest.report.shared.document import Figure, Table
from harvest.study.faults import debugging, internal_error
from harvest.study.run import Results

PAGE, WORKBOOK = "report.html", "tables.xlsx"


@dataclass(frozen=True)
class Written:
    page: Path
    warnings: list[str]
    cautions: list[str]  # about what may depend on the reader's machine


def figure_kinds(asked: str | Iterable[str]) -> tuple[str, ...]:
    words = [word.strip().lower() for word in (asked.split(",") if isinstance(asked, str) else asked)]
    for word in sorted(set(words) - {"", "svg", "pdf", "png"}):
        raise refusal("", "--figures", f"'{word}' is not one of svg, pdf and png")
    return tuple(dict.fromkeys(["svg", *filter(None, words)]))


def _footer(case_text: str) -> str:
    listing = f"<summary>The case as it was run</summary><pre>{html.escape(case_text)}</pre>"
    return f'<p class="note">{html.escape(rerun.versions())}</p><details class="screen">{listing}</details>'


def write_report(results: Results, folder: Path, figures: str | Iterable[str] = ()) -> Written:
    kinds, report = figure_kinds(figures), build_report(results)
    files: dict[str, bytes] = {}
    drawn, warnings, tables, missing = {}, [], {}, set[str]()
    for prefix, block in report.walk():
        if isinstance(block, Table) and block.rows:
            files[f"tables/{prefix}{block.name}.csv"] = as_csv(block)
            tables[prefix + block.name] = block
            if block.show != "file":
                files[f"tables/{prefix}{block.name}.tex"] = as_latex(block).encode()
        elif isinstance(block, Figure):
            name = prefix + block.name
            progress(f"{results.case.name}: drawing {name}")
            try:
                figure = style.render(block)
                files |= {f"figures/{name}.{kind}": style.save(figure, kind) for kind in kinds}
                missing |= style.missing_characters(figure)
                drawn[name] = files[f"figures/{name}.svg"]
            except Exception as error:
                if debugging():
                    raise
                warnings.append(f"The figure {name} was left out. {internal_error(error)}")
    files |= {WORKBOOK: as_workbook(report.title, tables)} if tables else {}
    cautions: list[str] = []
    if missing:  # SVG keeps text as text, which the reader's own fonts will mostly supply
        (cautions if kinds == ("svg",) else warnings).append(style.lacking(missing))
    case_text = rerun.resolved_case(results)
    texts = {
        PAGE: as_html(report, drawn, _footer(case_text)),
        "report.md": as_markdown(report, drawn),
        "results.json": json.dumps(results.to_dict(), allow_nan=False) + "\n",
        rerun.FILE: case_text,
        **rerun.fitted_files(results),
    }
    files |= {name: text.encode(errors="replace") for name, text in texts.items()}
    files |= {name: signed(content) for name, content in files.items() if name.endswith((".md", ".svg"))}
    for path in replace_files(folder, files):
        warnings.append(f"A file that Harvest did not write, or that was edited, is kept as {path}")
    return Written(folder / PAGE, warnings, cautions)
