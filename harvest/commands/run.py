"""`harvest run`."""

from __future__ import annotations

import math
from pathlib import Path

import typer

import harvest
from harvest.commands import options, output
from harvest.commands.console import say, say_json, showing_progress
from harvest.errors import refusal


def command(
    cases: options.Cases,
    settings: options.Set = None,
    only: options.Only = None,
    out: options.Out = Path("reports"),
    no_report: options.NoReport = False,
    as_json: options.Json = False,
    figures: options.Figures = "",
    strict: options.Strict = False,
    time_limit: options.TimeLimit = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Run a case's analyses, print the answer and write a report."""
    from harvest.study.run import plan
    from harvest.study.workers import using

    if time_limit is not None and not 0 < time_limit < math.inf:
        raise refusal("", "--time-limit", f"must be above zero, not {time_limit:g}")
    chosen = ",".join(only) if only else None
    loaded = options.load_cases(cases, settings)
    # Every fault in the input is found before the first, perhaps long, solve.
    for case in loaded:
        plan(case, chosen)
        if [other.name.casefold() for other in loaded].count(case.name.casefold()) > 1:
            raise refusal(case.name, "", "two of the cases have this name; run them one at a time")
    destination = None if no_report else output.destination(out, figures, loaded)

    finished = []
    try:
        for case in loaded:
            with showing_progress(), using(jobs, scheduler):
                finished.append(harvest.run(case, chosen, time_limit=time_limit))
            if not as_json:
                if len(finished) > 1:
                    say()
                output.summarise(finished[-1])
            if destination:
                output.write(finished[-1], destination, quiet=as_json)
    finally:
        if as_json and len(finished) == len(loaded):
            each = {results.case.name: results.to_dict() for results in finished}
            say_json(each[loaded[0].name] if len(loaded) == 1 else {"format": 1, "cases": each})
    raise typer.Exit(max(output.exit_status(results, strict) for results in finished))
