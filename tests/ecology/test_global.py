"""Simulation, persistence, conditions, maps and safety, on models whose answers are known."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import cumulative_trapezoid
from scipy.special import erf

import harvest
from harvest.ecology import simulate as simulation
from harvest.ecology.safety import safety
from harvest.model.model import model_of

FEW = {"persistence.samples": 8}


def test_a_logistic_path_with_and_without_harvest():
    result = harvest.simulate(harvest.load("fin-whale", {"E": 2000, "states.x.initial": 1000}))
    for path, r, K in ((result, 0.06, 3e5), (result.unharvested, 0.08, 4e5)):
        assert path.states["x"] == approx(K / (1 + (K / 1000 - 1) * np.exp(-r * path.t)), rel=1e-6)
        assert path.long_run.state["x"] == approx(K)
    assert result.status == "verified" and result.final["x"] == approx(3e5, rel=0.01)


def test_a_stiff_seasonal_path(system):
    result = harvest.simulate(
        system({"x": ("1e7*(2 + sin(t) - x) + cos(t)", 2)}, overrides={"simulate.until": 9})
    )
    assert (result.status, result.long_run, result.t[-1]) == ("verified", None, 9)
    assert result.states["x"] == approx(2 + np.sin(result.t), abs=1e-7)


def test_a_path_stops_where_a_quota_exhausts_the_stock(system):
    result = harvest.simulate(system({"x": ("-x - 1", 1)}))
    assert (result.status, result.long_run.kind) == ("verified", "outside")
    assert result.t[-1] == approx(np.log(2), rel=1e-6) and "passes its min" in result.notes[0]


def test_a_blow_up_is_not_verified(system):
    result = harvest.simulate(system({"x": ("x^2", 1)}, overrides={"simulate.until": 2}))
    assert result.status == "unverified" and result.t[-1] == approx(1, rel=1e-3)


def test_a_wrong_path_is_caught(monkeypatch):
    path = simulation._path
    monkeypatch.setattr(
        simulation, "_path", lambda *given: (lambda t, *rest: (1.001 * t, *rest))(*path(*given))
    )
    assert "second integrator" in harvest.simulate(harvest.load("daga")).message


@pytest.mark.parametrize(("a", "persistent", "basins"), [(0.5, True, 1), (1.5, False, 2)])
def test_competition_at_odd_scales(system, a, persistent, basins):
    rates = {"x": "40*x*(1 - x/1e9 - a*y/1e-3)", "y": "30*y*(1 - y/1e-3 - a*x/1e9)"}
    result = harvest.persistence(system(rates, {"a": a}, FEW))
    assert (result.status, result.persistent, len(result.basins)) == ("verified", persistent, basins)
    assert [s.invasions[0].rate for s in result.boundary[1:]] == approx([30 * (1 - a), 40 * (1 - a)])


@pytest.mark.parametrize(
    ("b", "persistent", "fate"), [(1.1, True, "equilibrium"), (1.4, False, "heteroclinic")]
)
def test_may_and_leonard_s_cycle_repels_when_a_plus_b_is_below_two(system, b, persistent, fate):
    rates = {x: f"{x}*(1 - {x} - 0.8*{y} - b*{z})" for x, y, z in ("xyz", "yzx", "zxy")}
    result = harvest.persistence(system(rates, {"b": b}, {"persistence.samples": 3}))
    assert (result.status, result.persistent) == ("verified", persistent)
    assert [basin.attractor.kind for basin in result.basins] == [fate]


def test_stages_invade_together(system):
    result = harvest.persistence(system({"J": "6*A/(1 + A) - 3*J", "A": "J - A"}, overrides=FEW))
    (invasion,) = result.boundary[0].invasions
    assert (invasion.stocks, invasion.rate, result.persistent) == (("J", "A"), approx(7**0.5 - 2), True)


def test_a_boundary_cycle_can_keep_out_what_the_equilibrium_lets_in(system):
    # On the cycle x averages more than its equilibrium, 1, since the predator's response is concave.
    rates = {"x": "x*(1 - x/6) - x*y/(1 + x)", "y": "y*(x/(1 + x) - 0.5)", "z": "z*(1.1 - x - z)"}
    result = harvest.persistence(system(rates, overrides=FEW))
    sets = {s.attractor.kind: s for s in result.boundary if s.attractor.absent == ("z",)}
    assert sets["equilibrium"].invasions[0].rate == approx(0.1)
    assert sets["cycle"].invasions[0].rate == approx(1.1 - sets["cycle"].attractor.state["x"])
    assert (result.status, result.persistent) == ("verified", False)


@pytest.mark.parametrize(
    ("rates", "persistent"),
    [
        ({"x": "x*(1 - x) - 1e-6"}, False),
        ({"x": "x*(1 - x) - 0.01*sqrt(x)"}, False),
        ({"x": "1 - x"}, True),
        ({"x": "x*log(5/x)"}, True),
        ({"x": "x*(1 - x) - 1.3*x*y/(x + y)", "y": "0.8*x*y/(x + y) - 0.4*y"}, True),
        ({"x": "x*(1 - x) - 1.55*x*y/(x + y)", "y": "0.8*x*y/(x + y) - 0.4*y"}, False),
        ({"x": "x"}, None),
    ],
)
def test_persistence_where_there_is_no_invasion_rate(system, rates, persistent):
    result = harvest.persistence(system(rates, overrides=FEW))
    assert (result.status, result.persistent) == ("verified", persistent)


def test_neutral_cycles_are_a_finding_and_no_failure(system):
    result = harvest.persistence(
        system({"x": "x - x*y", "y": "x*y - y"}, overrides={"persistence.samples": 3})
    )
    assert (result.status, result.persistent) == ("verified", None)
    assert "grows without bound when another is absent" in result.grounds


def test_a_quota_exhausts_a_stock_whose_growth_is_undefined_below_zero(system):
    result = harvest.persistence(system({"x": "x*log(1/x) - 0.3"}, overrides=FEW))
    assert {basin.attractor.kind for basin in result.basins} == {"equilibrium", "outside"}


def test_no_single_point_is_named_for_a_continuum(system):
    case = system({"S": "-3*S*I", "I": "3*S*I - I"}, overrides=FEW)
    assert "an equilibrium without I that depends on the start." in str(harvest.run(case, "persistence"))


@pytest.mark.parametrize(
    ("table", "verdict"),
    [
        ('lyapunov = "(x - x_eq)^2"', "confirmed"),
        ('lyapunov = "-(x - x_eq)^2"', "refuted"),
        ('lyapunov = "(x - 0.5*x_eq)^2"', "refuted"),
        ('region = "x <= top"\ndefine = { top = "2*half", half = "K/2" }', "confirmed"),
        ('region = "x <= 0.9*K"', "refuted"),
        ('holds = "K < 0"\nclaim = "unstable"', "silent"),
        ('holds = "x == K"\nclaim = "unstable"', "refuted"),
        ('holds = "K > 0"\nabsent = "x"\nclaim = "unstable"', "confirmed"),
        ('holds = "K > 0"', "untested"),
    ],
)
def test_conditions_can_be_refuted(system, table, verdict):
    case = system({"x": "x*(1 - x/K)"}, {"K": 7e5}, {"persistence.samples": 2}, f"[conditions.c]\n{table}")
    assert [item.verdict for item in harvest.persistence(case).conditions] == [verdict]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('holds = "Q > 1"', "unknown name 'Q'"),
        ('holds = "a > 1"\ndefine = { a = "b", b = "a" }', "circular"),
        ('holds = "K > 1"\ndefine = { K = "2" }', "already the name"),
        ('claim = "stable"\nlyapunov = "x"', "only one of"),
    ],
)
def test_bad_conditions_are_refused(system, table, words):
    with pytest.raises(harvest.CaseError, match=words):
        system({"x": "x*(1 - x/K)"}, {"K": 1}, tables=f"[conditions.c]\n{table}")


def mapped(case, vary, points):
    table = {"parameters": list(vary), "ranges": list(vary.values()), "points": points}
    result = harvest.stability_map(case.with_overrides({f"stability_map.{k}": v for k, v in table.items()}))
    assert result.status == "verified", result.message
    first, second = (axis.tolist() for axis in result.axes.values())
    return {
        (a, b): result.regions[result.cells[i][j]] for i, a in enumerate(first) for j, b in enumerate(second)
    }


def test_the_map_of_competition(system):
    case = system({"x": "x*(1 - x - a*y)", "y": "y*(1 - y - b*x)"}, {"a": 1, "b": 1})
    for (a, b), region in mapped(case, {"a": [0.5, 1.5], "b": [0.4, 1.6]}, 4).items():
        expected = [("x",)] * (a > 1) + [("y",)] * (b > 1) or [()]
        assert [item.absent for item in region.attractors] == expected
        assert region.bistable == (a > 1 and b > 1)


def test_the_map_carries_a_cycle_into_the_bistable_region(system):
    growth = "a + b*(x^2 + y^2) - (x^2 + y^2)^2"
    rates = {"x": (f"x*({growth}) - y", 1, "min = -9"), "y": (f"y*({growth}) + x", 1, "min = -9")}
    for (a, b), region in mapped(
        system(rates, {"a": 0, "b": 1}), {"a": [-0.65, 0.1], "b": [1, 2]}, 4
    ).items():
        expected = ["cycle"] * (a > -(b**2) / 4) + ["equilibrium"] * (a < 0)
        assert [item.kind for item in region.attractors] == expected


ALLEE = '[efforts.E]\nmax = 1\nrevenue = "E*x"'


@pytest.mark.parametrize(("start", "reached"), [(9e8, True), (1e8, False)])
def test_safety_with_an_allee_effect(system, start, reached):
    model = model_of(system({"x": ("x*(x/2e8 - 1)*(1 - x/1e9) - E*x", start)}, tables=ALLEE))
    found = safety(model, [8e8], [0.6])
    (point,) = found.tipping_points
    assert (point.kind, point.value, point.relative) == ("fold", approx(0.8), approx(1 / 3))
    assert (found.recovery_time, found.reached) == (approx(1 / 1.6), reached)
    assert [other.absent for other in found.other_attractors] == [("x",)]


def test_safety_names_the_stock_that_is_lost():
    (point,) = safety(model_of(harvest.load("fin-whale")), [220_000], [3600]).tipping_points
    assert (point.lost, point.value) == (("x",), approx(8000, rel=1e-9))


def test_safety_says_when_it_cannot_judge():
    assert "not an equilibrium" in safety(model_of(harvest.load("fin-whale")), [1000], [3600]).message


def test_a_condition_in_a_file_with_no_states_gets_a_message(case_from):
    with pytest.raises(harvest.CaseError, match="state"):
        case_from('[state.x]\nrate = "1"\n[conditions.a]\nholds = "1 > 0"')


DIE_OFF = """
[states.x]
rate = "0.1*x*(1 - x/1000) - 20*exp(-((t - 611)/0.1)^2)*x"
initial = 1000
[simulate]
until = 1000
"""


def test_a_brief_die_off_is_on_the_path(case_from):
    result = harvest.simulate(case_from(DIE_OFF))
    # 1/x obeys a linear equation, which is solved by quadrature.
    t = np.linspace(610, 612, 20_001)
    growth = np.exp(0.1 * (t - 610) - np.sqrt(np.pi) * (1 + erf((t - 611) / 0.1)))
    x = 1000 * growth / (1 + 0.1 * cumulative_trapezoid(growth, t, initial=0))
    assert result.status == "verified"
    assert result.states["x"].min() == approx(x.min(), rel=2e-3)


def test_a_path_that_steps_over_an_event_is_caught(case_from, monkeypatch):
    monkeypatch.setattr("harvest.model.integrate.stops_between", lambda *_, **__: ())
    assert "second integrator" in harvest.simulate(case_from(DIE_OFF)).message
