"""Discrete time, against closed forms."""

import dataclasses
import json
import math

import numpy as np
import pytest
from scipy.optimize import brentq

import harvest
from harvest.ecology.equilibria import analysis
from harvest.ecology.equilibria.criteria import count_growing, criterion
from harvest.model import Linear
from harvest.report.analyses import summary, wording
from harvest.report.shared import style
from harvest.report.shared.document import Figure, Table

RICKER = "(1 - u)*x*exp(r*(1 - x/K))"
AGES = """
[indices]
a = "1..60"
[parameters]
b = 3
[definitions]
S = "sum(if(a >= 2, N[a], 0))"
[states."N[a]"]
next = "N[a-1]*exp(-0.3 - if(a > 2, F, 0))"
initial = 1
[states."N[1]"]
next = "b*S/(1 + S/1000)"
[efforts.F]
value = 2
max = 3
"""


@pytest.fixture
def one(case_from):
    """A map of one stock, of which the share u is caught."""

    def load(step, parameters, overrides=None, initial=0.3):
        numbers = "\n".join(f"{name} = {float(value)!r}" for name, value in parameters.items())
        tables = f'[states.x]\nnext = "{step}"\ninitial = {initial}\n[efforts.u]\nmax = 1\ncatch = "u*x"'
        return case_from(f"[parameters]\n{numbers}\n{tables}", overrides)

    return load


def points_of(case):
    result = harvest.bifurcation(case)
    assert result.status == "verified", result.message
    return result.points


@pytest.mark.parametrize("n", [1, 2, 3, 5, 9, 20])
@pytest.mark.parametrize("kind", ["continuous", "discrete"])
def test_the_tables_count_the_modes_of_a_matrix_built_from_them(kind, n):
    rng = np.random.default_rng(n)
    for _ in range(4):
        values, basis = rng.uniform(-1.6, 1.6, n), np.linalg.qr(rng.normal(size=(n, n)))[0]
        matrix = basis @ np.diag(values) @ basis.T - np.eye(n) * (kind == "discrete")
        expected = (np.abs(values) > 1 if kind == "discrete" else values > 0).sum()
        assert count_growing(Linear(kind, matrix, np.empty((0, n, n)), np.empty(0))) == expected


def test_jurys_pivots_are_his_conditions_for_two_states():
    trace, determinant = 0.5, 0.25
    coefficients, pivots = criterion("discrete", np.array([[trace, -determinant], [1, 0]]) - np.eye(2))
    assert coefficients == [-trace, determinant]
    ends = (1 - trace + determinant) * (1 + trace + determinant)
    assert pivots == pytest.approx([1 - determinant**2, (1 - determinant) / (1 + determinant) * ends])
    # Multipliers of 2 and 1/2 make a pivot zero.
    assert count_growing(Linear("discrete", np.diag([1.0, -0.5]), np.empty((0, 2, 2)), np.empty(0))) == 1


@pytest.mark.parametrize("seed", range(6))
def test_ricker_growth(one, seed):
    rng = np.random.default_rng(seed)
    r, K, u = rng.uniform(2.1, 3.5), 10 ** rng.uniform(-4, 9), rng.uniform(0, 0.85)
    case = one(RICKER, {"r": r, "K": K}, {"u": u, "bifurcation.cycles": False}, K / 3)
    result, net = harvest.equilibria(case), r + math.log(1 - u)
    none, inner = result.points
    assert result.status == "verified"
    assert inner.state["x"] == pytest.approx(K * net / r, rel=1e-10)
    assert none.multipliers + inner.multipliers == pytest.approx([math.exp(net), 1 - net], rel=1e-9)
    assert (inner.stability == "stable", inner.jury, inner.routh_hurwitz) == (net < 2, net < 2, None)
    flip, branch = points_of(case)
    assert (flip.kind, flip.criticality, flip.period, branch.kind) == ("flip", "supercritical", 2, "branch")
    assert [flip.value, branch.value] == pytest.approx([1 - math.exp(2 - r), 1 - math.exp(-r)], abs=1e-9)
    # The normal form's f″²/4 + f‴/6 is 2/3 where the equilibrium is 1.
    assert flip.lyapunov_coefficient == pytest.approx(-2 / 3 / flip.state["x"] ** 2, rel=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_beverton_holt_growth(one, seed):
    rng = np.random.default_rng(seed)
    R, K, u, share = rng.uniform(2, 9), 10 ** rng.uniform(-4, 9), rng.uniform(0, 0.45), rng.uniform(0.01, 3)
    case = one("(1 - u)*R*x/(1 + x/K)", {"R": R, "K": K}, {"u": u, "bifurcation.cycles": False}, share * K)
    result, net = harvest.equilibria(case), (1 - u) * R
    assert (result.status, result.complete) == ("verified", True)
    assert result.points[1].state["x"] == pytest.approx(K * (net - 1), rel=1e-12)
    assert result.points[1].multipliers == pytest.approx([1 / net], rel=1e-10)
    path = harvest.simulate(case)
    assert (path.status, path.long_run.kind) == ("verified", "equilibrium")
    assert path.t.tolist() == list(range(len(path.t)))
    rest = 1 / (K * (net - 1))  # the reciprocal follows a linear map
    assert 1 / path.states["x"] == pytest.approx(rest + (1 / (share * K) - rest) * net**-path.t, rel=1e-10)
    assert [(p.kind, p.value) for p in points_of(case)] == [("branch", pytest.approx(1 - 1 / R, abs=1e-9))]


def test_a_quota_ends_in_a_fold_and_beyond_it_exhausts_the_stock(one):
    case = one("4*(x - u)/(1 + x - u)", {}, {"efforts.u.max": 2, "u": 1.2, "bifurcation.cycles": False}, 3)
    assert [(p.kind, p.value) for p in points_of(case)] == [("fold", pytest.approx(1, abs=1e-9))]
    path = harvest.simulate(one("x + 0.5*x*(1 - x) - u", {}, {"u": 0.2}, 1))
    assert (path.status, path.long_run.kind) == ("verified", "outside")
    last = path.final["x"]
    assert last >= 0 > last + 0.5 * last * (1 - last) - 0.2


def test_the_logistic_map_from_order_to_chaos(one):
    def long_run(r):
        return harvest.simulate(one("r*x*(1 - x)", {"r": r})).long_run

    cycle, r = long_run(3.2).cycle, 3.2
    pair = (r + 1 + np.array([1, -1]) * math.sqrt((r - 3) * (r + 1))) / (2 * r)
    assert [point["x"] for point in cycle.points] == pytest.approx(pair, rel=1e-10)
    assert cycle.multipliers == pytest.approx([4 + 2 * r - r**2], rel=1e-9)
    # The doublings are at 3, 1 + √6 and 3.544, and three periods begin at 1 + √8.
    assert [long_run(r).cycle.period for r in (3.001, 3.449, 3.45, 3.55, 3.83)] == [2, 2, 4, 8, 3]
    assert [long_run(r).kind for r in (2.9995, 3)] == ["equilibrium"] * 2
    chaos = harvest.simulate(
        one("1 - 1.5*abs(2*x - 1)/2", {}, initial=0.31)
    ).long_run  # a tent, with slopes of ±1.5
    assert (chaos.motion, chaos.lyapunov_exponent) == ("chaotic", pytest.approx(math.log(1.5), rel=1e-6))


def test_a_stock_that_only_underflows_is_not_called_extinct(one):
    result = harvest.simulate(one(RICKER, {"r": 9, "K": 1}, initial=0.11))
    assert (result.status, result.long_run.kind) == ("unverified", "unknown")


def test_seasons_that_look_back_and_an_effort_that_an_equality_sets(one, case_from):
    path = harvest.simulate(
        case_from('[definitions]\nw = "2 + cos(pi*t)"\n[states.x]\nnext = "w(t - 1)*x/2"\ninitial = 16')
    )
    assert (path.status, path.states["x"][:4].tolist()) == ("verified", pytest.approx([16, 8, 12, 6]))
    result = harvest.equilibria(one(RICKER, {"r": 3, "K": 1}, {"constraints.rule": "u == x/2"}))
    x = brentq(lambda x: (1 - x / 2) * math.exp(3 * (1 - x)) - 1, 0.1, 1, xtol=1e-14)
    assert result.status == "verified"
    assert result.points[-1].multipliers == pytest.approx([1 - 3 * x - x / (2 - x)], rel=1e-9)


def test_an_escapement_steadies_the_stock_at_a_corner(one):
    result = harvest.bifurcation(
        one("min(x, 2*u)*exp(3*(1 - min(x, 2*u)))", {}, {"bifurcation.cycles": False})
    )
    assert (result.status, result.corners[-1].value) == ("verified", pytest.approx(0.5, abs=1e-8))


def test_the_delayed_logistic_map_has_a_torus_point_and_hides_its_lag(one):
    case = one("r*x*(1 - x(t - 1))", {"r": 2.1}, {"bifurcation": {"parameter": "r", "range": [0.5, 2.2]}})
    branch, torus = points_of(case.with_overrides({"bifurcation.cycles": False}))
    assert (branch.kind, torus.kind, torus.criticality) == ("branch", "torus", "supercritical")
    assert [branch.value, torus.value, torus.period] == pytest.approx([1, 2, 6], abs=1e-8)
    # Kuznetsov's example has d = −2 with an eigenvector whose two entries have modulus 1.
    assert torus.lyapunov_coefficient == pytest.approx(-1, rel=1e-7)
    assert harvest.simulate(case).long_run.motion == "quasi-periodic"
    for key in ("equilibria", "simulate"):
        result = getattr(harvest, key)(case)
        assert "(t-1)" not in json.dumps([result.to_dict(), summary(key, result)])


def test_nicholson_and_baileys_oscillations_grow(case_from):
    case = case_from(
        """
        [states.H]
        next = "2*H*exp(-0.05*P)"
        initial = 25
        [states.P]
        next = "H*(1 - exp(-0.05*P))"
        initial = 10
        """
    )
    inner = harvest.equilibria(case).points[-1]
    assert list(inner.state.values()) == pytest.approx([40 * math.log(2), 20 * math.log(2)])
    assert (abs(inner.multipliers[0]) ** 2, inner.jury) == (pytest.approx(2 * math.log(2)), False)
    assert harvest.simulate(case).long_run.kind == "unbounded"


def test_sixty_ages_whose_oldest_are_all_but_gone(case_from):
    def spawners(F):  # for each recruit
        return np.exp(-0.3 * np.arange(1, 60) - F * np.arange(59)).sum()

    case = case_from(AGES, {"bifurcation.cycles": False})
    result = harvest.equilibria(case)
    inner = result.points[-1]
    assert (result.status, len(result.points), inner.absent, inner.jury) == ("verified", 2, (), True)
    assert inner.state["N[1]"] == pytest.approx(1000 * (3 - 1 / spawners(2)), rel=1e-10)
    assert inner.state["N[60]"] / inner.state["N[1]"] == pytest.approx(math.exp(-0.3 * 59 - 116), rel=1e-9)
    (branch,) = points_of(case.with_overrides({"b": 1, "F": 0.5}))
    assert (branch.kind, len(branch.stocks)) == ("branch", 60)
    assert branch.value == pytest.approx(brentq(lambda F: spawners(F) - 1, 0, 3, xtol=1e-14), abs=1e-9)


def test_an_invader_is_not_left_out_of_a_cycle_that_it_can_enter(case_from):
    """The host alone has a 2-cycle (x, 2 − x), into which the parasitoid comes when a²·x·(2 − x) > 1."""
    case = case_from(
        """
        [parameters]
        r = 2.2
        a = 1
        [states.H]
        next = "H*exp(r*(1 - H) - a*P)"
        [states.P]
        next = "H*(1 - exp(-a*P))"
        [stability_map]
        parameters = ["r", "a"]
        ranges = [[1.8, 2.2], [0.5, 2]]
        points = 2
        """
    )
    result = harvest.stability_map(case)
    found = [[(a.kind, a.absent) for a in result.regions[k].attractors] for row in result.cells for k in row]
    inner = [("equilibrium", ())]
    assert (result.status, found) == (
        "verified",
        [[("equilibrium", ("P",))], inner, [("cycle", ("P",))], inner],
    )


def test_an_orbit_diagram_and_its_report(one):
    case = one("r*x*(1 - x)", {"r": 3.2}, {"bifurcation": {"parameter": "r", "range": [2, 3.58]}})
    result = harvest.bifurcation(case)
    assert result.status == "verified"
    assert min(orbit.value for orbit in result.orbits) > 3
    for orbit in (orbit for orbit in result.orbits if orbit.value < 1 + math.sqrt(6)):
        assert (orbit.period, orbit.states["x"].sum()) == (2, pytest.approx(1 + 1 / orbit.value))
    assert "a supercritical flip at 3." in summary("bifurcation", result)[0]
    for key, found in (("bifurcation", result), ("equilibria", harvest.equilibria(case))):
        blocks = wording(key).section(found).blocks
        assert all(len(row) == len(b.columns) for b in blocks if isinstance(b, Table) for row in b.rows)
        assert style.render(next(b for b in blocks if isinstance(b, Figure))).legends


def test_the_second_routes_catch_a_wrong_verdict_and_a_misplaced_point(one, monkeypatch):
    case = one(RICKER, {"r": 2.5, "K": 1}, {"bifurcation.cycles": False})
    judge, spectrum = analysis.judge, Linear.spectrum
    monkeypatch.setattr(analysis, "judge", lambda *a: dataclasses.replace(judge(*a), stability="stable"))
    assert "Jury's conditions" in harvest.equilibria(case).message
    monkeypatch.setattr(
        Linear, "spectrum", lambda self: tuple(z + 1e-6 * bool(z.imag) for z in spectrum(self))
    )
    assert "Jury's table finds a change" in harvest.bifurcation(case).message
