"""`harvest list`."""

from __future__ import annotations

import tomllib

from harvest.commands import options
from harvest.commands.console import say, say_json, say_rows


def command(
    as_json: options.Json = False,
    _settings: options.IdleSet = None,
    _only: options.IdleOnly = None,
    _out: options.IdleOut = None,
    _no_report: options.IdleNoReport = False,
) -> None:
    """List the bundled cases and models."""
    from harvest.case.bundled import bundled

    titles = {
        kind: {name: tomllib.loads(path.read_text("utf-8")).get("title", "") for name, path in files.items()}
        for kind, files in (("cases", bundled("cases")), ("models", bundled("models")))
    }
    if as_json:
        return say_json({"format": 1, **titles})
    say("Cases, for `harvest run NAME` or `harvest new mine --from NAME`", bold=True)
    say_rows(list(titles["cases"].items()))
    say()
    say('Models, for `model = "NAME"` in a case', bold=True)
    return say_rows(list(titles["models"].items()))
