import pytest

PINDYCK = """
parameters = { r = 0.5, K = 1, b = 1, c = 5, sigma = 0.2 }
states.s = { rate = "r*s*(1 - s/K) - q", noise = "sigma*s", initial = "K/2" }
efforts.q.catch = "q"
economics = { discount = 0.05, profit = "-b^2/q - c*q/s^2" }
"""
REED = """
parameters = { a = 2, b = 0.01, c = 10, w = 0.2 }
states.x = { next = "Z*a*(x - h)/(1 + b*(x - h))", initial = "1/b" }
shocks.Z = { values = ["1 - w", 1, "1 + w"], probabilities = [0.25, 0.5, 0.25] }
efforts.h.catch = "h"
constraints.there = "h <= x"
economics = { discount = 0.05, profit = "h - c*log(x/(x - h))" }
"""


@pytest.fixture
def pindyck(case_from):
    """Pindyck (1984), example 1."""
    return lambda more="", overrides=None: case_from(PINDYCK + more, overrides)


@pytest.fixture
def reed(case_from):
    """Reed (1979), with a cost of c/x for each unit caught."""
    return lambda more="", overrides=None: case_from(REED + more, overrides)
