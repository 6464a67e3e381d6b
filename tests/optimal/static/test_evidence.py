"""Each check must fail on an answer that deserves it."""

import numpy as np
import pytest

import harvest
from harvest.model.model import model_of
from harvest.optimal.static import evidence
from harvest.optimal.static.analysis import optimum, searched
from harvest.optimal.static.climb import Climber
from harvest.optimal.static.critical import critical_points
from harvest.optimal.static.kkt import first_guess
from harvest.optimal.static.local import Local


def failing(search, candidate):
    return {check.name for check in evidence.checks(search, candidate) if not check.passed}


@pytest.mark.parametrize(
    ("x", "effort", "more", "expected"),
    [
        (600, 20, "", set()),
        (602, 19.9, "", {"KKT conditions", "independent scan"}),
        (600.01, 20, "", {"equilibrium", "KKT conditions"}),
        (600, 20, '[constraints]\nfloor = "x >= 700"', {"limits and constraints", "KKT conditions"}),
    ],
)
def test_a_spoilt_answer(fishery, x, effort, more, expected):
    search = searched(model_of(fishery(more=more)))
    local = Local(search.best.local.problem, np.array([x]), np.array([effort]))
    assert failing(search, first_guess(local)) == expected


def test_other_critical_points_are_refused(fishery):
    search = searched(model_of(fishery(effort='revenue = "sin(E/4) + E/100"\nmax = 45')))
    found = {round(c.point.u[0, 0]): failing(search, c) for c in critical_points(search)}
    assert found[32] == set()
    assert found[6] == {"independent scan"}
    assert found[19] == {"independent scan", "second-order condition"}


def test_an_unstable_maximum_is_refused():
    search = searched(model_of(harvest.load("mehta")))
    assert failing(search, critical_points(search)[0]) == {"stability"}


def test_a_failed_nlp_leaves_the_answer_unverified(fishery, monkeypatch):
    monkeypatch.setattr(Climber, "climb", lambda *_: None)
    result = optimum(searched(model_of(fishery())))
    assert (result.status, result.profit) == ("unverified", pytest.approx(800, rel=1e-3))
    assert "could not be solved" in result.message


def test_ipopt_alone_finds_the_same_optimum():
    search = searched(model_of(harvest.load("pratama")))
    start = search.known[search.problems[0].absent.tobytes()]
    start = start[np.flatnonzero(start.feasible)[:1]]
    found = Climber(np.full(2, 0.1), typical=100.0, quick=False).climb(start)
    assert found.profit == pytest.approx(388.1311996, abs=1e-7)
