"""The bundled cases against their published or closed-form answers."""

import json

import numpy as np
import pytest
from pytest import approx

import harvest


def test_halibut(kinds, replay):
    result = harvest.dynamic(harvest.load("halibut"))
    assert result.status == "verified"
    assert result.value == approx(106.9059979115, rel=1e-10)
    assert kinds(result, "u") == ["max", "singular", "max"]
    assert [arc.end for arc in result.arcs["u"]] == approx([2.3704148, 6.9887799, 10], abs=1e-7)
    assert result.arcs["u"][1].first == approx(0.680674, abs=1e-6)
    assert result.long_run.kind == "none"
    value, states = replay(
        result,
        lambda t, x, u: [0.71 * x * (1 - x / 80.5) - 20 * u],
        lambda t, x, u: (1 - 17.5 / x) * 20 * u,
        [70],
        0,
    )
    assert value == approx(result.value, rel=1e-8)
    assert states[-1] == approx([31.115320], abs=1e-5)


@pytest.mark.parametrize(
    ("start", "first", "switch", "value"),
    [(400_000, "max", 6.6037977, 299_107.62196), (70_000, "min", 10.6266508, 58_255.07628)],
)
def test_fin_whale(kinds, start, first, switch, value):
    result = harvest.dynamic(harvest.load("fin-whale", {"states.x.initial": start}))
    assert result.status == "verified"
    assert result.value == approx(value, rel=1e-9)
    assert kinds(result) == [first, "singular"]
    assert result.arcs["E"][0].end == approx(switch, abs=2e-7)
    assert result.long_run.state["x"] == approx(132_683.6252, rel=1e-9)
    # The NLP's own price and effort, to the very end: no fish-out and no noise.
    singular = result.path.t > switch + 1e-3
    assert result.path.shadow_prices["x"][singular] == approx(0.698531, abs=1e-6)
    assert result.policy.efforts["E"][2:] == approx(5346.3275, rel=2e-6)
    assert np.exp(-0.05 * result.policy.t[-1]) * result.long_run.profit / 0.05 < 1e-7 * value


def test_lotka_volterra(kinds):
    result = harvest.dynamic(harvest.load("lotka-volterra"))
    assert result.status == "verified"
    assert -result.value == approx(1.34408, abs=5e-6)
    assert kinds(result, "w") == ["min", "max", "singular"]
    assert [arc.end for arc in result.arcs["w"][:2]] == approx([2.44, 3.94], abs=5e-3)


def test_pratama_fishes_at_full_effort(kinds):
    start = {"states.x.initial": 48.548014, "states.y.initial": 499.578347, "states.z.initial": 49.957835}
    result = harvest.dynamic(harvest.load("pratama", {"discount": 0.05, **start}), brief=True)
    assert result.status == "verified"
    assert kinds(result, "E1") == kinds(result, "E2") == ["max"]
    assert result.value == approx(7439.8275, abs=1e-4)


def mehta(a):
    def rates(t, x, y, z, effort):
        eaten = 2.5 * x**2 * z / (a + x**2)
        return [
            3 * x * (1 - x / 110) - 0.5 * x + 0.5 * y - eaten - 0.01 * effort * x,
            0.4 * y * (1 - y / 200) + 0.5 * x - 0.5 * y,
            0.006 * eaten - 0.01 * z,
        ]

    return rates, lambda t, x, y, z, effort: (0.15 * x - 1.4) * effort


def test_mehta_singular(kinds, replay):
    result = harvest.dynamic(harvest.load("mehta-singular"))
    assert result.status == "verified"
    assert result.value == approx(242_407.87, rel=1e-7)
    assert replay(result, *mehta(1500), [30, 60, 3], 0.005)[0] == approx(result.value, rel=1e-7)
    assert kinds(result) == ["min", "singular"]
    end = result.long_run
    assert (end.kind, end.stability, end.saddle) == ("steady", "stable", True)
    assert [*end.state.values(), end.efforts["E"]] == approx(
        [54.772256, 94.658113, 6.087391, 168.508420], abs=1e-6
    )
    assert list(end.shadow_prices.values()) == approx([12.443961, 12.865102, -4147.9871], rel=1e-7)
    # The approach is slow: the end of a finite solve would not have been the long run.
    on_the_way = [np.interp(1300, result.path.t, stock) for stock in result.path.states.values()]
    assert on_the_way == approx([56.5, 96.5, 4.3], abs=0.05)
    assert result.safety is not None
    json.dumps(result.to_dict(), allow_nan=False)


def test_mehta_is_best_fished_in_cycles(replay):
    result = harvest.dynamic(harvest.load("mehta"))
    assert result.status == "verified"
    assert result.long_run.kind == "cycle"
    value, _ = replay(result, *mehta(12), [4.9, 18.01, 6.78], 0.005)
    assert value == approx(result.value, rel=1e-7)
    assert value > 145_461  # the best policy known from a fixed mesh
    assert not any(state.feasible for state in result.steady_states)
    assert {"best", "lower local optimum"} <= {start.outcome for start in result.starts}
