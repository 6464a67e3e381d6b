"""Running a case: which analyses, in what order, and their results together."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from harvest.case.access import error_at, layout_of, require, spec_of
from harvest.case.case import Case
from harvest.case.load import Given, as_case
from harvest.case.validation import needs
from harvest.case.validation.needs import lacks, requested
from harvest.errors import CaseError
from harvest.model.equations import equations_of
from harvest.model.spans import require_horizon, require_until
from harvest.progress import progress
from harvest.published.needs import require_points
from harvest.registry import ANALYSES, Analyses, function_of, supports
from harvest.results import Json, Presented, Result, Status, to_json
from harvest.study.faults import debugging, internal_error
from harvest.threads import exclusive

_FEW_STATES = 2  # with more, a discounted optimum takes longer than a process does to start


@dataclass(frozen=True, kw_only=True, repr=False)
class Results(Analyses, Presented):
    """What `run` returns. An analysis that did not run is None; iterating gives the names of the others."""

    case: Case = field(compare=False)
    scenarios: Mapping[str, Results] = field(default_factory=dict)
    _only: tuple[str, ...] | None = None
    _unasked: tuple[str, ...] = ()  # the analyses that ran though nobody asked for them

    def __iter__(self) -> Iterator[str]:
        return (name for name in ANALYSES if getattr(self, name) is not None)

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(name)
        return getattr(self, name)

    def _solved(self, name: str) -> Any:
        """The result of an analysis, unless it failed or did not run."""
        return self[name] if name in self and self[name].status != "failed" else None

    def _everything(self) -> list[Result]:
        return [results[name] for results in (self, *self.scenarios.values()) for name in results]

    @property
    def status(self) -> Status:
        """The worst status of any analysis that was asked for, in any scenario."""
        found = {self[name].status for name in self if name not in self._unasked}
        found |= {scenario.status for scenario in self.scenarios.values()}
        return "failed" if "failed" in found else "unverified" if "unverified" in found else "verified"

    @property
    def _disputed(self) -> bool:
        """Whether any printed value fails to agree."""
        return any(row.verdict != "agrees" for row in getattr(self.published, "rows", ()))

    def to_dict(self) -> Json:
        """The object that `--json` prints."""
        data = {"format": 1, "case": self.case.name, "title": self.case.title, "status": self.status}
        optional = {
            "overrides": self.case.overrides,
            "warnings": self.case.warnings,
            "unasked": self._unasked,
        }
        data |= {key: to_json(value) for key, value in optional.items() if value}
        data |= {name: self[name].to_dict() for name in self}
        scenarios = {name: results.to_dict() for name, results in self.scenarios.items()}
        return data | ({"scenarios": scenarios} if scenarios else {})

    def write_report(self, folder: str | os.PathLike[str], *, figures: Iterable[str] = ()) -> Path:
        """Write the report into `folder`, and return its HTML file. `figures` may add "pdf" and "png"."""
        return Presented._presenter().write_report(self, Path(folder), figures)

    def __repr__(self) -> str:
        return Presented._presenter().text(self)


def _by_default(case: Case) -> list[str]:
    """The case's own tables and what goes with them or, when it has none, all that it has the data for."""
    equations = equations_of(case)
    possible = {name: entry for name, entry in ANALYSES.items() if not lacks(spec_of(case), name)}
    if equations.depends_on_time(equations.rate):
        possible = {name: entry for name, entry in possible.items() if entry.timed == "anything"}
    elif equations.depends_on_time(equations.profit, equations.limits):
        possible = {name: entry for name, entry in possible.items() if entry.timed != "nothing"}
    if equations.kind == "delay" and not spec_of(case).dynamic:  # whose optimum needs a finite horizon
        possible.pop("dynamic", None)
    fits = functools.partial(supports, kind=equations.kind)
    unasked = (name for name in possible if possible[name].runs == "unasked" and fits(name))
    names = set(requested(spec_of(case)) or unasked)
    quick = {name: entry for name, entry in possible.items() if len(case.states) <= entry.most_states}
    names |= {
        name for name, entry in quick.items() if any(map(fits, names & {*entry.follows})) and fits(name)
    }
    return [name for name in ANALYSES if name in names]


def _unasked(case: Case, names: list[str]) -> tuple[str, ...]:
    """Of the analyses run by default, those that do not set the status.

    A case asks by its tables. With none, it asks for the fullest optimum that it has the data for, or for
    everything if it has the data for no optimum.
    """
    optima = [name for name in names if ANALYSES[name].telling.role == "optimum"]
    optima.sort(key=lambda name: ANALYSES[name].telling.order)
    asked = requested(spec_of(case)) or optima[:1] or names
    return tuple(name for name in names if name not in asked)


def plan(case: Case, only: str | Iterable[str] | None = None) -> dict[str | None, tuple[Case, list[str]]]:
    """The analyses to run, by scenario; the case itself is under None. Bad input is found here, unsolved."""
    chosen = None if only is None else needs.chosen(only, case.name)
    plans: dict[str | None, tuple[Case, list[str]]] = {None: (case, list(chosen or _by_default(case)))}
    for name, scenario in spec_of(case).scenarios.items():
        variant = case.scenario(name)
        if scenario.only is None:
            names = [item for item in chosen or _by_default(variant) if not ANALYSES[item].once]
        else:
            names = [item for item in scenario.only if chosen is None or item in chosen]
        plans[name] = variant, names
    for analysis in chosen or ():
        asked = [(variant, names) for variant, names in plans.values() if analysis in names]
        unfit = [names for variant, names in asked if lacks(spec_of(variant), analysis)]
        if len(unfit) == len(asked):
            require(case, analysis)
        for names in unfit:
            names[:] = [item for item in names if item != analysis]
    for variant, names in plans.values():
        if names and spec_of(variant).fit:
            from harvest.estimation.records import records_of

            records_of(variant)
            names[:] = dict.fromkeys(["fit", *names])
        if "simulate" in names:
            require_until(variant)
        if "dynamic" in names:
            require_horizon(variant)
    if "published" in plans[None][1]:
        require_points(case)
    if not any(names for _, names in plans.values()):
        raise error_at(case, ("states",), "the rates depend on t, so any analysis needs each initial state")
    return plans


def _analyse(case: Case, name: str, done: Mapping[str, Result], **more: Any) -> Any:
    entry = ANALYSES[name]
    earlier = {"known": done} if entry.given_all else {key: done.get(key) for key in entry.given}
    try:
        return function_of(name)(case, **earlier, **more)
    except CaseError:
        raise
    except Exception as error:
        if debugging():
            raise
        # A fault in one analysis must not cost the user the others.
        return Result(status="failed", message=internal_error(error), _case=case)


def _each(names: list[str], case: Case) -> dict[str, Result]:
    return {name: _analyse(case, name, {}) for name in names}


@contextlib.contextmanager
def _head_start(case: Case, names: list[str]) -> Iterator[tuple[dict[str, Any], list[str], Any]]:
    """Give a spare core work that needs no other result, where that repays a process.

    It is the bound's proof, whose arguments come first; or else the analyses that would hold up a long
    discounted optimum, with a function that waits for their results.
    """
    from harvest.study.workers import meanwhile

    if "bound" in names[1:] and layout_of(case).kind == "continuous":
        from harvest.optimal.bellman.bound.analysis import is_long, prove

        if is_long(case):
            with meanwhile(prove, case) as proving:
                yield {"proving": proving}, [], dict
            return
    if "dynamic" in names[1:] and len(case.states) > _FEW_STATES:
        aside = names[: names.index("dynamic")]
        with meanwhile(functools.partial(_each, aside), case) as found:
            yield {}, aside, found
        return
    yield {}, [], dict


def _in_order(results: Results, names: list[str], scenario: str | None, time_limit: float | None) -> Results:
    if "fit" in names:  # which gives the others their case
        progress(f"{results.case.name}: fit" + (f" ({scenario})" if scenario else ""))
        fit = _analyse(results.case, "fit", {})
        if fit.status == "failed":
            return replace(results, fit=fit, _unasked=())
        results = replace(results, fit=fit, case=fit.case)
    case, names = results.case, [name for name in ANALYSES if name in names and name not in results]
    with _head_start(case, names) as (ahead, aside, found):
        for name in names[len(aside) :]:
            progress(f"{case.name}: {name}" + (f" ({scenario})" if scenario else ""))
            # Set here, because a [dynamic] table made earlier would change which analyses are run.
            limited = name == "dynamic" and time_limit is not None
            subject = case.with_overrides({"dynamic.time_limit": time_limit}) if limited else case
            result = _analyse(
                subject, name, {k: results[k] for k in results}, **ahead if name == "bound" else {}
            )
            results = replace(results, **{name: result}, **found() if name == "dynamic" else {})
            if results.dynamic and (
                revised := getattr(result, "_dynamic", None)
            ):  # the bound's rule may beat it
                results = replace(results, dynamic=revised)
    return results


@exclusive()
def run(
    case: Case | Given,
    only: str | Iterable[str] | None = None,
    *,
    time_limit: float | None = None,
) -> Results:
    """Run a case's analyses and scenarios.

    `only` names the analyses to run instead of the case's own. `time_limit` sets `dynamic.time_limit`.
    """
    case = as_case(case)
    chosen = None if only is None else needs.chosen(only, case.name)
    found: dict[str | None, Results] = {}
    for scenario, (variant, names) in plan(case, chosen).items():
        named = chosen or (scenario and spec_of(case).scenarios[scenario].only)
        results = Results(case=variant, _unasked=() if named else _unasked(variant, names))
        found[scenario] = _in_order(results, names, scenario, time_limit)
    scenarios = {key: results for key, results in found.items() if key and any(results)}
    return replace(found[None], scenarios=scenarios, _only=chosen)
