"""Age classes, whose equilibrium has a closed form: each class is a fixed share of the one before."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar

import harvest


@pytest.mark.parametrize(
    ("n", "mature", "ageing", "death", "births", "most"),
    [(60, 20, 6, 0.2, 2, 60), (30, 2, 1, 1, 20, 500), (12, 1, 0.1, 1, 200, 1000)],
    ids=["sixty ages", "fourteen decades", "eighteen decades"],
)
def test_the_optimum_of_a_long_chain_is_found(case_from, n, mature, ageing, death, births, most):
    ages = np.arange(n)
    loss, fished = death + ageing * (ages < n - 1), 0.01 * (ages >= mature)
    lines = ["[definitions]", f'S = "{" + ".join(f"x{i}" for i in ages[mature:])}"', "[states]"]
    for i in ages:
        inflow = f"{ageing}*x{i - 1}" if i else f"{births}*S/(1 + 0.001*S)"
        lines.append(f'x{i} = {{ rate = "{inflow} - ({loss[i]} + {fished[i]}*E)*x{i}", initial = 16 }}')
    lines += ["[efforts.E]", f"max = {most}", 'revenue = "0.1*E*S"', 'cost = "20*E"']

    def profit(effort):
        per_recruit = np.cumprod(ageing / (loss + fished * effort))[mature:].sum() / ageing
        return 0.1 * effort * 1000 * (births * per_recruit - 1) - 20 * effort

    best = minimize_scalar(lambda effort: -profit(effort), bounds=(0, most), options={"xatol": 1e-8})
    results = harvest.run(case_from("\n".join(lines)), only="static")
    assert (results.status, results.static.attained) == ("verified", True)
    assert (results.static.efforts["E"], results.static.profit) == approx((best.x, -best.fun))
    assert "was found to do better" in repr(results)
