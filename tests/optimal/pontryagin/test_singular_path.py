"""The analytic side against Mehta's table, recomputed by hand, and Clark's golden rule."""

import pytest
from pytest import approx

import harvest
from harvest.case.expressions.expression import parse


def singular(result, absent=()):
    return [s for s in result.steady_states if s.absent == absent and s.arcs == {"E": "singular"}]


@pytest.mark.parametrize(
    ("m", "x", "effort", "reason"),
    [
        (2, 7.745967, -13.61354, "E would be"),
        (2.5, 4.898979, -4551.356, "E would be"),
        (3, 3.872983, 806.149, "z would be"),
    ],
)
def test_mehta_has_no_feasible_interior_singular_equilibrium(m, x, effort, reason):
    result = harvest.singular_path(harvest.load("mehta", {"m": m}))
    (interior,) = singular(result)
    assert result.status == "verified"
    assert (interior.state["x"], interior.efforts["E"]) == approx((x, effort), rel=1e-6)
    assert not interior.feasible
    assert interior.reason.startswith(reason)
    assert {formula.label: formula.equal for formula in result.formulas} == {
        "(5.10) as printed": True,
        "(5.11) as printed": True,
        "(5.12) as printed": False,
        "(5.12) mended": True,
        "(5.13) as printed": False,
        "(5.13) mended": True,
    }
    assert result.formulas[-1].solutions[0]["E"] == approx(effort, rel=1e-6)


def test_the_predator_invades_the_boundary_equilibrium():
    (boundary,) = singular(harvest.singular_path(harvest.load("mehta")), absent=("z",))
    assert [*boundary.state.values(), boundary.efforts["E"]] == approx(
        [60.424075, 100.423359, 0, 168.305863], abs=1e-6
    )
    assert boundary.profit == approx(1289.8307, abs=1e-4)
    assert "0.004951" in boundary.reason


def test_a_feasible_singular_equilibrium_is_a_stable_saddle():
    (steady,) = singular(harvest.singular_path(harvest.load("mehta-singular")))
    assert (steady.feasible, steady.saddle, steady.legendre_clebsch) == (True, True, True)
    assert [root.real for root in steady.eigenvalues] == approx([-0.000697, -0.349944, -2.424142], abs=1e-6)
    assert steady.canonical_eigenvalues[2].real == approx(-0.0007125, abs=1e-7)


def test_the_written_conditions_hold_at_clarks_equilibrium():
    case = harvest.load("fin-whale")
    conditions = harvest.singular_path(case).conditions
    values = {**case.parameters, "x": 132_683.6252, "E": 5346.3275, "λ_x": 0.698531}
    assert parse(conditions.singular_feedback["E"]).evaluate(values) == approx(5346.3275, rel=1e-8)
    assert parse(conditions.switching["E"]).evaluate(values) == approx(0, abs=1e-7)
    assert parse(conditions.adjoint["x"]).evaluate(values) == approx(0, abs=1e-8)


def test_names_that_sympy_or_the_prices_would_claim(case_from):
    text = """
        [parameters]
        "λ_S" = 0.4
        pi = 3
        [states]
        S = { rate = "λ_S*S*(1 - S/exp(1)) - I*min(S, 5)", initial = 1 }
        [efforts]
        I.max = 1
        [economics]
        discount = 0.1
        profit = "pi*I*abs(S)"
        """
    result = harvest.singular_path(case_from(text))
    assert result.status == "verified"
    assert result.steady_states[0].state["S"] == approx(2.718281828 / 2 * (1 - 0.1 / 0.4))


def test_a_steady_state_on_a_constraint_has_its_multiplier(case_from):
    """A boat in use costs its rent (δ + g)·cK beside c, and Clark's golden rule holds for the sum."""
    text = """
        [states]
        x = { rate = "0.05*x*(1 - x/400000) - 1.3e-5*E*x", initial = 400000 }
        K = { rate = "I - 0.15*K", initial = 0 }
        [efforts]
        E.max = 60000
        I.max = 100000
        [economics]
        profit = "7000*1.3e-5*E*x - 5000*E - 10000*I"
        discount = 0.1
        [constraints]
        capacity = "E <= K"
        """
    result = harvest.singular_path(case_from(text))
    (steady,) = result.steady_states
    share = (5000 + 2500) / (7000 * 1.3e-5 * 400000)
    golden = 100000 * (share - 1 + ((share - 1) ** 2 + 16 * share) ** 0.5)
    assert steady.state == approx({"x": golden, "K": 0.05 * (1 - golden / 400000) / 1.3e-5})
    assert steady.multipliers == approx({"constraints.capacity": 2500})
    assert result.status == "verified"
    assert "steady states solve the written conditions" in [check.name for check in result.checks]
