"""The analyses: one entry for each, from which the public API, a run and a report all follow.

An analysis's code is imported on first use, so that a run loads only what it needs. Type checkers cannot
follow that, so its function and its result are imported for them here.
"""

from __future__ import annotations

import dataclasses
import importlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from harvest.results import Kind, Record, Result

if TYPE_CHECKING:
    from harvest.ecology.continuation.bifurcation import BifurcationResult, bifurcation as bifurcation
    from harvest.ecology.continuation.stability_map import StabilityMapResult, stability_map as stability_map
    from harvest.ecology.equilibria.analysis import EquilibriaResult, equilibria as equilibria
    from harvest.ecology.persistence.analysis import PersistenceResult, persistence as persistence
    from harvest.ecology.simulate import SimulateResult, simulate as simulate
    from harvest.economics.appraise import EconomicsResult, appraise as appraise
    from harvest.economics.feedback.analysis import FeedbackResult, feedback as feedback
    from harvest.estimation.analysis import FitResult, fit as fit
    from harvest.optimal.bellman.bound.analysis import BoundResult, bound as bound
    from harvest.optimal.dynamic.analysis import DynamicResult, dynamic as dynamic
    from harvest.optimal.pontryagin.analysis import SingularPathResult, singular_path as singular_path
    from harvest.optimal.static.analysis import StaticResult, static as static
    from harvest.published.compare import PublishedResult, compare as compare
    from harvest.study.rules.analysis import RulesResult, rules as rules
    from harvest.study.sweep import SweepResult, sweep as sweep
    from harvest.study.uncertainty import UncertaintyResult, uncertainty as uncertainty

Need = Literal["table", "initial", "efforts", "profit", "discount", "axis", "axes"]
_PRICED: tuple[Need, ...] = ("efforts", "profit")


@dataclass(frozen=True)
class Telling:
    """An analysis's part in a report. Its words and figures are in `report/analyses/`, under its key."""

    label: str  # of its line in the opening
    order: float  # of its section: the most decisive is first
    figure: float  # the rank of its figures: the one that says most at a glance is first
    # Beside an optimum, evidence has no line in the opening. A comment opens a report only on its own.
    role: Literal["optimum", "finding", "evidence", "comment"] = "evidence"


@dataclass(frozen=True)
class Analysis:
    """How an analysis is found, when it runs, and what it is given."""

    module: str  # beneath `harvest`
    function: str  # public under this name
    telling: Telling
    needs: tuple[Need, ...] = ()
    # Its table asks for it. Failing any table, it runs "unasked" if it can, but not if it is "on request".
    # One that only "follows" has a table that holds data, and asks for nothing.
    runs: Literal["unasked", "on request", "follows"] = "unasked"
    follows: tuple[str, ...] = ()  # it also runs, if it can, whenever one of these does
    most_states: float = math.inf  # with more it is too slow to follow, and must be asked for
    once: bool = False  # a scenario does not inherit it
    timed: Literal["nothing", "profit", "anything"] = (
        "nothing"  # what may depend on t, if it is to run unasked
    )
    given: tuple[str, ...] = ()  # the earlier results that it takes, as keyword arguments
    given_all: str = ""  # a function of that module for a run to call instead, with them all as `known`

    def field(self) -> Any:
        """The field that holds its result, which is None until it has run."""
        return dataclasses.field(default=None, metadata={"entry": self})


@dataclass(frozen=True, kw_only=True, repr=False)
class Analyses(Record):
    """A field for each analysis, in the order in which they run. Its name is the key everywhere else."""

    fit: FitResult | None = Analysis(
        "estimation.analysis",
        "fit",
        Telling("Fit", 0, 0, "finding"),
        ("table", "initial"),
        timed="anything",
    ).field()
    equilibria: EquilibriaResult | None = Analysis(
        "ecology.equilibria.analysis", "equilibria", Telling("Equilibria", 10, 10), timed="profit"
    ).field()
    simulate: SimulateResult | None = Analysis(
        "ecology.simulate", "simulate", Telling("Simulation", 13, 7), ("initial",), timed="anything"
    ).field()
    bifurcation: BifurcationResult | None = Analysis(
        "ecology.continuation.bifurcation",
        "bifurcation",
        Telling("Branches", 11, 5),
        ("axis",),
        runs="on request",
    ).field()
    stability_map: StabilityMapResult | None = Analysis(
        "ecology.continuation.stability_map",
        "stability_map",
        Telling("Map", 12, 6),
        ("axes",),
        runs="on request",
    ).field()
    persistence: PersistenceResult | None = Analysis(
        "ecology.persistence.analysis", "persistence", Telling("Survival", 9, 8), timed="profit"
    ).field()
    static: StaticResult | None = Analysis(
        "optimal.static.analysis", "static", Telling("Static", 2, 2, "optimum"), _PRICED
    ).field()
    singular_path: SingularPathResult | None = Analysis(
        "optimal.pontryagin.analysis",
        "singular_path",
        Telling("Singular", 8, 12),
        (*_PRICED, "discount"),
        follows=("dynamic",),
    ).field()
    dynamic: DynamicResult | None = Analysis(
        "optimal.dynamic.analysis",
        "dynamic",
        Telling("Policy", 1, 1, "optimum"),
        (*_PRICED, "discount", "initial"),
        timed="anything",
    ).field()
    bound: BoundResult | None = Analysis(
        "optimal.bellman.bound.analysis",
        "bound",
        Telling("Bound", 3, 13, "finding"),
        (*_PRICED, "discount", "initial"),
        runs="on request",
        follows=("dynamic",),
        most_states=2,
        timed="anything",
        given_all="bound_given",
    ).field()
    economics: EconomicsResult | None = Analysis(
        "economics.appraise",
        "appraise",
        Telling("Economics", 5, 9, "comment"),
        _PRICED,
        runs="follows",
        follows=("static", "dynamic"),
        timed="anything",
        given=("static", "dynamic"),
    ).field()
    feedback: FeedbackResult | None = Analysis(
        "economics.feedback.analysis",
        "feedback",
        Telling("Rule", 0.5, 0.5, "optimum"),
        (*_PRICED, "discount", "initial"),
        runs="on request",
        given=("dynamic",),
    ).field()
    rules: RulesResult | None = Analysis(
        "study.rules.analysis",
        "rules",
        Telling("Rules", 2.5, 2.5, "finding"),
        (*_PRICED, "discount", "initial"),
        runs="on request",
        timed="anything",
        given=("feedback",),
    ).field()
    published: PublishedResult | None = Analysis(
        "published.compare",
        "compare",
        Telling("Published", 4, 11, "comment"),
        ("table",),
        once=True,
        given_all="compare_given",
    ).field()
    sweep: SweepResult | None = Analysis(
        "study.sweep", "sweep", Telling("Sweep", 7, 4, "finding"), ("table", *_PRICED), once=True
    ).field()
    uncertainty: UncertaintyResult | None = Analysis(
        "study.uncertainty", "uncertainty", Telling("Risk", 6, 3, "finding"), ("table", *_PRICED), once=True
    ).field()


ANALYSES: dict[str, Analysis] = {item.name: item.metadata["entry"] for item in dataclasses.fields(Analyses)}


def function_of(key: str) -> Callable[..., Result]:
    """What a run calls for the analysis."""
    entry = ANALYSES[key]
    return getattr(importlib.import_module(f"harvest.{entry.module}"), entry.given_all or entry.function)


def supports(key: str, kind: Kind) -> bool:
    """Whether the analysis has a method for this kind of model, as its `@analysis` declares."""
    return kind == "continuous" or kind in vars(function_of(key))["kinds"]
