import pytest

import harvest
from harvest.cli import execute
from harvest.study.run import plan

SCHAEFER = 'model = "schaefer"\n'
SEASONAL = SCHAEFER + 'states.x.rate = "growth - 0.1*x*max(0, sin(2*pi*t)) - q*E*x"\n'


@pytest.mark.parametrize(
    ("text", "analysis", "cause"),
    [
        (SCHAEFER + "simulate.until = 1e300", harvest.simulate, r":2: simulate.until: 1e\+300 is above"),
        (SCHAEFER + "simulate.until = 1e-300", harvest.simulate, ":2: simulate.until: 1e-300 is below"),
        (SEASONAL + "simulate.until = 1e6", harvest.simulate, ":3: simulate.until: .* seasons"),
        (SCHAEFER + "dynamic.horizon = 1e300", harvest.dynamic, ':2: dynamic.horizon: .* "infinite"'),
        (SCHAEFER + "dynamic.horizon = 1e-300", harvest.dynamic, "below the limit"),
        (SCHAEFER + "dynamic.horizon = 1e300\neconomics.discount = 0", harvest.appraise, "time scale"),
        (SEASONAL + "dynamic.horizon = 1e6\neconomics.discount = 0", harvest.dynamic, "seasons"),
        (
            SEASONAL + "economics.discount = 1e-6\n[dynamic]",
            harvest.dynamic,
            ":3: economics.discount: .* seasons",
        ),
    ],
)
def test_a_length_beyond_the_limits_opens_and_is_refused_unsolved(case_from, text, analysis, cause):
    case = case_from(text)
    for call in (plan, analysis):
        with pytest.raises(harvest.CaseError, match=cause):
            call(case)


def test_the_limits_follow_the_unit_of_time(case_from):
    slow = 'states.x = { rate = "1e-20*x*(1 - x)", initial = 0.5 }\nsimulate.until = 1e20'
    assert harvest.simulate(case_from(slow)).final["x"] == pytest.approx(0.7310585786)  # 1/(1 + 1/e)


def test_check_finds_them():
    codes = [execute(["check", "schaefer", f"--set=simulate.until={until}"]) for until in (1e7, 1e300)]
    assert codes == [0, 2]
