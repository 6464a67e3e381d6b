"""Each check fails on a solution spoilt in the way that it is there to catch."""

import dataclasses
import math

import numpy as np
import pytest

import harvest
from harvest.model.model import model_of
from harvest.optimal.dynamic.answer.answer import answer_of
from harvest.optimal.dynamic.arcs.fine import ArcProblem
from harvest.optimal.dynamic.arcs.naming import name_arcs
from harvest.optimal.dynamic.discretise.path import BOUND, FREE, MAX, MIN, constant
from harvest.optimal.dynamic.discretise.scaling import Scaled
from harvest.optimal.dynamic.discretise.transcription import Ending
from harvest.optimal.dynamic.horizon.cycles import Cycle
from harvest.optimal.dynamic.horizon.long_run import destination
from harvest.optimal.dynamic.horizon.solution import value_of
from harvest.optimal.dynamic.nlp.interior import solve_fine
from harvest.optimal.dynamic.search.guesses import survey
from harvest.optimal.dynamic.search.march import window_end
from harvest.optimal.dynamic.search.starts import Search
from harvest.optimal.dynamic.verify.checks import pontryagin_checks
from harvest.optimal.pontryagin.steady import candidates
from harvest.optimal.problem import problem_of


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


class Solved:
    def __init__(self, case):
        problem = problem_of(model_of(case))
        found = survey(problem, problem.model.initial, window_end(problem, 0.0))
        self.scaled = Scaled(problem, problem.model.initial, found.worth, math.inf)
        search = Search(self.scaled, found.best, candidates(problem) if problem.infinite else [])
        search.run()
        self.solution = search.best().solution
        self.path = self.solution.path

    def resolved(self, path, moving="none", ending=None):
        """The NLP's own best on a spoilt mesh or spoilt arcs."""
        return solve_fine(ArcProblem(self.scaled, path, ending or Ending(), moving), 1e-4).path

    def failing(self, path, **changes):
        polished = dataclasses.replace(self.solution.polished, path=path)
        solution = dataclasses.replace(self.solution, polished=polished, **changes)
        value = solution.value if self.scaled.problem.infinite else value_of(self.scaled, path)
        checks = answer_of(self.scaled, path, value).checks + pontryagin_checks(self.scaled, solution)
        return {check.name for check in checks if not check.passed}


@pytest.fixture
def halibut():
    return Solved(harvest.load("halibut"))


def test_the_true_solution_passes(halibut):
    assert not halibut.failing(halibut.path)


@pytest.mark.parametrize("shift", [-0.02, 0.02])
def test_a_shifted_switch(halibut, shift):
    path = halibut.path
    t = path.t.copy()
    t[np.argmax(path.modes[:, 0] == FREE)] += shift
    assert "singular feedback" in halibut.failing(halibut.resolved(path.replace(t=t)))


def test_a_shifted_switch_between_bounds():
    solved = Solved(harvest.load("lotka-volterra"))
    t = solved.path.t.copy()
    t[np.argmax(solved.path.modes[:, 0] == MAX)] += 0.002
    assert "switching function" in solved.failing(solved.resolved(solved.path.replace(t=t)))


def test_a_missing_arc(halibut):
    modes = np.where(halibut.path.t[:-1, None] > 6.9, MIN, halibut.path.modes)
    assert "switching function" in halibut.failing(halibut.resolved(halibut.path.replace(modes=modes)))


def test_a_wrong_constant_effort(halibut):
    path = halibut.path
    v = np.where((path.modes == FREE)[:, None], 1.01 * path.v, path.v)
    assert {"replayed value", "singular feedback"} <= halibut.failing(path.replace(v=v))


def test_a_coarse_mesh():
    solved = Solved(harvest.load("lotka-volterra"))
    switches = solved.path.t[1:-1][np.diff(solved.path.modes[:, 0]) != 0]
    coarse = solved.resolved(solved.path.on(np.array([0, *switches, 8, 12])), moving="arcs")
    assert {"mesh error", "adjoint equations", "replayed value"} <= solved.failing(coarse)


def test_wrong_costates(halibut):
    costate = halibut.path.costate * 1.001
    assert {"adjoint equations", "switching function"} <= halibut.failing(
        halibut.path.replace(costate=costate)
    )


def test_a_stock_valued_beyond_the_horizon(halibut):
    spoilt = halibut.resolved(halibut.path, moving="arcs", ending=Ending(np.array([0.02])))
    assert halibut.failing(spoilt) == {"transversality"}


def test_a_stock_hoarded_for_ever():
    solved = Solved(harvest.load("fin-whale"))
    growth = np.exp(0.05 * solved.path.t[:-1])[:, None, None]
    assert "transversality" in solved.failing(solved.path.replace(costate=solved.path.costate * growth))


def test_another_long_run(monkeypatch):
    solved = Solved(harvest.load("fin-whale"))
    wrong = candidates(problem_of(model_of(harvest.load("fin-whale", {"discount": 0.052}))))
    monkeypatch.setattr("harvest.optimal.dynamic.horizon.long_run._analytic_near", lambda *_: [])
    (check,) = destination(solved.scaled, solved.solution, wrong).checks
    assert (check.name, check.passed) == ("long-run state", False)


def test_a_cycle_that_does_not_close(halibut):
    assert halibut.failing(halibut.path, cycle=Cycle(0, 10, 1e-3)) == {"the cycle closes"}


def test_a_broken_floor(fishery):
    free = Solved(fishery("[dynamic]\nhorizon = 20"))
    floored = Solved(fishery('[constraints]\nfloor = "x >= 500"\n[dynamic]\nhorizon = 20'))
    count = len(free.path)
    path = free.path.replace(
        density=np.zeros((count, 6, 1)), atoms=np.zeros((count, 1)), held=np.zeros((count, 1), bool)
    )
    assert {"constraints", "constraints in the replay"} <= floored.failing(path)


def test_a_floor_followed_where_it_does_not_bind(fishery):
    solved = Solved(fishery('[constraints]\nfloor = "x >= 500"\n[dynamic]\nhorizon = 20'))
    singular = solved.path.modes == FREE
    pinned = solved.path.replace(modes=np.where(singular, BOUND, solved.path.modes), held=singular)
    pinned = pinned.between(0, 10)
    spoilt = solved.resolved(pinned, moving="arcs", ending=Ending(np.array([6000 / solved.scaled.worth])))
    assert "sign of the constraints' multipliers" in solved.failing(spoilt)


def test_a_singular_arc_that_minimises(fishery):
    best = Solved(fishery("[dynamic]\nhorizon = 20"))
    worst = Solved(fishery("[dynamic]\nhorizon = 20", profit="c*E - p*q*E*x"))
    assert "Legendre–Clebsch condition" in worst.failing(
        best.path.replace(costate=-best.path.costate * best.scaled.worth / worst.scaled.worth)
    )
    outcome = solve_fine(ArcProblem(worst.scaled, best.path, Ending()), 1e-12, iterations=1)
    assert outcome.convexified > 1e-6


def test_a_bound_that_is_only_a_local_maximum(fishery):
    """With a convex profit, σ is negative at no effort although full effort earns more."""
    solved = Solved(fishery("[dynamic]\nhorizon = 0.1", profit="E^2 - c*E"))
    idle = solved.path.replace(
        v=constant(0 * solved.path.v[:, 0]), modes=np.full_like(solved.path.modes, MIN)
    )
    assert solved.failing(solved.resolved(name_arcs(solved.scaled, idle))) == {"maximum of the Hamiltonian"}
