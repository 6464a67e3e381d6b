"""Enclosures against sampling, mpmath and ranges known by hand."""

import casadi as ca
import mpmath
import numpy as np
import pytest

from harvest.model.interval import Enclosure, Interval

INF = np.inf
Z = ca.SX.sym("z", 2)
X, Y = Z[0], Z[1]
# Each as CasADi and as mpmath write it.
OPERATIONS = {
    "add": (X + Y, lambda x, y: x + y),
    "subtract": (X - Y, lambda x, y: x - y),
    "multiply": (X * Y, lambda x, y: x * y),
    "divide": (X / Y, lambda x, y: x / y),
    "power": (X**Y, lambda x, y: x**y),
    "cube": (X**3, lambda x, y: x**3),
    "inverse square": (X**-2, lambda x, y: x**-2),
    "real power": (X**1.5, lambda x, y: x**1.5),
    "abs": (ca.fabs(X), lambda x, y: abs(x)),
    "min": (ca.fmin(X, Y), min),
    "max": (ca.fmax(X, Y), max),
    **{
        name: (getattr(ca, name)(X), lambda x, y, name=name: getattr(mpmath, name)(x))
        for name in ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh")
    },
}


def enclosed(expression, lo, hi):
    return Enclosure([Z], [expression])(Interval(np.array(lo, float), np.array(hi, float)))[0][..., 0]


def boxes(rng, count, orders):
    """Boxes of every sign and size, some without width and some without end, and a point of each."""
    points = rng.choice([-1, 1], (3, count, 2)) * 10 ** rng.uniform(-orders, orders, (3, count, 2))
    points = np.where(rng.random(points.shape) < 0.3, rng.integers(-3, 4, points.shape), points)
    lo, inside, hi = np.sort(points, axis=0)
    kinds = rng.random((2, count, 2))
    lo = np.select([kinds[0] < 0.4, kinds[0] > 0.9], [inside, -INF], lo)
    return lo, inside, np.select([kinds[1] < 0.4, kinds[1] > 0.9], [inside, INF], hi)


@pytest.mark.parametrize("orders", [2, 320])
@pytest.mark.parametrize("name", OPERATIONS)
def test_the_exact_value_is_enclosed(name, orders):
    expression, exact = OPERATIONS[name]
    with np.errstate(over="ignore"):
        lo, inside, hi = boxes(np.random.default_rng(orders), 300, orders)
    result, compared = (
        enclosed(expression, *np.clip([lo, hi], [[[-INF]], [[-1e308]]], [[[1e308]], [[INF]]])),
        0,
    )
    assert (result.lo <= result.hi).all()
    with mpmath.workprec(2200 if name in ("add", "subtract") else 120):
        for k in np.flatnonzero((np.abs(inside) < 1e308).all(axis=1)):
            try:
                value = exact(*map(mpmath.mpf, inside[k]))
            except ZeroDivisionError:
                continue
            if isinstance(value, mpmath.mpf) and mpmath.isfinite(value):
                assert float(result.lo[k]) <= value <= float(result.hi[k]), (lo[k], inside[k], hi[k])
                compared += 1
    assert compared > 80


@pytest.mark.parametrize("seed", range(40))
def test_random_formulas_and_two_derivatives_hold_their_samples(seed):
    rng, nodes = np.random.default_rng(seed), [X, Y, X + 0.5, 2 * Y]
    for name in rng.choice(list(OPERATIONS), 5):
        nodes.append(ca.substitute(OPERATIONS[name][0], Z, ca.vertcat(nodes[-1], nodes[rng.integers(4)])))
    hessian, gradient = ca.hessian(nodes[-1], Z)
    # min and max pass over a NaN, so a sample counts only where every part is a number.
    outputs = ca.vertcat(*nodes, gradient, ca.vec(hessian))
    lo, inside, hi = boxes(rng, 400, 1)
    result = Enclosure([Z], [outputs])(Interval(lo, hi))[0]
    values = ca.Function("f", [Z], [outputs])(inside.T).full().T
    assert (result.lo <= result.hi).all()
    assert result.holds(values)[np.isfinite(values).all(axis=1)].all()


@pytest.mark.parametrize(
    ("expression", "x", "y", "expected"),
    [
        (X * Y, (0, 0), (-INF, INF), (0, 0)),
        (X * Y, (0, 1), (2, INF), (0, INF)),
        (X / Y, (1, 2), (0, 4), (0.25, INF)),
        (X / Y, (1, 2), (-4, 0), (-INF, -0.25)),
        (X / Y, (1, 2), (-1, 1), (-INF, INF)),
        (X / Y, (1, 2), (1, INF), (0, 2)),
        (X**2, (-1, 2), (0, 0), (0, 4)),
        (X**Y, (-2, 1), (3, 3), (-8, 1)),
        (X ** (Y - 1), (-3, -2), (3, 3), (4, 9)),
        (X**Y, (-1, 4), (0.5, 0.5), (0, 2)),
        (ca.sqrt(X), (-1, 4), (0, 0), (0, 2)),
        (ca.log(X), (-1, 1), (0, 0), (-INF, 0)),
        (ca.log(X), (-2, -1), (0, 0), (-INF, INF)),
        (ca.sin(X), (0, 2), (0, 0), (0, 1)),
        (ca.cos(X), (1, 2), (0, 0), (np.cos(2), np.cos(1))),
        (ca.cos(X), (0, INF), (0, 0), (-1, 1)),
        (ca.jacobian(ca.fmin(X, Y), X), (0, 2), (1, 3), (0, 1)),
        (ca.jacobian(ca.fmax(X, Y), X), (2, 3), (0, 1), (1, 1)),
        (ca.jacobian(ca.fmax(X, 0), X), (-1, 1), (0, 0), (0, 1)),
    ],
)
def test_ranges_are_tight(expression, x, y, expected):
    result = enclosed(expression, *zip(x, y, strict=True))
    assert (result.lo, result.hi) == pytest.approx(expected, rel=1e-13, abs=1e-299)


def test_shapes_are_those_of_a_batch():
    p = ca.SX.sym("p")
    enclosure = Enclosure([Z, p], [ca.jacobian(ca.vertcat(p * Y, X, 3 * X), Z), ca.SX(0, 1)], matrices=(0,))
    matrix, nothing = enclosure(Interval(np.zeros((5, 2)), np.ones((5, 2))), 7.0)
    assert nothing.lo.shape == (5, 0)
    assert matrix.hi[4] == pytest.approx(np.array([[0, 7], [1, 0], [3, 0]]))
    assert (1 - np.array([1, 2]) * matrix).sum().lo[0] == pytest.approx([-12, 1, -1])
