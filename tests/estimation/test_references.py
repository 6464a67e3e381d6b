"""Public series against fits made with two other optimisers. The series are not ours to commit."""

from pathlib import Path

import numpy as np
import pytest

from harvest.estimation import unknown
from harvest.estimation.mesh import Mesh
from harvest.estimation.problem import Problem
from harvest.estimation.records import records_of
from harvest.estimation.solver import Programme
from harvest.estimation.starts import Starts
from harvest.estimation.transcription import Transcription

DATA = Path(__file__).parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the public series are absent")

MODELS = {  # the law, the catch and the index's timing
    "discrete": ('next = "x + r*x*(1 - x/K) - E"', "E", "start"),
    "start": ('rate = "r*x*(1 - x/K) - E"', "E", "start"),
    "aspic": ('rate = "r*x*(1 - x/K) - q*E*x"', "q*E*x", "mean"),
}


@pytest.mark.parametrize(
    ("series", "model", "first", "r", "capacity", "msy", "nll"),
    [
        ("albacore", "discrete", None, 0.3197243, 243.3664, (15.464, 21.165), -18.055545),
        ("albacore", "aspic", 293.1258, 0.363579, 222.446, (), -19.548953),
        ("yellowfin", "start", None, 0.2927351, 1761735, (None, 189660), -7.873520),
        ("yellowfin", "discrete", 2258194, 0.2348641, 2107124, (None, None), -7.934055),
        # The limit as K grows, by the closed form of dB/dt = rB − C.
        ("flounder", "start", 8.7502, 0.2528584, None, (2.1458, None), 15.971835),
    ],
)
def test_a_reference_fit(case_from, write, profiled, series, model, first, r, capacity, msy, nll):
    """In units a millionfold from those of the first values."""
    rows, (law, catch, timing) = (
        np.genfromtxt(DATA / f"{series}.csv", delimiter=",", names=True),
        MODELS[model],
    )
    write("data.csv", catch=1e6 * rows["catch"], index=1e-3 * rows["index"])
    case = case_from(f"""
        parameters = {{ r = 3, K = 1000, q = 0.01 }}
        states.x = {{ {law}, initial = "K" }}
        efforts.E.catch = "{catch}"
        [fit]
        data = "data.csv"
        estimate = {["r", "K", "q", *["x.initial"] * bool(first)]}
        catches.E = "catch"
        series.index = {{ equals = "q*x", timing = "{timing}" }}
    """)
    _, intervals, checks = profiled(case)
    values, found = intervals.problem.values(intervals.best.w), intervals.estimate(("msy", ""))
    assert all(check.passed for check in checks)
    assert intervals.best.value == pytest.approx(nll, abs=1e-6)
    assert values["r"] == pytest.approx(r, rel=1e-4)
    assert values["K"] / 1e6 == pytest.approx(capacity, rel=1e-4) if capacity else not found.attained
    assert values.get("x.initial") == (first and pytest.approx(1e6 * first, rel=1e-4))
    assert [found.low, found.high][: len(msy)] == [end and pytest.approx(1e6 * end, rel=2e-3) for end in msy]
    assert unknown.judge(intervals).identified == (series == "albacore")


def test_the_lynx_and_the_hare_from_values_ten_times_off(case_from):
    case = case_from(f"""
        parameters = {{ a = 5.4, b = 0.0027, g = 0.08, d = 0.237 }}
        states.u = {{ rate = "(a - b*v)*u", initial = 346 }}
        states.v = {{ rate = "(d*u - g)*v", initial = 0.58 }}
        [fit]
        data = '{DATA / "lynx-hare.csv"}'
        estimate = ["a", "b", "g", "d", "u.initial", "v.initial"]
        series = {{ hare.equals = "u", lynx.equals = "v" }}
    """)
    problem = Problem(case, records_of(case))
    with np.errstate(all="ignore"):
        best = Starts(Programme(Transcription(Mesh(problem, np.arange(0, 20.1, 0.5))))).search()[0]
    assert best.value == pytest.approx(-4.145145, abs=1e-6)
    expected = [0.5400139, 0.02715611, 0.7965988, 0.02370204, 34.59916, 5.843737]
    assert [*problem.values(best.w).values()] == pytest.approx(expected, rel=1e-4)
