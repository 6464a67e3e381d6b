import itertools
import subprocess
import sys
import threading

import numpy as np
import pytest
from pytest import approx

import harvest
from harvest.ecology.equilibria import analysis as module
from harvest.ecology.equilibria.criteria import criterion
from harvest.ecology.equilibria.faces import invariant_faces
from harvest.model.model import model_of
from harvest.model.stability import classify


def listed(result):
    return [(approx(list(p.state.values()), rel=1e-9), p.stability) for p in result.points]


@pytest.mark.parametrize("n", [1, 2, 3, 6])
def test_routh_hurwitz_matches_the_determinants_written_out(n):
    jacobian = np.random.default_rng(n).normal(size=(n, n))
    a = np.poly(jacobian)
    hurwitz = np.array([[a[k] if 0 <= (k := 2 * j - i + 1) <= n else 0 for j in range(n)] for i in range(n)])
    coefficients, minors = criterion("continuous", jacobian)
    assert list(map(float, coefficients)) == approx(a[1:])
    assert list(map(float, minors)) == approx([np.linalg.det(hurwitz[:k, :k]) for k in range(1, n + 1)])


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_stability_does_not_depend_on_the_unit_of_time(unit):
    assert classify([-1e-6 * unit, -1e4 * unit]) == "stable"
    assert classify([1e-6 * unit, -1e4 * unit]) == "unstable"
    assert classify([(1e-16 + 1j) * unit, (1e-16 - 1j) * unit]) == "marginal"


def test_faces_follow_what_gives_rise_to_what():
    assert invariant_faces(model_of(harvest.load("mehta"))) == [(), (2,), (0, 1), (0, 1, 2)]
    assert invariant_faces(model_of(harvest.load("halibut"))) == [()]


@pytest.mark.parametrize(("X", "Y", "T"), [(1, 1, 1), (1e9, 1e-3, 1e6), (1e-3, 1e9, 1e-5)])
@pytest.mark.parametrize(("K", "stability"), [(2.99, "stable"), (3, "marginal"), (3.01, "unstable")])
def test_predator_and_prey_in_any_units(predator_prey, X, Y, T, K, stability):
    result = harvest.equilibria(predator_prey(K, X, Y, T))
    assert (result.status, result.complete) == ("verified", True)
    inner = [X, 2 * (1 - 1 / K) * Y]
    assert listed(result) == [([0, 0], "unstable"), ([K * X, 0], "unstable"), (inner, stability)]
    assert result.points[2].characteristic[1] == approx((1 - 1 / K) / 4 / T**2, rel=1e-9)


def test_an_allee_threshold_far_below_capacity(system):
    result = harvest.equilibria(system({"x": "x*(x/A - 1)*(1 - x/K)"}, {"A": 2, "K": 1e9}))
    assert result.complete
    assert listed(result) == [([0], "stable"), ([2], "unstable"), ([1e9], "stable")]


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("0.1*x*(1 - x/1e9) - 2.5e7", [([5e8], "marginal")]),
        ("x*(1 - x) - 0.2500000000000001", []),
        ("x*(1 - x) - 0.249999999999", [([0.499999], "unstable"), ([0.500001], "stable")]),
        ("-(x - 0.3)^3", [([0.3], "marginal")]),
        ("x^2*(1 - x)", [([0], "marginal"), ([1], "stable")]),
    ],
)
def test_decimals_are_exact_at_multiple_roots(system, rate, expected):
    result = harvest.equilibria(system({"x": rate}))
    assert listed(result) == expected
    assert (result.status, result.complete) == ("verified", True)


def test_a_double_root_in_two_stocks(system):
    result = harvest.equilibria(system({"x": "-(x - 1)^2", "y": "-(y - 2)^2"}))
    assert result.complete
    assert listed(result) == [([1, 2], "marginal")]


def test_bounds_may_be_negative_or_above_zero(system):
    wide = harvest.equilibria(system({"x": ("x*(4 - x^2)", 1, "min = -5")}))
    assert sorted(p.state["x"] for p in wide.points) == approx([-2, 0, 2])
    narrow = harvest.equilibria(system({"x": ("x*(x - 1)*(2 - x)*(3 - x)", 1.5, "min = 1", "max = 2")}))
    assert listed(narrow) == [([1], "unstable"), ([2], "stable")]
    assert wide.complete and narrow.complete


def test_a_continuum_is_reported(system):
    result = harvest.equilibria(system({"x": "x*(1 - x - y)", "y": "2*y*(1 - x - y)"}))
    (continuum,) = result.continua
    assert (result.complete, continuum.dimension, continuum.absent) == (False, 1, ())
    assert [s["x"] + s["y"] for s in continuum.samples] == approx([1] * 9)
    assert [p.isolated for p in result.points] == [True, True, True, False]


def test_ratio_dependent_predation_is_undefined_at_zero(system):
    result = harvest.equilibria(system({"x": "x*(1 - x) - 1.3*x*y/(x + y)", "y": "0.8*x*y/(x + y) - 0.4*y"}))
    assert listed(result) == [([0, 0], "unstable"), ([1, 0], "unstable"), ([0.35, 0.35], "stable")]
    assert [p.smooth for p in result.points] == [False, True, True]
    assert result.status == "verified" and "undefined" in result.notes[0]


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("x*log(1e6/x) - x", [([0], "unstable"), ([1e6 / np.e], "stable")]),
        ("min(2*x, 1e6) - 0.5*x", [([0], "unstable"), ([2e6], "stable")]),
        ("1 - x + 0.5*abs(x - 1)", [([1], "stable")]),
        ("1 - x + 2*abs(x - 1)", [([1], "unstable")]),
    ],
)
def test_a_model_that_is_not_rational_is_searched_and_not_called_complete(system, rate, expected):
    result = harvest.equilibria(system({"x": rate}))
    assert (result.status, result.complete) == ("verified", False)
    assert listed(result) == expected


def competitors(n):
    names = [f"x{i}" for i in range(n)]
    return {x: f"{x}*(1 - 0.9*{x} - 0.1*({' + '.join(names)}))" for x in names}


def patches(n):
    sides = [(max(i - 1, 0), i, min(i + 1, n - 1)) for i in range(n)]
    return {f"x{i}": f"x{i}*(1 - x{i}/700) + 0.3*(x{a} + x{b} - 2*x{i})" for a, i, b in sides}


def test_every_subset_of_competitors_has_an_equilibrium(system):
    result = harvest.equilibria(system(competitors(7)))
    assert result.complete and len(result.points) == 2**7
    assert [list(p.state.values()) for p in result.points if p.stability == "stable"] == [
        approx([1 / 1.6] * 7)
    ]


def test_thirty_patches(system):
    result = harvest.equilibria(system(patches(30)))
    assert (result.status, result.complete) == ("verified", False)
    assert listed(result) == [([0] * 30, "unstable"), ([700] * 30, "stable")]


def test_the_time_limit_holds_outside_the_main_thread(system):
    case, results = system(patches(9), overrides={"equilibria.time_limit": 0.1}), []
    thread = threading.Thread(target=lambda: results.append(harvest.equilibria(case)))
    thread.start()
    thread.join()
    assert (results[0].status, results[0].complete, len(results[0].points)) == ("verified", False, 2)
    assert "time_limit" in results[0].notes[0]


def test_a_script_needs_no_main_guard(tmp_path, request):
    script = tmp_path / "script.py"
    lines = [f"import sys; sys.path.insert(0, {str(request.config.rootpath)!r})", "import harvest"]
    script.write_text("\n".join([*lines, "print(harvest.equilibria(harvest.load('daga')).complete)"]))
    assert subprocess.run([sys.executable, script], capture_output=True, text=True).stdout == "True\n"


def test_a_proof_that_misses_a_point_is_caught(monkeypatch):
    proof = module.prove
    monkeypatch.setattr(module, "prove", lambda *given: (proof(*given)[0][1:], []))
    result = harvest.equilibria(harvest.load("daga"))
    assert (result.status, result.complete, len(result.points)) == ("unverified", False, 3)


def test_a_point_that_is_not_at_rest_is_caught(monkeypatch):
    proof = module.prove
    monkeypatch.setattr(module, "prove", lambda *given: (proof(*given)[0] * (1 + 1e-7), []))
    assert "rates vanish" in harvest.equilibria(harvest.load("daga")).message


def test_exact_algebra_and_the_search_agree_on_random_models(system):
    rng = np.random.default_rng(5)
    for _, scale in itertools.product(range(2), (1e-3, 1e7)):
        a, b, c, d = rng.uniform(0.1, 0.9, 4).round(3)
        rates = {"x": f"x*(x/S - {a}/3)*(1 - x/S) - {b}/9*x*y/(S + x)", "y": f"y*(x/S - {c}/2 - {d}*y/S)"}
        result = harvest.equilibria(system(rates, {"S": scale}))
        assert (result.status, result.complete) == ("verified", True)


def test_seasonal_rates_have_no_equilibria(system):
    result = harvest.equilibria(system({"x": "x*(1 + sin(t) - x)"}))
    assert result.status == "failed" and "depend on the time" in result.message


def test_a_model_with_no_initial_state_and_misleading_scales(system):
    eaten = "(1 - exp(-x/5000))"
    result = harvest.equilibria(system({"x": f"x*(1 - x/25800) - 3e5*{eaten}*y", "y": f"y*({eaten} - 0.5)"}))
    assert [p.state["x"] for p in result.points] == approx([0, 25800, 5000 * np.log(2)])
