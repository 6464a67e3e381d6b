"""Problems with several local optima: the best must be found, and the threshold between them."""

import math
from types import SimpleNamespace

import numpy as np
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import harvest


def test_the_shallow_lake_has_a_skiba_point(fishery):
    """Mäler, Xepapadeas and de Zeeuw (2003). On each saddle's stable manifold the value is H/δ."""
    lake = fishery(rate="E - 0.52*x + x^2/(1 + x^2)", profit="log(E) - x^2", limit="", start=1, discount=0.03)

    def canonical(t, z):
        x, a = z
        return [a - 0.52 * x + x**2 / (1 + x**2), 2 * x * a**2 - (0.55 - 2 * x / (1 + x**2) ** 2) * a]

    def loading(x):
        return 0.52 * x - x**2 / (1 + x**2)

    def branch(low, high, side):
        x = brentq(lambda x: canonical(0, [x, loading(x)])[1], low, high, xtol=1e-14)

        def far_enough(t, z):
            return z[0] - (1.075 + side * 0.016)

        far_enough.terminal = True
        start = [x + side * 1e-7, loading(x)]
        path = solve_ivp(
            canonical, (0, -900), start, rtol=1e-11, atol=1e-13, dense_output=True, events=far_enough
        )

        def value(stock):
            z = path.sol(brentq(lambda t: path.sol(t)[0] - stock, path.t[-1], 0))
            return (math.log(z[1]) - z[0] ** 2 - canonical(0, z)[0] / z[1]) / 0.03

        return x, value

    result = harvest.dynamic(lake)
    (clear, from_above), (turbid, from_below) = branch(0.2, 0.5, 1), branch(1.3, 1.8, -1)
    (threshold,) = result.thresholds
    assert result.status == "verified"
    assert (threshold.below["x"], threshold.above["x"]) == approx((clear, turbid), rel=1e-8)
    assert threshold.state["x"] == approx(
        brentq(lambda x: from_above(x) - from_below(x), 1.06, 1.09), rel=1e-6
    )
    assert result.value == approx(from_above(1), rel=1e-7)


def test_below_an_allee_threshold_the_stock_is_mined(fishery):
    allee = fishery(rate="r*x*(x/200 - 1)*(1 - x/K) - q*E*x", profit="p*q*E*x - 5*E", start=150, discount=0.1)
    result = harvest.dynamic(allee)
    assert result.status == "verified"
    assert result.long_run.extinct == ("x",)
    assert result.thresholds[0].state["x"] == approx(200, rel=2e-4)


def test_a_finite_horizon_finds_the_basin_where_a_competitor_is_culled(case_from, replay):
    """Doing nothing is a local optimum; a cull tips the system over to the valuable stock."""
    text = """
        [states]
        x = { rate = "x*(1 - x - 1.5*y) - E*x", initial = 0.05 }
        y = { rate = "y*(1 - y - 1.5*x) - F*y", initial = 0.9 }
        [efforts]
        E.max = 2
        F.max = 2
        [economics]
        discount = 0.05
        profit = "(x - 0.1)*E - 0.1*F"
        [dynamic]
        horizon = 100
        """
    result = harvest.dynamic(case_from(text), brief=True)

    def rates(t, x, y, e, f):
        return [x * (1 - x - 1.5 * y - e), y * (1 - y - 1.5 * x - f)]

    cull = SimpleNamespace(
        t=[0, 3, 3, 6, 6, 100], efforts={"E": [0, 0, 0, 0, 0.2, 0.2], "F": [2, 2, 0, 0, 0, 0]}
    )
    rival, _ = replay(
        SimpleNamespace(policy=cull), rates, lambda t, x, y, e, f: (x - 0.1) * e - 0.1 * f, [0.05, 0.9], 0.05
    )
    assert result.status == "verified"
    assert result.value > rival > 0


def test_the_number_of_pulses_is_searched(case_from):
    """An unselective gear fishes two stages in pulses. The rivals have equal cycles, and are exact."""
    text = """
        [states]
        x = { rate = "1 - 0.3*x - E*x", initial = 2 }
        y = { rate = "x - 0.6*y - E*y", initial = 3 }
        [efforts]
        E.max = 5
        [economics]
        profit = "(y - 0.5*x)*E"
        [dynamic]
        horizon = 28
        """

    def earned(pulses, width):
        z, rest = np.array([2.0, 3, 1, 0]), (28 - pulses * width) / (pulses - 1)
        for effort, length in ([(5, width), (0, rest)] * pulses)[:-1]:
            flow = [
                [-0.3 - effort, 0, 1, 0],
                [1, -0.6 - effort, 0, 0],
                [0] * 4,
                [-0.5 * effort, effort, 0, 0],
            ]
            z = expm(length * np.array(flow)) @ z
        return z[3]

    rivals = {
        pulses: max(earned(pulses, width) for width in np.linspace(0.3, 0.8, 26)) for pulses in range(4, 10)
    }
    result = harvest.dynamic(case_from(text), brief=True)
    assert result.status == "verified"
    assert sum(arc.kind == "max" for arc in result.arcs["E"]) == max(rivals, key=rivals.get)
    assert result.value > max(rivals.values())


def test_the_threshold_is_found_from_a_start_far_below_it(fishery):
    lake = {"rate": "E - 0.52*x + x^2/(1 + x^2)", "profit": "log(E) - x^2", "discount": 0.03}
    result = harvest.dynamic(fishery(**lake, limit="min = 0.001\nmax = 0.4", start=0.01))
    assert len(result.steady_states) == 3
    assert result.thresholds[0].state["x"] == approx(1.0833, abs=1e-4)  # as on the stable manifolds above
