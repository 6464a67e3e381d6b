"""The bundled papers, against values recomputed by closed forms, exact algebra and AUTO-07p."""

import functools

import pytest
from pytest import approx

import harvest
from harvest.ecology.safety import safety
from harvest.model.model import model_of

OPTIMUM = {"E1": 0.038, "E2": 0.0376431158}


@functools.cache
def case(name, scenario=None):
    return harvest.load(name).scenario(scenario) if scenario else harvest.load(name)


def diagram(name, parameter, low, high, **values):
    table = {"bifurcation.parameter": parameter, "bifurcation.range": [low, high]}
    result = harvest.bifurcation(harvest.load(name, table | values))
    assert result.status == "verified", result.message
    return result


def state(point):
    return approx(list(point.state.values()), abs=1e-6)


def findings(subject):
    result = harvest.persistence(subject.with_overrides({"persistence.samples": 6}))
    assert result.status == "verified", result.message
    return result, {item.name: item.verdict for item in result.conditions}


def test_daga_has_exactly_three_equilibria():
    result = harvest.equilibria(case("daga"))
    assert (result.status, result.complete) == ("verified", True)
    assert [state(p) for p in result.points] == [
        [0, 0, 0],
        [30.514996, 45.273001, 0],
        [3, 14.203491, 4.816192],
    ]
    assert [p.stability for p in result.points] == ["unstable", "unstable", "stable"]
    assert result.points[2].eigenvalues == approx([-2.186737, -2.464507, -6.347600], abs=1e-6)


def test_daga_s_predator_invades_and_its_theorems_hold():
    result, verdicts = findings(case("daga"))
    assert result.persistent
    assert result.boundary[-1].invasions[0].rate == approx(27.515, abs=1e-3)
    assert {verdicts[name] for name in ("prey_only", "coexistence", "lyapunov", "global")} == {"confirmed"}


@pytest.mark.parametrize(
    ("name", "wrong"),
    [("daga", ["85.7879", "5.35"]), ("mukherjee", ["2.9166", "2.1875"]), ("roy", []), ("pp2", [])],
)
def test_only_the_known_slips_differ(name, wrong):
    rows = harvest.compare(case(name)).to_dict()["rows"]
    assert [str(row["printed"]) for row in rows if row["verdict"] != "agrees"] == wrong
    assert len(rows) > len(wrong)


@pytest.mark.parametrize(
    ("scenario", "z", "leading", "stability"),
    [
        ("example-1", 1, 0.413829 + 1.324429j, "unstable"),
        ("example-2", 1, -0.278809 + 0.626206j, "stable"),
        ("example-3", 1, 1.5**0.5 * 1j, "marginal"),
        ("example-3-above", 1.007265, 0.016806 + 1.231550j, "unstable"),
        ("example-3-below", 0.992130, -0.018054 + 1.217065j, "stable"),
        ("example-4", 1, -0.346113, "stable"),
    ],
)
def test_mukherjee_s_examples(scenario, z, leading, stability):
    point = harvest.equilibria(case("mukherjee", scenario)).points[-1]
    assert (state(point), point.stability) == ([1, 1, z], stability)
    assert point.eigenvalues[0] == approx(leading, abs=1e-6)
    assert point.routh_hurwitz == (stability == "stable")


@pytest.mark.parametrize(
    ("name", "scenario", "period", "least", "most"),
    [
        ("mukherjee", "example-1", 7.132639, 0.064402, 17.795756),
        ("mukherjee", "example-3-above", 5.139055, 0.695974, 1.401222),
        ("roy", "cycle", 8.867195, 2.591461, 24.626328),
    ],
)
def test_simulation_finds_the_cycles(name, scenario, period, least, most):
    result = harvest.simulate(case(name, scenario))
    cycle = result.long_run.cycle
    assert result.status == "verified"
    assert (cycle.period, cycle.minimum["x"], cycle.maximum["x"]) == approx((period, least, most), rel=1e-5)


def test_mukherjee_s_hopf_point_and_periods():
    result = harvest.bifurcation(case("mukherjee"))
    (point,) = result.points
    assert (result.status, point.kind, point.criticality) == ("verified", "hopf", "supercritical")
    assert point.value == approx(5, abs=1e-8)
    assert [(c.value, approx(c.period, abs=1e-5)) for c in result.cycles] == [(5.2, 5.139055), (8, 5.35824)]
    assert result.cycles[1].multipliers == approx([1, 0.197336, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("scenario", "expected"),
    [
        ("slow-prey", {"theorem1i": "refuted"}),
        ("example-1", {"theorem2": "silent", "theorem6": "confirmed", "lemma1": "confirmed"}),
        ("example-2", {"theorem2": "confirmed", "theorem4": "silent", "theorem5": "silent"}),
        ("example-3", {"theorem5": "confirmed", "theorem2": "silent"}),
        ("example-4", {"theorem3": "confirmed", "theorem4": "confirmed", "theorem4_function": "confirmed"}),
    ],
)
def test_mukherjee_s_theorems(scenario, expected):
    verdicts = findings(case("mukherjee", scenario))[1]
    assert {name: verdicts[name] for name in expected} == expected


@pytest.mark.parametrize(
    ("scenario", "inner", "eigenvalues"),
    [
        ("cycle", [9.812777, 0.571258, 25.054669], [0.033578 + 0.748963j, -7.126630]),
        ("focus", [10.726999, 0.114737, 25.072742], [-0.024554 + 0.811150j, -0.887620]),
    ],
)
def test_roy_has_exactly_six_equilibria(scenario, inner, eigenvalues):
    result = harvest.equilibria(case("roy", scenario))
    assert (result.status, result.complete, len(result.points)) == ("verified", True, 6)
    assert [state(p) for p in result.points[-2:]] == [[12.975779, 0, 25.093489], inner]
    assert result.points[-1].eigenvalues[::2] == approx(eigenvalues, abs=1e-6)


def test_roy_s_diagram_keeps_e2_tied_to_a2():
    result = harvest.bifurcation(case("roy"))
    assert result.status == "verified"
    assert [p.value for p in result.points if p.kind == "hopf"] == approx([0.50751387, 0.58553065], abs=1e-8)
    assert [p.value for p in result.points if p.stocks == ("y",)] == approx([0.597765], abs=1e-6)


def test_roy_s_r03_and_existence_condition_are_refuted():
    assert findings(case("roy", "focus"))[1]["E5"] == "refuted"
    result, verdicts = findings(case("roy"))
    assert (verdicts["R03"], verdicts["R03_mended"], verdicts["theorem3"]) == ("refuted", "silent", "silent")
    assert result.persistent and "cycle" in [item.attractor.kind for item in result.boundary]


def test_pp2_matches_auto():
    result = harvest.bifurcation(case("pp2"))
    expected = [("branch", 0.6), ("hopf", 0.671594), ("branch", 0.821904), ("fold", 0.832929)]
    assert [(p.kind, approx(p.value, abs=1e-6)) for p in result.points] == expected
    assert [c.period for c in result.cycles] == approx([11.4984], abs=1e-4)
    assert (result.status, result.cycle_branches[0].ends) == ("verified", ("hopf", "long period"))


def test_pratama_s_unharvested_equilibrium():
    point = harvest.equilibria(harvest.load("pratama", {"E1": 0, "E2": 0})).points[-1]
    assert state(point) == [48.548014, 499.578347, 49.957835]
    assert point.eigenvalues == approx([-0.0391291, -0.156927, -0.410898], abs=1e-6)
    assert point.characteristic == approx([0.606954, 0.0866995, 0.0025231], abs=1e-6)


def test_pratama_s_optimum_is_bistable_and_near_a_fold():
    points = diagram("pratama", "E2", 0.03, 0.04, **OPTIMUM).points
    assert [(p.kind, approx(p.value, abs=1e-7)) for p in points] == [
        ("branch", 0.0376364),
        ("fold", 0.0385139),
    ]
    found = safety(model_of(case("pratama")), [82.106484, 252.234121, 21.227976], list(OPTIMUM.values()))
    nearest = found.tipping_points[0]
    assert (nearest.effort, nearest.kind, nearest.relative) == ("E2", "fold", approx(0.023, abs=5e-4))
    assert [other.absent for other in found.other_attractors] == [("y", "z")]


def test_mehta_s_hopf_point_and_relaxation_cycle():
    result = diagram("mehta", "E", 0, 450, E=189.77898)
    expected = [("hopf", 246.963946), ("branch", 420.439268)]
    assert [(p.kind, approx(p.value, abs=1e-6)) for p in result.points] == expected
    assert [c.period for c in result.cycles if c.value == 189.77898] == approx([292.890], abs=1e-3)
    other = diagram("mehta", "E", 0, 400, m=2, **{"bifurcation.cycles": False})
    assert max(p.value for p in other.points if p.kind == "hopf") == approx(297.718660, abs=1e-6)


def test_mehta_s_predator_free_equilibrium_is_not_globally_stable():
    result, verdicts = findings(harvest.load("mehta", {"E": 168.305863}))
    assert result.boundary[-1].invasions[0].rate == approx(0.004951, abs=1e-6)
    assert [verdicts[name] for name in ("prey_only", "bounded", "prey_only_global")] == [
        "silent",
        "confirmed",
        "refuted",
    ]


def test_a_diagram_holds_the_efforts_that_its_table_gives():
    result = harvest.bifurcation(harvest.load("pratama"))
    assert result.efforts == {"E1": 0.038}
    found = {point.kind: point.value for point in result.points}
    assert found == approx({"branch": 0.0376364, "fold": 0.0385139}, abs=1e-7)
