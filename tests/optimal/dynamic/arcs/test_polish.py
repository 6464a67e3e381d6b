"""The polisher mends a spoilt path by the action that the fault calls for, and says so in its trace."""

import numpy as np
import pytest

import harvest
from harvest.optimal.dynamic.arcs.polish import polish
from harvest.optimal.dynamic.discretise.path import MAX, MIN
from harvest.optimal.dynamic.discretise.value import value_of
from harvest.optimal.dynamic.nlp.interval import SALVAGE

HALIBUT = 106.9059979115  # by quadrature of the closed form


def mended(path):
    polished = polish(path, SALVAGE)
    assert polished.settled
    assert value_of(polished.path) == pytest.approx(HALIBUT, rel=1e-9)
    return [line.split(": ")[1].split()[0] for line in polished.trace]


@pytest.fixture
def path(solve):
    return solve(harvest.load("halibut")).path


def test_an_exact_path_is_accepted_at_once(path):
    assert mended(path) == ["ACCEPT"]


def test_a_coarse_mesh_is_refined(path):
    singular = np.linspace(*path.arc_starts[1:], 4)
    assert set(mended(path.on(np.array([0, *singular, 10])))) == {"REFINE", "ACCEPT"}


def test_a_needless_arc_is_dropped(path):
    modes = path.modes.copy()
    modes[-1] = MIN
    assert "DROP_ARCS" in mended(path.replace(modes=modes))


def test_a_missing_arc_is_found_by_reopening(path):
    assert "REOPEN" in mended(path.replace(modes=np.where(path.t[:-1, None] > 6, MAX, MIN)))


def test_a_result_keeps_the_trace_to_itself():
    result = harvest.dynamic(harvest.load("halibut"), brief=True)
    assert "ACCEPT" in result._trace[-1]
    assert "ACCEPT" not in str(result.to_dict())
