import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from harvest.model.model import model_of
from harvest.optimal.dynamic.horizon.selection import Selection
from harvest.optimal.dynamic.search.starts import Search
from harvest.optimal.problem import problem_of

FISHERY = """
[parameters]
r = 0.5
K = 1000
q = 0.01
p = 10
c = 20
[states.x]
rate = "{rate}"
initial = {start}
[efforts.E]
{limit}
[economics]
discount = {discount}
profit = "{profit}"
{extra}
"""


@pytest.fixture
def fishery(case_from):
    """Gordon–Schaefer with r = 0.5, K = 1000, q = 0.01, p = 10 and c = 20, unless a part is replaced."""

    def build(
        extra="",
        *,
        rate="r*x*(1 - x/K) - q*E*x",
        profit="p*q*E*x - c*E",
        start=1000,
        limit="max = 100",
        discount=0.05,
    ):
        return case_from(FISHERY.format(**locals()))

    return build


@pytest.fixture
def replay():
    """A policy's present value and the states on the way, by SciPy, from the test's own equations."""

    def follow(result, rates, profit, start, discount):
        times, efforts = result.policy.t, np.array(list(result.policy.efforts.values())).T
        states = [np.append(start, 0.0)]
        for (t0, u0), (t1, u1) in itertools.pairwise(zip(times, efforts, strict=True)):

            def flow(t, z, t0=t0, t1=t1, u0=u0, u1=u1):
                u = u0 + (u1 - u0) * (t - t0) / (t1 - t0)
                return [*rates(t, *z[:-1], *u), np.exp(-discount * t) * profit(t, *z[:-1], *u)]

            z = states[-1]
            states.append(
                solve_ivp(flow, (t0, t1), z, "LSODA", rtol=1e-11, atol=1e-12).y[:, -1] if t1 > t0 else z
            )
        return states[-1][-1], np.array(states)[:, :-1]

    return follow


@pytest.fixture
def solve():
    """The stages as far as the best solution, for tests that look inside it."""

    def stages(case):
        (search := Search(problem_of(model_of(case)))).run()
        (selection := Selection(search)).run()
        return selection.solutions[selection.best()]

    with np.errstate(all="ignore"):
        yield stages


@pytest.fixture
def kinds():
    return lambda result, effort="E": [arc.kind for arc in result.arcs[effort]]
