"""How far results can be trusted, as a heading's badges and as the opening's last lines."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from harvest.published.result import PublishedResult
from harvest.report.analyses import published
from harvest.report.shared.document import Badge, Finding
from harvest.report.shared.words import listing
from harvest.results import Result

if TYPE_CHECKING:
    from harvest.study.run import Results


def badges(shown: Result | Results, subject: str = "") -> tuple[Badge, ...]:
    """The status is that of Harvest's own work. Beside a publication that is in dispute, it says so."""
    status, parts = shown.status, [shown] if isinstance(shown, Result) else shown._everything()
    if parts and not any(part._applies for part in parts):
        return (Badge("does not apply", "plain"),)
    comparison = next((part for part in parts if isinstance(part, PublishedResult)), None)
    disputes = published.disputes(comparison) if comparison else []
    return Badge(f"{'recomputation ' if disputes else subject}{status}", status), *disputes


def heading(results: Results, subject: str = "") -> str:
    texts = (badge.text for badge in badges(results, subject))
    return f"{results.case.title} [{'; '.join(texts)}]"


def covered(results: Results) -> Results:
    """The results that the status speaks for. An unasked analysis in doubt is left to its own section."""
    aside: dict[str, Any] = dict.fromkeys(
        key for key in results._unasked if results[key].status != "verified"
    )
    scenarios = {name: covered(each) for name, each in results.scenarios.items()}
    return replace(results, **aside, scenarios=scenarios, _unasked=())


def left_out(results: Results) -> list[Finding]:
    lines = []
    for name, each in (("", results), *results.scenarios.items()):
        for key in each._unasked:
            if (status := each[key].status) != "verified":
                fate = "found no answer" if status == "failed" else "is unverified"
                where = name and f" in the scenario {name}"
                lines.append(
                    ("Left out", f"[{key}]{where} was not asked for, and {fate}. {each[key].message}")
                )
    return lines


def scope(results: Results) -> str:
    """What the word covers. `results` are those that are `covered`."""
    runs = (results, *results.scenarios.values())
    keys = dict.fromkeys(key for each in runs for key in each if each[key]._applies)
    if results.status != "verified" or not keys:
        return ""
    paper = ", or that the publication is right" if "published" in keys else ""
    return (
        f"‘Verified’ covers Harvest's answers in {listing((f'[{key}]' for key in keys), most=len(keys))}, "
        f"for the model as it is written. It does not say that the model is true{paper}."
    )
