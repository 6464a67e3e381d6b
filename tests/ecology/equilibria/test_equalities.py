"""A zero-profit model, whose effort is set by an equality. The expected values are worked by hand.

At x = 1, E = m and y = 1 − m. There dE/dx = −2m, so λ² + (1 − 2m)λ + 1 − m = 0.
"""

import numpy as np
import pytest
from pytest import approx

import harvest

MODEL = """
    [parameters]
    m = 0.1
    d = 1
    [states]
    x = { rate = "x*(2 - x) - x*y - E*x", initial = 1 }
    y = { rate = "y*(x - d)", initial = 0.8 }
    [efforts]
    E = { max = 10, value = 0.3 }
    F = { max = 1, value = 0.5 }
    [economics]
    profit = "E*(2*x - 1)"
    [constraints]
    interest = "E*(2*x - 1) == m"
    """


def row(printed, *keys):
    return "\n".join(["[[published]]", f'printed = "{printed}"', *keys, ""])


@pytest.mark.parametrize("m", [0.1, 0.7, 1e-6])
def test_the_equilibria_are_those_of_the_constrained_system(case_from, m):
    result = harvest.equilibria(case_from(MODEL, {"m": m}))
    assert (result.status, result.complete, result.solved_for) == ("verified", True, ("E",))
    assert (result.efforts, result.notes) == ({"F": 0.5}, ())
    *alone, inner = result.points
    assert [*inner.state.values(), inner.efforts["E"], inner.profit] == approx([1, 1 - m, m, m])
    assert inner.characteristic == approx((1 - 2 * m, 1 - m))
    assert inner.stability == ("stable" if m < 0.5 else "unstable")
    # Without the predator, (2 − x)(2x − 1) = m.
    assert [point.state["x"] for point in alone] == approx(sorted(np.roots([2, -5, 2 + m])))
    assert max(abs(z) for z in alone[0].eigenvalues) == approx(0.5 * 3 / (2 * m / 3), rel=2 * m + 1e-3)


def test_a_hopf_point_of_the_constrained_system_is_marginal(case_from):
    inner = harvest.equilibria(case_from(MODEL, {"m": 0.5})).points[-1]
    assert (inner.stability, inner.routh_hurwitz) == ("marginal", False)


def test_a_singular_point_is_said_to_be_so(case_from):
    rows = row("-0.500", "eigenvalue = 1", 'absent = ["y"]', 'where = ["x > 0.1", "x < 1"]')
    results = harvest.run(case_from(MODEL + rows, {"m": 0}), only=["equilibria", "published"])
    (point,) = [point for point in results.equilibria.points if point.singular]
    assert (point.state, point.efforts, point.eigenvalues) == ({"x": 0.5, "y": 0}, {"E": 1.5}, ())
    assert "singular at" in repr(results)
    assert results.published.rows[0].verdict is None
    assert "singular" in results.published.rows[0].remark


def test_two_equalities_set_two_efforts_without_exact_algebra(case_from):
    result = harvest.equilibria(case_from(MODEL.replace("== m", "== m*exp(F - 0.5)") + 'half = "2*F == x"'))
    assert (result.status, result.complete, result.solved_for) == ("verified", False, ("E", "F"))
    # dE/dx = −2m + m/2.
    assert result.points[-1].characteristic == approx((0.85, 0.9))


def test_published_rows_are_judged_on_the_constrained_system(case_from):
    rows = [
        row("-0.4000", "eigenvalue = 1"),
        row("0.8602", "eigenvalue = 1", 'part = "imaginary"'),
        row("0.1000", 'quantity = "E"'),
        row("0.750", "coefficient = 2", 'set = { m = "0.25" }'),
        row("0.800", 'quantity = "y"', "set = { E = 0.2 }"),
        row("-0.5000", "eigenvalue = 1"),
    ]
    result = harvest.compare(case_from(MODEL + "".join(rows)))
    assert (result.status, [r.verdict for r in result.rows]) == ("verified", ["agrees"] * 5 + ["differs"])


@pytest.mark.parametrize(
    ("equality", "keys"),
    [
        ("== m", ["eigenvalue = 1", "set = { E = 0.1 }"]),
        ("== m", ["eigenvalue = 1", 'at = "static"']),
        ("== m", ['quantity = "m"', 'at = "hopf"', "[bifurcation]", 'parameter = "d"', "cycles = false"]),
        ("== m*F", ['quantity = "y"']),
        ("== m*(2 + sin(t))", ['quantity = "y"']),
    ],
)
def test_a_row_computed_with_the_efforts_held_has_no_verdict(case_from, equality, keys):
    (found,) = harvest.compare(case_from(MODEL.replace("== m", equality) + row("0.5000", *keys))).rows
    assert found.verdict is None
    assert "holds the efforts" in found.remark


@pytest.mark.parametrize(
    "name", ["equilibria", "simulate", "bifurcation", "stability_map", "persistence", "static"]
)
def test_an_analysis_that_holds_the_efforts_says_so(case_from, name):
    tables = '[stability_map]\npoints = 3\n[persistence]\nsamples = 8\n[conditions.a]\nclaim = "unstable"'
    results = harvest.run(case_from(MODEL.replace("== m", "== m*(0.5 + F)") + tables), only=name)
    assert any("holds the efforts" in note and "'interest'" in note for note in results[name].notes)
    assert "holds the efforts" in repr(results)
    assert name != "persistence" or results[name].conditions[0].verdict == "untested"
