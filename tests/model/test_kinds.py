"""Maps and delays: their stability, their paths and their value, against closed forms."""

import math
import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.special import lambertw

import harvest
from harvest.model import classify, model_of
from harvest.model.integrate import integrate
from harvest.model.linear import Linear, mode_equations
from harvest.results import Check, Result, analysis, to_json, verdict

RICKER = """
[parameters]
r = 2.5
[states.x]
next = "x*exp(r*(1 - x/100)) - h"
initial = 100
[efforts.h]
revenue = "h"
"""
HUTCHINSON = """
[parameters]
tau = 2
[states.x]
rate = "2*x(t)*(1 - x(t - tau)/100) - E*x"
initial = 50
[efforts.E]
"""
RECRUITS = """
[parameters]
n = 3
[definitions]
total = "x - h"
[states.x]
next = "0.5*total + total(t - n) + h(t - 1)"
history = "10 + t"
[efforts.h]
value = 1
"""


def test_a_map_has_the_logarithms_of_its_multipliers(case_from):
    model = model_of(case_from(RICKER))
    assert model.residual([100.0]) == 0
    assert model.spectrum([100.0]) == pytest.approx([math.log(1.5) + math.pi * 1j])


def test_a_map_does_not_discount_its_first_period(case_from):
    model = model_of(case_from(RICKER, {"r": 1}))
    run = integrate(model, [100.0], [0, 1, 2, 300], [[4.0], [2.0], [1.0], [0.0]], discount=0.25)
    assert run.x[:3, 0] == pytest.approx([100, 96, 96 * math.exp(0.04) - 2])
    assert run.value == pytest.approx([0, 4, 5.6, 5.6 + 0.64 * model.perpetuity(0.25)])


def test_a_lag_in_a_map_is_more_states_that_users_do_not_see(case_from):
    case = pickle.loads(pickle.dumps(case_from(RECRUITS)))
    model, x = model_of(case), {t: 10.0 + t for t in range(-3, 1)}
    for t in range(6):
        x[t + 1] = 0.5 * (x[t] - 2) + x[t - 3] - (2 if t >= 3 else 1) + (2 if t >= 1 else 1)
    run = integrate(model, model.initial, range(7), [2.0])
    assert run.x[:, 0] == pytest.approx([x[t] for t in range(7)])
    assert (model.n, model.equations.parameters) == (5, ())
    assert to_json(model.by_state(model.initial)) == {"x": 10}


@pytest.mark.parametrize(("effort", "tau"), [(0.8, 2), (1.5, 2), (0, 40), (1.9, 0.5), (1, 1e-4), (1, 0)])
def test_the_roots_of_a_delay_are_those_of_lamberts_function(case_from, effort, tau):
    model = model_of(case_from(HUTCHINSON, {"E": effort, "tau": tau}))
    exact = [lambertw(-(2 - effort) * tau, k) / tau for k in range(-30, 30)] if tau else [effort - 2]
    exact.sort(key=lambda z: (-round(z.real, 9), -z.imag))
    found = model.spectrum([100 * (1 - effort / 2)])
    assert found == pytest.approx(exact[: len(found)], rel=1e-10)
    assert len(found) > sum(z.real > 0 for z in exact)


def test_a_fast_wave_beside_a_stiff_state_is_not_missed():
    """x″ + 0.1x′ + 900x = 6x(t − 1) grows at about −0.05 − 0.1·sin 30, which is 0.05."""
    now = np.array([[0, 1, 0], [-900, -0.1, 0], [1, 0, -1e6]])
    past = np.zeros((1, 3, 3))
    past[0, 1, 0] = 6
    roots = Linear("delay", now, past, np.ones(1)).spectrum()
    assert classify(roots) == "unstable"
    assert roots[0] ** 2 + 0.1 * roots[0] + 900 == pytest.approx(6 * np.exp(-roots[0]))


@pytest.mark.parametrize("text", [RICKER, HUTCHINSON])
def test_the_symbolic_equations_of_a_mode_hold_at_its_exponent(case_from, text):
    model = model_of(case_from(text))
    lagged, linear = model.equations.lagged, model.linear([100.0])
    root = linear.spectrum()[0]
    vector, z = linear.mode(root), ca.SX.sym("z", 2)
    rows = mode_equations(
        model.kind,
        lagged.slopes(lagged.rate)[0],
        lagged.delays,
        z.elements(),
        (vector.real[0], vector.imag[0]),
    )
    miss = ca.Function("miss", [*model.equations.inputs, z], [ca.norm_2(rows)])
    assert (
        miss(100, 0, 0, model.p, [root.real, root.imag])
        < 1e-12
        < 1e-3
        < miss(100, 0, 0, model.p, [root.real, 1])
    )


@pytest.mark.parametrize("tau", [1.0, 0.07])
def test_a_path_with_a_delay_is_the_series_of_the_method_of_steps(case_from, tau):
    text = f"""
        definitions.y = "x(t - {tau / 4})"
        states.x = {{ rate = "-y(t - {0.75 * tau})", initial = 1, min = -inf }}
    """
    times = np.linspace(0, 6, 14)
    exact = [
        sum((-(t - (k - 1) * tau)) ** k / math.factorial(k) for k in range(int(t / tau) + 2)) for t in times
    ]
    assert integrate(model_of(case_from(text)), [1.0], times, []).x[:, 0] == pytest.approx(exact, abs=1e-9)


def test_a_history_and_a_delayed_effort_jump_where_they_should(case_from):
    text = """
        [states.x]
        rate = "y(t - 2) + E(t - 0.5)"
        initial = 0
        [states.y]
        rate = 0
        initial = 0
        history = "if(t < -1.3, 10, 0)"
        [efforts.E]
        value = 3
        revenue = "E(t - 1)"
    """
    run = integrate(
        model_of(case_from(text)), [0.0, 0.0], [0, 1, 1, 4], [[1.0], [1.0], [0.0], [0.0]], discount=0.1
    )
    assert run.x[-1, 0] == pytest.approx(7 + 1.5 + 1, rel=1e-10)
    assert run.value[-1] == pytest.approx(30 - 20 * math.exp(-0.1) - 10 * math.exp(-0.2), rel=1e-10)


@pytest.mark.parametrize(
    ("rate", "why"), [("x^2 + x(t - 1)", "unbounded"), ("-1 + 0.1*log(x(t - 1))", "domain")]
)
def test_a_path_with_a_delay_says_why_it_ends(case_from, rate, why):
    run = integrate(model_of(case_from(f'[states.x]\nrate = "{rate}"\ninitial = 1')), [1.0], [0, 0.1, 5], [])
    assert (np.isfinite(run.x[:, 0]).tolist(), run.why_stopped()) == ([True, True, False], why)


def test_an_analysis_never_takes_another_kind_of_model_for_an_ode(case_from):
    class TrialResult(Result):
        pass

    @analysis(TrialResult, kinds=("discrete",))
    def trial(case):
        return TrialResult(**verdict([Check("ran", 0, 0)]), _case=case)

    assert trial(case_from(RICKER)).status == "verified"
    refused = trial(case_from(HUTCHINSON))
    assert (refused.status, refused.message) == (
        "failed",
        "The trial analysis does not support models with delays.",
    )
    assert harvest.equilibria(case_from('[states.x]\nrate = "if(x < 1, 1, -1)"')).status != "verified"


def test_a_stock_recovers_from_a_deep_crash_as_its_logarithm_does(case_from):
    stock = model_of(case_from('states.x = { rate = "x*(1 - x(t - 5))", initial = 0.5 }'))
    logarithm = model_of(
        case_from('states.z = { rate = "1 - exp(z(t - 5))", initial = "log(0.5)", min = -inf }')
    )
    x, z = (integrate(m, m.initial, np.linspace(0, 120, 25), []).x for m in (stock, logarithm))
    assert z.min() < -60 and np.log(x) == pytest.approx(z, abs=1e-5)


def test_a_corner_just_after_the_start_of_a_step_is_not_missed(case_from):
    model = model_of(
        case_from(
            'states.x = { rate = "max(y(t - 9), 0.004)", initial = 1 }\n'
            'states.y = { rate = 0, history = "t + 9" }'
        )
    )
    assert integrate(model, model.initial, [0, 1], []).x[-1, 0] == pytest.approx(1.5 + 0.004**2 / 2, rel=1e-9)


@pytest.mark.parametrize("gain", [1e-3, -1e-6, 1e-8])
def test_a_weak_delay_leads_a_strongly_damped_state(gain):
    (leading, *_) = Linear("delay", np.array([[-25.0]]), np.array([[[gain]]]), np.ones(1)).spectrum()
    assert leading == pytest.approx(lambertw(gain * math.exp(25)) - 25, rel=1e-10)
