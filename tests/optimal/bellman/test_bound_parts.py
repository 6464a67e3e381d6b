"""Each step of the bound's proof, against plain evaluation at points."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog

from harvest.model import model_of
from harvest.model.integrate import integrate
from harvest.model.interval import Interval
from harvest.optimal.bellman.bound.forms import forms_of
from harvest.optimal.bellman.bound.fractions import cleared
from harvest.optimal.bellman.bound.programme import Blocks, minimise
from harvest.optimal.bellman.bound.region import region_of
from harvest.optimal.bellman.bound.residual import Residual
from harvest.optimal.bellman.bound.statement import NoBound, statement_of

Z = ca.SX.sym("z", 2)
X, Y = Z.elements()
EXPRESSIONS = [
    X**7 * Y - 3 * X * Y**2,
    X**2 * Y / (0.3 + X**2),
    1 / X**2 + Y / X,
    X * ca.log(2 / X) + ca.log1p(Y),
    ca.sqrt(X * Y) + X**0.6 + Y**9.5,
    X**Y,
    ca.exp(-3 * X) * Y - ca.expm1(X * Y),
    ca.sin(5 * X) * ca.cos(X + Y) + ca.tanh(4 * X - Y),
    ca.fmin(X * Y, 0.3) + ca.fmax(X, Y) * ca.fabs(X - 1),
    ca.sign(X - Y) * X,
]

PREDATOR = """
    [definitions]
    eat = "{eat}"
    [states.x]
    rate = "x*(1 - x) - eat - E*x"
    initial = 0.6
    [states.y]
    rate = "0.6*eat - 0.25*y"
    initial = 0.3
    [efforts.E]
    max = 1
    [economics]
    discount = 0.05
    profit = "10*E*x - E - E^2"
"""
RESPONSES = ["x*y", "x*y/(0.36 + x)", "y*(1 - exp(-2*x))", "y*min(2*x, 0.7)"]


@pytest.mark.parametrize("expression", EXPRESSIONS, ids=str)
def test_a_form_holds_its_expression_on_wide_and_narrow_boxes(expression):
    random = np.random.default_rng(0)
    lo = random.uniform(-0.5, 2, (300, 2)) * (random.random((300, 2)) > 0.1)
    hi = lo + 10 ** random.uniform(-3, 0.3, (300, 1))
    (form,) = forms_of(expression, Z, Interval(lo, hi))
    function = ca.Function("f", [Z], [expression])
    for s in [(-1, -1), (1, 1), (-1, 1), *random.uniform(-1, 1, (30, 2))]:
        truth = function(np.clip((lo + hi + (hi - lo) * s) / 2, lo, hi).T).full().ravel()
        polynomial = np.polynomial.chebyshev.chebval2d(*s, np.moveaxis(form.terms, 0, -1))
        real = np.isfinite(truth)
        assert (np.abs(truth - polynomial) <= form.radius)[real].all()
        assert form.span.holds(truth)[real].all()
    narrow = (lo > 0.3).all(axis=1) & (hi - lo < 0.01).all(axis=1)
    assert np.median(form.radius[narrow] / form.size[narrow]) < 1e-9


def test_only_divisors_that_are_positive_are_cleared():
    parts = ca.vertcat(X - X * Y / (1 + X), Y / (1 + X) + 1 / (2 + Y) ** 2, Y / X)
    below, above = cleared(parts, Z, Interval(np.zeros(2), np.ones(2)))
    d, n, whole = ca.Function("f", [Z], [below, above, parts])([0.5, 0.25])
    assert float(d) == pytest.approx(1.5 * 2.25**2)
    assert (n / d).full() == pytest.approx(whole.full())


def test_the_programme_agrees_with_highs():
    random = np.random.default_rng(1)
    entries, columns = random.normal(size=(12, 9, 4)), np.arange(12)[:, None] + np.arange(4)
    b, cost, limit = random.uniform(0.1, 1, (12, 9)), random.normal(size=15), np.full(15, 2.0)
    matrix = Blocks(entries, columns, 15)
    dense = np.column_stack([matrix.times(unit).ravel() for unit in np.eye(15)])
    c, _ = minimise(cost, matrix, b, -limit, limit, np.full(15, 1e-3), 1e-9)
    assert cost @ c == pytest.approx(linprog(cost, dense, b.ravel(), bounds=(-2, 2)).fun, rel=1e-7)


@pytest.mark.parametrize("eat", RESPONSES)
def test_the_certificate_holds_for_splines_that_no_programme_chose(case_from, eat):
    case = case_from(PREDATOR.format(eat=eat) + '[constraints]\nquota = "E*x <= 0.3"')
    problem, random = statement_of(model_of(case)), np.random.default_rng(2)
    region = region_of(problem)
    low, high = region.box.lo, region.box.hi
    residual = Residual(problem, region, list(np.linspace(low[:2], high[:2], 13).T), None)
    z = low + (high - low) * np.clip(random.uniform(-0.1, 1.1, (40_000, 3)), 0, 1)
    z = z[(z[:, :2] @ region.weights <= region.level) & (z[:, 0] * z[:, 2] <= 0.3)]
    # A cell at the edge of the region has points beyond it, which the certificate covers too.
    lo, hi = residual.boxes.lo, residual.boxes.hi
    z = np.vstack([z, *(lo + (hi - lo) * random.integers(5, size=(20, *lo.shape)) / 4)])
    for noise, slack in [(20, np.inf), (20, np.inf), (0, 0.05), (0, 0.05), (0, 0.05)]:
        # Bernstein's coefficients are close to the values only if the spline and the model are smooth.
        plane = np.tensordot(random.uniform(0, 2, 3), np.indices(residual.shape), 1)
        found = residual.certified((plane + random.uniform(0, noise, plane.shape)).ravel())
        values = found.residual(problem, z[:, :2], z[:, 2:])
        assert 0 <= found.excess - values.max() <= (np.inf if "min" in eat else slack) * np.ptp(values)


@pytest.mark.parametrize("eat", RESPONSES)
def test_no_path_leaves_the_region_of_a_predator_and_its_prey(case_from, eat):
    model, random = model_of(case_from(PREDATOR.format(eat=eat))), np.random.default_rng(3)
    region = region_of(statement_of(model))
    assert region.weights.all(), "no box will do"
    for _ in range(5):
        t = np.repeat(np.append(0, np.cumsum(random.exponential(8, 20))), 2)[1:-1]
        x = integrate(model, model.initial, t, np.repeat(random.integers(2, size=(20, 1)), 2, axis=0)).x
        assert region.box[:2].holds(np.maximum(x, 0)).all() and (x @ region.weights <= region.level).all()


def test_a_leak_too_narrow_for_the_samples_is_not_taken_for_a_barrier(case_from):
    """The one effort near 0.3137 makes the stock grow without end."""
    case = case_from("""
        [states.x]
        rate = "x*(1 - x) + 2*x^2*exp(-((E - 0.3137)/0.0005)^2)"
        initial = 0.5
        [efforts.E]
        max = 1
        [economics]
        discount = 0.1
        profit = "x"
    """)
    with pytest.raises(NoBound, match="no bounded region"):
        region_of(statement_of(model_of(case)))
