"""`harvest compare`."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import harvest
from harvest.commands import options, output
from harvest.commands.console import say, say_json, say_rows, showing_progress
from harvest.errors import CaseError, Diagnostic

if TYPE_CHECKING:
    from harvest.study.run import Results

_TABLE = typer.Argument(
    metavar="TABLE", help="A table in CSV, xlsx, LaTeX, Markdown or text; default: the case's own rows."
)
_COLUMN = typer.Option(
    "--column",
    metavar="HEADING=NAME",
    help="What a column holds: a name, profit/1000, or ignore. Repeatable.",
)
_ONLY = typer.Option("--only", metavar="NAMES", help="Also run these analyses, such as static,dynamic.")
_OUT = typer.Option("--out", metavar="DIR", help="Also write a report, into DIR/<case>/.")


def _find(table: str) -> str:
    """A file of the user's or, failing that, the bundled example of that name."""
    from harvest.case.bundled import bundled

    example = next(iter(bundled("cases").values())).parent / os.path.basename(table)
    plain = os.path.dirname(table) in ("", "cases") and example.suffix == ".csv"
    return str(example) if plain and not os.path.exists(table) and example.is_file() else table


def _columns(given: list[str], shown: str) -> dict[str, str]:
    """A heading may hold `=` itself, so the last one counts."""
    columns = {}
    for text in given:
        heading, _, target = text.rpartition("=")
        if not heading.strip():
            cause = f"'{text}' is not HEADING=NAME, such as \"Net revenue=profit\""
            raise CaseError(Diagnostic(shown, "--column", cause))
        columns[heading.strip()] = target
    return columns


def _show(results: Results) -> None:
    from harvest.report.analyses import published
    from harvest.report.formats.tables import layout

    result = results["published"]
    output.say_heading(results, "recomputation ")
    for sentence in (*published.summary(result), *filter(None, [result.message])):
        say(sentence, indent=2)
    table, remarks = published.rows_and_remarks(result)
    for each in [published.columns_table(result), table] if result.columns else [table]:
        page = layout(replace(each, most=len(each.rows)))
        say()
        say_rows([page.columns, *page.rows], [kind == "number" for kind in page.kinds])
    if remarks or result.notes:
        say()
    for line in (*remarks, *result.notes):
        say(line, indent=2, hanging=2)


def command(
    case: options.OneCase,
    table: Annotated[str | None, _TABLE] = None,
    settings: options.Set = None,
    column: Annotated[list[str] | None, _COLUMN] = None,
    only: Annotated[list[str] | None, _ONLY] = None,
    out: Annotated[Path | None, _OUT] = None,
    no_report: options.NoReport = False,
    as_json: options.Json = False,
    figures: options.Figures = "",
    strict: options.Strict = False,
) -> None:
    """Set printed values beside recomputed ones."""
    from harvest.case.validation.needs import chosen
    from harvest.study.run import Results

    loaded = options.load_case(case, settings)
    columns = _columns(column or [], table or loaded.name)
    destination = None if no_report or out is None else output.destination(out, figures, [loaded])
    others = [name for name in chosen(",".join(only), loaded.name) if name != "published"] if only else []
    with showing_progress():
        results = harvest.run(loaded, others) if others else Results(case=loaded)
        file = None if table is None else _find(table)
        result = harvest.compare(
            loaded, file, static=results.static, dynamic=results.dynamic, columns=columns
        )
    results = replace(results, published=result, _only=(*others, "published"))
    if as_json:
        say_json(results.to_dict())
    else:
        if others:
            output.summarise(replace(results, published=None))
            say()
        _show(results)
    if destination:
        output.write(results, destination, quiet=as_json)
    raise typer.Exit(output.exit_status(results, strict))
