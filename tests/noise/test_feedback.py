"""The feedback rule against closed forms."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, optimize

import harvest
from harvest.model import model_of
from harvest.model.loop.world import World
from harvest.optimal.bellman.feedback.solve import Solver


def pindycks(r, K, b, c, sigma, discount):
    """The value, and the catch as a share of the stock."""
    a = r + discount - sigma**2
    phi = (2 * b**2 + 2 * b * np.sqrt(b**2 + c * a**2)) / a**2
    return lambda s: -phi / s - phi * r / (discount * K), b / np.sqrt(phi + c)


def reeds(a, b, c, w, discount):
    """The escapement, and the value from 1/b."""
    beta = 1 / (1 + discount)

    def gap(s):
        return beta * a / (1 + b * s) ** 2 * (1 - c * (1 + b * s) / (a * s)) - (1 - c / s)

    def worth(x):
        return x - c * np.log(x)

    s = optimize.brentq(gap, c, (a - 1) / b, xtol=1e-13 * c)
    recruits = np.array([1 - w, 1, 1, 1 + w]) * a * s / (1 + b * s)
    assert recruits.min() > s
    return s, worth(1 / b) - worth(s) + (worth(recruits).mean() - worth(s)) / discount


@np.errstate(all="ignore")
def on_the_grid(case):
    return Solver(World(model_of(case)), {}).answer().fine


def test_pindycks_rule(pindyck):
    result = harvest.feedback(pindyck("feedback.paths = 400"))
    value, share = pindycks(0.5, 1, 1, 5, 0.2, 0.05)
    assert result.status == "verified", result.message
    assert (result.value, share) == (approx(-232.2251373, rel=1e-6), approx(0.2026431078))
    s = result.rule.states["s"]
    assert result.rule.efforts["q"] == approx(share * s, rel=1e-4)
    assert result.rule.value == approx(value(s), rel=1e-4)
    assert result.rule(s=0.3)["q"] == approx(0.3 * share, rel=1e-4) and np.isnan(result.rule(s=1e3)["q"])
    calm_value, calm_share = pindycks(0.5, 1, 1, 5, 0, 0.05)
    assert result.noise_cost == approx(calm_value(0.5) - value(0.5), rel=1e-4)
    assert result.target.state["s"] == approx(1 - share / 0.5, rel=1e-3)
    assert result.without_noise.target.state["s"] == approx(1 - calm_share / 0.5, rel=1e-8)
    assert result.long_run["s"].mean == approx(0.5547137843, rel=1e-2)
    assert "q = 0.2026 × s" in result._repr_html_()


def test_the_bundled_case_has_reeds_escapement():
    results = harvest.run(harvest.load("random-recruitment"), "feedback,published")
    result = pickle.loads(pickle.dumps(results.feedback))
    assert results.status == "verified" and not results._disputed
    assert (result.escapement, result.value) == (approx(43.66968598, rel=1e-5), approx(326.3681987, rel=1e-7))
    assert result.rule({"x": [30, 80]})["h"] == approx([0, 80 - 43.66968598], abs=1e-3)
    assert "no fishing below x = 43.67 kt; above, take the excess" in repr(results)
    assert list(result.tables()["rule"]) == ["x", "h", "value", "error"]
    assert json.loads(json.dumps(result.to_dict()))["rule"].keys() == {"states", "efforts", "value", "error"}


@pytest.mark.parametrize("seed", range(2))
def test_both_at_random_parameters_and_units(pindyck, reed, seed):
    draw = np.random.default_rng(seed).uniform
    numbers = {"r": draw(0.3, 1), "K": 10 ** draw(-6, 9), "b": draw(0.5, 2), "c": draw(1, 9)}
    numbers |= {"sigma": draw(0.05, 0.3), "discount": draw(0.02, 0.1)}
    found, (value, share) = on_the_grid(pindyck("", numbers)), pindycks(**numbers)
    s = numbers["K"] * np.array([[0.05, 0.5, 1]])
    assert found.at(s) == approx(value(s[0]), rel=1e-4, abs=0)
    assert found.grid.read(found.efforts[0], s) == approx(share * s[0], rel=1e-3, abs=0)

    unit = 10 ** draw(-6, 9)
    numbers = {"a": draw(2, 3), "b": 1 / unit, "c": draw(0.03, 0.12) * unit, "w": draw(0.05, 0.2)}
    numbers["discount"] = draw(0.02, 0.1)
    found, (escapement, worth) = on_the_grid(reed("", numbers)), reeds(**numbers)
    x = np.array([[unit]])
    assert unit - found.grid.read(found.efforts[0], x, smooth=False) == approx(escapement, rel=1e-4, abs=0)
    assert found.at(x) == approx(worth, rel=1e-5, abs=0)


def test_the_barrier_of_a_logistic_diffusion(case_from):
    """Alvarez and Shepp (1998): all above b is taken, where the rising solution ψ of Aψ = δψ has ψ'' = 0."""
    text = """
    states.x = { rate = "0.5*x*(1 - x) - h", noise = "0.3*x", initial = 0.3 }
    efforts.h.revenue = "h"
    economics.discount = 0.05
    """
    power = optimize.brentq(lambda k: 0.045 * k * (k - 1) + 0.5 * k - 0.05, 0, 1)

    def bend(x, y):
        return (0.05 * y[0] - 0.5 * x * (1 - x) * y[1]) / (0.045 * x**2)

    psi = integrate.solve_ivp(
        lambda x, y: [y[1], bend(x, y)],
        (1e-6, 1),
        [1, power * 1e6],
        rtol=1e-9,
        events=bend,
        dense_output=True,
    )
    barrier, found = psi.t_events[0][-1], on_the_grid(case_from(text))
    assert found.grid.x[0, np.argmax(found.efforts[0] > 0)] == approx(barrier, rel=2e-3)
    assert found.at(np.array([[0.3]])) == approx(psi.sol(0.3)[0] / psi.sol(barrier)[1], rel=1e-4)


def test_two_stocks_apart_are_worth_their_sum(case_from):
    text = """
    indices.i = "1..2"
    parameters."r[i]" = [0.5, 0.8]
    states."s[i]" = { rate = "r[i]*s[i]*(1 - s[i]) - q[i]", noise = "0.2*s[i]", initial = 0.5 }
    efforts."q[i]".cost = "1/q[i] + 5*q[i]/s[i]^2"
    economics.discount = 0.05
    """
    both = sum(pindycks(r, 1, 1, 5, 0.2, 0.05)[0](0.5) for r in (0.5, 0.8))
    assert on_the_grid(case_from(text)).at(np.full((2, 1), 0.5)) == approx(both, rel=1e-3)


def test_a_wrong_policy_without_noise_fails_the_check(reed):
    case = reed("feedback.paths = 16")
    policy = harvest.dynamic(case, brief=True)
    assert "each shock at its mean" in policy.notes[-1]
    result = harvest.feedback(case, dynamic=dataclasses.replace(policy, value=1.001 * policy.value))
    assert result.status == "unverified" and "agrees with [dynamic]" in result.message


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("dynamic.horizon = 10", "a finite horizon"),
        ('constraints.budget = "total(h) <= 500"', "budgets"),
        ('constraints.later = { holds = "h <= 5", when = "t >= 3" }', "depend on t"),
        ('constraints.slow = "h <= h(t - 3) + 5"', "more than 3 states"),
    ],
)
def test_what_it_does_not_support_is_said(reed, more, words):
    result = harvest.feedback(reed(more))
    assert result.status == "failed" and words in result.message
