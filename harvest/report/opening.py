"""The decision in a few sentences: what effort, what it earns, how safe it is, and whether it is verified."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from harvest.case.access import layout_of, spec_of
from harvest.registry import ANALYSES
from harvest.report import analyses, standing
from harvest.report.analyses import published
from harvest.report.shared.document import Finding
from harvest.report.shared.words import count, joined, sentence
from harvest.results import without_noise

if TYPE_CHECKING:
    from harvest.study.run import Results

_SCENARIOS = 3  # the most that the opening tells
_ROLES = {key: entry.telling.role for key, entry in ANALYSES.items()}


def _solved(results: Results) -> list[str]:
    return [key for key in analyses.ORDER if results._solved(key)]


def _has_optimum(keys: Iterable[str | None]) -> bool:
    return any(key and _ROLES[key] == "optimum" for key in keys)


def leading(results: Results) -> str | None:
    """The analysis whose answer opens the report. None if all failed, or every optimum did."""
    solved = _solved(results)
    if _has_optimum(results) and not _has_optimum(solved):
        return None
    return min(solved, key=lambda key: _ROLES[key] == "comment", default=None)


def _ask(key: str, hook: str, *arguments: object) -> Any:
    """What an optional function of the analysis's report module says; None if it has none."""
    function = getattr(analyses.wording(key), hook, None)
    return function and function(*arguments)


def _answer(results: Results) -> str:
    if key := leading(results):
        return _qualified(results, key, _first(results, key))
    return next((sentence(results[key].message or "") for key in analyses.ORDER if key in results), "")


def _others(results: Results, lead: str | None) -> Iterator[Finding]:
    """A line for each other analysis. Beside an optimum, what is only evidence is left to its section."""
    optimised = _has_optimum(results)
    for key in _solved(results):
        if key not in (lead, "published") and not (optimised and _ROLES[key] == "evidence"):
            own = _ask(key, "beside", results, lead) if optimised else None
            for label, text in [(ANALYSES[key].telling.label, _first(results, key))] if own is None else own:
                yield label, _qualified(results, key, text)


def _qualified(results: Results, key: str, text: str) -> str:
    if text and without_noise(layout_of(results.case).kind) in results[key].notes and key != "fit":
        text = f"Without noise: {text}"
    return f"Unverified. {text}" if text and results[key].status != "verified" else text


def _first(results: Results, key: str) -> str:
    return next(iter(analyses.summary(key, results[key])), "")


def _scenarios(results: Results) -> list[Finding]:
    """A few are told, and many are named. Those that only add evidence to an optimum are left out."""
    titles = {name: spec_of(results.case).scenarios[name].label or name for name in results.scenarios}
    if _has_optimum(results) and not _has_optimum(map(leading, results.scenarios.values())):
        return []
    if len(titles) > _SCENARIOS:
        return [("Scenarios", f"The report has {len(titles)}: {'; '.join(titles.values())}.")]
    return [
        ("Scenario", f"{sentence(titles[name])} {_answer(each)}") for name, each in results.scenarios.items()
    ]


def _evidence(results: Results, decision: str) -> list[Finding]:
    doubts = [
        (each[key].status.title(), f"[{key}]{name and f' in the scenario {name}'}: {each[key].message}")
        for name, each in (("", results), *results.scenarios.items())
        for key in each
        if each[key].status != "verified" and sentence(each[key].message or "") != decision
    ]
    checks = [check for result in results._everything() for check in result.checks]
    passed = f"{'Verified: all' if results.status == 'verified' else f'{sum(c.passed for c in checks)} of'}"
    tally = f"{passed} {count(len(checks), 'check')} pass." if checks else ""
    if len(checks) == 1:
        outcome = "passes" if checks[0].passed else "does not pass"
        tally = f"{'Verified: the' if results.status == 'verified' else 'The'} one check {outcome}."
    limits = (_ask(key, "evidence", results[key]) for key in _solved(results))
    return [*doubts, ("Evidence", joined(tally, *limits))]


def opening(results: Results) -> tuple[str, list[Finding]]:
    """The decision, and the findings that qualify it."""
    aside, results = standing.left_out(results), standing.covered(results)
    lead = leading(results)
    scenarios = _scenarios(results)
    decision = _answer(results) or (scenarios.pop(0)[1] if scenarios else "")
    publication = published.findings(results, lead == "published") if results._solved("published") else []
    consequences = (lead and _ask(lead, "leading", results)) or []
    # Where the publication has an optimum of its own, that is the first thing that a reader asks about.
    told = [*publication, *consequences] if published.claim_of(results) else [*consequences, *publication]
    findings = [*told, *_others(results, lead), *scenarios]
    evidence = _evidence(results, decision)
    lines = (*evidence[:-1], *findings, *aside, evidence[-1], ("Scope", standing.scope(results)))
    return decision, [(label, text) for label, text in lines if text]
