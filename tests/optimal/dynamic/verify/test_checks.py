"""Each check fails on a solution spoilt in the way that it is there to catch."""

import dataclasses

import numpy as np
import pytest

import harvest
from harvest.model.model import model_of
from harvest.optimal.dynamic.answer.answer import answer_of
from harvest.optimal.dynamic.arcs.naming import name_arcs
from harvest.optimal.dynamic.discretise.path import CONSTRAINED, FREE, MAX, MIN, constant
from harvest.optimal.dynamic.discretise.value import value_of
from harvest.optimal.dynamic.horizon.cycles import Cycle
from harvest.optimal.dynamic.horizon.long_run import destination
from harvest.optimal.dynamic.nlp.fine import ArcNLP
from harvest.optimal.dynamic.nlp.interior import solve_fine
from harvest.optimal.dynamic.nlp.interval import SALVAGE, TerminalValue
from harvest.optimal.dynamic.verify.checks import pontryagin_checks
from harvest.optimal.dynamic.verify.second_order import second_variation
from harvest.optimal.pontryagin.steady import candidates
from harvest.optimal.problem import problem_of


def resolved(path, moving="none", terminal=SALVAGE):
    """The NLP's own best on a spoilt mesh or spoilt arcs."""
    return solve_fine(ArcNLP(path, terminal, moving), 1e-4).path


def failing(solution, path, **changes):
    path = path.replace(scaled=solution.path.scaled)
    polished = dataclasses.replace(solution.polished, path=path)
    spoilt = dataclasses.replace(solution, polished=polished, **changes)
    value = spoilt.value if path.problem.infinite else value_of(path)
    answer = answer_of(path, value)
    checks = [*answer.result.checks, *pontryagin_checks(spoilt, answer.earned)]
    return {check.name for check in checks if not check.passed}


@pytest.fixture
def halibut(solve):
    return solve(harvest.load("halibut"))


def test_the_true_solution_passes(halibut):
    assert not failing(halibut, halibut.path)


@pytest.mark.parametrize("shift", [-0.02, 0.02])
def test_a_shifted_switch(halibut, shift):
    path = halibut.path
    t = path.t.copy()
    t[np.argmax(path.modes[:, 0] == FREE)] += shift
    assert "singular feedback" in failing(halibut, resolved(path.replace(t=t)))


def test_a_shifted_switch_between_bounds(solve):
    solved = solve(harvest.load("lotka-volterra"))
    t = solved.path.t.copy()
    t[np.argmax(solved.path.modes[:, 0] == MAX)] += 0.002
    assert "switching function" in failing(solved, resolved(solved.path.replace(t=t)))


def test_a_missing_arc(halibut):
    modes = np.where(halibut.path.t[:-1, None] > 6.9, MIN, halibut.path.modes)
    assert "switching function" in failing(halibut, resolved(halibut.path.replace(modes=modes)))


def test_a_wrong_constant_effort(halibut):
    path = halibut.path
    v = np.where((path.modes == FREE)[:, None], 1.01 * path.v, path.v)
    assert {"replayed value", "singular feedback"} <= failing(halibut, path.replace(v=v))


def test_a_coarse_mesh(solve):
    solved = solve(harvest.load("lotka-volterra"))
    switches = solved.path.t[1:-1][np.diff(solved.path.modes[:, 0]) != 0]
    coarse = resolved(solved.path.on(np.array([0, *switches, 8, 12])), moving="arcs")
    assert {"mesh error", "adjoint equations", "replayed value"} <= failing(solved, coarse)


def test_wrong_costates(halibut):
    costate = halibut.path.costate * 1.001
    assert {"adjoint equations", "switching function"} <= failing(
        halibut, halibut.path.replace(costate=costate)
    )


def test_a_stock_valued_beyond_the_horizon(halibut):
    spoilt = resolved(halibut.path, moving="arcs", terminal=TerminalValue(np.array([0.02])))
    assert failing(halibut, spoilt) == {"transversality"}


def test_a_stock_hoarded_for_ever(solve):
    solved = solve(harvest.load("fin-whale"))
    growth = np.exp(0.05 * solved.path.t[:-1])[:, None, None]
    hoarded = solved.path.replace(costate=solved.path.costate * growth)
    assert "growth of the stocks' worth, over the discount rate" in failing(solved, hoarded)


def test_prices_with_a_bubble(solve):
    """Until the first switch, the adjoint equation lets the price stray, and σ keeps its sign."""
    solved = solve(harvest.load("fin-whale"))
    early = (solved.path.modes == MAX)[:, :, None]
    assert "transversality" in failing(
        solved, solved.path.replace(costate=solved.path.costate * (1 + 1e-3 * early))
    )


def test_another_long_run(solve, monkeypatch):
    solved = solve(harvest.load("fin-whale"))
    wrong = candidates(problem_of(model_of(harvest.load("fin-whale", {"discount": 0.052}))))
    monkeypatch.setattr("harvest.optimal.dynamic.horizon.long_run._analytic_near", lambda *_: [])
    (check,) = destination(solved, wrong).checks
    assert (check.name, check.passed) == ("long-run state", False)


def test_a_cycle_that_does_not_close(halibut):
    assert failing(halibut, halibut.path, cycle=Cycle(0, 10, 1e-3)) == {"the cycle closes"}


def test_a_broken_floor(solve, fishery):
    free = solve(fishery("[dynamic]\nhorizon = 20"))
    floored = solve(fishery('[constraints]\nfloor = "x >= 500"\n[dynamic]\nhorizon = 20'))
    count = len(free.path)
    path = free.path.replace(
        density=np.zeros((count, 6, 1)), atoms=np.zeros((count, 1)), active=np.zeros((count, 1), bool)
    )
    assert {"constraints", "constraints in the replay"} <= failing(floored, path)


def test_a_floor_followed_where_it_does_not_bind(solve, fishery):
    solved = solve(fishery('[constraints]\nfloor = "x >= 500"\n[dynamic]\nhorizon = 20'))
    singular = solved.path.modes == FREE
    pinned = solved.path.replace(modes=np.where(singular, CONSTRAINED, solved.path.modes), active=singular)
    pinned = pinned.between(0, 10)
    spoilt = resolved(
        pinned, moving="arcs", terminal=TerminalValue(np.array([6000 / solved.path.units.value]))
    )
    assert "sign of the constraints' multipliers" in failing(solved, spoilt)


def test_a_singular_arc_that_minimises(solve, fishery):
    best = solve(fishery("[dynamic]\nhorizon = 20"))
    worst = solve(fishery("[dynamic]\nhorizon = 20", profit="c*E - p*q*E*x"))
    assert {"Legendre–Clebsch condition", "second-order condition"} <= failing(
        worst, best.path.replace(costate=-best.path.costate * best.path.units.value / worst.path.units.value)
    )
    outcome = solve_fine(ArcNLP(best.path.replace(scaled=worst.path.scaled), SALVAGE), 1e-12, iterations=1)
    assert outcome.convexified > 1e-6


def test_a_bound_that_is_only_a_local_maximum(solve, fishery):
    """With a convex profit, σ is negative at no effort although full effort earns more."""
    solved = solve(fishery("[dynamic]\nhorizon = 0.1", profit="E^2 - c*E"))
    idle = solved.path.replace(
        v=constant(0 * solved.path.v[:, 0]), modes=np.full_like(solved.path.modes, MIN)
    )
    assert failing(solved, resolved(name_arcs(idle))) == {"maximum of the Hamiltonian"}


@pytest.mark.parametrize("curvature", [-0.5, 0.9, 1.1, 3])
def test_a_switch_that_obeys_pontryagin_but_is_a_minimum(solve, fishery, curvature):
    """Effort until s earns s − s²/2 and leaves a(s − 1)²/2, so s = 1 is a maximum just if a < 1."""

    def case(a):
        table = f'[dynamic]\nhorizon = 2\nsalvage = "{a}*(x - 2)^2/2"'
        return fishery(table, rate="E", profit="(1 - t)*E", start=1, limit="max = 1", discount=0)

    path, other = solve(case(0)).path, solve(case(curvature)).path.scaled
    assert path.arc_starts == pytest.approx([0, 1])
    assert (second_variation(path.replace(scaled=other)) <= 1e-5) == (curvature < 1)


@pytest.mark.parametrize("horizon", [1.5, 1.65])
def test_a_conjugate_point(solve, case_from, horizon):
    """Rest is an extremal of ∫(x² − u²)dt, and a maximum only for a horizon under π/2."""
    text = """
        [parameters]
        a = 0
        [states]
        x = { rate = "u", initial = 0, min = -9, max = 9 }
        [efforts]
        u = { min = -1, max = 1, value = 0 }
        [economics]
        profit = "a*x^2 - u^2"
        [dynamic]
        horizon = 1
        """
    rest, other = (solve(case_from(text, {"a": a, "dynamic.horizon": horizon})).path for a in (0, 1))
    assert (second_variation(rest.replace(scaled=other.scaled)) <= 1e-5) == (horizon < np.pi / 2)
