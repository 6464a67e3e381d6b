import pytest
from pytest import approx

import harvest

FEW = {"persistence.samples": 8}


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


@pytest.mark.parametrize(
    ("rate", "claim", "verdict", "sampled"),
    [
        ("-x*(1 + x)", "exists", "refuted", False),
        ("-x*exp(x)", "exists", "untested", False),
        ("x*(1 - x)", "unique", "confirmed", False),
        ("x*(2 - exp(x))", "unique", "confirmed", True),
        ("x*max(0, 1 - x)", "unique", "refuted", False),
    ],
)
def test_absence_and_uniqueness_need_a_proof(system, rate, claim, verdict, sampled):
    case = system({"x": rate}, {}, {"persistence.samples": 2}, f'[conditions.c]\nclaim = "{claim}"')
    (found,) = harvest.persistence(case).conditions
    assert (found.verdict, found.sampled) == (verdict, sampled)


def test_a_condition_in_a_file_with_no_states_gets_a_message(case_from):
    with pytest.raises(harvest.CaseError, match="state"):
        case_from('[state.x]\nrate = "1"\n[conditions.a]\nholds = "1 > 0"')
