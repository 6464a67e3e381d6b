"""`harvest sweep`."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

import harvest
from harvest.commands import options
from harvest.commands.console import complain, say, say_json, showing_progress
from harvest.commands.options import flag
from harvest.commands.output import say_findings, say_heading
from harvest.errors import refusal

if TYPE_CHECKING:
    from harvest.study.sweep import SweepResult

_VARY = (
    "N values from LO to HI; add :log for equal ratios, or list them as NAME=1,2,5. "
    "Give several for a grid. Default: the case's [sweep] table."
)
Vary = Annotated[list[str] | None, flag("--vary", "NAME=LO:HI:N", _VARY)]
MoreAxes = Annotated[list[str] | None, typer.Argument(metavar="NAME=LO:HI:N", help="More ranges for --vary.")]
Optimum = Annotated[str | None, flag("--only", "static|dynamic", "Which optimum.")]
Out = Annotated[Path, flag("--out", "FILE.csv", "The rows; a folder means FOLDER/<case>/sweep.csv.")]
Resume = Annotated[bool, flag("--resume", None, "Keep the rows already saved, and solve the rest.")]
NoFigure = Annotated[bool, flag("--no-report", None, "Draw no figure; without --out, write no file.")]
_REPORTS = Path("reports")


def _axes(texts: list[str]) -> dict[str, str]:
    axes = {}
    for text in texts:
        name, values = options.named_value(text, "--vary", "NAME=LO:HI:N, as in --vary p=1:5:9")
        if name in axes:
            raise refusal("", f"--vary {name}", "is given twice")
        axes[name] = values
    return axes


def _table_path(out: Path, case_name: str) -> Path:
    out = Path(os.path.expanduser(out))
    if out.is_dir() or not (out.suffix or out.exists()):
        return out / case_name / "sweep.csv"
    if out.suffix.casefold() != ".csv":
        raise refusal(str(out), "--out", "must be a .csv file, or a folder")
    return out


def _draw(result: SweepResult, table: Path, kinds: tuple[str, ...], ours: bool) -> list[Path]:
    """`ours` says that an earlier sweep was saved here, so that a figure of this name is its."""
    from harvest.report.analyses.sweep import sweep_figure
    from harvest.report.shared import style
    from harvest.study.journal import spare_name

    figure, paths = style.render(sweep_figure(result)), [table.with_suffix(f".{kind}") for kind in kinds]
    for path in paths:
        if path.exists() and not ours:
            complain(f"warning: {path} was in the way, and is kept as {path.rename(spare_name(path))}")
        path.write_bytes(style.save(figure, path.suffix[1:]))
    return paths


def command(
    name: options.OneCase,
    more: MoreAxes = None,
    vary: Vary = None,
    settings: options.Set = None,
    only: Optimum = None,
    out: Out = _REPORTS,
    resume: Resume = False,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    no_report: NoFigure = False,
    as_json: options.Json = False,
    figures: options.Figures = "",
) -> None:
    """Solve for the optimum over a grid of values, and write a CSV file and a figure."""
    from harvest.report.analyses import summary
    from harvest.report.standing import scope
    from harvest.report.write import figure_kinds
    from harvest.study.journal import record_of

    if more and not vary:
        raise refusal("", more[0], "a sweep is of one case; what varies comes after --vary")
    axes = _axes([*(vary or ()), *(more or ())])
    kinds, case = figure_kinds(figures), options.load_case(name, settings)
    table = None if no_report and out == _REPORTS and not resume else _table_path(out, case.name)
    ours, optimum = bool(table and os.path.exists(record_of(table))), cast(Any, only)
    try:
        with showing_progress():
            result = harvest.sweep(
                case, axes, optimum=optimum, out=table, resume=resume, jobs=jobs, scheduler=scheduler
            )
    except KeyboardInterrupt:
        if table:
            complain(f"The rows so far are in {table}; add --resume to carry on.")
        raise
    results, solved = harvest.Results(case=case, sweep=result), result.status != "failed"
    for note in result.notes:
        complain(f"warning: {note}")
    if as_json:
        say_json(results.to_dict())
    else:
        say_heading(results)
        for text in summary("sweep", result):
            say(text, indent=2)
        say_findings(
            [(result.status.title(), result.message) if result.message else ("Scope", scope(results))]
        )
    if table:
        drawn = _draw(result, table, kinds, ours) if solved and not no_report else []
        for label, path in (("Rows:", table), *(("Figure:", path) for path in drawn)):
            complain(f"{label} {path}") if as_json else say(f"{label:<11} {path}", indent=2, wrap=False)
    raise typer.Exit(int(result.status != "verified"))
