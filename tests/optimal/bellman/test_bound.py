"""The bound as a user meets it: above every policy, close to the best, and honest where it does not apply."""

import dataclasses
import json
import math
import multiprocessing
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import harvest
from harvest.model import model_of
from harvest.optimal.bellman.bound import analysis, knots
from harvest.optimal.bellman.bound.settings import BOUND
from harvest.report.opening import opening
from harvest.study import workers
from harvest.study.run import plan

FISHERY = """
    [states.x]
    rate = "0.5*x*(1 - x) - E*x"
    initial = 0.9
    [efforts.E]
    max = 1
    [economics]
    discount = 0.1
    profit = "10*E*x - E"
"""
COMPETITORS = """
    [states.x]
    rate = "0.5*x*(1 - x - 1.5*y) - 0.5*E*x"
    initial = 0.25
    [states.y]
    rate = "0.8*y*(1 - y - 1.3*x) - 1.2*E*y"
    initial = 0.6
    [efforts.E]
    max = 1
    [economics]
    discount = 0.08
    profit = "5*E*x + 2.4*E*y - 0.5*E"
    [dynamic]
"""
GROWTH = {
    "0.5*x*(1 - x)": (lambda x: 0.5 * x * (1 - x), lambda x: 0.5 - x),
    "0.5*x*log(1/x)": (lambda x: -0.5 * x * math.log(x), lambda x: -0.5 * math.log(x) - 0.5),
    "0.5*x*(1 - x^0.6)": (lambda x: 0.5 * x * (1 - x**0.6), lambda x: 0.5 - 0.8 * x**0.6),
}


def most_rapid_approach(growth="0.5*x*(1 - x)", floor=0.0):
    """The value of FISHERY by Clark's golden rule: full effort down to the best stock, which is then held."""
    f, slope = GROWTH[growth]
    best = max(floor, brentq(lambda x: slope(x) + f(x) / x**2 / (10 - 1 / x) - 0.1, 0.11, 0.9))

    def time(x):
        return quad(lambda s: 1 / (s - f(s)), x, 0.9, epsabs=1e-13)[0]

    falling = quad(lambda x: math.exp(-0.1 * time(x)) * (10 * x - 1) / (x - f(x)), best, 0.9)[0]
    return falling + math.exp(-0.1 * time(best)) * (10 - 1 / best) * f(best) / 0.1


def upper_of(case):
    proof = analysis.prove(case)
    assert proof.check.passed
    return proof.certificate.upper


@pytest.mark.parametrize("growth", GROWTH)
@pytest.mark.parametrize(
    ("floor", "changes"), [(0, {}), (0.7, {"states.x.min": 0.7}), (0.7, {"constraints.floor": "x^2 >= 0.49"})]
)
def test_one_stock_is_bounded_within_1e_5_of_the_golden_rule(case_from, growth, floor, changes):
    upper = upper_of(case_from(FISHERY, {"states.x.rate": f"{growth} - E*x", **changes}))
    assert 0 <= upper / most_rapid_approach(growth, floor) - 1 < 1e-5


@pytest.mark.parametrize(
    "changes",
    [
        {"constraints.quota": "E*x <= 0.11"},
        {"economics.profit": "10*E*x - E - 4*E^2"},
        {"efforts.E.max": "inf", "constraints.fleet": "E <= 0.8"},
        {"states.x.rate": "0.5*x*(1 - x) - E", "economics.profit": "(10 - 1/x)*E", "efforts.E.max": 0.4},
        {"states.x.rate": "0.3*x*(x/0.2 - 1)*(1 - x) - E*x", "states.x.initial": 0.23},
    ],
    ids=["quota", "quadratic cost", "limit as a constraint", "pole", "Allee effect"],
)
def test_the_bound_and_the_collocation_meet(case_from, changes):
    result = harvest.bound(case_from(FISHERY, changes))
    assert result.status == "verified" and result.optimum <= result.upper and result.gap < 1e-5


def test_a_cycle_in_which_the_prey_all_but_vanishes_is_bounded_within_1e_2():
    """The value is what a known policy earns in a replay."""
    case = harvest.load(Path(__file__).parents[1] / "dynamic/horizon/cycles/deep-cycle.toml")
    assert 0 <= upper_of(case) / 2.0537595 - 1 < 1e-2


def drawn(seed):
    random = np.random.default_rng(seed)
    r, a, k, p, c, d, x, y = random.uniform([0.3, 0.5, 0.2, 2, 0, 0.05, 0.1, 0.1], [1, 2, 1, 9, 1, 0.3, 1, 1])
    growth = [f"{r}*x*(1 - x)", f"{r}*x*(x/{k / 3} - 1)*(1 - x)", f"{r}*x*(exp(-2*x) - 0.2)"][seed % 3]
    eat = [f"{a}*x*y/({k} + x)", f"{a}*x*y", "0", "0"][seed % 4]
    predator = f'[states.y]\nrate = "0.5*{eat} - 0.2*y - 0.3*E*y"\ninitial = {y}' * (eat != "0")
    return f"""
        [states.x]
        rate = "{growth} - {eat} - E*x"
        initial = {x}
        {predator}
        [efforts.E]
        max = 1
        [economics]
        discount = {d}
        profit = "{random.choice([p, p, -p])}*x*E - {c}*E^{random.integers(1, 3)} - {c * (seed % 2)}*x"
    """


@pytest.mark.parametrize("seed", range(12))
def test_no_bound_is_below_a_replayed_policy(case_from, monkeypatch, seed):
    """The optimum's policy, in SciPy's integrator. A coarse bound must be as true as a fine one."""
    monkeypatch.setattr(
        knots, "BOUND", dataclasses.replace(BOUND, cells=(BOUND.cells[0], BOUND.cells[1][:4]))
    )
    case = case_from(drawn(seed))
    model, discount, policy = (
        model_of(case),
        case.parameters["discount"],
        harvest.dynamic(case, brief=True).policy,
    )

    def flow(t, z):
        u = np.clip([np.interp(t, policy.t, policy.efforts["E"])], 0, 1)
        return [*model.rate(z[:-1], u), math.exp(-discount * t) * model.profit(z[:-1], u)]

    run = solve_ivp(flow, (0, 25 / discount), [*model.initial, 0], "LSODA", rtol=1e-10, atol=1e-12)
    earned, upper = run.y[-1, -1], upper_of(case)
    assert earned - 1e-8 <= upper <= earned + 0.05 * max(abs(earned), 1)


def test_two_stocks_get_the_same_bound_with_and_without_a_spare_core(case_from):
    with workers.using(2, None):
        results = harvest.run(case_from(COMPETITORS), "dynamic,bound")
    assert results.status == "verified" and 0 < results.bound.gap < 1e-3
    assert results.bound.upper == pytest.approx(upper_of(results.case), rel=1e-9)
    assert multiprocessing.active_children() == []


def test_an_interrupt_stops_the_worker(case_from, monkeypatch):
    def interrupted(*arguments, **keywords):
        assert len(multiprocessing.active_children()) == 1
        raise KeyboardInterrupt

    monkeypatch.setattr("harvest.study.run._analyse", interrupted)
    with workers.using(2, None), pytest.raises(KeyboardInterrupt):
        harvest.run(case_from(COMPETITORS))
    assert multiprocessing.active_children() == []


def test_a_lost_worker_s_job_is_done_at_home():
    with workers.using(2, None), workers.meanwhile(math.sqrt, 9) as answer:
        (worker,) = multiprocessing.active_children()
        worker.kill()
        assert answer() == 3


def test_the_opening_and_the_section_round_up(case_from):
    results = harvest.run(case_from(FISHERY), "dynamic,bound")
    data = json.loads(json.dumps(pickle.loads(pickle.dumps(results)).to_dict(), allow_nan=False))["bound"]
    assert (
        data["region"]["x"][0] == 0 and data["region"]["x"][1] >= 1 and data["grounds"].startswith("Proved")
    )
    assert results.bound.plot().axes and set(results.bound.tables()) == {"bound", "region", "checks"}
    wide = dataclasses.replace(results.bound, gap=1.201e-4, upper=13.50000001)
    line = dict(opening(dataclasses.replace(results, bound=wide))[1])["Bound"]
    assert line.startswith("No policy earns more than 0.013% above this")
    assert "above 13.500001." in wide._repr_html_()


def test_a_bound_below_the_replay_is_a_failed_check(case_from):
    case = case_from(FISHERY)
    richer = harvest.dynamic(case.with_overrides({"economics.profit": "10.01*E*x - E"}), brief=True)
    result = harvest.bound(case, dynamic=richer)
    assert result.status == "unverified" and "not below the replayed optimum" in result.message
    assert "No policy" not in result._repr_html_()


def test_a_rule_that_beats_the_optimum_is_a_new_start(case_from, monkeypatch):
    case = case_from(FISHERY)
    poor = harvest.dynamic(case.with_overrides({"efforts.E.max": 0.15}), brief=True)
    monkeypatch.setattr(
        "harvest.optimal.dynamic.analysis.dynamic", lambda _: dataclasses.replace(poor, _case=case)
    )
    results = harvest.run(case, "dynamic,bound")
    assert poor.value < 0.99 * most_rapid_approach()
    assert results.dynamic.value == pytest.approx(most_rapid_approach(), rel=1e-6)
    assert (
        "the bound's rule" in [start.guess for start in results.dynamic.starts] and results.bound.gap < 1e-5
    )


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"dynamic.horizon": 20}, "the horizon is finite"),
        ({"economics.profit": "(10 + sin(t))*E*x - E"}, "depends on t"),
        ({"efforts.E.max": "inf"}, "E has no upper limit"),
        ({"states.x.rate": "0.05*x - E*x"}, "no bounded region"),
        ({"economics.profit": "E/x"}, "could not be bounded"),
        ({"constraints.floor": "x >= 2"}, "cannot be met"),
        ({f"states.{name}": {"rate": f"x - {name}", "initial": 1} for name in "abc"}, "more than 3 states"),
    ],
)
def test_where_it_does_not_apply_it_says_so_and_that_is_no_failure(case_from, changes, reason):
    results = harvest.run(case_from(FISHERY + "[bound]", changes), "bound")
    assert (results.status, results.bound.upper, results.bound.gap) == ("verified", None, None)
    assert re.fullmatch(f"No bound is given, since [^.]*{reason}[^.]*\\.", opening(results)[0])


def test_it_follows_the_optimum_for_two_states_and_is_asked_for_with_three(case_from):
    third = COMPETITORS + '[states.z]\nrate = "x - z"\ninitial = 1\n'
    texts = [COMPETITORS, third, third + "[bound]"]
    assert ["bound" in plan(case_from(text))[None][1] for text in texts] == [True, False, True]


def test_a_printed_value_agrees_if_it_lies_between_the_optimum_and_the_bound(case_from):
    value = most_rapid_approach()
    row = '[[published]]\nat = "bound"\nquantity = "upper"\nprinted = "{}"\n'
    rows = "".join(row.format(text) for text in (f"{value:.9f}", f"{value:.2f}", "13.1", "13.9"))
    verdicts = [row.verdict for row in harvest.compare(case_from(FISHERY + rows)).rows]
    assert verdicts == ["agrees", "agrees", "differs", "differs"]


def test_a_case_s_own_bound_and_upper_keep_their_meaning(case_from):
    text = re.sub(r"\bE\b", "bound", FISHERY) + "[parameters]\nupper = 7\n"
    case = case_from(
        text + '[[published]]\nat = "bound"\nquantity = "upper"\nprinted = "7.0"', {"bound.max": 2}
    )
    assert model_of(case).u_max == [2] and model_of(case.with_overrides({"bound": 0.5})).held == [0.5]
    assert harvest.compare(case).rows[0].computed == 7


def test_an_optimum_above_the_bound_is_not_verified(case_from, monkeypatch):
    case = case_from(FISHERY)
    found = harvest.dynamic(case)
    inflated = dataclasses.replace(found, value=1.01 * found.value, replayed_value=1.01 * found.value)
    monkeypatch.setattr("harvest.optimal.dynamic.analysis.dynamic", lambda _: inflated)
    results = harvest.run(case, "dynamic,bound")
    assert (found.status, results.dynamic.status) == ("verified", "unverified")
    assert results.bound.status == "unverified" and opening(results)[0].startswith("Unverified.")
