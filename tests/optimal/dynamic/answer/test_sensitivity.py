"""Shadow prices and sensitivities against finite differences of the value."""

import pytest
from pytest import approx

import harvest


def difference(case, name, level, read=lambda result: result.value):
    up, down = (
        read(harvest.dynamic(case.with_overrides({name: level * f}), brief=True)) for f in (1.001, 0.999)
    )
    return (up - down) / (0.002 * level)


@pytest.mark.parametrize(
    ("name", "start"),
    [("halibut", {"x": 70}), ("fin-whale", {"x": 400_000}), ("mehta-singular", {"y": 60, "z": 3})],
)
def test_shadow_prices(name, start):
    case = harvest.load(name)
    prices = harvest.dynamic(case, brief=True).shadow_prices
    for state, level in start.items():
        assert prices[state] == approx(difference(case, f"states.{state}.initial", level), rel=1e-4)


def test_sensitivities_follow_ties():
    case = harvest.load("fin-whale")
    found = harvest.dynamic(case).sensitivities
    for name in ("r", "K", "c", "discount"):
        level = case.parameters[name]
        assert found.value[name] == approx(difference(case, name, level), rel=1e-4)
    effort = difference(case, "discount", 0.05, lambda result: result.long_run.efforts["E"])
    assert found.efforts["E"]["discount"] == approx(effort, rel=1e-4)


def test_sensitivities_to_limits_the_start_and_the_horizon(case_from):
    case = case_from(
        """
        [parameters]
        fleet = 60
        floor = 600
        start = 900
        years = 12
        scrap = 2
        discount_rate = 0.05
        [states.x]
        rate = "0.5*x*(1 - x/1000) - 0.01*E*x"
        initial = "start"
        [constraints]
        rising = "x >= floor + 5*t"
        [efforts.E]
        max = "fleet"
        [economics]
        discount = "discount_rate"
        profit = "(0.1*x - 20)*E"
        [dynamic]
        horizon = "years"
        salvage = "scrap*x"
        """
    )
    found = harvest.dynamic(case).sensitivities.value
    for name, level in case.parameters.items():
        assert found[name] == approx(difference(case, name, level), rel=1e-4), name
