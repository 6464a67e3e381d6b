"""`harvest check`."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, TypedDict

from harvest.commands import options
from harvest.commands.console import say, say_json
from harvest.errors import CaseError, Diagnostic
from harvest.report.shared.words import count, listing

if TYPE_CHECKING:
    from harvest.case.schema.document import Document


class _Finding(TypedDict, total=False):
    """One case in the JSON. An invalid one has no summary and no warnings."""

    valid: bool
    summary: str
    warnings: list[str]
    errors: list[str]


def _has_length(spec: Document) -> bool:
    return bool((spec.dynamic and spec.dynamic.horizon < math.inf) or (spec.simulate and spec.simulate.until))


def _check(name: str, settings: list[str] | None, only: list[str] | None) -> _Finding:
    from harvest.case.access import own_states, spec_of
    from harvest.case.validation.needs import chosen, requested
    from harvest.published.needs import require_points

    case = options.load_case(name, settings)
    require_points(case)
    analyses = requested(spec_of(case))
    if only:
        analyses = chosen(",".join(only), case.name)
    # A plan compiles the model, which only a list of analyses, data or a length of time makes necessary.
    if only or spec_of(case).fit or _has_length(spec_of(case)):
        from harvest.study.run import plan

        plan(case, analyses if only else None)
    sizes = {"state": own_states(case), "effort": case.efforts, "parameter": case.parameters}
    asked = listing(analyses, most=12) or "every analysis that it has the data for"
    summary = f"{listing(count(len(names), noun) for noun, names in sizes.items())}; runs {asked}"
    return {"valid": True, "summary": summary, "warnings": list(case.warnings), "errors": []}


def command(
    cases: options.Cases,
    settings: options.Set = None,
    only: options.Only = None,
    as_json: options.Json = False,
    _out: options.IdleOut = None,
    _no_report: options.IdleNoReport = False,
) -> None:
    """Validate cases without solving them."""
    findings, problems = {}, list[Diagnostic]()
    for name in dict.fromkeys(cases):
        try:
            findings[name] = _check(name, settings, only)
        except CaseError as error:
            problems += error.problems
            findings[name] = {"valid": False, "errors": [str(problem) for problem in error.problems]}
        if findings[name]["valid"] and not as_json:
            say(f"{name}: valid, with {findings[name]['summary']}.", hanging=2)
    if as_json:
        say_json({"format": 1, "cases": findings})
    if problems:
        raise CaseError(*dict.fromkeys(problems))
