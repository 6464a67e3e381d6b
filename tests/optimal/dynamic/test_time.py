"""Jumps in time, free horizons and impulses, mostly in one Gordon–Schaefer fishery."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad

import harvest

GOLDEN = 25 * (1.1 + np.sqrt(1.21 + 0.16))  # Clark (1976), equation 2.24


@pytest.fixture
def solved(fishery):
    def run(extra="", *, brief=True, profit="(0.1*x - 2)*E", **parts):
        parts = {"rate": "0.5*x*(1 - x/100) - 0.01*E*x", "start": 100, "limit": "max = 80"} | parts
        result = harvest.dynamic(fishery(extra, profit=profit, **parts), brief=brief)
        assert result.status == "verified", result.message
        return result

    return run


def rent(low, high):
    """Of fishing the stock down in an instant."""
    return quad(lambda x: 10 - 200 / x, low, high)[0]


def sustained(x):
    return (10 - 200 / x) * 0.5 * x * (1 - x / 100)


@pytest.mark.parametrize(
    ("extra", "profit", "value"),  # by quadrature over exact arcs
    [
        ('final = { x = ">= 40" }', "(0.1*x - 2)*E", 1337.544782),
        ("", "(if(t < 8, 0.1, 0.15)*x - 2)*E", 1836.305746),
        ('[constraints]\nfloor = "x >= 30 + 50*exp(-((t - 7.3)/0.5)^2)"', "(0.1*x - 2)*E", 1326.429741),
    ],
)
def test_twenty_years(solved, extra, profit, value):
    assert solved(f"[dynamic]\nhorizon = 20\n{extra}", profit=profit).value == approx(value, rel=1e-8)


def test_a_final_inequality_that_is_slack_changes_nothing(solved):
    plain, loose = (solved(f"[dynamic]\nhorizon = 20\n{end}") for end in ("", 'final = { x = "<= 90" }'))
    assert loose.value == approx(plain.value, rel=1e-8)


@pytest.mark.parametrize(
    "rule",
    ['{ holds = "x >= 70", when = "t >= 10" }', '"x >= if(t < 10, 1, 70)"', '"x >= if(t <= 10, 1, 70)"'],
)
def test_a_deadline_is_met_at_its_very_time(solved, kinds, rule):
    result = solved(f"[constraints]\nrebuilt = {rule}\n[dynamic]\nhorizon = 20")
    assert kinds(result) == ["max", "singular", "min", "constrained"]
    closure, floor = result.arcs["E"][2:]
    assert floor.start == 10
    assert 10 - closure.start == approx(2 * np.log(70 / 30 * (100 - GOLDEN) / GOLDEN), rel=1e-6)


def test_moving_a_jump_has_its_effect_on_the_value(solved):
    def with_step(time, **options):
        extra = f"[parameters.when_it_rises]\nvalue = {time}\n[dynamic]\nhorizon = 20"
        return solved(extra, profit="(if(t < when_it_rises, 0.1, 0.15)*x - 2)*E", **options)

    slope = (with_step(8.01).value - with_step(7.99).value) / 0.02
    assert with_step(8, brief=False).sensitivities.value["when_it_rises"] == approx(slope, rel=1e-5)


@pytest.mark.parametrize("holds", ["E == 0", "E <= 0", "E*x == 0"])
def test_a_closed_season(solved, holds):
    result = solved(
        f'[constraints]\nseason = {{ holds = "{holds}", when = "mod(t, 1) >= 0.5" }}\n[dynamic]\nhorizon = 5'
    )
    assert result.value == approx(689.700, abs=5e-4)  # by shooting
    closures = [(arc.start, arc.end) for arc in result.arcs["E"] if arc.constraint == "season"]
    assert closures == [(year + 0.5, year + 1) for year in range(5)]


def test_seasons_for_ever_are_solved_for_one_turn(replay):
    def run(**overrides):
        return harvest.dynamic(harvest.load("closed-season", overrides), brief=bool(overrides))

    result, patient = run(), run(discount=0.002)
    assert (result.status, patient.status, result.long_run.period) == ("verified", "verified", approx(1))
    assert patient.path.t[-1] < 1.2 * result.path.t[-1] < 100
    earned, _ = replay(
        result,
        lambda t, x, e: [0.5 * x * (1 - x / 100) - 0.01 * e * x],
        lambda t, x, e: (0.1 * x - 2) * e,
        100,
        0.05,
    )
    assert result.value == approx(earned, rel=1e-7) == approx(1878.3, abs=0.05)
    for name, level in (("closes", 0.5), ("discount", 0.05)):
        slope = (run(**{name: 1.001 * level}).value - run(**{name: 0.999 * level}).value) / (0.002 * level)
        assert result.sensitivities.value[name] == approx(slope, rel=1e-4)


def test_the_life_of_a_mine_with_a_fixed_cost(solved):
    parts = {"rate": "-E", "profit": "10*E - E^2 - 4", "start": 30, "limit": "", "discount": 0.1}
    result = solved('[dynamic]\nhorizon = "free"\nfinal = { x = 0 }', **parts)
    assert (result.value, result.horizon) == approx((109.497985, 9.732994), rel=1e-7)  # closed form
    assert result.arcs["E"][-1].last == approx(2, rel=1e-5)  # where average profit is greatest


def test_a_mine_with_no_fixed_cost_ends_when_it_is_empty(solved):
    result = solved('[dynamic]\nhorizon = "free"', rate="-E", profit="10*E - 0.5*E^2", limit="")
    assert (result.value, result.horizon) == (approx(487.609535, rel=1e-8), approx(23.96581, rel=1e-4))


def test_the_least_time_to_rebuild(solved, kinds):
    result = solved('[dynamic]\nhorizon = "free"\nfinal = { x = ">= 70" }', profit="-1", start=10, discount=0)
    assert (result.horizon, kinds(result)) == (approx(2 * np.log(21), rel=1e-8), ["min"])


def test_a_fishery_that_pays_is_never_ended(solved):
    result = solved('[dynamic]\nhorizon = "free"', start=GOLDEN)
    assert (result.horizon, result.value) == (None, approx(sustained(GOLDEN) / 0.05, rel=1e-7))


def test_what_never_pays_has_no_best_horizon(fishery):
    result = harvest.dynamic(fishery('[dynamic]\nhorizon = "free"', profit="-1 - E"))
    assert result.status == "failed"
    assert "the sooner it ends the better" in result.message


def test_an_instant_fish_down(solved, kinds):
    result = solved(limit="")
    impulse = result.arcs["E"][0]
    assert (kinds(result), impulse.start, impulse.end) == (["impulse", "singular"], 0, 0)
    assert (impulse.takes["x"], impulse.amount) == approx(
        (100 - GOLDEN, 100 * np.log(100 / GOLDEN)), rel=1e-6
    )
    assert result.value == approx(rent(GOLDEN, 100) + sustained(GOLDEN) / 0.05, rel=1e-8)
    assert result.policy.efforts["E"] == approx(50 - GOLDEN / 2, rel=1e-4)
    assert result.path.states["x"][:2] == approx([100, GOLDEN], rel=1e-6)


@pytest.mark.parametrize(("final", "left"), [("", 20), ('final = { x = ">= 40" }', 40)])
def test_a_last_impulse_takes_what_still_pays(solved, final, left):
    result, fade = solved(f"[dynamic]\nhorizon = 20\n{final}", limit=""), np.exp(-1)
    value = rent(GOLDEN, 100) + sustained(GOLDEN) * (1 - fade) / 0.05 + fade * rent(left, GOLDEN)
    assert result.value == approx(value, rel=1e-8)
    assert [impulse.t for impulse in result.policy.impulses] == [0, 20]
    assert result.path.states["x"][-1] == approx(left, rel=1e-6)


def test_seasons_that_begin_later_split_no_arc_before_then(solved, kinds):
    result = solved('[constraints]\nseason = { holds = "E == 0", when = "mod(t, 1) >= 0.5 and t > 3" }')
    assert kinds(result)[:4] == ["max", "singular", "max", "constrained"]
    assert (result.arcs["E"][3].start, result.long_run.period) == (3.5, approx(1))
