"""The flags that several commands share."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import harvest
from harvest.commands.console import complain
from harvest.errors import CaseError, Diagnostic

if TYPE_CHECKING:
    from harvest.case.case import Case

_CASE = "A case file, or a bundled case's name."

OneCase = Annotated[str, typer.Argument(metavar="CASE", help=_CASE, show_default=False)]
Cases = Annotated[list[str], typer.Argument(metavar="CASE", help=_CASE, show_default=False)]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Change a parameter, an effort's held value, discount, or a key such as states.x.initial.",
    ),
]
Only = Annotated[
    list[str] | None,
    typer.Option("--only", metavar="NAMES", help="Only these analyses, such as static,dynamic."),
]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="Write the report into DIR/<case>/.")]
NoReport = Annotated[bool, typer.Option("--no-report", help="Write no files.")]
Json = Annotated[bool, typer.Option("--json", help="Print the results as JSON, alone on standard output.")]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with 1 unless every published value agrees.")]
Figures = Annotated[
    str, typer.Option("--figures", metavar="KINDS", help="Figure files besides SVG: pdf, png or pdf,png.")
]
TimeLimit = Annotated[
    float | None,
    typer.Option(
        "--time-limit",
        metavar="SECONDS",
        help="Return the best policy so far after this long, as unverified.",
    ),
]
# A script may pass the common flags to every command. Where one has nothing to act on, it is taken silently.
IdleSet = Annotated[list[str] | None, typer.Option("--set", hidden=True)]
IdleOnly = Annotated[list[str] | None, typer.Option("--only", hidden=True)]
IdleOut = Annotated[Path | None, typer.Option("--out", hidden=True)]
IdleNoReport = Annotated[bool, typer.Option("--no-report", hidden=True)]


def overrides(settings: Iterable[str] | None) -> dict[str, str]:
    """The values of `--set`, by name."""
    values = {}
    for setting in settings or ():
        name, _, value = (part.strip() for part in setting.partition("="))
        if not name or not value:
            raise CaseError(
                Diagnostic("", f"--set {setting}", "must be NAME=VALUE, as in --set discount=0.05")
            )
        values[name] = value
    return values


def load_case(name: str, settings: Iterable[str] | None) -> Case:
    """Load a case with its `--set` values, and show its warnings."""
    case = harvest.load(name, overrides(settings))
    for warning in case.warnings:
        complain(f"warning: {warning}")
    return case


def load_cases(names: Iterable[str], settings: Iterable[str] | None) -> list[Case]:
    """Load each case once, or raise CaseError with the faults of them all."""
    cases, problems = [], list[Diagnostic]()
    for name in dict.fromkeys(names):
        try:
            cases.append(load_case(name, settings))
        except CaseError as error:
            problems += error.problems
    if problems:
        raise CaseError(*dict.fromkeys(problems))
    return cases
