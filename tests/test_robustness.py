"""A slice of benchmarks/robustness, and proof that its brute force can find fault."""

import copy
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

import harvest
from benchmarks.robustness.brute_dynamic import refute_dynamic
from benchmarks.robustness.brute_global import HOLDS, follow, programmed_value, refute_global
from benchmarks.robustness.brute_policies import refute_policies
from benchmarks.robustness.brute_reference import refute_failure, refute_points
from benchmarks.robustness.brute_safety import refute_safety
from benchmarks.robustness.brute_static import best_equilibrium, refute_static
from benchmarks.robustness.brute_textbook import refute_textbook
from benchmarks.robustness.fishery import Fishery, Fleet, Stock
from benchmarks.robustness.generate import generate
from benchmarks.robustness.generate_awkward import generate_awkward
from benchmarks.robustness.generate_global import FAMILIES, generate_global
from benchmarks.robustness.generate_textbook import Problem, Rule
from benchmarks.robustness.trial import trial
from harvest.model.model import model_of

# Gordon–Schaefer with r = K = q = p = 1, c = 0.2 and discount 0.2, from an unfished stock.
SCHAEFER = Fishery(
    seed=0,
    tempo=1,
    discount=0.2,
    income=1,
    stocks={"x": Stock(1, 1, "x*(1 - x) - E*x")},
    fleets={"E": Fleet(2, {"x": "E*x"}, "E*x", "0.2*E")},
)


def held(effort, **changes):
    return {
        "efforts": {"E": effort},
        "state": {"x": 1 - effort},
        "profit": effort * (0.8 - effort),
        **changes,
    }


def fished_down_to(stock):
    """Full effort, under which x = 1/(2 exp(t) - 1), and then the effort that holds the stock."""
    switch, effort = math.log((1 / stock + 1) / 2), 1 - stock
    first = quad(lambda t: math.exp(-0.2 * t) * 2 * (1 / (2 * math.exp(t) - 1) - 0.2), 0, switch)[0]
    value = first + math.exp(-0.2 * switch) * effort * (stock - 0.2) / 0.2
    return {
        "value": value,
        "policy": {"t": [0, switch, switch, 90], "efforts": {"E": [2, 2, effort, effort]}},
    }


def test_static_brute_force_passes_the_closed_form_and_nothing_else():
    assert best_equilibrium(SCHAEFER).profit == pytest.approx(0.16, rel=1e-9)
    assert refute_static(SCHAEFER, held(0.4)) is None
    assert "beaten" in refute_static(SCHAEFER, held(0.401))
    assert "earns" in refute_static(SCHAEFER, held(0.4, profit=0.17))
    assert "no equilibrium" in refute_static(SCHAEFER, held(0.4, state={"x": 0.7}))


def test_dynamic_brute_force_passes_the_closed_form_and_nothing_else():
    golden = (1 + math.sqrt(1 + 8 * 0.2 * 0.2)) / 4  # Clark's golden rule
    assert refute_dynamic(SCHAEFER, fished_down_to(golden)) is None
    assert "beaten" in refute_dynamic(SCHAEFER, fished_down_to(1.03 * golden))
    assert "earns" in refute_dynamic(SCHAEFER, {**fished_down_to(golden), "value": 1.0})


@pytest.mark.parametrize("seed", range(10, 20))
def test_the_case_file_and_the_numpy_model_are_the_same(case_from, seed):
    fishery = generate(seed)
    assert fishery.toml() == generate(seed).toml()
    case = case_from(fishery.toml())
    assert (len(case.states), case.warnings) == (seed % 5 + 1, ())
    model, x, u = model_of(case), fishery.initial, 0.3 * fishery.limits
    assert [*model.rate(x, u), model.profit(x, u)] == pytest.approx(fishery.flows(x, u), rel=1e-9, abs=0)


@pytest.mark.parametrize("analysis", ["static", "dynamic"])
@pytest.mark.parametrize("seed", range(5))
def test_generated_models_end_verified_and_unbeaten(tmp_path, seed, analysis):
    result = trial(seed, analysis, tmp_path)
    assert result.outcome == "verified", result.message


# The same with a current effort of 0.6, and a floor of 0.7 that holds only for a moment at t = 2.
FLOORED = replace(
    SCHAEFER,
    horizon=10,
    fleets={"E": Fleet(2, {"x": "E*x"}, "E*x", "0.2*E", value=0.6)},
    constraints={"floor": ("x", "0.01 + 0.69*exp(-((t - 2)/0.001)^2)")},
    moments=[(2, 0.001)],
)
QUOTA = replace(
    SCHAEFER, stocks={"x": Stock(1, 1, "x*(1 - x) - E")}, fleets={"E": Fleet(1, {"x": "E"}, "E", "0*E")}
)


@pytest.fixture
def answer(case_from):
    """Harvest's answer, and a function that gives it with one record changed."""

    def solve(function, fishery):
        found = function(case_from(fishery.toml())).to_dict()

        def spoilt(*keys, **changes):
            record = copied = copy.deepcopy(found)
            for key in keys:
                record = record[key]
            record.update(changes)
            return copied

        return found, spoilt

    with np.errstate(all="ignore"):
        yield solve


def test_the_audit_of_policies_finds_each_fault(answer):
    found, spoilt = answer(harvest.appraise, FLOORED)
    assert refute_policies(FLOORED, found) is None
    nothing = {"efforts": {"E": 0}, "value": 0, "gain": None, "lowest": {"x": 1}}
    faults = {
        "is called feasible": spoilt("policies", 0, feasible=True),
        "first breaks a limit": spoilt("policies", 0, breaks={"constraints.floor": 2.1}),
        "is called infeasible": spoilt("policies", 1, feasible=False),
        "earns": spoilt("policies", 0, value=0.5),
        "takes the stocks down": spoilt("policies", 0, lowest={"x": 0.5}),
        "does not gain": spoilt("policies", 1, gain=1.0),
        "is beaten": spoilt("policies", 4, **nothing),
        "no constant effort": spoilt("policies", 4, efforts={}, value=None, gain=None),
    }
    for words, wrong in faults.items():
        assert words in refute_policies(FLOORED, wrong)


def test_the_audit_of_reference_points_finds_each_fault(answer):
    found, spoilt = answer(harvest.appraise, SCHAEFER)
    assert refute_points(SCHAEFER, found) is None

    def moved(index, effort):
        point = held(effort)
        return spoilt("reference_points", index, **point, rent=point["profit"], catch=effort * (1 - effort))

    faults = [
        ("no equilibrium", spoilt("reference_points", 0, state={"x": 0.9})),
        ("is not unstable", spoilt("reference_points", 0, stability="unstable")),
        ("not where the stocks go", spoilt("reference_points", 1, state={"x": 0.0})),
        ("catches", spoilt("reference_points", 2, catch=0.3)),
        ("beaten", moved(2, 0.49)),
        ("beaten", moved(3, 0.41)),
        ("finds no optimum", spoilt("reference_points", 3, state={})),
        ("golden rule", moved(4, 0.5)),
        ("a rent of", moved(5, 0.7)),
        ("is missing", spoilt("reference_points", 5, state={})),
        ("golden rule", spoilt("taxes", 1, shadow_prices={"x": 0.6})),
        ("landing tax", spoilt("taxes", 1, landing={"E": 0.6})),
    ]
    for words, wrong in faults:
        assert words in refute_points(SCHAEFER, wrong)


def test_the_audit_of_safety_finds_each_fault(answer):
    found, spoilt = answer(harvest.static, SCHAEFER)
    first = ("safety", "tipping_points", 0)
    assert refute_safety(SCHAEFER, found) is None
    assert "holds to" in refute_safety(SCHAEFER, spoilt(*first, value=0.99, distance=0.59))
    assert "holds to" in refute_safety(SCHAEFER, spoilt(*first, value=1.01, distance=0.61))
    assert "holds to" in refute_safety(SCHAEFER, spoilt("safety", tipping_points=[]))
    assert "is no fall" in refute_safety(SCHAEFER, spoilt(*first, direction="fall"))
    assert "fades" in refute_safety(SCHAEFER, spoilt("safety", recovery_time=1.6))
    found, spoilt = answer(harvest.static, QUOTA)
    assert refute_safety(QUOTA, found) is None
    assert "the opposite" in refute_safety(QUOTA, spoilt(*first, direction="fall"))


def test_a_failure_stands_only_where_brute_force_finds_nothing():
    failure = {"message": "none was found"}
    assert "finds no optimum" in refute_failure(SCHAEFER, failure)
    assert refute_failure(replace(SCHAEFER, constraints={"floor": ("x", "1.1")}), failure) is None


def test_the_awkward_models_have_every_feature():
    features = {name for seed in range(60) for name in generate_awkward(seed).features}
    assert {"quota", "least stock", "most stock", "brief floor", "seasons", "heavy mortality"} <= features


@pytest.mark.parametrize("analysis", ["safety", "economics"])
def test_the_statements_about_a_generated_model_stand(tmp_path, analysis):
    result = trial(9, analysis, tmp_path)
    assert result.outcome == "verified", result.message


def test_a_cycles_averages_are_audited():
    """The stocks go round a circle about (2, 2), once in every 2π."""
    growth = "(1 - (x - 2)^2 - (y - 2)^2)"
    stocks = {"x": f"{growth}*(x - 2) - (y - 2)", "y": f"{growth}*(y - 2) + (x - 2)"}
    fishery = replace(SCHAEFER, stocks={name: Stock(2, 2.5, rate) for name, rate in stocks.items()})

    def judged(**changes):
        point = {"name": "no harvest", "stability": "cycle", "efforts": {"E": 0}, "rent": 0.0}
        point |= {"state": {"x": 2, "y": 2}, "period": 2 * math.pi, **changes}
        return refute_points(fishery, {"reference_points": [point], "taxes": []})

    assert judged() is None
    assert "no cycle" in judged(period=6.2) and "averages" in judged(state={"x": 2.02, "y": 2})


def test_following_a_rule_earns_its_closed_form_unless_it_breaks_a_floor():
    def full(*_):
        return SCHAEFER.limits

    earned = quad(lambda t: math.exp(-0.2 * t) * 2 * (1 / (2 * math.exp(t) - 1) - 0.2), 0, 2)[0]
    assert follow(SCHAEFER, full, 0.5, 4).value == pytest.approx(earned, rel=1e-8)
    assert follow(replace(SCHAEFER, constraints={"floor": ("x", "0.1")}), full, 0.5, 4).value == -math.inf


@pytest.mark.parametrize("floor", [0, 0.7])
def test_the_programme_comes_close_to_the_closed_form_from_below(floor):
    fishery = replace(SCHAEFER, constraints={"floor": ("x", repr(floor))} if floor else {})
    best = fished_down_to(max(floor, (1 + math.sqrt(1 + 8 * 0.2 * 0.2)) / 4))
    # A switch inside a step costs in the order of the square of the step, here about 2e-3 at the floor.
    assert (1 - HOLDS[-1] ** 2 / 4) * best["value"] < programmed_value(fishery) <= best["value"]
    assert refute_global(fishery, best) is None


def test_the_programme_empties_a_free_stock_before_a_finite_horizon():
    # With no growth and no cost, full effort throughout is best.
    mine = replace(
        SCHAEFER, horizon=1, stocks={"x": Stock(1, 1, "-E*x")}, fleets={"E": Fleet(2, {}, "E*x", "0*E")}
    )
    assert programmed_value(mine) == pytest.approx(2 * (1 - math.exp(-2.2)) / 2.2, rel=1e-8)


def test_the_programme_refutes_a_steady_state_that_a_cycle_beats():
    # The best path to a steady state meets every necessary condition, and earns 42.148793.
    eaten = "x*y/(0.36 + x)"
    stocks = {"x": Stock(1, 0.6, f"x*(1 - x) - {eaten} - E*x"), "y": Stock(1, 0.3, f"0.6*{eaten} - 0.25*y")}
    fishery = Fishery(0, 1, 0.02, income=10, stocks=stocks, fleets={"E": Fleet(1, {}, "10*E*x", "E")})
    assert "beaten" in refute_global(fishery, {"value": 42.148793})


def test_half_of_the_global_models_are_hard(case_from):
    drawn = [generate_global(seed) for seed in range(30)]
    assert [fishery.features[0] in FAMILIES for fishery in drawn] == [True, False] * 15
    assert {fishery.features[0] for fishery in drawn[::2]} > {"Allee effect", "predator-prey cycle"}
    assert {len(case_from(fishery.toml()).states) for fishery in drawn} == {1, 2, 3}


def test_a_global_model_ends_verified_and_unbeaten(tmp_path):
    result = trial(0, "global", tmp_path)
    assert result.outcome == "verified", result.message


def test_the_textbook_judge_passes_the_closed_form_and_nothing_else():
    def judged(stock, rules=(), **changes):
        answer = {"horizon": None, "replay": "open loop", **fished_down_to(stock), **changes}
        answer["policy"]["impulses"] = []
        return refute_textbook(Problem(**vars(copy.deepcopy(SCHAEFER)), rules=dict(rules)), answer)

    golden = (1 + math.sqrt(1 + 8 * 0.2 * 0.2)) / 4
    assert judged(golden) is None
    assert "beaten" in judged(1.05 * golden)
    assert "earns" in judged(golden, value=1.0)
    assert "breaks" in judged(golden, {"deadline": Rule("x", "0.6", 1, "t >= 5")})


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(345, id="a deadline whose multiplier is a lump"),
        pytest.param(383, id="an impulse at the horizon"),
        pytest.param(393, id="a budget that an effort never quite stops drawing on"),
        pytest.param(437, id="an effort with no max, long after a step in the price"),
    ],
)
def test_a_textbook_model_ends_verified_and_unbeaten(tmp_path, seed):
    result = trial(seed, "textbook", tmp_path)
    assert result.outcome == "verified", result.message
