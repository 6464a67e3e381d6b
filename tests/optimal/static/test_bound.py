"""The bound against closed forms and brute force, and what is said of it."""

import numpy as np
import pytest
from pytest import approx

import harvest
from harvest.model.model import model_of
from harvest.optimal.static import branch
from harvest.optimal.static.analysis import optimum, searched

PAIR = """
[parameters]
w = 0.005
[states]
x = {{ rate = "x*(1 - x) - E1*x - 0.2*x*y", initial = 0.5 }}
y = {{ rate = "0.6*y*(1 - y) + 0.1*x*y - E2*y", initial = 0.5 }}
[efforts]
E1 = {{ max = 1 }}
E2 = {{ max = 1 }}
[economics]
profit = "5*E1*x + 4*E2*y - 0.5*(E1 + E2) + {peaks}"
[static]
"""
NARROW = PAIR.format(peaks="0.7*exp(-((x - 0.72)^2 + (y - 0.8)^2)/w^2)")
# Rates without the harvest, which is E1*x and E2*y. So the efforts that hold any state are known.
COMMUNITIES = {
    "competitors": ("x*(1 - x) - 0.4*x*y", "0.6*y*(1 - y) - 0.3*x*y"),
    "cycles": ("x*(1 - x) - x*y/(0.2 + x)", "x*y/(0.2 + x) - 0.1*y"),
    "Allee": ("4*x*(x - 0.2)*(1 - x) - 0.1*x*y", "-y*log(y) + 0.1*x*y"),
    "patches": ("x*(1 - x) + 0.3*(y - x)", "y*(1 - y^1.5) + 0.3*(x - y)"),
    "kinks": ("x*(1 - x) - y*min(x, 0.3)", "2*y*min(x, 0.3) - 0.4*y^2"),
    "Ivlev": ("x*(1 - x) - 0.5*y*(1 - exp(-3*x))", "y*(1 - exp(-3*x)) - 0.2*y"),
}


def brute_force(case, points):
    """The profit at each of some states, or NaN where no allowed efforts make it a stable equilibrium."""
    model, step = model_of(case), 1e-6 * np.eye(2)
    u = model.rate(points, [0, 0]) / points
    slopes = np.stack([model.rate(points + h, u) - model.rate(points - h, u) for h in step], axis=-1) / 2e-6
    stable = np.linalg.eigvals(slopes).real.max(axis=1) < -1e-6
    allowed = ((u >= 0) & (u <= 1)).all(axis=1) & (model.slack(points, u) >= 0).all(axis=1)
    return np.where(stable & allowed, model.profit(points, u), np.nan)


@pytest.mark.parametrize("seed", range(12))
def test_no_bound_is_below_a_stable_equilibrium_however_narrow_its_peak(case_from, seed):
    rng, (f, g) = np.random.default_rng(seed), list(COMMUNITIES.values())[seed % len(COMMUNITIES)]
    rules = {"states.x.rate": f"{f} - E1*x", "states.y.rate": f"{g} - E2*y"}
    rules |= {"static.coexist": seed % 4 != 1, "constraints.cap": f"E1 + E2 <= {rng.uniform(0.6, 1.5)}"}
    points = rng.uniform(0.01, 1, (20_000, 2))
    usable = np.isfinite(brute_force(case_from(PAIR.format(peaks=0), rules), points))
    # Two peaks at stable equilibria, and a higher one where there is none.
    places = np.vstack([rng.choice(points[usable], 2), rng.choice(points[~usable], 1)])
    sizes = zip([*rng.uniform(2, 3, 2), 5], 10 ** rng.uniform(-4, -2.5, 3), places, strict=True)
    peaks = " + ".join(f"{h}*exp(-((x - {x})^2 + (y - {y})^2)/{w}^2)" for h, w, (x, y) in sizes)
    case = case_from(PAIR.format(peaks=peaks), rules)
    search = searched(model_of(case))
    search.prove()
    most = np.nanmax(brute_force(case, np.vstack([points, places])))
    assert most > 1.5  # more than any earns without a peak
    assert search.bound.closed
    assert search.bound.upper >= most
    assert search.best.profit >= most * (1 - 1e-6)


@pytest.mark.parametrize("sharp", [False, True])
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("pratama", {}),
        ("pratama", {"static.coexist": False, "efforts.E2.max": 3}),
        ("mehta", {}),
        ("fin-whale", {"efforts.E.max": np.inf}),
    ],
)
def test_the_optimum_itself_is_never_cut_away(monkeypatch, name, changes, sharp):
    """Asked to rule out a little less than a known equilibrium earns, the bound must stay open."""
    search = searched(model_of(harvest.load(name, changes)))
    profit = search.best.profit
    monkeypatch.setattr(branch, "_WORK", 8e6)
    with np.errstate(all="ignore"):
        least = profit - 1e-7 * abs(profit)
        bound = branch.branch_and_bound(search.problems[0], search.coexist, sharp, lambda *_: least)
    assert not bound.closed
    assert bound.upper >= profit - 1e-9 * abs(profit)


def test_a_row_that_says_nothing_cuts_nothing(case_from):
    """Nothing depends on the third effort, so all its slopes are zero."""
    search = searched(model_of(case_from(NARROW.replace("[economics]", "idle = { max = 1 }\n[economics]"))))
    assert search.prove()
    assert search.best.profit == approx(1.59046374, abs=1e-8)


def test_a_narrow_peak_is_found_and_proved_the_best(case_from):
    results = harvest.run(case_from(NARROW), only="static")
    found = results.static
    assert (found.status, found.bound.closed, found.bound.everywhere) == ("verified", True, True)
    assert found.profit == approx(1.59046374, abs=1e-8)  # by a dense scan of the efforts
    assert found.to_dict()["bound"]["gap"] == approx(1e-6 * found.profit)
    assert "does better by more than 0.0001%, at any allowed effort." in " ".join(repr(results).split())


def test_a_peak_that_cannot_be_climbed_leaves_the_answer_unverified(case_from, monkeypatch):
    search = searched(model_of(case_from(NARROW)))
    monkeypatch.setattr(search, "_climb", lambda *_: None)
    search.prove()
    found = optimum(search)
    assert (found.status, found.profit) == ("unverified", approx(1.59046374, rel=1e-5))


def test_a_bound_that_stays_open_changes_only_the_words(fishery, monkeypatch):
    monkeypatch.setattr(branch, "_WORK", 2e5)
    results = harvest.run(fishery(), only="static")
    assert (results.status, results.static.bound.closed) == ("verified", False)
    assert results.static.bound.upper > 800
    assert "was found to do better" in " ".join(repr(results).split())


def test_a_region_short_of_everywhere_is_said(case_from):
    """Two patches feed one another, and at infinity intervals cannot tell that crowding wins."""
    f, g = COMMUNITIES["patches"]
    rates = {"states.x.rate": f"{f} - E1*x", "states.y.rate": f"{g} - E2*y"}
    results = harvest.run(case_from(PAIR.format(peaks=0), rates), only="static")
    bound = results.static.bound
    assert (bound.closed, bound.everywhere, bound.region["x"][1]) == (True, False, 1e6)
    assert "to 1,000,000" in " ".join(repr(results).split())


def test_a_limit_that_hides_a_richer_peak_is_named_though_it_does_not_bind(case_from):
    results = harvest.run(case_from(NARROW, {"states.y.max": 0.75}), only="static")
    assert results.static.binding == ()
    assert "and meets the constraints does better" in " ".join(repr(results).split())


def test_a_sweep_bounds_every_point_once_one_shows_a_hidden_peak(case_from):
    found = harvest.sweep(case_from(NARROW), {"w": [0.004, 0.005, 0.006]}, jobs=1)
    assert (found.status, found.bounded) == ("verified", True)
    assert [row["profit"] for row in found.rows] == approx([1.59046] * 3, abs=1e-4)


def test_any_other_sweep_says_what_it_can_miss(fishery):
    found = harvest.sweep(case := fishery(), {"p": [9, 10]}, jobs=1)
    assert not found.bounded
    assert "can miss a narrow peak" in " ".join(repr(harvest.Results(case=case, sweep=found)).split())


def test_a_narrow_peak_of_growth_sets_the_maximum_sustainable_yield(fishery):
    """The catch at rest is the growth: 80 at x = 800 without the peak, and 125 at the logistic's top."""
    rate = "r*x*(1 - x/K + 0.2*exp(-((x - 800)/0.05)^2)) - q*E*x"
    effort = 'max = 100\ncatch = { x = "q*E*x" }\nrevenue = "p*q*E*x"\ncost = "c*E"'
    points = harvest.appraise(fishery(rate, effort)).to_dict()["reference_points"]
    assert next(point for point in points if point["name"] == "MSY")["state"]["x"] == approx(800, abs=0.01)
