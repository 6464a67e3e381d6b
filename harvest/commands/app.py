"""The subcommands, gathered. Each imports what it needs when it runs, so that `--help` is quick."""

from __future__ import annotations

from typing import Annotated

import typer

import harvest
from harvest.commands import check, compare, listing, new, run, sweep

app = typer.Typer(
    help="Optimal control and economics of harvested populations, with the evidence for each answer.",
    epilog="Exit status: 0 verified, 1 unverified or failed, 2 bad input, 130 interrupted.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _version(asked: bool) -> None:
    if asked:
        print(f"harvest {harvest.__version__}")
        raise typer.Exit


_VERSION = typer.Option("--version", callback=_version, is_eager=True, help="Show the version and exit.")


@app.callback()
def _options(version: Annotated[bool, _VERSION] = False) -> None:
    pass


app.command("run")(run.command)
app.command("compare")(compare.command)
app.command("sweep")(sweep.command)
app.command("check")(check.command)
app.command("new")(new.command)
app.command("list")(listing.command)
