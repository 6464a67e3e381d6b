"""`harvest new`."""

from __future__ import annotations

import json
import os
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

import harvest
from harvest.commands import options
from harvest.commands.console import say, say_json
from harvest.errors import refusal

_NAME = typer.Argument(metavar="NAME", help="The new case; NAME.toml is written.", show_default=False)
_FROM = typer.Option("--from", metavar="CASE", help="Start from this case or bundled model instead.")
_DATA = typer.Option(
    "--data", metavar="FILE", help="Write a case that fits this catch series. Give it again for each file."
)
_ROWS = typer.Option(
    "--rows", metavar="COLUMN=TEXT", help="With --data: use only these rows of a long table."
)
_OUT = typer.Option("--out", metavar="DIR", help="Write the case into this folder.")


def _copy_of(source: str, settings: list[str] | None) -> str:
    from harvest.case.access import spec_of
    from harvest.report.formats.case_text import case_text

    case = harvest.load(source, options.overrides(settings))
    if spec_of(case).fit:  # the copy may lie in another folder than the data
        from harvest.report.rerun import with_data

        case = with_data(case)
    heading = [f"A copy of '{case.name}', with its model written out so that any part can be changed."]
    return case_text(case, heading)


def command(
    name: Annotated[str, _NAME],
    source: Annotated[str | None, _FROM] = None,
    data: Annotated[list[Path] | None, _DATA] = None,
    rows: Annotated[list[str] | None, _ROWS] = None,
    settings: options.Set = None,
    out: Annotated[Path, _OUT] = Path(),
    as_json: options.Json = False,
    _only: options.IdleOnly = None,
    _no_report: options.IdleNoReport = False,
) -> None:
    """Write a commented case to start from."""
    path = Path(os.path.expanduser(out), name if name.lower().endswith(".toml") else f"{name}.toml")
    if not os.path.basename(name).removesuffix(".toml").strip(". "):
        raise refusal("", "NAME", f"'{name}' is not a name for a file")
    if source is None and settings:
        raise refusal("", "--set", "changes a copy, so it needs --from CASE")
    if data and source is not None:
        raise refusal("", "--data", "writes a model of its own; copy the case, and then add a [fit] to it")
    if rows and not (data and all("=" in each for each in rows)):
        raise refusal("", "--rows", "goes with --data, as in --rows stock=cod")
    told: list[str] = []
    if data:
        from harvest.estimation.draft import draft

        picks = {key.strip(): value.strip() for key, _, value in (each.partition("=") for each in rows or ())}
        text, told = draft(path, [Path(os.path.expanduser(each)) for each in data], picks)
    elif source is None:
        template = resources.files(__package__).joinpath("template.toml").read_text(encoding="utf-8")
        text = template.replace('"TITLE"', json.dumps(path.stem, ensure_ascii=False))
    else:
        text = _copy_of(source, settings)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(path, "xb") as file:
            file.write(text.encode(errors="replace"))
    except OSError as error:
        taken = "already exists; choose another name"
        cause = taken if path.exists() else f"cannot be written: {error.strerror}"
        raise refusal(str(path), "", cause) from None
    if as_json:
        return say_json({"format": 1, "path": str(path), **({"notes": told} if told else {})})
    for line in told:
        say(line)
    shown = f'"{path}"' if " " in str(path) else path
    return say(f"Wrote {path}. Edit it, then: harvest run {shown}", wrap=False)
