"""What it takes to get a report's results again: the resolved case, the overrides and the versions."""

from __future__ import annotations

import platform
import shlex
from importlib import metadata

import harvest
from harvest.report.formats.case_text import case_text
from harvest.report.shared.document import Block, Code, Paragraph, Section
from harvest.report.shared.words import listing
from harvest.study.run import Results

FILE = "rerun.toml"


def _command(results: Results) -> str:
    if table := getattr(results.published, "table", None):
        given = getattr(results.published, "_given", ())
        flags = "".join(f" --column {shlex.quote(f'{heading}={name}')}" for heading, name in given)
        return f'harvest compare {FILE} "{table}"{flags}'
    return f"harvest run {FILE}" + (f" --only {','.join(results._only)}" if results._only else "")


def _overrides(results: Results) -> str:
    changes = [f"{name} = {value}" for name, value in results.case.overrides.items()]
    return f"Overrides: {listing(changes, most=len(changes)) or 'none'}."


def versions() -> str:
    found = [f"Harvest {harvest.__version__}", f"Python {platform.python_version()}"]
    found += [
        f"{name} {metadata.version(name)}" for name in ("casadi", "numpy", "scipy", "sympy", "matplotlib")
    ]
    return f"Versions: {', '.join(found)}."


def resolved_case(results: Results) -> str:
    heading = (f"The case '{results.case.name}', as it was run.", _overrides(results), versions())
    return case_text(results.case, (*heading, f"To run it again: {_command(results)}"))


def section(results: Results) -> Section:
    record = (
        f"Written by Harvest {harvest.__version__}. {_overrides(results)} The file {FILE}, written with this "
        "report, holds the whole case as it was run, and the version of each library."
    )
    blocks: list[Block] = [Paragraph(record), Code(_command(results))]
    return Section("Running it again", blocks, name="rerun")
