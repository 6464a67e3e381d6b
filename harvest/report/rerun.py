"""What it takes to get a report's results again: the resolved case, the overrides and the versions."""

from __future__ import annotations

import copy
import platform
import re
import shlex
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import harvest
from harvest.case.access import rewritten, spec_of, toml_of
from harvest.case.case import Case
from harvest.case.text.source import Toml
from harvest.report.formats.case_text import case_text
from harvest.report.shared.document import Block, Code, Paragraph, Section
from harvest.report.shared.words import listing
from harvest.study.run import Results

FILE, FITTED = "rerun.toml", "fitted.toml"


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
    return case_text(_whole(results), (*heading, f"To run it again: {_command(results)}"))


def with_data(case: Case, fits: Mapping[str | None, Any] | None = None) -> Case:
    """The case with its data in place of their paths: as its fits read them, by scenario, or afresh."""
    if not spec_of(case).fit:
        return case
    from harvest.estimation.records import records_of

    def tables(scenario: str | None) -> list[Toml]:
        read = getattr((fits or {}).get(scenario), "_tables", None)
        return list(read or records_of(case.scenario(scenario) if scenario else case).tables)

    def unread(settings: Toml, prefix: str = "") -> Toml:
        """Without the keys that say how to read a file."""
        own = {k: unread(v, "fit.") if k == "fit" and isinstance(v, dict) else v for k, v in settings.items()}
        return {k: v for k, v in own.items() if not re.match(r"fit\.(data|time|rows)\b", prefix + k)}

    data = copy.deepcopy(toml_of(case))
    data["fit"] = {**unread(data["fit"], "fit."), "data": tables(None)}
    for name, scenario in data.get("scenarios", {}).items():
        scenario["set"], own = unread(scenario.get("set", {})), tables(name)
        scenario["set"] |= {"fit.data": own} if repr(own) != repr(data["fit"]["data"]) else {}
    return rewritten(case, data, {})


def _whole(results: Results) -> Case:
    fits = {name: each.fit for name, each in ((None, results), *results.scenarios.items())}
    return with_data(results.fit._case if results.fit else results.case, fits)


def fitted_files(results: Results) -> dict[str, str]:
    """The fitted model as an ordinary case, without what only a fit can answer."""
    if not (fit := results._solved("fit")):
        return {}
    data = {key: table for key, table in toml_of(fit.case).items() if key != "scenarios"}
    data["published"] = [
        row for row in data.get("published", ()) if row.get("at") != "fit" and "scenario" not in row
    ]
    if not data.get("uncertainty", {}).get("parameters"):
        data.pop("uncertainty", None)
    heading = [f"The case '{fit.case.name}' with its fitted values. Its time 0 is {fit.end:g} in the data."]
    if fit.message:
        data["assumptions"] = [
            *data.get("assumptions", ()),
            f"Its values are from an unverified fit. {fit.message}",
        ]
    return {FITTED: case_text(rewritten(fit.case, data, {}), heading)}


def section(results: Results) -> Section:
    record = (
        f"Written by Harvest {harvest.__version__}. {_overrides(results)} The file {FILE}, written with this "
        "report, holds the whole case as it was run, and the version of each library."
    )
    if results._solved("fit"):
        record += f" It holds the data too. {FITTED} is the fitted model, as an ordinary case."
    blocks: list[Block] = [Paragraph(record), Code(_command(results))]
    return Section("Running it again", blocks, name="rerun")
