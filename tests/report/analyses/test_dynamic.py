"""Policies of every shape are stated briefly and drawn legibly. They are made up, so nothing is solved."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import harvest
from harvest.optimal.dynamic.result import Arc, DynamicResult, LongRun, OptimalPath, Policy, Start
from harvest.report.analyses import dynamic
from harvest.report.analyses.dynamic import policy
from harvest.report.shared import style, units


def made_up(stages, kind="steady", horizon=None, starts=(), **long_run):
    """From stages of (kind, length, first effort, last effort)."""
    times = list(itertools.pairwise(np.cumsum([0.0] + [stage[1] for stage in stages])))
    arcs = [Arc(stage[0], *span, *stage[2:]) for stage, span in zip(stages, times, strict=True)]
    t = np.concatenate([np.linspace(arc.start, arc.end, 20) for arc in arcs])
    effort = {"E": np.concatenate([np.linspace(arc.first, arc.last, 20) for arc in arcs])}
    stock = {"x": 500 + 100 * np.sin(t) * np.exp(-t / t[-1])}
    return DynamicResult(
        status="verified",
        checks=[harvest.Check("made up", 0, 1)],
        value=1234.5,
        horizon=horizon,
        arcs={"E": arcs},
        policy=Policy(t, effort),
        path=OptimalPath(t, stock, effort, stock, effort, t),
        long_run=LongRun(kind, {"x": 500.0}, {"E": arcs[-1].last}, 10.0, **long_run),
        starts=starts,
        _case=harvest.load("schaefer"),
    )


SEASON = [("min", 0.75, 0, 0), ("max", 0.25, 100, 100)]


@pytest.mark.parametrize(
    ("result", "expected"),
    [
        (
            made_up([("max", 1, 100, 100), ("singular", 3000, 30, 20)]),
            "Use full effort (100) for 1 year, then lower effort gradually from 30 to 20.",
        ),
        (made_up([("singular", 300, 25, 25)]), "Hold effort at 25 throughout."),
        (
            made_up([("singular", 7, 25, 25), ("max", 3, 100, 100)], "none", horizon=10),
            "Hold effort at 25 for 7 years, then use full effort (100) for 3 years.",
        ),
        (
            made_up(SEASON * 500, "cycle", period=1, cycle_start=3.5),
            "First close the fishery for 0.75 years, then use full effort (100) for 0.25 years, "
            "then close the fishery for 0.75 years. "
            "From t = 3.5 the best policy is a cycle that repeats every year: "
            "close the fishery for 0.75 years, then use full effort (100) for 0.25 years.",
        ),
        (
            made_up(SEASON * 500, "none", horizon=500),
            "Close the fishery for 0.75 years, then use full effort (100) for 0.25 years, "
            "then go through 998 more stages that close the fishery for 374.2 years in all.",
        ),
    ],
)
def test_statements(result, expected):
    assert policy.statement(result) == expected


def test_the_lead_in_leaves_out_an_arc_that_runs_on_through_the_cycle():
    result = made_up([("max", 0.5, 100, 100), ("singular", 170, 10, 2)], "cycle", period=1, cycle_start=2)
    assert policy.lead_in(result) == "First use full effort (100) for 0.5 years."


@pytest.mark.parametrize(("currency", "text"), [("$", "−$1,500"), ("NZ$", "−NZ$1,500"), ("kr", "−1,500 kr")])
def test_a_currency_sign_goes_before_the_number(currency, text):
    assert units.money(harvest.load("schaefer", {"economics.currency": currency}), -1500) == text


def test_extinction_and_the_other_starts_are_said_plainly():
    starts = [
        Start("a", 2, "best"),
        Start("b", 1, "lower local optimum"),
        Start("c", None, "did not converge"),
    ]
    result = made_up([("max", 50, 100, 100)], extinct=("x",), starts=starts)
    assert dynamic.decision(result).endswith("It ends in the extinction of the stock.")
    assert (
        "Of 3 first guesses, 1 led to this policy, 1 ended at a lower value and 1 was not followed to the end"
        in dynamic.evidence(result)
    )


@pytest.mark.parametrize(
    "result",
    [made_up([("min", 0.3, 0, 0), ("singular", 3000, 30, 20)]), made_up(SEASON * 500, "none", horizon=500)],
)
def test_the_first_arc_stays_visible_and_the_file_small(result):
    figure = result.plot()
    assert result.arcs["E"][0].end / figure.axes[0].get_xlim()[1] > 0.1
    assert figure.axes[1].get_xlim()[1] > 400
    assert len(style.save(figure, "svg")) < 200_000


def test_a_curve_is_parted_at_a_leap_but_not_where_it_is_only_steep():
    effort = np.linspace(0, 1, 101)
    assert not np.isnan(style.parted(effort, np.sqrt(1 - effort))).any()
    across, _ = style.parted(effort, np.where(effort < 0.505, 1 + effort, -effort))
    assert np.flatnonzero(np.isnan(across)).tolist() == [51]


def test_a_profit_with_a_trend_is_not_said_to_settle():
    case = harvest.load("schaefer", {"efforts.E.revenue": "p*exp(0.02*t)*q*E*x"})
    result = replace(made_up([("singular", 50, 20, 25)]), _case=case)
    assert dynamic.long_run(result) == "The stock settles at x = 500."
