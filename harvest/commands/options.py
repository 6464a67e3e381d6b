"""The flags that several commands share."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

import harvest
from harvest.commands.console import complain
from harvest.errors import CaseError, Diagnostic, refusal


def flag(name: str, value: str | None, purpose: str) -> typer.models.OptionInfo:
    """`value` is what the help calls the flag's value, if it takes one."""
    return typer.Option(*name.split(), metavar=value, help=purpose)


_CASE = typer.Argument(metavar="CASE", help="A case file, or a bundled case's name.", show_default=False)
_SET = "Change a parameter, an effort's held value, discount, or a key such as states.x.initial."
_LIMIT = "Return the best policy so far after this long, as unverified."

OneCase = Annotated[str, _CASE]
Cases = Annotated[list[str], _CASE]
Set = Annotated[list[str] | None, flag("--set", "NAME=VALUE", _SET)]
Only = Annotated[list[str] | None, flag("--only", "NAMES", "Only these analyses, such as static,dynamic.")]
Out = Annotated[Path, flag("--out", "DIR", "Write the report into DIR/<case>/.")]
NoReport = Annotated[bool, flag("--no-report", None, "Write no files.")]
Json = Annotated[bool, flag("--json", None, "Print the results as JSON, alone on standard output.")]
Strict = Annotated[bool, flag("--strict", None, "Exit with 1 unless every published value agrees.")]
Figures = Annotated[str, flag("--figures", "KINDS", "Figure files besides SVG: pdf, png or pdf,png.")]
TimeLimit = Annotated[float | None, flag("--time-limit", "SECONDS", _LIMIT)]
Jobs = Annotated[int | None, flag("--jobs -j", "N", "Processes; default: every core.")]
Scheduler = Annotated[str | None, flag("--scheduler", "ADDRESS", "Use the Dask cluster at this address.")]
# A script may pass the common flags to every command. Where one has nothing to act on, it is taken silently.
IdleSet = Annotated[list[str] | None, typer.Option("--set", hidden=True)]
IdleOnly = Annotated[list[str] | None, typer.Option("--only", hidden=True)]
IdleOut = Annotated[Path | None, typer.Option("--out", hidden=True)]
IdleNoReport = Annotated[bool, typer.Option("--no-report", hidden=True)]


def named_value(text: str, given_to: str, form: str) -> tuple[str, str]:
    """The two sides of NAME=VALUE."""
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise refusal("", f"{given_to} {text}", f"must be {form}")
    return name, value


def overrides(settings: Iterable[str] | None) -> dict[str, str]:
    """The values of `--set`, by name."""
    return dict(
        named_value(text, "--set", "NAME=VALUE, as in --set discount=0.05") for text in settings or ()
    )


def load_case(name: str, settings: Iterable[str] | None) -> harvest.Case:
    """Load a case with its `--set` values, and show its warnings."""
    case = harvest.load(name, overrides(settings))
    for warning in case.warnings:
        complain(f"warning: {warning}")
    return case


def load_cases(names: Iterable[str], settings: Iterable[str] | None) -> list[harvest.Case]:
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
