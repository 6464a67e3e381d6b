"""The second-order conditions, against integration and problems whose optimum is plain."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import harvest
from harvest.model import model_of
from harvest.optimal.pontryagin import kelley
from harvest.optimal.problem import problem_of

TAX = """
    [states]
    x = { rate = "GROWTH - 0.02*E*x", initial = 10.5744396 }
    E = { rate = "0.5*E*((10 - tau)*0.02*x - 0.4)", initial = 4.7281259 }
    [efforts]
    tau = { min = 2, max = 9.9 }
    [economics]
    discount = 0.2
    profit = "(10*0.02*x - 0.4)*E"
    """


def interior(result):
    free = {"singular", "interior"}
    return [s for s in result.steady_states if set(s.arcs.values()) <= free and s.state.get("E", 1) > 0]


def free_states(case_from, rates, profit, efforts="u", more=""):
    lines = ["[states]", *(f'{x} = {{ rate = "{f}", initial = 1, min = -inf }}' for x, f in rates.items())]
    lines += ["[efforts]", *(f"{u} = {{ min = -5, max = 5 }}" for u in efforts)]
    return case_from("\n".join([*lines, "[economics]", "discount = 0.1", f'profit = "{profit}"', more]))


def test_a_tax_that_holds_the_stock_at_a_minimum_is_not_called_optimal(case_from):
    result = harvest.run(case_from(TAX.replace("GROWTH", "0.01*x^2*(1 - x/100)")), only="singular_path")
    (false,) = [s for s in interior(result.singular_path) if s.state["x"] == approx(10.5744396)]
    assert result.status == "verified"
    assert (false.feasible, false.saddle, false.legendre_clebsch, false.second_order) == (False,) * 4
    assert "Kelley" in false.reason
    assert "ptimal paths" not in repr(result)

    def taxed(t, y):
        x, e, _ = y
        growth, rent = 0.01 * x**2 * (1 - x / 100), (0.2 * x - 0.4) * e
        return growth - 0.02 * e * x, 0.5 * e * (1.8 * 0.02 * x - 0.4), np.exp(-0.2 * t) * rent

    earned = solve_ivp(taxed, (0, 120), [*false.state.values(), 0], rtol=1e-9).y[2, -1]
    assert earned > false.profit / 0.2 + 0.05


def test_a_tax_that_holds_the_golden_rule_passes(case_from):
    (steady,) = interior(harvest.singular_path(case_from(TAX.replace("GROWTH", "0.5*x*(1 - x/100)"))))
    # Clark's closed form, with the bionomic stock at 2% of K and δ/r = 0.4.
    assert steady.state["x"] == approx(25 * (0.62 + np.sqrt(0.62**2 + 8 * 0.02 * 0.4)))
    assert (steady.feasible, steady.legendre_clebsch, steady.second_order) == (True, True, True)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 9])
@pytest.mark.parametrize("sign", "-+")
def test_a_chain_of_lags_has_its_length_as_its_order(case_from, order, sign):
    """Holding the last state at 1 makes −(x − 1)² greatest, and +(x − 1)² least."""
    rates = {f"x{i}": f"{f'x{i - 1}' if i else 'u'} - x{i}" for i in range(order)}
    case = free_states(case_from, rates, f"0 {sign} (x{order - 1} - 1)^2")
    result = harvest.singular_path(case)
    (steady,) = interior(result)
    assert result.status == "verified"
    assert (steady.feasible, steady.legendre_clebsch, steady.canonical_eigenvalues) == (
        *[sign == "-"] * 2,
        (),
    )
    z = np.concatenate([np.ones(order), np.zeros(order), [1.0]])
    found = kelley.along_path(problem_of(model_of(case)), z, np.ones(len(z), dtype=bool), 0.0)
    assert (found.orders.tolist(), found.holds) == ([order], sign == "-")


@pytest.mark.parametrize(("t", "holds"), [(1.0, True), (4.0, False)])
def test_the_condition_follows_a_moving_arc(case_from, t, holds):
    """x tracks t, which is best while the weight sin t is positive. Both prices are zero on the arc."""
    case = free_states(case_from, {"x": "y", "y": "u*(1 + x^2)"}, "-sin(t)*(x - t)^2")
    found = kelley.along_path(
        problem_of(model_of(case)), np.array([t, 1, 0, 0, 0]), np.ones(5, dtype=bool), t
    )
    assert (found.orders.tolist(), found.holds) == ([2], holds)


@pytest.mark.parametrize(
    ("rates", "profit", "maximum"),
    [
        # Of orders 1 and 2, and of orders 0 and 1: each is concave alone, and the cross term decides.
        ({"x": "u - x", "y": "w - y", "w": "v - w"}, "-x^2 - y^2 + x*y", True),
        ({"x": "u - x", "y": "w - y", "w": "v - w"}, "-x^2 - y^2 + 3*x*y", False),
        ({"x": "u - x"}, "-x^2 - v^2 + x*v", True),
        ({"x": "u - x"}, "-x^2 - v^2 + 3*x*v", False),
        # Goh's condition: fast circles earn their area.
        ({"x": "u - x", "y": "v - y"}, "-x^2 - y^2 + 0.1*(x*v - y*u)", False),
        # H is curved in the sum alone, so the difference is singular.
        ({"x": "u - x", "y": "v - y"}, "-x^2 - y^2 - (u + v)^2", True),
        ({"x": "u - x", "y": "v - y"}, "x^2 + y^2 - (u + v)^2", False),
    ],
)
def test_several_efforts_are_judged_together(case_from, rates, profit, maximum):
    result = harvest.singular_path(free_states(case_from, rates, profit, "uv"))
    (steady,) = interior(result)
    assert (result.status, steady.second_order, steady.feasible) == ("verified", maximum, maximum)


@pytest.mark.parametrize("sign", "-+")
def test_the_freedom_left_by_a_binding_limit_is_judged(case_from, sign):
    limit = '[constraints]\ntied = "u + v == 1"'
    case = free_states(case_from, {"x": "u - x"}, f"v {sign} x^2", "uv", limit)
    (steady,) = [
        s for s in harvest.singular_path(case).steady_states if set(s.arcs.values()) == {"constrained"}
    ]
    assert (steady.second_order, steady.feasible) == (sign == "-",) * 2


def test_an_undecided_condition_is_said_to_be_so(case_from):
    """Along u = v nothing changes, so no second derivative can tell."""
    case = free_states(case_from, {"x": "u - v - x"}, "-x^2", "uv")
    assert kelley.at_rest(problem_of(model_of(case)), np.zeros(4), np.ones(4, dtype=bool)).holds is None
    assert kelley.second_variation(problem_of(model_of(case)), np.zeros(4), np.ones(4, dtype=bool)) is None
