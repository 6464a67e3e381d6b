"""Textbook models, written from the manual and run with no analysis table, against answers found apart.

Each model is typed again here. The answers come from closed forms, or from SciPy along the known shape of the
optimum: the most rapid approach, or the saddle path of Pontryagin's conditions. None uses an NLP.
"""

from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, fsolve, minimize_scalar

import harvest

FOLDER = Path(__file__).parent / "textbook"
x, y, E = sp.symbols("x y E")


def run(name):
    path = FOLDER / f"{name}.toml"
    results = harvest.run(path if path.exists() else name)
    assert {key: results[key].message for key in results if results[key].status != "verified"} == {}
    return results


def follow(rates, start, until, event=None):
    if event:
        event.terminal = True
    return solve_ivp(
        rates, (0, until), start, "DOP853", events=event, dense_output=True, rtol=1e-11, atol=1e-13
    )


def greatest(function, low, high):
    best = minimize_scalar(lambda v: -function(v), bounds=(low, high), options={"xatol": 1e-10 * high})
    return best.x, -best.fun


def slope(function, at):
    return function(at + 1e-30j).imag * 1e30


def assert_optima(results, static, long_run, value):
    """`static` is the effort and the profit; `long_run` is the stocks and the effort."""
    dynamic = results.dynamic
    assert results.static.efforts["E"] == approx(static[0], rel=1e-6)
    assert results.static.profit == approx(static[1], rel=1e-9)
    assert [*dynamic.long_run.state.values(), dynamic.long_run.efforts["E"]] == approx(long_run, rel=1e-7)
    assert dynamic.value == approx(value, rel=2e-7)


def rapid_approach(growth, price, q, c, discount, start, effort, target):
    """When a constant effort brings the stock to `target(t)`, and what it has earned by then."""

    def rates(t, z):
        return growth(z[0]) - q * effort * z[0], np.exp(-discount * t) * (price(t) * q * z[0] - c) * effort

    path = follow(rates, [start, 0], 1000, lambda t, z: z[0] - target(t))
    return path.t[-1], path.y[1, -1]


# Growth, price, catchability, cost, discount rate, initial stock, greatest effort, and a range of stocks.
LINEAR = {
    "gompertz": (lambda x: 0.4 * x * np.log(25e4 / x), 900, 2e-4, 9000, 0.05, 25e4, 5000, (6e4, 25e4)),
    "pella-tomlinson": (
        lambda x: 0.05 * x * (1 - (x / 2e4) ** 2.39),
        8,
        1e-3,
        30,
        0.03,
        4000,
        100,
        (4e3, 2e4),
    ),
    "allee": (lambda x: 0.3 * x * (x / 200 - 1) * (1 - x / 1000), 10, 0.01, 10, 0.05, 900, 60, (400, 1000)),
}


@pytest.mark.parametrize("name", LINEAR)
def test_one_stock_goes_straight_to_the_golden_rule(name):
    growth, p, q, c, discount, start, most, stocks = LINEAR[name]

    def rent(x):
        return (p - c / (q * x)) * growth(x)

    mey = brentq(lambda x: slope(rent, x), *stocks)
    golden = brentq(lambda x: slope(rent, x) - discount * (p - c / (q * x)), *stocks)
    switch, earned = rapid_approach(
        growth, lambda t: p, q, c, discount, start, most * (start > golden), lambda t: golden
    )
    results = run(name)
    assert_optima(
        results,
        (growth(mey) / (q * mey), rent(mey)),
        [golden, growth(golden) / (q * golden)],
        earned + np.exp(-discount * switch) * rent(golden) / discount,
    )
    assert results.dynamic.arcs["E"][0].end == approx(switch, rel=1e-5)


def test_a_seasonal_price_is_tracked_by_the_moving_golden_rule():
    def growth(x):
        return 1.5 * x * (1 - x / 100)

    def price(t):
        return 10 * (1 + 0.02 * np.sin(2 * np.pi * t))

    def golden(t):
        # The root of d/dx[(p − 150/x)·F] + dp/dt = δ(p − 150/x), a quadratic.
        linear = 1.4 * price(t) + 2.25 + 0.4 * np.pi * np.cos(2 * np.pi * t)
        return (linear + np.sqrt(linear**2 + 1.8 * price(t))) / (0.06 * price(t))

    def earning(t):
        return np.exp(-0.1 * t) * (price(t) - 150 / golden(t)) * (growth(golden(t)) - slope(golden, t))

    switch, earned = rapid_approach(growth, price, 0.1, 15, 0.1, 80, 25, golden)
    results = run("seasonal-price")
    assert results.static is None
    assert results.dynamic.long_run.period == approx(1)
    assert results.dynamic.long_run.state["x"] == approx(quad(golden, 0, 1)[0], rel=1e-5)
    years = quad(earning, switch, switch + 1)[0] / (1 - np.exp(-0.1))
    assert results.dynamic.value == approx(earned + years, rel=2e-7)
    assert f"First use full effort (25) for {switch:.4f} years. From t = " in str(results)


def saddle_path(rates, rest, reach, event=None):
    """The path that ends at the saddle `rest`, traced backwards from the side that `reach` points to."""
    steps = np.diag(1e-6 * np.abs(rest))
    jacobian = np.transpose([(rates(rest + h) - rates(rest - h)) / (2 * h.sum()) for h in steps])
    values, vectors = np.linalg.eig(jacobian)
    assert values.min() < 0 < values.max()
    way = vectors[:, values.argmin()]
    start = rest + 1e-6 * way * np.sign(way @ reach) / np.abs(way / rest).max()
    return follow(lambda t, z: -rates(z), start, -30 / values.min(), event)


# Growth, catch, profit, discount rate, initial stock, and a guess of the long-run stock and effort.
CURVED = {
    "demand-curve": (
        0.6 * x * (1 - x / 500),
        E * x / 50,
        (12 - 0.04 * E * x / 50) * E * x / 50 - 10 * E - 0.5 * E**2,
        0.06,
        120,
        (300, 10),
    ),
    "cobb-douglas": (
        0.45 * x * (1 - x / 5e6),
        25 * E**0.7 * x**0.4,
        30 * E**0.7 * x**0.4 - 900 * E,
        0.05,
        1.5e6,
        (3e6, 300),
    ),
}


def best_equilibrium(rates, profit, states, guess):
    """The best constant effort within 30% of the guess, which ends with an effort, and its profit."""
    at_rest, earning = (sp.lambdify([states, E], item) for item in (rates, profit))

    def sustained(effort):
        return earning(fsolve(at_rest, guess[:-1], (effort,), xtol=1e-12, full_output=True)[0], effort)

    return greatest(sustained, 0.7 * guess[-1], 1.15 * guess[-1])


@pytest.mark.parametrize("name", CURVED)
def test_a_curved_profit_follows_the_saddle_path(name):
    growth, catch, profit, discount, start, guess = CURVED[name]
    rate, price = growth - catch, profit.diff(E) / catch.diff(E)
    appreciation = discount * price - profit.diff(x) - price * rate.diff(x)
    flow = sp.lambdify([[x, E]], [rate, (appreciation - price.diff(x) * rate) / price.diff(E)])
    rest = fsolve(flow, guess, xtol=1e-12)
    path = saddle_path(lambda z: np.array(flow(z)), rest, [start - rest[0], 0], lambda t, z: z[0] - start)
    # On an optimal path, the present value is the Hamiltonian over the discount rate.
    value = sp.lambdify([x, E], (profit + price * rate) / discount)(*path.y[:, -1])
    assert_optima(run(name), best_equilibrium([rate], profit, [x], guess), rest, value)


def test_logarithmic_utility_takes_a_fixed_share_of_a_gompertz_stock():
    # V = a + log(x)/(r + δ) solves Bellman's equation, with h = (r + δ)·x.
    r, discount, start = 0.3, 0.04, 0.8
    results = run("log-utility")
    assert results.static.efforts["h"] == approx(r / np.e, rel=1e-6)
    assert results.dynamic.long_run.state["x"] == approx(np.exp(-1 - discount / r), rel=1e-7)
    assert [(other.kind, other.absent) for other in results.static.safety.other_attractors] == [
        ("outside", ("x",))
    ]
    value = (np.log(r + discount) - 1) / discount + np.log(start) / (r + discount)
    assert results.dynamic.value == approx(value, rel=2e-7)


def predator(eaten):
    rates = [x * (1 - x / 100) - eaten, 0.5 * eaten - 0.2 * y - 0.1 * E * y]
    return rates, (y - 5) * E, (60, 20), 0, (65, 27, 2)


# Rates, profit, initial stocks, the effort until the singular path is met, and a guess of the long run.
PAIRS = {
    "competitors": (
        [
            0.8 * x * (1 - (x + 0.3 * y) / 1000) - 0.01 * E * x,
            0.6 * y * (1 - (y + 0.25 * x) / 800) - 0.008 * E * y,
        ],
        (0.05 * x + 0.064 * y - 15) * E,
        (820, 595),
        100,
        (500, 300, 30),
    ),
    "marine-reserve": (
        [
            0.5 * x * (1 - x / 7e5) + 42e3 * (y / 3e5 - x / 7e5) - E * x / 7000,
            0.5 * y * (1 - y / 3e5) - 42e3 * (y / 3e5 - x / 7e5),
        ],
        (x / 3500 - 40) * E,
        (175e3, 75e3),
        0,
        (4e5, 2.7e5, 1800),
    ),
    "stage-structured": (
        [4 * y / (1 + y / 2e7) - x, 0.4 * x - 0.2 * y - E * y / 1000],
        (0.003 * y - 8000) * E,
        (3e7, 1e7),
        0,
        (5e7, 3e7, 400),
    ),
    "holling3": predator(1.2 * x**2 * y / (1600 + x**2)),
    "beddington": predator(0.04 * x * y / (1 + 0.02 * x + 0.03 * y)),
    "ratio": predator(1.2 * x * y / (x + 1.5 * y)),
}


def singular_flow(rates, profit, discount):
    """The shadow prices and the effort that hold σ and dσ/dt at zero, as functions of the two stocks."""
    z, f = sp.Matrix([x, y]), sp.Matrix(rates)
    drift, push, margin = f.subs(E, 0), f.diff(E), sp.Matrix([profit.diff(E)])
    bracket = push.jacobian(z) * drift - drift.jacobian(z) * push
    sides = sp.Matrix([-margin, discount * margin - margin.jacobian(z) * drift])
    system = sp.lambdify([[x, y]], [sp.Matrix.hstack(push, bracket).T, sides])
    parts = sp.lambdify([[x, y], E], [f, f.jacobian(z), sp.Matrix([profit]).jacobian(z)])

    def prices(stocks):
        return np.linalg.solve(*system(stocks))[:, 0]

    def effort(stocks):
        change = np.transpose([prices(stocks + 1e-30j * unit).imag * 1e30 for unit in np.eye(2)])
        gaps = []
        for trial in (0, 1):  # the adjoint equations are linear in the effort
            rate, jacobian, gradient = parts(stocks, trial)
            gaps.append(
                change @ rate[:, 0] + gradient[0] + prices(stocks) @ (jacobian - discount * np.eye(2))
            )
        return gaps[0] @ (gaps[0] - gaps[1]) / np.sum((gaps[0] - gaps[1]) ** 2)

    return prices, effort


@pytest.mark.parametrize("name", PAIRS)
def test_two_stocks_join_the_singular_saddle_path(name):
    rates, profit, start, first, guess = PAIRS[name]
    prices, effort = singular_flow(rates, profit, 0.05)
    f, earning = (sp.lambdify([[x, y], E], item) for item in (rates, profit))

    def flow(z):
        return np.array(f(z, effort(z)))

    rest = fsolve(flow, guess[:2], xtol=1e-11)
    bang = follow(lambda t, z: [*f(z[:2], first), np.exp(-0.05 * t) * earning(z[:2], first)], [*start, 0], 5)
    results = run(name)
    # The reported switch only tells the root finder where to begin.
    near = results.dynamic.arcs["E"][0].end
    meeting = bang.sol(near)[:2]
    far = 1.2 * np.linalg.norm(meeting / rest - 1)
    back = saddle_path(flow, rest, meeting - rest, lambda t, z: np.linalg.norm(z / rest - 1) - far)
    times = fsolve(lambda t: (bang.sol(t[0])[:2] - back.sol(t[1])) / rest, [near, back.t[-1]], xtol=1e-11)
    *stocks, earned = bang.sol(times[0])
    later = prices(stocks) @ f(stocks, 0) / 0.05  # the Hamiltonian over the discount rate, as σ = 0
    static = best_equilibrium(rates, profit, [x, y], guess)
    assert_optima(results, static, [*rest, effort(rest)], earned + np.exp(-0.05 * times[0]) * later)
    kinds = [arc.kind for arc in results.dynamic.arcs["E"]]
    if name == "holling3":  # the singular path begins above the limit on effort, which costs next to nothing
        assert effort(np.array(stocks)) > 10
        assert kinds == ["min", "max", "singular"]
    else:
        assert (kinds[1:], near) == (["singular"], approx(times[0], rel=1e-4))
