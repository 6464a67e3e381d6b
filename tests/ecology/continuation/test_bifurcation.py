from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import harvest
from harvest.ecology.continuation import diagram as diagrams
from harvest.ecology.cycles.cycle import CLOSES, closure_error
from harvest.model.model import model_of

SIGNED = "min = -10"


def over(case, name, low, high, **more):
    table = {"parameter": name, "range": [low, high], **more}
    result = harvest.bifurcation(case.with_overrides({f"bifurcation.{k}": v for k, v in table.items()}))
    assert result.status == "verified", result.message
    return result


def points(result):
    span = result.range[1] - result.range[0]
    return [(p.kind, approx(p.value, abs=1e-9 * span)) for p in result.points]


def normal_form(system, growth, **parameters):
    """dr/dt = r·growth and dθ/dt = 2, with R = r²."""
    growth = growth.replace("R", "(x^2 + y^2)")
    rates = {"x": (f"x*({growth}) - 2*y", 0.1, SIGNED), "y": (f"y*({growth}) + 2*x", 0.1, SIGNED)}
    return system(rates, parameters, tables='[efforts.E]\nvalue = 1\ncatch = "E*x^2"\nrevenue = "3*E*x^2"')


@pytest.mark.parametrize(("X", "Y", "T"), [(1, 1, 1), (1e9, 1e-3, 1e6), (1e-3, 1e9, 1e-5)])
def test_enrichment_in_any_units(predator_prey, X, Y, T):
    result = over(predator_prey(2, X, Y, T), "K", 0.5 * X, 4 * X, cycles=X > 1)
    assert points(result) == [("branch", X), ("hopf", 3 * X)]
    assert (result.points[0].stocks, result.points[1].criticality) == (("y",), "supercritical")
    assert result.points[1].period == approx(2 * np.pi * 6**0.5 * T)


def test_the_hopf_normal_form(system):
    result = over(normal_form(system, "a - 3*R", a=0.12), "a", -0.3, 0.4)
    # With ⟨q, q⟩ = 1 the coefficient is twice the cubic term, over the frequency.
    assert result.points[0].lyapunov_coefficient == approx(-3)
    cycle = result.cycles[0]
    assert (cycle.value, cycle.period, cycle.maximum["x"]) == approx((0.12, np.pi, 0.2), rel=1e-6)
    assert cycle.multipliers == approx([1, np.exp(-0.24 * np.pi)], rel=1e-5)
    assert (cycle.catch["E"], cycle.profit) == approx((0.02, 0.06), rel=1e-6)


def test_a_subcritical_hopf_point_and_its_fold_of_cycles(system):
    case = normal_form(system, "a + R - R^2", a=-0.16)
    result = over(case, "a", -0.4, 0.1)
    assert result.points[0].criticality == "subcritical"
    assert [(p.kind, approx(p.value, abs=1e-7)) for p in result.cycle_points] == [("fold", -0.25)]
    pair = {c.stability: c for c in result.cycles if c.value == -0.16}
    assert [pair[kind].maximum["x"] ** 2 for kind in ("unstable", "stable")] == approx([0.2, 0.8], rel=1e-5)

    cycle, model = pair["stable"], model_of(case)
    spoilt = replace(cycle, _orbit=replace(cycle._orbit, log_period=cycle._orbit.log_period + 1e-4))
    assert closure_error(model, cycle, 1.0) <= CLOSES < closure_error(model, spoilt, 1.0)


def test_cycles_whose_hopf_point_is_out_of_range(system):
    result = over(normal_form(system, "a - R", a=1), "a", 0.5, 2, at=[1.44])
    assert not result.points and len(result.cycle_branches) == 1
    assert [c.maximum["x"] ** 2 for c in result.cycles] == approx([0.5, 1, 1.44, 2], rel=1e-5)


def test_two_hopf_points_close_together_share_one_family(system):
    result = over(normal_form(system, "1e-2*(1 - ((a - 0.5)/0.004)^2) - R", a=0.5), "a", 0, 1)
    assert points(result) == [("hopf", 0.496), ("hopf", 0.504)]
    assert [branch.ends for branch in result.cycle_branches] == [("hopf", "hopf")]


def test_a_neutral_saddle_is_not_a_hopf_point(system):
    assert not over(system({"x": "(1 + a)*(x - 1)", "y": "1 - y"}, {"a": 0}), "a", -0.5, 0.5).points


def test_the_budworm_s_folds(system):
    result = over(system({"x": "r*x*(1 - x/1e7) - 1e6*x^2/(1e12 + x^2)"}, {"r": 0.5}), "r", 0.1, 0.8)
    # At a fold, K = 2x³/(x² − 1) and r = 2x³/(1 + x²)².
    x = np.array(sorted((root for root in np.roots([2, -10, 0, 10]) if root > 1), reverse=True))
    assert points(result) == [("fold", r) for r in 2 * x**3 / (1 + x**2) ** 2]


def test_an_isolated_loop(system):
    result = over(system({"x": "0.01 - (x - 2)^2 - (a - 0.5)^2"}, {"a": 0}), "a", 0, 1)
    assert points(result) == [("fold", 0.4), ("fold", 0.6)]
    assert [branch.ends for branch in result.branches] == [("closed", "closed")]


def test_symmetry_breaks_within_a_face(system):
    rates = {a: f"{a}*({a} - 0.3)*(1 - {a}) + D*({b} - {a})" for a, b in ("xy", "yx")}
    result = over(system(rates, {"D": 0.1}), "D", 0.05, 0.2)
    assert points(result) == [("branch", 0.3 * 0.7 / 2)]
    assert any(np.abs(b.states["x"] - b.states["y"]).max() > 0.1 for b in result.branches)


def test_a_branch_that_meets_no_seed_is_reached_from_its_branch_point(system):
    result = over(system({"x": "x*(1e-4 - (a - 0.7)^2 - x)"}, {"a": 0}), "a", 0, 1)
    assert points(result) == [("branch", 0.69), ("branch", 0.71)]
    assert max(b.states["x"].max() for b in result.branches) == approx(1e-4, rel=0.02)


def test_a_corner_is_passed(system):
    result = over(system({"x": "x*(1 - x) - min(h, 0.6*x)"}, {"h": 0.2}), "h", 0, 0.4)
    assert points(result) == [("fold", 0.24), ("fold", 0.25)]


def test_a_saturating_exponential_keeps_its_digits_near_zero(system):
    rates = {"x": "x*(1 - x) - h*(1 - exp(-x/2))"}
    assert points(over(system(rates, {"h": 1}), "h", 0, 3)) == [("branch", 2)]


def test_ties_follow_the_parameter_and_a_tied_one_varies_alone(system):
    effort = '[efforts.E]\nvalue = "K^2/10"'
    case = system({"x": ("x*(1 - x/K) - E*x - h", 1, 'max = "K"')}, {"K": 2, "h": "0*K"}, tables=effort)
    assert points(over(case, "K", 1, 5)) == [("branch", 10**0.5)]
    assert points(over(case, "h", 0.01, 1)) == [("fold", 2 * 0.6**2 / 4)]


def test_an_empty_table_varies_the_first_effort_over_its_limits():
    result = harvest.bifurcation(harvest.load("fin-whale"))
    assert (result.parameter, result.range) == ("E", (0, 20_000))
    assert points(result) == [("branch", 8000)]


def test_a_missing_branch_is_caught(monkeypatch):
    monkeypatch.setattr(diagrams, "_SEEDS", np.array([0.99]))
    monkeypatch.setattr(diagrams.Diagram, "_switch_branch", lambda *_: ())
    monkeypatch.setattr(diagrams.Diagram, "_scattered", lambda _: [])
    assert "off the branches" in harvest.bifurcation(harvest.load("fin-whale", {"E": 0})).message


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"bifurcation.range": [2, 1]}, "must be below"),
        ({"bifurcation.range": [1]}, "two numbers"),
        ({"bifurcation.at": [9]}, "outside the range"),
        ({"stability_map.parameters": ["k1"]}, "list of two"),
        ({"stability_map.parameters": ["d", "d"]}, "two different"),
    ],
)
def test_bad_tables_are_refused(overrides, words):
    with pytest.raises(harvest.CaseError, match=words):
        harvest.load("mukherjee", overrides)


@pytest.mark.parametrize(("centre", "high"), [(5.5, 10), (1.6, 10), (7, 100)])
def test_a_loop_too_small_to_meet_any_seed_is_found(system, centre, high):
    case = system({"x": f"x*(1 - x)*((x - 3)^2 + (a - {centre})^2 - 0.01)"}, {"a": 0})
    assert points(over(case, "a", 0, high)) == [("fold", centre - 0.1), ("fold", centre + 0.1)]


def test_a_jump_in_stability_is_listed_apart_from_the_bifurcations(system):
    """The trace at x = a jumps from -1 to 1 at a = 1."""
    result = over(system({"x": "abs(x - 1) + 5 - y", "y": "x - a"}, {"a": 0.5}), "a", 0.4, 2, cycles=False)
    assert (result.points, [p.value for p in result.corners]) == ((), [approx(1)])
    assert "a corner at 1" in result._repr_html_()
