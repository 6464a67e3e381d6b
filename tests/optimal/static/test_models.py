"""Textbook models against their closed forms."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize

import harvest

LOGISTIC, ALLEE = "r*x*(1 - x/K)", "r*x*(x/200 - 1)*(1 - x/K)"
FREE = 'revenue = "p*q*E*x"'
COMPETITORS = """
    states.x.rate = "x*(1 - x/100 - 0.3*y/100) - E*x"
    states.y.rate = "0.3*y*(1 - y/80 - 0.2*x/80) - E*y"
    efforts.E = { revenue = "5*E*x + E*y", cost = "10*E" }
"""


def verified(case):
    result = harvest.static(case)
    assert result.status == "verified", result.message
    return result


@pytest.mark.parametrize(
    ("changes", "stock"),
    [
        pytest.param({}, 600, id="no limit on effort"),
        pytest.param({"effort": FREE + "\nmax = 1e9"}, 500, id="a vast limit"),
        pytest.param({"rate": "r*x*log(K/x) - q*E*x", "c": 0}, 1000 / math.e, id="Gompertz"),
        pytest.param(
            {"rate": "r*x*(1 - (x/K)^3) - q*E*x", "c": 0}, 1000 / 4 ** (1 / 3), id="Pella-Tomlinson"
        ),
        pytest.param({"rate": f"{ALLEE} - q*E*x", "c": 0}, 400 + math.sqrt(840_000) / 3, id="Allee"),
        pytest.param({"rate": f"{LOGISTIC} - E", "effort": 'revenue = "10*E - 2000*E/x"'}, 600, id="quota"),
        pytest.param(
            {"rate": f"{LOGISTIC} - 0.1*sqrt(E)*x", "effort": 'revenue = "sqrt(E)*x - 200*E"'},
            750,
            id="Cobb-Douglas",
        ),
        pytest.param({"effort": 'revenue = "log(q*E*x)"'}, 500, id="log utility"),
        pytest.param({"rate": "min(0.8*x, 200) - 0.3*x - q*E*x", "c": 1}, 250, id="hockey stick"),
        pytest.param({"effort": 'revenue = "p*min(q*E*x, 80)"\ncost = "E"'}, 800, id="capped market"),
        pytest.param({"c": 200}, 1000, id="never pays"),
        pytest.param({"effort": FREE + "\nmin = 5\nmax = 5"}, 900, id="fixed effort"),
        pytest.param(
            {"rate": "E - x - 3", "state": "min = -inf", "effort": 'cost = "x^2 + E^2"'}, -1.5, id="signed"
        ),
    ],
)
def test_one_stock(fishery, changes, stock):
    assert verified(fishery(**changes)).state["x"] == approx(stock, rel=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_units_change_nothing_else(fishery, seed):
    stock, effort, money, time = 10 ** np.random.default_rng(seed).uniform([-6, -6, -6, -3], [7, 7, 9, 3])
    values = {"r": 0.5 * time, "K": 1000 * stock, "q": 0.01 * time / effort, "p": 10 * money / stock}
    result = verified(
        fishery(**{k: float(v) for k, v in values.items()}, c=float(20 * money * time / effort))
    )
    found = (result.state["x"] / stock, result.efforts["E"] / effort, result.profit / money / time)
    assert found == approx((600, 20, 800), rel=1e-10)


@pytest.mark.parametrize(
    ("changes", "stock", "marginal"),
    [
        ({"more": '[constraints]\nfloor = "x >= 700"'}, 700, {"floor": 1}),
        ({"state": "min = 700"}, 700, {"x.min": 1}),
        ({"state": "max = 450"}, 450, {"x.max": 1.5}),
        ({"more": '[constraints]\nquota = "q*E*x == 80"'}, 800, {"quota": 20 / 3}),
        ({"more": '[constraints]\na = "x >= 100"\nb = "x <= 100.001"'}, 100.001, {"b": 4.99999}),
    ],
)
def test_limits_and_their_marginal_values(fishery, changes, stock, marginal):
    """Profit is (x − 200)(1000 − x)/200, whose slope is (600 − x)/100."""
    result = verified(fishery(**changes))
    assert (result.state["x"], result.marginal_values) == (approx(stock, rel=1e-10), approx(marginal))


def test_the_cheaper_fleet_fishes_first(fishery):
    effort = 'revenue = "p*q*E*x"\ncost = "20*E"\nmax = 12\n[efforts.F]\nrevenue = "p*q*F*x"\ncost = "25*F"'
    result = verified(fishery(f"{LOGISTIC} - q*(E + F)*x", effort))
    assert (result.efforts, result.marginal_values) == (approx({"E": 12, "F": 6.75}), approx({"E.max": 5}))


@pytest.mark.parametrize(
    ("pressure", "profit", "loss"),
    [("F", "p*q*F*x - 70*F - F^1.5", 50), ("sqrt(F)", "q*sqrt(F)*x", math.inf)],
)
def test_an_idle_effort_with_no_derivative_at_zero(fishery, pressure, profit, loss):
    case = fishery(f"{LOGISTIC} - q*(E + {pressure})*x", more=f'[efforts.F]\nrevenue = "{profit}"')
    result = verified(case)
    assert (result.efforts, result.marginal_values) == (approx({"E": 20, "F": 0}), approx({"F.min": loss}))


def test_a_pest_must_be_kept_from_invading(fishery):
    result = verified(fishery(effort='cost = "x + E"', more="[static]\ncoexist = false"))
    assert (result.extinct, result.binding, result.efforts["E"]) == (("x",), ("stability",), approx(50))


def test_twin_fleets_have_no_unique_optimum(fishery):
    case = fishery(f"{LOGISTIC} - q*(E + F)*x", more='[efforts.F]\nrevenue = "p*q*F*x"\ncost = "c*F"')
    result = verified(case)
    assert sum(result.efforts.values()) == approx(20)
    assert "not be unique" in result.notes[0]


@pytest.mark.parametrize(("rate", "effort"), [(f"{LOGISTIC} - E", 125), (f"{ALLEE} - q*E*x", 40)])
def test_an_optimum_on_a_fold(fishery, rate, effort):
    result = verified(fishery(rate, 'revenue = "E"'))
    assert (result.efforts["E"], result.binding, result.attained) == (approx(effort), ("stability",), False)


def test_the_higher_of_two_hills_wins(fishery):
    hills = "exp(-(E - 10)^2/50) + 1.01*exp(-(E - 41.3)^2)"
    result = verified(fishery(effort=f'revenue = "{hills}"\nmax = 50'))
    assert result.efforts["E"] == approx(41.3, abs=1e-6)
    assert [p.kind for p in result.critical_points if p.place == "interior"][:2] == ["maximum", "maximum"]


def test_the_best_profit_is_only_approached_as_a_stock_vanishes(case_from):
    result = verified(case_from(COMPETITORS))
    assert "the best profit is only approached as a stock vanishes" in result.notes[0]
    assert (result.vanishing, result.attained, result.state["y"]) == (("y",), False, 0)
    assert result.efforts["E"] == approx(9 / 37, rel=1e-8)  # where y can no longer invade


def test_extinction_where_it_is_allowed(case_from):
    result = verified(case_from(COMPETITORS, {"static.coexist": False}))
    assert (result.extinct, result.attained) == (("y",), True)
    assert (result.efforts["E"], result.profit) == approx((0.49, 120.05))


def test_a_stock_that_is_rare_but_never_lost(fishery):
    result = verified(fishery(more='[states.y]\nrate = "0.005*y*log(10/y) - q*E*y"'))
    assert (result.attained, result.state["y"]) == (True, approx(10 * math.exp(-40), rel=1e-6, abs=0))


def test_a_reserve_caps_the_profit_of_unlimited_effort(fishery):
    reserve = '[states.y]\nrate = "r*y*(1 - y/300) + 0.1*x - 0.2*y"'
    result = verified(fishery("0.2*y - 0.11*x - q*E*x", FREE, reserve))
    assert (result.profit, result.attained) == (approx(360, rel=1e-8), False)


@pytest.mark.parametrize(
    ("changes", "said", "unsaid"),
    [
        ({"state": "min = 2000"}, ["infeasible", "states.x.min = 2000"], "coexistence"),
        ({"more": '[constraints]\nfleet = "E <= 45"\nfloor = "x >= 800"\nsupply = "q*E*x >= 100"'},
         ["infeasible", "'floor'", "'supply'"], "fleet"),
        ({"effort": FREE + "\nmin = 60"}, ["no stable coexistence was found"], "unstable"),
        ({"rate": "x - x*y - E*x", "more": '[states.y]\nrate = "x*y - y"'},
         ["no stable coexistence was found", "neutrally"], "infeasible"),
        ({"more": '[efforts.F]\nrevenue = "log(1 + F)"'}, ["unbounded", "efforts.F.max"], "E "),
        ({"effort": 'revenue = "1/x"'}, ["unbounded", "x vanishes"], "efforts"),
        ({"rate": "sin(t) - E*x", "state": "initial = 1"}, ["depend on the time"], "profit"),
    ],
)  # fmt: skip
def test_a_problem_without_an_optimum_says_why(fishery, changes, said, unsaid):
    result = harvest.static(fishery(**changes))
    assert result.status == "failed"
    assert [words for words in said if words not in result.message] == []
    assert unsaid not in result.message


def test_thirty_patches_and_three_efforts(case_from):
    index = np.arange(30)
    r, capacity, zone = 0.3 + 0.02 * index, 100 + 5.0 * index, index // 10
    text = ""
    for i in index:
        exchange = "".join(f" + 0.1*(x{j} - x{i})" for j in (i - 1, i + 1) if 0 <= j < 30)
        text += f'states.x{i}.rate = "{r[i]}*x{i}*(1 - x{i}/{capacity[i]}){exchange} - E{zone[i]}*x{i}"\n'
    for k in range(3):
        stock = " + ".join(f"x{i}" for i in index[zone == k])
        text += f'efforts.E{k} = {{ revenue = "E{k}*({stock})", cost = "200*E{k}", max = 1.5 }}\n'
    result = verified(case_from(text))

    moves = 0.1 * (np.eye(30, k=1) + np.eye(30, k=-1))
    moves -= np.diag(moves.sum(axis=1))

    def loss(efforts):
        x = capacity.copy()
        for _ in range(12):
            slope = moves + np.diag(r * (1 - 2 * x / capacity) - efforts[zone])
            x -= np.linalg.solve(slope, r * x * (1 - x / capacity) + moves @ x - efforts[zone] * x)
        return 200 * efforts.sum() - efforts[zone] @ x

    expected = minimize(loss, [0.2] * 3, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10})
    assert list(result.efforts.values()) == approx(expected.x, rel=1e-6)
    assert result.profit == approx(-expected.fun, rel=1e-10)


def test_the_profit_curve_keeps_to_the_best_stable_branch(case_from):
    text = """
        model = "schaefer"
        definitions.growth = "r*x*(1 - x/K) - 90*x^2/(80^2 + x^2)"
    """
    surface = harvest.static(case_from(text))._surface
    for effort, profit in zip(*surface.efforts.values(), surface.profit, strict=True):
        roots = np.roots(np.polysub(np.polymul([-0.5 / 1000, 0.5 - 0.01 * effort], [1, 0, 80**2]), [90, 0]))
        if (highest := roots[roots.imag == 0].real.max()) > 1:
            assert profit == approx(effort * (0.1 * highest - 20), abs=1e-4)
