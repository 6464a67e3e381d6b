import math

import pytest
from pytest import approx
from scipy.special import i0e

import harvest
from harvest.model.integrate import integrate
from harvest.model.model import model_of


def test_the_integrator_follows_jumps_ramps_and_a_crash(case_from):
    model = model_of(case_from('[states.x]\nrate = "(1 - E)*x"\n[efforts.E]\nrevenue = "E"'))
    run = integrate(model, [2.0], [0, 2, 2, 22], [[1], [21], [0], [0]], discount=0.0)
    assert run.x[:, 0] == approx([2, 2 * math.exp(-20), 2 * math.exp(-20), 2], rel=1e-6)
    assert run.value[-1] == approx(22)


def test_a_blow_up_leaves_what_was_reached(case_from):
    run = integrate(model_of(case_from('[states.x]\nrate = "x^2"')), [1.0], [0, 0.5, 2], [])
    assert run.x[1] == approx([2], rel=1e-7)
    assert not run.complete


@pytest.mark.parametrize(
    ("mortality", "total"),
    [
        *((f"exp(-((t - 611)/{w})^2)/{w}", math.sqrt(math.pi)) for w in (1e-4, 0.1, 3, 20)),
        ("max(0, 1 - 100*abs(t - 77.7))*100", 1.0),
        ("max(0, 11*t - t^2 - 30)", 1 / 6),
        ("exp(-2000*sin(pi*(t - 37)/100)^2)", 1000 * i0e(1000)),
        ("1e-14*sin(2*pi*t) + exp(-((t - 611.3)/0.2)^2)", 0.2 * math.sqrt(math.pi)),
    ],
)
def test_no_event_is_stepped_over(case_from, mortality, total):
    model = model_of(case_from(f'[states.x]\nrate = "-({mortality})*x"'))
    run = integrate(model, [1.0], [0, 1000], [])
    assert run.x[:, 0] == approx([1, math.exp(-total)], rel=1e-6)


def test_a_brief_price_is_earned_on_a_ramp_of_effort(case_from):
    text = '[states.x]\nrate = "0*x"\n[efforts.E]\nrevenue = "E*exp(-((t - 61)/0.01)^2)"'
    run = integrate(model_of(case_from(text)), [1.0], [0, 100], [[0], [100]], discount=0.0)
    assert run.value[-1] == approx(61 * 0.01 * math.sqrt(math.pi), rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "why"),
    [
        ("-x", None),
        ("x^2", "unbounded"),
        ("x^5", "unbounded"),
        ("100*x", "unbounded"),
        ("sqrt(x) - 2", "domain"),
        ("-1/x", "domain"),
        ("sqrt(5 - t)", "domain"),
        ("x*cos(1000*t)", "steps"),
    ],
)
def test_it_says_why_it_stopped(case_from, rate, why):
    model = model_of(case_from(f'[states.x]\nrate = "{rate}"'))
    assert integrate(model, [1.0], [0, 10], [], max_steps=3000).why_stopped() == why


def test_a_comparison_of_policies_sees_a_brief_die_off(case_from):
    text = """
    [economics]
    discount = 0.05
    [states.x]
    rate = "x*(1 - x) - E*x - 3000*exp(-((t - 61)/0.001)^2)*x"
    initial = 0.5
    [efforts.E]
    value = 0.5
    max = 1
    revenue = "E*x"
    """
    policies = harvest.appraise(case_from(text)).policies
    lowest = [row.lowest["x"] for row in policies if row.efforts == {"E": 0.5}]
    assert lowest[0] == approx(0.5 * math.exp(-3 * math.sqrt(math.pi)), rel=1e-2)


def test_errors_do_not_build_up_over_many_short_pieces(case_from):
    """The logistic curve, whose integral is log(1 + x₀(eᵗ − 1))."""
    model = model_of(case_from('[states.x]\nrate = "x*(1 - x)"\n[efforts.E]\nrevenue = "E*x"'))
    run = integrate(model, [0.01], [k / 200 for k in range(2001)], [1], discount=0.0)
    assert run.value[-1] == approx(math.log1p(0.01 * math.expm1(10)), rel=1e-10)


@pytest.mark.parametrize(
    ("rate", "end"),
    [
        ("1e7*(2 - x)", 2.0),  # stiff
        ("min(x, 2.7)", 2.7 * (2 - math.log(2.7))),  # a kink, just before the end
        ("if(x < 1.5, 1, 3)", 3.0),
        ("-2", -1.0),
    ],
)
def test_pieces_that_do_not_suit_an_explicit_method(case_from, rate, end):
    run = integrate(model_of(case_from(f'[states.x]\nrate = "{rate}"')), [1.0], [0, 1], [])
    assert run.x[-1, 0] == approx(end, rel=1e-7)
