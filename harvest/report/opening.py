"""The decision in a few sentences: what effort, what it earns, how safe it is, and whether it is verified."""

from __future__ import annotations

from typing import TYPE_CHECKING

from harvest.case.access import spec_of
from harvest.report import analyses
from harvest.report.sections import dynamic, economics, policy, published, safety, singular_path, static
from harvest.report.sections.shared import joined
from harvest.report.words import count, sentence

if TYPE_CHECKING:
    from harvest.published.result import Claim
    from harvest.study.run import Results

Finding = tuple[str, str]
_SCENARIOS = 3  # the most that the opening tells
_OPTIMA = ("dynamic", "static")
_EVIDENCE = ("equilibria", "singular_path", "simulate", "persistence", "bifurcation", "stability_map")


def _solved(results: Results) -> list[str]:
    return [key for key in analyses.ORDER if key in results and results[key].status != "failed"]


def leading(results: Results) -> str | None:
    """The analysis whose answer opens the report. None if all failed, or every optimum did."""
    solved = _solved(results)
    if any(key in results for key in _OPTIMA) and not any(key in solved for key in _OPTIMA):
        return None
    # A tally of printed values, or a tax, leads only on its own.
    return min(solved, key=lambda key: key in ("published", "economics"), default=None)


def claim_of(results: Results) -> Claim | None:
    """The publication's optimum, where it is for the very case that was run."""
    claims = results["published"].claims if "published" in _solved(results) else ()
    return next((claim for claim in claims if not claim.own_inputs), None)


def _answer(results: Results) -> str:
    if key := leading(results):
        return _first(results, key)
    return next((sentence(results[key].message or "") for key in analyses.ORDER if key in results), "")


def _publication(results: Results) -> list[Finding]:
    result, claim = results["published"], claim_of(results)
    if claim is None:
        return (
            []
            if leading(results) == "published"
            else [("Published", joined(published.tally(result), published.errors(result)))]
        )
    truth = published.in_truth(result, claim)
    analysed = [key for key in ("singular_path", "dynamic") if key in _solved(results)]
    if claim.problem == "dynamic" and analysed and results[analysed[0]].steady_states:
        truth = joined(truth, singular_path.missing_interior(results[analysed[0]].steady_states))
    why = sentence(result.rows[claim.row].note)
    tally = "" if leading(results) == "published" else published.tally(result)
    return [
        ("Printed", published.as_printed(result, claim)),
        ("In fact", truth),
        ("Why" if why else "Published", joined(why, tally)),
    ]


def _catch(results: Results, lead: str) -> str:
    if "economics" not in _solved(results) or (lead == "dynamic" and results[lead].horizon is not None):
        return ""
    return economics.landings(results["economics"], "MEY" if lead == "static" else "discounted optimum")


def _consequences(results: Results, lead: str | None) -> list[Finding]:
    if lead == "dynamic":
        result = results[lead]
        stocks = joined(dynamic.long_run(result), dynamic.thresholds(result))
        return [
            ("Lead-in", policy.lead_in(result)),
            ("Stocks", stocks),
            ("Catch", _catch(results, lead)),
            ("Safety", dynamic.risk(result, brief=True)),
        ]
    if lead == "static":
        result = results[lead]
        risk = safety.sentences(results.case, result.safety, from_start=True, brief=True)
        return [
            ("Stocks", static.long_run(result)),
            ("Catch", _catch(results, lead)),
            ("Note", joined(*result.notes)),
            ("Safety", risk),
        ]
    return []


def _others(results: Results, lead: str | None) -> list[Finding]:
    """A line for each other analysis. Beside an optimum, what is only evidence is left to its section."""
    findings, optimised = [], any(key in results for key in _OPTIMA)
    for key in _solved(results):
        if key in (lead, "published") or (optimised and key in _EVIDENCE):
            continue
        if key == "economics" and optimised:
            findings.append(("Gain", economics.gain(results[key]) if lead == "dynamic" else ""))
        elif key == "static":
            findings.append(("Static", static.briefly(results[key])))
        else:
            findings.append((analyses.short_name(key), _first(results, key)))
    return findings


def _first(results: Results, key: str) -> str:
    return next(iter(analyses.summary(key, results[key])), "")


def _scenarios(results: Results) -> list[Finding]:
    """A few are told, and many are named. Those that only add evidence to an optimum are left out."""
    titles = {name: spec_of(results.case).scenarios[name].label or name for name in results.scenarios}
    optimised = any(key in results for key in _OPTIMA)
    if optimised and not any(leading(each) in _OPTIMA for each in results.scenarios.values()):
        return []
    if len(titles) > _SCENARIOS:
        return [("Scenarios", f"The report has {len(titles)}: {'; '.join(titles.values())}.")]
    return [
        ("Scenario", f"{sentence(titles[name])} {_answer(each)}") for name, each in results.scenarios.items()
    ]


def _evidence(results: Results, decision: str) -> list[Finding]:
    doubts = [
        (
            each[key].status.title(),
            f"[{key}]{f' in the scenario {name}' if name else ''}: {each[key].message}",
        )
        for name, each in (("", results), *results.scenarios.items())
        for key in each
        if each[key].status != "verified" and sentence(each[key].message or "") != decision
    ]
    checks = [check for result in results._everything() for check in result.checks]
    passed = f"{'Verified: all' if results.status == 'verified' else f'{sum(c.passed for c in checks)} of'}"
    tally = f"{passed} {count(len(checks), 'check')} pass." if checks else ""
    local = dynamic.evidence(results["dynamic"]) if "dynamic" in _solved(results) else ""
    return [*doubts, ("Evidence", joined(tally, local))]


def opening(results: Results) -> tuple[str, list[Finding]]:
    """The decision, and the findings that qualify it."""
    lead = leading(results)
    scenarios = _scenarios(results)
    decision = _answer(results) or (scenarios.pop(0)[1] if scenarios else "")
    if lead and results[lead].status != "verified":
        decision = f"Unverified. {decision}"
    publication = _publication(results) if "published" in _solved(results) else []
    consequences = _consequences(results, lead)
    # Where the publication has an optimum of its own, that is the first thing that a reader asks about.
    told = [*publication, *consequences] if claim_of(results) else [*consequences, *publication]
    findings = [*told, *_others(results, lead), *scenarios]
    evidence = _evidence(results, decision)
    return decision, [(label, text) for label, text in (*evidence[:-1], *findings, evidence[-1]) if text]
