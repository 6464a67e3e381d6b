"""What `run` and `compare` do with results: the summary, the report and the exit status."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import harvest
from harvest.commands.console import complain, say, showing_progress
from harvest.errors import refusal

_COLOURS = {"verified": "green", "unverified": "yellow", "failed": "red"}


@dataclass(frozen=True)
class Destination:
    root: Path
    figures: tuple[str, ...]


def destination(root: Path, figures: str, cases: Iterable[harvest.Case]) -> Destination:
    """Where reports will go. A folder that cannot be written is found now, and not after a long solve."""
    from harvest.report.write import figure_kinds

    root = Path(os.path.expanduser(root))
    for case in cases:
        folder = root / case.name
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
            cause = "cannot be written to" if nearest.is_dir() else "is a file, not a folder"
            raise refusal(str(nearest), "", f"{cause}; choose another --out, or use --no-report")
    return Destination(root, figure_kinds(figures))


def say_heading(results: harvest.Results, subject: str = "") -> None:
    from harvest.report.standing import badges, heading

    tone = "failed" if results.status == "failed" else badges(results)[-1].tone
    say(heading(results, subject), bold=True, fg=_COLOURS.get(tone))


def say_findings(findings: Iterable[tuple[str, str]]) -> None:
    for label, text in findings:
        say(f"{label + ':':<11} {text}", indent=2, hanging=12)


def summarise(results: harvest.Results) -> None:
    from harvest.report.opening import opening

    decision, findings = opening(results)
    say_heading(results)
    say(decision, indent=2, bold=True)
    say_findings(findings)


def write(results: harvest.Results, where: Destination, *, quiet: bool) -> None:
    from harvest.report.write import PAGE, write_report

    folder = where.root / results.case.name
    if all(result.status == "failed" for result in results._everything()) and (folder / PAGE).exists():
        return complain(f"warning: nothing was solved, so the earlier report in {folder} is left as it was")
    try:
        with showing_progress():
            written = write_report(results, folder, where.figures)
    except OSError as error:
        cause = f"the report cannot be written ({error.strerror}); any earlier one is left as it was"
        raise refusal(str(folder), "", cause) from None
    for warning in (*written.warnings, *written.cautions):
        complain(f"warning: {warning}")
    if quiet:
        return complain(f"Report: {written.page}")
    return say(f"{'Report:':<11} {written.page}", indent=2, wrap=False)


def exit_status(results: harvest.Results, strict: bool) -> int:
    return int(results.status != "verified" or (strict and results._disputed))
