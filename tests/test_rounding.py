"""No verdict turns on rounding.

Another processor rounds differently. Moving every parameter by a few units in the last place does much the
same, so it must leave every status, kind, binding limit and direction as it was.
"""

import numpy as np
import pytest

import harvest
from harvest.model.model import model_of

QUOTA = """
    parameters = { r = 2, K = 1, p = 1, top = 1 }
    states.x = { rate = "r*x*(1 - x/K) - h", initial = 0.8 }
    efforts.h = { max = "top", value = 0.3, catch = "h", revenue = "p*h" }
"""
# The profit r·K·E·(1 − E) peaks at E = 1/2 and x = K/2, which is just where each limit lies.
FREE_LIMIT = """
    parameters = { r = 0.7, K = 3, half = 0.5 }
    states.x.rate = "r*x*(1 - x/K) - r*E*x"
    efforts.E = { catch = "r*E*x", revenue = "r*E*x" }
"""
WORDS = {"status", "kind", "place", "stability", "binding", "direction", "constraint", "arcs", "verdict"}
WORDS |= {"absent", "extinct", "vanishing", "lost", "name"}


def jostled(case, seed):
    """The case with each parameter moved by up to eight units in the last place."""
    rng = np.random.default_rng(seed)
    free = model_of(case).equations.parameters
    values = {name: case.parameters[name] for name in free}
    return case.with_overrides({k: v * (1 + int(rng.integers(-8, 9)) * 2.0**-52) for k, v in values.items()})


def findings(data, path=()):
    """Every yes or no and every word of a verdict in a result's JSON, and the signs that a reader acts on."""
    if isinstance(data, dict | list):
        if path[-1:] == ("starts",):  # which first guess gets there first is no finding
            return {}
        items = data.items() if isinstance(data, dict) else enumerate(data)
        return {key: leaf for name, item in items for key, leaf in findings(item, (*path, name)).items()}
    if isinstance(data, float):
        return {path: np.sign(data)} if {"elasticities", "marginal_values"} & {*path} else {}
    worded = isinstance(data, str) and WORDS & {*path[-2:]}
    return {path: data} if worded or isinstance(data, bool) else {}


def assert_unmoved(case, only, seeds):
    expected = findings(harvest.run(case, only=only).to_dict())
    assert expected[("status",)] == "verified"
    for seed in range(seeds):
        assert findings(harvest.run(jostled(case, seed), only=only).to_dict()) == expected, f"seed {seed}"


@pytest.mark.parametrize(
    ("name", "only", "seeds"),
    [
        ("halibut", None, 3),
        ("fin-whale", "static,singular_path,dynamic,economics", 1),
        ("demand-curve", None, 1),
        ("pratama", "equilibria,static,economics", 1),
        ("mehta", "equilibria,static,singular_path", 1),
        ("lotka-volterra", None, 1),
        ("pp2", "equilibria", 2),
        ("mehta-singular", "equilibria,singular_path", 1),
    ],
)
def test_the_bundled_cases_keep_their_findings(name, only, seeds):
    assert_unmoved(harvest.load(name), only, seeds)


@pytest.mark.parametrize("seed", [*range(5), 103])
def test_the_best_quota_is_at_the_fold_and_a_rise_tips_it(case_from, seed):
    result = harvest.static(jostled(case_from(QUOTA), seed))
    assert (result.status, result.binding, result.attained) == ("verified", ("stability",), False)
    assert result.efforts["h"] == pytest.approx(2 * 1 / 4)  # rK/4
    assert result.safety.stability == "marginal"
    assert [(point.kind, point.direction) for point in result.safety.tipping_points] == [("fold", "rise")]


def test_two_stocks_at_their_folds_are_each_tipped_by_a_rise(case_from):
    text = f"""{QUOTA}
    states.y = {{ rate = "0.3*y*log(50*K/y) - k", initial = 40 }}
    efforts.k = {{ max = 30, revenue = "k" }}
    """
    for seed in range(3):
        safety = harvest.static(jostled(case_from(text), seed)).safety
        assert safety.stability == "marginal"
        assert {point.effort: point.direction for point in safety.tipping_points} == {
            "h": "rise",
            "k": "rise",
        }


def test_a_hopf_point_is_crossed_by_a_fall_in_the_predators_harvest(case_from):
    """The prey's level (m + E)/(1 − m − E) must stay above (K − 1)/2, so E above 0.2."""
    text = """
        parameters = { K = 3, m = 0.3 }
        states.x = { rate = "x*(1 - x/K) - x*y/(1 + x)", initial = 1 }
        states.y = { rate = "x*y/(1 + x) - m*y - E*y", initial = 1 }
        efforts.E = { max = 1, revenue = "0.1*E*y", cost = "0.5*E" }
    """
    for seed in range(2):
        point = harvest.static(jostled(case_from(text), seed)).safety.tipping_points[0]
        assert (point.kind, point.direction, point.value) == ("hopf", "fall", pytest.approx(0.2))


@pytest.mark.parametrize("seed", range(98, 104))
def test_a_root_at_zero_has_no_sign(seed):
    """A quota can drive the stock through zero, so the steady state there is found as an ordinary root."""
    found = harvest.singular_path(jostled(harvest.load("halibut"), seed)).steady_states
    assert [steady.state["x"] for steady in found if steady.absent] == [0]


def test_a_quota_at_its_fold_keeps_its_findings(case_from):
    assert_unmoved(case_from(QUOTA), "static,economics", 2)
    assert "any rise in" in repr(harvest.run(case_from(QUOTA), only="static"))


@pytest.mark.parametrize(
    ("limit", "name"),
    [
        ({"efforts.E.max": "half"}, "E.max"),
        ({"states.x.min": "half*K"}, "x.min"),
        ({"constraints.cap": "E <= half"}, "cap"),
    ],
)
def test_a_limit_that_is_touched_binds_though_it_costs_nothing(case_from, limit, name):
    for seed in range(4):
        result = harvest.static(jostled(case_from(FREE_LIMIT, limit), seed))
        assert (result.status, result.marginal_values) == ("verified", {name: 0})


def test_a_centre_of_the_canonical_system_is_no_saddle(case_from):
    """Undiscounted, dx/dt = λ/2 − x and dλ/dt = λ − 2ax + b have the eigenvalues ±i√(a − 1)."""
    text = """
        parameters = { a = 2.3, b = 1.1 }
        states.x = { rate = "u - x", initial = 0.3 }
        efforts.u.max = 1
        economics = { profit = "a*x^2 - u^2 - b*x", discount = 0 }
        dynamic.horizon = 5
    """
    for seed in range(12):
        found = harvest.singular_path(jostled(case_from(text), seed)).steady_states
        (centre,) = (steady for steady in found if steady.arcs["u"] == "interior")
        assert centre.canonical_eigenvalues == pytest.approx((1.3**0.5 * 1j, -(1.3**0.5) * 1j))
        assert (centre.saddle, centre.feasible) == (False, False), f"seed {seed}"
