import casadi as ca
import numpy as np
import pytest

from harvest.model.coordinates import Chart, symbolic

SIZE = np.array([2.0, 30.0, 0.5])
LOGARITHMIC, ABSENT = np.array([True, False, False]), np.array([False, False, True])


@pytest.mark.parametrize(
    ("kind", "level", "slope"), [("sinh", np.sinh(-1.5), np.cosh(-1.5)), ("linear", -1.5, 1.0)]
)
def test_numbers_and_symbols_give_the_same_coordinates(kind, level, slope):
    chart = Chart.of(SIZE, LOGARITHMIC, ABSENT, np.zeros(3), linear=kind == "linear")
    z, x = np.array([0.7, -1.5, 0.0]), SIZE * [np.exp(0.7), level, 0.0]
    unit = SIZE * [np.exp(0.7), slope, 1.0]
    assert chart.x(z) == pytest.approx(x)
    assert chart.z(x) == pytest.approx(z)
    assert chart.unit(x) == pytest.approx(unit)
    symbol = ca.SX.sym("z", 3)
    found = ca.Function("f", [symbol], symbolic(symbol, ca.DM(SIZE), ["log", kind, "absent"]))(z)
    assert pytest.approx(np.array([x, unit])) == np.hstack([item.full() for item in found]).T


def test_a_trace_keeps_the_logarithm_of_an_extinct_stock_finite():
    chart = Chart.of(SIZE, LOGARITHMIC, ABSENT, 1e-40 * SIZE)
    assert chart.z(np.zeros(3)) == pytest.approx([np.log(1e-40), 0, 0])
